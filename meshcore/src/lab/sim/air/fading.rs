//! The strength of each transmission at each station, and whether a frame survives it.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::Micros;
use crate::Random;
use crate::lab::sim::Fading;
use crate::lab::sim::terrain::Contact;

/// The signal-to-noise ratio at which a preamble is detected and the channel counts as busy. It is
/// the mean at the radio's range.
pub const DETECTION: f32 = 2.0;
/// The noise in 20 MHz, with a receiver's own.
pub const NOISE_DBM: f32 = -94.0;
/// The time in which the correlation of a pair's shadowing falls to 1/e, and the time for which a
/// value is kept.
const SHADOWING_MEMORY_S: f32 = 5.0;
const SHADOWING_STEP: Micros = 50_000;

/// The rates of 802.11b and 802.11a in Mb/s, each with the signal-to-noise ratio in dB at which
/// half of all 300-byte frames are lost. The figures follow ns-3's error models.
pub const RATES: [(f64, f32); 12] = [
    (1.0, -4.0),
    (2.0, 0.5),
    (5.5, 3.0),
    (6.0, 0.9),
    (9.0, 3.2),
    (11.0, 6.0),
    (12.0, 3.9),
    (18.0, 6.4),
    (24.0, 9.7),
    (36.0, 12.8),
    (48.0, 17.0),
    (54.0, 18.4),
];

struct Shadowing {
    drawn_at: Micros,
    db: f32,
}

pub struct Propagation {
    fading: Fading,
    /// By the pair's lower and higher station, since shadowing is the same both ways.
    shadowing: BTreeMap<(usize, usize), Shadowing>,
}

impl Propagation {
    pub fn new(fading: Fading) -> Self {
        Self {
            fading,
            shadowing: BTreeMap::new(),
        }
    }

    /// The contacts of one transmission, with each power as a multiple of the noise.
    pub fn draw(
        &mut self,
        now: Micros,
        from: usize,
        contacts: &[Contact],
        random: &mut Random,
    ) -> Rc<[Contact]> {
        let faded = |contact: &Contact| {
            // The terrain's powers fall with the fourth power of distance.
            let mean = DETECTION * contact.power.powf(self.fading.path_loss_exponent / 4.0);
            let shadowing =
                10f32.powf(self.shadowing_db(now, from, contact.station, random) / 10.0);
            let power = mean * shadowing * nakagami(self.fading.nakagami_m, random);
            Contact {
                station: contact.station,
                power,
                delivery: 1.0,
            }
        };
        contacts.iter().map(faded).collect()
    }

    fn shadowing_db(&mut self, now: Micros, a: usize, b: usize, random: &mut Random) -> f32 {
        let deviation = self.fading.shadowing_db;
        let first = || Shadowing {
            drawn_at: now,
            db: deviation * normal(random),
        };
        let pair = self
            .shadowing
            .entry((a.min(b), a.max(b)))
            .or_insert_with(first);
        if now - pair.drawn_at > SHADOWING_STEP {
            let kept = (-((now - pair.drawn_at) as f32) / 1e6 / SHADOWING_MEMORY_S).exp();
            pair.db = kept * pair.db + (1.0 - kept * kept).sqrt() * deviation * normal(random);
            pair.drawn_at = now;
        }
        pair.db
    }
}

/// A standard normal value, by the Box-Muller transform.
fn normal(random: &mut Random) -> f32 {
    ((-2.0 * (1.0 - random.fraction()).ln()).sqrt()
        * (std::f64::consts::TAU * random.fraction()).cos()) as f32
}

/// A power gain with a mean of 1. For a whole `m` it is the mean of `m` exponential values.
fn nakagami(m: u8, random: &mut Random) -> f32 {
    if m == 0 {
        return 1.0;
    }
    let product: f64 = (0..m).map(|_| 1.0 - random.fraction()).product();
    (-product.ln() / f64::from(m)) as f32
}

/// The chance that a frame of `bytes` at `mbps` is decoded, given its ratio of signal to
/// interference and noise.
pub fn frame_success(sinr: f32, mbps: f64, bytes: usize) -> f32 {
    let (_, half_lost_db) = RATES
        .iter()
        .rfind(|(rate, _)| *rate <= mbps)
        .unwrap_or(&RATES[0]);
    // Behind a convolutional code, bit errors fall about tenfold with each decibel.
    let errors_in_300_bytes =
        std::f32::consts::LN_2 * 10f32.powf(half_lost_db - 10.0 * sinr.log10());
    (-errors_in_300_bytes * bytes as f32 / 300.0).exp()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rayleigh_fading_takes_a_tenth_of_frames_ten_decibels_down() {
        let mut random = Random::insecure(1);
        let deep = (0..100_000)
            .filter(|_| nakagami(1, &mut random) < 0.1)
            .count();
        assert!(
            (9_200..9_800).contains(&deep),
            "1 - exp(-0.1) is 9.5 %, and this is {deep} in 100,000"
        );
    }

    #[test]
    fn shadowing_has_its_deviation_and_its_memory() {
        let mut propagation = Propagation::new(Fading::default());
        let mut random = Random::insecure(1);
        let series: Vec<f32> = (0..20_000)
            .map(|s| propagation.shadowing_db(s * 1_000_000, 0, 1, &mut random))
            .collect();
        let covariance = |lag: usize| {
            series
                .iter()
                .zip(&series[lag..])
                .map(|(a, b)| a * b)
                .sum::<f32>()
                / 20_000.0
        };
        assert!((3.8..4.2).contains(&covariance(0).sqrt()));
        assert!((0.32..0.42).contains(&(covariance(5) / covariance(0))));
    }

    #[test]
    fn faster_and_longer_frames_need_more_signal() {
        let ten_db = |mbps, bytes| frame_success(10.0, mbps, bytes);
        assert!(ten_db(12.0, 1500) > 0.99 && ten_db(54.0, 100) < 0.01);
        assert!(ten_db(24.0, 1500) < ten_db(24.0, 100) / 2.0);
    }
}
