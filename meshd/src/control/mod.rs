//! The control socket: one line of JSON in, one line out.

mod address;
mod client;
mod server;
pub mod views;

pub use client::{ask, notify};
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
    /// Read the membership again. Only for root and the daemon's own user.
    Reload,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response {
    Ok(serde_json::Value),
    Error(String),
}
