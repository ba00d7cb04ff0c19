//! Keeping the host's firewall, forwarding and gateway routes in step with the settings and the
//! directory.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::OptionFuture;
use ipnet::{IpNet, Ipv6Net};
use meshcore::{Node, Offer};
use tokio::sync::watch;

use super::firewall::{Rules, openings};
use crate::access::guests::network::GuestNetwork;
use crate::access::guests::plan::{GuestPlan, guest_plan};
use crate::dns::Registration;
use crate::dns::own_servers::own_servers;
use crate::gateway::forwarding::Forwarding;
use crate::gateway::nftables::GatewayRules;
use crate::gateway::offers::{self, HostView, Offers};
use crate::gateway::policy_routes::PolicyRoutes;
use crate::host::Host;
use crate::interfaces::overlap::Overlap;
use crate::linux::nftables::{self, RulesetWatch};
use crate::linux::{Netlink, sys};
use crate::problems::{Check, Task};
use crate::settings::Settings;

const SETTLE: Duration = Duration::from_millis(100);
/// The time between passes without news, for a gateway and for any other host.
const GATEWAY_WATCH: Duration = Duration::from_millis(500);
const ROUTINE: Duration = Duration::from_secs(30);

pub struct Policy {
    host: Host,
    guests: GuestNetwork,
    netlink: Netlink,
    forwarding: Forwarding,
    rules: Rules,
    /// While there are rules: how the kernel listed them, and news of changes that others make.
    guard: Option<(Option<String>, RulesetWatch)>,
    policy_routes: PolicyRoutes,
    offers: Offers,
    registration: Registration,
}

/// The networks that this host routes into the mesh: the approved ones that others offer, and the
/// internet if it is not to go the host's own way. The node refuses what it cannot carry.
fn reachable(node: &Node, settings: &Settings) -> Vec<IpNet> {
    let is_wanted = |net: &IpNet| match net.prefix_len() {
        0 => settings.uses_uplink(),
        _ => settings.gateway.subnets.0.iter().all(|own| own.0 != *net),
    };
    let theirs =
        (node.offers().iter()).filter(|offer| offer.approved && offer.gateway != node.me().id);
    let mut networks: BTreeSet<_> = theirs
        .map(|offer| offer.network)
        .filter(is_wanted)
        .collect();

    if settings.uses_uplink() && !settings.gateway.fall_back {
        networks.insert(IpNet::default());
    }
    // IPv6 must not go past an uplink that lacks it.
    if networks.contains(&IpNet::default()) {
        networks.insert(Ipv6Net::default().into());
    }
    networks.into_iter().collect()
}

/// A message if this host is set to use an uplink and none is on offer.
fn missing_uplink(node: &Node, settings: &Settings) -> Option<String> {
    let is_uplink = |offer: &Offer| {
        offer.approved && offer.gateway != node.me().id && offer.network == IpNet::default()
    };
    let fate = if settings.gateway.fall_back {
        "goes this host's own way"
    } else {
        "is refused"
    };
    (settings.uses_uplink() && !node.offers().iter().any(is_uplink)).then(|| format!(
        "`gateway.use_uplink` is set and no approved gateway offers the IPv4 internet, so that traffic {fate}; see `meshd gateway list`, and run `meshd doctor` on the gateway"
    ))
}

/// The subnets that have devices.
fn device_subnets(node: &Node) -> BTreeSet<IpNet> {
    let hosts = node.devices().iter().map(|device| device.host);
    let subnets = hosts.filter_map(|host| node.device_subnet(host));
    subnets.map(IpNet::V4).collect()
}

/// The mesh's IPv4 range and IPv6 prefix.
fn ranges(node: &Node) -> [IpNet; 2] {
    let ipv6 = Ipv6Net::new_assert(node.me().ipv6, 64).trunc();
    [
        node.membership().network.ipv4_range.net().into(),
        ipv6.into(),
    ]
}

impl Policy {
    pub fn new(host: Host, guests: GuestNetwork, netlink: Netlink) -> Self {
        Self {
            forwarding: Forwarding::new(host.state.runtime()),
            host,
            guests,
            netlink,
            rules: Rules::default(),
            guard: None,
            policy_routes: PolicyRoutes::default(),
            offers: Offers::default(),
            registration: Registration::default(),
        }
    }

    /// Call before the mesh interface is made, so that it is never without its firewall.
    pub async fn start(&mut self) -> Result<()> {
        let settings = self.host.settings.borrow().clone();
        if settings.tunnel.enabled {
            // Removes what a daemon that was killed may have left behind.
            self.forwarding.restore();
            // A message that cannot be sent ends its connection, and qemu-user sends no rules.
            Netlink::connect()?
                .clear_policy_routes(settings.peer_port())
                .await;
            if !settings.firewall.enabled {
                self.rules.apply(settings.tunnel.name.as_str()).ok();
            }
            self.set_rules(&settings, None, GuestPlan::default(), false)
                .await?;
        }
        Ok(())
    }

    pub async fn follow(&mut self, mut changes: watch::Receiver<()>) -> Result<()> {
        let Host {
            settings,
            directory,
            interfaces: interface_state,
            ..
        } = self.host.clone();
        let mut settings = settings.subscribe();
        let mut directory = directory.subscribe();
        let mut interface_state = interface_state;
        loop {
            let current = settings.borrow_and_update().clone();
            let result = if current.tunnel.enabled {
                self.reconcile(&current).await
            } else {
                Ok(())
            };
            let failure = result.err().map(|error| format!("{error:#}"));
            if self.host.problems.failure(Task::Policy) != failure
                && let Some(failure) = &failure
            {
                tracing::warn!("{failure}");
            }
            self.host.problems.set_failure(Task::Policy, failure);
            tokio::select! {
                Some(()) = OptionFuture::from(self.guard.as_mut().map(|(_, watch)| watch.changed())) => {
                    self.check_rules(&current).await?;
                    self.offers.firewall.repeat();
                    continue;
                }
                Ok(()) = changes.changed() => {}
                Ok(()) = settings.changed() => {}
                Ok(()) = directory.changed() => {}
                Ok(()) = interface_state.changed() => {}
                () = tokio::time::sleep(if current.gateway.offers_anything() { GATEWAY_WATCH } else { ROUTINE }) => continue,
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

    /// Takes charge of forwarding for a gateway to `networks`, and returns the rules that it needs.
    async fn claim_forwarding(
        &mut self,
        settings: &Settings,
        host: &HostView,
        networks: &[IpNet],
    ) -> Result<GatewayRules> {
        let routers = host.devices.iter().filter(|device| {
            device.name != "lo"
                && (device.addresses.iter()).any(|address| address.net.addr().is_ipv4())
        });
        self.forwarding
            .claim(routers.map(|device| device.name.as_str()))?;
        let has_ipv6 = networks.iter().any(|network| network.addr().is_ipv6());
        let opened = host.devices.iter().filter(|device| {
            self.forwarding.ours.contains(&device.name)
                && device.name != settings.tunnel.name.as_str()
        });
        let addresses = host.devices.iter().flat_map(|device| &device.addresses);
        let lans: BTreeSet<_> = addresses.map(|address| address.net.trunc()).collect();
        let approved = self.host.engine.call(|engine| {
            let node = &engine.node;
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
            opened_by_us: opened.map(|device| device.index).collect(),
            has_opened_ipv6: self.forwarding.claim_ipv6(has_ipv6)?,
        })
    }

    async fn apply(&mut self, settings: &Settings, rules: Rules) -> Result<()> {
        if rules == self.rules || (rules.is_empty() && self.rules.is_empty()) {
            return Ok(());
        }
        let tunnel = settings.tunnel.name.clone();
        let watch = (!rules.is_empty()).then(RulesetWatch::open);
        let apply = move || {
            let applied = rules.apply(tunnel.as_str());
            applied.map(|()| (rules, nftables::listing(tunnel.as_str())))
        };
        let (rules, listing) = tokio::task::spawn_blocking(apply).await??;
        self.rules = rules;
        let watch = watch.and_then(Result::ok).filter(|_| listing.is_some());
        self.guard = watch.map(|watch| (listing, watch));
        Ok(())
    }

    /// If the guests' rules are refused, the access point stays off, and the rest is set without.
    async fn set_rules(
        &mut self,
        settings: &Settings,
        gateway: Option<GatewayRules>,
        guests: GuestPlan,
        uses_uplink: bool,
    ) -> Result<()> {
        let wanted = settings.clone();
        let rules = self.host.engine.call(move |engine| Rules {
            openings: openings(&engine.node, &wanted),
            gateway,
            guests: None,
            uses_uplink,
            ranges: ranges(&engine.node),
            mtu: wanted.scheme().mtu(),
        });
        let rules = rules.await?;
        let mut confinement = None;
        if let Some(own) = &guests.rules {
            let whole = Rules {
                guests: Some(own.clone()),
                ..rules.clone()
            };
            let applied = self.apply(settings, whole).await;
            confinement = Some((
                own.interface.clone(),
                applied.map_err(|error| format!("{error:#}")),
            ));
        }
        let is_confined = matches!(confinement, Some((_, Ok(()))));
        self.guests.take_plan(guests, confinement);
        if !is_confined {
            self.apply(settings, rules).await?;
        }
        self.forwarding.turn_on()
    }

    async fn view_host(&self) -> Result<HostView> {
        let has_ipv6 = self.host.interfaces.borrow().has_ipv6;
        Ok(HostView {
            devices: self.netlink.devices().await?,
            routes: self.netlink.routes().await?,
            ranges: self.host.engine.call(|engine| ranges(&engine.node)).await?,
            has_ipv6,
        })
    }

    /// Sets the host up as a gateway, if it is one. Returns the networks that it can offer, and a
    /// message about each of the others.
    async fn prepare(
        &mut self,
        settings: &Settings,
        host: &HostView,
        uses_uplink: bool,
    ) -> Result<(Vec<IpNet>, Vec<String>)> {
        let networks = offers::configured(settings, host);
        let wanted = settings.clone();
        let addresses = host.devices.iter().flat_map(|device| &device.addresses);
        let lans = Vec::from_iter(addresses.map(|address| address.net.trunc()));
        let guests = self
            .host
            .engine
            .call(move |engine| guest_plan(&engine.node, &wanted, &lans));
        let guests = guests.await?;
        if networks.is_empty() {
            match guests.rules.as_ref().filter(|rules| rules.forwards()) {
                Some(rules) => self
                    .forwarding
                    .claim_only(&[&rules.interface, settings.tunnel.name.as_str()])?,
                None => self.forwarding.restore(),
            }
            let set = self.set_rules(settings, None, guests, uses_uplink).await;
            return set.map(|()| Default::default());
        }
        let gateway = self.claim_forwarding(settings, host, &networks).await?;
        self.set_rules(settings, Some(gateway), guests, uses_uplink)
            .await?;
        let verdicts =
            self.offers
                .review(&self.host.engine, &self.netlink, settings, host, &networks);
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
                .firewall
                .resolver_problem(settings.tunnel.name.as_str()),
        );
        Ok((offered, problems))
    }

    async fn reconcile(&mut self, settings: &Settings) -> Result<()> {
        self.guests.until_others_closed(settings).await;
        let host = self.view_host().await?;
        let wanted = settings.clone();
        let view = move |node: &Node| {
            (
                reachable(node, &wanted),
                node.me().ipv4,
                missing_uplink(node, &wanted),
            )
        };
        let (networks, address, missing_uplink) = self
            .host
            .engine
            .call(move |engine| view(&engine.node))
            .await?;
        let uses_uplink = networks.iter().any(|net| net.prefix_len() == 0);

        let prepared = self.prepare(settings, &host, uses_uplink).await;
        let (offered, mut problems) = prepared.as_ref().cloned().unwrap_or_default();
        problems.extend(missing_uplink);
        if problems.is_empty() {
            problems.extend(
                self.host
                    .engine
                    .call(|engine| offers::departure(&engine.node))
                    .await?,
            );
        }
        self.host.problems.report(Check::Gateway, problems);
        let [down, up] = settings.gateway.kbps();
        let offer = move |node: &mut Node| {
            node.set_uplink_kbps(down, up);
            node.offer_networks(sys::now(), &offered);
        };
        self.host
            .engine
            .call(move |engine| offer(&mut engine.node))
            .await?;

        self.set_routes(settings, &host, networks).await?;
        if settings.dns.enabled {
            let tunnel_index = self.policy_routes.tunnel_index;
            self.registration
                .keep(tunnel_index, address, uses_uplink)
                .await?;
        }
        prepared.map(drop)
    }

    async fn set_routes(
        &mut self,
        settings: &Settings,
        host: &HostView,
        mut networks: Vec<IpNet>,
    ) -> Result<()> {
        let tunnel_index = self.host.interfaces.borrow().tunnel_index;
        let others = host
            .devices
            .iter()
            .filter(|device| device.index != tunnel_index);
        let addresses = others
            .flat_map(|device| &device.addresses)
            .map(|address| address.net.addr());
        let is_routable = |address: &IpAddr| match address {
            IpAddr::V4(address) => meshcore::ip::is_forwardable(*address),
            IpAddr::V6(address) => !address.is_loopback() && !address.is_unicast_link_local(),
        };
        let own_addresses: Vec<_> = addresses.filter(is_routable).collect();
        let has_any_ipv6 = host.has_ipv6 || own_addresses.iter().any(IpAddr::is_ipv6);
        networks.retain(|network| network.addr().is_ipv4() || has_any_ipv6);
        let (devices, routes, name_servers) =
            (host.devices.clone(), host.routes.clone(), own_servers());
        let inside = self.host.engine.call(move |engine| {
            let overlap = Overlap::find(&engine.node, &devices, &routes, &name_servers);
            let (mut networks, clashes) = overlap
                .map(|overlap| overlap.member_routes(&engine.node))
                .unwrap_or_default();
            networks.extend(device_subnets(&engine.node));
            (networks, clashes)
        });
        let (inside, clashes) = inside.await?;
        self.host.problems.report(Check::AddressOverlap, clashes);
        let policy_routes = PolicyRoutes {
            networks,
            inside,
            own_addresses,
            tunnel_name: settings.tunnel.name.to_string(),
            tunnel_index,
            has_ipv6: host.has_ipv6,
            peer_port: settings.peer_port(),
        };
        let old = std::mem::replace(&mut self.policy_routes, policy_routes);
        self.netlink
            .set_policy_routes(&old, &self.policy_routes)
            .await
    }

    /// Call once the mesh interface is gone.
    pub async fn release(&mut self) {
        self.forwarding.restore();
        let none = PolicyRoutes::default();
        self.netlink
            .set_policy_routes(&self.policy_routes, &none)
            .await
            .ok();
        let tunnel = self.host.settings.borrow().tunnel.name.clone();
        if !self.rules.is_empty()
            && let Err(error) = Rules::default().apply(tunnel.as_str())
        {
            tracing::warn!("{error:#}");
        }
    }
}
