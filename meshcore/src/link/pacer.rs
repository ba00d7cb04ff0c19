//! Slowing bulk transfers on a radio while a call nearby is delayed.
//!
//! A link's own queue puts a call first, but that does nothing for a call on another link, or at
//! another host, that shares the air with the transfer. So each host says in its beacons how late
//! its calls' frames are, and every host that hears of a delay cuts the share of the air that it
//! gives to long packets.

use std::time::Duration;

use crate::Instant;
use crate::tuning::channel::*;

#[derive(Default)]
pub(super) struct Pacer {
    /// How late our calls' frames are acknowledged, and when one last was.
    call_delay: Duration,
    call_seen: Option<Instant>,
    /// The share of the air that long packets may take, if that is limited.
    share: Option<f32>,
    next_bulk: Instant,
}

impl Pacer {
    /// A frame of a call was acknowledged this `late`.
    pub fn note_call(&mut self, now: Instant, late: Duration) {
        self.call_delay = (self.call_delay(now) * 31 + late.min(LONGEST_CALL_DELAY_COUNTED)) / 32;
        self.call_seen = Some(now);
    }

    /// Whether this radio has lately sent both a call's packets and long ones.
    pub fn mixes_call_and_bulk(&self, now: Instant) -> bool {
        self.carries_call(now) && now - self.next_bulk < CALL_MEMORY
    }

    fn carries_call(&self, now: Instant) -> bool {
        self.call_seen.is_some_and(|seen| now - seen < CALL_MEMORY)
    }

    pub fn call_delay(&self, now: Instant) -> Duration {
        if self.carries_call(now) {
            self.call_delay
        } else {
            Duration::ZERO
        }
    }

    /// Call every `span`, with the worst delay that neighbours report.
    pub fn review(&mut self, now: Instant, span: Duration, reported: Duration) {
        let seconds = span.as_secs_f32().min(1.0);
        self.share = if reported.max(self.call_delay(now)) > CALL_DELAY_TARGET {
            Some(
                (self.share.unwrap_or(FIRST_BULK_SHARE).min(FIRST_BULK_SHARE)
                    * BULK_CUT_PER_S.powf(seconds))
                .max(LEAST_BULK_SHARE),
            )
        } else {
            self.share
                .map(|share| share * BULK_GROWTH_PER_S.powf(seconds))
                .filter(|&share| share < 1.0)
        };
    }

    /// The share of the air that long packets may take, if that is limited.
    pub fn bulk_share(&self) -> Option<f32> {
        self.share
    }

    /// When the next long packet may be sent.
    pub fn next_bulk(&self) -> Instant {
        self.next_bulk
    }

    /// Call for each long packet sent.
    pub fn note_bulk(&mut self, now: Instant, airtime: Duration) {
        self.next_bulk = now
            + self.share.map_or(Duration::ZERO, |share| {
                airtime.div_f32(share).min(LONGEST_BULK_PAUSE)
            });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::{millis, seconds};

    #[test]
    fn bulk_keeps_its_least_share_whatever_a_neighbour_says_and_gets_the_rest_back() {
        let mut pacer = Pacer::default();
        let now = Instant::default();
        let mut pause_after = |reviews, reported| {
            for _ in 0..reviews {
                pacer.review(now, seconds(1), reported);
            }
            pacer.note_bulk(now, millis(1));
            pacer.next_bulk() - now
        };
        assert_eq!(pause_after(5, CALL_DELAY_TARGET), Duration::ZERO);
        assert!(
            pause_after(100, seconds(1)).abs_diff(millis(1).div_f32(LEAST_BULK_SHARE))
                < Duration::from_micros(2)
        );
        assert_eq!(pause_after(40, Duration::ZERO), Duration::ZERO);
    }
}
