//! A reference protocol over our own links. A stall stands in for the link layer's report of a
//! failed frame.

use std::collections::{BTreeMap, VecDeque};

use super::{Action, Address, ReferenceRouter, RoutedPacket};
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::routing::{Output, Routing};
use crate::shared::context::Context;
use crate::shared::run::Run;
use crate::wire::{self, Cost, Message, Packet, SeqNo, Steering};
use crate::{DropReason, Instant, PathReport, RouteReport, limits};

pub(crate) struct Adapter {
    router: ReferenceRouter,
    outputs: VecDeque<Output>,
    /// The full ids of the nodes that we have sent to or for, to name them in reports.
    destinations: BTreeMap<Address, NodeId>,
}

/// A source route goes before the payload.
fn wrap(RoutedPacket { mut packet, path }: RoutedPacket) -> Packet {
    if !path.is_empty() {
        packet.header.steering = Steering::SourceRoute;
        packet.payload.splice(..0, wire::encode(&path));
    }
    packet
}

fn unwrap(mut packet: Packet) -> RoutedPacket {
    let mut path = Vec::new();
    if std::mem::take(&mut packet.header.steering) == Steering::SourceRoute
        && let Ok((route, rest)) = postcard::take_from_bytes(&packet.payload)
    {
        path = route;
        packet.payload.drain(..packet.payload.len() - rest.len());
    }
    RoutedPacket { packet, path }
}

fn neighbor_at(links: &Links, address: Address) -> Option<Neighbor> {
    links.table.neighbors().find(|&neighbor| {
        Address::from(neighbor.node) == address && links.table.is_healthy(neighbor)
    })
}

impl Adapter {
    pub fn new(cx: &mut Context) -> Self {
        let router = ReferenceRouter::new(
            cx.config.scheme,
            cx.me.into(),
            cx.config.max_paths,
            cx.random.fork(),
        );
        Self {
            router,
            outputs: VecDeque::new(),
            destinations: BTreeMap::new(),
        }
    }

    fn take(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Option<Neighbor>,
        packet: Packet,
    ) {
        if self.destinations.len() < limits::ROUTES && packet.header.destination != cx.me {
            self.destinations
                .insert(packet.header.destination.into(), packet.header.destination);
        }
        cx.counters.relayed += u64::from(from.is_some() && packet.header.destination != cx.me);
        self.router.on_routed_packet(
            cx.now,
            from.map(|neighbor| neighbor.node.into()),
            unwrap(packet),
        );
        self.carry_out(cx, links);
    }

    fn carry_out(&mut self, cx: &mut Context, links: &mut Links) {
        while let Some(action) = self.router.poll() {
            match action {
                Action::Broadcast(message) => {
                    links.flood(cx, &Message::Reference(wire::encode(&message)), None, false)
                }
                Action::Send(to, message) => {
                    if let Some(to) = neighbor_at(links, to) {
                        links.send(cx, to, &Message::Reference(wire::encode(&message)));
                    }
                }
                Action::Forward(to, routed) => match neighbor_at(links, to) {
                    Some(to) => links.send_packet(cx, to, wrap(routed)),
                    None => self.router.on_break(cx.now, to, vec![routed]),
                },
                Action::Deliver(packet) => self.outputs.push_back(Output::Deliver(packet.into())),
                Action::Drop(packet) => cx.discard(packet.payload, DropReason::NoRoute),
                Action::Unreachable(packets) => {
                    for _ in packets.iter() {
                        cx.count_drop(DropReason::NoRoute);
                    }
                    if let Some(first) = packets.first() {
                        self.outputs
                            .push_back(Output::Unreachable(first.header.destination, packets));
                    }
                }
            }
        }
        cx.counters.requests = self.router.requests;
    }
}

impl Routing for Adapter {
    fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn originate(&mut self, cx: &mut Context, links: &mut Links, run: Run, _: bool) {
        for packet in run.into_packets() {
            self.take(cx, links, None, packet);
        }
    }

    fn on_packets(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, run: Run) {
        for packet in run.into_packets() {
            self.take(cx, links, Some(from), packet);
        }
    }

    fn on_message(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        message: Message,
    ) {
        if let Message::Reference(bytes) = message
            && let Ok(message) = wire::decode(&bytes)
        {
            self.router.on_message(cx.now, from.node.into(), message);
            self.carry_out(cx, links);
        }
    }

    fn on_neighbor_down(&mut self, cx: &mut Context, links: &mut Links, neighbor: Neighbor) {
        self.router
            .on_break(cx.now, neighbor.node.into(), Vec::new());
        self.carry_out(cx, links);
    }

    fn on_reach_changed(&mut self, cx: &mut Context, links: &mut Links) {
        let stalled: Vec<_> = links
            .table
            .neighbors()
            .filter(|&neighbor| !links.table.is_healthy(neighbor))
            .collect();
        for neighbor in stalled {
            self.on_neighbor_down(cx, links, neighbor);
        }
        for packet in links.table.reclaim(cx, |header| !header.is_group()) {
            self.on_reclaimed(cx, links, packet);
        }
    }

    fn on_reclaimed(&mut self, cx: &mut Context, links: &mut Links, packet: Packet) {
        self.take(cx, links, None, packet);
    }

    fn on_undelivered(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        failed: Neighbor,
        packet: Packet,
    ) {
        self.router
            .on_break(cx.now, failed.node.into(), vec![unwrap(packet)]);
        self.carry_out(cx, links);
    }

    fn deadline(&self) -> Instant {
        self.router.deadline()
    }

    fn handle_timeout(&mut self, cx: &mut Context, links: &mut Links) {
        self.router.handle_timeout(cx.now);
        self.carry_out(cx, links);
    }

    fn reports(
        &self,
        cx: &Context,
        links: &Links,
        full_id: &dyn Fn(Address) -> NodeId,
    ) -> Vec<RouteReport> {
        let report = |(&address, &destination): (&Address, &NodeId)| {
            let paths = self
                .router
                .paths(cx.now, address)
                .into_iter()
                .enumerate()
                .filter_map(|(index, path)| {
                    let next_hop = neighbor_at(links, path.next_hop)?;
                    let cost = Cost(Cost::HOP.0 * u32::from(path.hops));
                    Some(PathReport {
                        next_hop,
                        last_hop: full_id(path.last_hop),
                        hops: path.hops,
                        cost,
                        stalled: false,
                        active: index == 0,
                    })
                });
            Some(RouteReport {
                destination,
                seq: SeqNo::default(),
                paths: paths.collect(),
            })
            .filter(|route| !route.paths.is_empty())
        };
        self.destinations.iter().filter_map(report).collect()
    }
}
