//! The files that this host keeps. They are kept under their hash, so no sender's name ever
//! chooses a path.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use data_encoding::HEXLOWER;
use ring::digest::{Context as Hasher, SHA256};
use tokio::fs::{self, File};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use super::content::Offer;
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

/// Where a whole file is kept in `directory`.
pub(super) fn path(directory: &Path, sha256: [u8; 32], is_from_guest: bool) -> PathBuf {
    let prefix = if is_from_guest { GUEST_PREFIX } else { "" };
    directory.join(format!("{prefix}{}", HEXLOWER.encode(&sha256)))
}

/// A file in the directory. The oldest sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Kept {
    written: std::time::SystemTime,
    size: u64,
    path: PathBuf,
}

fn is_from_guest(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default();
    name.as_encoded_bytes().starts_with(GUEST_PREFIX.as_bytes())
}

/// Deletes the oldest of `files` until the rest take at most `room` bytes.
async fn shrink(files: &mut Vec<Kept>, room: u64) -> Result<()> {
    files.sort_by(|a, b| b.cmp(a));
    let mut total: u64 = files.iter().map(|file| file.size).sum();
    while let Some(oldest) = files.pop_if(|_| total > room) {
        total -= oldest.size;
        match fs::remove_file(oldest.path).await {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
    }
    Ok(())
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

    pub(super) fn path(&self, sha256: [u8; 32], is_from_guest: bool) -> PathBuf {
        path(&self.directory, sha256, is_from_guest)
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
        self.check_size(size, is_from_guest(path))?;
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
        if is_from_guest(path) {
            let mut guests = Vec::from_iter(files.extract_if(.., |file| is_from_guest(&file.path)));
            shrink(&mut guests, self.capacity / GUESTS_SHARE - size).await?;
            files.extend(guests);
        }
        shrink(&mut files, self.capacity - size).await
    }

    /// Takes in a file of our own, or of a guest of ours.
    pub async fn import(
        &self,
        from: &mut (impl AsyncRead + Unpin),
        name: String,
        size: u64,
        is_from_guest: bool,
    ) -> Result<Offer> {
        let unknown = self.path([0; 32], is_from_guest);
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
        temporary.persist(self.path(sha256, is_from_guest))?;
        Ok(Offer { name, size, sha256 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn guests_files_push_out_only_each_other() {
        let directory = tempfile::tempdir().unwrap();
        let files = Files::new(directory.path().into(), 1000);
        let import = async |fill, size, is_from_guest| {
            let bytes = vec![fill; size];
            let name = String::new();
            let offer = files
                .import(&mut &bytes[..], name, size as u64, is_from_guest)
                .await;
            offer.map(|offer| files.path(offer.sha256, is_from_guest))
        };
        let plan = import(0, 700, false).await.unwrap();
        let mut photos = Vec::new();
        for fill in 1..=9 {
            photos.push(import(fill, 100, true).await.unwrap());
        }
        photos.retain(|photo| photo.exists());
        assert!(plan.exists() && photos.len() == 2);
        assert!(import(0, 251, true).await.is_err());
    }
}
