//! One link's estimator. Beacons, acknowledgements, timed frames, the driver's readings and what
//! the neighbour reports go in. The link's air time and its cost come out.
//!
//! Most links carry no traffic, so their rate and their outage, the share of the time that they
//! spend in fades, are predicted: from the signal where either end reads it, and otherwise from lost
//! beacons. On a shared channel the cost is the air time of a full frame, as in 802.11s and RFC 7779,
//! plus what the outage is expected to waste, and it rises while a stream's answers are late.
//! Elsewhere it is the expected transmission count (ETX).

mod delivery;
#[cfg(test)]
mod tests;

use std::time::Duration;

use self::delivery::Delivery;
use super::airtime::Airtime;
use super::channel::Channel;
use crate::shared::context::Context;
use crate::tuning::arq::SHORTEST_ACK_HOLD;
use crate::tuning::estimator::*;
use crate::wire::{Cost, MAX_DATAGRAM, MacAddress, Reception};
use crate::{Instant, Metric};

/// What a link knows of itself that bears on its cost.
#[derive(Clone, Copy, Default)]
pub(super) struct Evidence {
    pub mac: Option<MacAddress>,
    /// Since anything came from the neighbour.
    pub silence: Duration,
    pub shortest_round_trip: Duration,
    /// The neighbour sends us frames, which carry our acknowledgements for nothing.
    pub is_returning: bool,
    /// An acknowledgement is overdue.
    pub is_in_doubt: bool,
}

pub(super) struct Estimator {
    pub delivery: Delivery,
    /// Whether anything has been learned since the last update.
    pub is_outdated: bool,

    airtime: Airtime,
    outage: f32,
    /// How late answers have lately been, and when one last came.
    lateness: Duration,
    answered_at: Instant,
    /// What we tell the neighbour of its broadcasts.
    reception: Reception,
    cost: Cost,
    tree_cost: Cost,
    /// What a good link on the same interface costs.
    good_cost: Cost,
}

/// The air time of frames for a station with which there is no link yet, and its outage.
pub(super) fn guess(now: Instant, channel: &Channel, mac: Option<MacAddress>) -> (Airtime, f32) {
    let margin = mac.and_then(|mac| channel.stations.margin(now, mac));
    let outage = margin.map_or(STEADY_OUTAGE / 2.0, |margin| margin.outage());
    (
        channel.unicast_airtime(channel.stations.mbps(mac, outage)),
        outage,
    )
}

impl Estimator {
    /// It has no meaningful cost before the first [`Self::update`].
    pub fn new(now: Instant, hello_interval: Duration) -> Self {
        Self {
            delivery: Delivery::new(now, hello_interval),
            is_outdated: true,

            airtime: Airtime::FREE,
            outage: 0.0,
            lateness: Duration::ZERO,
            answered_at: now,
            reception: Reception::new(0.0, false),
            cost: Cost::MAX,
            tree_cost: Cost::MAX,
            good_cost: Cost::HOP,
        }
    }

    pub fn cost(&self) -> Cost {
        self.cost
    }

    /// The cost for a multicast tree, which is costly to move and recovers its own losses.
    pub fn tree_cost(&self) -> Cost {
        self.tree_cost
    }

    pub fn good_cost(&self) -> Cost {
        self.good_cost
    }

    /// What a frame is expected to take, retries included.
    pub fn airtime(&self) -> Airtime {
        self.airtime
    }

    pub fn outage(&self) -> f32 {
        self.outage
    }

    pub fn reception(&self) -> Reception {
        self.reception
    }

    /// Whether the link is unlikely to fail in the next few seconds.
    pub fn is_steady(&self) -> bool {
        self.outage < STEADY_OUTAGE
    }

    /// The share of our broadcasts that the neighbour is expected to miss.
    pub fn broadcast_loss(&self, now: Instant) -> f32 {
        self.outage.max(1.0 - self.delivery.broadcast_odds(now))
    }

    /// Whether others may count on this link to pass a broadcast.
    pub fn is_good(&self) -> bool {
        is_good(self.reception)
            && self.delivery.reported.is_none_or(is_good)
            && (self.reception.is_by_signal() || !self.delivery.is_missing_beacons())
    }

    /// From 0 to 1: how much of what is needed to know this link has been measured.
    pub fn confidence(&self) -> f32 {
        let (samples, needed) = if self.airtime.is_free() {
            (self.delivery.samples(), SAMPLES_TO_TRUST_A_CABLE)
        } else if self.reception.is_by_signal() {
            (self.delivery.beacons(), BEACONS_TO_MEASURE_WITH_SIGNAL)
        } else {
            (self.delivery.beacons(), BEACONS_TO_MEASURE_WITHOUT_SIGNAL)
        };
        (f32::from(samples) / f32::from(needed)).min(1.0)
    }

    /// A frame or a probe was acknowledged or found to be lost.
    pub fn on_frame(&mut self, now: Instant, datagram_len: usize, arrived: bool) {
        self.is_outdated |= self.delivery.on_frame(now, datagram_len, arrived);
    }

    fn lateness(&self, now: Instant) -> Duration {
        self.lateness
            .mul_f32((-(now - self.answered_at).div_duration_f32(LATENESS_MEMORY)).exp())
    }

    /// An answer came so much later than the channel's load explains.
    pub fn on_lateness(&mut self, now: Instant, late: Duration) {
        self.lateness = (self.lateness(now) * 7 + late.min(LATENESS_PER_COST * 24)) / 8;
        self.answered_at = now;
        self.is_outdated |= self.lateness > LATENESS_PER_COST / 12;
    }

    pub fn update(&mut self, cx: &Context, channel: &Channel, evidence: Evidence) {
        self.is_outdated = false;
        let (estimate, good, hysteresis) = if channel.is_shared() {
            self.predict(cx.now, channel, evidence);
            let (estimate, good) = self.cost_by_airtime(cx.now, channel, evidence);
            (estimate, good, RADIO_HYSTERESIS)
        } else {
            (self.airtime, self.outage) = (Airtime::FREE, 0.0);
            self.reception = Reception::new(1.0 - self.delivery.inbound(), false);
            let (estimate, good) = self.cost_by_transmissions(channel, evidence);
            (estimate, good, CABLE_HYSTERESIS)
        };
        let published = self.cost.0 as f32;
        self.good_cost = Cost((good as u32).max(Cost::HOP.0));
        if cx.config.metric == Metric::Hops {
            (self.good_cost, self.cost) = (Cost::HOP, Cost::HOP);
        } else if estimate < Cost::HOP.0 as f32 * 1.05 {
            self.cost = Cost::HOP;
        } else if estimate > published * hysteresis || estimate * hysteresis < published {
            self.cost =
                Cost(estimate as u32).min(Cost(Cost::MAX.0 / u32::from(crate::limits::HOPS)));
        }
        if self.airtime.is_free() {
            self.tree_cost = self.cost;
        }
    }

    /// This link's cost and a good one's. It also sets the cost for trees.
    fn cost_by_airtime(
        &mut self,
        now: Instant,
        channel: &Channel,
        evidence: Evidence,
    ) -> (f32, f32) {
        let factor_if = |holds, factor| if holds { factor } else { 1.0 };
        let discount = factor_if(channel.is_secondary, SECOND_RADIO_DISCOUNT);
        let micros = |span: Duration| span.as_micros() as f32 * discount;
        // A busy link's frames share their overhead, so only half of it counts.
        let air = |airtime: Airtime| micros(airtime.of(2 * MAX_DATAGRAM)) / 2.0;
        let odds = self.outage / (1.0 - self.outage);
        let wasted = micros(channel.unanswered_airtime() / 3 + FADE_COST) * odds;
        self.tree_cost = Cost((air(self.airtime) + wasted * FADE_COST_ON_TREES) as u32);
        let lateness = 1.0 + self.lateness(now).div_duration_f32(LATENESS_PER_COST);
        let cost = (air(self.airtime) + wasted)
            * lateness.min(GREATEST_LATENESS_FACTOR)
            * factor_if(evidence.is_in_doubt, OVERDUE_FACTOR)
            * factor_if(evidence.is_returning, RETURN_TRAFFIC_DISCOUNT);
        let good = channel.unicast_airtime(channel.stations.mbps(None, GOOD_OUTAGE));
        (cost, air(good))
    }

    /// This link's cost and a good one's.
    fn cost_by_transmissions(&self, channel: &Channel, evidence: Evidence) -> (f32, f32) {
        // Every acknowledgement on a standby link is held back, and few on a busy one are.
        // Counting that would keep traffic on whichever path it has.
        let round_trip = evidence
            .shortest_round_trip
            .saturating_sub(SHORTEST_ACK_HOLD);
        let delay = round_trip
            .div_duration_f32(ROUND_TRIP_PER_HOP_COST)
            .max(LEAST_ROUTED_EXTRA);
        let good = Cost::HOP.0 as f32 * (1.0 + delay * f32::from(channel.is_routed));
        let doubt = 1.0 + NEW_LINK_DOUBT * (1.0 - self.confidence());
        (good * doubt / self.delivery.first_try(), good)
    }

    /// Sets the outage and the air time on a shared channel.
    fn predict(&mut self, now: Instant, channel: &Channel, evidence: Evidence) {
        // Others act on our last beacon until the next reaches them, so the signal is forecast.
        let horizon = now + self.delivery.hello_interval();
        let margin = evidence
            .mac
            .and_then(|mac| channel.stations.margin(horizon, mac));
        // A signal is read only from frames that arrive, so it overrates a link at the edge.
        let collisions = channel.stations.collision_loss();
        let unexplained = 1.0
            - self.delivery.inbound() / (1.0 - collisions)
            - collisions
            - BEACON_LOSS_BY_CHANCE
            - UNFADED_BEACON_LOSS * (1.0 - channel.stations.fading_share());
        let counted = self.delivery.doubtful_beacon_loss();
        let ours = margin.map_or(counted, |margin| margin.outage().max(unexplained));
        self.reception = Reception::new(ours, margin.is_some());
        let outage = match self.delivery.reported {
            Some(theirs) if theirs.is_by_signal() == margin.is_some() => {
                (ours + theirs.loss()) / 2.0
            }
            Some(theirs) if theirs.is_by_signal() => theirs.loss(),
            _ => ours,
        };
        let gone = self.chance_gone(
            counted.max(collisions).max(BEACON_LOSS_BY_CHANCE),
            evidence.silence,
        );
        self.outage = outage.max(gone).min(WORST_OUTAGE);
        let predicted = channel.stations.mbps(evidence.mac, outage);
        // The more load there is, the more of the frames that we lose are the channel's fault and
        // not the link's.
        let tries = (1f32 - outage).powi(-2).min(GREATEST_MEAN_TRIES)
            / self.delivery.unicast().powf(1.0 - channel.load());
        self.airtime = channel.unicast_airtime(predicted).times(tries);
    }

    /// The chance that the neighbour has gone, by Bayes's rule against the chance that its beacons
    /// were all lost at random.
    fn chance_gone(&self, loss: f32, silence: Duration) -> f32 {
        let missed = (silence.div_duration_f32(self.delivery.hello_interval()) - 0.2).floor();
        if missed > 0.0 {
            DEPARTURE_PRIOR / (DEPARTURE_PRIOR + loss.powf(missed))
        } else {
            0.0
        }
    }
}

/// Whether a link that is heard so well may be counted on to pass a broadcast.
pub(super) fn is_good(reception: Reception) -> bool {
    reception.loss()
        < if reception.is_by_signal() {
            STEADY_OUTAGE
        } else {
            GOOD_BEACON_LOSS
        }
}
