//! What a Wi-Fi driver says of one station.

use super::Dbm;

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

impl StationReading {
    /// The packets sent since the `previous` reading and the rate in Mb/s, if there were any. A
    /// total that has fallen was reset, when the driver met the station afresh.
    pub(super) fn sent_since(&self, previous: &Self) -> Option<(u32, f32)> {
        let packets = self.tx_packets?.checked_sub(previous.tx_packets?)?;
        let kbps = self.tx_kbps.filter(|&kbps| kbps > 0 && packets > 0)?;

        Some((packets, kbps as f32 / 1000.0))
    }
}
