//! Running `nft`, and watching the host's ruleset.

use std::io::Write as _;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rtnetlink::sys::protocols::NETLINK_NETFILTER;
use rtnetlink::sys::{AsyncSocket, AsyncSocketExt, SocketAddr, TokioSocket};

/// nft's word for the header of this address's family.
pub fn header(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "ip" } else { "ip6" }
}

pub fn is_nameable(interface: &str) -> bool {
    !interface.contains(['"', '\\', '*'])
}

pub fn table(tunnel: &str) -> String {
    format!(
        "inet meshd_{}",
        tunnel.replace(|c: char| !c.is_ascii_alphanumeric(), "_")
    )
}

/// Runs a script, and returns what it lists.
pub fn nft(flags: &[&str], script: &str) -> Result<String> {
    let start = |program: &str| {
        Command::new(program)
            .args(flags)
            .args(["-f", "-"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
    };
    let mut nft = crate::linux::sys::start_from_sbin("nft", start).context(
        "the firewall, radios, gateways and access points need the `nft` program; install the package nftables",
    )?;
    nft.stdin
        .take()
        .context("nft has no input")?
        .write_all(script.as_bytes())?;
    let output = nft.wait_with_output()?;
    ensure!(
        output.status.success(),
        "nft refused the rules: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Our table as the kernel has it, if it does, without what traffic changes.
pub fn listing(tunnel: &str) -> Option<String> {
    list(&table(tunnel))
}

pub fn list(table: &str) -> Option<String> {
    nft(
        &["--stateless", "--terse"],
        &format!("list table {table}\n"),
    )
    .ok()
}

/// Whether any table but ours can drop what comes in, or `None` if that cannot be seen.
pub fn has_foreign_filter() -> Option<bool> {
    let all = nft(&["--terse"], "list ruleset\n").ok()?;
    let mut foreign = all
        .split_inclusive("\n}\n")
        .filter(|table| !table.starts_with("table inet meshd_"));
    let legacy = std::fs::read("/proc/thread-self/net/ip6_tables_names");
    Some(
        foreign.any(|table| table.contains(" hook "))
            || legacy.is_ok_and(|names| !names.is_empty()),
    )
}

/// The host's other tables.
pub fn foreign_listing(tunnel: &str) -> String {
    let all = nft(&["--stateless", "--numeric"], "list ruleset\n").unwrap_or_default();
    let ours = format!("table {} ", table(tunnel));
    (all.split_inclusive("\n}\n")
        .filter(|table| !table.starts_with(&ours)))
    .collect()
}

/// Hears of every change to the host's ruleset, such as the `flush ruleset` that starts Debian's
/// nftables.conf.
pub struct RulesetWatch(TokioSocket);

impl RulesetWatch {
    pub fn open() -> std::io::Result<Self> {
        let mut socket = TokioSocket::new(NETLINK_NETFILTER)?;
        socket
            .socket_mut()
            .bind(&SocketAddr::new(0, 1 << (libc::NFNLGRP_NFTABLES - 1)))?;
        Ok(Self(socket))
    }

    /// Waits for a change. An overrun of the socket counts as one.
    pub async fn changed(&mut self) {
        self.0.recv_from_full().await.ok();
        while self.0.socket_mut().recv_from_full().is_ok() {}
    }
}
