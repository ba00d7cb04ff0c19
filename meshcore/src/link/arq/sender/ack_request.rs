//! Delayed acknowledgements: when to ask for each frame's acknowledgement.
//!
//! A quick acknowledgement finds a failure quickly, but costs a frame of its own unless it is
//! piggybacked on returning traffic. So we ask for one while it is free or the air budget covers
//! it. Otherwise one acknowledgement covers several frames.

use std::time::Duration;

use super::Sender;
use crate::Instant;
use crate::link::arq::{Conditions, STATUS_LEN};
use crate::link::channel::{Channel, Need};
use crate::tuning::arq::*;
use crate::tuning::multicast::STREAM_PACKET_SPACING;
use crate::wire::AckWish;

#[derive(Default)]
pub(super) struct AckRequests {
    /// What has been sent since an acknowledgement was last asked for at once, as charged to the
    /// window.
    bytes: usize,
    /// Frames sent since one was last asked for at all, and when the first of them went.
    unasked_frames: usize,
    unasked_since: Instant,
    /// Until then, the acknowledgement that was last asked for will cover further frames too.
    covered_until: Instant,
    last_timed: Option<Instant>,
    last_group_packet: Instant,
    last_peer_frame: Option<Instant>,
}

impl AckRequests {
    pub fn on_peer_frame(&mut self, now: Instant) {
        self.last_peer_frame = Some(now);
    }

    /// An acknowledgement has been asked for at once.
    fn note_urgent(&mut self, now: Instant) {
        self.bytes = 0;
        self.last_timed = Some(now);
        self.covered_until = now;
    }

    /// Call when frames have been acknowledged, with what is left.
    pub fn on_ack(&mut self, bytes_in_flight: usize, frames_in_flight: usize) {
        self.bytes = self.bytes.min(bytes_in_flight);
        self.unasked_frames = self.unasked_frames.min(frames_in_flight);
    }
}

impl Sender {
    /// How long the neighbour may hold the acknowledgement of a frame sent with `wish`.
    pub(super) fn hold(&self, channel: &Channel, wish: AckWish) -> Duration {
        match wish {
            AckWish::Now => Duration::ZERO,
            AckWish::Soon => channel.ack_hold(),
            AckWish::Later => UNASKED_ACK_HOLD,
        }
    }

    /// For a frame of `len` bytes in a batch whose first frame has asked for an acknowledgement.
    pub(super) fn follower_wish(&mut self, now: Instant, len: usize) -> AckWish {
        let requests = &mut self.ack_requests;
        requests.bytes += len;
        if requests.bytes < (self.window.bytes / 2).min(ACK_EVERY_BYTES) {
            return AckWish::Soon;
        }
        requests.note_urgent(now);
        AckWish::Now
    }

    /// For the frame at `position`, which is about to be sent.
    pub(super) fn choose_wish(
        &mut self,
        now: Instant,
        conditions: &mut Conditions<'_>,
        position: usize,
    ) -> AckWish {
        let slot = &self.slots[position];
        let hold = self.hold(conditions.channel, AckWish::Soon);
        let requests = &mut self.ack_requests;
        let price = conditions.estimator.airtime().of(STATUS_LEN);
        requests.bytes += slot.charge;
        if requests.unasked_frames == 0 {
            requests.unasked_since = now;
        }
        requests.unasked_frames += 1;

        // A broken tree link cuts off a whole branch, so group packets ask for quick
        // acknowledgements. The exception is a stream on a radio, where the receiver notices the
        // break itself.
        let has_group_packet = slot
            .frame
            .iter()
            .flat_map(|frame| frame.packets())
            .any(|packet| packet.header.is_group());
        let is_watched = conditions.channel.radio().is_some()
            && now - requests.last_group_packet < STREAM_PACKET_SPACING;
        if has_group_packet {
            requests.last_group_packet = now;
        }
        let is_for_tree = has_group_packet && !is_watched;
        let has_packets = slot
            .frame
            .as_ref()
            .is_some_and(|frame| !frame.packets().is_empty());
        let must_ask = is_for_tree
            || !conditions.estimator.is_steady()
            || has_packets && !has_group_packet && conditions.needs_prompt_acks()
            || self.liveness.is_in_doubt()
            || requests.unasked_frames >= FRAMES_PER_SAVED_ACK
            || now - requests.unasked_since >= UNASKED_ACK_HOLD * 3 / 4;
        let will_piggyback = requests
            .last_peer_frame
            .is_some_and(|at| now - at < hold * 2);
        let needs_timing = hold > ACK_HOLD
            && requests
                .last_timed
                .is_none_or(|at| now - at >= ROUND_TRIP_SAMPLE_SPACING);
        let mut afford = |price, need| conditions.channel.try_spend(now, price, need);

        // Returning frames will mostly open the window before it is full, which on a radio saves a
        // frame.
        let unasked = if will_piggyback && hold > ACK_HOLD {
            self.window.bytes
        } else {
            self.window.bytes / 2
        };
        let is_urgent = slot.tries > 0 || requests.bytes >= unasked.min(ACK_EVERY_BYTES);
        let wish = if is_urgent
            || needs_timing
                && (must_ask && !will_piggyback && has_packets || afford(price, Need::Optional))
        {
            AckWish::Now
        } else if must_ask
            || will_piggyback
            || price.is_zero()
            || now < requests.covered_until
            || afford(price, Need::Optional)
        {
            AckWish::Soon
        } else {
            return AckWish::Later;
        };
        requests.unasked_frames = 0;
        if wish == AckWish::Now {
            requests.note_urgent(now);
        } else if now >= requests.covered_until {
            requests.covered_until = now + hold;
        }
        wish
    }
}
