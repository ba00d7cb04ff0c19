//! The chains of a guests' network that meshd runs: what guests may reach, and nothing else.

use std::fmt::{Result, Write};
use std::net::{Ipv4Addr, SocketAddrV4};

use ipnet::Ipv4Net;

/// Beyond its rate, a limit lets so much through at once. It holds two packets that the kernel has
/// joined from many.
const BURST_BYTES: u32 = 131_072;
/// Guests' connections are given source ports from here up, which Linux gives no program by itself.
/// A gateway tells them from their host's own by that.
pub(super) const FIRST_GUEST_PORT: u16 = 62_000;

#[derive(Clone, PartialEq)]
pub struct GuestRules {
    pub interface: String,
    /// The host's address in the guests' subnet, and its portal's.
    pub gateway: Ipv4Net,
    pub portal: Ipv4Addr,
    /// The ports that are open on those two.
    pub tcp_ports: [u16; 2],
    pub udp_ports: [u16; 2],
    /// Open also to a phone that has no address yet.
    pub dhcp_port: u16,
    /// On members, this host included.
    pub services: Vec<SocketAddrV4>,
    pub internet: Option<GuestInternet>,
}

#[derive(Clone, PartialEq)]
pub struct GuestInternet {
    pub kbps: u32,
    /// The uplink is another member's, and not this host's own.
    pub is_through_mesh: bool,
    /// The networks that are not the internet.
    pub closed: Vec<Ipv4Net>,
}

impl GuestRules {
    /// Whether any of the guests' packets go further than this host.
    pub fn forwards(&self) -> bool {
        !self.services.is_empty() || self.internet.is_some()
    }

    /// No rule accepts a connection for being established, so what is closed ends at once.
    pub(super) fn write(&self, out: &mut String, mesh: &str, mtu: usize) -> Result {
        let guests = format!("\"{}\"", self.interface);
        let subnet = self.gateway.trunc();
        let ours = format!("ip daddr {{ {}, {} }}", self.gateway.addr(), self.portal);
        let ports = |[a, b]: [u16; 2]| format!("{{ {a}, {b} }}");
        let refuse = "meta l4proto tcp reject with tcp reset\ndrop";
        let mut services = String::new();
        let mut replies = String::new();
        for service in &self.services {
            let (address, port) = (service.ip(), service.port());
            writeln!(services, "ip daddr {address} tcp dport {port} accept")?;
            writeln!(replies, "ip saddr {address} tcp sport {port} accept")?;
        }
        let (tcp, udp) = (ports(self.tcp_ports), ports(self.udp_ports));
        let dhcp = self.dhcp_port;
        let mss = mtu - 40;
        writeln!(
            out,
            "chain guests_input {{ type filter hook input priority 0;
                iifname != {guests} accept
                meta nfproto ipv6 drop
                udp dport {dhcp} accept
                ip saddr != {subnet} drop
                {ours} tcp dport {tcp} accept
                {ours} udp dport {udp} accept
                {ours} icmp type {{ echo-request, destination-unreachable }} accept
                {services}{refuse}
            }}
            chain guests_forward {{ type filter hook forward priority 0;
                iifname != {guests} oifname != {guests} accept
                meta nfproto ipv6 drop
                tcp flags & syn == syn tcp option maxseg size > {mss} tcp option maxseg size set {mss}
                oifname {guests} goto to_guests
                ip saddr != {subnet} drop
                oifname {mesh} jump guests_services
                goto from_guests
            }}
            chain guests_services {{
                {services}
            }}
            chain guests_translate {{ type nat hook postrouting priority 100;
                iifname {guests} meta l4proto tcp masquerade to :{FIRST_GUEST_PORT}-65535
                iifname {guests} meta l4proto udp masquerade to :{FIRST_GUEST_PORT}-65535
                iifname {guests} masquerade
            }}"
        )?;
        let mut from = String::new();
        let mut to = String::new();
        if let Some(internet) = &self.internet {
            let way = if internet.is_through_mesh { "" } else { "!=" };
            writeln!(from, "oifname {way} {mesh} jump internet_up")?;
            writeln!(to, "jump internet_down")?;
            internet.write(out, "up", "saddr", "daddr")?;
            internet.write(out, "down", "daddr", "saddr")?;
        }
        writeln!(
            out,
            "chain from_guests {{
                {from}{refuse}
            }}
            chain to_guests {{
                ct state related meta l4proto icmp accept
                ct state != established drop
                {replies}{to}drop
            }}"
        )
    }
}

impl GuestInternet {
    /// The chain of one direction, in which those fields hold the `phone`'s and the `far` address.
    fn write(&self, out: &mut String, direction: &str, phone: &str, far: &str) -> Result {
        let limit = |bytes: u32| {
            format!(
                "limit rate over {} bytes/second burst {BURST_BYTES} bytes",
                bytes.max(1)
            )
        };
        let in_all = self.kbps.saturating_mul(1000 / 8);
        writeln!(
            out,
            "set phones_{direction} {{ type ipv4_addr; flags dynamic, timeout; timeout 1m; size 4096; }}
            chain internet_{direction} {{
                meta l4proto != {{ tcp, udp, icmp }} return"
        )?;
        for network in &self.closed {
            writeln!(out, "ip {far} {network} return")?;
        }
        writeln!(
            out,
            "update @phones_{direction} {{ ip {phone} {} }} drop\n{} drop\naccept\n}}",
            limit(in_all / 2),
            limit(in_all)
        )
    }
}
