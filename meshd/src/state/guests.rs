//! The guests whom the operator has muted.

use std::net::IpAddr;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::StateDir;
use super::file::{self, Existing};

const NAME: &str = "guests.json";

#[derive(Clone, Serialize, Deserialize)]
pub struct Muted {
    pub nickname: String,
    pub address: IpAddr,
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    muted: Vec<Muted>,
}

impl StateDir {
    pub fn muted(&self) -> Result<Vec<Muted>> {
        Ok(file::read::<Saved>(
            &self.path.join(NAME),
            "delete it, which unmutes every guest",
        )?
        .unwrap_or_default()
        .muted)
    }

    pub fn save_muted(&self, muted: &[Muted]) -> Result<()> {
        file::write(
            &self.path.join(NAME),
            &Saved {
                muted: muted.to_vec(),
            },
            Existing::Replace,
        )
    }
}
