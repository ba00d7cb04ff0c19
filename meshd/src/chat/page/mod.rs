//! The routes of the chat page, which are the same for the crew, devices and guests. What each may
//! see and do is decided by the [`Viewer`].

pub mod crew;
mod files;
pub mod guests;
mod history;
mod line;
mod updates;

pub use self::files::is_fit_upload;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::routing::{get, post};
use axum::{Json, Router};
use meshcore::identity::Name;
use serde::Deserialize;
use tokio::sync::Semaphore;

use self::guests::{GuestPolicy, Identity, unavailable};
use super::content::{Body, Content, Extras, parse_token};
use super::supervisor::ChatHandle;
use super::updates::Scope;
use super::{Chat, Notice, Withdrawn};
use crate::host::current::Current;
use crate::web::guard::{Answer, Refusal};
use crate::web::listener::Ends;
use crate::web::privilege::Privilege;

/// Characters in a guest's message, which at four bytes each still fit a member's.
pub const GUEST_TEXT_CHARS: usize = 500;
const GUEST_TEXT_LINES: usize = 10;
/// Guests' requests that wait for a file hold connections, of which most must stay free for texts.
const FILE_WAITS: usize = 64;
/// A poll names each room, and a host can have a direct one with every member.
const POLL_BYTES: usize = 128 << 10;

/// On the organiser's port they must be behind a check of the token.
pub fn routes<S>(chat: Current<ChatHandle>, guests: Arc<dyn GuestPolicy>) -> Router<S> {
    let file_waits = Semaphore::new(FILE_WAITS);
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
        .with_state(Arc::new(ChatPage {
            chat,
            guests,
            file_waits,
        }))
}

struct ChatPage {
    chat: Current<ChatHandle>,
    guests: Arc<dyn GuestPolicy>,
    /// One permit for each guest's request that may wait for a file to cross the mesh.
    file_waits: Semaphore,
}

impl ChatPage {
    /// Ends a wait when the mesh restarts, since the old chat would never answer it.
    async fn until_restart<T>(&self, waiting: impl Future<Output = T>) -> Option<T> {
        let mut restarts = self.chat.restarts();
        tokio::select! {
            done = waiting => Some(done),
            _ = restarts.changed() => None,
        }
    }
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
    page: Arc<ChatPage>,
    chat: Arc<Chat>,
}

impl FromRequestParts<Arc<ChatPage>> for Viewer {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, page: &Arc<ChatPage>) -> Result<Self, Refusal> {
        let role = match (parts.extensions.get(), parts.extensions.get::<Ends>()) {
            (Some(&privilege), _) if privilege >= Privilege::Chat => Role::Crew(privilege),
            (Some(Privilege::Device), _)
                if let Some(device) = parts.extensions.get::<Identity>() =>
            {
                Role::Device(device.clone())
            }
            (None, Some(ends)) => Role::Guest(page.guests.identify(ends.peer, &parts.headers)?),
            _ => return Err(Refusal::forbidden("this needs a token")),
        };
        // The page keeps its unsent messages for as long as it is told that chat is unavailable.
        let chat = page.chat.open().await.map_err(|error| match role {
            Role::Crew(_) | Role::Device(_) => {
                Refusal::new(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"))
            }
            Role::Guest(_) => unavailable(error),
        })?;
        page.guests.follow_mutes(chat.mutes());
        let page = page.clone();
        Ok(Self { role, page, chat })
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
            Role::Guest(_) => Scope::Named(self.page.guests.rooms()),
        }
    }

    /// Only the crew is told the cause of a failure.
    fn refuse(&self, error: anyhow::Error) -> Refusal {
        match self.role {
            _ if error.is::<Withdrawn>() => {
                Refusal::coded(StatusCode::GONE, "withdrawn", "That message was cancelled.")
            }
            Role::Crew(_) | Role::Device(_) => error.into(),
            Role::Guest(_) => unavailable(error),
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
            self.page.guests.count_message(guest)?;
        }
        Ok(extras)
    }
}

/// A guest needs no nickname for these.
async fn announcements(State(page): State<Arc<ChatPage>>) -> Answer<Vec<Notice>> {
    let listed = async { page.chat.open().await?.announcements().await };
    listed.await.map(Json).map_err(unavailable)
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
            .page
            .guests
            .count(guest, guests::Counted::Withdrawal)?;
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
