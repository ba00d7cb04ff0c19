//! Turning forwarding on, and off again, also after a crash.
//!
//! IPv4 has a switch for each interface, and its host-wide one is left alone, since flipping that
//! resets them all. IPv6 forwards only by its host-wide switch.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub struct Forwarding {
    /// Lists `ours`, for the next run.
    note: PathBuf,
    pub ours: BTreeSet<String>,
    /// Exists while IPv6 forwards only because we made it.
    ipv6_note: PathBuf,
}

const IPV6_SETTINGS: &str = "/proc/sys/net/ipv6/conf";

fn read(path: &Path) -> String {
    fs::read_to_string(path)
        .unwrap_or_default()
        .trim()
        .to_owned()
}

/// Flips IPv6's host-wide switch, and undoes what else that does: it would make each interface act
/// as a router's, which drops the default routes learned from router advertisements.
fn set_ipv6_forwarding(value: &str) -> std::io::Result<()> {
    let all = Path::new(IPV6_SETTINGS).join("all");
    let interfaces = fs::read_dir(IPV6_SETTINGS)?
        .flatten()
        .map(|entry| entry.path());
    let mut saved = Vec::new();
    for interface in interfaces.filter(|interface| *interface != all) {
        let [forwarding, accept_ra] = ["forwarding", "accept_ra"].map(|name| interface.join(name));
        saved.extend([forwarding, accept_ra.clone()].map(|path| (read(&path), path)));
        if read(&accept_ra) == "1" {
            fs::write(accept_ra, "2").ok();
        }
    }
    let flipped = fs::write(all.join("forwarding"), value);
    for (value, path) in saved
        .into_iter()
        .filter(|(value, path)| read(path) != *value)
    {
        fs::write(path, value).ok();
    }
    flipped
}

fn switch(interface: &str) -> PathBuf {
    Path::new("/proc/sys/net/ipv4/conf")
        .join(interface)
        .join("forwarding")
}

fn is_ipv6_off() -> bool {
    read(&Path::new(IPV6_SETTINGS).join("all/forwarding")) == "0"
}

impl Forwarding {
    pub fn new(runtime: &Path) -> Self {
        let note = runtime.join("forwarding");
        let listed = fs::read_to_string(&note).unwrap_or_default();
        Self {
            ours: listed
                .lines()
                .filter(|name| !name.contains('/'))
                .map(str::to_owned)
                .collect(),
            note,
            ipv6_note: runtime.join("forwarding-ipv6"),
        }
    }

    /// Takes charge of IPv6 forwarding if it is `wanted` and off, without turning it on, or gives
    /// that up. Returns whether it is in our charge.
    pub fn claim_ipv6(&self, wanted: bool) -> Result<bool> {
        if !wanted && fs::remove_file(&self.ipv6_note).is_ok() {
            set_ipv6_forwarding("0").ok();
        } else if wanted && is_ipv6_off() {
            fs::write(&self.ipv6_note, "")
                .with_context(|| format!("cannot write {}", self.ipv6_note.display()))?;
        }
        Ok(self.ipv6_note.exists())
    }

    /// Takes charge of those that do not forward yet, without turning them on, and gives all
    /// others back.
    pub fn claim<'a>(&mut self, interfaces: impl Iterator<Item = &'a str>) -> Result<()> {
        let before = self.ours.clone();
        let present = interfaces.collect::<Vec<_>>();
        let is_off =
            |name: &&&str| fs::read_to_string(switch(name)).is_ok_and(|value| value.trim() == "0");
        let is_over = |name: &String| !present.contains(&name.as_str());
        for name in self.ours.extract_if(.., is_over) {
            fs::write(switch(&name), "0").ok();
        }
        self.ours
            .extend(present.iter().filter(is_off).map(|&name| name.to_owned()));
        if self.ours != before {
            let listed: String = self.ours.iter().map(|name| format!("{name}\n")).collect();
            fs::write(&self.note, listed)
                .with_context(|| format!("cannot write {}", self.note.display()))?;
        }
        Ok(())
    }

    /// Like [`Self::claim`], and gives up IPv6.
    pub fn claim_only(&mut self, interfaces: &[&str]) -> Result<()> {
        self.claim_ipv6(false)?;

        let present = interfaces
            .iter()
            .copied()
            .filter(|name| switch(name).exists());
        self.claim(present)
    }

    pub fn turn_on(&self) -> Result<()> {
        if self.ipv6_note.exists() && is_ipv6_off() {
            set_ipv6_forwarding("1").context("cannot turn IPv6 forwarding on")?;
        }
        let turn_on = |name| {
            fs::write(switch(name), "1")
                .with_context(|| format!("cannot turn forwarding on for {name}"))
        };
        self.ours.iter().map(String::as_str).try_for_each(turn_on)
    }

    pub fn restore(&mut self) {
        self.claim_ipv6(false).ok();
        if !self.ours.is_empty() {
            for name in std::mem::take(&mut self.ours).iter() {
                fs::write(switch(name), "0").ok();
            }
            fs::remove_file(&self.note).ok();
        }
    }
}
