//! The routes of the chat page, which are the same for the crew, devices and guests. What each may
//! see and do is decided by the [`Viewer`].

mod files;
mod history;
mod line;
mod updates;

pub(super) use files::is_fit_upload;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::routing::{get, post};
use axum::{Json, Router};
use meshcore::identity::Name;
use serde::Deserialize;

use super::guard::{Answer, Refusal};
use super::guest_sessions::Identity;
use super::listener::Ends;
use super::{Privilege, Web, guest};
use crate::chat::content::{Body, Content, Extras, parse_token};
use crate::chat::updates::Scope;
use crate::chat::{Chat, Notice, Withdrawn};
use crate::sys;

/// Characters in a guest's message, which at four bytes each still fit a member's.
pub const GUEST_TEXT_CHARS: usize = 500;
const GUEST_TEXT_LINES: usize = 10;
/// A poll names each room, and a host can have a direct one with every member.
const POLL_BYTES: usize = 128 << 10;

/// On the organiser's port they must be behind a check of the token.
pub fn routes() -> Router<Arc<Web>> {
    Router::new()
        .route(
            "/api/updates",
            post(updates::wait).layer(DefaultBodyLimit::max(POLL_BYTES)),
        )
        .route("/api/announcements", get(announcements))
        .route("/api/may-upload", get(files::may_upload))
        .route("/api/messages", post(send))
        .route("/api/withdraw", post(withdraw))
        .route("/api/names", get(names))
        .route("/api/history", get(history::read))
        .route("/api/search", get(history::search))
        .route("/api/file", get(files::download).post(files::upload))
        .route("/api/progress", get(files::progress))
}

/// Who is asking.
enum Role {
    /// A user of this host, who writes under its name.
    Crew(Privilege),
    Device(Identity),
    Guest(Identity),
}

/// One request's user, and the chat that it may use.
struct Viewer {
    role: Role,
    web: Arc<Web>,
    chat: Arc<Chat>,
}

impl FromRequestParts<Arc<Web>> for Viewer {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, web: &Arc<Web>) -> Result<Self, Refusal> {
        let role = match (parts.extensions.get(), parts.extensions.get::<Ends>()) {
            (Some(&privilege), _) if privilege >= Privilege::Chat => Role::Crew(privilege),
            (Some(Privilege::Device), _)
                if let Some(device) = parts.extensions.get::<Identity>() =>
            {
                Role::Device(device.clone())
            }
            (None, Some(ends)) => {
                let ticket = guest::ticket(&parts.headers);
                Role::Guest((web.guest_sessions()).identify(sys::now(), ends.peer, ticket)?)
            }
            _ => return Err(Refusal::forbidden("this needs a token")),
        };
        // The page keeps its unsent messages for as long as it is told that chat is unavailable.
        let chat = web.chat().await.map_err(|error| match role {
            Role::Crew(_) | Role::Device(_) => {
                Refusal::new(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"))
            }
            Role::Guest(_) => guest::unavailable(error),
        })?;
        web.guest_sessions().follow_mutes(sys::now(), chat.mutes());
        let web = web.clone();
        Ok(Self { role, web, chat })
    }
}

impl Viewer {
    fn guest(&self) -> Option<&Identity> {
        match &self.role {
            Role::Guest(guest) => Some(guest),
            Role::Crew(_) | Role::Device(_) => None,
        }
    }

    /// The guest or the device, which writes under a name of its own and counts its own unread.
    fn person(&self) -> Option<&Identity> {
        match &self.role {
            Role::Guest(person) | Role::Device(person) => Some(person),
            Role::Crew(_) => None,
        }
    }

    fn scope(&self) -> Scope {
        match self.role {
            Role::Crew(_) => Scope::All,
            Role::Device(_) => Scope::Public,
            Role::Guest(_) => Scope::Named(self.web.settings.borrow().guests.rooms()),
        }
    }

    /// Only the crew is told the cause of a failure.
    fn refuse(&self, error: anyhow::Error) -> Refusal {
        match self.role {
            _ if error.is::<Withdrawn>() => {
                Refusal::coded(StatusCode::GONE, "withdrawn", "That message was cancelled.")
            }
            Role::Crew(_) | Role::Device(_) => error.into(),
            Role::Guest(_) => guest::unavailable(error),
        }
    }

    fn check_room(&self, room: &str) -> Result<(), Refusal> {
        match self.scope() {
            Scope::All => Ok(()),
            Scope::Public if room.parse::<Name>().is_ok_and(|name| name.as_str() == room) => Ok(()),
            Scope::Public => Err(Refusal::forbidden("A device can use only public rooms.")),
            Scope::Named(open) if open.iter().any(|name| name.as_str() == room) => Ok(()),
            Scope::Named(_) => {
                let why = "That room is not open to guests.";
                Err(Refusal::coded(StatusCode::FORBIDDEN, "room_closed", why))
            }
        }
    }

    /// Counts one message, and gives it the extras that every message from a page has.
    fn speak(&self, token: Option<&str>, reply_to: Option<&str>) -> Result<Extras, Refusal> {
        let extras = Extras {
            token: token.map(parse_token).transpose()?,
            reply_to: reply_to.map(str::parse).transpose()?,
            guest_id: self.person().map(|person| person.id),
            is_from_device: matches!(self.role, Role::Device(_)),
            ..Extras::default()
        };
        if let Some(guest) = self.guest() {
            self.web.guest_sessions().may_speak(sys::now(), guest)?;
        }
        Ok(extras)
    }
}

/// A guest needs no nickname for these.
async fn announcements(State(web): State<Arc<Web>>) -> Answer<Vec<Notice>> {
    let listed = async { web.chat().await?.announcements().await };
    listed.await.map(Json).map_err(guest::unavailable)
}

/// Those who can be mentioned before they have written. A guest is told of none.
async fn names(viewer: Viewer) -> Answer<Vec<String>> {
    if viewer.guest().is_some() {
        return Ok(Json(Vec::new()));
    }
    let roster = viewer.chat.roster();
    let members = roster.members().map(|(id, _)| roster.title(id));
    Ok(Json(members.chain(viewer.chat.devices().await?).collect()))
}

#[derive(Deserialize)]
struct Sent {
    room: String,
    token: String,
}

/// Answers whether it was in time.
async fn withdraw(viewer: Viewer, Json(sent): Json<Sent>) -> Answer<bool> {
    viewer.check_room(&sent.room)?;
    if let Some(guest) = viewer.guest() {
        viewer
            .web
            .guest_sessions()
            .count_search(sys::now(), guest.address)?;
    }
    let writer = viewer.person().map(|person| person.id);
    let withdrawn = viewer
        .chat
        .withdraw(sent.room, parse_token(&sent.token)?, writer);
    withdrawn
        .await
        .map(Json)
        .map_err(|error| viewer.refuse(error))
}

#[derive(Deserialize)]
struct Post {
    room: String,
    text: String,
    token: Option<String>,
    reply_to: Option<String>,
}

/// Answers with a list of the one message's id.
async fn send(viewer: Viewer, Json(post): Json<Post>) -> Answer<Vec<String>> {
    viewer.check_room(&post.room)?;
    let guest = viewer.person().map(|person| person.nickname.clone());
    let mut text = post.text;
    if viewer.guest().is_some() {
        text = text.trim().to_owned();
        let has_fitting_length = (1..=GUEST_TEXT_CHARS).contains(&text.chars().count());
        if !has_fitting_length || text.lines().count() > GUEST_TEXT_LINES {
            let why = format!(
                "A message has 1 to {GUEST_TEXT_CHARS} characters, on at most {GUEST_TEXT_LINES} lines."
            );
            return Err(Refusal::coded(
                StatusCode::UNPROCESSABLE_ENTITY,
                "too_long",
                &why,
            ));
        }
    }
    let body = Body {
        content: Content::Text { text, guest },
        extras: viewer.speak(post.token.as_deref(), post.reply_to.as_deref())?,
    };
    let posted = viewer.chat.post(post.room, vec![body]).await;
    let posted = posted.map_err(|error| viewer.refuse(error))?;
    Ok(Json(
        posted
            .iter()
            .map(|message| message.id().to_string())
            .collect(),
    ))
}
