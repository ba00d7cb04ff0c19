//! Discarding what a revoked host may have forged, until every host has heard of its revocation.
//!
//! That host goes on forging for as long as its neighbours do not know, which a partition may delay
//! without limit. What it forges then spreads to hosts that recovered long ago. So a host that
//! learns of a revocation floods a notice, on which all others recover again.

use super::Multicast;
use crate::Instant;
use crate::context::Context;
use crate::link::Links;
use crate::tuning::routing::REVOCATION_HOLD_DOWN;
use crate::wire::{BootId, GroupHello, Message, MulticastMessage};

/// The notice is an empty group hello with this part number, so version 1 hosts pass it on.
const NOTICE_PART: u8 = 254;

/// The time in which a revocation may still be spreading.
#[derive(Default)]
pub(super) struct HoldDown {
    /// When the group hellos that arrived meanwhile are to be forgotten.
    end: Option<Instant>,
    /// Until then the last notice serves in place of one of our own.
    covered_until: Instant,
    /// A notice has come that the router has not been told of.
    is_unreported: bool,
}

impl HoldDown {
    pub fn deadline(&self) -> Instant {
        self.end.unwrap_or(Instant::NEVER)
    }

    fn start(&mut self, now: Instant) {
        self.end = Some(now + REVOCATION_HOLD_DOWN);
        self.covered_until = now + REVOCATION_HOLD_DOWN / 2;
    }

    /// Call with each hello that is news.
    pub fn on_hello(&mut self, now: Instant, hello: &GroupHello) {
        if hello.part == NOTICE_PART {
            self.start(now);
            self.is_unreported = true;
        }
    }

    /// A new neighbour may lead to hosts that the last notice did not reach.
    pub fn on_new_neighbor(&mut self) {
        self.covered_until = Instant::default();
    }
}

impl Multicast {
    /// A host has been revoked. It may have used our stream's or a leader's numbers far ahead, so
    /// that the genuine packets and hellos pass for old ones.
    pub fn forget_forgeable_state(&mut self, cx: &mut Context, links: &mut Links) {
        self.streams.on_revocation(cx);
        self.hellos.forget_all(cx);
        if self.hold_down.covered_until > cx.now {
            return;
        }
        self.hold_down.start(cx.now);
        let notice = GroupHello {
            leader: cx.me,
            // With our own boot id, a forged hello could make this one pass for an old one.
            boot: BootId(cx.random.bytes()),
            part: NOTICE_PART,
            number: 0,
            lifetime_s: 0,
            groups: Vec::new(),
        };
        let message = Message::Multicast(MulticastMessage::Hello(notice));
        links.flood(cx, &message, None, true);
    }

    /// Whether another host's notice has come since the last call.
    pub fn take_revocation_notice(&mut self) -> bool {
        std::mem::take(&mut self.hold_down.is_unreported)
    }

    pub(super) fn end_hold_down(&mut self, cx: &Context) {
        if self.hold_down.end.take_if(|end| *end <= cx.now).is_some() {
            self.hellos.forget_all(cx);
        }
    }
}
