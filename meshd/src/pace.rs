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
    /// Counts one more, or says how long to wait for it.
    pub fn take(&mut self, now: Instant, quota: Quota) -> Result<(), Duration> {
        self.take_many(now, quota, 1)
    }

    /// Counts all of `count` more, or says how long to wait for them.
    pub fn take_many(&mut self, now: Instant, quota: Quota, count: u32) -> Result<(), Duration> {
        let needed = (self.full_at - now) + quota.spacing * count;
        match needed.saturating_sub(quota.spacing * quota.burst) {
            Duration::ZERO => {
                self.full_at = self.full_at.max(now) + quota.spacing * count;
                Ok(())
            }
            wait => Err(wait),
        }
    }

    /// Takes back `count` that were counted and then not used.
    pub fn refund(&mut self, now: Instant, quota: Quota, count: u32) {
        self.full_at = now + (self.full_at - now).saturating_sub(quota.spacing * count);
    }

    /// One that is used so far that it is full again at that time.
    pub fn full_at(full_at: Instant) -> Self {
        Self { full_at }
    }

    pub fn until_full(&self, now: Instant) -> Duration {
        self.full_at - now
    }

    pub fn is_full(&self, now: Instant) -> bool {
        self.full_at <= now
    }
}
