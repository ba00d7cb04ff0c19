//! What a driver's readings of all its stations show: where the range ends, how deeply signals
//! fade, and which rate a signal allows.
//!
//! Drivers' signal readings differ by 10 dB, so no level means anything by itself. Only differences
//! between readings of one radio are used.

use std::collections::BTreeMap;

use super::driver::StationReading;
use super::signal::SignalTrack;
use crate::tuning::estimator::*;
use crate::wire::MacAddress;
use crate::{Instant, limits};

/// The median stray of a reading under fading, in standard deviations of that fading.
const MEDIAN_STRAY: f32 = 0.7;
/// The beacons over which the losses on weak and on strong links are averaged.
const LOSS_MEMORY: f32 = 40.0;

struct Station {
    signal: Option<SignalTrack>,
    reading: StationReading,
    seen: Instant,
}

/// The rate that rate control settled on for a station, and its mean signal then.
#[derive(Clone, Copy)]
struct Settled {
    mbps: f32,
    dbm: f32,
    at: Instant,
}

/// How far a link's mean signal is above the edge of the range, and how far single frames stray
/// from that.
#[derive(Clone, Copy)]
pub(in crate::link) struct Margin {
    pub db: f32,
    pub deviation_db: f32,
}

impl Margin {
    /// The logistic curve with this slope is within 1 % of the normal distribution.
    const LOGISTIC_SLOPE: f32 = 1.7;

    /// The margin at which ordinary fading would lose this share of broadcasts.
    pub fn from_loss(loss: f32) -> Self {
        let odds = loss.clamp(f32::EPSILON, WORST_OUTAGE).recip() - 1.0;
        Self {
            db: odds.ln() * ASSUMED_FADING_DB / Self::LOGISTIC_SLOPE,
            deviation_db: ASSUMED_FADING_DB,
        }
    }

    /// The share of the time in which the signal is below the edge.
    pub fn outage(self) -> f32 {
        1.0 / (1.0 + (Self::LOGISTIC_SLOPE * self.db / self.deviation_db).exp())
    }
}

#[derive(Default)]
pub(in crate::link) struct Stations {
    by_address: BTreeMap<MacAddress, Station>,
    read_at: Option<Instant>,
    weakest_dbm: Option<f32>,
    /// From 0 to 1: how sure it is that the weakest signal heard is the weakest that can be.
    edge_evidence: f32,
    /// The shares of beacons that are lost.
    weak_link_loss: f32,
    strong_link_loss: f32,
    /// The standard deviation of readings about their mean, and the readings that it rests on.
    fading_db: Option<f32>,
    readings: u32,
    /// How fast signals rise or fall, in dB/s.
    mean_slope: f32,
    settled: BTreeMap<MacAddress, Settled>,
}

impl Stations {
    pub fn read(&mut self, now: Instant, readings: &[StationReading]) {
        let risen =
            WEAKEST_RISE_DB_PER_S * (now - self.read_at.replace(now).unwrap_or(now)).as_secs_f32();
        self.weakest_dbm = self.weakest_dbm.map(|dbm| dbm + risen);
        // Evidence of the edge is forgotten as slowly as the weakest signal, so that costs do not
        // follow its noise.
        let shown = ((self.weak_link_loss - self.strong_link_loss) / EDGE_EVIDENCE).clamp(0.0, 1.0);
        self.edge_evidence = shown.max(self.edge_evidence - risen / EDGE_HEADROOM_DB);
        self.by_address
            .retain(|_, station| now - station.seen < STATION_MEMORY);
        self.settled
            .retain(|_, settled| now - settled.at < STATION_MEMORY);
        for &reading in readings {
            if self.by_address.len() < limits::HEARD_NEIGHBORS
                || self.by_address.contains_key(&reading.mac)
            {
                self.read_one(now, reading);
            }
        }
    }

    /// Whether the host reads a driver for them, even one that lists none.
    pub fn is_read(&self) -> bool {
        self.read_at.is_some()
    }

    /// Whether the driver has reported any signal.
    pub fn has_signals(&self) -> bool {
        self.weakest_dbm.is_some()
    }

    fn read_one(&mut self, now: Instant, reading: StationReading) {
        let scatter = self.fading_db.unwrap_or(ASSUMED_FADING_DB / 2.0).powi(2);
        let station = self.by_address.entry(reading.mac).or_insert(Station {
            signal: None,
            reading,
            seen: now,
        });
        station.seen = now;
        let sent = reading.sent_since(&std::mem::replace(&mut station.reading, reading));
        if let Some(dbm) = reading.signal.map(|signal| f32::from(signal.0)) {
            match &mut station.signal {
                Some(track) => {
                    self.mean_slope += (track.slope.abs() - self.mean_slope) / LOSS_MEMORY;
                    if let Some(stray_db) = track.add(now, dbm, scatter) {
                        self.learn_fading(stray_db);
                    }
                }
                None => station.signal = Some(SignalTrack::new(now, dbm, scatter)),
            }
            let lowered = |weakest: f32| dbm.clamp(weakest - WEAKEST_STEP_DB, weakest);
            self.weakest_dbm = Some(self.weakest_dbm.map_or(dbm, lowered));
        }
        // Rate control needs traffic to find its rate.
        if let Some((_, mbps)) = sent.filter(|&(packets, _)| packets >= SETTLED_PACKETS) {
            self.learn_rate(now, reading.mac, mbps);
        }
    }

    /// Follows the median. Unlike a mean, that is not disturbed by a neighbour that passes close by.
    fn learn_fading(&mut self, stray_db: f32) {
        self.readings = self.readings.saturating_add(1);
        let step = 1.0 + (2.0 / (self.readings as f32 + 4.0)).max(0.03);
        let step = if stray_db > MEDIAN_STRAY * self.fading_db() {
            step
        } else {
            step.recip()
        };
        let fading_db = self.fading_db.unwrap_or(ASSUMED_FADING_DB / 2.0) * step;
        self.fading_db = Some(fading_db.clamp(LEAST_FADING_DB, 3.0 * ASSUMED_FADING_DB));
    }

    /// The rate of one frame is a rough sample, since rate control keeps trying others.
    fn learn_rate(&mut self, now: Instant, mac: MacAddress, sample: f32) {
        if let Some(dbm) = self.track(mac).map(|track| track.level) {
            let expected = self.mbps(Some(mac), 0.0);
            let mbps = expected * (sample / expected).clamp(0.25, 4.0).powf(RATE_WEIGHT);
            self.settled.insert(mac, Settled { mbps, dbm, at: now });
        }
    }

    /// Call for each beacon of a neighbour that came or was missed.
    pub fn note_beacon(&mut self, now: Instant, mac: MacAddress, was_lost: bool) {
        let (Some(track), Some(weakest)) = (self.track(mac), self.weakest_dbm) else {
            return;
        };
        let is_weak = track.forecast(now).level < weakest + 2.0 + 1.5 * self.fading_db();
        let loss = if is_weak {
            &mut self.weak_link_loss
        } else {
            &mut self.strong_link_loss
        };
        *loss += (f32::from(was_lost) - *loss) / LOSS_MEMORY;
    }

    fn track(&self, mac: MacAddress) -> Option<&SignalTrack> {
        self.by_address.get(&mac)?.signal.as_ref()
    }

    fn fading_db(&self) -> f32 {
        self.fading_db.unwrap_or(ASSUMED_FADING_DB)
    }

    /// The edge is taken to lie well below the weakest signal, until weak links lose beacons.
    /// Readings are whole decibels, so it lies a half below on average.
    fn edge_dbm(&self) -> Option<f32> {
        // Where signals neither fade nor move, such losses come from hidden stations.
        let variation = self.fading_share().max(self.mean_slope / MOVING_DB_PER_S);
        Some(
            self.weakest_dbm?
                - 0.5
                - EDGE_HEADROOM_DB * (1.0 - self.edge_evidence * variation.min(1.0)),
        )
    }

    /// The margin that a station is expected to have at `time`, if the driver reads its signal.
    pub fn margin(&self, time: Instant, mac: MacAddress) -> Option<Margin> {
        let track = self.track(mac)?;
        let forecast = track.forecast(time);
        Some(Margin {
            db: forecast.level - self.edge_dbm()?,
            deviation_db: (self.fading_db().powi(2) + track.level_variance).sqrt(),
        })
    }

    /// The rate that rate control would settle on, on a link that is in a fade for this share of the
    /// time.
    pub fn mbps(&self, mac: Option<MacAddress>, outage: f32) -> f32 {
        let signal = mac.and_then(|mac| Some((mac, self.track(mac)?.level, self.edge_dbm()?)));
        let Some((mac, level, edge)) = signal else {
            let margin = Margin::from_loss(outage).db - ASSUMED_FADING_DB / 2.0;
            return rate_at(margin).min(ASSUMED_TOP_MBPS);
        };
        let by_signal = |dbm| rate_at(dbm - edge - self.fading_db() / 2.0);
        // Radios differ in what they make of a signal, so the curve goes through the nearest rate
        // that this one has shown.
        let distance = |settled: &&Settled| (settled.dbm - level).abs() as u32;
        let nearest = || self.settled.values().min_by_key(distance);
        let known = self.settled.get(&mac).or_else(nearest);
        by_signal(level) * known.map_or(1.0, |known| known.mbps / by_signal(known.dbm))
    }

    /// From 0 to 1: how far signals fade, up to the usual depth.
    pub fn fading_share(&self) -> f32 {
        ((self.fading_db() - LEAST_FADING_DB) / (ASSUMED_FADING_DB / 2.0)).min(1.0)
    }

    /// The share of beacons that even strong links lose, to collisions.
    pub fn collision_loss(&self) -> f32 {
        self.strong_link_loss
    }
}

/// The rate in Mb/s for a signal so far above what the lowest needs. It is Shannon's curve, fitted
/// to 802.11's table 17-18: 6 Mb/s at 0 dB, 24 at 8 and 54 at 17.
fn rate_at(db: f32) -> f32 {
    10.0 * (1.0 + 0.52 * 10f32.powf(db.max(0.0) / 9.0)).log2()
}
