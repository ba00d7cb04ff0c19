//! Where things are in a TCP or UDP packet, and the header that the TUN device puts before it.

use meshcore::ip::{TCP, UDP};

use super::checksum;

pub(super) const TCP_SEQUENCE: usize = 4;
pub(super) const TCP_FLAGS: usize = 13;
pub(super) const FIN: u8 = 0x01;
pub(super) const PSH: u8 = 0x08;
pub(super) const ACK: u8 = 0x10;
pub(super) const ECE: u8 = 0x40;
pub(super) const CWR: u8 = 0x80;

/// `struct virtio_net_hdr`, in the host's byte order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VirtioHeader {
    pub needs_checksum: bool,
    pub segmentation: u8,
    pub header_len: u16,
    pub segment_size: u16,
    pub checksum_start: u16,
    pub checksum_offset: u16,
}

impl VirtioHeader {
    pub const LEN: usize = 10;
    pub const TCP_V4: u8 = 1;
    pub const TCP_V6: u8 = 4;
    pub const UDP: u8 = 5;

    pub fn parse(bytes: &[u8; Self::LEN]) -> Self {
        let [header_len, segment_size, checksum_start, checksum_offset] =
            [2, 4, 6, 8].map(|at| u16::from_ne_bytes([bytes[at], bytes[at + 1]]));
        let needs_checksum = bytes[0] & 1 != 0;
        let segmentation = bytes[1];
        Self {
            needs_checksum,
            segmentation,
            header_len,
            segment_size,
            checksum_start,
            checksum_offset,
        }
    }

    pub fn emit(&self) -> [u8; Self::LEN] {
        let words = [
            self.header_len,
            self.segment_size,
            self.checksum_start,
            self.checksum_offset,
        ];
        let [[a, b], [c, d], [e, f], [g, h]] = words.map(u16::to_ne_bytes);
        [
            self.needs_checksum.into(),
            self.segmentation,
            a,
            b,
            c,
            d,
            e,
            f,
            g,
            h,
        ]
    }
}

/// A whole, unfragmented TCP or UDP packet whose lengths agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub(super) ipv4: bool,
    pub(super) tcp: bool,
    /// The offsets of the transport header and of its payload.
    pub(super) transport: usize,
    pub(super) payload: usize,
}

#[inline(always)]
pub(super) fn word(packet: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([packet[at], packet[at + 1]])
}

#[inline(always)]
pub(super) fn set_word(packet: &mut [u8], at: usize, value: u16) {
    packet[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

impl Layout {
    pub fn of(packet: &[u8]) -> Option<Self> {
        const HOP_BY_HOP: u8 = 0;
        const ROUTING: u8 = 43;
        const DESTINATION_OPTIONS: u8 = 60;
        let ipv4 = packet.get(..20)?[0] >> 4 == 4;
        let len = packet.len();
        let (mut protocol, mut transport) = match packet[0] >> 4 {
            4 if usize::from(word(packet, 2)) == len
                && word(packet, 6) & 0x3fff == 0
                && packet[0] & 15 >= 5 =>
            {
                (packet[9], usize::from(packet[0] & 15) * 4)
            }
            6 if usize::from(word(packet, 4)) + 40 == len => (packet[6], 40),
            _ => return None,
        };
        while !ipv4 && matches!(protocol, HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS) {
            let &[next, units] = packet.get(transport..)?.first_chunk()?;
            protocol = next;
            transport = transport + 8 + usize::from(units) * 8;
        }
        let header = match protocol {
            TCP => Some(usize::from(packet.get(transport + 12)? >> 4) * 4)
                .filter(|&header| header >= 20)?,
            UDP if usize::from(word(packet.get(transport..transport + 8)?, 4))
                == len - transport =>
            {
                8
            }
            _ => return None,
        };
        (transport + header <= len).then_some(Self {
            ipv4,
            tcp: protocol == TCP,
            transport,
            payload: transport + header,
        })
    }

    pub(super) fn checksum_offset(&self) -> usize {
        if self.tcp { 16 } else { 6 }
    }

    /// The header for one packet whose checksum is pending.
    pub fn pending_header(&self) -> VirtioHeader {
        VirtioHeader {
            needs_checksum: true,
            checksum_start: self.transport as u16,
            checksum_offset: self.checksum_offset() as u16,
            ..VirtioHeader::default()
        }
    }

    pub fn complete_checksum(&self, packet: &mut [u8]) {
        checksum::complete(packet, self.transport, self.checksum_offset());
    }

    /// Wrong behind a routing header, where it merely makes the packet fail our check and go
    /// uncoalesced.
    pub(super) fn pseudo_header_sum(&self, packet: &[u8]) -> u16 {
        let addresses = if self.ipv4 {
            &packet[12..20]
        } else {
            &packet[8..40]
        };
        let protocol = if self.tcp { TCP } else { UDP };
        checksum::sum(
            addresses,
            checksum::add(protocol.into(), (packet.len() - self.transport) as u16),
        )
    }

    pub(super) fn sequence(&self, packet: &[u8]) -> u32 {
        let at = self.transport + TCP_SEQUENCE;
        u32::from(word(packet, at)) << 16 | u32::from(word(packet, at + 2))
    }

    /// Rewrites `headers`, whose checksum is pending, from those of a packet of `old` bytes to one
    /// of `new`.
    pub(super) fn resize(&self, headers: &mut [u8], old: usize, new: usize) {
        if self.ipv4 {
            set_word(headers, 2, new as u16);
            set_word(headers, 10, 0);
            set_word(headers, 10, !checksum::sum(&headers[..self.transport], 0));
        } else {
            set_word(headers, 4, (new - 40) as u16);
        }
        let old = (old - self.transport) as u16;
        let new = (new - self.transport) as u16;
        let field = self.transport + self.checksum_offset();
        if !self.tcp {
            set_word(headers, self.transport + 4, new);
        }
        set_word(
            headers,
            field,
            checksum::replace(word(headers, field), old, new),
        );
    }
}
