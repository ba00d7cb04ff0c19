//! What a broadcast takes of the channel, measured by packet pairs.
//!
//! A host sends two equal broadcasts together, and its neighbours time the gap between them. On a
//! cable there is next to none. A radio sends each at its basic rate and never aggregates them, so
//! the gap is a frame's air time, also where the radio hangs on a cable and Linux knows nothing of
//! it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::link::airtime::FRAMING;
use crate::tuning::channel::*;

/// The bits whose time on the air a gap is.
pub(super) const GAP_BITS: f32 = ((TIMING_LEN + FRAMING + BROADCAST_OVERHEAD_BYTES) * 8) as f32;

/// The latest gaps. Other frames may come between a pair and lengthen one, and a driver may hand
/// over both parts at once and leave none.
#[derive(Default)]
pub(super) struct Gaps {
    latest: VecDeque<Duration>,
    usual: Option<Duration>,
}

impl Gaps {
    pub fn add(&mut self, gap: Duration) {
        self.latest.truncate(TIMINGS - 1);
        self.latest.push_front(gap.min(LONGEST_GAP));
        let is_air = |gap: &Duration| GAP_BITS / gap.as_micros() as f32 <= FASTEST_BROADCAST_MBPS;
        let mut long = Vec::from_iter(self.latest.iter().copied().filter(is_air));
        long.sort_unstable();
        let are_most = 2 * long.len() > self.latest.len();
        self.usual = Some(if are_most {
            long[long.len() / 4]
        } else {
            Duration::ZERO
        });
    }

    /// Zero, unless most gaps are long enough for a radio's. It is then the lower quartile of those.
    pub fn usual(&self) -> Option<Duration> {
        self.usual
    }

    pub fn is_full(&self) -> bool {
        self.latest.len() == TIMINGS
    }
}
