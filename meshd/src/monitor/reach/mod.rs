//! Who is in reach, as every listing shows it. The node decides that. This module adds what the
//! node does not keep: where a lost host was, what was known before a restart, and the timeline.

mod timeline;

pub use self::timeline::{EventKind, EventView, Failover};

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use meshcore::identity::NodeId;
use meshcore::{Instant, Node};
use serde::{Deserialize, Serialize};

use self::timeline::Timeline;
use crate::directory::site::Site;
use crate::linux::sys::unix_time;

/// Word of a member takes a moment to come after the directory lists it, or after our start.
const FIRST_WORD: Duration = Duration::from_secs(20);
/// A shorter time out of reach, as in a fade or a restart, is shown but stays out of the timeline.
const NOTABLE_ABSENCE_S: Seconds = 8;
/// The neighbours remembered for each member. Those with the worst links are left out.
const REMEMBERED_NEIGHBORS: usize = 6;
/// If the wall clock says that the daemon was down for longer, it has probably been set since.
const LONGEST_DOWNTIME_S: i64 = 30 * 86_400;

/// A time on the [`Journal`]'s clock, which runs on across restarts.
type Seconds = i64;

/// Part of the JSON interface: states may be added; none may change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    InReach,
    Lost,
    /// It shut down or left the network, and said so.
    Left,
    /// No word of it has had time to come.
    #[default]
    Pending,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reach {
    pub state: State,
    pub last_seen_s: Option<u64>,
    /// For a member that is out of reach, its last neighbour on the way to this host.
    pub through: Option<NodeId>,
}

impl Reach {
    pub fn is_reachable(&self) -> bool {
        self.state == State::InReach
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Remembered {
    /// As the timeline last gave it.
    state: State,
    seen_at: Option<Seconds>,
    /// The best first.
    neighbors: Vec<NodeId>,
    #[serde(skip)]
    away_since: Option<Seconds>,
}

/// What this host remembers of the members. It is saved.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Journal {
    members: BTreeMap<NodeId, Remembered>,
    timeline: Timeline,
    /// The timeline as it was last saved. Only that is shown, so a power cut takes back no entry.
    #[serde(skip)]
    shown: Timeline,
    /// Whether it has failovers that no save has been asked for.
    #[serde(skip)]
    pub has_new_failovers: bool,
    /// Our clock and the wall clock at the last save.
    saved_at: Seconds,
    saved_at_unix: i64,
    /// What our clock is ahead of the node's.
    #[serde(skip)]
    offset: Seconds,
}

impl Journal {
    fn clock(&self, now: Instant) -> Seconds {
        self.offset + (now - Instant::default()).as_secs() as Seconds
    }

    /// Goes on with a journal that has been read. Without a believable wall clock, the time for
    /// which the daemon was down counts as none.
    pub fn resume(mut self, now: Instant) -> Self {
        let downtime = unix_time().saturating_sub(self.saved_at_unix);
        let downtime = Some(downtime).filter(|span| (0..LONGEST_DOWNTIME_S).contains(span));
        self.offset = 0;
        self.offset = self.saved_at + downtime.unwrap_or(0) - self.clock(now);
        self.shown = self.timeline.clone();
        self
    }

    pub fn to_save(&self, now: Instant) -> Self {
        Self {
            saved_at: self.clock(now),
            saved_at_unix: unix_time(),
            ..self.clone()
        }
    }

    /// Shows the timeline of a copy that has been saved.
    pub fn show(&mut self, saved: Self) {
        self.shown = saved.timeline;
    }

    /// Replaces the neighbours of a member, of which the best come first.
    pub fn set_neighbors(&mut self, member: NodeId, mut neighbors: Vec<NodeId>) {
        neighbors.truncate(REMEMBERED_NEIGHBORS);
        self.members.entry(member).or_default().neighbors = neighbors;
    }

    /// Those with which a member was last known to have links.
    pub fn neighbors(&self, member: NodeId) -> &[NodeId] {
        self.members
            .get(&member)
            .map_or(&[], |known| &known.neighbors)
    }

    /// Every remembered link, from each of its ends.
    fn links(&self) -> BTreeMap<NodeId, BTreeSet<NodeId>> {
        let mut links = BTreeMap::<_, BTreeSet<_>>::new();
        for (&member, known) in &self.members {
            for &neighbor in &known.neighbors {
                links.entry(member).or_default().insert(neighbor);
                links.entry(neighbor).or_default().insert(member);
            }
        }
        links
    }

    fn reach_of(&self, node: &Node, now: Instant, member: NodeId) -> Reach {
        let presence = node.presence(now, member);
        let known = self.members.get(&member);
        let remembered = known.and_then(|known| known.seen_at);
        let remembered_s = remembered.map(|at| (self.clock(now) - at).max(0) as u64);
        let heard_s = presence.last_seen.map(|age| age.as_secs());
        let had_left = known.is_some_and(|known| known.state == State::Left);
        let state = if presence.reachable {
            State::InReach
        } else if presence.has_left || had_left && heard_s.is_none() {
            State::Left
        } else if heard_s.is_none() && presence.listed_for < FIRST_WORD {
            State::Pending
        } else {
            State::Lost
        };
        Reach {
            state,
            last_seen_s: heard_s.into_iter().chain(remembered_s).min(),
            through: (presence.was_neighbor && !presence.reachable).then_some(node.me().id),
        }
    }

    /// Every member's.
    pub fn reach(&self, node: &Node, now: Instant) -> BTreeMap<NodeId, Reach> {
        let of_member =
            |member: &meshcore::Member| (member.id, self.reach_of(node, now, member.id));
        let mut all: BTreeMap<_, _> = node.members().map(of_member).collect();
        let (near, away): (BTreeSet<NodeId>, BTreeSet<NodeId>) =
            all.keys().partition(|id| all[*id].is_reachable());
        if away.is_empty() {
            return all;
        }
        // Outward from the hosts that had a link into what is still in reach.
        let mut queue = VecDeque::new();
        for (&id, reach) in all.iter_mut().filter(|(id, _)| away.contains(id)) {
            let neighbor = self.neighbors(id).iter().find(|other| near.contains(other));
            reach.through = reach.through.or(neighbor.copied());
            queue.extend(reach.through.map(|_| id));
        }
        let links = self.links();
        while let Some(id) = queue.pop_front() {
            for next in links
                .get(&id)
                .into_iter()
                .flatten()
                .filter(|next| away.contains(next))
            {
                if let Some(reach) = all.get_mut(next).filter(|reach| reach.through.is_none()) {
                    reach.through = Some(id);
                    queue.push_back(*next);
                }
            }
        }
        all
    }

    /// Sorts `hosts` into groups that were linked among themselves. Those with no known link form
    /// one group.
    pub fn groups(&self, hosts: impl IntoIterator<Item = NodeId>) -> Vec<Vec<NodeId>> {
        let links = self.links();
        let (mut left, unlinked): (BTreeSet<NodeId>, BTreeSet<NodeId>) =
            hosts.into_iter().partition(|id| links.contains_key(id));
        let mut groups = Vec::new();
        while let Some(first) = left.pop_first() {
            let mut group = vec![first];
            let mut next = 0;
            while let Some(&id) = group.get(next) {
                group.extend(links[&id].iter().filter(|other| left.remove(other)));
                next += 1;
            }
            groups.push(group);
        }
        groups.extend((!unlinked.is_empty()).then(|| Vec::from_iter(unlinked)));
        groups
    }

    /// Brings the timeline up to date. Call every few seconds. Returns whether it has grown.
    pub fn review(&mut self, node: &Node, now: Instant) -> bool {
        let clock = self.clock(now);
        self.members.retain(|&id, _| node.member(id).is_some());
        let mut changes = Vec::new();
        for member in node.members().filter(|member| member.id != node.me().id) {
            let Reach {
                state, last_seen_s, ..
            } = self.reach_of(node, now, member.id);
            let known = self.members.entry(member.id).or_default();
            known.seen_at = last_seen_s.map(|age| clock - age as Seconds);
            let is_away = matches!(state, State::Lost | State::Left);
            known.away_since = is_away.then(|| known.away_since.unwrap_or(clock));
            let is_notable = known
                .away_since
                .is_some_and(|since| clock - since >= NOTABLE_ABSENCE_S);
            let kind = match (known.state, state) {
                (State::Pending, State::InReach) => EventKind::Joined,
                (State::Lost | State::Left, State::InReach) => EventKind::Back,
                (State::InReach, State::Lost) if is_notable => EventKind::Lost,
                (State::InReach | State::Lost, State::Left) if is_notable => EventKind::Left,
                _ => continue,
            };
            known.state = state;
            changes.push((kind, member.id));
        }
        if !changes.is_empty() {
            self.record(node, now, &changes);
        }
        !changes.is_empty()
    }

    fn record(&mut self, node: &Node, now: Instant, changes: &[(EventKind, NodeId)]) {
        let clock = self.clock(now);
        let site = Site::of(node);
        let reach = self.reach(node, now);
        let links = self.links();
        let may_share_cause = |a: NodeId, b: NodeId| match (links.get(&a), links.get(&b)) {
            (Some(around), Some(_)) => {
                around.contains(&b)
                    || reach.get(&a).map(|a| a.through) == reach.get(&b).map(|b| b.through)
            }
            _ => true,
        };
        for &(kind, id) in changes {
            let through = reach[&id]
                .through
                .filter(|other| reach.get(other).is_some_and(Reach::is_reachable));
            self.timeline
                .add(clock, kind, id, through, &site, may_share_cause);
        }
    }

    pub fn note_failover(&mut self, now: Instant, site: &Site, failover: Failover) {
        self.has_new_failovers |= self.timeline.add_failover(self.clock(now), site, failover);
    }

    /// The newest first.
    pub fn timeline(&self, now: Instant) -> Vec<EventView> {
        self.shown.views(self.clock(now))
    }
}
