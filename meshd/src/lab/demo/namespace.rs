//! A network namespace with no name, which the kernel removes when its last user is gone.

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space};

pub struct Namespace(File);

/// Namespaces belong to threads, so a thread of its own leaves the caller where it was.
fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        scope
            .spawn(work)
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

impl Namespace {
    pub fn new() -> Result<Self> {
        on_own_thread(|| {
            crate::linux::sys::unshare(UnshareFlags::NEWNET)
                .context("cannot make a network namespace; run this as root (with sudo)")?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        })
    }

    /// Names the namespace to `ip` and `nsenter` for as long as this process lives.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Sockets and processes that `work` makes stay in the namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        })
    }

    pub fn spawn(&self, command: &mut Command) -> Result<Child> {
        self.enter(|| {
            command
                .spawn()
                .with_context(|| format!("cannot start {}", command.get_program().display()))
        })
    }

    /// Runs `command` to its end with `input`, and returns what it printed.
    pub fn run(&self, command: &mut Command, input: &str) -> Result<String> {
        let mut child = self.spawn(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped()),
        )?;
        child
            .stdin
            .take()
            .map(|mut stdin| stdin.write_all(input.as_bytes()).ok());
        let output = child.wait_with_output()?;
        if !output.status.success() {
            bail!(
                "{command:?} failed: {}",
                String::from_utf8_lossy(&output.stderr).trim()
            );
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Runs lines of `ip` commands.
    pub fn ip(&self, lines: &str) -> Result<String> {
        // An ordinary user's PATH often lacks the sbin directories.
        let path = format!(
            "{}:/usr/sbin:/sbin",
            std::env::var("PATH").unwrap_or_default()
        );
        self.run(
            Command::new("ip").env("PATH", path).args(["-batch", "-"]),
            lines,
        )
        .context("the `ip` command from iproute2 is needed")
    }

    /// Sets a key under /proc/sys/net.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        self.enter(|| Ok(std::fs::write(format!("/proc/sys/net/{key}"), value)?))
    }
}
