//! The guests whom the operator has muted, and the access point that was started for them.

use std::net::IpAddr;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::StateDir;
use super::file::{self, Existing};

use crate::settings::AccessPoint;

const NAME: &str = "guests.json";
const ACCESS_POINT: &str = "access-point.json";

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
    pub fn access_point(&self) -> Result<Option<AccessPoint>> {
        file::read(
            &self.path.join(ACCESS_POINT),
            "delete it, and run `meshd guests start` again",
        )
    }

    pub fn save_access_point(&self, access_point: Option<&AccessPoint>) -> Result<()> {
        let path = self.path.join(ACCESS_POINT);
        match access_point {
            Some(access_point) => file::write(&path, access_point, Existing::Replace),
            None => self.remove(&path),
        }
    }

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
