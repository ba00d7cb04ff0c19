//! The links that we have, and what can be looked up about a neighbour: whether it can be reached,
//! and at what cost.

use std::collections::BTreeMap;
use std::time::Duration;

use super::cached::CachedLink;
use super::neighbor::Dormant;
use super::peer::Link;
use super::{Endpoint, InterfaceId, LinkId, Neighbor, Reach};
use crate::identity::NodeId;
use crate::shared::context::Context;
use crate::tuning::channel::DEPENDENT_NEIGHBOR_DEGREE;
use crate::tuning::neighbor::ENOUGH_STEADY_LINKS;
use crate::wire::{Cost, KeyIndex, Packet, PacketHeader};
use crate::{BoundedMap, Instant, Metric, limits};

#[derive(Default)]
pub(crate) struct LinkTable {
    pub(super) active: BTreeMap<LinkId, CachedLink>,
    /// Links that went silent. Their keys are kept, so that meeting again costs no handshake.
    pub(super) dormant: BoundedMap<LinkId, Dormant, { limits::DORMANT_LINKS }>,
    pub(super) by_index: BTreeMap<KeyIndex, LinkId>,
    /// Rises whenever a link is removed, so that the peer can tell a rekey from a fresh start.
    pub(super) generation: u32,
}

impl LinkTable {
    pub(super) fn best(&self, neighbor: Neighbor) -> Option<&Link> {
        self.active
            .range(LinkId::all_of(neighbor))
            .map(|(_, link)| &**link)
            .min_by_key(|link| link.reach())
    }

    pub(super) fn best_mut(&mut self, neighbor: Neighbor) -> Option<&mut Link> {
        let links = self
            .active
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
        self.active.len()
    }

    /// A neighbour with several links comes once for each.
    pub fn neighbors(&self) -> impl Iterator<Item = Neighbor> {
        self.active.keys().map(|id| id.neighbor)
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
            .active
            .values()
            .filter(|link| link.id.neighbor.node == node);
        links
            .min_by_key(|link| link.reach())
            .map(|link| link.id.neighbor)
    }

    /// Checks that `neighbor` still hears us, unless that is being done already.
    pub fn probe(&mut self, now: Instant, neighbor: Neighbor) {
        if let Some(link) = self.best_mut(neighbor) {
            link.probe(now);
        }
    }

    /// The headers of the packets that stalled links hold.
    pub fn stalled_packets(&self) -> impl Iterator<Item = &PacketHeader> {
        self.active
            .values()
            .filter(|link| link.reach().stalled)
            .flat_map(|link| link.packets())
    }

    /// Takes the chosen packets off stalled links, oldest first.
    pub fn reclaim(
        &mut self,
        cx: &mut Context,
        chosen: impl Fn(&PacketHeader) -> bool,
    ) -> Vec<Packet> {
        let mut packets = Vec::new();
        for link in self.active.values_mut().filter(|link| link.reach().stalled) {
            let since = link.sender.waiting_since();
            let taken = link.reclaim(&chosen);
            if let (Some(since), Some(first)) = (since, taken.first()) {
                cx.note_failover(link.id.neighbor.node, first.header.destination, since);
            }
            packets.extend(taken);
        }
        packets
    }

    /// Whether there are enough links that a flood need not cross each of them.
    pub fn is_dense(&self) -> bool {
        self.active.len() > 2 * DEPENDENT_NEIGHBOR_DEGREE
    }

    /// Whether some neighbour that we hear well is linked as well to `node`.
    pub(super) fn is_two_hops_away(&self, node: NodeId) -> bool {
        self.active
            .values()
            .any(|link| link.lists(node) && link.estimator.is_good() && !link.reach().stalled)
    }

    /// Whether a link with `node` is one of many and adds nothing to whom we can reach, so that its
    /// coming and going is worth no air.
    pub fn is_redundant(&self, node: NodeId) -> bool {
        self.is_dense() && self.is_two_hops_away(node)
    }

    /// Whether the link to `neighbor` is marginal, while we have several that are not.
    pub fn is_needlessly_weak(&self, neighbor: Neighbor) -> bool {
        let steady = self
            .active
            .values()
            .filter(|link| link.estimator.is_steady());
        self.best(neighbor)
            .is_some_and(|link| !link.estimator.is_steady())
            && steady.count() >= ENOUGH_STEADY_LINKS
    }

    /// The generation to offer in a handshake with whoever is at this endpoint.
    pub(super) fn generation_for(&self, endpoint: Endpoint) -> u32 {
        self.link_at(endpoint)
            .map_or(self.generation, |id| self.active[&id].generations.ours)
    }

    pub(super) fn link_at(&self, endpoint: Endpoint) -> Option<LinkId> {
        self.active
            .values()
            .find(|link| link.endpoint() == endpoint)
            .map(|link| link.id)
    }

    pub(super) fn dormant_at(&self, endpoint: Endpoint) -> Option<LinkId> {
        self.dormant
            .iter()
            .find(|(_, dormant)| dormant.link.endpoint() == endpoint)
            .map(|(&id, _)| id)
    }

    /// Forgets the key indices of links that are gone for good.
    pub(super) fn forget_keys(&mut self, gone: &[LinkId]) {
        if !gone.is_empty() {
            self.by_index.retain(|_, owner| !gone.contains(owner));
            self.generation = self.generation.wrapping_add(1);
        }
    }

    pub(super) fn distant_link(&self, node: NodeId) -> Option<LinkId> {
        let ids = self
            .active
            .range(LinkId::all_of_node(node))
            .map(|(&id, _)| id);
        ids.filter(|id| id.interface == InterfaceId::DISTANT)
            .min_by_key(|id| self.active[id].reach())
    }

    /// The kb/s that we have lately sent to `node`, over all links.
    pub fn sending_kbps_to(&self, now: Instant, node: NodeId) -> f32 {
        let links = self.active.range(LinkId::all_of_node(node));
        links.map(|(_, link)| link.sent.kbps(now)).sum()
    }
}
