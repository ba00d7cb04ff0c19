//! Our own nftables table: the firewall for the mesh interface, a gateway's NAT, what guests may
//! reach, and the way back for replies on a host that uses an uplink.

mod gateway;
mod guests;
pub mod radio;
mod replies;

pub use self::gateway::{Counts, GatewayRules, Obstacle, TEST_HOP_LIMIT, test_port};

pub use self::guests::{GuestInternet, GuestRules, GuestTraffic};

use std::fmt::Write as _;
use std::io::Write as _;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use rtnetlink::sys::protocols::NETLINK_NETFILTER;
use rtnetlink::sys::{AsyncSocket, AsyncSocketExt, SocketAddr, TokioSocket};

/// What the firewall can let in.
#[derive(Clone, Debug, PartialEq)]
pub enum Service {
    Any,
    Ping,
    Tcp(RangeInclusive<u16>),
    Udp(RangeInclusive<u16>),
}

/// One service that the firewall lets in.
#[derive(Clone, PartialEq)]
pub struct Opening {
    /// The addresses that may reach it, or `None` for all.
    pub sources: Option<Vec<IpAddr>>,
    pub service: Service,
}

#[derive(Clone, Default, PartialEq)]
pub struct Rules {
    /// `None` lets everything in.
    pub openings: Option<Vec<Opening>>,
    pub gateway: Option<GatewayRules>,
    pub guests: Option<GuestRules>,
    pub uses_uplink: bool,
    /// The mesh's IPv4 range and IPv6 prefix.
    pub ranges: [IpNet; 2],
    pub mtu: usize,
}

/// nft's word for the header of this address's family.
fn header(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "ip" } else { "ip6" }
}

fn matcher(service: &Service) -> String {
    match service {
        Service::Any => String::new(),
        Service::Ping => "meta l4proto { icmp, ipv6-icmp }".into(),
        Service::Tcp(ports) => format!(
            "tcp dport >= {} tcp dport <= {}",
            ports.start(),
            ports.end()
        ),
        Service::Udp(ports) => format!(
            "udp dport >= {} udp dport <= {}",
            ports.start(),
            ports.end()
        ),
    }
}

fn is_nameable(interface: &str) -> bool {
    !interface.contains(['"', '\\', '*'])
}

fn table(tunnel: &str) -> String {
    format!(
        "inet meshd_{}",
        tunnel.replace(|c: char| !c.is_ascii_alphanumeric(), "_")
    )
}

/// Runs a script, and returns what it lists.
fn nft(flags: &[&str], script: &str) -> Result<String> {
    let start = |program: &str| {
        Command::new(program)
            .args(flags)
            .args(["-f", "-"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
    };
    let mut nft = crate::sys::start_from_sbin("nft", start).context(
        "the firewall, radios, gateways and access points need the `nft` program; install the package nftables",
    )?;
    nft.stdin
        .take()
        .context("nft has no input")?
        .write_all(script.as_bytes())?;
    let output = nft.wait_with_output()?;
    ensure!(
        output.status.success(),
        "nft refused the rules: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Our table as the kernel has it, if it does, without what traffic changes.
pub fn listing(tunnel: &str) -> Option<String> {
    list(&table(tunnel))
}

fn list(table: &str) -> Option<String> {
    nft(
        &["--stateless", "--terse"],
        &format!("list table {table}\n"),
    )
    .ok()
}

/// Whether any table but ours can drop what comes in, or `None` if that cannot be seen.
pub fn has_foreign_filter() -> Option<bool> {
    let all = nft(&["--terse"], "list ruleset\n").ok()?;
    let mut foreign = all
        .split_inclusive("\n}\n")
        .filter(|table| !table.starts_with("table inet meshd_"));
    let legacy = std::fs::read("/proc/thread-self/net/ip6_tables_names");
    Some(
        foreign.any(|table| table.contains(" hook "))
            || legacy.is_ok_and(|names| !names.is_empty()),
    )
}

/// The host's other tables.
pub fn foreign_listing(tunnel: &str) -> String {
    let all = nft(&["--stateless", "--numeric"], "list ruleset\n").unwrap_or_default();
    let ours = format!("table {} ", table(tunnel));
    (all.split_inclusive("\n}\n")
        .filter(|table| !table.starts_with(&ours)))
    .collect()
}

/// Hears of every change to the host's ruleset, such as the `flush ruleset` that starts Debian's
/// nftables.conf.
pub struct RulesetWatch(TokioSocket);

impl RulesetWatch {
    pub fn open() -> std::io::Result<Self> {
        let mut socket = TokioSocket::new(NETLINK_NETFILTER)?;
        socket
            .socket_mut()
            .bind(&SocketAddr::new(0, 1 << (libc::NFNLGRP_NFTABLES - 1)))?;
        Ok(Self(socket))
    }

    /// Waits for a change. An overrun of the socket counts as one.
    pub async fn changed(&mut self) {
        self.0.recv_from_full().await.ok();
        while self.0.socket_mut().recv_from_full().is_ok() {}
    }
}

impl Rules {
    pub fn is_empty(&self) -> bool {
        self.openings.is_none()
            && self.gateway.is_none()
            && self.guests.is_none()
            && !self.uses_uplink
    }

    /// One transaction that replaces the table, or removes it.
    fn script(&self, tunnel: &str) -> Result<String> {
        ensure!(
            is_nameable(tunnel),
            "nftables cannot name the interface {tunnel}; change `tunnel.name`"
        );
        let table = table(tunnel);
        let mut out = format!("table {table}\ndelete table {table}\n");
        let mesh = format!("\"{tunnel}\"");
        if self.is_empty() {
            return Ok(out);
        }
        writeln!(out, "table {table} {{")?;
        if let Some(openings) = &self.openings {
            writeln!(out, "chain members {{\nct state established,related accept")?;
            // The daemon's own queries for the host's multicast groups.
            writeln!(
                out,
                "meta l4proto igmp accept\nicmpv6 type mld-listener-query accept"
            )?;
            for Opening { sources, service } in openings {
                let source = |&address: &IpAddr| format!("{} saddr {address}", header(address));
                for source in sources.as_ref().map_or(vec![String::new()], |addresses| {
                    addresses.iter().map(source).collect()
                }) {
                    writeln!(out, "{source} {} accept", matcher(service))?;
                }
            }
            writeln!(
                out,
                "meta pkttype host meta l4proto tcp counter reject with tcp reset\ncounter drop\n}}"
            )?;
            writeln!(
                out,
                "chain input {{ type filter hook input priority 0; iifname {mesh} jump members; }}"
            )?;
            // A container's published port is reached by forwarding.
            writeln!(
                out,
                "chain published {{ type filter hook forward priority 0; iifname {mesh} ct status dnat jump members; }}"
            )?;
        }
        if let Some(gateway) = &self.gateway {
            let guests = self.guests.as_ref().map(|guests| guests.interface.as_str());
            gateway.write(&mut out, &mesh, guests, self.ranges, self.mtu)?;
        }
        if let Some(guests) = &self.guests {
            ensure!(
                is_nameable(&guests.interface),
                "nftables cannot name the interface {}",
                guests.interface
            );
            guests.write(&mut out, &mesh, self.mtu)?;
        }
        if self.uses_uplink {
            replies::write(&mut out, &mesh, self.ranges)?;
        }
        Ok(out + "}\n")
    }

    pub fn apply(&self, tunnel: &str) -> Result<()> {
        let applied = nft(&[], &self.script(tunnel)?).map(drop);
        if applied.is_err() && self.is_empty() && listing(tunnel).is_none() {
            return Ok(());
        } else if applied.is_ok() || !self.uses_uplink {
            return applied;
        }
        // An uplink works without its rules, and the firewall must not fail with them.
        tracing::info!("without nftables, replies from containers and UDP servers take the uplink");
        let rest = Self {
            uses_uplink: false,
            ..self.clone()
        };
        rest.apply(tunnel)
    }
}
