//! One state file: JSON with a format version, private, and replaced whole or not at all.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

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

/// Why a file's content is of no use.
#[derive(Debug, thiserror::Error)]
#[error("{} is corrupt ({cause})", .path.display())]
pub struct Corrupt {
    path: PathBuf,
    cause: String,
}

pub fn corrupt(path: &Path, cause: impl ToString) -> anyhow::Error {
    let (path, cause) = (path.to_owned(), cause.to_string());
    Corrupt { path, cause }.into()
}

/// Adds what to do to the error for a corrupt file.
pub fn with_cure(error: anyhow::Error, cure: &str) -> anyhow::Error {
    if error.is::<Corrupt>() {
        anyhow!("{error} and has been left as it is; {cure}")
    } else {
        error
    }
}

/// `None` if there is no such file.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    // What a failing card or a damaged file system answers.
    let is_damage = |error: &io::Error| {
        matches!(
            error.raw_os_error(),
            Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG | libc::EISDIR)
        )
    };
    match fs::read(path) {
        Ok(bytes) => parse(path, &Zeroizing::new(bytes)).map(Some),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) if is_damage(&error) => Err(corrupt(path, error)),
        Err(error) => Err(failure("read", path, error)),
    }
}

/// Reads the `bytes` that came from `path`.
pub fn parse<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T> {
    let format = serde_json::from_slice::<Versioned<Anything>>(bytes)
        .map_err(|error| corrupt(path, error))?
        .format;
    if format > FORMAT {
        bail!(
            "{} has format {format} and this meshd reads format {FORMAT}; upgrade meshd",
            path.display()
        );
    }
    let whole = serde_json::from_slice::<Versioned<T>>(bytes);
    Ok(whole.map_err(|error| corrupt(path, error))?.content)
}

pub fn encode(content: &impl Serialize) -> Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(serde_json::to_vec_pretty(&Versioned {
        format: FORMAT,
        content,
    })?);
    bytes.push(b'\n');
    Ok(bytes)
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
    write_bytes(path, &encode(content)?, existing)
}

pub fn write_bytes(path: &Path, bytes: &[u8], existing: Existing) -> Result<()> {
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
        file.write_all(bytes)?;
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
