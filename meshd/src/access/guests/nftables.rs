//! The chains of a guests' network that meshd runs: what guests may reach, and nothing else.

use std::fmt::{Result, Write};
use std::net::{Ipv4Addr, SocketAddrV4};

use ipnet::Ipv4Net;

use crate::gateway::nftables::FIRST_GUEST_PORT;
use crate::linux::nftables::{nft, table};

/// Beyond its rate, a limit lets so much through at once. It holds two packets that the kernel has
/// joined from many.
const BURST_BYTES: u32 = 131_072;
const DNS_PORT: u16 = 53;
const HTTP_PORT: u16 = 80;
/// Our filters come before those of other firewalls, which start at -150, so that what is counted
/// after ours is what guests may send.
const FIRST: i32 = -200;

#[derive(Clone, PartialEq)]
pub struct GuestRules {
    pub interface: String,
    /// The host's address in the guests' subnet, and its portal's.
    pub gateway: Ipv4Net,
    pub portal: Ipv4Addr,
    /// The ports that are open on those two, beside that of DNS.
    pub page_port: u16,
    pub device_port: u16,
    /// Web requests for public addresses lead to the page. On a host that offers the internet they
    /// never do, so that an outage gives no program a wrong answer.
    pub captures_web: bool,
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
    /// Where the page and the resolver listen, so that the host's own web and name servers can
    /// have the usual ports on every address. No service is assigned these, and no ordinary user
    /// can take them.
    pub const PAGE_LISTENER: u16 = 290;
    pub const DNS_LISTENER: u16 = 291;

    /// Whether any of the guests' packets go further than this host.
    pub fn forwards(&self) -> bool {
        !self.services.is_empty() || self.internet.is_some()
    }

    /// No rule accepts a connection for being established, so what is closed ends at once.
    pub fn write(&self, out: &mut String, mesh: &str, mtu: usize) -> Result {
        let guests = format!("\"{}\"", self.interface);
        let subnet = self.gateway.trunc();
        let ours = format!("ip daddr {{ {}, {} }}", self.gateway.addr(), self.portal);
        let refuse = "meta l4proto tcp reject with tcp reset\ndrop";
        let mut services = String::new();
        let mut replies = String::new();
        for service in &self.services {
            let (address, port) = (service.ip(), service.port());
            writeln!(services, "ip daddr {address} tcp dport {port} accept")?;
            writeln!(replies, "ip saddr {address} tcp sport {port} accept")?;
        }
        let (page, devices, dhcp) = (self.page_port, self.device_port, self.dhcp_port);
        let mss = mtu - 40;
        writeln!(
            out,
            "chain guests_input {{ type filter hook input priority {FIRST};
                iifname != {guests} accept
                meta nfproto ipv6 drop
                udp dport {dhcp} accept
                ip saddr != {subnet} drop
                {ours} tcp dport {{ {DNS_PORT}, {page} }} accept
                {ours} udp dport {{ {DNS_PORT}, {devices} }} accept
                {ours} icmp type {{ echo-request, destination-unreachable }} accept
                {services}{refuse}
            }}
            chain guests_forward {{ type filter hook forward priority {FIRST};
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
        self.write_capture(out, &guests, &services)?;
        self.write_listeners(out, &guests, &ours)?;
        self.write_counters(out, &guests)?;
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

    /// Leads a phone to our resolver whichever it asks, and to the page on the port that phones
    /// try. It comes before Docker's translation, which would take a published port.
    fn write_capture(&self, out: &mut String, guests: &str, services: &str) -> Result {
        let (gateway, portal, page) = (self.gateway.addr(), self.portal, self.page_port);
        writeln!(
            out,
            "chain guests_capture {{ type nat hook prerouting priority -110;
                iifname != {guests} accept
                {services}meta l4proto {{ tcp, udp }} th dport {DNS_PORT} dnat ip to {gateway}"
        )?;
        for ours in [gateway, portal] {
            writeln!(
                out,
                "ip daddr {ours} tcp dport {{ {HTTP_PORT}, {page} }} dnat ip to {ours}:{page}"
            )?;
        }
        if self.captures_web {
            let private = meshcore::ip::PRIVATE.map(|net| net.to_string()).join(", ");
            writeln!(
                out,
                "ip daddr != {{ {private} }} tcp dport {HTTP_PORT} dnat ip to {portal}:{page}"
            )?;
        }
        writeln!(out, "}}")
    }

    /// Changes the usual ports to our listeners' after every filter, and back before any. Unlike a
    /// translation, this leaves other firewalls seeing the ports that their owners have opened.
    fn write_listeners(&self, out: &mut String, guests: &str, ours: &str) -> Result {
        let (mut inward, mut outward) = (String::new(), String::new());
        // Rewriting a port would turn a UDP checksum that is left out into a wrong one.
        for (protocol, usual, listener, also) in [
            ("tcp", self.page_port, Self::PAGE_LISTENER, ""),
            ("tcp", DNS_PORT, Self::DNS_LISTENER, ""),
            ("udp", DNS_PORT, Self::DNS_LISTENER, "udp checksum set 0"),
        ] {
            writeln!(
                inward,
                "{ours} {protocol} dport {usual} {protocol} dport set {listener} {also}"
            )?;
            writeln!(
                outward,
                "{protocol} sport {listener} {protocol} sport set {usual}"
            )?;
        }
        writeln!(
            out,
            "chain guests_to_listeners {{ type filter hook input priority 310;
                iifname != {guests} accept
                {inward}
            }}
            chain guests_from_listeners {{ type filter hook output priority -300;
                oifname != {guests} accept
                {outward}
            }}"
        )
    }

    /// Counts each kind of traffic before and after every other firewall.
    fn write_counters(&self, out: &mut String, guests: &str) -> Result {
        let entered = FIRST + 1;
        for (place, hook, priority, is_forwarded) in [
            ("entered", "input", entered, false),
            ("entered", "forward", entered, true),
            ("left", "input", 300, false),
            ("left", "postrouting", 99, true),
        ] {
            writeln!(
                out,
                "chain guests_{place}_{hook} {{ type filter hook {hook} priority {priority};
                    iifname != {guests} oifname != {guests} accept"
            )?;
            for kind in GuestTraffic::ALL {
                if kind.is_forwarded() == is_forwarded {
                    let matcher = self.matcher(kind, guests);
                    writeln!(out, "{matcher} counter accept comment \"{place}_{kind:?}\"")?;
                }
            }
            writeln!(out, "}}")?;
        }
        Ok(())
    }

    /// Only a connection's first packets count, since most firewalls pass what is established.
    fn matcher(&self, kind: GuestTraffic, guests: &str) -> String {
        let first = match kind {
            GuestTraffic::Leases => format!("udp dport {}", self.dhcp_port),
            GuestTraffic::Names => format!("meta l4proto {{ tcp, udp }} th dport {DNS_PORT}"),
            GuestTraffic::Page => format!("tcp dport {}", self.page_port),
            GuestTraffic::Devices => format!("udp dport {}", self.device_port),
            GuestTraffic::LocalServices => "meta l4proto tcp".to_owned(),
            GuestTraffic::Pings => "meta l4proto icmp".to_owned(),
            GuestTraffic::Connections => String::new(),
            GuestTraffic::Replies => {
                return format!("oifname {guests} ct state established ct status snat");
            }
        };
        format!("iifname {guests} ct state new {first}")
    }
}

/// What guests may send and get, in the kinds that a firewall may treat differently. A packet is of
/// the first kind that it fits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum GuestTraffic {
    Leases,
    Names,
    Page,
    Devices,
    LocalServices,
    Pings,
    Connections,
    Replies,
}

impl GuestTraffic {
    const ALL: [Self; 8] = [
        Self::Leases,
        Self::Names,
        Self::Page,
        Self::Devices,
        Self::LocalServices,
        Self::Pings,
        Self::Connections,
        Self::Replies,
    ];

    pub fn is_forwarded(self) -> bool {
        matches!(self, Self::Pings | Self::Connections | Self::Replies)
    }

    /// It follows the word "guests'".
    pub fn description(self) -> &'static str {
        match self {
            Self::Leases => "DHCP requests",
            Self::Names => "DNS queries",
            Self::Page => "requests for the page",
            Self::Devices => "WireGuard tunnels",
            Self::LocalServices => "connections to this host's services",
            Self::Pings => "forwarded pings",
            Self::Connections => "forwarded connections",
            Self::Replies => "forwarded replies",
        }
    }

    /// For each kind, the packets that have come to the other firewalls, and those that have passed
    /// them. It is empty if the kernel does not have our table.
    pub fn count(tunnel: &str) -> Vec<(Self, [u64; 2])> {
        let listing = nft(&["--terse"], &format!("list table {}\n", table(tunnel)));
        let listing = listing.unwrap_or_default();
        let packets = |place: &str, kind: Self| {
            let comment = format!("\"{place}_{kind:?}\"");
            let rule = listing.lines().find(|rule| rule.ends_with(&comment))?;
            let (_, counts) = rule.split_once("counter packets ")?;
            counts.split(' ').next()?.parse().ok()
        };
        let both = |kind| Some((kind, [packets("entered", kind)?, packets("left", kind)?]));
        Self::ALL.into_iter().filter_map(both).collect()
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
