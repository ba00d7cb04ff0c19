//! The settings for guests, and the access point that `meshd guests start` adds to them.

use anyhow::{Result, ensure};
use meshcore::identity::Name;
use serde::{Deserialize, Serialize};

use crate::access::hostapd::GuestRadio;
use crate::settings::{InterfaceName, List, Number, Optional, Settings};

const ROOMS: usize = 16;
const SERVICES: usize = 32;

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct GuestSettings {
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

impl GuestSettings {
    pub fn port(&self) -> u16 {
        self.port.0 as u16
    }

    pub fn rooms(&self) -> Vec<Name> {
        self.rooms.0.iter().map(|room| room.0.clone()).collect()
    }

    /// Has the page and the sheet follow an access point of meshd's own, and the transport keep off
    /// its interface.
    pub fn set_access_point(&mut self, shared: &mut Settings, access_point: AccessPoint) {
        shared.reserved_interface = Some(access_point.interface.clone());
        self.interface.0 = Some(access_point.interface.clone());
        if let Some(radio) = &access_point.radio {
            self.ssid.clone_from(&radio.ssid);
            self.passphrase.clone_from(&radio.passphrase);
        }
        self.access_point = Some(access_point);
    }

    /// Fails on values that do not go together, or with the `shared` settings.
    pub fn check(&self, shared: &Settings) -> Result<()> {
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
        if let Some(AccessPoint { interface, .. }) = &self.access_point {
            ensure!(
                shared.named_interfaces().all(|used| used != interface),
                "{interface} cannot carry both the mesh and guests"
            );
        }
        ensure!(
            self.interface.0.is_none() || (shared.chat.enabled && shared.tunnel.enabled),
            "guests need chat; set `chat.enabled` and `tunnel.enabled` to true"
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

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct PublicRoom(Name);

impl TryFrom<String> for PublicRoom {
    type Error = anyhow::Error;

    fn try_from(name: String) -> Result<Self> {
        ensure!(
            !name.trim().starts_with(['+', '@']),
            "only public rooms can be opened to guests"
        );
        crate::text::name(name.trim().trim_start_matches('#')).map(Self)
    }
}
