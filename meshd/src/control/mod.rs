//! The control socket: one line of JSON in, one line out.

mod address;
mod client;
mod server;
pub mod views;

pub use client::{ask, is_running, notify};
pub use server::Server;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    Neighbors,
    Members,
    Routes,
    Groups,
    Trace {
        member: String,
    },
    Doctor,
    /// Read the membership again.
    Reload,
    ReloadSettings,
}

impl Request {
    /// Whether it is only for root and the daemon's own user.
    fn is_privileged(&self) -> bool {
        matches!(self, Self::Reload | Self::ReloadSettings)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response {
    Ok(serde_json::Value),
    Error(String),
}
