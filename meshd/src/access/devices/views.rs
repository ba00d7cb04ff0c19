//! What is asked and said of devices in JSON. Fields may be added; none may change or go.

use serde::{Deserialize, Serialize};

/// A device to add to this host.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewDevice {
    pub name: String,
    /// The address or name, and perhaps the port, at which it reaches this host.
    pub endpoint: Option<String>,
    /// Leaves its internet traffic to its own connection, even if a gateway offers an uplink.
    #[serde(default)]
    pub no_uplink: bool,
}

/// What a device needs, which is given out once.
#[derive(Serialize, Deserialize)]
pub struct AddedDevice {
    pub name: String,
    /// A file for wg-quick, with the device's private key.
    pub config: String,
    /// Where it finds the chat page.
    pub page: String,
    /// What must be mended before all of that works.
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct DeviceView {
    pub name: String,
    pub host: String,
    pub this_host: bool,
    /// Absent while its host is not allowed devices.
    pub ipv4: Option<std::net::Ipv4Addr>,
    pub ipv6: Option<std::net::Ipv6Addr>,
    /// Only its own host knows these two.
    pub last_seen_s: Option<u64>,
    pub endpoint: Option<std::net::SocketAddr>,
}
