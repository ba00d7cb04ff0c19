//! One state file: JSON with a format version, private, and replaced whole or not at all.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

const FORMAT: u32 = 1;
/// The start of a file's name until it is complete.
const UNFINISHED: &str = ".new-";

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

#[derive(Deserialize)]
struct Anything {}

/// What to do when the file is already there.
#[derive(Clone, Copy, PartialEq)]
pub enum Existing {
    Replace,
    Refuse,
    /// For a file outside the state directory, which the owner of its place has no right to.
    RefuseAndKeepOwner,
}

pub fn failure(action: &str, path: &Path, error: io::Error) -> anyhow::Error {
    let cure = match error.kind() {
        io::ErrorKind::PermissionDenied => "; run this as root (with sudo)",
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "; free some space and try again"
        }
        io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::NotADirectory => {
            "; choose another place with --state-dir"
        }
        _ => "",
    };
    anyhow!("cannot {action} {}: {error}{cure}", path.display())
}

pub fn corrupt(path: &Path, cause: impl std::fmt::Display, cure: &str) -> anyhow::Error {
    anyhow!(
        "{} is corrupt ({cause}) and has been left as it is; {cure}",
        path.display()
    )
}

/// `None` if there is no such file. `cure` is what to do about a corrupt one.
pub fn read<T: DeserializeOwned>(path: &Path, cure: &str) -> Result<Option<T>> {
    let bytes = match fs::read(path) {
        Ok(bytes) => Zeroizing::new(bytes),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(failure("read", path, error)),
    };
    let format = serde_json::from_slice::<Versioned<Anything>>(&bytes)
        .map_err(|error| corrupt(path, error, cure))?
        .format;
    if format != FORMAT {
        bail!(
            "{} has format {format} and this meshd reads format {FORMAT}; upgrade meshd",
            path.display()
        );
    }
    Ok(Some(
        serde_json::from_slice::<Versioned<T>>(&bytes)
            .map_err(|error| corrupt(path, error, cure))?
            .content,
    ))
}

/// Removes the files that were being written when a process was killed or the power failed.
pub fn remove_unfinished(directory: &Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let is_abandoned = || File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok());
        // An empty one may have been made a moment ago, and not be locked yet.
        if entry.file_name().to_string_lossy().starts_with(UNFINISHED)
            && entry.metadata().is_ok_and(|metadata| metadata.len() > 0)
            && is_abandoned()
        {
            fs::remove_file(entry.path()).ok();
        }
    }
}

pub fn write(path: &Path, content: &impl Serialize, existing: Existing) -> Result<()> {
    let bytes = Zeroizing::new(serde_json::to_vec_pretty(&Versioned {
        format: FORMAT,
        content,
    })?);
    let write = || {
        let directory = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
        let mut file = tempfile::Builder::new()
            .prefix(UNFINISHED)
            .tempfile_in(directory)?;
        // Root may be writing on behalf of a daemon that runs as the directory's owner.
        let owner = fs::metadata(directory)?;
        if rustix::process::geteuid().is_root()
            && owner.uid() != 0
            && existing != Existing::RefuseAndKeepOwner
        {
            fchown(file.as_file(), Some(owner.uid()), Some(owner.gid()))?;
        }
        // The lock tells `remove_unfinished` that the file is still being written.
        file.as_file().lock_shared().ok();
        file.write_all(&bytes)?;
        file.write_all(b"\n")?;
        file.as_file().sync_all()?;
        if existing == Existing::Replace {
            file.persist(path)
        } else {
            file.persist_noclobber(path)
        }?;
        File::open(directory)?.sync_all()
    };
    write().map_err(|error| failure("write", path, error))
}
