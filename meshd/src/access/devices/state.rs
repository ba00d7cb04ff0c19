//! The devices that this host serves. It keeps their public keys only.

use std::net::SocketAddr;

use anyhow::Result;
use meshcore::identity::{ExchangeKey, Name, NodeId};
use serde::{Deserialize, Serialize};

use crate::state::{DEVICES, StateDir};

/// One device, which has the same number in the directory.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct SavedDevice {
    pub name: Name,
    pub number: u8,
    pub key: ExchangeKey,
    /// Where it was last heard from, and when in seconds since 1970.
    pub endpoint: Option<SocketAddr>,
    pub seen_unix: Option<i64>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    /// The list counts only for the membership that made it, on whose key the devices rely.
    host: NodeId,
    devices: Vec<SavedDevice>,
}

impl StateDir {
    pub fn devices(&self, host: NodeId) -> Result<Vec<SavedDevice>> {
        let saved: Option<Saved> = self.load(DEVICES)?;
        Ok(saved
            .filter(|saved| saved.host == host)
            .map(|saved| saved.devices)
            .unwrap_or_default())
    }

    pub fn save_devices(&self, host: NodeId, devices: Vec<SavedDevice>) -> Result<()> {
        self.store(DEVICES, &Saved { host, devices })
    }
}
