//! The state directory: this host's membership, and its copy of the member directory.

mod directory;
pub mod file;
mod names;
mod recovery;
mod remains;
mod saver;

pub use self::names::{
    ACCESS_POINT, DESCRIPTION, DEVICES, GUEST_SESSIONS, ISSUED_INVITES, LEASES, MUTED_GUESTS,
    PAGE_SECRET, PICTURE, READ_TOKEN, TIMELINE,
};
pub use self::saver::{Saver, WriteBudget};

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use meshcore::identity::{Membership, Network};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use self::file::{Existing, corrupt, failure};
use crate::settings::{InterfaceName, Peer, Settings};

const DEFAULT_STATE: &str = "/var/lib/meshd";
const DEFAULT_RUNTIME: &str = "/run/meshd";
const MEMBERSHIP_CURE: &str =
    "restore it from a backup, or start afresh with `meshd join --force` or `meshd create --force`";
const RADIO: &str = "radio.json";
const PEERS: &str = "peers.json";
/// How the names of chat histories and of kept memberships start.
const CHAT: &str = "chat-";
const OLD_MEMBERSHIP: &str = "membership.old-";

#[derive(Clone, Debug)]
pub struct StateDir {
    path: PathBuf,
    runtime: PathBuf,
    /// The damaged files that could not be set aside, as on a card that has turned read-only.
    damaged_in_place: watch::Sender<BTreeSet<String>>,
}

#[derive(Serialize, Deserialize)]
struct Radio {
    interface: InterfaceName,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    second: Option<InterfaceName>,
}

#[derive(Serialize, Deserialize)]
struct InvitedPeers {
    peers: Vec<Peer>,
}

/// How a host finds its neighbours, as chosen when it creates or joins a network.
#[derive(Default)]
pub struct LinkChoices {
    /// The interfaces that were given with `--wifi`.
    pub radios: Vec<InterfaceName>,
    /// The distant peers that its invite named.
    pub peers: Vec<Peer>,
}

/// Others may pass through, to reach the control socket, but not list or read.
fn make_directory(path: &Path) -> Result<()> {
    if !path.is_dir() {
        fs::create_dir_all(path)
            .and_then(|()| fs::set_permissions(path, Permissions::from_mode(0o711)))
            .and_then(|()| File::open(path.join(".."))?.sync_all())
            .map_err(|error| failure("create the directory", path, error))?;
    }
    Ok(())
}

impl StateDir {
    pub fn new(explicit: Option<PathBuf>) -> Self {
        let runtime = explicit
            .clone()
            .filter(|path| path != Path::new(DEFAULT_STATE))
            .unwrap_or(DEFAULT_RUNTIME.into());
        Self {
            path: explicit.unwrap_or(DEFAULT_STATE.into()),
            runtime,
            damaged_in_place: watch::Sender::default(),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where the control socket is.
    pub fn runtime(&self) -> &Path {
        &self.runtime
    }

    fn membership_path(&self) -> PathBuf {
        self.path.join("membership.json")
    }

    /// Each network's history is apart, and outlasts the membership.
    pub fn chat_directory(&self, network: &Network) -> PathBuf {
        self.path.join(format!(
            "{CHAT}{}",
            data_encoding::HEXLOWER.encode(&network.authority.0[..8])
        ))
    }

    /// Saves the choices that have been made.
    fn save_links(&self, LinkChoices { radios, peers }: &LinkChoices) -> Result<()> {
        if let Some(interface) = radios.first().cloned() {
            let second = radios.get(1).cloned();
            self.store(RADIO, &Radio { interface, second })?;
        }
        if !peers.is_empty() {
            let peers = peers.clone();
            self.store(PEERS, &InvitedPeers { peers })?;
        }
        Ok(())
    }

    /// Removes earlier choices in the places where none has been made.
    fn remove_other_links(&self, links: &LinkChoices) -> Result<()> {
        if links.radios.is_empty() {
            self.discard(RADIO)?;
        }
        if links.peers.is_empty() {
            self.discard(PEERS)?;
        }
        Ok(())
    }

    /// Replaces the choices of a host that stays a member.
    pub fn set_links(&self, links: &LinkChoices) -> Result<()> {
        self.save_links(links)?;
        self.remove_other_links(links)
    }

    /// `settings` with the choices made at `create` or `join`, where they make none themselves.
    pub fn complete(&self, settings: &Settings) -> Result<Settings> {
        let mut settings = settings.clone();
        if let Some(Radio { interface, second }) = self.load(RADIO)? {
            let wifi = &mut settings.wifi;
            let unused = |name: &InterfaceName| wifi.slot_of(name.as_str()).is_none();
            let (first, second) = (Some(interface).filter(unused), second.filter(unused));
            wifi.interface.0 = wifi.interface.0.take().or(first);
            wifi.second_interface.0 = wifi.second_interface.0.take().or(second);
        }
        if let Some(InvitedPeers { peers }) = self.load(PEERS)?
            && settings.link.peers.0.is_empty()
        {
            settings.link.peers.0 = peers;
        }
        Ok(settings)
    }

    /// How to start a daemon on this directory.
    pub fn start_hint(&self) -> &'static str {
        let packaged = ["/lib", "/usr/lib"]
            .iter()
            .any(|lib| Path::new(lib).join("systemd/system/meshd.service").exists());
        if packaged && self.path == Path::new(DEFAULT_STATE) {
            "`sudo systemctl start meshd`"
        } else {
            "`meshd run`"
        }
    }

    /// Held for as long as a daemon runs. The lock is on the directory itself, so it needs nothing
    /// writable.
    pub fn lock(&self) -> Result<File> {
        make_directory(&self.path)?;
        let directory =
            File::open(&self.path).map_err(|error| failure("open", &self.path, error))?;
        match directory.try_lock() {
            Ok(()) => {
                file::remove_unfinished(&self.path);
                make_directory(&self.runtime).map(|()| directory)
            }
            Err(TryLockError::WouldBlock) => bail!(
                "another meshd is already running on {}; stop it first, or give this one its own --state-dir",
                self.path.display()
            ),
            Err(TryLockError::Error(error)) => Err(failure("lock", &self.path, error)),
        }
    }

    pub fn membership(&self) -> Result<Option<Membership>> {
        let path = self.membership_path();
        let checked = file::read::<Membership>(&path).and_then(|membership| match membership {
            Some(membership) if !membership.is_consistent() => {
                Err(corrupt(&path, "its keys do not match"))
            }
            membership => Ok(membership),
        });
        checked.map_err(|error| file::with_cure(error, MEMBERSHIP_CURE))
    }

    /// Unless forced, refuses to replace a membership. Returns where the old one was kept, if it
    /// was.
    pub fn enrol(
        &self,
        membership: &Membership,
        links: &LinkChoices,
        force: bool,
    ) -> Result<Option<PathBuf>> {
        make_directory(&self.path)?;
        if !force && let Some(old) = self.membership()? {
            bail!(
                "this host is already {} in the network {}; run `meshd leave` first, or add --force to replace it",
                old.name,
                old.network.name
            );
        }
        let kept = self.keep_if_irreplaceable()?;
        // The links come first. If the power failed in between, a member without them could reach
        // nobody, and would refuse to join again.
        self.save_links(links)?;
        file::write(
            &self.membership_path(),
            membership,
            if force {
                Existing::Replace
            } else {
                Existing::Refuse
            },
        )?;
        self.discard(names::DIRECTORY)?;
        self.remove_other_links(links)?;
        self.discard(ACCESS_POINT)?;
        Ok(kept)
    }

    pub fn leave(&self) -> Result<()> {
        self.keep_if_irreplaceable()?;
        self.remove(&self.membership_path())?;
        self.discard(names::DIRECTORY)?;
        self.remove_other_links(&LinkChoices::default())?;
        self.remove_network_files()?;
        self.discard(ACCESS_POINT)
    }

    /// Keeps a copy of the membership if it may hold an authority's key, and returns its path. A
    /// member's keys can be replaced with an invite, but an authority's cannot, and an unreadable
    /// file may hold one.
    fn keep_if_irreplaceable(&self) -> Result<Option<PathBuf>> {
        if self
            .membership()
            .is_ok_and(|old| old.is_none_or(|old| old.authority_secret.is_none()))
        {
            return Ok(None);
        }
        let mut names =
            (1..).map(|number| self.path.join(format!("{OLD_MEMBERSHIP}{number}.json")));
        let kept = names
            .find(|path| !path.exists())
            .expect("the numbers never end");
        fs::hard_link(self.membership_path(), &kept)
            .or_else(|_| fs::copy(self.membership_path(), &kept).map(drop))
            .and_then(|()| File::open(&kept)?.sync_all())
            .map_err(|error| failure("write", &kept, error))?;
        Ok(Some(kept))
    }

    fn remove(&self, path: &Path) -> Result<()> {
        match fs::remove_file(path).and_then(|()| File::open(&self.path)?.sync_all()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(failure("remove", path, error))
            }
            _ => Ok(()),
        }
    }

    /// Changes the membership and keeps all that belongs to it.
    pub fn amend(&self, membership: &Membership) -> Result<()> {
        file::write(&self.membership_path(), membership, Existing::Replace)
    }
}
