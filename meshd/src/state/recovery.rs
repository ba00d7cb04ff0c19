//! The files that hold no keys, whose damage must not stop a host that nobody can log in to.
//!
//! A damaged one is set aside. What no other member could give back is then read from a spare copy,
//! and anything else counts as absent.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::file::{self, Corrupt, Existing};
use super::{StateDir, names};

/// The files that have a spare copy, and what to do if that is damaged too.
const SPARED: [(&str, &str); 8] = [
    (crate::state::RADIO, "set `wifi.interface` in the settings"),
    (crate::state::PEERS, "set `link.peers` in the settings"),
    (names::ACCESS_POINT, "run `meshd guests start` again"),
    (names::MUTED_GUESTS, "mute the guests again"),
    (names::DEVICES, "add the devices again"),
    (
        names::DESCRIPTION,
        "give this host's name again with `meshd rename`",
    ),
    (
        names::READ_TOKEN,
        "hand out the token that `meshd web --read-only` prints",
    ),
    (
        names::ISSUED_INVITES,
        "close unused invites on the host that made them",
    ),
];
const ASIDE: &str = ".unreadable";

pub(super) fn spare_of(name: &str) -> String {
    format!("{name}.spare")
}

fn has_spare(name: &str) -> bool {
    SPARED.iter().any(|&(spared, _)| spared == name)
}

impl StateDir {
    fn aside(&self, name: &str) -> PathBuf {
        self.path.join(format!("{name}{ASIDE}"))
    }

    pub(super) fn was_damaged(&self, name: &str) -> bool {
        self.aside(name).exists() || self.damaged_in_place.borrow().contains(name)
    }

    /// Reads one file, and sets it aside if it is damaged.
    pub(super) fn read_or_set_aside<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let path = self.path.join(name);
        match file::read(&path) {
            Err(error) if error.is::<Corrupt>() => {
                if fs::rename(&path, self.aside(name)).is_ok() {
                    tracing::warn!("{error}, and is kept as {}", self.aside(name).display());
                } else if self
                    .damaged_in_place
                    .send_if_modified(|names| names.insert(name.to_owned()))
                {
                    tracing::warn!("{error}, and is passed over");
                }
                Ok(None)
            }
            read => read,
        }
    }

    /// Makes one file equal to another, as far as the disk takes that. Returns whether it is.
    fn copy(&self, from: &str, to: &str) -> bool {
        let to = self.path.join(to);
        fs::read(self.path.join(from)).is_ok_and(|bytes| {
            fs::read(&to).is_ok_and(|held| held == bytes)
                || file::write_bytes(&to, &bytes, Existing::Replace).is_ok()
        })
    }

    pub fn load<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let content = self.read_or_set_aside(name)?;
        let spare = spare_of(name);
        if !has_spare(name) {
            Ok(content)
        } else if content.is_some() {
            self.copy(name, &spare);
            Ok(content)
        } else if self.was_damaged(name) {
            let content = self.read_or_set_aside(&spare)?;
            self.copy(&spare, name);
            Ok(content)
        } else {
            Ok(None)
        }
    }

    pub fn store(&self, name: &str, content: &impl Serialize) -> Result<()> {
        file::write(&self.path.join(name), content, Existing::Replace)?;
        let spare = spare_of(name);
        // An old copy could bring back a device that has been removed.
        if has_spare(name) && !self.copy(name, &spare) {
            self.remove(&self.path.join(spare))?;
        }
        Ok(())
    }

    /// Removes a file, with its spare copy and whatever was set aside of either.
    pub fn discard(&self, name: &str) -> Result<()> {
        let spare = spare_of(name);
        let paths = [
            self.aside(name),
            self.aside(&spare),
            self.path.join(spare),
            self.path.join(name),
        ];
        paths.iter().try_for_each(|path| self.remove(path))
    }

    /// A message about each file that has been found damaged, until the operator deletes it.
    pub fn damage(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        let mut names: BTreeSet<_> = entries
            .filter_map(|entry| Some(entry.file_name().to_str()?.strip_suffix(ASIDE)?.to_owned()))
            .collect();
        names.extend(self.damaged_in_place.borrow().iter().cloned());
        names
            .iter()
            .map(|name| self.describe_damage(name))
            .collect()
    }

    fn describe_damage(&self, name: &str) -> String {
        let aside = self.aside(name);
        if !aside.exists() {
            return format!(
                "{name} is damaged, and cannot be set aside; check that the card can be written, or replace it"
            );
        }
        let aside = aside.display();
        let check = format!("check the card, and delete {aside}");
        match SPARED.iter().find(|&&(spared, _)| spared == name) {
            Some(_) if self.path.join(name).exists() => {
                format!("{name} was damaged, and has been made again; {check}")
            }
            Some((_, cure)) => {
                format!("{name} was damaged, and has no spare copy; {cure}, {check}")
            }
            None if name == names::DIRECTORY && self.has_lost_directory() => format!(
                "{name} was damaged, so this host only relays until an admin or two other members have told it who is revoked; wait for them, or delete {aside} to do without"
            ),
            None => format!("{name} was damaged, and has been set aside; {check}"),
        }
    }
}
