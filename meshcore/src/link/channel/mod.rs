//! One interface's channel: what a frame takes of it, how loaded it is, and what control traffic
//! may therefore spend. Nothing says what kind of channel it is; that is measured.

mod allowance;
mod driver;
mod signal;
mod stations;
#[cfg(test)]
mod tests;
mod timing;

pub(super) use self::allowance::Need;
pub use self::driver::StationReading;
pub use self::signal::Dbm;
pub(super) use self::stations::Stations;

use std::time::Duration;

use self::allowance::Allowance;
use self::timing::{GAP_BITS, Gaps, is_brief};
use super::airtime::{Airtime, FRAMING};
use crate::Instant;
use crate::shared::budget::Budget;
use crate::tuning::channel::*;

pub(super) struct Channel {
    /// A routed path has no broadcast, and its peers share nothing.
    pub is_routed: bool,
    /// Another shared channel of this host has more neighbours.
    pub is_secondary: bool,
    /// What the host says of a cable, in Mb/s.
    pub nominal_mbps: Option<f32>,
    pub stations: Stations,
    /// The hosts that share it with us, linked or not.
    neighbors: usize,
    /// The gaps in our timing pairs as neighbours report them, and in theirs as we hear them.
    own_gaps: Gaps,
    heard_gaps: Gaps,
    /// The fastest rate that timed frames have shown.
    timed_mbps: f32,
    timed_frames: u32,
    /// The time that a frame and its acknowledgement wait for the channel.
    wait: Duration,
    wait_sampled_at: Option<Instant>,
    /// The wait that few frames exceed.
    long_wait: Duration,
    /// Our air time since the last review, and the shares of the time that we and our neighbours
    /// take.
    air_used: Duration,
    own_share: f32,
    neighbors_share: f32,
    reviewed_at: Instant,
    allowance: Allowance,
}

impl Channel {
    pub fn new(now: Instant, is_routed: bool) -> Self {
        Self {
            is_routed,
            is_secondary: false,
            nominal_mbps: None,
            stations: Stations::default(),
            neighbors: 0,
            own_gaps: Gaps::default(),
            heard_gaps: Gaps::default(),
            timed_mbps: 0.0,
            timed_frames: 0,
            wait: UNMEASURED_WAIT,
            long_wait: UNMEASURED_WAIT * 4,
            wait_sampled_at: None,
            air_used: Duration::ZERO,
            own_share: 0.0,
            neighbors_share: 0.0,
            reviewed_at: now,
            allowance: Allowance::default(),
        }
    }

    pub fn neighbors(&self) -> usize {
        self.neighbors
    }

    /// Another host has been heard since the last review.
    pub fn add_neighbor(&mut self) {
        self.neighbors += 1;
    }

    /// Call every few seconds, with the number of hosts heard and the share of the air that they
    /// say that they take.
    pub fn review(&mut self, now: Instant, neighbors: usize, neighbors_share: f32) {
        let span = now - std::mem::replace(&mut self.reviewed_at, now);
        self.neighbors = neighbors;
        self.neighbors_share = neighbors_share;
        if !span.is_zero() {
            let weight = 1.0 - (-span.div_duration_f32(AIR_SHARE_MEMORY)).exp();
            self.own_share += weight
                * (std::mem::take(&mut self.air_used).div_duration_f32(span) - self.own_share);
        }
        if self.wait_sampled_at.is_some_and(|at| now - at > span) {
            let kept = (-span.div_duration_f32(WAIT_MEMORY)).exp();
            (self.wait, self.long_wait) =
                (self.wait.mul_f32(kept), self.long_wait.mul_f32(kept.cbrt()));
        }
    }

    /// Call for every frame sent.
    pub fn note_sent(&mut self, airtime: Duration) {
        self.air_used += airtime;
    }

    /// The `gap` in a timing pair, which was ours or a neighbour's.
    pub fn note_gap(&mut self, gap: Duration, is_ours: bool) {
        if is_ours {
            self.own_gaps.add(gap)
        } else {
            self.heard_gaps.add(gap)
        }
    }

    pub fn needs_timing(&self) -> bool {
        !self.own_gaps.is_full()
    }

    /// A frame and its acknowledgement, of so many `bytes` together, took `round_trip`.
    pub fn note_round_trip(&mut self, round_trip: Duration, bytes: usize) {
        let for_bytes = round_trip.as_micros() as f32 - 2.0 * FRAME_OVERHEAD_US;
        let mbps = ((bytes + 2 * FRAMING) * 8) as f32 / for_bytes.max(1.0);
        self.timed_mbps = self.timed_mbps.max(mbps);
        self.timed_frames = self.timed_frames.saturating_add(1);
    }

    /// For a frame that did not queue behind its own link's.
    pub fn note_wait(&mut self, now: Instant, wait: Duration) {
        self.long_wait = if wait > self.long_wait {
            (self.long_wait * 2).max(HALF_LOAD_WAIT).min(wait)
        } else {
            self.long_wait.mul_f32(1.0 - LONG_WAIT_DECAY)
        };
        let Some(previous) = self.wait_sampled_at.replace(now) else {
            self.wait = wait;
            return;
        };
        // A sample is capped so that one pause is not taken for congestion. A lasting rise is still
        // followed, because the cap rises with it.
        let wait = wait.min((self.wait + HALF_LOAD_WAIT) * 4);
        // The mean is over about a second, and over 4 to 50 samples.
        let weight = (now - previous).as_secs_f32().clamp(0.02, 0.25);
        self.wait = self.wait.mul_f32(1.0 - weight) + wait.mul_f32(weight);
    }

    fn airtime_of_pairs(&self, gap: Option<Duration>) -> Airtime {
        let measured = gap.map(|gap| GAP_BITS / gap.as_micros() as f32);
        // A driver that lists stations is a radio's, even if it hands frames over in batches.
        let mbps = if self.stations.is_read() {
            measured.map_or(ASSUMED_BROADCAST_MBPS, |mbps| {
                mbps.min(FASTEST_BROADCAST_MBPS)
            })
        } else {
            measured.unwrap_or(f32::INFINITY)
        };
        if mbps > FASTEST_BROADCAST_MBPS {
            return Airtime::FREE;
        }
        Airtime {
            overhead_us: (BROADCAST_OVERHEAD_BYTES * 8) as f32 / mbps,
            mbps,
        }
    }

    /// What our broadcasts take. All reports of ours may be of one pair that came without a gap, so
    /// the neighbours' pairs count where ours show none.
    pub fn broadcast_airtime(&self) -> Airtime {
        let [own, heard] = [&self.own_gaps, &self.heard_gaps].map(Gaps::usual);
        self.airtime_of_pairs(own.filter(|&gap| !is_brief(gap)).or(heard).or(own))
    }

    /// Whether frames take time that others must wait out, as on a radio.
    pub fn is_shared(&self) -> bool {
        !self.broadcast_airtime().is_free()
    }

    /// What a unicast takes at `mbps`, or at the fastest rate that the channel has if that is less.
    pub fn unicast_airtime(&self, mbps: f32) -> Airtime {
        let broadcast = self.broadcast_airtime();
        if broadcast.is_free() {
            return broadcast;
        }
        let timed = (self.timed_frames >= TIMED_FRAMES).then_some(self.timed_mbps);
        let fastest = timed.unwrap_or(f32::INFINITY);
        Airtime {
            overhead_us: FRAME_OVERHEAD_US,
            mbps: mbps
                .min(fastest)
                .max(broadcast.mbps.min(ASSUMED_BROADCAST_MBPS)),
        }
    }

    /// How long the radio is held up by a frame for a neighbour that does not answer.
    pub fn unanswered_airtime(&self) -> Duration {
        self.broadcast_airtime().of(TIMING_LEN / 2) * UNANSWERED_FRAME_TRIES
    }

    /// From 0 to 1: how many neighbours there are to share the channel, and to hear each flood.
    pub fn density(&self) -> f32 {
        let beyond_sparse = self.neighbors.saturating_sub(SPARSE_NEIGHBORS) as f32;
        if self.is_routed {
            0.0
        } else {
            (beyond_sparse / SPARSE_NEIGHBORS as f32).min(1.0)
        }
    }

    /// What a frame and its acknowledgement wait for others' frames.
    pub fn wait(&self) -> Duration {
        if self.is_shared() {
            self.wait
        } else {
            self.wait.mul_f32(self.density())
        }
    }

    /// The wait that few frames exceed.
    pub fn long_wait(&self) -> Duration {
        self.long_wait
    }

    /// From 0, when a frame goes at once, toward 1, when the channel is full.
    pub fn load(&self) -> f32 {
        let wait = self.wait();
        wait.div_duration_f32(wait + HALF_LOAD_WAIT)
    }

    fn used_share(&self) -> f32 {
        (self.own_share + self.neighbors_share).min(1.0)
    }

    /// The load to show for a shared channel, which counts the air in use too. The wait that is
    /// assumed until one is measured is left out.
    pub fn measured_load(&self) -> Option<f32> {
        self.is_shared().then(|| {
            self.wait_sampled_at
                .map_or(0.0, |_| self.load())
                .max(self.used_share())
        })
    }

    /// The share of the time that our own frames take.
    pub fn own_share(&self) -> f32 {
        self.own_share
    }

    /// What the layers above may spend, as far as this channel goes.
    pub fn budget(&self) -> Budget {
        Budget::new(self.density(), self.load(), self.wait())
    }

    /// Takes `airtime` from this host's allowance for control traffic, if there is enough for such
    /// a need. What is optional gets dearer as the load grows.
    pub fn try_spend(&mut self, now: Instant, airtime: Duration, need: Need) -> bool {
        let price = if need == Need::Optional {
            airtime.mul_f32(2.0 / (1.0 - self.load()).max(0.1))
        } else {
            airtime
        };
        let share = CONTROL_SHARE / (self.neighbors + 1) as f32;
        self.allowance.try_spend(now, price, share, need)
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
        let theirs = self.airtime_of_pairs(self.heard_gaps.usual().max(self.own_gaps.usual()));
        if !self.is_shared() {
            let heard =
                (self.neighbors.min(HEARD_NEIGHBORS_COUNTED) as f32 * self.density()) as usize;
            return configured.max(BEACON_INTERVAL_PER_NEIGHBOR * links.max(heard) as u32);
        }
        let round = theirs.of(len) * (self.neighbors + 1) as u32;
        if active {
            round
                .div_f32(if self.stations.has_signals() {
                    ACTIVE_BEACON_SHARE
                } else {
                    COUNTED_BEACON_SHARE
                })
                .max(configured.min(SHORTEST_ACTIVE_BEACON_INTERVAL))
        } else {
            round.div_f32(IDLE_BEACON_SHARE).max(configured)
        }
    }
}
