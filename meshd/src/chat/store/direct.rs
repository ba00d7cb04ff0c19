//! Direct messages on their way. One whose recipient is out of reach is also sealed in an envelope
//! and put in the default room, which every host stores and passes on.

use std::collections::BTreeSet;

use anyhow::Result;
use meshcore::identity::NodeId;
use meshcore::wire;
use rusqlite::params;

use super::Store;
use super::intake::Origin;
use crate::chat::content::{Body, Content, RoomGrant};
use crate::chat::message::{Draft, Message, MessageId, RoomId};
use crate::chat::room::Kind;

/// The prologue of an envelope's Noise message.
pub const ENVELOPE_LABEL: &str = "meshd chat envelope";
/// Envelopes on their way to one recipient. Further messages wait on this host for their turn.
pub(super) const ENVELOPES: u32 = 100;
/// Every host keeps an envelope, so its length is rounded up to a multiple of this. The longest
/// message still fits.
const PADDING: usize = 360;
/// The envelopes that one message can report as opened.
const OPENED_AT_ONCE: usize = 64;

impl Store {
    /// Puts messages that are waiting for `peer` in envelopes.
    pub fn deposit(&mut self, peer: NodeId) -> Result<()> {
        let key = (self.roster.borrow().known.get(&peer)).and_then(|known| known.exchange_key);
        let Some(key) = key else { return Ok(()) };
        let waiting = self.outbox(peer, ENVELOPES)?;
        self.transact(false, |store| {
            for message in waiting {
                let sql =
                    "SELECT 1 FROM envelopes JOIN messages ON id = envelope WHERE message = ?";
                if store.db.prepare_cached(sql)?.exists([message.id().0])? {
                    continue;
                }
                let mut plain = wire::encode(&message);
                plain.resize(plain.len().next_multiple_of(PADDING), 0);
                let Some(sealed) = key.seal(&mut store.random, ENVELOPE_LABEL, &plain) else {
                    continue;
                };
                let envelope = store.write_notice(Content::Envelope {
                    recipient: peer,
                    sealed,
                })?;
                let sql = "INSERT OR REPLACE INTO envelopes VALUES (?, ?)";
                store.db.execute(sql, [message.id().0, envelope.id().0])?;
            }
            Ok(())
        })
    }

    /// Whether another host is known to have the envelope of a direct message of ours.
    pub(super) fn is_deposited(&self, message: MessageId) -> Result<bool> {
        let sql =
            "SELECT signed, id FROM envelopes JOIN messages ON id = envelope WHERE message = ?";
        let envelopes = self.signed(sql, [message.0])?;
        let unconfirmed = &self.room(self.default_room())?.unconfirmed;
        let is_confirmed = |draft: &Draft| !unconfirmed.contains(draft.stream.run, draft.number);
        Ok(envelopes.iter().any(|found| is_confirmed(&found.draft)))
    }

    /// Whether a message is an envelope for this host.
    pub(super) fn is_our_envelope(&self, draft: &Draft) -> bool {
        let content = wire::decode(&draft.body);
        matches!(content, Ok(Content::Envelope { recipient, .. }) if recipient == self.me())
    }

    /// Stores the direct message in an envelope for this host, if it is its author's own.
    pub(super) fn open_envelope(&mut self, envelope: &Message, sealed: &[u8]) -> Result<()> {
        let author = envelope.draft.stream.author;
        let plain = self
            .membership
            .exchange_secret
            .unseal(ENVELOPE_LABEL, sealed);
        let Some(message) = plain.and_then(|plain| wire::decode::<Message>(&plain).ok()) else {
            return Ok(());
        };
        let is_to_us = author != self.me()
            && message.draft.stream.author == author
            && message.draft.room == RoomId::direct(author, self.me());
        if is_to_us && self.is_new_and_signed(&message) {
            self.take_direct(&message, author)?;
        }
        // If it came directly as well, our answer to that may have been lost.
        if is_to_us && self.has_seen(&message.draft) {
            self.pending.opened.push(envelope.id());
        }
        Ok(())
    }

    /// Tells the senders of the envelopes that this transaction has opened.
    pub(super) fn report_opened(&mut self) -> Result<()> {
        for envelopes in std::mem::take(&mut self.pending.opened).chunks(OPENED_AT_ONCE) {
            self.write_notice(Content::Opened(envelopes.to_vec()))?;
        }
        Ok(())
    }

    /// Takes the word of `recipient` for those of the `envelopes` that were meant for it.
    pub(super) fn note_opened(&mut self, recipient: NodeId, envelopes: &[MessageId]) -> Result<()> {
        let id = RoomId::direct(self.me(), recipient);
        let Some(key) = self.rooms.get(&id).map(|room| room.key) else {
            return Ok(());
        };
        for envelope in envelopes.iter().take(OPENED_AT_ONCE) {
            let sql = "UPDATE messages SET waiting = 0
                WHERE id = (SELECT message FROM envelopes WHERE envelope = ?) AND +room = ?";
            if self.db.execute(sql, params![envelope.0, key])? > 0 {
                self.edit(id)?;
            }
        }
        Ok(())
    }

    /// Stores a checked direct message between this host and `peer`. One of our own comes back that
    /// way after we have lost it. Returns whether there was room.
    pub(super) fn take_direct(&mut self, message: &Message, peer: NodeId) -> Result<bool> {
        let author = message.draft.stream.author;
        self.open_direct(peer);
        let is_stored = self.insert(message, Origin::Received)?;
        let content = Body::decode(&message.draft.body).map(|body| body.content);
        let grant = match content {
            Some(Content::RoomGrant(grant)) => Some(grant),
            Some(Content::RoomKey { nonce, name, epoch }) => Some(RoomGrant {
                founder: author,
                nonce,
                name,
                owner: author,
                epoch,
            }),
            _ => None,
        };
        // An epoch without a key says that its recipient was removed, and not its author.
        if let Some(grant) =
            grant.filter(|grant| is_stored && (author == peer || grant.epoch.key.is_some()))
        {
            self.take_grant(author, grant)?;
        }
        Ok(is_stored)
    }

    /// The members for whom direct messages are waiting.
    pub fn addressees(&self) -> Result<Vec<NodeId>> {
        let mut rows = self
            .db
            .prepare_cached("SELECT DISTINCT room FROM messages WHERE waiting")?;
        let keys = rows
            .query_map([], |row| row.get(0))?
            .collect::<Result<BTreeSet<i64>, _>>()?;
        let rooms = self.rooms.values().filter(|room| keys.contains(&room.key));
        Ok(rooms
            .filter_map(|room| {
                if let Kind::Direct { peer } = room.kind {
                    Some(peer)
                } else {
                    None
                }
            })
            .collect())
    }

    pub fn outbox(&self, peer: NodeId, limit: u32) -> Result<Vec<Message>> {
        let Some(room) = self.rooms.get(&RoomId::direct(self.me(), peer)) else {
            return Ok(Vec::new());
        };
        self.signed(
            "SELECT signed, id FROM messages WHERE room = ? AND waiting ORDER BY clock LIMIT ?",
            params![room.key, limit],
        )
    }

    pub fn mark_delivered(&mut self, messages: &[Message]) -> Result<()> {
        self.transact(false, |store| {
            messages.iter().try_for_each(|message| {
                store.edit(message.draft.room)?;
                store
                    .db
                    .prepare_cached("UPDATE messages SET waiting = 0 WHERE id = ?")?
                    .execute([message.id().0])?;
                Ok(())
            })
        })
    }
}
