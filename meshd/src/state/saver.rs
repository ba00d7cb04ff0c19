//! Files that change with what guests, devices and other members do. A change is written at once,
//! since the power may fail, but only within a budget, so that none of them can wear a card out.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::Network;
use meshcore::{Instant, Limiter};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::StateDir;
use crate::linux::sys;
use meshcore::limits::Rate;

/// Changes that come in a rush share their writes, and so leave most of the budget.
const RUSH: Rate = Rate {
    burst: 5,
    spacing: Duration::from_secs(2),
};
/// In blocks. A write costs at least one, as the file system's journal takes about that much.
const BUDGET: Rate = Rate {
    burst: 20,
    spacing: Duration::from_secs(60),
};
const BLOCK_BYTES: u64 = 64 << 10;

/// How often one file may be written.
#[derive(Default)]
pub struct WriteBudget {
    rush: Limiter,
    blocks: Limiter,
    /// The file's size when it was last written.
    bytes: u64,
}

impl WriteBudget {
    /// Counts one write, or says how long to wait before asking again.
    pub fn take(&mut self, now: Instant) -> Result<(), Duration> {
        let blocks = (self.bytes.div_ceil(BLOCK_BYTES)).clamp(1, BUDGET.burst.into());
        self.rush.take(now, RUSH, 1)?;
        (self.blocks.take(now, BUDGET, blocks as u32))
            .inspect_err(|_| self.rush.refund(now, RUSH, 1))
    }
}

#[derive(Default)]
struct Progress {
    budget: WriteBudget,
    /// The revision that was last written, or tried.
    revision: u64,
    has_failed: bool,
}

/// Keeps one file. Its owner numbers the content's revisions from 0, which is what was read.
#[derive(Clone)]
pub struct Saver {
    state: StateDir,
    network: Network,
    name: &'static str,
    /// Held until a write has ended, so that an older copy never replaces a newer.
    progress: Arc<Mutex<Progress>>,
}

impl Saver {
    pub fn new(state: &StateDir, network: &Network, name: &'static str) -> Self {
        Self {
            state: state.clone(),
            network: network.clone(),
            name,
            progress: Arc::default(),
        }
    }

    pub fn is_for(&self, network: &Network) -> bool {
        self.network.authority == network.authority
    }

    /// A file that cannot be read counts as empty, since the host must come up without it.
    pub fn read<T: DeserializeOwned + Default>(&self) -> T {
        let read = self.state.read_for(&self.network, self.name);
        let read = read.inspect_err(|error| tracing::warn!("{error:#}"));
        read.ok().flatten().unwrap_or_default()
    }

    /// Writes the `content` if its `revision` is new and the budget allows, and then returns it,
    /// also if the disk refused it. Call this after a change and every few seconds.
    pub async fn save<T: Serialize + Send + 'static>(
        &self,
        revision: u64,
        content: impl FnOnce() -> T,
    ) -> Option<T> {
        let mut progress = self.progress.clone().lock_owned().await;
        let now = sys::now();
        let may_retry = progress.has_failed && progress.budget.blocks.until_full(now).is_zero();
        if (revision <= progress.revision && !may_retry) || progress.budget.take(now).is_err() {
            return None;
        }
        self.write(progress, revision, content()).await
    }

    /// Writes what the budget has held back, as the mesh stops. After `leave` nothing is written.
    pub async fn finish<T: Serialize + Send + 'static>(
        &self,
        revision: u64,
        content: impl FnOnce() -> T,
    ) {
        let progress = self.progress.clone().lock_owned().await;
        let is_member = || {
            let membership = self.state.membership().ok().flatten();
            membership.is_some_and(|membership| self.is_for(&membership.network))
        };
        if (revision > progress.revision || progress.has_failed) && is_member() {
            self.write(progress, revision, content()).await;
        }
    }

    async fn write<T: Serialize + Send + 'static>(
        &self,
        mut progress: OwnedMutexGuard<Progress>,
        revision: u64,
        content: T,
    ) -> Option<T> {
        let saver = self.clone();
        let write = move || {
            let written = (saver.state).write_for(&saver.network, saver.name, &content);
            // A full or read-only disk is reported when the directory is saved.
            progress.has_failed = written
                .inspect_err(|error| tracing::debug!("{error:#}"))
                .is_err();
            progress.revision = revision;
            let file = std::fs::metadata(saver.state.path().join(saver.name));
            progress.budget.bytes = file.map_or(0, |file| file.len());
            content
        };
        tokio::task::spawn_blocking(write).await.ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The writes that a change every 100 ms gets within `span`.
    fn writes(bytes: u64, span: Duration) -> u64 {
        let mut budget = WriteBudget {
            bytes,
            ..WriteBudget::default()
        };
        let tick = Duration::from_millis(100);
        let times = (0..span.div_duration_f32(tick) as u32).map(|n| Instant::from_origin(tick * n));
        times.filter(|&now| budget.take(now).is_ok()).count() as u64
    }

    #[test]
    fn endless_changes_cost_a_bounded_number_of_bytes_whatever_the_files_size() {
        let day = Duration::from_secs(24 * 3600);
        for bytes in [100, BLOCK_BYTES, 5 * BLOCK_BYTES] {
            let blocks = writes(bytes, day) * bytes.div_ceil(BLOCK_BYTES);
            assert!((1400..=1460).contains(&blocks), "{bytes}: {blocks}");
        }
    }

    #[test]
    fn a_rush_of_changes_shares_a_few_writes() {
        assert_eq!(writes(100, Duration::from_secs(1)), 5);
        assert_eq!(writes(100, Duration::from_secs(11)), 10);
    }
}
