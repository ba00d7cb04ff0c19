//! Delivery ratios, from which the ETX follows: the shares of beacons, in both directions, and of
//! acknowledged frames that cross a link.

use std::time::Duration;

use crate::Instant;
use crate::base::time::{millis, seconds};
use crate::shared::context::Context;
use crate::tuning::arq::{FALSE_STALL, LEAST_PROBES_TO_STALL, MOST_PROBES_TO_STALL};
use crate::tuning::estimator::*;
use crate::wire::{Hello, MIN_DATAGRAM, Reception};

/// A moving share of successes.
#[derive(Clone, Copy)]
struct Share {
    value: f32,
    samples: u8,
}

impl Share {
    /// As if `samples` had already succeeded.
    fn after_successes(samples: u8) -> Self {
        Self {
            value: 1.0,
            samples,
        }
    }

    fn add(&mut self, success: bool) {
        self.samples = (self.samples + 1).min(DELIVERY_MEMORY);
        self.value += (f32::from(success) - self.value) / f32::from(self.samples);
    }
}

#[derive(Clone, Copy)]
struct Acknowledged {
    share: Share,
    sampled_at: Option<Instant>,
}

/// The neighbour's latest beacons before there was a link.
#[derive(Clone, Copy, Default)]
struct Earlier {
    heard: f32,
    sent: f32,
}

pub(in crate::link) struct Delivery {
    born: Instant,
    earlier: Earlier,
    inbound: Share,
    /// What the neighbour last said of our broadcasts.
    pub(super) reported: Option<Reception>,
    last_hello: Option<u16>,
    hello_interval: Duration,
    hello_overdue: Instant,
    /// Beacons since `last_hello` that the clock has already counted as lost.
    presumed_lost: u16,
    /// Beacons that came or were missed, and frames that were acknowledged, up to 255 of each.
    beacons: u8,
    frames: u8,
    short_frames: Acknowledged,
    long_frames: Acknowledged,
    answered: Share,
    /// Datagrams above the smallest IPv6 MTU lost in a row.
    long_losses: u32,
    split_until: Instant,
    test_after: Instant,
}

impl Delivery {
    /// Beacons are expected every `hello_interval` until the first one says otherwise.
    pub fn new(now: Instant, hello_interval: Duration) -> Self {
        let unsampled = Acknowledged {
            share: Share::after_successes(DELIVERY_MEMORY),
            sampled_at: None,
        };
        Self {
            born: now,
            earlier: Earlier::default(),
            inbound: Share::after_successes(2),
            reported: None,
            last_hello: None,
            hello_interval,
            hello_overdue: now + hello_interval,
            presumed_lost: 0,
            beacons: 0,
            frames: 0,
            short_frames: unsampled,
            long_frames: unsampled,
            answered: Share::after_successes(DELIVERY_MEMORY),
            long_losses: 0,
            split_until: Instant::default(),
            test_after: Instant::default(),
        }
    }

    /// The share of the neighbour's beacons that reach us.
    pub fn inbound(&self) -> f32 {
        self.inbound.value
    }

    /// The share of our beacons that reach the neighbour, as it last reported.
    pub fn outbound(&self) -> f32 {
        1.0 - self.reported.map_or(0.0, Reception::loss)
    }

    /// A cautious guess at the chance that one broadcast gets across.
    pub fn broadcast_odds(&self, now: Instant) -> f32 {
        let measured = self.outbound().min(self.inbound.value);
        if now - self.born < YOUNG_LINK {
            measured.min(0.9)
        } else {
            measured
        }
    }

    /// Records the time before the link was made: so many beacons were `heard` while we sent so
    /// many of our `own`. A link is made just when a beacon gets through, so its first beacons
    /// alone would overrate it.
    pub fn recall(&mut self, heard: f32, own: u16) {
        self.earlier = Earlier {
            heard,
            sent: own.min(DELIVERY_MEMORY.into()).into(),
        };
    }

    /// The share of beacons that we miss. Beacons from before the link count until later
    /// ones fill the memory. A small prior of losses keeps a short run of luck from passing for a
    /// good link.
    pub(super) fn doubtful_beacon_loss(&self) -> f32 {
        let recent = f32::from(self.beacons.min(DELIVERY_MEMORY));
        let earlier = self
            .earlier
            .sent
            .min(f32::from(DELIVERY_MEMORY) - recent)
            .max(0.0);
        let lost = recent * (1.0 - self.inbound.value)
            + earlier * (1.0 - self.earlier.heard / self.earlier.sent.max(1.0)).max(0.0);
        ((lost + IMAGINED_BEACONS / 3.0) / (recent + earlier + IMAGINED_BEACONS)).min(WORST_OUTAGE)
    }

    /// The delivery ratio of unicast frames. The radio has already retried each of them, so a loss
    /// that we still see counts twice.
    pub(super) fn unicast(&self) -> f32 {
        self.short_frames
            .share
            .value
            .min(self.long_frames.share.value)
            .powi(2)
            .max(WORST_DELIVERY)
    }

    /// The chance that a frame crosses and is acknowledged at the first try.
    pub fn first_try(&self) -> f32 {
        (self.inbound.value * self.outbound())
            .min(self.unicast())
            .max(WORST_DELIVERY)
    }

    pub(super) fn beacons(&self) -> u8 {
        self.beacons
    }

    pub(super) fn samples(&self) -> u8 {
        self.beacons.saturating_add(self.frames)
    }

    pub fn hello_interval(&self) -> Duration {
        self.hello_interval
    }

    /// Whether the neighbour's latest beacon did not come.
    pub fn is_missing_beacons(&self) -> bool {
        self.presumed_lost > 0
    }

    fn add_beacon(&mut self, arrived: bool) {
        self.inbound.add(arrived);
        self.beacons = self.beacons.saturating_add(1);
    }

    pub fn on_hello(&mut self, cx: &Context, hello: &Hello) {
        let missed = self
            .last_hello
            .map_or(0, |last| hello.number.wrapping_sub(last).cast_signed() - 1);
        let Ok(missed) = u16::try_from(missed) else {
            return;
        };
        if self.last_hello.is_none() {
            // A host that has just started has sent few.
            self.earlier.sent = self
                .earlier
                .sent
                .min(f32::from(hello.number.saturating_sub(1)));
        }

        for _ in 0..missed
            .saturating_sub(self.presumed_lost)
            .min(DELIVERY_MEMORY.into())
        {
            self.add_beacon(false);
        }
        self.add_beacon(true);
        self.last_hello = Some(hello.number);
        self.presumed_lost = 0;
        self.hello_interval = millis(hello.interval_ms.into()).clamp(millis(100), seconds(600));
        self.expect_hello(cx.now);
        let about_us = hello
            .heard
            .iter()
            .find(|(id, _)| *id == cx.me.short().to_be_bytes());
        self.reported = about_us.map(|&(_, reception)| reception);
        // A link that routes avoid gets no traffic that could improve its estimate, so old losses
        // are forgotten.
        for frames in [&mut self.short_frames, &mut self.long_frames] {
            if frames
                .sampled_at
                .is_some_and(|at| cx.now - at > STALE_MEASUREMENT)
            {
                frames.share.add(true);
            }
        }
    }

    pub fn expect_hello(&mut self, now: Instant) {
        self.hello_overdue = now + self.hello_interval * 5 / 4;
    }

    /// Returns whether the estimate may have changed.
    pub fn on_frame(&mut self, now: Instant, datagram_len: usize, arrived: bool) -> bool {
        let was_new = self.samples() <= SAMPLES_TO_TRUST_A_CABLE;
        self.frames = self.frames.saturating_add(arrived.into());
        let frames = if datagram_len > LONG_FRAME_LEN {
            &mut self.long_frames
        } else {
            &mut self.short_frames
        };
        frames.sampled_at = Some(now);
        if datagram_len > MIN_DATAGRAM {
            self.long_losses = if arrived { 0 } else { self.long_losses + 1 };
        }
        if arrived && frames.share.value > 0.999 {
            return was_new;
        }
        frames.share.add(arrived);
        if self.long_losses >= 3 * self.probes_to_stall() {
            self.long_losses = 0;
            self.split_until = now + SPLIT_FOR;
        }
        true
    }

    /// Whether something between the two interfaces has a smaller MTU than either of them.
    pub fn drops_long_datagrams(&self, now: Instant) -> bool {
        now < self.split_until
    }

    /// The neighbour answered, after `unanswered` probes that it did not.
    pub fn on_answer(&mut self, unanswered: u32) {
        // An outage counts as only two losses. Otherwise it would raise the number of probes that
        // the next one takes to detect.
        let lost = if unanswered > 0 && unanswered > self.probes_to_stall() {
            2
        } else {
            unanswered
        };
        for _ in 0..lost {
            self.answered.add(false);
        }
        self.answered.add(true);
    }

    /// How many probes in a row loss alone is unlikely to take.
    pub fn probes_to_stall(&self) -> u32 {
        let from_beacons = (1.0 - self.inbound.value * self.outbound()).powi(2);
        let loss = (1.0 - self.answered.value).max(from_beacons);
        (LEAST_PROBES_TO_STALL..MOST_PROBES_TO_STALL)
            .find(|&probes| loss.powi(probes.cast_signed()) < FALSE_STALL)
            .unwrap_or(MOST_PROBES_TO_STALL)
    }

    /// Whether a full-size test frame would tell something new. If so, it is taken to be sent.
    pub fn take_test(&mut self, now: Instant) -> bool {
        let Acknowledged { share, sampled_at } = self.long_frames;
        let is_unknown =
            share.value < 0.95 || sampled_at.is_none_or(|at| now - at > STALE_MEASUREMENT);
        let is_due = is_unknown && now >= self.test_after;
        if is_due {
            self.test_after = now + TEST_FRAME_SPACING;
        }
        is_due
    }

    pub fn deadline(&self) -> Instant {
        self.hello_overdue
    }

    /// Whether a beacon was overdue.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        let is_overdue = self.hello_overdue <= now;
        if is_overdue {
            self.add_beacon(false);
            self.presumed_lost = self.presumed_lost.saturating_add(1);
            self.hello_overdue = now + self.hello_interval;
        }
        is_overdue
    }
}
