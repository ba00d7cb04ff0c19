//! Moving packets: forwarding, salvage onto another path, handing back, and route errors (sections 3.2.3 and 3.2.4).

use std::collections::BTreeSet;

use super::table::Wish;
use super::table::route::Path;
use super::{Output, Router, send};
use crate::context::Context;
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::wire::{Packet, PacketHeader, PacketKind, RoutingMessage, SeqNo};
use crate::{DropReason, Forwarding, limits};

impl Router {
    pub(super) fn send_own(&mut self, cx: &mut Context, links: &mut Links, packet: Packet, redundant: bool) {
        let entry = || self.table.entries.get(&packet.header.destination);
        if cx.config.forwarding == Forwarding::Balance
            && let Some(path) = entry().and_then(|entry| entry.balanced(links, packet.header.flow))
        {
            self.send_along(cx, links, packet, path);
        } else if redundant && let Some([first, second]) = entry().and_then(|entry| entry.redundant(links)) {
            let copy = Packet { header: packet.header, payload: cx.pool.copy_of(&packet.payload) };
            self.send_along(cx, links, copy, second);
            self.send_along(cx, links, packet, first);
        } else {
            self.forward(cx, links, packet);
        }
    }

    fn send_along(&mut self, cx: &mut Context, links: &mut Links, mut packet: Packet, path: Path) {
        packet.header.path = path.tag();
        self.forward_by(cx, links, packet, Wish::NextHop(path.next_hop));
    }

    pub(super) fn receive(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, mut packet: Packet) {
        let PacketHeader { source, destination, returned, path, hop_limit, .. } = packet.header;
        if destination == cx.me {
            self.note_delivery(cx, links, source, (limits::HOPS + 1).saturating_sub(hop_limit));
            return self.outputs.push_back(Output::Deliver(packet));
        } else if hop_limit <= 1 {
            return cx.discard(packet.payload, DropReason::HopLimit);
        }
        packet.header.hop_limit -= 1;
        if returned {
            // It is its own route error, unless we have heard from the destination since it turned round.
            self.withdraw(cx, links, destination, from, |ours| (ours.0 as u16).wrapping_sub(path).cast_signed() > 0);
            (packet.header.returned, packet.header.path) = (false, 0);
        } else if source != cx.me {
            match self.table.open(cx.now, destination) {
                Ok(entry) => entry.note_precursor(cx.now, source, from, true),
                Err(reason) => return cx.discard(packet.payload, reason),
            }
            cx.counters.relayed += 1;
        }
        self.forward(cx, links, packet);
    }

    pub fn forward(&mut self, cx: &mut Context, links: &mut Links, packet: Packet) {
        let wish = Wish::LastHop(packet.header.path);
        self.forward_by(cx, links, packet, wish);
    }

    fn forward_by(&mut self, cx: &mut Context, links: &mut Links, mut packet: Packet, wish: Wish) {
        let header = &mut packet.header;
        let is_own = header.source == cx.me;
        let Some(entry) = self.table.entries.get_mut(&header.destination) else {
            return self.await_route(cx, links, packet);
        };
        let choice = entry.choose(links, wish);
        let upstream = || entry.upstream(header.source).filter(|&neighbor| !is_own && links.is_healthy(neighbor));
        // Behind a stalled link a packet waits, unless a node upstream can do better.
        if choice.is_none_or(|choice| choice.reach.stalled && header.has_alternate)
            && let Some(upstream) = upstream()
        {
            header.returned = true;
            header.path = entry.route.newest_seq().unwrap_or_default().0 as u16;
            cx.counters.handed_back += 1;
            return links.send_packet(cx, upstream, packet);
        }
        let Some(choice) = choice else { return self.await_route(cx, links, packet) };
        let has_moved =
            !choice.as_wished && entry.preferred.replace(choice.next_hop).is_some_and(|it| it != choice.next_hop);
        if has_moved && entry.maintenance.is_some() {
            cx.counters.path_switches += 1;
        }
        header.has_alternate = choice.healthy > 1 || header.has_alternate && !is_own && !choice.reach.stalled;
        if entry.note_use(cx, choice, is_own) {
            self.table.active.insert(header.destination);
            self.review_at = cx.now;
        }
        links.send_packet(cx, choice.next_hop, packet);
    }

    /// Moves the packets on stalled links that now have somewhere better to go.
    pub fn salvage(&mut self, cx: &mut Context, links: &mut Links) {
        let kind = |header: &PacketHeader| (header.source, header.destination, header.has_alternate);
        let is_routed = |header: &PacketHeader| !header.returned && header.kind != PacketKind::Group;
        let mut movable: BTreeSet<_> = links.stalled_packets().filter(|it| is_routed(it)).map(kind).collect();
        movable.retain(|&(source, destination, has_alternate)| {
            self.table.entries.get(&destination).is_none_or(|entry| match entry.choose(links, Wish::Any) {
                Some(choice) if choice.reach.stalled => {
                    has_alternate && source != cx.me && entry.upstream(source).is_some_and(|it| links.is_healthy(it))
                }
                _ => true,
            })
        });
        if !movable.is_empty() {
            for packet in links.reclaim(cx, |header| is_routed(header) && movable.contains(&kind(header))) {
                self.resend(cx, links, packet);
            }
        }
    }

    pub(super) fn resend(&mut self, cx: &mut Context, links: &mut Links, mut packet: Packet) {
        if cx.random.fraction() < cx.budget.rerouting_loss().into() {
            return cx.discard(packet.payload, DropReason::Congestion);
        }
        cx.counters.salvaged += 1;
        if std::mem::take(&mut packet.header.returned) {
            packet.header.path = 0;
        }
        self.forward(cx, links, packet);
    }

    /// The link to `failed` answers but would not pass this packet. Halving the hop limit keeps two such links
    /// from trading it for long.
    pub(super) fn divert(&mut self, cx: &mut Context, links: &mut Links, failed: Neighbor, mut packet: Packet) {
        let entry = self.table.entries.get(&packet.header.destination).filter(|_| !packet.header.returned);
        let others =
            entry.into_iter().flat_map(|entry| entry.healthy(links)).filter(|(path, _)| path.next_hop != failed);
        match others.min_by_key(|(_, cost)| *cost).map(|(path, _)| path.next_hop) {
            Some(next_hop) if packet.header.hop_limit > 1 => {
                packet.header.hop_limit /= 2;
                cx.counters.salvaged += 1;
                links.send_packet(cx, next_hop, packet);
            }
            _ => cx.discard(packet.payload, DropReason::Undeliverable),
        }
    }

    /// Drops the path through `next_hop`, unless the news `is_outdated` by that path's sequence number. The loss of the last
    /// path goes on upstream as a route error.
    pub(super) fn withdraw(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
        next_hop: Neighbor,
        is_outdated: impl Fn(SeqNo) -> bool,
    ) {
        let Some(entry) = self.table.entries.get_mut(&destination) else { return };
        let path = entry.route.paths().iter().find(|path| path.next_hop == next_hop);
        if path.is_none_or(|path| is_outdated(path.label.seq)) {
            return;
        }
        let seq = entry.route.newest_seq().unwrap_or_default();
        entry.route.remove(next_hop);
        self.review_at = cx.now;
        if entry.route.paths().is_empty() {
            let mut told = BTreeSet::new();
            for precursor in &entry.precursors {
                // One that is not sending now can find out when it does.
                if !told.contains(&precursor.neighbor)
                    && (precursor.is_feeding(cx.now) || links.afford_message(cx.now, precursor.neighbor))
                {
                    told.insert(precursor.neighbor);
                    send(cx, links, precursor.neighbor, RoutingMessage::Error { destination, seq });
                }
            }
        }
    }
}
