//! Black-hole detection: routing round a relay that acknowledges packets and drops them.
//!
//! A source knows only that its packets go unanswered, and not which relay drops them. So it sends
//! a report along the path, and each node penalises its next hop, until one has another path.
//! Further reports try the remaining paths.

use std::time::Duration;

use super::aomdv::Scope;
use super::table::{Entry, PathHint};
use super::{Router, send};
use crate::context::Context;
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::time::seconds;
use crate::wire::RoutingMessage;
use crate::{Instant, limits};

/// How long a first penalty lasts. One report may have an innocent cause, so only a second one
/// counts for all of [`MEMORY`].
const FIRST_PENALTY: Duration = seconds(60);
const MEMORY: Duration = seconds(600);
/// Reports within this time count as one, since several sources report one fault together.
const REPORT_SPACING: Duration = seconds(1);

#[derive(Clone, Copy)]
pub(super) struct Suspect {
    node: NodeId,
    since: Instant,
    is_repeat: bool,
    /// The first penalty has run out. It is remembered so that a second one is known as a repeat.
    has_expired: bool,
}

impl Entry {
    fn suspect(&self, neighbor: Neighbor) -> Option<&Suspect> {
        self.suspects
            .iter()
            .find(|suspect| suspect.node == neighbor.node && !suspect.has_expired)
    }

    /// When `neighbor` was last penalised, if that still counts. Earlier is better.
    pub fn penalised_at(&self, neighbor: Neighbor) -> Option<Instant> {
        self.suspect(neighbor).map(|suspect| suspect.since)
    }

    /// Whether `neighbor` is excluded: its advertisements count only where there is no other path.
    /// A forged sequence number would otherwise discard the true paths.
    pub fn excludes(&self, neighbor: Neighbor) -> bool {
        self.suspect(neighbor)
            .is_some_and(|suspect| suspect.is_repeat)
    }

    pub fn expire_penalties(&mut self, now: Instant) {
        self.suspects.retain(|suspect| now - suspect.since < MEMORY);
        for suspect in &mut self.suspects {
            suspect.has_expired = !suspect.is_repeat && now - suspect.since >= FIRST_PENALTY;
        }
    }

    fn penalise(&mut self, now: Instant, node: NodeId) {
        let is_repeat = self
            .suspects
            .extract_if(.., |suspect| suspect.node == node)
            .count()
            > 0;
        self.suspects.truncate(limits::SUSPECTS - 1);
        self.suspects.insert(
            0,
            Suspect {
                node,
                since: now,
                is_repeat,
                has_expired: false,
            },
        );
    }
}

impl Router {
    /// Our own packets for `destination` go unanswered.
    pub(super) fn suspect_black_hole(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
    ) {
        if !self.discoveries.is_running(destination)
            && self.penalise_next_hop(cx, links, destination, limits::HOPS)
        {
            self.request(
                cx,
                links,
                destination,
                Scope {
                    ttl: limits::HOPS,
                    destination_only: true,
                    reliable: false,
                },
            );
        }
    }

    /// Penalises the next hop toward `destination`. If every path is now penalised, passes the
    /// report on and returns true.
    pub(super) fn penalise_next_hop(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
        ttl: u8,
    ) -> bool {
        let Some(entry) = self.table.entries.get_mut(&destination) else {
            return false;
        };
        let next_hop = entry
            .choose(links, PathHint::Any)
            .filter(|selection| !selection.reach.stalled)
            .map(|selection| selection.next_hop);
        let is_news = entry
            .suspects
            .first()
            .is_none_or(|latest| cx.now - latest.since >= REPORT_SPACING);
        let Some(next_hop) = next_hop.filter(|hop| hop.node != destination && is_news) else {
            return false;
        };
        entry.penalise(cx.now, next_hop.node);
        cx.counters.suspicions += 1;
        let next_hop = entry
            .choose(links, PathHint::Any)
            .map(|selection| selection.next_hop);
        let Some(next_hop) = next_hop.filter(|&hop| entry.penalised_at(hop).is_some()) else {
            return false;
        };
        if let Some(ttl) = ttl.checked_sub(1) {
            send(
                cx,
                links,
                next_hop,
                RoutingMessage::BlackHole { destination, ttl },
            );
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_offence_is_soon_forgiven_a_second_is_not_and_few_are_remembered() {
        let neighbor = |number| Neighbor {
            node: NodeId::from_bytes([number; 8]),
            boot: Default::default(),
        };
        let mut entry = Entry::default();
        let start = Instant::default();
        for number in [1, 2, 2] {
            entry.penalise(start, neighbor(number).node);
        }
        entry.expire_penalties(start + FIRST_PENALTY);
        assert_eq!(
            [1, 2].map(|number| entry.penalised_at(neighbor(number)).is_some()),
            [false, true]
        );
        for number in 0..limits::SUSPECTS as u8 {
            entry.penalise(start, neighbor(10 + number).node);
        }
        assert!(entry.suspects.len() == limits::SUSPECTS && !entry.excludes(neighbor(2)));
    }
}
