//! What other hosts are known to have stored of our messages.

use anyhow::Result;
use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};

use super::Store;
use crate::chat::message::{Message, MessageId, RoomId, Stream};
use crate::chat::received::{Digest, Ranges};
use crate::chat::room::Kind;

/// The streams that one receipt covers, and its ranges for each, which leave it within a packet.
const STREAMS_IN_RECEIPT: usize = 8;
const RANGES_IN_RECEIPT: usize = 12;

/// How far a message is known to have got. Part of the JSON interface.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    ThisHost,
    /// Others have its offer of a file, and none has fetched that file.
    Offered,
    /// At least one more host has stored it, or for a direct message its envelope.
    Others,
    /// The recipient of a direct message has stored it.
    Delivered,
}

/// The numbers that a host has seen of some streams.
pub type Receipt = Vec<(Stream, Ranges)>;

impl Store {
    pub(super) fn delivery(&self, message: &Message, waiting: bool) -> Result<Delivery> {
        let draft = &message.draft;
        let room = self.room(draft.room)?;
        let is_ours = draft.stream.author == self.me();
        let is_only_here = if waiting {
            !self.is_deposited(message.id())?
        } else {
            is_ours && room.unconfirmed.contains(draft.stream.run, draft.number)
        };
        let sql = "SELECT 1 FROM unfetched WHERE message = ?";
        Ok(if is_only_here {
            Delivery::ThisHost
        } else if is_ours && self.db.prepare_cached(sql)?.exists([message.id().0])? {
            Delivery::Offered
        } else if room.is_direct() && !waiting {
            Delivery::Delivered
        } else {
            Delivery::Others
        })
    }

    /// Call when another host has taken the whole file that a message offers.
    pub fn note_fetched(&mut self, room: RoomId, message: MessageId) -> Result<()> {
        self.transact(false, |store| {
            let sql = "DELETE FROM unfetched WHERE message = ?";
            if store.db.execute(sql, [message.0])? > 0 {
                store.edit(room)?.confirmations = store.random.bytes();
            }
            Ok(())
        })
    }

    /// The other members that say they are in a room.
    pub fn readers(&self, id: RoomId) -> Result<Vec<NodeId>> {
        let room = self.room(id)?;
        let roster = self.roster.borrow().clone();
        let readers = roster.members().filter(|(member, known)| match &room.kind {
            _ if *member == self.me() => false,
            Kind::Public { name } => room.is_default() || known.rooms.contains(name),
            _ => room.admits(*member),
        });
        Ok(readers.map(|(member, _)| member).collect())
    }

    /// The latest of our streams that have messages which no other host is known to have. Messages
    /// that have left the history can reach nobody, and are given up.
    pub fn unconfirmed_streams(&mut self, id: RoomId) -> Result<Vec<Stream>> {
        let mut streams = Vec::new();
        let mut lost = Receipt::new();
        for (run, numbers) in self.room(id)?.unconfirmed.ranges().rev() {
            let author = self.me();
            let stream = Stream { author, run };
            if streams.len() == STREAMS_IN_RECEIPT {
                break;
            } else if self.range(id, stream, numbers.clone(), 1)?.is_empty() {
                lost.push((stream, vec![numbers]));
            } else if !streams.contains(&stream) {
                streams.push(stream);
            }
        }
        self.confirm(id, &lost)?;
        Ok(streams)
    }

    /// What we have seen of `streams`, if `peer` may know. The latest ranges count most.
    pub fn receipt(&self, id: RoomId, peer: NodeId, streams: &[Stream]) -> Result<Receipt> {
        let room = self.room(id)?;
        let entry = |&stream| {
            let mut ranges = room.received.ranges(stream);
            crate::chat::keep_last(&mut ranges, RANGES_IN_RECEIPT);
            (stream, ranges)
        };
        let streams = streams.iter().filter(|_| room.admits(peer));
        Ok(streams.take(STREAMS_IN_RECEIPT).map(entry).collect())
    }

    /// Takes up a member's receipt. Returns whether it confirmed anything new.
    pub fn take_receipt(&mut self, id: RoomId, peer: NodeId, receipt: &Receipt) -> Result<bool> {
        Ok(self.room(id)?.admits(peer) && self.confirm(id, receipt)?)
    }

    /// Call with a member's digest. If it is ours, the member has all our messages.
    pub fn take_digest(&mut self, id: RoomId, peer: NodeId, digest: Digest) -> Result<bool> {
        let room = self.room(id)?;
        let author = self.me();
        let all = (room
            .unconfirmed
            .ranges()
            .filter(|_| digest == room.received.digest()))
        .map(|(run, numbers)| (Stream { author, run }, vec![numbers]));
        self.take_receipt(id, peer, &all.collect())
    }

    fn confirm(&mut self, id: RoomId, receipt: &Receipt) -> Result<bool> {
        let me = self.me();
        let mut is_progress = false;
        if let Some(room) = self.rooms.get_mut(&id) {
            for (stream, ranges) in receipt.iter().filter(|(stream, _)| stream.author == me) {
                is_progress |= room.unconfirmed.confirm(stream.run, ranges);
            }
        }
        if is_progress {
            let revision = self.random.bytes();
            self.transact(false, |store| {
                store.edit(id).map(|room| room.confirmations = revision)
            })?;
        }
        Ok(is_progress)
    }
}
