//! Radio takeover: taking a radio from NetworkManager or wpa_supplicant, and giving it back.
//!
//! The takeover is noted in the runtime directory, so that a daemon that was killed still gives the
//! radio back after its restart.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use meshcore::identity::{Network, WifiMode};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Manager {
    NetworkManager,
    WpaSupplicant,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Takeover {
    pub interface: String,
    /// The nl80211 interface type that it had.
    pub role: u32,
    pub was_up: bool,
    /// The program that had the radio.
    #[serde(rename = "lender")]
    manager: Option<Manager>,
}

fn note(runtime: &Path) -> PathBuf {
    runtime.join("radio-loan.json")
}

fn nmcli(arguments: &[&str]) -> Result<String> {
    let output = Command::new("nmcli")
        .env("LC_ALL", "C")
        .args(["--wait", "10"])
        .args(arguments)
        .stdin(Stdio::null())
        .output()?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn supplicant(interface: &str, command: &str) -> Result<String> {
    // An abstract address lets the answer reach us whatever of the file system the service can see.
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!(
        "meshd-wpa-{}",
        std::process::id()
    ))?)?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    socket.send_to(
        command.as_bytes(),
        format!("/run/wpa_supplicant/{interface}"),
    )?;
    let mut answer = vec![0; 8192];
    let len = socket.recv(&mut answer)?;
    ensure!(!answer.starts_with(b"FAIL"), "it refused {command}");
    Ok(String::from_utf8_lossy(&answer[..len]).trim().to_owned())
}

/// wpa_supplicant's number for the cell, if it has one.
fn cell_in_supplicant(interface: &str, name: &str) -> Result<Option<String>> {
    let networks = supplicant(interface, "LIST_NETWORKS")?;
    let mut rows = networks.lines().map(|line| line.split('\t'));
    Ok(rows.find_map(|mut row| {
        row.next()
            .filter(|_| row.next() == Some(name))
            .map(str::to_owned)
    }))
}

/// wpa_supplicant cannot be told to let go of a radio, and leaves any cell that it did not join
/// itself. So it is asked to join ours. Its configuration file is not touched.
fn join_through_supplicant(interface: &str, network: &Network) -> Result<()> {
    if cell_in_supplicant(interface, &network.cell_name())?.is_some() {
        return Ok(());
    }
    let id = supplicant(interface, "ADD_NETWORK")?;
    let mode = if network.cell.mode == WifiMode::Ibss {
        [
            "mode 1".to_owned(),
            "fixed_freq 1".to_owned(),
            format!("bssid {}", network.bssid()),
        ]
    } else {
        // Stations peer only if their basic rates are equal. These are the kernel's own, in units
        // of 100 kb/s.
        let rates = if network.cell.channel.megahertz() < 5000 {
            "10"
        } else {
            "60 120 240"
        };
        [
            "mode 5".to_owned(),
            "mesh_fwding 0".to_owned(),
            format!("mesh_basic_rates {rates}"),
        ]
    };
    let common = [
        "key_mgmt NONE".to_owned(),
        format!("frequency {}", network.cell.channel.megahertz()),
        format!("ssid \"{}\"", network.cell_name()),
    ];
    let mut commands = mode
        .iter()
        .chain(&common)
        .map(|setting| format!("SET_NETWORK {id} {setting}"))
        .chain([format!("SELECT_NETWORK {id}")]);
    commands
        .try_for_each(|command| supplicant(interface, &command).map(drop))
        .inspect_err(|_| {
            supplicant(interface, &format!("REMOVE_NETWORK {id}")).ok();
        })
}

impl Takeover {
    /// Takes the radio, and blocks meanwhile. It is safe to repeat, as when NetworkManager has
    /// started since or the radio has been plugged in again.
    pub fn take(
        runtime: &Path,
        interface: &str,
        network: &Network,
        role: u32,
        was_up: bool,
    ) -> Result<Self> {
        let noted = std::fs::read(note(runtime))
            .ok()
            .and_then(|bytes| serde_json::from_slice::<Self>(&bytes).ok());
        let fresh = Self {
            interface: interface.to_owned(),
            role,
            was_up,
            manager: None,
        };
        let mut takeover = noted
            .filter(|takeover| takeover.interface == interface)
            .unwrap_or(fresh);
        let state = nmcli(&["--get-values", "GENERAL.STATE", "device", "show", interface]);
        if state.is_ok_and(|state| !state.contains("unmanaged")) {
            nmcli(&["device", "set", interface, "managed", "no"]).with_context(|| {
                format!("NetworkManager will not let go of it; run `nmcli device set {interface} managed no`")
            })?;
            takeover.manager = Some(Manager::NetworkManager);
        } else if takeover.manager != Some(Manager::NetworkManager)
            && Path::new("/run/wpa_supplicant").join(interface).exists()
        {
            join_through_supplicant(interface, network).with_context(|| {
                format!(
                    "wpa_supplicant will not join the cell; run `wpa_cli -i {interface} terminate`"
                )
            })?;
            takeover.manager = Some(Manager::WpaSupplicant);
        } else {
            takeover
                .manager
                .take_if(|manager| *manager == Manager::WpaSupplicant);
        }
        std::fs::write(note(runtime), serde_json::to_vec(&takeover)?).ok();
        Ok(takeover)
    }

    /// Whether wpa_supplicant runs the radio for us.
    pub fn is_run_by_manager(&self) -> bool {
        self.manager == Some(Manager::WpaSupplicant)
    }

    /// Gives the radio back, and blocks meanwhile.
    pub fn give_back(&self, runtime: &Path, network: &Network) -> Result<()> {
        std::fs::remove_file(note(runtime)).ok();
        match self.manager {
            Some(Manager::NetworkManager) => {
                nmcli(&["device", "set", &self.interface, "managed", "yes"]).map(drop)
            }
            Some(Manager::WpaSupplicant) => {
                let ask = |command: &str| supplicant(&self.interface, command);
                cell_in_supplicant(&self.interface, &network.cell_name())?
                    .map(|id| ask(&format!("REMOVE_NETWORK {id}")))
                    .transpose()?;
                // Selecting our cell disabled its other networks.
                ask("RECONFIGURE")
                    .or_else(|_| ask("ENABLE_NETWORK all"))
                    .map(drop)
            }
            None => Ok(()),
        }
    }
}
