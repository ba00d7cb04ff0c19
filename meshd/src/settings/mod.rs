//! Settings: the defaults in config/meshd.toml, then the operator's file, then `MESHD_*` variables,
//! then flags.

mod load;
mod network;
pub mod setup_file;
mod values;

pub use self::load::{Sections, layer, load};
pub use self::network::{AllowRule, Listen, Peer, Subnet, Traffic};
pub use self::values::{Choice, InterfaceName, List, Number, Optional, choice};

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use meshcore::{Cipher, Forwarding, Metric, Scheme};
use serde::Deserialize;

use self::values::WifiRate;
use crate::linux::Netdev;

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Settings {
    pub link: Link,
    pub wifi: Wifi,
    pub tunnel: Tunnel,
    routing: Routing,
    pub multicast: Multicast,
    pub chat: Chat,
    pub web: Web,
    pub devices: Devices,
    pub dns: Dns,
    pub gateway: Gateway,
    pub firewall: Firewall,
    crypto: Crypto,
    log: Log,
    /// The interface that `meshd guests start` has taken, which the transport leaves alone.
    #[serde(skip)]
    pub reserved_interface: Option<InterfaceName>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Link {
    pub interfaces: List<InterfaceName>,
    port: Number<1, 65535>,
    beacon_interval_ms: Number<200, 60_000>,
    pub prime_neighbors: bool,
    pub copy_dscp: bool,
    pub peers: List<Peer>,
    accept_peers: bool,
    peer_port: Number<1, 65535>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Web {
    pub listen: Optional<Listen>,
    pub public: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Devices {
    port: Number<1, 65535>,
    page_port: Number<1, 65535>,
}

impl Devices {
    pub fn port(&self) -> u16 {
        self.port.0 as u16
    }

    pub fn page_port(&self) -> u16 {
        self.page_port.0 as u16
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Dns {
    pub enabled: bool,
    pub listen: Optional<SocketAddr>,
    pub upstream: List<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Gateway {
    pub subnets: List<Subnet>,
    pub uplink: bool,
    pub check: List<SocketAddr>,
    download_kbps: Number<0, 10_000_000>,
    upload_kbps: Number<0, 10_000_000>,
    use_uplink: bool,
    pub fall_back: bool,
}

impl Gateway {
    /// The uplink's speed down and up, where it is set.
    pub fn kbps(&self) -> [Option<NonZeroU32>; 2] {
        [self.download_kbps.0, self.upload_kbps.0].map(NonZeroU32::new)
    }

    pub fn offers_anything(&self) -> bool {
        self.uplink || !self.subnets.0.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Firewall {
    pub enabled: bool,
    pub allow: List<AllowRule>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Wifi {
    pub interface: Optional<InterfaceName>,
    pub second_interface: Optional<InterfaceName>,
    pub multicast_mbps: WifiRate,
    pub filter: bool,
}

/// Which of a host's two radios one is. Each has a cell and a channel of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RadioSlot {
    First,
    Second,
}

impl Wifi {
    /// The radios that meshd runs.
    pub fn radios(&self) -> impl Iterator<Item = (RadioSlot, &InterfaceName)> {
        let slots = [
            (RadioSlot::First, &self.interface),
            (RadioSlot::Second, &self.second_interface),
        ];
        (slots.into_iter()).filter_map(|(slot, name)| Some((slot, name.0.as_ref()?)))
    }

    /// `None` unless meshd runs the interface with this name.
    pub fn slot_of(&self, interface: &str) -> Option<RadioSlot> {
        self.radios()
            .find_map(|(slot, name)| (name.as_str() == interface).then_some(slot))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Tunnel {
    pub enabled: bool,
    pub name: InterfaceName,
    pub offloads: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
struct Routing {
    scheme: Choice<Scheme>,
    metric: Choice<Metric>,
    max_paths: Number<1, 8>,
    forwarding: Choice<Forwarding>,
    redundant_dscp: List<Number<0, 63>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Multicast {
    rate: Number<1, 4000>,
    broadcast_rate: Number<1, 500>,
    discovery: bool,
    discovery_rate: Number<1, 500>,
    pub route: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Chat {
    pub enabled: bool,
    pub group: String,
    pub history: Number<100, 10_000_000>,
    pub history_mib: Number<16, 1_000_000>,
    pub files_mib: Number<1, 1_000_000>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
struct Crypto {
    cipher: Choice<CipherChoice>,
    rekey_seconds: Number<5, 86_400>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
enum CipherChoice {
    #[serde(rename = "auto")]
    Auto,
    #[serde(rename = "aes-256-gcm")]
    Aes,
    #[serde(rename = "chacha20-poly1305")]
    ChaCha,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
struct Log {
    level: Choice<Level>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

impl Settings {
    pub fn named_interfaces(&self) -> impl Iterator<Item = &InterfaceName> {
        let listed = &self.link.interfaces.0;
        let radios = self.wifi.radios().map(|(_, name)| name);
        (listed.iter()).chain(radios.filter(|radio| !listed.contains(radio)))
    }

    /// Whether the transport should run on `netdev`.
    pub fn uses(&self, netdev: &Netdev) -> bool {
        let is_named = self
            .named_interfaces()
            .any(|name| name.as_str() == netdev.name);
        let is_reserved = self
            .reserved_interface
            .iter()
            .any(|name| name.as_str() == netdev.name);
        is_named || (self.link.interfaces.0.is_empty() && netdev.is_candidate() && !is_reserved)
    }

    /// Whether a running mesh can change to `other` without being started afresh.
    pub fn can_become(&self, other: &Self) -> bool {
        let fixed = |settings: &Self| {
            (
                settings.port(),
                settings.peer_port(),
                settings.has_distant_peers(),
                settings.scheme(),
                settings.firewall.enabled,
                settings.devices.port(),
            )
        };
        fixed(self) == fixed(other)
            && (&self.tunnel, &self.wifi, &self.chat, &self.dns)
                == (&other.tunnel, &other.wifi, &other.chat, &other.dns)
    }

    /// Fails on values that are each allowed but do not go together.
    pub fn check(&self) -> anyhow::Result<()> {
        use meshcore::limits::OFFERS;
        let offers = self.gateway.subnets.0.len() + usize::from(self.gateway.uplink);
        anyhow::ensure!(
            offers <= OFFERS,
            "a gateway may offer {OFFERS} networks; shorten `gateway.subnets`"
        );
        anyhow::ensure!(
            self.link.peers.0.len() <= Peer::MOST,
            "`link.peers` may list {} peers",
            Peer::MOST
        );
        anyhow::ensure!(
            self.wifi.interface.0.is_none() || self.wifi.interface != self.wifi.second_interface,
            "`wifi.interface` and `wifi.second_interface` must name different radios"
        );
        anyhow::ensure!(
            self.port() != self.peer_port(),
            "`link.port` and `link.peer_port` must differ"
        );
        anyhow::ensure!(
            self.tunnel.enabled || offers == 0,
            "a relay-only host cannot be a gateway; set `tunnel.enabled` to true"
        );
        Ok(())
    }

    pub fn has_distant_peers(&self) -> bool {
        self.link.accept_peers || !self.link.peers.0.is_empty()
    }

    pub fn peer_port(&self) -> u16 {
        self.link.peer_port.0 as u16
    }

    /// A host that offers an uplink takes no other's, or two could pass packets round for ever.
    pub fn uses_uplink(&self) -> bool {
        self.gateway.use_uplink && !self.gateway.uplink
    }

    pub fn scheme(&self) -> Scheme {
        self.routing.scheme.0
    }

    pub fn port(&self) -> u16 {
        self.link.port.0 as u16
    }

    pub fn log_level(&self) -> tracing::Level {
        match self.log.level.0 {
            Level::Error => tracing::Level::ERROR,
            Level::Warn => tracing::Level::WARN,
            Level::Info => tracing::Level::INFO,
            Level::Debug => tracing::Level::DEBUG,
            Level::Trace => tracing::Level::TRACE,
        }
    }

    pub fn protocol(&self) -> meshcore::Config {
        let aes = match self.crypto.cipher.0 {
            CipherChoice::Auto => crate::linux::sys::has_hardware_aes(),
            choice => choice == CipherChoice::Aes,
        };
        meshcore::Config {
            port: self.port(),
            peer_port: self.peer_port(),
            use_uplink: self.uses_uplink(),
            cipher: if aes {
                Cipher::Aes256Gcm
            } else {
                Cipher::ChaCha20Poly1305
            },
            rekey_after: Duration::from_secs(self.crypto.rekey_seconds.0.into()),
            beacon_interval: Duration::from_millis(self.link.beacon_interval_ms.0.into()),
            scheme: self.scheme(),
            metric: self.routing.metric.0,
            max_paths: self.routing.max_paths.0 as usize,
            forwarding: self.routing.forwarding.0,
            redundant_dscp: self
                .routing
                .redundant_dscp
                .0
                .iter()
                .map(|dscp| dscp.0 as u8)
                .collect(),
            multicast_rate: self.multicast.rate.0,
            broadcast_rate: self.multicast.broadcast_rate.0,
            discovery: self.multicast.discovery,
            discovery_rate: self.multicast.discovery_rate.0,
            ..meshcore::Config::default()
        }
    }
}
