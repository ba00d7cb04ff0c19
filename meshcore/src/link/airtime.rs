//! What a frame takes of a shared channel. This is a physical time, and holds none of the penalties
//! that make up a link's [`crate::wire::Cost`].

use std::time::Duration;

use crate::wire::UNDERLAY_OVERHEAD;

/// The bytes that go on the air with a datagram: IPv6, UDP, LLC, and 802.11's header and checksum.
pub(super) const FRAMING: usize = UNDERLAY_OVERHEAD + 36;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Airtime {
    /// What a frame takes before and after its bytes: back-off, preamble, acknowledgement.
    pub overhead_us: f32,
    pub mbps: f32,
}

impl Airtime {
    /// Of a link that shares nothing with others.
    pub const FREE: Self = Self {
        overhead_us: 0.0,
        mbps: f32::INFINITY,
    };

    /// For a datagram of `len` bytes.
    pub fn of(self, len: usize) -> Duration {
        Duration::from_micros((self.overhead_us + ((len + FRAMING) * 8) as f32 / self.mbps) as u64)
    }

    /// The same where a frame takes so many transmissions on average.
    pub fn times(self, tries: f32) -> Self {
        Self {
            overhead_us: self.overhead_us * tries,
            mbps: self.mbps / tries,
        }
    }

    pub fn is_free(self) -> bool {
        self == Self::FREE
    }
}
