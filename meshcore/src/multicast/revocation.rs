//! Discarding what a revoked host may have forged, until every host has heard of its revocation.
//!
//! That host goes on forging for as long as its neighbours do not know, which a partition may delay
//! without limit. What it forges then spreads to hosts that recovered long ago. So a host that
//! learns of a revocation floods a notice, on which all others recover again.

use super::{Multicast, flood_notice};
use crate::Instant;
use crate::link::Links;
use crate::shared::context::Context;
use crate::tuning::routing::REVOCATION_HOLD_DOWN;
use crate::wire::Notice;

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

    /// Call with each notice of another host.
    pub fn on_notice(&mut self, now: Instant) {
        self.start(now);
        self.is_unreported = true;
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
        flood_notice(cx, links, Notice::Revocation);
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
