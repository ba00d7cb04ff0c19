//! What the layers above the links may spend on floods and other traffic of their own.

use std::time::Duration;

use crate::tuning::channel::*;

/// A flood goes out on every interface, so this is the tightest of their budgets. The default is
/// that of an idle cable.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Budget {
    density: f32,
    load: f32,
    wait: Duration,
}

impl Budget {
    pub fn new(density: f32, load: f32, wait: Duration) -> Self {
        Self {
            density,
            load,
            wait,
        }
    }

    pub fn tightest(self, other: Self) -> Self {
        Self::new(
            self.density.max(other.density),
            self.load.max(other.load),
            self.wait.max(other.wait),
        )
    }

    /// The factor by which the timeouts of floods and handshakes are longer than on an idle cable.
    pub fn stretch(&self) -> u32 {
        (1.0 + self.density + self.wait.div_duration_f32(WAIT_PER_STRETCH))
            .min(LONGEST_STRETCH)
            .round() as u32
    }

    /// The data packets that must have used a path before a flood is spent on improving it.
    pub fn packets_per_flood(&self) -> u32 {
        (PACKETS_PER_FLOOD * self.density) as u32 * self.stretch()
    }

    /// The least pause after a flood of ours.
    pub fn flood_spacing(&self) -> Duration {
        self.wait
            .mul_f32(WAITS_BETWEEN_FLOODS * self.density * self.load)
            .min(LONGEST_FLOOD_SPACING)
    }

    /// The pause between two exchanges that every neighbour may want at once. It is twice `unit` on
    /// an idle channel with many neighbours, and zero with few.
    pub fn turn(&self, unit: Duration) -> Duration {
        (unit * self.stretch()).mul_f32(self.density.powi(2))
    }

    /// How many redundant copies to send: `most` on an idle channel, falling to `least` at half
    /// load.
    pub fn copies(&self, most: usize, least: usize) -> usize {
        most - (most.saturating_sub(least) as f32 * self.scarcity()).round() as usize
    }

    fn scarcity(&self) -> f32 {
        (2.0 * self.load * self.density).min(1.0)
    }

    /// The share of packets that are dropped and not sent another way when their link fails. Far
    /// past what the channel can carry, a second copy only makes every packet later.
    pub fn rerouting_loss(&self) -> f32 {
        (self.wait.div_duration_f32(HOPELESS_WAIT) * 2.0 - 1.0).clamp(0.0, 1.0) * self.density
    }

    /// The time over which to spread something that all hosts would do together. It is `longest` at
    /// full load.
    pub fn spread(&self, longest: Duration) -> Duration {
        longest.mul_f32(self.density * self.load)
    }
}
