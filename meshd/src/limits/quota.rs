//! Limits on how often the daemon does something slow, or wearing for a memory card.

use std::time::Duration;

use meshcore::{Instant, Limiter};

/// A rate for what is rarer than once a second: so many at once, and then one for each `spacing`.
#[derive(Clone, Copy)]
pub struct Quota {
    pub burst: u32,
    pub spacing: Duration,
}

impl Quota {
    /// Counts all of `count` more in `used`, or says how long to wait for them.
    pub fn take(self, used: &mut Limiter, now: Instant, count: u32) -> Result<(), Duration> {
        used.take(now, self.spacing * count, self.spacing * self.burst)
    }
}
