//! What members ask of each other over QUIC: one request to a stream, in frames of a four-byte length and a value.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use meshcore::identity::NodeId;
use meshcore::wire;
use quinn::{RecvStream, SendStream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;

use super::Chat;
use super::holdings::{BUCKETS, Digest, Ranges};
use super::message::{Message, MessageId, RoomId, Stream};
use super::quic::Quic;
use super::store::Source;

/// Connections served at once. Further ones are refused, and try again.
const CONNECTIONS: usize = 32;
const FRAME_BYTES: u32 = 1 << 20;
/// As many of the largest messages as fit in a frame.
pub const BATCH: u32 = 200;

#[derive(Serialize, Deserialize)]
pub enum Ask {
    /// Answered with the holdings in the buckets that differ. The asker then names the ranges that it lacks, and gets
    /// batches of messages until an empty one.
    CatchUp { room: RoomId, buckets: Box<[Digest; BUCKETS]> },
    /// Direct messages. Answered with `true` once they are stored.
    Deliver(Vec<Message>),
    /// Answered with the bytes of the file that this message offers.
    File { message: MessageId, offset: u64 },
}

pub async fn put(stream: &mut SendStream, value: &impl Serialize) -> Result<()> {
    let bytes = wire::encode(value);
    Ok(stream.write_all(&[&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat()).await?)
}

pub async fn take<T: DeserializeOwned>(stream: &mut RecvStream) -> Result<T> {
    let (len, mut bytes) = (stream.read_u32().await?, Vec::new());
    ensure!(len <= FRAME_BYTES, "a frame of {len} bytes is too long");
    stream.take(len.into()).read_to_end(&mut bytes).await?;
    wire::decode(&bytes).map_err(|_| anyhow!("an unreadable frame"))
}

/// Fetches what `peer` has of a room and we lack. Returns how many messages that was.
pub async fn catch_up(chat: &Chat, peer: NodeId, room: RoomId) -> Result<usize> {
    let (mut out, mut back) = chat.quic()?.stream_to(peer).await?;
    let buckets = Box::new(chat.with(move |store| Ok(store.room(room)?.holdings.buckets())).await?);
    put(&mut out, &Ask::CatchUp { room, buckets }).await?;
    let theirs: Vec<(Stream, Ranges)> = take(&mut back).await?;
    put(&mut out, &chat.with(move |store| Ok(store.room(room)?.holdings.missing(theirs))).await?).await?;
    let mut stored = 0;
    loop {
        let mut batch: Vec<Message> = take(&mut back).await?;
        if batch.is_empty() {
            return Ok(stored);
        }
        batch.retain(|message| message.draft.room == room);
        stored += chat.with(move |store| store.ingest(batch, Source::Peer(peer))).await?;
    }
}

pub async fn serve(chat: &Arc<Chat>, quic: &Arc<Quic>) -> Result<()> {
    let mut connections = JoinSet::new();
    while let Some(incoming) = quic.endpoint.accept().await {
        while connections.try_join_next().is_some() {}
        if connections.len() >= CONNECTIONS {
            incoming.refuse();
            continue;
        }
        let (chat, quic) = (chat.clone(), quic.clone());
        connections.spawn(async move {
            let (connection, mut streams) = (incoming.await?, JoinSet::new());
            let peer = quic.peer(&connection)?;
            chat.note_heard(peer);
            while let Ok((out, back)) = connection.accept_bi().await {
                while streams.try_join_next().is_some() {}
                streams.spawn(answer(chat.clone(), peer, out, back));
            }
            anyhow::Ok(())
        });
    }
    Ok(())
}

async fn answer(chat: Arc<Chat>, peer: NodeId, mut out: SendStream, mut back: RecvStream) -> Result<()> {
    match take(&mut back).await? {
        Ask::CatchUp { room, buckets } => {
            let differing = chat.with(move |store| {
                ensure!(store.room(room)?.admits(peer), "not a member of that room");
                Ok(store.room(room)?.holdings.differing(&buckets))
            });
            put(&mut out, &differing.await?).await?;
            for (stream, mut numbers) in take::<Vec<(Stream, Range<u32>)>>(&mut back).await? {
                while !numbers.is_empty() {
                    let wanted = numbers.clone();
                    let batch = chat.with(move |store| store.range(room, stream, wanted, BATCH)).await?;
                    let Some(last) = batch.last() else { break };
                    numbers.start = last.draft.number + 1;
                    put(&mut out, &batch).await?;
                }
            }
            put(&mut out, &Vec::<Message>::new()).await
        }
        Ask::Deliver(messages) => {
            let stored = chat.with(move |store| {
                let numbers: Vec<_> =
                    messages.iter().map(|it| (it.draft.room, it.draft.stream, it.draft.number)).collect();
                store.ingest(messages, Source::Peer(peer))?;
                Ok(numbers.into_iter().all(|(room, stream, number)| {
                    store.room(room).is_ok_and(|it| it.holdings.contains(stream, number))
                }))
            });
            put(&mut out, &stored.await?).await
        }
        Ask::File { message, offset } => chat.send_file(peer, message, offset, &mut out).await,
    }
}
