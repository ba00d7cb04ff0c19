//! Time as an argument.

use std::ops::{Add, Sub};
use std::time::Duration;

/// A point on a monotonic clock with an arbitrary origin. Instants of different nodes are never
/// compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant {
    micros: u64,
}

impl Instant {
    /// The deadline of a timer that is not running.
    pub const NEVER: Self = Self { micros: u64::MAX };

    pub(crate) fn before(self, span: Duration) -> Self {
        Self::from_origin((self - Self::default()).saturating_sub(span))
    }

    /// The instant that is `elapsed` after the clock's origin.
    pub fn from_origin(elapsed: Duration) -> Self {
        Self::default() + elapsed
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self {
            micros: self
                .micros
                .saturating_add(u64::try_from(span.as_micros()).unwrap_or(u64::MAX)),
        }
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.micros.saturating_sub(earlier.micros))
    }
}

pub(crate) const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub(crate) fn earliest(deadlines: impl IntoIterator<Item = Instant>) -> Instant {
    deadlines.into_iter().min().unwrap_or(Instant::NEVER)
}
