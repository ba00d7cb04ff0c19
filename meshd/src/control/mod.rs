//! The control socket: one line of JSON in; out, any items and then the answer, a line each.
//!
//! Each feature has its own requests, in its `control.rs`. Their fields may be added to; none may
//! change or go.

mod address;
mod client;
pub mod listing;
pub mod reload;
mod server;

pub use self::client::{Conversation, ask, is_running, notify};
pub use self::server::{Client, Handler, Server};

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response {
    Item(serde_json::Value),
    Ok(serde_json::Value),
    Error(String),
}

/// A request that a command can send.
pub trait Message: Serialize {
    /// Whether the daemon carries it out only while its client is waiting.
    const IS_WITHDRAWABLE: bool = false;
}
