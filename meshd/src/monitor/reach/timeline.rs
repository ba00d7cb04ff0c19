//! What has happened to the mesh, as this host saw it.

use std::collections::BTreeMap;

use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};

use super::Seconds;
use crate::directory::site::Site;
use crate::text;

/// The events kept, and beside them the failovers. The oldest makes room.
const EVENTS: usize = 300;
const FAILOVERS: usize = 100;
/// Of either, those kept for one host, so that one that comes and goes cannot push out the rest.
const OF_ONE_HOST: usize = 20;
/// The hosts named in one event. Further ones are only counted.
const NAMED: usize = 12;
/// Hosts that go or come within this time of the last one share an event.
const TOGETHER_S: Seconds = 15;
/// Failovers of one link within this time of the last one share an event.
const REPEATS_S: Seconds = 600;
/// How far the times that two reports give for one failover may differ.
const REPORT_JITTER_S: Seconds = 3;

/// Part of the JSON interface: kinds may be added; none may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    /// This host has had word of it for the first time.
    Joined,
    Lost,
    /// Several hosts were lost together.
    Split,
    Left,
    /// A visitor's host was lost.
    VisitorGone,
    Back,
    Failover,
}

/// A host as it was called at the time.
#[derive(Clone, Serialize, Deserialize)]
struct Host {
    id: NodeId,
    title: String,
}

impl Host {
    fn new(id: NodeId, site: &Site) -> Self {
        Self {
            id,
            title: site.title_of(id),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Event {
    number: u64,
    kind: EventKind,
    at: Seconds,
    hosts: Vec<Host>,
    /// Of hosts, or of failovers.
    count: usize,
    /// The other end of the link that was lost.
    through: Option<Host>,
    took_ms: Option<u32>,
}

/// Part of the JSON interface.
#[derive(Serialize, Deserialize)]
pub struct EventView {
    /// Rises with each event.
    pub number: u64,
    pub kind: EventKind,
    pub age_s: u64,
    /// Whether someone should go and look.
    pub alarm: bool,
    pub text: String,
    pub members: Vec<NodeId>,
}

/// A member's report that it moved traffic off its link to `left`.
pub struct Failover {
    pub host: NodeId,
    pub left: NodeId,
    pub age_s: u64,
    pub took_ms: u32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Timeline {
    events: Vec<Event>,
    next_number: u64,
    /// For each host, the time of its newest failover that has been counted.
    counted_failovers: BTreeMap<NodeId, Seconds>,
}

impl Event {
    fn text(&self) -> String {
        let titles: Vec<_> = self.hosts.iter().map(|host| host.title.as_str()).collect();
        let who = match &titles[..] {
            [first, second, ..] if self.count > titles.len() => {
                format!("{first}, {second} and {} more", self.count - 2)
            }
            _ => text::enumerate(&titles),
        };
        let other = self.through.as_ref().map(|host| host.title.as_str());
        let beyond = other.map_or(String::new(), |other| format!(" beyond {other}"));
        let verb = if self.count > 1 { "are" } else { "is" };
        match self.kind {
            EventKind::Joined => format!("{who} came into reach."),
            EventKind::Lost => format!("{who} was lost{beyond}."),
            EventKind::Split => format!("The mesh split{beyond}: {who} were cut off."),
            EventKind::Left => format!("{who} shut down."),
            EventKind::VisitorGone => format!("{who} (visiting) went out of reach."),
            EventKind::Back => format!("{who} {verb} back."),
            EventKind::Failover => {
                let took = self.took_ms.unwrap_or_default();
                let how = match self.count {
                    1 => format!("in {took} ms"),
                    count => format!("{count} times, last in {took} ms"),
                };
                format!(
                    "{who} moved traffic off its link to {} {how}.",
                    other.unwrap_or("?")
                )
            }
        }
    }
}

impl Timeline {
    fn push(
        &mut self,
        at: Seconds,
        kind: EventKind,
        host: Host,
        through: Option<Host>,
    ) -> &mut Event {
        let is_failover = kind == EventKind::Failover;
        let is_alike = |event: &Event| (event.kind == EventKind::Failover) == is_failover;
        let is_its = |event: &Event| {
            is_alike(event) && event.hosts.first().is_some_and(|first| first.id == host.id)
        };
        let limit = if is_failover { FAILOVERS } else { EVENTS };
        let oldest = if self.events.iter().filter(|event| is_its(event)).count() >= OF_ONE_HOST {
            self.events.iter().position(is_its)
        } else if self.events.iter().filter(|event| is_alike(event)).count() >= limit {
            self.events.iter().position(is_alike)
        } else {
            None
        };
        oldest.map(|position| self.events.remove(position));
        self.next_number += 1;
        self.events.push_mut(Event {
            number: self.next_number,
            kind,
            at,
            hosts: vec![host],
            count: 1,
            through,
            took_ms: None,
        })
    }

    /// Losses share an event only if their hosts `may_share_cause`.
    pub fn add(
        &mut self,
        now: Seconds,
        mut kind: EventKind,
        id: NodeId,
        through: Option<NodeId>,
        site: &Site,
        may_share_cause: impl Fn(NodeId, NodeId) -> bool,
    ) {
        if kind == EventKind::Lost && site.hosts.get(&id).is_some_and(|host| host.visitor) {
            kind = EventKind::VisitorGone;
        }
        let host = Host::new(id, site);
        let through = through.map(|other| Host::new(other, site));
        let is_about_it = |event: &Event| {
            event.kind != EventKind::Failover && event.hosts.iter().any(|other| other.id == id)
        };
        let is_same = |event: &&mut Event| match (event.kind, kind) {
            (EventKind::Lost | EventKind::Split, EventKind::Lost) => event
                .hosts
                .iter()
                .any(|other| may_share_cause(other.id, id)),
            (earlier, _) => earlier == kind,
        };
        // One host's events must stay in their order.
        let later = self
            .events
            .iter_mut()
            .rev()
            .take_while(|event| !is_about_it(event));
        match later
            .filter(|event| now - event.at <= TOGETHER_S)
            .find(is_same)
        {
            Some(event) => {
                event
                    .hosts
                    .extend((event.hosts.len() < NAMED).then_some(host));
                event.count += 1;
                event.at = now;
                event.through = event.through.take().or(through);
                if event.kind == EventKind::Lost {
                    event.kind = EventKind::Split;
                }
            }
            None => drop(self.push(now, kind, host, through)),
        }
    }

    /// Every report repeats a host's latest failovers, which must be given oldest first. Returns
    /// whether this one is new.
    pub fn add_failover(&mut self, now: Seconds, site: &Site, failover: Failover) -> bool {
        let at = now - failover.age_s as Seconds;
        let counted = self.counted_failovers.get(&failover.host);
        if counted.is_some_and(|&counted| at <= counted + REPORT_JITTER_S) {
            return false;
        }
        self.counted_failovers.insert(failover.host, at);
        self.counted_failovers
            .retain(|host, _| site.hosts.contains_key(host));
        let is_repeat = |event: &&mut Event| {
            event.kind == EventKind::Failover
                && at - event.at <= REPEATS_S
                && event.hosts.iter().any(|host| host.id == failover.host)
                && event
                    .through
                    .as_ref()
                    .is_some_and(|other| other.id == failover.left)
        };
        let event = match self.events.iter_mut().rfind(is_repeat) {
            Some(event) => {
                event.count += 1;
                event.at = at;
                event
            }
            None => {
                let [host, left] = [failover.host, failover.left].map(|id| Host::new(id, site));
                self.push(at, EventKind::Failover, host, Some(left))
            }
        };
        event.took_ms = Some(failover.took_ms);
        true
    }

    /// The newest first.
    pub fn views(&self, now: Seconds) -> Vec<EventView> {
        let view = |event: &Event| EventView {
            number: event.number,
            kind: event.kind,
            age_s: (now - event.at).max(0) as u64,
            alarm: matches!(event.kind, EventKind::Lost | EventKind::Split),
            text: event.text(),
            members: event.hosts.iter().map(|host| host.id).collect(),
        };
        let mut views: Vec<_> = self.events.iter().rev().map(view).collect();
        views.sort_by_key(|view| view.age_s);
        views
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(number: u16) -> NodeId {
        NodeId::from_bytes(u64::from(number).to_be_bytes())
    }

    /// Host 9 is a visitor's.
    fn site() -> Site {
        let host = |number: u16| {
            let title = format!("h{number}");
            (
                id(number),
                crate::directory::site::Host {
                    title,
                    visitor: number == 9,
                    place: None,
                },
            )
        };
        Site {
            title: String::new(),
            hosts: (0..500).map(host).collect(),
            picture: None,
        }
    }

    fn texts(timeline: &Timeline) -> Vec<(String, bool)> {
        let views = timeline.views(10_000).into_iter().rev();
        views.map(|view| (view.text, view.alarm)).collect()
    }

    #[test]
    fn hosts_lost_together_are_one_split_and_only_losses_raise_an_alarm() {
        let mut timeline = Timeline::default();
        for (at, kind, host, through) in [
            (0, EventKind::Lost, 2, None),
            (1, EventKind::Lost, 9, None),
            (4, EventKind::Lost, 1, Some(0)),
            (5, EventKind::Lost, 5, Some(6)),
            (8, EventKind::Back, 1, None),
            (9, EventKind::Left, 3, None),
            (10, EventKind::Lost, 1, None),
        ] {
            timeline.add(at, kind, id(host), through.map(id), &site(), |a, b| {
                a.max(b) < id(5)
            });
        }
        let expected = [
            ("h9 (visiting) went out of reach.", false),
            ("The mesh split beyond h0: h2 and h1 were cut off.", true),
            ("h5 was lost beyond h6.", true),
            ("h1 is back.", false),
            ("h3 shut down.", false),
            ("h1 was lost.", true),
        ];
        assert_eq!(
            texts(&timeline),
            expected.map(|(text, alarm)| (text.to_owned(), alarm))
        );
    }

    #[test]
    fn a_failover_counts_once_however_often_it_is_reported() {
        let mut timeline = Timeline::default();
        for (now, age_s, took_ms) in [(10, 2, 70), (11, 2, 70), (60, 52, 70), (60, 5, 90)] {
            timeline.add_failover(
                now,
                &site(),
                Failover {
                    host: id(1),
                    left: id(2),
                    age_s,
                    took_ms,
                },
            );
        }
        let text = "h1 moved traffic off its link to h2 2 times, last in 90 ms.";
        assert_eq!(texts(&timeline), [(text.to_owned(), false)]);
    }

    #[test]
    fn neither_one_host_nor_failovers_push_out_the_other_events() {
        let site = site();
        let mut timeline = Timeline::default();
        timeline.add(0, EventKind::Left, id(0), None, &site, |_, _| true);
        for number in 1..500 {
            timeline.add(
                number.into(),
                EventKind::Back,
                id(1),
                None,
                &site,
                |_, _| true,
            );
            timeline.add_failover(
                0,
                &site,
                Failover {
                    host: id(number),
                    left: id(0),
                    age_s: 0,
                    took_ms: 1,
                },
            );
        }
        assert_eq!(
            (timeline.events.len(), timeline.events[0].kind),
            (1 + OF_ONE_HOST + FAILOVERS, EventKind::Left)
        );
        for number in 0..500 {
            timeline.add(
                20 * Seconds::from(number),
                EventKind::Joined,
                id(number),
                None,
                &site,
                |_, _| true,
            );
        }
        assert_eq!(timeline.events.len(), EVENTS + FAILOVERS);
    }
}
