//! The messages that the link layer keeps to itself.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::options::optional_fields;
use super::{Digest, Heartbeats, KeyIndex, PacketTag, RouteUpdate, TreeAdvert};
use crate::identity::{NodeId, Secret};

/// A message about the link itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkMessage {
    /// The content of a beacon.
    Hello(Hello),
    /// The key for the sender's broadcasts from `counter` on.
    BroadcastKey {
        /// The index that broadcasts under this key have.
        index: KeyIndex,
        /// The key.
        key: Secret,
        /// The lowest counter to accept.
        counter: u32,
    },
    /// The sender ends this link.
    Goodbye {
        /// It is shutting down.
        is_leaving: bool,
    },
    /// A group packet in a broadcast.
    Packet {
        /// Its header and payload.
        bytes: Vec<u8>,
        /// Earlier packets of its group that the sender has, newest first.
        offered: Vec<PacketTag>,
    },
    /// For hole punching.
    Introduction(Introduction),
}

/// The hello message, by which neighbours sense each other and measure their link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// Rises by one with each beacon, so that gaps count as losses.
    pub number: u16,
    /// The longest that the sender pauses between beacons.
    pub interval_ms: u32,
    /// The longest datagram that the sender's interface takes.
    pub max_datagram: u16,
    /// The digest of the sender's directory.
    pub directory: Digest,
    /// By short id, the share in 255ths of each neighbour's beacons that arrive. Those heard
    /// perfectly are left out.
    pub heard: Vec<([u8; 2], u8)>,
    /// The short ids of the neighbours with which the sender has a good link.
    pub neighbors: Vec<[u8; 2]>,
    /// How long the receiver may hold an acknowledgement that is wanted soon.
    pub ack_hold_ms: u8,
    /// The share of the time, in 255ths, that the sender's own frames take on this channel.
    pub air_share: u8,
    /// How late the frames of calls that it sends are acknowledged, in milliseconds.
    pub call_delay_ms: u8,
    /// The optional fields.
    pub options: HelloOptions,
}

/// What the layers above the link put in a hello.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HelloOptions {
    /// They replace the sender's earlier ones.
    pub updates: Vec<RouteUpdate>,
    /// These too.
    pub trees: Vec<TreeAdvert>,
    /// Of some or all members.
    pub heartbeats: Heartbeats,
}
optional_fields!(HelloOptions { 1 => updates, 2 => trees, 3 => heartbeats, });

/// A relay's word to a distant neighbour of another of its distant neighbours, with which that one
/// has traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Introduction {
    /// The other neighbour.
    pub peer: NodeId,
    /// Where the relay sees it.
    pub address: SocketAddr,
}
