//! What round trips say about a link: how long to wait, and how much to have in flight.

use std::time::Duration;

use super::receiver::ACK_DELAY;
use crate::time::{millis, seconds};
use crate::wire::MAX_DATAGRAM;
use crate::{Instant, limits};

/// Below this, a timeout would measure the scheduler and not the link.
const SHORTEST_TIMEOUT: Duration = millis(8);

/// The estimator of RFC 6298.
pub(super) struct RoundTrip {
    pub smoothed: Duration,
    variation: Duration,
    measured: bool,
}

impl Default for RoundTrip {
    fn default() -> Self {
        Self { smoothed: millis(20), variation: millis(5), measured: false }
    }
}

impl RoundTrip {
    pub fn sample(&mut self, rtt: Duration) {
        // One pause must not dull the next failover. A lasting rise is still followed, by doubling.
        let rtt = rtt.min(self.timeout() * 2);
        if std::mem::replace(&mut self.measured, true) {
            self.variation = (self.variation * 3 + self.smoothed.abs_diff(rtt)) / 4;
            self.smoothed = (self.smoothed * 7 + rtt) / 8;
        } else {
            (self.smoothed, self.variation) = (rtt, rtt / 2);
        }
    }

    pub fn timeout(&self) -> Duration {
        (self.smoothed + self.variation * 4 + ACK_DELAY).max(SHORTEST_TIMEOUT)
    }

    /// How long after it was sent a frame that was overtaken counts as lost.
    pub fn reordering(&self) -> Duration {
        self.smoothed + (self.smoothed / 4).max(self.variation * 2)
    }
}

/// The delay that we may add in queues below us. More waits in our own queue, where control and sparse flows go first.
const TARGET_DELAY: Duration = millis(10);
const BASE_LIFETIME: Duration = seconds(10);
const SMALLEST_WINDOW: usize = 3 * MAX_DATAGRAM;
/// Radios lose frames without being congested, so loss alone shrinks the window only this far.
const LOSSY_WINDOW: usize = 8 * MAX_DATAGRAM;
const LARGEST_WINDOW: usize = limits::LINK_SPAN * MAX_DATAGRAM;

/// A limit on bytes in flight, steered by queueing delay.
pub(super) struct Window {
    pub bytes: usize,
    /// The round trip with empty queues, and when it was seen.
    base: Option<(Duration, Instant)>,
    shrunk_at: Instant,
    /// Whether the window has held something back since the last acknowledgement.
    pub was_full: bool,
}

impl Default for Window {
    fn default() -> Self {
        Self { bytes: LOSSY_WINDOW, base: None, shrunk_at: Instant::default(), was_full: false }
    }
}

impl Window {
    /// `acked` bytes arrived, the newest of them sent at `sent_at`.
    pub fn on_ack(&mut self, now: Instant, sent_at: Instant, acked: usize) {
        let rtt = now - sent_at;
        // The base may rise only while we add next to no queue; otherwise it would creep up on our own delay.
        let stale = |at| self.bytes == SMALLEST_WINDOW && now - at > BASE_LIFETIME;
        let (base, _) =
            *self.base.insert(self.base.filter(|&(base, at)| base < rtt && !stale(at)).unwrap_or((rtt, now)));
        let delay = rtt - base;
        if delay > TARGET_DELAY {
            self.shrink(now, sent_at, TARGET_DELAY.div_duration_f32(delay).clamp(0.5, 0.9), SMALLEST_WINDOW);
        } else if std::mem::take(&mut self.was_full) {
            let growth = if delay < TARGET_DELAY / 3 { acked } else { acked.div_ceil(8) };
            self.bytes = (self.bytes + growth).min(LARGEST_WINDOW);
        }
    }

    pub fn on_loss(&mut self, now: Instant, sent_at: Instant) {
        self.shrink(now, sent_at, 0.7, LOSSY_WINDOW.min(self.bytes));
    }

    /// At most once a round trip: frames sent before the last cut say nothing about its effect.
    fn shrink(&mut self, now: Instant, sent_at: Instant, factor: f32, floor: usize) {
        if sent_at >= self.shrunk_at {
            (self.bytes, self.shrunk_at) = (((self.bytes as f32 * factor) as usize).max(floor), now);
        }
    }
}
