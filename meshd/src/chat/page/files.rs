//! Files from and to browsers. None is ever served as something that a browser would run.

use std::io::SeekFrom;

use anyhow::{Context, Result, ensure};
use axum::body::Body;
use axum::extract::Query;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use futures_util::TryStreamExt;
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncSeekExt};
use tokio_util::io::{ReaderStream, StreamReader};

use super::Viewer;
use super::guests::{Charge, too_fast};
use crate::chat::content::{Media, PREVIEW_BYTES};
use crate::chat::message::{MessageId, from_hex};
use crate::chat::updates::Scope;
use crate::chat::{Asker, Fault, Offered, Upload};
use crate::web::guard::{self, Answer, Refusal};
use crate::web::listener::Transfer;

const READ_BYTES: usize = 32 << 10;
/// The start of a file, which shows what it is.
const MAGIC_BYTES: u64 = 512;
/// The types under which a file is served, if its own bytes show that it has one.
const HARMLESS: [&str; 14] = [
    "image/jpeg",
    "image/png",
    "image/gif",
    "image/webp",
    "audio/mpeg",
    "audio/m4a",
    "audio/ogg",
    "audio/opus",
    "audio/aac",
    "audio/amr",
    "audio/x-wav",
    "audio/x-flac",
    "video/mp4",
    "video/webm",
];

impl Viewer {
    /// Fails unless the viewer may send a file of `size` bytes to this room now.
    fn charge_upload(&self, room: &str, size: u64) -> Result<Option<Charge>, Refusal> {
        self.check_room(room)?;
        let charge = |guest| self.page.guests.charge_upload(guest, size);
        self.guest().map(charge).transpose()
    }

    /// Unlike "unavailable", this does not have the page send the file again and again.
    fn refuse_file(&self, error: anyhow::Error) -> Refusal {
        let refusal = self.refuse(error);
        let why = "This host could not store the file.";
        let for_guest = |_| Refusal::coded(StatusCode::INSUFFICIENT_STORAGE, "not_stored", why);
        let guest = self.guest().filter(|_| refusal.code != Some("withdrawn"));
        guest.map_or(refusal, for_guest)
    }

    /// A guest learns nothing of offers in other rooms.
    async fn offered(&self, id: &str) -> Result<Offered, Refusal> {
        let id: MessageId = id.parse()?;
        let offered = self.chat.offered(id.to_string()).await.ok();
        let is_visible = |offered: &Offered| match self.scope() {
            Scope::All => true,
            Scope::Public => offered.is_in_public_room,
            Scope::Named(open) => {
                (open.iter()).any(|name| self.chat.public_room(name) == offered.message.draft.room)
            }
        };
        let gone = || {
            Refusal::coded(
                StatusCode::NOT_FOUND,
                "file_gone",
                "That file is not offered.",
            )
        };
        offered.filter(is_visible).ok_or_else(gone)
    }

    async fn fetch(&self, offered: &Offered) -> Result<tokio::fs::File, Refusal> {
        let charge = |guest| self.page.guests.charge_fetch(guest, offered.offer.size);
        let charge = self.guest().map(charge).transpose()?;
        let permit = self.guest().map(|_| self.page.file_waits.try_acquire());
        let _permit = permit.transpose().map_err(|_| too_fast())?;
        let asker = self.person().map_or(Asker::Crew, |_| Asker::Guest);
        let file =
            self.chat
                .fetch(offered, asker)
                .await
                .map_err(|error| match Fault::of(&error) {
                    Some(_) => self.refuse_file(error),
                    None => {
                        tracing::debug!("cannot fetch a file for a page: {error:#}");
                        let why = "No host in reach has that file. Try again later.";
                        Refusal::coded(StatusCode::BAD_GATEWAY, "file_away", why)
                    }
                })?;
        charge.into_iter().for_each(Charge::keep);
        Ok(file)
    }
}

/// What the page says of the file in the request's body.
#[derive(Deserialize)]
pub struct Description {
    room: String,
    name: String,
    token: Option<String>,
    reply_to: Option<String>,
    #[serde(default)]
    voice: bool,
    /// A photo has all three.
    width: Option<u16>,
    height: Option<u16>,
    preview: Option<String>,
}

impl Description {
    fn media(&self) -> Result<Option<Media>> {
        let (Some(width), Some(height), Some(preview)) = (self.width, self.height, &self.preview)
        else {
            return Ok(self.voice.then_some(Media::Voice));
        };
        let preview = from_hex::<PREVIEW_BYTES>(preview);
        let preview = preview.context("a preview has ten rows of ten pixels, in hexadecimal")?;
        Ok(Some(Media::Photo {
            width,
            height,
            preview: preview.into(),
        }))
    }

    fn check_name(&self) -> Result<()> {
        let is_fit = (1..=crate::chat::NAME_BYTES).contains(&self.name.len());
        ensure!(
            is_fit,
            "a file's name has 1 to {} bytes",
            crate::chat::NAME_BYTES
        );
        Ok(())
    }
}

/// For fuzzing: whether a request for this `target` describes a file well.
pub fn is_fit_upload(target: &[u8]) -> bool {
    let uri = axum::http::Uri::try_from(target).ok();
    let file = uri.and_then(|uri| Query::<Description>::try_from_uri(&uri).ok());
    file.is_some_and(|file| file.check_name().is_ok() & file.media().is_ok())
}

#[derive(Deserialize)]
pub struct Intent {
    room: String,
    size: u64,
}

/// Gives the refusal that an upload would get, which a browser hides while it is still sending.
pub(super) async fn may_upload(viewer: Viewer, Query(file): Query<Intent>) -> Answer<()> {
    drop(viewer.charge_upload(&file.room, file.size)?);
    let checked = viewer
        .chat
        .check_upload(&file.room, file.size, viewer.guest().is_some());
    checked
        .await
        .map(Json)
        .map_err(|error| viewer.refuse_file(error))
}

/// Answers with the id of the offer.
pub(super) async fn upload(
    viewer: Viewer,
    Extension(transfer): Extension<Transfer>,
    Query(file): Query<Description>,
    headers: HeaderMap,
    body: Body,
) -> Answer<String> {
    file.check_name()?;
    let size = guard::text(&headers, header::CONTENT_LENGTH).and_then(|text| text.parse().ok());
    let size = size.context("the request has no Content-Length")?;
    let charge = viewer.charge_upload(&file.room, size)?;
    let mut extras = viewer.speak(file.token.as_deref(), file.reply_to.as_deref())?;
    extras.media = file.media()?;
    let upload = Upload {
        room: file.room,
        name: file.name,
        size,
        guest: viewer.person().map(|person| person.nickname.clone()),
        extras,
        keep_location: false,
    };
    transfer.begin();
    let mut bytes = StreamReader::new(body.into_data_stream().map_err(std::io::Error::other));
    let shared = async {
        viewer
            .chat
            .check_upload(&upload.room, size, viewer.guest().is_some())
            .await?;
        viewer.chat.share(upload, &mut bytes).await
    };
    let id = shared.await.map_err(|error| viewer.refuse_file(error))?;
    charge.into_iter().for_each(Charge::keep);
    Ok(Json(id.to_string()))
}

#[derive(Deserialize)]
pub struct Wanted {
    id: String,
}

fn content_type(start: &[u8]) -> &'static str {
    let found = infer::get(start).map(|kind| kind.mime_type());
    (found.filter(|found| HARMLESS.contains(found))).unwrap_or("application/octet-stream")
}

async fn serve(mut file: tokio::fs::File) -> Result<Response> {
    let mut start = Vec::new();
    (&mut file)
        .take(MAGIC_BYTES)
        .read_to_end(&mut start)
        .await?;
    file.seek(SeekFrom::Start(0)).await?;
    let size = file.metadata().await?.len().to_string();
    let headers = [
        (header::CONTENT_TYPE, content_type(&start)),
        (header::CONTENT_LENGTH, &size),
        (header::CONTENT_DISPOSITION, "attachment"),
        (
            header::CONTENT_SECURITY_POLICY,
            "default-src 'none'; sandbox",
        ),
    ];
    let body = Body::from_stream(ReaderStream::with_capacity(file, READ_BYTES));
    Ok((headers, body).into_response())
}

/// Fetches the file from the mesh first, if this host does not have it.
pub(super) async fn download(
    viewer: Viewer,
    Extension(transfer): Extension<Transfer>,
    Query(wanted): Query<Wanted>,
) -> Result<Response, Refusal> {
    let offered = viewer.offered(&wanted.id).await?;
    transfer.begin();
    let file = match viewer.chat.intact(&offered).await {
        Some(file) => file,
        None => viewer.fetch(&offered).await?,
    };
    serve(file).await.map_err(|error| viewer.refuse(error))
}

/// The bytes of a file that have crossed the mesh, while its download waits for the rest.
pub(super) async fn progress(viewer: Viewer, Query(wanted): Query<Wanted>) -> Answer<u64> {
    let offered = viewer.offered(&wanted.id).await?;
    Ok(Json(viewer.chat.fetched_bytes(&offered).await))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_pictures_and_sound_are_served_under_their_own_type() {
        assert_eq!(content_type(b"\xff\xd8\xff\xe0<script>"), "image/jpeg");
        assert_eq!(content_type(b"ID3\x04\0"), "audio/mpeg");
        let active: [&[u8]; 6] = [
            b"<!DOCTYPE html><script>",
            b"<html><script>",
            b"<svg xmlns='http://www.w3.org/2000/svg'>",
            b"<?xml version='1.0'?><svg>",
            b"%PDF-1.7",
            b"",
        ];
        for start in active {
            assert_eq!(content_type(start), "application/octet-stream");
        }
    }
}
