//! Going round a relay that acknowledges packets and drops them.
//!
//! The source knows only that its packets are not answered, not who is to blame. So its complaint travels along the path,
//! and each node comes to suspect its next hop, until one has another way. Further complaints try the remaining ways.

use std::time::Duration;

use super::aomdv::Scope;
use super::table::{Entry, Wish};
use super::{Router, send};
use crate::context::Context;
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::time::seconds;
use crate::wire::RoutingMessage;
use crate::{Instant, limits};

/// One complaint may have had an innocent cause, so only a second is held against a neighbour for long.
const FIRST_OFFENCE: Duration = seconds(60);
const MEMORY: Duration = seconds(600);
/// Several sources complain of one fault at about the same time.
const SPACING: Duration = seconds(1);

#[derive(Clone, Copy)]
pub(super) struct Suspect {
    node: NodeId,
    since: Instant,
    is_repeat: bool,
    /// The first offence has been forgiven, but not forgotten.
    is_forgiven: bool,
}

impl Entry {
    fn suspect(&self, neighbor: Neighbor) -> Option<&Suspect> {
        self.suspects.iter().find(|it| it.node == neighbor.node && !it.is_forgiven)
    }

    /// When `neighbor` was last accused, if that still counts. Less is better.
    pub fn suspicion(&self, neighbor: Neighbor) -> Option<Instant> {
        self.suspect(neighbor).map(|it| it.since)
    }

    /// Whether its advertisements count only where there is no other, since a false one would discard the true ones.
    pub fn shuns(&self, neighbor: Neighbor) -> bool {
        self.suspect(neighbor).is_some_and(|it| it.is_repeat)
    }

    pub fn forgive(&mut self, now: Instant) {
        self.suspects.retain(|it| now - it.since < MEMORY);
        self.suspects.iter_mut().for_each(|it| it.is_forgiven = !it.is_repeat && now - it.since >= FIRST_OFFENCE);
    }

    fn accuse(&mut self, now: Instant, node: NodeId) {
        let is_repeat = self.suspects.extract_if(.., |it| it.node == node).count() > 0;
        self.suspects.truncate(limits::SUSPECTS - 1);
        self.suspects.insert(0, Suspect { node, since: now, is_repeat, is_forgiven: false });
    }
}

impl Router {
    /// Our own packets for `destination` go unanswered.
    pub(super) fn complain(&mut self, cx: &mut Context, links: &mut Links, destination: NodeId) {
        if !self.searches.is_running(destination) && self.distrust(cx, links, destination, limits::HOPS) {
            self.request(cx, links, destination, Scope { ttl: limits::HOPS, destination_only: true, thorough: false });
        }
    }

    /// Whether we had no way left that is above suspicion.
    pub(super) fn distrust(&mut self, cx: &mut Context, links: &mut Links, destination: NodeId, ttl: u8) -> bool {
        let Some(entry) = self.table.entries.get_mut(&destination) else { return false };
        let next_hop =
            entry.choose(links, Wish::Any).filter(|choice| !choice.reach.stalled).map(|choice| choice.next_hop);
        let is_news = entry.suspects.first().is_none_or(|latest| cx.now - latest.since >= SPACING);
        let Some(next_hop) = next_hop.filter(|it| it.node != destination && is_news) else { return false };
        entry.accuse(cx.now, next_hop.node);
        cx.counters.suspicions += 1;
        let next_hop = entry.choose(links, Wish::Any).map(|choice| choice.next_hop);
        let Some(next_hop) = next_hop.filter(|&it| entry.suspicion(it).is_some()) else { return false };
        if let Some(ttl) = ttl.checked_sub(1) {
            send(cx, links, next_hop, RoutingMessage::Distrust { destination, ttl });
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_offence_is_soon_forgiven_a_second_is_not_and_few_are_remembered() {
        let neighbor = |number| Neighbor { node: NodeId::from_bytes([number; 8]), boot: Default::default() };
        let (mut entry, start) = (Entry::default(), Instant::default());
        [1, 2, 2].into_iter().for_each(|number| entry.accuse(start, neighbor(number).node));
        entry.forgive(start + FIRST_OFFENCE);
        assert_eq!([1, 2].map(|number| entry.suspicion(neighbor(number)).is_some()), [false, true]);
        (0..limits::SUSPECTS as u8).for_each(|number| entry.accuse(start, neighbor(10 + number).node));
        assert!(entry.suspects.len() == limits::SUSPECTS && !entry.shuns(neighbor(2)));
    }
}
