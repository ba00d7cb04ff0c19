//! Discarding forged destination sequence numbers after a revocation.
//!
//! Sequence numbers compare with wrap-around, so a member can plant numbers for one destination at
//! several nodes such that no number is newer than all of them. Honest numbers start at zero and
//! take years to leave the lowest quarter of the range, where the order is total and
//! `aomdv::sequence` repairs any forgery. So a node that learns of a revocation, or hears that
//! another has, discards the numbers above that quarter. It refuses them until the other nodes have
//! done the same.

use super::Router;
use super::aomdv::Advertisement;
use crate::Instant;
use crate::tuning::routing::REVOCATION_HOLD_DOWN;
use crate::wire::{RoutingMessage, SeqNo};

impl SeqNo {
    pub(super) fn is_inflated(self) -> bool {
        self.0 >= 1 << 30
    }
}

impl Router {
    pub(super) fn forget_inflated(&mut self, now: Instant) {
        self.inflated_refused_until = now + REVOCATION_HOLD_DOWN;
        if self.seq.is_inflated() {
            self.seq = SeqNo::default();
        }
        for entry in self.table.entries.values_mut() {
            entry.route.forget_inflated();
        }
        self.held.retain(|held| match &held.message {
            Advertisement::Request(request) => {
                !request.advert.seq.is_inflated() && !request.known.is_some_and(SeqNo::is_inflated)
            }
            Advertisement::Reply(reply) => !reply.advert.seq.is_inflated(),
        });
    }

    pub(super) fn refuses(&self, now: Instant, seq: SeqNo) -> bool {
        seq.is_inflated() && now < self.inflated_refused_until
    }

    /// Takes a refused number out of `message`. Returns whether the rest is of use.
    pub(super) fn screen(&self, now: Instant, message: &mut RoutingMessage) -> bool {
        let seq = match message {
            RoutingMessage::Request(request) => {
                request.known.take_if(|known| self.refuses(now, *known));
                request.advert.seq
            }
            RoutingMessage::Reply(reply) => reply.advert.seq,
            RoutingMessage::SeqHint { seq, .. } => *seq,
            _ => return true,
        };
        !self.refuses(now, seq)
    }
}
