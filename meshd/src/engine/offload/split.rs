//! From what the TUN device gives to packets that fit the MTU.

use meshcore::ip::Checksum;

use super::layout::{CWR, FIN, PSH, TCP_FLAGS, TCP_SEQUENCE, set_word, word};
use super::{Layout, VirtioHeader, checksum};

/// One packet cut from a larger one, not yet copied anywhere.
pub struct Segment<'a> {
    whole: &'a [u8],
    /// `None` if the packet goes as it is.
    cut: Option<(Layout, usize, &'a [u8])>,
    index: usize,
}

/// The segments, and the state of their checksums. `None` if the header and the packet disagree.
pub fn split(
    header: VirtioHeader,
    packet: &mut [u8],
) -> Option<(Checksum, impl Iterator<Item = Segment<'_>>)> {
    let place = |header: VirtioHeader| {
        (
            header.needs_checksum,
            header.checksum_start,
            header.checksum_offset,
        )
    };
    // The receiver finds a pending checksum by reading the packet, so it must be where that leads.
    let layout = header
        .needs_checksum
        .then(|| Layout::of(packet))
        .flatten()
        .filter(|layout| place(layout.pending_header()) == place(header));
    let size = usize::from(header.segment_size);
    let cut = if header.segmentation == 0 {
        None
    } else {
        Some(layout.filter(|_| size > 0)?)
    };
    if header.needs_checksum && layout.is_none() {
        checksum::complete(
            packet,
            header.checksum_start.into(),
            header.checksum_offset.into(),
        )?;
    }
    let whole = &*packet;
    let checksum = if layout.is_some() {
        Checksum::Pending
    } else {
        Checksum::Final
    };
    let count = cut.map_or(1, |layout| {
        (whole.len() - layout.payload).div_ceil(size).max(1)
    });
    let segments = (0..count).map(move |index| {
        let cut = cut.map(|layout| {
            let rest = &whole[layout.payload + index * size..];
            (layout, index * size, &rest[..size.min(rest.len())])
        });
        Segment { whole, cut, index }
    });
    Some((checksum, segments))
}

impl Segment<'_> {
    /// `out` must be empty.
    pub fn write(&self, out: &mut Vec<u8>) {
        let Some((layout, offset, payload)) = self.cut else {
            return out.extend_from_slice(self.whole);
        };
        out.extend_from_slice(&self.whole[..layout.payload]);
        if layout.ipv4 {
            set_word(out, 4, word(self.whole, 4).wrapping_add(self.index as u16));
        }
        if layout.tcp {
            let sequence = layout.sequence(self.whole).wrapping_add(offset as u32);
            out[layout.transport + TCP_SEQUENCE..][..4].copy_from_slice(&sequence.to_be_bytes());
            let is_last = layout.payload + offset + payload.len() == self.whole.len();
            out[layout.transport + TCP_FLAGS] &=
                !(if offset > 0 { CWR } else { 0 } | if is_last { 0 } else { FIN | PSH });
        }
        layout.resize(out, self.whole.len(), layout.payload + payload.len());
        out.extend_from_slice(payload);
    }
}
