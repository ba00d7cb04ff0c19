//! Runs of packets, for which each layer makes its decisions once.
//!
//! The kernel hands over a transfer's packets some forty at a time, and they differ only in their
//! counters and payloads. Looking up the session, the route and the link for each of them would
//! cost more than encrypting it.

use crate::wire::{Packet, PacketHeader, PacketKind};
use crate::{DropReason, limits, shared::context::Context};

/// One packet, and the sealed ones that came directly after it with the same header but for the
/// counter.
pub(crate) struct Run {
    /// A change to its header applies to the whole run.
    pub first: Packet,
    pub followers: Vec<Follower>,
}

pub(crate) struct Follower {
    kind: PacketKind,
    pub payload: Vec<u8>,
}

impl Follower {
    /// The packet that this is in a run with `header`.
    pub fn under(self, header: PacketHeader) -> Packet {
        Packet {
            header: PacketHeader {
                kind: self.kind,
                ..header
            },
            payload: self.payload,
        }
    }
}

impl From<Packet> for Run {
    fn from(first: Packet) -> Self {
        Self {
            first,
            followers: Vec::new(),
        }
    }
}

impl Run {
    /// The number of packets.
    pub fn count(&self) -> u32 {
        1 + self.followers.len() as u32
    }

    /// Whether a packet with `header` can be added.
    #[inline(always)]
    pub fn admits(&self, header: &PacketHeader) -> bool {
        let first = self.first.header;
        let has_same_key = matches!(
            (first.kind, header.kind),
            (PacketKind::Sealed { key: ours, .. }, PacketKind::Sealed { key, .. }) if key == ours
        );
        self.followers.len() + 1 < limits::RUN
            && has_same_key
            && *header
                == PacketHeader {
                    kind: header.kind,
                    ..first
                }
    }

    /// Call only if the run [admits](Self::admits) the packet.
    #[inline(always)]
    pub fn push(&mut self, Packet { header, payload }: Packet) {
        if self.followers.is_empty() {
            self.followers.reserve_exact(limits::RUN - 1);
        }
        self.followers.push(Follower {
            kind: header.kind,
            payload,
        });
    }

    pub fn into_packets(self) -> impl Iterator<Item = Packet> {
        let header = self.first.header;
        let followers = self.followers.into_iter();
        std::iter::once(self.first).chain(followers.map(move |follower| follower.under(header)))
    }

    pub fn discard(self, cx: &mut Context, reason: DropReason) {
        for packet in self.into_packets() {
            cx.discard(packet.payload, reason);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(flow: u32, counter: u32) -> Packet {
        Packet {
            header: PacketHeader {
                flow: crate::wire::FlowLabel::sparse(Default::default(), flow),
                kind: PacketKind::Sealed { key: 0, counter },
                ..PacketHeader::default()
            },
            payload: counter.to_be_bytes().into(),
        }
    }

    #[test]
    fn a_run_takes_only_its_own_flow_up_to_its_limit_and_gives_each_packet_back() {
        let mut run = Run::from(packet(1, 0));
        assert!(!run.admits(&packet(2, 1).header));
        let offered = (1..100).map(|counter| packet(1, counter));
        for next in offered {
            if run.admits(&next.header) {
                run.push(next);
            }
        }
        let expected = (0..limits::RUN as u32).map(|counter| packet(1, counter));
        assert!(run.into_packets().eq(expected));
    }
}
