//! The failure detector for one member. Its timeout adapts to how often word of that member comes.

use std::time::Duration;

use super::Presence;
use crate::Instant;
use crate::identity::NodeId;
use crate::tuning::presence::*;
use crate::wire::{Heartbeat, Liveness};

/// A time or a span in quarters of a second. Unlike an [`Instant`] it can lie before the clock's
/// origin, as the last word of a member may on a host that has just started.
pub(super) type Ticks = i32;

const LONG_AGO: Ticks = Ticks::MIN / 2;
/// Added to each age that we send, for the rounding of our clock and the time in the air.
const TRANSIT: Ticks = 1;

pub(super) fn ticks(span: Duration) -> Ticks {
    (span.as_millis() / 250).min(-LONG_AGO as u128 - 1) as Ticks
}

/// `now`, counted from the node's `start`.
pub(super) fn clock(start: Instant, now: Instant) -> Ticks {
    ticks(now - start)
}

fn duration(span: Ticks) -> Duration {
    Duration::from_millis(250) * span.max(0) as u32
}

/// How much older than the last word before it a goodbye of this `age` may seem.
fn goodbye_slack(age: Ticks) -> Ticks {
    (ticks(GOODBYE_SLACK) + age / 3).min(ticks(LONGEST_GOODBYE_SLACK))
}

/// The present, and the shortest timeout that holds in it.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub now: Ticks,
    pub timeout: Ticks,
}

#[derive(Clone, Copy)]
pub(super) struct Detector {
    pub id: NodeId,
    /// When the directory first listed it in this run.
    listed_at: Ticks,
    /// The latest time at which it is known to have been running.
    seen_at: Ticks,
    /// When word last counted as newer, and the time that this word gave.
    progress_at: Ticks,
    progress_to: Ticks,
    /// The longest recent pause in that progress.
    pause: Ticks,
    in_reach_until: Ticks,
    /// It was out of reach at this time, so only word of a later one brings it back.
    gone_at: Ticks,
    /// When it was last heard over a link of ours.
    linked_at: Ticks,
    /// When it said goodbye, unless it has been seen since.
    left_at: Option<Ticks>,
}

impl Detector {
    pub fn new(id: NodeId, now: Ticks) -> Self {
        Self {
            id,
            listed_at: now,
            seen_at: LONG_AGO,
            progress_at: LONG_AGO,
            progress_to: LONG_AGO,
            pause: 0,
            in_reach_until: LONG_AGO,
            gone_at: LONG_AGO,
            linked_at: LONG_AGO,
            left_at: None,
        }
    }

    pub fn is_in_reach(&self, now: Ticks) -> bool {
        now < self.in_reach_until
    }

    /// Whether it is out of reach, and was our neighbour to the last.
    pub fn is_lost_neighbor(&self, now: Ticks) -> bool {
        let was_linked = self.linked_at > LONG_AGO;
        was_linked
            && !self.is_in_reach(now)
            && self.seen_at - self.linked_at <= ticks(LAST_LINK_SLACK)
    }

    /// Something came from the member itself at `at`.
    pub fn on_contact(&mut self, moment: Moment, at: Ticks) {
        if at > self.progress_to {
            self.advance(moment, at);
        }
    }

    /// The same, over a link of ours.
    pub fn on_link_contact(&mut self, moment: Moment, at: Ticks) {
        self.linked_at = self.linked_at.max(at);
        self.on_contact(moment, at);
    }

    fn advance(&mut self, Moment { now, timeout }: Moment, at: Ticks) {
        self.seen_at = self.seen_at.max(at);
        if at <= self.gone_at {
            return;
        }
        self.progress_at = now;
        self.progress_to = at;
        self.left_at = None;
        // Word that comes from far has had more chances to be held up.
        let usual = TIMEOUT_PAUSES * self.pause + (now - at);
        self.in_reach_until = now + timeout.max(usual);
    }

    pub fn on_heartbeat(&mut self, moment: Moment, heartbeat: Heartbeat) {
        let Some((liveness, age)) = heartbeat.read() else {
            return;
        };
        let at = moment.now - age as Ticks;
        let waited = moment.now - self.progress_at;
        match liveness {
            Liveness::InReach => {
                let needed = ticks(LEAST_PROGRESS).max(waited / PROGRESS_PART);
                if at - self.progress_to >= needed {
                    if self.is_in_reach(moment.now) {
                        let forgotten = (self.pause + PAUSE_MEMORY - 1) / PAUSE_MEMORY;
                        self.pause = waited.max(self.pause - forgotten);
                    }
                    self.advance(moment, at);
                }
            }
            Liveness::Lost => {
                self.left_at
                    .take_if(|left_at| at - *left_at > goodbye_slack(moment.now - *left_at));
            }
            Liveness::Left if at >= self.seen_at => self.on_goodbye(at),
            // It may have come back since. If so, the next word of it clears this.
            Liveness::Left if self.seen_at - at <= goodbye_slack(age as Ticks) => {
                self.left_at = self.left_at.max(Some(at));
            }
            Liveness::Left => {}
        }
        self.seen_at = self.seen_at.max(at);
    }

    pub fn on_goodbye(&mut self, at: Ticks) {
        self.seen_at = self.seen_at.max(at);
        self.left_at = self.left_at.max(Some(at));
        self.put_out_of_reach(at);
    }

    /// It was out of reach `at` that time, unless there is later word of it.
    pub fn put_out_of_reach(&mut self, at: Ticks) {
        if self.progress_to <= at {
            self.gone_at = self.gone_at.max(at);
            self.in_reach_until = LONG_AGO;
        }
    }

    /// Gives a member that is in reach a whole timeout from now, but not again and again.
    pub fn extend(&mut self, Moment { now, timeout }: Moment) {
        if self.is_in_reach(now) {
            let latest = self.progress_at + EXTENDED_TIMEOUTS * timeout;
            self.in_reach_until = self.in_reach_until.max(latest.min(now + timeout));
        }
    }

    pub fn has_said_goodbye(&self) -> bool {
        self.left_at.is_some()
    }

    /// A goodbye goes with its own time, so that it dies out if the member is back.
    pub fn heartbeat(&self, now: Ticks) -> Heartbeat {
        let (liveness, at) = match self.left_at {
            Some(left_at) => (Liveness::Left, left_at),
            None if self.is_in_reach(now) => (Liveness::InReach, self.seen_at),
            None => (Liveness::Lost, self.seen_at),
        };
        Heartbeat::new(liveness, (now - at + TRANSIT) as u32)
    }

    pub fn presence(&self, now: Ticks) -> Presence {
        let reachable = self.is_in_reach(now);
        Presence {
            reachable,
            has_left: self.has_said_goodbye() && !reachable,
            last_seen: (self.seen_at > LONG_AGO).then(|| duration(now - self.seen_at)),
            listed_for: duration(now - self.listed_at),
            was_neighbor: self.is_lost_neighbor(now),
        }
    }
}
