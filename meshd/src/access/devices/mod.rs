//! This host's devices: adding and removing them, and keeping the directory and the WireGuard end
//! in step with the saved list.

pub mod cli;
mod config;
mod contacts;
pub mod control;
mod endpoint;
pub mod organiser;
pub mod page;
pub mod state;
pub mod views;

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use meshcore::identity::{Membership, Name, NodeId, Secret};
use meshcore::{Device, Node, limits};
use socket2::Type;
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard, watch};
use tokio::task::spawn_blocking;

use self::config::Profile;
use self::state::SavedDevice;
use self::views::{AddedDevice, DeviceView, NewDevice};
use super::guests::network::GuestNetwork;
use crate::admin::Admin;
use crate::admin::orders::AdminRequest;
use crate::directory::names::name_of;
use crate::engine::{DevicePeer, Engine, Socket, WireGuard};
use crate::host::Host;
use crate::linux::sys;
use crate::problems::{Check, Task};
use crate::settings::Settings;
use crate::text;

/// How often the devices are looked at without news, with a problem and without.
const RETRY: Duration = Duration::from_secs(5);
const ROUTINE: Duration = Duration::from_secs(1800);

#[derive(Clone)]
pub struct Devices {
    host: Host,
    /// An admin's host allows itself to have devices.
    admin: Admin,
    /// A device calls the guests' access point, if there is one.
    guests: GuestNetwork,
    /// Held while the devices are changed or saved. It is empty until they have been read.
    saved: Arc<Mutex<Option<Vec<SavedDevice>>>>,
    /// Whether this host serves any.
    has_any: watch::Sender<bool>,
}

/// This host's WireGuard key, which lasts as long as its membership and so needs no file.
fn own_secret(membership: &Membership) -> Secret {
    Secret(meshcore::hash(
        "meshd wireguard",
        &[&membership.exchange_secret.0],
    ))
}

fn own_device(node: &Node, number: u8) -> Option<&Device> {
    let mut devices = node.devices().iter();
    devices.find(|device| device.host == node.me().id && device.number == number)
}

fn how_to_allow(node: &Node) -> String {
    format!(
        "run `sudo meshd device allow {}` on an admin's host",
        node.me().name
    )
}

/// Lists the `saved` devices in the directory, and serves those that count. Returns whether any do.
fn serve(engine: &mut Engine, saved: &[SavedDevice], port: u16) -> Result<bool> {
    let node = &mut engine.node;
    let listed = Vec::from_iter(
        saved
            .iter()
            .map(|device| (device.number, device.name.clone())),
    );
    ensure!(
        node.set_devices(sys::now(), &listed),
        "this host's list of devices is full; remove one, or use shorter names"
    );
    let peer = |saved: &SavedDevice| {
        let device = own_device(node, saved.number).filter(|_| node.revocation().is_none())?;
        let addresses = [device.ipv4.into(), device.ipv6.into()];
        Some((
            saved.number,
            (
                DevicePeer {
                    key: saved.key,
                    addresses,
                },
                saved.endpoint,
            ),
        ))
    };
    let peers = BTreeMap::from_iter(saved.iter().filter_map(peer));
    if peers.is_empty() {
        engine.wireguard = None;
        return Ok(false);
    }
    let wireguard = match &mut engine.wireguard {
        Some(wireguard) => wireguard,
        absent => {
            let socket = Socket::open_for_devices(port).map_err(|error| {
                let cure = match error.kind() {
                    ErrorKind::AddrInUse => "; free it, or change `devices.port`",
                    _ => "",
                };
                anyhow!("devices cannot have UDP port {port}: {error}{cure}")
            })?;
            absent.insert(WireGuard::new(socket, &own_secret(node.membership())).into())
        }
    };
    wireguard.set_peers(peers);
    Ok(true)
}

/// What the operator should know of the `saved` devices.
fn problems(node: &Node, saved: &[SavedDevice]) -> Vec<String> {
    // The cure for that is the membership's, which `doctor` gives.
    if node.revocation().is_some() {
        return Vec::new();
    } else if !saved.is_empty() && node.device_subnet(node.me().id).is_none() {
        let cure = how_to_allow(node);
        // There is something to deny only where an admin has allowed it.
        let why = match node.device_commands(node.me().id, false)[..] {
            [] => "no admin allows them",
            _ => "another host was given the same addresses",
        };
        return vec![format!(
            "this host's devices are cut off, because {why}; {cure}, or remove them"
        )];
    }
    let clash = |saved: &SavedDevice| {
        let device = own_device(node, saved.number)?;
        let has_name = node.addresses_of(&device.name) == Some((device.ipv4, device.ipv6));
        let name = &device.name;
        (!has_name || node.member_named(name).is_some()).then(|| {
            format!("a member or another host's device is also called {name}; remove the device, and add it under another name")
        })
    };
    saved.iter().filter_map(clash).collect()
}

/// Fails if `name` is, or could be taken for, a member's or another device's.
fn check_name(node: &Node, name: &Name) -> Result<()> {
    let is_alike = |other: &Name| text::skeleton(other.as_str()) == text::skeleton(name.as_str());
    if let Some(member) = node.members().find(|member| is_alike(&member.name)) {
        bail!("a member is called {}; choose another name", member.name);
    }
    if let Some(device) = node.devices().iter().find(|device| is_alike(&device.name)) {
        let host = name_of(node, device.host);
        bail!(
            "{host} has a device called {}; remove that there, or choose another name",
            device.name
        );
    }
    Ok(())
}

pub async fn follow(devices: Devices) -> Result<()> {
    tokio::try_join!(keep_serving(&devices), contacts::keep_saving(&devices)).map(drop)
}

async fn keep_serving(devices: &Devices) -> Result<()> {
    let mut directory = devices.host.directory.subscribe();
    loop {
        directory.mark_unchanged();
        let served = async {
            devices
                .serve_devices(devices.saved_devices().await?.clone())
                .await
        };
        let pause = match served.await {
            Ok(()) => ROUTINE,
            Err(error) => {
                devices
                    .host
                    .problems
                    .report(Check::Devices, vec![format!("{error:#}")]);
                RETRY
            }
        };
        tokio::time::timeout(pause, directory.changed()).await.ok();
    }
}

impl Devices {
    pub fn new(host: Host, admin: Admin, guests: GuestNetwork) -> Self {
        Self {
            host,
            admin,
            guests,
            saved: Arc::default(),
            has_any: watch::Sender::new(false),
        }
    }

    async fn own_id(&self) -> Result<NodeId> {
        self.host.node(|node| node.me().id).await
    }

    /// The list, which nobody else can change while this is held.
    async fn saved_devices(&self) -> Result<MappedMutexGuard<'_, Vec<SavedDevice>>> {
        let mut held = self.saved.lock().await;
        if held.is_none() {
            let state = self.host.state.clone();
            let id = self.own_id().await?;
            *held = Some(spawn_blocking(move || state.devices(id)).await??);
        }
        Ok(MutexGuard::map(held, Option::get_or_insert_default))
    }

    async fn save_devices(&self, devices: Vec<SavedDevice>) -> Result<()> {
        let state = self.host.state.clone();
        let id = self.own_id().await?;
        spawn_blocking(move || state.save_devices(id, devices)).await?
    }

    async fn serve_devices(&self, mut saved: Vec<SavedDevice>) -> Result<()> {
        let settings = self.host.settings.borrow().clone();
        saved.retain(|_| settings.tunnel.enabled);
        let outcome = self.host.engine.call(move |engine| {
            let before = engine.node.directory_digest();
            let has_any = serve(engine, &saved, settings.devices.port())?;
            let is_news = engine.node.directory_digest() != before;
            anyhow::Ok((has_any, is_news, problems(&engine.node, &saved)))
        });
        let (has_any, is_news, problems) = outcome.await??;
        self.host.problems.report(Check::Devices, problems);
        self.has_any
            .send_if_modified(|had| std::mem::replace(had, has_any) != has_any);
        if is_news {
            self.host.directory.note_change();
        }
        Ok(())
    }

    /// This host's devices, and then every other's.
    pub async fn list(&self) -> Result<Vec<DeviceView>> {
        let own = self.with_contacts(&self.saved_devices().await?).await?;
        let list = move |node: &Node| {
            let me = node.me().id;
            let view = |name: &Name, host, device: Option<&Device>| DeviceView {
                name: name.to_string(),
                host: name_of(node, host),
                this_host: host == me,
                ipv4: device.map(|device| device.ipv4),
                ipv6: device.map(|device| device.ipv6),
                last_seen_s: None,
                endpoint: None,
            };
            let own = own.into_iter().map(|(saved, last_seen_s)| DeviceView {
                last_seen_s,
                endpoint: (saved.endpoint)
                    .map(|from| (from.ip().to_canonical(), from.port()).into()),
                ..view(&saved.name, me, own_device(node, saved.number))
            });
            let others = node.devices().iter().filter(|device| device.host != me);
            own.chain(others.map(|device| view(&device.name, device.host, Some(device))))
                .collect()
        };
        self.host.node(move |node| list(node)).await
    }

    /// An admin's host allows itself.
    async fn ensure_allowed(&self) -> Result<()> {
        let unallowed = self.host.node(|node| {
            let is_allowed = node.device_subnet(node.me().id).is_some();
            ensure!(
                node.revocation().is_none(),
                "this host is out of the network"
            );
            ensure!(
                is_allowed || node.is_admin(),
                "this host may not add devices; {}",
                how_to_allow(node)
            );
            Ok((!is_allowed).then(|| node.me().id.to_string()))
        });
        if let Some(member) = unallowed.await?? {
            let request = AdminRequest::AllowDevices {
                member,
                allowed: true,
            };
            self.admin.order(request).await?;
        }
        Ok(())
    }

    /// Serves and saves another list, or leaves the old one in force.
    async fn replace(&self, saved: &mut Vec<SavedDevice>, new: Vec<SavedDevice>) -> Result<()> {
        let replaced = async {
            self.serve_devices(new.clone()).await?;
            self.save_devices(new.clone()).await
        };
        if let Err(error) = replaced.await {
            self.serve_devices(saved.clone()).await.ok();
            return Err(error);
        }
        *saved = new;
        Ok(())
    }

    /// The device's private key is made here, and is in the answer only.
    pub async fn add(&self, request: NewDevice) -> Result<AddedDevice> {
        let settings = self.host.settings.borrow().clone();
        ensure!(
            settings.tunnel.enabled,
            "a relay-only host can have no devices"
        );
        let name = text::name(&request.name)?;
        let (endpoint, unusable) =
            endpoint::choose(&self.host, &self.guests, &settings, request.endpoint).await?;
        let resolver = self.host.problems.failure(Task::Resolver);
        let page = self.page_problem(&settings);
        let warnings = Vec::from_iter([unusable, resolver, page].into_iter().flatten());
        let mut saved = self.saved_devices().await?;
        let wanted = name.clone();
        self.host
            .node(move |node| check_name(node, &wanted))
            .await??;
        self.ensure_allowed().await?;
        ensure!(
            saved.iter().all(|device| device.name != name),
            "this host has a device called {name}; remove it first"
        );
        // So a device that is added again has its old address, and another rarely inherits that.
        let [drawn] = meshcore::hash("meshd device number", &[name.as_str().as_bytes()]);
        let first = drawn % limits::DEVICES + 1;
        let mut numbers = (first..=limits::DEVICES).chain(1..first);
        let number = numbers.find(|&number| saved.iter().all(|device| device.number != number));
        let number = number.with_context(|| {
            format!(
                "this host has {} devices, which is the limit",
                limits::DEVICES
            )
        })?;
        let secret = Secret::generate(&mut sys::random()?);
        let before = saved.clone();
        let mut new = saved.clone();
        new.push(SavedDevice {
            name: name.clone(),
            number,
            key: secret.exchange_key(),
            endpoint: None,
            seen_unix: None,
        });
        self.replace(&mut saved, new).await?;
        let describe = move |node: &Node| {
            let profile = Profile {
                device: own_device(node, number)
                    .context("the directory has no room for the device")?,
                secret,
                host_key: own_secret(node.membership()).exchange_key(),
                endpoint,
                mtu: settings.scheme().mtu(),
                takes_uplink: !request.no_uplink,
                has_resolver: settings.dns.enabled,
            };
            let port = settings.devices.page_port();
            let host = node.me();
            let address = if settings.dns.enabled {
                format!("{}.{}", host.name, crate::dns::DOMAIN)
            } else {
                host.ipv4.to_string()
            };
            Ok(AddedDevice {
                name: name.to_string(),
                config: profile.to_text(node),
                page: format!("http://{address}:{port}/chat.html"),
                warnings,
            })
        };
        let added = self.host.node(move |node| describe(node)).await?;
        if added.is_err() {
            // Nobody has its key, so it would only hold its name.
            self.replace(&mut saved, before).await?;
        }
        added
    }

    /// Why the devices' page will not be served, if its port is another program's.
    fn page_problem(&self, settings: &Settings) -> Option<String> {
        let port = settings.devices.page_port();
        let socket = sys::interface_socket(settings.tunnel.name.as_str(), Type::STREAM).ok()?;
        socket.set_reuse_address(true).ok()?;
        let refusal =
            (socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into())).err()?;
        // While there are devices the port may be our own, and `doctor` knows.
        (refusal.kind() == ErrorKind::AddrInUse && !*self.has_any.borrow()).then(|| {
            format!("another program has TCP port {port}, so devices get no page; free it, or change `devices.page_port`")
        })
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        let name = text::name(name)?;
        let mut saved = self.saved_devices().await?;
        let mut rest = saved.clone();
        rest.retain(|device| device.name != name);
        if rest.len() == saved.len() {
            drop(saved);
            let devices = self.list().await?;
            if let Some(other) = devices.iter().find(|device| device.name == name.as_str()) {
                bail!(
                    "{name} is a device of {0}; remove it there, or cut off all of that host's with `meshd device deny {0}`",
                    other.host
                );
            }
            bail!("this host has no device called {name}; `meshd device list` lists them");
        }
        // A full disk must not keep a lost phone in the network.
        saved.clone_from(&rest);
        self.serve_devices(rest.clone()).await.ok();
        let outcome = self.save_devices(rest).await;
        outcome.context("the device is cut off, but would be back after a restart")
    }
}
