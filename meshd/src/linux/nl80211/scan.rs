//! Scanning, and the cells in the kernel's table of what a radio has heard.

use std::io;
use std::time::Duration;

use meshcore::identity::{Channel, WifiMode};
use meshcore::wire::MacAddress;
use wl_nl80211::{Nl80211Attr as Attr, Nl80211Command as Command};

use super::capabilities::channel_at;
use super::message::{Attributes, raw};
use super::{CellRequest, Radios};

/// From linux/nl80211.h.
const ATTR_IE: u16 = 42;
pub(super) const ATTR_BSS: u16 = 47;
const BSS_BSSID: u16 = 1;
const BSS_FREQUENCY: u16 = 2;
const BSS_CAPABILITY: u16 = 5;
pub(super) const BSS_ELEMENTS: u16 = 6;
const BSS_STATUS: u16 = 9;
const BSS_SEEN_MS_AGO: u16 = 10;

/// From IEEE 802.11.
const CAPABILITY_IBSS: u16 = 2;
const ELEMENT_SSID: u8 = 0;
const ELEMENT_RATES: u8 = 1;
const ELEMENT_EXTENDED_RATES: u8 = 50;
const ELEMENT_MESH_ID: u8 = 114;
const BASIC_RATE: u8 = 0x80;
const KBPS_PER_RATE_UNIT: u32 = 500;

/// An ad-hoc cell, or one station of an 802.11s cell.
#[derive(Clone, Debug, PartialEq)]
pub struct Bss {
    pub bssid: MacAddress,
    pub channel: Channel,
    /// Since it was last heard.
    pub age: Duration,
    /// The radio is in this ad-hoc cell.
    pub is_joined: bool,
    pub(super) lowest_basic_kbps: Option<u32>,
}

/// The id and content of each information element.
fn elements(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> + Clone {
    std::iter::from_fn(move || {
        let (&[id, len], rest) = bytes.split_first_chunk()?;
        let (content, rest) = rest.split_at_checked(len.into())?;
        bytes = rest;
        Some((id, content))
    })
}

impl Bss {
    /// One entry of the table, if it has this mode and name.
    pub(super) fn parse(entry: Attributes<'_>, mode: WifiMode, name: &str) -> Option<Self> {
        let bss = entry.get(ATTR_BSS)?;
        let elements = elements(bss.get(BSS_ELEMENTS)?.0);
        let has_name_in = |id| elements.clone().any(|found| found == (id, name.as_bytes()));
        let is_ad_hoc = u16::from_ne_bytes(bss.array(BSS_CAPABILITY)?) & CAPABILITY_IBSS != 0;
        let is_ours = match mode {
            WifiMode::Ibss => is_ad_hoc && has_name_in(ELEMENT_SSID),
            WifiMode::Mesh => has_name_in(ELEMENT_MESH_ID),
        };
        let basic_kbps = elements
            .filter(|(id, _)| [ELEMENT_RATES, ELEMENT_EXTENDED_RATES].contains(id))
            .flat_map(|(_, rates)| rates)
            .filter_map(|rate| rate.checked_sub(BASIC_RATE))
            .map(|units| u32::from(units) * KBPS_PER_RATE_UNIT);
        is_ours.then_some(Self {
            bssid: MacAddress(bss.array(BSS_BSSID)?),
            channel: channel_at(bss.number(BSS_FREQUENCY)?)?,
            age: Duration::from_millis(bss.number(BSS_SEEN_MS_AGO)?.into()),
            is_joined: bss.get(BSS_STATUS).is_some(),
            lowest_basic_kbps: basic_kbps.min(),
        })
    }
}

impl Radios {
    /// Starts an active scan for cells with the name of `cell`. The radio is deaf to its own cell
    /// for some tens of milliseconds for each other channel.
    pub async fn scan(&self, index: u32, cell: &CellRequest, on: &[Channel]) -> io::Result<()> {
        let frequencies = on.iter().map(|channel| channel.megahertz());
        let mut attributes = vec![Attr::ScanFrequencies(frequencies.collect())];
        if cell.mode == WifiMode::Ibss {
            attributes.push(Attr::ScanSsids(vec![cell.name.clone()]));
        } else {
            // 802.11s stations answer only a probe with a mesh ID and an empty SSID.
            let mesh_id = [
                &[ELEMENT_MESH_ID, cell.name.len() as u8],
                cell.name.as_bytes(),
            ];
            attributes.push(Attr::ScanSsids(vec![String::new()]));
            attributes.push(raw(ATTR_IE, mesh_id.concat()));
        }
        self.command(Command::TriggerScan, index, &attributes).await
    }

    /// What the radio has heard with the mode and name of `cell`, on any channel.
    pub async fn cells(&self, index: u32, cell: &CellRequest) -> Vec<Bss> {
        let entries = self.dump(Command::GetScan, &[Attr::IfIndex(index)]).await;
        (entries.iter().flatten())
            .filter_map(|entry| Bss::parse(entry.attributes(), cell.mode, &cell.name))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::message::encode;
    use super::*;

    fn parse(capability: u16, elements: &[u8], mode: WifiMode) -> Option<Bss> {
        let bss = encode(&[
            raw(BSS_BSSID, [2; 6]),
            raw(BSS_FREQUENCY, 2437u32.to_ne_bytes()),
            raw(BSS_CAPABILITY, capability.to_ne_bytes()),
            raw(BSS_ELEMENTS, elements),
            raw(BSS_SEEN_MS_AGO, 70u32.to_ne_bytes()),
        ]);
        Bss::parse(Attributes(&encode(&[raw(ATTR_BSS, bss)])), mode, "ours")
    }

    #[test]
    fn only_cells_of_our_mode_and_name_count() {
        let ad_hoc = b"\x00\x04ours\x01\x03\x02\x98\x8c";
        let expected = Bss {
            bssid: MacAddress([2; 6]),
            channel: 6.try_into().unwrap(),
            age: Duration::from_millis(70),
            is_joined: false,
            lowest_basic_kbps: Some(6000),
        };
        assert_eq!(parse(2, ad_hoc, WifiMode::Ibss), Some(expected));
        assert_eq!(parse(1, ad_hoc, WifiMode::Ibss), None, "an access point");
        assert_eq!(parse(2, ad_hoc, WifiMode::Mesh), None);
        assert_eq!(parse(2, b"\x00\x06ours-2", WifiMode::Ibss), None);
        assert_eq!(parse(2, b"\x00\x09ours", WifiMode::Ibss), None);
        assert!(parse(0, b"\x00\x00\x72\x04ours", WifiMode::Mesh).is_some());
    }
}
