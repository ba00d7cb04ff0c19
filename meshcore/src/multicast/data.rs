//! Multicast and broadcast packets as they come from the host or a neighbour. Each is accepted
//! once.

use std::net::IpAddr;
use std::time::Duration;

use super::forward::Arrival;
use super::recovery::Holders;
use super::{Class, Multicast};
use crate::base::rate::{Limiter, Rate};
use crate::base::time::seconds;
use crate::crypto::ReplayWindow;
use crate::identity::NodeId;
use crate::ip::Checksum;
use crate::link::{Links, Neighbor, Recovery};
use crate::shared::context::Context;
use crate::tuning::multicast::{FIRST_STREAM_LIFETIME, LONGEST_STREAM_LIFETIME, PACKET_MEMORY};
use crate::wire::{FlowLabel, Packet, PacketHeader, PacketTag, StreamId, StreamPosition};
use crate::{BoundedMap, DropReason, Instant, limits};

/// How long a sender that is not a member stays on the tree after its last packet.
const SENDING: Duration = seconds(30);
/// Far wider than [`limits::RECENT_PACKETS`], so a packet sent again is always known.
const WINDOW: usize = 16_384;
/// A stream that has been silent for this long is forgotten, since each restart of a source begins
/// another. By then no chain of caches can still hold one of its packets.
const STREAM_MEMORY: Duration = PACKET_MEMORY.saturating_mul(limits::HOPS as u32);
const STRAY_PRUNE_RATE: Rate = Rate::per_second(10, 10);

/// One run of one source.
struct Stream {
    window: ReplayWindow,
    limiter: Limiter,
}

/// When our own stream is to be replaced.
#[derive(Clone, Copy)]
struct Renewal {
    due: Instant,
    /// How long the stream will have lasted by then.
    lifetime: Duration,
}

/// The multicast streams that we send and receive.
pub(super) struct Streams {
    own: StreamId,
    /// The number of our next packet.
    own_counter: u32,
    /// Set from the first revocation on.
    renewal: Option<Renewal>,
    /// The limits on what the host sends.
    to_groups: Limiter,
    to_discovery: Limiter,
    broadcasts: Limiter,
    others: BoundedMap<(NodeId, StreamId), Stream, { limits::MULTICAST_SOURCES }>,
    stray_prunes: Limiter,
}

fn new_stream_id(cx: &mut Context) -> StreamId {
    let high = cx.random.u32() << 16;
    StreamId(high | cx.random.u32() & 0xffff)
}

impl Streams {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            own: new_stream_id(cx),
            own_counter: 0,
            renewal: None,
            to_groups: Limiter::default(),
            to_discovery: Limiter::default(),
            broadcasts: Limiter::default(),
            others: BoundedMap::default(),
            stray_prunes: Limiter::default(),
        }
    }

    /// Starts a new stream of our own, for which no receiver has a replay window yet.
    fn start_anew(&mut self, cx: &mut Context) {
        self.own = new_stream_id(cx);
        self.own_counter = 0;
    }

    /// Leaves the stream whose counters a revoked host may have forged. That host can do the same
    /// to the next stream until its own neighbours hear of the revocation, which a partition may
    /// delay without limit. So from now on each stream is replaced in its turn.
    pub fn on_revocation(&mut self, cx: &mut Context) {
        self.renew(cx, FIRST_STREAM_LIFETIME);
    }

    fn renew(&mut self, cx: &mut Context, lifetime: Duration) {
        self.start_anew(cx);
        self.renewal = Some(Renewal {
            due: cx.now + lifetime,
            lifetime,
        });
    }

    /// Whether the host may send another packet of this class now.
    fn allow_own(&mut self, cx: &Context, class: Class) -> bool {
        let (limiter, per_second) = match class {
            Class::Discovery => (&mut self.to_discovery, cx.config.discovery_rate),
            Class::Broadcast => (&mut self.broadcasts, cx.config.broadcast_rate),
            _ => (&mut self.to_groups, cx.config.multicast_rate),
        };
        let burst = per_second.saturating_mul(2).min(1000);
        limiter.allow(cx.now, Rate::per_second(per_second.max(1), burst.max(1)))
    }

    /// The header of our next packet. A new stream begins when the counter runs out, or a renewal
    /// is due.
    fn next_header(
        &mut self,
        cx: &mut Context,
        flow: FlowLabel,
        checksum: Checksum,
    ) -> PacketHeader {
        if let Some(Renewal { lifetime, .. }) = self.renewal.filter(|next| next.due <= cx.now) {
            self.renew(cx, LONGEST_STREAM_LIFETIME.min(lifetime * 2));
        }
        let numbered = PacketHeader::of_group_packet(self.own, self.own_counter);
        self.own_counter = self.own_counter.wrapping_add(1);
        if self.own_counter == 0 {
            self.start_anew(cx);
        }
        PacketHeader {
            checksum,
            hop_limit: limits::HOPS,
            flow,
            source: cx.me,
            ..numbered
        }
    }

    /// Duplicate suppression, and the limit on each source's rate.
    fn admit(&mut self, now: Instant, header: &PacketHeader) -> Result<(), DropReason> {
        let StreamPosition { stream, number } = header.stream_position();
        let key = (header.source, stream);
        match self.others.get(&key) {
            Some(stream) if stream.window.is_fresh(number) => {}
            Some(_) => return Err(DropReason::Duplicate),
            None => self.others.expire(now, STREAM_MEMORY),
        }
        let new = || Stream {
            window: ReplayWindow::new(WINDOW, 0),
            limiter: Limiter::default(),
        };
        let stream = self.others.touch_or_insert_with(now, key, new);
        stream.window.accept(number);
        stream
            .limiter
            .allow(now, limits::RELAYED_MULTICAST_RATE)
            .then_some(())
            .ok_or(DropReason::MulticastRate)
    }
}

impl Multicast {
    /// A packet from the host, whose source address has been checked.
    pub fn send(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        (address, flow): (IpAddr, FlowLabel),
        class: Class,
        payload: Vec<u8>,
        checksum: Checksum,
    ) {
        if !self.streams.allow_own(cx, class) {
            cx.pool.recycle(payload);
            return self.report_limit(cx, DropReason::MulticastRate, address);
        }
        let header = self.streams.next_header(cx, flow, checksum);
        let packet = Packet { header, payload };
        if class == Class::Broadcast {
            links.send_to_group(cx, &packet, Recovery::None, |_| true);
            return cx.pool.recycle(packet.payload);
        }
        let is_first = self
            .groups
            .get(&address)
            .is_none_or(|group| group.sending_until.is_none());
        if is_first
            && self
                .groups
                .values()
                .filter(|group| group.sending_until.is_some())
                .count()
                >= limits::JOINED_GROUPS
        {
            return self.report_limit(cx, DropReason::TooManyGroups, address);
        }
        let Some(group) = self.open(cx, links, address, None) else {
            return;
        };
        group.sending_until = Some(cx.now + SENDING);
        group.counters.sent += 1;
        // Until the way up is confirmed, the packet waits among the recent ones.
        if !group.is_leader()
            && group
                .upstream
                .is_none_or(|upstream| upstream.unconfirmed.is_some())
        {
            group.note_gap(cx.now);
        }
        let tag = self.keep(cx, address, packet);
        self.forward(cx, links, address, tag, &Holders::default());
        if is_first {
            self.reconcile(cx, links, address);
        }
    }

    /// Call for a packet that was addressed to us. If it comes from outside the tree and we did not
    /// ask for it, its sender has missed our prune.
    fn prune_if_stray(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
        tag: PacketTag,
        was_offered: bool,
    ) {
        let group = self.groups.get(&address);
        let is_on_tree_link = group.is_some_and(|group| group.is_linked_to(from));
        let is_cached = group.is_some_and(|group| group.cache.get(tag).is_some());
        let may_answer_nack = was_offered || is_cached;
        if !is_on_tree_link
            && !may_answer_nack
            && self.streams.stray_prunes.allow(cx.now, STRAY_PRUNE_RATE)
        {
            self.send_prune(cx, links, from, address);
        }
    }

    /// A packet from a neighbour, whose inner source address has been checked.
    pub fn on_packet(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        address: IpAddr,
        class: Class,
        Arrival {
            from,
            was_broadcast,
        }: Arrival,
        mut packet: Packet,
    ) {
        let header = packet.header;
        let tag = PacketTag::of(&packet.header);
        let offered_by = self.losses.on_arrival(address, tag);
        if class != Class::Broadcast && !was_broadcast {
            self.prune_if_stray(cx, links, from, address, tag, offered_by.is_some());
        }
        let group = self
            .groups
            .get(&address)
            .filter(|group| group.accepts_from(from));
        let member = group.is_some_and(|group| group.member);
        if header.source == cx.me || class != Class::Broadcast && group.is_none() {
            return cx.pool.recycle(packet.payload);
        }
        match self.streams.admit(cx.now, &header) {
            Ok(()) => {}
            Err(DropReason::MulticastRate) => {
                return self.report_limit(cx, DropReason::MulticastRate, address);
            }
            Err(reason) => {
                self.on_copy(cx, links, from, address, &packet);
                return cx.discard(packet.payload, reason);
            }
        }
        if member || class == Class::Broadcast {
            self.deliveries
                .push_back((cx.pool.copy_of(&packet.payload), header.checksum));
        }
        self.groups
            .entry(address)
            .and_modify(|group| group.counters.received += u64::from(member));
        packet.header.hop_limit = header.hop_limit.saturating_sub(1);
        if packet.header.hop_limit == 0 {
            return cx.discard(packet.payload, DropReason::HopLimit);
        } else if class == Class::Broadcast {
            links.send_to_group(cx, &packet, Recovery::None, |neighbor| {
                neighbor != from && neighbor.node != header.source
            });
            return cx.pool.recycle(packet.payload);
        }
        let mut holders = offered_by.unwrap_or_default();
        holders.add_first(from);
        self.relay(
            cx,
            links,
            Arrival {
                from,
                was_broadcast,
            },
            address,
            packet,
            holders,
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_and_the_rate_of_each_stop_at_their_limits() {
        let mut streams = Streams::new(&mut Context::for_test());
        let mut admit = |key: usize, counter| {
            streams.admit(
                Instant::default(),
                &PacketHeader::of_group_packet(StreamId(key as u32), counter),
            )
        };
        for counter in 0..limits::RELAYED_MULTICAST_RATE.burst {
            admit(0, counter).unwrap();
        }
        assert_eq!(
            admit(0, limits::RELAYED_MULTICAST_RATE.burst),
            Err(DropReason::MulticastRate)
        );
        for source in 1..=limits::MULTICAST_SOURCES {
            admit(source, 0).unwrap();
        }
        assert_eq!(streams.others.len(), limits::MULTICAST_SOURCES);
    }

    #[test]
    fn a_source_that_keeps_restarting_leaves_only_its_recent_streams() {
        let mut streams = Streams::new(&mut Context::for_test());
        let packet = |stream, counter| PacketHeader::of_group_packet(StreamId(stream), counter);
        let mut now = Instant::default();
        for run in 1..100 {
            now = now + STREAM_MEMORY / 4;
            streams.admit(now, &packet(0, run)).unwrap();
            streams.admit(now, &packet(run, 0)).unwrap();
        }
        assert_eq!(streams.others.len(), 1 + 4);
        for repeated in [packet(0, 1), packet(96, 0)] {
            assert_eq!(streams.admit(now, &repeated), Err(DropReason::Duplicate));
        }
    }

    #[test]
    fn groups_and_the_packets_kept_for_repairs_stop_at_their_limits() {
        let mut cx = Context::for_test();
        let mut multicast = Multicast::new(&mut cx);
        let mut links = Links::new(&cx);
        let group = |number: usize| IpAddr::from([239, 0, (number >> 8) as u8, number as u8]);
        assert_eq!(
            (0..=limits::GROUPS)
                .filter(|&number| multicast
                    .open(&mut cx, &mut links, group(number), None)
                    .is_some())
                .count(),
            limits::GROUPS
        );
        for counter in 0..=limits::RECENT_PACKETS as u32 {
            let header = PacketHeader::of_group_packet(StreamId(0), counter);
            multicast.keep(
                &mut cx,
                group(0),
                Packet {
                    header,
                    payload: Vec::new(),
                },
            );
        }
        assert_eq!(
            multicast.groups[&group(0)].cache.len(),
            limits::RECENT_PACKETS
        );
    }
}
