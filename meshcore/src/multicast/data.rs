//! Multicast and broadcast packets as they come from the host or a neighbour. Each is accepted once.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::recovery::Holders;
use super::{Class, Multicast};
use crate::context::Context;
use crate::crypto::ReplayWindow;
use crate::identity::NodeId;
use crate::ip::{Checksum, Summary};
use crate::link::{Links, Neighbor, Recovery};
use crate::rate::{Limiter, Rate};
use crate::time::seconds;
use crate::wire::{Packet, PacketHeader, PacketKind, PacketTag};
use crate::{DropReason, Instant, limits};

/// How long a sender that is not a member stays on the tree after its last packet.
const SENDING: Duration = seconds(30);
/// Far wider than [`limits::RECENT_PACKETS`], so a packet sent again is always known.
const WINDOW: usize = 16_384;
const DISOWN_RATE: Rate = Rate { per_second: 10, burst: 10 };

/// One run of one source.
struct Stream {
    window: ReplayWindow,
    limiter: Limiter,
    heard: Instant,
}

pub(super) struct Streams {
    /// Ours: a random name, and the next packet's number.
    own: ([u16; 2], u32),
    /// Our own rates, for groups, discovery and broadcast.
    limiters: [Limiter; 3],
    others: BTreeMap<(NodeId, [u16; 2]), Stream>,
    disowned: Limiter,
}

impl Streams {
    pub fn new(cx: &mut Context) -> Self {
        let own = ([(); 2].map(|()| cx.random.u32() as u16), 0);
        Self { own, limiters: Default::default(), others: BTreeMap::new(), disowned: Limiter::default() }
    }

    fn admit(&mut self, now: Instant, header: &PacketHeader) -> Result<(), DropReason> {
        let key = (header.source, [header.path, header.key]);
        if self.others.len() >= limits::MULTICAST_SOURCES
            && !self.others.contains_key(&key)
            && let Some((&idlest, _)) = self.others.iter().min_by_key(|(_, stream)| stream.heard)
        {
            self.others.remove(&idlest);
        }
        let fresh = || Stream { window: ReplayWindow::new(WINDOW, 0), limiter: Limiter::default(), heard: now };
        let stream = self.others.entry(key).or_insert_with(fresh);
        if !stream.window.is_fresh(header.counter) {
            return Err(DropReason::Duplicate);
        }
        stream.window.accept(header.counter);
        stream.heard = now;
        stream.limiter.allow(now, limits::RELAYED_MULTICAST_RATE).then_some(()).ok_or(DropReason::MulticastRate)
    }
}

impl Multicast {
    /// A packet from the host, whose source address has been checked.
    pub fn send(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        ip: &Summary,
        class: Class,
        payload: Vec<u8>,
        checksum: Checksum,
    ) {
        let (slot, per_second) = match class {
            Class::Discovery => (1, cx.config.discovery_rate),
            Class::Broadcast => (2, cx.config.broadcast_rate),
            _ => (0, cx.config.multicast_rate),
        };
        let address = ip.destination;
        if !self.streams.limiters[slot]
            .allow(cx.now, Rate { per_second, burst: per_second.saturating_mul(2).min(1000) })
        {
            cx.pool.recycle(payload);
            return self.complain(cx, DropReason::MulticastRate, address);
        }
        let (([path, key], counter), (source, flow)) = (self.streams.own, (cx.me, ip.flow()));
        self.streams.own = counter.checked_add(1).map_or_else(|| Streams::new(cx).own, |next| ([path, key], next));
        let kind = PacketKind::Group;
        let header = PacketHeader {
            kind,
            checksum,
            hop_limit: limits::HOPS,
            flow,
            path,
            source,
            key,
            counter,
            ..Default::default()
        };
        let packet = Packet { header, payload };
        if class == Class::Broadcast {
            links.spread(cx, &packet, Recovery::None, |_| true);
            return cx.pool.recycle(packet.payload);
        }
        let is_first = self.groups.get(&address).is_none_or(|group| group.sending_until.is_none());
        if is_first
            && self.groups.values().filter(|group| group.sending_until.is_some()).count() >= limits::JOINED_GROUPS
        {
            return self.complain(cx, DropReason::TooManyGroups, address);
        }
        let Some(group) = self.open(cx, address) else { return };
        group.sending_until = Some(cx.now + SENDING);
        group.counters.sent += 1;
        // Until the way up is confirmed, the packet waits among the recent ones.
        if !group.is_leader() && group.upstream.is_none_or(|upstream| upstream.unconfirmed.is_some()) {
            group.note_gap(cx.now);
        }
        let tag = self.keep(cx, address, packet);
        self.forward(cx, links, address, tag, &Holders::default());
        if is_first {
            self.settle(cx, links, address);
        }
    }

    /// A packet from a neighbour, whose inner source address has been checked.
    pub fn on_packet(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
        class: Class,
        mut packet: Packet,
    ) {
        let (header, tag) = (packet.header, PacketTag::of(&packet.header));
        let offered_by = self.losses.on_arrival(address, tag);
        let group = self.groups.get(&address);
        let is_on_tree_link = group.is_some_and(|group| group.is_linked_to(from));
        // An addressed copy that we did not ask for, from outside the tree, shows that its sender missed our prune.
        let is_stray = class != Class::Broadcast && header.destination == cx.me && !is_on_tree_link;
        let was_asked_for = offered_by.is_some() || group.is_some_and(|group| group.cache.get(tag).is_some());
        if is_stray && !(was_asked_for && links.sends_nacks(from)) && self.streams.disowned.allow(cx.now, DISOWN_RATE) {
            self.disown(cx, links, from, address);
        }
        let group = self.groups.get(&address).filter(|group| group.accepts_from(from));
        let member = group.is_some_and(|group| group.member);
        if header.source == cx.me || class != Class::Broadcast && group.is_none() {
            return cx.pool.recycle(packet.payload);
        }
        match self.streams.admit(cx.now, &header) {
            Ok(()) => {}
            Err(DropReason::MulticastRate) => return self.complain(cx, DropReason::MulticastRate, address),
            Err(reason) => {
                self.on_copy(cx, links, from, address, &packet);
                return cx.discard(packet.payload, reason);
            }
        }
        if member || class == Class::Broadcast {
            self.deliveries.push_back((cx.pool.copy_of(&packet.payload), header.checksum));
        }
        self.groups.entry(address).and_modify(|group| group.counters.received += u64::from(member));
        packet.header.hop_limit = header.hop_limit.saturating_sub(1);
        if packet.header.hop_limit == 0 {
            return cx.discard(packet.payload, DropReason::HopLimit);
        } else if class == Class::Broadcast {
            links.spread(cx, &packet, Recovery::None, |neighbor| neighbor != from && neighbor.node != header.source);
            return cx.pool.recycle(packet.payload);
        }
        let mut holders = offered_by.unwrap_or_default();
        holders.add_first(from);
        self.relay(cx, links, from, address, packet, holders);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_and_the_rate_of_each_stop_at_their_limits() {
        let mut streams = Streams::new(&mut Context::for_test());
        let mut admit = |key: usize, counter| {
            streams.admit(Instant::default(), &PacketHeader { key: key as u16, counter, ..Default::default() })
        };
        (0..limits::RELAYED_MULTICAST_RATE.burst).for_each(|counter| admit(0, counter).unwrap());
        assert_eq!(admit(0, limits::RELAYED_MULTICAST_RATE.burst), Err(DropReason::MulticastRate));
        (1..=limits::MULTICAST_SOURCES).for_each(|source| admit(source, 0).unwrap());
        assert_eq!(streams.others.len(), limits::MULTICAST_SOURCES);
    }

    #[test]
    fn groups_and_the_packets_kept_for_repairs_stop_at_their_limits() {
        let mut cx = Context::for_test();
        let mut multicast = Multicast::new(&mut cx);
        let group = |number: usize| IpAddr::from([239, 0, (number >> 8) as u8, number as u8]);
        assert_eq!(
            (0..=limits::GROUPS).filter(|&number| multicast.open(&mut cx, group(number)).is_some()).count(),
            limits::GROUPS
        );
        for counter in 0..=limits::RECENT_PACKETS as u32 {
            let header = PacketHeader { counter, ..Default::default() };
            multicast.keep(&mut cx, group(0), Packet { header, payload: Vec::new() });
        }
        assert_eq!(multicast.groups[&group(0)].cache.len(), limits::RECENT_PACKETS);
    }
}
