//! Radio takeover: taking a radio from the program that manages it, and giving it back.
//!
//! iwd needs no asking: it leaves a radio alone while that is not an access point's client.
//!
//! The takeover is noted in the runtime directory, from before NetworkManager is asked until it has
//! the radio again. Nothing else tells a radio that we left unmanaged from one that its owner did,
//! so without the note a kill or one failed request would keep it from NetworkManager for good.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::supplicant::Supplicant;
use crate::linux::sys;

/// How often NetworkManager is asked to take a radio back, and the pause between the requests.
const RETURN_ATTEMPTS: u32 = 3;
const RETURN_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Manager {
    NetworkManager,
    WpaSupplicant,
}

/// A radio as it was before the takeover.
#[derive(Clone, Serialize, Deserialize)]
pub struct Found {
    pub interface: String,
    /// The nl80211 interface type that it had.
    pub role: u32,
    pub was_up: bool,
    #[serde(default)]
    pub saved_power: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Takeover {
    #[serde(flatten)]
    pub found: Found,
    /// The program that had the radio.
    #[serde(rename = "lender")]
    manager: Option<Manager>,
    /// The cell that it was taken for. The guests' interface has none.
    #[serde(default)]
    cell_name: Option<String>,
}

fn nmcli(arguments: &[&str]) -> Result<String> {
    sys::output_of(
        Command::new("nmcli")
            .env("LC_ALL", "C")
            .args(["--wait", "10"])
            .args(arguments),
    )
}

fn return_to_network_manager(interface: &str) -> Result<()> {
    let ask = || nmcli(&["device", "set", interface, "managed", "yes"]).map(drop);
    for _ in 1..RETURN_ATTEMPTS {
        // A radio that has been unplugged is managed when it returns.
        if ask().is_ok() || !Path::new("/sys/class/net").join(interface).exists() {
            return Ok(());
        }
        std::thread::sleep(RETURN_PAUSE);
    }
    ask().with_context(|| {
        format!("NetworkManager will not take it; run `nmcli device set {interface} managed yes`")
    })
}

impl Takeover {
    /// The takeover that has not been given back, by this run or by one that was killed.
    pub fn noted(note: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(note).ok()?).ok()
    }

    /// Takes the radio, and blocks meanwhile. It is safe to repeat, as when NetworkManager has
    /// started since or the radio has been plugged in again. What the `note` says of the radio's
    /// former state outranks what is `found` now.
    pub fn take(note: &Path, found: Found, cell_name: Option<String>) -> Result<Self> {
        let interface = &found.interface.clone();
        let mut takeover = Self::noted(note)
            .filter(|takeover| takeover.found.interface == *interface)
            .unwrap_or(Self {
                found,
                manager: None,
                cell_name: None,
            });
        takeover.cell_name = cell_name;
        let state = nmcli(&["--get-values", "GENERAL.STATE", "device", "show", interface]);
        // A host that is still booting can be this slow, and must be asked again.
        if let Err(error) = &state {
            ensure!(
                !error.to_string().contains("Timeout"),
                "NetworkManager does not answer: {error}"
            );
        }
        let is_managed = state.is_ok_and(|state| !state.contains("unmanaged"));
        if is_managed {
            takeover.manager = Some(Manager::NetworkManager);
        } else if takeover.manager != Some(Manager::NetworkManager)
            && Supplicant(interface).is_running()
        {
            takeover.manager = Some(Manager::WpaSupplicant);
        } else {
            takeover
                .manager
                .take_if(|manager| *manager == Manager::WpaSupplicant);
        }
        std::fs::write(note, serde_json::to_vec(&takeover)?).ok();
        if is_managed {
            nmcli(&["device", "set", interface, "managed", "no"]).with_context(|| {
                format!("NetworkManager will not let go of it; run `nmcli device set {interface} managed no`")
            })?;
        }
        Ok(takeover)
    }

    /// Whether wpa_supplicant runs the radio for us.
    pub fn is_run_by_manager(&self) -> bool {
        self.manager == Some(Manager::WpaSupplicant)
    }

    /// Gives the radio back, out of any cell that wpa_supplicant joined, and blocks meanwhile.
    pub fn give_back(&self, note: &Path) -> Result<()> {
        let interface = &self.found.interface;
        if self.manager == Some(Manager::NetworkManager) {
            return_to_network_manager(interface)?;
        }
        std::fs::remove_file(note).ok();
        match &self.cell_name {
            Some(name) if self.is_run_by_manager() => Supplicant(interface).leave(name),
            _ => Ok(()),
        }
    }
}
