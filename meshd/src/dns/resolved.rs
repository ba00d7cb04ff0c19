//! Telling systemd-resolved to ask us about the mesh's domain. It forgets by itself when the
//! interface goes.

use std::net::Ipv4Addr;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::zone::DOMAIN;

#[derive(Clone, Copy, PartialEq)]
struct Told {
    interface: u32,
    server: Ipv4Addr,
    for_everything: bool,
    /// Changes when systemd-resolved starts again.
    its_socket: u64,
}

#[derive(Default)]
pub struct Registration(Option<Told>);

/// From another network namespace, our interface's index would name some other interface of the
/// host.
fn is_on_the_host() -> bool {
    match (
        std::fs::read_link("/proc/1/ns/net"),
        std::fs::read_link("/proc/self/ns/net"),
    ) {
        (Ok(hosts), Ok(ours)) => hosts == ours,
        _ => std::env::var_os("NOTIFY_SOCKET").is_some(),
    }
}

fn resolvectl(verb: &str, interface: u32, values: &[&str]) -> Result<()> {
    // Newer ones would report their own exit to systemd as if they were this service.
    let output = Command::new("resolvectl")
        .env_remove("NOTIFY_SOCKET")
        .args([verb, &interface.to_string()])
        .args(values)
        .stdin(Stdio::null())
        .output()?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}

impl Registration {
    /// With `for_everything`, other names come to us too, to be passed to the uplink.
    pub async fn keep(
        &mut self,
        interface: u32,
        server: Ipv4Addr,
        for_everything: bool,
    ) -> Result<()> {
        let Ok(socket) = std::fs::metadata("/run/systemd/resolve/io.systemd.Resolve") else {
            return Ok(());
        };
        let wanted = Told {
            interface,
            server,
            for_everything,
            its_socket: socket.ino(),
        };
        if self.0 == Some(wanted) || !is_on_the_host() {
            return Ok(());
        }
        let tell = move || {
            resolvectl(
                "domain",
                interface,
                &[&format!("~{DOMAIN}"), "~."][..1 + usize::from(for_everything)],
            )?;
            resolvectl(
                "default-route",
                interface,
                &[if for_everything { "yes" } else { "no" }],
            )?;
            // The link would inherit the host's demand for these, and we speak neither. A resolved
            // built without them refuses.
            for verb in ["dnsovertls", "dnssec"] {
                resolvectl(verb, interface, &["no"]).ok();
            }
            resolvectl("dns", interface, &[&server.to_string()])
        };
        tokio::task::spawn_blocking(tell)
            .await?
            .context("cannot register the .mesh names with systemd-resolved")?;
        self.0 = Some(wanted);
        Ok(())
    }
}
