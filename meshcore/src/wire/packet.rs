//! What travels from a source to a destination. A relay reads the header only.

use crate::DropReason;
use crate::identity::NodeId;
use crate::ip::Checksum;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PacketKind {
    /// A sealed IP packet, or sealed emptiness that confirms a key.
    #[default]
    Sealed,
    Init,
    Response,
    /// A multicast or broadcast IP packet, encrypted only hop by hop. `path` and `key` together name the source's run,
    /// and `destination` is the neighbour that it is sent to, or zero in a broadcast.
    Group,
    /// Another kind of packet with a source route before its payload.
    Routed,
    /// From a later version: relayed, and dropped at the destination.
    Unknown(u8),
}

const KINDS: [PacketKind; 5] =
    [PacketKind::Sealed, PacketKind::Init, PacketKind::Response, PacketKind::Group, PacketKind::Routed];

impl From<u8> for PacketKind {
    fn from(number: u8) -> Self {
        KINDS.get(usize::from(number)).copied().unwrap_or(Self::Unknown(number))
    }
}

impl From<PacketKind> for u8 {
    fn from(kind: PacketKind) -> Self {
        if let PacketKind::Unknown(number) = kind {
            number
        } else {
            KINDS.iter().take_while(|&&it| it != kind).count() as u8
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PacketHeader {
    pub kind: PacketKind,
    /// On its way back toward the source from a relay that had no path.
    pub returned: bool,
    /// A node upstream has another path, so a relay whose link stalls should hand the packet back at once.
    pub has_alternate: bool,
    /// Of the sealed IP packet. Authenticated end to end.
    pub checksum: Checksum,
    pub hop_limit: u8,
    /// Tells the source's flows apart for fair queueing. Its highest values also give a traffic class.
    pub flow: u8,
    /// The short id of the last hop of the path to follow, or zero for any. In a returned packet, the low half of the
    /// returning node's sequence number for the destination.
    pub path: u16,
    pub source: NodeId,
    pub destination: NodeId,
    /// Names the end-to-end key at the destination.
    pub key: u16,
    pub counter: u32,
}

const KIND: u8 = 0x0f;
const RETURNED: u8 = 0x80;
const HAS_ALTERNATE: u8 = 0x40;
const CHECKSUM_PENDING: u8 = 0x20;

impl PacketHeader {
    pub const LEN: usize = 27;

    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let (bytes, payload) = bytes.split_first_chunk::<{ Self::LEN }>().ok_or(DropReason::Malformed)?;
        fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
            std::array::from_fn(|i| bytes[at + i])
        }
        let header = Self {
            kind: (bytes[0] & KIND).into(),
            returned: bytes[0] & RETURNED != 0,
            has_alternate: bytes[0] & HAS_ALTERNATE != 0,
            checksum: if bytes[0] & CHECKSUM_PENDING != 0 { Checksum::Pending } else { Checksum::Final },
            hop_limit: bytes[1],
            flow: bytes[2],
            path: u16::from_be_bytes(field(bytes, 3)),
            source: NodeId::from_bytes(field(bytes, 5)),
            destination: NodeId::from_bytes(field(bytes, 13)),
            key: u16::from_be_bytes(field(bytes, 21)),
            counter: u32::from_be_bytes(field(bytes, 23)),
        };
        Ok((header, payload))
    }

    pub fn emit(&self) -> [u8; Self::LEN] {
        let kind = u8::from(self.kind) & KIND;
        let mut bytes = [0; Self::LEN];
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        bytes[0] = kind
            | flag(self.returned, RETURNED)
            | flag(self.has_alternate, HAS_ALTERNATE)
            | flag(self.checksum == Checksum::Pending, CHECKSUM_PENDING);
        bytes[1] = self.hop_limit;
        bytes[2] = self.flow;
        bytes[3..5].copy_from_slice(&self.path.to_be_bytes());
        bytes[5..13].copy_from_slice(&self.source.to_bytes());
        bytes[13..21].copy_from_slice(&self.destination.to_bytes());
        bytes[21..23].copy_from_slice(&self.key.to_be_bytes());
        bytes[23..].copy_from_slice(&self.counter.to_be_bytes());
        bytes
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub header: PacketHeader,
    pub payload: Vec<u8>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_header_has_these_bytes() {
        let bytes = [0x61, 64, 9, 1, 2, 5, 5, 5, 5, 5, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 6, 0, 7, 0, 0, 1, 0];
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
        assert_eq!((value.emit(), PacketHeader::parse(&bytes)), (bytes, Ok((value, &[][..]))));
    }
}
