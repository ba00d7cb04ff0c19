//! What keeps a multicast tree cheap and whole on a radio.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{LogScale, PacketHeader, StreamPosition, encode};

/// Names a group packet among those of the last few seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PacketTag([u8; 4]);

impl PacketTag {
    pub(crate) const LEN: usize = 4;

    /// The name of a source's run is random, so the tags of different sources are far apart.
    pub(crate) fn of(header: &PacketHeader) -> Self {
        let StreamPosition { stream, number } = header.stream_position();
        Self(stream.0.wrapping_add(number).to_be_bytes())
    }
}

/// Recovery of lost group packets between two neighbours.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RecoveryMessage {
    /// Over a new tree link: the sender has these packets, or a node behind it has.
    Offer {
        /// The group's address.
        group: IpAddr,
        /// The packets.
        tags: Vec<PacketTag>,
    },
    /// A negative acknowledgement: the sender lacks these packets, which the receiver has offered.
    Nack {
        /// The group's address.
        group: IpAddr,
        /// The packets.
        tags: Vec<PacketTag>,
    },
    /// In a broadcast: the sender's newest packet, and then some of the earlier ones.
    Latest {
        /// The group's address.
        group: IpAddr,
        /// The packets.
        tags: Vec<PacketTag>,
    },
}

impl RecoveryMessage {
    /// The tags that fit in one message.
    pub(crate) const TAGS: usize = 256;
}

/// Names a group in a beacon.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct GroupTag([u8; 4]);

impl GroupTag {
    pub(crate) fn of(group: IpAddr) -> Self {
        Self(crate::hash("meshd group", &[&encode(&group)]))
    }
}

/// What it would cost to join a group's tree through the sender. It only says whom to ask: the
/// answer's rank is what rules out a cycle.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreeAdvert {
    /// The group.
    pub group: GroupTag,
    /// The leader's short id.
    pub leader: [u8; 2],
    /// The cost of the sender's path to the leader.
    pub distance: LogScale,
    /// The cost of the links on that path that are needed only while the sender has a downstream
    /// neighbour.
    pub branch: LogScale,
    /// How many downstream neighbours the sender has.
    pub downstream: u8,
    /// Zero if the sender is on the tree.
    pub hops_to_tree: u8,
    /// The group carries a stream, for which a better branch is worth some air.
    pub is_busy: bool,
    /// The sender or a node below it has a radio, so the nodes above it are to advertise too.
    pub serves_radio: bool,
    /// The short ids of the nodes toward the leader, nearest first.
    pub path: Vec<[u8; 2]>,
}

impl TreeAdvert {
    /// Nodes further along a path are left out.
    pub(crate) const LONGEST_PATH: usize = 10;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Message, StreamId, decode};

    #[test]
    fn a_nack_has_these_bytes() {
        let tag = PacketTag::of(&PacketHeader::of_group_packet(StreamId(0x0102_03ff), 6));
        let nack = RecoveryMessage::Nack {
            group: [239, 0, 0, 1].into(),
            tags: vec![tag],
        };
        let (nack, bytes) = (
            Message::Recovery(nack),
            [11, 0x41, 0, 239, 0, 0, 1, 1, 1, 2, 4, 5],
        );
        assert_eq!(nack.emit(), bytes);
        assert_eq!(Vec::from_iter(Message::parse_all(&bytes)), [Ok(nack)]);
        let longest = RecoveryMessage::Offer {
            group: [0xff; 16].into(),
            tags: vec![tag; RecoveryMessage::TAGS],
        };
        assert!(Message::Recovery(longest).emit().len() <= crate::wire::MAX_MESSAGES);
    }

    #[test]
    fn a_tree_advert_has_these_bytes() {
        let value = TreeAdvert {
            group: GroupTag([7; 4]),
            leader: [1, 2],
            distance: LogScale::nearest(1024),
            branch: LogScale::default(),
            downstream: 3,
            hops_to_tree: 0,
            is_busy: true,
            serves_radio: false,
            path: vec![[5, 6], [1, 2]],
        };
        let bytes = [7, 7, 7, 7, 1, 2, 0x40, 0, 3, 0, 1, 0, 2, 5, 6, 1, 2];
        assert_eq!(
            (encode(&value), decode(&bytes)),
            (bytes.to_vec(), Ok(value))
        );
    }
}
