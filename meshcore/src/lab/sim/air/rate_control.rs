//! A radio's choice of rate for one neighbour, after Linux's Minstrel, and the counts that its
//! driver keeps.

use super::Micros;
use super::fading::RATES;
use super::radio::Radio;
use crate::Random;

const UPDATE_EVERY: Micros = 100_000;
/// The weight of the latest interval in a rate's chance of success.
const LATEST_WEIGHT: f32 = 0.25;
/// The share of frames that try another rate.
const SAMPLED: f64 = 0.1;
/// Transmissions at each stage of the retry chain. The last stage, at the lowest rate, has whatever
/// tries are left.
const TRIES_PER_STAGE: u8 = 2;
/// Rates are compared by what they carry in frames of this length.
const REFERENCE_BYTES: usize = 1200;

#[derive(Clone, Copy, Default)]
struct RateStatistics {
    mbps: f64,
    /// Frames a second if none is lost.
    capacity: f32,
    success: Option<f32>,
    attempts: u32,
    successes: u32,
}

impl RateStatistics {
    fn throughput(&self) -> f32 {
        self.capacity
            * self
                .success
                .filter(|&success| success >= 0.1)
                .unwrap_or(0.0)
    }
}

/// Running totals, as in a station dump.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub packets: u32,
    pub retries: u32,
    pub failed: u32,
    pub last_mbps: f64,
}

pub struct RateControl {
    rates: Vec<RateStatistics>,
    /// Indices into `rates`: the best throughput, the second best, and the surest.
    ranking: [usize; 3],
    /// The same for the frame that is being sent, which may include a sample.
    chain: [usize; 3],
    current: usize,
    updated_at: Micros,
    pub counts: Counts,
}

impl RateControl {
    /// A radio that does not adapt has its one unicast rate.
    pub fn new(radio: &Radio, adapts: bool) -> Self {
        let is_slower =
            |mbps: &f64| adapts && (radio.broadcast_mbps..radio.unicast_mbps).contains(mbps);
        let is_supported = |mbps: &f64| radio.broadcast_mbps < 6.0 || !Radio::is_dsss(*mbps);
        let slower = RATES
            .iter()
            .map(|(mbps, _)| *mbps)
            .filter(is_slower)
            .filter(is_supported);
        let statistics = |mbps| {
            let capacity = 1e6 / radio.duration(REFERENCE_BYTES, mbps) as f32;
            RateStatistics {
                mbps,
                capacity,
                ..RateStatistics::default()
            }
        };
        let rates: Vec<_> = slower.chain([radio.unicast_mbps]).map(statistics).collect();
        let ranking = [rates.len() / 2, 0, 0];
        Self {
            rates,
            ranking,
            chain: ranking,
            current: 0,
            updated_at: 0,
            counts: Counts::default(),
        }
    }

    /// The rate for a frame that has been sent `tries` times already.
    pub fn pick(&mut self, now: Micros, tries: u8, random: &mut Random) -> f64 {
        if tries == 0 && self.rates.len() > 1 {
            self.plan_frame(now, random);
        }
        *if tries == 0 {
            &mut self.counts.packets
        } else {
            &mut self.counts.retries
        } += 1;
        self.current = self
            .chain
            .get(usize::from(tries / TRIES_PER_STAGE))
            .copied()
            .unwrap_or(0);
        self.rates[self.current].attempts += 1;
        self.counts.last_mbps = self.rates[self.current].mbps;
        self.counts.last_mbps
    }

    pub fn on_success(&mut self) {
        self.rates[self.current].successes += 1;
    }

    fn plan_frame(&mut self, now: Micros, random: &mut Random) {
        if now - self.updated_at >= UPDATE_EVERY {
            self.updated_at = now;
            self.rank();
        }
        self.chain = self.ranking;
        if random.fraction() < SAMPLED {
            // A slower rate is tried only once the best has failed.
            let [best, _, surest] = self.ranking;
            let sample = random.below(self.rates.len());
            self.chain = [best.max(sample), best.min(sample), surest];
        }
    }

    fn rank(&mut self) {
        for rate in self.rates.iter_mut().filter(|rate| rate.attempts > 0) {
            let latest = std::mem::take(&mut rate.successes) as f32
                / std::mem::take(&mut rate.attempts) as f32;
            rate.success = Some(
                rate.success
                    .map_or(latest, |old| old + LATEST_WEIGHT * (latest - old)),
            );
        }
        let rates = &self.rates;
        let mut order: Vec<usize> = (0..rates.len()).collect();
        order.sort_by(|&a, &b| rates[b].throughput().total_cmp(&rates[a].throughput()));
        let success = |index: &usize| rates[*index].success.unwrap_or(0.0).min(0.95);
        let surest = order
            .iter()
            .copied()
            .rev()
            .max_by(|a, b| success(a).total_cmp(&success(b)));
        if rates.iter().any(|rate| rate.success.is_some()) {
            self.ranking = [order[0], order[1], surest.unwrap_or(0)];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_settles_on_the_fastest_rate_that_works() {
        let mut control = RateControl::new(&Radio::FIELD, true);
        let mut random = Random::insecure(1);
        for works_up_to in [54.0, 12.0, 36.0] {
            let start = control.updated_at;
            for frame in 0..2000 {
                if (0..7).any(|tries| {
                    control.pick(start + frame * 5000, tries, &mut random) <= works_up_to
                }) {
                    control.on_success();
                }
            }
            assert_eq!(control.rates[control.ranking[0]].mbps, works_up_to);
        }
    }
}
