//! What kind of packet the host has sent, and whether a group packet is what it claims.

use std::net::IpAddr;

use super::outside::{is_local, may_report, may_use};
use crate::DropReason;
use crate::directory::Store;
use crate::ip::{self, Interest, Summary};
use crate::multicast::Class;
use crate::shared::context::Context;
use crate::wire::{self, Packet};

/// Where a packet from the host goes.
pub(super) enum Outbound {
    Unicast(Summary),
    Group(Summary, Class),
    /// Nowhere. It may report on the host's groups.
    Local(Vec<(IpAddr, Interest)>),
}

/// Cheaply rules out the packets that make up nearly all traffic.
pub(super) fn link_control(ip: &Summary, packet: &[u8]) -> Option<Vec<(IpAddr, Interest)>> {
    if matches!(ip.protocol, ip::TCP | ip::UDP) {
        None
    } else {
        ip::link_control(packet)
    }
}

/// A device sends only unicast, and errors only about packets that went to it. Other members hold
/// its host to no more than that these concern the host or any of its devices.
fn is_allowed_to_device(ip: &Summary, packet: &[u8], class: Option<Class>) -> bool {
    class.is_none()
        && link_control(ip, packet).is_none()
        && ip::quoted(ip, packet)
            .is_none_or(|quoted| quoted.destination == ip.source && quoted.source == ip.destination)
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
    let may_forward = || match ip::quoted(&ip, packet) {
        Some(quoted) => may_report(cx, store, cx.me, &ip, &quoted),
        None => may_use(cx, store, cx.me, ip.source),
    };
    if store.devices.at(ip.source).is_some() && !is_allowed_to_device(&ip, packet, class) {
        Err(DropReason::Unsupported)
    } else if let Some(records) = link_control(&ip, packet) {
        Ok(Outbound::Local(records))
    } else if class.is_some_and(|class| !class.is_enabled(cx))
        || (store.owner(ip.destination) == Some(cx.me) && !is_local(cx, store, &ip))
    {
        Ok(Outbound::Local(Vec::new()))
    } else if packet.len() > cx.config.scheme.mtu() {
        Err(DropReason::TooBig)
    } else if is_own_transport(cx, &ip) {
        Err(DropReason::OwnTransport)
    } else if store.owner(ip.source) != Some(cx.me) && (class.is_some() || !may_forward()) {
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
