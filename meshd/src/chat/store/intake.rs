//! Taking messages into the history: our own, and others' once they are checked.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use meshcore::identity::NodeId;
use meshcore::{Limiter, wire};
use rusqlite::{OptionalExtension, params};

use super::{Store, decode, quotas, revocation};
use crate::chat::content::{Body, Content};
use crate::chat::message::{Draft, MAX_CLOCK, MAX_TEXT, Message, RoomId};
use crate::chat::room::{CLOCK_HORIZON, Source};
use crate::chat::roster::Standing;

/// Direct messages waiting for one recipient. Further ones are refused.
pub(super) const WAITING: u32 = 10_000;
/// The messages that are in memory at once during the backfill.
const BACKFILL_BATCH: i64 = 500;

/// How a message came into the history.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Written,
    Received,
}

impl Store {
    /// Signs and stores a message of ours. Call within a transaction.
    pub fn write(&mut self, id: RoomId, body: &Body) -> Result<Message> {
        if let (Content::Text { text, .. }, None) = (&body.content, body.offer()) {
            ensure!(!text.trim().is_empty(), "the message is empty");
            ensure!(
                text.len() <= MAX_TEXT,
                "the message has {} bytes and the limit is {MAX_TEXT}; send it as a file",
                text.len()
            );
        }
        let room = self.rooms.get(&id);
        let room = (room.filter(|room| room.joined || room.is_default()))
            .context("this host is not in that room")?;
        let stream = self.stream;
        let mut epoch = 0;
        let mut bytes = body.encode();
        if let Some(current) = room.epochs().last() {
            epoch = current.number;
            bytes = current
                .seal(&mut self.random, stream.author, bytes)
                .context("this host was removed from that room")?;
        }
        let backlog = self
            .db
            .prepare_cached("SELECT count(*) FROM messages WHERE room = ? AND waiting")?
            .query_row([room.key], |row| row.get::<_, u32>(0))?;
        ensure!(
            backlog < WAITING || matches!(body.content, Content::RoomGrant(_)),
            "{WAITING} messages are already waiting for that member"
        );
        let wall = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        let clock = (room.clock + 1).max(wall.as_millis() as u64);
        let message = Draft {
            room: id,
            stream,
            number: self.next_number(id),
            clock: clock.min(MAX_CLOCK - 1),
            time: wall.as_secs() as i64,
            epoch,
            body: bytes,
        }
        .sign(&self.membership);
        ensure!(
            message.is_valid(&self.membership.certificate.key)
                && self.insert(&message, Origin::Written)?,
            "that room can take no more messages"
        );
        if body.offer().is_some() {
            self.db
                .execute("INSERT INTO unfetched VALUES (?)", [message.id().0])?;
        }
        Ok(message)
    }

    /// The number of our next message in a room. That of an erased message is not used again.
    pub(super) fn next_number(&self, id: RoomId) -> u32 {
        let seen = (self.rooms.get(&id)).map(|room| room.received.next_number(self.stream));
        seen.max(self.numbers_used.get(&id).copied()).unwrap_or(0)
    }

    /// Writes for all other daemons, in the default room. Call within a transaction.
    pub(super) fn write_notice(&mut self, notice: impl Into<Body>) -> Result<Message> {
        let message = self.write(self.default_room(), &notice.into())?;
        self.pending.notices.push(message.clone());
        Ok(message)
    }

    /// Stores those of `messages` that are new, properly signed and allowed in their rooms. Returns
    /// how many were new.
    pub fn ingest(&mut self, messages: Vec<Message>, source: Source) -> Result<usize> {
        let me = self.me();
        let direct_peer = |draft: &Draft| match source {
            Source::Peer(peer) if peer != me && [peer, me].contains(&draft.stream.author) => {
                (draft.room == RoomId::direct(peer, me)).then_some(peer)
            }
            _ => None,
        };
        let is_direct = |draft: &Draft| direct_peer(draft).is_some();
        // The sender of a direct message is about to be told that it is safe with us.
        let is_awaited =
            |message: &Message| is_direct(&message.draft) || self.is_our_envelope(&message.draft);
        self.transact(messages.iter().any(is_awaited), |store| {
            let mut stored = 0;
            for message in &messages {
                let draft = &message.draft;
                let room = store.rooms.get(&draft.room);
                let is_allowed =
                    is_direct(draft) || room.is_some_and(|room| room.accepts(draft, source));
                if is_allowed
                    && store.is_new_and_signed(message)
                    && store.is_within_rate(draft.stream.author, source)
                {
                    stored += usize::from(if let Some(peer) = direct_peer(draft) {
                        store.take_direct(message, peer)?
                    } else if store.is_removed(message) {
                        store.keep_on_record(message, None)?;
                        false
                    } else {
                        store.insert(message, Origin::Received)?
                    });
                }
            }
            Ok(stored)
        })
    }

    /// Whether we have seen a message, though we may no longer keep it.
    pub fn has_seen(&self, draft: &Draft) -> bool {
        let room = self.rooms.get(&draft.room);
        room.is_some_and(|room| room.received.contains(draft.stream, draft.number))
    }

    pub(super) fn is_new_and_signed(&self, message: &Message) -> bool {
        let roster = self.roster.borrow().clone();
        let key = roster.key_of(message.draft.stream.author);
        !self.has_seen(&message.draft) && key.is_some_and(|key| message.is_valid(key))
    }

    /// What other members pass on has been through their limits already, and has none here.
    fn is_within_rate(&mut self, author: NodeId, source: Source) -> bool {
        let now = crate::linux::sys::now();
        matches!(source, Source::Peer(peer) if peer != author)
            || (self.limiters)
                .touch_or_insert_with(now, author, Limiter::default)
                .allow(now, self.retention.author_rate())
    }

    /// Returns whether the room's received ranges had room for it.
    pub(super) fn insert(&mut self, message: &Message, origin: Origin) -> Result<bool> {
        let draft = &message.draft;
        let (id, stream, number) = (draft.room, draft.stream, draft.number);
        let roster = self.roster.borrow().clone();
        let standing = roster.standing(stream.author);
        if let Some(displaced) = self.room(id)?.received.displaced_by(stream) {
            self.forget_stream(id, displaced)?;
        }
        let removals = self.moderation.borrow().removed.len();
        let room = self.edit(id)?;
        room.received.removals = removals;
        if !room.received.add(stream, number) {
            return Ok(false);
        }
        if standing == Standing::Ordinary || draft.clock <= CLOCK_HORIZON {
            let is_far = draft.clock > CLOCK_HORIZON;
            room.follow_clock(draft.clock, if is_far { roster.revoked() } else { 0 });
        }
        room.count += 1;
        let waiting = origin == Origin::Written && room.is_direct();
        if origin == Origin::Written && !waiting {
            room.unconfirmed.add(stream.run, number..number + 1);
        }
        let key = room.key;
        let (shown, unread) = self.show(message)?.unzip();
        let signed = wire::encode(message);
        *self.pending.added_bytes.entry(stream.author).or_default() +=
            signed.len() as u64 + quotas::INDEX_BYTES;
        let row = params![
            key,
            revocation::place(draft.clock, standing),
            message.id().0,
            wire::encode(&stream),
            number,
            signed,
            shown,
            waiting,
            unread.unwrap_or(0)
        ];
        self.db
            .prepare_cached("INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")?
            .execute(row)?;
        self.pending.streams.insert((id, stream));
        self.act_on(message)?;
        Ok(true)
    }

    /// Notes what a stored message says beyond its text, and does what it asks of this daemon.
    fn act_on(&mut self, message: &Message) -> Result<()> {
        let draft = &message.draft;
        let room = self.room(draft.room)?;
        let is_default = room.is_default();
        let body = if is_default {
            Body::decode(&draft.body)
        } else {
            room.read(draft)
        };
        let Some(body) = body else { return Ok(()) };
        let author = draft.stream.author;
        if let Some(token) = body.extras.token {
            self.db
                .prepare_cached("INSERT OR IGNORE INTO tokens VALUES (?, ?)")?
                .execute(params![message.id().0, token])?;
        }
        // An offer of our own that comes back after a loss still has its file here.
        if author == self.me() && body.offer().is_some() {
            self.note_file(message.id())?;
        }
        if let Some(guest) = body.guest(author) {
            self.note_guest(&guest, draft)?;
        }
        match (&body.content, body.order()) {
            _ if !is_default => Ok(()),
            (_, Some(order)) => self.note_order(message, order),
            (Content::Envelope { recipient, sealed }, _) if *recipient == self.me() => {
                self.open_envelope(message, sealed)
            }
            (Content::Opened(envelopes), _) => self.note_opened(author, envelopes),
            _ => Ok(()),
        }
    }

    /// After an upgrade, acts on the messages that an earlier release stored without understanding
    /// them, and has our own confirmed.
    pub(super) fn backfill(&mut self) -> Result<()> {
        self.mark_counted()?;
        let sql = "SELECT last FROM backfill";
        let last = self.db.query_row(sql, [], |row| row.get::<_, i64>(0));
        let Some(last) = last.optional()? else {
            return Ok(());
        };
        self.transact(true, |store| {
            let me = store.me();
            for id in Vec::from_iter(store.rooms.keys().copied()) {
                let room = store.edit(id)?;
                for stream in room.received.streams_of(me) {
                    for numbers in room.received.ranges(stream) {
                        // In a room that we have left, nobody could be asked.
                        if room.is_live() {
                            room.unconfirmed.add(stream.run, numbers);
                        }
                    }
                }
            }
            let mut done = 0;
            loop {
                let sql =
                    "SELECT rowid, signed FROM messages WHERE rowid > ? AND rowid <= ? LIMIT ?";
                let batch: Vec<(i64, Vec<u8>)> = (store.db.prepare_cached(sql)?)
                    .query_map([done, last, BACKFILL_BATCH], |row| row.try_into())?
                    .collect::<Result<_, _>>()?;
                if batch.is_empty() {
                    return Ok(store.db.execute_batch("DELETE FROM backfill")?);
                }
                for (rowid, signed) in batch {
                    store.act_on(&decode(&signed)?)?;
                    done = rowid;
                }
            }
        })
    }
}
