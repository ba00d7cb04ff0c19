//! A link handshake that we started: its retransmissions, and the back-off after it fails.

use super::Established;
use crate::Instant;
use crate::crypto::{Mask, Noise};
use crate::link::Neighbor;
use crate::link::channel::{Channel, Need};
use crate::link::interface::InterfaceState;

use crate::shared::context::Context;

use crate::tuning::neighbor::*;
use crate::wire::{self, Digest, KeyIndex, Kind, LinkInit};

pub(super) enum Stage {
    Wanted,
    AwaitingResponse(Noise),
    /// The last message is out; a frame under the new key will show that it arrived.
    AwaitingFrame(Box<Established>),
    /// Failed. Beacons start no new attempt until then.
    BackingOff(Instant),
}

pub(super) struct Attempt {
    pub stage: Stage,
    pub neighbor: Neighbor,
    pub index: KeyIndex,
    pub datagram: Vec<u8>,
    pub due: Instant,
    pub sends: u8,
    /// Decides whether its messages are repeated when the air budget is spent.
    pub need: Need,
    pub failures: u32,
    /// The last failure has been told to the driver.
    pub reported: bool,
}

impl Attempt {
    /// An attempt that starts at `due`, after so many `failures` with the same neighbour.
    pub fn new(
        cx: &mut Context,
        neighbor: Neighbor,
        need: Need,
        due: Instant,
        failures: u32,
    ) -> Self {
        Self {
            stage: Stage::Wanted,
            neighbor,
            index: KeyIndex::generate(&mut cx.random),
            datagram: Vec::new(),
            due,
            sends: 0,
            need,
            failures,
            reported: true,
        }
    }

    /// Call when the attempt is due. Returns whether to send its datagram. If not, it has failed
    /// and backs off.
    pub fn take_send(&mut self, cx: &mut Context, channel: &mut Channel) -> bool {
        let stretch = channel.budget().stretch();
        if self.may_send(cx.now, channel) {
            self.sends += 1;
            self.due = cx.after_about(HANDSHAKE_RESEND * stretch);
            return true;
        }
        let backoff = FIRST_HANDSHAKE_BACKOFF * stretch * (1 << self.failures.min(8));
        let until = cx.now + backoff.min(LONGEST_HANDSHAKE_BACKOFF);
        self.stage = Stage::BackingOff(until);
        self.due = until + LONGEST_HANDSHAKE_BACKOFF;
        self.failures += 1;
        self.reported = false;
        false
    }
    /// The first transmission of each message is free. A retransmission probably goes to a host
    /// that has left, so it is charged for all of the radio's retries.
    fn may_send(&self, now: Instant, channel: &mut Channel) -> bool {
        let most = if self.failures == 0 && self.need != Need::Essential {
            HANDSHAKE_SENDS
                - (f32::from(HANDSHAKE_SENDS - FIRST_HANDSHAKE_SENDS_WHEN_DENSE)
                    * channel.density()) as u8
        } else if self.failures < FULL_HANDSHAKE_ATTEMPTS
            || matches!(self.stage, Stage::AwaitingFrame(_))
        {
            HANDSHAKE_SENDS
        } else {
            REDUCED_HANDSHAKE_SENDS
        };
        let price = channel.unanswered_airtime();
        self.sends == 0 || self.sends < most && channel.try_spend(now, price, self.need)
    }

    pub fn begin(
        &mut self,
        cx: &mut Context,
        mask: &Mask,
        iface: &InterfaceState,
        directory: Digest,
    ) {
        let mut noise = Noise::link(cx, true);
        let first = noise
            .write(&())
            .expect("the first message involves no key of the peer's");
        let init = LinkInit {
            version: wire::VERSION,
            index: self.index,
            mac: iface.interface.mac,
            directory,
            noise: first,
        };
        self.datagram = mask.cover(
            &mut cx.random,
            Kind::Init,
            iface.interface.address.into(),
            wire::encode(&init),
        );
        self.stage = Stage::AwaitingResponse(noise);
    }
}
