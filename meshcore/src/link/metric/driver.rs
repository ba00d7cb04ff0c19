//! What a Wi-Fi driver says of one station, and the air time that its counts show.

use super::Dbm;
use crate::Instant;
use crate::tuning::metric::{DRIVER_HALF_WEIGHT_PACKETS, DRIVER_MEMORY};
use crate::wire::MacAddress;

/// One entry of a station dump. A driver may leave out any part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StationReading {
    /// The station's hardware address.
    pub mac: MacAddress,
    /// The RSSI of its last frame. Give it only if that frame came since the last reading.
    pub signal: Option<Dbm>,
    /// The rate of our last frame to it.
    pub tx_kbps: Option<u32>,
    /// The running total of packets sent to it.
    pub tx_packets: Option<u32>,
    /// The running total of retransmissions to it.
    pub tx_retries: Option<u32>,
    /// The running total of packets for it that the radio gave up on.
    pub tx_failed: Option<u32>,
}

impl StationReading {
    /// A reading that says nothing yet.
    pub fn new(mac: MacAddress) -> Self {
        Self {
            mac,
            signal: None,
            tx_kbps: None,
            tx_packets: None,
            tx_retries: None,
            tx_failed: None,
        }
    }
}

/// What the driver has lately done to get our frames to one station.
#[derive(Clone, Copy)]
pub(super) struct DriverStats {
    pub mbps: f32,
    /// Transmissions for each packet that arrived.
    pub tries: f32,
    /// From 0 to 1, by how many packets it rests on.
    pub weight: f32,
}

/// Sums over recent readings, in which older ones count for less.
#[derive(Default)]
pub(super) struct DriverCounts {
    previous: Option<StationReading>,
    read_at: Instant,
    packets: f32,
    retries: f32,
    failed: f32,
    /// The sum over packets of the microseconds that one bit took.
    bit_time: f32,
    /// When a reading last showed that a packet was given up.
    pub failed_at: Option<Instant>,
}

impl DriverCounts {
    /// Returns the packets sent since the last reading, and their rate in Mb/s, if there were any.
    pub fn add(&mut self, now: Instant, reading: StationReading) -> Option<(u32, f32)> {
        let previous = self.previous.replace(reading)?;
        // A total that has fallen was reset, when the driver met the station afresh.
        let growth = |total: fn(&StationReading) -> Option<u32>| {
            total(&reading)?.checked_sub(total(&previous)?)
        };
        if growth(|station| station.tx_failed) > Some(0) {
            self.failed_at = Some(now);
        }
        let packets = growth(|station| station.tx_packets).filter(|&packets| packets > 0)?;
        let mbps = reading.tx_kbps.filter(|&kbps| kbps > 0)? as f32 / 1000.0;
        let kept = self.kept(now);
        self.read_at = now;
        self.packets = self.packets * kept + packets as f32;
        self.retries =
            self.retries * kept + growth(|station| station.tx_retries).unwrap_or(0) as f32;
        self.failed = self.failed * kept
            + growth(|station| station.tx_failed)
                .unwrap_or(0)
                .min(packets) as f32;
        self.bit_time = self.bit_time * kept + packets as f32 / mbps;
        Some((packets, mbps))
    }

    fn kept(&self, now: Instant) -> f32 {
        (-(now - self.read_at).div_duration_f32(DRIVER_MEMORY)).exp()
    }

    pub fn driver_stats(&self, now: Instant) -> Option<DriverStats> {
        let recent = self.packets * self.kept(now);
        (recent >= 1.0).then(|| DriverStats {
            mbps: self.packets / self.bit_time,
            tries: (self.packets + self.retries)
                / (self.packets - self.failed).max(self.packets / 10.0),
            weight: recent / (recent + DRIVER_HALF_WEIGHT_PACKETS),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retries_and_failures_count_and_a_reset_of_the_totals_does_not() {
        let mut counts = DriverCounts::default();
        let now = Instant::default();
        for (packets, retries, failed) in [(1000, 1000, 0), (1100, 1060, 20), (3, 0, 0)] {
            let tx_packets = Some(packets);
            let tx_retries = Some(retries);
            let tx_failed = Some(failed);
            let blank = StationReading::new(MacAddress([0; 6]));
            counts.add(
                now,
                StationReading {
                    tx_kbps: Some(8000),
                    tx_packets,
                    tx_retries,
                    tx_failed,
                    ..blank
                },
            );
        }
        let driver_stats = counts.driver_stats(now).unwrap();
        assert_eq!((driver_stats.mbps, driver_stats.tries), (8.0, 2.0));
    }
}
