//! The settings for guests, and the access point that `meshd guests start` adds to them.

use anyhow::{Result, ensure};
use meshcore::identity::{Channel, Name};
use serde::{Deserialize, Serialize};

use super::values::{InterfaceName, List, Number, Optional, PublicRoom};

const ROOMS: usize = 16;
const SERVICES: usize = 32;

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Guests {
    pub interface: Optional<InterfaceName>,
    port: Number<1, 65535>,
    rooms: List<PublicRoom>,
    pub ssid: String,
    pub passphrase: String,
    pub survey: bool,
    pub uploads: bool,
    pub upload_mib: Number<1, 256>,
    pub services: List<GuestService>,
    pub internet_kbps: Number<0, 10_000_000>,
    /// Present if meshd runs the guests' network itself.
    #[serde(skip)]
    pub access_point: Option<AccessPoint>,
}

impl Guests {
    pub fn port(&self) -> u16 {
        self.port.0 as u16
    }

    pub fn rooms(&self) -> Vec<Name> {
        self.rooms.0.iter().map(|room| room.0.clone()).collect()
    }

    /// Has the page and the sheet follow an access point of meshd's own.
    pub fn set_access_point(&mut self, access_point: AccessPoint) {
        self.interface.0 = Some(access_point.interface.clone());
        if let Some(radio) = &access_point.radio {
            self.ssid.clone_from(&radio.ssid);
            self.passphrase.clone_from(&radio.passphrase);
        }
        self.access_point = Some(access_point);
    }

    pub(super) fn check(&self) -> Result<()> {
        ensure!(
            self.services.0.len() <= SERVICES,
            "`guests.services` may list {SERVICES} services"
        );
        ensure!(
            self.interface.0.is_none() || (1..=ROOMS).contains(&self.rooms.0.len()),
            "`guests.rooms` must list 1 to {ROOMS} rooms"
        );
        ensure!(
            self.access_point.is_none() || self.port() != 53,
            "`guests.port` cannot be 53, which the guests' name server has"
        );
        Ok(())
    }
}

/// A TCP port of a member that guests may reach.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct GuestService {
    pub member: Name,
    pub port: u16,
}

impl TryFrom<String> for GuestService {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parse = |text: &str| {
            let (member, port) = text.rsplit_once(':')?;
            Some(Self {
                member: crate::text::name(member.trim_end_matches(".mesh")).ok()?,
                port: port
                    .trim_end_matches("/tcp")
                    .parse()
                    .ok()
                    .filter(|&port| port > 0)?,
            })
        };
        parse(&text.trim().to_lowercase())
            .ok_or("write each as MEMBER:PORT, such as \"timetable:80\"; only TCP is passed on")
    }
}

/// A network for guests that meshd runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccessPoint {
    pub interface: InterfaceName,
    /// Absent for a cable that leads to an access point of another make.
    pub radio: Option<GuestRadio>,
}

/// What hostapd is told.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GuestRadio {
    pub ssid: String,
    /// Empty for an open network.
    pub passphrase: String,
    pub channel: Channel,
    /// Without one, the host's own regulatory domain holds.
    pub country: Option<String>,
}

impl GuestRadio {
    pub const SSID_BYTES: usize = 32;

    /// Fails on what 802.11 does not allow, which includes all that could break hostapd's file.
    pub fn check(&self) -> Result<()> {
        ensure!(
            (1..=Self::SSID_BYTES).contains(&self.ssid.len())
                && !self.ssid.contains(crate::text::is_hidden),
            "a Wi-Fi name has 1 to {} bytes, and no control characters",
            Self::SSID_BYTES
        );
        let is_printable = self
            .passphrase
            .bytes()
            .all(|byte| matches!(byte, b' '..=b'~'));
        ensure!(
            self.passphrase.is_empty()
                || ((8..=63).contains(&self.passphrase.len()) && is_printable),
            "a Wi-Fi passphrase has 8 to 63 ASCII characters"
        );
        let is_code =
            |code: &String| code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_uppercase());
        ensure!(
            self.country.iter().all(is_code),
            "a country is written as two letters, such as GB"
        );
        Ok(())
    }
}
