//! Telling systemd-resolved to ask us about the mesh's domain. It forgets by itself when the
//! interface goes.

use std::net::Ipv4Addr;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use anyhow::{Context, Result};

use super::zone::DOMAIN;
use crate::linux::sys;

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

fn run(arguments: &[&str]) -> Result<String> {
    // Newer ones would report their own exit to systemd as if they were this service.
    sys::output_of(
        Command::new("resolvectl")
            .env_remove("NOTIFY_SOCKET")
            .args(arguments),
    )
}

fn resolvectl(verb: &str, interface: u32, values: &[&str]) -> Result<()> {
    run(&[&[verb, &interface.to_string()], values].concat()).map(drop)
}

/// Whether the host has name servers of its own, and insists on TLS or DNSSEC with them. `list`
/// gives what `resolvectl` prints for a verb.
fn has_secured_servers(list: impl Fn(&str) -> String) -> bool {
    let global = |verb| {
        let listing = list(verb);
        let value = listing
            .lines()
            .find_map(|line| line.strip_prefix("Global:"));
        value.unwrap_or_default().trim().to_owned()
    };
    !global("dns").is_empty() && (global("dnsovertls") == "yes" || global("dnssec") == "yes")
}

impl Registration {
    /// With `for_everything`, other names come to us too, to be passed to the uplink, unless that
    /// would take from them a protection that the host insists on.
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
            let for_everything =
                for_everything && !has_secured_servers(|verb| run(&[verb]).unwrap_or_default());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_host_with_its_own_servers_and_a_strict_setting_keeps_its_names() {
        let is_secured = |servers: &str, tls: &str, dnssec: &str| {
            has_secured_servers(|verb| match verb {
                "dns" => format!("Global:{servers}\nLink 2 (eth0): 192.168.1.1\n"),
                "dnsovertls" => format!("Global: {tls}\nLink 2 (eth0): yes\n"),
                _ => format!("Global: {dnssec}\nLink 2 (eth0): no\n"),
            })
        };
        let server = " 203.0.113.53#dns.example.org";
        assert!(is_secured(server, "yes", "no") && is_secured(server, "no", "yes"));
        assert!(!is_secured(server, "opportunistic", "allow-downgrade"));
        assert!(!is_secured("", "yes", "yes") && !has_secured_servers(|_| String::new()));
    }
}
