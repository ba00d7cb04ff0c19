//! The round trip of one link, by the estimator of RFC 6298.

use std::time::Duration;

use crate::tuning::arq::{SHORTEST_TIMEOUT, UNMEASURED_ROUND_TRIP};

pub(in crate::link) struct RoundTrip {
    pub smoothed: Duration,
    variation: Duration,
    shortest: Option<Duration>,
}

impl Default for RoundTrip {
    fn default() -> Self {
        Self {
            smoothed: UNMEASURED_ROUND_TRIP,
            variation: UNMEASURED_ROUND_TRIP / 4,
            shortest: None,
        }
    }
}

impl RoundTrip {
    pub fn sample(&mut self, rtt: Duration) {
        // A sample is capped so that one pause does not slow the next failover. A lasting rise is
        // still followed, because the cap doubles each time.
        let bounded = rtt.min(self.timeout() * 2);
        let Some(shortest) = self.shortest else {
            *self = Self {
                smoothed: bounded,
                variation: bounded / 2,
                shortest: Some(rtt),
            };
            return;
        };
        self.variation = (self.variation * 3 + self.smoothed.abs_diff(bounded)) / 4;
        self.smoothed = (self.smoothed * 7 + bounded) / 8;
        self.shortest = Some(shortest.min(rtt));
    }

    /// The round trip with no wait in it, as far as is known.
    pub fn shortest(&self) -> Duration {
        self.shortest.unwrap_or(UNMEASURED_ROUND_TRIP)
    }

    /// Moves the shortest round trip toward the usual one, since a routed path can get longer.
    pub fn age_shortest(&mut self) {
        self.shortest = self
            .shortest
            .map(|shortest| shortest + self.smoothed.saturating_sub(shortest) / 16);
    }

    pub fn timeout(&self) -> Duration {
        (self.smoothed + self.variation * 4).max(SHORTEST_TIMEOUT)
    }

    /// How long after it was sent a frame that was overtaken counts as lost.
    pub fn reordering(&self) -> Duration {
        self.smoothed + (self.smoothed / 4).max(self.variation * 2)
    }
}
