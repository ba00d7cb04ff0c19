//! What an operator can choose about the protocol.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Cipher;
use crate::wire::{DEFAULT_PORT, SeqNo};

/// The settings of one [`crate::Node`].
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
    /// How long a key is used before it is replaced.
    pub rekey_after: Duration,
    /// The longest pause between beacons while neighbours are few.
    pub beacon_interval: Duration,
    /// The routing protocol. It must be the same on every member.
    pub scheme: Scheme,
    /// What makes one path better than another.
    pub metric: Metric,
    /// Paths kept for one destination.
    pub max_paths: usize,
    /// How this host uses its paths as a source.
    pub forwarding: Forwarding,
    /// The DSCP values that [`Forwarding::Redundant`] sends twice.
    pub redundant_dscp: Vec<u8>,
    /// Packets a second that the host may send to groups.
    pub multicast_rate: u32,
    /// Packets a second that the host may send to the groups of mDNS, LLMNR and SSDP.
    pub discovery_rate: u32,
    /// Broadcasts a second that the host may send.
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
    /// The estimated air time of a frame on a radio, and the expected transmission count (ETX) on a
    /// cable.
    Cost,
    /// The hop count.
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
    /// AOMDV with route updates and an air time metric. The other schemes are there to measure it
    /// against.
    Default,
    /// AODV (RFC 3561), with one path.
    Aodv,
    /// AOMDV as published, with link-disjoint paths.
    Aomdv,
    /// AOMDV as published, with node-disjoint paths.
    AomdvNode,
    /// DSR with one source route.
    Dsr,
    /// DSR with alternate routes at the source.
    DsrSource,
    /// DSR with an alternate route at every relay.
    DsrRelay,
    /// MORT, a multipath AODV in which relays keep backup paths.
    Mort,
}

impl Scheme {
    /// Whether each packet carries its whole path.
    pub(crate) fn is_source_routed(self) -> bool {
        matches!(self, Self::Dsr | Self::DsrSource | Self::DsrRelay)
    }

    /// The MTU of the mesh interface. A source route takes the room that the smallest IPv6 MTU
    /// leaves.
    pub fn mtu(self) -> usize {
        if self.is_source_routed() {
            1280
        } else {
            crate::wire::MTU
        }
    }
}

impl std::fmt::Display for Scheme {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}
