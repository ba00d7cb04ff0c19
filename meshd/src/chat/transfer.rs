//! Offering files, and passing them between members.

use std::io::SeekFrom;
use std::path::PathBuf;
use std::sync::PoisonError;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use bytes::BytesMut;
use meshcore::identity::NodeId;
use tokio::fs::{self, File};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeekExt};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::content::{Body, Extras, GuestRef};
use super::disk::{Fault, explain};
use super::exchange::{PeerRequest, write_frame};
use super::files::{CHUNK, FileKey, GuestKey, partial, sha256};
use super::live::LiveCommand;
use super::message::{Message, MessageId, RoomId};
use super::{Chat, Offered};

/// The longest name of a file.
pub const NAME_BYTES: usize = 255;
/// How long members that hold a file have to reply, and how many of them are tried.
const SEEK: Duration = Duration::from_secs(2);
const HOLDERS: usize = 8;
/// A query or its answer may be lost, so it is repeated until the first answer comes.
const SEEK_SPACING: Duration = Duration::from_millis(700);
/// Queries for files that have had no answer yet. Each goes to a whole room, so further ones wait.
pub(super) const SEEKS: usize = 16;

/// A file that is about to be offered.
pub struct Upload {
    pub room: String,
    pub name: String,
    pub size: u64,
    /// The nickname, if a guest or a device sends it.
    pub guest: Option<String>,
    pub extras: Extras,
    /// The file goes as it is, even if it says where it was taken.
    pub keep_location: bool,
}

/// For whom a file is fetched.
#[derive(Clone, Copy, PartialEq)]
pub enum Asker {
    /// This host's users, who may have any file that it keeps.
    Crew,
    /// A guest or a device gets a file only if it came here through the same offer. Otherwise
    /// the hash of a private file would be enough to get it through an offer in the guests' room.
    Guest,
}

impl Chat {
    /// Fails if the file would be refused once it had been read.
    pub async fn check_upload(&self, room: &str, size: u64, is_from_guest: bool) -> Result<()> {
        let spared = self.with(|store| store.sole_copies()).await?;
        self.files.check_room(size, is_from_guest, spared).await?;
        self.post(room.to_owned(), Vec::new()).await.map(drop)
    }

    /// Keeps the `bytes` of an upload that has been checked, and offers them.
    pub async fn share(
        &self,
        upload: Upload,
        bytes: &mut (impl AsyncRead + Unpin),
    ) -> Result<MessageId> {
        let nickname = upload
            .guest
            .clone()
            .filter(|_| !upload.extras.is_from_device);
        let guest = nickname.map(|nickname| GuestRef {
            host: self.membership.id(),
            nickname,
            id: upload.extras.guest_id,
        });
        let guest = guest.as_ref().map(GuestKey::of);
        let spared = self.with(|store| store.sole_copies()).await?;
        let offer = self.files.import(bytes, &upload, guest, spared).await?;
        let sha256 = offer.sha256;
        let body = Body::file(offer, upload.guest, upload.extras);
        let posted = self.with(move |store| {
            let posted = store.post(&upload.room, std::slice::from_ref(&body));
            // With a token that was used before, this is the earlier message, whose file may
            // differ.
            let offers_it = |message: &Message| {
                let room = store.room(message.draft.room).ok();
                let stored = room.and_then(|room| room.read(&message.draft));
                stored.is_some_and(|stored| stored.offer() == body.offer())
            };
            if !posted.as_ref().is_ok_and(|posted| offers_it(&posted[0])) {
                store.discard_file(FileKey { sha256, guest }).ok();
            }
            Ok(posted?.remove(0))
        });
        let message = posted.await?;
        let id = message.id();
        self.send(vec![message]);
        Ok(id)
    }

    /// The offer in the message whose id begins with `prefix`.
    pub async fn offered(&self, prefix: String) -> Result<Offered> {
        self.with(move |store| store.offer(&prefix)).await
    }

    fn place_of(&self, offered: &Offered) -> PathBuf {
        self.files.path(offered.key)
    }

    /// The file, if it has come here through this offer and is still kept.
    async fn held(&self, offered: &Offered) -> Option<File> {
        let id = offered.message.id();
        let is_held = self.with(move |store| store.holds_file(id)).await.ok()?;
        let file = File::open(self.place_of(offered)).await;
        file.ok().filter(|_| is_held)
    }

    /// The same, checked against its hash. A damaged copy is left for a fetch to replace.
    pub async fn intact(&self, offered: &Offered) -> Option<File> {
        let file = self.held(offered).await?;
        let hash = sha256(self.place_of(offered)).await.ok()?;
        (hash == offered.offer.sha256).then_some(file)
    }

    /// The file that a message offers, if we hold it and `peer` may have it.
    pub(super) async fn held_file(&self, peer: NodeId, message: MessageId) -> Result<File> {
        let offered = self.with(move |store| {
            let offered = store.offer(&message.to_string())?;
            let room = store.room(offered.message.draft.room)?;
            ensure!(room.admits(peer), "not a member of that room");
            Ok(offered)
        });
        let file = self.held(&offered.await?).await;
        file.ok_or_else(|| anyhow!("that file was never fetched for that offer"))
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
                break;
            }
            out.write_chunk(chunk.freeze()).await?;
        }
        out.finish()?;
        if out.stopped().await?.is_none() {
            let note = move |store: &mut crate::chat::Store| {
                let room = store.find_message(&message.to_string())?.draft.room;
                store.note_fetched(room, message)
            };
            self.with(note).await?;
        }
        Ok(())
    }

    /// How much of a file that is being fetched has come.
    pub async fn fetched_bytes(&self, offered: &Offered) -> u64 {
        let partial = partial(&self.place_of(offered));
        (fs::metadata(partial).await).map_or(0, |metadata| metadata.len())
    }

    /// Appends to the partial `file` what `holder` has of the rest.
    async fn download(&self, holder: NodeId, offered: &Offered, mut file: File) -> Result<()> {
        let (mut out, mut back) = self.quic()?.stream_to(holder).await?;
        let message = offered.message.id();
        let offset = file.metadata().await?.len();
        write_frame(&mut out, &PeerRequest::File { message, offset }).await?;
        let rest = offered.offer.size.saturating_sub(offset);
        self.files.copy(&mut back, &mut file, rest).await.map(drop)
    }

    /// The offered file, checked against its hash. What arrives before a failure is kept for the
    /// next try.
    pub async fn fetch(&self, offered: &Offered, asker: Asker) -> Result<File> {
        let id = offered.message.id();
        let asked = Instant::now();
        let failures = || {
            self.failed_fetches
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
        };
        let _claim = self.files.claim(offered.offer.sha256).await;
        // A crowd that has waited for one fetch shares its failure, and does not repeat it in turn.
        let has_just_failed = failures().get(&id).is_some_and(|&failed| failed > asked);
        ensure!(
            !has_just_failed,
            "nobody in reach could supply the file; try again later"
        );
        let fetched = self.fetch_claimed(offered, asker).await;
        let key = offered.key;
        let still_offered = self.with(move |store| {
            if store.find_message(&id.to_string()).is_err() {
                store.discard_file(key)?;
                bail!("the file's message has been removed");
            }
            Ok(())
        });
        still_offered.await?;
        match fetched.as_ref().map_err(Fault::of) {
            Ok(_) => {}
            // The rest would not fit at the next try either.
            Err(Some(_)) => drop(fs::remove_file(partial(&self.place_of(offered))).await),
            Err(None) => drop(failures().insert(crate::linux::sys::now(), id, Instant::now())),
        }
        fetched.map_err(explain)
    }

    async fn fetch_claimed(&self, offered: &Offered, asker: Asker) -> Result<File> {
        let Offered { message, offer, .. } = offered;
        let id = message.id();
        let whole = self.place_of(offered);
        let partial = partial(&whole);
        let is_whole = async |path: &PathBuf| {
            (sha256(path.clone()).await).is_ok_and(|hash| hash == offer.sha256)
        };
        let may_use_ours = asker == Asker::Crew || self.held(offered).await.is_some();
        if may_use_ours && is_whole(&whole).await {
            return Ok(File::open(whole).await?);
        }
        let spared = self.with(|store| store.sole_copies()).await?;
        self.files.make_room(offer.size, &partial, spared).await?;
        let mut turn = self.seek_turns.acquire().await.ok();
        let (found, mut holders) = mpsc::channel(HOLDERS);
        let seek = async || loop {
            let seek = LiveCommand::Seek(message.draft.room, id, found.clone());
            self.commands.send(seek).await.ok();
            tokio::time::sleep(SEEK_SPACING).await;
        };
        // The nearest holder tends to answer first. A direct room has no group to ask, and only its
        // author holds the file.
        let me = self.membership.id();
        let author = message.draft.stream.author;
        let is_direct = message.draft.room == RoomId::direct(author, me);
        let patience = if is_direct { Duration::ZERO } else { SEEK };
        let mut author = Some(author).filter(|&author| author != me);
        let mut failure = None;
        for tried in 0..HOLDERS {
            let answered = tokio::select! {
                answered = tokio::time::timeout(patience, holders.recv()) => answered,
                never = seek(), if tried == 0 && !is_direct => never,
            };
            drop(turn.take());
            let Some(holder) = answered.ok().flatten().or_else(|| author.take()) else {
                break;
            };
            // The message may have been removed meanwhile, and its partial file with it.
            self.offered(id.to_string()).await?;
            let mut options = File::options();
            let file = options.create(true).append(true).mode(0o600).open(&partial);
            failure = self.download(holder, offered, file.await?).await.err();
            if let Some(ours) = failure.take_if(|error| Fault::of(error).is_some()) {
                return Err(ours);
            } else if self.fetched_bytes(offered).await < offer.size {
                continue;
            } else if is_whole(&partial).await {
                fs::rename(&partial, &whole).await?;
                self.with(move |store| store.note_file(id)).await?;
                return Ok(File::open(whole).await?);
            }
            fs::remove_file(&partial).await?;
            failure = Some(anyhow!("what arrived did not match the offer's hash"));
        }
        let cause = failure.map_or(String::new(), |error| format!(" ({error:#})"));
        bail!(
            "nobody in reach could supply the file{cause}; try again later, and it goes on where it stopped"
        )
    }
}
