//! Route maintenance: probing standby paths, and starting a new route discovery before the last
//! path is lost.
//!
//! A path that route updates keep up needs neither, for as long as it works.

use std::time::Duration;

use super::Scope;
use crate::base::time::{millis, seconds};
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::routing::table::{Entry, PathHint, Selection};
use crate::routing::{Router, send};
use crate::shared::context::Context;
use crate::tuning::routing::*;
use crate::wire::PathTag;
use crate::wire::{Cost, RoutingMessage};
use crate::{Instant, limits};

/// When an event calls for a new discovery: after `wait`, and at least `spacing` after the last
/// one.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Urgency {
    wait: Duration,
    spacing: Duration,
}

const STALLED: Urgency = Urgency {
    wait: Duration::ZERO,
    spacing: millis(400),
};
/// The wait outlasts a Wi-Fi scan, so that the discovery finds the paused link working again.
const LOST_ALTERNATE: Urgency = Urgency {
    wait: millis(300),
    spacing: seconds(1),
};
const LINKS_CHANGED: Urgency = Urgency {
    wait: millis(300),
    spacing: seconds(3),
};

pub(in crate::routing) struct Maintenance {
    used: Instant,
    /// The cost of the path in use and the number of healthy paths at the last review. The cost is
    /// `None` after a new discovery.
    cost: Option<Cost>,
    healthy: usize,
    /// When we last told sources upstream of a stall.
    warned: Option<Instant>,
    /// Packets since we last told sources that the path has got worse.
    packets: u32,
    /// Present while we are a source.
    source: Option<Source>,
}

struct Source {
    used: Instant,

    discovered_at: Instant,
    /// When to start a discovery that some event has called for.
    discover_at: Instant,
    /// That event was a stall with no way round it.
    is_cut_off: bool,
    pause: Duration,
    since_discovery: u32,
    probed: Instant,
    since_probe: u32,
}

impl Source {
    fn schedule_discovery(&mut self, now: Instant, urgency: Urgency) {
        self.discover_at = self
            .discover_at
            .min((now + urgency.wait).max(self.discovered_at + urgency.spacing));
        self.is_cut_off |= urgency == STALLED;
    }

    fn note_discovery(&mut self, now: Instant) {
        self.discovered_at = now;
        self.discover_at = Instant::NEVER;
        self.since_discovery = 0;
        self.is_cut_off = false;
    }
}

impl Entry {
    /// Call for so many `packets` sent. Returns whether this makes the route active.
    pub fn note_use(
        &mut self,
        cx: &Context,
        selection: Selection,
        as_source: bool,
        packets: u32,
    ) -> bool {
        let now = cx.now;
        let was_idle = self.maintenance.is_none();
        let fresh = Maintenance {
            used: now,
            cost: None,
            healthy: selection.healthy,
            warned: None,
            packets: 0,
            source: None,
        };
        let maintenance = self.maintenance.get_or_insert(fresh);
        self.touched = now;
        maintenance.used = now;
        maintenance.packets = maintenance.packets.saturating_add(packets);
        if as_source {
            let source = maintenance.source.get_or_insert(Source {
                used: now,

                discovered_at: self.learned,
                discover_at: Instant::NEVER,
                is_cut_off: false,
                pause: FIRST_REDISCOVERY,
                since_discovery: 0,
                probed: Instant::default(),
                since_probe: 0,
            });

            source.used = now;
            source.since_discovery = source.since_discovery.saturating_add(packets);
            source.since_probe = source.since_probe.saturating_add(packets);
        }
        was_idle
    }

    /// Call when the destination's sequence number changes. A discovery by either end of a flow
    /// renews both directions, so it counts as ours.
    pub fn note_new_seq(&mut self, now: Instant) {
        self.learned = now;
        if let Some(maintenance) = &mut self.maintenance {
            maintenance.cost = None;
            maintenance.healthy = 0;
            for source in maintenance.source.iter_mut() {
                source.note_discovery(now);
            }
        }
    }

    /// Asks every source that uses this route, ourselves included, to start a new discovery.
    fn reconsider(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
        stalled: bool,
    ) {
        if let Some(source) = self
            .maintenance
            .as_mut()
            .and_then(|maintenance| maintenance.source.as_mut())
        {
            source.schedule_discovery(cx.now, if stalled { STALLED } else { LINKS_CHANGED });
        }
        let now = cx.now;
        for precursor in self
            .precursors
            .iter()
            .filter(|precursor| precursor.is_active(now))
        {
            let message = RoutingMessage::Reconsider {
                source: precursor.source,
                destination,
                stalled,
                ttl: limits::HOPS,
            };
            send(cx, links, precursor.neighbor, message);
        }
    }

    /// Reviews the route, and returns the scope of a discovery if one is due.
    fn review(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
    ) -> Option<Scope> {
        let now = cx.now;
        let selection = self.choose(links, PathHint::Any)?;
        self.watch_for_changes(cx, links, destination, selection);
        let source = self.maintenance.as_mut()?.source.as_mut()?;
        let least = cx.budget.packets_per_flood();
        if selection.is_refreshed && !(source.is_cut_off && selection.healthy <= 1) {
            source.note_discovery(source.discovered_at);
            return None;
        }
        let should_probe = now - source.probed >= PATH_PROBE_INTERVAL
            && source.since_probe >= PACKETS_WORTH_MAINTENANCE.max(least / 2);
        if should_probe {
            source.probed = now;
            source.since_probe = 0;
        }
        let pause = if selection.healthy > 1 {
            ROUTINE_REDISCOVERY
        } else {
            source.pause
        };
        let is_routine = now - source.discovered_at >= pause
            && source.since_discovery >= PACKETS_WORTH_MAINTENANCE;
        let should_discover = (source.discover_at <= now || is_routine)
            && (source.since_discovery >= least || selection.reach.stalled);
        if should_discover {
            source.note_discovery(now);
            source.pause = if selection.healthy > 1 {
                FIRST_REDISCOVERY
            } else {
                (source.pause * 2).min(ROUTINE_REDISCOVERY)
            };
        }
        if should_probe {
            self.probe_standbys(cx, links, destination, selection.next_hop);
        }
        // The RREQ's reach follows from the present cost, counted in good hops. A far longer path
        // could be neither better nor a useful standby.
        let good_hops = (selection.reach.cost.0 / links.table.good_cost(selection.next_hop).0)
            .max(self.hops.into());
        let ttl = if selection.reach.stalled {
            limits::HOPS
        } else {
            (good_hops * 2 + 4).min(limits::HOPS.into()) as u8
        };
        should_discover.then_some(Scope {
            ttl,
            destination_only: true,
            reliable: false,
        })
    }

    /// Tells the route's sources when it has stalled, lost its alternates or got clearly worse.
    fn watch_for_changes(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
        selection: Selection,
    ) {
        let (now, Some(maintenance)) = (cx.now, self.maintenance.as_mut()) else {
            return;
        };
        maintenance
            .source
            .take_if(|source| now - source.used > ROUTE_IDLE);
        if selection.healthy == 1 && maintenance.healthy > 1 {
            for source in maintenance.source.iter_mut() {
                source.schedule_discovery(now, LOST_ALTERNATE);
            }
        }
        maintenance.healthy = selection.healthy;
        let judged = maintenance.cost.get_or_insert(selection.reach.cost);
        let is_worse = (*judged + links.table.good_cost(selection.next_hop))
            .is_clearly_below(selection.reach.cost);
        if selection.reach.stalled {
            if !selection.is_refreshed
                && maintenance
                    .warned
                    .is_none_or(|warned| now - warned >= STALLED.spacing)
            {
                maintenance.warned = Some(now);
                self.reconsider(cx, links, destination, true);
            }
        } else if is_worse
            && !selection.is_refreshed
            && maintenance.packets >= cx.budget.packets_per_flood()
        {
            *judged = selection.reach.cost;
            maintenance.packets = 0;
            self.reconsider(cx, links, destination, false);
        }
    }

    fn probe_standbys(
        &self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
        in_use: Neighbor,
    ) {
        for path in self
            .route
            .paths()
            .iter()
            .filter(|path| path.next_hop != in_use)
        {
            if let Some(last_hop) = path
                .last_hop()
                .filter(|_| links.afford_message(cx.now, path.next_hop))
            {
                links.verify(cx.now, path.next_hop);
                let probe = RoutingMessage::PathProbe {
                    source: cx.me,
                    destination,
                    last_hop,
                    ttl: limits::HOPS,
                };
                send(cx, links, path.next_hop, probe);
            }
        }
    }
}

impl Router {
    pub(in crate::routing) fn review(&mut self, cx: &mut Context, links: &mut Links) {
        for destination in self.table.active.clone() {
            let entry = self.table.entries.get_mut(&destination);
            let Some(entry) = entry.and_then(|entry| {
                entry
                    .maintenance
                    .take_if(|maintenance| cx.now - maintenance.used > ROUTE_IDLE);
                entry.maintenance.is_some().then_some(entry)
            }) else {
                self.table.active.remove(&destination);
                continue;
            };
            if let Some(scope) = entry.review(cx, links, destination) {
                self.request(cx, links, destination, scope);
            }
        }
        let sweep = self.table.swept + ROUTE_LIFETIME / 8;
        let more = cx.now < sweep || self.table.expire(cx.now);
        self.review_at = match (self.table.active.is_empty(), more) {
            (false, _) => cx.after_about(MAINTENANCE_INTERVAL),
            (true, true) => self.table.swept + ROUTE_LIFETIME / 8,
            (true, false) => Instant::NEVER,
        };
    }

    /// A new neighbour may be the way to a better path.
    pub(in crate::routing) fn reconsider_all(&mut self, cx: &mut Context, links: &mut Links) {
        for &destination in &self.table.active {
            let Some(entry) = self.table.entries.get_mut(&destination) else {
                continue;
            };
            if entry
                .choose(links, PathHint::Any)
                .is_none_or(|selection| !selection.is_refreshed)
            {
                entry.reconsider(cx, links, destination, false);
            }
        }
    }

    pub(in crate::routing) fn on_reconsider(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        source: NodeId,
        destination: NodeId,
        stalled: bool,
        ttl: u8,
    ) {
        let Some(entry) = self.table.entries.get_mut(&destination) else {
            return;
        };
        if source == cx.me {
            if let Some(source) = entry
                .maintenance
                .as_mut()
                .and_then(|maintenance| maintenance.source.as_mut())
            {
                source.schedule_discovery(cx.now, if stalled { STALLED } else { LINKS_CHANGED });
                self.review_at = self.review_at.min(source.discover_at);
            }
        } else if let (Some(upstream), Some(ttl)) = (entry.upstream(source), ttl.checked_sub(1)) {
            send(
                cx,
                links,
                upstream,
                RoutingMessage::Reconsider {
                    source,
                    destination,
                    stalled,
                    ttl,
                },
            );
        }
    }

    pub(in crate::routing) fn on_path_probe(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        (source, destination): (NodeId, NodeId),
        last_hop: NodeId,
        ttl: u8,
    ) {
        let Some(entry) = self.table.entries.get_mut(&destination) else {
            return;
        };
        let (Some(seq), Some(ttl)) = (entry.route.newest_seq(), ttl.checked_sub(1)) else {
            return;
        };
        match entry
            .choose(links, PathHint::LastHop(PathTag::of(last_hop)))
            .filter(|selection| !selection.reach.stalled)
        {
            Some(Selection { next_hop, .. }) => {
                entry.touched = cx.now;
                entry.note_precursor(cx.now, source, from, false);
                if links.afford_message(cx.now, next_hop) {
                    links.verify(cx.now, next_hop);
                    send(
                        cx,
                        links,
                        next_hop,
                        RoutingMessage::PathProbe {
                            source,
                            destination,
                            last_hop,
                            ttl,
                        },
                    );
                }
            }
            None => send(cx, links, from, RoutingMessage::Error { destination, seq }),
        }
    }
}
