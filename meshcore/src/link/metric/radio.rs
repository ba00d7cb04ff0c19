//! What one radio has learned of itself from all its stations: where its range ends, how deeply
//! signals fade, and which rate a signal allows.
//!
//! Drivers' signal readings differ by 10 dB, so no level means anything by itself. Only differences
//! between readings of one radio are used.

use std::collections::BTreeMap;

use super::driver::{DriverCounts, DriverStats, StationReading};
use super::roughness::{LastSamples, Roughness, Sample};
use super::signal::{SignalTrack, Surprise, Variation};
use crate::tuning::metric::*;
use crate::wire::MacAddress;
use crate::{Instant, limits};

const OFDM_BASIC_MBPS: f32 = 6.0;
const DSSS_BASIC_MBPS: f32 = 1.0;
/// The median size of a normal value, in standard deviations.
const MEDIAN_DEVIATION: f32 = 0.67;
/// The samples over which the losses of beacons on weak and on strong links are averaged.
const LOSS_MEMORY: f32 = 64.0;

#[derive(Default)]
struct Station {
    signal: Option<SignalTrack>,
    samples: LastSamples,
    counts: DriverCounts,
    seen: Instant,
}

/// How far a link's mean signal is above the edge of the range, and how far single frames stray
/// from that.
#[derive(Clone, Copy)]
pub(super) struct Margin {
    pub db: f32,
    pub deviation_db: f32,
}

impl Margin {
    /// The logistic curve with this slope is within 1 % of the normal distribution.
    const LOGISTIC_SLOPE: f32 = 1.7;

    /// The margin at which fading alone would lose this share of broadcasts.
    pub fn from_loss(loss: f32) -> Self {
        Self {
            db: f32::INFINITY,
            deviation_db: ASSUMED_FADING_DB,
        }
        .with_outage_at_least(loss)
    }

    /// Lowered, if need be, until it explains this much outage.
    pub fn with_outage_at_least(self, outage: f32) -> Self {
        if outage <= 0.0 {
            return self;
        }
        let outage = outage.min(WORST_OUTAGE);
        Self {
            db: self
                .db
                .min(((1.0 - outage) / outage).ln() * self.deviation_db / Self::LOGISTIC_SLOPE),
            ..self
        }
    }

    /// The share of the time in which the signal is below the edge.
    pub fn outage(self) -> f32 {
        1.0 / (1.0 + (Self::LOGISTIC_SLOPE * self.db / self.deviation_db).exp())
    }
}

#[derive(Clone, Copy, Default)]
struct MeanLoss {
    share: f32,
    samples: f32,
}

pub(in crate::link) struct Radio {
    stations: BTreeMap<MacAddress, Station>,
    read_at: Instant,
    weakest_dbm: Option<f32>,
    /// From 0 to 1: how sure it is that the weakest signal heard is the weakest that can be.
    edge_evidence: f32,
    weak_link_loss: MeanLoss,
    strong_link_loss: MeanLoss,
    /// The standard deviation of readings about their mean, and the readings that it rests on.
    fading_db: f32,
    readings: u32,
    roughness: Roughness,
    /// How fast signals rise or fall, in dB/s.
    mean_slope: f32,
    /// Added to a margin before a rate is looked up for it.
    rate_correction_db: f32,
    top_mbps: f32,
    packets: u32,
    /// Another radio of this host has more neighbours.
    pub is_secondary: bool,
}

impl Radio {
    pub fn new(now: Instant) -> Self {
        Self {
            stations: BTreeMap::new(),
            read_at: now,
            weakest_dbm: None,
            edge_evidence: 0.0,
            weak_link_loss: MeanLoss::default(),
            strong_link_loss: MeanLoss::default(),
            fading_db: ASSUMED_FADING_DB / 2.0,
            readings: 0,
            roughness: Roughness::default(),
            mean_slope: 0.0,
            rate_correction_db: 0.0,
            top_mbps: 0.0,
            packets: 0,
            is_secondary: false,
        }
    }

    pub fn read(&mut self, now: Instant, readings: &[StationReading]) {
        let seconds = (now - std::mem::replace(&mut self.read_at, now)).as_secs_f32();
        self.weakest_dbm = self
            .weakest_dbm
            .map(|dbm| dbm + WEAKEST_RISE_DB_PER_S * seconds);
        // Evidence of the edge is forgotten as slowly as the weakest signal, so that costs do not
        // follow its noise.
        let shown = ((self.weak_link_loss.share - self.strong_link_loss.share) / EDGE_EVIDENCE)
            .clamp(0.0, 1.0);
        self.edge_evidence =
            shown.max(self.edge_evidence - WEAKEST_RISE_DB_PER_S / EDGE_HEADROOM_DB * seconds);
        self.stations
            .retain(|_, station| now - station.seen < STATION_MEMORY);
        for &reading in readings {
            if self.stations.len() < limits::HEARD_NEIGHBORS
                || self.stations.contains_key(&reading.mac)
            {
                self.read_one(now, reading);
            }
        }
    }

    fn read_one(&mut self, now: Instant, reading: StationReading) {
        let variation = Variation {
            scatter: self.fading_db.powi(2),
            motion: self.motion(),
        };
        let station = self.stations.entry(reading.mac).or_default();
        station.seen = now;
        let sent = station.counts.add(now, reading);
        if let Some(dbm) = reading.signal.map(|signal| f32::from(signal.0)) {
            if let Some(is_rough) = station.samples.add(Sample { at: now, dbm }) {
                self.roughness.note(is_rough);
            }
            let surprise = station
                .signal
                .as_mut()
                .map(|track| track.add(now, dbm, variation));
            let slope = station
                .signal
                .get_or_insert_with(|| SignalTrack::new(now, dbm, variation))
                .slope;
            self.mean_slope += (slope.abs() - self.mean_slope) / LOSS_MEMORY;
            if let Some(surprise) = surprise {
                self.learn_fading(surprise);
            }
            let lowered = |weakest: f32| dbm.clamp(weakest - WEAKEST_STEP_DB, weakest);
            self.weakest_dbm = Some(self.weakest_dbm.map_or(dbm, lowered));
        }
        if let Some((packets, mbps)) = sent {
            self.learn_rate(now, reading.mac, packets, mbps);
        }
    }

    /// Updates the depth of fading from the median error of the forecasts. Unlike a mean, that is
    /// not disturbed by a neighbour that passes close by.
    fn learn_fading(&mut self, surprise: Surprise) {
        self.readings = self.readings.saturating_add(1);
        let step = 1.0 + (2.0 / (self.readings as f32 + 4.0)).max(0.03) * surprise.share_of_scatter;
        let is_larger = surprise.deviations > MEDIAN_DEVIATION;
        let fading_db = if is_larger {
            self.fading_db * step
        } else {
            self.fading_db / step
        };
        self.fading_db = fading_db.clamp(LEAST_FADING_DB, self.roughness.greatest_fading_db());
    }

    fn learn_rate(&mut self, now: Instant, mac: MacAddress, packets: u32, mbps: f32) {
        self.packets = self.packets.saturating_add(packets);
        self.top_mbps = self.top_mbps.max(mbps);
        // Rate control needs traffic to find its rate.
        let is_settled = self
            .driver_stats(now, mac)
            .is_some_and(|driver_stats| driver_stats.weight >= 0.5);
        let Some(margin) = self.margin(now, mac).filter(|_| is_settled) else {
            return;
        };
        let expected = self.mbps(margin);
        let (least, most) = RATE_CORRECTION_DB;
        let step = RATE_CORRECTION_STEP_DB * ((mbps / expected).log2() * 4.0).clamp(-1.0, 1.0);
        self.rate_correction_db =
            (self.rate_correction_db + step).clamp(least - self.headroom_db(), most);
    }

    /// Call for each beacon of a neighbour that came or was missed.
    pub fn note_beacon(&mut self, now: Instant, mac: MacAddress, was_lost: bool) {
        let (Some(track), Some(weakest)) = (self.track(mac), self.weakest_dbm) else {
            return;
        };
        let is_weak = track.forecast(now).level < weakest + 2.0 + 1.5 * self.fading_db;
        let loss = if is_weak {
            &mut self.weak_link_loss
        } else {
            &mut self.strong_link_loss
        };
        loss.samples = (loss.samples + 1.0).min(LOSS_MEMORY);
        // The first few samples must not pass for evidence.
        loss.share += (f32::from(was_lost) - loss.share) / loss.samples.max(LOSS_MEMORY / 4.0);
    }

    fn track(&self, mac: MacAddress) -> Option<&SignalTrack> {
        self.stations.get(&mac)?.signal.as_ref()
    }

    /// How far below the weakest signal the edge of the range is taken to be. Lost beacons on weak
    /// links shrink this only where signals fade or move. Elsewhere such losses come from hidden
    /// stations.
    fn headroom_db(&self) -> f32 {
        let variation = self
            .fading_share()
            .max(self.mean_slope / MOVING_DB_PER_S)
            .min(1.0);
        EDGE_HEADROOM_DB * (1.0 - self.edge_evidence * variation)
    }

    /// The margin against fading, if the driver reads this station's signal. A trend counts only
    /// where it is upward; a downward one is [`Self::departure`]'s.
    pub(super) fn margin(&self, now: Instant, mac: MacAddress) -> Option<Margin> {
        let track = self.track(mac)?;
        let db = track.level.max(track.forecast(now).level) - self.edge_dbm()?;
        Some(Margin {
            db,
            deviation_db: (self.fading_db.powi(2) + track.level_variance).sqrt(),
        })
    }

    /// The chance that by `time` the station's mean signal will have fallen below the edge.
    pub(super) fn departure(&self, time: Instant, mac: MacAddress) -> Option<f32> {
        let track = self.track(mac)?;
        let forecast = track.forecast(time);
        let parting = PARTING_DB_PER_S.max(PARTING_PER_MOTION * self.motion());
        let level = forecast.level - parting * (time - track.at).as_secs_f32();
        let margin = Margin {
            db: level - self.edge_dbm()?,
            deviation_db: forecast.level_variance.sqrt() / 2.0,
        };
        // Under deep fading a trend is mostly noise, and the margin already accounts for the edge.
        Some(margin.outage() * (1.0 - self.fading_share()))
    }

    /// Whether the driver has reported any station's signal.
    pub fn reports_signals(&self) -> bool {
        self.weakest_dbm.is_some()
    }

    /// From 0 to 1: how far signals fade, up to the usual depth.
    pub fn fading_share(&self) -> f32 {
        ((self.fading_db - LEAST_FADING_DB) / (ASSUMED_FADING_DB / 2.0)).min(1.0)
    }

    /// How fast motion makes signals rise or fall, in dB/s. Under fading a slope is mostly noise.
    fn motion(&self) -> f32 {
        self.mean_slope * (1.0 - self.fading_share())
    }

    /// From 0, where hosts stand or walk, to 1, where they drive.
    pub fn motion_share(&self) -> f32 {
        ((self.motion() - MOVING_DB_PER_S) / (DRIVING_DB_PER_S - MOVING_DB_PER_S)).clamp(0.0, 1.0)
    }

    /// Readings are whole decibels, so the edge lies below the weakest by a half on average.
    fn edge_dbm(&self) -> Option<f32> {
        Some(self.weakest_dbm? - 0.5 - self.headroom_db())
    }

    pub(super) fn driver_stats(&self, now: Instant, mac: MacAddress) -> Option<DriverStats> {
        self.stations.get(&mac)?.counts.driver_stats(now)
    }

    /// Whether the latest reading shows that the driver has given up on a frame for this station.
    pub fn has_just_failed(&self, mac: MacAddress) -> bool {
        self.stations
            .get(&mac)
            .is_some_and(|station| station.counts.failed_at == Some(self.read_at))
    }

    /// The share of beacons that even strong links lose, to collisions.
    pub(super) fn collision_loss(&self) -> f32 {
        self.strong_link_loss.share
    }

    fn top_mbps(&self) -> f32 {
        let (_, fastest_step) = RATE_STEPS[RATE_STEPS.len() - 1];
        let needed = if self.top_mbps < OFDM_BASIC_MBPS {
            PACKETS_TO_KNOW_SLOW_RADIO
        } else {
            PACKETS_TO_KNOW_TOP_RATE
        };
        if self.packets < needed {
            self.top_mbps.max(fastest_step)
        } else {
            self.top_mbps
        }
    }

    /// The rate that rate control would settle on. It keeps some of the margin against fading.
    pub(super) fn mbps(&self, margin: Margin) -> f32 {
        let fading_db = if self.reports_signals() {
            self.fading_db
        } else {
            ASSUMED_FADING_DB
        };
        let db = (margin.db - fading_db / 2.0 + self.rate_correction_db).max(0.0);
        let between = |steps: &[(f32, f32)]| {
            let (low_db, low) = steps[0];
            let (high_db, high) = steps[1];
            (db < high_db).then(|| low + (high - low) * (db - low_db) / (high_db - low_db))
        };
        let (last_db, last) = RATE_STEPS[RATE_STEPS.len() - 1];
        let beyond = || last * ((db - last_db) / DB_PER_RATE_DOUBLING).exp2();
        RATE_STEPS
            .windows(2)
            .find_map(between)
            .unwrap_or_else(beyond)
            .min(self.top_mbps())
    }

    /// What a frame costs, in transmissions at its link's rate, on a link that is in a fade for
    /// this share of the time.
    pub(super) fn tries_at(&self, outage: f32) -> f32 {
        let outage = outage.min(WORST_OUTAGE);
        let penalty = if self.reports_signals() {
            OUTAGE_PENALTY + (OUTAGE_PENALTY_IN_MOTION - OUTAGE_PENALTY) * self.motion_share()
        } else {
            OUTAGE_PENALTY_WITHOUT_SIGNAL
        };
        (1.0 + penalty * outage) / (1.0 - outage)
    }

    /// Whether it has only the slow rates of 802.11b.
    pub fn is_dsss(&self) -> bool {
        self.top_mbps() < OFDM_BASIC_MBPS
    }

    /// Broadcasts go at the lowest rate. A driver that reports nothing is unlikely to have raised
    /// it from 1 Mb/s.
    pub fn broadcast_mbps(&self) -> f32 {
        if !self.reports_signals() || self.is_dsss() {
            DSSS_BASIC_MBPS
        } else {
            OFDM_BASIC_MBPS
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::seconds;
    use crate::{Dbm, Random};

    const STRONG: MacAddress = MacAddress([1; 6]);
    const WEAK: MacAddress = MacAddress([2; 6]);

    /// The outages of two links 15 dB apart, after a minute of fading above an edge at `edge_dbm`.
    fn outages(weak_dbm: f32, edge_dbm: f32) -> [f32; 2] {
        let mut radio = Radio::new(Instant::default());
        let mut random = Random::insecure(1);
        let mut now = Instant::default();
        for _ in 0..60 {
            now = now + seconds(1);
            for (mac, mean) in [(STRONG, weak_dbm + 15.0), (WEAK, weak_dbm)] {
                let dbm = mean
                    + (0..3)
                        .map(|_| 8.0 * (random.fraction() as f32 - 0.5))
                        .sum::<f32>();
                let reading = StationReading {
                    signal: Some(Dbm(dbm as i8)),
                    ..StationReading::new(mac)
                };
                radio.read(now, &Vec::from_iter((dbm >= edge_dbm).then_some(reading)));
                radio.note_beacon(now, mac, dbm < edge_dbm);
            }
        }
        [STRONG, WEAK].map(|mac| radio.margin(now, mac).unwrap().outage())
    }

    #[test]
    fn the_edge_is_found_whatever_the_drivers_bias_and_not_imagined_where_nothing_is_lost() {
        for edge_dbm in [-101.0, -91.0, -75.0] {
            let [strong, weak] = outages(edge_dbm + 2.0, edge_dbm);
            assert!(
                strong < 0.01 && weak > STEADY_OUTAGE,
                "{edge_dbm}: {strong} {weak}"
            );
            assert!(outages(edge_dbm + 20.0, edge_dbm)[1] < 0.01);
        }
    }

    #[test]
    fn only_so_many_stations_are_remembered() {
        let mut radio = Radio::new(Instant::default());
        let number = |n: usize| [0, 0, 0, 0, (n >> 8) as u8, n as u8];
        let readings: Vec<_> = (0..=limits::HEARD_NEIGHBORS)
            .map(|n| StationReading::new(MacAddress(number(n))))
            .collect();
        radio.read(Instant::default(), &readings);
        assert_eq!(radio.stations.len(), limits::HEARD_NEIGHBORS);
    }
}
