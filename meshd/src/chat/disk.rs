//! The disk under the chat folder: how much room it has, and how it can fail.

use std::io::ErrorKind;
use std::path::Path;

use rusqlite::{ErrorCode, ffi};

/// What files leave free for messages and the daemon's state, or a quarter of a smaller disk.
const RESERVE: u64 = 64 << 20;

/// In bytes.
#[derive(Clone, Copy)]
pub struct Space {
    pub free: u64,
    pub reserve: u64,
}

impl Space {
    /// A file system that tells no size counts as having room, and a write then finds out.
    pub fn of(path: &Path) -> Self {
        let disk = (path.ancestors()).find_map(|path| rustix::fs::statvfs(path).ok());
        let (free, size) = (disk.filter(|disk| disk.f_blocks > 0))
            .map(|disk| (disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize))
            .unwrap_or((u64::MAX / 2, 0));
        let reserve = RESERVE.min(size / 4);
        Self { free, reserve }
    }

    /// What files may still take.
    pub fn spare(self) -> u64 {
        self.free.saturating_sub(self.reserve)
    }

    /// What files must give back. It waits until half of the reserve is used, so that a file which
    /// has just fitted does not go with the next message.
    pub fn owed(self) -> u64 {
        let is_short = self.free < self.reserve / 2;
        if is_short {
            self.reserve - self.free
        } else {
            0
        }
    }
}

/// Why this host cannot store something.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// A file would take the reserve.
    NoRoomForFile,
    Full,
    Failing,
    ReadOnly,
    Locked,
    Damaged,
}

impl std::error::Error for Fault {}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::NoRoomForFile => {
                "this host's disk is too full for the file, beside the space that is kept for messages; free some space and try again"
            }
            Self::Full => "the disk is full, so chat can store nothing; free some space",
            Self::Failing => {
                "the disk is full or failing, so chat can store nothing; free some space or replace it"
            }
            Self::ReadOnly => {
                "the state directory is read-only, so chat can store nothing; mount it for writing, or replace a failing card"
            }
            Self::Locked => {
                "another program has locked the chat history, so chat can store nothing; close that program"
            }
            Self::Damaged => "the chat history is corrupt and is being rebuilt; try again shortly",
        })
    }
}

impl Fault {
    pub fn of(error: &anyhow::Error) -> Option<Self> {
        if let Some(error) = error.downcast_ref::<std::io::Error>() {
            return match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Some(Self::Full),
                ErrorKind::ReadOnlyFilesystem => Some(Self::ReadOnly),
                _ => (error.raw_os_error() == Some(libc::EIO)).then_some(Self::Failing),
            };
        }
        match error.downcast_ref::<rusqlite::Error>() {
            Some(error) => Self::of_database(error),
            None => error.downcast_ref().copied(),
        }
    }

    fn of_database(error: &rusqlite::Error) -> Option<Self> {
        use rusqlite::Error::{FromSqlConversionFailure, InvalidColumnType, Utf8Error};
        if matches!(
            error,
            FromSqlConversionFailure(..) | InvalidColumnType(..) | Utf8Error(..)
        ) {
            return Some(Self::Damaged);
        }
        let error = error.sqlite_error()?;
        let unreadable = [ffi::SQLITE_IOERR_READ, ffi::SQLITE_IOERR_CORRUPTFS];
        Some(match error.code {
            _ if unreadable.contains(&error.extended_code.get()) => Self::Damaged,
            ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase => Self::Damaged,
            ErrorCode::DiskFull => Self::Full,
            ErrorCode::SystemIoFailure | ErrorCode::CannotOpen => Self::Failing,
            ErrorCode::ReadOnly => Self::ReadOnly,
            ErrorCode::DatabaseBusy => Self::Locked,
            _ => return None,
        })
    }
}

/// Puts the cause and its cure in place of the failures that have one.
pub fn explain(error: anyhow::Error) -> anyhow::Error {
    match Fault::of(&error) {
        Some(fault) => {
            tracing::debug!("chat's storage has failed: {error:#}");
            fault.into()
        }
        None => error,
    }
}
