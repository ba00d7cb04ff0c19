//! Limits on how often the daemon does something slow, or wearing for a memory card.

use std::time::Duration;

use meshcore::Instant;

/// A token bucket for what is rarer than once a second, kept as the time at which it is full again.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    full_at: Instant,
}

/// So many at once, and then one for each `spacing`.
#[derive(Clone, Copy)]
pub struct Quota {
    pub burst: u32,
    pub spacing: Duration,
}

impl Allowance {
    /// How long until one more is allowed.
    pub fn wait(&self, now: Instant, quota: Quota) -> Duration {
        (self.full_at - now).saturating_sub(quota.spacing * (quota.burst - 1))
    }

    /// Counts one more, or says how long to wait for it.
    pub fn take(&mut self, now: Instant, quota: Quota) -> Result<(), Duration> {
        match self.wait(now, quota) {
            Duration::ZERO => {
                self.full_at = self.full_at.max(now) + quota.spacing;
                Ok(())
            }
            wait => Err(wait),
        }
    }

    pub fn is_full(&self, now: Instant) -> bool {
        self.full_at <= now
    }
}
