//! The running mesh of one membership: its engine, the tasks that serve it, and the [`Mesh`] handle
//! through which the control socket and the web pages reach it.

mod access_point;
pub mod admin;
mod cells;
pub mod channel_move;
mod chat_supervisor;
mod devices;
mod events;
mod firewall;
mod firewall_test;
mod interfaces;
mod invites;
mod monitor;
mod names;
mod offers;
mod overlap;
mod own_resolver;
mod peers;
mod policy;
pub mod queries;
mod radio_takeover;
mod running;
mod saving;
mod service;
pub mod site;
mod stations;
mod supplicant;
mod topology;
mod wifi;

pub use self::running::Running;
pub use self::wifi::release_unwanted_radios;

use std::collections::BTreeMap;
use std::sync::Arc;

use meshcore::identity::Network;
use meshcore::{TraceId, TracedPath};
use tokio::sync::{Mutex, Notify, broadcast, watch};

use self::cells::CellReports;
use self::chat_supervisor::ChatState;
use self::interfaces::HostState;
use self::monitor::SharedJournal;
use crate::doctor::Check;
use crate::engine::Handle;
use crate::pace::Allowance;
use crate::settings::Settings;
use crate::state::StateDir;

/// The error for a request that needs a membership when there is none.
pub const NO_NETWORK: &str =
    "this host is in no network; run `meshd create NETWORK` or `meshd join INVITE`";

/// What is wrong with each background task, if anything is.
#[derive(Clone, Default)]
struct Problems {
    saving: watch::Sender<Option<String>>,
    policy: watch::Sender<Option<String>>,
    resolver: watch::Sender<Option<String>>,
    /// Messages that have a check of their own in `doctor`.
    by_check: watch::Sender<BTreeMap<Check, Vec<String>>>,
}

impl Problems {
    /// Replaces the messages of one check, and logs the new ones.
    fn report(&self, check: Check, messages: Vec<String>) {
        self.by_check.send_modify(|all| {
            let old = all.entry(check).or_default();
            for message in messages.iter().filter(|message| !old.contains(message)) {
                tracing::warn!("{message}");
            }
            *old = messages;
        });
    }
}

/// A handle on the running mesh.
#[derive(Clone)]
pub struct Mesh {
    pub engine: Handle,
    pub settings: watch::Sender<Settings>,
    pub host_state: watch::Receiver<HostState>,
    cells: watch::Receiver<CellReports>,
    problems: Problems,
    /// Changes when the directory does.
    pub directory: watch::Sender<()>,
    pub state: StateDir,
    pub network: Network,
    pub guests: access_point::GuestNetwork,
    pub journal: SharedJournal,
    /// Changes when the timeline says that a member has come or gone.
    reach_changed: watch::Sender<()>,
    /// These two are held while a test or a fetch runs.
    speed_tests: Arc<Mutex<Allowance>>,
    fetching_picture: Arc<Mutex<()>>,
    /// Held while saving, so that an older copy never replaces a newer.
    saving: Arc<Mutex<()>>,
    /// Has the directory saved without the usual delay.
    save_now: Arc<Notify>,
    /// Held while this host's devices are changed or saved. It is empty until they have been read.
    devices: Arc<Mutex<Option<Vec<crate::state::SavedDevice>>>>,
    /// Whether this host serves any.
    pub has_devices: watch::Sender<bool>,
    pub chat: watch::Receiver<ChatState>,
    pub traces: broadcast::Sender<(TraceId, Vec<TracedPath>)>,
    rounds: Arc<topology::Rounds>,
    pub started: meshcore::Instant,
}

impl Mesh {
    /// What is wrong with the background tasks and with chat.
    pub fn problems(&self) -> Vec<(Check, String)> {
        let chat = if let ChatState::Failed(why) = &*self.chat.borrow() {
            Some(why.clone())
        } else {
            None
        };
        let Problems {
            saving,
            policy,
            resolver,
            by_check,
        } = &self.problems;
        let of_tasks = [saving, policy, resolver].map(|problem| problem.borrow().clone());
        let general = of_tasks.into_iter().flatten();
        let mut problems: Vec<_> = general
            .map(|message| (Check::MeshInterface, message))
            .collect();
        problems.extend(chat.map(|why| (Check::Chat, why)));
        problems.extend(self.guests.problems());
        problems.extend(
            self.state
                .damage()
                .into_iter()
                .map(|message| (Check::State, message)),
        );
        for (&check, messages) in by_check.borrow().iter() {
            problems.extend(messages.iter().map(|message| (check, message.clone())));
        }
        problems
    }
}
