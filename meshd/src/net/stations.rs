//! The stations that a radio hears.
//!
//! `wl-nl80211` reads the 32-bit airtime metric of an 802.11s station as 16 bits and gives up on
//! the whole station, so the few attributes that we need are read here.

use std::time::Duration;

use meshcore::wire::MacAddress;
use meshcore::{Dbm, StationReading};
use netlink_packet_generic::{GenlFamily, GenlHeader};
use rtnetlink::packet_core::{
    DecodeError, DefaultNla, Emitable, NlasIterator, ParseableParametrized,
};

/// From linux/nl80211.h.
const GET_STATION: u8 = 17;
const ATTR_IFINDEX: u16 = 3;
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

/// The request for an interface's stations, or one answer to it, as its attributes' bytes.
#[derive(Clone, Debug)]
pub(super) struct StationMessage(Vec<u8>);

fn attribute(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    let found = NlasIterator::new(bytes)
        .map_while(Result::ok)
        .find(|attribute| attribute.kind() == kind)?;
    let len = found.length().into();
    found.into_inner().get(4..len)
}

fn number(bytes: &[u8], kind: u16) -> Option<u32> {
    Some(u32::from_ne_bytes(*attribute(bytes, kind)?.first_chunk()?))
}

impl StationMessage {
    pub fn request(interface: u32) -> Self {
        let index = DefaultNla::new(ATTR_IFINDEX, interface.to_ne_bytes().into());
        let mut bytes = vec![0; index.buffer_len()];
        index.emit(&mut bytes);
        Self(bytes)
    }

    pub fn station(&self) -> Option<Station> {
        let info = attribute(&self.0, ATTR_STA_INFO)?;
        let signal = attribute(info, INFO_SIGNAL)
            .and_then(<[u8]>::first)
            .map(|byte| Dbm(byte.cast_signed()));
        let bitrate =
            attribute(info, INFO_TX_BITRATE).and_then(|rate| number(rate, RATE_BITRATE32));
        let mut reading =
            StationReading::new(MacAddress(*attribute(&self.0, ATTR_MAC)?.first_chunk()?));
        // Drivers that do not measure say 0.
        reading.signal = signal.filter(|signal| signal.0 < 0);
        reading.tx_kbps = bitrate.map(|units| units.saturating_mul(KBPS_PER_BITRATE_UNIT));
        reading.tx_packets = number(info, INFO_TX_PACKETS);
        reading.tx_retries = number(info, INFO_TX_RETRIES);
        reading.tx_failed = number(info, INFO_TX_FAILED);
        let silence = Duration::from_millis(number(info, INFO_INACTIVE_TIME).unwrap_or(0).into());
        Some(Station { reading, silence })
    }
}

impl GenlFamily for StationMessage {
    fn family_name() -> &'static str {
        "nl80211"
    }

    fn version(&self) -> u8 {
        1
    }

    fn command(&self) -> u8 {
        GET_STATION
    }
}

impl Emitable for StationMessage {
    fn buffer_len(&self) -> usize {
        self.0.len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        buffer[..self.0.len()].copy_from_slice(&self.0);
    }
}

impl ParseableParametrized<[u8], GenlHeader> for StationMessage {
    fn parse_with_param(bytes: &[u8], _: GenlHeader) -> Result<Self, DecodeError> {
        Ok(Self(bytes.to_vec()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(attributes: &[(u16, &[u8])]) -> Vec<u8> {
        let attributes: Vec<_> = attributes
            .iter()
            .map(|&(kind, value)| DefaultNla::new(kind, value.into()))
            .collect();
        let mut bytes = vec![0; attributes.as_slice().buffer_len()];
        attributes.as_slice().emit(&mut bytes);
        bytes
    }

    fn station(info: &[(u16, &[u8])]) -> Station {
        StationMessage(encoded(&[
            (ATTR_MAC, &[2; 6]),
            (ATTR_STA_INFO, &encoded(info)),
        ]))
        .station()
        .unwrap()
    }

    #[test]
    fn a_station_gives_whatever_its_driver_reports() {
        let Station { reading, silence } = station(&[
            (INFO_INACTIVE_TIME, &40u32.to_ne_bytes()),
            (INFO_SIGNAL, &(-71i8).to_ne_bytes()),
            (
                INFO_TX_BITRATE,
                &encoded(&[(RATE_BITRATE32, &722u32.to_ne_bytes())]),
            ),
            (INFO_TX_PACKETS, &900u32.to_ne_bytes()),
            (INFO_TX_RETRIES, &80u32.to_ne_bytes()),
            (INFO_TX_FAILED, &7u32.to_ne_bytes()),
        ]);
        assert_eq!(
            (silence.as_millis(), reading.signal, reading.tx_kbps),
            (40, Some(Dbm(-71)), Some(72_200))
        );
        assert_eq!(
            [reading.tx_packets, reading.tx_retries, reading.tx_failed],
            [900, 80, 7].map(Some)
        );
        assert_eq!(
            station(&[(INFO_SIGNAL, &[0])]).reading,
            StationReading::new(MacAddress([2; 6]))
        );
    }
}
