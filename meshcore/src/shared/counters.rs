//! What a node has done and dropped since it started.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Why a datagram or a packet was dropped.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::EnumIter,
)]
#[serde(rename_all = "snake_case")]
pub enum DropReason {
    /// Not a well-formed datagram, frame or packet.
    Malformed,
    /// A beacon or handshake that our network secret does not open.
    Foreign,
    /// A version or message type that we do not speak.
    Unsupported,
    /// Sealed under a key that we do not hold.
    UnknownKey,
    /// Failed authentication.
    Forged,
    /// A datagram that we have already accepted.
    Replayed,
    /// A second copy from retransmission, salvage or redundant forwarding.
    Duplicate,
    /// A certificate or record that this network did not admit.
    NotAdmitted,
    /// The inner source address is not the sender's.
    WrongSource,
    /// It exceeded a rate in [`crate::limits`].
    RateLimited,
    /// A table had no room for it.
    TableFull,
    /// A queue had no room for it.
    QueueFull,
    /// Dropped early to make a sender slow down.
    Congestion,
    /// Sent as often as allowed without an acknowledgement, with no other path.
    Undeliverable,
    /// Its hop limit ran out.
    HopLimit,
    /// Route discovery found no path to its destination.
    NoRoute,
    /// No member has the destination address.
    UnknownAddress,
    /// It was longer than the MTU.
    TooBig,
    /// The host tried to send the mesh's own transport through the mesh.
    OwnTransport,
    /// Its group was beyond the limit on groups.
    TooManyGroups,
    /// A beacon from a member that is set to another routing scheme.
    OtherScheme,
    /// A source sent multicast or broadcast faster than it may.
    MulticastRate,
    /// The kernel dropped it before the mesh interface was read. Only the driver can count these.
    InterfaceFull,
}

/// Totals since the node started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// IP packets from the host that were sealed for another member.
    pub sent: u64,
    /// IP packets from other members that were given to the host.
    pub delivered: u64,
    /// Packets forwarded for other members.
    pub relayed: u64,
    /// Frames sent again on the same link.
    pub retransmitted: u64,
    /// Packets taken off a silent link and sent another way.
    pub salvaged: u64,
    /// Packets returned to the previous hop for want of a path.
    pub handed_back: u64,
    /// Times that a link fell silent and its packets were sent another way.
    #[serde(default)]
    pub failovers: u64,
    /// Times that a next hop was penalised as a possible black hole.
    #[serde(default)]
    pub suspicions: u64,
    /// Times that traffic moved from one next hop to another.
    pub path_switches: u64,
    /// RREQs that we originated.
    pub requests: u64,
    /// Datagrams sent with an IP packet in them. All others are control traffic.
    pub data_frames: u64,
    /// The bytes of those datagrams.
    pub data_bytes: u64,
    /// Handshakes completed with neighbours.
    pub link_handshakes: u64,
    /// End-to-end handshakes completed.
    pub session_handshakes: u64,
    /// The drops for each reason that has occurred.
    pub dropped: BTreeMap<DropReason, u64>,
}

impl Counters {
    /// The drops for one reason.
    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.dropped.get(&reason).copied().unwrap_or(0)
    }

    /// The drops for every reason, including those that have not occurred.
    pub fn drops(&self) -> impl Iterator<Item = (DropReason, u64)> {
        <DropReason as strum::IntoEnumIterator>::iter().map(|reason| (reason, self.dropped(reason)))
    }
}
