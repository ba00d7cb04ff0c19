//! The control socket: one line of JSON in; out, any items and then the answer, a line each.

mod address;
pub mod admin;
mod client;
mod server;
pub mod views;

pub use client::{Conversation, ask, is_running, notify};
pub use server::{Client, Server, Service};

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
    Map {
        member: Option<String>,
        room: Option<String>,
    },
    Timeline,
    Survey,
    Speed {
        member: String,
    },
    EditSite {
        edit: admin::SiteEdit,
    },
    OpenWeb,
    /// The same, after ending the rights of all open pages.
    RenewWeb,
    /// The same, with the read-only token.
    OpenWebToRead {
        renew: bool,
    },
    CloseWeb,
    Guests,
    Mute {
        nickname: String,
        /// The guest's host, if several have a guest with that nickname.
        #[serde(default)]
        host: Option<String>,
        muted: bool,
    },
    StartGuests {
        request: admin::StartGuests,
    },
    StopGuests,
    /// Like `OpenWeb`, if the guests' sheet would lead anywhere.
    OpenSheet,
    Devices,
    AddDevice {
        device: admin::NewDevice,
    },
    RemoveDevice {
        name: String,
    },
    Doctor,
    Invites,
    Gateways,
    Channels,
    MoveChannel {
        request: admin::ChannelMove,
    },
    Admin {
        request: admin::AdminRequest,
    },
    Chat {
        request: crate::chat::ChatRequest,
    },
    /// Read the membership again.
    Reload,
    ReloadSettings,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response {
    Item(serde_json::Value),
    Ok(serde_json::Value),
    Error(String),
}
