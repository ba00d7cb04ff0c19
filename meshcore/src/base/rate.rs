//! Rate limits.

use std::time::Duration;

use crate::Instant;

/// A sustained rate and the burst allowed above it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    /// Events that may come at once.
    pub burst: u32,
    /// The time between two events in the long run.
    pub spacing: Duration,
}

impl Rate {
    /// So many `events` a second in the long run.
    pub const fn per_second(events: u32, burst: u32) -> Self {
        let spacing = Duration::from_nanos(1_000_000_000 / events as u64);
        Self { burst, spacing }
    }
}

/// A token bucket, kept as the time at which it will be full again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limiter {
    full_at: Instant,
}

impl Limiter {
    /// One that is used so far that it is full again at that time.
    pub fn full_at(full_at: Instant) -> Self {
        Self { full_at }
    }

    /// Whether an event is within `rate`. If so, it is counted.
    pub fn allow(&mut self, now: Instant, rate: Rate) -> bool {
        self.take(now, rate, 1).is_ok()
    }

    /// How long until `count` more events are within `rate`.
    pub fn wait(&self, now: Instant, rate: Rate, count: u32) -> Duration {
        (self.until_full(now) + rate.spacing * count).saturating_sub(rate.spacing * rate.burst)
    }

    /// Counts all of `count` more events, or says how long to wait for them.
    pub fn take(&mut self, now: Instant, rate: Rate, count: u32) -> Result<(), Duration> {
        match self.wait(now, rate, count) {
            Duration::ZERO => {
                self.full_at = self.full_at.max(now) + rate.spacing * count;
                Ok(())
            }
            wait => Err(wait),
        }
    }

    /// Puts back a `count` that was taken and then not used.
    pub fn refund(&mut self, now: Instant, rate: Rate, count: u32) {
        self.full_at = now + self.until_full(now).saturating_sub(rate.spacing * count);
    }

    /// Zero for one that is full.
    pub fn until_full(&self, now: Instant) -> Duration {
        self.full_at - now
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::millis;

    #[test]
    fn a_burst_passes_and_then_only_the_rate() {
        let mut limiter = Limiter::default();
        let rate = Rate::per_second(10, 3);
        let mut passed = |at| {
            (0..10)
                .filter(|_| limiter.allow(Instant::from_origin(millis(at)), rate))
                .count()
        };
        assert_eq!(
            [
                passed(0),
                passed(99),
                passed(100),
                passed(350),
                passed(9000)
            ],
            [3, 0, 1, 2, 3]
        );
    }

    #[test]
    fn a_cost_passes_whole_or_not_at_all_and_can_be_refunded() {
        let now = Instant::default();
        let mut limiter = Limiter::default();
        assert_eq!(limiter.take(now, Rate::per_second(1, 9), 7), Ok(()));
        assert_eq!(
            limiter.take(now, Rate::per_second(1, 9), 3),
            Err(millis(1000))
        );
        limiter.refund(now, Rate::per_second(1, 9), 1);
        assert_eq!(limiter.take(now, Rate::per_second(1, 9), 3), Ok(()));
        assert_eq!(limiter.until_full(now), millis(9000));
    }
}
