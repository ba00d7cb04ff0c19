//! The stations that a radio hears.

use std::io;
use std::time::Duration;

use meshcore::wire::MacAddress;
use meshcore::{Dbm, StationReading};
use wl_nl80211::{Nl80211Attr as Attr, Nl80211Command as Command};

use super::message::Attributes;
use super::{Radios, Role};

/// From linux/nl80211.h.
const ATTR_MAC: u16 = 6;
const ATTR_STA_INFO: u16 = 21;
const INFO_INACTIVE_TIME: u16 = 1;
const INFO_SIGNAL: u16 = 7;
const INFO_TX_BITRATE: u16 = 8;
const INFO_TX_PACKETS: u16 = 10;
const INFO_TX_RETRIES: u16 = 11;
const INFO_TX_FAILED: u16 = 12;
const RATE_BITRATE32: u16 = 5;
const KBPS_PER_BITRATE_UNIT: u32 = 100;

#[derive(Debug, PartialEq)]
pub struct Station {
    /// The signal in it is that of the station's last frame, however old that is.
    pub reading: StationReading,
    /// Since its last frame.
    pub silence: Duration,
}

impl Station {
    /// One entry in the station dump of a radio in this `role`.
    pub(super) fn parse(entry: Attributes<'_>, role: Role) -> Option<Self> {
        let info = entry.get(ATTR_STA_INFO)?;
        let inactive_ms = info.number(INFO_INACTIVE_TIME);
        // In ad-hoc mode brcmfmac, the driver of a Raspberry Pi's own radio, gives every station
        // the signal, rate and counts of the whole radio. Such an entry has no inactive time.
        if role == Role::Adhoc && inactive_ms.is_none() {
            return None;
        }
        let signal = info.array(INFO_SIGNAL).map(i8::from_ne_bytes);
        let bitrate = (info.get(INFO_TX_BITRATE)).and_then(|rate| rate.number(RATE_BITRATE32));
        let mut reading = StationReading::new(MacAddress(entry.array(ATTR_MAC)?));
        // Drivers that do not measure say 0.
        reading.signal = signal.filter(|&dbm| dbm < 0).map(Dbm);
        reading.tx_kbps = bitrate.map(|units| units.saturating_mul(KBPS_PER_BITRATE_UNIT));
        reading.tx_packets = info.number(INFO_TX_PACKETS);
        reading.tx_retries = info.number(INFO_TX_RETRIES);
        reading.tx_failed = info.number(INFO_TX_FAILED);
        let silence = Duration::from_millis(inactive_ms.unwrap_or(0).into());
        Some(Self { reading, silence })
    }
}

impl Radios {
    /// The stations of which a radio in this `role` has readings.
    pub async fn stations(&self, index: u32, role: Role) -> Vec<Station> {
        let entries = self
            .dump(Command::GetStation, &[Attr::IfIndex(index)])
            .await;
        (entries.iter().flatten())
            .filter_map(|entry| Station::parse(entry.attributes(), role))
            .collect()
    }

    /// Makes a radio meet a station afresh. When a peer rejoins within seconds, the kernel keeps
    /// the old block-acknowledgement window for it, and silently drops up to 2048 of its frames as
    /// out of date.
    pub async fn forget_station(&self, index: u32, mac: MacAddress) -> io::Result<()> {
        self.command(Command::DelStation, index, &[Attr::Mac(mac.0)])
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::super::message::{encode, raw};
    use super::*;

    fn station(role: Role, info: &[Attr]) -> Option<Station> {
        let entry = encode(&[raw(ATTR_MAC, [2; 6]), raw(ATTR_STA_INFO, encode(info))]);
        Station::parse(Attributes(&entry), role)
    }

    fn bitrate(units: u32) -> Attr {
        let rate = [raw(RATE_BITRATE32, units.to_ne_bytes())];
        raw(INFO_TX_BITRATE, encode(&rate))
    }

    #[test]
    fn a_station_gives_whatever_its_driver_reports() {
        let info = [
            raw(INFO_INACTIVE_TIME, 40u32.to_ne_bytes()),
            raw(INFO_SIGNAL, (-71i8).to_ne_bytes()),
            bitrate(722),
            raw(INFO_TX_PACKETS, 900u32.to_ne_bytes()),
            raw(INFO_TX_RETRIES, 80u32.to_ne_bytes()),
            raw(INFO_TX_FAILED, 7u32.to_ne_bytes()),
        ];
        let Station { reading, silence } = station(Role::Adhoc, &info).unwrap();
        assert_eq!(
            (silence.as_millis(), reading.signal, reading.tx_kbps),
            (40, Some(Dbm(-71)), Some(72_200))
        );
        assert_eq!(
            [reading.tx_packets, reading.tx_retries, reading.tx_failed],
            [900, 80, 7].map(Some)
        );
        let unmeasured = station(Role::Station, &[raw(INFO_SIGNAL, [0])]).unwrap();
        assert_eq!(unmeasured.reading, StationReading::new(MacAddress([2; 6])));
    }

    #[test]
    fn the_whole_radios_figures_are_not_taken_for_an_ad_hoc_stations() {
        let from_a_pi = [
            bitrate(240),
            raw(INFO_SIGNAL, (-48i8).to_ne_bytes()),
            raw(INFO_TX_PACKETS, 900u32.to_ne_bytes()),
            raw(INFO_TX_FAILED, 7u32.to_ne_bytes()),
        ];
        assert_eq!(station(Role::Adhoc, &from_a_pi), None);
        // An access point's client has only one station, so there the figures are that station's.
        assert!(station(Role::Station, &from_a_pi).is_some());
    }
}
