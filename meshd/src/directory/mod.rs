//! The member directory as the daemon uses it: news of its changes, saving it, finding members in
//! it, and what people have said of them.

pub mod description;
pub mod names;
pub mod saving;
pub mod site;

use std::sync::Arc;

use meshcore::identity::Network;
use tokio::sync::{Mutex, Notify, watch};

use crate::engine::Handle;
use crate::problems::Problems;
use crate::state::StateDir;

/// A handle on the running node's directory.
#[derive(Clone)]
pub struct Directory {
    engine: Handle,
    state: StateDir,
    network: Network,
    problems: Problems,
    /// This host has no mesh interface.
    only_relays: bool,
    changes: watch::Sender<()>,
    /// Held while saving, so that an older copy never replaces a newer.
    saving: Arc<Mutex<()>>,
    save_now: Arc<Notify>,
}

impl Directory {
    pub fn new(
        engine: Handle,
        state: StateDir,
        network: Network,
        problems: Problems,
        only_relays: bool,
    ) -> Self {
        Self {
            engine,
            state,
            network,
            problems,
            only_relays,
            changes: watch::Sender::new(()),
            saving: Arc::default(),
            save_now: Arc::default(),
        }
    }

    /// Changes when the directory does.
    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub fn note_change(&self) {
        self.changes.send_replace(());
    }

    /// Has the directory saved without the usual delay.
    pub fn save_soon(&self) {
        self.save_now.notify_one();
    }
}
