//! A message as clients are given it.

use anyhow::Result;
use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};

use super::history::Row;
use super::{Announcement, Delivery, Store};
use crate::chat::content::{Body, Extras, GuestId};
use crate::chat::message::Message;

/// The digits of a message's id that people are shown and type.
pub const SHORT_ID: usize = 10;
/// Of the message that a reply answers, and of a file's name.
const QUOTE_CHARS: usize = 120;
const NAME_CHARS: usize = 255;

/// Part of the JSON interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub id: String,
    pub room: String,
    /// A member's label, `NICKNAME (guest via MEMBER)` for a guest, or `NAME (via MEMBER)` for a
    /// device. No member's label can be either.
    pub author: String,
    /// The same with the member's name as it was typed.
    pub author_title: String,
    pub author_id: NodeId,
    pub text: String,
    /// Seconds since 1970 by the author's clock, which may be wrong.
    pub time: i64,
    /// For our own direct messages: `waiting` or `delivered`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<String>,
    /// Absent where a line is printed that could not be brought up to date.
    pub delivery: Option<Delivery>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guest: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<FileView>,
    /// Absent if the message that it answers has not come yet, or is gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reply_to: Option<Quote>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub announcement: Option<Announcement>,
    /// It is meant for this host's users.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub alert: bool,
    #[serde(skip)]
    pub details: Details,
}

/// What only the daemon's own pages get of an entry.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Details {
    /// Its place in the room's order.
    pub place: super::Cursor,
    /// Its place in the sequence in which this host's messages became readable.
    pub arrival: i64,
    pub writer: Writer,
    /// This host signed it.
    pub is_from_this_host: bool,
    pub extras: Extras,
}

impl Entry {
    /// As much of its id as people type.
    pub fn short_id(&self) -> &str {
        self.id.get(..SHORT_ID).unwrap_or(&self.id)
    }
}

/// Part of the JSON interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileView {
    pub name: String,
    pub size: u64,
}

impl FileView {
    /// The line that offers it, with the `command` that fetches it.
    pub fn offer(&self, command: &str, id: &str) -> String {
        let size = indicatif::HumanBytes(self.size);
        format!("offers {} ({size}): {command} {id}", self.name)
    }
}

/// The start of the message that a reply answers. Part of the JSON interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quote {
    pub id: String,
    pub author_title: String,
    pub text: String,
    #[serde(skip)]
    pub writer: Writer,
}

/// Who wrote a message. Part of the pages' JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Writer {
    /// The title of the member who signed it.
    pub member: String,
    /// The guest or the device on whose behalf that was, and its id.
    pub guest: Option<String>,
    pub device: Option<String>,
    #[serde(skip)]
    pub id: Option<GuestId>,
}

impl Writer {
    fn of(member: String, body: &Body) -> Self {
        let named = |is_device| {
            body.nickname()
                .filter(|_| body.extras.is_from_device == is_device)
        };
        Self {
            member,
            guest: named(false),
            device: named(true),
            id: body.extras.guest_id.filter(|_| body.is_relayed()),
        }
    }

    /// The writer in words, with its member called `member`.
    fn signature(&self, member: &str) -> String {
        match (&self.guest, &self.device) {
            (Some(nickname), _) => format!("{nickname} (guest via {member})"),
            (_, Some(name)) => format!("{name} (via {member})"),
            _ => member.to_owned(),
        }
    }
}

impl Store {
    fn quote(&self, (message, body): (Message, Body)) -> Quote {
        let author = message.draft.stream.author;
        let writer = Writer::of(self.roster.borrow().title(author), &body);
        Quote {
            id: message.id().to_string(),
            author_title: writer.signature(&writer.member),
            text: body.words().chars().take(QUOTE_CHARS).collect(),
            writer,
        }
    }

    pub(super) fn entries<'a>(
        &self,
        rows: impl IntoIterator<Item = &'a Row>,
    ) -> Result<Vec<Entry>> {
        let readable = rows.into_iter().filter_map(|row| {
            let draft = &row.message.draft;
            Some((row, self.rooms.get(&draft.room)?.read(draft)?))
        });
        readable.map(|(row, body)| self.entry(row, body)).collect()
    }

    fn entry(&self, row: &Row, body: Body) -> Result<Entry> {
        let message = &row.message;
        let draft = &message.draft;
        let hex = message.id().to_string();
        let author_id = draft.stream.author;
        let roster = self.roster.borrow().clone();
        let writer = Writer::of(roster.title(author_id), &body);
        let file = body.offer().map(|offer| FileView {
            name: offer.name.chars().take(NAME_CHARS).collect(),
            size: offer.size,
        });
        let text = match &file {
            Some(file) => file.offer("meshd chat fetch", &hex[..SHORT_ID]),
            None => body.words().to_owned(),
        };
        let is_from_this_host = author_id == self.me();
        let has_state = is_from_this_host && self.room(draft.room)?.is_direct();
        let state = if row.waiting { "waiting" } else { "delivered" };
        let parent = (body.extras.reply_to).and_then(|id| self.visible(draft.room, id));
        Ok(Entry {
            id: hex,
            room: self.label(draft.room),
            author: writer.signature(&roster.label(author_id)),
            author_title: writer.signature(&writer.member),
            guest: writer.guest.clone(),
            device: writer.device.clone(),
            author_id,
            text,
            time: draft.time,
            state: has_state.then(|| state.to_owned()),
            delivery: Some(self.delivery(message, row.waiting)?),
            reply_to: parent.map(|parent| self.quote(parent)),
            announcement: self.announcement_in(message, &body),
            alert: self.is_alert(message, &body),
            details: Details {
                place: (row.place, message.id()),
                arrival: row.shown,
                writer,
                is_from_this_host,
                extras: body.extras,
            },
            file,
        })
    }
}
