//! MAODV's messages (Royer and Perkins, "Multicast operation of the ad-hoc on-demand distance
//! vector routing protocol").

use std::cmp::Reverse;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::options::optional_fields;
use super::{BootId, RequestId};
use crate::identity::NodeId;

/// One group leader's period in office. Where two trees meet, the one with the greater term absorbs
/// the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term {
    /// Rises with each new leader.
    pub epoch: u32,
    /// The group leader, whose id decides between equal epochs.
    pub leader: NodeId,
}

/// A node's distance from a group leader, and how recent that is. The default is worse than any
/// real one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rank {
    /// The leader's term.
    pub term: Term,
    /// The group sequence number.
    pub seq: u32,
    /// The hop count to the leader.
    pub hops: u8,
}

impl Rank {
    /// Compares by term, then by sequence number, and then by fewer hops.
    pub(crate) fn is_better_than(self, other: Self) -> bool {
        (self.term, self.seq, Reverse(self.hops)) > (other.term, other.seq, Reverse(other.hops))
    }

    /// The better of the two.
    pub(crate) fn best(self, other: Self) -> Self {
        if other.is_better_than(self) {
            other
        } else {
            self
        }
    }
}

/// MAODV's RREQ with the join flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JoinRequest {
    /// Its origin and RREQ ID.
    pub id: RequestId,
    /// The group's address.
    pub group: IpAddr,
    /// What the receiver's rank must beat for the nodes before it to accept its reply.
    pub need: Rank,
    /// In a merge, the leader sought. No other raises its term to answer.
    pub leader: Option<NodeId>,
    /// The hops that it may still be flooded. With zero, it goes by unicast toward the leader.
    pub ttl: u8,
    /// Relays send it as a reliable flood.
    pub thorough: bool,
    /// How far back the origin's side may be missing packets.
    pub replay_ms: u16,
}

/// The paper's MACT, which also serves to refresh a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activation {
    /// The group's address.
    pub group: IpAddr,
    /// The sender's rank, which the receiver's must beat.
    pub rank: Rank,
    /// Orders the sender's activations and prunes, which a link may swap.
    pub serial: u32,
    /// Whether there is a member at or below the sender. A branch with only senders on it wants no
    /// data.
    pub receives: bool,
    /// How far back the sender's side may be missing packets.
    pub replay_ms: u16,
}

/// MAODV's group hello (GRPH), which a leader floods for all the groups that it leads.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupHello {
    /// The group leader.
    pub leader: NodeId,
    /// The leader's run.
    pub boot: BootId,
    /// A leader with more groups than fit in one message sends several parts.
    pub part: u8,
    /// Rises with each hello of one run.
    pub number: u32,
    /// How long it counts.
    pub lifetime_s: u16,
    /// The groups in this part.
    pub groups: Vec<LedGroup>,
    /// The optional fields.
    pub options: GroupHelloOptions,
}

/// What else a [`GroupHello`] can bring to every node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupHelloOptions {
    /// Any node may send one, in a hello with no groups.
    pub notice: Option<Notice>,
}
optional_fields!(GroupHelloOptions { 1 => notice, });

/// A reason to forget multicast state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    /// The sender has just learned of a revocation.
    Revocation,
    /// This group's epochs have run out, and start again.
    EpochRestart(IpAddr),
}

/// One group in a [`GroupHello`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LedGroup {
    /// The group's address.
    pub group: IpAddr,
    /// The epoch of the leader's term.
    pub epoch: u32,
    /// The group sequence number.
    pub seq: u32,
    /// It has been led for long enough that a newcomer should not take it over.
    pub settled: bool,
}

/// A message of MAODV.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MulticastMessage {
    /// Asks for a way to a group's tree.
    Request(JoinRequest),
    /// The RREP to a join request, which goes back along its reverse path.
    Reply {
        /// The request that it answers.
        id: RequestId,
        /// The sender's rank.
        rank: Rank,
    },
    /// Upstream: makes the link part of the tree.
    Activate(Activation),
    /// The sender is still downstream in these groups, and whether it receives in each.
    Refresh(Vec<(IpAddr, bool)>),
    /// Downstream: confirms an activation, or brings a new term.
    Update {
        /// The group's address.
        group: IpAddr,
        /// The sender's rank.
        rank: Rank,
    },
    /// Upstream: the sender leaves.
    Prune {
        /// The group's address.
        group: IpAddr,
        /// See [`Activation::serial`].
        serial: u32,
    },
    /// Downstream: the sender does not count the receiver as downstream, and will not unless it is
    /// activated anew.
    Refuse {
        /// The group's address.
        group: IpAddr,
    },
    /// Downstream: the tree has no leader that is a member, and the first member reached is to
    /// lead.
    Lead {
        /// The group's address.
        group: IpAddr,
    },
    /// Flooded by a group leader.
    Hello(GroupHello),
    /// Flooded: `id.origin` cannot reach `child`, which has had no traffic of its own to tell it
    /// so.
    Alert {
        /// Its origin, and a number for duplicate suppression.
        id: RequestId,
        /// The downstream neighbour that should start a repair.
        child: NodeId,
        /// The hops that it may still travel.
        ttl: u8,
    },
}
