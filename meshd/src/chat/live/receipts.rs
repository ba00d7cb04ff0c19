//! Finding out whether another host has stored our messages.
//!
//! One member of the room is asked, and not all, so the cost does not grow with the room.

use std::time::Duration;

use anyhow::Result;
use meshcore::identity::NodeId;
use tokio::time::Instant;

use super::{Datagram, Live};
use crate::chat::message::RoomId;
use crate::chat::store::Receipt;

/// The first pause lets a message arrive, and lets one query cover a burst. Each is twice the last.
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// The queries that one member gets before the next is asked.
const TRIES: usize = 3;

/// When to ask about one room, and whom.
#[derive(Default)]
pub struct Inquiry {
    pub due: Option<Instant>,
    pause: Duration,
    /// Queries since one last confirmed something.
    tries: usize,
    /// The member whose receipt did that.
    witness: Option<NodeId>,
}

impl Inquiry {
    /// Call when there is something new to confirm, or someone new to ask.
    pub fn hasten(&mut self, now: Instant) {
        let soon = now + FIRST_PAUSE;
        self.pause = FIRST_PAUSE;
        self.due = Some(self.due.map_or(soon, |due| due.min(soon)));
    }
}

impl Live<'_> {
    /// Asks for a receipt, if a message of ours in this room still needs one.
    pub(super) async fn inquire(&mut self, room: RoomId) -> Result<()> {
        let wanted = self.chat.with(move |store| {
            // A disk that is full must not stop chat. The next pause tries again.
            Ok((store.unconfirmed_streams(room).ok(), store.readers(room)?))
        });
        let (streams, mut readers) = wanted.await?;
        let reach = self.chat.reach().await?;
        let Some(inquiry) = self.inquiries.get_mut(&room) else {
            return Ok(());
        };
        inquiry.pause = (inquiry.pause * 2).min(LONGEST_PAUSE);
        let is_done = streams.as_ref().is_some_and(Vec::is_empty);
        inquiry.due = (!is_done).then(|| Instant::now() + inquiry.pause);
        readers.retain(|reader| reach.members.contains(reader));
        let Some(streams) = streams.filter(|_| !is_done && !readers.is_empty()) else {
            return Ok(());
        };
        readers.sort_by_key(|reader| {
            let is_neighbor = reach.neighbors.contains(reader);
            (inquiry.witness != Some(*reader), !is_neighbor)
        });
        let peer = readers[inquiry.tries / TRIES % readers.len()];
        inquiry.tries += 1;
        self.send_to(peer, &Datagram::ReceiptQuery(room, streams))
            .await;
        Ok(())
    }

    pub(super) async fn on_receipt(&mut self, peer: NodeId, room: RoomId, receipt: Receipt) {
        let take = move |store: &mut crate::chat::Store| store.take_receipt(room, peer, &receipt);
        let is_progress = self.chat.with(take).await.unwrap_or(false);
        let Some(inquiry) = self.inquiries.get_mut(&room) else {
            return;
        };
        if is_progress {
            inquiry.tries = 0;
            inquiry.witness = Some(peer);
            inquiry.hasten(Instant::now());
        } else {
            inquiry.tries = inquiry.tries.next_multiple_of(TRIES);
        }
    }

    /// Tells `peer` what we have of these streams of a room.
    pub(super) async fn send_receipt(
        &self,
        peer: NodeId,
        room: RoomId,
        streams: Vec<crate::chat::message::Stream>,
    ) {
        let receipt = move |store: &mut crate::chat::Store| store.receipt(room, peer, &streams);
        if let Ok(receipt) = self.chat.with(receipt).await {
            self.send_to(peer, &Datagram::Receipt(room, receipt)).await;
        }
    }
}
