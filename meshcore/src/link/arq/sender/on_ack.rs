//! What an acknowledgement says: which frames arrived, which were lost, and how long the round trip
//! is.

use super::{Sender, Slot};
use crate::link::arq::{Conditions, STATUS_LEN, Sent};
use crate::link::frame::Frame;
use crate::link::metric::Airtime;
use crate::shared::context::Context;
use crate::tuning::arq::*;
use crate::tuning::channel::CALL_PACKET_LEN;
use crate::wire::{MAX_DATAGRAM, Status};
use crate::{DropReason, Instant, limits};

/// The transmissions that one acknowledgement covers for the first time.
#[derive(Default)]
struct Arrivals {
    /// As charged to the window.
    bytes: usize,
    newest_order: u64,
    /// When the newest was sent.
    newest_at: Instant,
    newest_in_order: u64,
    /// The newest whose acknowledgement was not held.
    timed: Option<Timed>,
    /// When the first of them was due to be acknowledged.
    due: Option<Instant>,
}

/// A transmission that gives a round trip.
#[derive(Clone, Copy)]
struct Timed {
    order: u64,
    at: Instant,
    len: usize,
}

impl Arrivals {
    fn add(&mut self, sent: Sent, len: usize) {
        self.newest_order = self.newest_order.max(sent.order);
        self.newest_at = self.newest_at.max(sent.at);
        self.due = Some(self.due.unwrap_or(Instant::NEVER).min(sent.at + sent.hold));
        if !sent.may_overtake {
            self.newest_in_order = self.newest_in_order.max(sent.order);
        }
        if sent.hold <= ACK_HOLD && self.timed.is_none_or(|timed| timed.order < sent.order) {
            self.timed = Some(Timed {
                order: sent.order,
                at: sent.at,
                len,
            });
        }
    }
}

impl Sender {
    /// Whether `ack` covers frames that no acknowledgement has covered yet.
    pub fn is_news(&self, ack: u16) -> bool {
        let advance = ack.wrapping_sub(self.peer_ack);
        advance > 0 && advance <= self.next_number().wrapping_sub(self.peer_ack)
    }

    /// Call for a status, and for any other frame whose `ack` [is news](Self::is_news).
    pub fn on_ack(
        &mut self,
        cx: &mut Context,
        conditions: &mut Conditions<'_>,
        ack: u16,
        status: Option<&Status<'_>>,
    ) {
        let has_advanced = self.is_news(ack);
        let was_alone = self.slots.len() <= FRAMES_PER_SAVED_ACK;
        let in_flight = self.in_flight;
        let mut arrivals = self.take_arrivals(cx, conditions, ack, has_advanced, status);
        if let Some(sent) = arrivals.timed {
            self.window.on_ack(
                cx.now,
                sent.at,
                arrivals.bytes,
                in_flight,
                conditions.channel.radio().is_some(),
            );
        }
        if let Some((probe, lost_before)) =
            status.and_then(|status| self.liveness.on_echo(status.echo?))
        {
            arrivals.add(probe, STATUS_LEN);
            for _ in 0..lost_before.min(LOST_PROBES_COUNTED) {
                conditions.estimator.on_frame(cx.now, STATUS_LEN, false);
            }
            conditions.estimator.on_frame(cx.now, STATUS_LEN, true);
        }
        if status.is_some() {
            self.arrived_order = self.arrived_order.max(arrivals.newest_order);
            self.arrived_in_order = self.arrived_in_order.max(arrivals.newest_in_order);
            self.detect_losses(cx, conditions);
        }
        if let Some(sent) = arrivals.timed {
            self.round_trip.sample(cx.now - sent.at);
            if was_alone {
                self.sample_wait(cx.now, conditions, sent);
            }
        }
        if let Some(due) = arrivals.due
            && conditions.channel.radio().is_some()
        {
            conditions
                .channel
                .radio_queue
                .note_arrived(cx.now, arrivals.newest_at);
            self.note_lateness(cx.now, conditions, due, in_flight);
        }
        self.trim();
        self.ack_requests.on_ack(self.in_flight, self.slots.len());
        if arrivals.newest_order > 0 {
            // Among a few frames one has asked for its acknowledgement, if any has.
            let holds = self
                .slots
                .iter()
                .rev()
                .take(FRAMES_PER_SAVED_ACK)
                .filter_map(|slot| Some(slot.sent?.hold));
            let timeout = self.timeout(conditions, holds.min().unwrap_or_default());
            let is_waiting = !self.slots.is_empty() || self.peer_ack != self.base;
            self.liveness
                .on_answer(conditions, is_waiting.then_some(cx.now + timeout));
        }
    }

    /// Tells the channel how long a lone frame and its acknowledgement took.
    fn sample_wait(&self, now: Instant, conditions: &mut Conditions<'_>, sent: Timed) {
        let sending = Airtime {
            tries: 1.0,
            ..conditions.estimator.airtime()
        };
        let unloaded = match conditions.channel.radio() {
            Some(_) => sending.of(sent.len) + sending.of(STATUS_LEN),
            None => self.round_trip.shortest(),
        };
        conditions.channel.sample(now, now - sent.at, unloaded);
    }

    /// Tells a radio link's estimator how much later than `due` an acknowledgement came, beyond
    /// what the load and the bytes `in_flight` explain.
    fn note_lateness(
        &self,
        now: Instant,
        conditions: &mut Conditions<'_>,
        mut due: Instant,
        in_flight: usize,
    ) {
        let Conditions { channel, estimator } = conditions;
        // A wait behind another link's retries is not this link's fault.
        if !self.liveness.is_in_doubt() {
            due = due.max(channel.radio_queue.retrying_until());
        }
        let own_queue = estimator.airtime().of(MAX_DATAGRAM) * QUEUE_SHARERS * in_flight as u32
            / MAX_DATAGRAM as u32;
        let explained = channel.usual_wait() + own_queue + ORDINARY_LATENESS;
        estimator.on_ack(now, (now - due).saturating_sub(explained));
    }

    /// Finishes the frames before `ack`, if it `has_advanced`, and those that `status` lists.
    fn take_arrivals(
        &mut self,
        cx: &mut Context,
        conditions: &mut Conditions<'_>,
        ack: u16,
        has_advanced: bool,
        status: Option<&Status<'_>>,
    ) -> Arrivals {
        let first = ack.wrapping_sub(self.base);
        let mut arrivals = Arrivals::default();
        let covered = if has_advanced {
            first.cast_signed().max(0) as usize
        } else {
            0
        };
        let bitmap = status.map_or(&[][..], |status| status.arrived);
        let listed = (0..(bitmap.len() * 8).min(limits::LINK_SPAN))
            .filter(|i| bitmap[i / 8] >> (i % 8) & 1 == 1);
        for position in
            (0..covered).chain(listed.map(|offset| first.wrapping_add(offset as u16).into()))
        {
            let Some((frame, sent)) = self.finish(position) else {
                continue;
            };
            if let Some(sent) = sent {
                let Slot {
                    longest_part,
                    charge,
                    ..
                } = self.slots[position];
                conditions.estimator.on_frame(cx.now, longest_part, true);
                if conditions.channel.radio().is_some()
                    && frame
                        .packets()
                        .iter()
                        .any(|packet| CALL_PACKET_LEN.contains(&packet.payload.len()))
                {
                    conditions
                        .channel
                        .pacer
                        .note_call(cx.now, cx.now - (sent.at + sent.hold));
                }
                arrivals.bytes += charge;
                arrivals.add(sent, longest_part);
            }
            frame.recycle(&mut cx.pool);
        }
        if has_advanced {
            self.peer_ack = ack;
        }
        arrivals
    }

    /// A frame is lost if something sent after it has arrived and it has had time to catch up (as
    /// in RFC 8985).
    pub(super) fn detect_losses(&mut self, cx: &mut Context, conditions: &mut Conditions<'_>) {
        self.loss_timer = None;
        let mut is_counted = false;
        for position in 0..self.slots.len() {
            let Slot {
                sent: Some(sent),
                tries,
                longest_part,
                ..
            } = self.slots[position]
            else {
                continue;
            };
            if sent.order > self.arrived_order && tries == 1 {
                break;
            } else if sent.order
                > if sent.may_overtake {
                    self.arrived_order
                } else {
                    self.arrived_in_order
                }
            {
                continue;
            }
            let overdue = sent.at + self.round_trip.reordering();
            if overdue > cx.now {
                self.loss_timer = Some(self.loss_timer.map_or(overdue, |timer| timer.min(overdue)));
                continue;
            }
            // A burst that overflows some buffer is one event, and says little about the radio.
            if !std::mem::replace(&mut is_counted, true) {
                conditions.estimator.on_frame(cx.now, longest_part, false);
                self.window.on_loss(cx.now, sent.at);
            }
            match self.finish(position) {
                Some((Frame::Padding, _)) if tries >= TEST_FRAME_TRIES => {}
                Some((Frame::Messages(bytes), _)) if tries >= limits::FRAME_TRIES => {
                    cx.discard(bytes, DropReason::Undeliverable);
                }
                Some((frame, _)) if tries >= limits::FRAME_TRIES => {
                    self.given_up.extend(frame.into_packets())
                }
                Some((frame, _)) => {
                    self.slots[position].frame = Some(frame);
                    self.due.push_back(self.base.wrapping_add(position as u16));
                }
                None => {}
            }
        }
    }
}
