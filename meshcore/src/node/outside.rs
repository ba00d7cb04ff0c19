//! Which addresses outside the mesh a member may use as a gateway.

use std::net::IpAddr;

use crate::directory::{Offer, Store};
use crate::identity::NodeId;
use crate::ip::{self, Summary};
use crate::shared::context::Context;

pub(super) fn is_outside(cx: &Context, address: IpAddr) -> bool {
    let network = &cx.membership.network;
    let is_inside = match address {
        IpAddr::V4(address) => network.ipv4_range.net().contains(&address),
        IpAddr::V6(address) => address.octets()[..8] == network.ipv6_prefix(),
    };
    !is_inside && ip::is_routable(address)
}

/// An uplink leads to the internet only, not to the gateway's own LAN.
pub(super) fn covers(cx: &Context, offer: &Offer, address: IpAddr) -> bool {
    offer.approved
        && offer.network.contains(&address)
        && is_outside(cx, address)
        && (offer.network.prefix_len() > 0 || !ip::is_private(address))
}

/// Whether this host takes packets from an offer's network.
pub(super) fn is_wanted(cx: &Context, offer: &Offer) -> bool {
    offer.gateway == cx.me || offer.network.prefix_len() > 0 || cx.takes_uplinks()
}

/// The length of the longest prefix by which `gateway` leads to `address`, as far as this host is
/// concerned.
fn prefix_len(cx: &Context, store: &Store, gateway: NodeId, address: IpAddr) -> Option<u8> {
    let offers = (store.offers.iter()).filter(|offer| {
        offer.gateway == gateway && is_wanted(cx, offer) && covers(cx, offer, address)
    });
    offers.map(|offer| offer.network.prefix_len()).max()
}

/// Whether `address` is the member's own, or behind it as a gateway.
pub(super) fn may_use(cx: &Context, store: &Store, member: NodeId, address: IpAddr) -> bool {
    match store.owner(address) {
        Some(owner) => owner == member,
        None => prefix_len(cx, store, member, address).is_some(),
    }
}

/// Whether a packet passes between one of this host's devices and another, the host itself, or a
/// network to which the host is the gateway.
pub(super) fn is_local(cx: &Context, store: &Store, ip: &Summary) -> bool {
    let is_ours = |address| (store.devices.at(address)).is_some_and(|device| device.host == cx.me);
    cx.has_devices
        && (is_ours(ip.destination)
            || (is_ours(ip.source) && may_use(cx, store, cx.me, ip.destination)))
}

/// Whether a packet comes from the internet to a host that takes an uplink only for its devices.
pub(super) fn is_unwanted(cx: &Context, store: &Store, gateway: NodeId, ip: &Summary) -> bool {
    cx.has_devices
        && !cx.config.use_uplink
        && store.devices.at(ip.destination).is_none()
        && prefix_len(cx, store, gateway, ip.source) == Some(0)
}

/// Whether a member that sends to `destination` through this host also takes packets from `router`
/// through it.
pub(super) fn is_on_the_way(
    cx: &Context,
    store: &Store,
    router: IpAddr,
    destination: IpAddr,
) -> bool {
    may_use(cx, store, cx.me, router)
        && (!is_beyond_own_uplink(cx, store, router)
            || is_beyond_own_uplink(cx, store, destination))
}

/// Whether `member` may send this ICMP error. It must be about a packet that the error's addressee
/// sent to or through that member, or one member could break the connections between others.
pub(super) fn may_report(
    cx: &Context,
    store: &Store,
    member: NodeId,
    error: &Summary,
    quoted: &Summary,
) -> bool {
    quoted.source == error.destination
        && (may_use(cx, store, member, quoted.destination) || quoted.destination.is_multicast())
}

/// Whether this host leads to `address` by its uplink, and not by a subnet.
pub(super) fn is_beyond_own_uplink(cx: &Context, store: &Store, address: IpAddr) -> bool {
    prefix_len(cx, store, cx.me, address) == Some(0)
}
