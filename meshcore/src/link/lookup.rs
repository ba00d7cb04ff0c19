//! What the layers above can look up about a neighbour: whether it can be reached, and at what
//! cost.

use super::peer::Link;
use super::{LinkId, Links, Neighbor, Reach};
use crate::identity::NodeId;
use crate::shared::context::Context;
use crate::wire::Cost;
use crate::{Instant, Metric};
use std::time::Duration;

impl Links {
    pub(super) fn best(&self, neighbor: Neighbor) -> Option<&Link> {
        self.links
            .range(LinkId::all_of(neighbor))
            .map(|(_, link)| &**link)
            .min_by_key(|link| link.reach())
    }

    pub(super) fn best_mut(&mut self, neighbor: Neighbor) -> Option<&mut Link> {
        let links = self
            .links
            .range_mut(LinkId::all_of(neighbor))
            .map(|(_, link)| link);
        links
            .min_by_key(|link| link.reach())
            .map(|link| &mut **link)
    }

    pub fn reach(&self, neighbor: Neighbor) -> Option<Reach> {
        self.best(neighbor).map(Link::reach)
    }

    /// What the link to `neighbor` costs as part of a multicast tree, unless it is stalled.
    pub fn tree_cost(&self, cx: &Context, neighbor: Neighbor) -> Option<Cost> {
        let link = self.best(neighbor).filter(|link| !link.reach().stalled)?;
        Some(if cx.config.metric == Metric::Hops {
            Cost::HOP
        } else {
            link.estimator.tree_cost()
        })
    }

    /// What a good link costs on the interface that leads to `neighbor`.
    pub fn good_cost(&self, neighbor: Neighbor) -> Cost {
        self.best(neighbor)
            .map_or(Cost::HOP, |link| link.estimator.good_cost())
    }

    /// How long a flood that came from `neighbor` waits, so that it spreads cheapest first.
    pub fn flood_delay(&self, neighbor: Neighbor) -> Duration {
        self.best(neighbor)
            .map_or(Duration::ZERO, Link::flood_delay)
    }

    pub fn count(&self) -> usize {
        self.links.len()
    }

    /// A neighbour with several links comes once for each.
    pub fn neighbors(&self) -> impl Iterator<Item = Neighbor> {
        self.links.keys().map(|id| id.neighbor)
    }

    pub fn is_healthy(&self, neighbor: Neighbor) -> bool {
        self.reach(neighbor).is_some_and(|reach| !reach.stalled)
    }

    /// Whether the link to `neighbor` is unlikely to fail in the next few seconds.
    pub fn is_steady(&self, neighbor: Neighbor) -> bool {
        self.best(neighbor)
            .is_some_and(|link| link.estimator.is_steady() && !link.reach().stalled)
    }

    /// The time since anything came from `neighbor`.
    pub fn silence(&self, now: Instant, neighbor: Neighbor) -> Option<Duration> {
        self.best(neighbor).map(|link| link.silence(now))
    }

    /// The best reachable run of `node`, if it is a neighbour.
    pub fn find(&self, node: NodeId) -> Option<Neighbor> {
        let links = self
            .links
            .values()
            .filter(|link| link.id.neighbor.node == node);
        links
            .min_by_key(|link| link.reach())
            .map(|link| link.id.neighbor)
    }

    /// The longest of our usual pauses between beacons, and of those that neighbours announce.
    pub fn beacon_interval(&self) -> Duration {
        let intervals = self
            .interfaces
            .values()
            .map(|iface| iface.beacon_interval());
        let announced = self
            .links
            .values()
            .map(|link| link.estimator.delivery.hello_interval());
        intervals.chain(announced).max().unwrap_or_default()
    }

    pub fn unresponsive(&self) -> Vec<NodeId> {
        let unlinked = self
            .handshakes
            .unresponsive()
            .filter(|&neighbor| self.reach(neighbor).is_none());
        unlinked.map(|neighbor| neighbor.node).collect()
    }
}
