//! What a broadcast takes of the channel, measured by packet pairs.
//!
//! A host sends two equal broadcasts together, and its neighbours time the gap between them. On a
//! cable there is next to none. A radio sends each at its basic rate and never aggregates them, so
//! the gap is a frame's air time, also where the radio hangs on a cable and Linux knows nothing of
//! it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::tuning::channel::{LONGEST_GAP, TIMINGS};

/// The latest gaps. Other frames may come between a pair and lengthen one, and a busy receiver may
/// read both parts at once and shorten one.
#[derive(Default)]
pub(super) struct Gaps {
    latest: VecDeque<Duration>,
    lower_quartile: Option<Duration>,
}

impl Gaps {
    pub fn add(&mut self, gap: Duration) {
        self.latest.truncate(TIMINGS - 1);
        self.latest.push_front(gap.min(LONGEST_GAP));
        let mut sorted = Vec::from_iter(self.latest.iter().copied());
        sorted.sort_unstable();
        self.lower_quartile = Some(sorted[sorted.len() / 4]);
    }

    pub fn usual(&self) -> Option<Duration> {
        self.lower_quartile
    }

    pub fn is_full(&self) -> bool {
        self.latest.len() == TIMINGS
    }
}
