//! What an operator can choose about the protocol.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Cipher;
use crate::wire::{DEFAULT_PORT, SeqNo};

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// The transport's UDP port. Packets from the host that use it at both ends are refused.
    pub port: u16,
    /// The port for distant peers. Packets from the host that come from it are refused.
    pub peer_port: u16,
    /// Whether packets for the internet go to a gateway that offers it.
    pub use_uplink: bool,
    /// AES-GCM is used only with peers that prefer it too.
    pub cipher: Cipher,
    pub rekey_after: Duration,
    /// The longest pause between beacons while neighbours are few.
    pub beacon_interval: Duration,
    /// The same on every member.
    pub scheme: Scheme,
    pub metric: Metric,
    /// Paths kept for one destination.
    pub max_paths: usize,
    pub forwarding: Forwarding,
    /// The DSCP values that [`Forwarding::Redundant`] sends twice.
    pub redundant_dscp: Vec<u8>,
    /// Packets a second that the host may send to groups, to discovery groups, and as broadcasts.
    pub multicast_rate: u32,
    pub discovery_rate: u32,
    pub broadcast_rate: u32,
    /// Whether the host takes part in mDNS, LLMNR and SSDP.
    pub discovery: bool,
    /// Where our sequence number starts. Any value works; tests set it to cross the wrap.
    pub first_seq: SeqNo,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            port: DEFAULT_PORT,
            peer_port: crate::wire::DEFAULT_PEER_PORT,
            use_uplink: false,
            cipher: Cipher::ChaCha20Poly1305,
            rekey_after: Duration::from_secs(900),
            beacon_interval: Duration::from_millis(3200),
            scheme: Scheme::Default,
            metric: Metric::Cost,
            max_paths: 3,
            forwarding: Forwarding::Failover,
            redundant_dscp: vec![46],
            multicast_rate: 1000,
            discovery_rate: 20,
            broadcast_rate: 100,
            discovery: true,
            first_seq: SeqNo(0),
        }
    }
}

/// What makes one path better than another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Metric {
    /// The estimated air time of a frame on a radio, and expected transmissions on a cable.
    Cost,
    Hops,
}

/// How a source uses its paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Forwarding {
    /// One path until it fails or another is clearly better.
    Failover,
    /// Each flow on one of the good paths.
    Balance,
    /// As failover, but chosen traffic goes over two paths.
    Redundant,
}

/// How routes are found. The order of the variants is part of the wire format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    Default,
    Aodv,
    Aomdv,
    AomdvNode,
    Dsr,
    DsrSource,
    DsrRelay,
    Mort,
}

impl Scheme {
    pub fn is_source_routed(self) -> bool {
        matches!(self, Self::Dsr | Self::DsrSource | Self::DsrRelay)
    }

    /// The MTU of the mesh interface. A source route takes the room that the smallest IPv6 MTU leaves.
    pub fn mtu(self) -> usize {
        if self.is_source_routed() { 1280 } else { crate::wire::MTU }
    }
}

impl std::fmt::Display for Scheme {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}
