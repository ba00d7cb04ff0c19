//! Passing a new packet on along the tree, and watching the links that it takes.

use std::net::IpAddr;
use std::time::Duration;

use super::Multicast;
use super::cache::Fate;
use super::group::{Group, TrailingOffer};
use super::recovery::Holders;
use crate::base::time::earliest;
use crate::link::{GroupSend, Links, Neighbor, Recovery};
use crate::shared::context::Context;
use crate::tuning::multicast::*;
use crate::wire::{Packet, PacketTag};
use crate::{Instant, limits};

/// A cached packet that waits to be passed on.
pub(super) struct Held {
    pub due: Instant,
    group: IpAddr,
    tag: PacketTag,
    holders: Holders,
}

impl Group {
    /// Probes an upstream neighbour on a radio that has been silent, since it cannot tell that we
    /// miss its broadcasts.
    pub(super) fn check_upstream(
        &self,
        now: Instant,
        links: &mut Links,
        longest_silence: Duration,
    ) {
        if let Some(upstream) = self
            .upstream_neighbor()
            .filter(|&upstream| links.is_on_radio(upstream))
            && links
                .table
                .silence(now, upstream)
                .is_some_and(|silence| silence >= longest_silence)
        {
            links.table.probe(now, upstream);
        }
    }

    /// Sets the time of the offer that shows a neighbour the loss of the packet just sent.
    fn plan_offer(&mut self, now: Instant, links: &Links, outcome: GroupSend) {
        if outcome.was_broadcast {
            let due = now + TRAILING_OFFERS[0].max(self.cache.pause(now).unwrap_or_default());
            // The longest packets have no room for offers, so a stream of them must not put that
            // off for ever.
            let pending = self
                .trailing_offer
                .filter(|_| !outcome.offered_earlier)
                .map_or(due, |offer| offer.due);
            self.trailing_offer = Some(TrailingOffer {
                due: due.min(pending),
                sent: 0,
            });
            self.offered_at = now;
        } else if outcome.was_sent && links.interfaces.has_radio() && self.cache.is_slow(now) {
            let due = (self.offered_at + UNICAST_OFFER_INTERVAL).max(now + NEAR_OFFER_AGE / 2);
            self.trailing_offer.get_or_insert(TrailingOffer {
                due,
                sent: TRAILING_OFFERS.len(),
            });
        }
    }
}

/// How a group packet came.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub from: Neighbor,
    pub was_broadcast: bool,
}

impl Multicast {
    /// Puts a new packet in its group's cache.
    pub(super) fn keep(&mut self, cx: &mut Context, address: IpAddr, packet: Packet) -> PacketTag {
        let tag = PacketTag::of(&packet.header);
        let busy = self
            .groups
            .values()
            .filter(|group| group.cache.len() > 0)
            .count();
        if let Some(group) = self.groups.get_mut(&address) {
            group.last_packet = cx.now;
            group.cache.insert(cx, packet);
            group.cache.trim(cx, limits::RECENT_PACKETS / busy.max(1));
            self.review_at = self.review_at.min(cx.now + PACKET_MEMORY);
        }
        tag
    }

    /// Passes on a new packet that came `from` a neighbour: at once if it came by unicast, and
    /// otherwise after a wait.
    pub(super) fn relay(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        Arrival {
            from,
            was_broadcast,
        }: Arrival,
        address: IpAddr,
        packet: Packet,
        holders: Holders,
    ) {
        let Some(group) = self.groups.get_mut(&address) else {
            return;
        };
        let due = if !was_broadcast {
            cx.now
        } else if group.is_linked_to(from) {
            // Packets keep their order.
            group.forward_after = group
                .forward_after
                .max(cx.now + links.forwarding_jitter(cx, &packet, from));
            group.forward_after
        } else {
            cx.now + OVERHEARD_HOLD + links.forwarding_jitter(cx, &packet, from) * 2
        };
        let tag = self.keep(cx, address, packet);
        self.hold(
            cx,
            links,
            Held {
                due,
                group: address,
                tag,
                holders,
            },
        );
    }

    fn hold(&mut self, cx: &mut Context, links: &mut Links, held: Held) {
        if held.due > cx.now && self.held.len() < limits::HELD_PACKETS {
            self.held.insert(
                self.held.partition_point(|other| other.due <= held.due),
                held,
            );
        } else {
            self.forward(cx, links, held.group, held.tag, &held.holders);
        }
    }

    /// A second copy of a packet has come. If it is the tree's own, the first need wait no longer.
    pub(super) fn on_copy(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
        packet: &Packet,
    ) {
        let tag = PacketTag::of(&packet.header);
        if self
            .groups
            .get(&address)
            .is_some_and(|group| group.is_linked_to(from))
            && let Some(position) = self
                .held
                .iter()
                .position(|held| (held.group, held.tag) == (address, tag))
            && let Some(mut held) = self.held.remove(position)
        {
            held.holders.add_first(from);
            held.due = held
                .due
                .min(cx.now + links.forwarding_jitter(cx, packet, from));
            self.hold(cx, links, held);
        }
    }

    pub(super) fn release_packets(&mut self, cx: &mut Context, links: &mut Links) {
        while let Some(held) = self.held.pop_front_if(|held| held.due <= cx.now) {
            self.forward(cx, links, held.group, held.tag, &held.holders);
        }
    }

    /// Sends a cached packet to the tree neighbours that are not among its `holders`.
    pub(super) fn forward(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        address: IpAddr,
        tag: PacketTag,
        holders: &Holders,
    ) {
        let Some(group) = self.groups.get_mut(&address) else {
            return;
        };
        let Some(cached) = group.cache.get(tag) else {
            return;
        };
        let earlier: Vec<_> = group
            .cache
            .offers(cx.now, OFFERED_PLACES)
            .filter(|&other| other != tag)
            .collect();
        let pause = group.cache.pause(cx.now);
        let is_ours = cached.packet.header.source == cx.me;
        let recovery = Recovery::ByNack {
            earlier: &earlier,
            is_stream: pause.is_some(),
        };
        let lacks = |neighbor| group.feeds(neighbor) && !holders.contains(neighbor);
        let outcome = links.send_to_group(cx, &cached.packet, recovery, lacks);
        if let Some(cached) = group
            .cache
            .get_mut(tag)
            .filter(|_| outcome.was_sent || outcome.was_dropped)
        {
            cached.fate = if outcome.was_dropped {
                Fate::Dropped
            } else {
                Fate::Sent
            };
        }
        group.counters.relayed += u64::from(outcome.was_sent && !is_ours);
        group.plan_offer(cx.now, links, outcome);
        if links.interfaces.has_radio() {
            let silence = UPSTREAM_SILENCE.max(pause.unwrap_or_default());
            if pause.is_some() || outcome.was_broadcast {
                group.check_upstream(cx.now, links, silence);
            }
            group.upstream_check = pause.map(|_| cx.now + silence);
        }
        let timers = [
            group.trailing_offer.map(|offer| offer.due),
            group.upstream_check,
        ];
        self.review_at = self.review_at.min(earliest(timers.into_iter().flatten()));
        if group
            .upstream_neighbor()
            .is_some_and(|upstream| !links.table.is_steady(upstream))
        {
            self.consider_moving(cx, links, address);
        }
    }
}
