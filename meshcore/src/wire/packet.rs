//! What travels from a source to a destination. A relay reads the header only.

use std::num::NonZeroU32;

use bytes::{Buf, BufMut, TryGetError};

use super::{FlowLabel, SeqNo, TrafficClass};
use crate::DropReason;
use crate::identity::NodeId;

/// The state of a TCP or UDP checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Checksum {
    /// As the packet's author wrote it, right or wrong.
    #[default]
    Final,
    /// The sending kernel left only the pseudo-header's sum in the field. The packet has been under
    /// our encryption since, so the receiving kernel can take it the same way and nobody need sum
    /// the payload.
    Pending,
}

/// What a packet's payload is, with the fields that only this kind of header has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketKind {
    /// An IP packet or an in-band message, encrypted end to end. An empty one only confirms a key.
    Sealed {
        /// Names the key at the destination.
        key: u16,
        /// The nonce.
        counter: u32,
    },
    /// The first message of an end-to-end handshake.
    Init {
        /// Shows cheaply that it is from its source.
        proof: Option<NonZeroU32>,
    },
    /// The second message of an end-to-end handshake.
    Response {
        /// The key that the first message named.
        key: u16,
    },
    /// A multicast or broadcast IP packet, encrypted only hop by hop. Its header on the wire has no
    /// destination and no steering.
    Group(StreamPosition),
}

impl Default for PacketKind {
    fn default() -> Self {
        Self::Sealed { key: 0, counter: 0 }
    }
}

/// Names one run of a multicast source. It is random, so that a source that restarts can count from
/// zero again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId(pub u32);

/// Names a group packet among those of its source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamPosition {
    /// The run of its source.
    pub stream: StreamId,
    /// Rises by one with each packet of that run.
    pub number: u32,
}

/// Names a discovered path by the short id of its last hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathTag(u16);

impl PathTag {
    /// Names no path, so each relay selects one.
    pub const ANY: Self = Self(0);

    /// The tag of the path that ends with `last_hop`.
    pub fn of(last_hop: NodeId) -> Self {
        Self(last_hop.short())
    }
}

/// How relays choose a unicast packet's next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Steering {
    /// Toward the destination, along this path if they have it.
    Path(PathTag),
    /// Back toward the source, from a relay that had no path.
    Returned {
        /// The low half of that relay's newest sequence number for the destination.
        seq: u16,
    },
    /// By the route before the payload, which only reference protocols write.
    SourceRoute,
}

impl Default for Steering {
    fn default() -> Self {
        Self::Path(PathTag::ANY)
    }
}

impl Steering {
    /// Hands a packet back. `seq` is our newest sequence number for its destination.
    pub fn returned(seq: SeqNo) -> Self {
        Self::Returned { seq: seq.0 as u16 }
    }
}

/// The forwarding header, which each hop encrypts and each relay reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PacketHeader {
    /// What the payload is.
    pub kind: PacketKind,
    /// Of the IP packet. In a sealed packet it is authenticated end to end.
    pub checksum: Checksum,
    /// The hops that it may still travel, in seven bits.
    pub hop_limit: u8,
    /// Its traffic class and its flow.
    pub flow: FlowLabel,
    /// The member that sent it first.
    pub source: NodeId,
    /// The member that it is for.
    pub destination: NodeId,
    /// Which way it is going.
    pub steering: Steering,
    /// A node upstream has another path, so a relay whose link stalls should hand the packet back
    /// at once.
    pub has_alternate: bool,
}

/// Each of the header's second and third bytes is a flag and a number of seven bits.
const FLAG: u8 = 0x80;
const _: () = assert!(crate::limits::HOPS < FLAG);

impl PacketHeader {
    /// The length in bytes of a sealed packet's header, which no other exceeds.
    pub const LONGEST: usize = 27;

    /// The header's length in bytes.
    pub(crate) fn wire_len(&self) -> usize {
        match self.kind {
            PacketKind::Sealed { .. } => Self::LONGEST,
            PacketKind::Init { .. } => 25,
            PacketKind::Response { .. } => 23,
            PacketKind::Group(_) => 19,
        }
    }

    /// Splits `bytes` into a header and its payload.
    #[inline(always)]
    pub fn parse(mut bytes: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let header = Self::take(&mut bytes).ok().flatten();
        Ok((header.ok_or(DropReason::Malformed)?, bytes))
    }

    #[inline(always)]
    fn take(bytes: &mut &[u8]) -> Result<Option<Self>, TryGetError> {
        let node = |bytes: &mut &[u8]| Ok(NodeId::from_bytes(bytes.try_get_u64()?.to_be_bytes()));
        let (first, hops, flow) = (
            bytes.try_get_u8()?,
            bytes.try_get_u8()?,
            bytes.try_get_u8()?,
        );
        let (kind, steering, class) = (first >> 6, first >> 4 & 3, first >> 1 & 7);
        let mut header = Self {
            checksum: [Checksum::Final, Checksum::Pending][usize::from(first & 1)],
            hop_limit: hops & !FLAG,
            has_alternate: hops & FLAG != 0,
            flow: FlowLabel {
                class: TrafficClass(class),
                is_bulk: flow & FLAG != 0,
                number: flow & !FLAG,
            },
            source: node(bytes)?,
            ..Self::default()
        };
        if kind != 3 {
            header.destination = node(bytes)?;
            header.steering = match (steering, bytes.try_get_u16()?) {
                (0, tag) => Steering::Path(PathTag(tag)),
                (1, seq) => Steering::Returned { seq },
                (2, _) => Steering::SourceRoute,
                _ => return Ok(None),
            };
        }
        header.kind = match kind {
            0 => PacketKind::Sealed {
                key: bytes.try_get_u16()?,
                counter: bytes.try_get_u32()?,
            },
            1 => PacketKind::Init {
                proof: NonZeroU32::new(bytes.try_get_u32()?),
            },
            2 => PacketKind::Response {
                key: bytes.try_get_u16()?,
            },
            _ => PacketKind::Group(StreamPosition {
                stream: StreamId(bytes.try_get_u32()?),
                number: bytes.try_get_u32()?,
            }),
        };
        Ok(Some(header))
    }

    /// Appends the header to `out`.
    #[inline(always)]
    pub(crate) fn emit(&self, out: &mut impl BufMut) {
        let kind = match self.kind {
            PacketKind::Sealed { .. } => 0,
            PacketKind::Init { .. } => 1,
            PacketKind::Response { .. } => 2,
            PacketKind::Group(_) => 3,
        };
        let (steering, steering_field) = match self.steering {
            Steering::Path(PathTag(tag)) => (0, tag),
            Steering::Returned { seq } => (1, seq),
            Steering::SourceRoute => (2, 0),
        };
        let flagged = |flag: bool, number: u8| u8::from(flag) << 7 | number & !FLAG;
        out.put_slice(&[
            kind << 6 | steering << 4 | self.flow.class.0 << 1 | self.checksum as u8,
            flagged(self.has_alternate, self.hop_limit),
            flagged(self.flow.is_bulk, self.flow.number),
        ]);
        out.put_slice(&self.source.to_bytes());
        if !self.is_group() {
            out.put_slice(&self.destination.to_bytes());
            out.put_u16(steering_field);
        }
        match self.kind {
            PacketKind::Sealed { key, counter } => {
                out.put_u16(key);
                out.put_u32(counter);
            }
            PacketKind::Init { proof } => out.put_u32(proof.map_or(0, NonZeroU32::get)),
            PacketKind::Response { key } => out.put_u16(key),
            PacketKind::Group(StreamPosition { stream, number }) => {
                out.put_u32(stream.0);
                out.put_u32(number);
            }
        }
    }

    /// Returns the header's bytes.
    pub fn to_vec(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.emit(&mut bytes);
        bytes
    }

    /// The header of a group packet, with every other field at its default.
    pub fn of_group_packet(stream: StreamId, number: u32) -> Self {
        let kind = PacketKind::Group(StreamPosition { stream, number });
        Self {
            kind,
            ..Self::default()
        }
    }

    pub(crate) fn is_group(&self) -> bool {
        matches!(self.kind, PacketKind::Group(_))
    }

    pub(crate) fn is_returned(&self) -> bool {
        matches!(self.steering, Steering::Returned { .. })
    }

    /// Whether all of the payload is sealed end to end.
    pub(crate) fn is_sealed(&self) -> bool {
        matches!(self.kind, PacketKind::Sealed { .. }) && self.steering != Steering::SourceRoute
    }

    /// Call only for a group packet.
    pub(crate) fn stream_position(&self) -> StreamPosition {
        match self.kind {
            PacketKind::Group(position) => position,
            _ => unreachable!("only group packets reach the multicast layer"),
        }
    }

    /// Points a returned packet at its destination again, by any path. Any other packet is left as
    /// it is.
    pub(crate) fn turn_forward(&mut self) {
        if self.is_returned() {
            self.steering = Steering::default();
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

impl Packet {
    pub(crate) fn wire_len(&self) -> usize {
        self.header.wire_len() + self.payload.len()
    }

    pub(crate) fn emit(&self, out: &mut Vec<u8>) {
        self.header.emit(out);
        out.extend_from_slice(&self.payload);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_header_has_these_bytes() {
        let source = NodeId::from_bytes([5; 8]);
        let unicast = |kind, steering| PacketHeader {
            kind,
            checksum: Checksum::Pending,
            hop_limit: 64,
            flow: FlowLabel::bulk(TrafficClass::of_dscp(46), 9),
            source,
            destination: NodeId::from_bytes([6; 8]),
            steering,
            has_alternate: true,
        };
        let ends = [[0xc0, 0x89].as_slice(), &[5; 8], &[6; 8]].concat();
        let proof = NonZeroU32::new(258);
        let cases: [(_, &[&[u8]]); 4] = [
            (
                unicast(
                    PacketKind::Sealed {
                        key: 7,
                        counter: 256,
                    },
                    Steering::Path(PathTag(258)),
                ),
                &[&[0x0b], &ends, &[1, 2, 0, 7, 0, 0, 1, 0]],
            ),
            (
                unicast(
                    PacketKind::Init { proof },
                    Steering::returned(SeqNo(0x10003)),
                ),
                &[&[0x5b], &ends, &[0, 3, 0, 0, 1, 2]],
            ),
            (
                unicast(PacketKind::Response { key: 7 }, Steering::SourceRoute),
                &[&[0xab], &ends, &[0, 0, 0, 7]],
            ),
            (
                PacketHeader {
                    source,
                    hop_limit: 3,
                    ..PacketHeader::of_group_packet(StreamId(258), 4)
                },
                &[&[0xc0, 3, 0], &[5; 8], &[0, 0, 1, 2, 0, 0, 0, 4]],
            ),
        ];
        for (header, parts) in cases {
            let bytes = parts.concat();
            assert_eq!(
                (header.to_vec(), header.wire_len()),
                (bytes.clone(), bytes.len())
            );
            assert_eq!(PacketHeader::parse(&bytes), Ok((header, &[][..])));
            assert_eq!(
                PacketHeader::parse(&bytes[..bytes.len() - 1]),
                Err(DropReason::Malformed)
            );
        }
        assert_eq!(PacketHeader::parse(&[0x30; 27]), Err(DropReason::Malformed));
    }
}
