//! Which messages this host's users have not seen. Each has a mark of its own, since one that comes
//! late is filed among messages that have been read.

use anyhow::Result;
use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::{Cursor, Store, checked};
use crate::chat::message::{MessageId, RoomId};

/// The values of the `unread` column besides 0.
pub(super) const UNREAD: u8 = 1;
pub(super) const ALERT: u8 = 2;
/// The unread messages in one answer.
const LISTED: u32 = 2000;

/// A message that has not been seen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unread {
    /// See [`order`].
    pub order: String,
    pub alert: bool,
}

impl Unread {
    pub fn id(&self) -> &str {
        self.order.get(16..).unwrap_or_default()
    }
}

/// A message's place and id, as a text that sorts as its room does.
pub fn order((place, id): Cursor) -> String {
    format!("{:016x}{id}", place.max(0))
}

impl Store {
    /// Call within a transaction, after changing marks.
    pub(super) fn recount(&mut self, id: RoomId) -> Result<()> {
        let sql = "SELECT count(*), count(*) FILTER (WHERE unread = ?)
            FROM messages INDEXED BY unseen WHERE room = ? AND unread";
        let row = params![ALERT, self.room(id)?.key];
        let counts = (self.db.prepare_cached(sql)?).query_row(row, |row| row.try_into())?;
        let room = self.edit(id)?;
        (room.unread, room.alerts) = counts;
        Ok(())
    }

    /// A history of format 1 or 2 has only each room's count, which stands for others' messages that came last.
    pub(super) fn mark_counted(&mut self) -> Result<()> {
        for id in Vec::from_iter(self.rooms.keys().copied()) {
            let (key, mut left) = self.room(id).map(|room| (room.key, room.unread))?;
            let sql = "SELECT 1 FROM messages WHERE room = ? AND unread";
            if left == 0 || self.db.prepare_cached(sql)?.exists([key])? {
                continue;
            }
            self.transact(false, |store| {
let sql = "SELECT signed, id FROM messages WHERE room = ? AND shown IS NOT NULL ORDER BY shown DESC";
let mut latest = store.db.prepare(sql)?;
for message in latest.query_and_then([key], checked)? {
let message = message?;
let body = store.room(id)?.read(&message.draft);
let Some(body) = body.filter(|body| !store.is_ours(&message, body)) else { continue };
let mark = if store.is_alert(&message, &body) { ALERT } else { UNREAD };
let sql = "UPDATE messages SET unread = ? WHERE id = ?";
store.db.prepare_cached(sql)?.execute(params![mark, message.id().0])?;
left -= 1;
if left == 0 { break; }
}
drop(latest);
store.recount(id)
})?;
        }
        Ok(())
    }

    /// In the room's order. Of more than fit, it lists the alerts and the latest.
    pub fn unread(&self, id: RoomId) -> Result<Vec<Unread>> {
        let sql = "SELECT * FROM (SELECT clock, id, unread FROM messages INDEXED BY unseen
            WHERE room = ? AND unread ORDER BY unread DESC, clock DESC LIMIT ?) ORDER BY clock, id";
        let read = |row: &rusqlite::Row<'_>| {
            Ok(Unread {
                order: order((row.get(0)?, MessageId(row.get(1)?))),
                alert: row.get::<_, u8>(2)? == ALERT,
            })
        };
        let mut rows = self.db.prepare_cached(sql)?;
        let rows = rows.query_map(params![self.room(id)?.key, LISTED], read)?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// Marks these messages of a room as seen, or else all.
    pub fn mark_read(&mut self, id: RoomId, only: Option<&[MessageId]>) -> Result<()> {
        if self.room(id)?.unread == 0 {
            return Ok(());
        }
        self.transact(false, |store| {
            let key = store.room(id)?.key;
            if only.is_none() {
                let sql = "UPDATE messages SET unread = 0 WHERE room = ? AND unread";
                store.db.execute(sql, [key])?;
            }
            for message in only.unwrap_or_default() {
                let sql = "UPDATE messages SET unread = 0 WHERE id = ? AND +room = ? AND +unread";
                (store.db.prepare_cached(sql)?).execute(params![message.0, key])?;
            }
            store.recount(id)
        })
    }
}
