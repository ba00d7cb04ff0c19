//! Reading the history. Every query walks an index from a known point, so its cost does not grow
//! with the room.

use anyhow::{Context, Result, ensure};
use data_encoding::HEXLOWER_PERMISSIVE;
use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::{Delivery, Entry, Store, checked};
use crate::chat::content::{Body, Offer};
use crate::chat::files::FileKey;
use crate::chat::message::{Message, MessageId, RoomId};
use crate::chat::room::Kind;
use crate::text::Search;

/// Entries in one answer.
pub const PAGE: u32 = 1000;
/// The messages that a search reads before other work gets a turn.
const SEARCH_SLICE: u32 = 2000;
const END: Cursor = (i64::MAX, MessageId([0; 16]));

/// A place in a room's order.
pub type Cursor = (i64, MessageId);

/// Neighbouring entries of one room.
#[derive(Serialize, Deserialize)]
pub struct Page {
    /// In display order.
    pub entries: Vec<Entry>,
    /// Where the page before this one ends, if there may be one.
    pub earlier: Option<Cursor>,
    /// The point from which to follow what comes after.
    pub shown: i64,
}

/// An offered file, and the message that offers it.
pub struct Offered {
    pub message: Message,
    pub offer: Offer,
    pub key: FileKey,
    pub is_in_public_room: bool,
}

/// A stored message that is shown.
pub(super) struct Row {
    pub message: Message,
    pub waiting: bool,
    pub shown: i64,
    /// Its place in the room's order, which is nearly always its clock.
    pub place: i64,
}

impl Row {
    fn cursor(&self) -> Cursor {
        (self.place, self.message.id())
    }
}

impl Store {
    fn rows(&self, condition: &str, parameters: impl rusqlite::Params) -> Result<Vec<Row>> {
        let mut rows = self.db.prepare_cached(&format!(
            "SELECT signed, id, waiting, shown, clock FROM messages WHERE {condition}"
        ))?;
        let read = |row: &rusqlite::Row<'_>| {
            Ok(Row {
                message: checked(row)?,
                waiting: row.get(2)?,
                shown: row.get(3)?,
                place: row.get(4)?,
            })
        };
        rows.query_and_then(parameters, read)?.collect()
    }

    fn row(&self, room: RoomId, id: MessageId) -> Result<Option<Row>> {
        let condition = "id = ? AND +room = ? AND +shown IS NOT NULL";
        let row = params![id.0, self.room(room)?.key];
        Ok(self.rows(condition, row)?.pop())
    }

    /// A message of this room that is shown.
    pub fn visible(&self, room: RoomId, id: MessageId) -> Option<(Message, Body)> {
        let message = self.row(room, id).ok()??.message;
        let body = self.rooms.get(&room)?.read(&message.draft)?;
        Some((message, body))
    }

    /// A message of this room, if it is shown.
    pub fn entry_of(&self, room: RoomId, id: MessageId) -> Result<Option<Entry>> {
        Ok(self.entries(&self.row(room, id)?)?.pop())
    }

    /// How far a message of this room has got, if it is shown.
    pub fn delivery_of(&self, room: RoomId, id: MessageId) -> Result<Option<Delivery>> {
        let delivery = |row: Row| self.delivery(&row.message, row.waiting);
        self.row(room, id)?.map(delivery).transpose()
    }

    /// The newest first.
    fn rows_before(&self, room: RoomId, before: Option<Cursor>, limit: u32) -> Result<Vec<Row>> {
        let (clock, id) = before.unwrap_or(END);
        let condition = "room = ? AND (clock, id) < (?, ?) AND +shown IS NOT NULL
            ORDER BY clock DESC, id DESC LIMIT ?";
        self.rows(condition, params![self.room(room)?.key, clock, id.0, limit])
    }

    /// The last `limit` entries of a room, or the last before a cursor.
    pub fn page(&self, room: RoomId, before: Option<Cursor>, limit: u32) -> Result<Page> {
        let limit = limit.min(PAGE);
        let rows = self.rows_before(room, before, limit)?;
        let is_full = rows.len() == limit as usize;
        Ok(Page {
            entries: self.entries(rows.iter().rev())?,
            earlier: rows.last().filter(|_| is_full).map(Row::cursor),
            shown: self.shown,
        })
    }

    /// The place of a message of this room.
    pub fn cursor_of(&self, room: RoomId, id: MessageId) -> Result<Cursor> {
        let row = self.row(room, id)?;
        Ok(row
            .context("that message is no longer in the room")?
            .cursor())
    }

    /// The first `limit` entries at or after a cursor.
    pub fn page_from(&self, room: RoomId, (clock, id): Cursor, limit: u32) -> Result<Vec<Entry>> {
        let condition =
            "room = ? AND (clock, id) >= (?, ?) AND +shown IS NOT NULL ORDER BY clock, id LIMIT ?";
        let row = params![self.room(room)?.key, clock, id.0, limit.min(PAGE)];
        self.entries(&self.rows(condition, row)?)
    }

    /// One step of a search, which goes backwards from a cursor. It finds at most `limit` entries, by their words and their writers' names.
    pub fn search(
        &self,
        id: RoomId,
        search: &Search,
        before: Option<Cursor>,
        limit: usize,
    ) -> Result<Page> {
        let room = self.room(id)?;
        let roster = self.roster.borrow().clone();
        let rows = self.rows_before(id, before, SEARCH_SLICE)?;
        let is_found = |row: &&Row| {
            let body = room.read(&row.message.draft);
            body.is_some_and(|body| {
                let author = row.message.draft.stream.author;
                let writer = body.nickname().unwrap_or_else(|| {
                    format!("{} {}", roster.label(author), roster.title(author))
                });
                search.finds(&format!("{writer} {}", body.words()))
            })
        };
        let found = Vec::from_iter(rows.iter().filter(is_found).take(limit));
        let last_read = if found.len() == limit {
            found.last().copied()
        } else {
            rows.get(SEARCH_SLICE as usize - 1)
        };
        Ok(Page {
            earlier: last_read.map(Row::cursor),
            entries: self.entries(found.into_iter().rev())?,
            shown: self.shown,
        })
    }

    /// Entries of all rooms that became readable after `shown`, in that order, and the point to go
    /// on from.
    pub fn arrivals(&self, shown: i64) -> Result<(Vec<Entry>, i64)> {
        let rows = self.rows("shown > ? ORDER BY shown LIMIT ?", params![shown, PAGE])?;
        let next = rows.last().map_or(shown, |row| row.shown);
        Ok((self.entries(&rows)?, next))
    }

    /// The entry of a room that became readable last.
    pub fn last_arrival(&self, room: RoomId) -> Result<Option<Entry>> {
        let condition = "room = ? AND shown IS NOT NULL ORDER BY shown DESC LIMIT 1";
        Ok(self
            .entries(&self.rows(condition, [self.room(room)?.key])?)?
            .pop())
    }

    /// The first `limit` entries of a room that became readable after `shown`.
    pub fn arrivals_since(&self, room: RoomId, shown: i64, limit: u32) -> Result<Vec<Entry>> {
        let row = params![self.room(room)?.key, shown, limit];
        self.entries(&self.rows("room = ? AND shown > ? ORDER BY shown LIMIT ?", row)?)
    }

    /// Records that we came by an offer's file through that offer, and so may pass it on for it.
    pub fn note_file(&self, message: MessageId) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO files SELECT id FROM messages WHERE id = ?";
        Ok(self.db.execute(sql, [message.0]).map(drop)?)
    }

    pub fn holds_file(&self, message: MessageId) -> Result<bool> {
        let sql = "SELECT 1 FROM files WHERE message = ?";
        Ok(self.db.prepare_cached(sql)?.exists([message.0])?)
    }

    /// Messages that are shown and whose ids begin with `prefix`, or the first few of them.
    fn starting_with(&self, prefix: &str) -> Result<Vec<Message>> {
        let bound = |fill: &str| {
            let hex = prefix.to_owned() + &fill.repeat(32usize.saturating_sub(prefix.len()));
            HEXLOWER_PERMISSIVE.decode(hex.as_bytes())
        };
        let (Ok(first), Ok(last)) = (bound("0"), bound("f")) else {
            return Ok(Vec::new());
        };
        let condition = "id BETWEEN ? AND ? AND +shown IS NOT NULL LIMIT 64";
        let rows = self.rows(condition, [first, last])?;
        Ok(rows.into_iter().map(|row| row.message).collect())
    }

    /// The message whose id begins with `prefix`.
    pub fn find_message(&self, prefix: &str) -> Result<Message> {
        let mut found = self.starting_with(prefix)?;
        ensure!(
            found.len() < 2 && !prefix.is_empty(),
            "several messages may have an id that begins with {prefix:?}; give more of it"
        );
        found.pop().with_context(|| {
            format!("no message has the id {prefix:?}; `meshd chat log ROOM --ids` shows them")
        })
    }

    /// The file offered in the message whose id begins with `prefix`.
    pub fn offer(&self, prefix: &str) -> Result<Offered> {
        let offered = |message: Message| {
            let body = self.rooms.get(&message.draft.room)?.read(&message.draft)?;
            Some(Offered {
                offer: body.offer()?.clone(),
                key: FileKey::of(&message, &body)?,
                is_in_public_room: matches!(
                    self.rooms.get(&message.draft.room)?.kind,
                    Kind::Public { .. }
                ),
                message,
            })
        };
        let mut offers = self.starting_with(prefix)?.into_iter().filter_map(offered);
        let offer = offers.next().with_context(|| {
            format!("no file is offered under {prefix:?}; the line that offers a file shows its id")
        })?;
        ensure!(
            offers.next().is_none(),
            "several files have an id that begins with {prefix:?}; give more of it"
        );
        Ok(offer)
    }
}
