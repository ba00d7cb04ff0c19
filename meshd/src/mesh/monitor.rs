//! Watching the mesh while nobody looks: the timeline, this host's health, and on an organiser's
//! host a topology query now and then.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::Network;
use meshcore::{Instant, Node};

use super::Mesh;
use super::saving::Pace;

use crate::reach::Journal;
use crate::state::{StateDir, TIMELINE};
use crate::{health, sys};

const REVIEW_INTERVAL: Duration = Duration::from_secs(2);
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
pub struct SharedJournal(Arc<Mutex<Journal>>);

impl SharedJournal {
    /// A timeline that cannot be read must not keep the mesh from starting.
    pub fn open(state: &StateDir, network: &Network) -> Self {
        let saved: Option<Journal> = state.read_for(network, TIMELINE).unwrap_or_else(|error| {
            tracing::warn!(
                "the timeline starts afresh: {}",
                state.set_aside(TIMELINE, &error)
            );
            None
        });
        Self(Arc::new(Mutex::new(
            saved.unwrap_or_default().resume(sys::now()),
        )))
    }

    pub fn lock(&self) -> MutexGuard<'_, Journal> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Mesh {
    /// Runs `job` on the engine's thread.
    pub async fn with_journal<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Node, &mut Journal) -> T + Send + 'static,
    ) -> Result<T> {
        let journal = self.journal.clone();
        (self
            .engine
            .call(move |engine| job(&mut engine.node, &mut journal.lock())))
        .await
    }

    pub(super) async fn save_journal(&self) -> Result<()> {
        let _turn = self.saving.lock().await;
        let journal = self.journal.lock().to_save(sys::now());
        let (state, network) = (self.state.clone(), self.network.clone());
        tokio::task::spawn_blocking(move || state.write_for(&network, TIMELINE, &journal)).await?
    }
}

pub(super) async fn keep_timeline(mesh: Mesh) -> Result<()> {
    let mut pace = Pace::new(sys::now());
    let mut save_at = Instant::NEVER;
    loop {
        tokio::time::sleep(REVIEW_INTERVAL).await;
        if mesh
            .with_journal(|node, journal| journal.review(node, sys::now()))
            .await?
        {
            mesh.reach_changed.send_replace(());
            if save_at == Instant::NEVER {
                save_at = sys::now() + pace.next_delay(sys::now());
            }
        }
        if save_at <= sys::now() {
            save_at = Instant::NEVER;
            // A full or read-only disk is reported when the directory is saved.
            if let Err(error) = mesh.save_journal().await {
                tracing::debug!("{error:#}");
            }
        }
    }
}

pub(super) async fn report_health(mesh: Mesh) -> Result<()> {
    let mut low_until = Instant::default();
    loop {
        let mut health =
            tokio::task::spawn_blocking(|| health::read(Path::new(health::SYS_CLASS))).await?;
        if health.undervoltage == Some(true) {
            low_until = sys::now() + UNDERVOLTAGE_MEMORY;
        }
        health.undervoltage = health.undervoltage.map(|_| sys::now() < low_until);
        mesh.engine
            .call(move |engine| engine.node.set_health(health))
            .await?;
        tokio::time::sleep(HEALTH_INTERVAL).await;
    }
}

/// An organiser's host is an admin's, or one that keeps the page on.
pub(super) async fn query_for_organiser(mesh: Mesh) -> Result<()> {
    let mut changes = mesh.reach_changed.subscribe();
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
        let facts = mesh
            .engine
            .call(|engine| (engine.node.is_admin(), engine.node.members().count()));
        let (is_admin, members) = facts.await?;
        if members > 1 && (is_admin || mesh.settings.borrow().web.listen.0.is_some()) {
            for _ in 0..QUERY_TRIES {
                let is_complete = mesh.map(None, None, Duration::ZERO).await?.is_complete();
                tokio::time::sleep(QUERY_SPACING_PER_MEMBER * members as u32).await;
                if is_complete {
                    break;
                }
            }
        }
    }
}
