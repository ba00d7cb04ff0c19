//! The names of the files that hold no keys, and those whose content counts only in one network.

use anyhow::Result;
use meshcore::identity::{Network, PublicKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::StateDir;

pub const DIRECTORY: &str = "directory.json";
pub const DESCRIPTION: &str = "description.json";
pub const PAGE_SECRET: &str = "page-secret.json";
pub const READ_TOKEN: &str = "read-token.json";
pub const LEASES: &str = "leases.json";
pub const GUEST_SESSIONS: &str = "guest-sessions.json";
pub const TIMELINE: &str = "timeline.json";
pub const PICTURE: &str = "picture.json";
pub const DEVICES: &str = "devices.json";
pub const MUTED_GUESTS: &str = "guests.json";
pub const ACCESS_POINT: &str = "access-point.json";
pub const ISSUED_INVITES: &str = "invites.json";

/// A file's content counts only in the network that it was written in.
#[derive(Serialize, Deserialize)]
struct OfNetwork<T> {
    authority: PublicKey,
    content: T,
}

impl StateDir {
    pub fn read_for<T: DeserializeOwned>(
        &self,
        network: &Network,
        name: &str,
    ) -> Result<Option<T>> {
        let saved: Option<OfNetwork<T>> = self.load(name)?;
        let ours = saved.filter(|saved| saved.authority == network.authority);
        Ok(ours.map(|saved| saved.content))
    }

    pub fn write_for(&self, network: &Network, name: &str, content: &impl Serialize) -> Result<()> {
        let authority = network.authority;
        self.store(name, &OfNetwork { authority, content })
    }

    pub(super) fn remove_network_files(&self) -> Result<()> {
        let mut names = [
            DESCRIPTION,
            READ_TOKEN,
            PAGE_SECRET,
            LEASES,
            GUEST_SESSIONS,
            TIMELINE,
            PICTURE,
            DEVICES,
        ]
        .into_iter();
        names.try_for_each(|name| self.discard(name))
    }
}
