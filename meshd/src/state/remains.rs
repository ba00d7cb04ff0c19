//! What stays in the state directory after a host has left its network.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use meshcore::identity::Network;

use super::file::failure;
use super::{CHAT, OLD_MEMBERSHIP, StateDir, names};

impl StateDir {
    fn paths_starting(&self, prefix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix));
        let mut paths: Vec<_> = named.map(|entry| entry.path()).collect();
        paths.sort();
        paths
    }

    /// What [`Self::erase`] can erase, each with what it holds.
    pub fn remains(&self) -> Vec<(PathBuf, &'static str)> {
        let chats = self.paths_starting(CHAT).into_iter();
        let chats = chats.map(|path| {
            (
                path,
                "chat history, with its files and the keys of private rooms",
            )
        });
        let files = [
            (names::MUTED_GUESTS, "the muted guests"),
            (names::ISSUED_INVITES, "the labels of the invites made here"),
        ];
        let files = files.map(|(name, what)| (self.path.join(name), what));
        chats
            .chain(files)
            .filter(|(path, _)| path.exists())
            .collect()
    }

    /// The memberships that were kept because they may hold an authority's key.
    pub fn old_memberships(&self) -> Vec<PathBuf> {
        self.paths_starting(OLD_MEMBERSHIP)
    }

    /// Erases the remains, but of chat only the history of `network` if one is given. Call once the
    /// daemon has closed that.
    pub fn erase(&self, network: Option<&Network>) -> Result<()> {
        let chats = self.paths_starting(CHAT).into_iter();
        for path in
            chats.filter(|path| network.is_none_or(|network| *path == self.chat_directory(network)))
        {
            fs::remove_dir_all(&path).map_err(|error| failure("remove", &path, error))?;
        }
        self.discard(names::MUTED_GUESTS)?;
        self.discard(names::ISSUED_INVITES)
    }
}
