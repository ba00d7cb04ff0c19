//! What is plugged into a host. The addresses, DHCP and hostapd of its network are here, and
//! `guests` and `devices` have all that is their own.
//!
//! Every host uses the same addresses, and gives a phone the same lease. So a phone that walks to
//! the next host keeps its address and the page's origin, and with that its browser's storage.

pub mod devices;
pub mod dhcp;
pub mod guests;
pub mod hostapd;

use std::net::{Ipv4Addr, SocketAddr};

use ipnet::Ipv4Net;
use meshcore::identity::Network;
use socket2::Type;

/// The host's address in the guests' subnet, which is the one after the devices' range, or a third
/// if the members' range is there. It is wide so that leases drawn from it rarely clash.
pub fn gateway(network: &Network) -> Ipv4Net {
    let [a, b, ..] = network.device_range().network().octets();
    let wanted = Ipv4Net::new_assert(Ipv4Addr::new(a, b + 1, 0, 1), 16);
    let members = network.ipv4_range.net();
    if members.contains(&wanted.trunc()) || wanted.contains(&members) {
        Ipv4Net::new_assert(Ipv4Addr::new(172, 16, 0, 1), 16)
    } else {
        wanted
    }
}

/// A phone that comes from another host still sends to that host's hardware address. This has the
/// kernel broadcast three ARP requests, from which the phone learns ours (RFC 826), by sending to
/// an address that is never leased.
pub fn announce_gateway(interface: &str, gateway: Ipv4Net) -> std::io::Result<()> {
    const DISCARD_PORT: u16 = 9;
    let nobody = gateway.network() | Ipv4Addr::new(0, 0, 0, 255);
    let socket = crate::linux::sys::interface_socket(interface, Type::DGRAM)?;
    let to = SocketAddr::from((nobody, DISCARD_PORT));
    socket.send_to(&[], &to.into()).map(drop)
}

/// The page's address for a path, such as `/`.
pub fn portal_url(port: u16, path: &str) -> String {
    match port {
        80 => format!("http://{PORTAL}{path}"),
        _ => format!("http://{PORTAL}:{port}{path}"),
    }
}

/// Where the portal says whether a phone is still held by it (RFC 8908).
pub const PORTAL_API: &str = "/api/captive";

/// Where guests are led for every other name. Some Android phones skip their test for a portal where the answer
/// is a private address, so this one is from a documentation range.
pub const PORTAL: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
