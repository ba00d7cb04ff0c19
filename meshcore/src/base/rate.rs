//! Rate limits.

use std::time::Duration;

use crate::Instant;

/// A sustained rate and the burst allowed above it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    /// Events a second in the long run.
    pub per_second: u32,
    /// Events that may come at once.
    pub burst: u32,
}

impl Rate {
    fn spacing(self) -> Duration {
        Duration::from_secs(1) / self.per_second.max(1)
    }

    fn depth(self) -> Duration {
        self.spacing() * self.burst.max(1)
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
        self.take(now, rate.spacing(), rate.depth()).is_ok()
    }

    /// How long until [`Self::allow`] would say yes.
    pub fn wait(&self, now: Instant, rate: Rate) -> Duration {
        self.shortfall(now, rate.spacing(), rate.depth())
    }

    /// Takes `cost` from a bucket that holds `depth`, or says how long to wait for that. Both are
    /// in the time that they take to flow in, so this serves for rates below one a second too.
    pub fn take(&mut self, now: Instant, cost: Duration, depth: Duration) -> Result<(), Duration> {
        match self.shortfall(now, cost, depth) {
            Duration::ZERO => {
                self.full_at = self.full_at.max(now) + cost;
                Ok(())
            }
            wait => Err(wait),
        }
    }

    /// Puts back a `cost` that was taken and then not used.
    pub fn refund(&mut self, now: Instant, cost: Duration) {
        self.full_at = now + self.until_full(now).saturating_sub(cost);
    }

    /// Zero for one that is full.
    pub fn until_full(&self, now: Instant) -> Duration {
        self.full_at - now
    }

    fn shortfall(&self, now: Instant, cost: Duration, depth: Duration) -> Duration {
        (self.until_full(now) + cost).saturating_sub(depth)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::millis;

    #[test]
    fn a_burst_passes_and_then_only_the_rate() {
        let mut limiter = Limiter::default();
        let rate = Rate {
            per_second: 10,
            burst: 3,
        };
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
        assert_eq!(limiter.take(now, millis(7000), millis(9000)), Ok(()));
        assert_eq!(
            limiter.take(now, millis(3000), millis(9000)),
            Err(millis(1000))
        );
        limiter.refund(now, millis(1000));
        assert_eq!(limiter.take(now, millis(3000), millis(9000)), Ok(()));
        assert_eq!(limiter.until_full(now), millis(9000));
    }
}
