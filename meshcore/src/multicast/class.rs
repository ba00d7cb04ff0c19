//! What kind of treatment a destination address gets.

use std::net::{IpAddr, Ipv4Addr};

use crate::shared::context::Context;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// For everyone: flooded, with no tree.
    Broadcast,
    /// Service discovery: a tree like any other, under its own rate limit and setting.
    Discovery,
    Group,
    /// Joined by every kernel or router for its own housekeeping, or never meant to leave a host.
    Housekeeping,
}

impl Class {
    /// `None` for a unicast address.
    pub fn of(cx: &Context, address: IpAddr) -> Option<Self> {
        Some(match address {
            IpAddr::V4(address) => match address.octets() {
                [224, 0, 0, 1] => Self::Broadcast,
                [224, 0, 0, 0 | 2 | 22] => Self::Housekeeping,
                // mDNS, LLMNR, and SSDP with WS-Discovery.
                [224, 0, 0, 251 | 252] | [239, 255, 255, 250] => Self::Discovery,
                [224..=239, ..] => Self::Group,
                _ if [
                    Ipv4Addr::BROADCAST,
                    cx.membership.network.ipv4_range.net().broadcast(),
                ]
                .contains(&address) =>
                {
                    Self::Broadcast
                }
                _ => return None,
            },
            IpAddr::V6(address) if !address.is_multicast() => return None,
            IpAddr::V6(address) => match address.segments() {
                [first, ..] if first & 15 < 2 => Self::Housekeeping,
                [0xff02, 0, 0, 0, 0, 0, 0, 1] => Self::Broadcast,
                // All routers, MLD reports, router discovery, and solicited-node.
                [_, 0, 0, 0, 0, 0, 0, 2 | 0x16 | 0x6a]
                | [0xff02, 0, 0, 0, 0, 1, 0xff00..=0xffff, _] => Self::Housekeeping,
                [_, 0, 0, 0, 0, 0, 0, 0xfb | 0xc] | [0xff02, 0, 0, 0, 0, 0, 1, 3] => {
                    Self::Discovery
                }
                _ => Self::Group,
            },
        })
    }

    /// Whether a tree may be built for `address` on anyone's behalf.
    pub fn has_tree(cx: &Context, address: IpAddr) -> bool {
        matches!(Self::of(cx, address), Some(Self::Group | Self::Discovery))
    }

    /// Whether this host takes part in such traffic. It relays all kinds.
    pub fn is_enabled(self, cx: &Context) -> bool {
        self == Self::Group
            || self == Self::Broadcast
            || self == Self::Discovery && cx.config.discovery
    }
}
