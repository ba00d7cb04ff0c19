//! Route updates: advertisements that are piggybacked on beacons.
//!
//! On a radio the cost of every link drifts, and a flood for each change would cost more than the
//! data. So a destination that is receiving traffic advertises itself in its beacons, and each node
//! within its sources' distance passes that on in its own. A node then knows several neighbours
//! nearer to the destination and what each costs now, so it can repair a break or take a shorter
//! path without a route discovery. The paths go into the same table as discovered ones, under the
//! same feasibility rule.

use std::collections::{BTreeMap, BTreeSet};

use super::feasibility::Distance;
use super::table::route::{Outcome, Path, Refreshed};
use super::table::{Entry, PathHint};
use super::{MemberAt, Router};
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::tuning::routing::*;
use crate::wire::{Cost, LogScale, RouteUpdate};
use crate::{Forwarding, Instant, limits};

/// Our part as a destination.
struct Receiving {
    last_packet: Instant,
    packets: u32,
    /// The most hops that a packet has lately taken to us, and when one last took so many.
    radius: u8,
    radius_seen: Instant,
}

#[derive(Default)]
pub(super) struct RouteUpdates {
    /// The destinations in each neighbour's last list, sorted.
    listed: BTreeMap<Neighbor, Vec<NodeId>>,
    receiving: Option<Receiving>,
    wanted_until: Instant,
}

impl RouteUpdates {
    pub fn forget(&mut self, neighbor: Neighbor) {
        self.listed.remove(&neighbor);
    }
}

impl Path {
    /// The nearest distance, for a node at this `cost` from the destination, under which this path
    /// is feasible.
    fn distance_beyond(&self, cost: Cost) -> Distance {
        Distance {
            cost: cost.max(self.distance.cost + Cost(1)),
            ..self.distance
        }
    }
}

impl Entry {
    fn is_refreshed(&self) -> bool {
        self.route
            .paths()
            .iter()
            .any(|path| path.refreshed.is_some())
    }

    /// What to tell our neighbours of this destination, if its updates reach this far.
    fn pass_on(&mut self, cx: &Context, links: &Links, destination: NodeId) -> Option<RouteUpdate> {
        let is_expired = |path: &&Path| {
            path.refreshed
                .is_some_and(|refreshed| cx.now - refreshed.at >= UPDATE_LIFETIME)
        };
        let expired: Vec<_> = self
            .route
            .paths()
            .iter()
            .filter(is_expired)
            .map(|path| path.next_hop)
            .collect();
        for next_hop in expired {
            self.route.unlist(next_hop);
        }

        let selection = self
            .choose(links, PathHint::Any)
            .filter(|selection| !selection.reach.stalled)?;
        let selected = *self
            .route
            .paths()
            .iter()
            .find(|path| path.next_hop == selection.next_hop)?;
        let ttl = selected.refreshed?.ttl.min(limits::HOPS).checked_sub(1)?;
        let cost = selection.reach.cost;
        let mut wanted = selected.distance_beyond(cost);
        // Advertising a nearer distance would make our second path infeasible until that next hop's
        // next beacon.
        if (self.is_streaming() || cx.config.forwarding != Forwarding::Failover)
            && let Some([_, second]) = self
                .redundant(links)
                .filter(|[_, second]| second.refreshed.is_some())
            && wanted.is_nearer_than(second.distance_beyond(cost))
        {
            wanted = second.distance_beyond(cost);
        }
        let rounded = Distance {
            cost: Cost(LogScale::at_least(wanted.cost.0)?.value()),
            ..wanted
        };
        let is_held = std::mem::take(&mut self.holds_distance);
        let held = self.route.advertised().filter(|_| is_held);
        let advertised = self.route.advertise_distance(held.unwrap_or(rounded));
        Some(RouteUpdate {
            destination: destination.into(),
            seq: advertised.seq,
            distance: LogScale::at_least(advertised.cost.0)?,
            cost: LogScale::nearest(cost.0),
            hops: selected.hops,
            ttl,
        })
    }
}

impl Router {
    /// Call for `packets` that have reached us from `source` over so many `hops`.
    pub(super) fn note_delivery(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        source: NodeId,
        hops: u8,
        packets: u32,
    ) {
        let now = cx.now;
        let refresh = &mut self.route_updates;
        if now + UPDATES_AFTER_CALM / 2 >= refresh.wanted_until && links.favours_route_updates() {
            refresh.wanted_until = now + UPDATES_AFTER_CALM;
        }
        // A host on a cable advertises itself too if the source's own route comes in updates, which
        // shows that it is on a radio.
        if now >= refresh.wanted_until
            && (refresh.listed.is_empty()
                || !self
                    .table
                    .entries
                    .get(&source)
                    .is_some_and(Entry::is_refreshed))
        {
            return;
        }
        let first = Receiving {
            last_packet: now,
            packets: 0,
            radius: hops,
            radius_seen: now,
        };
        let receiving = refresh.receiving.get_or_insert(first);
        receiving.last_packet = now;
        let had_few = receiving.packets < PACKETS_WORTH_UPDATES;
        receiving.packets = receiving.packets.saturating_add(packets);
        if had_few && receiving.packets >= PACKETS_WORTH_UPDATES {
            links.trigger_beacons(cx, None);
        }
        if hops >= receiving.radius || now - receiving.radius_seen >= UPDATE_RADIUS_MEMORY {
            receiving.radius = hops.max(receiving.radius.saturating_sub(1));
            receiving.radius_seen = now;
        }
    }

    pub(super) fn apply_updates(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        updates: &[RouteUpdate],
        member: MemberAt<'_>,
    ) {
        let mut listed = Vec::new();
        for update in updates.iter().take(limits::ROUTE_UPDATES) {
            match member(update.destination).filter(|_| !self.refuses(cx.now, update.seq)) {
                Some(destination) if destination == cx.me => self.catch_up(cx, update.seq),
                Some(destination) => {
                    self.apply_update(cx, links, from, destination, update);
                    listed.push(destination);
                }
                None => {}
            }
        }
        listed.sort_unstable();
        for destination in self.route_updates.listed.remove(&from).unwrap_or_default() {
            if listed.binary_search(&destination).is_err() {
                self.table
                    .entries
                    .entry(destination)
                    .and_modify(|entry| entry.route.unlist(from));
            }
        }
        if !listed.is_empty() {
            self.route_updates.listed.insert(from, listed);
        }
    }

    fn apply_update(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        destination: NodeId,
        update: &RouteUpdate,
    ) {
        let Ok(entry) = self.table.open(cx.now, destination) else {
            return;
        };
        let path = Path {
            next_hop: from,
            distance: Distance {
                seq: update.seq,
                cost: Cost(update.distance.value()),
            },
            hops: update.hops.saturating_add(1),
            beyond: Cost(update.cost.value()),
            discovered: None,
            refreshed: Some(Refreshed {
                at: cx.now,
                ttl: update.ttl,
            }),
        };
        let was_refreshed = entry.is_refreshed();
        let was_usable = entry.healthy(links).next().is_some();
        // The path in use is never displaced, so that the choice of next hop keeps its hysteresis.
        let in_use = entry.preferred.filter(|_| entry.maintenance.is_some());
        let cost = |path: &Path| match links.reach(path.next_hop) {
            _ if Some(path.next_hop) == in_use => Cost(0),
            Some(reach) if !reach.stalled => reach.cost + path.beyond,
            _ => Cost(u32::MAX),
        };
        let offered = links
            .reach(from)
            .filter(|reach| !reach.stalled)
            .map_or(Cost::MAX, |reach| reach.cost + path.beyond);
        let room = 1 + cx.config.max_paths.saturating_sub(1) * cx.budget.paths_per_alternate();
        match entry.route.refresh(path, cost, room) {
            // An old sequence number shows a restart only when the destination itself sends it.
            // Other nodes may merely be late.
            Outcome::Stale(seq) if from.node == destination => {
                return entry.send_seq_hint(cx, links, from, destination, seq);
            }
            // If we hold our advertised distance still, the destination's next sequence number
            // makes this path feasible.
            Outcome::Stale(_) | Outcome::Infeasible => {
                entry.holds_distance |=
                    offered < Cost::MAX && entry.healthy(links).all(|(_, known)| offered < known);
                return;
            }
            Outcome::Added | Outcome::Redundant => entry.touched = cx.now,
        }
        self.review_at = self.review_at.min(cx.now + ROUTE_LIFETIME);
        let is_far_better = entry
            .route
            .advertised()
            .is_some_and(|ours| offered + offered < ours.cost);
        if (!was_refreshed || is_far_better) && update.ttl > 0 {
            links.trigger_beacons(cx, Some(from));
        }
        if !was_usable && entry.healthy(links).next().is_some() {
            self.on_path_found(cx, links, destination);
        }
    }

    /// What our next beacon says, nearest destination first.
    pub(super) fn collect_updates(
        &mut self,
        cx: &Context,
        links: &Links,
        member: MemberAt<'_>,
    ) -> Vec<RouteUpdate> {
        let destinations: BTreeSet<NodeId> = self
            .route_updates
            .listed
            .values()
            .flatten()
            .copied()
            .collect();
        let pass_on = |destination| {
            self.table
                .entries
                .get_mut(&destination)?
                .pass_on(cx, links, destination)
        };
        let mut updates: Vec<_> = destinations.into_iter().filter_map(pass_on).collect();
        self.route_updates
            .receiving
            .take_if(|receiving| cx.now - receiving.last_packet >= UPDATE_LIFETIME);
        if let Some(receiving) = self.route_updates.receiving.as_ref().filter(|receiving| {
            receiving.packets >= PACKETS_WORTH_UPDATES && member(cx.me.into()).is_some()
        }) {
            let ttl = receiving.radius.saturating_add(UPDATE_RADIUS_MARGIN);
            let zero = LogScale::default();
            // A new number lets a node whose cost has risen use neighbours that were no nearer than
            // it.
            self.seq = self.seq.next();
            updates.push(RouteUpdate {
                destination: cx.me.into(),
                seq: self.seq,
                distance: zero,
                cost: zero,
                hops: 0,
                ttl,
            });
        }
        updates.sort_by_key(|update| update.cost);
        updates.truncate(limits::ROUTE_UPDATES);
        updates
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_cut_at_the_limit_and_replaces_the_one_before() {
        let mut cx = Context::for_test();
        let mut router = Router::new(&cx);
        let mut links = Links::new(&cx);
        let from = Neighbor {
            node: NodeId::default(),
            boot: cx.boot,
        };
        let update = |number| crate::wire::decode(&[1, 1, 1, number, 0, 1, 1, 1, 1]).unwrap();
        let updates: Vec<RouteUpdate> = (0..=limits::ROUTE_UPDATES as u8).map(update).collect();
        for (given, kept) in [(updates.len(), limits::ROUTE_UPDATES), (2, 2), (0, 0)] {
            router.apply_updates(&mut cx, &mut links, from, &updates[..given], &|address| {
                Some(address.into())
            });
            assert_eq!(router.table.through(from).len(), kept);
        }
    }
}
