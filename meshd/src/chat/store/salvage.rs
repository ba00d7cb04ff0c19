//! Rebuilding a damaged history from what can still be read of it. Other members supply the rest.

use std::path::PathBuf;

use anyhow::Result;
use meshcore::identity::NodeId;
use rusqlite::{Connection, OpenFlags, Row, params};

use super::intake::Origin;
use super::room_list::ListedRoom;
use super::{Store, checked, decode, schema};
use crate::chat::content::Order;
use crate::chat::files;
use crate::chat::message::{Message, MessageId, RoomId};
use crate::chat::room::Kind;

/// There is one such file, from the latest damage.
const SET_ASIDE: &str = "chat.sqlite.damaged";
/// A database's file, its write-ahead log, and that log's index.
const SUFFIXES: [&str; 3] = ["-wal", "-shm", ""];
/// A scan gives up when its steps over unreadable rows have grown to this.
const LONGEST_SKIP: i64 = 1 << 32;

/// Calls `each` with the rows that `sql` yields before it fails.
fn readable<T>(
    old: &Connection,
    sql: &str,
    read: impl Fn(&Row<'_>) -> Result<T>,
    mut each: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    if let Ok(mut statement) = old.prepare(sql)
        && let Ok(mut rows) = statement.query([])
    {
        while let Ok(Some(row)) = rows.next() {
            read(row).map_or(Ok(()), &mut each)?;
        }
    }
    Ok(())
}

impl Store {
    pub(super) fn set_aside_path(&self) -> PathBuf {
        self.directory.join(SET_ASIDE)
    }

    pub(super) fn delete_set_aside(&self) -> Result<()> {
        let delete = |suffix| files::delete(&self.directory.join(format!("{SET_ASIDE}{suffix}")));
        Ok(SUFFIXES.into_iter().try_for_each(delete)?)
    }

    /// Closes the database and moves it away.
    pub(super) fn set_aside(&mut self) -> Result<()> {
        self.db = Connection::open_in_memory()?;
        self.delete_set_aside()?;
        for suffix in SUFFIXES {
            let [from, to] = [schema::FILE, SET_ASIDE]
                .map(|name| self.directory.join(format!("{name}{suffix}")));
            if from.exists() {
                std::fs::rename(from, to)?;
            }
        }
        Ok(())
    }

    /// Fills an empty database. If that fails, as for lack of space, it leaves out what other
    /// hosts have written.
    pub(super) fn salvage(&mut self) -> Result<()> {
        // The numbers of this run's lost messages are in use at other hosts.
        self.stream.run = self.random.bytes();
        self.numbers_used.clear();
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE;
        let old = Connection::open_with_flags(self.set_aside_path(), flags)
            .or_else(|_| Connection::open_in_memory())?;
        // These let SQLite read without an index of its log, and read a file that is cut short.
        let lenient = "PRAGMA locking_mode = EXCLUSIVE; PRAGMA writable_schema = ON";
        old.execute_batch(lenient).ok();
        self.salvage_from(&old, None)
            .or_else(|_| self.salvage_from(&old, Some(self.me())))?;
        self.care.was_rebuilt = true;
        Ok(())
    }

    fn salvage_from(&mut self, old: &Connection, only: Option<NodeId>) -> Result<()> {
        self.transact(true, |store| {
            store.salvage_rooms(old)?;
            store.salvage_orders(old)?;
            store.salvage_messages(old, only)?;
            for table in ["files", "unfetched"] {
                let sql =
                    format!("INSERT OR IGNORE INTO {table} SELECT id FROM messages WHERE id = ?");
                let read = |row: &Row<'_>| Ok(row.get::<_, [u8; 16]>(0)?);
                readable(old, &format!("SELECT message FROM {table}"), read, |id| {
                    Ok(store.db.execute(&sql, [id]).map(drop)?)
                })?;
            }
            store
                .db
                .execute("UPDATE messages SET unread = 0 WHERE unread", [])?;
            let read = |row: &Row<'_>| Ok(<(u8, [u8; 16])>::try_from(row)?);
            readable(
                old,
                "SELECT unread, id FROM messages WHERE unread",
                read,
                |row| {
                    let sql = "UPDATE messages SET unread = ? WHERE id = ? AND shown IS NOT NULL";
                    Ok(store.db.execute(sql, row).map(drop)?)
                },
            )?;
            for id in Vec::from_iter(store.rooms.keys().copied()) {
                store.edit(id)?.is_incomplete = true;
                store.recount(id)?;
            }
            store.pending.is_unsettling = true;
            Ok(())
        })
    }

    fn salvage_rooms(&mut self, old: &Connection) -> Result<()> {
        let listed = self.read_room_list();
        let has_list = listed.is_some();
        (listed.into_iter().flatten()).try_for_each(|room| self.restore_room(room))?;
        let read = |row: &Row<'_>| {
            let room: ListedRoom = serde_json::from_str(&row.get::<_, String>(1)?)?;
            Ok((RoomId(row.get(0)?), room))
        };
        readable(old, "SELECT id, state FROM rooms", read, |(id, room)| {
            if self.id_of(&room) == id {
                self.restore_room(room)?;
            }
            Ok(())
        })?;
        let roster = self.roster.borrow().clone();
        let ours = roster.known.get(&self.me()).filter(|_| !has_list);
        let announced = ours.into_iter().flat_map(|ours| ours.rooms.clone());
        for name in announced.chain(crate::chat::DEFAULT_ROOM.parse()) {
            let id = RoomId::public(&self.membership.network, &name);
            if !self.rooms.contains_key(&id) {
                self.add_room(id, Kind::Public { name });
                self.set_joined(id, true).ok();
            }
        }
        // Any member may then have direct messages of ours, and the keys that came in them.
        for (member, _) in roster.members() {
            if !has_list && member != self.me() {
                self.open_direct(member);
            }
        }
        Ok(())
    }

    fn salvage_orders(&mut self, old: &Connection) -> Result<()> {
        let read = |row: &Row<'_>| {
            let row: ([u8; 16], [u8; 8], i64, Vec<u8>) = row.try_into()?;
            decode::<Order>(&row.3).map(|_| row)
        };
        let sql = "SELECT message, author, clock, body FROM orders";
        readable(old, sql, read, |row| {
            let sql = "INSERT OR IGNORE INTO orders VALUES (?, ?, ?, ?)";
            Ok(self.db.execute(sql, row).map(drop)?)
        })?;
        let read = |row: &Row<'_>| Ok((checked(row)?, row.get::<_, Option<String>>(2)?));
        let sql = "SELECT signed, id, file FROM removed";
        readable(old, sql, read, |(message, file)| {
            self.keep_on_record(&message, None)?;
            let MessageId(id) = message.id();
            let sql = "UPDATE removed SET file = ? WHERE id = ?";
            Ok(self.db.execute(sql, params![file, id]).map(drop)?)
        })?;
        self.pending.has_orders = true;
        Ok(())
    }

    /// Where a page cannot be read, the scan goes on behind it in growing steps.
    fn salvage_messages(&mut self, old: &Connection, only: Option<NodeId>) -> Result<()> {
        let sql = "SELECT signed, id, waiting, rowid FROM messages WHERE rowid > ? ORDER BY rowid";
        let Ok(mut statement) = old.prepare(sql) else {
            return Ok(());
        };
        let (mut done, mut skip) = (0_i64, 1);
        while skip < LONGEST_SKIP {
            let mut rows = statement.query([done])?;
            loop {
                let row = match rows.next() {
                    Ok(Some(row)) => row,
                    Ok(None) => return Ok(()),
                    Err(_) => break,
                };
                let rowid = row.get(3).unwrap_or(done);
                if let Ok(message) = checked(row)
                    && only.is_none_or(|author| author == message.draft.stream.author)
                {
                    self.take_salvaged(&message, row.get(2).unwrap_or(true))?;
                    (done, skip) = (rowid.clamp(done, done + LONGEST_SKIP), 1);
                }
            }
            done += skip;
            skip += 1 + skip / 8;
        }
        Ok(())
    }

    fn take_salvaged(&mut self, message: &Message, waiting: bool) -> Result<()> {
        let author = message.draft.stream.author;
        let roster = self.roster.borrow().clone();
        let key = roster.known.get(&author).map(|known| &known.key);
        let Some(room) = self.rooms.get(&message.draft.room) else {
            return Ok(());
        };
        if self.has_seen(&message.draft) || key.is_some_and(|key| !message.is_valid(key)) {
            return Ok(());
        }
        // Our own messages count as being here only, until another host confirms them again.
        let is_ours = author == self.me();
        match room.kind {
            Kind::Direct { peer } if !(is_ours && waiting) => self.take_direct(message, peer)?,
            _ if is_ours && (room.is_live() || room.is_direct()) => {
                self.insert(message, Origin::Written)?
            }
            _ => self.insert(message, Origin::Received)?,
        };
        Ok(())
    }
}
