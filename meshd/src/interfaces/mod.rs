//! Keeping the engine's sockets and the mesh interface in step with the host's interfaces.
//!
//! Netlink notifications only say when to reconcile. Each pass compares the whole wanted state with
//! the kernel's, so a lost notification or an unforeseen order of events cannot leave anything
//! wrong for long.

pub mod doctor;
pub mod overlap;
pub mod peers;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::future::OptionFuture;
use ipnet::IpNet;
use meshcore::{Interface, InterfaceId, Node, limits};
use tokio::sync::{Notify, watch};

use self::overlap::Overlap;
use crate::dns::own_servers::own_servers;
use crate::engine::{Handle, Socket, Tun};
use crate::host::{InterfaceState, Underlay};
use crate::linux::nftables::RulesetWatch;
use crate::linux::{Netdev, Netlink};
use crate::radio::cells::CellRequests;
use crate::radio::wifi::Wifi;
use crate::settings::{RadioSlot, Settings};

/// Lets a burst of notifications end.
const SETTLE: Duration = Duration::from_millis(30);
/// The time between passes without a notification, while something is wrong and while all is well.
const RETRY: Duration = Duration::from_secs(2);
const ROUTINE: Duration = Duration::from_secs(30);

pub struct Interfaces {
    engine: Handle,
    netlink: Netlink,
    settings: Settings,
    new_settings: watch::Receiver<Settings>,
    radios: BTreeMap<RadioSlot, Wifi>,
    cells: watch::Receiver<CellRequests>,
    attached: BTreeMap<InterfaceId, Interface>,
    interface_state: watch::Sender<InterfaceState>,
}

impl Interfaces {
    pub fn new(
        engine: Handle,
        netlink: Netlink,
        new_settings: watch::Receiver<Settings>,
        radios: BTreeMap<RadioSlot, Wifi>,
        cells: watch::Receiver<CellRequests>,
    ) -> Self {
        let settings = new_settings.borrow().clone();
        Self {
            engine,
            netlink,
            settings,
            new_settings,
            radios,
            cells,
            attached: BTreeMap::new(),
            interface_state: watch::Sender::default(),
        }
    }

    pub fn subscribe(&self) -> watch::Receiver<InterfaceState> {
        self.interface_state.subscribe()
    }

    /// The first pass. What would only be a warning later is an error now, while the operator is
    /// watching.
    pub async fn start(&mut self) -> Result<()> {
        self.ensure_tun().await?;
        for netdev in self
            .netlink
            .netdevs()
            .await?
            .iter()
            .filter(|netdev| self.settings.uses(netdev))
        {
            if let Err(error) = Socket::check_port(&netdev.name, self.settings.port())
                && error.raw_os_error() != Some(libc::ENODEV)
            {
                bail!("cannot use {}: {}", netdev.name, self.explain(&error));
            }
        }
        self.reconcile().await
    }

    pub async fn follow(
        &mut self,
        mut changes: watch::Receiver<()>,
        renumbered: Arc<Notify>,
    ) -> Result<()> {
        let mut failed = false;
        let mut ruleset = (!self.radios.is_empty())
            .then(RulesetWatch::open)
            .and_then(Result::ok);
        loop {
            let troubled = |state: &InterfaceState| {
                !state.problems.is_empty() || state.links.iter().any(|link| link.problem.is_some())
            };
            let pause = if failed || troubled(&self.interface_state.borrow()) {
                RETRY
            } else {
                ROUTINE
            };
            tokio::select! {
                Ok(()) = changes.changed() => tokio::time::sleep(SETTLE).await,
                Ok(()) = self.new_settings.changed() => self.settings = self.new_settings.borrow().clone(),
                Ok(()) = self.cells.changed() => {}
                Some(()) = OptionFuture::from(ruleset.as_mut().map(RulesetWatch::changed)) => {}
                () = renumbered.notified() => {}
                () = tokio::time::sleep(pause) => {}
            }
            changes.mark_unchanged();
            let result = self.reconcile().await;
            if let (Err(error), false) = (&result, failed) {
                tracing::warn!("{error:#}");
            }
            failed = result.is_err();
        }
    }

    pub async fn release(&mut self) {
        for wifi in self.radios.values_mut() {
            wifi.release().await;
        }
    }

    fn explain(&self, error: &io::Error) -> String {
        let port = self.settings.port();
        match error.raw_os_error() {
            Some(libc::EADDRINUSE) => {
                format!(
                    "UDP port {port} is in use; stop the program that has it (see `ss -ulpn`), or change `link.port` on every member"
                )
            }
            Some(libc::EAFNOSUPPORT) => {
                "this kernel has IPv6 turned off; remove ipv6.disable=1 from its command line"
                    .to_owned()
            }
            _ => format!("its socket cannot be opened: {error}"),
        }
    }

    async fn ensure_tun(&self) -> Result<()> {
        if self.settings.tunnel.enabled && self.engine.call(|engine| engine.tun.is_none()).await? {
            let tun = Tun::open(
                self.settings.tunnel.name.as_str(),
                self.settings.tunnel.offloads,
            )?;
            self.engine.call(|engine| engine.set_tun(tun)).await?;
        }
        Ok(())
    }

    async fn reconcile(&mut self) -> Result<()> {
        self.ensure_tun().await?;
        let mut netdevs = self.netlink.netdevs().await?;
        self.keep_cables_addressed(&mut netdevs).await;
        let tunnel_index = netdevs
            .iter()
            .find(|netdev| netdev.name == self.settings.tunnel.name.as_str())
            .map_or(0, |netdev| netdev.index);
        let mut interface_state = InterfaceState {
            tunnel_index,
            ..InterfaceState::default()
        };
        if self.settings.tunnel.enabled {
            self.configure_overlay(&netdevs, &mut interface_state)
                .await?;
        }
        let wanted: Vec<&Netdev> = netdevs
            .iter()
            .filter(|netdev| self.settings.uses(netdev))
            .collect();
        let ready: Vec<Interface> = wanted
            .iter()
            .filter_map(|netdev| netdev.readiness_with(self.address_on(netdev)).ok())
            .collect();
        for (id, _) in self
            .attached
            .extract_if(.., |_, interface| !ready.contains(interface))
            .collect::<Vec<_>>()
        {
            self.engine.call(move |engine| engine.detach(id)).await?;
        }
        for netdev in wanted {
            interface_state
                .names
                .insert(InterfaceId(netdev.index), netdev.name.clone());
            interface_state.links.push(Underlay {
                name: netdev.name.clone(),
                problem: self.attach(netdev).await.err(),
            });
        }
        for name in self
            .settings
            .named_interfaces()
            .filter(|name| netdevs.iter().all(|netdev| netdev.name != name.as_str()))
        {
            let problem = Some("there is no such interface; `ip link` lists them".to_owned());
            interface_state.links.push(Underlay {
                name: name.to_string(),
                problem,
            });
        }
        if interface_state.links.is_empty() && !self.settings.has_distant_peers() {
            interface_state
                .problems
                .push("there is no interface to find neighbours on; connect one, or name one with --interface".into());
        }
        log_changes(
            &self.interface_state.send_replace(interface_state.clone()),
            &interface_state,
        );
        Ok(())
    }

    /// The link-local address that the transport is using on `netdev`.
    fn address_on(&self, netdev: &Netdev) -> Option<std::net::Ipv6Addr> {
        let attached = self.attached.get(&InterfaceId(netdev.index));
        let unchanged = attached.filter(|interface| interface.mac == netdev.mac);
        unchanged.map(|interface| interface.address)
    }

    /// Puts back the addresses that NetworkManager has removed. A failure shows as an interface that
    /// is not ready.
    async fn keep_cables_addressed(&self, netdevs: &mut [Netdev]) {
        for netdev in netdevs {
            let is_ours = self.settings.wifi.slot_of(&netdev.name).is_some();
            if is_ours || !self.settings.uses(netdev) || !netdev.depends_on_network_manager() {
                continue;
            }
            match self.address_on(netdev) {
                Some(in_use) => self.netlink.keep_link_local(netdev, in_use).await.ok(),
                None => self.netlink.restore_link_local(netdev).await.ok(),
            };
        }
    }

    /// Puts `netdev` into its cell, if it is one of our radios.
    async fn tune(&mut self, netdev: &Netdev) -> Result<()> {
        let slot = self.settings.wifi.slot_of(&netdev.name);
        let Some((slot, wifi)) = slot.and_then(|slot| Some((slot, self.radios.get_mut(&slot)?)))
        else {
            return Ok(());
        };
        let cell = self.cells.borrow()[&slot].clone();
        let id = InterfaceId(netdev.index);
        // What was measured in one cell says nothing of another.
        if wifi.ensure(&self.netlink, netdev, &cell).await? && self.attached.remove(&id).is_some() {
            self.engine.call(move |engine| engine.detach(id)).await?;
        }
        Ok(())
    }

    async fn attach(&mut self, netdev: &Netdev) -> Result<(), String> {
        (self.tune(netdev).await).map_err(|error| format!("{error:#}"))?;
        let interface = netdev.readiness_with(self.address_on(netdev))?;
        if self.attached.contains_key(&interface.id) {
            return Ok(());
        } else if self.attached.len() + usize::from(self.settings.has_distant_peers())
            >= limits::INTERFACES
        {
            return Err(format!(
                "{} interfaces are in use already; name the wanted ones",
                limits::INTERFACES
            ));
        }
        let socket = Socket::open(
            &netdev.name,
            &interface,
            self.settings.port(),
            self.settings.tunnel.offloads,
        );
        let socket = socket.map_err(|error| self.explain(&error))?;
        self.engine
            .call(move |engine| engine.attach(interface, socket))
            .await
            .map_err(|error| error.to_string())?;
        self.attached.insert(interface.id, interface);
        Ok(())
    }

    async fn configure_overlay(
        &self,
        netdevs: &[Netdev],
        interface_state: &mut InterfaceState,
    ) -> Result<()> {
        let name = self.settings.tunnel.name.as_str();
        let Some(netdev) = netdevs.iter().find(|netdev| netdev.name == name) else {
            // It was renamed, or is being removed. Closing it lets the next pass make it afresh.
            self.engine.call(|engine| engine.tun = None).await?;
            return None.with_context(|| format!("the interface {name} has disappeared"));
        };
        let (all, routes, name_servers) = (
            netdevs.to_vec(),
            self.netlink.routes().await?,
            own_servers(),
        );
        let look = move |node: &Node| {
            let is_overlapped = Overlap::find(node, &all, &routes, &name_servers).is_some();
            (
                node.me().clone(),
                node.membership().network.ipv4_range,
                is_overlapped,
            )
        };
        let (me, range, is_overlapped) = self.engine.call(move |engine| look(&engine.node)).await?;
        self.netlink
            .raise(netdev, self.settings.scheme().mtu())
            .await?;
        interface_state.ipv4 = Some(me.ipv4);
        interface_state.has_ipv6 = netdev.has_ipv6();
        let problems = &mut interface_state.problems;
        if !interface_state.has_ipv6 {
            problems.push(format!(
                "IPv6 is turned off on {name}, so this host has no IPv6 address in the mesh; run `sudo sysctl net/ipv6/conf/{name}/disable_ipv6=0`, and keep net.ipv6.conf.default.disable_ipv6 at 0"
            ));
        }
        for (address, prefix_len) in [
            (me.ipv4.into(), range.net().prefix_len()),
            (me.ipv6.into(), 64),
            (me.id.link_local().into(), 64),
        ] {
            if matches!(address, std::net::IpAddr::V6(_)) && !interface_state.has_ipv6 {
                continue;
            }
            let net = IpNet::new(address, prefix_len)?;
            let assigned = if address.is_ipv4() && is_overlapped {
                self.netlink.remove_prefix_route(netdev, net).await;
                self.netlink.add_address(netdev, net).await
            } else {
                self.netlink.assign(netdev, net).await
            };
            problems.extend(assigned.err().map(|error| format!("{error:#}")));
        }
        let routed = self
            .netlink
            .route_multicast(netdev, self.settings.multicast.route)
            .await;
        problems.extend(routed.err().map(|error| format!("{error:#}")));
        Ok(())
    }
}

fn log_changes(old: &InterfaceState, new: &InterfaceState) {
    for Underlay { name, problem } in new.links.iter().filter(|link| !old.links.contains(link)) {
        match problem {
            Some(problem) => tracing::info!("waiting for {name}: {problem}"),
            None => tracing::info!("looking for neighbours on {name}"),
        }
    }
    for problem in new
        .problems
        .iter()
        .filter(|problem| !old.problems.contains(problem))
    {
        tracing::warn!("{problem}");
    }
}
