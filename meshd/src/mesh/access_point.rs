//! Running the guests' network that `meshd guests start` asked for, and giving everything back.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ipnet::IpNet;
use rtnetlink::packet_route::link::LinkFlags;
use tokio::sync::{Mutex, watch};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::Mesh;
use super::firewall::GuestPlan;
use super::radio_takeover::{Found, Takeover};
use crate::access::hostapd::Hostapd;
use crate::access::{self, PORTAL_API, dhcp, firewall_watch};
use crate::dns::{self, Audience, GuestAccess, PORTAL, Resolver};
use crate::doctor::Check;
use crate::net::nftables::GuestRules;
use crate::net::radio::{self, Radios};
use crate::net::{Device, Netlink};
use crate::settings::{AccessPoint, InterfaceName, Settings};

/// The pause after a failure, and between looks at the interface.
const RETRY: Duration = Duration::from_secs(5);
const WATCH: Duration = Duration::from_secs(2);
/// Gigabit Ethernet negotiates for up to about four seconds.
const CARRIER_TIMEOUT: Duration = Duration::from_secs(5);
const CARRIER_WATCH: Duration = Duration::from_millis(500);
/// Longer than hostapd is given to end.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(10);

/// An interface's name, and whether the rules that confine its guests are in force.
type Confinement = Option<(String, Result<(), String>)>;

/// What the tasks that serve guests tell each other.
#[derive(Clone, Default)]
pub struct GuestNetwork {
    pub access: watch::Sender<GuestAccess>,
    confinement: watch::Sender<Confinement>,
    /// The interface on which there may be guests, whose rules must therefore stay.
    open_on: watch::Sender<Option<InterfaceName>>,
    /// What of the settings cannot be had.
    problems: watch::Sender<Vec<String>>,
    /// The access point that is running or has failed, and why it has. It is absent once all has
    /// been given back.
    pub outcome: watch::Sender<Option<(AccessPoint, Result<(), String>)>>,
    /// What is wrong with one that is running: its cable, another DHCP server on that, and other
    /// firewalls.
    has_no_carrier: watch::Sender<bool>,
    rival: watch::Sender<Option<Ipv4Addr>>,
    blocked: watch::Sender<Vec<String>>,
    /// Why the last interface could not be given back, if it could not.
    pub unreturned: watch::Sender<Option<String>>,
    /// Held while a command starts or stops the network.
    pub command: Arc<Mutex<()>>,
}

impl GuestNetwork {
    fn no_carrier(interface: &InterfaceName) -> String {
        format!(
            "the guests' interface {interface} has no carrier; plug its cable in, and switch on what is at the other end"
        )
    }

    /// Waits for the link of a cable that has just been brought up.
    pub async fn until_carrier(&self, interface: &InterfaceName) -> Result<()> {
        let mut has_none = self.has_no_carrier.subscribe();
        let found = timeout(CARRIER_TIMEOUT, has_none.wait_for(|has_none| !has_none)).await;
        found
            .map(drop)
            .map_err(|_| anyhow!(Self::no_carrier(interface)))
    }

    pub(super) fn take_plan(&self, plan: GuestPlan, confinement: Confinement) {
        let has_internet = plan.rules.is_some_and(|rules| rules.internet.is_some());
        self.access.send_modify(|access| {
            access.services = plan.names;
            access.has_internet = has_internet;
        });
        self.problems.send_replace(plan.problems);
        self.confinement.send_replace(confinement);
    }

    pub fn problems(&self) -> Vec<(Check, String)> {
        let mut all = Vec::new();
        match &*self.outcome.borrow() {
            Some((_, Err(why))) => all.push(why.clone()),
            Some((AccessPoint { interface, .. }, Ok(()))) => {
                all.extend(
                    self.has_no_carrier
                        .borrow()
                        .then(|| Self::no_carrier(interface)),
                );
                all.extend(self.rival.borrow().map(|server| {
                    format!("a phone on {interface} has chosen the DHCP server {server} instead of this host; turn DHCP off on that access point or router")
                }));
                all.extend(self.blocked.borrow().clone());
            }
            None => {}
        }
        all.extend(self.unreturned.borrow().clone());
        all.extend(self.problems.borrow().clone());
        Vec::from_iter(all.into_iter().map(|message| (Check::Guests, message)))
    }

    /// Waits until no interface has guests but the one that `settings` have rules for.
    pub(super) async fn until_others_closed(&self, settings: &Settings) {
        let wanted = settings.guests.access_point.as_ref();
        let is_covered = |open: &Option<InterfaceName>| {
            open.is_none() || open.as_ref() == wanted.map(|wanted| &wanted.interface)
        };
        let mut newer = self.open_on.subscribe();
        // The settings may have changed back meanwhile.
        timeout(RELEASE_TIMEOUT, newer.wait_for(is_covered))
            .await
            .ok();
    }

    /// Waits until the guests of `interface` are confined, or no longer are.
    async fn until_confined(&self, interface: &str, wanted: bool) -> Result<()> {
        let state = |now: &Confinement| {
            now.clone()
                .filter(|(name, _)| name == interface)
                .map(|(_, state)| state)
        };
        let is_settled = |now: &Confinement| match state(now) {
            Some(Ok(())) => wanted,
            Some(Err(_)) => true,
            None => !wanted,
        };
        let settled = state(&*self.confinement.subscribe().wait_for(is_settled).await?);
        settled.unwrap_or(Ok(())).map_err(|why| anyhow!(why))
    }
}

/// The guests' interface and its hostapd. It outlives its task, to give them back.
pub struct Runner {
    mesh: Mesh,
    hostapd: Option<Hostapd>,
    dhcp: dhcp::Service,
}

impl Runner {
    pub fn new(mesh: Mesh) -> Self {
        Self {
            dhcp: dhcp::Service::open(&mesh.state, &mesh.network),
            mesh,
            hostapd: None,
        }
    }

    fn file(&self, name: &str) -> PathBuf {
        self.mesh.state.runtime().join(name)
    }

    fn note(&self) -> PathBuf {
        self.file("guests-radio.json")
    }

    fn addresses(&self) -> [IpNet; 2] {
        let portal = std::net::IpAddr::from(PORTAL);
        [access::gateway(&self.mesh.network).into(), portal.into()]
    }

    pub async fn follow(&mut self) -> Result<()> {
        let mut settings = self.mesh.settings.subscribe();
        let outcome = self.mesh.guests.outcome.clone();
        let wish =
            |settings: &Settings| (settings.guests.access_point.clone(), settings.guests.port());
        loop {
            let wanted = wish(&settings.borrow());

            self.release().await;
            outcome.send_replace(None);
            let keep_running = async {
                let Some(access_point) = &wanted.0 else {
                    return std::future::pending().await;
                };
                loop {
                    let Err(error) = self.run(access_point).await;
                    let why = format!(
                        "the guests' network on {} is down: {error:#}",
                        access_point.interface
                    );
                    let failure = Some((access_point.clone(), Err(why.clone())));
                    if outcome.send_replace(failure.clone()) != failure {
                        tracing::warn!("{why}");
                    }
                    self.close().await.ok();
                    sleep(RETRY).await;
                }
            };
            tokio::select! {
                () = keep_running => {}
                _ = async { settings.wait_for(|now| wish(now) != wanted).await.map(drop) } => {}
            }
        }
    }

    /// Takes the interface from whatever manages it, and brings it up.
    async fn take(&self, netlink: &Netlink, device: &Device, is_radio: bool) -> Result<()> {
        let name = &device.name;
        let mut role = 0;
        if is_radio {
            radio::kill_switch(name).map_or(Ok(()), |cure| Err(anyhow!(cure)))?;
            role = Radios::connect()?.role(device).await?.into();
        }
        let found = Found {
            interface: name.clone(),
            role,
            was_up: device.flags.contains(LinkFlags::Up),
            saved_power: false,
        };
        let note = self.note();
        let takeover = spawn_blocking(move || Takeover::take(&note, found, None)).await??;
        ensure!(
            !takeover.is_run_by_manager(),
            "wpa_supplicant has it; take {name} out of its configuration, or until the next boot run `sudo wpa_cli -i {name} terminate`"
        );
        netlink.set_up(device.index, true).await
    }

    async fn run(&mut self, access_point: &AccessPoint) -> Result<std::convert::Infallible> {
        let mesh = self.mesh.clone();
        let name = access_point.interface.as_str();
        let netlink = Netlink::connect()?;
        let addresses = self.addresses();
        let find = async || {
            netlink
                .device(name)
                .await?
                .context("there is no such interface; plug it in")
        };
        let device = find().await?;
        mesh.guests.until_confined(name, true).await?;
        let interface = Some(access_point.interface.clone());
        mesh.guests.open_on.send_replace(interface);
        self.take(&netlink, &device, access_point.radio.is_some())
            .await?;
        if let Some(radio) = &access_point.radio {
            let hostapd = Hostapd::spawn(&self.file("hostapd.conf"), name, radio)?;
            self.hostapd.insert(hostapd).enabled().await?;
        }
        let keep_addresses = async || {
            let now = find().await?;
            ensure!(now.index == device.index, "it has been plugged in anew");
            netlink.set_up(now.index, true).await?;
            for address in addresses {
                netlink.assign(&now, address).await?;
            }
            let is_unplugged =
                access_point.radio.is_none() && !now.flags.contains(LinkFlags::LowerUp);
            mesh.guests.has_no_carrier.send_replace(is_unplugged);
            Ok(())
        };
        keep_addresses().await?;
        let settings = mesh.settings.borrow().clone();
        let gateway = access::gateway(&mesh.network);
        let portal_api = access::portal_url(settings.guests.port(), PORTAL_API);
        mesh.guests.rival.send_replace(None);
        mesh.guests.blocked.send_replace(Vec::new());
        let leases = (self.dhcp).serve(&netlink, &device, portal_api, &mesh.guests.rival);
        let tunnel = settings.tunnel.name.as_str();
        let firewalls = firewall_watch::follow(tunnel, name, &mesh.guests.blocked);
        let names = Resolver {
            engine: mesh.engine.clone(),
            upstream: settings.dns.upstream.0,
            servers: dns::Servers::default(),
            audience: Audience::Guests(mesh.guests.access.subscribe()),
        };
        let hostapd = async {
            match &mut self.hostapd {
                Some(hostapd) => loop {
                    hostapd.next_arrival().await?;
                    access::announce_gateway(name, gateway).ok();
                },
                None => std::future::pending::<Result<()>>().await,
            }
        };
        let unconfined = async {
            mesh.guests.until_confined(name, false).await?;
            Err::<(), _>(anyhow!("its firewall rules are gone"))
        };
        // This comes last, so it runs once the servers have their ports.
        let watch = async {
            mesh.guests
                .outcome
                .send_replace(Some((access_point.clone(), Ok(()))));
            let mut kept = Ok(());
            while kept.is_ok() {
                let is_unplugged = *mesh.guests.has_no_carrier.borrow();
                sleep(if is_unplugged { CARRIER_WATCH } else { WATCH }).await;
                kept = keep_addresses().await;
            }
            kept
        };
        let names = names.serve((gateway.addr(), GuestRules::DNS_LISTENER).into());
        tokio::try_join!(biased; leases, names, hostapd, unconfined, firewalls, watch)?;
        bail!("it has stopped")
    }

    async fn stop_hostapd(&mut self) {
        if let Some(hostapd) = self.hostapd.take() {
            hostapd.stop().await;
        }
    }

    /// Keeps guests out between attempts, when their rules may be missing.
    async fn close(&mut self) -> Result<()> {
        self.stop_hostapd().await;
        let netlink = Netlink::connect()?;
        if let Some(takeover) = Takeover::noted(&self.note())
            && !takeover.is_run_by_manager()
            && let Some(device) = netlink.device(&takeover.found.interface).await?
        {
            netlink.set_up(device.index, false).await?;
        }
        Ok(())
    }

    async fn restore(&self, found: &Found) -> Result<()> {
        let netlink = Netlink::connect()?;
        let Some(device) = netlink.device(&found.interface).await? else {
            return Ok(());
        };
        for address in self.addresses() {
            netlink.unassign(&device, address).await;
        }
        if found.role != 0 {
            netlink.set_up(device.index, false).await?;
            Radios::connect()?
                .set_role(device.index, found.role.into())
                .await?;
        }
        netlink.set_up(device.index, found.was_up).await
    }

    /// Ends the access point, and puts its interface back as it was. It also undoes what a daemon
    /// that was killed has left.
    pub async fn release(&mut self) {
        self.stop_hostapd().await;
        self.dhcp.finish().await;
        self.give_back().await;
        self.mesh.guests.open_on.send_replace(None);
    }

    async fn give_back(&self) {
        let note = self.note();
        let Some(takeover) = Takeover::noted(&note) else {
            self.mesh.guests.unreturned.send_replace(None);
            return;
        };
        std::fs::remove_file(self.file("hostapd.conf")).ok();
        let interface = takeover.found.interface.clone();
        let restored = if takeover.is_run_by_manager() {
            Ok(())
        } else {
            self.restore(&takeover.found).await
        };
        let given = spawn_blocking(move || takeover.give_back(&note)).await;
        let given = restored.and(given.unwrap_or_else(|error| Err(error.into())));
        let failure = given.map_err(|error| format!("cannot give {interface} back: {error:#}"));
        let failure = failure.inspect_err(|why| tracing::warn!("{why}")).err();
        self.mesh.guests.unreturned.send_replace(failure);
    }
}
