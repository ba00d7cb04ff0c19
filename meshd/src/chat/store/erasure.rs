//! Erasing removed messages, and the record of them that admins' hosts keep.
//!
//! A host that erases a message also forgets that it has seen its number. So all hosts have the
//! same gap whether or not they ever had the message, nothing but an admin's order can make such a
//! gap, and after an undo the ordinary catching up fills it from the record.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::NodeId;
use meshcore::wire;
use rusqlite::params;

use super::intake::Origin;
use super::{Store, checked, decode, schema};
use crate::chat::content::Body;
use crate::chat::disk::{Fault, Space};
use crate::chat::files::{self, FileKey};
use crate::chat::message::{Message, MessageId, RoomId};
use crate::chat::room::Kind;
use crate::chat::roster::Standing;

impl Store {
    pub(super) fn is_admin(&self) -> bool {
        self.roster.borrow().admins.contains(&self.me())
    }

    /// Whether an order in force removes a message. None covers a direct message, or what daemons
    /// say to each other.
    pub(super) fn is_removed(&self, message: &Message) -> bool {
        let removed = &self.moderation.borrow().removed;
        let is_for_daemons =
            || Body::decode(&message.draft.body).is_some_and(|body| !body.is_for_people());
        !removed.is_empty()
            && removed.contains(&message.id())
            && !(self.rooms.get(&message.draft.room))
                .is_some_and(|room| room.is_direct() || (room.is_default() && is_for_daemons()))
    }

    /// Whether there are messages that this host must not keep. What cannot be searched for them,
    /// such as a damaged database, then goes whole.
    pub(super) fn must_forget(&self) -> bool {
        let mut standings = self.applied.values();
        (!self.is_admin() && !self.moderation.borrow().removed.is_empty())
            || standings.any(|&standing| standing == Standing::Erased as u8)
    }

    fn file_of(&self, message: &Message) -> Option<FileKey> {
        let body = self.rooms.get(&message.draft.room)?.read(&message.draft)?;
        FileKey::of(message, &body)
    }

    /// Takes a removed message out of the history. Call within a transaction.
    pub(super) fn erase(&mut self, message: &Message) -> Result<()> {
        let (id, draft) = (message.id(), &message.draft);
        if let Some(body) = self.room(draft.room)?.read(draft) {
            let file = FileKey::of(message, &body);
            let is_held = self.holds_file(id)?;
            self.keep_on_record(message, file.filter(|_| is_held))?;
            self.pending.discarded_files.extend(file.map(FileKey::name));
            self.hide(message, &body)?;
        } else {
            self.keep_on_record(message, None)?;
        }
        if draft.stream == self.stream {
            let next = self.next_number(draft.room);
            self.numbers_used.insert(draft.room, next);
        }
        let room = self.edit_shown(draft.room)?;
        room.received.forget(draft.stream, draft.number);
        let key = room.key;
        self.pending.streams.insert((draft.room, draft.stream));
        self.delete(key, "DELETE FROM messages WHERE id = ?", [id.0])?;
        if !self.is_admin() {
            self.note_erasure()?;
        }
        Ok(())
    }

    /// Strikes an author whose purge is final from the record. Call within a transaction.
    pub(super) fn erase_author(&mut self, author: NodeId) -> Result<()> {
        let sql = "SELECT signed, id FROM removed WHERE author = ?";
        for message in self.signed(sql, [author.to_bytes()])? {
            self.strike_from_record(message.id())?;
        }
        self.note_erasure()
    }

    fn note_erasure(&mut self) -> Result<()> {
        self.pending.is_scrub_due = true;
        let sql = "INSERT OR IGNORE INTO remnants VALUES (1)";
        Ok(self.db.prepare_cached(sql)?.execute([]).map(drop)?)
    }

    /// On an admin's host, keeps a removed message and the `file` that came with it.
    pub(super) fn keep_on_record(&self, message: &Message, file: Option<FileKey>) -> Result<()> {
        if self.is_admin() {
            let author = message.draft.stream.author.to_bytes();
            let (signed, file) = (wire::encode(message), file.map(FileKey::name));
            self.db
                .prepare_cached("INSERT OR IGNORE INTO removed VALUES (?, ?, ?, ?)")?
                .execute(params![message.id().0, author, signed, file])?;
        }
        Ok(())
    }

    fn on_record(&self) -> Result<BTreeSet<MessageId>> {
        let mut rows = self.db.prepare_cached("SELECT id FROM removed")?;
        let ids = rows.query_map([], |row| row.get(0).map(MessageId))?;
        Ok(ids.collect::<Result<_, _>>()?)
    }

    /// Call within a transaction.
    pub(super) fn strike_from_record(&mut self, id: MessageId) -> Result<()> {
        let sql = "DELETE FROM removed WHERE id = ? RETURNING file";
        let files: Vec<Option<String>> = (self.db.prepare_cached(sql)?)
            .query_map([id.0], |row| row.get(0))?
            .collect::<Result<_, _>>()?;
        files.into_iter().try_for_each(|file| {
            self.pending.discarded_files.extend(file);
            self.note_erasure()
        })
    }

    /// Puts back the messages whose removal is undone, and erases the rest of the record if this
    /// host is no longer an admin. Call within a transaction.
    pub(super) fn review_record(&mut self) -> Result<()> {
        for id in self.on_record()? {
            let is_undone = !self.moderation.borrow().removed.contains(&id);
            if (is_undone && self.put_back(id)?) || !self.is_admin() {
                self.strike_from_record(id)?;
            }
        }
        Ok(())
    }

    /// Returns whether the message is in its room again.
    fn put_back(&mut self, id: MessageId) -> Result<bool> {
        let sql = "SELECT signed, file IS NOT NULL FROM removed WHERE id = ?";
        let (signed, has_file): (Vec<u8>, bool) =
            self.db.query_row(sql, [id.0], |row| row.try_into())?;
        let message: Message = decode(&signed)?;
        let room = message.draft.room;
        self.join_to_hand_back(room);
        if !self.rooms.contains_key(&room) {
            return Ok(false);
        }
        let is_back = self.has_seen(&message.draft) || self.insert(&message, Origin::Received)?;
        if has_file {
            self.note_file(id)?;
        }
        Ok(is_back)
    }

    /// Members catch up only from hosts that are in the room.
    fn join_to_hand_back(&mut self, id: RoomId) {
        let roster = self.roster.borrow().clone();
        let mut names = roster.members().flat_map(|(_, known)| &known.rooms);
        if !self.rooms.get(&id).is_some_and(|room| room.is_live())
            && let Some(name) =
                names.find(|name| RoomId::public(&self.membership.network, name) == id)
        {
            self.add_room(id, Kind::Public { name: name.clone() });
            // At the limit of rooms it stays listed, to be joined by hand.
            self.set_joined(id, true).ok();
        }
    }

    /// The removed messages that are not on this host's record.
    pub fn missing_from_record(&self) -> Result<Vec<MessageId>> {
        let removed = &self.moderation.borrow().removed;
        Ok(Vec::from_iter(removed - &self.on_record()?))
    }

    /// Those of these removed messages that `peer` may have.
    pub fn record_for(&self, peer: NodeId, ids: &[MessageId]) -> Result<Vec<Message>> {
        let is_admin = self.roster.borrow().admins.contains(&peer);
        let mut found = Vec::new();
        for id in ids.iter().filter(|_| is_admin) {
            found.extend(self.signed("SELECT signed, id FROM removed WHERE id = ?", [id.0])?);
        }
        found.retain(|found| {
            (self.rooms.get(&found.draft.room)).is_none_or(|room| room.admits(peer))
        });
        Ok(found)
    }

    /// Adds to the record those of `messages` that are removed and properly signed.
    pub fn take_record(&mut self, messages: &[Message]) -> Result<()> {
        self.transact(false, |store| {
            (messages.iter())
                .filter(|message| store.is_removed(message) && store.is_new_and_signed(message))
                .try_for_each(|message| store.keep_on_record(message, None))
        })
    }

    /// The names of the files that are on the record, or that a message in `table` offers.
    pub(super) fn files_in(&self, table: &str) -> Result<BTreeSet<String>> {
        let sql = "SELECT file FROM removed WHERE file IS NOT NULL";
        let mut names: BTreeSet<String> = (self.db.prepare_cached(sql)?)
            .query_map([], |row| row.get(0))?
            .collect::<Result<_, _>>()?;
        let sql = format!("SELECT signed, id FROM {table} CROSS JOIN messages ON id = message");
        names.extend(self.files_offered(&sql, [])?);
        Ok(names)
    }

    /// The names of the files that the messages which `sql` selects offer.
    pub(super) fn files_offered(
        &self,
        sql: &str,
        row: impl rusqlite::Params,
    ) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for message in self.db.prepare_cached(sql)?.query_and_then(row, checked)? {
            names.extend(self.file_of(&message?).map(FileKey::name));
        }
        Ok(names)
    }

    /// The files that no other host is known to have.
    pub fn sole_copies(&self) -> Result<BTreeSet<String>> {
        self.files_in("unfetched")
    }

    /// Deletes a file and any part of it, unless it is held for a message that is still here.
    pub fn discard_file(&mut self, key: FileKey) -> Result<()> {
        self.care.discarded_files.insert(key.name());
        self.scrub()
    }

    /// Deletes the discarded files, and empties the write-ahead log, which has earlier states of
    /// the pages from which messages were erased.
    pub(super) fn scrub(&mut self) -> Result<()> {
        self.care.is_scrub_due = true;
        if !self.care.discarded_files.is_empty() {
            for name in self
                .care
                .discarded_files
                .difference(&self.files_in("files")?)
            {
                files::delete(&self.files().join(name))?;
                files::delete(&files::partial(&self.files().join(name)))?;
            }
            self.care.discarded_files.clear();
        }
        // Waiting for another program that reads the history would hold up all of chat.
        self.db.busy_timeout(Duration::ZERO)?;
        let sql = "PRAGMA wal_checkpoint(TRUNCATE)";
        let is_busy = self.db.query_row(sql, [], |row| row.get(0));
        self.db.busy_timeout(schema::LOCK_TIMEOUT)?;
        self.care.is_scrub_due = is_busy?;
        Ok(())
    }

    pub(super) fn has_remnants(&self) -> Result<bool> {
        let sql = "SELECT 1 FROM remnants";
        Ok(self.db.prepare_cached(sql)?.exists([])?)
    }

    /// Rewrites the database after an erasure, if it has at most `limit` bytes. SQLite overwrites a
    /// deleted row, but not every copy that it left behind when it moved the row between pages.
    pub(super) fn compact(&mut self, limit: u64) -> Result<()> {
        let size = schema::size(&self.db)?;
        // The new database passes through a temporary file and the write-ahead log.
        let is_affordable = size <= limit.min(Space::of(&self.directory).free / 3);
        if !is_affordable || self.care.has_compaction_failed || !self.has_remnants()? {
            return Ok(());
        }
        let rewritten = self.db.execute_batch("VACUUM; DELETE FROM remnants");
        self.care.has_compaction_failed = rewritten.is_err();
        self.scrub()?;
        match rewritten.map_err(anyhow::Error::from) {
            // A full directory for temporary files does not keep messages from being stored.
            Err(error) if Fault::of(&error) != Some(Fault::Damaged) => {
                tracing::debug!("cannot compact the chat history: {error:#}");
                Ok(())
            }
            result => result,
        }
    }
}
