//! The files that this host keeps. They are kept under their hash, so no sender's name ever
//! chooses a path.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use data_encoding::HEXLOWER;
use ring::digest::{Context as Hasher, SHA256};
use tokio::fs::{self, File};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use super::content::{Body, GuestRef, Offer};
use super::message::Message;
use super::store;

pub const MAX_FILE: u64 = 256 << 20;
pub(super) const CHUNK: usize = 128 << 10;
const SILENCE: Duration = Duration::from_secs(30);
/// Guests' files may take one part in so many of the capacity, so they cannot push out the crew's.
const GUESTS_SHARE: u64 = 4;
/// The start of the names of guests' files.
const GUEST_PREFIX: &str = "guest-";

/// The directory of files, and its bound.
pub struct Files {
    directory: PathBuf,
    /// Bytes kept in all. The files least recently written make room.
    capacity: u64,
    fetching: Mutex<BTreeSet<[u8; 32]>>,
}

/// The right to write one partial file.
pub(super) struct Claim<'a> {
    files: &'a Files,
    sha256: [u8; 32],
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.files
            .fetching
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .remove(&self.sha256);
    }
}

/// Copies at most `limit` bytes, and tells `each` of every chunk once it is written.
pub(super) async fn copy(
    from: &mut (impl AsyncRead + Unpin),
    to: &mut File,
    limit: u64,
    mut each: impl FnMut(&[u8]),
) -> Result<()> {
    let mut from = from.take(limit);
    let mut buffer = vec![0; CHUNK];
    while let len @ 1.. = tokio::time::timeout(SILENCE, from.read(&mut buffer))
        .await
        .context("the sender went silent")??
    {
        let written = async { to.write_all(&buffer[..len]).await.and(to.flush().await) };
        written
            .await
            .map_err(|error| store::explain(error.into()))?;
        each(&buffer[..len]);
    }
    Ok(to.sync_data().await?)
}

/// Stands for one guest in the names of that guest's files.
#[derive(Clone, Copy)]
pub struct GuestKey([u8; 4]);

impl GuestKey {
    pub fn of(guest: &GuestRef) -> Self {
        let who = guest
            .id
            .as_ref()
            .map_or(guest.nickname.as_bytes(), |id| &id.0);
        Self(meshcore::hash(
            "meshd guest files",
            &[&guest.host.to_bytes(), who],
        ))
    }
}

/// What a file is kept under. Each guest has copies of its own, so that removing one's message
/// deletes nobody else's file.
#[derive(Clone, Copy)]
pub struct FileKey {
    pub sha256: [u8; 32],
    pub guest: Option<GuestKey>,
}

impl FileKey {
    pub fn of(message: &Message, body: &Body) -> Option<Self> {
        let guest = body.guest(message.draft.stream.author);
        Some(Self {
            sha256: body.offer()?.sha256,
            guest: guest.as_ref().map(GuestKey::of),
        })
    }

    pub(super) fn path_in(self, directory: &Path) -> PathBuf {
        let prefix =
            (self.guest).map(|guest| format!("{GUEST_PREFIX}{}-", HEXLOWER.encode(&guest.0)));
        directory.join(prefix.unwrap_or_default() + &HEXLOWER.encode(&self.sha256))
    }
}

/// A file in the directory. The oldest sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Kept {
    written: std::time::SystemTime,
    size: u64,
    path: PathBuf,
}

/// The part of a file's name that stands for its guest, if it is a guest's.
fn guest_of(path: &Path) -> Option<&str> {
    let name = path.file_name()?.to_str()?;
    name.strip_prefix(GUEST_PREFIX)?.split('-').next()
}

/// Picks the files that must go for `size` more bytes to fit. A guest's file first makes room among
/// guests' files, where whoever has most loses their oldest.
fn excess(mut files: Vec<Kept>, size: u64, capacity: u64, is_from_guest: bool) -> Vec<PathBuf> {
    files.sort();
    let mut shares = BTreeMap::<String, u64>::new();
    for file in files.iter().filter(|_| is_from_guest) {
        if let Some(guest) = guest_of(&file.path) {
            *shares.entry(guest.to_owned()).or_default() += file.size;
        }
    }
    let mut gone = Vec::new();
    while is_from_guest && shares.values().sum::<u64>() + size > capacity / GUESTS_SHARE {
        let Some((guest, share)) = shares.iter_mut().max_by_key(|(_, share)| **share) else {
            break;
        };
        let Some(at) = files
            .iter()
            .position(|file| guest_of(&file.path) == Some(guest))
        else {
            break;
        };
        let oldest = files.remove(at);
        *share -= oldest.size;
        gone.push(oldest.path);
    }
    let mut total = size + files.iter().map(|file| file.size).sum::<u64>();
    for oldest in files {
        if total > capacity {
            total -= oldest.size;
            gone.push(oldest.path);
        }
    }
    gone
}

pub(super) async fn sha256(path: PathBuf) -> Result<[u8; 32]> {
    let mut file = File::open(path).await?;
    let mut hasher = Hasher::new(&SHA256);
    let mut buffer = vec![0; CHUNK];
    while let len @ 1.. = file.read(&mut buffer).await? {
        hasher.update(&buffer[..len]);
    }
    Ok(hasher.finish().as_ref().try_into()?)
}

impl Files {
    pub fn new(directory: PathBuf, capacity: u64) -> Self {
        Self {
            directory,
            capacity,
            fetching: Mutex::default(),
        }
    }

    pub(super) fn path(&self, key: FileKey) -> PathBuf {
        key.path_in(&self.directory)
    }

    /// Waits until no other fetch of this file runs. The caller then finds it whole, or goes on
    /// with it.
    pub(super) async fn claim(&self, sha256: [u8; 32]) -> Claim<'_> {
        let try_claim = || {
            self.fetching
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .insert(sha256)
        };
        while !try_claim() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Claim {
            files: self,
            sha256,
        }
    }

    pub(super) fn check_size(&self, size: u64, is_from_guest: bool) -> Result<()> {
        let parts = if is_from_guest { GUESTS_SHARE } else { 1 };
        ensure!(
            size <= MAX_FILE,
            "the file has {size} bytes and the limit is {} MiB",
            MAX_FILE >> 20
        );
        ensure!(
            size <= self.capacity / parts,
            "the file is larger than `chat.files_mib` lets this host keep"
        );
        Ok(())
    }

    /// Makes room for a file of `size` bytes at `path`, of which a part may be there already.
    pub(super) async fn make_room(&self, size: u64, path: &Path) -> Result<()> {
        let is_from_guest = guest_of(path).is_some();
        self.check_size(size, is_from_guest)?;
        fs::create_dir_all(&self.directory).await?;
        let directory = self.directory.clone();
        let list = move || {
            let kept = |entry: std::fs::DirEntry| {
                let metadata = entry.metadata().ok()?;
                Some(Kept {
                    written: metadata.modified().ok()?,
                    size: metadata.len(),
                    path: entry.path(),
                })
            };
            std::fs::read_dir(directory).map(|all| Vec::from_iter(all.flatten().filter_map(kept)))
        };
        let mut files = tokio::task::spawn_blocking(list).await??;
        files.retain(|file| file.path != path);
        for path in excess(files, size, self.capacity, is_from_guest) {
            match fs::remove_file(path).await {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Takes in a file of our own, or of a guest of ours.
    pub async fn import(
        &self,
        from: &mut (impl AsyncRead + Unpin),
        name: String,
        size: u64,
        guest: Option<GuestKey>,
    ) -> Result<Offer> {
        let unknown = self.path(FileKey {
            sha256: [0; 32],
            guest,
        });
        self.make_room(size, &unknown).await?;
        let prefix = unknown.file_name().unwrap_or_default();
        let (file, temporary) =
            tempfile::NamedTempFile::with_prefix_in(prefix, &self.directory)?.into_parts();
        let mut hasher = Hasher::new(&SHA256);
        let mut len = 0;
        copy(from, &mut file.into(), size, |chunk| {
            hasher.update(chunk);
            len += chunk.len() as u64;
        })
        .await?;
        ensure!(len == size, "the file changed while it was read");
        let sha256 = hasher.finish().as_ref().try_into()?;
        temporary.persist(self.path(FileKey { sha256, guest }))?;
        Ok(Offer { name, size, sha256 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_guests_files_push_out_only_that_guests_own() {
        let directory = tempfile::tempdir().unwrap();
        let files = Files::new(directory.path().into(), 1000);
        let import = async |fill, size, guest: Option<u8>| {
            let guest = guest.map(|number| GuestKey([number; 4]));
            let bytes = vec![fill; size];
            let offer = files
                .import(&mut &bytes[..], String::new(), size as u64, guest)
                .await;
            offer.map(|Offer { sha256, .. }| files.path(FileKey { sha256, guest }))
        };
        let plan = import(0, 700, None).await.unwrap();
        let others = import(0, 40, Some(2)).await.unwrap();
        let mut photos = Vec::new();
        for fill in 1..=9 {
            photos.push(import(fill, 100, Some(1)).await.unwrap());
        }
        photos.retain(|photo| photo.exists());
        assert!(plan.exists() && others.exists() && photos.len() == 2);
        assert!(import(0, 251, Some(1)).await.is_err());
    }
}
