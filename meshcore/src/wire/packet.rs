//! What travels from a source to a destination. A relay reads the header only.

use std::num::NonZeroU32;

use bytes::{Buf, BufMut};

use super::SeqNo;
use crate::DropReason;
use crate::identity::NodeId;
use crate::ip::Checksum;

/// What a packet's payload is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PacketKind {
    /// An IP packet or an in-band message, encrypted end to end. An empty one only confirms a key.
    #[default]
    Sealed,
    /// The first message of an end-to-end handshake.
    Init,
    /// The second message of an end-to-end handshake.
    Response,
    /// A multicast or broadcast IP packet, encrypted only hop by hop. Its `destination` is the
    /// neighbour that it is sent to, or zero in a broadcast.
    Group,
    /// Another kind of packet with a source route before its payload.
    Routed,
    /// From a later version: relayed, and dropped at the destination.
    Unknown(u8),
}

impl From<u8> for PacketKind {
    fn from(number: u8) -> Self {
        match number {
            0 => Self::Sealed,
            1 => Self::Init,
            2 => Self::Response,
            3 => Self::Group,
            4 => Self::Routed,
            _ => Self::Unknown(number),
        }
    }
}

impl From<PacketKind> for u8 {
    fn from(kind: PacketKind) -> Self {
        match kind {
            PacketKind::Sealed => 0,
            PacketKind::Init => 1,
            PacketKind::Response => 2,
            PacketKind::Group => 3,
            PacketKind::Routed => 4,
            PacketKind::Unknown(number) => number,
        }
    }
}

/// The forwarding header, which each hop encrypts and each relay reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PacketHeader {
    /// What the payload is.
    pub kind: PacketKind,
    /// On its way back toward the source from a relay that had no path.
    pub returned: bool,
    /// A node upstream has another path, so a relay whose link stalls should hand the packet back
    /// at once.
    pub has_alternate: bool,
    /// Of the sealed IP packet. Authenticated end to end.
    pub checksum: Checksum,
    /// The hops that it may still travel.
    pub hop_limit: u8,
    /// Tells the source's flows apart for fair queueing. Its highest values also give a traffic
    /// class.
    pub flow: u8,
    /// In a unicast packet, the short id of the last hop of the path to follow, or zero for any
    /// path. In a returned packet, the low half of the returning node's sequence number for the
    /// destination. In a group packet, the high half of the stream's id.
    pub path: u16,
    /// The member that sent it first.
    pub source: NodeId,
    /// The member that it is for.
    pub destination: NodeId,
    /// Names the end-to-end key at the destination. In a group packet, the low half of the stream's
    /// id.
    pub key: u16,
    /// The end-to-end nonce. In a group packet, its number in the stream. In a handshake's first
    /// message, the proof of its source, or zero.
    pub counter: u32,
}

const KIND: u8 = 0x0f;
const RETURNED: u8 = 0x80;
const HAS_ALTERNATE: u8 = 0x40;
const CHECKSUM_PENDING: u8 = 0x20;

impl PacketHeader {
    /// The header's length in bytes.
    pub const LEN: usize = 27;

    /// Splits `bytes` into a header and its payload.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let (mut fields, payload) = bytes
            .split_at_checked(Self::LEN)
            .ok_or(DropReason::Malformed)?;
        let first = fields.get_u8();
        let header = Self {
            kind: (first & KIND).into(),
            returned: first & RETURNED != 0,
            has_alternate: first & HAS_ALTERNATE != 0,
            checksum: if first & CHECKSUM_PENDING != 0 {
                Checksum::Pending
            } else {
                Checksum::Final
            },
            hop_limit: fields.get_u8(),
            flow: fields.get_u8(),
            path: fields.get_u16(),
            source: NodeId::from_bytes(fields.get_u64().to_be_bytes()),
            destination: NodeId::from_bytes(fields.get_u64().to_be_bytes()),
            key: fields.get_u16(),
            counter: fields.get_u32(),
        };
        Ok((header, payload))
    }

    /// Returns the header's bytes.
    pub fn emit(&self) -> [u8; Self::LEN] {
        let flag = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        let flags = flag(self.returned, RETURNED)
            | flag(self.has_alternate, HAS_ALTERNATE)
            | flag(self.checksum == Checksum::Pending, CHECKSUM_PENDING);
        let mut bytes = [0; Self::LEN];
        let mut fields = &mut bytes[..];
        fields.put_u8(u8::from(self.kind) & KIND | flags);
        fields.put_u8(self.hop_limit);
        fields.put_u8(self.flow);
        fields.put_u16(self.path);
        fields.put_slice(&self.source.to_bytes());
        fields.put_slice(&self.destination.to_bytes());
        fields.put_u16(self.key);
        fields.put_u32(self.counter);
        bytes
    }
}

/// Names a discovered path by the short id of its last hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PathTag(u16);

impl PathTag {
    /// Names no path, so each relay selects one.
    pub const ANY: Self = Self(0);

    /// The tag of the path that ends with `last_hop`.
    pub fn of(last_hop: NodeId) -> Self {
        Self(last_hop.short())
    }
}

/// Names one run of a multicast source. It is random, so that a source that restarts can count from
/// zero again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StreamId(pub u32);

/// The wire format uses the two bytes of `path` in three ways. Each has its own methods here, and
/// clippy keeps all other code from reading the field.
impl PacketHeader {
    /// The path that a unicast packet asks relays to keep it on.
    pub(crate) fn path_tag(&self) -> PathTag {
        PathTag(self.path)
    }

    /// Asks relays to keep the packet on one path.
    pub(crate) fn set_path_tag(&mut self, tag: PathTag) {
        self.path = tag.0;
    }

    /// Turns the packet back toward its source. `seq` is our newest sequence number for its
    /// destination.
    pub(crate) fn hand_back(&mut self, seq: SeqNo) {
        self.returned = true;
        self.path = seq.0 as u16;
    }

    /// Whether `seq` is newer than the sequence number under which a returned packet was handed
    /// back.
    pub(crate) fn was_handed_back_before(&self, seq: SeqNo) -> bool {
        (seq.0 as u16).wrapping_sub(self.path).cast_signed() > 0
    }

    /// Points a returned packet at its destination again, by any path. Any other packet is left as
    /// it is.
    pub(crate) fn turn_forward(&mut self) {
        if std::mem::take(&mut self.returned) {
            self.set_path_tag(PathTag::ANY);
        }
    }

    /// What shows cheaply that a handshake's first message is from its source. Version 1 has none.
    pub(crate) fn source_proof(&self) -> Option<NonZeroU32> {
        NonZeroU32::new(self.counter)
    }

    pub(crate) fn set_source_proof(&mut self, proof: Option<NonZeroU32>) {
        self.counter = proof.map_or(0, NonZeroU32::get);
    }

    /// The run of its source that a group packet belongs to.
    pub(crate) fn stream(&self) -> StreamId {
        StreamId(u32::from(self.path) << 16 | u32::from(self.key))
    }

    /// The header of a group packet, with every field but the stream and the counter at its
    /// default.
    pub(crate) fn of_group_packet(stream: StreamId, counter: u32) -> Self {
        Self {
            kind: PacketKind::Group,
            path: (stream.0 >> 16) as u16,
            key: stream.0 as u16,
            counter,
            ..Self::default()
        }
    }
}

/// A header with its payload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// What relays read.
    pub header: PacketHeader,
    /// What relays pass on.
    pub payload: Vec<u8>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_header_has_these_bytes() {
        let bytes = [
            0x61, 64, 9, 1, 2, 5, 5, 5, 5, 5, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 6, 0, 7, 0, 0, 1, 0,
        ];
        let value = PacketHeader {
            kind: PacketKind::Init,
            returned: false,
            has_alternate: true,
            checksum: Checksum::Pending,
            hop_limit: 64,
            flow: 9,
            path: 258,
            source: NodeId::from_bytes([5; 8]),
            destination: NodeId::from_bytes([6; 8]),
            key: 7,
            counter: 256,
        };
        assert_eq!(
            (value.emit(), PacketHeader::parse(&bytes)),
            (bytes, Ok((value, &[][..])))
        );
    }
}
