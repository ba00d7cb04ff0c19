//! Saving the directory, seldom enough to spare a memory card.

use std::time::Duration;

use anyhow::Result;
use meshcore::{Instant, Node};

use super::Directory;
use crate::linux::sys;
use crate::problems::Task;

/// Changes to the directory within this time share one write. The delay doubles while changes keep
/// coming, so that no member can wear out the others' cards. What a power cut loses meanwhile is
/// fetched again from a neighbour. New members always have the first delay, and admins' orders none.
const FIRST_DELAY: Duration = Duration::from_secs(2);
const LONGEST_DELAY: Duration = Duration::from_secs(600);
/// After this long without a change the delay is the first one again.
const QUIET: Duration = Duration::from_secs(600);

pub struct Pace {
    delay: Duration,
    saved_at: Instant,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self {
            delay: FIRST_DELAY,
            saved_at: now,
        }
    }
    /// How long to put off saving a change that comes `now`.
    pub fn next_delay(&mut self, now: Instant) -> Duration {
        if now - self.saved_at >= QUIET {
            self.delay = FIRST_DELAY;
        }
        let delay = self.delay;
        self.delay = (delay * 2).min(LONGEST_DELAY);
        self.saved_at = now + delay;
        delay
    }
}

impl Directory {
    /// What a host has fetched after losing its directory is not saved until it is to be trusted.
    pub async fn save(&self) -> Result<()> {
        if self.only_relays && self.state.has_lost_directory() {
            return Ok(());
        }
        self.write().await
    }

    /// Waits until a host that has lost its directory has fetched it from more than what one revoked
    /// host could be, or until the operator says to do without. Then saves it.
    pub async fn refetch(&self) -> Result<()> {
        let mut changes = self.subscribe();
        let is_vouched_for = |node: &Node| {
            let others = node.members().filter(|member| member.id != node.me().id);
            let in_reach = Vec::from_iter(
                others.filter(|member| node.presence(sys::now(), member.id).reachable),
            );
            in_reach.len() > 1
                || in_reach
                    .iter()
                    .any(|member| node.policy().is_admin(member.key))
        };
        while self.state.has_lost_directory() {
            let was_vouched_for = self
                .engine
                .call(move |engine| is_vouched_for(&engine.node))
                .await?;
            // Records are still coming unless the directory stays as it is for a while.
            if tokio::time::timeout(FIRST_DELAY, changes.changed())
                .await
                .is_err()
                && was_vouched_for
            {
                break;
            }
        }
        self.write().await
    }

    async fn write(&self) -> Result<()> {
        let _turn = self.saving.lock().await;
        let state = self.state.clone();
        let (network, records) = self
            .engine
            .call(|engine| {
                (
                    engine.node.membership().network.clone(),
                    engine.node.export_directory(),
                )
            })
            .await?;
        tokio::task::spawn_blocking(move || state.save_directory(&network, &records)).await?
    }
}

async fn count_members(directory: &Directory) -> Result<usize> {
    (directory
        .engine
        .call(|engine| engine.node.members().count()))
    .await
}

/// Returns the first delay after there are more members than `known`.
async fn await_new_member(directory: &Directory, known: usize) -> Result<()> {
    let mut changes = directory.subscribe();
    while count_members(directory).await? <= known {
        changes.changed().await?;
    }
    tokio::time::sleep(FIRST_DELAY).await;
    Ok(())
}

/// Saves the directory after it changes. The mesh runs as well without the file, so a failure is
/// only reported.
pub async fn keep_saving(directory: Directory) -> Result<()> {
    let mut changes = directory.subscribe();
    let mut pace = Pace::new(sys::now());
    let mut saved_members = 0;
    loop {
        let has_failed = directory.problems.failure(Task::Saving).is_some();
        let delay = if has_failed {
            FIRST_DELAY
        } else {
            pace.next_delay(sys::now())
        };
        tokio::select! {
            () = tokio::time::sleep(delay) => {}
            () = directory.save_now.notified() => {}
            grown = await_new_member(&directory, saved_members) => grown?,
        }
        changes.mark_unchanged();
        saved_members = count_members(&directory).await?;
        let failure = directory
            .save()
            .await
            .err()
            .map(|error| format!("{error:#}"));
        directory
            .problems
            .set_failure(Task::Saving, failure.clone());
        match (has_failed, &failure) {
            (_, None) => changes.changed().await?,
            (false, Some(failure)) => tracing::warn!("{failure}"),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_changes_are_saved_a_few_times_an_hour_and_a_rare_one_at_once() {
        let mut now = Instant::default();
        let mut pace = Pace::new(now);
        let mut saves = 0;
        while now - Instant::default() < Duration::from_secs(24 * 3600) {
            now = now + pace.next_delay(now);
            saves += 1;
        }
        assert!((144..=155).contains(&saves), "{saves}");
        assert_eq!(pace.next_delay(now + QUIET), FIRST_DELAY);
    }
}
