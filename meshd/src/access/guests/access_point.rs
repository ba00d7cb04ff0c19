//! Running the guests' network that `meshd guests start` asked for, and giving everything back.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ipnet::IpNet;
use rtnetlink::packet_route::link::LinkFlags;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::firewall_watch;
use super::network::GuestNetwork;
use super::nftables::GuestRules;
use super::settings::{AccessPoint, GuestSettings};
use crate::access::hostapd::Hostapd;
use crate::access::{self, PORTAL, PORTAL_API, dhcp};
use crate::dns::{self, Audience, Resolver};
use crate::host::Host;
use crate::linux::nl80211::{self, Radios};
use crate::linux::{Netdev, Netlink};
use crate::radio::takeover::{Found, Takeover};

/// The pause after a failure, and between looks at the interface.
const RETRY: Duration = Duration::from_secs(5);
const WATCH: Duration = Duration::from_secs(2);
const CARRIER_WATCH: Duration = Duration::from_millis(500);

/// The guests' interface and its hostapd. It outlives its task, to give them back.
pub struct Runner {
    host: Host,
    guests: GuestNetwork,
    hostapd: Option<Hostapd>,
    dhcp: dhcp::Listener,
}

impl Runner {
    pub fn new(host: Host, guests: GuestNetwork) -> Self {
        Self {
            dhcp: dhcp::Listener::open(&host.state, &host.network),
            host,
            guests,
            hostapd: None,
        }
    }

    fn file(&self, name: &str) -> PathBuf {
        self.host.state.runtime().join(name)
    }

    fn note(&self) -> PathBuf {
        self.file("guests-radio.json")
    }

    fn addresses(&self) -> [IpNet; 2] {
        let portal = std::net::IpAddr::from(PORTAL);
        [access::gateway(&self.host.network).into(), portal.into()]
    }

    pub async fn follow(&mut self) -> Result<()> {
        let mut settings = self.guests.settings.subscribe();
        let outcome = self.guests.outcome.clone();
        let wish = |settings: &GuestSettings| (settings.access_point.clone(), settings.port());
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
    async fn take(&self, netlink: &Netlink, netdev: &Netdev, is_radio: bool) -> Result<()> {
        let name = &netdev.name;
        let mut role = 0;
        if is_radio {
            nl80211::kill_switch(name).map_or(Ok(()), |cure| Err(anyhow!(cure)))?;
            role = Radios::connect()?.role(netdev).await?.into();
        }
        let found = Found {
            interface: name.clone(),
            role,
            was_up: netdev.flags.contains(LinkFlags::Up),
            saved_power: false,
        };
        let note = self.note();
        let takeover = spawn_blocking(move || Takeover::take(&note, found, None)).await??;
        ensure!(
            !takeover.is_run_by_manager(),
            "wpa_supplicant has it; take {name} out of its configuration, or until the next boot run `sudo wpa_cli -i {name} terminate`"
        );
        netlink.set_up(netdev.index, true).await
    }

    async fn run(&mut self, access_point: &AccessPoint) -> Result<std::convert::Infallible> {
        let (host, guests) = (self.host.clone(), self.guests.clone());
        let name = access_point.interface.as_str();
        let netlink = Netlink::connect()?;
        let addresses = self.addresses();
        let find = async || {
            netlink
                .netdev(name)
                .await?
                .context("there is no such interface; plug it in")
        };
        let netdev = find().await?;
        guests.until_confined(name, true).await?;
        let interface = Some(access_point.interface.clone());
        guests.open_on.send_replace(interface);
        self.take(&netlink, &netdev, access_point.radio.is_some())
            .await?;
        if let Some(radio) = &access_point.radio {
            let hostapd = Hostapd::spawn(&self.file("hostapd.conf"), name, radio)?;
            self.hostapd.insert(hostapd).enabled().await?;
        }
        let keep_addresses = async || {
            let now = find().await?;
            ensure!(now.index == netdev.index, "it has been plugged in anew");
            netlink.set_up(now.index, true).await?;
            for address in addresses {
                netlink.assign(&now, address).await?;
            }
            let is_unplugged =
                access_point.radio.is_none() && !now.flags.contains(LinkFlags::LowerUp);
            guests.has_no_carrier.send_replace(is_unplugged);
            Ok(())
        };
        keep_addresses().await?;
        let settings = host.settings.borrow().clone();
        let gateway = access::gateway(&host.network);
        let portal_api = access::portal_url(guests.settings.borrow().port(), PORTAL_API);
        guests.rival.send_replace(None);
        guests.blocked.send_replace(Vec::new());
        let leases = (self.dhcp).serve(&netlink, &netdev, portal_api, &guests.rival);
        let tunnel = settings.tunnel.name.as_str();
        let firewalls = firewall_watch::follow(tunnel, name, &guests.blocked);
        let access = guests.access.subscribe();
        let names = Resolver {
            engine: host.engine.clone(),
            upstream: settings.dns.upstream.0,
            servers: dns::Servers::default(),
            audience: Audience::Guests(Arc::new(move |phone, query| {
                access.borrow().look_up(phone, query)
            })),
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
            guests.until_confined(name, false).await?;
            Err::<(), _>(anyhow!("its firewall rules are gone"))
        };
        // This comes last, so it runs once the servers have their ports.
        let watch = async {
            guests
                .outcome
                .send_replace(Some((access_point.clone(), Ok(()))));
            let mut kept = Ok(());
            while kept.is_ok() {
                let is_unplugged = *guests.has_no_carrier.borrow();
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
            && let Some(netdev) = netlink.netdev(&takeover.found.interface).await?
        {
            netlink.set_up(netdev.index, false).await?;
        }
        Ok(())
    }

    async fn restore(&self, found: &Found) -> Result<()> {
        let netlink = Netlink::connect()?;
        let Some(netdev) = netlink.netdev(&found.interface).await? else {
            return Ok(());
        };
        for address in self.addresses() {
            netlink.unassign(&netdev, address).await;
        }
        if found.role != 0 {
            netlink.set_up(netdev.index, false).await?;
            Radios::connect()?
                .set_role(netdev.index, found.role.into())
                .await?;
        }
        netlink.set_up(netdev.index, found.was_up).await
    }

    /// Ends the access point, and puts its interface back as it was. It also undoes what a daemon
    /// that was killed has left.
    pub async fn release(&mut self) {
        self.stop_hostapd().await;
        self.dhcp.finish().await;
        self.give_back().await;
        self.guests.open_on.send_replace(None);
    }

    async fn give_back(&self) {
        let note = self.note();
        let Some(takeover) = Takeover::noted(&note) else {
            self.guests.unreturned.send_replace(None);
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
        self.guests.unreturned.send_replace(failure);
    }
}
