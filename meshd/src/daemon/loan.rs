//! Borrowing a radio from NetworkManager or wpa_supplicant, and giving it back.
//!
//! The loan is noted in the runtime directory, so that a daemon that was killed still returns it after its restart.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Lender {
    NetworkManager,
    WpaSupplicant,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Loan {
    pub interface: String,
    /// The nl80211 interface type that it had.
    pub role: u32,
    pub was_up: bool,
    lender: Option<Lender>,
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
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn supplicant(interface: &str, command: &str) -> Result<()> {
    // An abstract address lets the answer reach us whatever of the file system the service can see.
    let socket =
        UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("meshd-wpa-{}", std::process::id()))?)?;
    socket.set_read_timeout(Some(Duration::from_secs(3)))?;
    socket.send_to(command.as_bytes(), format!("/run/wpa_supplicant/{interface}"))?;
    let mut answer = [0; 16];
    socket.recv(&mut answer)?;
    ensure!(answer.starts_with(b"OK"), "it refused {command}");
    Ok(())
}

impl Loan {
    /// Blocks. Safe to repeat, as when NetworkManager has started since or the radio has been plugged in again.
    pub fn take(runtime: &Path, interface: &str, role: u32, was_up: bool) -> Result<Self> {
        let noted = std::fs::read(note(runtime)).ok().and_then(|bytes| serde_json::from_slice::<Self>(&bytes).ok());
        let fresh = Self { interface: interface.to_owned(), role, was_up, lender: None };
        let mut loan = noted.filter(|loan| loan.interface == interface).unwrap_or(fresh);
        let state = nmcli(&["--get-values", "GENERAL.STATE", "device", "show", interface]);
        if state.is_ok_and(|state| !state.contains("unmanaged")) {
            nmcli(&["device", "set", interface, "managed", "no"]).with_context(|| {
                format!("NetworkManager will not let go of it; run `nmcli device set {interface} managed no`")
            })?;
            loan.lender = Some(Lender::NetworkManager);
        } else if loan.lender != Some(Lender::NetworkManager)
            && Path::new("/run/wpa_supplicant").join(interface).exists()
        {
            supplicant(interface, "DISCONNECT").with_context(|| {
                format!("wpa_supplicant will not let go of it; run `wpa_cli -i {interface} terminate`")
            })?;
            loan.lender = Some(Lender::WpaSupplicant);
        }
        std::fs::write(note(runtime), serde_json::to_vec(&loan)?).ok();
        Ok(loan)
    }

    /// Blocks.
    pub fn give_back(&self, runtime: &Path) -> Result<()> {
        std::fs::remove_file(note(runtime)).ok();
        match self.lender {
            Some(Lender::NetworkManager) => nmcli(&["device", "set", &self.interface, "managed", "yes"]).map(drop),
            Some(Lender::WpaSupplicant) => supplicant(&self.interface, "RECONNECT"),
            None => Ok(()),
        }
    }
}
