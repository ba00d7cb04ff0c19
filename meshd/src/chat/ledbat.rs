//! Congestion control that gives way to other traffic, after LEDBAT (RFC 6817).
//!
//! Catching up and fetching a file can wait, and a call on the same path cannot. A sender that
//! slows down only on loss keeps the queues of every hop full, so this one also holds the delay
//! that it adds to a target.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory};
use quinn_proto::RttEstimator;

/// The queueing that a transfer may add to the round trip of its whole path.
const TARGET: Duration = Duration::from_millis(25);
const DATAGRAM: u64 = 1232;
/// Enough to keep a path of several hops moving while acknowledgements are delayed.
const SMALLEST_WINDOW: u64 = 4 * DATAGRAM;
/// A delay that lasts this long at the smallest window is not ours, and the path has become longer.
const REBASE_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Ledbat {
    window: u64,
    is_starting: bool,
    /// The round trip with no queue of ours.
    base: Duration,
    smallest_since: Option<Instant>,
    /// Losses of what was sent before this have been answered already.
    cut_at: Option<Instant>,
}

impl Default for Ledbat {
    fn default() -> Self {
        Self {
            window: SMALLEST_WINDOW,
            is_starting: true,
            base: Duration::MAX,
            smallest_since: None,
            cut_at: None,
        }
    }
}

impl Ledbat {
    fn on_acknowledged(&mut self, now: Instant, bytes: u64, round_trip: Duration, may_grow: bool) {
        self.base = self.base.min(round_trip);
        let queueing = (round_trip - self.base).div_duration_f64(TARGET);
        self.is_starting &= queueing < 0.5;
        if queueing > 1.0 {
            // By at most half in a round trip.
            let cut = bytes as f64 * (queueing - 1.0).min(1.0) / 2.0;
            self.window = self.window.saturating_sub(cut as u64).max(SMALLEST_WINDOW);
        } else if may_grow && self.is_starting {
            self.window += bytes;
        } else if may_grow {
            self.window +=
                ((1.0 - queueing) * (bytes * DATAGRAM) as f64 / self.window as f64).ceil() as u64;
        }
        let is_stuck = self.window == SMALLEST_WINDOW && queueing > 1.0;
        self.smallest_since = is_stuck.then(|| self.smallest_since.unwrap_or(now));
        if self
            .smallest_since
            .is_some_and(|since| now - since >= REBASE_AFTER)
        {
            self.base = round_trip;
        }
    }
}

impl Controller for Ledbat {
    fn on_ack(
        &mut self,
        now: Instant,
        _sent: Instant,
        bytes: u64,
        app_limited: bool,
        rtt: &RttEstimator,
    ) {
        self.on_acknowledged(now, bytes, rtt.get(), !app_limited);
    }

    fn on_congestion_event(
        &mut self,
        now: Instant,
        sent: Instant,
        _is_persistent: bool,
        _lost_bytes: u64,
    ) {
        if self.cut_at.is_none_or(|cut_at| sent > cut_at) {
            self.cut_at = Some(now);
            self.is_starting = false;
            self.window = (self.window / 2).max(SMALLEST_WINDOW);
        }
    }

    /// The size of chat's datagrams is fixed.
    fn on_mtu_update(&mut self, _: u16) {}

    fn window(&self) -> u64 {
        self.window
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        SMALLEST_WINDOW
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

impl ControllerFactory for Ledbat {
    fn build(self: Arc<Self>, _: Instant, _: u16) -> Box<dyn Controller> {
        self.clone_box()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends for `seconds` through a bottleneck, and returns the last round trip.
    fn run(
        sender: &mut Ledbat,
        now: &mut Instant,
        bytes_per_s: f64,
        base: Duration,
        seconds: u64,
    ) -> Duration {
        let end = *now + Duration::from_secs(seconds);
        let mut round_trip = base;
        while *now < end {
            round_trip = base.max(Duration::from_secs_f64(sender.window as f64 / bytes_per_s));
            *now += round_trip.mul_f64(DATAGRAM as f64 / sender.window as f64);
            sender.on_acknowledged(*now, DATAGRAM, round_trip, true);
        }
        round_trip
    }

    #[test]
    fn it_fills_a_path_with_a_short_queue_and_does_so_again_when_the_path_gets_longer() {
        for bytes_per_s in [250e3, 5e6] {
            let mut sender = Ledbat::default();
            let mut now = Instant::now();
            for base in [20, 120].map(Duration::from_millis) {
                let round_trip = run(&mut sender, &mut now, bytes_per_s, base, 120);
                assert!(
                    base < round_trip && round_trip <= base + TARGET * 5 / 4,
                    "{bytes_per_s}: {round_trip:?}"
                );
            }
        }
    }

    #[test]
    fn the_losses_of_one_round_trip_halve_the_window_once() {
        let mut sender = Ledbat {
            window: 100 * DATAGRAM,
            ..Ledbat::default()
        };
        let sent = Instant::now();
        for _ in 0..3 {
            sender.on_congestion_event(sent + TARGET, sent, false, DATAGRAM);
        }
        assert_eq!(sender.window, 50 * DATAGRAM);
    }
}
