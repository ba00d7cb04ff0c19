//! Which stored messages are shown. A hidden message is still
//! passed on, so that all histories agree.

use anyhow::Result;
use rusqlite::params;

use super::unread::{ALERT, UNREAD};
use super::{Store, decode};
use crate::chat::content::Body;
use crate::chat::files::FileKey;
use crate::chat::message::{Message, RoomId};
use crate::text;

impl Store {
    /// Whether this host's own users wrote a message, and not its guests or devices.
    pub(super) fn is_ours(&self, message: &Message, body: &Body) -> bool {
        message.draft.stream.author == self.me() && !body.is_relayed()
    }

    /// Whether a message is meant for this host's users: a direct one, an urgent announcement, one
    /// that mentions the host, or a reply to it.
    pub(super) fn is_alert(&self, message: &Message, body: &Body) -> bool {
        let room = message.draft.room;
        let is_mention = || {
            let roster = self.roster.borrow();
            let names = [roster.label(self.me()), roster.title(self.me())];
            names.iter().any(|name| text::mentions(body.words(), name))
        };
        let is_reply = || {
            let parent = body.extras.reply_to.and_then(|id| self.visible(room, id));
            parent.is_some_and(|(parent, its_body)| self.is_ours(&parent, &its_body))
        };
        !self.is_ours(message, body)
            && (self.room(room).is_ok_and(|room| room.is_direct())
                || self.announcement_in(message, body) == Some(super::Announcement::Urgent)
                || (body.words().contains('@') && is_mention())
                || is_reply())
    }

    /// If a message may be shown, counts it as unread and returns its `shown` and its `unread`.
    pub(super) fn show(&mut self, message: &Message) -> Result<Option<(i64, u8)>> {
        let draft = &message.draft;
        let room = self.room(draft.room)?;
        let Some(body) = room.read(draft) else {
            return Ok(None);
        };
        let is_left = room.is_default() && !room.joined;
        if self.is_hidden(draft.stream.author)
            || (is_left && self.announcement_in(message, &body).is_none())
            || (!room.is_direct() && self.moderation.borrow().hides(message, &body))
        {
            return Ok(None);
        }
        if let Some(twin) = self.shown_twin(message, &body)? {
            return self.replace_twin(&twin, message);
        }
        let is_unread = !self.is_ours(message, &body);
        let is_alert = self.is_alert(message, &body);
        let room = self.edit(draft.room)?;
        room.unread += u32::from(is_unread);
        room.alerts += u32::from(is_alert);
        self.shown += 1;
        let mark = if is_alert {
            ALERT
        } else {
            UNREAD * u8::from(is_unread)
        };
        Ok(Some((self.shown, mark)))
    }

    /// Shows the hidden messages that may now be shown, such as those that came before their key.
    pub(super) fn reveal(&mut self, id: RoomId) -> Result<()> {
        let sql = "SELECT rowid FROM messages INDEXED BY by_arrival_in_room
            WHERE room = ? AND shown IS NULL ORDER BY clock";
        let hidden: Vec<i64> = (self.db.prepare_cached(sql)?)
            .query_map([self.room(id)?.key], |row| row.get(0))?
            .collect::<Result<_, _>>()?;
        for rowid in hidden {
            let sql = "SELECT signed FROM messages WHERE rowid = ?";
            let signed: Vec<u8> =
                (self.db.prepare_cached(sql)?).query_row([rowid], |row| row.get(0))?;
            if let Some((shown, unread)) = self.show(&decode(&signed)?)? {
                self.db
                    .prepare_cached("UPDATE messages SET shown = ?, unread = ? WHERE rowid = ?")?
                    .execute(params![shown, unread, rowid])?;
            }
        }
        Ok(())
    }

    /// Stops showing a message, and deletes a guest's file that it offers.
    pub(super) fn hide(&mut self, message: &Message, body: &Body) -> Result<()> {
        let id = message.id().0;
        let sql = "UPDATE messages SET shown = NULL, unread = 0 WHERE id = ? AND shown IS NOT NULL";
        if self.db.execute(sql, [id])? == 0 {
            return Ok(());
        }
        self.edit_shown(message.draft.room)?;
        self.recount(message.draft.room)?;
        if let Some(key) = FileKey::of(message, body).filter(|key| key.guest.is_some())
            && self
                .db
                .execute("DELETE FROM files WHERE message = ?", [id])?
                > 0
        {
            self.pending.discarded_files.push(key.name());
        }
        Ok(())
    }
}
