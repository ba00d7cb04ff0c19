//! The chat history in SQLite: its state in memory, and its transactions.

mod care;
mod direct;
mod entry;
mod erasure;
mod guests;
mod history;
mod intake;
mod once;
mod orders;
mod private;
mod quotas;
mod receipts;
mod revocation;
mod room_list;
mod rooms;
mod salvage;
mod schema;
mod unread;
mod visibility;

pub use self::direct::ENVELOPE_LABEL;
pub use self::entry::{Entry, FileView, Quote, SHORT_ID, Writer};
pub use self::history::{Cursor, Offered, PAGE, Page};
pub use self::once::Withdrawn;
pub use self::orders::Announcement;
pub use self::quotas::Retention;
pub use self::receipts::{Delivery, Receipt};
pub use self::rooms::{Closure, RoomView};
pub use self::unread::{Unread, order};

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use anyhow::{Context, Result, ensure};
use meshcore::identity::{Membership, NodeId};
use meshcore::{BoundedMap, Limiter, Random, limits, wire};
use rusqlite::{Connection, params};
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use super::Roster;
use super::content::{GuestId, Token};
use super::disk::Fault;
use super::message::{Message, RoomId, Stream};
use super::moderation::Moderation;
use super::received::Ranges;
use super::room::Room;

/// The directory of shared and fetched files, beside the history.
pub const FILES: &str = "files";

/// Says whether whoever asked for a change still wants it, and if so binds them to its outcome.
pub type Consent = dyn Fn() -> bool + Send + Sync;

/// What the transaction under way has touched, and what is left to do at its end.
#[derive(Default)]
struct Pending {
    rooms: BTreeSet<RoomId>,
    streams: BTreeSet<(RoomId, Stream)>,
    added_bytes: BTreeMap<NodeId, u64>,
    has_orders: bool,
    /// Envelopes whose senders have yet to be told.
    opened: Vec<crate::chat::message::MessageId>,
    notices: Vec<Message>,
    discarded_files: Vec<String>,
    is_scrub_due: bool,
    /// Digests that had nothing for us may now have something.
    is_unsettling: bool,
}

/// What committed transactions leave for the rest of chat to do.
#[derive(Default)]
pub struct Effects {
    /// Messages that the store has written by itself, to be sent.
    pub notices: Vec<Message>,
}

/// The history of one host.
pub struct Store {
    pub db: Connection,
    pub membership: Membership,
    pub roster: watch::Receiver<Arc<Roster>>,
    pub rooms: BTreeMap<RoomId, Room>,
    pub random: Random,
    pub changed: watch::Sender<()>,
    pub rooms_changed: watch::Sender<()>,
    /// Changes when this host finds that it lacks messages that it once had or refused.
    pub unsettled: watch::Sender<()>,
    /// What `doctor` should say.
    pub problems: watch::Sender<Vec<String>>,
    /// Is asked before each commit of the job under way.
    pub consent: Option<Weak<Consent>>,
    directory: PathBuf,
    care: care::Care,
    pub stream: Stream,
    /// In each room, how many numbers this run had used when a message of its own was last erased.
    numbers_used: BTreeMap<RoomId, u32>,
    /// The tokens of the messages that their writers have taken back last, the latest first.
    withdrawn: VecDeque<(Token, Option<GuestId>)>,
    /// The `shown` of the message that became readable last.
    pub shown: i64,
    retention: Retention,
    /// The rate at which each author's messages are taken from it.
    limiters: BoundedMap<NodeId, Limiter, { limits::RECORDS }>,
    /// The `former_members` table.
    applied: BTreeMap<NodeId, u8>,
    /// What the orders of the `admins` come to.
    pub moderation: watch::Sender<Arc<Moderation>>,
    admins: BTreeSet<NodeId>,
    pending: Pending,
    pub effects: Effects,
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    wire::decode(bytes).map_err(|_| Fault::Damaged.into())
}

/// The message in a row that begins with its bytes and its id. SQLite has no checksums, but the id
/// is one.
fn checked(row: &rusqlite::Row<'_>) -> Result<Message> {
    let message: Message = decode(&row.get::<_, Vec<u8>>(0)?)?;
    ensure!(message.id().0 == row.get::<_, [u8; 16]>(1)?, Fault::Damaged);
    Ok(message)
}

impl Store {
    pub fn open(
        directory: &Path,
        membership: Membership,
        roster: watch::Receiver<Arc<Roster>>,
        retention: Retention,
    ) -> Result<Self> {
        let mut random = crate::linux::sys::random()?;
        let mut store = Self {
            db: Connection::open_in_memory()?,
            directory: directory.to_owned(),
            care: care::Care::default(),
            consent: None,
            numbers_used: BTreeMap::new(),
            withdrawn: VecDeque::new(),
            unsettled: watch::Sender::new(()),
            problems: watch::Sender::default(),
            stream: Stream {
                author: membership.id(),
                run: random.bytes(),
            },
            membership,
            roster,
            rooms: BTreeMap::new(),
            random,
            changed: watch::Sender::new(()),
            rooms_changed: watch::Sender::new(()),
            shown: 0,
            retention,
            limiters: BoundedMap::default(),
            applied: BTreeMap::new(),
            moderation: watch::Sender::default(),
            admins: BTreeSet::new(),
            pending: Pending::default(),
            effects: Effects::default(),
        };
        store.open_or_rebuild()?;
        Ok(store)
    }

    pub fn me(&self) -> NodeId {
        self.stream.author
    }

    fn files(&self) -> PathBuf {
        self.directory.join(FILES)
    }

    fn load(&mut self) -> Result<()> {
        let mut rooms = BTreeMap::new();
        let mut rows = self.db.prepare("SELECT key, id, state FROM rooms")?;
        for row in rows.query_map([], |row| {
            Ok((row.get(0)?, RoomId(row.get(1)?), row.get::<_, String>(2)?))
        })? {
            let (key, id, state) = row?;
            let mut room = Room {
                key,
                revision: self.random.bytes(),
                edition: self.random.bytes(),
                confirmations: self.random.bytes(),
                ..serde_json::from_str(&state).map_err(|_| Fault::Damaged)?
            };
            let mut streams = self
                .db
                .prepare_cached("SELECT stream, seen FROM streams WHERE room = ?")?;
            for row in streams.query_map([key], |row| <(Vec<u8>, Vec<u8>)>::try_from(row))? {
                let (stream, seen) = row?;
                room.received.set(decode(&stream)?, decode(&seen)?);
            }
            rooms.insert(id, room);
        }
        let shown: i64 =
            self.db
                .query_row("SELECT coalesce(max(shown), 0) FROM messages", [], |row| {
                    row.get(0)
                })?;
        let mut former = self
            .db
            .prepare("SELECT author, standing FROM former_members")?;
        let read = |row: &rusqlite::Row<'_>| Ok((NodeId::from_bytes(row.get(0)?), row.get(1)?));
        self.applied = former.query_map([], read)?.collect::<Result<_, _>>()?;
        self.rooms = rooms;
        self.shown = self.shown.max(shown);
        // The next look at the roster carries out the admins' orders afresh.
        self.admins.clear();
        let moderation = self.moderation_by(&self.roster.borrow().admins)?;
        self.moderation.send_replace(Arc::new(moderation));
        Ok(())
    }

    /// Makes all of `change` or none of it, in memory as on disk. If `durable`, it also outlasts a
    /// power cut.
    pub fn transact<T>(
        &mut self,
        durable: bool,
        change: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.db.execute_batch(if durable {
            "PRAGMA synchronous = FULL; BEGIN"
        } else {
            "PRAGMA synchronous = NORMAL; BEGIN"
        })?;
        let result = change(self).and_then(|value| self.commit().map(|()| value));
        let done = std::mem::take(&mut self.pending);
        let touched = !done.rooms.is_empty();
        if result.is_err() {
            self.db.execute_batch("ROLLBACK").ok();
            if touched {
                self.load()?;
            }
        } else if touched {
            self.changed.send_replace(());
            if done.is_unsettling {
                self.unsettled.send_replace(());
            }
            self.effects.notices.extend(done.notices);
            self.care.is_scrub_due |= done.is_scrub_due || !done.discarded_files.is_empty();
            self.care.discarded_files.extend(done.discarded_files);
            // The change is made, so a failure here is not the caller's. Upkeep tries again.
            let tidied = self.tidy();
            self.note(&tidied);
        }
        result
    }

    fn commit(&mut self) -> Result<()> {
        self.report_opened()?;
        // A message that an undo puts back may carry an order itself.
        while std::mem::take(&mut self.pending.has_orders) {
            self.carry_out_orders()?;
        }
        for id in self.pending.rooms.clone() {
            self.trim_room(id)?;
        }
        let added = std::mem::take(&mut self.pending.added_bytes);
        if !added.is_empty() {
            self.trim_bytes(added)?;
        }
        for (id, stream) in &self.pending.streams {
            let room = &self.rooms[id];
            let (stream, seen) = (wire::encode(stream), room.received.ranges(*stream));
            if seen.is_empty() {
                let sql = "DELETE FROM streams WHERE room = ? AND stream = ?";
                (self.db.prepare_cached(sql)?).execute(params![room.key, stream])?;
            } else {
                let sql = "INSERT OR REPLACE INTO streams VALUES (?, ?, ?)";
                let row = params![room.key, stream, wire::encode(&seen)];
                self.db.prepare_cached(sql)?.execute(row)?;
            }
        }
        for id in &self.pending.rooms {
            let room = self.rooms.get_mut(id).context("there is no such room")?;
            room.revision = self.random.bytes();

            let state = serde_json::to_string(room)?;
            self.db
                .prepare_cached("INSERT OR REPLACE INTO rooms VALUES (?, ?, ?)")?
                .execute(params![room.key, id.0, state])?;
        }
        if let Some(consent) = self
            .consent
            .as_ref()
            .filter(|_| !self.pending.rooms.is_empty())
        {
            ensure!(
                consent.upgrade().is_some_and(|consent| consent()),
                "the daemon took too long, so nothing was posted or changed; try again"
            );
        }
        Ok(self.db.execute_batch("COMMIT")?)
    }

    pub fn room(&self, id: RoomId) -> Result<&Room> {
        self.rooms.get(&id).context("there is no such room")
    }

    /// For changing a room within a transaction.
    pub fn edit(&mut self, id: RoomId) -> Result<&mut Room> {
        let room = self.rooms.get_mut(&id).context("there is no such room")?;
        self.pending.rooms.insert(id);
        Ok(room)
    }

    /// Like [`Self::edit`], for a change to messages that pages may be showing.
    fn edit_shown(&mut self, id: RoomId) -> Result<&mut Room> {
        let edition = self.random.bytes();
        let room = self.edit(id)?;
        room.edition = edition;
        Ok(room)
    }

    /// The messages that `sql` selects, as [`checked`] takes them.
    fn signed(&self, sql: &str, parameters: impl rusqlite::Params) -> Result<Vec<Message>> {
        let mut rows = self.db.prepare_cached(sql)?;
        rows.query_and_then(parameters, checked)?.collect()
    }

    /// The parts of another host's ranges that we have not seen.
    pub fn missing(
        &mut self,
        id: RoomId,
        theirs: Vec<(Stream, Ranges)>,
    ) -> Result<Vec<(Stream, Range<u32>)>> {
        let room = self.rooms.get_mut(&id).context("there is no such room")?;
        room.received.removals = self.moderation.borrow().removed.len();
        Ok(room.received.missing(theirs))
    }

    /// The first `limit` that we still hold of a range.
    pub fn range(
        &self,
        id: RoomId,
        stream: Stream,
        numbers: Range<u32>,
        limit: u32,
    ) -> Result<Vec<Message>> {
        let sql = "SELECT signed, id FROM messages WHERE room = ? AND stream = ? AND number >= ? AND number < ? ORDER BY number LIMIT ?";
        let (key, stream) = (self.room(id)?.key, wire::encode(&stream));
        let row = params![key, stream, numbers.start, numbers.end, limit];
        let mut messages = self.signed(sql, row)?;
        // A full disk may have kept a removal from being carried out.
        messages.retain(|message| !self.is_removed(message));
        Ok(messages)
    }
}

#[cfg(test)]
mod damage_tests;
#[cfg(test)]
mod delivery_tests;
#[cfg(test)]
mod dishonest_tests;
#[cfg(test)]
mod erasure_tests;
#[cfg(test)]
mod moderation_tests;
#[cfg(test)]
mod owner_tests;
#[cfg(test)]
mod reading_tests;
#[cfg(test)]
pub(super) mod tests;
