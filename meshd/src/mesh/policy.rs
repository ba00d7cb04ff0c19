//! Keeping the host's firewall, forwarding and gateway routes in step with the settings and the
//! directory.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::OptionFuture;
use ipnet::Ipv4Net;
use meshcore::Node;
use tokio::sync::watch;

use super::Mesh;
use crate::dns::Registration;
use crate::net::forwarding::Forwarding;
use crate::net::nftables::Service;
use crate::net::nftables::{self, Opening, Rules, RulesetWatch};
use crate::net::policy_routes::PolicyRoutes;
use crate::net::{Device, Netlink};
use crate::settings::Settings;
use crate::sys;

const SETTLE: Duration = Duration::from_millis(100);
/// The time between passes without news, for a host that offers an uplink and for any other.
const UPLINK_WATCH: Duration = Duration::from_millis(500);
const ROUTINE: Duration = Duration::from_secs(30);
/// Long enough for one lost SYN to be sent again.
const CHECK_TIMEOUT: Duration = Duration::from_millis(1500);

pub struct Policy {
    mesh: Mesh,
    netlink: Netlink,
    forwarding: Forwarding,
    rules: Rules,
    /// While there are rules: how the kernel listed them, and news of changes that others make.
    guard: Option<(Option<String>, RulesetWatch)>,
    policy_routes: PolicyRoutes,
    registration: Registration,
}

fn openings(node: &Node, settings: &Settings) -> Option<Vec<Opening>> {
    let addresses = |name| {
        let member = node.member_named(name).into_iter();
        member
            .flat_map(|member| {
                [
                    member.ipv4.into(),
                    member.ipv6.into(),
                    member.id.link_local().into(),
                ]
            })
            .collect()
    };
    let allowed = settings.firewall.allow.0.iter().map(|allowance| Opening {
        sources: allowance.member.as_ref().map(addresses),
        service: allowance.service.clone(),
    });
    let chat = settings
        .chat
        .enabled
        .then_some(Service::Udp(crate::chat::PORTS));
    let dns = [Service::Udp(53..=53), Service::Tcp(53..=53)]
        .into_iter()
        .filter(|_| settings.gateway.uplink);
    settings.firewall.enabled.then(|| {
        allowed
            .chain(chat.into_iter().chain(dns).map(|service| Opening {
                sources: None,
                service,
            }))
            .collect()
    })
}

/// The approved networks that others offer and this host should use.
fn reachable(node: &Node, settings: &Settings) -> Vec<Ipv4Net> {
    let theirs = node
        .offers()
        .iter()
        .filter(|offer| offer.approved && offer.gateway != node.me().id)
        .map(|offer| offer.network);
    let is_wanted = |net: &Ipv4Net| match net.prefix_len() {
        0 => settings.uses_uplink(),
        _ => settings.gateway.subnets.0.iter().all(|own| own.0 != *net),
    };
    theirs
        .filter(is_wanted)
        .collect::<std::collections::BTreeSet<_>>()
        .into_iter()
        .collect()
}

async fn accepts_or_refuses(address: SocketAddr) -> bool {
    let attempt =
        tokio::time::timeout(CHECK_TIMEOUT, tokio::net::TcpStream::connect(address)).await;
    attempt.is_ok_and(|connected| {
        connected
            .err()
            .is_none_or(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
    })
}

impl Policy {
    pub fn new(mesh: Mesh, netlink: Netlink, runtime: &Path) -> Self {
        let (rules, policy_routes, registration) = Default::default();
        Self {
            mesh,
            netlink,
            forwarding: Forwarding::new(runtime),
            rules,
            guard: None,
            policy_routes,
            registration,
        }
    }

    /// Call before the mesh interface is made, so that it is never without its firewall.
    pub async fn start(&mut self) -> Result<()> {
        let settings = self.mesh.settings.borrow().clone();
        if settings.tunnel.enabled {
            // Removes what a daemon that was killed may have left behind.
            self.forwarding.restore();
            let stale = PolicyRoutes {
                networks: vec![Ipv4Net::default()],
                tunnel_index: 0,
                peer_port: settings.peer_port(),
            };
            // A message that cannot be sent ends its connection, and qemu-user sends no rules.
            Netlink::connect()?
                .set_policy_routes(
                    &stale,
                    &PolicyRoutes {
                        networks: Vec::new(),
                        ..stale.clone()
                    },
                )
                .await?;
            if !settings.firewall.enabled {
                self.rules.apply(settings.tunnel.name.as_str()).ok();
            }
            self.set_rules(&settings, &[], false).await?;
        }
        Ok(())
    }

    pub async fn follow(&mut self, mut changes: watch::Receiver<()>) -> Result<()> {
        let Mesh {
            settings,
            directory,
            host_state,
            ..
        } = self.mesh.clone();
        let mut settings = settings.subscribe();
        let mut directory = directory.subscribe();
        let mut host_state = host_state;
        loop {
            let current = settings.borrow_and_update().clone();
            let result = if current.tunnel.enabled {
                self.reconcile(&current).await
            } else {
                Ok(())
            };
            let failure = result.err().map(|error| format!("{error:#}"));
            if self.mesh.problems.policy.send_replace(failure.clone()) != failure
                && let Some(failure) = failure
            {
                tracing::warn!("{failure}");
            }
            tokio::select! {
                Some(()) = OptionFuture::from(self.guard.as_mut().map(|(_, watch)| watch.changed())) => {
                    self.check_rules(&current).await?;
                    continue;
                }
                Ok(()) = changes.changed() => {}
                Ok(()) = settings.changed() => {}
                Ok(()) = directory.changed() => {}
                Ok(()) = host_state.changed() => {}
                () = tokio::time::sleep(if current.gateway.uplink { UPLINK_WATCH } else { ROUTINE }) => continue,
            }
            tokio::time::sleep(SETTLE).await;
            changes.mark_unchanged();
        }
    }

    /// Forgets the rules if the kernel no longer has them, so that the next pass sets them again.
    async fn check_rules(&mut self, settings: &Settings) -> Result<()> {
        let tunnel = settings.tunnel.name.clone();
        let now = tokio::task::spawn_blocking(move || nftables::listing(tunnel.as_str())).await?;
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

    async fn set_rules(
        &mut self,
        settings: &Settings,
        devices: &[Device],
        is_gateway: bool,
    ) -> Result<()> {
        let tunnel = settings.tunnel.name.clone();
        let wanted = settings.clone();
        let view = move |node: &Node| {
            (
                openings(node, &wanted),
                node.membership().network.ipv4_range.net(),
            )
        };
        let (openings, range) = self
            .mesh
            .engine
            .call(move |engine| view(&engine.node))
            .await?;
        if is_gateway {
            let routers = devices.iter().filter(|device| {
                device.name != "lo"
                    && device
                        .addresses
                        .iter()
                        .any(|address| address.net.addr().is_ipv4())
            });
            self.forwarding
                .claim(routers.map(|device| device.name.as_str()))?;
        } else {
            self.forwarding.restore();
        }
        let opened = devices.iter().filter(|device| {
            self.forwarding.ours.contains(&device.name) && device.name != tunnel.as_str()
        });
        let opened_by_us = opened.map(|device| device.index).collect();
        let mtu = settings.scheme().mtu();
        let rules = Rules {
            openings,
            translated: is_gateway.then_some(range),
            opened_by_us,
            mtu,
        };
        if rules != self.rules && !(rules.is_empty() && self.rules.is_empty()) {
            let watch = (!rules.is_empty())
                .then(RulesetWatch::open)
                .and_then(Result::ok);
            let apply = move || {
                rules
                    .apply(tunnel.as_str())
                    .map(|()| (rules, nftables::listing(tunnel.as_str())))
            };
            let (rules, listing) = tokio::task::spawn_blocking(apply).await??;
            self.rules = rules;
            self.guard = watch.map(|watch| (listing, watch));
        }
        self.forwarding.turn_on()
    }

    async fn reconcile(&mut self, settings: &Settings) -> Result<()> {
        let mut offered: Vec<_> = settings
            .gateway
            .subnets
            .0
            .iter()
            .map(|subnet| subnet.0)
            .collect();
        let is_gateway = settings.gateway.uplink || !offered.is_empty();
        let devices = if is_gateway {
            self.netlink.devices().await?
        } else {
            Vec::new()
        };
        let prepared = self.set_rules(settings, &devices, is_gateway).await;
        if settings.gateway.uplink
            && self.netlink.has_default_route().await?
            && OptionFuture::from(settings.gateway.check.0.map(accepts_or_refuses)).await
                != Some(false)
        {
            offered.insert(0, Ipv4Net::default());
        }
        offered.retain(|_| prepared.is_ok());
        let wanted = settings.clone();
        let (networks, address) = self
            .mesh
            .engine
            .call(move |engine| {
                engine.node.offer(sys::now(), &offered);
                (reachable(&engine.node, &wanted), engine.node.me().ipv4)
            })
            .await?;
        let tunnel_index = self.mesh.host_state.borrow().tunnel_index;
        let policy_routes = PolicyRoutes {
            networks,
            tunnel_index,
            peer_port: settings.peer_port(),
        };
        let old = std::mem::replace(&mut self.policy_routes, policy_routes);
        self.netlink
            .set_policy_routes(&old, &self.policy_routes)
            .await?;
        if settings.dns.enabled {
            self.registration
                .keep(
                    tunnel_index,
                    address,
                    self.policy_routes.networks.contains(&Ipv4Net::default()),
                )
                .await?;
        }
        prepared
    }

    /// Call once the mesh interface is gone.
    pub async fn release(&mut self) {
        self.forwarding.restore();
        self.netlink
            .set_policy_routes(
                &self.policy_routes,
                &PolicyRoutes {
                    networks: Vec::new(),
                    ..self.policy_routes.clone()
                },
            )
            .await
            .ok();
        let tunnel = self.mesh.settings.borrow().tunnel.name.clone();
        if !self.rules.is_empty()
            && let Err(error) = Rules::default().apply(tunnel.as_str())
        {
            tracing::warn!("{error:#}");
        }
    }
}
