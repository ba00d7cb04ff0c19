//! A bulk transfer as the mesh sees one: Reno's window, with an acknowledgement for every second
//! segment. A lost segment halves the window, and a new one takes its place.

use std::collections::BTreeSet;

use super::clock::Micros;

/// The silence after which everything in flight counts as lost.
pub const TIMEOUT: Micros = 500_000;
/// So many later segments may overtake one before it counts as lost.
const REORDERING: u32 = 8;

pub struct Transfer {
    window: f64,
    slow_start_until: f64,
    next: u32,
    in_flight: BTreeSet<u32>,
    /// Losses below this number have been answered already.
    recovering_until: u32,
    pub heard_at: Micros,
    /// The segments that have arrived since the last acknowledgement was sent.
    unacknowledged: Vec<u32>,
}

impl Default for Transfer {
    fn default() -> Self {
        Self {
            window: 10.0,
            slow_start_until: f64::INFINITY,
            next: 0,
            in_flight: BTreeSet::new(),
            recovering_until: 0,
            heard_at: 0,
            unacknowledged: Vec::new(),
        }
    }
}

impl Transfer {
    /// The number of the next segment, if the window has room for it.
    pub fn take_segment(&mut self) -> Option<u32> {
        (self.in_flight.len() < self.window as usize).then(|| {
            self.next += 1;
            self.in_flight.insert(self.next);
            self.next
        })
    }

    /// Returns the segments to acknowledge now, if any.
    pub fn on_segment(&mut self, number: u32) -> Option<Vec<u32>> {
        self.unacknowledged.push(number);
        (self.unacknowledged.len() > 1).then(|| std::mem::take(&mut self.unacknowledged))
    }

    pub fn on_ack(&mut self, now: Micros, numbers: &[u32]) {
        self.heard_at = now;
        for number in numbers {
            self.in_flight.remove(number);
            self.window += if self.window < self.slow_start_until {
                1.0
            } else {
                self.window.recip()
            };
            self.lose_before(number.saturating_sub(REORDERING));
        }
    }

    pub fn on_timeout(&mut self, now: Micros) {
        self.heard_at = now;
        self.lose_before(self.next + 1);
    }

    fn lose_before(&mut self, number: u32) {
        let kept = self.in_flight.split_off(&number);
        let lost = std::mem::replace(&mut self.in_flight, kept);
        if lost
            .last()
            .is_some_and(|&last| last > self.recovering_until)
        {
            self.recovering_until = self.next;
            self.window = (self.window / 2.0).max(4.0);
            self.slow_start_until = self.window;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_doubles_until_a_loss_halves_it() {
        let mut transfer = Transfer::default();
        let mut round = |lost| {
            let sent: Vec<_> = std::iter::from_fn(|| transfer.take_segment()).collect();
            transfer.on_ack(0, &sent[lost..]);
            sent.len()
        };
        assert_eq!([0, 0, 2, 0].map(&mut round), [10, 20, 40, 25]);
    }
}
