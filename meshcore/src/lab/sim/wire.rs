//! One direction of a simulated link.

use std::time::Duration;

use crate::{Instant, Random};

/// The delay, loss and rate of one direction of a link in a [`super::World`].
#[derive(Clone, Copy, Debug)]
pub struct Wire {
    /// The time that every datagram takes.
    pub delay: Duration,
    /// A further random delay up to this, which reorders.
    pub jitter: Duration,
    /// The share of unicasts that are lost.
    pub loss: f64,
    /// The share of broadcasts that are lost.
    pub broadcast_loss: f64,
    /// A length in bytes, and the further share of longer datagrams that are lost.
    pub long_loss: (usize, f64),
    /// The share of datagrams that arrive twice.
    pub duplication: f64,
    /// Datagrams queue for a wire with a rate.
    pub bits_per_second: Option<u64>,
    /// Nothing leaves before this; set it to pause the wire.
    pub busy_until: Instant,
}

impl Default for Wire {
    fn default() -> Self {
        Self {
            delay: Duration::from_micros(300),
            jitter: Duration::ZERO,
            loss: 0.0,
            broadcast_loss: 0.0,
            long_loss: (usize::MAX, 0.0),
            duplication: 0.0,
            bits_per_second: None,
            busy_until: Instant::default(),
        }
    }
}

impl Wire {
    /// A wire that loses this share of all datagrams.
    pub fn lossy(loss: f64) -> Self {
        Self {
            loss,
            broadcast_loss: loss,
            ..Self::default()
        }
    }

    /// A radio link that passes this share of frames and, like 802.11, tries a unicast four times.
    pub fn radio(delivery: f64) -> Self {
        Self {
            loss: (1.0 - delivery).powi(4),
            ..Self::lossy(1.0 - delivery)
        }
    }

    /// When each copy of a datagram arrives.
    pub(super) fn carry(
        &mut self,
        now: Instant,
        random: &mut Random,
        len: usize,
        broadcast: bool,
    ) -> Vec<Instant> {
        let airtime = self.bits_per_second.map_or(0, |rate| {
            (len + super::world::HEADERS) as u64 * 8_000_000 / rate
        });
        self.busy_until = self.busy_until.max(now) + Duration::from_micros(airtime);
        let loss = if broadcast {
            self.broadcast_loss
        } else {
            self.loss
        };
        let (long_len, long_loss) = self.long_loss;
        let lost = random.fraction() < loss || (len > long_len && random.fraction() < long_loss);
        let copies = if lost {
            0
        } else {
            1 + usize::from(random.fraction() < self.duplication)
        };
        (0..copies)
            .map(|_| self.busy_until + self.delay + random.up_to(self.jitter))
            .collect()
    }
}
