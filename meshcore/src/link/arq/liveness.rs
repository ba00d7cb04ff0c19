//! Link failure detection: whether the neighbour still hears us.
//!
//! A timeout sends a small probe, never the data again, so a link that is merely slow or paused
//! carries nothing twice. Unanswered probes mark the link as stalled, and one answer undoes that.
//! Only seconds of silence end the link.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Sent, Terms};
use crate::Instant;
use crate::tuning::arq::DEAD_AFTER;

const PROBES_REMEMBERED: usize = 32;

struct Probe {
    id: u8,
    sent: Sent,
}

#[derive(Default)]
pub(super) struct Liveness {
    /// Newest first.
    probes: VecDeque<Probe>,
    last_id: u8,
    pub is_probe_due: bool,
    /// Timeouts since the last sign that the neighbour hears us.
    unanswered: u32,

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

    /// Probes a stalled neighbour now, since it has been heard again.
    pub fn on_sign_of_life(&mut self, now: Instant, timeout: Duration) {
        let is_spaced = self
            .probes
            .front()
            .is_none_or(|last| now - last.sent.at > timeout);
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
    /// Returns the probes that it had left unanswered.
    pub fn on_answer(&mut self, next: Option<Instant>) -> u32 {
        self.is_unproven = false;
        self.stalled_since = None;
        self.timer = next;
        std::mem::take(&mut self.unanswered).saturating_sub(1)
    }

    pub fn deadline(&self) -> Instant {
        self.timer.unwrap_or(Instant::NEVER)
    }

    /// Puts a first timeout off until `time`.
    pub fn wait_until(&mut self, time: Instant) {
        self.timer = self.timer.map(|timer| {
            if self.unanswered == 0 {
                timer.max(time)
            } else {
                timer
            }
        });
    }

    /// Returns whether a probe is called for. `is_awaited` says that a frame or a probe is on its
    /// way; otherwise the timeout only starts a check.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        terms: Terms,
        timeout: Duration,
        is_awaited: bool,
    ) -> bool {
        if self.deadline() > now {
            return false;
        }
        let was_stalled = self.is_stalled();
        if self.unanswered >= terms.probes_to_stall.max((!is_awaited).into()) {
            self.stalled_since.get_or_insert(now);
        }
        let stalled_for = now - self.stalled_since.unwrap_or(now);
        // The count keeps a process that was frozen from dropping its links when it resumes.
        let to_die = DEAD_AFTER.div_duration_f32(terms.longest_probe_pause.max(timeout)) as u32;
        self.is_dead =
            stalled_for >= DEAD_AFTER && self.unanswered >= terms.probes_to_stall + to_die.max(2);
        self.unanswered += 1;
        let pause = (stalled_for / 2).min(terms.longest_probe_pause);
        self.timer = Some(now + pause.max(timeout * 3 / 4));
        // The packets that a stall sends another way must not wait behind one more probe.
        !self.is_dead && was_stalled == self.is_stalled()
    }
}
