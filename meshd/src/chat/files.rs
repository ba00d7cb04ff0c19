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
use super::disk::{Fault, Space, explain};
use super::message::Message;
use super::{Upload, location};

pub const MAX_FILE: u64 = 256 << 20;
pub(super) const CHUNK: usize = 128 << 10;
const SILENCE: Duration = Duration::from_secs(30);
/// Guests' files may take one part in so many of the capacity, so they cannot push out the crew's.
const GUESTS_SHARE: u64 = 4;
/// The start of the names of guests' files.
const GUEST_PREFIX: &str = "guest-";

/// The end of the names of files that are not whole.
const PARTIAL: &str = ".part";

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

pub(super) fn partial(whole: &Path) -> PathBuf {
    whole.with_extension(&PARTIAL[1..])
}

pub(super) fn is_partial(name: &str) -> bool {
    name.ends_with(PARTIAL)
}

/// Succeeds also if the file is not there.
pub(super) fn delete(path: &Path) -> std::io::Result<()> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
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

    pub(super) fn name(self) -> String {
        let prefix =
            (self.guest).map(|guest| format!("{GUEST_PREFIX}{}-", HEXLOWER.encode(&guest.0)));
        prefix.unwrap_or_default() + &HEXLOWER.encode(&self.sha256)
    }
}

/// A file in the directory. The first to go sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Kept {
    /// No other host is known to have it.
    is_spared: bool,
    written: std::time::SystemTime,
    size: u64,
    path: PathBuf,
}

fn list(directory: &Path, is_spared: impl Fn(&str) -> bool) -> Vec<Kept> {
    let kept = |entry: std::fs::DirEntry| {
        let metadata = entry.metadata().ok().filter(|found| found.is_file())?;
        Some(Kept {
            is_spared: is_spared(entry.file_name().to_str()?),
            written: metadata.modified().ok()?,
            size: metadata.len(),
            path: entry.path(),
        })
    };
    let entries = std::fs::read_dir(directory).into_iter().flatten();
    entries.flatten().filter_map(kept).collect()
}

pub(super) fn names(directory: &Path) -> BTreeSet<String> {
    let name = |file: Kept| Some(file.path.file_name()?.to_str()?.to_owned());
    let files = list(directory, |_| false).into_iter();
    files.filter_map(name).collect()
}

/// Deletes files until the disk has its reserve again: first partial ones, and then the oldest.
pub(super) fn shed(directory: &Path, is_spared: impl Fn(&str) -> bool) -> std::io::Result<()> {
    let mut owed = Space::of(directory).owed();
    if owed == 0 {
        return Ok(());
    }
    let mut files = list(directory, is_spared);
    files.sort_by_key(|file| (!is_partial(&file.path.to_string_lossy()), file.written));
    for file in files {
        if owed > 0 && !file.is_spared {
            delete(&file.path)?;
            owed = owed.saturating_sub(file.size);
        }
    }
    Ok(())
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

/// Picks the `files` that must go for one of `size` bytes at `path` to fit both the `capacity` and
/// the disk. A part of it may be there already. Spared files go only for the capacity.
fn plan(
    mut files: Vec<Kept>,
    path: &Path,
    size: u64,
    capacity: u64,
    space: Space,
) -> Result<Vec<PathBuf>> {
    let is_from_guest = guest_of(path).is_some();
    let held: u64 = files.iter().map(|file| file.size).sum();
    let room = (held + space.free).saturating_sub(space.reserve);
    files.retain(|file| file.path != path);
    let spared = files.iter().filter(|file| file.is_spared);
    let needed = size + spared.map(|file| file.size).sum::<u64>();
    let parts = if is_from_guest { GUESTS_SHARE } else { 1 };
    ensure!(
        room >= capacity || (needed <= room && size <= room / parts),
        Fault::NoRoomForFile
    );
    Ok(excess(files, size, capacity.min(room), is_from_guest))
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
        self.directory.join(key.name())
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

    fn check_size(&self, size: u64, is_from_guest: bool) -> Result<()> {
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

    /// The files that must go for one of `size` bytes at `path`, the `spared` ones last.
    async fn plan(&self, size: u64, path: &Path, spared: BTreeSet<String>) -> Result<Vec<PathBuf>> {
        self.check_size(size, guest_of(path).is_some())?;
        let (directory, path, capacity) = (self.directory.clone(), path.to_owned(), self.capacity);
        let work = move || {
            let files = list(&directory, |name| spared.contains(name));
            plan(files, &path, size, capacity, Space::of(&directory))
        };
        tokio::task::spawn_blocking(work).await?
    }

    /// The place of a file whose hash is not yet known.
    fn unknown(&self, guest: Option<GuestKey>) -> PathBuf {
        let sha256 = [0; 32];
        self.path(FileKey { sha256, guest })
    }

    /// Fails if there is no way to make room for a new file.
    pub(super) async fn check_room(
        &self,
        size: u64,
        is_from_guest: bool,
        spared: BTreeSet<String>,
    ) -> Result<()> {
        let path = self.unknown(is_from_guest.then_some(GuestKey([0; 4])));
        self.plan(size, &path, spared).await.map(drop)
    }

    /// Makes room for a file of `size` bytes at `path`, of which a part may be there already.
    pub(super) async fn make_room(
        &self,
        size: u64,
        path: &Path,
        spared: BTreeSet<String>,
    ) -> Result<()> {
        let gone = self.plan(size, path, spared).await?;
        tokio::task::spawn_blocking(move || gone.iter().try_for_each(|path| delete(path)))
            .await??;
        Ok(fs::create_dir_all(&self.directory).await?)
    }

    /// Copies at most `limit` bytes, and returns how many there were. Room that was made for them
    /// may be taken meanwhile, as by another transfer, so each chunk looks again.
    pub(super) async fn copy(
        &self,
        from: &mut (impl AsyncRead + Unpin),
        to: &mut File,
        limit: u64,
    ) -> Result<u64> {
        let mut from = from.take(limit);
        let mut buffer = vec![0; CHUNK];
        let mut unchecked = CHUNK;
        while let len @ 1.. = tokio::time::timeout(SILENCE, from.read(&mut buffer))
            .await
            .ok()
            .context("the sender went silent")??
        {
            unchecked += len;
            if unchecked > CHUNK {
                unchecked = 0;
                ensure!(Space::of(&self.directory).spare() > 0, Fault::NoRoomForFile);
            }
            to.write_all(&buffer[..len]).await?;
            to.flush().await?;
        }
        to.sync_data().await?;
        Ok(limit - from.limit())
    }

    /// Takes in a file of our own, or of a guest of ours. Every way of sharing one leads here, so
    /// this is where a photo loses its location.
    pub async fn import(
        &self,
        from: &mut (impl AsyncRead + Unpin),
        upload: &Upload,
        guest: Option<GuestKey>,
        spared: BTreeSet<String>,
    ) -> Result<Offer> {
        let import = async {
            let unknown = self.unknown(guest);
            self.make_room(upload.size, &unknown, spared).await?;
            let (file, temporary) = tempfile::Builder::new()
                .prefix(unknown.file_name().unwrap_or_default())
                .suffix(PARTIAL)
                .tempfile_in(&self.directory)?
                .into_parts();
            let mut file = File::from(file);
            let len = self.copy(from, &mut file, upload.size).await?;
            ensure!(len == upload.size, "the file changed while it was read");
            if !upload.keep_location {
                let (file, name) = (file.into_std().await, upload.name.clone());
                tokio::task::spawn_blocking(move || location::strip(&file, &name)).await??;
            }
            let size = fs::metadata(&temporary).await?.len();
            let sha256 = sha256(temporary.to_path_buf()).await?;
            let kept = temporary.persist(self.path(FileKey { sha256, guest }));
            kept.map_err(|failure| failure.error)?;
            let name = upload.name.clone();
            Ok(Offer { name, size, sha256 })
        };
        import.await.map_err(explain)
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
            let upload = Upload {
                room: String::new(),
                name: String::new(),
                size: size as u64,
                guest: None,
                extras: Default::default(),
                keep_location: false,
            };
            let offer = (files.import(&mut &bytes[..], &upload, guest, BTreeSet::new())).await;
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

    #[test]
    fn a_file_leaves_the_reserve_free_and_takes_no_sole_copys_place_on_the_disk() {
        let gone = |name: &str, size, capacity| {
            let kept = |(age, name, is_spared): (u64, &str, bool)| Kept {
                is_spared,
                written: std::time::UNIX_EPOCH + Duration::from_secs(10 - age),
                size: 100,
                path: name.into(),
            };
            let files = [(3, "sole", true), (2, "old", false), (1, "new", false)].map(kept);
            let (free, reserve) = (150, 50);
            let plan = plan(
                files.into(),
                name.as_ref(),
                size,
                capacity,
                Space { free, reserve },
            );
            let names = |paths: Vec<PathBuf>| {
                Vec::from_iter(paths.iter().map(|path| path.display().to_string()))
            };
            plan.ok().map(|paths| names(paths).join(" "))
        };
        assert_eq!(gone("x", 100, 1000).unwrap(), "");
        assert_eq!(gone("x", 101, 1000).unwrap(), "old");
        assert_eq!(gone("x", 300, 1000).unwrap(), "old new");
        assert_eq!(gone("x", 301, 1000), None);
        assert_eq!(gone("guest-1-x", 101, 1000), None);
        assert_eq!(gone("x", 301, 350).unwrap(), "old new sole");
    }
}
