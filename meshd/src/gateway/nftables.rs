//! A gateway's chains: NAT, MSS clamping, what it will not forward, and the counters that show
//! whether another firewall is in the way.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::Result;
use ipnet::IpNet;

use crate::linux::nftables::{header, nft, table};

/// A probe packet comes with this hop limit, so that it could never pass a second router.
pub const PROBE_HOP_LIMIT: u8 = 2;
/// Above Linux's ephemeral ports.
const FIRST_PROBE_PORT: u16 = 61_000;

/// Where probe packets are counted: before and after other firewalls' prerouting chains, and before
/// and after their other chains. Each is a stage, a hook, a priority and the hop limit there.
const PROBE_POINTS: [(usize, &str, i32, u8); 6] = [
    (0, "prerouting", -500, PROBE_HOP_LIMIT),
    (1, "prerouting", 400, PROBE_HOP_LIMIT),
    (2, "forward", -400, PROBE_HOP_LIMIT - 1),
    (2, "input", -400, PROBE_HOP_LIMIT),
    (3, "postrouting", 99, PROBE_HOP_LIMIT - 1),
    (3, "input", 400, PROBE_HOP_LIMIT),
];

/// What has been seen to stop probe packets.
#[derive(Clone, Copy, PartialEq)]
pub enum Obstacle {
    Firewall,
    /// The kernel found no route for them, or one that refuses them.
    Routing,
}

/// The source port of the probe packets for the network with this number.
pub fn probe_port(number: usize) -> u16 {
    FIRST_PROBE_PORT + number as u16
}

#[derive(Clone, Default, PartialEq)]
pub struct GatewayRules {
    /// What the settings offer, in the order of their numbers. The next number is the resolver's.
    pub networks: Vec<IpNet>,
    /// The subnets among them that are approved.
    pub approved: Vec<IpNet>,
    /// The host's own IPv6 networks. They have public addresses, and yet are not the internet.
    pub ipv6_lans: Vec<IpNet>,
    /// The addresses of members' devices, which are translated as members' own are.
    pub device_range: IpNet,
    /// The indices of interfaces that forward IPv4 only because we made them.
    pub opened_by_us: Vec<u32>,
    /// The host forwards IPv6 only because we made it.
    pub has_opened_ipv6: bool,
}

impl GatewayRules {
    pub fn write(
        &self,
        out: &mut String,
        mesh: &str,
        guests: Option<&str>,
        ranges: [IpNet; 2],
        mtu: usize,
    ) -> Result<()> {
        self.write_counters(out, mesh)?;
        // To other hosts' guests, this host's public address is not part of the internet.
        let members = ranges[0];
        writeln!(
            out,
            "chain others_guests {{ type filter hook input priority 0;
                iifname {mesh} ip saddr {members} ip daddr != {members} ip daddr != 224.0.0.0/3 meta l4proto {{ tcp, udp }} th sport >= {FIRST_GUEST_PORT} ct state new drop
            }}"
        )?;
        writeln!(out, "chain forward {{ type filter hook forward priority 0;")?;
        for (family, mss) in [("ipv4", mtu - 40), ("ipv6", mtu - 60)] {
            for side in ["iifname", "oifname"] {
                writeln!(
                    out,
                    "meta nfproto {family} {side} {mesh} tcp flags & syn == syn tcp option maxseg size > {mss} tcp option maxseg size set {mss}"
                )?;
            }
        }
        if let Some(guests) = guests {
            // Their own chains judge these.
            writeln!(
                out,
                "iifname \"{guests}\" accept\noifname \"{guests}\" accept"
            )?;
        }
        writeln!(
            out,
            "oifname {mesh} ct state != {{ established, related }} drop"
        )?;
        for index in &self.opened_by_us {
            writeln!(out, "meta nfproto ipv4 iif {index} oifname != {mesh} drop")?;
        }
        if self.has_opened_ipv6 {
            writeln!(
                out,
                "meta nfproto ipv6 iifname != {mesh} oifname != {mesh} drop"
            )?;
        }
        writeln!(out, "ip6 hoplimit 1 th sport >= {FIRST_PROBE_PORT} accept")?;
        for subnet in self.approved.iter().filter(|net| net.addr().is_ipv6()) {
            writeln!(out, "ip6 daddr {subnet} accept")?;
        }
        for lan in &self.ipv6_lans {
            writeln!(
                out,
                "iifname {mesh} ip6 daddr {lan} ct state new reject with icmpv6 type admin-prohibited"
            )?;
        }
        writeln!(
            out,
            "}}\nchain translate {{ type nat hook postrouting priority 100;"
        )?;
        for range in ranges.into_iter().chain([self.device_range]) {
            writeln!(
                out,
                "iifname {mesh} {} saddr {range} masquerade",
                header(range.addr())
            )?;
        }
        Ok(writeln!(out, "}}")?)
    }

    /// Replies are counted before and after every other firewall. Probe packets are counted at each
    /// stage, and go no further than the last.
    fn write_counters(&self, out: &mut String, mesh: &str) -> Result<()> {
        for (place, hook) in [
            ("entered", "forward priority -400"),
            ("left", "postrouting priority 99"),
        ] {
            for family in ["ipv4", "ipv6"] {
                writeln!(
                    out,
                    "counter {place}_{family} {{}}
                    chain {place}_{family} {{ type filter hook {hook};
                        oifname {mesh} meta nfproto {family} ct state established ct status snat counter name {place}_{family}
                    }}"
                )?;
            }
        }
        let numbers = 0..=self.networks.len();
        for stage in 0..4 {
            for number in numbers.clone() {
                writeln!(out, "counter test_{number}_{stage} {{}}")?;
            }
        }
        for (stage, hook, priority, hop_limit) in PROBE_POINTS {
            writeln!(
                out,
                "chain tests_{stage}_{hook} {{ type filter hook {hook} priority {priority};\niifname != {mesh} accept"
            )?;
            let verdict = if stage == 3 { "drop" } else { "" };
            for field in ["ip ttl", "ip6 hoplimit"] {
                writeln!(out, "{field} {hop_limit} jump count_{stage}_{hook}")?;
            }
            writeln!(out, "}}\nchain count_{stage}_{hook} {{")?;
            for number in numbers.clone() {
                writeln!(
                    out,
                    "th sport {} counter name test_{number}_{stage} {verdict}",
                    probe_port(number)
                )?;
            }
            writeln!(out, "}}")?;
        }
        Ok(())
    }
}

/// The packets that a gateway's counters have seen since they were last taken.
pub struct Counts(BTreeMap<String, u64>);

impl Counts {
    /// Reads the counters, and sets them to zero. `None` if the kernel does not have them.
    pub fn take(tunnel: &str) -> Option<Self> {
        let listing = nft(&[], &format!("reset counters table {}\n", table(tunnel))).ok()?;
        let words: Vec<_> = listing.split_whitespace().collect();
        let counts = words.windows(5).filter_map(|words| match words {
            ["counter", name, "{", "packets", count] => {
                Some((name.to_string(), count.parse().ok()?))
            }
            _ => None,
        });
        Some(Self(counts.collect())).filter(|counts| !counts.0.is_empty())
    }

    fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    /// What stopped the probe packets for the network with this number, if some came and none passed.
    pub fn obstacle(&self, number: usize) -> Option<Obstacle> {
        match (0..4).rfind(|stage| self.get(&format!("test_{number}_{stage}")) > 0)? {
            0 | 2 => Some(Obstacle::Firewall),
            1 => Some(Obstacle::Routing),
            _ => None,
        }
    }

    /// The replies for members that came to be forwarded, and those that were.
    pub fn replies(&self, is_ipv6: bool) -> [u64; 2] {
        let family = if is_ipv6 { "ipv6" } else { "ipv4" };
        ["entered", "left"].map(|place| self.get(&format!("{place}_{family}")))
    }
}

/// Guests' connections are given source ports from here up, which Linux gives no program by itself.
/// A gateway tells them from their host's own by that.
pub const FIRST_GUEST_PORT: u16 = 62_000;
