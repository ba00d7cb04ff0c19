//! Between a link's ARQ and what measures the link: the terms that the sender is given, and where
//! its feedback goes.

use std::collections::VecDeque;
use std::time::Duration;

use super::Link;
use crate::Instant;
use crate::link::Output;
use crate::link::arq::{Feedback, STATUS_LEN, Sender, Terms};
use crate::link::channel::Channel;
use crate::link::frame::Frame;
use crate::link::interface::InterfaceState;
use crate::shared::context::Context;
use crate::tuning::arq::*;
use crate::tuning::estimator::{ORDINARY_LATENESS, SAFE_OUTAGE};
use crate::wire::MAX_DATAGRAM;

impl Link {
    pub(super) fn terms(&self, now: Instant, channel: &Channel) -> Terms {
        // The fuller the channel, the heavier the tail of its waits, and the more a needless probe
        // harms.
        let long_wait = |longest| {
            let room = (1.0 - channel.load()).max(0.03);
            channel.long_wait().div_f32(room).min(longest)
        };
        if !channel.is_shared() {
            let crowded = SHARED_TIMEOUT + long_wait(LONGEST_WAIT_ALLOWED);
            return Terms {
                hold: SHORTEST_ACK_HOLD,
                shortest_timeout: crowded.mul_f32(channel.density()),
                probes_to_stall: self.estimator.delivery.probes_to_stall(),
                longest_probe_pause: LONGEST_FREE_PROBE_PAUSE,
                target_delay: TARGET_DELAY,
            };
        }
        let (hold, longest_wait) = if self.sent.is_stream(now) {
            (STREAM_ACK_HOLD, LONGEST_WAIT_IN_A_STREAM)
        } else {
            (self.hold(now, channel.load()), LONGEST_WAIT_ALLOWED)
        };
        Terms {
            hold,
            shortest_timeout: SHARED_TIMEOUT
                + channel.unanswered_airtime() / 2
                + long_wait(longest_wait),
            // A radio has tried the frame and the probe many times over.
            probes_to_stall: 1,
            longest_probe_pause: LONGEST_PROBE_PAUSE,
            target_delay: SHARED_TARGET_DELAY,
        }
    }

    /// How long an acknowledgement that takes air may wait for a frame to share. While frames go
    /// to and fro that is the time to the next one. A lone frame's comes at once on an idle channel,
    /// and the later the dearer it is, unless the link may fail meanwhile.
    fn hold(&self, now: Instant, load: f32) -> Duration {
        let (frames, _) = self.sender.in_flight();
        if now - self.receiver.arrived_at().max(self.sender.last_sent) < STREAM_ACK_HOLD * 2 {
            STREAM_ACK_HOLD
        } else if self.estimator.outage() < SAFE_OUTAGE && frames < FRAMES_PER_HELD_ACK {
            let price = self.estimator.airtime().of(STATUS_LEN);
            price
                .mul_f32(ACK_HOLD_PER_AIRTIME * load.powi(4))
                .min(LONGEST_ACK_HOLD)
        } else {
            Duration::ZERO
        }
    }

    /// Runs `step` on the sender, and passes on what that shows. The frame that caused it, if any,
    /// had `ack_len` bytes.
    pub(super) fn with_sender<T>(
        &mut self,
        cx: &mut Context,
        iface: &mut InterfaceState,
        outputs: &mut VecDeque<Output>,
        ack_len: usize,
        step: impl FnOnce(&mut Context, &mut Sender, Terms, &mut dyn FnMut(Feedback)) -> T,
    ) -> T {
        let InterfaceState {
            channel, scheduler, ..
        } = iface;
        let (now, terms) = (cx.now, self.terms(cx.now, channel));
        let was_stalled = self.sender.is_stalled();
        let was_overdue = self.sender.is_overdue();
        let shortest = self.sender.round_trip.shortest();
        let is_streaming = !self.estimator.airtime().is_free()
            && self.sent.is_stream(now)
            && self.sender.awaited().any(Frame::is_real_time);
        let estimator = &mut self.estimator;
        let result = step(
            cx,
            &mut self.sender,
            terms,
            &mut |feedback| match feedback {
                Feedback::Frame { len, arrived } => estimator.on_frame(now, len, arrived),
                Feedback::Answer { unanswered, late } => {
                    estimator.delivery.on_answer(unanswered);
                    if is_streaming {
                        let explained =
                            channel.wait() + scheduler.in_flight * 2 + ORDINARY_LATENESS;
                        estimator.on_lateness(now, late.saturating_sub(explained));
                    }
                }
                Feedback::Timed {
                    round_trip,
                    len,
                    ahead,
                    is_real_time,
                } => {
                    let airtime = estimator.airtime();
                    let unloaded = if airtime.is_free() {
                        shortest
                    } else {
                        airtime.of(len) + airtime.of(ack_len)
                    };
                    let wait = round_trip.saturating_sub(unloaded);

                    if ahead < MAX_DATAGRAM {
                        channel.note_wait(now, wait);
                    }
                    if !airtime.is_free() {
                        channel.note_round_trip(round_trip, len + ack_len);
                        if is_real_time {
                            scheduler.note_real_time(now, wait);
                        }
                    }
                }
            },
        );
        let has_changed = self.sender.is_stalled() != was_stalled;

        if self.estimator.is_outdated || has_changed || was_overdue != self.sender.is_overdue() {
            self.update_estimate(cx, channel);
        }
        if has_changed {
            tracing::debug!(neighbor = %self.id.neighbor.node, "link {}", if was_stalled { "resumed" } else { "stalled" });
            outputs.push_back(Output::ReachChanged);
        }
        outputs.extend(
            self.sender
                .given_up
                .drain(..)
                .map(|packet| Output::Undelivered(self.id.neighbor, packet)),
        );
        result
    }

    /// Runs the sender's timers, and probes if that is called for.
    pub(super) fn check_answers(
        &mut self,
        cx: &mut Context,
        iface: &mut InterfaceState,
        outputs: &mut VecDeque<Output>,
    ) {
        if self.sender.deadline() > cx.now {
            return;
        }
        self.sender.wait_until(iface.scheduler.retrying_until);
        let (frames, _) = self.sender.in_flight();
        let was_in_doubt = self.sender.is_in_doubt();
        let wants_probe = self.with_sender(
            cx,
            iface,
            outputs,
            STATUS_LEN,
            |cx, sender, terms, mut report| sender.handle_timeout(cx, terms, &mut report),
        );
        let unanswered = iface.channel.unanswered_airtime();
        if !was_in_doubt && self.sender.is_in_doubt() {
            iface.scheduler.retrying_until =
                cx.now + unanswered * frames.min(UNANSWERED_FRAMES_COUNTED) as u32;
        }
        // A neighbour that has stalled has probably gone. Unless packets wait for it, its next beacon is
        // left to show otherwise.
        let is_worthwhile =
            !self.sender.is_stalled() || unanswered.is_zero() || self.packets().next().is_some();
        if wants_probe && is_worthwhile {
            self.sender.send_probe();
        }
        if self.sender.is_stalled() {
            self.queue.expire(cx);
        }
    }
}
