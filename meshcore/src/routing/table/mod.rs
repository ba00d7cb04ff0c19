//! The routing table: each destination's candidate paths, and what we know of their use.

pub(crate) mod route;
mod selection;
mod suspects;

pub(super) use self::selection::{PathHint, Selection};

use std::collections::{BTreeMap, BTreeSet};

use self::route::Route;
use self::suspects::Suspect;
use super::aomdv::Maintenance;

use crate::base::rate::Limiter;
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::tuning::routing::{FEASIBILITY_LIFETIME, ROUTE_IDLE, ROUTE_LIFETIME};
use crate::wire::{Cost, SeqNo};
use crate::{DropReason, Instant, limits};

/// An entry of the precursor list: a neighbour that sends, or may send, one source's packets
/// through us.
#[derive(Clone, Copy)]
pub(super) struct Precursor {
    pub source: NodeId,
    pub neighbor: Neighbor,
    pub seen: Instant,
    /// When data last came this way, as opposed to an RREP or a path probe.
    pub carried: Option<Instant>,
}

impl Precursor {
    pub fn is_active(&self, now: Instant) -> bool {
        self.carried.is_some_and(|at| now - at < ROUTE_IDLE)
    }
}

#[derive(Default)]
pub(super) struct Entry {
    pub route: Route,
    /// The next hop that traffic last took.
    pub preferred: Option<Neighbor>,
    /// When the sequence number last changed, and when the route was last learned, used or probed.
    pub learned: Instant,
    pub touched: Instant,
    /// The hop count of the last path known, from which the next expanding ring search starts.
    pub hops: u8,
    pub precursors: Vec<Precursor>,
    /// Present while data is flowing.
    pub maintenance: Option<Maintenance>,
    /// Latest first.
    pub suspects: Vec<Suspect>,
    pub relayed_requests: Limiter,
    pub hints: Limiter,
}

impl Entry {
    pub fn note_precursor(
        &mut self,
        seen: Instant,
        source: NodeId,
        neighbor: Neighbor,
        with_data: bool,
    ) {
        let carried = with_data.then_some(seen);
        let precursor = Precursor {
            source,
            neighbor,
            seen,
            carried,
        };
        let list = &mut self.precursors;
        if let Some(known) = list
            .iter_mut()
            .find(|known| (known.source, known.neighbor) == (source, neighbor))
        {
            known.seen = seen;
            known.carried = carried.or(known.carried);
        } else if list.len() < limits::PRECURSORS {
            list.push(precursor);
        } else if let Some(oldest) = list.iter_mut().min_by_key(|known| known.seen) {
            *oldest = precursor;
        }
    }

    /// Where `source`'s packets are coming from, if they still are.
    pub fn active_precursor(&self, now: Instant, source: NodeId) -> Option<Neighbor> {
        let feeding = self
            .precursors
            .iter()
            .filter(|precursor| precursor.source == source && precursor.is_active(now));
        feeding
            .max_by_key(|precursor| precursor.carried)
            .map(|precursor| precursor.neighbor)
    }

    /// Where `source`'s packets last came from.
    pub fn upstream(&self, source: NodeId) -> Option<Neighbor> {
        self.precursors
            .iter()
            .filter(|precursor| precursor.source == source)
            .max_by_key(|precursor| precursor.carried)
            .map(|precursor| precursor.neighbor)
    }
}

#[derive(Default)]
pub(super) struct Table {
    pub entries: BTreeMap<NodeId, Entry>,
    /// The destinations whose entries have a [`Maintenance`].
    pub active: BTreeSet<NodeId>,
    pub swept: Instant,
}

impl Table {
    /// The entry for `destination`, made if need be.
    pub fn open(&mut self, now: Instant, destination: NodeId) -> Result<&mut Entry, DropReason> {
        if self.entries.len() >= limits::ROUTES && !self.entries.contains_key(&destination) {
            self.entries.retain(|_, entry| {
                !entry.route.paths().is_empty() || now - entry.touched < FEASIBILITY_LIFETIME
            });
            if self.entries.len() >= limits::ROUTES {
                return Err(DropReason::TableFull);
            }
        }
        Ok(self.entries.entry(destination).or_insert_with(|| Entry {
            touched: now,
            ..Entry::default()
        }))
    }

    pub fn through(&self, neighbor: Neighbor) -> Vec<NodeId> {
        let uses = |entry: &Entry| {
            entry
                .route
                .paths()
                .iter()
                .any(|path| path.next_hop == neighbor)
        };
        self.entries
            .iter()
            .filter(|(_, entry)| uses(entry))
            .map(|(&destination, _)| destination)
            .collect()
    }

    /// Route expiry: drops the paths and precursors that have been unused for [`ROUTE_LIFETIME`].
    /// Returns whether any path is left.
    pub fn expire(&mut self, now: Instant) -> bool {
        self.swept = now;
        for entry in self.entries.values_mut() {
            entry
                .precursors
                .retain(|precursor| now - precursor.seen < ROUTE_LIFETIME);
            entry.expire_penalties(now);
            if now - entry.touched >= ROUTE_LIFETIME {
                entry.route.clear();
            }
        }
        self.entries
            .values()
            .any(|entry| !entry.route.paths().is_empty())
    }
}

/// The route to one destination, as an operator sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteReport {
    /// The member that it leads to.
    pub destination: NodeId,
    /// The newest destination sequence number among its paths.
    pub seq: SeqNo,
    /// Its paths.
    pub paths: Vec<PathReport>,
}

/// One path of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathReport {
    /// The neighbour that it starts with.
    pub next_hop: Neighbor,
    /// The node before the destination. It is all zeros for a path known only from route updates,
    /// which do not say.
    pub last_hop: NodeId,
    /// The hop count.
    pub hops: u8,
    /// The cost of the whole path.
    pub cost: Cost,
    /// Whether the link to the next hop has stalled.
    pub stalled: bool,
    /// The next packet would take this path.
    pub active: bool,
}

impl Entry {
    pub fn reports(&self, links: &Links) -> Vec<PathReport> {
        let active = self
            .choose(links, PathHint::Any)
            .map(|selection| selection.next_hop);
        let paths = self.candidates(links).map(|(path, reach)| PathReport {
            next_hop: path.next_hop,
            last_hop: path.last_hop().unwrap_or_default(),
            hops: path.hops,
            cost: reach.cost,
            stalled: reach.stalled,
            active: Some(path.next_hop) == active,
        });
        paths.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routes_and_precursors_stop_at_their_limits() {
        let mut table = Table::default();
        let now = Instant::default();
        let node = |number: usize| NodeId::from_bytes((number as u64).to_be_bytes());
        for number in 0..limits::ROUTES {
            assert!(table.open(now, node(number)).is_ok());
        }
        assert_eq!(
            table.open(now, node(limits::ROUTES)).err(),
            Some(DropReason::TableFull)
        );
        let entry = table
            .open(now + FEASIBILITY_LIFETIME, node(limits::ROUTES))
            .unwrap();
        let neighbor = Neighbor {
            node: node(0),
            boot: Default::default(),
        };
        for source in 0..=limits::PRECURSORS {
            entry.note_precursor(now, node(source), neighbor, true);
        }
        assert_eq!(
            (entry.precursors.len(), entry.upstream(node(0))),
            (limits::PRECURSORS, None)
        );
    }
}
