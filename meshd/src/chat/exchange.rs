//! What members ask of each other over QUIC: one request to a stream, in frames of a four-byte
//! length and a value.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::{BufMut, BytesMut};
use meshcore::identity::NodeId;
use meshcore::wire;
use quinn::{RecvStream, SendStream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use super::Chat;
use super::content::GuestId;
use super::message::{Message, MessageId, RoomId, Stream};
use super::quic::Quic;
use super::received::{BUCKETS, Digest, Ranges};
use super::room::Source;
use super::store::Receipt;
use crate::limits::connections::{ConnectionLimits, Connections};

/// Connections served at once, and those of one member. Further ones are refused, and try again.
const CONNECTIONS: ConnectionLimits = ConnectionLimits {
    total: 32,
    per_peer: 4,
};
/// A room fetches from one member at a time. So a fetch takes no further batch after the first of
/// these times, and is broken off after the second. What is left is fetched at a later turn.
const FETCH_TURN: Duration = Duration::from_secs(15);
const LONGEST_FETCH: Duration = Duration::from_secs(120);
const LONGEST_QUERY: Duration = Duration::from_secs(8);
/// Hosts that are asked one question at once.
pub const QUERIES: usize = 8;
const FRAME_BYTES: u32 = 1 << 20;
/// As many of the largest messages as fit in a frame.
pub const BATCH: u32 = 200;

#[derive(Serialize, Deserialize)]
pub enum PeerRequest {
    /// Answered with the received ranges in the buckets that differ. The asker then names the
    /// ranges that it lacks, and gets batches of messages until an empty one.
    CatchUp {
        room: RoomId,
        buckets: Box<[Digest; BUCKETS]>,
    },
    /// Direct messages. Answered with `true` once they are stored.
    Deliver(Vec<Message>),
    /// Answered with the bytes of the file that this message offers.
    File { message: MessageId, offset: u64 },
    /// From an admin. Answered with the guests who are signed in.
    Guests,
    /// From an admin. Answered with those of these removed messages that are on our record.
    Removed(Vec<MessageId>),
}

/// A guest who is signed in, as its host reports it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct HostedGuest {
    pub nickname: String,
    pub id: GuestId,
    /// By its host's own operator.
    pub is_muted: bool,
}

/// What a catch-up has brought.
pub struct Fetched {
    /// How many new messages.
    pub stored: usize,
    /// The streams of the peer's own of which we lacked some.
    pub its_own: Vec<Stream>,
    /// The peer had no more to send.
    pub is_whole: bool,
}

pub async fn write_frame(stream: &mut SendStream, value: &impl Serialize) -> Result<()> {
    let body = wire::encode(value);
    let mut frame = BytesMut::with_capacity(size_of::<u32>() + body.len());
    frame.put_u32(body.len() as u32);
    frame.put_slice(&body);
    Ok(stream.write_chunk(frame.freeze()).await?)
}

pub async fn read_frame<T: DeserializeOwned>(stream: &mut RecvStream) -> Result<T> {
    let len = stream.read_u32().await?;
    let mut bytes = Vec::new();
    ensure!(len <= FRAME_BYTES, "a frame of {len} bytes is too long");
    stream.take(len.into()).read_to_end(&mut bytes).await?;
    wire::decode(&bytes).map_err(|_| anyhow!("an unreadable frame"))
}

/// Sends a request that is answered with one frame.
async fn ask<T: DeserializeOwned>(chat: &Chat, peer: NodeId, request: PeerRequest) -> Result<T> {
    let asking = async {
        let (mut send, mut receive) = chat.quic()?.stream_to(peer).await?;
        write_frame(&mut send, &request).await?;
        read_frame(&mut receive).await
    };
    timeout(LONGEST_QUERY, asking)
        .await
        .ok()
        .context("no answer")?
}

/// What `peer` has seen of `streams`, from the first step of a catch-up.
pub async fn receipt(
    chat: &Chat,
    peer: NodeId,
    room: RoomId,
    streams: Vec<Stream>,
) -> Result<Receipt> {
    let buckets =
        chat.with(move |store| Ok(store.room(room)?.received.buckets_asking_for(&streams)));
    let buckets = Box::new(buckets.await?);
    ask(chat, peer, PeerRequest::CatchUp { room, buckets }).await
}

/// The guests who are signed in at `peer`, which answers only an admin.
pub async fn guests(chat: &Chat, peer: NodeId) -> Result<Vec<HostedGuest>> {
    ask(chat, peer, PeerRequest::Guests).await
}

/// Those of these removed messages that `peer` has, which answers only an admin.
pub async fn removed(chat: &Chat, peer: NodeId, ids: Vec<MessageId>) -> Result<Vec<Message>> {
    ask(chat, peer, PeerRequest::Removed(ids)).await
}

/// Fetches what `peer` has of a room and we lack.
pub async fn catch_up(chat: &Chat, peer: NodeId, room: RoomId) -> Result<Fetched> {
    timeout(LONGEST_FETCH, fetch(chat, peer, room))
        .await
        .ok()
        .context("it took too long")?
}

async fn fetch(chat: &Chat, peer: NodeId, room: RoomId) -> Result<Fetched> {
    let started = Instant::now();
    let (mut send, mut receive) = chat.quic()?.stream_to(peer).await?;
    let buckets = Box::new(
        chat.with(move |store| Ok(store.room(room)?.received.buckets()))
            .await?,
    );
    write_frame(&mut send, &PeerRequest::CatchUp { room, buckets }).await?;
    let mut theirs: Vec<(Stream, Ranges)> = read_frame(&mut receive).await?;
    let roster = chat.roster.borrow().clone();
    theirs.retain(|(stream, _)| roster.key_of(stream.author).is_some());
    let missing = chat.with(move |store| store.missing(room, theirs));
    let missing = missing.await?;
    write_frame(&mut send, &missing).await?;
    let streams = missing.into_iter().map(|(stream, _)| stream);
    let mut its_own = Vec::from_iter(streams.filter(|stream| stream.author == peer));
    its_own.dedup();
    let mut stored = 0;
    loop {
        let mut batch: Vec<Message> = read_frame(&mut receive).await?;
        let is_last = batch.is_empty();
        batch.retain(|message| message.draft.room == room);
        stored += chat
            .with(move |store| store.ingest(batch, Source::Peer(peer)))
            .await?;
        if is_last || started.elapsed() >= FETCH_TURN {
            return Ok(Fetched {
                stored,
                its_own,
                is_whole: is_last,
            });
        }
    }
}

pub async fn serve(chat: &Arc<Chat>, quic: &Arc<Quic>) -> Result<()> {
    let mut connections = JoinSet::new();
    // The mesh has checked each packet's source address.
    let callers = Connections::default();
    while let Some(incoming) = quic.endpoint.accept().await {
        while connections.try_join_next().is_some() {}
        let caller = quic.member_at(incoming.remote_address());
        let Some(permit) = callers.admit(caller, CONNECTIONS) else {
            incoming.refuse();
            continue;
        };
        let chat = chat.clone();
        let quic = quic.clone();
        connections.spawn(permit.during(async move {
            let connection = incoming.await?;
            let mut streams = JoinSet::new();
            let peer = quic.peer(&connection)?;
            chat.note_heard(peer);
            while let Ok((send, receive)) = connection.accept_bi().await {
                while streams.try_join_next().is_some() {}
                streams.spawn(answer(chat.clone(), peer, send, receive));
            }
            anyhow::Ok(())
        }));
    }
    Ok(())
}

async fn answer(
    chat: Arc<Chat>,
    peer: NodeId,
    mut send: SendStream,
    mut receive: RecvStream,
) -> Result<()> {
    match read_frame(&mut receive).await? {
        PeerRequest::CatchUp { room, buckets } => {
            let differing = chat.with(move |store| {
                // A host that has lost its rooms asks every member for their direct messages.
                if room == RoomId::direct(store.me(), peer) && store.room(room).is_err() {
                    return Ok(Vec::new());
                }
                ensure!(store.room(room)?.admits(peer), "not a member of that room");
                Ok(store.room(room)?.received.differing(&buckets))
            });
            write_frame(&mut send, &differing.await?).await?;
            for (stream, mut numbers) in
                read_frame::<Vec<(Stream, Range<u32>)>>(&mut receive).await?
            {
                while !numbers.is_empty() {
                    let wanted = numbers.clone();
                    let batch = chat.with(move |store| {
                        ensure!(store.room(room)?.admits(peer), "not a member of that room");
                        store.range(room, stream, wanted, BATCH)
                    });
                    let batch = batch.await?;
                    let Some(last) = batch.last() else { break };
                    numbers.start = last.draft.number + 1;
                    write_frame(&mut send, &batch).await?;
                }
            }
            write_frame(&mut send, &Vec::<Message>::new()).await
        }
        PeerRequest::Deliver(messages) => {
            let stored = chat.with(move |store| {
                store.ingest(messages.clone(), Source::Peer(peer))?;
                Ok(messages
                    .iter()
                    .all(|message| store.has_seen(&message.draft)))
            });
            write_frame(&mut send, &stored.await?).await
        }
        PeerRequest::Guests => {
            ensure!(chat.roster().admins.contains(&peer), "not an admin");
            let guests = chat.hosted.borrow().guests.clone();
            write_frame(&mut send, &guests).await
        }
        PeerRequest::Removed(mut ids) => {
            ensure!(chat.roster().admins.contains(&peer), "not an admin");
            ids.truncate(BATCH as usize);
            let messages = chat.with(move |store| store.record_for(peer, &ids));
            write_frame(&mut send, &messages.await?).await
        }
        PeerRequest::File { message, offset } => {
            chat.send_file(peer, message, offset, &mut send).await
        }
    }
}
