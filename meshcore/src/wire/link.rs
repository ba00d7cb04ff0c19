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
    /// One of two equal broadcasts that are sent together. The time between their arrivals is what
    /// a broadcast takes of the channel.
    Timing {
        /// Whether it was sent second.
        is_second: bool,
        /// Zeros.
        padding: Vec<u8>,
    },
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
    /// By short id, how well the sender hears each of its neighbours.
    pub heard: Vec<([u8; 2], Reception)>,
    /// The share of the time, in 255ths, that the sender's own frames take on this channel.
    pub air_share: u8,
    /// What its real-time packets wait for the channel, in milliseconds.
    pub real_time_wait_ms: u8,
    /// The optional fields.
    pub options: HelloOptions,
}

/// The share of a neighbour's broadcasts that a host expects to miss, as log-odds in seven bits, and
/// in the eighth whether it knows that from the strength of their signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reception(u8);

impl Reception {
    const STEPS_PER_UNIT: f32 = 8.0;
    const EVEN_ODDS: f32 = 32.0;
    const LOSSLESS: u8 = 127;

    /// `loss` is from 0 to 1.
    pub fn new(loss: f32, is_by_signal: bool) -> Self {
        let steps = Self::EVEN_ODDS + Self::STEPS_PER_UNIT * (loss.recip() - 1.0).ln();
        Self((steps.round() as u8).min(Self::LOSSLESS) << 1 | u8::from(is_by_signal))
    }

    /// From 0 to 1.
    pub fn loss(self) -> f32 {
        match self.0 >> 1 {
            Self::LOSSLESS => 0.0,
            steps => {
                (1.0 + ((f32::from(steps) - Self::EVEN_ODDS) / Self::STEPS_PER_UNIT).exp()).recip()
            }
        }
    }

    /// Otherwise it is a count of lost beacons, which says far less.
    pub fn is_by_signal(self) -> bool {
        self.0 & 1 == 1
    }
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
    /// By short id, the microseconds between the two parts of each timing pair that the sender has
    /// just heard.
    pub timings: Vec<([u8; 2], u32)>,
}
optional_fields!(HelloOptions { 1 => updates, 2 => trees, 3 => heartbeats,
    4 => timings, });

/// A relay's word to a distant neighbour of another of its distant neighbours, with which that one
/// has traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Introduction {
    /// The other neighbour.
    pub peer: NodeId,
    /// Where the relay sees it.
    pub address: SocketAddr,
}
