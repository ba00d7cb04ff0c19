//! A stand-in for a memory card: ext4 on a loop device. Its image holds only what the kernel has
//! written out, so a copy of the image is the card after a power cut.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::NamedTempFile;

const SECTOR_BYTES: u64 = 512;

/// A mounted file system, which is unmounted when this is dropped.
pub struct Card {
    /// Where it is mounted.
    pub path: PathBuf,
    image: NamedTempFile,
    options: &'static str,
}

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().expect("mount and e2fsprogs are needed");
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {errors}");
}

impl Card {
    /// An empty card of `mib` MiB, mounted at `path` with these ext4 options.
    pub fn new(path: PathBuf, mib: u64, options: &'static str) -> Self {
        let image = NamedTempFile::new().unwrap();
        image.as_file().set_len(mib << 20).unwrap();
        // Tables that were filled in later would count as writes.
        let format = "-q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0";
        run(Command::new("mkfs.ext4")
            .args(format.split(' '))
            .arg(image.path()));
        Self::mount(path, image, options)
    }

    fn mount(path: PathBuf, image: NamedTempFile, options: &'static str) -> Self {
        fs::create_dir_all(&path).unwrap();
        run(Command::new("mount")
            .args(["-t", "ext4", "-o", "loop", "-o", options])
            .args([image.path(), &path]));
        Self {
            path,
            image,
            options,
        }
    }

    /// Mounts at `path` what a power cut at this moment would leave.
    pub fn after_power_cut(&self, path: &Path) -> Self {
        let image = NamedTempFile::new().unwrap();
        run(Command::new("cp")
            .arg("--sparse=always")
            .args([self.image.path(), image.path()]));
        Self::mount(path.to_owned(), image, self.options)
    }

    /// Writes out the journal and none of the files' data, as another program may at any moment.
    pub fn commit_journal(&self) {
        let other = NamedTempFile::new_in(&self.path).unwrap();
        other.as_file().sync_all().unwrap();
    }

    /// Writes out everything.
    pub fn sync(&self) {
        rustix::fs::syncfs(File::open(&self.path).unwrap()).unwrap();
    }

    /// All bytes written to the device, with the journal's and those that were still waiting.
    pub fn written(&self) -> u64 {
        self.sync();
        let device = fs::metadata(&self.path).unwrap().dev();
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let counters = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat")).unwrap();
        let sectors = counters.split_whitespace().nth(6).unwrap();
        sectors.parse::<u64>().unwrap() * SECTOR_BYTES
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        let mut unmount = Command::new("umount");
        unmount.arg("--lazy").arg(&self.path).status().ok();
    }
}
