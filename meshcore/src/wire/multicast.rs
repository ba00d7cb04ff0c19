//! MAODV's messages (Royer and Perkins, "Multicast operation of the ad-hoc on-demand distance vector routing protocol").

use std::cmp::Reverse;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{BootId, RequestId};
use crate::identity::NodeId;

/// One leader's reign over a group. Of two, the greater absorbs the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term {
    pub epoch: u32,
    pub leader: NodeId,
}

/// How near a node is to a group leader, by how recent news. The default is worse than any real one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rank {
    pub term: Term,
    /// The group sequence number.
    pub seq: u32,
    pub hops: u8,
}

impl Rank {
    pub fn is_better_than(self, other: Self) -> bool {
        (self.term, self.seq, Reverse(self.hops)) > (other.term, other.seq, Reverse(other.hops))
    }

    pub fn best(self, other: Self) -> Self {
        if other.is_better_than(self) { other } else { self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JoinRequest {
    pub id: RequestId,
    pub group: IpAddr,
    /// What the receiver's rank must beat for the nodes before it to accept its reply.
    pub need: Rank,
    /// In a merge, the leader sought. No other raises its term to answer.
    pub leader: Option<NodeId>,
    pub ttl: u8,
    pub thorough: bool,
    /// How far back the origin's side may be missing packets.
    pub replay_ms: u16,
}

/// The paper's MACT, which also serves to refresh a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activation {
    pub group: IpAddr,
    pub rank: Rank,
    /// Orders the sender's activations and prunes, which a link may swap.
    pub serial: u32,
    /// A branch with only senders on it wants no data.
    pub receives: bool,
    pub replay_ms: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupHello {
    pub leader: NodeId,
    pub boot: BootId,
    /// A leader with more groups than fit in one message sends several parts.
    pub part: u8,
    pub number: u32,
    pub lifetime_s: u16,
    pub groups: Vec<LedGroup>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LedGroup {
    pub group: IpAddr,
    pub epoch: u32,
    pub seq: u32,
    /// It has been led for long enough that a newcomer should not take it over.
    pub settled: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MulticastMessage {
    Request(JoinRequest),
    Reply {
        id: RequestId,
        rank: Rank,
    },
    Activate(Activation),
    /// The sender is still downstream in these groups, and whether it receives in each.
    Refresh(Vec<(IpAddr, bool)>),
    /// Downstream: confirms an activation, or brings a new term.
    Update {
        group: IpAddr,
        rank: Rank,
    },
    /// Upstream: the sender leaves.
    Prune {
        group: IpAddr,
        serial: u32,
    },
    /// Downstream: the sender does not count the receiver as downstream, and will not unless it is activated anew.
    Refuse {
        group: IpAddr,
    },
    /// Downstream: the tree has no leader that is a member, and the first member reached is to lead.
    Lead {
        group: IpAddr,
    },
    Hello(GroupHello),
    /// Flooded: `id.origin` cannot reach `child`, which has had no traffic of its own to tell it so.
    Alert {
        id: RequestId,
        child: NodeId,
        ttl: u8,
    },
}
