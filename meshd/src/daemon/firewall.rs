//! The host's nftables table: the firewall for the mesh interface, with the chains that a gateway
//! and guests add.

use std::fmt::Write;
use std::net::IpAddr;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use meshcore::Node;
use meshcore::identity::Name;

use crate::access::guests::nftables::GuestRules;
use crate::dns;
use crate::gateway::nftables::GatewayRules;
use crate::gateway::replies;
use crate::linux::nftables::{RulesetWatch, header, is_nameable, listing, nft, table};
use crate::settings::{Settings, Traffic};

/// The addresses of the member or the device that has a name.
fn sources(node: &Node, name: &Name) -> Vec<IpAddr> {
    let Some((ipv4, ipv6)) = node.addresses_of(name) else {
        return Vec::new();
    };
    let member = node.member_named(name).filter(|member| member.ipv6 == ipv6);
    let link_local = member.map(|member| member.id.link_local().into());
    [ipv4.into(), ipv6.into()]
        .into_iter()
        .chain(link_local)
        .collect()
}

/// What members and devices may reach on this host, or `None` for everything.
pub fn openings(node: &Node, settings: &Settings) -> Option<Vec<Opening>> {
    let named = settings.firewall.allow.0.iter().map(|rule| Opening {
        sources: (rule.member.as_ref()).map(|name| sources(node, name)),
        traffic: rule.traffic.clone(),
    });
    let both = |port| [Traffic::Tcp(port..=port), Traffic::Udp(port..=port)];
    let chat = (settings.chat.enabled).then_some(Traffic::Udp(crate::chat::PORTS));
    let names = both(dns::PORT)
        .into_iter()
        .filter(|_| settings.gateway.uplink);
    let for_all = chat
        .into_iter()
        .chain(names)
        .chain(both(crate::monitor::responder::PORT));
    let own = node
        .devices()
        .iter()
        .filter(|device| device.host == node.me().id);
    let own = Vec::from_iter(own.flat_map(|device| [device.ipv4.into(), device.ipv6.into()]));
    let page = settings.devices.page_port();
    let for_own = both(dns::PORT)
        .into_iter()
        .chain([Traffic::Tcp(page..=page)]);
    let opening = |sources: Option<Vec<IpAddr>>| {
        move |traffic| Opening {
            sources: sources.clone(),
            traffic,
        }
    };
    let all = named
        .chain(for_all.map(opening(None)))
        .chain(for_own.map(opening(Some(own))));
    settings.firewall.enabled.then(|| all.collect())
}

/// One traffic that the firewall lets in.
#[derive(Clone, PartialEq)]
pub struct Opening {
    /// The addresses that may reach it, or `None` for all.
    pub sources: Option<Vec<IpAddr>>,
    pub traffic: Traffic,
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

fn matcher(traffic: &Traffic) -> String {
    match traffic {
        Traffic::Any => String::new(),
        Traffic::Ping => "meta l4proto { icmp, ipv6-icmp }".into(),
        Traffic::Tcp(ports) => format!(
            "tcp dport >= {} tcp dport <= {}",
            ports.start(),
            ports.end()
        ),
        Traffic::Udp(ports) => format!(
            "udp dport >= {} udp dport <= {}",
            ports.start(),
            ports.end()
        ),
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
            for Opening { sources, traffic } in openings {
                let source = |&address: &IpAddr| format!("{} saddr {address}", header(address));
                for source in sources.as_ref().map_or(vec![String::new()], |addresses| {
                    addresses.iter().map(source).collect()
                }) {
                    writeln!(out, "{source} {} accept", matcher(traffic))?;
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

/// The table as it was last set.
#[derive(Default)]
pub struct Table {
    rules: Rules,
    /// While there are rules: how the kernel listed them, and news of changes that others make.
    guard: Option<(Option<String>, RulesetWatch)>,
}

impl Table {
    /// Waits for a change to any of the host's rules, as long as we have some.
    pub async fn changed(&mut self) {
        match &mut self.guard {
            Some((_, watch)) => watch.changed().await,
            None => std::future::pending().await,
        }
    }

    /// Forgets the rules if the kernel no longer has them, so that the next pass sets them again.
    pub async fn check(&mut self, settings: &Settings) -> Result<()> {
        let tunnel = settings.tunnel.name.clone();
        let now = tokio::task::spawn_blocking(move || listing(tunnel.as_str())).await?;
        if self
            .guard
            .take_if(|(listed, _)| now.is_none() || *listed != now)
            .is_some()
        {
            tracing::warn!("another program changed meshd's nftables table; setting it again");
            self.rules = Rules::default();
        }
        Ok(())
    }

    pub async fn apply(&mut self, settings: &Settings, rules: Rules) -> Result<()> {
        if rules == self.rules || (rules.is_empty() && self.rules.is_empty()) {
            return Ok(());
        }
        let tunnel = settings.tunnel.name.clone();
        let watch = (!rules.is_empty()).then(RulesetWatch::open);
        let apply = move || {
            let applied = rules.apply(tunnel.as_str());
            applied.map(|()| (rules, listing(tunnel.as_str())))
        };
        let (rules, listed) = tokio::task::spawn_blocking(apply).await??;
        self.rules = rules;
        let watch = watch.and_then(Result::ok).filter(|_| listed.is_some());
        self.guard = watch.map(|watch| (listed, watch));
        Ok(())
    }

    pub fn remove(&self, tunnel: &str) {
        if !self.rules.is_empty()
            && let Err(error) = Rules::default().apply(tunnel)
        {
            tracing::warn!("{error:#}");
        }
    }
}
