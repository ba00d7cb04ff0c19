//! What goes next on one interface, and when.
//!
//! Links take turns by air time. On each, control messages go first and then flows take turns, as
//! in FQ-CoDel. Only so much air is in flight on all links together, as with Linux's AQL, so that
//! packets wait here, where they can be overtaken, dropped or sent another way.
//!
//! That does nothing for a call at another host that shares the air with a transfer. So each host
//! says in its beacons what its real-time packets wait for the channel, and every host that hears of
//! a long wait cuts the share of the air that it gives to elastic flows.

mod codel;
mod group_share;
mod queue;
#[cfg(test)]
mod tests;

pub(super) use self::codel::Shape;
pub(super) use self::queue::{Permit, Queue, flow_key};

use std::time::Duration;

use self::group_share::GroupShare;
use super::airtime::Airtime;
use crate::Instant;
use crate::tuning::scheduler::*;
use crate::wire::MAX_DATAGRAM;

/// What waits for one link.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    pub airtime: Airtime,
    /// A control message or a real-time packet is among it.
    pub is_urgent: bool,
    /// It leaves room in a frame that takes air.
    pub is_short: bool,
    /// An acknowledgement is due to the neighbour.
    pub owes_ack: bool,
    /// The link's frames that have real-time packets and await an answer.
    pub real_time_frames: usize,
    pub last_sent: Instant,
}

#[derive(Debug, PartialEq)]
pub(super) struct Turn {
    pub may_send: bool,
    /// When elastic flows may. Never means only after an acknowledgement.
    pub elastic_at: Instant,
}

/// The bytes of packets that may share a frame. Once they take several times the frame's overhead,
/// more would save little air and be lost more often.
pub(super) fn bundle_len(airtime: Airtime) -> usize {
    if airtime.is_free() {
        0
    } else {
        (airtime.overhead_us * airtime.mbps / 8.0 * OVERHEADS_PER_BUNDLE).max(SHORTEST_BUNDLE)
            as usize
    }
}

pub(super) struct Scheduler {
    /// The air of the frames that wait for an acknowledgement, on all links that answer.
    pub in_flight: Duration,
    /// Where the last turn began, in the air that each busy link has had.
    clock: Duration,
    /// What our real-time frames wait for the channel, and when one was last timed.
    real_time_wait: Duration,
    real_time_at: Instant,
    /// How many were timed lately, the older ones counting for less.
    real_time_frames: f32,
    /// The share of the air that elastic flows may take, and when it was last changed.
    elastic_share: f32,
    steered_at: Instant,
    next_elastic: Instant,
    /// Until then the radio may still be retrying frames for a silent neighbour.
    pub retrying_until: Instant,
    groups: GroupShare,
}

impl Default for Scheduler {
    fn default() -> Self {
        Self {
            in_flight: Duration::ZERO,
            clock: Duration::ZERO,
            real_time_wait: Duration::ZERO,
            real_time_at: Instant::default(),
            real_time_frames: 0.0,
            elastic_share: 1.0,
            steered_at: Instant::default(),
            next_elastic: Instant::default(),
            retrying_until: Instant::default(),
            groups: GroupShare::default(),
        }
    }
}

impl Scheduler {
    /// The air that may be in flight for elastic flows. It is wide enough for a radio to aggregate,
    /// unless we carry a real-time stream, which would wait for every frame's retries if a neighbour
    /// went.
    fn limit(&self, now: Instant) -> Duration {
        if self.real_time_frames * self.real_time_kept(now) > STREAM_FRAMES {
            AIR_IN_FLIGHT_BESIDE_A_STREAM
        } else {
            AIR_IN_FLIGHT
        }
    }

    /// Whether any frame may go. Others than elastic ones may exceed the limit by half.
    pub fn has_room(&self) -> bool {
        self.in_flight < AIR_IN_FLIGHT * 3 / 2
    }

    /// The elastic frames of this `airtime` after which an acknowledgement is asked for at once, so
    /// that it comes before the limit is reached.
    pub fn frames_per_ack(&self, now: Instant, airtime: Duration) -> usize {
        self.limit(now)
            .mul_f32(ACK_AT_SHARE)
            .div_duration_f32(airtime)
            .ceil() as usize
    }

    /// What a link with this `demand` may send.
    pub fn turn(&self, now: Instant, demand: Demand) -> Turn {
        let elastic_at = match demand {
            // A frame has to go anyway.
            Demand {
                is_short: true,
                owes_ack: true,
                ..
            } => now,
            _ if self.in_flight >= self.limit(now) => Instant::NEVER,
            // Short packets, such as a transfer's acknowledgements, wait for others to share their frame.
            Demand {
                is_short: true,
                airtime,
                last_sent,
                ..
            } => {
                let spacing = (airtime.of(MAX_DATAGRAM) * FRAMES_PER_SHORT_FRAME)
                    .min(LONGEST_SHORT_FRAME_SPACING);
                self.next_elastic.max(last_sent + spacing)
            }
            _ => self.next_elastic,
        };
        // As in Nagle's algorithm, real-time packets gather while answers are slow. A radio then has few
        // frames to retry in a fade, and a full channel gets fewer and fuller ones.
        Turn {
            may_send: !demand.is_urgent || demand.real_time_frames < REAL_TIME_FRAMES,
            elastic_at,
        }
    }

    /// Call for a frame of the link that has had `served` air so far.
    pub fn note_sent(
        &mut self,
        now: Instant,
        served: &mut Duration,
        airtime: Duration,
        is_elastic: bool,
    ) {
        self.clock = self.clock.max(*served);
        // Links whose frames take no air still take turns.
        *served = self.clock + airtime.max(Duration::from_nanos(1));
        self.in_flight += airtime;
        if is_elastic && self.elastic_share < 1.0 {
            self.next_elastic = self.next_elastic.max(now)
                + airtime
                    .div_f32(self.elastic_share)
                    .min(LONGEST_ELASTIC_PAUSE);
        }
    }

    /// A frame with a real-time packet waited this long for the channel.
    pub fn note_real_time(&mut self, now: Instant, wait: Duration) {
        // One frame counts for only so much, so that a single fade does not pass for congestion.
        let weight = REAL_TIME_WEIGHT;
        self.real_time_wait = self.real_time_wait(now).mul_f32(1.0 - weight)
            + wait.min(LONGEST_WAIT_COUNTED).mul_f32(weight);
        self.real_time_frames = self.real_time_frames * self.real_time_kept(now) + 1.0;
        self.real_time_at = now;
    }

    fn real_time_kept(&self, now: Instant) -> f32 {
        (-(now - self.real_time_at).div_duration_f32(REAL_TIME_MEMORY)).exp()
    }

    pub fn real_time_wait(&self, now: Instant) -> Duration {
        self.real_time_wait.mul_f32(self.real_time_kept(now))
    }

    /// Call often, with the longest wait that neighbours report.
    pub fn steer(&mut self, now: Instant, reported: Duration) {
        let seconds = (now - std::mem::replace(&mut self.steered_at, now))
            .as_secs_f32()
            .min(1.0);
        let ratio = REAL_TIME_TARGET.div_duration_f32(
            reported
                .max(self.real_time_wait(now))
                .max(Duration::from_micros(1)),
        );
        let factor = ratio.clamp(ELASTIC_CUT_PER_S, ELASTIC_GROWTH_PER_S);
        let from = if factor < 1.0 {
            self.elastic_share.min(FIRST_ELASTIC_SHARE)
        } else {
            self.elastic_share
        };
        self.elastic_share = (from * factor.powf(seconds)).clamp(LEAST_ELASTIC_SHARE, 1.0);
    }

    /// Whether a group packet of `flow` may take `airtime`, on a channel with this `load`. If so, it
    /// is charged.
    pub fn admit_to_group(
        &mut self,
        now: Instant,
        flow: u64,
        airtime: Duration,
        load: f32,
        is_elastic: bool,
    ) -> bool {
        let share = GROUP_SHARE * (1.0 - load).max(GROUP_SHARE_AT_FULL_LOAD);
        // A tree has more relays in range of each other than a path has.
        let price = if is_elastic {
            airtime.div_f32(self.elastic_share.powf(1.5))
        } else {
            airtime
        };
        self.groups.admit(now, flow, price, share, GROUP_BURST)
    }
}
