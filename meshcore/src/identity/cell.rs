//! The Wi-Fi cell that a network's members share. It is part of the network, so every holder of an
//! invite finds it.

use std::fmt;
use std::str::FromStr;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::Network;
use crate::Random;
use crate::crypto::hash;
use crate::wire::MacAddress;

/// How radios form a cell without an access point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum WifiMode {
    /// Ad-hoc mode, which more radios have than 802.11s.
    #[default]
    #[serde(rename = "ibss")]
    Ibss,
    /// An 802.11s mesh point with its own forwarding turned off.
    #[serde(rename = "802.11s")]
    Mesh,
}

impl fmt::Display for WifiMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Ibss {
            "ad-hoc (IBSS)"
        } else {
            "802.11s"
        })
    }
}

impl FromStr for WifiMode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "ibss" | "adhoc" | "ad-hoc" => Ok(Self::Ibss),
            "802.11s" | "mesh" => Ok(Self::Mesh),
            _ => Err("the modes are ibss and 802.11s"),
        }
    }
}

/// A 20 MHz channel that needs no radar detection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub struct Channel(u8);

const CHANNELS: &str = "the channels are 1 to 13, 36, 40, 44, 48, 149, 153, 157, 161 and 165";

impl Channel {
    /// The channel's number.
    pub fn number(self) -> u8 {
        self.0
    }

    /// The channel's centre frequency.
    pub fn megahertz(self) -> u32 {
        u32::from(self.0) * 5 + if self.0 < 14 { 2407 } else { 5000 }
    }
}

impl TryFrom<u8> for Channel {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        matches!(
            number,
            1..=13 | 36 | 40 | 44 | 48 | 149 | 153 | 157 | 161 | 165
        )
        .then_some(Self(number))
        .ok_or(CHANNELS)
    }
}

impl FromStr for Channel {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse::<u8>().map_err(|_| CHANNELS)?.try_into()
    }
}

/// The mode and the channel of a network's radios.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cell {
    /// Ad-hoc or 802.11s.
    pub mode: WifiMode,
    /// The channel that all members use.
    pub channel: Channel,
}

impl Cell {
    /// Ad-hoc, on one of the three channels that overlap no other and are allowed everywhere.
    pub fn pick(random: &mut Random) -> Self {
        Self {
            mode: WifiMode::Ibss,
            channel: Channel([1, 6, 11][random.below(3)]),
        }
    }
}

impl Network {
    /// The SSID or mesh ID. It is broadcast in the clear, so it does not show the network's name.
    pub fn cell_name(&self) -> String {
        format!(
            "meshd-{}",
            HEXLOWER.encode(&hash::<4>("meshd cell", &[&self.authority.0]))
        )
    }

    /// Fixed, so that cells formed apart are already the same cell when they meet.
    pub fn bssid(&self) -> MacAddress {
        let mut bytes = hash::<6>("meshd bssid", &[&self.authority.0]);
        // Locally administered and unicast.
        bytes[0] = 0x02;
        MacAddress(bytes)
    }
}
