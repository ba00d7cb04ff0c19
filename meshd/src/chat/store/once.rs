//! Showing once what a page has sent more than once, by the token that it gives each message.

use anyhow::{Result, ensure};
use rusqlite::params;

use super::Store;
use crate::chat::content::{Body, GuestId, Token};
use crate::chat::message::{Message, RoomId};

/// The withdrawals that are remembered. Each must only outlast a request that is under way.
const WITHDRAWALS: usize = 1024;

/// The refusal of a message that its writer has taken back.
#[derive(Debug)]
pub struct Withdrawn;

impl std::fmt::Display for Withdrawn {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("that message was cancelled")
    }
}

impl std::error::Error for Withdrawn {}

impl Store {
    /// The messages with this token, by this guest or device at any host, or else by this host.
    fn with_token(
        &self,
        id: RoomId,
        token: Token,
        writer: Option<GuestId>,
    ) -> Result<Vec<Message>> {
        let room = self.room(id)?;
        let sql = "SELECT signed, id FROM tokens JOIN messages ON id = message
            WHERE token = ? AND +room = ? LIMIT 16";
        let mut found = self.signed(sql, params![token, room.key])?;
        found.retain(|Message { draft, .. }| {
            (writer.is_some() || draft.stream.author == self.me())
                && room
                    .read(draft)
                    .is_some_and(|body| body.extras.guest_id == writer)
        });
        Ok(found)
    }

    /// The message that was posted with this body's token, if a page has sent it before.
    pub fn repeated(&self, id: RoomId, body: &Body) -> Result<Option<Message>> {
        let Some(token) = body.extras.token else {
            return Ok(None);
        };
        let writer = body.extras.guest_id;
        ensure!(!self.withdrawn.contains(&(token, writer)), Withdrawn);
        Ok(self.with_token(id, token, writer)?.pop())
    }

    /// Refuses a token from now on. Returns false if its message has been posted already.
    pub fn withdraw(&mut self, id: RoomId, token: Token, writer: Option<GuestId>) -> Result<bool> {
        let is_in_time = self.with_token(id, token, writer)?.is_empty();
        if is_in_time {
            self.withdrawn.truncate(WITHDRAWALS - 1);
            self.withdrawn.push_front((token, writer));
        }
        Ok(is_in_time)
    }

    /// The same message as other hosts have posted it, for a guest who walked on before an answer
    /// came. It must say the same, so that no member can put other words in its place.
    pub(super) fn twins(&self, message: &Message, body: &Body) -> Result<Vec<Message>> {
        let (Some(token), writer @ Some(_)) = (body.extras.token, body.extras.guest_id) else {
            return Ok(Vec::new());
        };
        let room = self.room(message.draft.room)?;
        let mut twins = self.with_token(message.draft.room, token, writer)?;
        twins.retain(|twin| {
            let is_alike = |its: Body| {
                (
                    its.words(),
                    its.offer(),
                    its.extras.reply_to,
                    its.is_relayed(),
                ) == (body.words(), body.offer(), body.extras.reply_to, true)
            };
            twin != message && body.is_relayed() && room.read(&twin.draft).is_some_and(is_alike)
        });
        Ok(twins)
    }

    pub(super) fn shown_twin(&self, message: &Message, body: &Body) -> Result<Option<Message>> {
        let mut twins = self.twins(message, body)?.into_iter();
        Ok(twins.find(|twin| self.visible(twin.draft.room, twin.id()).is_some()))
    }

    /// Every host shows the earlier of two twins. If that is `message`, it takes over the `shown`
    /// and the `unread` of the other, and so is no news.
    pub(super) fn replace_twin(
        &mut self,
        twin: &Message,
        message: &Message,
    ) -> Result<Option<(i64, u8)>> {
        if (twin.draft.clock, twin.id()) < (message.draft.clock, message.id()) {
            return Ok(None);
        }
        let id = [twin.id().0];
        let sql = "SELECT shown, unread FROM messages WHERE id = ?";
        let marks = self.db.query_row(sql, id, |row| row.try_into())?;
        (self.db).execute(
            "UPDATE messages SET shown = NULL, unread = 0 WHERE id = ?",
            id,
        )?;
        self.edit_shown(twin.draft.room)?;
        Ok(Some(marks))
    }
}
