//! Our place in one group's tree.
//!
//! # Why there is no cycle
//!
//! A node's rank only ever improves, and it points only at a neighbour that has advertised a
//! strictly better one. So ranks improve strictly toward the leader, whatever is lost, delayed or
//! broken at the same time. Ranks come down the tree and in replies, never from a broadcast hello:
//! that is how the paper's repair could join a subtree to itself. Only a forged rank is ever
//! forgotten, as `epochs` describes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::GroupCounters;
use super::cache::Cache;
use super::epochs::{is_exhausted, is_inflated};
use crate::Instant;
use crate::identity::NodeId;
use crate::link::Neighbor;
use crate::tuning::multicast::BUSY_GROUP_PACKETS;
use crate::wire::{GroupTag, Rank, RequestId, Term};

/// The part of a group's state that the argument above is about.
#[derive(Default)]
pub(super) struct Position {
    rank: Rank,
    /// The next hop toward the leader. It is our upstream neighbour once activated.
    toward: Option<Neighbor>,
    leading_since: Option<Instant>,
    /// Inflated ranks are refused until then.
    hold_down: Instant,
}

impl Position {
    pub fn rank(&self) -> Rank {
        self.rank
    }

    pub fn toward(&self) -> Option<Neighbor> {
        self.toward
    }

    pub fn leading_since(&self) -> Option<Instant> {
        self.leading_since
    }

    /// Whether another node's term is one that we may follow or outbid.
    pub fn accepts(&self, now: Instant, term: Term) -> bool {
        !is_exhausted(term.epoch) && (!is_inflated(term.epoch) || now >= self.hold_down)
    }

    /// Refuses inflated ranks `until` then. Returns whether ours was one, and has been forgotten.
    pub fn forget_inflated(&mut self, until: Instant) -> bool {
        let was_inflated = is_inflated(self.rank.term.epoch);
        if was_inflated {
            *self = Self::default();
        }
        self.hold_down = until;
        was_inflated
    }

    /// Points at `neighbor`, if the rank that it advertised allows.
    pub fn follow(&mut self, now: Instant, neighbor: Neighbor, theirs: Rank) -> bool {
        let Some(hops) = theirs
            .hops
            .checked_add(1)
            .filter(|_| theirs.is_better_than(self.rank) && self.accepts(now, theirs.term))
        else {
            return false;
        };
        *self = Self {
            rank: self.rank.best(Rank { hops, ..theirs }),
            toward: Some(neighbor),
            leading_since: None,
            ..*self
        };
        true
    }

    /// Leads the group, with a rank that beats both our own and `rival`.
    pub fn lead(&mut self, now: Instant, me: NodeId, rival: Rank) {
        let top = if self.accepts(now, rival.term) {
            self.rank.best(rival)
        } else {
            self.rank
        };
        let rank = match top.seq.checked_add(1) {
            Some(seq) if self.leading_since.is_some() && top.term.leader == me => Rank {
                seq,
                hops: 0,
                ..top
            },
            _ => Rank {
                term: Term {
                    epoch: top.term.epoch.saturating_add(1),
                    leader: me,
                },
                seq: 0,
                hops: 0,
            },
        };
        *self = Self {
            rank: self.rank.best(rank),
            toward: None,
            leading_since: self.leading_since.or(Some(now)),
            ..*self
        };
    }

    /// Stops following or leading. The rank stays: nodes may still point at us.
    pub fn detach(&mut self) {
        self.toward = None;
        self.leading_since = None;
    }
}

/// A tree link toward the leader.
#[derive(Clone, Copy)]
pub(super) struct Upstream {
    pub neighbor: Neighbor,
    /// What we last told it.
    pub receives: bool,

    pub unconfirmed: Option<Unconfirmed>,
}

/// An activation that the upstream neighbour has not answered yet.
#[derive(Clone, Copy)]
pub(super) struct Unconfirmed {
    /// When to repeat it.
    pub due: Instant,
    /// How often it has been sent.
    pub sent: u8,
}

/// A better term that a group hello has shown.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rival {
    pub term: Term,
    /// When to stop waiting for that term to come down the tree, and merge by ourselves.
    pub merge_at: Instant,
}

#[derive(Clone, Copy)]
pub(super) struct Downstream {
    pub receives: bool,
    pub serial: u32,
    pub expires: Instant,
    /// While its link is stalled on a radio, it is sent nothing.
    pub stalled_since: Option<Instant>,
}

/// The next offer that follows our last packet.
#[derive(Clone, Copy)]
pub(super) struct TrailingOffer {
    pub due: Instant,
    /// How many have gone before it.
    pub sent: usize,
}

/// A route discovery for a way to the tree.
#[derive(Clone, Copy)]
pub(super) struct Discovery {
    pub attempt: usize,
    /// The neighbours that have been asked one by one, before any flood.
    pub directed: u8,
    pub started: Instant,
    pub due: Instant,
    /// The better tree that we are merging into.
    pub target: Option<Term>,
}

impl Discovery {
    pub fn new(now: Instant, attempt: usize, target: Option<Term>) -> Self {
        Self {
            attempt,
            directed: 0,
            started: now,
            due: now,
            target,
        }
    }
}

#[derive(Default)]
pub(super) struct Group {
    pub tag: GroupTag,
    pub position: Position,
    pub upstream: Option<Upstream>,
    pub downstream: BTreeMap<Neighbor, Downstream>,
    pub member: bool,
    /// Until then we stay on the tree as a sender.
    pub sending_until: Option<Instant>,
    pub discovery: Option<Discovery>,
    /// After a failed discovery, none starts before this.
    pub retry_at: Instant,
    pub rival: Option<Rival>,
    /// Packets since then may not have crossed to or from our side of the tree.
    pub gap_since: Option<Instant>,
    /// The term that downstream neighbours have been told.
    pub announced: Term,
    /// Our last request for a cheaper branch, and when it was made.
    pub move_request: Option<RequestId>,
    pub moved_at: Instant,
    /// The upstream link that awaits confirmation replaces one that worked, so nothing has been
    /// missed.
    pub is_moving: bool,
    pub cache: Cache,
    pub last_packet: Instant,
    /// No packet that has been broadcast to us along the tree is held beyond this.
    pub forward_after: Instant,
    pub trailing_offer: Option<TrailingOffer>,
    /// When a broadcast last offered packets.
    pub offered_at: Instant,
    /// While a stream comes by radio: when to check that the upstream neighbour has been heard.
    pub upstream_check: Option<Instant>,
    pub touched: Instant,
    /// The neighbour whose join request made this entry, unless the host did.
    pub asked_by: Option<Neighbor>,
    pub counters: GroupCounters,
}

impl Group {
    pub fn new(address: IpAddr) -> Self {
        Self {
            tag: GroupTag::of(address),
            ..Self::default()
        }
    }

    pub fn is_busy(&self) -> bool {
        self.cache.len() >= BUSY_GROUP_PACKETS
    }

    pub fn is_leader(&self) -> bool {
        self.position.leading_since().is_some()
    }

    /// Whether we lead the group or have a link toward its leader.
    pub fn is_attached(&self) -> bool {
        self.is_leader() || self.upstream.is_some()
    }

    pub fn is_on_tree(&self) -> bool {
        self.member || self.sending_until.is_some() || !self.downstream.is_empty()
    }

    /// Whether there is a member here or below.
    pub fn receives(&self) -> bool {
        self.member
            || self
                .downstream
                .values()
                .any(|downstream| downstream.receives)
    }

    pub fn upstream_neighbor(&self) -> Option<Neighbor> {
        self.upstream.map(|upstream| upstream.neighbor)
    }

    pub fn tree_neighbors(&self) -> impl Iterator<Item = Neighbor> {
        self.upstream_neighbor()
            .into_iter()
            .chain(self.downstream.keys().copied())
    }

    pub fn is_linked_to(&self, neighbor: Neighbor) -> bool {
        self.upstream_neighbor() == Some(neighbor) || self.downstream.contains_key(&neighbor)
    }

    /// A node that receives takes a packet from any neighbour, so that it gains from the broadcasts
    /// that it overhears.
    pub fn accepts_from(&self, neighbor: Neighbor) -> bool {
        self.receives() || self.downstream.contains_key(&neighbor)
    }

    /// Whether `neighbor` gets the group's data from us.
    pub fn feeds(&self, neighbor: Neighbor) -> bool {
        self.upstream_neighbor() == Some(neighbor)
            || self
                .downstream
                .get(&neighbor)
                .is_some_and(|downstream| downstream.receives)
    }

    pub fn note_gap(&mut self, since: Instant) {
        self.gap_since = Some(self.gap_since.map_or(since, |known| known.min(since)));
    }

    pub fn replay_ms(&self, now: Instant) -> u16 {
        self.gap_since.map_or(0, |since| {
            (now - since)
                .as_millis()
                .saturating_add(1)
                .min(u16::MAX.into()) as u16
        })
    }
}
