//! The core's only source of randomness.

use std::time::Duration;

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use zeroize::Zeroizing;

/// A cryptographic generator. Keys come from it, so outside tests its seed must come from the
/// operating system.
pub struct Random(ChaCha20Rng);

impl Random {
    /// A generator with this seed.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(ChaCha20Rng::from_seed(seed))
    }

    /// A predictable generator for tests and simulations.
    pub fn insecure(seed: u64) -> Self {
        Self(ChaCha20Rng::seed_from_u64(seed))
    }

    /// An independent generator, seeded from this one.
    pub fn fork(&mut self) -> Self {
        let mut seed = Zeroizing::new([0; 32]);
        self.fill_secret(&mut *seed);
        Self::from_seed(*seed)
    }

    /// Fills `bytes` for use as a key, and then replaces the generator's state, from which they
    /// could otherwise be computed again.
    pub(crate) fn fill_secret(&mut self, bytes: &mut [u8]) {
        self.fill(bytes);
        let seed = Zeroizing::new(self.bytes());
        self.0 = ChaCha20Rng::from_seed(*seed);
    }

    /// Fills `bytes` with values that need not stay secret.
    pub fn fill(&mut self, bytes: &mut [u8]) {
        self.0.fill_bytes(bytes);
    }

    /// Random bytes that need not stay secret.
    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(&mut bytes);
        bytes
    }

    /// Uniform over all values.
    pub fn u32(&mut self) -> u32 {
        self.0.next_u32()
    }

    /// Uniform in `0.0..1.0`.
    pub fn fraction(&mut self) -> f64 {
        f64::from(self.u32()) / (f64::from(u32::MAX) + 1.0)
    }

    /// Uniform in `0..bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        (self.fraction() * bound as f64) as usize
    }

    /// Uniform from zero to `span`.
    pub fn up_to(&mut self, span: Duration) -> Duration {
        span.mul_f64(self.fraction())
    }

    /// Between three quarters of `span` and all of it, so that nodes do not fall into step.
    pub fn jitter(&mut self, span: Duration) -> Duration {
        span - self.up_to(span / 4)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_state_after_a_secret_no_longer_leads_to_it() {
        let mut random = Random::insecure(1);
        let mut secret = [0; 32];
        random.fill_secret(&mut secret);
        let mut rewound = Random::from_seed(random.0.get_seed());
        assert!(
            !rewound
                .bytes::<4096>()
                .windows(32)
                .any(|window| window == secret)
        );
    }
}
