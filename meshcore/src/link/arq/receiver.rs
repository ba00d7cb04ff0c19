//! The receiving half of a link: which frames have arrived, and when to say so.

use crate::wire::{AckDelay, AckHold};
use crate::{Instant, limits::LINK_SPAN};

pub(in crate::link) struct Receiver {
    /// When the latest frame or probe came.
    arrived_at: Instant,
    /// The first frame that has not arrived.
    next: u16,
    /// The frames after it that have, as a ring of bits.
    ahead: [u64; LINK_SPAN / 64],
    ahead_count: usize,
    ack_due: Instant,
    echo: Option<u8>,
}

impl Default for Receiver {
    fn default() -> Self {
        Self {
            arrived_at: Instant::default(),
            next: 0,
            ahead: [0; LINK_SPAN / 64],
            ahead_count: 0,
            ack_due: Instant::NEVER,
            echo: None,
        }
    }
}

fn bit(number: u16) -> (usize, u64) {
    (usize::from(number) % LINK_SPAN / 64, 1 << (number % 64))
}

impl Receiver {
    /// False for a frame that we already have.
    pub fn accept(&mut self, now: Instant, number: u16, hold: AckHold) -> bool {
        let expected = number == self.next && self.ahead_count == 0;
        self.ack_due = self.ack_due.min(now + hold.duration() * expected.into());
        self.arrived_at = now;
        if usize::from(number.wrapping_sub(self.next)) >= LINK_SPAN || self.has(number) {
            return false;
        }
        let (word, mask) = bit(number);
        self.ahead[word] |= mask;
        self.ahead_count += 1;
        self.advance(0);
        true
    }

    /// The peer will send nothing below `floor` again.
    pub fn on_status(&mut self, now: Instant, floor: u16, probe: Option<u8>) {
        let skipped = floor.wrapping_sub(self.next);
        if usize::from(skipped) <= LINK_SPAN {
            self.advance(skipped);
        }
        if probe.is_some() {
            self.echo = probe;
            self.arrived_at = now;
            self.ack_due = now;
        }
    }

    fn has(&self, number: u16) -> bool {
        let (word, mask) = bit(number);
        self.ahead[word] & mask != 0
    }

    fn advance(&mut self, mut skip: u16) {
        while skip > 0 || self.has(self.next) {
            let (word, mask) = bit(self.next);
            self.ahead_count -= usize::from(self.has(self.next));
            self.ahead[word] &= !mask;
            self.next = self.next.wrapping_add(1);
            skip = skip.saturating_sub(1);
        }
    }

    /// The first frame that has not arrived.
    pub fn next(&self) -> u16 {
        self.next
    }

    pub fn deadline(&self) -> Instant {
        self.ack_due
    }

    /// Whether there is more to say than a frame's header can carry.
    pub fn needs_status(&self, now: Instant) -> bool {
        self.ack_due <= now && (self.echo.is_some() || self.ahead_count > 0)
    }

    /// For a frame that goes `now`. Unless it `is_status`, it may not cover the latest arrival.
    pub fn ack_delay(&self, now: Instant, is_status: bool) -> AckDelay {
        if is_status || self.echo.is_none() && self.ahead_count == 0 {
            AckDelay::of(now - self.arrived_at)
        } else {
            AckDelay::UNKNOWN
        }
    }

    /// When the neighbour's latest frame or probe came.
    pub fn arrived_at(&self) -> Instant {
        self.arrived_at
    }

    /// The cumulative acknowledgement for an outgoing frame.
    pub fn take_ack(&mut self) -> u16 {
        if self.echo.is_none() && self.ahead_count == 0 {
            self.ack_due = Instant::NEVER;
        }
        self.next
    }

    /// The acknowledgement, the probe to echo and the frames that arrived ahead.
    pub fn take_status<'a>(
        &mut self,
        bitmap: &'a mut [u8; LINK_SPAN / 8],
    ) -> (u16, Option<u8>, &'a [u8]) {
        self.ack_due = Instant::NEVER;
        let mut len = 0;
        let arrived =
            (0..LINK_SPAN).filter(|&offset| self.has(self.next.wrapping_add(offset as u16)));
        for offset in arrived.take(self.ahead_count) {
            bitmap[offset / 8] |= 1 << (offset % 8);
            len = offset / 8 + 1;
        }
        (self.next, self.echo.take(), &bitmap[..len])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_are_reported_and_a_floor_closes_them_across_the_wrap() {
        let now = Instant::default();
        let mut receiver = Receiver {
            next: 65534,
            ..Receiver::default()
        };
        let accepted =
            [65534, 0, 1, 0, 65534].map(|number| receiver.accept(now, number, AckHold::default()));
        assert_eq!(accepted, [true, true, true, false, false]);
        assert!(receiver.needs_status(now));
        assert_eq!(
            receiver.take_status(&mut [0; LINK_SPAN / 8]),
            (65535, None, &[0b110][..])
        );
        receiver.on_status(now, 0, Some(4));
        assert_eq!(
            receiver.take_status(&mut [0; LINK_SPAN / 8]),
            (2, Some(4), &[][..])
        );
    }
}
