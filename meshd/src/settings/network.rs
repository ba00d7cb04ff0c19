//! Settings that name addresses, networks and ports.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use meshcore::identity::Name;
use serde::{Deserialize, Serialize};

/// `host:port`, with a name or an address for the host.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Peer {
    pub host: String,
    pub port: u16,
}

impl Peer {
    /// The most that a host calls, which leaves each room for two addresses.
    pub const MOST: usize = meshcore::limits::PEERS / 2;
}

impl std::fmt::Display for Peer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(f, "[{host}]:{port}")
        } else {
            write!(f, "{host}:{port}")
        }
    }
}

impl From<Peer> for String {
    fn from(peer: Peer) -> Self {
        peer.to_string()
    }
}

impl Peer {
    /// Reads a host with or without a port.
    pub fn parse(text: &str, usual_port: u16) -> Option<Self> {
        let text = text.trim();
        let has_port = text.parse::<IpAddr>().is_err() && !text.ends_with(']');
        let (host, port) = match text.rsplit_once(':').filter(|_| has_port) {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port > 0)?),
            None => (text, usual_port),
        };
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
        let is_name = (1..=253).contains(&host.len()) && host.chars().all(is_allowed);
        let host = host.to_lowercase();
        (is_name || host.parse::<Ipv6Addr>().is_ok()).then_some(Self { host, port })
    }
}

impl TryFrom<String> for Peer {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text, meshcore::wire::DEFAULT_PEER_PORT)
            .ok_or("write a peer as host:port, such as camp.example.org:6377 or [2001:db8::1]:6377")
    }
}

/// An address and port to listen on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Listen(pub SocketAddr);

impl std::str::FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_lowercase().replacen("localhost:", "127.0.0.1:", 1);
        text.parse()
            .map(Self)
            .map_err(|_| "write an address and a port, such as 127.0.0.1:8080 or [::1]:8080")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Subnet(pub IpNet);

impl TryFrom<String> for Subnet {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.trim().parse::<IpNet>() {
            Err(_) => Err(
                "write a subnet as an address and a prefix length, such as 192.168.8.0/24 or 2001:db8:8::/64"
                    .into(),
            ),
            Ok(net) if net.prefix_len() < 8 => {
                Err("a subnet is at most a /8; for the internet set `uplink`".into())
            }
            Ok(net) => Ok(Self(net.trunc())),
        }
    }
}

/// `MEMBER:SERVICE`: who may reach what on this host.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct AllowRule {
    /// `None` for every member.
    pub member: Option<Name>,
    pub traffic: Traffic,
}

impl TryFrom<String> for AllowRule {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parse = |text: &str| {
            let (member, traffic) = text.split_once(':')?;
            let member = if member == "*" {
                None
            } else {
                Some(member.parse().ok()?)
            };
            let ports = |ports: &str| {
                let (first, last) = ports.split_once('-').unwrap_or((ports, ports));
                Some(first.parse().ok()?..=last.parse().ok()?).filter(|range| !range.is_empty())
            };
            let traffic = match (traffic, traffic.split_once('/')) {
                ("*", _) => Traffic::Any,
                ("ping", _) => Traffic::Ping,
                (_, Some((range, "tcp"))) => Traffic::Tcp(ports(range)?),
                (_, Some((range, "udp"))) => Traffic::Udp(ports(range)?),
                _ => return None,
            };
            Some(Self { member, traffic })
        };
        parse(&text.trim().to_lowercase()).ok_or(
            "write each as MEMBER:SERVICE, such as \"gate:22/tcp\", \"*:5000-5010/udp\", \"*:ping\" or \"gate:*\"",
        )
    }
}

/// What the firewall can let in.
#[derive(Clone, Debug, PartialEq)]
pub enum Traffic {
    Any,
    Ping,
    Tcp(RangeInclusive<u16>),
    Udp(RangeInclusive<u16>),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_are_read_with_or_without_a_port() {
        let read = |text: &str| {
            Peer::try_from(text.to_owned())
                .ok()
                .map(|peer| format!("{} {}", peer.host, peer.port))
        };
        for (text, expected) in [
            ("Camp.org:1", "camp.org 1"),
            ("[::1]:2", "::1 2"),
            ("::1", "::1 6377"),
            ("a", "a 6377"),
        ] {
            assert_eq!(read(text).as_deref(), Some(expected));
        }
        assert_eq!(
            ["", "a:0", "a:b", "udp://a:1"].map(read),
            [None, None, None, None]
        );
    }

    #[test]
    fn an_allowance_is_whole_or_refused() {
        let read = |text: &str| AllowRule::try_from(text.to_owned()).ok();
        assert_eq!(
            read("*:7-9/UDP"),
            Some(AllowRule {
                member: None,
                traffic: Traffic::Udp(7..=9)
            })
        );
        assert!(
            ["22/tcp", "a:22", "a:9-7/tcp", "a;drop:*", "a:70000/tcp"]
                .iter()
                .all(|text| read(text).is_none())
        );
    }
}
