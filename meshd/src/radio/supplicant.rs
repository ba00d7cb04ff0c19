//! A wpa_supplicant that runs without NetworkManager.
//!
//! It cannot be told to let go of a radio, and leaves any cell that it did not join itself. So it is
//! asked to join ours, through its control socket. Its configuration file is not touched.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use meshcore::identity::WifiMode;

use crate::linux::nl80211::{CellRequest, mesh_basic_rates};

const SOCKETS: &str = "/run/wpa_supplicant";

/// The wpa_supplicant of the interface with this name.
pub struct Supplicant<'a>(pub &'a str);

impl Supplicant<'_> {
    /// The kernel's list of sockets is read, because the service may not be allowed into their
    /// directory, and because a socket's file outlasts a program that was killed.
    pub fn is_running(&self) -> bool {
        let path = format!("{SOCKETS}/{}", self.0);
        let sockets = std::fs::read("/proc/self/net/unix").unwrap_or_default();
        // It may have been bound through /var/run.
        (String::from_utf8_lossy(&sockets).lines()).any(|line| line.ends_with(&path))
    }

    fn ask(&self, command: &str) -> Result<String> {
        let interface = self.0;
        // An abstract address lets the answer reach us whatever of the file system the service can
        // see.
        let name = format!("meshd-wpa-{}-{interface}", std::process::id());
        let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        socket.set_read_timeout(Some(Duration::from_secs(5)))?;
        let mut answer = vec![0; 8192];
        let sent = socket.send_to(command.as_bytes(), format!("{SOCKETS}/{interface}"));
        if (sent.as_ref()).is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
            bail!(
                "wpa_supplicant has it, and its control socket is closed to meshd; remove {interface} from /etc/netplan and run `sudo netplan apply`, or add GROUP=netdev to wpa_supplicant's ctrl_interface, or until the next boot run `sudo chgrp -R netdev {SOCKETS}`"
            );
        }
        let cure = || format!("run `wpa_cli -i {interface} terminate`");
        let len = (sent.and_then(|_| socket.recv(&mut answer)))
            .with_context(|| format!("wpa_supplicant does not answer; {}", cure()))?;
        ensure!(
            !answer.starts_with(b"FAIL"),
            "wpa_supplicant refuses {command}; {}",
            cure()
        );
        Ok(String::from_utf8_lossy(&answer[..len]).trim().to_owned())
    }

    /// Removes its networks with the cell's name.
    fn forget(&self, cell_name: &str) -> Result<()> {
        for line in self.ask("LIST_NETWORKS")?.lines() {
            let mut columns = line.split('\t');
            if let Some(id) = columns.next()
                && columns.next() == Some(cell_name)
            {
                self.ask(&format!("REMOVE_NETWORK {id}"))?;
            }
        }
        Ok(())
    }

    /// Blocks while it leaves whatever it is in, and starts to join `cell`.
    pub fn join(&self, cell: &CellRequest) -> Result<()> {
        self.forget(&cell.name)?;
        let megahertz = cell.channel.megahertz();
        let mut settings = vec![
            format!("ssid \"{}\"", cell.name),
            "key_mgmt NONE".to_owned(),
            format!("frequency {megahertz}"),
            // Otherwise it would scan every channel, and join a cell of that name on any.
            format!("scan_freq {megahertz}"),
            format!("freq_list {megahertz}"),
        ];
        if cell.mode == WifiMode::Ibss {
            let bssid = format!("bssid {}", cell.bssid);
            settings.extend(["mode 1".into(), "fixed_freq 1".into(), bssid]);
        } else {
            let rates = mesh_basic_rates(cell.channel).iter();
            let rates: Vec<_> = rates.map(|mbps| (mbps * 10).to_string()).collect();
            let rates = format!("mesh_basic_rates {}", rates.join(" "));
            settings.extend(["mode 5".into(), "mesh_fwding 0".into(), rates]);
            self.ask(&format!("SET max_peer_links {}", CellRequest::PEERS))?;
            let timeout = CellRequest::PEER_TIMEOUT_S;
            self.ask(&format!("SET mesh_max_inactivity {timeout}"))?;
        }
        let id = self.ask("ADD_NETWORK")?;
        (settings.iter())
            .map(|setting| format!("SET_NETWORK {id} {setting}"))
            .chain([format!("SELECT_NETWORK {id}")])
            .try_for_each(|command| self.ask(&command).map(drop))
            .inspect_err(|_| drop(self.ask(&format!("REMOVE_NETWORK {id}"))))
    }

    /// Blocks while it leaves the cell and goes back to its own networks.
    pub fn leave(&self, cell_name: &str) -> Result<()> {
        self.forget(cell_name)?;
        // Selecting our cell disabled its other networks.
        self.ask("RECONFIGURE")
            .or_else(|_| self.ask("ENABLE_NETWORK all"))
            .map(drop)
    }
}
