//! Reading the history. Every query walks an index from a known point, so its cost does not grow
//! with the room.

use anyhow::{Context, Result, bail};
use data_encoding::HEXLOWER_PERMISSIVE;
use meshcore::identity::NodeId;
use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::{Store, decode};
use crate::chat::message::{Content, Message, MessageId, Offer, RoomId};
use crate::chat::room::Kind;

/// Entries in one answer.
pub const PAGE: u32 = 1000;

/// Part of the JSON interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub id: String,
    pub room: String,
    /// A member's label, or for a guest `NICKNAME (guest via MEMBER)`, which no member's label can
    /// be.
    pub author: String,
    /// The same with the member's name as it was typed.
    #[serde(default)]
    pub author_title: String,
    pub author_id: NodeId,
    pub text: String,
    /// Seconds since 1970 by the author's clock, which may be wrong.
    pub time: i64,
    /// For our own direct messages: `waiting` or `delivered`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guest: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<FileView>,
    /// For the daemon's own pages: its place in the order, and the title of the member who signed
    /// it.
    #[serde(skip)]
    pub clock: u64,
    #[serde(skip)]
    pub member: String,
}

impl Entry {
    /// A daemon of the first release gives no title.
    pub fn shown_author(&self) -> &str {
        if self.author_title.is_empty() {
            &self.author
        } else {
            &self.author_title
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileView {
    pub name: String,
    pub size: u64,
}

/// A place in a room's order.
pub type Cursor = (i64, MessageId);

#[derive(Serialize, Deserialize)]
pub struct Page {
    /// In display order.
    pub entries: Vec<Entry>,
    /// Where the page before this one ends, if there may be one.
    pub earlier: Option<Cursor>,
    /// The point from which to follow what comes after.
    pub shown: i64,
}

struct Row {
    message: Message,
    waiting: bool,
    shown: i64,
    /// Its place in the room's order, which is nearly always its clock.
    place: i64,
}

impl Store {
    fn rows(&self, condition: &str, parameters: impl rusqlite::Params) -> Result<Vec<Row>> {
        let mut rows = self.db.prepare_cached(&format!(
            "SELECT signed, waiting, shown, clock FROM messages WHERE {condition}"
        ))?;
        let read = |row: rusqlite::Result<(Vec<u8>, bool, i64, i64)>| {
            let (signed, waiting, shown, place) = row?;
            Ok(Row {
                message: decode(&signed)?,
                waiting,
                shown,
                place,
            })
        };
        rows.query_map(parameters, |row| row.try_into())?
            .map(read)
            .collect()
    }

    fn entry(
        &self,
        Row {
            message,
            waiting,
            place,
            ..
        }: &Row,
    ) -> Option<Entry> {
        let draft = &message.draft;
        let id = message.id().to_string();
        let room = self.rooms.get(&draft.room)?;
        let author_id = draft.stream.author;
        let (text, guest, file) = match room.read(draft)? {
            Content::Text { text, guest } => (text, guest, None),
            Content::File(Offer { name, size, .. }) => (
                format!(
                    "offers {name} ({}): meshd chat fetch {}",
                    indicatif::HumanBytes(size),
                    &id[..10]
                ),
                None,
                Some(FileView { name, size }),
            ),
            Content::RoomKey { .. } => return None,
        };
        let member = self.roster.borrow().label(author_id);
        // A member's own software could send any nickname, so the limits on one are applied here.
        let guest = guest.map(|nickname| nickname.chars().take(32).collect::<String>());
        let signed = |member: &str| match &guest {
            Some(nickname) => format!("{nickname} (guest via {member})"),
            None => member.to_owned(),
        };
        let author = signed(&member);
        let member = self.roster.borrow().title(author_id);
        let author_title = signed(&member);
        let is_ours_to_one = author_id == self.me() && matches!(room.kind, Kind::Direct { .. });
        let state =
            is_ours_to_one.then(|| if *waiting { "waiting" } else { "delivered" }.to_owned());
        Some(Entry {
            id,
            room: self.label(draft.room),
            author,
            author_title,
            author_id,
            text,
            time: draft.time,
            state,
            guest,
            file,
            clock: (*place).max(0) as u64,
            member,
        })
    }

    /// The last `limit` entries of a room, or the last before a cursor.
    pub fn page(&self, room: RoomId, before: Option<Cursor>, limit: u32) -> Result<Page> {
        let (clock, id) = before.unwrap_or((i64::MAX, MessageId([0; 16])));
        let limit = limit.min(PAGE);
        let condition = "room = ? AND (clock, id) < (?, ?) AND +shown IS NOT NULL ORDER BY clock DESC, id DESC LIMIT ?";
        let rows = self.rows(condition, params![self.room(room)?.key, clock, id.0, limit])?;
        let earlier = rows
            .last()
            .filter(|_| rows.len() == limit as usize)
            .map(|row| (row.place, row.message.id()));
        Ok(Page {
            entries: rows
                .iter()
                .rev()
                .filter_map(|row| self.entry(row))
                .collect(),
            earlier,
            shown: self.shown,
        })
    }

    /// Entries of all rooms that became readable after `shown`, in that order, and the point to go
    /// on from.
    pub fn arrivals(&self, shown: i64) -> Result<(Vec<Entry>, i64)> {
        let rows = self.rows("shown > ? ORDER BY shown LIMIT ?", params![shown, PAGE])?;
        Ok((
            rows.iter().filter_map(|row| self.entry(row)).collect(),
            rows.last().map_or(shown, |row| row.shown),
        ))
    }

    /// The message of a room that became readable last. Unlike `shown`, it tells nothing of other
    /// rooms.
    pub fn last_arrival(&self, room: RoomId) -> Result<Option<MessageId>> {
        let rows = self.rows(
            "room = ? AND shown IS NOT NULL ORDER BY shown DESC LIMIT 1",
            [self.room(room)?.key],
        )?;
        Ok(rows.first().map(|row| row.message.id()))
    }

    /// Like [`Self::arrivals`], for one room.
    pub fn arrivals_in(
        &self,
        room: RoomId,
        after: Option<MessageId>,
    ) -> Result<(Vec<Entry>, Option<MessageId>)> {
        let key = self.room(room)?.key;
        let mut shown = 0;
        if let Some(id) = after {
            let rows = self.rows(
                "id = ? AND +room = ? AND +shown IS NOT NULL",
                params![id.0, key],
            )?;
            shown = rows
                .first()
                .context("that message is no longer in the room")?
                .shown;
        }
        let rows = self.rows(
            "room = ? AND shown > ? ORDER BY shown LIMIT ?",
            params![key, shown, PAGE],
        )?;
        Ok((
            rows.iter().filter_map(|row| self.entry(row)).collect(),
            rows.last().map(|row| row.message.id()).or(after),
        ))
    }

    /// Records that we came by an offer's file through that offer, and so may pass it on for it.
    pub fn note_file(&self, message: MessageId) -> Result<()> {
        Ok(self
            .db
            .execute(
                "INSERT OR IGNORE INTO files SELECT id FROM messages WHERE id = ?",
                [message.0],
            )
            .map(drop)?)
    }

    pub fn holds_file(&self, message: MessageId) -> Result<bool> {
        Ok(self
            .db
            .prepare_cached("SELECT 1 FROM files WHERE message = ?")?
            .exists([message.0])?)
    }

    /// The file offered in the message whose id begins with `prefix`.
    pub fn offer(&self, prefix: &str) -> Result<(Message, Offer)> {
        let bound = |fill| {
            HEXLOWER_PERMISSIVE.decode(
                format!(
                    "{prefix}{}",
                    String::from(fill).repeat(32usize.saturating_sub(prefix.len()))
                )
                .as_bytes(),
            )
        };
        let unknown = || {
            format!(
                "no file is offered under {prefix:?}; `meshd chat log ROOM` shows each file's id"
            )
        };
        let rows = self.rows(
            "id BETWEEN ? AND ? AND +shown IS NOT NULL LIMIT 64",
            params![bound('0').with_context(unknown)?, bound('f')?],
        )?;
        let mut offers = rows.into_iter().filter_map(|Row { message, .. }| {
            match self.rooms.get(&message.draft.room)?.read(&message.draft)? {
                Content::File(offer) => Some((message, offer)),
                _ => None,
            }
        });
        let offer = offers.next().with_context(unknown)?;
        if offers.next().is_some() {
            bail!("several files have an id that begins with {prefix:?}; give more of it");
        }
        Ok(offer)
    }
}
