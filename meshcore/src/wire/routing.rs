//! AOMDV's messages (Marina and Das, "Ad hoc on-demand multipath distance vector routing").

use serde::{Deserialize, Serialize};

use super::Address;
use crate::identity::NodeId;

/// A destination sequence number. It wraps, so it has no total order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeqNo(pub u32);

impl SeqNo {
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    pub fn is_newer_than(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0).cast_signed() > 0
    }

    pub fn newest(self, other: Self) -> Self {
        if other.is_newer_than(self) { other } else { self }
    }
}

/// The time that a packet takes of the links on a path, in microseconds of air. A cable counts as [`Self::HOP`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cost(pub u32);

impl Cost {
    /// A cable that loses nothing, and the least that any link costs.
    pub const HOP: Self = Self(100);
    /// Advertisements above this are refused, so sums never saturate and every hop adds to the cost.
    pub const MAX: Self = Self(1 << 24);

    /// Raised by a margin that noise in the measurements does not reach.
    pub fn with_margin(self) -> Self {
        self + Self((self.0 / 8).max(Self::HOP.0 / 2))
    }

    pub fn is_clearly_below(self, other: Self) -> bool {
        self.with_margin() < other
    }
}

impl std::ops::Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

/// One of the sender's paths to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Advert {
    pub seq: SeqNo,
    /// The paper's advertised hop count: at least the cost of each of the sender's paths. It guards against loops.
    pub advertised: Cost,
    /// The cost of this path. It only ranks paths.
    pub cost: Cost,
    pub hops: u8,
    /// The node before the destination on this path. Unused when the sender is the destination.
    pub last_hop: NodeId,
}

/// A route update as a version 1 host sends it. Later hosts read these, and send theirs after the hello's fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bearing {
    pub destination: Address,
    pub seq: SeqNo,
    /// The advertised cost, rounded up.
    pub advertised_hops: u8,
    /// The cost of the best way, in eighths of a hop.
    pub cost_eighths: u8,
    /// How many more times it may be passed on.
    pub ttl: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId {
    pub origin: NodeId,
    /// Random, so that a restarted origin does not repeat itself.
    pub number: [u8; 4],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub id: RequestId,
    pub destination: NodeId,
    /// The newest sequence number of the destination seen on the way. Only a newer one is of use.
    pub known: Option<SeqNo>,
    pub ttl: u8,
    /// Relays may not answer.
    pub destination_only: bool,
    /// An earlier flood found nothing: do not rely on broadcast.
    pub thorough: bool,
    /// The reverse path, to the origin.
    pub advert: Advert,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    pub id: RequestId,
    pub destination: NodeId,
    /// The forward path, to the destination.
    pub advert: Advert,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trace {
    pub number: u32,
    pub source: NodeId,
    pub destination: NodeId,
    /// Names the path to follow (section 3.3.2.2). Without it, the trace goes as data would.
    pub last_hop: Option<NodeId>,
    pub hops: Vec<TraceHop>,
}

/// One link of a traced path, as the node before it measures it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TraceHop {
    pub to: NodeId,
    pub quality_percent: u8,
    pub cost: Cost,
    pub rtt_us: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RoutingMessage {
    Request(Request),
    Reply(Reply),
    /// The sender has lost its last path under this sequence number.
    Error {
        destination: NodeId,
        seq: SeqNo,
    },
    /// Travels toward a node that advertised an older number than this, as it does after a restart.
    SeqHint {
        node: NodeId,
        seq: SeqNo,
        ttl: u8,
    },
    /// Travels toward a source: the links on its way have changed, and a new search may find better.
    Reconsider {
        source: NodeId,
        destination: NodeId,
        stalled: bool,
        ttl: u8,
    },
    /// Travels along a standby path, so that the acknowledgements test it and the relays keep it.
    Patrol {
        source: NodeId,
        destination: NodeId,
        last_hop: NodeId,
        ttl: u8,
    },
    Trace(Trace),
    /// Travels back along `trace.hops`. The receiver is `position` hops from the source.
    TraceReply {
        trace: Trace,
        position: u8,
    },
    /// Follows the hello in a beacon, and replaces the sender's earlier ones.
    Bearings(Vec<Bearing>),
    /// Travels toward a destination from which a source gets no answers, until some node has another way.
    Distrust {
        destination: NodeId,
        ttl: u8,
    },
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Message, decode};

    #[test]
    fn sequence_numbers_compare_across_the_wrap() {
        let last = SeqNo(u32::MAX);
        assert!(last.next().is_newer_than(last) && !last.is_newer_than(last.next()) && !last.is_newer_than(last));
    }

    #[test]
    fn a_request_has_these_bytes() {
        let node = |byte| NodeId::from_bytes([byte; 8]);
        let request = Message::Routing(RoutingMessage::Request(Request {
            id: RequestId { origin: node(1), number: [9, 8, 7, 6] },
            destination: node(2),
            known: Some(SeqNo(5)),
            ttl: 6,
            destination_only: true,
            thorough: false,
            advert: Advert { seq: SeqNo(300), advertised: Cost(200), cost: Cost(100), hops: 1, last_hop: node(3) },
        }));
        let middle = [1, 5, 6, 1, 0, 0xac, 2, 0xc8, 1, 100, 1];
        let bytes = [&[41, 2, 0][..], &[1; 8], &[9, 8, 7, 6], &[2; 8], &middle, &[3; 8]].concat();
        assert_eq!((request.emit(), decode(&bytes[1..])), (bytes.clone(), Ok(request)));
    }
}
