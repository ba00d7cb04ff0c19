//! What a host tells of itself in a topology report.

use serde::{Deserialize, Serialize};

/// The state of a host's machine, which only the node's driver can read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    /// The major, minor and patch version of its program.
    pub version: [u16; 3],
    /// The charge of the battery that powers it, if it has one.
    pub battery_percent: Option<u8>,
    /// Whether that battery is running down.
    pub on_battery: bool,
    /// Whether its supply's voltage has lately been too low, if it can tell.
    pub undervoltage: Option<bool>,
    /// That of its hottest sensor, in degrees Celsius.
    pub temperature_c: Option<i8>,
}

/// A host's [`Health`], and what its node measures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostReport {
    /// What its driver last gave to [`crate::Node::set_health`].
    pub health: Health,
    /// The time since its node started.
    pub uptime_s: u32,
    /// What it has lately sent to its neighbours, its own and relayed.
    pub sending_kbps: u32,
    /// What it has lately received from them.
    pub receiving_kbps: u32,
    /// The load on its busiest radio channel, if it has a radio.
    pub channel_load_percent: Option<u8>,
}
