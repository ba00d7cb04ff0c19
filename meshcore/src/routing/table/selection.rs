//! Path selection: which of a destination's paths a packet takes. Nothing else picks a next hop.

use super::Entry;
use super::route::Path;
use crate::Instant;
use crate::link::{Links, Neighbor, Reach};
use crate::wire::PathTag;
use crate::wire::{Cost, FlowLabel};

/// A path that a packet asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::routing) enum PathHint {
    Any,
    /// The discovered path with this tag.
    LastHop(PathTag),
    NextHop(Neighbor),
}

#[derive(Clone, Copy)]
pub(in crate::routing) struct Selection {
    pub next_hop: Neighbor,
    pub reach: Reach,
    /// Beacons keep this path up.
    pub is_refreshed: bool,
    /// How many paths are not stalled.
    pub healthy: usize,
    /// The packet's hint chose the path, not our own preference.
    pub follows_hint: bool,
}

/// What counts before cost. A penalised next hop comes after all others that answer, and among
/// those the one penalised longest ago comes first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Standing {
    stalled: bool,
    penalised_at: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Candidate<'a> {
    path: &'a Path,
    standing: Standing,
    cost: Cost,
}

impl Path {
    /// What a source writes in a packet for relays to keep it on this path. Only a discovered path
    /// has a name.
    pub(in crate::routing) fn tag(&self) -> PathTag {
        self.last_hop().map_or(PathTag::ANY, PathTag::of)
    }

    fn matches_hint(&self, hint: PathHint) -> bool {
        hint == PathHint::NextHop(self.next_hop)
            || self.discovered.is_some() && hint == PathHint::LastHop(self.tag())
    }
}

impl Entry {
    /// Each path with its state now: its first link's, with the cost of the whole path.
    pub fn candidates<'a>(&'a self, links: &'a Links) -> impl Iterator<Item = (&'a Path, Reach)> {
        self.route.paths().iter().filter_map(|path| {
            let link = links.table.reach(path.next_hop)?;
            Some((
                path,
                Reach {
                    cost: link.cost + path.beyond,
                    ..link
                },
            ))
        })
    }

    pub fn healthy<'a>(&'a self, links: &'a Links) -> impl Iterator<Item = (&'a Path, Cost)> {
        self.candidates(links)
            .filter(|(_, reach)| !reach.stalled)
            .map(|(path, reach)| (path, reach.cost))
    }

    /// The healthy paths whose next hop is not penalised as a black hole.
    pub fn trusted<'a>(&'a self, links: &'a Links) -> impl Iterator<Item = (&'a Path, Cost)> {
        self.healthy(links)
            .filter(|(path, _)| self.penalised_at(path.next_hop).is_none())
    }

    /// The path that `hint` names, if it is healthy. Otherwise the one in use, until it stalls or
    /// another is clearly better: every change of path may reorder packets.
    pub fn choose(&self, links: &Links, hint: PathHint) -> Option<Selection> {
        self.choose_among(links, hint, |_| true)
    }

    /// The same among the paths that are `eligible`.
    pub fn choose_among(
        &self,
        links: &Links,
        hint: PathHint,
        eligible: impl Fn(&Path) -> bool,
    ) -> Option<Selection> {
        let mut best = None::<Candidate<'_>>;
        let mut current = None;
        let mut hinted = None;
        let mut healthy = 0;
        for (path, reach) in self.candidates(links).filter(|(path, _)| eligible(path)) {
            let standing = Standing {
                stalled: reach.stalled,
                penalised_at: self.penalised_at(path.next_hop),
            };
            let candidate = Candidate {
                path,
                standing,
                cost: reach.cost,
            };
            healthy += usize::from(!reach.stalled);
            if best.is_none_or(|best| (standing, reach.cost) < (best.standing, best.cost)) {
                best = Some(candidate);
            }
            if current.is_none() && self.preferred == Some(path.next_hop) {
                current = Some(candidate);
            }
            if hinted.is_none() && path.matches_hint(hint) && standing == Standing::default() {
                hinted = Some(candidate);
            }
        }
        let best = best?;
        let is_good_enough = |current: &Candidate<'_>| {
            let is_about_as_good =
                current.standing == best.standing && !best.cost.is_clearly_below(current.cost);
            best.standing.stalled || is_about_as_good
        };
        let Candidate {
            path,
            standing,
            cost,
        } = hinted.or(current.filter(is_good_enough)).unwrap_or(best);
        Some(Selection {
            next_hop: path.next_hop,
            reach: Reach {
                stalled: standing.stalled,
                cost,
            },
            is_refreshed: path.refreshed.is_some(),
            healthy,
            follows_hint: hinted.is_some(),
        })
    }

    /// The path for `flow`, among those within twice the best cost. By rendezvous hashing, the loss
    /// of one path moves only the flows that were on it.
    pub fn balanced(&self, links: &Links, flow: FlowLabel) -> Option<Path> {
        let best = self.trusted(links).map(|(_, cost)| cost).min()?;
        let weight = |path: &Path| {
            let mixed = (u32::from(path.next_hop.node.short()) << 16 | u32::from(flow.path_key()))
                .wrapping_mul(0x9e37_79b1);
            (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b)
        };
        self.trusted(links)
            .filter(|&(_, cost)| cost < best + best)
            .map(|(path, _)| *path)
            .max_by_key(weight)
    }

    /// The path in use and the best other one.
    pub fn redundant(&self, links: &Links) -> Option<[Path; 2]> {
        let first = self.choose(links, PathHint::Any)?.next_hop;
        let (primary, _) = self
            .trusted(links)
            .find(|(path, _)| path.next_hop == first)?;
        let (second, _) = self
            .trusted(links)
            .filter(|(path, _)| path.next_hop != first)
            .min_by_key(|(_, cost)| *cost)?;
        Some([*primary, *second])
    }
}
