//! The guests who have written in this host's rooms, at whatever host.

use std::collections::BTreeMap;

use anyhow::Result;
use meshcore::identity::NodeId;
use rusqlite::params;

use super::Store;
use crate::chat::content::{GuestId, GuestRef, Mute};
use crate::chat::message::{Draft, Message, RoomId};

/// Pairs of a guest's nickname and a room that are remembered for one host. The longest silent go.
pub(super) const WRITERS_OF_HOST: u32 = 2048;

/// A guest's last message in one room.
struct Writer {
    guest: GuestRef,
    room: RoomId,
    clock: u64,
}

impl Store {
    pub(super) fn note_guest(&mut self, guest: &GuestRef, draft: &Draft) -> Result<()> {
        let host = guest.host.to_bytes();
        let key = self.room(draft.room)?.key;
        let id = guest.id.as_ref().map_or(&[][..], |id| &id.0);
        let row = params![host, guest.nickname, key, id, draft.clock as i64];
        let sql = "UPDATE guests SET clock = max(clock, ?5)
            WHERE author = ?1 AND nickname = ?2 AND room = ?3 AND id = ?4";
        if self.db.prepare_cached(sql)?.execute(row)? == 0 {
            let sql = "INSERT INTO guests VALUES (?, ?, ?, ?, ?)";
            self.db.prepare_cached(sql)?.execute(row)?;
            let sql = "DELETE FROM guests WHERE author = ?1 AND (nickname, room, id) IN (SELECT nickname, room, id
                FROM guests WHERE author = ?1 ORDER BY clock DESC LIMIT -1 OFFSET ?2)";
            (self.db.prepare_cached(sql)?).execute(params![host, WRITERS_OF_HOST])?;
        }
        Ok(())
    }

    /// The latest last.
    fn writers(&self) -> Result<Vec<Writer>> {
        let sql = "SELECT author, nickname, nullif(guests.id, x''), rooms.id, clock
            FROM guests JOIN rooms ON key = room ORDER BY clock";
        let read = |row: &rusqlite::Row<'_>| {
            Ok(Writer {
                guest: GuestRef {
                    host: NodeId::from_bytes(row.get(0)?),
                    nickname: row.get(1)?,
                    id: row.get::<_, Option<_>>(2)?.map(GuestId),
                },
                room: RoomId(row.get(3)?),
                clock: row.get::<_, i64>(4)? as u64,
            })
        };
        let mut rows = self.db.prepare_cached(sql)?;
        Ok(rows.query_map([], read)?.collect::<Result<_, _>>()?)
    }

    fn writings_of(&self, guest: &GuestRef) -> Result<Vec<Writer>> {
        let mut writers = self.writers()?;
        writers.retain(|writer| writer.guest.is_same(guest));
        Ok(writers)
    }

    /// Those who are muted, and those who have written. One may come more than once.
    pub fn known_guests(&self) -> Result<Vec<GuestRef>> {
        let moderation = self.moderation.borrow().clone();
        let muted = moderation.mutes.iter().map(|mute| mute.guest.clone());
        let writers = self.writers()?.into_iter().map(|writer| writer.guest);
        Ok(muted.chain(writers).collect())
    }

    /// The clock of a guest's last message in each room.
    pub(super) fn last_clocks(&self, guest: &GuestRef) -> Result<BTreeMap<RoomId, u64>> {
        let writings = self.writings_of(guest)?.into_iter();
        Ok(writings.map(|last| (last.room, last.clock)).collect())
    }

    /// The messages that a muted guest's hosts have signed since the admin's last one of the guest.
    pub(super) fn messages_since(&self, mute: &Mute) -> Result<Vec<Message>> {
        let known = BTreeMap::from_iter(mute.last_clocks.iter().copied());
        let mut messages = Vec::new();
        for last in self.writings_of(&mute.guest)? {
            let since = known.get(&last.room).copied().unwrap_or(0).min(last.clock);
            let sql = "SELECT signed FROM messages INDEXED BY by_author
                WHERE room = ? AND substr(stream, 1, 8) = ? AND clock > ? AND clock <= ?";
            let room = self.room(last.room)?;
            let host = last.guest.host.to_bytes();
            let row = params![room.key, host, since as i64, last.clock as i64];
            let mut rows = self.db.prepare_cached(sql)?;
            for signed in rows.query_map(row, |row| row.get::<_, Vec<u8>>(0))? {
                let message: Message = super::decode(&signed?)?;
                let body = room.read(&message.draft);
                let writer = body.and_then(|body| body.guest(last.guest.host));
                if writer.is_some_and(|writer| writer.is_same(&mute.guest)) {
                    messages.push(message);
                }
            }
        }
        Ok(messages)
    }
}
