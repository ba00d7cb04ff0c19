//! Watching the mesh while nobody looks: the timeline, this host's health, and on an organiser's
//! host a topology query now and then.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::Network;
use meshcore::{Instant, Limiter, Node};

use super::reach::Journal;
use super::{Monitor, health};
use crate::linux::sys;
use crate::state::{Saver, StateDir, TIMELINE};
use meshcore::limits::Rate;

const REVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// The saves that failovers alone may ask for. A fading link has them without end, and must leave
/// most of the write budget to losses.
const FAILOVER_SAVES: Rate = Rate {
    burst: 10,
    spacing: Duration::from_secs(300),
};
const HEALTH_INTERVAL: Duration = Duration::from_secs(15);
/// A weak supply dips only under load, so a dip is reported for this long.
const UNDERVOLTAGE_MEMORY: Duration = Duration::from_secs(600);
/// A topology query tells where each host is before it is lost, and how its battery is. One runs
/// this long after the last change in who is in reach, and otherwise at the interval.
const QUERY_DELAY: Duration = Duration::from_secs(4);
const FIRST_QUERY: Duration = Duration::from_secs(10);
const QUERY_INTERVAL: Duration = Duration::from_secs(300);
/// A query that a fade kept from some hosts is repeated.
const QUERY_TRIES: usize = 3;
/// A query costs each member about a kilobyte, and a relay more, so they are at least this far
/// apart for each member.
const QUERY_SPACING_PER_MEMBER: Duration = Duration::from_secs(3);

/// The journal, for the engine's thread and the tasks. Nobody holds it while waiting.
#[derive(Clone)]
pub struct SharedJournal {
    journal: Arc<Mutex<Journal>>,
    saver: Saver,
}

impl SharedJournal {
    pub fn open(state: &StateDir, network: &Network) -> Self {
        let saver = Saver::new(state, network, TIMELINE);
        Self {
            journal: Arc::new(saver.read::<Journal>().resume(sys::now()).into()),
            saver,
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Monitor {
    /// Runs `job` on the engine's thread.
    pub async fn with_journal<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Node, &mut Journal) -> T + Send + 'static,
    ) -> Result<T> {
        let journal = self.journal.clone();
        (self.host.node(move |node| job(node, &mut journal.lock()))).await
    }

    /// Saves the journal as the mesh stops. When members were last seen is always news.
    pub async fn save_journal(&self) {
        let SharedJournal { saver, .. } = &self.journal;
        (saver.finish(u64::MAX, || self.journal.lock().to_save(sys::now()))).await;
    }
}

pub async fn keep_timeline(monitor: Monitor) -> Result<()> {
    let journal = &monitor.journal;
    let mut failover_saves = Limiter::default();
    let mut revision = 0;
    loop {
        tokio::time::sleep(REVIEW_INTERVAL).await;
        let has_grown = monitor.with_journal(|node, journal| journal.review(node, sys::now()));
        let has_grown = has_grown.await?;
        if has_grown {
            monitor.reach_changed.send_replace(());
        }
        let has_failovers = journal.lock().has_new_failovers;
        if has_grown
            || (has_failovers && failover_saves.take(sys::now(), FAILOVER_SAVES, 1).is_ok())
        {
            journal.lock().has_new_failovers = false;
            revision += 1;
        }
        let saving = (journal.saver).save(revision, || journal.lock().to_save(sys::now()));
        if let Some(saved) = saving.await {
            journal.lock().show(saved);
        }
    }
}

pub async fn report_health(monitor: Monitor) -> Result<()> {
    let mut low_until = Instant::default();
    loop {
        let mut health =
            tokio::task::spawn_blocking(|| health::read(Path::new(health::SYS_CLASS))).await?;
        if health.undervoltage == Some(true) {
            low_until = sys::now() + UNDERVOLTAGE_MEMORY;
        }
        health.undervoltage = health.undervoltage.map(|_| sys::now() < low_until);
        monitor
            .host
            .node(move |node| node.set_health(health))
            .await?;
        tokio::time::sleep(HEALTH_INTERVAL).await;
    }
}

/// An organiser's host is an admin's, or one that keeps the page on.
pub async fn query_for_organiser(monitor: Monitor) -> Result<()> {
    let mut changes = monitor.reach_changed.subscribe();
    let mut interval = FIRST_QUERY;
    loop {
        tokio::time::timeout(
            std::mem::replace(&mut interval, QUERY_INTERVAL),
            changes.changed(),
        )
        .await
        .ok();
        let settled = async {
            while tokio::time::timeout(QUERY_DELAY, changes.changed())
                .await
                .is_ok()
            {}
        };
        tokio::time::timeout(QUERY_INTERVAL, settled).await.ok();
        let facts = monitor
            .host
            .node(|node| (node.is_admin(), node.members().count()));
        let (is_admin, members) = facts.await?;
        if members > 1 && (is_admin || monitor.host.settings.borrow().web.listen.0.is_some()) {
            for _ in 0..QUERY_TRIES {
                let is_complete = monitor.map(None, None, Duration::ZERO).await?.is_complete();
                tokio::time::sleep(QUERY_SPACING_PER_MEMBER * members as u32).await;
                if is_complete {
                    break;
                }
            }
        }
    }
}
