//! `meshd guests start` and `stop`: choosing an access point, saving it, and waiting for the mesh
//! to carry that out.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ipnet::IpNet;
use meshcore::identity::Channel;
use serde::{Deserialize, Serialize};

use super::Guests;
use super::network::GuestNetwork;
use super::settings::{AccessPoint, GuestSettings};
use crate::access;
use crate::access::hostapd::GuestRadio;
use crate::control::reload::Reload;
use crate::directory::site::Site;
use crate::host::Host;
use crate::linux::nl80211::{Radios, Role};
use crate::linux::{Netdev, Netlink, sys};
use crate::monitor::queries;
use crate::radio::channel_move;
use crate::settings::{InterfaceName, Settings};

/// Within the time for which a command waits for its answer.
const TIMEOUT: Duration = Duration::from_secs(45);
/// Those that overlap no other and are allowed everywhere.
const CHANNELS: [u8; 3] = [1, 6, 11];

/// A network for guests to start. What is left out is chosen by the daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StartGuests {
    pub interface: crate::settings::InterfaceName,
    pub is_radio: bool,
    pub ssid: Option<String>,
    pub passphrase: Option<String>,
    pub channel: Option<Channel>,
    pub country: Option<String>,
    /// It may take the place of a different one that runs.
    #[serde(default)]
    pub replace: bool,
}

#[derive(Serialize, Deserialize)]
pub struct StartedGuests {
    /// Both are absent on a cable.
    pub ssid: Option<String>,
    pub channel: Option<u8>,
    pub page: String,
    /// What of the settings guests cannot have yet.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// One that the mesh's radios do not use, drawn so that neighbouring hosts often differ.
async fn free_channel(host: &Host, settings: &Settings) -> Result<Channel> {
    let used = channel_move::channels(host).await?;
    let has_second = settings.wifi.radios().count() > 1;
    let used = [
        Some(used.channel),
        has_second.then_some(used.second_channel),
    ];
    let distance = |channel: u8| {
        used.iter()
            .flatten()
            .map(|other| other.abs_diff(channel).min(5))
            .min()
    };
    let mut random = sys::random()?;
    let best = CHANNELS
        .into_iter()
        .max_by_key(|&channel| (distance(channel), random.bytes::<1>()));
    Channel::try_from(best.unwrap_or(CHANNELS[0])).map_err(|why| anyhow!(why))
}

/// Fails unless guests can have `name` to themselves.
async fn check_interface(
    settings: &Settings,
    guests: &GuestSettings,
    name: &InterfaceName,
    is_radio: bool,
    subnet: IpNet,
) -> Result<Netdev> {
    ensure!(
        settings.named_interfaces().all(|used| used != name) && *name != settings.tunnel.name,
        "{name} carries the mesh; guests need an interface of their own"
    );
    let ours = guests
        .access_point
        .as_ref()
        .map(|running| &running.interface);
    if let Some(by_hand) = guests.interface.0.as_ref().filter(|_| ours.is_none()) {
        bail!(
            "`guests.interface` already serves guests on {by_hand}; first empty that setting, and stop any hostapd and dnsmasq of your own"
        );
    }
    let netdevs = Netlink::connect()?.netdevs().await?;
    let netdev = netdevs.iter().find(|netdev| netdev.name == name.as_str());
    let netdev =
        netdev.with_context(|| format!("there is no interface {name}; `ip link` lists them"))?;
    ensure!(
        !netdev.is_enslaved,
        "{name} is a port of a bridge or bond, which takes its traffic; name that instead"
    );
    ensure!(
        netdev.is_ethernet || is_radio,
        "{name} is not an Ethernet interface, which DHCP needs; choose another"
    );
    let is_ours = |netdev: &Netdev| ours.is_some_and(|ours| ours.as_str() == netdev.name);
    let in_use = (netdev.addresses.iter().map(|address| address.net))
        // A host gives itself a link-local address where it finds no DHCP server.
        .filter(|net| matches!(net, IpNet::V4(net) if !net.addr().is_link_local()))
        // A radio may be taken from another's network, but not from an access point made by hand.
        .find(|net| !is_radio || net.addr() == crate::access::PORTAL);
    if let Some(net) = in_use.filter(|_| !is_ours(netdev)) {
        bail!(
            "{name} has the address {net}, so it is on a network that a second DHCP server would disturb; to serve only the page there, set `guests.interface`"
        );
    }
    let others = (netdevs.iter()).filter(|other| other.index != netdev.index && !is_ours(other));
    for other in others {
        // One address alone, such as another VPN's, hides no network from the guests or the host.
        let mut nets = other.addresses.iter().map(|address| address.net);
        if let Some(net) = nets.find(|net| subnet.contains(net) && net.prefix_len() < 32) {
            bail!(
                "{} has the address {net}, which is in the guests' subnet {subnet}; renumber that network",
                other.name
            );
        }
    }
    Ok(netdev.clone())
}

/// Fails if the `netdev` is not the kind of interface that it was given as.
async fn check_kind(netdev: &Netdev, is_radio: bool) -> Result<()> {
    let name = &netdev.name;
    match (is_radio, Radios::connect()?.role_of(netdev.index).await) {
        (true, None) => bail!("{name} is not a Wi-Fi interface; for a cable, use --wired"),
        (false, Some(role)) if role != Role::Ap => {
            bail!("{name} is a radio, and no access point runs on it; use --wifi")
        }
        _ => Ok(()),
    }
}

/// Whether the network that is `running` has all that the `request` asks for.
fn is_same(request: &StartGuests, running: &AccessPoint) -> bool {
    let is_same_radio = |radio: &GuestRadio| {
        let country = request.country.as_deref().map(str::to_uppercase);
        request.ssid.as_ref().is_none_or(|ssid| *ssid == radio.ssid)
            && (request.passphrase.as_ref()).is_none_or(|asked| *asked == radio.passphrase)
            && request.channel.is_none_or(|asked| asked == radio.channel)
            && (country.is_none() || country == radio.country)
    };
    request.interface == running.interface
        && request.is_radio == running.radio.is_some()
        && running.radio.iter().all(is_same_radio)
}

/// Fails if this host would leave the mesh without `name`.
async fn check_spare(host: &Host, name: &InterfaceName) -> Result<()> {
    let neighbors = queries::neighbors(host).await.unwrap_or_default();
    ensure!(
        neighbors.is_empty() || neighbors.iter().any(|link| link.interface != name.as_str()),
        "{name} carries the mesh, and this host has no other link; guests need an interface of their own"
    );
    Ok(())
}

/// What is not asked for comes from the settings, or is what every host of this network would
/// choose.
async fn plan(host: &Host, mut guests: GuestSettings, request: StartGuests) -> Result<AccessPoint> {
    let mut settings = host.settings.borrow().clone();
    let subnet = access::gateway(&host.network).trunc().into();
    let netdev = check_interface(
        &settings,
        &guests,
        &request.interface,
        request.is_radio,
        subnet,
    )
    .await?;
    check_spare(host, &request.interface).await?;
    let mut radio = None;
    if request.is_radio {
        let mut ssid = guests.ssid.clone();
        if ssid.is_empty() {
            ssid = host.node(|node| Site::of(node).title).await?;
            ssid.truncate(ssid.floor_char_boundary(GuestRadio::SSID_BYTES));
        }
        let wanted = GuestRadio {
            ssid: request.ssid.unwrap_or(ssid),
            passphrase: request.passphrase.unwrap_or(guests.passphrase.clone()),
            channel: request
                .channel
                .unwrap_or(free_channel(host, &settings).await?),
            country: request.country.map(|code| code.to_uppercase()),
        };
        wanted.check()?;
        radio = Some(wanted);
    }
    check_kind(&netdev, request.is_radio).await?;
    let access_point = AccessPoint {
        interface: request.interface,
        radio,
    };
    guests.set_access_point(&mut settings, access_point.clone());
    guests.check(&settings).map(|()| access_point)
}

impl Guests {
    /// Saves the choice, and waits until it is carried out.
    async fn set_access_point(
        &self,
        network: &GuestNetwork,
        wanted: Option<&AccessPoint>,
    ) -> Result<()> {
        self.state.save_access_point(wanted)?;
        self.reloader.reload(Reload::Membership).await?;
        let mut outcome = network.outcome.subscribe();
        let done = outcome.wait_for(|now| now.as_ref().map(|(running, _)| running) == wanted);
        let done = tokio::time::timeout(TIMEOUT, done).await;
        let done = done
            .context("it takes too long; see the daemon's log")??
            .clone();
        done.map_or(Ok(()), |(_, outcome)| outcome.map_err(|why| anyhow!(why)))
    }

    /// If it fails, what ran before is put back.
    pub async fn start(&self, request: StartGuests) -> Result<StartedGuests> {
        let (host, network) = (self.host.get()?, self.network.get()?);
        let _turn = network.command.lock().await;
        self.chat.open().await.context("guests need chat")?;
        let before = self.state.access_point()?;
        let wanted = match before.as_ref().filter(|_| !request.replace) {
            None => {
                let settings = network.settings.borrow().clone();
                plan(&host, settings, request).await?
            }
            Some(running) if is_same(&request, running) => running.clone(),
            Some(running) => bail!(
                "this host already runs a different network for guests, on {}; add --replace to end that one, which cuts its guests off",
                running.interface
            ),
        };
        let started = async {
            self.set_access_point(&network, Some(&wanted)).await?;
            network.until_carrier(&wanted.interface).await?;
            self.until_served().await
        };
        if let Err(error) = started.await {
            self.set_access_point(&network, before.as_ref()).await.ok();
            return Err(error);
        }
        let port = network.settings.borrow().port();
        Ok(StartedGuests {
            ssid: wanted.radio.as_ref().map(|radio| radio.ssid.clone()),
            channel: wanted.radio.as_ref().map(|radio| radio.channel.number()),
            page: access::portal_url(port, "/"),
            warnings: Vec::from_iter(network.problems().into_iter().map(|(_, why)| why)),
        })
    }

    pub async fn stop(&self) -> Result<()> {
        let settings = self.settings.borrow().clone();
        match (
            self.state.access_point()?,
            settings.interface.0,
            self.network.get(),
        ) {
            (None, Some(by_hand), _) => bail!(
                "the guests on {by_hand} come from the setting `guests.interface`; empty that, and run `meshd reload`"
            ),
            (None, None, _) => bail!("this host runs no network for guests"),
            (_, _, Ok(network)) => {
                let _turn = network.command.lock().await;
                self.set_access_point(&network, None).await?;
                let unreturned = network.unreturned.borrow().clone();
                unreturned.map_or(Ok(()), |why| {
                    bail!("the guests' network has ended, but meshd {why}")
                })
            }
            (_, _, Err(_)) => {
                self.state.save_access_point(None)?;
                self.reloader.reload(Reload::Membership).await
            }
        }
    }
}
