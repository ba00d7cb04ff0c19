//! One run on the simulated radio: stations, their traffic, and what is measured.

use super::air::Radio;
use super::terrain::Layout;
use crate::Scheme;

/// Where a [`Flow`] goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Destination {
    /// The index of a node.
    Node(usize),
    /// The same for a TCP transfer, which takes whatever rate it can get. It counts toward
    /// [`super::Measurement::transfer_mbps`] alone.
    Transfer(usize),
    /// An index into [`Trial::groups`].
    Group(usize),
    /// Each packet to another address that no member has, as a scanner sends them. They are not
    /// measured.
    Unused,
}

/// A stream of UDP packets at a constant rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow {
    /// The index of the sending node.
    pub source: usize,
    /// Where its packets go.
    pub destination: Destination,
    /// When the first packet is sent.
    pub start_s: f64,
    /// When it ends.
    pub stop_s: f64,
    /// Its rate.
    pub packets_per_s: f64,
    /// The UDP payload of each packet, which is at least 4.
    pub bytes: usize,
}

/// Everything that decides one run.
#[derive(Clone, Debug, PartialEq)]
pub struct Trial {
    /// The nodes and who hears whom.
    pub layout: Layout,
    /// The radio that every node has.
    pub radio: Radio,
    /// The routing protocol.
    pub scheme: Scheme,
    /// The traffic.
    pub flows: Vec<Flow>,
    /// The members of each multicast group.
    pub groups: Vec<Vec<usize>>,
    /// When the flows end at the latest.
    pub duration_s: f64,
    /// Nothing before this is measured.
    pub warmup_s: f64,
    /// The nodes have never met, and must first exchange the directory. Otherwise they all start
    /// with it.
    pub cold_start: bool,
    /// The seed of all randomness.
    pub seed: u64,
}
