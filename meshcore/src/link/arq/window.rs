//! A limit on the bytes in flight on one link, steered by the delay that they meet in queues below
//! us.

use std::time::Duration;

use crate::tuning::arq::*;
use crate::wire::MAX_DATAGRAM;
use crate::{Instant, limits};

const LARGEST_WINDOW: usize = limits::LINK_SPAN * MAX_DATAGRAM;

/// The round trip with empty queues, and when it was seen.
#[derive(Clone, Copy)]
struct Base {
    round_trip: Duration,
    seen: Instant,
}

pub(super) struct Window {
    pub bytes: usize,
    base: Option<Base>,
    shrunk_at: Instant,
    /// Whether the window has held something back since the last acknowledgement.
    pub was_full: bool,
    /// What the link has carried while a queue stood before it, in Mb/s.
    pub capacity_mbps: Option<f32>,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            bytes: LOSSY_WINDOW,
            base: None,
            shrunk_at: Instant::default(),
            was_full: false,
            capacity_mbps: None,
        }
    }
}

impl Window {
    /// `acked` bytes arrived, the newest of them sent at `sent_at` and answered after `round_trip`.
    /// Before that, `in_flight` were on their way. They may meet the `target` delay.
    pub fn on_ack(
        &mut self,
        now: Instant,
        sent_at: Instant,
        round_trip: Duration,
        acked: usize,
        in_flight: usize,
        target: Duration,
    ) {
        let smallest = SMALLEST_WINDOW;
        // The base round trip may rise only while the window is at its smallest. Otherwise our own
        // queueing delay would keep raising it.
        let is_stale =
            |base: &Base| self.bytes <= smallest && now - base.seen > BASE_ROUND_TRIP_LIFETIME;
        let kept = self
            .base
            .filter(|base| base.round_trip < round_trip && !is_stale(base));
        let delay = round_trip
            - self
                .base
                .insert(kept.unwrap_or(Base {
                    round_trip,
                    seen: now,
                }))
                .round_trip;
        if self.was_full && in_flight >= self.bytes && delay > target / 3 {
            let mbps = (in_flight * 8) as f32 / round_trip.as_micros() as f32;
            self.capacity_mbps = Some(
                self.capacity_mbps
                    .map_or(mbps, |mean| mean + (mbps - mean) / 8.0),
            );
        }
        self.bytes = self.bytes.max(smallest);
        if delay > target {
            self.shrink(
                now,
                sent_at,
                target.div_duration_f32(delay).clamp(0.5, 0.9),
                smallest,
            );
        } else if std::mem::take(&mut self.was_full) {
            let growth = if delay < target / 3 {
                acked
            } else {
                acked.div_ceil(8)
            };
            self.bytes = (self.bytes + growth).min(LARGEST_WINDOW);
        }
    }

    pub fn on_loss(&mut self, now: Instant, sent_at: Instant) {
        self.shrink(now, sent_at, 0.7, LOSSY_WINDOW.min(self.bytes));
    }

    /// At most once a round trip: frames sent before the last cut say nothing about its effect.
    fn shrink(&mut self, now: Instant, sent_at: Instant, factor: f32, floor: usize) {
        if sent_at >= self.shrunk_at {
            self.bytes = ((self.bytes as f32 * factor) as usize).max(floor);
            self.shrunk_at = now;
        }
    }
}
