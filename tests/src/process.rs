//! A process that a test started, and what /proc says of it.

use std::process::{Child, ExitStatus};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).expect("the process is ours");
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn wait(&mut self, limit: Duration) -> ExitStatus {
        crate::wait_for("the process ends", limit, || self.0.try_wait().unwrap())
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{file}", self.0.id()))
            .expect("the process is running")
    }

    /// Its resident memory.
    pub fn resident_mib(&self) -> f64 {
        self.status_mib("VmRSS:")
    }

    /// The part of its resident memory that is its own data, and not pages of its program.
    pub fn anonymous_mib(&self) -> f64 {
        self.status_mib("RssAnon:")
    }

    fn status_mib(&self, field: &str) -> f64 {
        let status = self.read("status");
        let kib = status
            .lines()
            .find_map(|line| line.strip_prefix(field))
            .expect("the process is running");
        kib.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
    }

    /// User and system time of all its threads.
    pub fn cpu_seconds(&self) -> f64 {
        const TICKS_PER_SECOND: f64 = 100.0;
        let stat = self.read("stat");
        let fields = stat.rsplit(')').next().unwrap().split_whitespace();
        fields
            .skip(11)
            .take(2)
            .map(|ticks| ticks.parse::<f64>().unwrap())
            .sum::<f64>()
            / TICKS_PER_SECOND
    }

    /// Whether it has a file open whose name has this extension.
    pub fn has_open(&self, extension: &str) -> bool {
        std::fs::read_dir(format!("/proc/{}/fd", self.0.id()))
            .expect("the process is running")
            .filter_map(|descriptor| std::fs::read_link(descriptor.ok()?.path()).ok())
            .any(|path| path.extension().is_some_and(|found| found == extension))
    }

    /// The number of its open file descriptors.
    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.0.id()))
            .expect("the process is running")
            .count()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}
