//! This host as a member of one network: what every feature is handed. It holds nothing of any
//! feature's own.

pub mod current;

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use meshcore::identity::Network;
use meshcore::{InterfaceId, Node};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::directory::Directory;
use crate::engine::Handle;
use crate::problems::Problems;
use crate::settings::Settings;
use crate::state::StateDir;

/// The error for a request that needs a membership when there is none.
pub const NO_NETWORK: &str =
    "this host is in no network; run `meshd create NETWORK` or `meshd join INVITE`";

/// It lasts until the mesh restarts.
#[derive(Clone)]
pub struct Host {
    pub engine: Handle,
    pub settings: watch::Sender<Settings>,
    pub interfaces: watch::Receiver<InterfaceState>,
    pub directory: Directory,
    pub problems: Problems,
    pub state: StateDir,
    pub network: Network,
}

impl Host {
    /// Runs `job` on the engine's thread.
    pub async fn node<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Node) -> T + Send + 'static,
    ) -> Result<T> {
        self.engine.call(|engine| job(&mut engine.node)).await
    }

    pub fn tunnel_name(&self) -> Result<String> {
        let tunnel = &self.settings.borrow().tunnel;
        ensure!(
            tunnel.enabled,
            "this host only relays, and has no mesh interface"
        );
        Ok(tunnel.name.to_string())
    }
}

#[derive(Clone, Default)]
pub struct InterfaceState {
    pub links: Vec<Underlay>,
    pub names: BTreeMap<InterfaceId, String>,
    pub problems: Vec<String>,
    /// The kernel's index for the mesh interface.
    pub tunnel_index: u32,
    /// The address that it was last given.
    pub ipv4: Option<std::net::Ipv4Addr>,
    /// Whether IPv6 is turned on for it.
    pub has_ipv6: bool,
}

/// An interface that carries the transport, or should.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Underlay {
    pub name: String,
    /// Why it is not in use.
    pub problem: Option<String>,
}
