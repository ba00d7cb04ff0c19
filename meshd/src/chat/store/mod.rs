//! The chat history in SQLite: transactions, and taking in our own messages and others' once they
//! are checked.

mod history;
mod private;
mod quotas;
mod revocation;
mod rooms;
mod schema;

pub use self::history::{Cursor, Entry, PAGE, Page};
pub use self::quotas::Retention;
pub use self::rooms::RoomView;
pub use self::schema::explain;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};
use meshcore::identity::{Membership, NodeId};
use meshcore::{BoundedMap, Limiter, Random, limits, wire};
use rusqlite::{Connection, params};
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use crate::chat::Roster;
use crate::chat::message::{Content, Draft, MAX_CLOCK, MAX_TEXT, Message, RoomId, Stream};
use crate::chat::room::{CLOCK_HORIZON, Kind, Room, Source};
use crate::chat::roster::Standing;

/// Direct messages waiting for one recipient. Further ones are refused.
const WAITING: u32 = 10_000;

pub struct Store {
    pub db: Connection,
    pub membership: Membership,
    pub roster: watch::Receiver<Arc<Roster>>,
    pub rooms: BTreeMap<RoomId, Room>,
    pub random: Random,
    pub changed: watch::Sender<()>,
    pub rooms_changed: watch::Sender<()>,
    pub stream: Stream,
    /// The `shown` of the message that became readable last.
    pub shown: i64,
    retention: Retention,
    /// The rate at which each author's messages are taken from it.
    limiters: BoundedMap<NodeId, Limiter, { limits::RECORDS }>,
    /// The `former_members` table.
    applied: BTreeMap<NodeId, u8>,
    /// What the transaction under way has touched.
    pub(super) dirty_rooms: BTreeSet<RoomId>,
    dirty_streams: BTreeSet<(RoomId, Stream)>,
    added_bytes: BTreeMap<NodeId, u64>,
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    wire::decode(bytes).map_err(|_| anyhow!("the chat history holds an unreadable row"))
}

impl Store {
    pub fn open(
        directory: &Path,
        membership: Membership,
        roster: watch::Receiver<Arc<Roster>>,
        retention: Retention,
    ) -> Result<Self> {
        let mut random = crate::sys::random()?;
        let mut store = Self {
            db: schema::open(directory)?,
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
            added_bytes: BTreeMap::new(),
            dirty_rooms: BTreeSet::new(),
            dirty_streams: BTreeSet::new(),
        };
        store
            .load()
            .and_then(|()| store.ensure_default_room())
            .map_err(schema::explain)?;
        Ok(store)
    }

    pub fn me(&self) -> NodeId {
        self.stream.author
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
                ..serde_json::from_str(&state)
                    .context("the chat history holds an unreadable room")?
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
        let touched = !std::mem::take(&mut self.dirty_rooms).is_empty();
        self.dirty_streams.clear();
        self.added_bytes.clear();
        if result.is_err() {
            self.db.execute_batch("ROLLBACK").ok();
        }
        match &result {
            Err(_) if touched => self.load()?,
            Ok(_) if touched => self.changed.send_replace(()),
            _ => {}
        }
        result
    }

    fn commit(&mut self) -> Result<()> {
        for id in self.dirty_rooms.clone() {
            self.trim_room(id)?;
        }
        let added = std::mem::take(&mut self.added_bytes);
        if !added.is_empty() {
            self.trim_bytes(added)?;
        }
        for (id, stream) in &self.dirty_streams {
            let room = &self.rooms[id];
            let sql = "INSERT OR REPLACE INTO streams VALUES (?, ?, ?)";
            self.db.prepare_cached(sql)?.execute(params![
                room.key,
                wire::encode(stream),
                wire::encode(&room.received.ranges(*stream))
            ])?;
        }
        for id in &self.dirty_rooms {
            let room = &self.rooms[id];
            let state = serde_json::to_string(room)?;
            self.db
                .prepare_cached("INSERT OR REPLACE INTO rooms VALUES (?, ?, ?)")?
                .execute(params![room.key, id.0, state])?;
        }
        Ok(self.db.execute_batch("COMMIT")?)
    }

    pub fn room(&self, id: RoomId) -> Result<&Room> {
        self.rooms.get(&id).context("there is no such room")
    }

    /// For changing a room within a transaction.
    pub fn edit(&mut self, id: RoomId) -> Result<&mut Room> {
        self.dirty_rooms.insert(id);
        self.rooms.get_mut(&id).context("there is no such room")
    }

    /// Signs and stores a message of ours. Call within a transaction.
    pub fn write(&mut self, id: RoomId, content: &Content) -> Result<Message> {
        if let Content::Text { text, .. } = content {
            ensure!(!text.trim().is_empty(), "the message is empty");
            ensure!(
                text.len() <= MAX_TEXT,
                "the message has {} bytes and the limit is {MAX_TEXT}; send it with `meshd chat share`",
                text.len()
            );
        }
        let room = self
            .rooms
            .get(&id)
            .filter(|room| room.joined)
            .context("this host is not in that room")?;
        let stream = self.stream;
        let mut epoch = 0;
        let mut body = wire::encode(content);
        if let Some(current) = room.epochs().last() {
            epoch = current.number;
            body = current
                .seal(&mut self.random, stream.author, body)
                .context("this host was removed from that room")?;
        }
        let waiting = matches!(room.kind, Kind::Direct { .. });
        let count = |row: &rusqlite::Row<'_>| row.get::<_, u32>(0);
        let backlog = self
            .db
            .prepare_cached("SELECT count(*) FROM messages WHERE room = ? AND waiting")?
            .query_row([room.key], count)?;
        ensure!(
            backlog < WAITING || matches!(content, Content::RoomKey { .. }),
            "{WAITING} messages are already waiting for that member"
        );
        let wall = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        let clock = (room.clock + 1)
            .max(wall.as_millis() as u64)
            .min(MAX_CLOCK - 1);
        let time = wall.as_secs() as i64;
        let number = room.received.next_number(stream);
        let message = Draft {
            room: id,
            stream,
            number,
            clock,
            time,
            epoch,
            body,
        }
        .sign(&self.membership);
        ensure!(
            message.is_valid(&self.membership.certificate.key)
                && self.insert(&message, waiting, 0)?,
            "that room can take no more messages"
        );
        Ok(message)
    }

    /// Stores those of `messages` that are new, properly signed and allowed in their rooms. Returns
    /// how many were new.
    pub fn ingest(&mut self, messages: Vec<Message>, source: Source) -> Result<usize> {
        let roster = self.roster.borrow().clone();
        let me = self.me();
        let revoked = roster.revoked();
        let is_direct = |message: &Message| matches!(source, Source::Peer(peer) if message.draft.room == RoomId::direct(peer, me));
        // The sender of a direct message is about to be told that it is safe with us.
        self.transact(messages.iter().any(is_direct), |store| {
            let mut stored = 0;
            for message in &messages {
                let Draft {
                    room: id,
                    stream,
                    number,
                    ..
                } = message.draft;
                let is_known = store
                    .rooms
                    .get(&id)
                    .is_some_and(|room| room.received.contains(stream, number));
                let is_allowed = match source {
                    Source::Peer(peer) if is_direct(message) => peer == stream.author,
                    _ => store
                        .rooms
                        .get(&id)
                        .is_some_and(|room| room.accepts(&message.draft, source)),
                };
                let is_signed = || {
                    roster
                        .key_of(stream.author)
                        .is_some_and(|key| message.is_valid(key))
                };
                if is_known
                    || !is_allowed
                    || !is_signed()
                    || !store.is_within_rate(stream.author, source)
                {
                    continue;
                }
                if is_direct(message) {
                    store.open_direct(stream.author);
                }
                let is_stored = store.insert(message, false, revoked)?;
                stored += usize::from(is_stored);
                if is_stored
                    && is_direct(message)
                    && let Ok(Content::RoomKey { nonce, name, epoch }) =
                        wire::decode(&message.draft.body)
                {
                    store.take_key(stream.author, nonce, name, epoch)?;
                }
            }
            Ok(stored)
        })
    }

    /// What other members pass on has been through their limits already, and has none here.
    fn is_within_rate(&mut self, author: NodeId, source: Source) -> bool {
        let now = crate::sys::now();
        matches!(source, Source::Peer(peer) if peer != author)
            || (self
                .limiters
                .touch_or_insert_with(now, author, Limiter::default))
            .allow(now, self.retention.author_rate())
    }

    /// `revoked` is the number of revoked hosts, for [`Room::follow_clock`].
    fn insert(&mut self, message: &Message, waiting: bool, revoked: usize) -> Result<bool> {
        let Draft {
            room: id,
            stream,
            number,
            clock,
            ..
        } = &message.draft;
        let me = self.me();
        let next = self.shown + 1;
        let standing = self.roster.borrow().standing(stream.author);
        if let Some(displaced) = self.room(*id)?.received.displaced_by(*stream) {
            self.forget_stream(*id, displaced)?;
        }
        let room = self.edit(*id)?;
        if !room.received.add(*stream, *number) {
            return Ok(false);
        }
        let shown = room.read(&message.draft).is_some().then_some(next);
        if standing == Standing::Ordinary || *clock <= CLOCK_HORIZON {
            room.follow_clock(*clock, revoked);
        }
        room.count += 1;
        room.unread += u32::from(shown.is_some() && stream.author != me);
        let key = room.key;
        let signed = wire::encode(message);
        *self.added_bytes.entry(stream.author).or_default() +=
            signed.len() as u64 + quotas::INDEX_BYTES;
        let row = params![
            key,
            revocation::place(*clock, standing),
            message.id().0,
            wire::encode(stream),
            number,
            signed,
            shown,
            waiting
        ];
        self.db
            .prepare_cached("INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?, ?)")?
            .execute(row)?;
        self.dirty_streams.insert((*id, *stream));
        self.shown = shown.unwrap_or(self.shown);
        Ok(true)
    }

    fn signed(&self, sql: &str, parameters: impl rusqlite::Params) -> Result<Vec<Message>> {
        let mut rows = self.db.prepare_cached(sql)?;
        rows.query_map(parameters, |row| row.get::<_, Vec<u8>>(0))?
            .map(|bytes| decode(&bytes?))
            .collect()
    }

    /// The first `limit` that we still hold of a range.
    pub fn range(
        &self,
        id: RoomId,
        stream: Stream,
        numbers: Range<u32>,
        limit: u32,
    ) -> Result<Vec<Message>> {
        let sql = "SELECT signed FROM messages WHERE room = ? AND stream = ? AND number >= ? AND number < ? ORDER BY number LIMIT ?";
        self.signed(
            sql,
            params![
                self.room(id)?.key,
                wire::encode(&stream),
                numbers.start,
                numbers.end,
                limit
            ],
        )
    }

    /// The members for whom direct messages are waiting.
    pub fn addressees(&self) -> Result<Vec<NodeId>> {
        let mut rows = self
            .db
            .prepare_cached("SELECT DISTINCT room FROM messages WHERE waiting")?;
        let keys = rows
            .query_map([], |row| row.get(0))?
            .collect::<Result<BTreeSet<i64>, _>>()?;
        let rooms = self.rooms.values().filter(|room| keys.contains(&room.key));
        Ok(rooms
            .filter_map(|room| {
                if let Kind::Direct { peer } = room.kind {
                    Some(peer)
                } else {
                    None
                }
            })
            .collect())
    }

    pub fn outbox(&self, peer: NodeId, limit: u32) -> Result<Vec<Message>> {
        let Some(room) = self.rooms.get(&RoomId::direct(self.me(), peer)) else {
            return Ok(Vec::new());
        };
        self.signed(
            "SELECT signed FROM messages WHERE room = ? AND waiting ORDER BY clock LIMIT ?",
            params![room.key, limit],
        )
    }

    pub fn mark_delivered(&mut self, messages: &[Message]) -> Result<()> {
        self.transact(false, |store| {
            messages.iter().try_for_each(|message| {
                store.edit(message.draft.room)?;
                store
                    .db
                    .prepare_cached("UPDATE messages SET waiting = 0 WHERE id = ?")?
                    .execute([message.id().0])?;
                Ok(())
            })
        })
    }
}

#[cfg(test)]
mod dishonest_tests;
#[cfg(test)]
mod tests;
