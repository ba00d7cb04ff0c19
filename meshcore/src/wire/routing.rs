//! AOMDV's messages (Marina and Das, "Ad hoc on-demand multipath distance vector routing").

use serde::{Deserialize, Serialize};

use super::{Address, LinkSpeed, LogScale};
use crate::identity::NodeId;

/// A destination sequence number. It wraps, so it has no total order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeqNo(pub u32);

impl SeqNo {
    /// The number after this one.
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// Compares with wrap-around, as RFC 3561 does in section 6.1.
    pub(crate) fn is_newer_than(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0).cast_signed() > 0
    }

    /// The newer of the two.
    pub(crate) fn newest(self, other: Self) -> Self {
        if other.is_newer_than(self) {
            other
        } else {
            self
        }
    }
}

/// The time that a packet takes of the links on a path, in microseconds of air. A cable counts as
/// [`Self::HOP`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cost(pub u32);

impl Cost {
    /// A cable that loses nothing, and the least that any link costs.
    pub const HOP: Self = Self(100);
    /// Advertisements above this are refused, so sums never saturate and every hop adds to the
    /// cost.
    pub const MAX: Self = Self(1 << 24);

    /// Raised by a margin that noise in the measurements does not reach.
    pub(crate) fn with_margin(self) -> Self {
        self + Self((self.0 / 8).max(Self::HOP.0 / 2))
    }

    /// Whether this is below `other` by more than [`Self::with_margin`] adds.
    pub(crate) fn is_clearly_below(self, other: Self) -> bool {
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
    /// The node's destination sequence number.
    pub seq: SeqNo,
    /// The paper's advertised hop count: at least the cost of each of the sender's paths. It guards
    /// against loops.
    pub advertised: Cost,
    /// The cost of this path. It only ranks paths.
    pub cost: Cost,
    /// The hop count of this path.
    pub hops: u8,
    /// The node before the destination on this path. Unused when the sender is the destination.
    pub last_hop: NodeId,
}

/// The sender's best path to a destination that is receiving traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteUpdate {
    /// The node that is advertised.
    pub destination: Address,
    /// Its destination sequence number.
    pub seq: SeqNo,
    /// The sender's feasibility distance under `seq`, rounded up. It guards against loops.
    pub distance: LogScale,
    /// The cost of the path. It only ranks paths.
    pub cost: LogScale,
    /// The hop count of the path.
    pub hops: u8,
    /// How many more times it may be passed on.
    pub ttl: u8,
}

impl RouteUpdate {
    pub(crate) const LONGEST: usize = 13;

    /// Says that the sender no longer has a path, as an infinite metric does in RFC 8966.
    pub fn retraction(destination: Address) -> Self {
        let none = LogScale::default();
        Self {
            destination,
            seq: SeqNo(0),
            distance: none,
            cost: none,
            hops: u8::MAX,
            ttl: 0,
        }
    }

    pub(crate) fn is_retraction(&self) -> bool {
        self.hops == u8::MAX
    }
}

/// Names one flood, like AODV's originator address with its RREQ ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId {
    /// The node that began the flood.
    pub origin: NodeId,
    /// Random, so that a restarted origin does not repeat itself.
    pub number: [u8; 4],
}

/// A route request (RREQ).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// Its origin and RREQ ID.
    pub id: RequestId,
    /// The node sought.
    pub destination: NodeId,
    /// The newest sequence number of the destination seen on the way. Only a newer one is of use.
    pub known: Option<SeqNo>,
    /// The hops that it may still travel.
    pub ttl: u8,
    /// The destination-only flag: intermediate nodes may not reply.
    pub destination_only: bool,
    /// Relays send it as a reliable flood, since an earlier one found nothing.
    pub thorough: bool,
    /// The reverse path, to the origin.
    pub advert: Advert,
}

/// A route reply (RREP).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    /// The RREQ that it answers.
    pub id: RequestId,
    /// The node that was sought.
    pub destination: NodeId,
    /// The forward path, to the destination.
    pub advert: Advert,
}

/// A trace on its way along one path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trace {
    /// Tells the source's traces apart.
    pub number: u32,
    /// The node that started it.
    pub source: NodeId,
    /// The node at the end of the path.
    pub destination: NodeId,
    /// Names the path to follow (section 3.3.2.2). Without it, the trace goes as data would.
    pub last_hop: Option<NodeId>,
    /// The links crossed so far.
    pub hops: Vec<TraceHop>,
}

/// One link of a traced path, as the node before it measures it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TraceHop {
    /// The node at the link's far end.
    pub to: NodeId,
    /// The chance that a frame crosses at the first try.
    pub quality_percent: u8,
    /// The link's cost.
    pub cost: Cost,
    /// The link's round-trip time.
    pub rtt_us: u32,
    /// The link's estimated speed.
    pub speed: LinkSpeed,
}

/// A message of AOMDV, or of what meshd adds to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RoutingMessage {
    /// An RREQ.
    Request(Request),
    /// An RREP.
    Reply(Reply),
    /// A route error (RERR): the sender has lost its last path to a destination.
    Error {
        /// The unreachable node.
        destination: NodeId,
        /// The sequence number of the lost path.
        seq: SeqNo,
    },
    /// Travels toward a node that advertised an older number than this, as it does after a restart.
    SeqHint {
        /// The node that it travels toward.
        node: NodeId,
        /// The newer number.
        seq: SeqNo,
        /// The hops that it may still travel.
        ttl: u8,
    },
    /// Travels toward a source: the links on its path have changed, and a new route discovery may
    /// find a better one.
    Reconsider {
        /// The source that is told.
        source: NodeId,
        /// The destination of its route.
        destination: NodeId,
        /// Whether the path has stalled, which makes the discovery urgent.
        stalled: bool,
        /// The hops that it may still travel.
        ttl: u8,
    },
    /// Travels along a standby path, so that the acknowledgements test the path and the relays keep
    /// it.
    PathProbe {
        /// The node that sent it first.
        source: NodeId,
        /// The node at the end of the path.
        destination: NodeId,
        /// Names the path.
        last_hop: NodeId,
        /// The hops that it may still travel.
        ttl: u8,
    },
    /// Travels along a path and records its links.
    Trace(Trace),
    /// Travels back along `trace.hops`.
    TraceReply {
        /// The trace as far as it got.
        trace: Trace,
        /// The receiver's hop count from the source.
        position: u8,
    },
    /// A black-hole report. It travels toward a destination from which a source gets no answers,
    /// until some node has another path.
    BlackHole {
        /// The node that does not answer.
        destination: NodeId,
        /// The hops that it may still travel.
        ttl: u8,
    },
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Message;

    #[test]
    fn sequence_numbers_compare_across_the_wrap() {
        let last = SeqNo(u32::MAX);
        assert!(
            last.next().is_newer_than(last)
                && !last.is_newer_than(last.next())
                && !last.is_newer_than(last)
        );
    }

    #[test]
    fn a_request_has_these_bytes() {
        let node = |byte| NodeId::from_bytes([byte; 8]);
        let request = Message::Routing(RoutingMessage::Request(Request {
            id: RequestId {
                origin: node(1),
                number: [9, 8, 7, 6],
            },
            destination: node(2),
            known: Some(SeqNo(5)),
            ttl: 6,
            destination_only: true,
            thorough: false,
            advert: Advert {
                seq: SeqNo(300),
                advertised: Cost(200),
                cost: Cost(100),
                hops: 1,
                last_hop: node(3),
            },
        }));
        let middle = [1, 5, 6, 1, 0, 0xac, 2, 0xc8, 1, 100, 1];
        let bytes = [
            &[40, 0x20][..],
            &[1; 8],
            &[9, 8, 7, 6],
            &[2; 8],
            &middle,
            &[3; 8],
        ]
        .concat();
        assert_eq!(request.emit(), bytes);
        assert_eq!(Vec::from_iter(Message::parse_all(&bytes)), [Ok(request)]);
    }
}
