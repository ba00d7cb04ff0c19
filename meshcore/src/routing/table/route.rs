//! One destination's candidate paths. Nothing elsewhere adds a path, and every path here is
//! feasible.

use crate::Instant;
use crate::identity::NodeId;
use crate::link::Neighbor;
use crate::routing::feasibility::{Distance, FeasibilityDistance};
use crate::wire::{Advert, Cost, SeqNo};

/// What an RREQ or RREP said of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Discovered {
    pub last_hop: NodeId,
    /// The next hop's advertised cost plus the link's: the paper's hop count.
    rank: Cost,
    /// We have advertised this path, so other nodes may name it by its last hop, and a path with
    /// that last hop must remain.
    offered: bool,
}

/// When the next hop's beacon last listed a path, and how many more times that may be passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refreshed {
    pub at: Instant,
    pub ttl: u8,
}

/// The way through one neighbour. It is known from a discovery, from route updates, or from both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Path {
    pub next_hop: Neighbor,
    /// The nearest distance that the next hop has advertised.
    pub distance: Distance,
    pub hops: u8,
    /// The next hop's own cost. The link's is added at each use, so that it is current.
    pub beyond: Cost,
    pub discovered: Option<Discovered>,
    pub refreshed: Option<Refreshed>,
}

impl Path {
    pub fn last_hop(&self) -> Option<NodeId> {
        self.discovered.map(|discovered| discovered.last_hop)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Added,
    /// Free of loops, but it shares a link with a path that we have, or there is no room.
    Redundant,
    /// It might lead back through us.
    Infeasible,
    /// Its sequence number is older than this, ours.
    Stale(SeqNo),
}

#[derive(Default)]
pub(crate) struct Route {
    /// That of every discovered path. It is never older than the feasibility distance's.
    seq: Option<SeqNo>,
    feasibility: FeasibilityDistance,
    paths: Vec<Path>,
}

impl Route {
    pub fn seq(&self) -> Option<SeqNo> {
        self.seq
    }

    /// The newest sequence number that any source of paths has brought.
    pub fn newest_seq(&self) -> Option<SeqNo> {
        self.paths
            .iter()
            .map(|path| path.distance.seq)
            .chain(self.seq)
            .reduce(SeqNo::newest)
    }

    pub fn paths(&self) -> &[Path] {
        &self.paths
    }

    fn position(&self, next_hop: Neighbor) -> Option<usize> {
        self.paths.iter().position(|path| path.next_hop == next_hop)
    }

    pub fn is_superseded_by(&self, advert: &Advert) -> bool {
        self.seq.is_none_or(|seq| advert.seq.is_newer_than(seq))
    }

    /// The sequence number rule: paths that were discovered under an older number go, unless
    /// beacons keep them up.
    fn adopt(&mut self, seq: SeqNo) {
        if self.seq.is_none_or(|ours| seq.is_newer_than(ours)) {
            self.seq = Some(seq);
            self.drop_discovered();
        }
    }

    fn drop_discovered(&mut self) {
        self.paths.retain(|path| path.refreshed.is_some());
        for path in &mut self.paths {
            path.discovered = None;
        }
    }

    /// Applies an RREQ's or RREP's advertisement, whose `last_hop` is filled in, by the rules of
    /// Figure 9. `link_cost` must be at least 1 for every neighbour, and `room` is for discovered
    /// paths.
    pub fn update(
        &mut self,
        from: Neighbor,
        advert: Advert,
        link_cost: impl Fn(Neighbor) -> Cost,
        room: usize,
    ) -> Outcome {
        let distance = Distance {
            seq: advert.seq,
            cost: advert.advertised,
        };
        if let Some(seq) = self
            .seq
            .filter(|&seq| seq != advert.seq && !advert.seq.is_newer_than(seq))
        {
            return Outcome::Stale(seq);
        } else if !self.feasibility.is_feasible(distance) {
            return Outcome::Infeasible;
        }
        self.adopt(advert.seq);
        let discovered = Discovered {
            last_hop: advert.last_hop,
            rank: distance.cost + link_cost(from),
            offered: false,
        };
        let hops = advert.hops.saturating_add(1);
        let beyond = advert.cost;
        let mut path = Path {
            next_hop: from,
            distance,
            hops,
            beyond,
            discovered: None,
            refreshed: None,
        };
        if let Some(known) = self.paths.iter_mut().find(|known| known.next_hop == from) {
            known.distance = known.distance.nearer(distance);
            // The neighbour forwards on its best path, whichever one we know it by. A beacon tells
            // that path's cost.
            if known.refreshed.is_none() {
                known.beyond = known.beyond.min(beyond);
            }
            if known.discovered.is_some() {
                return Outcome::Redundant;
            }
            path = *known;
        }
        self.insert_discovered(
            path,
            discovered,
            |path| link_cost(path.next_hop) + path.beyond,
            room,
        )
    }

    /// Keeps next hops and last hops distinct, which makes the paths link-disjoint (section 3.1.2).
    /// Beyond the paper, a clearly cheaper path may take another's place where no node upstream can
    /// tell.
    fn insert_discovered(
        &mut self,
        new: Path,
        mut discovered: Discovered,
        cost: impl Fn(&Path) -> Cost,
        room: usize,
    ) -> Outcome {
        let rivals = || {
            self.paths
                .iter()
                .filter_map(|path| Some((path, path.discovered?)))
        };
        let same_last_hop = rivals().find(|(_, rival)| rival.last_hop == discovered.last_hop);
        if same_last_hop.is_some() || rivals().count() >= room {
            let costliest_unadvertised = || {
                rivals()
                    .filter(|(_, rival)| !rival.offered)
                    .max_by_key(|(path, _)| cost(path))
            };
            let replaced = same_last_hop
                .or_else(costliest_unadvertised)
                .filter(|(old, _)| cost(&new).is_clearly_below(cost(old)));
            let Some((&old, Discovered { offered, .. })) = replaced else {
                return Outcome::Redundant;
            };
            discovered.offered = offered;
            self.forget_source(old.next_hop, |path| path.discovered = None);
        }
        self.put(Path {
            discovered: Some(discovered),
            ..new
        });
        Outcome::Added
    }

    fn put(&mut self, path: Path) {
        match self.position(path.next_hop) {
            Some(position) => self.paths[position] = path,
            None => self.paths.push(path),
        }
    }

    /// Lets `forget` clear what a discovery or a route update said of a path, and drops the path if
    /// neither is left.
    fn forget_source(&mut self, next_hop: Neighbor, forget: impl FnOnce(&mut Path)) {
        if let Some(path) = self.paths.iter_mut().find(|path| path.next_hop == next_hop) {
            forget(path);
        }
        self.paths
            .retain(|path| path.discovered.is_some() || path.refreshed.is_some());
    }

    /// Applies a route update. Once there are `room` paths, it replaces the costliest that no
    /// discovery brought, if it is cheaper.
    pub fn refresh(&mut self, new: Path, cost: impl Fn(&Path) -> Cost, room: usize) -> Outcome {
        if let Some(known) = self
            .paths
            .iter_mut()
            .find(|known| known.next_hop == new.next_hop)
        {
            *known = Path {
                distance: known.distance.nearer(new.distance),
                discovered: known.discovered,
                ..new
            };
            return Outcome::Redundant;
        } else if !self.feasibility.is_feasible(new.distance) {
            return self
                .seq
                .filter(|seq| seq.is_newer_than(new.distance.seq))
                .map_or(Outcome::Infeasible, Outcome::Stale);
        }
        if self.paths.len() >= room {
            let costliest = self
                .paths
                .iter()
                .filter(|path| path.discovered.is_none())
                .max_by_key(|path| cost(path));
            let Some(&old) = costliest.filter(|old| cost(&new) < cost(old)) else {
                return Outcome::Redundant;
            };
            self.remove(old.next_hop);
        }
        self.paths.push(new);
        Outcome::Added
    }

    /// The neighbour's beacons no longer list the destination.
    pub fn unlist(&mut self, next_hop: Neighbor) {
        self.forget_source(next_hop, |path| path.refreshed = None);
    }

    /// The nearest distance that we have advertised.
    pub fn advertised(&self) -> Option<Distance> {
        self.feasibility.get()
    }

    /// Returns the distance to advertise in place of `wanted`, and drops the paths that it makes
    /// infeasible.
    pub fn advertise_distance(&mut self, wanted: Distance) -> Distance {
        let distance = self.feasibility.advertise(wanted);
        self.adopt(distance.seq);
        self.paths
            .retain(|path| self.feasibility.is_feasible(path.distance));
        distance
    }

    /// Advertises the discovered path through `next_hop`, which now has this `cost`. The first
    /// advertisement fixes our advertised cost for this sequence number at that of the longest
    /// path: the route advertisement rule.
    pub fn advertise(&mut self, next_hop: Neighbor, cost: Cost) -> Option<Advert> {
        let seq = self.seq?;
        let longest = self
            .paths
            .iter()
            .filter_map(|path| Some(path.discovered?.rank))
            .max()?;
        let path = self
            .paths
            .iter_mut()
            .find(|path| path.next_hop == next_hop)?;
        let hops = path.hops;
        let discovered = path.discovered.as_mut()?;
        discovered.offered = true;
        let last_hop = discovered.last_hop;
        let distance = self.advertise_distance(Distance {
            seq,
            cost: self.feasibility.under(seq).unwrap_or(longest),
        });
        Some(Advert {
            seq: distance.seq,
            advertised: distance.cost,
            cost,
            hops,
            last_hop,
        })
    }

    /// Whether there was such a path.
    pub fn remove(&mut self, next_hop: Neighbor) -> bool {
        self.position(next_hop)
            .map(|position| self.paths.remove(position))
            .is_some()
    }

    /// Drops a discovered path that the advertised cost does not yet allow for.
    pub fn drop_unadvertised(&mut self, next_hop: Neighbor) {
        if self
            .seq
            .is_some_and(|seq| self.feasibility.under(seq).is_none())
        {
            self.forget_source(next_hop, |path| path.discovered = None);
        }
    }

    /// Drops all that rests on an inflated sequence number.
    pub fn forget_inflated(&mut self) {
        self.feasibility.forget_inflated();
        self.paths.retain(|path| {
            !path.distance.seq.is_inflated() && self.feasibility.is_feasible(path.distance)
        });
        if self.seq.take_if(|seq| seq.is_inflated()).is_some() {
            self.drop_discovered();
        }
        if let Some(advertised) = self.feasibility.get() {
            self.adopt(advertised.seq);
        }
    }

    pub fn clear(&mut self) {
        self.paths = Vec::new();
    }
}

#[cfg(test)]
#[path = "route_tests.rs"]
mod tests;
