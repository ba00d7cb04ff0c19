//! One neighbour's mean signal and its trend, from readings that fading scatters.

use std::time::Duration;

use crate::Instant;
use crate::tuning::estimator::*;

/// A received signal strength (RSSI) in dBm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dbm(pub i8);

/// A Kalman filter whose state is a level in dBm and a slope in dB/s. With steady readings it
/// follows a neighbour that walks away within seconds; with scattered ones it averages for longer.
#[derive(Clone, Copy)]
pub(super) struct SignalTrack {
    pub at: Instant,
    pub level: f32,
    pub slope: f32,
    pub level_variance: f32,
    covariance: f32,
    slope_variance: f32,
    drift: f32,
    /// The last two readings, newest first.
    latest: [Option<(Instant, f32)>; 2],
}

/// How fast the filter lets the slope change, given the variance of one reading. Under deep fading a
/// change of course cannot be told from a fade, and following each one would make paths flap.
fn drift(scatter: f32, slope: f32) -> f32 {
    SLOPE_DRIFT
        + (UNFADED_SLOPE_DRIFT + PASSING_DRIFT * slope.powi(2)) / (1.0 + scatter.powi(2) / 4.0)
}

impl SignalTrack {
    /// `scatter` is the variance of one reading about the mean.
    pub fn new(now: Instant, reading: f32, scatter: f32) -> Self {
        Self {
            at: now,
            level: reading,
            slope: 0.0,
            level_variance: scatter,
            covariance: 0.0,
            slope_variance: UNKNOWN_SLOPE.powi(2) + 1.0 / (1.0 + scatter.powi(2)),
            drift: drift(scatter, 0.0),
            latest: [Some((now, reading)), None],
        }
    }

    /// What is expected at `time`, if nothing more is read.
    pub fn forecast(&self, time: Instant) -> Self {
        let span: Duration = time - self.at;
        let seconds = span.as_secs_f32();
        let kept = (-span.div_duration_f32(SLOPE_MEMORY)).exp();
        // The time for which the slope acts, as it dies away.
        let lever = (1.0 - kept) * SLOPE_MEMORY.as_secs_f32();
        let drift = self.drift * seconds;
        Self {
            at: time,
            level: self.level + self.slope * lever,
            slope: self.slope * kept,
            level_variance: self.level_variance
                + lever * (2.0 * self.covariance + lever * (self.slope_variance + drift / 3.0)),
            covariance: kept * (self.covariance + lever * (self.slope_variance + drift / 2.0)),
            slope_variance: kept * kept * self.slope_variance + drift,
            ..*self
        }
    }

    /// Takes in a reading, and returns how far the one before it lay from the line between its
    /// neighbours. Motion bends a signal slowly, so that is fading.
    pub fn add(&mut self, now: Instant, reading: f32, scatter: f32) -> Option<f32> {
        let [middle, first] = self.latest;
        let before = self.forecast(now);
        let surprise = reading - before.level;
        let variance = before.level_variance + scatter;
        let level_gain = before.level_variance / variance;
        let slope_gain = before.covariance / variance;
        *self = Self {
            at: now,
            level: before.level + level_gain * surprise,
            slope: before.slope + slope_gain * surprise,
            level_variance: (1.0 - level_gain) * before.level_variance,
            covariance: (1.0 - level_gain) * before.covariance,
            slope_variance: (before.slope_variance - slope_gain * before.covariance).max(0.0),
            drift: drift(scatter, before.slope),
            latest: [Some((now, reading)), middle],
        };
        let ((first_at, first), (middle_at, middle)) =
            first.filter(|&(at, _)| at < now).zip(middle)?;
        let position = (middle_at - first_at).div_duration_f32(now - first_at);
        Some((middle - first - (reading - first) * position).abs())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::seconds;

    fn level_after(readings: impl Fn(u64) -> f32, scatter: f32, forecast_for: u64) -> f32 {
        let at = |second| Instant::from_origin(seconds(second));

        let mut track = SignalTrack::new(at(0), readings(0), scatter);
        (1..=30).for_each(|second| _ = track.add(at(second), readings(second), scatter));
        track.forecast(at(30 + forecast_for)).level
    }

    #[test]
    fn a_steady_fall_is_foreseen_and_one_deep_fade_is_not_believed() {
        let falling = level_after(|second| -60.0 - second as f32 / 2.0, 0.5, 6);
        assert!((-78.5..-77.0).contains(&falling), "{falling}");
        let faded = level_after(|second| if second == 30 { -85.0 } else { -70.0 }, 20.0, 0);
        assert!(faded > -72.5, "{faded}");
    }
}
