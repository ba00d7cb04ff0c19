//! Keeping the host's firewall table, forwarding and routes in step with the settings and the
//! directory. The gateway and guests share those, so their parts are put together here.

use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use meshcore::Node;
use tokio::sync::watch;

use super::firewall::{Rules, Table, openings};
use crate::access::guests::network::GuestNetwork;
use crate::access::guests::plan::{GuestPlan, guest_plan};
use crate::access::guests::settings::GuestSettings;
use crate::dns::Registration;
use crate::gateway::Gateway;
use crate::gateway::nftables::GatewayRules;
use crate::gateway::offers::{self, HostView, ranges};
use crate::gateway::routes::{missing_uplink, reachable};
use crate::host::Host;
use crate::linux::Netlink;
use crate::problems::Task;
use crate::settings::Settings;

const SETTLE: Duration = Duration::from_millis(100);
/// The time between passes without news, for a gateway and for any other host.
const GATEWAY_WATCH: Duration = Duration::from_millis(500);
const ROUTINE: Duration = Duration::from_secs(30);

pub struct Policy {
    host: Host,
    guests: GuestNetwork,
    gateway: Gateway,
    table: Table,
    registration: Registration,
}

impl Policy {
    pub fn new(host: Host, guests: GuestNetwork, netlink: Netlink) -> Self {
        Self {
            gateway: Gateway::new(host.clone(), netlink),
            host,
            guests,
            table: Table::default(),
            registration: Registration::default(),
        }
    }

    /// Call before the mesh interface is made, so that it is never without its firewall.
    pub async fn start(&mut self) -> Result<()> {
        let settings = self.host.settings.borrow().clone();
        if settings.tunnel.enabled {
            self.gateway.clear(&settings).await?;
            if !settings.firewall.enabled {
                Rules::default().apply(settings.tunnel.name.as_str()).ok();
            }
            self.set_rules(&settings, None, GuestPlan::default(), false)
                .await?;
        }
        Ok(())
    }

    pub async fn follow(&mut self, mut changes: watch::Receiver<()>) -> Result<()> {
        let mut settings = self.host.settings.subscribe();
        let mut guest_settings = self.guests.settings.subscribe();
        let mut directory = self.host.directory.subscribe();
        let mut interface_state = self.host.interfaces.clone();
        loop {
            let current = settings.borrow_and_update().clone();
            let guests = guest_settings.borrow_and_update().clone();
            let result = if current.tunnel.enabled {
                self.reconcile(&current, guests).await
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
                () = self.table.changed() => {
                    self.table.check(&current).await?;
                    self.gateway.probe_again();
                    continue;
                }
                Ok(()) = changes.changed() => {}
                Ok(()) = settings.changed() => {}
                Ok(()) = guest_settings.changed() => {}
                Ok(()) = directory.changed() => {}
                Ok(()) = interface_state.changed() => {}
                () = tokio::time::sleep(if current.gateway.offers_anything() { GATEWAY_WATCH } else { ROUTINE }) => continue,
            }
            tokio::time::sleep(SETTLE).await;
            changes.mark_unchanged();
        }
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
        let rules = self.host.node(move |node| Rules {
            openings: openings(node, &wanted),
            gateway,
            guests: None,
            uses_uplink,
            ranges: ranges(node),
            mtu: wanted.scheme().mtu(),
        });
        let rules = rules.await?;
        let mut confinement = None;
        if let Some(own) = &guests.rules {
            let whole = Rules {
                guests: Some(own.clone()),
                ..rules.clone()
            };
            let applied = self.table.apply(settings, whole).await;
            confinement = Some((
                own.interface.clone(),
                applied.map_err(|error| format!("{error:#}")),
            ));
        }
        let is_confined = matches!(confinement, Some((_, Ok(()))));
        self.guests.take_plan(guests, confinement);
        if !is_confined {
            self.table.apply(settings, rules).await?;
        }
        self.gateway.forwarding.turn_on()
    }

    /// Sets the host up as a gateway, if it is one. Returns the networks that it can offer, and a
    /// message about each of the others.
    async fn prepare(
        &mut self,
        settings: &Settings,
        guests: GuestSettings,
        view: &HostView,
        uses_uplink: bool,
    ) -> Result<(Vec<IpNet>, Vec<String>)> {
        let networks = offers::configured(settings, view);
        let wanted = settings.clone();
        let addresses = view.netdevs.iter().flat_map(|netdev| &netdev.addresses);
        let lans = Vec::from_iter(addresses.map(|address| address.net.trunc()));
        let guests = self
            .host
            .node(move |node| guest_plan(node, &wanted, &guests, &lans));
        let guests = guests.await?;
        if networks.is_empty() {
            match guests.rules.as_ref().filter(|rules| rules.forwards()) {
                Some(rules) => self
                    .gateway
                    .forwarding
                    .claim_only(&[&rules.interface, settings.tunnel.name.as_str()])?,
                None => self.gateway.forwarding.restore(),
            }
            let set = self.set_rules(settings, None, guests, uses_uplink).await;
            return set.map(|()| Default::default());
        }
        let gateway = self
            .gateway
            .claim_forwarding(settings, view, &networks)
            .await?;
        self.set_rules(settings, Some(gateway), guests, uses_uplink)
            .await?;
        self.gateway.review(settings, view, &networks).await
    }

    async fn reconcile(&mut self, settings: &Settings, guests: GuestSettings) -> Result<()> {
        self.guests.until_others_closed(&guests).await;
        let view = self.gateway.view_host().await?;
        let wanted = settings.clone();
        let look = move |node: &Node| {
            (
                reachable(node, &wanted),
                node.me().ipv4,
                missing_uplink(node, &wanted),
            )
        };
        let (networks, address, missing_uplink) = self.host.node(move |node| look(node)).await?;
        let uses_uplink = networks.iter().any(|net| net.prefix_len() == 0);

        let prepared = self.prepare(settings, guests, &view, uses_uplink).await;
        let (offered, mut problems) = prepared.as_ref().cloned().unwrap_or_default();
        problems.extend(missing_uplink);
        self.gateway.announce(settings, offered, problems).await?;
        self.gateway.set_routes(settings, &view, networks).await?;
        if settings.dns.enabled {
            let tunnel_index = self.gateway.tunnel_index();
            self.registration
                .keep(tunnel_index, address, uses_uplink)
                .await?;
        }
        prepared.map(drop)
    }

    /// Call once the mesh interface is gone.
    pub async fn release(&mut self) {
        self.gateway.release().await;
        let tunnel = self.host.settings.borrow().tunnel.name.clone();
        self.table.remove(tunnel.as_str());
    }
}
