//! Joining consecutive segments of one flow, such that cutting the result up again gives the same
//! packets.
//!
//! Only one run is open at a time. Links send each flow in long runs anyway, and nothing can be
//! reordered.

use meshcore::ip::Checksum;

use super::layout::{ACK, ECE, PSH, TCP_FLAGS, TCP_SEQUENCE, set_word, word};
use super::{Layout, VirtioHeader, checksum};

/// The most that every kernel takes in one UDP packet.
pub const MAX_SEGMENTS: usize = 64;
const MAX_PACKET: usize = 65_535;

#[derive(Default)]
pub struct Coalescer {
    /// Which protocols the device takes joined.
    pub tcp: bool,
    pub udp: bool,
    packets: Vec<(Vec<u8>, Checksum)>,
    /// Of the first packet, if others may join it.
    layout: Option<Layout>,
    len: usize,
    headers: Vec<u8>,
}

/// Whether the packet's checksums are right. The kernel does not check those of a joined packet, so
/// joining a corrupt one would hide the corruption.
fn is_sound(layout: Layout, packet: &[u8], checksum: Checksum) -> bool {
    let transport = || {
        checksum::sum(
            &packet[layout.transport..],
            layout.pseudo_header_sum(packet),
        ) == 0xffff
    };
    (!layout.ipv4 || checksum::sum(&packet[..layout.transport], 0) == 0xffff)
        && (checksum == Checksum::Pending || transport())
}

impl Coalescer {
    /// Whether `packet` can be pushed without taking the run first.
    pub fn accepts(&self, packet: &[u8], checksum: Checksum) -> bool {
        let (Some((first, first_checksum)), Some((last, _))) =
            (self.packets.first(), self.packets.last())
        else {
            return true;
        };
        let Some(layout) = self
            .layout
            .filter(|&layout| Layout::of(packet) == Some(layout))
        else {
            return false;
        };
        let Layout {
            transport, payload, ..
        } = layout;
        let same = |range: std::ops::Range<usize>| packet[range.clone()] == first[range];
        let fits = (payload + 1..=first.len()).contains(&packet.len())
            && last.len() == first.len()
            && self.packets.len() < MAX_SEGMENTS
            && self.len + packet.len() - payload <= MAX_PACKET;
        let ip_follows = || match layout.ipv4 {
            true => {
                same(0..2)
                    && same(6..10)
                    && same(12..transport)
                    && word(packet, 4) == word(last, 4).wrapping_add(1)
            }
            false => same(0..4) && same(6..transport),
        };
        let tcp_follows = || {
            let flags = transport + TCP_FLAGS;
            layout.sequence(packet)
                == layout
                    .sequence(last)
                    .wrapping_add((last.len() - payload) as u32)
                && packet[flags] & !PSH == last[flags]
                && same(transport + TCP_SEQUENCE + 4..flags)
                && same(flags + 1..flags + 3)
                && same(flags + 5..payload)
        };
        fits && checksum == *first_checksum
            && ip_follows()
            && same(transport..transport + 4)
            && (!layout.tcp || tcp_follows())
            && is_sound(layout, packet, checksum)
            && (self.packets.len() > 1 || is_sound(layout, first, checksum))
    }

    /// Call only if [`Self::accepts`].
    pub fn push(&mut self, packet: Vec<u8>, checksum: Checksum) {
        if self.packets.is_empty() {
            let plain_data =
                |layout: &Layout| self.tcp && packet[layout.transport + TCP_FLAGS] & !ECE == ACK;
            self.layout = Layout::of(&packet).filter(|layout| {
                if layout.tcp {
                    plain_data(layout)
                } else {
                    self.udp
                }
            });
            self.len = self.layout.map_or(0, |layout| layout.payload);
        }
        self.len += packet.len() - self.layout.map_or(0, |layout| layout.payload);
        self.packets.push((packet, checksum));
    }

    /// The run as one packet, in parts, if it has more than one segment.
    pub fn joined(&mut self) -> Option<(VirtioHeader, impl Iterator<Item = &[u8]>)> {
        let (layout, [(first, checksum), .., (last, _)]) = (self.layout?, &self.packets[..]) else {
            return None;
        };
        self.headers.clear();
        self.headers.extend_from_slice(&first[..layout.payload]);
        if *checksum == Checksum::Final {
            set_word(
                &mut self.headers,
                layout.transport + layout.checksum_offset(),
                layout.pseudo_header_sum(first),
            );
        }
        if layout.tcp {
            self.headers[layout.transport + TCP_FLAGS] = last[layout.transport + TCP_FLAGS];
        }
        layout.resize(&mut self.headers, first.len(), self.len);
        let header = VirtioHeader {
            segmentation: match layout {
                Layout { tcp: false, .. } => VirtioHeader::UDP,
                Layout { ipv4: true, .. } => VirtioHeader::TCP_V4,
                Layout { ipv4: false, .. } => VirtioHeader::TCP_V6,
            },
            header_len: layout.payload as u16,
            segment_size: (first.len() - layout.payload) as u16,
            ..layout.pending_header()
        };
        let payloads = self
            .packets
            .iter()
            .map(move |(packet, _)| &packet[layout.payload..]);
        Some((header, [&self.headers[..]].into_iter().chain(payloads)))
    }

    /// Ends the run, and gives back its packets as they came.
    pub fn drain(&mut self) -> impl Iterator<Item = (Vec<u8>, Checksum)> {
        self.packets.drain(..)
    }
}
