//! Keeping the history usable: opening it, noticing its faults, mending them, and saying so.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::Instant;

use super::{Store, room_list, schema};
use crate::chat::disk::{Fault, Space, explain};
use crate::chat::files;

/// A database of up to this size is checked whole at opening, and is rewritten soon after an
/// erasure. For a larger one either would stop chat for long, so its damage is found as it is read,
/// and it is rewritten at the next start.
const SMALL: u64 = 8 << 20;
/// A disk with less room than this counts as full before a write has failed.
const LEAST_FREE: u64 = 128 << 10;
/// A card that spoils all that is written to it is not rewritten more often than this.
const REBUILD_SPACING: Duration = Duration::from_secs(10);

/// What is wrong with the history, and what is left to do for it.
#[derive(Default)]
pub(super) struct Care {
    /// The last failure, until a write has succeeded.
    fault: Option<Fault>,
    /// Why there is no database, after a rebuild that has failed.
    closed: Option<String>,
    set_aside_at: Option<Instant>,
    pub was_rebuilt: bool,
    pub is_room_list_stale: bool,
    pub is_scrub_due: bool,
    /// The next scrub deletes those of them that no message holds.
    pub discarded_files: BTreeSet<String>,
    /// Files that may have lost their messages unnoticed: in a crash during an erasure, under an
    /// earlier release, or with a damaged history.
    doubtful_files: BTreeSet<String>,
    /// It is not tried again before the next start.
    pub has_compaction_failed: bool,
}

fn is_damage<T>(result: &Result<T>) -> bool {
    (result.as_ref()).is_err_and(|error| Fault::of(error) == Some(Fault::Damaged))
}

impl Store {
    pub(super) fn open_or_rebuild(&mut self) -> Result<()> {
        // Opening needs some room too, and no message depends on a partial file.
        files::shed(&self.files(), |name| !files::is_partial(name)).ok();
        let mut opened = self.open_database();
        if is_damage(&opened) {
            opened = self.set_aside().and_then(|()| self.open_database());
        }
        self.publish_problems();
        let path = self.directory.join(schema::FILE);
        (opened.map_err(explain)).with_context(|| format!("cannot open {}", path.display()))
    }

    fn open_database(&mut self) -> Result<()> {
        self.db = schema::open(&self.directory)?;
        if schema::size(&self.db)? <= SMALL {
            schema::check(&self.db)?;
        }
        self.load()?;
        let has_past =
            self.directory.join(room_list::FILE).exists() || self.set_aside_path().exists();
        let is_lost = self.rooms.is_empty() && has_past;
        if is_lost || self.has_remnants()? {
            self.care.doubtful_files = files::names(&self.files());
        }
        if is_lost {
            self.salvage()?;
        } else {
            self.restore_lost_rooms()?;
        }
        self.ensure_default_room()?;
        self.backfill()?;
        self.care.is_room_list_stale = true;
        self.care.is_scrub_due |= self.has_remnants()?;
        let tended = (self.follow_roster()).and_then(|_| self.tend(u64::MAX));
        if is_damage(&tended) {
            return tended;
        }
        // The history can be read even if nothing can be written.
        self.note(&tended);
        Ok(())
    }

    /// SQLite drops the damaged end of its write-ahead log without a word.
    fn restore_lost_rooms(&mut self) -> Result<()> {
        let mut listed = self.read_room_list().into_iter().flatten();
        self.transact(true, |store| {
            listed.try_for_each(|room| store.restore_room(room))?;
            if !store.pending.rooms.is_empty() {
                store.mark_incomplete(true)?;
            }
            Ok(())
        })
    }

    /// Has the rooms fetched from other members afresh. Call within a transaction.
    pub(super) fn mark_incomplete(&mut self, with_direct: bool) -> Result<()> {
        let rooms = self.rooms.iter();
        let rooms = rooms.filter(|(_, room)| room.is_live() || (with_direct && room.is_direct()));
        for id in Vec::from_iter(rooms.map(|(&id, _)| id)) {
            self.edit(id)?.is_incomplete = true;
        }
        self.pending.is_unsettling = true;
        Ok(())
    }

    /// Runs a job, and learns from its failure.
    pub fn attempt<T>(&mut self, job: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if let Some(why) = &self.care.closed {
            anyhow::bail!("{why}");
        }
        let result = job(self);
        self.note(&result);
        if is_damage(&result) {
            self.rebuild();
        }
        if result.is_err() {
            self.publish_problems();
        }
        result.map_err(explain)
    }

    pub(super) fn note<T>(&mut self, result: &Result<T>) {
        if self.care.fault != Some(Fault::Damaged) {
            self.care.fault = (result.as_ref().err().and_then(Fault::of)).or(self.care.fault);
        }
    }

    fn rebuild(&mut self) {
        if (self.care.set_aside_at).is_some_and(|at| at.elapsed() < REBUILD_SPACING) {
            return;
        }
        // The rooms in memory are right whatever has happened to the disk.
        self.save_room_list().ok();
        self.set_aside().ok();
        self.reopen();
        self.care.set_aside_at = Some(Instant::now());
    }

    fn reopen(&mut self) {
        self.care.fault = None;
        self.care.closed = self.open_or_rebuild().err().map(|why| format!("{why:#}"));
    }

    /// Call every few seconds.
    pub fn upkeep(&mut self) {
        if self.care.closed.is_some() {
            self.reopen();
        } else if self.care.fault == Some(Fault::Damaged) {
            self.rebuild();
        } else {
            self.attempt(|store| store.tend(SMALL)).ok();
        }
        self.publish_problems();
    }

    /// Does what has failed before, and what could wait.
    fn tend(&mut self, compaction_limit: u64) -> Result<()> {
        if Space::of(&self.directory).owed() > 0 {
            self.delete_set_aside()?;
            let spared = self.sole_copies()?;
            files::shed(&self.files(), |name| spared.contains(name))?;
        }
        if self.care.fault.is_some() && !self.is_disk_full() {
            // This tries a write, and makes up for the messages that could not be stored.
            self.db.busy_timeout(Duration::ZERO)?;
            let written = self.transact(true, |store| {
                store.db.execute_batch(schema::PROBE)?;
                store.mark_incomplete(false)
            });
            self.db.busy_timeout(schema::LOCK_TIMEOUT)?;
            written?;
            self.care.fault = None;
            self.follow_roster()?;
        }
        self.tidy()?;
        self.compact(compaction_limit)
    }

    /// Brings the files beside the database into line with it.
    pub(super) fn tidy(&mut self) -> Result<()> {
        if self.must_forget() {
            if self.set_aside_path().exists() {
                self.delete_set_aside()?;
            }
            // Until the rooms are whole again, a file's message may still be on its way.
            if !self.care.doubtful_files.is_empty() && !self.is_refilling() {
                (self.care.discarded_files).append(&mut self.care.doubtful_files);
                self.care.is_scrub_due = true;
            }
        }
        if self.care.is_scrub_due {
            self.scrub()?;
        }
        if self.care.is_room_list_stale {
            self.save_room_list()?;
        }
        Ok(())
    }

    fn is_refilling(&self) -> bool {
        let has_readers = |id| self.readers(id).is_ok_and(|readers| !readers.is_empty());
        (self.rooms.iter())
            .any(|(&id, room)| room.is_incomplete && room.is_live() && has_readers(id))
    }

    fn is_disk_full(&self) -> bool {
        Space::of(&self.directory).free < LEAST_FREE
    }

    /// Each is a problem and its cure.
    fn problems(&self) -> Vec<String> {
        let fault = self
            .care
            .fault
            .or(self.is_disk_full().then_some(Fault::Full));
        let fault = (self.care.closed.clone()).or(fault.map(|fault| fault.to_string()));
        let set_aside = self.set_aside_path();
        let last_step = match (set_aside.exists(), self.care.was_rebuilt) {
            (true, _) => Some(format!("delete {}", set_aside.display())),
            (false, true) => Some("restart meshd".to_owned()),
            (false, false) => None,
        };
        let damage = last_step.map(|step| {
            format!(
                "the chat history was damaged, and is rebuilt from what could be read and from other members; replace the card if this happens again, and {step} to end this warning"
            )
        });
        fault.into_iter().chain(damage).collect()
    }

    fn publish_problems(&self) {
        let problems = self.problems();
        (self.problems).send_if_modified(|old| std::mem::replace(old, problems) != *old);
    }
}
