//! Turning IPv4 forwarding on for single interfaces, and off again, also after a crash.
//!
//! The host-wide switch is left alone: flipping it resets every interface's own.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub struct Forwarding {
    /// Lists `ours`, for the next run.
    note: PathBuf,
    pub ours: BTreeSet<String>,
}

fn switch(interface: &str) -> PathBuf {
    Path::new("/proc/sys/net/ipv4/conf")
        .join(interface)
        .join("forwarding")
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
        }
    }

    /// Takes charge of those that do not forward yet, without turning them on.
    pub fn claim<'a>(&mut self, interfaces: impl Iterator<Item = &'a str>) -> Result<()> {
        let before = self.ours.clone();
        let present = interfaces.collect::<Vec<_>>();
        let is_off =
            |name: &&&str| fs::read_to_string(switch(name)).is_ok_and(|value| value.trim() == "0");
        self.ours.retain(|name| present.contains(&name.as_str()));
        self.ours
            .extend(present.iter().filter(is_off).map(|&name| name.to_owned()));
        if self.ours != before {
            let listed: String = self.ours.iter().map(|name| format!("{name}\n")).collect();
            fs::write(&self.note, listed)
                .with_context(|| format!("cannot write {}", self.note.display()))?;
        }
        Ok(())
    }

    pub fn turn_on(&self) -> Result<()> {
        let turn_on = |name| {
            fs::write(switch(name), "1")
                .with_context(|| format!("cannot turn forwarding on for {name}"))
        };
        self.ours.iter().map(String::as_str).try_for_each(turn_on)
    }

    pub fn restore(&mut self) {
        if !self.ours.is_empty() {
            for name in std::mem::take(&mut self.ours).iter() {
                fs::write(switch(name), "0").ok();
            }
            fs::remove_file(&self.note).ok();
        }
    }
}
