//! Which of a destination's paths a packet takes. Nothing else picks a next hop.

use super::Entry;
use super::route::Path;
use crate::Instant;
use crate::link::{Links, Neighbor, Reach};
use crate::wire::Cost;

/// A path that a packet asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::routing) enum Wish {
    Any,
    /// The discovered path whose last hop has this short id. Zero names none.
    LastHop(u16),
    NextHop(Neighbor),
}

#[derive(Clone, Copy)]
pub(in crate::routing) struct Choice {
    pub next_hop: Neighbor,
    pub reach: Reach,
    /// Beacons keep this path up.
    pub is_refreshed: bool,
    /// How many paths are not stalled.
    pub healthy: usize,
    /// The packet's wish chose the path, not our own preference.
    pub as_wished: bool,
}

/// What counts before cost. A suspect comes after all others that answer, and among suspects the one accused longest
/// ago comes first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Standing {
    stalled: bool,
    suspected_since: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Candidate<'a> {
    path: &'a Path,
    standing: Standing,
    cost: Cost,
}

impl Path {
    /// What a source writes in a packet for relays to keep it on this path. Only a discovered path has a name.
    pub(in crate::routing) fn tag(&self) -> u16 {
        self.last_hop().map_or(0, |last_hop| last_hop.short())
    }

    fn is_wished(&self, wish: Wish) -> bool {
        wish == Wish::NextHop(self.next_hop) || self.discovered.is_some() && wish == Wish::LastHop(self.tag())
    }
}

impl Entry {
    /// Each path with its state now: its first link's, with the cost of the whole path.
    pub fn candidates<'a>(&'a self, links: &'a Links) -> impl Iterator<Item = (&'a Path, Reach)> {
        self.route.paths().iter().filter_map(|path| {
            let link = links.reach(path.next_hop)?;
            Some((path, Reach { cost: link.cost + path.beyond, ..link }))
        })
    }

    pub fn healthy<'a>(&'a self, links: &'a Links) -> impl Iterator<Item = (&'a Path, Cost)> {
        self.candidates(links).filter(|(_, reach)| !reach.stalled).map(|(path, reach)| (path, reach.cost))
    }

    /// The healthy paths whose next hop is not suspected of dropping packets.
    pub fn trusted<'a>(&'a self, links: &'a Links) -> impl Iterator<Item = (&'a Path, Cost)> {
        self.healthy(links).filter(|(path, _)| self.suspicion(path.next_hop).is_none())
    }

    /// The path that `wish` names, if it is healthy. Otherwise the one in use, until it stalls or another is clearly
    /// better: every change of path may reorder packets.
    pub fn choose(&self, links: &Links, wish: Wish) -> Option<Choice> {
        self.choose_among(links, wish, |_| true)
    }

    /// The same among the paths that are `eligible`.
    pub fn choose_among(&self, links: &Links, wish: Wish, eligible: impl Fn(&Path) -> bool) -> Option<Choice> {
        let (mut best, mut current, mut wished, mut healthy) = (None::<Candidate<'_>>, None, None, 0);
        for (path, reach) in self.candidates(links).filter(|(path, _)| eligible(path)) {
            let standing = Standing { stalled: reach.stalled, suspected_since: self.suspicion(path.next_hop) };
            let candidate = Candidate { path, standing, cost: reach.cost };
            healthy += usize::from(!reach.stalled);
            best = best.filter(|best| (best.standing, best.cost) <= (standing, reach.cost)).or(Some(candidate));
            current = current.or((self.preferred == Some(path.next_hop)).then_some(candidate));
            wished = wished.or((path.is_wished(wish) && standing == Standing::default()).then_some(candidate));
        }
        let best = best?;
        let is_good_enough = |current: &Candidate<'_>| {
            best.standing.stalled || current.standing == best.standing && !best.cost.is_clearly_below(current.cost)
        };
        let Candidate { path, standing, cost } = wished.or(current.filter(is_good_enough)).unwrap_or(best);
        Some(Choice {
            next_hop: path.next_hop,
            reach: Reach { stalled: standing.stalled, cost },
            is_refreshed: path.refreshed.is_some(),
            healthy,
            as_wished: wished.is_some(),
        })
    }

    /// The path for `flow`, among those within twice the best cost. By rendezvous hashing, the loss of one path moves
    /// only the flows that were on it.
    pub fn balanced(&self, links: &Links, flow: u8) -> Option<Path> {
        let best = self.trusted(links).map(|(_, cost)| cost).min()?;
        let weight = |path: &Path| {
            let mixed = (u32::from(path.next_hop.node.short()) << 8 | u32::from(flow)).wrapping_mul(0x9e37_79b1);
            (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b)
        };
        self.trusted(links).filter(|&(_, cost)| cost < best + best).map(|(path, _)| *path).max_by_key(weight)
    }

    /// The path in use and the best other one.
    pub fn redundant(&self, links: &Links) -> Option<[Path; 2]> {
        let first = self.choose(links, Wish::Any)?.next_hop;
        let (primary, _) = self.trusted(links).find(|(path, _)| path.next_hop == first)?;
        let (second, _) =
            self.trusted(links).filter(|(path, _)| path.next_hop != first).min_by_key(|(_, cost)| *cost)?;
        Some([*primary, *second])
    }
}
