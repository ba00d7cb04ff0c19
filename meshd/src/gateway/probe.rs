//! Whether a gateway forwards what it should, or another firewall or its routing stops that.
//!
//! Firewalls are written in too many ways to be read, so the kernel is asked. Probe packets are given
//! to it as if a member had sent them, and our last chain counts and drops those that get there.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use etherparse::PacketBuilder;
use ipnet::IpNet;
use meshcore::Instant;
use meshcore::ip::{self, Checksum};
use tokio::task::spawn_blocking;

use super::nftables::{Counts, Obstacle, PROBE_HOP_LIMIT, probe_port};
use crate::engine::Handle;
use crate::linux::{nftables, sys};

/// Changes to legacy iptables are not announced, so the probe is repeated this often.
const PERIOD: Duration = Duration::from_secs(2);
/// Pings are not tried, because ufw forwards them and nothing else.
const USUAL_PORTS: [u16; 3] = [443, 80, 22];
/// Addresses and ports taken from the other firewall's rules, for each network.
const NAMED: usize = 6;
/// So many dropped replies, with none passed between them, count as a block.
const DROPPED_REPLIES: u64 = 2;
/// No replies come to a gateway that offers nothing, so after this long it tries again.
const RETRY_REPLIES: Duration = Duration::from_secs(60);

/// A network, with an address in it that the host has a route to.
#[derive(Clone, Copy, PartialEq)]
pub struct Target {
    /// Its number in the gateway's rules.
    pub number: usize,
    pub network: IpNet,
    pub address: IpAddr,
    /// The mesh's addresses in its family.
    pub range: IpNet,
    /// The one port that matters, if any will not do.
    pub port: Option<u16>,
}

#[derive(Default)]
struct Replies {
    dropped: u64,
    blocked_until: Instant,
}

#[derive(Default)]
pub struct ForwardingProbe {
    due: Instant,
    probed: Vec<Target>,
    blocked: Vec<(Target, Obstacle)>,
    /// For IPv4 and IPv6.
    replies: [Replies; 2],
}

/// A TCP SYN and a UDP datagram.
fn packets(source: IpAddr, destination: IpAddr, ports: [u16; 2]) -> Vec<Vec<u8>> {
    let ip = || match (source, destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => Some(PacketBuilder::ipv4(
            from.octets(),
            to.octets(),
            PROBE_HOP_LIMIT,
        )),
        (IpAddr::V6(from), IpAddr::V6(to)) => Some(PacketBuilder::ipv6(
            from.octets(),
            to.octets(),
            PROBE_HOP_LIMIT,
        )),
        _ => None,
    };
    let [from, to] = ports;
    let (mut tcp, mut udp) = (Vec::new(), Vec::new());
    let written = ip().zip(ip()).and_then(|(first, second)| {
        first
            .tcp(from, to, 0, 1024)
            .syn()
            .write(&mut tcp, &[])
            .ok()?;
        second.udp(from, to).write(&mut udp, &[]).ok()
    });
    written.map_or(Vec::new(), |()| vec![tcp, udp])
}

fn routing_cure(tunnel: &str) -> String {
    format!(
        "see `ip rule` and the tables that it names, and whether another program has changed `forwarding` or `rp_filter` for {tunnel}"
    )
}

fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            ip::is_forwardable(address) && !ip::PRIVATE.iter().any(|net| net.contains(&address))
        }
        IpAddr::V6(address) => address.segments()[0] >> 13 == 1,
    }
}

impl Target {
    /// A firewall may rightly pass only certain members, hosts or ports. So besides the usual ones,
    /// those that its `rules` name are tried.
    fn packets(&self, rules: &str) -> Vec<Vec<u8>> {
        let words = || {
            rules
                .split([' ', '\t', '\n', ',', '{', '}'])
                .filter(|word| !word.is_empty())
        };
        let named_in = |within: IpNet| {
            let as_address = |word: &str| {
                word.parse()
                    .ok()
                    .or_else(|| word.parse::<IpNet>().ok()?.hosts().last())
            };
            (words().filter_map(as_address))
                // An uplink does not lead to a container's private address.
                .filter(move |&address| {
                    within.contains(&address) && (within.prefix_len() > 0 || is_public(address))
                })
                .take(NAMED)
        };
        let ports = (rules.lines().filter(|line| line.ends_with("accept"))).filter_map(|line| {
            line.split_once("dport ")?
                .1
                .split(|c: char| !c.is_ascii_digit())
                .find_map(|digits| digits.parse().ok())
        });
        let mut ports: Vec<u16> = USUAL_PORTS
            .into_iter()
            .chain(ports.take(8 * NAMED))
            .collect();
        ports = self.port.map_or(ports, |port| vec![port]);
        ports.sort_unstable();
        ports.dedup();
        let sources = self
            .range
            .hosts()
            .nth(1)
            .into_iter()
            .chain(named_in(self.range));
        let mut all = Vec::new();
        for source in sources {
            for destination in named_in(self.network).chain([self.address]) {
                for &port in &ports {
                    all.extend(packets(
                        source,
                        destination,
                        [probe_port(self.number), port],
                    ));
                }
            }
        }
        all
    }
}

impl ForwardingProbe {
    /// Has the probe run at the next pass, since some firewall has changed.
    pub fn repeat(&mut self) {
        *self = Self::default();
    }

    /// Runs the probe, if it is due or the targets are new.
    pub async fn update(
        &mut self,
        engine: &Handle,
        tunnel: &str,
        targets: Vec<Target>,
    ) -> Result<()> {
        if sys::now() < self.due && targets == self.probed {
            return Ok(());
        }
        self.due = sys::now() + PERIOD;
        self.probed.clone_from(&targets);
        let mut blocked = self.try_targets(engine, tunnel, targets, "").await?;
        if !blocked.is_empty() {
            let name = tunnel.to_owned();
            let rules = spawn_blocking(move || nftables::foreign_listing(&name)).await?;
            let again = blocked.into_iter().map(|(target, _)| target).collect();
            blocked = self.try_targets(engine, tunnel, again, &rules).await?;
        }
        self.blocked = blocked;
        Ok(())
    }

    /// Returns the targets for which no packet was forwarded.
    async fn try_targets(
        &mut self,
        engine: &Handle,
        tunnel: &str,
        targets: Vec<Target>,
        rules: &str,
    ) -> Result<Vec<(Target, Obstacle)>> {
        for packets in targets.iter().map(|target| target.packets(rules)) {
            engine
                .call(move |engine| {
                    if let Some(tun) = &mut engine.tun {
                        for packet in packets {
                            tun.write(packet, Checksum::Final, &mut engine.node);
                        }
                        tun.flush(&mut engine.node);
                    }
                })
                .await?;
        }
        let tunnel = tunnel.to_owned();
        let Some(counts) = spawn_blocking(move || Counts::take(&tunnel)).await? else {
            return Ok(Vec::new());
        };
        for (replies, is_ipv6) in self.replies.iter_mut().zip([false, true]) {
            let [entered, left] = counts.replies(is_ipv6);
            replies.dropped = if left > 0 {
                0
            } else {
                replies.dropped + entered
            };
            if replies.dropped >= DROPPED_REPLIES {
                replies.dropped = 0;
                replies.blocked_until = sys::now() + RETRY_REPLIES;
            }
        }
        let stopped = |target: Target| Some((target, counts.obstacle(target.number)?));
        Ok(targets.into_iter().filter_map(stopped).collect())
    }

    /// A message with the cure, if members' queries do not reach this host's resolver.
    pub fn resolver_problem(&self, tunnel: &str) -> Option<String> {
        let (_, obstacle) = self
            .blocked
            .iter()
            .find(|(target, _)| target.port.is_some())?;
        Some(match obstacle {
            Obstacle::Firewall => format!(
                "another firewall on this host drops members' DNS queries, so they cannot look up names through its uplink; run `sudo ufw allow in on {tunnel} to any port 53`, or accept that port in your own input chain"
            ),
            Obstacle::Routing => format!(
                "this host's routing refuses members' DNS queries; {}",
                routing_cure(tunnel)
            ),
        })
    }

    /// What the last probe found against `network`, with the cure.
    pub fn verdict(&self, network: IpNet, tunnel: &str) -> Result<(), String> {
        let replies = &self.replies[usize::from(network.addr().is_ipv6())];
        let blocked = self
            .blocked
            .iter()
            .find(|(target, _)| target.network == network);
        let what = if let Some((_, Obstacle::Routing)) = blocked {
            return Err(format!(
                "this host's routing refuses what members send there; {}",
                routing_cure(tunnel)
            ));
        } else if blocked.is_some() {
            "what members send there"
        } else if sys::now() < replies.blocked_until {
            "the replies to members"
        } else {
            return Ok(());
        };
        Err(format!(
            "another firewall on this host does not forward {what}; run `sudo ufw route allow in on {tunnel}`, or with Docker accept {tunnel} both ways in the chain DOCKER-USER, or accept it both ways in your own forward chain"
        ))
    }
}
