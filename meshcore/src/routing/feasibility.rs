//! Loop freedom.
//!
//! For each destination, a node remembers the nearest [`Distance`] that it has ever advertised: its
//! feasibility distance. It holds a path only while the next hop's advertised distance is strictly
//! nearer than that. The next hop's own feasibility distance is at least as near as anything that
//! it has advertised. So feasibility distances fall strictly along every path, and no path returns
//! to where it began. This is AOMDV's advertised hop count rule (Figure 9) and Babel's feasibility
//! condition (RFC 8966, section 2.4). It does not matter whether an advertisement came in an RREQ,
//! an RREP or a beacon.
//!
//! That holds only if a feasibility distance is never forgotten. So a route that loses its paths
//! keeps it, an RERR does not change it, and a restarted node counts as another
//! [`crate::Neighbor`].

use crate::wire::{Cost, SeqNo};

/// What a node says of its distance from a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Distance {
    pub seq: SeqNo,
    pub cost: Cost,
}

impl Distance {
    pub fn is_nearer_than(self, other: Self) -> bool {
        self.seq.is_newer_than(other.seq) || (self.seq == other.seq && self.cost < other.cost)
    }

    pub fn nearer(self, other: Self) -> Self {
        if other.is_nearer_than(self) {
            other
        } else {
            self
        }
    }
}

/// The nearest distance that we have advertised.
#[derive(Clone, Copy, Default)]
pub(crate) struct FeasibilityDistance {
    /// `None` until something is advertised, which is the paper's infinity.
    nearest: Option<Distance>,
    /// The same among sequence numbers that are not inflated. Neighbours may still hold those
    /// advertisements when the inflated ones are discarded.
    nearest_uninflated: Option<Distance>,
}

impl FeasibilityDistance {
    /// Whether a neighbour that advertised this distance may be a next hop.
    pub fn is_feasible(self, theirs: Distance) -> bool {
        theirs.cost <= Cost::MAX && self.nearest.is_none_or(|ours| theirs.is_nearer_than(ours))
    }

    /// Returns the distance to advertise, which is `wanted` unless a nearer one has been advertised
    /// already.
    pub fn advertise(&mut self, wanted: Distance) -> Distance {
        let lower = |nearest: &mut Option<Distance>, to| {
            *nearest.insert(nearest.map_or(to, |ours| ours.nearer(to)))
        };
        let advertised = lower(&mut self.nearest, wanted);
        if !advertised.seq.is_inflated() {
            lower(&mut self.nearest_uninflated, advertised);
        }
        advertised
    }

    /// Goes back to what it would be had we never advertised an inflated sequence number.
    pub fn forget_inflated(&mut self) {
        self.nearest = self.nearest_uninflated;
    }

    pub fn get(self) -> Option<Distance> {
        self.nearest
    }

    /// The cost that we have advertised under `seq`, if we have.
    pub fn under(self, seq: SeqNo) -> Option<Cost> {
        self.nearest
            .filter(|ours| ours.seq == seq)
            .map(|ours| ours.cost)
    }
}
