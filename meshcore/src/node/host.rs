//! The edge toward the host: which member an IP packet is for, and whether one that arrives is what
//! it claims.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::gateways::{self, GatewaySelection};
use crate::context::Context;
use crate::directory::{Directory, Member, Store};
use crate::identity::NodeId;
use crate::ip::{self, Checksum, Interest, Summary};
use crate::multicast::Class;
use crate::rate::Limiter;
use crate::session::{Plain, Sessions};
use crate::time::{earliest, millis, seconds};
use crate::wire::{self, InBand, Packet};
use crate::{DropReason, Forwarding, Instant, limits};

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

#[derive(Default)]
pub(super) struct Host {
    deliveries: VecDeque<(Vec<u8>, Checksum)>,
    unaddressed: VecDeque<Unaddressed>,
    errors: Limiter,
    pub gateways: GatewaySelection,
}

impl Host {
    pub fn poll_delivery(&mut self) -> Option<(Vec<u8>, Checksum)> {
        self.deliveries.pop_front()
    }

    pub fn send(
        &mut self,
        cx: &mut Context,
        directory: &Directory,
        sessions: &mut Sessions,
        ip: &Summary,
        bytes: Vec<u8>,
        checksum: Checksum,
    ) {
        let redundant = cx.config.forwarding == Forwarding::Redundant
            && cx.config.redundant_dscp.contains(&ip.dscp);
        let plain = Plain {
            bytes,
            checksum,
            flow: ip.flow(),
            redundant,
        };
        if let Some(member) = self.addressee(cx, &directory.store, sessions, ip.destination) {
            return sessions.send(cx, member, plain);
        }
        if self.unaddressed.len() == limits::AWAITING_DIRECTORY {
            self.abandon(cx, 0);
        }
        let is_growing = cx.now - directory.grown_at < GROWING_TIMEOUT;
        let timeout = if is_growing {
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

    pub fn deliver(
        &mut self,
        cx: &mut Context,
        store: &Store,
        sessions: &mut Sessions,
        Packet { header, payload }: Packet,
    ) {
        self.gateways
            .on_heard(cx, store, header.source, header.hop_limit);
        match Summary::parse(&payload) {
            Err(reason) => match InBand::parse(&payload) {
                Some(InBand::GatewayProbe) => {
                    gateways::send_in_band(cx, store, sessions, header.source, InBand::GatewayReply)
                }
                Some(InBand::GatewayReply) => cx.pool.recycle(payload),
                _ => cx.discard(payload, reason),
            },
            Ok(ip) if !may_use(cx, store, header.source, ip.source) => {
                cx.discard(payload, DropReason::WrongSource)
            }
            // Otherwise a member could reach the LAN of any host that forwards.
            Ok(ip) if !may_use(cx, store, cx.me, ip.destination) => {
                cx.discard(payload, DropReason::UnknownAddress)
            }
            Ok(ip) if link_control(&ip, &payload).is_some() => {
                cx.discard(payload, DropReason::Unsupported)
            }
            Ok(_) => {
                cx.counters.delivered += 1;
                self.enqueue(cx, payload, header.checksum);
            }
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
    }

    pub fn handle_timeout(&mut self, cx: &mut Context, store: &Store, sessions: &mut Sessions) {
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

/// Whether `address` is the member's own, or behind it as a gateway.
fn may_use(cx: &Context, store: &Store, member: NodeId, address: IpAddr) -> bool {
    store.owner(address) == Some(member) || gateways::leads_to(cx, store, member, address)
}

/// Where a packet from the host goes.
pub(super) enum Outbound {
    Unicast(Summary),
    Group(Summary, Class),
    /// Nowhere. It may report on the host's groups.
    Local(Vec<(IpAddr, Interest)>),
}

/// Cheaply rules out the packets that make up nearly all traffic.
fn link_control(ip: &Summary, packet: &[u8]) -> Option<Vec<(IpAddr, Interest)>> {
    if matches!(ip.protocol, ip::TCP | ip::UDP) {
        None
    } else {
        ip::link_control(packet)
    }
}

/// Whether the host is trying to send the mesh's own datagrams through the mesh.
fn is_own_transport(cx: &Context, ip: &Summary) -> bool {
    let Some((source, destination)) = ip.ports.filter(|_| ip.protocol == ip::UDP) else {
        return false;
    };
    let is_between_neighbors = source == cx.config.port && destination == cx.config.port;
    is_between_neighbors || source == cx.config.peer_port
}

pub(super) fn classify(cx: &Context, store: &Store, packet: &[u8]) -> Result<Outbound, DropReason> {
    let ip = Summary::parse(packet)?;
    let class = Class::of(cx, ip.destination);
    if let Some(records) = link_control(&ip, packet) {
        Ok(Outbound::Local(records))
    } else if class.is_some_and(|class| !class.is_enabled(cx))
        || store.owner(ip.destination) == Some(cx.me)
    {
        Ok(Outbound::Local(Vec::new()))
    } else if packet.len() > cx.config.scheme.mtu() {
        Err(DropReason::TooBig)
    } else if is_own_transport(cx, &ip) {
        Err(DropReason::OwnTransport)
    } else if store.owner(ip.source) != Some(cx.me)
        && (class.is_some() || !may_use(cx, store, cx.me, ip.source))
    {
        Err(DropReason::WrongSource)
    } else {
        Ok(class.map_or(Outbound::Unicast(ip), |class| Outbound::Group(ip, class)))
    }
}

/// The address that a multicast or broadcast packet from a neighbour is for.
pub(super) fn check_group_packet(
    cx: &Context,
    store: &Store,
    packet: &Packet,
) -> Result<(IpAddr, Class), DropReason> {
    let ip = Summary::parse(&packet.payload)?;
    match Class::of(cx, ip.destination) {
        None | Some(Class::Housekeeping) => Err(DropReason::Malformed),
        _ if packet.payload.len() > wire::MTU => Err(DropReason::TooBig),
        _ if link_control(&ip, &packet.payload).is_some() => Err(DropReason::Unsupported),
        _ if store.owner(ip.source) != Some(packet.header.source) => Err(DropReason::WrongSource),
        Some(class) => Ok((ip.destination, class)),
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
                Packet { header, payload },
            );
            host.poll_delivery().is_some()
        });
        assert_eq!(delivered, [true, false, false]);
    }
}
