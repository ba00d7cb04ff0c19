//! Route updates: advertisements that are piggybacked on beacons.
//!
//! On a radio the cost of every link drifts, and a flood for each change would cost more than the
//! data. So a destination that is receiving traffic advertises itself in its beacons, and each node
//! within its sources' distance passes that on in its own. A node then knows several neighbours
//! nearer to the destination and what each costs now, so it can repair a break or take a shorter
//! path without a route discovery. The paths go into the same table as discovered ones, under the
//! same feasibility rule.
//!
//! Updates are incremental, as in RFC 8966: one that a beacon leaves out still holds, until it is
//! retracted or expires.

use std::collections::BTreeMap;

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

/// What we last said of a destination that is in our neighbours' updates.
#[derive(Clone, Copy, Default)]
struct Announced {
    at: Instant,
    /// `None` before the first update, and after a retraction.
    cost: Option<Cost>,
}

#[derive(Default)]
pub(super) struct RouteUpdates {
    announced: BTreeMap<NodeId, Announced>,
    receiving: Option<Receiving>,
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

    /// The path to tell our neighbours of and its cost, if the destination's updates reach them.
    fn path_to_pass_on(&mut self, now: Instant, links: &Links) -> Option<(Path, Cost)> {
        let is_expired = |path: &&Path| {
            path.refreshed
                .is_some_and(|refreshed| now - refreshed.at >= UPDATE_LIFETIME)
        };
        while let Some(expired) = self.route.paths().iter().find(is_expired) {
            self.route.unlist(expired.next_hop);
        }
        let selection = self
            .choose_among(links, PathHint::Any, |path| path.refreshed.is_some())
            .filter(|selection| !selection.reach.stalled)?;
        let selected = *self
            .route
            .paths()
            .iter()
            .find(|path| path.next_hop == selection.next_hop)?;
        (selected.refreshed?.ttl > 0).then_some((selected, selection.reach.cost))
    }

    /// Advertises the `selected` path, which has this `cost`.
    fn pass_on(
        &mut self,
        cx: &Context,
        links: &Links,
        destination: NodeId,
        (selected, cost): (Path, Cost),
    ) -> Option<RouteUpdate> {
        let ttl = selected.refreshed?.ttl.min(limits::HOPS) - 1;
        let mut wanted = selected.distance_beyond(cost);
        // Advertising a nearer distance would make our second path infeasible until that next hop's
        // next beacon.
        if cx.config.forwarding != Forwarding::Failover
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
        let advertised = self.route.advertise_distance(rounded);
        Some(RouteUpdate {
            destination: destination.into(),
            seq: advertised.seq,
            distance: LogScale::at_least(advertised.cost.0)?,
            cost: LogScale::nearest(cost.0),
            hops: selected.hops.min(limits::HOPS),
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
        // A host on a cable advertises itself too if the source's own route comes in updates, which
        // shows that it is on a radio.
        if !links.interfaces.favours_route_updates()
            && (refresh.announced.is_empty()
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
        for update in updates.iter().take(limits::ROUTE_UPDATES) {
            match member(update.destination)
                .filter(|_| update.is_retraction() || !self.refuses(cx.now, update.seq))
            {
                Some(destination) if update.is_retraction() => {
                    self.table
                        .entries
                        .entry(destination)
                        .and_modify(|entry| entry.route.unlist(from));
                }
                Some(destination) if destination == cx.me => self.catch_up(cx, update.seq),
                Some(destination) => self.apply_update(cx, links, from, destination, update),
                None => {}
            }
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
        let cost = |path: &Path| match links.table.reach(path.next_hop) {
            _ if Some(path.next_hop) == in_use => Cost(0),
            Some(reach) if !reach.stalled => reach.cost + path.beyond,
            _ => Cost(u32::MAX),
        };
        let offered = links
            .table
            .reach(from)
            .filter(|reach| !reach.stalled)
            .map_or(Cost::MAX, |reach| reach.cost + path.beyond);
        let room = 1 + cx.config.max_paths.saturating_sub(1) * PATHS_PER_ALTERNATE;
        match entry.route.refresh(path, cost, room) {
            // An old sequence number shows a restart only when the destination itself sends it.
            // Other nodes may merely be late.
            Outcome::Stale(seq) if from.node == destination => {
                return entry.send_seq_hint(cx, links, from, destination, seq);
            }
            Outcome::Stale(_) | Outcome::Infeasible => return,
            Outcome::Added | Outcome::Redundant => entry.touched = cx.now,
        }
        self.route_updates.announced.entry(destination).or_default();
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

    /// What our next beacon says: ourselves, then what has changed, then what has waited longest.
    pub(super) fn collect_updates(
        &mut self,
        cx: &Context,
        links: &Links,
        member: MemberAt<'_>,
    ) -> Vec<RouteUpdate> {
        let mut updates = Vec::from_iter(
            self.own_update(cx)
                .filter(|_| member(cx.me.into()).is_some()),
        );
        let mut due = Vec::new();
        let entries = &mut self.table.entries;
        self.route_updates.announced.retain(|&destination, said| {
            let path = entries
                .get_mut(&destination)
                .and_then(|entry| entry.path_to_pass_on(cx.now, links));
            let has_changed = match (said.cost, path) {
                (None, None) => return false,
                (Some(before), Some((_, cost))) => {
                    before.0.max(cost.0) as f32 > CHANGED_COST_FACTOR * before.0.min(cost.0) as f32
                }
                _ => true,
            };
            due.push((
                said.at + CHANGED_UPDATE_LEAD * (!has_changed).into(),
                destination,
                path,
            ));
            true
        });
        due.sort_unstable_by_key(|&(turn, destination, _)| (turn, destination));
        for (_, destination, path) in due.into_iter().take(limits::ROUTE_UPDATES - 1) {
            let entry = entries.get_mut(&destination);
            let update = entry
                .zip(path)
                .and_then(|(entry, path)| entry.pass_on(cx, links, destination, path));
            let cost = update.and(path).map(|(_, cost)| cost);
            self.route_updates
                .announced
                .insert(destination, Announced { at: cx.now, cost });
            updates.push(update.unwrap_or(RouteUpdate::retraction(destination.into())));
        }
        updates
    }

    /// Our own advertisement while we receive traffic, and then its retraction.
    fn own_update(&mut self, cx: &Context) -> Option<RouteUpdate> {
        let state = &mut self.route_updates;
        let has_ended = state
            .receiving
            .take_if(|receiving| cx.now - receiving.last_packet >= UPDATE_LIFETIME);
        if has_ended.is_some_and(|receiving| receiving.packets >= PACKETS_WORTH_UPDATES) {
            return Some(RouteUpdate::retraction(cx.me.into()));
        }
        let receiving = state
            .receiving
            .as_ref()
            .filter(|receiving| receiving.packets >= PACKETS_WORTH_UPDATES)?;
        // A new number lets a node whose cost has risen use neighbours that were no nearer than it.
        self.seq = self.seq.next();
        let zero = LogScale::default();
        Some(RouteUpdate {
            destination: cx.me.into(),
            seq: self.seq,
            distance: zero,
            cost: zero,
            hops: 0,
            ttl: receiving.radius,
        })
    }
}
