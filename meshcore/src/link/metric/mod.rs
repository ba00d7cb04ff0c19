//! The link metric. Each link has an estimator, which turns beacons, acknowledgements and the
//! driver's readings into a cost.
//!
//! The cost of a radio link is the air time of a reference frame, as in 802.11s and RFC 7779: a
//! fixed overhead plus the bits at the link's rate, times the expected transmission count (ETX).
//! Most links carry no traffic, so the rate and the ETX are predicted from the link's margin above
//! the edge of the range. The margin comes from the signal strength (RSSI) where the driver reads
//! it, and otherwise from lost beacons. The driver's counts and our acknowledgements then correct
//! the prediction. The cost of a cable is its ETX.

mod delivery;
mod driver;
mod radio;
mod roughness;
mod signal;
#[cfg(test)]
mod tests;

pub use self::driver::StationReading;
pub(super) use self::radio::Radio;
pub use self::signal::Dbm;

use std::time::Duration;

use self::delivery::Delivery;
use self::radio::Margin;
use super::channel::{Channel, Medium};
use crate::shared::context::Context;
use crate::tuning::arq::ACK_HOLD;
use crate::tuning::metric::*;
use crate::wire::{Cost, MacAddress, UNDERLAY_OVERHEAD};
use crate::{Instant, Metric};

/// The bytes of 802.11's header and checksum, and of the LLC header.
const MAC_OVERHEAD: usize = 36;

/// What a frame takes of the air.
#[derive(Clone, Copy)]
pub(super) struct Airtime {
    pub overhead_us: f32,
    pub mbps: f32,
    /// Transmissions for each frame that arrives: the ETX.
    pub tries: f32,
}

impl Airtime {
    /// Of a link that shares nothing with others.
    pub const FREE: Self = Self {
        overhead_us: 0.0,
        mbps: f32::INFINITY,
        tries: 1.0,
    };

    fn reference_us(self) -> f32 {
        (self.overhead_us + (REFERENCE_FRAME_LEN * 8) as f32 / self.mbps) * self.tries
    }

    /// For a datagram of `len` bytes.
    pub fn of(self, len: usize) -> Duration {
        let bits = ((len + UNDERLAY_OVERHEAD + MAC_OVERHEAD) * 8) as f32;
        Duration::from_micros(((self.overhead_us + bits / self.mbps) * self.tries) as u64)
    }

    /// Whether fades are expected to make frames take far more than one transmission.
    pub fn is_marginal(self, channel: &Channel) -> bool {
        channel
            .radio()
            .is_some_and(|radio| self.tries > radio.tries_at(STEADY_OUTAGE))
    }

    fn predict(channel: &Channel, radio: &Radio, margin: Margin, outage: f32) -> Self {
        Self {
            overhead_us: channel.frame_overhead_us(),
            mbps: radio.mbps(margin),
            tries: radio.tries_at(outage),
        }
    }

    /// For a station with which there is no link yet.
    pub fn guess(now: Instant, channel: &Channel, mac: Option<MacAddress>) -> Self {
        let Some(radio) = channel.radio() else {
            return channel.wired_airtime();
        };
        let unmeasured = || Margin::from_loss(STEADY_OUTAGE / 2.0);
        let margin = mac
            .and_then(|mac| radio.margin(now, mac))
            .unwrap_or_else(unmeasured);
        Self::predict(channel, radio, margin, margin.outage())
    }
}

/// What a link knows of itself that bears on its cost.
#[derive(Clone, Copy, Default)]
pub(super) struct Evidence {
    pub mac: Option<MacAddress>,
    /// Since anything came from the neighbour.
    pub silence: Duration,
    pub shortest_round_trip: Duration,
}

pub(super) struct Estimator {
    pub delivery: Delivery,
    /// Whether `delivery` has changed since the last update.
    pub is_outdated: bool,
    airtime: Airtime,
    /// The share of the time in which a radio link is expected to be in a fade, or out of range.
    outage: Option<f32>,
    reads_signal: bool,
    /// The chance that the neighbour is about to leave our range, by the trend of its signal.
    leaving: f32,
    /// How long acknowledgements have lately been overdue, and when that was last measured.
    lateness: Duration,
    lateness_at: Instant,
    /// The timeouts since the last acknowledgement.
    overdue: u8,
    cost: Cost,
    /// By how much lateness has raised `cost`.
    lateness_factor: f32,
    /// What a good link on the same interface costs.
    good_cost: Cost,
}

impl Estimator {
    /// It has no meaningful cost before the first [`Self::update`].
    pub fn new(now: Instant, hello_interval: Duration) -> Self {
        Self {
            delivery: Delivery::new(now, hello_interval),
            is_outdated: true,
            airtime: Airtime::FREE,
            outage: None,
            reads_signal: false,
            leaving: 0.0,
            lateness: Duration::ZERO,
            lateness_at: now,
            overdue: 0,
            cost: Cost::MAX,
            lateness_factor: 1.0,
            good_cost: Cost::HOP,
        }
    }

    pub fn cost(&self) -> Cost {
        self.cost
    }

    /// The cost for a multicast tree, which is costly to move and recovers its own losses. Where
    /// the RSSI can tell a weak link from a loaded one, this leaves out the lateness and most of
    /// the penalties, which any link would get once it carried the traffic.
    pub fn tree_cost(&self) -> Cost {
        let penalties = (self.airtime.tries
            / self.mean_airtime().tries
            / (1.0 + DEPARTURE_PENALTY * self.leaving))
            .max(1.0);
        let passing = self.lateness_factor * penalties.powf(1.0 - PENALTY_ON_TREES);
        if self.reads_signal {
            Cost((self.cost.0 as f32 / passing) as u32)
        } else {
            self.cost
        }
    }

    pub fn good_cost(&self) -> Cost {
        self.good_cost
    }

    pub fn airtime(&self) -> Airtime {
        self.airtime
    }

    /// What a frame is expected to take, without the penalties by which routes keep clear of fades.
    pub fn mean_airtime(&self) -> Airtime {
        let tries = self.outage.map_or(self.airtime.tries, |outage| {
            (1.0 - outage).powi(-2).min(GREATEST_MEAN_TRIES)
        });
        Airtime {
            tries,
            ..self.airtime
        }
    }

    /// Whether the link is unlikely to fail in the next few seconds.
    pub fn is_steady(&self) -> bool {
        self.outage.is_none_or(|outage| outage < STEADY_OUTAGE)
    }

    /// Whether the link, steady or not, is expected to fade now and then.
    pub fn may_fade(&self) -> bool {
        self.outage.is_some_and(|outage| outage >= NOTABLE_OUTAGE)
    }

    /// The share of our broadcasts that the neighbour is expected to miss.
    pub fn broadcast_loss(&self, now: Instant) -> f32 {
        self.outage
            .unwrap_or(0.0)
            .max(1.0 - self.delivery.broadcast_odds(now))
    }

    /// Whether others may count on this link to pass a broadcast.
    pub fn is_good(&self) -> bool {
        let passes_beacons = self.delivery.inbound().min(self.delivery.outbound()) >= GOOD_DELIVERY;
        // Beacons are also lost to collisions, which the signal tells from weakness.
        if self.reads_signal {
            self.is_steady()
        } else {
            passes_beacons && !self.delivery.is_missing_beacons()
        }
    }

    /// From 0 to 1: how much of what is needed to know this link has been measured.
    pub fn confidence(&self) -> f32 {
        let (samples, needed) = match self.outage {
            None => (self.delivery.samples(), SAMPLES_TO_TRUST_A_CABLE),
            Some(_) if self.reads_signal => {
                (self.delivery.beacons(), BEACONS_TO_MEASURE_WITH_SIGNAL)
            }
            Some(_) => (self.delivery.beacons(), BEACONS_TO_MEASURE_WITHOUT_SIGNAL),
        };
        (f32::from(samples) / f32::from(needed)).min(1.0)
    }

    /// A frame or a probe was acknowledged or found to be lost.
    pub fn on_frame(&mut self, now: Instant, datagram_len: usize, arrived: bool) {
        self.is_outdated |= self.delivery.on_frame(now, datagram_len, arrived);
    }

    /// An acknowledgement on a radio came this `late`.
    pub fn on_ack(&mut self, now: Instant, late: Duration) {
        let before = self.lateness(now);
        self.lateness = (before * 7 + late.min(LATENESS_PER_COST * 16)) / 8;
        self.lateness_at = now;
        self.is_outdated |=
            std::mem::take(&mut self.overdue) > 0 || self.lateness > LATENESS_PER_COST / 8;
    }

    /// Raises the cost of a radio link whose acknowledgement has missed another timeout. New
    /// packets then prefer any other path, and after a second timeout even a far costlier one.
    pub fn on_overdue(&mut self) {
        self.overdue = (self.overdue + 1).min(OVERDUE_TIMEOUTS_COUNTED);
        self.is_outdated = true;
    }

    fn lateness(&self, now: Instant) -> Duration {
        self.lateness
            .mul_f32((-(now - self.lateness_at).div_duration_f32(LATENESS_MEMORY)).exp())
    }

    /// By how much lateness raises the cost. On a slow radio a few other frames make any link late,
    /// and a detour would only add to the load.
    fn slowdown(&self, now: Instant, channel: &Channel) -> f32 {
        let scale = LATENESS_PER_COST.mul_f32(channel.slowness());
        (1.0 + self.lateness(now).div_duration_f32(scale)).min(GREATEST_LATENESS_FACTOR)
    }

    pub fn update(&mut self, cx: &Context, channel: &Channel, evidence: Evidence) {
        self.is_outdated = false;
        let hop = Cost::HOP.0 as f32;
        let (estimate, good, hysteresis) = match &channel.medium {
            Medium::Radio(radio) => {
                self.update_radio(cx.now, channel, radio, evidence);
                let discount = if radio.is_secondary {
                    SECOND_RADIO_DISCOUNT
                } else {
                    1.0
                };
                let good = Airtime::predict(channel, radio, Margin::from_loss(0.005), 0.0);
                let slowed = self.slowdown(cx.now, channel);
                self.lateness_factor = slowed;
                (
                    self.airtime.reference_us()
                        * slowed
                        * OVERDUE_FACTOR.powi(self.overdue.into())
                        * discount,
                    good.reference_us() * discount,
                    RADIO_HYSTERESIS,
                )
            }
            Medium::Cable | Medium::Routed => {
                self.airtime = channel.wired_airtime();
                // Every acknowledgement on a standby link is held back, and few on a busy one are.
                // Counting that would keep traffic on whichever path it has.
                let delay = (evidence.shortest_round_trip.saturating_sub(ACK_HOLD))
                    .div_duration_f32(ROUND_TRIP_PER_HOP_COST)
                    .max(LEAST_ROUTED_EXTRA);
                let good = if matches!(channel.medium, Medium::Routed) {
                    hop * (1.0 + delay)
                } else {
                    hop
                };
                let doubt = 1.0 + NEW_LINK_DOUBT * (1.0 - self.confidence());
                (
                    good * doubt / self.delivery.first_try(),
                    good,
                    CABLE_HYSTERESIS,
                )
            }
        };
        let published = self.cost.0 as f32;
        self.good_cost = Cost((good as u32).max(Cost::HOP.0));
        if cx.config.metric == Metric::Hops {
            self.good_cost = Cost::HOP;
            self.cost = Cost::HOP;
        } else if estimate < hop * 1.05 {
            self.cost = Cost::HOP;
        } else if estimate > published * hysteresis || estimate * hysteresis < published {
            self.cost =
                Cost(estimate as u32).min(Cost(Cost::MAX.0 / u32::from(crate::limits::HOPS)));
        }
    }

    fn update_radio(&mut self, now: Instant, channel: &Channel, radio: &Radio, evidence: Evidence) {
        let by_signal = evidence.mac.and_then(|mac| radio.margin(now, mac));
        let margin = match by_signal {
            Some(margin) => margin.with_outage_at_least(self.unexplained_beacon_loss(radio)),
            None => Margin::from_loss(self.delivery.doubtful_beacon_loss()),
        };
        let outage = margin.outage();
        let mut airtime = Airtime::predict(channel, radio, margin, outage);
        if let Some(driver_stats) = evidence.mac.and_then(|mac| radio.driver_stats(now, mac)) {
            // Retries for collisions would meet any link that took over the traffic, so they are
            // not held against this.
            let tries = (driver_stats.tries / (1.0 + channel.load())).max(1.0);
            let ratio = Airtime {
                mbps: driver_stats.mbps,
                tries,
                ..airtime
            }
            .reference_us()
                / airtime.reference_us();
            let beyond_chance = ratio / ratio.clamp(1.0 / DRIVER_TOLERANCE, DRIVER_TOLERANCE);
            // Good counts may halve the cost of a steady link, but not lower that of a link near
            // the edge of the range.
            let corrected = airtime.tries * beyond_chance.powf(driver_stats.weight);
            airtime.tries = corrected
                .max(radio.tries_at(outage) * if outage < STEADY_OUTAGE { 0.5 } else { 1.0 });
        }
        // The more load there is, the more of the frames that we lose are the channel's fault and
        // not the link's.
        airtime.tries /= self.delivery.unicast().powf(1.0 - channel.load());
        let gone = self.chance_gone(radio, evidence.silence);
        self.leaving = evidence
            .mac
            .map_or(0.0, |mac| self.chance_leaving(now, radio, mac));
        let departure = self.leaving.max(gone);
        airtime.tries *= 1.0 + DEPARTURE_PENALTY * departure / (1.0 - gone).max(0.25);
        self.airtime = airtime;
        self.outage = Some(outage.max(departure));
        self.reads_signal = by_signal.is_some();
    }

    /// The share of beacons lost beyond what collisions and chance explain. The RSSI is read only
    /// from frames that arrive, so it overrates a link at the edge, and it says nothing of the
    /// outbound direction.
    fn unexplained_beacon_loss(&self, radio: &Radio) -> f32 {
        let collisions = radio.collision_loss();
        let loss = 1.0 - self.delivery.inbound().min(self.delivery.outbound()) / (1.0 - collisions);
        loss - collisions
            - BEACON_LOSS_BY_CHANCE
            - UNFADED_BEACON_LOSS * (1.0 - radio.fading_share())
    }

    /// The chance that the neighbour has gone, by Bayes's rule against the chance that its beacons
    /// were all lost at random.
    fn chance_gone(&self, radio: &Radio, silence: Duration) -> f32 {
        let missed = (silence.div_duration_f32(self.delivery.hello_interval()) - 0.2)
            .floor()
            .max(0.0);
        let by_chance = self
            .delivery
            .doubtful_beacon_loss()
            .max(radio.collision_loss())
            .powf(missed);
        if missed > 0.0 {
            DEPARTURE_PRIOR / (DEPARTURE_PRIOR + by_chance)
        } else {
            0.0
        }
    }

    /// The chance that the neighbour is about to leave our range, by the trend of its RSSI. It
    /// looks a beacon interval or two ahead, since others act on our last beacon until the next
    /// reaches them.
    fn chance_leaving(&self, now: Instant, radio: &Radio, mac: MacAddress) -> f32 {
        let weighted = |(beacons, weight): (f32, f32)| {
            Some(
                weight
                    * radio
                        .departure(now + self.delivery.hello_interval().mul_f32(beacons), mac)?,
            )
        };
        DEPARTURE_HORIZONS
            .into_iter()
            .filter_map(weighted)
            .fold(0.0, f32::max)
    }
}
