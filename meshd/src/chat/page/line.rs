//! A message as a page is given it, with no more than a guest may know.

use data_encoding::HEXLOWER;
use serde::Serialize;

use super::Viewer;
use crate::chat::content::{Media, PREVIEW_BYTES};
use crate::chat::{Announcement, Cursor, Delivery, Entry, FileView, Quote, Unread, Writer, order};
use crate::text;

#[derive(Serialize)]
pub struct Line {
    id: String,
    /// Sorts as the room does.
    order: String,
    #[serde(flatten)]
    writer: Writer,
    text: String,
    time: i64,
    waiting: bool,
    delivery: Option<Delivery>,
    /// The viewer wrote it, and then also gets its token.
    mine: bool,
    token: Option<String>,
    /// It is meant for the viewer.
    alert: bool,
    announcement: Option<Announcement>,
    reply_to: Option<Quoted>,
    file: Option<Attachment>,
}

#[derive(Serialize)]
struct Quoted {
    id: String,
    #[serde(flatten)]
    writer: Writer,
    text: String,
}

#[derive(Serialize)]
struct Attachment {
    name: String,
    size: u64,

    voice: bool,
    photo: Option<Photo>,
}

#[derive(Serialize)]
struct Photo {
    width: u16,
    height: u16,
    /// In hexadecimal.
    preview: String,
}

/// The place in a room that a line's `order` stands for.
pub fn cursor(order: &str) -> Option<Cursor> {
    let (clock, id) = order.split_at_checked(16)?;
    Some((i64::from_str_radix(clock, 16).ok()?, id.parse().ok()?))
}

fn attachment(FileView { name, size }: FileView, media: Option<Media>) -> Attachment {
    let photo = match &media {
        Some(Media::Photo {
            width,
            height,
            preview,
        }) if preview.len() == PREVIEW_BYTES => Some(Photo {
            width: *width,
            height: *height,
            preview: HEXLOWER.encode(preview),
        }),
        _ => None,
    };
    Attachment {
        name,
        size,
        voice: media == Some(Media::Voice),
        photo,
    }
}

impl Line {
    /// What a page keeps of it until it is seen, unless it is the viewer's own.
    pub(super) fn unread(&self) -> Option<Unread> {
        (!self.mine).then(|| Unread {
            order: self.order.clone(),
            alert: self.alert,
        })
    }
}

impl Viewer {
    pub(super) fn line(&self, entry: Entry) -> Line {
        let details = entry.details;
        let extras = details.extras;
        let writer = details.writer;
        let mine = match self.person() {
            Some(person) => writer.id == Some(person.id),
            None => writer.guest.is_none() && writer.device.is_none() && details.is_from_this_host,
        };
        let alert = self.person().map_or(entry.alert, |guest| {
            let answers_them = |quote: &Quote| quote.writer.id == Some(guest.id);
            !mine
                && (entry.announcement == Some(Announcement::Urgent)
                    || entry.reply_to.as_ref().is_some_and(answers_them)
                    || text::mentions(&entry.text, &guest.nickname))
        });
        Line {
            order: order(details.place),
            id: entry.id,
            writer,
            text: entry.text,
            time: entry.time,
            waiting: entry.state.is_some_and(|state| state == "waiting"),
            delivery: entry.delivery,
            mine,
            token: (extras.token.filter(|_| mine)).map(|token| HEXLOWER.encode(&token)),
            alert,
            announcement: entry.announcement,
            reply_to: entry.reply_to.map(|quote| Quoted {
                id: quote.id,
                writer: quote.writer,
                text: quote.text,
            }),
            file: (entry.file).map(|file| attachment(file, extras.media)),
        }
    }

    pub(super) fn lines(&self, entries: Vec<Entry>) -> Vec<Line> {
        entries.into_iter().map(|entry| self.line(entry)).collect()
    }
}
