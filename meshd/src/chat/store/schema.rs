//! The database file.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use rusqlite::{Connection, ErrorCode};

use crate::chat::disk::{Fault, explain};

pub const FILE: &str = "chat.sqlite";
/// How long a write waits for another program that has locked the database.
pub const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
/// Changes nothing, but has the first page written.
pub const PROBE: &str = "PRAGMA application_id = 0";
/// Prepared statements that are kept, which is more than there are.
const STATEMENTS: usize = 96;
/// No release will have a schema beyond this, so a higher number is damage.
const LAST_POSSIBLE_VERSION: i64 = 200;

/// SQLite's own cache of pages, which fills as the history grows. The kernel caches the file too,
/// so the default of 2000 KiB would only be a second copy.
const CACHE_KIB: i32 = 256;

/// Each brings the schema from the version that is its index to the next.
const MIGRATIONS: [&str; 6] = [
    "
    CREATE TABLE rooms (
        key INTEGER PRIMARY KEY,
        id BLOB NOT NULL UNIQUE,
        state TEXT NOT NULL          -- JSON: its kind, keys and counters
    );
    CREATE TABLE streams (
        room INTEGER NOT NULL,
        stream BLOB NOT NULL,
        seen BLOB NOT NULL,          -- ranges of numbers, which outlast the messages themselves
        PRIMARY KEY (room, stream)
    ) WITHOUT ROWID;
    CREATE TABLE messages (
        room INTEGER NOT NULL,
        clock INTEGER NOT NULL,
        id BLOB NOT NULL UNIQUE,
        stream BLOB NOT NULL,
        number INTEGER NOT NULL,
        signed BLOB NOT NULL,        -- as on the wire
        shown INTEGER,               -- counts messages as they become readable; NULL until then
        waiting INTEGER NOT NULL     -- a direct message of ours that its recipient has not confirmed
    );
    CREATE TABLE files (
        message BLOB PRIMARY KEY REFERENCES messages (id) ON DELETE CASCADE  -- an offer that we made or fetched
    ) WITHOUT ROWID;
    CREATE INDEX in_order ON messages (room, clock, id);
    CREATE INDEX by_stream ON messages (room, stream, number);
    CREATE INDEX by_arrival ON messages (shown);
    CREATE INDEX outbox ON messages (room, clock) WHERE waiting;
",
    "CREATE INDEX by_arrival_in_room ON messages (room, shown)",
    // A stream begins with its author's id. Each message counts 256 bytes more for its indexes.
    "
    CREATE INDEX by_author ON messages (room, substr(stream, 1, 8), clock);
    CREATE TABLE former_members (
        author BLOB PRIMARY KEY,
        standing INTEGER NOT NULL    -- what has been done to its messages
    ) WITHOUT ROWID;
    CREATE TABLE shares (            -- what each author has in each room, apart from waiting messages
        room INTEGER NOT NULL,
        author BLOB NOT NULL,
        count INTEGER NOT NULL,
        bytes INTEGER NOT NULL,
        latest INTEGER NOT NULL,     -- the rowid of the message that came last
        PRIMARY KEY (room, author)
    ) WITHOUT ROWID;
    INSERT INTO shares
        SELECT room, substr(stream, 1, 8), count(*), sum(length(signed) + 256), max(rowid)
        FROM messages WHERE NOT waiting GROUP BY 1, 2;
    CREATE TRIGGER stored AFTER INSERT ON messages WHEN NOT new.waiting BEGIN
        INSERT INTO shares VALUES (new.room, substr(new.stream, 1, 8), 1, length(new.signed) + 256, new.rowid)
        ON CONFLICT DO UPDATE SET count = count + 1, bytes = bytes + excluded.bytes, latest = excluded.latest;
    END;
    CREATE TRIGGER delivered AFTER UPDATE OF waiting ON messages WHEN old.waiting AND NOT new.waiting BEGIN
        INSERT INTO shares VALUES (new.room, substr(new.stream, 1, 8), 1, length(new.signed) + 256, new.rowid)
        ON CONFLICT DO UPDATE SET count = count + 1, bytes = bytes + excluded.bytes;
    END;
    CREATE TRIGGER deleted AFTER DELETE ON messages WHEN NOT old.waiting BEGIN
        UPDATE shares SET count = count - 1, bytes = bytes - length(old.signed) - 256
        WHERE room = old.room AND author = substr(old.stream, 1, 8);
        DELETE FROM shares WHERE room = old.room AND author = substr(old.stream, 1, 8) AND count = 0;
    END;
",
    "
    CREATE TABLE orders (            -- they outlast the messages that brought them
        message BLOB PRIMARY KEY,
        author BLOB NOT NULL,
        clock INTEGER NOT NULL,
        body BLOB NOT NULL           -- the order as on the wire
    ) WITHOUT ROWID;
    CREATE INDEX orders_by_author ON orders (author, clock);
    CREATE TABLE guests (            -- each guest's last message in each room
        author BLOB NOT NULL,
        nickname TEXT NOT NULL,
        room INTEGER NOT NULL,
        id BLOB,
        clock INTEGER NOT NULL,
        PRIMARY KEY (author, nickname, room)
    ) WITHOUT ROWID;
    CREATE TABLE envelopes (         -- for our direct messages that wait at other hosts
        message BLOB PRIMARY KEY REFERENCES messages (id) ON DELETE CASCADE,
        envelope BLOB NOT NULL UNIQUE
    ) WITHOUT ROWID;
    CREATE TABLE unfetched (         -- our offers whose files no other host has taken
        message BLOB PRIMARY KEY REFERENCES messages (id) ON DELETE CASCADE
    ) WITHOUT ROWID;
    CREATE TABLE tokens (
        message BLOB PRIMARY KEY REFERENCES messages (id) ON DELETE CASCADE,
        token BLOB NOT NULL
    ) WITHOUT ROWID;
    CREATE INDEX by_token ON tokens (token);
    CREATE TABLE backfill (          -- has a row until the older messages have been read for those tables
        last INTEGER NOT NULL        -- the rowid of the last of them
    );
    INSERT INTO backfill SELECT rowid FROM messages ORDER BY rowid DESC LIMIT 1;
",
    "
    CREATE TABLE removed (           -- an admin's record of removed messages
        id BLOB PRIMARY KEY,
        author BLOB NOT NULL,
        signed BLOB NOT NULL,
        file TEXT                    -- the name under which its file is kept
    );
    CREATE TABLE remnants (          -- has a row from an erasure until the database is rewritten
        one INTEGER PRIMARY KEY
    );
    INSERT INTO remnants SELECT 1 FROM rooms LIMIT 1;
",
    // `Store::mark_counted` sets the marks.
    "
ALTER TABLE messages ADD unread INTEGER NOT NULL DEFAULT 0;  -- 1 until it is seen, or 2 if it is meant for this host
CREATE INDEX unseen ON messages (room, unread) WHERE unread;
CREATE TABLE writers (           -- each guest's last message in each room, under each nickname
    author BLOB NOT NULL,
    nickname TEXT NOT NULL,
    room INTEGER NOT NULL,
    id BLOB NOT NULL,            -- empty if the message had none
    clock INTEGER NOT NULL,
    PRIMARY KEY (author, nickname, room, id)
) WITHOUT ROWID;
INSERT INTO writers SELECT author, nickname, room, coalesce(id, x''), clock FROM guests;
DROP TABLE guests;
ALTER TABLE writers RENAME TO guests;
",
];

pub fn open(directory: &Path) -> Result<Connection> {
    let path = directory.join(FILE);
    let open = || {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)?;
        // SQLite gives its journal the mode of the database.
        File::options()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(&path)?;
        let mut db = Connection::open(&path)?;
        db.busy_timeout(LOCK_TIMEOUT)?;
        db.set_prepared_statement_cache_capacity(STATEMENTS);
        let version: i64 = db.pragma_query_value(None, "user_version", |row| row.get(0))?;
        ensure!(
            (0..=LAST_POSSIBLE_VERSION).contains(&version),
            Fault::Damaged
        );
        ensure!(
            version as usize <= MIGRATIONS.len(),
            "it has schema {version}, from a later meshd; upgrade meshd"
        );
        // Each message rewrites about ten pages, so small ones spare a memory card. An existing
        // database keeps its size.
        db.execute_batch("PRAGMA page_size = 1024")?;
        db.pragma_update(None, "cache_size", -CACHE_KIB)?;
        db.pragma_update(None, "secure_delete", true)?;
        db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 4194304; PRAGMA foreign_keys = ON")?;
        for (next, migration) in (1..).zip(MIGRATIONS).skip(version as usize) {
            let transaction = db.transaction()?;
            transaction.execute_batch(migration)?;
            transaction.pragma_update(None, "user_version", next)?;
            transaction.commit()?;
        }
        Ok(db)
    };
    open().map_err(|error: anyhow::Error| match error.downcast_ref() {
        // These statements are right, so the header or the schema is not what the version says.
        Some(
            rusqlite::Error::SqliteFailure(cause, _)
            | rusqlite::Error::SqlInputError { error: cause, .. },
        ) if cause.code == ErrorCode::Unknown => Fault::Damaged.into(),
        _ => explain(error),
    })
}

/// In bytes.
pub fn size(db: &Connection) -> Result<u64> {
    let pragma = |name| db.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
    Ok(u64::from(pragma("page_count")?) * u64::from(pragma("page_size")?))
}

/// Reads every page.
pub fn check(db: &Connection) -> Result<()> {
    let verdict: String = db.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    ensure!(verdict == "ok", Fault::Damaged);
    Ok(())
}
