//! Frames, and their sealing for one hop.

use bytes::BufMut;

use crate::DropReason;
use crate::base::buffer::Pool;
use crate::crypto::{Opener, Sealer, TAG_LEN, Tag};
use crate::wire::{
    self, AckDelay, Body, Envelope, FrameHeader, KeyIndex, Kind, Packet, PacketHeader, PacketKind,
    TrafficClass, bundle,
};

const WHOLE_OVERHEAD: usize = Envelope::LEN + FrameHeader::LEN + TAG_LEN;
const DATA_HEADERS: usize = FrameHeader::LEN + PacketHeader::LONGEST;

/// Something that a neighbour must acknowledge.
pub(super) enum Frame {
    Messages(Vec<u8>),
    Packet(Packet),
    /// Packets of one traffic class, after the delay of the acknowledgement that goes with them.
    Bundle(Vec<Packet>),
    Padding,
}

impl Frame {
    pub fn body(&self) -> Body {
        match self {
            Self::Messages(_) => Body::Messages,
            Self::Packet(_) => Body::Packet,
            Self::Bundle(_) => Body::Bundle,
            Self::Padding => Body::Padding,
        }
    }

    pub fn datagram_len(&self) -> usize {
        match self {
            Self::Messages(bytes) => WHOLE_OVERHEAD + bytes.len(),
            Self::Packet(packet) => Self::packet_datagram_len(packet),
            Self::Bundle(packets) => {
                WHOLE_OVERHEAD
                    + AckDelay::LEN
                    + packets.iter().map(bundle::entry_len).sum::<usize>()
            }
            Self::Padding => wire::MAX_DATAGRAM,
        }
    }

    /// The length of the datagram that would carry `packet` alone.
    pub fn packet_datagram_len(packet: &Packet) -> usize {
        WHOLE_OVERHEAD + packet.wire_len()
    }

    pub fn packets(&self) -> &[Packet] {
        match self {
            Self::Packet(packet) => std::slice::from_ref(packet),
            Self::Bundle(packets) => packets,
            Self::Messages(_) | Self::Padding => &[],
        }
    }

    pub fn into_packets(self) -> Vec<Packet> {
        match self {
            Self::Packet(packet) => vec![packet],
            Self::Bundle(packets) => packets,
            Self::Messages(_) | Self::Padding => Vec::new(),
        }
    }

    pub fn class(&self) -> TrafficClass {
        self.packets()
            .first()
            .map_or(TrafficClass::default(), |packet| packet.header.flow.class)
    }

    /// Whether it has a packet in it whose flow is not elastic.
    pub fn is_real_time(&self) -> bool {
        self.packets()
            .iter()
            .any(|packet| !packet.header.flow.is_elastic())
    }

    /// Whether it has a packet in it that is no handshake.
    pub fn carries_data(&self) -> bool {
        self.packets().iter().any(|packet| {
            !matches!(
                packet.header.kind,
                PacketKind::Init { .. } | PacketKind::Response { .. }
            )
        })
    }

    pub fn recycle(self, pool: &mut Pool) {
        match self {
            Self::Messages(buffer)
            | Self::Packet(Packet {
                payload: buffer, ..
            }) => pool.recycle(buffer),
            Self::Bundle(packets) => packets
                .into_iter()
                .for_each(|packet| pool.recycle(packet.payload)),
            Self::Padding => {}
        }
    }

    /// Appends the frame to `out` as one datagram.
    pub fn seal(
        &self,
        out: &mut Vec<u8>,
        header: FrameHeader,
        delay: AckDelay,
        index: KeyIndex,
        sealer: &mut Sealer,
    ) {
        let mut seal_body = |write: &dyn Fn(&mut Vec<u8>)| {
            seal_whole(out, Kind::Frame, index, sealer, |out| {
                out.put_slice(&header.emit());
                write(out);
            })
        };
        match self {
            Self::Messages(bytes) => seal_body(&|out| out.put_slice(bytes)),
            Self::Bundle(packets) => seal_body(&|out| {
                out.put_slice(&delay.emit());
                bundle::emit(packets, out)
            }),
            Self::Padding => {
                seal_body(&|out| out.put_bytes(0, wire::MAX_DATAGRAM - WHOLE_OVERHEAD))
            }
            Self::Packet(packet) => seal_packet(out, header, packet, index, sealer),
        }
    }
}

/// Appends a frame with one packet in it to `out` as one datagram. A payload that is sealed end to
/// end is not encrypted again.
pub(super) fn seal_packet(
    out: &mut Vec<u8>,
    header: FrameHeader,
    packet: &Packet,
    index: KeyIndex,
    sealer: &mut Sealer,
) {
    let Some(inner_tag) = packet
        .payload
        .last_chunk()
        .filter(|_| packet.header.is_sealed())
    else {
        return seal_whole(out, Kind::Frame, index, sealer, |out| {
            out.extend_from_slice(&header.emit());
            packet.emit(out);
        });
    };
    let mut headers = [0; DATA_HEADERS];
    headers[..FrameHeader::LEN].copy_from_slice(&header.emit());
    packet.header.emit(&mut &mut headers[FrameHeader::LEN..]);
    let envelope = Envelope {
        kind: Kind::Data,
        index,
        counter: sealer.counter(),
    }
    .emit();
    // The payload is copied before its tag is read, since one long read waits less for memory.
    out.extend_from_slice(&envelope);
    let start = out.len();
    out.extend_from_slice(&headers);
    out.extend_from_slice(&[0; TAG_LEN]);
    out.extend_from_slice(&packet.payload);
    let (text, rest) = out[start..].split_at_mut(DATA_HEADERS);
    let tag = sealer.seal(&binding(&envelope, packet.payload.len(), inner_tag), text);
    rest[..TAG_LEN].copy_from_slice(&tag);
}

/// The associated data of a data datagram. The link authenticates a sealed payload through its
/// length and its end-to-end tag, so a relay need not read the rest.
fn binding(
    envelope: &[u8],
    payload_len: usize,
    inner_tag: &Tag,
) -> [u8; Envelope::LEN + 2 + TAG_LEN] {
    let mut bytes = [0; Envelope::LEN + 2 + TAG_LEN];
    bytes[..Envelope::LEN].copy_from_slice(envelope);
    bytes[Envelope::LEN..][..2].copy_from_slice(&(payload_len as u16).to_be_bytes());
    bytes[Envelope::LEN + 2..].copy_from_slice(inner_tag);
    bytes
}

/// Appends a datagram whose whole content, which `write` appends, is encrypted.
pub(super) fn seal_whole(
    out: &mut Vec<u8>,
    kind: Kind,
    index: KeyIndex,
    sealer: &mut Sealer,
    write: impl FnOnce(&mut Vec<u8>),
) {
    let envelope = Envelope {
        kind,
        index,
        counter: sealer.counter(),
    }
    .emit();
    out.extend(envelope);
    let start = out.len();
    write(out);
    let tag = sealer.seal(&envelope, &mut out[start..]);
    out.extend(tag);
}

/// A datagram's content, decrypted in place.
pub(super) struct Opened<'a> {
    /// What was encrypted for the hop.
    pub text: &'a [u8],
    /// In a data datagram, the payload that follows it, which is sealed end to end.
    pub beside: Option<&'a [u8]>,
}

pub(super) fn open<'a>(
    opener: &mut Opener,
    datagram: &'a mut [u8],
) -> Result<Opened<'a>, DropReason> {
    let Envelope { kind, counter, .. } = Envelope::parse(datagram)?;
    let (envelope, rest) = datagram.split_at_mut(Envelope::LEN);
    if kind == Kind::Data {
        let (text, rest) = rest
            .split_first_chunk_mut::<DATA_HEADERS>()
            .ok_or(DropReason::Malformed)?;
        let (tag, payload) = rest.split_first_chunk().ok_or(DropReason::Malformed)?;
        let inner_tag = payload.last_chunk().ok_or(DropReason::Malformed)?;
        opener.open(
            counter,
            &binding(envelope, payload.len(), inner_tag),
            text,
            *tag,
        )?;
        return Ok(Opened {
            text,
            beside: Some(payload),
        });
    }
    let (text, tag) = rest.split_last_chunk_mut().ok_or(DropReason::Malformed)?;
    opener.open(counter, envelope, text, *tag)?;
    Ok(Opened { text, beside: None })
}

/// Tries [`open`] on a copy, which uses up nothing.
pub(super) fn could_open(opener: &Opener, datagram: &[u8]) -> bool {
    open(&mut opener.clone(), &mut datagram.to_vec()).is_ok()
}
