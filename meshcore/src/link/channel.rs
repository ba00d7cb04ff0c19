//! How loaded one interface's channel is, and what control traffic may therefore spend on it.
//!
//! Load is a quantity from 0 to 1, taken from two measurements: how long a lone frame waits for the
//! channel, and the air time that this host and its neighbours say that they use. A routed path is
//! not a shared channel, and has none.

use std::time::Duration;

use super::allowance::Allowance;
use super::arq::RoundTrip;
use crate::shared::budget::Budget;

use super::metric::{Airtime, Radio};
use super::multicast_share::MulticastShare;
use super::pacer::Pacer;
use super::radio_queue::RadioQueue;
use super::{InterfaceId, StationReading};
use crate::Instant;
use crate::tuning::arq::{
    ACK_HOLD, LONGEST_SHARED_TIMEOUT, RADIO_ACK_HOLD, SHORTEST_SHARED_TIMEOUT,
};
use crate::tuning::channel::*;
use crate::tuning::metric::{
    FRAME_OVERHEAD_US, LARGEST_FRAME_OVERHEAD_US, ROUND_TRIPS_TO_KNOW_OVERHEAD,
};
use crate::tuning::multicast::*;

pub(super) enum Medium {
    /// Any broadcast link that has no station readings. With many neighbours it may still turn out
    /// to be shared.
    Cable,
    Radio(Box<Radio>),
    Routed,
}

/// How much a control frame matters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// It only makes something quicker or surer. Its allowance shrinks as the load grows.
    Optional,
    /// It makes or repairs a link or a path. That saves air by shortening paths, so it has an
    /// allowance of its own.
    Useful,
    /// It fetches a multicast packet that was lost. That has an allowance of its own, which shrinks
    /// as the load grows.
    Recovery,
    /// Traffic cannot flow without it. It is charged, but never refused.
    Essential,
}

pub(super) struct Channel {
    pub medium: Medium,
    /// What the host says of a cable, in Mb/s.
    pub nominal_mbps: Option<f32>,
    /// The hosts that share it with us, linked or not.
    neighbors: usize,
    /// The time that a lone frame and its acknowledgement wait, and its mean deviation.
    wait: Duration,
    wait_variation: Duration,
    wait_sampled_at: Option<Instant>,
    shortest_round_trip: Option<Duration>,
    samples: u32,
    /// Our air time since the last review, and the shares of the time that we and our neighbours
    /// take.
    air_used: Duration,
    own_share: f32,
    neighbors_share: f32,
    reviewed_at: Instant,
    pub radio_queue: RadioQueue,
    pub pacer: Pacer,
    pub multicast: MulticastShare,
    optional: Allowance,
    linking: Allowance,
    recovery: Allowance,
}

impl Channel {
    pub fn new(now: Instant, interface: InterfaceId) -> Self {
        Self {
            medium: if interface == InterfaceId::DISTANT {
                Medium::Routed
            } else {
                Medium::Cable
            },
            nominal_mbps: None,
            neighbors: 0,
            wait: UNMEASURED_WAIT,
            wait_variation: UNMEASURED_WAIT / 4,
            wait_sampled_at: None,
            shortest_round_trip: None,
            samples: 0,
            air_used: Duration::ZERO,
            own_share: 0.0,
            neighbors_share: 0.0,
            reviewed_at: now,
            radio_queue: RadioQueue::default(),
            pacer: Pacer::default(),
            multicast: MulticastShare::default(),
            optional: Allowance::default(),
            linking: Allowance::default(),
            recovery: Allowance::default(),
        }
    }

    pub fn radio(&self) -> Option<&Radio> {
        if let Medium::Radio(radio) = &self.medium {
            Some(radio)
        } else {
            None
        }
    }

    pub fn radio_mut(&mut self) -> Option<&mut Radio> {
        if let Medium::Radio(radio) = &mut self.medium {
            Some(radio)
        } else {
            None
        }
    }

    /// An interface that is read for stations is a radio, even if its driver lists none.
    pub fn read_stations(&mut self, now: Instant, readings: &[StationReading]) {
        if matches!(self.medium, Medium::Cable) {
            self.medium = Medium::Radio(Box::new(Radio::new(now)));
        }
        if let Some(radio) = self.radio_mut() {
            radio.read(now, readings);
        }
    }

    pub fn neighbors(&self) -> usize {
        self.neighbors
    }

    /// Another host has been heard since the last review.
    pub fn add_neighbor(&mut self) {
        self.neighbors += 1;
    }

    /// Call every few seconds, with the number of hosts heard, the share of the air that they say
    /// that they take, and the worst delay that they report for calls.
    pub fn review(
        &mut self,
        now: Instant,
        neighbors: usize,
        neighbors_share: f32,
        call_delay: Duration,
    ) {
        let span = now - std::mem::replace(&mut self.reviewed_at, now);
        self.neighbors = neighbors;
        self.neighbors_share = neighbors_share;
        if !span.is_zero() {
            let weight = 1.0 - (-span.div_duration_f32(AIR_SHARE_MEMORY)).exp();
            self.own_share += weight
                * (std::mem::take(&mut self.air_used).div_duration_f32(span) - self.own_share);
        }
        if self.radio().is_some() {
            self.pacer.review(now, span, call_delay);
            self.radio_queue.slowness = self.slowness();
        }
        if self.wait_sampled_at.is_some_and(|at| now - at > span) {
            let kept = (-span.div_duration_f32(WAIT_MEMORY)).exp();
            self.wait = self.wait.mul_f32(kept);
            self.wait_variation = self.wait_variation.mul_f32(kept);
        }
    }

    /// Call for every frame sent.
    pub fn note_sent(&mut self, airtime: Duration) {
        self.air_used += airtime;
    }

    /// For a frame that did not queue behind its own link's. `unloaded` is the round trip that it
    /// would have had on an idle channel.
    pub fn sample(&mut self, now: Instant, round_trip: Duration, unloaded: Duration) {
        self.shortest_round_trip = Some(
            self.shortest_round_trip
                .map_or(round_trip, |least| least.min(round_trip)),
        );
        self.samples = self.samples.saturating_add(1);
        let wait = round_trip.saturating_sub(unloaded);
        let Some(previous) = self.wait_sampled_at.replace(now) else {
            self.wait = wait;
            self.wait_variation = wait / 2;
            return;
        };
        // A sample is capped so that one pause is not taken for congestion. A lasting rise is still
        // followed, because the cap doubles each time.
        let wait = wait.min((self.wait + self.wait_variation * 4).max(SHORTEST_SHARED_TIMEOUT) * 2);
        let weight = ((now - previous).div_duration_f32(WAIT_MEMORY) * 4.0).clamp(0.125, 0.3);
        let blend =
            |mean: Duration, sample: Duration| mean.mul_f32(1.0 - weight) + sample.mul_f32(weight);
        self.wait_variation = blend(self.wait_variation, self.wait.abs_diff(wait));
        self.wait = blend(self.wait, wait);
    }

    /// From 0 to 1: how many neighbours there are to share the channel, and to hear each flood.
    pub fn density(&self) -> f32 {
        let beyond_sparse = self.neighbors.saturating_sub(SPARSE_NEIGHBORS) as f32;
        let density = (beyond_sparse / (DENSE_NEIGHBORS - SPARSE_NEIGHBORS) as f32).min(1.0);
        if matches!(self.medium, Medium::Routed) {
            0.0
        } else {
            density
        }
    }

    /// From 0 to 1: how far a wait that one link sees is the channel's, and so is met by all.
    pub fn sharing(&self) -> f32 {
        if self.radio().is_some() && self.neighbors > 0 {
            1.0
        } else {
            self.density()
        }
    }

    /// From 0, when a frame goes at once, toward 1, when the channel is full.
    pub fn load(&self) -> f32 {
        let by_wait = self.wait.div_duration_f32(self.wait + HALF_LOAD_WAIT);
        self.sharing() * by_wait.max(self.own_share + self.neighbors_share).min(1.0)
    }

    /// The load to show for a radio. The wait that is assumed until one is measured is left out.
    pub fn measured_load(&self) -> Option<f32> {
        let by_air = (self.own_share + self.neighbors_share).min(1.0);
        let load = self.wait_sampled_at.map_or(by_air, |_| self.load());
        self.radio().map(|_| load)
    }

    /// What a lone frame and its acknowledgement wait for the channel.
    pub fn usual_wait(&self) -> Duration {
        self.wait
    }

    /// The share of the time that our own frames take.
    pub fn own_share(&self) -> f32 {
        self.own_share
    }

    /// The share of the time that our multicast may take.
    pub fn multicast_share(&self) -> f32 {
        let room = MULTICAST_WAIT
            .mul_f32(self.slowness())
            .div_duration_f32(self.wait.max(MULTICAST_WAIT));
        (GREATEST_MULTICAST_SHARE * room).clamp(LEAST_MULTICAST_SHARE, GREATEST_MULTICAST_SHARE)
    }

    /// What the layers above may spend, as far as this channel goes.
    pub fn budget(&self) -> Budget {
        Budget::new(
            self.density(),
            self.load(),
            self.wait.mul_f32(self.sharing()),
            self.radio().map_or(0.0, Radio::motion_share),
        )
    }

    /// What a radio spends on a frame beside its bytes, in microseconds.
    pub fn frame_overhead_us(&self) -> f32 {
        let shortest = self
            .shortest_round_trip
            .filter(|_| self.samples >= ROUND_TRIPS_TO_KNOW_OVERHEAD);
        let one_way = shortest.map_or(0.0, |round_trip| round_trip.as_micros() as f32 / 2.0);
        let is_dsss = self.radio().is_some_and(Radio::is_dsss);
        if is_dsss {
            LARGEST_FRAME_OVERHEAD_US
        } else {
            one_way.clamp(FRAME_OVERHEAD_US, LARGEST_FRAME_OVERHEAD_US)
        }
    }

    /// The factor by which this radio's frames take longer than an OFDM radio's.
    pub fn slowness(&self) -> f32 {
        if self.radio().is_some() {
            self.frame_overhead_us() / FRAME_OVERHEAD_US
        } else {
            1.0
        }
    }

    /// The air time of a frame on a link that is not known to be a radio. It is zero unless the
    /// link behaves like a loaded channel.
    pub fn wired_airtime(&self) -> Airtime {
        Airtime {
            overhead_us: self.frame_overhead_us() * self.load(),
            ..Airtime::FREE
        }
    }

    pub fn broadcast_airtime(&self) -> Airtime {
        let on_radio = |radio: &Radio| Airtime {
            overhead_us: self.frame_overhead_us(),
            mbps: radio.broadcast_mbps(),
            tries: 1.0,
        };
        self.radio().map_or_else(|| self.wired_airtime(), on_radio)
    }

    /// Takes `airtime` from this host's allowance for control traffic, if there is enough for such
    /// a need.
    pub fn try_spend(&mut self, now: Instant, airtime: Duration, need: Need) -> bool {
        let hosts = (self.neighbors + 1) as f32;
        match need {
            Need::Optional => {
                let share = CONTROL_SHARE * (1.0 - self.load()).max(CONTROL_AT_FULL_LOAD) / hosts;
                self.optional
                    .try_spend(now, airtime, share, ALLOWANCE_SAVED_FOR, false)
            }
            Need::Recovery => {
                let share = RECOVERY_SHARE * (1.0 - self.load()).max(CONTROL_AT_FULL_LOAD);
                let share = share.min(
                    self.pacer
                        .bulk_share()
                        .map_or(1.0, |bulk| bulk * RECOVERY_PART_OF_BULK_SHARE),
                );
                self.recovery
                    .try_spend(now, airtime, share, RECOVERY_SAVED_FOR, false)
            }
            Need::Useful | Need::Essential => {
                let share = LINKING_SHARE / hosts;
                let is_forced = need == Need::Essential;
                self.linking
                    .try_spend(now, airtime, share, LINKING_SAVED_FOR, is_forced)
            }
        }
    }

    /// Nearly all that the allowance for making links can hold.
    pub fn linking_savings(&self) -> Duration {
        LINKING_SAVED_FOR.mul_f32(0.9 * LINKING_SHARE / (self.neighbors + 1) as f32)
    }

    /// How long our neighbours may delay an acknowledgement to piggyback it on returning traffic.
    pub fn ack_hold(&self) -> Duration {
        if self.radio().is_some() {
            RADIO_ACK_HOLD
        } else {
            ACK_HOLD
        }
    }

    /// How long to wait for an answer on a link with these round trips. One quiet link has too few
    /// samples to know the wait for a shared channel.
    pub fn timeout(&self, link: &RoundTrip) -> Duration {
        let shared = (link.shortest() + self.wait + self.wait_variation * 4) * 3 / 2;
        // Another frame's retries take as many times longer as this radio's frames do.
        let slowness = self.slowness();
        let shortest =
            SHORTEST_SHARED_TIMEOUT.mul_f32(slowness * (1.0 + TIMEOUT_PER_LOAD * self.load()));
        let shared = shared.mul_f32(slowness.sqrt());
        link.timeout().max(
            shared
                .clamp(shortest, LONGEST_SHARED_TIMEOUT)
                .mul_f32(self.sharing()),
        )
    }

    /// The longest pause between beacons of `len` bytes. They are `active` while they carry routes
    /// or measure links.
    pub fn beacon_interval(
        &self,
        configured: Duration,
        links: usize,
        len: usize,
        active: bool,
    ) -> Duration {
        let Some(radio) = self.radio() else {
            let heard =
                (self.neighbors.min(HEARD_NEIGHBORS_COUNTED) as f32 * self.density()) as usize;
            let counted = links.max(heard).min(if active {
                NEIGHBORS_COUNTED_WITH_UPDATES
            } else {
                usize::MAX
            });
            return configured.max(BEACON_INTERVAL_PER_NEIGHBOR * counted as u32);
        };
        let round = self.broadcast_airtime().of(len) * (self.neighbors + 1) as u32;
        if active {
            let share = ACTIVE_BEACON_SHARE
                + (BEACON_SHARE_IN_MOTION - ACTIVE_BEACON_SHARE) * radio.motion_share();
            round
                .div_f32(share)
                .max(configured.min(SHORTEST_ACTIVE_BEACON_INTERVAL))
        } else {
            round.div_f32(IDLE_BEACON_SHARE).max(configured)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::{millis, seconds};

    fn at(second: u64) -> Instant {
        Instant::from_origin(seconds(second))
    }

    /// With 19 neighbours, whose frames have waited this long.
    fn shared(interface: InterfaceId, wait: Duration) -> Channel {
        let mut channel = Channel::new(at(0), interface);
        channel.read_stations(at(0), &[]);
        channel.sample(at(0), wait, Duration::ZERO);
        channel.review(at(0), 19, 0.0, Duration::ZERO);
        channel
    }

    #[test]
    fn a_routed_path_has_no_load_however_slow_and_however_many_use_it() {
        let channel = shared(InterfaceId::DISTANT, millis(400));
        assert_eq!((channel.load(), channel.budget()), (0.0, Budget::default()));
    }

    #[test]
    fn all_hosts_together_keep_to_the_share_that_the_load_leaves() {
        for (wait, share) in [
            (Duration::ZERO, CONTROL_SHARE),
            (HALF_LOAD_WAIT, CONTROL_SHARE / 2.0),
        ] {
            let mut channel = shared(InterfaceId(1), wait);
            let ticks = (0..1_000_000).map(|ms| Instant::from_origin(millis(ms)));
            let spent_ms = ticks
                .filter(|&now| channel.try_spend(now, millis(1), Need::Optional))
                .count();
            assert!(
                (0.98..1.02).contains(&(20.0 * spent_ms as f32 / 1e6 / share)),
                "{spent_ms}"
            );
            assert!(!channel.try_spend(at(1000), millis(1), Need::Optional));
            assert!(channel.try_spend(at(1000), millis(100), Need::Essential));
        }
    }

    #[test]
    fn load_is_forgotten_when_nothing_renews_it() {
        let mut channel = shared(InterfaceId(1), millis(100));
        assert!(channel.load() > 0.9);
        for second in 1..120 {
            channel.review(at(second), 19, 0.0, Duration::ZERO);
        }
        assert!(channel.load() < 0.1);
    }
}
