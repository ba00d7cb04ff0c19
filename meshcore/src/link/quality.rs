//! How well a link delivers, from beacons in both directions and from acknowledged frames, and the cost that follows.

use std::time::Duration;

use crate::context::Context;
use crate::time::{millis, seconds};
use crate::wire::{Cost, Hello, MIN_DATAGRAM};
use crate::{Instant, Metric};

/// Long frames fail on links that pass short ones, so the two are measured apart.
const LONG_FRAME: usize = 600;
/// The weakest link still has a finite cost: it may be the only way.
const WORST_DELIVERY: f32 = 0.02;
/// The published cost follows the measured one only when they differ by this factor.
const HYSTERESIS: f32 = 1.25;
/// A measurement from traffic older than this starts to be forgotten, and is worth repeating.
const STALE: Duration = seconds(20);
/// Beacons say nothing about a link this young.
const YOUNG: Duration = seconds(4);
/// The accepted chance that loss alone makes a working link look stalled.
const FALSE_ALARM: f32 = 0.002;
const GOOD: f32 = 0.7;
const SPLIT_FOR: Duration = seconds(60);

/// A moving share of successes that starts hopeful.
#[derive(Clone, Copy)]
struct Share {
    value: f32,
    samples: u8,
}

impl Share {
    const MEMORY: u8 = 16;

    /// As if `samples` had already succeeded.
    fn hopeful(samples: u8) -> Self {
        Self { value: 1.0, samples }
    }

    fn add(&mut self, success: bool) {
        self.samples = (self.samples + 1).min(Self::MEMORY);
        self.value += (f32::from(success) - self.value) / f32::from(self.samples);
    }
}

pub(super) struct Quality {
    born: Instant,
    inbound: Share,
    outbound: f32,
    last_hello: Option<u16>,
    hello_interval: Duration,
    hello_overdue: Instant,
    /// Beacons since `last_hello` that the clock has already counted as lost.
    presumed_lost: u16,
    /// For short and for long frames, with the time of the last sample.
    acknowledged: [(Share, Option<Instant>); 2],
    answered: Share,
    /// Datagrams above the smallest IPv6 MTU lost in a row.
    long_losses: u32,
    split_until: Instant,
    verify_after: Instant,
    metric: Metric,
    cost: Cost,
}

impl Quality {
    pub fn new(cx: &Context) -> Self {
        // Until its first hello says otherwise.
        let expected = cx.config.beacon_interval * if cx.medium.is_shared { 3 } else { 1 };
        Self {
            born: cx.now,
            inbound: Share::hopeful(2),
            outbound: 1.0,
            last_hello: None,
            hello_interval: expected,
            hello_overdue: cx.now + expected,
            presumed_lost: 0,
            acknowledged: [(Share::hopeful(Share::MEMORY), None); 2],
            answered: Share::hopeful(Share::MEMORY),
            long_losses: 0,
            split_until: Instant::default(),
            verify_after: Instant::default(),
            metric: cx.config.metric,
            cost: Cost::HOP,
        }
    }

    pub fn cost(&self) -> Cost {
        self.cost
    }

    pub fn inbound(&self) -> f32 {
        self.inbound.value
    }

    pub fn outbound(&self) -> f32 {
        self.outbound
    }

    /// What our beacon says about this link; nothing if it is as good as perfect.
    pub fn inbound_report(&self) -> Option<u8> {
        (self.inbound.value < 0.98).then_some((self.inbound.value * 255.0) as u8)
    }

    /// A cautious guess at the chance that one broadcast gets across.
    pub fn broadcast_odds(&self, now: Instant) -> f32 {
        let measured = self.outbound.min(self.inbound.value);
        if now - self.born < YOUNG { measured.min(0.9) } else { measured }
    }

    /// Unicast has the radio's own retries behind it, so loss that we still see counts twice.
    pub fn delivery(&self) -> f32 {
        let unicast = self.acknowledged[0].0.value.min(self.acknowledged[1].0.value);
        (self.inbound.value * self.outbound).min(unicast * unicast).max(WORST_DELIVERY)
    }

    fn publish(&mut self) {
        let (measured, published) = (Cost::HOP.0 as f32 / self.delivery(), self.cost.0 as f32);
        let recovered = measured < Cost::HOP.0 as f32 * 1.05;
        if self.metric == Metric::Hops || recovered {
            self.cost = Cost::HOP;
        } else if measured > published * HYSTERESIS || measured * HYSTERESIS < published {
            self.cost = Cost(measured as u32);
        }
    }

    pub fn on_hello(&mut self, cx: &Context, hello: &Hello) {
        let missed = self.last_hello.map_or(0, |last| hello.number.wrapping_sub(last).cast_signed() - 1);
        let Ok(missed) = u16::try_from(missed) else { return };
        (0..missed.saturating_sub(self.presumed_lost).min(64)).for_each(|_| self.inbound.add(false));
        self.inbound.add(true);
        (self.last_hello, self.presumed_lost) = (Some(hello.number), 0);
        self.hello_interval = millis(hello.interval_ms.into()).clamp(millis(100), seconds(600));
        (self.hello_overdue, self.metric) = (cx.now + self.hello_interval * 5 / 4, cx.config.metric);
        let about_us = hello.heard.iter().find(|(id, _)| *id == cx.me.short().to_be_bytes());
        self.outbound = about_us.map_or(1.0, |&(_, share)| f32::from(share) / 255.0);
        // A shunned link gets no traffic to clear its name, so old evidence fades.
        for (share, at) in &mut self.acknowledged {
            if at.is_some_and(|at| cx.now - at > STALE) {
                share.add(true);
            }
        }
        self.publish();
    }

    pub fn on_delivery(&mut self, now: Instant, datagram_len: usize, arrived: bool) {
        let (share, at) = &mut self.acknowledged[usize::from(datagram_len > LONG_FRAME)];
        *at = Some(now);
        if datagram_len > MIN_DATAGRAM {
            self.long_losses = if arrived { 0 } else { self.long_losses + 1 };
        }
        if arrived && share.value > 0.999 {
            return;
        }
        share.add(arrived);
        if self.long_losses >= 3 * self.probes_before_suspicion() {
            (self.long_losses, self.split_until) = (0, now + SPLIT_FOR);
        }
        self.publish();
    }

    /// Whether something between the two interfaces has a smaller MTU than either of them.
    pub fn drops_long_datagrams(&self, now: Instant) -> bool {
        now < self.split_until
    }

    /// The neighbour answered, after `unanswered` probes that it did not.
    pub fn on_answer(&mut self, unanswered: u32) {
        // An outage is not loss, and must not teach us to wait longer for the next one.
        let lost = if unanswered > self.probes_before_suspicion() { 2 } else { unanswered };
        (0..lost).for_each(|_| self.answered.add(false));
        self.answered.add(true);
    }

    pub fn probes_before_suspicion(&self) -> u32 {
        let from_beacons = (1.0 - self.inbound.value * self.outbound).powi(2);
        let loss = (1.0 - self.answered.value).max(from_beacons);
        (3..24).find(|&probes| loss.powi(probes) < FALSE_ALARM).unwrap_or(24).cast_unsigned()
    }

    /// Whether a full-size test frame is worth its air now.
    pub fn take_doubt(&mut self, now: Instant) -> bool {
        let (long, at) = self.acknowledged[1];
        let doubt = now >= self.verify_after && (long.value < 0.95 || at.is_none_or(|at| now - at > STALE));
        if doubt {
            self.verify_after = now + millis(500);
        }
        doubt
    }

    pub fn deadline(&self) -> Instant {
        self.hello_overdue
    }

    /// How long a silence is worth a probe.
    pub fn patience(&self, cx: &Context) -> Duration {
        self.hello_interval * if cx.medium.is_shared { 3 } else { 2 }
    }

    /// Whether others may count on this link to pass a broadcast.
    pub fn is_good(&self) -> bool {
        self.presumed_lost == 0 && self.inbound.value.min(self.outbound) >= GOOD
    }

    /// Whether a beacon was overdue.
    pub fn handle_timeout(&mut self, cx: &Context) -> bool {
        let overdue = self.hello_overdue <= cx.now;
        if overdue {
            self.inbound.add(false);
            self.presumed_lost = self.presumed_lost.saturating_add(1);
            self.hello_overdue = cx.now + self.hello_interval;
            self.publish();
        }
        overdue
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Digest;

    fn hello(number: u16, heard: Vec<([u8; 2], u8)>) -> Hello {
        Hello {
            number,
            interval_ms: 1000,
            max_datagram: 1452,
            directory: Digest::default(),
            heard,
            neighbors: Vec::new(),
        }
    }

    #[test]
    fn cost_counts_loss_in_both_directions() {
        let cx = Context::for_test();
        let mut quality = Quality::new(&cx);
        (0..100).for_each(|i| quality.on_hello(&cx, &hello(2 * i, vec![(cx.me.short().to_be_bytes(), 128)])));
        assert!((300..=500).contains(&quality.cost().0), "{:?}", quality.cost());
    }

    #[test]
    fn one_loss_leaves_the_cost_alone_and_lost_long_frames_raise_it() {
        let cx = Context::for_test();
        let mut quality = Quality::new(&cx);
        quality.on_delivery(cx.now, 1100, false);
        assert_eq!(quality.cost(), Cost::HOP);
        for i in 0..40 {
            quality.on_delivery(cx.now, 100, true);
            quality.on_delivery(cx.now, 1100, i % 4 == 0);
        }
        assert!(quality.cost() > Cost(600), "{:?}", quality.cost());
    }
}
