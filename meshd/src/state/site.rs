//! The files that count only in one network, such as the host's description, the timeline and the
//! picture of the site. The mesh runs without any of them.

use anyhow::Result;
use meshcore::identity::{Network, PublicKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::StateDir;

use crate::site::Description;

pub(super) const DESCRIPTION: &str = "description.json";
const PAGE_SECRET: &str = "page-secret.json";
pub const READ_TOKEN: &str = "read-token.json";
pub const LEASES: &str = "leases.json";
pub const GUEST_SESSIONS: &str = "guest-sessions.json";
pub const TIMELINE: &str = "timeline.json";
pub const PICTURE: &str = "picture.json";

/// A file's content counts only in the network that it was written in.
#[derive(Serialize, Deserialize)]
struct OfNetwork<T> {
    authority: PublicKey,
    content: T,
}

/// What the tokens of the organiser's page are made from.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct PageSecret {
    pub key: [u8; 32],
    /// Where the page is, if it is on only because `meshd web` has asked for it.
    pub asked_at: Option<std::net::SocketAddr>,
}

impl StateDir {
    pub fn page_secret(&self) -> Result<Option<PageSecret>> {
        self.load(PAGE_SECRET)
    }

    pub fn save_page_secret(&self, secret: Option<&PageSecret>) -> Result<()> {
        match secret {
            Some(secret) => self.store(PAGE_SECRET, secret),
            None => self.discard(PAGE_SECRET),
        }
    }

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

    pub fn description(&self, network: &Network) -> Result<Description> {
        Ok(self.read_for(network, DESCRIPTION)?.unwrap_or_default())
    }

    /// A description that says nothing needs no file.
    pub fn save_description(&self, network: &Network, description: &Description) -> Result<()> {
        if *description == Description::default() {
            self.discard(DESCRIPTION)
        } else {
            self.write_for(network, DESCRIPTION, description)
        }
    }

    pub(super) fn remove_site(&self) -> Result<()> {
        let mut names = [
            DESCRIPTION,
            READ_TOKEN,
            PAGE_SECRET,
            LEASES,
            GUEST_SESSIONS,
            TIMELINE,
            PICTURE,
            super::devices::NAME,
        ]
        .into_iter();
        names.try_for_each(|name| self.discard(name))
    }
}
