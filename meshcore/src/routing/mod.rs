//! Unicast routing: paths to other members.
//!
//! `aomdv` finds paths on demand, and `updates` keeps them up in beacons. Both offer them to
//! `table`, which checks each against the loop freedom rule in `feasibility` and alone selects a
//! next hop. `forward` reads the table.

mod aomdv;
mod black_hole;
mod feasibility;
mod forward;
mod inflation;
mod table;
mod trace;
mod updates;

pub(crate) use table::route;
pub use table::{PathReport, RouteReport};
pub use trace::{TraceId, TracedPath};

use std::collections::{BTreeMap, VecDeque};

use self::aomdv::{Advertisement, Discoveries, Floods, Held};

use self::table::Table;
use self::trace::PendingTrace;
use self::updates::RouteUpdates;
use crate::Instant;
use crate::base::time::earliest;
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::shared::run::Run;
use crate::tuning::routing::ROUTE_LIFETIME;
use crate::wire::{Address, Message, Packet, RouteUpdate, RoutingMessage, SeqNo};

/// Gives the one member whose id starts with an address.
pub(crate) type MemberAt<'a> = &'a dyn Fn(Address) -> Option<NodeId>;

pub(crate) enum Output {
    /// For this node.
    Deliver(Run),
    /// A route discovery failed. These packets of our own waited for it.
    Unreachable(NodeId, Vec<Packet>),
}

/// What a node needs of a routing scheme.
pub(crate) trait Routing: Send {
    fn poll_output(&mut self) -> Option<Output>;
    fn originate(&mut self, cx: &mut Context, links: &mut Links, run: Run, redundant: bool);
    fn on_packets(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, run: Run);
    fn on_message(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, message: Message);
    fn on_neighbor_up(&mut self, _: &mut Context, _: &mut Links, _: Neighbor) {}
    fn on_neighbor_down(&mut self, cx: &mut Context, links: &mut Links, neighbor: Neighbor);
    /// Some link stalled or resumed.
    fn on_reach_changed(&mut self, cx: &mut Context, links: &mut Links);
    /// A packet from a link that is gone.
    fn on_reclaimed(&mut self, cx: &mut Context, links: &mut Links, packet: Packet);
    /// A packet from a link that answers but would not pass it.
    fn on_undelivered(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        failed: Neighbor,
        packet: Packet,
    );
    /// Our packets for `destination` leave, and it shows no sign of getting them.
    fn on_unanswered(&mut self, _: &mut Context, _: &mut Links, _destination: NodeId) {}
    /// The neighbour that packets for `destination` go to, if the scheme can tell.
    fn next_hop(&self, _: &Links, _destination: NodeId) -> Option<Neighbor> {
        None
    }
    /// Whether the routing table has no room for another destination.
    fn is_full(&self) -> bool {
        false
    }
    /// Forgets every other destination.
    fn keep_only(&mut self, _stays: &dyn Fn(NodeId) -> bool) {}
    /// Lifts all penalties and discards inflated sequence numbers, since a host that has been
    /// revoked may have caused them.
    fn forget_forgeable_state(&mut self, _: &Context) {}
    /// Another host has just learned of a revocation. Penalties stay, since any member can say so.
    fn on_revocation_notice(&mut self, _: &Context) {}
    /// The route updates in a neighbour's beacon.
    fn on_updates(
        &mut self,
        _: &mut Context,
        _: &mut Links,
        _: Neighbor,
        _: &[RouteUpdate],
        _: MemberAt<'_>,
    ) {
    }
    /// The route updates for our beacon that is about to go.
    fn updates(&mut self, _: &Context, _: &Links, _: MemberAt<'_>) -> Vec<RouteUpdate> {
        Vec::new()
    }
    fn deadline(&self) -> Instant;
    fn handle_timeout(&mut self, cx: &mut Context, links: &mut Links);
    fn trace(&mut self, _: &mut Context, _: &mut Links, _destination: NodeId) -> Option<TraceId> {
        None
    }
    /// Every destination that has a path.
    fn reports(
        &self,
        cx: &Context,
        links: &Links,
        full_id: &dyn Fn(Address) -> NodeId,
    ) -> Vec<RouteReport>;
}

pub(crate) struct Router {
    /// Our destination sequence number. It is not stored: after a restart the network tells us
    /// where it had got to.
    seq: SeqNo,
    inflated_refused_until: Instant,
    table: Table,
    discoveries: Discoveries,
    floods: Floods,
    route_updates: RouteUpdates,
    held: Vec<Held>,
    traces: BTreeMap<TraceId, PendingTrace>,
    outputs: VecDeque<Output>,
    review_at: Instant,
}

fn send(cx: &mut Context, links: &mut Links, to: Neighbor, message: RoutingMessage) {
    links.send(cx, to, &Message::Routing(message));
}

impl Router {
    pub fn new(cx: &Context) -> Self {
        Self {
            seq: cx.config.first_seq,
            inflated_refused_until: Instant::default(),
            table: Table::default(),
            discoveries: Discoveries::default(),
            floods: Floods::default(),
            route_updates: RouteUpdates::default(),
            held: Vec::new(),
            traces: BTreeMap::new(),
            outputs: VecDeque::new(),
            review_at: Instant::NEVER,
        }
    }
}

impl Routing for Router {
    fn next_hop(&self, links: &Links, destination: NodeId) -> Option<Neighbor> {
        let paths = self.table.entries.get(&destination)?.healthy(links);
        paths
            .min_by_key(|(_, cost)| *cost)
            .map(|(path, _)| path.next_hop)
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn on_message(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        message: Message,
    ) {
        let Message::Routing(mut message) = message else {
            return;
        };
        // A clone of ours is a neighbour only so that the directory can expose it.
        if from.node == cx.me || !self.screen(cx.now, &mut message) {
            return;
        }
        match message {
            RoutingMessage::Request(request) => {
                self.on_advertisement(cx, links, from, Advertisement::Request(request))
            }
            RoutingMessage::Reply(reply) => {
                self.on_advertisement(cx, links, from, Advertisement::Reply(reply))
            }
            RoutingMessage::Error { destination, seq } => {
                self.withdraw(cx, links, destination, from, |ours| ours.is_newer_than(seq))
            }
            RoutingMessage::SeqHint { node, seq, ttl } => {
                self.on_seq_hint(cx, links, node, seq, ttl)
            }
            RoutingMessage::Reconsider {
                source,
                destination,
                stalled,
                ttl,
            } => {
                self.on_reconsider(cx, links, source, destination, stalled, ttl);
            }
            RoutingMessage::PathProbe {
                source,
                destination,
                last_hop,
                ttl,
            } => {
                self.on_path_probe(cx, links, from, (source, destination), last_hop, ttl);
            }
            RoutingMessage::BlackHole { destination, ttl } => {
                _ = self.penalise_next_hop(cx, links, destination, ttl)
            }
            RoutingMessage::Trace(trace) => self.on_trace(cx, links, trace),
            RoutingMessage::TraceReply { trace, position } => {
                self.on_trace_reply(cx, links, trace, position)
            }
        }
    }

    fn on_neighbor_up(&mut self, cx: &mut Context, links: &mut Links, neighbor: Neighbor) {
        let is_redundant = links.table.is_redundant(neighbor.node);
        self.discoveries
            .on_neighbor_up(cx.now, neighbor.node, is_redundant);
        if !is_redundant {
            self.reconsider_all(cx, links);
        }
    }

    fn on_neighbor_down(&mut self, cx: &mut Context, links: &mut Links, neighbor: Neighbor) {
        self.held.retain(|held| held.from != neighbor);

        for destination in self.table.through(neighbor) {
            self.withdraw(cx, links, destination, neighbor, |_| false);
        }
    }

    fn is_full(&self) -> bool {
        self.table.entries.len() >= crate::limits::ROUTES
    }

    fn keep_only(&mut self, stays: &dyn Fn(NodeId) -> bool) {
        self.table
            .entries
            .retain(|&destination, _| stays(destination));
        self.table.active.retain(|&destination| stays(destination));
    }

    fn forget_forgeable_state(&mut self, cx: &Context) {
        self.forget_inflated(cx.now);
        for entry in self.table.entries.values_mut() {
            entry.suspects.clear();
        }
    }

    fn on_revocation_notice(&mut self, cx: &Context) {
        self.forget_inflated(cx.now);
    }

    fn on_unanswered(&mut self, cx: &mut Context, links: &mut Links, destination: NodeId) {
        self.suspect_black_hole(cx, links, destination);
    }

    fn on_updates(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        updates: &[RouteUpdate],
        member: MemberAt<'_>,
    ) {
        if from.node != cx.me && links.table.reach(from).is_some() {
            self.apply_updates(cx, links, from, updates, member);
        }
    }

    fn updates(&mut self, cx: &Context, links: &Links, member: MemberAt<'_>) -> Vec<RouteUpdate> {
        self.collect_updates(cx, links, member)
    }

    fn deadline(&self) -> Instant {
        let others = [
            self.review_at,
            self.discoveries.deadline(),
            self.floods.deadline(),
        ];
        earliest(
            self.held
                .iter()
                .map(|held| held.due)
                .chain(self.traces.values().map(|trace| trace.due))
                .chain(others),
        )
    }

    fn handle_timeout(&mut self, cx: &mut Context, links: &mut Links) {
        let now = cx.now;
        self.release(cx, links, |held| held.due <= now);
        self.pass_on_requests(cx, links);
        self.continue_discoveries(cx, links);
        self.continue_traces(cx, links);
        if self.review_at <= now {
            self.review(cx, links);
        }
    }

    fn originate(&mut self, cx: &mut Context, links: &mut Links, run: Run, redundant: bool) {
        self.send_own(cx, links, run, redundant);
    }

    fn on_packets(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, run: Run) {
        self.receive(cx, links, from, run);
    }

    fn on_reach_changed(&mut self, cx: &mut Context, links: &mut Links) {
        self.salvage(cx, links);
        self.review_at = cx.now;
    }

    fn on_reclaimed(&mut self, cx: &mut Context, links: &mut Links, packet: Packet) {
        self.resend(cx, links, packet);
    }

    fn on_undelivered(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        failed: Neighbor,
        packet: Packet,
    ) {
        self.reroute_undelivered(cx, links, failed, packet);
    }

    fn trace(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
    ) -> Option<TraceId> {
        self.start_trace(cx, links, destination)
    }

    fn reports(
        &self,
        cx: &Context,
        links: &Links,
        _: &dyn Fn(Address) -> NodeId,
    ) -> Vec<RouteReport> {
        let live = self
            .table
            .entries
            .iter()
            .filter(|(_, entry)| cx.now - entry.touched < ROUTE_LIFETIME);
        let report = |(&destination, entry): (&NodeId, &table::Entry)| {
            let paths = entry.reports(links);
            (!paths.is_empty()).then_some(RouteReport {
                destination,
                seq: entry.route.newest_seq()?,
                paths,
            })
        };
        live.filter_map(report).collect()
    }
}
