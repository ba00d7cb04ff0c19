//! Guests: phones that chat from a page, with no app and no membership.
//!
//! `start` chooses an access point and `access_point` runs it. `plan`, `nftables` and `dns` say what
//! guests may reach. `page` and `routes` serve them, and `sessions`, `chat` and `muting` say who they
//! are and what each may do. The operator has `settings`, `cli`, `organiser` and `doctor`.

pub mod access_point;
pub mod chat;
pub mod cli;
pub mod control;
pub mod dns;
pub mod doctor;
pub mod firewall_watch;
pub mod muting;
pub mod network;
pub mod nftables;
pub mod organiser;
pub mod page;
pub mod plan;
pub mod routes;
pub mod sessions;
pub mod settings;
pub mod start;
pub mod state;

use anyhow::Result;
use ipnet::IpNet;
use tokio::sync::watch;

use self::network::GuestNetwork;
use self::sessions::{GuestSessions, SharedSessions};
use self::settings::GuestSettings;
use crate::chat::supervisor::ChatHandle;
use crate::control::reload::Reloader;
use crate::host::Host;
use crate::host::current::Current;
use crate::linux::sys;
use crate::settings::Settings;
use crate::state::StateDir;
use crate::web::listening::Listening;

/// This host's guests and their page, which outlast the mesh's restarts.
pub struct Guests {
    settings: watch::Sender<GuestSettings>,
    shared_settings: watch::Receiver<Settings>,
    state: StateDir,
    reloader: Reloader,
    host: Current<Host>,
    chat: Current<ChatHandle>,
    network: Current<GuestNetwork>,
    pub listening: watch::Sender<Listening>,
    /// The addresses of the guests' interface.
    pub subnets: watch::Sender<Vec<IpNet>>,
    sessions: SharedSessions,
    /// Changes when this host's operator mutes a guest, or ends that.
    mutings: watch::Sender<()>,
}

impl Guests {
    pub fn new(
        settings: watch::Sender<GuestSettings>,
        shared_settings: watch::Receiver<Settings>,
        state: StateDir,
        reloader: Reloader,
        host: Current<Host>,
        chat: Current<ChatHandle>,
        network: Current<GuestNetwork>,
    ) -> Result<Self> {
        Ok(Self {
            sessions: GuestSessions::open(state.clone())?.into(),
            settings,
            shared_settings,
            state,
            reloader,
            host,
            chat,
            network,
            listening: watch::Sender::default(),
            subnets: watch::Sender::default(),
            mutings: watch::Sender::default(),
        })
    }

    pub fn has_interface(&self) -> bool {
        self.settings.borrow().interface.0.is_some()
    }

    /// How many have picked a nickname, and are still here.
    pub fn count(&self) -> usize {
        self.sessions.lock().count(sys::now())
    }
}
