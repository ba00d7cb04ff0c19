//! Which frame a link sends next, and whether the window, the pacer and the radio's queue allow it
//! now.

use super::{Sender, Slot};
use crate::Instant;
use crate::link::arq::codel::AgeLimits;
use crate::link::arq::queue::{Permit, Queue};
use crate::link::channel::Channel;
use crate::link::frame::Frame;
use crate::shared::context::Context;
use crate::tuning::arq::*;
use crate::tuning::channel::UNANSWERED_FRAME_TIME;
use crate::wire::MAX_DATAGRAM;

impl Sender {
    fn prepared(&self) -> Option<&Slot> {
        self.slots.get(self.position(*self.due.front()?))
    }

    /// Whether short packets are to wait for others to share their frame. Call only if no frame has
    /// to go anyway.
    pub fn awaits_bundle(&mut self, now: Instant, channel: &Channel, queue: &Queue) -> bool {
        let until = || self.last_sent + SHORT_FRAME_SPACING.mul_f32(channel.load());
        let waits = !queue.is_empty()
            && channel.radio().is_some()
            && self.due.is_empty()
            && now < until()
            && queue.is_short();
        self.bundle_timer = waits.then(until);
        waits
    }

    /// Whether the neighbour may have gone. It is too early for a probe, but each further frame
    /// would hold up the radio.
    fn is_ack_late(&self, now: Instant, channel: &Channel) -> bool {
        let oldest = self
            .slots
            .iter()
            .filter_map(|slot| slot.sent)
            .take(FRAMES_PER_SAVED_ACK);
        let due = oldest.map(|sent| sent.at + sent.hold).min();
        due.is_some_and(|due| now - due > LATE_ACK + channel.usual_wait())
    }

    /// The frame that [`Self::transmit`] would send next, if anything may be sent.
    pub fn prepare(
        &mut self,
        cx: &mut Context,
        channel: &Channel,
        queue: &mut Queue,
    ) -> Option<&Frame> {
        let is_radio = channel.radio().is_some();
        // A radio tries each frame for a neighbour that has gone many times over, while all other
        // frames wait.
        if self.is_stalled() || is_radio && self.liveness.is_in_doubt() {
            return None;
        }
        if is_radio && !self.due.is_empty() {
            self.expire(cx);
        }
        while !self.due.is_empty()
            && !matches!(
                self.prepared(),
                Some(Slot {
                    frame: Some(_),
                    sent: None,
                    ..
                })
            )
        {
            self.due.pop_front();
        }
        if self.due.is_empty() && queue.is_empty()
            || is_radio && !self.is_radio_ready(cx.now, channel)
        {
            return None;
        }
        self.window.was_full |= self.in_flight >= self.window.bytes;
        if self.in_flight
            >= self.window.bytes
                + if is_radio {
                    RADIO_EXPRESS_BYTES
                } else {
                    EXPRESS_BYTES
                }
        {
            return None;
        }
        if self.due.is_empty() {
            self.take_from(cx, channel, queue)?;
        }
        self.prepared()?.frame.as_ref()
    }

    /// Whether the radio may be given a frame. Also keeps the window to what its queue should hold.
    fn is_radio_ready(&mut self, now: Instant, channel: &Channel) -> bool {
        // An acknowledgement on another link may end the pause sooner.
        self.pace_timer = channel
            .radio_queue
            .resumes_at(now)
            .map(|at| at.min(now + UNANSWERED_FRAME_TIME));
        if self.pace_timer.is_some() || self.due.is_empty() && self.is_ack_late(now, channel) {
            return false;
        }
        if now - self.last_sent > IDLE_LINK {
            self.window.bytes = RESTART_WINDOW;
        }
        if channel.pacer.mixes_call_and_bulk(now) {
            self.window.bytes = self.window.bytes.min(WINDOW_BESIDE_A_CALL);
        }
        true
    }

    /// Gives the queue's next frame a number, if there is one that may go.
    fn take_from(&mut self, cx: &mut Context, channel: &Channel, queue: &mut Queue) -> Option<()> {
        if self.free_numbers() == 0 {
            return None;
        }
        self.pace_timer = Some(channel.pacer.next_bulk()).filter(|&at| at > cx.now);
        let room = Permit {
            express_only: self.in_flight >= self.window.bytes,
            short_only: self.pace_timer.is_some(),
            quantum: self.window.bytes / 4,
            may_bundle: channel.radio().is_some(),
            ages: AgeLimits::on(channel),
        };
        let frame = queue.pop(cx, room)?;
        let len = frame.datagram_len();
        let is_radio = channel.radio().is_some();
        let charge = if is_radio {
            len.max(RADIO_FRAME_CHARGE)
        } else {
            len
        };
        // A packet that is not part of a stream never expires, since nothing newer takes its place.
        let spacing = STREAM_SPACING
            .max(channel.usual_wait().div_f32(channel.slowness()) * STREAM_SPACING_IN_WAITS);
        let is_of_stream =
            !frame.packets().is_empty() && (!queue.is_empty() || cx.now - self.last_sent < spacing);
        let expires = if is_radio && is_of_stream {
            cx.now + room.ages.after_pause
        } else {
            Instant::NEVER
        };
        self.due.push_back(self.next_number());
        self.slots.push_back(Slot {
            frame: Some(frame),
            longest_part: len,
            charge,
            sent: None,
            expires,
            tries: 0,
        });
        Some(())
    }

    /// The bytes that may go in one send, starting with the prepared frame. Shapers and virtual
    /// links pass or drop a batch whole. On a slow link a large batch would look like silence, and
    /// on a link with a small MTU it would never arrive.
    pub fn batch_bytes(&self) -> usize {
        match self.prepared() {
            Some(slot) if slot.tries > 1 => 0,
            _ if self.window.bytes < FAST_WINDOW => (self.window.bytes / 8).max(2 * MAX_DATAGRAM),
            _ => usize::MAX,
        }
    }
}
