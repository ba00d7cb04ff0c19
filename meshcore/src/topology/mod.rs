//! Topology queries, which gather a map of the mesh when an operator asks for one.
//!
//! Every node passes the query on, so each working link carries a copy. A link that carries none is
//! probed, which finds a break even where there is no traffic. Reports go back along the reverse
//! path of the query, furthest first, so that they share frames.

mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use self::report::{FAILOVER_MEMORY, report};
use crate::base::rate::Limiter;
use crate::base::time::{earliest, millis, seconds};
use crate::link::{Links, Neighbor};
use crate::multicast::Multicast;
use crate::presence::Presences;
use crate::shared::context::Context;
use crate::wire::{Address, Message, RequestId, TopologyMessage, TopologyReport};
use crate::wire::{Health, HostReport};
use crate::{DropReason, Instant, limits};

/// The time from the query to probing the links that did not carry it.
const LISTEN: Duration = millis(200);
/// The time from the query to the origin's own report. Each hop further out reports [`PER_HOP`]
/// sooner, down to [`SOONEST`].
const ROUND: Duration = millis(650);
const PER_HOP: Duration = millis(25);
const SOONEST: Duration = millis(350);
/// Late answers are passed on for this long.
const MEMORY: Duration = seconds(5);

/// One node's answer, as its receiver keeps it.
#[derive(Clone, Debug)]
pub struct TopologyResult {
    /// When it came.
    pub at: Instant,
    /// The node's report.
    pub report: TopologyReport,
    /// The groups of `report.trees`.
    pub groups: Vec<IpAddr>,
}

struct Round {
    began: Instant,
    /// `None` at the origin.
    parent: Option<Neighbor>,
    hops: u8,
    groups: Vec<IpAddr>,
    heard: Vec<Neighbor>,
    /// Answers from further out, until ours goes.
    held: Vec<TopologyReport>,
    /// The nodes whose answers have come from further out. An answer has no hop limit, so only this
    /// stops it in a cycle of parents, which a member can make.
    answered: BTreeSet<Address>,
    /// The next step, and when it is due.
    next: Option<(Instant, Step)>,
}

#[derive(Clone, Copy)]
enum Step {
    PassOn,
    Probe,
    Answer,
}

#[derive(Default)]
pub(crate) struct TopologyQueries {
    rounds: BTreeMap<RequestId, Round>,
    limiter: Limiter,
    pub results: BTreeMap<Address, TopologyResult>,
    pub health: Health,
    started: Instant,
}

impl TopologyQueries {
    pub fn new(now: Instant) -> Self {
        Self {
            started: now,
            ..Self::default()
        }
    }

    pub fn host_report(&self, now: Instant, links: &Links) -> HostReport {
        HostReport {
            health: self.health,
            uptime_s: (now - self.started).as_secs() as u32,
            ..links.host_report(now)
        }
    }

    /// Whether this is a recent query of ours.
    pub fn is_ours(&self, cx: &Context, id: RequestId) -> bool {
        let is_recent = |round: &Round| cx.now - round.began < MEMORY;
        id.origin == cx.me && self.rounds.get(&id).is_some_and(is_recent)
    }
    pub fn start(&mut self, cx: &mut Context, groups: Vec<IpAddr>) {
        let id = RequestId {
            origin: cx.me,
            number: cx.random.bytes(),
        };
        self.open(cx, id, None, 0, groups, cx.now)
            .unwrap_or_else(|reason| cx.count_drop(reason));
    }

    fn open(
        &mut self,
        cx: &Context,
        id: RequestId,
        parent: Option<Neighbor>,
        hops: u8,
        mut groups: Vec<IpAddr>,
        pass_on: Instant,
    ) -> Result<(), DropReason> {
        let its_recent = self.rounds.iter().filter(|(other, round)| {
            other.origin == id.origin && cx.now - round.began < seconds(1)
        });
        let has_had_its_share = id.origin != cx.me
            && its_recent.count() as u32 >= limits::TOPOLOGY_QUERY_RATE.burst / 2;
        // The rate and the memory together bound the table.
        if has_had_its_share || !self.limiter.allow(cx.now, limits::TOPOLOGY_QUERY_RATE) {
            return Err(DropReason::RateLimited);
        }
        self.rounds.retain(|_, round| cx.now - round.began < MEMORY);
        groups.truncate(limits::QUERIED_GROUPS);
        let heard = Vec::from_iter(parent);
        let next = Some((pass_on, Step::PassOn));
        self.rounds.insert(
            id,
            Round {
                began: cx.now,
                parent,
                hops,
                groups,
                heard,
                held: Vec::new(),
                answered: BTreeSet::new(),
                next,
            },
        );
        Ok(())
    }

    pub fn on_message(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        message: TopologyMessage,
    ) {
        let result = match message {
            TopologyMessage::Query { id, hops, groups } => match self.rounds.get_mut(&id) {
                Some(round) => {
                    round
                        .heard
                        .extend((round.heard.len() < limits::LINKS).then_some(from));
                    Ok(())
                }
                None if id.origin == cx.me || !links.table.is_healthy(from) => Ok(()),
                None if hops >= limits::HOPS => Err(DropReason::HopLimit),
                None => {
                    let pass_on = links.relay_time(cx);
                    self.open(cx, id, Some(from), hops + 1, groups, pass_on)
                }
            },
            TopologyMessage::Answer { id, report } => self
                .note_answer(id, report.node)
                .and_then(|()| self.take(cx, links, id, report)),
        };
        result.unwrap_or_else(|reason| cx.count_drop(reason));
    }

    /// Lets a relay pass on one answer from each node.
    fn note_answer(&mut self, id: RequestId, node: Address) -> Result<(), DropReason> {
        let round = self.rounds.get_mut(&id).ok_or(DropReason::NoRoute)?;
        if round.parent.is_none() {
            Ok(())
        } else if round.answered.len() >= limits::RELAYED_REPORTS {
            Err(DropReason::TableFull)
        } else {
            round
                .answered
                .insert(node)
                .then_some(())
                .ok_or(DropReason::Duplicate)
        }
    }

    fn take(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        id: RequestId,
        report: TopologyReport,
    ) -> Result<(), DropReason> {
        let round = self
            .rounds
            .get_mut(&id)
            .filter(|round| cx.now - round.began < MEMORY)
            .ok_or(DropReason::NoRoute)?;
        match round.parent {
            None if self.results.len() >= limits::RECORDS
                && !self.results.contains_key(&report.node) =>
            {
                return Err(DropReason::TableFull);
            }
            None => {
                self.results.insert(
                    report.node,
                    TopologyResult {
                        at: cx.now,
                        report,
                        groups: round.groups.clone(),
                    },
                );
            }
            Some(_) if round.next.is_some() && round.held.len() < limits::HELD_REPORTS => {
                round.held.push(report)
            }
            Some(parent) => {
                let answer = Message::Topology(TopologyMessage::Answer { id, report });
                links.send(cx, parent, &answer);
            }
        }
        Ok(())
    }

    /// Forgets the reports of every other node.
    pub fn keep_only(&mut self, stays: impl Fn(Address) -> bool) {
        self.results.retain(|&node, _| stays(node));
    }

    pub fn deadline(&self) -> Instant {
        earliest(
            self.rounds
                .values()
                .filter_map(|round| round.next.map(|(due, _)| due)),
        )
    }

    pub fn handle_timeout(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        multicast: &Multicast,
        presences: &Presences,
    ) {
        let now = cx.now;
        if self.deadline() > now {
            return;
        }
        let host = self.host_report(now, links);
        let mut answers = Vec::new();
        for (&id, round) in &mut self.rounds {
            while let Some((_, step)) = round.next.take_if(|(due, _)| *due <= now) {
                match step {
                    Step::PassOn => {
                        let query = TopologyMessage::Query {
                            id,
                            hops: round.hops,
                            groups: round.groups.clone(),
                        };
                        links.flood(cx, &Message::Topology(query), None, false);
                        round.next = Some((round.began + LISTEN, Step::Probe));
                    }
                    Step::Probe => {
                        links.probe_all_but(cx, &round.heard);
                        let wait = ROUND
                            .saturating_sub(PER_HOP * round.hops.into())
                            .max(SOONEST);
                        round.next = Some((round.began + wait, Step::Answer));
                    }
                    Step::Answer => {
                        let lost = presences.lost_neighbors(now);
                        let ours = report(cx, links, multicast, &round.groups, host, lost);
                        answers.extend(
                            std::mem::take(&mut round.held)
                                .into_iter()
                                .chain([ours])
                                .map(|report| (id, report)),
                        );
                        self.results
                            .retain(|_, result| now - result.at < FAILOVER_MEMORY);
                    }
                }
            }
        }
        for (id, report) in answers {
            self.take(cx, links, id, report)
                .unwrap_or_else(|reason| cx.count_drop(reason));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::NodeId;
    use crate::wire::{LinkSpeed, LinkTraffic, ReportedFailover, ReportedLink, TreePlace};

    #[test]
    fn rounds_groups_and_held_answers_stop_at_their_limits() {
        let mut cx = Context::for_test();
        let mut queries = TopologyQueries::default();
        let mut links = Links::new(&cx);
        for _ in 0..=limits::TOPOLOGY_QUERY_RATE.burst {
            queries.start(
                &mut cx,
                vec![[239, 0, 0, 1].into(); limits::QUERIED_GROUPS + 1],
            );
        }
        assert_eq!(cx.counters.dropped(DropReason::RateLimited), 1);
        let (&id, round) = queries.rounds.iter_mut().next().unwrap();
        round.parent = Some(Neighbor {
            node: cx.me,
            boot: cx.boot,
        });
        for _ in 0..=limits::HELD_REPORTS {
            queries
                .take(&mut cx, &mut links, id, TopologyReport::default())
                .unwrap();
        }
        assert_eq!(
            (
                queries.rounds[&id].held.len(),
                queries.rounds[&id].groups.len()
            ),
            (limits::HELD_REPORTS, limits::QUERIED_GROUPS)
        );
    }

    #[test]
    fn a_relay_passes_on_one_answer_from_each_node_up_to_a_limit() {
        let cx = Context::for_test();
        let mut queries = TopologyQueries::default();
        let id = RequestId {
            origin: NodeId::default(),
            number: [0; 4],
        };
        let parent = Neighbor {
            node: id.origin,
            boot: cx.boot,
        };
        queries
            .open(&cx, id, Some(parent), 1, Vec::new(), cx.now)
            .unwrap();
        let mut note = |number: usize| {
            queries.note_answer(id, NodeId::from_bytes((number as u64).to_le_bytes()).into())
        };
        assert_eq!([note(0), note(0)], [Ok(()), Err(DropReason::Duplicate)]);
        assert!((1..limits::RELAYED_REPORTS).all(|number| note(number).is_ok()));
        assert_eq!(note(limits::RELAYED_REPORTS), Err(DropReason::TableFull));
    }

    #[test]
    fn the_longest_answer_fits_a_frame() {
        let to = Address::default();
        let id = RequestId {
            origin: NodeId::default(),
            number: [0; 4],
        };
        let health = Health {
            version: [u16::MAX; 3],
            battery_percent: Some(100),
            on_battery: true,
            undervoltage: Some(true),
            temperature_c: Some(99),
        };
        let report = TopologyReport {
            node: to,
            traffic: vec![LinkTraffic::from_kbps(1000.0); limits::REPORTED_TRAFFIC],
            host: HostReport {
                health,
                uptime_s: u32::MAX,
                sending_kbps: u32::MAX,
                receiving_kbps: u32::MAX,
                channel_load_percent: Some(100),
            },
            links: vec![
                ReportedLink {
                    to,
                    quality_percent: 100,
                    speed: LinkSpeed::from_mbps(1000.0)
                };
                limits::REPORTED_LINKS
            ],
            trees: vec![
                Some(TreePlace {
                    member: true,
                    upstream: Some(to)
                });
                limits::QUERIED_GROUPS
            ],
            failovers: vec![
                ReportedFailover {
                    left: to,
                    destination: to,
                    took_ms: u32::MAX,
                    age_s: u16::MAX
                };
                limits::FAILOVERS
            ],
        };
        assert!(
            Message::Topology(TopologyMessage::Answer { id, report })
                .emit()
                .len()
                <= crate::wire::MAX_MESSAGES
        );
    }
}
