//! What is stored of guests: those whom the operator has muted, and the access point that was
//! started for them.

use std::net::IpAddr;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::settings::AccessPoint;
use crate::state::{ACCESS_POINT, MUTED_GUESTS, StateDir};

#[derive(Clone, Serialize, Deserialize)]
pub struct Muted {
    pub nickname: String,
    pub address: IpAddr,
    /// The hash of the secret that the guest's browser keeps.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<[u8; 8]>,
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    muted: Vec<Muted>,
}

impl StateDir {
    pub fn muted(&self) -> Result<Vec<Muted>> {
        Ok(self.load::<Saved>(MUTED_GUESTS)?.unwrap_or_default().muted)
    }

    pub fn save_muted(&self, muted: &[Muted]) -> Result<()> {
        self.store(
            MUTED_GUESTS,
            &Saved {
                muted: muted.to_vec(),
            },
        )
    }

    pub fn access_point(&self) -> Result<Option<AccessPoint>> {
        self.load(ACCESS_POINT)
    }

    pub fn save_access_point(&self, access_point: Option<&AccessPoint>) -> Result<()> {
        match access_point {
            Some(access_point) => self.store(ACCESS_POINT, access_point),
            None => self.discard(ACCESS_POINT),
        }
    }
}
