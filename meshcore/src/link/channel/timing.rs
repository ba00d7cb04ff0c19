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

/// Whether the parts came in order, and closer than a radio sends them. That shows a cable, or a
/// driver that handed both over at once. A gap of zero stands for parts that changed places, which
/// shows a cable's jitter, since a radio keeps their order.
pub(super) fn is_brief(gap: Duration) -> bool {
    !gap.is_zero() && GAP_BITS / gap.as_micros() as f32 > FASTEST_BROADCAST_MBPS
}

/// The latest gaps. Other frames may come between a pair and lengthen one.
#[derive(Default)]
pub(super) struct Gaps {
    latest: VecDeque<Duration>,
    usual: Option<Duration>,
}

impl Gaps {
    pub fn add(&mut self, gap: Duration) {
        self.latest.truncate(TIMINGS - 1);
        self.latest.push_front(gap.min(LONGEST_GAP));
        let mut gaps = Vec::from_iter(self.latest.iter().copied());
        let long = gaps.iter().filter(|&&gap| !gap.is_zero() && !is_brief(gap));
        if 2 * long.count() > gaps.len() {
            gaps.retain(|&gap| !is_brief(gap));
        }
        gaps.sort_unstable();
        self.usual = Some(gaps[gaps.len() / 4]);
    }

    /// The lower quartile, without the brief gaps if most are long.
    pub fn usual(&self) -> Option<Duration> {
        self.usual
    }

    pub fn is_full(&self) -> bool {
        self.latest.len() == TIMINGS
    }
}
