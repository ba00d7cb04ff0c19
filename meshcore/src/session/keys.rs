//! One generation of a session's keys.

use super::Plain;
use crate::crypto::{Noise, Opener, Sealer, TAG_LEN, Tag};
use crate::identity::NodeId;
use crate::shared::context::Context;
use crate::wire::{Packet, PacketHeader, PacketKind, SessionOffer};
use crate::{DropReason, Instant, limits};

/// Salvage and multipath let a packet fall behind by a few full link queues.
const REPLAY_WIDTH: usize = 4 * limits::LINK_QUEUE;

pub(super) struct Keys {
    /// What the peer calls this generation when it sends to us, and what we call it when we send.
    pub local: u16,
    pub remote: u16,
    pub born: Instant,
    sealer: Sealer,
    opener: Opener,
    replace_at: Instant,
    /// We stop sending a whole period before we stop receiving, so that clocks may drift.
    usable_until: Instant,
    expires: Instant,
}

impl Keys {
    pub fn new(
        cx: &mut Context,
        noise: Noise,
        local: u16,
        theirs: &SessionOffer,
        initiator: bool,
    ) -> Self {
        let (sealer, opener) =
            noise.split(cx.config.cipher.agree(theirs.prefers_aes), REPLAY_WIDTH);
        let period = cx.config.rekey_after;
        let replace_at = cx.after_about(if initiator { period } else { period * 3 / 2 });
        let usable_until = cx.now + period * 2;
        let expires = cx.now + period * 3;
        Self {
            local,
            remote: theirs.key,
            born: cx.now,
            sealer,
            opener,
            replace_at,
            usable_until,
            expires,
        }
    }

    pub fn needs_replacing(&self, now: Instant) -> bool {
        now >= self.replace_at || self.sealer.is_worn()
    }

    pub fn is_usable(&self, now: Instant) -> bool {
        now < self.usable_until && !self.sealer.is_spent()
    }

    pub fn is_expired(&self, now: Instant) -> bool {
        now >= self.expires
    }

    /// Each key serves one direction between two nodes, so it binds the source and destination by
    /// itself.
    pub fn seal(&mut self, source: NodeId, destination: NodeId, plain: Plain) -> Packet {
        let Plain {
            bytes: mut payload,
            flow,
            checksum,
            ..
        } = plain;
        let key = self.remote;
        let counter = self.sealer.counter();
        let tag = self.sealer.seal(&[checksum as u8], &mut payload);
        payload.extend_from_slice(&tag);
        let header = PacketHeader {
            hop_limit: limits::HOPS,
            checksum,
            flow,
            source,
            destination,
            kind: PacketKind::Sealed { key, counter },
            ..Default::default()
        };
        Packet { header, payload }
    }

    pub fn open(&mut self, counter: u32, packet: &mut Packet) -> Result<(), DropReason> {
        let tag = take_tag(packet).ok_or(DropReason::Malformed)?;
        self.opener
            .open(
                counter,
                &[packet.header.checksum as u8],
                &mut packet.payload,
                tag,
            )
            .map_err(|reason| match reason {
                DropReason::Replayed => DropReason::Duplicate,
                other => other,
            })
    }

    /// Undoes [`Self::seal`].
    pub fn reopen(&self, counter: u32, packet: &mut Packet) -> bool {
        take_tag(packet).is_some_and(|tag| {
            self.sealer
                .unseal(
                    counter,
                    &[packet.header.checksum as u8],
                    &mut packet.payload,
                    tag,
                )
                .is_ok()
        })
    }
}

fn take_tag(packet: &mut Packet) -> Option<Tag> {
    let tag = *packet.payload.last_chunk()?;
    packet.payload.truncate(packet.payload.len() - TAG_LEN);
    Some(tag)
}
