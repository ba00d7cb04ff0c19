//! The next hops toward one destination that are suspected of dropping its packets.

use std::time::Duration;

use super::Entry;
use crate::base::time::seconds;
use crate::identity::NodeId;
use crate::link::Neighbor;
use crate::{Instant, limits};

/// How long a first penalty lasts. One report may have an innocent cause, so only a second one
/// counts for all of [`MEMORY`].
const FIRST_PENALTY: Duration = seconds(60);
const MEMORY: Duration = seconds(600);

#[derive(Clone, Copy)]
pub(in crate::routing) struct Suspect {
    pub node: NodeId,
    pub since: Instant,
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

    pub fn penalise(&mut self, now: Instant, node: NodeId) {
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
