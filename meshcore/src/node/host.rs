//! The edge toward the host: which member an IP packet is for, and whether one that arrives is what
//! it claims.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::classify::link_control;
use super::flows::FlowLabels;
use super::gateways::{self, GatewaySelection};
use super::outside::{
    is_beyond_own_uplink, is_local, is_on_the_way, is_outside, is_unwanted, may_report, may_use,
};
use super::shaper::Shaper;
use crate::base::rate::Limiter;
use crate::base::time::{earliest, millis, seconds};
use crate::directory::{Directory, Member, Store};
use crate::identity::NodeId;
use crate::ip::{self, Checksum, Summary};
use crate::session::{Plain, Sessions};
use crate::shared::context::Context;
use crate::shared::run::Run;
use crate::wire::{FlowLabel, InBand, Packet};
use crate::{BoundedMap, DropReason, Instant, limits};

/// How long a packet for an address that no member has waits for news of one. It starts no route
/// discovery. It waits longer while the directory is still growing, as after a cold start.
const SETTLED_TIMEOUT: Duration = millis(800);
const GROWING_TIMEOUT: Duration = seconds(4);

/// A packet for an address that no known member has.
struct Unaddressed {
    expires: Instant,
    destination: IpAddr,
    plain: Plain,
}

pub(super) struct Host {
    deliveries: VecDeque<(Vec<u8>, Checksum)>,
    unaddressed: VecDeque<Unaddressed>,
    errors: Limiter,
    pub flows: FlowLabels,
    pub gateways: GatewaySelection,
    /// On a gateway, what members send to its uplink and get from it.
    pub uploads: Shaper,
    pub downloads: Shaper,
    /// On a gateway, the members that have left it, with the address that failed and the time.
    pub left_by: BoundedMap<NodeId, (IpAddr, Instant), { limits::GATEWAY_REPORTS }>,
}

impl Default for Host {
    fn default() -> Self {
        Self {
            deliveries: VecDeque::new(),
            unaddressed: VecDeque::new(),
            errors: Limiter::default(),
            flows: FlowLabels::default(),
            gateways: GatewaySelection::default(),
            uploads: Shaper::default(),
            downloads: Shaper::after_line(),
            left_by: BoundedMap::default(),
        }
    }
}

impl Host {
    pub fn poll_delivery(&mut self) -> Option<(Vec<u8>, Checksum)> {
        self.deliveries.pop_front()
    }

    /// Sends `plain`, whose header says `ip`. If it goes straight to a member, `followers` of the
    /// same flow go with it.
    pub fn send(
        &mut self,
        cx: &mut Context,
        directory: &Directory,
        sessions: &mut Sessions,
        ip: &Summary,
        mut plain: Plain,
        followers: impl Iterator<Item = Vec<u8>>,
    ) {
        let store = &directory.store;
        // An error from a router beyond this gateway is sent on in our own name. The member has no
        // route to that router through us, and may itself have the same private address.
        let quoted = ip::quoted(ip, &plain.bytes);
        if quoted.is_none() && !self.left_by.is_empty() {
            self.left_by.retain(|_, (address, _)| *address != ip.source);
        }
        if quoted.is_some_and(|quoted| !is_on_the_way(cx, store, ip.source, quoted.destination)) {
            let me = &store.members()[&cx.me];
            let ours = if ip.source.is_ipv4() {
                me.ipv4.into()
            } else {
                me.ipv6.into()
            };
            ip::replace_source(&mut plain.bytes, ours);
        }
        let is_shaped = self.downloads.kbps.is_some() && is_beyond_own_uplink(cx, store, ip.source);
        if is_local(cx, store, ip) && is_shaped {
            return self.downloads.push(cx, cx.me, plain);
        } else if is_local(cx, store, ip) {
            return self.hand_over(cx, store, cx.me, ip, plain);
        }
        if let Some(member) = self.addressee(cx, store, sessions, ip.destination) {
            if is_shaped {
                return self.downloads.push(cx, member.id, plain);
            }
            if is_outside(cx, ip.destination)
                && ip.is_opening(&plain.bytes)
                && let Some(other) = self.gateways.on_opening(cx, store, ip.destination)
                && let Some(other) = store.members().get(&other)
            {
                let bytes = cx.pool.copy_of(&plain.bytes);
                sessions.send(cx, other, Plain { bytes, ..plain });
            }
            return sessions.send_run(cx, member, plain, followers);
        }
        if self.unaddressed.len() == limits::AWAITING_DIRECTORY {
            self.abandon(cx, 0);
        }
        let is_growing = cx.now - directory.grown_at < GROWING_TIMEOUT;
        // A host that uses an uplink routes the internet here even while none is on offer. Its
        // programs should fail, or fall back to the other family, at once.
        let has_offer = || {
            (store.offers.iter())
                .any(|offer| offer.approved && offer.network.contains(&ip.destination))
        };
        let timeout = if is_outside(cx, ip.destination) && !has_offer() {
            Duration::ZERO
        } else if is_growing {
            GROWING_TIMEOUT
        } else {
            SETTLED_TIMEOUT
        };
        self.unaddressed.push_back(Unaddressed {
            expires: cx.now + timeout,
            destination: ip.destination,
            plain,
        });
    }

    fn addressee<'a>(
        &mut self,
        cx: &mut Context,
        store: &'a Store,
        sessions: &mut Sessions,
        to: IpAddr,
    ) -> Option<&'a Member> {
        store.member_at(to).or_else(|| {
            store
                .members()
                .get(&self.gateways.pick(cx, store, sessions, to)?)
        })
    }

    /// Call when the directory may have grown.
    pub fn retry(&mut self, cx: &mut Context, store: &Store, sessions: &mut Sessions) {
        for waiting in std::mem::take(&mut self.unaddressed) {
            match self.addressee(cx, store, sessions, waiting.destination) {
                Some(member) => sessions.send(cx, member, waiting.plain),
                None => self.unaddressed.push_back(waiting),
            }
        }
    }

    fn abandon(&mut self, cx: &mut Context, position: usize) {
        if let Some(Unaddressed { plain, .. }) = self.unaddressed.remove(position) {
            cx.count_drop(DropReason::UnknownAddress);
            self.refuse(cx, plain.bytes);
        }
    }

    pub fn deliver(&mut self, cx: &mut Context, store: &Store, sessions: &mut Sessions, run: Run) {
        let header = run.first.header;
        self.gateways
            .on_heard(cx, store, header.source, header.hop_limit);
        let mut passed = None::<Summary>;
        for packet in run.into_packets() {
            match passed.filter(|ip| ip.is_continued_by(&packet.payload)) {
                Some(ip) => self.accept(cx, store, &ip, packet),
                None => passed = self.check(cx, store, sessions, packet),
            }
        }
    }

    /// Accepts a packet if its addresses are in order, and then returns its summary.
    fn check(
        &mut self,
        cx: &mut Context,
        store: &Store,
        sessions: &mut Sessions,
        Packet { header, payload }: Packet,
    ) -> Option<Summary> {
        match Summary::parse(&payload) {
            Err(reason) => match InBand::parse(&payload) {
                Some(InBand::GatewayProbe) => {
                    gateways::send_in_band(cx, store, sessions, header.source, InBand::GatewayReply)
                }
                Some(InBand::GatewayReply) => cx.pool.recycle(payload),
                Some(InBand::GatewayLeft(address))
                    if is_outside(cx, address) && may_use(cx, store, cx.me, address) =>
                {
                    self.left_by
                        .insert(cx.now, header.source, (address, cx.now));
                }
                _ => cx.discard(payload, reason),
            },
            Ok(ip)
                if !may_use(cx, store, header.source, ip.source)
                    || is_unwanted(cx, store, header.source, &ip) =>
            {
                cx.discard(payload, DropReason::WrongSource)
            }
            // Otherwise a member could reach the LAN of any host that forwards.
            Ok(ip) if !may_use(cx, store, cx.me, ip.destination) => {
                cx.discard(payload, DropReason::UnknownAddress)
            }
            Ok(ip) if link_control(&ip, &payload).is_some() => {
                cx.discard(payload, DropReason::Unsupported)
            }
            Ok(ip) => {
                self.accept(cx, store, &ip, Packet { header, payload });
                return Some(ip);
            }
        }
        None
    }

    /// Passes on a packet whose own addresses are in order.
    fn accept(&mut self, cx: &mut Context, store: &Store, ip: &Summary, packet: Packet) {
        let Packet { header, payload } = packet;
        let member = header.source;
        match ip::quoted(ip, &payload) {
            Some(quoted) if !may_report(cx, store, member, ip, &quoted) => {
                return cx.discard(payload, DropReason::WrongSource);
            }
            None if is_outside(cx, ip.source)
                && !self.gateways.on_answer(cx, store, member, ip.source) =>
            {
                return cx.pool.recycle(payload);
            }
            _ => {}
        }
        cx.counters.delivered += 1;
        let plain = Plain {
            bytes: payload,
            checksum: header.checksum,
            flow: FlowLabel::default(),
            redundant: false,
        };
        self.hand_over(cx, store, member, ip, plain);
    }

    /// Gives the host a packet from `member`, at the pace of its uplink if it is for that.
    fn hand_over(
        &mut self,
        cx: &mut Context,
        store: &Store,
        member: NodeId,
        ip: &Summary,
        plain: Plain,
    ) {
        if self.uploads.kbps.is_some() && is_beyond_own_uplink(cx, store, ip.destination) {
            let flow = self
                .flows
                .label(cx.now, ip, [plain.bytes.len()].into_iter());
            self.uploads.push(cx, member, Plain { flow, ..plain });
        } else {
            self.enqueue(cx, plain.bytes, plain.checksum);
        }
    }

    /// Tells the host that its packet cannot be delivered.
    pub fn refuse(&mut self, cx: &mut Context, packet: Vec<u8>) {
        if self.errors.allow(cx.now, limits::ICMP_RATE)
            && let Some(error) = ip::unreachable(&packet)
        {
            self.enqueue(cx, error, Checksum::Final);
        }
        cx.pool.recycle(packet);
    }

    pub fn enqueue(&mut self, cx: &mut Context, packet: Vec<u8>, checksum: Checksum) {
        if self.deliveries.len() < limits::DELIVERIES {
            self.deliveries.push_back((packet, checksum));
        } else {
            cx.discard(packet, DropReason::QueueFull);
        }
    }

    pub fn deadline(&self) -> Instant {
        earliest(self.unaddressed.iter().map(|waiting| waiting.expires))
            .min(self.gateways.deadline())
            .min(self.uploads.deadline())
            .min(self.downloads.deadline())
    }

    pub fn handle_timeout(&mut self, cx: &mut Context, store: &Store, sessions: &mut Sessions) {
        while let Some((_, plain)) = self.uploads.poll(cx) {
            self.enqueue(cx, plain.bytes, plain.checksum);
        }
        while let Some((member, plain)) = self.downloads.poll(cx) {
            match store.members().get(&member) {
                _ if member == cx.me => self.enqueue(cx, plain.bytes, plain.checksum),
                Some(member) => sessions.send(cx, member, plain),
                None => cx.discard(plain.bytes, DropReason::UnknownAddress),
            }
        }
        if self.gateways.handle_timeout(cx, store, sessions) {
            self.retry(cx, store, sessions);
        }
        while let Some(position) = self
            .unaddressed
            .iter()
            .position(|waiting| waiting.expires <= cx.now)
        {
            self.abandon(cx, position);
        }
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;
    use crate::wire::PacketHeader;

    #[test]
    fn a_packet_is_delivered_only_from_the_senders_address_to_ours() {
        let mut cx = Context::for_test();
        let mut host = Host::default();
        let directory = Directory::new(&mut cx, Vec::new());
        let network = cx.membership.network.clone();
        let me = cx.me;
        let sender = NodeId::from_bytes([1; 8]);
        let other = NodeId::from_bytes([2; 8]);
        let delivered = [(sender, me), (other, me), (sender, other)].map(|(from, to)| {
            let mut payload = Vec::new();
            let ip = PacketBuilder::ipv6(network.ipv6(from).octets(), network.ipv6(to).octets(), 1);
            ip.udp(1, 2).write(&mut payload, b"x").unwrap();
            let header = PacketHeader {
                source: sender,
                ..PacketHeader::default()
            };
            host.deliver(
                &mut cx,
                &directory.store,
                &mut Sessions::default(),
                Packet { header, payload }.into(),
            );
            host.poll_delivery().is_some()
        });
        assert_eq!(delivered, [true, false, false]);
    }

    #[test]
    fn a_packet_with_anothers_address_is_not_delivered_for_being_in_a_run() {
        let mut cx = Context::for_test();
        let mut host = Host::default();
        let directory = Directory::new(&mut cx, Vec::new());
        let [sender, other] = [1, 2].map(|byte| NodeId::from_bytes([byte; 8]));
        let address = |id| cx.membership.network.ipv6(id).octets();
        let [honest, forged] = [sender, other].map(|from| {
            let mut payload = Vec::new();
            let udp = PacketBuilder::ipv6(address(from), address(cx.me), 1).udp(1, 2);
            udp.write(&mut payload, b"x").unwrap();
            let header = PacketHeader {
                source: sender,
                ..PacketHeader::default()
            };
            Packet { header, payload }
        });
        let mut run = Run::from(honest.clone());
        for packet in [&forged, &forged, &honest, &honest] {
            run.push(packet.clone());
        }
        host.deliver(&mut cx, &directory.store, &mut Sessions::default(), run);
        let delivered = std::iter::from_fn(|| host.poll_delivery()).map(|(bytes, _)| bytes);
        assert_eq!(Vec::from_iter(delivered), vec![honest.payload; 3]);
    }

    #[test]
    fn a_member_may_report_only_on_packets_that_went_to_it() {
        let mut cx = Context::for_test();
        let mut host = Host::default();
        let directory = Directory::new(&mut cx, Vec::new());
        let [sender, other] = [1, 2].map(|byte| NodeId::from_bytes([byte; 8]));
        let network = cx.membership.network.clone();
        let [ours, senders, others] = [cx.me, sender, other].map(|id| network.ipv6(id).octets());
        let delivered = [senders, others].map(|quoted_destination| {
            let (mut quote, mut payload) = Default::default();
            let original = PacketBuilder::ipv6(ours, quoted_destination, 64).udp(1, 2);
            original.write::<Vec<u8>>(&mut quote, b"x").unwrap();
            let too_big = PacketBuilder::ipv6(senders, ours, 64).icmpv6_raw(2, 0, [0, 0, 5, 0]);
            too_big.write::<Vec<u8>>(&mut payload, &quote).unwrap();
            let header = PacketHeader {
                source: sender,
                ..PacketHeader::default()
            };
            host.deliver(
                &mut cx,
                &directory.store,
                &mut Sessions::default(),
                Packet { header, payload }.into(),
            );
            host.poll_delivery().is_some()
        });
        assert_eq!(delivered, [true, false]);
    }
}
