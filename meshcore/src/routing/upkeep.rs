//! Looking after routes that carry data: testing standby paths, and searching again before it is too late.

use std::time::Duration;

use super::choice::Choice;
use super::search::Scope;
use super::table::{Entry, LIFETIME};
use super::{Router, send};
use crate::context::Context;
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::time::{millis, seconds};
use crate::wire::{Cost, RoutingMessage};
use crate::{Instant, limits};

const REVIEW: Duration = millis(250);
/// A route unused for this long gets no more upkeep.
pub(super) const IDLE: Duration = seconds(3);
/// With one path, a source searches again after this long, doubling up to [`ROUTINE_SEARCH`].
const FIRST_SEARCH: Duration = seconds(2);
const ROUTINE_SEARCH: Duration = seconds(16);
/// A few stray packets earn no upkeep: a search or a patrol needs this many since the last.
const WORTHWHILE_PACKETS: u32 = 8;
/// Where many share the air, a search costs about as much as this many packets.
const WORTHWHILE_IN_COMPANY: u32 = 100;
const PATROL: Duration = seconds(1);

/// Why to search again, as a wait from now and a least time since the last search.
#[derive(Clone, Copy)]
struct Urgency {
    wait: Duration,
    spacing: Duration,
}

const STALLED: Urgency = Urgency { wait: Duration::ZERO, spacing: millis(400) };
/// The wait outlasts a Wi-Fi scan, so that the search finds the paused link working again.
const LOST_ALTERNATE: Urgency = Urgency { wait: millis(300), spacing: seconds(1) };
const LINKS_CHANGED: Urgency = Urgency { wait: millis(300), spacing: seconds(3) };

pub(super) struct Upkeep {
    used: Instant,
    /// The cost of the path in use, and the number of healthy paths, when last judged. No cost after a new search.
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
    searched: Instant,
    /// The time of a search that some event has called for.
    search_at: Instant,
    pause: Duration,
    since_search: u32,
    patrolled: Instant,
    since_patrol: u32,
}

impl Source {
    fn urge(&mut self, now: Instant, urgency: Urgency) {
        self.search_at = self.search_at.min((now + urgency.wait).max(self.searched + urgency.spacing));
    }

    fn note_search(&mut self, now: Instant) {
        (self.searched, self.search_at, self.since_search) = (now, Instant::NEVER, 0);
    }
}

impl Entry {
    /// Whether this makes the route active.
    pub fn note_use(&mut self, cx: &Context, choice: Choice, as_source: bool) -> bool {
        let (now, was_idle) = (cx.now, self.upkeep.is_none());
        let fresh = Upkeep { used: now, cost: None, healthy: choice.healthy, warned: None, packets: 0, source: None };
        let upkeep = self.upkeep.get_or_insert(fresh);
        (self.touched, upkeep.used, upkeep.packets) = (now, now, upkeep.packets.saturating_add(1));
        if as_source {
            let source = upkeep.source.get_or_insert(Source {
                used: now,
                searched: self.learned,
                search_at: Instant::NEVER,
                pause: FIRST_SEARCH,
                since_search: 0,
                patrolled: Instant::default(),
                since_patrol: 0,
            });
            source.used = now;
            source.since_search = source.since_search.saturating_add(1);
            source.since_patrol = source.since_patrol.saturating_add(1);
        }
        was_idle
    }

    /// A search by either end of a flow renews both directions, so it counts as ours.
    pub fn note_new_seq(&mut self, now: Instant) {
        self.learned = now;
        if let Some(upkeep) = &mut self.upkeep {
            (upkeep.cost, upkeep.healthy) = (None, 0);
            upkeep.source.iter_mut().for_each(|source| source.note_search(now));
        }
    }

    /// Asks every source that uses this route, ourselves included, to search again.
    fn reconsider(&mut self, cx: &mut Context, links: &mut Links, destination: NodeId, stalled: bool) {
        if let Some(source) = self.upkeep.as_mut().and_then(|upkeep| upkeep.source.as_mut()) {
            source.urge(cx.now, if stalled { STALLED } else { LINKS_CHANGED });
        }
        let now = cx.now;
        for precursor in self.precursors.iter().filter(|precursor| precursor.is_feeding(now)) {
            let message =
                RoutingMessage::Reconsider { source: precursor.source, destination, stalled, ttl: limits::HOPS };
            send(cx, links, precursor.neighbor, message);
        }
    }

    /// Judges the route, and returns the scope of a search if one is due.
    fn review(&mut self, cx: &mut Context, links: &mut Links, destination: NodeId) -> Option<Scope> {
        let (now, choice) = (cx.now, self.choose(links, 0)?);
        let upkeep = self.upkeep.as_mut()?;
        upkeep.source.take_if(|source| now - source.used > IDLE);
        if choice.healthy == 1 && upkeep.healthy > 1 {
            upkeep.source.iter_mut().for_each(|source| source.urge(now, LOST_ALTERNATE));
        }
        upkeep.healthy = choice.healthy;
        let judged = upkeep.cost.get_or_insert(choice.reach.cost);
        let least = if cx.medium.is_shared { WORTHWHILE_IN_COMPANY } else { 0 };
        if choice.reach.stalled {
            if upkeep.warned.is_none_or(|warned| now - warned >= STALLED.spacing) {
                upkeep.warned = Some(now);
                self.reconsider(cx, links, destination, true);
            }
        } else if upkeep.packets >= least && (*judged + Cost::HOP).is_clearly_below(choice.reach.cost) {
            (*judged, upkeep.packets) = (choice.reach.cost, 0);
            self.reconsider(cx, links, destination, false);
        }

        let source = self.upkeep.as_mut()?.source.as_mut()?;
        let patrol = !cx.medium.is_slow()
            && now - source.patrolled >= PATROL
            && source.since_patrol >= WORTHWHILE_PACKETS.max(least / 2);
        if patrol {
            (source.patrolled, source.since_patrol) = (now, 0);
        }
        let pause = if choice.healthy > 1 { ROUTINE_SEARCH } else { source.pause };
        let is_due =
            source.search_at <= now || now - source.searched >= pause && source.since_search >= WORTHWHILE_PACKETS;
        let search = is_due && (source.since_search >= least || choice.reach.stalled);
        if search {
            source.note_search(now);
            source.pause = if choice.healthy > 1 { FIRST_SEARCH } else { (source.pause * 2).min(ROUTINE_SEARCH) };
        }
        for path in self.route.paths().iter().filter(|path| patrol && path.next_hop != choice.next_hop) {
            links.verify(now, path.next_hop);
            let message =
                RoutingMessage::Patrol { source: cx.me, destination, last_hop: path.last_hop, ttl: limits::HOPS };
            send(cx, links, path.next_hop, message);
        }
        // A path of many more hops than this one has expected transmissions can be neither better nor a fair standby.
        let reach = (choice.reach.cost.0 / Cost::HOP.0 * 2 + 4).min(limits::HOPS.into()) as u8;
        let ttl = if choice.reach.stalled { limits::HOPS } else { reach };
        search.then_some(Scope { ttl, destination_only: true, thorough: false })
    }
}

impl Router {
    pub(super) fn review(&mut self, cx: &mut Context, links: &mut Links) {
        for destination in self.table.active.clone() {
            let entry = self.table.entries.get_mut(&destination);
            let Some(entry) = entry.and_then(|entry| {
                entry.upkeep.take_if(|upkeep| cx.now - upkeep.used > IDLE);
                entry.upkeep.is_some().then_some(entry)
            }) else {
                self.table.active.remove(&destination);
                continue;
            };
            if let Some(scope) = entry.review(cx, links, destination) {
                self.request(cx, links, destination, scope);
            }
        }
        let sweep = self.table.swept + LIFETIME / 8;
        let more = cx.now < sweep || self.table.expire(cx.now);
        self.review_at = match (self.table.active.is_empty(), more) {
            (false, _) => cx.after_about(REVIEW),
            (true, true) => self.table.swept + LIFETIME / 8,
            (true, false) => Instant::NEVER,
        };
    }

    /// A new neighbour may be the way to a better path.
    pub(super) fn reconsider_all(&mut self, cx: &mut Context, links: &mut Links) {
        for &destination in &self.table.active {
            self.table.entries.entry(destination).and_modify(|entry| entry.reconsider(cx, links, destination, false));
        }
    }

    pub(super) fn on_reconsider(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        source: NodeId,
        destination: NodeId,
        stalled: bool,
        ttl: u8,
    ) {
        let Some(entry) = self.table.entries.get_mut(&destination) else { return };
        if source == cx.me {
            if let Some(source) = entry.upkeep.as_mut().and_then(|upkeep| upkeep.source.as_mut()) {
                source.urge(cx.now, if stalled { STALLED } else { LINKS_CHANGED });
                self.review_at = self.review_at.min(source.search_at);
            }
        } else if let (Some(upstream), Some(ttl)) = (entry.upstream(source), ttl.checked_sub(1)) {
            send(cx, links, upstream, RoutingMessage::Reconsider { source, destination, stalled, ttl });
        }
    }

    pub(super) fn on_patrol(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        (source, destination): (NodeId, NodeId),
        last_hop: NodeId,
        ttl: u8,
    ) {
        let Some(entry) = self.table.entries.get_mut(&destination) else { return };
        let (Some(seq), Some(ttl)) = (entry.route.seq(), ttl.checked_sub(1)) else { return };
        match entry.choose(links, last_hop.short()).filter(|choice| !choice.reach.stalled) {
            Some(Choice { next_hop, .. }) => {
                entry.touched = cx.now;
                entry.note_precursor(cx.now, source, from, false);
                links.verify(cx.now, next_hop);
                send(cx, links, next_hop, RoutingMessage::Patrol { source, destination, last_hop, ttl });
            }
            None => send(cx, links, from, RoutingMessage::Error { destination, seq }),
        }
    }
}
