//! The rate of a link's datagrams in one direction.

use crate::Instant;
use crate::tuning::arq::STREAM_KBPS;
use crate::tuning::presence::TRAFFIC_MEMORY;

/// A moving average, of which the packet path only raises a count.
#[derive(Clone, Copy)]
pub(super) struct TrafficMeter {
    bytes: u64,
    counted_since: Instant,
    earlier_kbps: f32,
}

impl TrafficMeter {
    pub fn new(now: Instant) -> Self {
        Self {
            bytes: 0,
            counted_since: now,
            earlier_kbps: 0.0,
        }
    }

    pub fn count(&mut self, bytes: usize) {
        self.bytes += bytes as u64;
    }

    pub fn kbps(&self, now: Instant) -> f32 {
        let span = now - self.counted_since;
        if span.is_zero() {
            return self.earlier_kbps;
        }
        let recent = self.bytes as f32 / 125.0 / span.as_secs_f32();
        let weight = 1.0 - (-span.div_duration_f32(TRAFFIC_MEMORY)).exp();
        self.earlier_kbps + weight * (recent - self.earlier_kbps)
    }

    pub fn is_stream(&self, now: Instant) -> bool {
        self.kbps(now) > STREAM_KBPS
    }

    /// Call every few seconds, so that old traffic fades.
    pub fn review(&mut self, now: Instant) {
        *self = Self {
            earlier_kbps: self.kbps(now),
            ..Self::new(now)
        };
    }
}
