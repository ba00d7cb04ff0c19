//! Costs and rates in one byte each.

use serde::{Deserialize, Serialize};

/// A number in one byte, to within 6 %: zero, or a four-bit exponent and a four-bit fraction from
/// 68 upward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogScale(u8);

impl LogScale {
    pub(crate) fn value(self) -> u32 {
        if self.0 == 0 {
            0
        } else {
            (16 + u32::from(self.0 & 15)) << (2 + (self.0 >> 4))
        }
    }

    /// The least that is no less than `value`, if there is one.
    pub(crate) fn at_least(value: u32) -> Option<Self> {
        let guess = (value / 64).checked_ilog2().unwrap_or(0).min(15) as u8 * 16;
        (guess..=u8::MAX)
            .map(Self)
            .find(|scaled| scaled.value() >= value)
    }

    /// The nearest to `value`.
    pub fn nearest(value: u32) -> Self {
        let above = Self::at_least(value).unwrap_or(Self(u8::MAX));
        let below = Self(above.0.saturating_sub(1).max(above.0.min(1)));
        std::cmp::min_by_key(above, below, |scaled| scaled.value().abs_diff(value))
    }
}

/// A link's estimated speed, in 250ths of a Mb/s. Zero means that it is not known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkSpeed(LogScale);

impl LinkSpeed {
    const PER_MBPS: f32 = 250.0;

    pub(crate) fn from_mbps(mbps: f32) -> Self {
        Self(LogScale::nearest(((mbps * Self::PER_MBPS) as u32).max(1)))
    }

    /// In Mb/s, if it is known.
    pub fn mbps(self) -> Option<f32> {
        (self != Self::default()).then(|| self.0.value() as f32 / Self::PER_MBPS)
    }
}

/// What a link has lately sent, in quarters of a kb/s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkTraffic(LogScale);

impl LinkTraffic {
    /// A rate that is nearer to nothing than to the scale's start counts as nothing.
    pub(crate) fn from_kbps(kbps: f32) -> Self {
        let quarters = (kbps * 4.0) as u32;
        Self(LogScale::nearest(if quarters < 34 { 0 } else { quarters }))
    }

    /// In kb/s.
    pub fn kbps(self) -> f32 {
        self.0.value() as f32 / 4.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scale_rises_strictly_and_rounding_up_never_rounds_down() {
        assert!(
            (0..=u8::MAX)
                .map(|byte| LogScale(byte).value())
                .is_sorted_by(|a, b| a < b)
        );
        for value in (68..4_000_000).step_by(37) {
            let above = LogScale::at_least(value).unwrap();
            assert!(above.value() >= value && LogScale(above.0 - 1).value() < value);
            assert!(LogScale::nearest(value).value().abs_diff(value) <= value / 32 + 1);
        }
        assert_eq!(
            [0, 1, u32::MAX].map(LogScale::at_least),
            [Some(LogScale(0)), Some(LogScale(1)), None]
        );
    }
}
