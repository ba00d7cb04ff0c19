//! Where the control socket is.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, Stat};

const NAME: &str = "control.sock";
/// `sun_path`, less its terminator.
const LONGEST_PATH: usize = 107;

pub struct Place {
    directory: OwnedFd,
    plain: PathBuf,
    pub stat: Stat,
}

impl Place {
    pub fn open(runtime: &Path) -> io::Result<Self> {
        let directory = rustix::fs::open(
            runtime,
            OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        Ok(Self {
            stat: rustix::fs::fstat(&directory)?,
            directory,
            plain: runtime.join(NAME),
        })
    }

    /// Through our descriptor if the plain path is too long for a socket address.
    pub fn path(&self) -> PathBuf {
        if self.plain.as_os_str().len() <= LONGEST_PATH {
            return self.plain.clone();
        }
        format!("/proc/self/fd/{}/{NAME}", self.directory.as_raw_fd()).into()
    }

    /// A name outside the file system, for when the directory is read-only or its disk is full.
    /// Anyone could take that name, so a client checks who answers.
    pub fn fallback(&self) -> io::Result<SocketAddr> {
        SocketAddr::from_abstract_name(format!("meshd-{}-{}", self.stat.st_dev, self.stat.st_ino))
    }
}
