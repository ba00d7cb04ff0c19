//! Files offered in rooms. They are kept under their hash, so no sender's name ever chooses a path.

use std::collections::BTreeSet;
use std::io::SeekFrom;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::BytesMut;
use data_encoding::HEXLOWER;
use meshcore::identity::NodeId;
use ring::digest::{Context as Hasher, SHA256};
use tokio::fs::{self, File};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use tokio::sync::{mpsc, watch};

use super::exchange::{PeerRequest, write_frame};
use super::live::LiveCommand;
use super::message::{Message, MessageId, Offer};
use super::{Chat, store};

pub const MAX_FILE: u64 = 256 << 20;
const CHUNK: usize = 128 << 10;
/// How long members that hold a file have to reply, and how many of them are tried.
const SEEK: Duration = Duration::from_secs(2);
const HOLDERS: usize = 8;
const SILENCE: Duration = Duration::from_secs(30);

pub struct Files {
    directory: PathBuf,
    /// Bytes kept in all. The files least recently written make room.
    capacity: u64,
    fetching: Mutex<BTreeSet<[u8; 32]>>,
}

/// The right to write one partial file.
struct Claim<'a> {
    files: &'a Files,
    sha256: [u8; 32],
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.files
            .fetching
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .remove(&self.sha256);
    }
}

/// Copies at most `limit` bytes, and tells `each` of every chunk once it is written.
async fn copy(
    from: &mut (impl AsyncRead + Unpin),
    to: &mut File,
    limit: u64,
    mut each: impl FnMut(&[u8]),
) -> Result<()> {
    let mut from = from.take(limit);
    let mut buffer = vec![0; CHUNK];
    while let len @ 1.. = tokio::time::timeout(SILENCE, from.read(&mut buffer))
        .await
        .context("the sender went silent")??
    {
        let written = async { to.write_all(&buffer[..len]).await.and(to.flush().await) };
        written
            .await
            .map_err(|error| store::explain(error.into()))?;
        each(&buffer[..len]);
    }
    Ok(to.sync_data().await?)
}

async fn sha256(path: PathBuf) -> Result<[u8; 32]> {
    let mut file = File::open(path).await?;
    let mut hasher = Hasher::new(&SHA256);
    let mut buffer = vec![0; CHUNK];
    while let len @ 1.. = file.read(&mut buffer).await? {
        hasher.update(&buffer[..len]);
    }
    Ok(hasher.finish().as_ref().try_into()?)
}

impl Files {
    pub fn new(directory: PathBuf, capacity: u64) -> Self {
        Self {
            directory,
            capacity,
            fetching: Mutex::default(),
        }
    }

    fn path(&self, hash: [u8; 32]) -> PathBuf {
        self.directory.join(HEXLOWER.encode(&hash))
    }

    /// Waits until no other fetch of this file runs. The caller then finds it whole, or goes on
    /// with it.
    async fn claim(&self, sha256: [u8; 32]) -> Claim<'_> {
        let try_claim = || {
            self.fetching
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .insert(sha256)
        };
        while !try_claim() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Claim {
            files: self,
            sha256,
        }
    }

    async fn make_room(&self, size: u64, spare: &std::path::Path) -> Result<()> {
        ensure!(
            size <= MAX_FILE,
            "the file has {size} bytes and the limit is {} MiB",
            MAX_FILE >> 20
        );
        ensure!(
            size <= self.capacity,
            "the file is larger than `chat.files_mib` lets this host keep"
        );
        fs::create_dir_all(&self.directory).await?;
        let mut listing = fs::read_dir(&self.directory).await?;
        let mut files = Vec::new();
        while let Some(entry) = listing.next_entry().await? {
            let metadata = entry.metadata().await?;
            files.extend((entry.path() != spare).then_some((
                metadata.modified()?,
                metadata.len(),
                entry.path(),
            )));
        }
        files.sort();
        let mut total = size + files.iter().map(|(_, len, _)| len).sum::<u64>();
        for (_, len, path) in files {
            if total > self.capacity {
                total -= fs::remove_file(path).await.map(|()| len)?;
            }
        }
        Ok(())
    }

    /// Takes in a file of our own.
    pub async fn import(
        &self,
        from: &mut (impl AsyncRead + Unpin),
        name: String,
        size: u64,
    ) -> Result<Offer> {
        self.make_room(size, &self.directory).await?;
        let (file, temporary) = tempfile::NamedTempFile::new_in(&self.directory)?.into_parts();
        let mut hasher = Hasher::new(&SHA256);
        let mut len = 0;
        copy(from, &mut file.into(), size, |chunk| {
            hasher.update(chunk);
            len += chunk.len() as u64;
        })
        .await?;
        ensure!(len == size, "the file changed while it was read");
        let sha256 = hasher.finish().as_ref().try_into()?;
        temporary.persist(self.path(sha256))?;
        Ok(Offer { name, size, sha256 })
    }
}

impl Chat {
    /// The file that a message offers, if we hold it and `peer` may have it.
    pub(super) async fn held_file(&self, peer: NodeId, message: MessageId) -> Result<File> {
        let offer = self.with(move |store| {
            let (message, offer) = store.offer(&message.to_string())?;
            ensure!(
                store.room(message.draft.room)?.admits(peer),
                "not a member of that room"
            );
            // Knowing a private file's hash must not be enough to get it through an offer of one's
            // own.
            ensure!(
                store.holds_file(message.id())?,
                "that file was never fetched for that offer"
            );
            Ok(offer)
        });
        Ok(File::open(self.files.path(offer.await?.sha256)).await?)
    }

    pub(super) async fn send_file(
        &self,
        peer: NodeId,
        message: MessageId,
        offset: u64,
        out: &mut quinn::SendStream,
    ) -> Result<()> {
        let mut file = self.held_file(peer, message).await?;
        file.seek(SeekFrom::Start(offset)).await?;
        loop {
            // QUIC keeps each chunk until it is acknowledged, so handing over the buffer saves a
            // copy.
            let mut chunk = BytesMut::with_capacity(CHUNK);
            if file.read_buf(&mut chunk).await? == 0 {
                return Ok(());
            }
            out.write_chunk(chunk.freeze()).await?;
        }
    }

    /// Appends to `file` what `holder` has of it beyond `progress`.
    async fn download(
        &self,
        holder: NodeId,
        message: MessageId,
        size: u64,
        file: &mut File,
        progress: &watch::Sender<u64>,
    ) -> Result<()> {
        let (mut out, mut back) = self.quic()?.stream_to(holder).await?;
        let offset = *progress.borrow();
        write_frame(&mut out, &PeerRequest::File { message, offset }).await?;
        let count = |chunk: &[u8]| progress.send_modify(|done| *done += chunk.len() as u64);
        copy(&mut back, file, size.saturating_sub(offset), count).await
    }

    /// The offered file, checked against its hash. What arrives before a failure is kept for the
    /// next try.
    pub(super) async fn fetch(
        &self,
        message: &Message,
        offer: &Offer,
        progress: &watch::Sender<u64>,
    ) -> Result<File> {
        let id = message.id();
        let whole = self.files.path(offer.sha256);
        let _claim = self.files.claim(offer.sha256).await;
        let partial = whole.with_extension("part");
        if sha256(whole.clone())
            .await
            .is_ok_and(|hash| hash == offer.sha256)
        {
            return Ok(File::open(whole).await?);
        }
        self.files.make_room(offer.size, &partial).await?;
        let (found, mut holders) = mpsc::channel(HOLDERS);
        self.commands
            .send(LiveCommand::Seek(message.draft.room, id, found))
            .await
            .ok();
        // The nearest holder tends to answer first. A direct room has no group to ask, and only its
        // author holds the file.
        let is_direct = message.draft.room
            == super::message::RoomId::direct(message.draft.stream.author, self.membership.id());
        let mut author =
            Some(message.draft.stream.author).filter(|&author| author != self.membership.id());
        let mut failure = None;
        for _ in 0..HOLDERS {
            let answered = tokio::time::timeout(
                if is_direct { Duration::ZERO } else { SEEK },
                holders.recv(),
            )
            .await
            .ok()
            .flatten();
            let Some(holder) = answered.or_else(|| author.take()) else {
                break;
            };
            let mut file = File::options()
                .create(true)
                .append(true)
                .mode(0o600)
                .open(&partial)
                .await?;
            progress.send_replace(file.metadata().await?.len());
            failure = self
                .download(holder, id, offer.size, &mut file, progress)
                .await
                .err();
            if *progress.borrow() < offer.size {
                continue;
            } else if sha256(partial.clone()).await? == offer.sha256 {
                fs::rename(&partial, &whole).await?;
                self.with(move |store| store.note_file(id)).await?;
                return Ok(File::open(whole).await?);
            }
            fs::remove_file(&partial).await?;
            failure = Some(anyhow::anyhow!(
                "what arrived did not match the offer's hash"
            ));
        }
        let cause = failure.map_or(String::new(), |error| format!(" ({error:#})"));
        bail!(
            "nobody in reach could supply the file{cause}; run this again later, and it goes on where it stopped"
        )
    }
}
