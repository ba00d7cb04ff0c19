//! One neighbour's mean signal and its trend, from readings that fading scatters.

use std::time::Duration;

use crate::Instant;
use crate::tuning::metric::*;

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
}

#[derive(Clone, Copy)]
pub(super) struct Surprise {
    /// How far a reading was from the forecast, in standard deviations.
    pub deviations: f32,
    /// How much of the expected variance was fading, and not the forecast's own uncertainty.
    pub share_of_scatter: f32,
}

/// How the signals that one radio hears vary, which sets the filter's gains.
#[derive(Clone, Copy)]
pub(super) struct Variation {
    /// The variance of one reading about the mean.
    pub scatter: f32,
    /// How fast motion makes signals rise or fall, in dB/s.
    pub motion: f32,
}

impl Variation {
    /// How fast the filter lets the slope change. Under deep fading a change of course cannot be
    /// told from a fade, and following each one would make paths flap.
    fn drift(self) -> f32 {
        let unfaded = UNFADED_SLOPE_DRIFT.max(SLOPE_DRIFT_PER_MOTION * self.motion.powi(2));
        SLOPE_DRIFT + unfaded / (1.0 + self.scatter.powi(2) / 4.0)
    }
}

impl SignalTrack {
    pub fn new(now: Instant, reading: f32, variation: Variation) -> Self {
        let slope_variance = UNKNOWN_SLOPE.max(variation.motion).powi(2);
        Self {
            at: now,
            level: reading,
            slope: 0.0,
            level_variance: variation.scatter,
            covariance: 0.0,
            slope_variance,
            drift: variation.drift(),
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
            drift: self.drift,
        }
    }

    /// Takes in a reading, and returns how it compared with the forecast.
    pub fn add(&mut self, now: Instant, reading: f32, variation: Variation) -> Surprise {
        let before = self.forecast(now);
        let surprise = reading - before.level;
        let variance = before.level_variance + variation.scatter;
        let level_gain = before.level_variance / variance;
        let slope_gain = before.covariance / variance;
        *self = Self {
            at: now,
            level: before.level + level_gain * surprise,
            slope: before.slope + slope_gain * surprise,
            level_variance: (1.0 - level_gain) * before.level_variance,
            covariance: (1.0 - level_gain) * before.covariance,
            slope_variance: (before.slope_variance - slope_gain * before.covariance).max(0.0),
            drift: variation.drift(),
        };
        Surprise {
            deviations: surprise.abs() / variance.sqrt(),
            share_of_scatter: variation.scatter / variance,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::seconds;

    fn level_after(readings: impl Fn(u64) -> f32, scatter: f32, forecast_for: u64) -> f32 {
        let at = |second| Instant::from_origin(seconds(second));
        let motion = 0.0;
        let variation = Variation { scatter, motion };
        let mut track = SignalTrack::new(at(0), readings(0), variation);
        (1..=30).for_each(|second| _ = track.add(at(second), readings(second), variation));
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
