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
}

/// A token bucket, kept as the time at which it will be full again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limiter {
    full_at: Instant,
}

impl Limiter {
    /// Whether an event is within `rate`. If so, it is counted.
    pub fn allow(&mut self, now: Instant, rate: Rate) -> bool {
        let allowed = self.wait(now, rate).is_zero();
        if allowed {
            self.full_at = self.full_at.max(now) + rate.spacing();
        }
        allowed
    }

    /// How long until [`Self::allow`] would say yes.
    pub fn wait(&self, now: Instant, rate: Rate) -> Duration {
        (self.full_at - now).saturating_sub(rate.spacing() * rate.burst.saturating_sub(1))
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
}
