//! Link failure detection: whether the neighbour still hears us.
//!
//! A timeout sends a small probe, never the data again, so a link that is merely slow or paused
//! carries nothing twice. Unanswered probes mark the link as stalled, and one answer undoes that.
//! Only seconds of silence end the link.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Conditions, RoundTrip, STATUS_LEN, Sent};
use crate::Instant;
use crate::link::channel::Need;
use crate::tuning::arq::*;
use crate::tuning::channel::UNANSWERED_FRAME_TIME;

const PROBES_REMEMBERED: usize = 32;

struct Probe {
    id: u8,
    sent: Sent,
}

/// What waits for the link while it is silent.
#[derive(Clone, Copy)]
pub(super) struct Pending {
    pub bytes_in_flight: usize,
    pub frames_in_flight: usize,
    /// The packets that wait for it, sent or not. Beyond a few they need not all be counted.
    pub packets: usize,
}

impl Pending {
    /// Whether there are more packets than one delayed acknowledgement covers.
    fn is_many(self) -> bool {
        self.packets > FRAMES_PER_SAVED_ACK
    }
}

#[derive(Default)]
pub(super) struct Liveness {
    /// Newest first.
    probes: VecDeque<Probe>,
    last_id: u8,
    pub is_probe_due: bool,
    /// Timeouts since the last sign that the neighbour hears us.
    unanswered: u32,
    /// How often the next probe has been put off.
    deferrals: u8,
    timer: Option<Instant>,
    stalled_since: Option<Instant>,
    is_dead: bool,
    /// It has been given up once, and has had no answer since.
    is_unproven: bool,
}

impl Liveness {
    pub fn is_stalled(&self) -> bool {
        self.stalled_since.is_some()
    }

    pub fn is_dead(&self) -> bool {
        self.is_dead
    }

    /// Whether an acknowledgement is overdue.
    pub fn is_in_doubt(&self) -> bool {
        self.unanswered > 0
    }

    /// Whether it has been given up twice with no answer in between.
    pub fn has_relapsed(&self) -> bool {
        self.is_dead && self.is_unproven
    }

    /// Call when the link is given up. Forgets everything but the numbering of probes.
    pub fn reset(&mut self) {
        *self = Self {
            last_id: self.last_id,
            is_unproven: true,
            ..Self::default()
        };
    }

    /// Probes at `due` unless an answer comes first.
    pub fn expect_ack(&mut self, due: Instant) {
        if self.unanswered == 0 || self.timer.is_none() {
            self.timer = Some(self.timer.map_or(due, |timer| timer.min(due)));
        }
    }

    /// Checks that the neighbour still hears us, unless that is being done already.
    pub fn start_probing(&mut self, now: Instant) {
        self.timer.get_or_insert(now);
    }

    /// Probes as soon as the budget allows, unless that is being done already.
    pub fn suspect_loss(&mut self, now: Instant) {
        if !self.is_in_doubt() {
            self.timer = Some(now);
        }
    }

    /// Probes a stalled neighbour now, since it has been heard again.
    pub fn on_sign_of_life(&mut self, now: Instant, round_trip: &RoundTrip) {
        let is_spaced = self
            .probes
            .front()
            .is_none_or(|last| now - last.sent.at > round_trip.timeout());
        self.is_probe_due |= self.is_stalled() && is_spaced;
    }

    /// Call for a new frame from the neighbour. It sends new frames only while our acknowledgements
    /// reach it, so it still hears us, and its own acknowledgements are merely queued.
    pub fn on_new_frame(&mut self) {
        if !self.is_stalled() {
            self.unanswered = self.unanswered.min(1);
        }
    }

    /// Notes a probe as sent, and returns its id.
    pub fn take_probe(&mut self, sent: Sent) -> u8 {
        self.is_probe_due = false;
        self.last_id = self.last_id.wrapping_add(1);
        self.probes.truncate(PROBES_REMEMBERED - 1);
        self.probes.push_front(Probe {
            id: self.last_id,
            sent,
        });
        self.last_id
    }

    /// The probe that `echo` answers, and how many were sent before it and never answered.
    pub fn on_echo(&mut self, echo: u8) -> Option<(Sent, usize)> {
        let position = self.probes.iter().position(|probe| probe.id == echo)?;
        let answered = (self.probes[position].sent, self.probes.len() - position - 1);
        self.probes.truncate(position);
        Some(answered)
    }

    /// The neighbour has shown that it hears us. `next` is when another answer is due, if one is.
    pub fn on_answer(&mut self, conditions: &mut Conditions<'_>, next: Option<Instant>) {
        conditions
            .estimator
            .delivery
            .on_answer(std::mem::take(&mut self.unanswered).saturating_sub(1));
        self.deferrals = 0;
        self.is_unproven = false;
        self.stalled_since = None;
        self.timer = next;
    }

    pub fn deadline(&self) -> Instant {
        self.timer.unwrap_or(Instant::NEVER)
    }

    /// Puts the probe off if the air budget does not cover it and little is at stake, and says
    /// whether it did. On a loaded channel a late acknowledgement is usually just waiting for its
    /// turn, but not on a link that was expected to fail.
    fn defer_probe(
        &mut self,
        now: Instant,
        conditions: &mut Conditions<'_>,
        round_trip: &RoundTrip,
        pending: Pending,
    ) -> bool {
        let may_fail = !conditions.estimator.is_steady() || conditions.needs_prompt_acks();
        let is_urgent = pending.is_many() || pending.packets > 0 && may_fail;
        let Conditions { channel, estimator } = conditions;
        let price = estimator.airtime().of(STATUS_LEN) * 2;
        let is_deferred = !self.is_stalled()
            && !is_urgent
            && self.deferrals < PROBE_DEFERRALS
            && !channel.try_spend(now, price, Need::Optional);
        if is_deferred {
            self.deferrals += 1;
            self.timer = Some(now + channel.timeout(round_trip).mul_f32(channel.load()));
        }
        is_deferred
    }

    pub fn handle_timeout(
        &mut self,
        now: Instant,
        conditions: &mut Conditions<'_>,
        round_trip: &RoundTrip,
        pending: Pending,
    ) {
        if self.deadline() > now {
            return;
        }
        let retrying_until = conditions.channel.radio_queue.retrying_until();
        if self.unanswered == 0 && now < retrying_until {
            self.timer = Some(retrying_until.min(now + UNANSWERED_FRAME_TIME));
            return;
        }
        if self.defer_probe(now, conditions, round_trip, pending) {
            return;
        }
        self.deferrals = 0;
        let stalls_early =
            pending.packets > 0 && !pending.is_many() && conditions.needs_prompt_acks();
        let Conditions { channel, estimator } = conditions;
        let is_radio = channel.radio().is_some();
        if is_radio && pending.is_many() {
            estimator.on_overdue();
        }
        if is_radio && self.unanswered == 0 {
            channel
                .radio_queue
                .note_unanswered(now, pending.frames_in_flight);
        }
        let for_bulk = if is_radio {
            0
        } else {
            (pending.bytes_in_flight / BYTES_PER_EXTRA_PROBE).min(EXTRA_PROBES)
        };
        let to_stall = estimator.delivery.probes_to_stall(is_radio) + for_bulk as u32;
        if self.unanswered >= to_stall || stalls_early && self.unanswered >= PROMPT_PROBES_TO_STALL
        {
            self.stalled_since.get_or_insert(now);
        }
        let stalled_for = self
            .stalled_since
            .map_or(Duration::ZERO, |since| now - since);
        let (to_die, pause) = if channel.sharing() > 0.0 || round_trip.smoothed > SLOW_ROUND_TRIP {
            (to_stall, stalled_for.min(DEAD_AFTER / to_stall.max(4)))
        } else {
            (
                PROBES_TO_DIE,
                (stalled_for / 3).min(LONGEST_FREE_PROBE_PAUSE),
            )
        };
        self.is_dead = stalled_for >= DEAD_AFTER && self.unanswered >= to_stall + to_die;
        // The radio tries each probe for a neighbour that has gone many times over, while all other
        // frames wait.
        let (price, need) = match self.stalled_since {
            None => (Duration::ZERO, Need::Essential),
            Some(_) => (
                estimator.airtime().of(STATUS_LEN) * UNANSWERED_FRAME_FACTOR,
                if pending.packets > 0 {
                    Need::Essential
                } else {
                    Need::Optional
                },
            ),
        };
        // The packets that a stall sends another way must not wait in the radio behind one more
        // probe.
        let has_just_stalled = is_radio && self.stalled_since == Some(now);
        self.is_probe_due |=
            !self.is_dead && !has_just_stalled && channel.try_spend(now, price, need);
        self.unanswered += 1;
        self.timer = Some(now + pause.max(channel.timeout(round_trip) * 3 / 4));
    }
}
