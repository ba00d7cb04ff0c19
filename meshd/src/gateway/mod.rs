//! Ways out of the mesh: what a gateway offers and whether it can deliver, its forwarding and NAT,
//! and the routes by which other hosts use it.

pub mod cli;
pub mod control;
pub mod forwarding;
pub mod nftables;
pub mod offers;
pub mod policy_routes;
pub mod probe;
pub mod replies;
pub mod routes;

use std::collections::BTreeSet;

use anyhow::Result;
use ipnet::IpNet;
use meshcore::Node;

use self::forwarding::Forwarding;
use self::nftables::GatewayRules;
use self::offers::{HostView, Offers, ranges};
use self::policy_routes::PolicyRoutes;
use crate::host::Host;
use crate::linux::{Netlink, sys};
use crate::problems::Check;
use crate::settings::Settings;

/// This host's part in that, as a gateway and as a user of others.
pub struct Gateway {
    host: Host,
    netlink: Netlink,
    pub forwarding: Forwarding,
    offers: Offers,
    policy_routes: PolicyRoutes,
}

impl Gateway {
    pub fn new(host: Host, netlink: Netlink) -> Self {
        Self {
            forwarding: Forwarding::new(host.state.runtime()),
            host,
            netlink,
            offers: Offers::default(),
            policy_routes: PolicyRoutes::default(),
        }
    }

    /// Removes what a daemon that was killed may have left behind.
    pub async fn clear(&mut self, settings: &Settings) -> Result<()> {
        self.forwarding.restore();
        // A message that cannot be sent ends its connection, and qemu-user sends no rules.
        Netlink::connect()?
            .clear_policy_routes(settings.peer_port())
            .await;
        Ok(())
    }

    /// Call when any firewall on this host has changed.
    pub fn probe_again(&mut self) {
        self.offers.probe.repeat();
    }

    /// The mesh interface that the routes were last set for.
    pub fn tunnel_index(&self) -> u32 {
        self.policy_routes.tunnel_index
    }

    pub async fn view_host(&self) -> Result<HostView> {
        let has_ipv6 = self.host.interfaces.borrow().has_ipv6;
        Ok(HostView {
            netdevs: self.netlink.netdevs().await?,
            routes: self.netlink.routes().await?,
            ranges: self.host.node(|node| ranges(node)).await?,
            has_ipv6,
        })
    }

    /// Takes charge of forwarding for a gateway to `networks`, and returns the rules that it needs.
    pub async fn claim_forwarding(
        &mut self,
        settings: &Settings,
        view: &HostView,
        networks: &[IpNet],
    ) -> Result<GatewayRules> {
        let routers = view.netdevs.iter().filter(|netdev| {
            netdev.name != "lo"
                && (netdev.addresses.iter()).any(|address| address.net.addr().is_ipv4())
        });
        self.forwarding
            .claim(routers.map(|netdev| netdev.name.as_str()))?;
        let has_ipv6 = networks.iter().any(|network| network.addr().is_ipv6());
        let opened = view.netdevs.iter().filter(|netdev| {
            self.forwarding.ours.contains(&netdev.name)
                && netdev.name != settings.tunnel.name.as_str()
        });
        let addresses = view.netdevs.iter().flat_map(|netdev| &netdev.addresses);
        let lans: BTreeSet<_> = addresses.map(|address| address.net.trunc()).collect();
        let approved = self.host.node(|node| {
            let own = (node.offers().iter())
                .filter(|offer| offer.approved && offer.gateway == node.me().id);
            own.map(|offer| offer.network)
                .filter(|net| net.addr().is_ipv6() && net.prefix_len() > 0)
                .collect()
        });
        Ok(GatewayRules {
            networks: networks.to_vec(),
            approved: approved.await?,
            device_range: self.host.network.device_range().into(),
            ipv6_lans: (lans.into_iter())
                .filter(|lan| has_ipv6 && lan.addr().is_ipv6())
                .collect(),
            opened_by_us: opened.map(|netdev| netdev.index).collect(),
            has_opened_ipv6: self.forwarding.claim_ipv6(has_ipv6)?,
        })
    }

    /// Returns those of the `networks` that can be offered, and a message about each of the others.
    pub async fn review(
        &mut self,
        settings: &Settings,
        view: &HostView,
        networks: &[IpNet],
    ) -> Result<(Vec<IpNet>, Vec<String>)> {
        let verdicts =
            self.offers
                .review(&self.host.engine, &self.netlink, settings, view, networks);
        let (mut offered, mut problems) = (Vec::new(), Vec::new());
        for (network, verdict) in verdicts.await? {
            let name = match network {
                _ if network.prefix_len() > 0 => network.to_string(),
                IpNet::V4(_) => "the uplink".to_owned(),
                IpNet::V6(_) => "the IPv6 uplink".to_owned(),
            };
            match verdict {
                Ok(()) => offered.push(network),
                Err(reason) => problems.push(format!("{name} is not offered, because {reason}")),
            }
        }
        problems.extend(
            self.offers
                .probe
                .resolver_problem(settings.tunnel.name.as_str()),
        );
        Ok((offered, problems))
    }

    /// Tells the members what is `offered`, and the operator of the `problems`.
    pub async fn announce(
        &self,
        settings: &Settings,
        offered: Vec<IpNet>,
        mut problems: Vec<String>,
    ) -> Result<()> {
        if problems.is_empty() {
            problems.extend(self.host.node(|node| offers::departure(node)).await?);
        }
        self.host.problems.report(Check::Gateway, problems);
        let [down, up] = settings.gateway.kbps();
        let offer = move |node: &mut Node| {
            node.set_uplink_kbps(down, up);
            node.offer_networks(sys::now(), &offered);
        };
        self.host.node(move |node| offer(node)).await
    }

    pub async fn release(&mut self) {
        self.forwarding.restore();
        let none = PolicyRoutes::default();
        self.netlink
            .set_policy_routes(&self.policy_routes, &none)
            .await
            .ok();
    }
}
