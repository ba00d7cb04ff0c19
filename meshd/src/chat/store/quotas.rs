//! What the history keeps when it is full. The author that has most loses its own oldest messages,
//! so nobody can push out another's.

use anyhow::Result;
use meshcore::identity::NodeId;
use meshcore::limits::Rate;
use meshcore::wire;
use rusqlite::{OptionalExtension, params};

use super::Store;
use super::unread::{ALERT, UNREAD};
use crate::chat::message::{RoomId, Stream};

/// One other author may have at most one part in so many of the history's bytes.
const AUTHOR_SHARE: u64 = 8;
/// The messages a second that are taken from their author, after as many at once as a room keeps.
const AUTHOR_RATE: u32 = 100;
const LEAST_BURST: u32 = 10_000;
/// What the `shares` table adds to each message's length.
pub(super) const INDEX_BYTES: u64 = 256;

/// How much the history keeps.
#[derive(Clone, Copy)]
pub struct Retention {
    /// In each room.
    pub messages: u32,
    /// In all rooms together.
    pub bytes: u64,
}

impl Retention {
    pub(super) fn author_rate(self) -> Rate {
        Rate::per_second(AUTHOR_RATE, self.messages.max(LEAST_BURST))
    }
}

/// One author's messages in one room.
struct Share {
    room_key: i64,
    author: [u8; 8],
    count: u32,
    bytes: u64,
}

impl Store {
    fn shares(&self, condition: &str, parameters: impl rusqlite::Params) -> Result<Vec<Share>> {
        let sql = format!("SELECT room, author, count, bytes FROM shares WHERE {condition}");
        let read = |row: &rusqlite::Row<'_>| {
            let bytes = row.get::<_, i64>(3)? as u64;
            Ok(Share {
                room_key: row.get(0)?,
                author: row.get(1)?,
                count: row.get(2)?,
                bytes,
            })
        };
        Ok(self
            .db
            .prepare_cached(&sql)?
            .query_map(parameters, read)?
            .collect::<Result<_, _>>()?)
    }

    fn total(&self, sql: &str, parameters: impl rusqlite::Params) -> Result<u64> {
        let sum: Option<i64> = self
            .db
            .prepare_cached(sql)?
            .query_row(parameters, |row| row.get(0))?;
        Ok(sum.unwrap_or(0) as u64)
    }

    /// Deletes the messages that `sql` picks in the room with this key.
    pub(super) fn delete(
        &mut self,
        room_key: i64,
        sql: &str,
        parameters: impl rusqlite::Params,
    ) -> Result<()> {
        let deleted: Vec<u8> = (self.db.prepare_cached(&format!("{sql} RETURNING unread"))?)
            .query_map(parameters, |row| row.get(0))?
            .collect::<Result<_, _>>()?;
        let count = |least| deleted.iter().filter(|&&mark| mark >= least).count() as u32;
        if let Some((&id, room)) = self.rooms.iter_mut().find(|(_, room)| room.key == room_key) {
            room.count = room.count.saturating_sub(count(0));
            room.unread = room.unread.saturating_sub(count(UNREAD));
            room.alerts = room.alerts.saturating_sub(count(ALERT));
            self.pending.rooms.insert(id);
        }
        Ok(())
    }

    fn delete_oldest(&mut self, share: &Share, count: u32) -> Result<()> {
        let sql =
            "DELETE FROM messages WHERE rowid IN (SELECT rowid FROM messages INDEXED BY by_author
            WHERE room = ? AND substr(stream, 1, 8) = ? AND NOT waiting ORDER BY clock LIMIT ?)";
        self.delete(
            share.room_key,
            sql,
            params![share.room_key, share.author, count],
        )
    }

    /// Forgets a stream's messages, and that we have seen them.
    pub(super) fn forget_stream(&mut self, id: RoomId, stream: Stream) -> Result<()> {
        let room = self.edit(id)?;
        room.received.remove(stream);
        let row = params![{ room.key }, wire::encode(&stream)];
        self.db
            .prepare_cached("DELETE FROM streams WHERE room = ? AND stream = ?")?
            .execute(row)?;
        self.pending.streams.remove(&(id, stream));
        let sql = "DELETE FROM messages WHERE room = ? AND stream = ? AND NOT waiting";
        self.delete(self.room(id)?.key, sql, row)
    }

    /// Brings a room down to the number of messages that it keeps.
    pub(super) fn trim_room(&mut self, id: RoomId) -> Result<()> {
        let room = self.room(id)?;
        let (key, limit) = (room.key, self.retention.messages);
        while self.room(id)?.count > limit {
            let held = self.total("SELECT sum(count) FROM shares WHERE room = ?", [key])? as u32;
            let largest = self.shares("room = ? ORDER BY count DESC, latest LIMIT 2", [key])?;
            let Some(share) = largest.first().filter(|_| held > limit) else {
                break;
            };
            let lead = share.count - largest.get(1).map_or(0, |second| second.count);
            // Authors that are level take turns, in steps that are small beside their shares.
            self.delete_oldest(share, lead.max(share.count / 64).clamp(1, held - limit))?;
        }
        Ok(())
    }

    /// Keeps the authors of new messages within their quotas, and the history within its bytes. It
    /// frees at most twice what was `added`, so a history that is over its bounds shrinks
    /// gradually.
    pub(super) fn trim_bytes(
        &mut self,
        added: impl IntoIterator<Item = (NodeId, u64)>,
    ) -> Result<()> {
        let mut added_in_all = 0;
        for (author, bytes) in added {
            added_in_all += bytes;
            if author != self.me() {
                let held = self.total(
                    "SELECT sum(bytes) FROM shares WHERE author = ?",
                    [author.to_bytes()],
                )?;
                let excess = held.saturating_sub(self.retention.bytes / AUTHOR_SHARE);
                self.free(Some(author), excess.min(2 * bytes))?;
            }
        }
        let excess = self
            .total("SELECT sum(bytes) FROM shares", [])?
            .saturating_sub(self.retention.bytes);
        self.free(None, excess.min(2 * added_in_all))
    }

    /// Deletes at least so many `bytes` of an author's messages, or else of whoever has most.
    fn free(&mut self, author: Option<NodeId>, mut bytes: u64) -> Result<()> {
        let heaviest = "SELECT author FROM shares GROUP BY author ORDER BY sum(bytes) DESC LIMIT 1";
        while bytes > 0 {
            let author: Option<[u8; 8]> = match author {
                Some(author) => Some(author.to_bytes()),
                None => self
                    .db
                    .query_row(heaviest, [], |row| row.get(0))
                    .optional()?,
            };
            let Some(share) = self
                .shares("author = ? ORDER BY bytes DESC LIMIT 1", [author])?
                .pop()
            else {
                break;
            };
            let usual_len = share.bytes / u64::from(share.count);
            let count = (bytes / usual_len).clamp(1, share.count.div_ceil(8).into());
            self.delete_oldest(&share, count as u32)?;
            let left = self.total(
                "SELECT sum(bytes) FROM shares WHERE room = ? AND author = ?",
                params![share.room_key, share.author],
            )?;
            bytes = bytes.saturating_sub(share.bytes - left);
        }
        Ok(())
    }
}
