//! Telling fading from fast motion.
//!
//! Both make a signal miss its forecast. But motion bends a signal slowly, so each reading lies
//! near the line between the one before it and the one after, whereas fading scatters them. If
//! motion passed for fading, the filter would follow it less, miss by more, and foresee no
//! departure.

use crate::Instant;
use crate::tuning::metric::*;

/// One reading of a station's signal.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub at: Instant,
    pub dbm: f32,
}

/// A station's last two readings.
#[derive(Default)]
pub(super) struct LastSamples {
    older: Option<Sample>,
    newer: Option<Sample>,
}

impl LastSamples {
    /// Returns whether the reading before `last` was rough, once that can be told.
    pub fn add(&mut self, last: Sample) -> Option<bool> {
        let middle = self.newer.replace(last);
        let first = std::mem::replace(&mut self.older, middle)?;
        let middle = middle.filter(|_| last.at > first.at)?;
        let change = last.dbm - first.dbm;
        let position = (middle.at - first.at).div_duration_f32(last.at - first.at);
        let stray = (middle.dbm - first.dbm - change * position).abs();
        Some(stray > SMOOTH_STRAY_DB + SMOOTH_STRAY_PER_CHANGE * change.abs())
    }
}

/// The share of a radio's readings that are rough.
pub(super) struct Roughness(f32);

impl Default for Roughness {
    fn default() -> Self {
        Self(FADING_ROUGHNESS)
    }
}

impl Roughness {
    pub fn note(&mut self, is_rough: bool) {
        self.0 += (f32::from(is_rough) - self.0) / ROUGHNESS_MEMORY;
    }

    /// The deepest fading that readings as smooth as these allow, as a standard deviation.
    pub fn greatest_fading_db(&self) -> f32 {
        let share = (self.0 - MOTION_ROUGHNESS) / (FADING_ROUGHNESS - MOTION_ROUGHNESS);
        LEAST_FADING_DB + (GREATEST_FADING_DB - LEAST_FADING_DB) * share.clamp(0.0, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::super::Radio;
    use crate::base::time::seconds;
    use crate::wire::MacAddress;
    use crate::{Dbm, Instant, Random, StationReading};

    /// What a radio makes of 20 neighbours that pass at 15 m/s, each heard every 3 s.
    fn fading_share(scatter_db: f32) -> f32 {
        let mut radio = Radio::new(Instant::default());
        let mut random = Random::insecure(1);
        for second in 0..120_u64 {
            let reading = |station: u64| {
                let time = second + station * 7;
                let along = (time % 30) as f32 * 15.0 - 225.0;
                let metres = along.hypot(40.0 + 8.0 * station as f32);
                let noise: f32 = (0..3).map(|_| 2.0 * random.fraction() as f32 - 1.0).sum();
                let dbm = 5.0 - 40.0 * metres.log10() + scatter_db * noise;
                let mac = MacAddress([station as u8, (time / 30) as u8, 0, 0, 0, 0]);
                StationReading {
                    signal: Some(Dbm(dbm.round() as i8)),
                    ..StationReading::new(mac)
                }
            };
            let heard = (0..20).filter(|station| (second + station) % 3 == 0);
            let readings: Vec<_> = heard.map(reading).collect();
            radio.read(Instant::from_origin(seconds(second)), &readings);
        }
        radio.fading_share()
    }

    #[test]
    fn fast_motion_does_not_pass_for_fading_or_hide_it() {
        assert_eq!([0.0, 4.0].map(fading_share), [0.0, 1.0]);
    }
}
