//! The guests' routes: a nickname, the open rooms, and nothing else.

use std::sync::Arc;

use axum::extract::{Query, Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::guard::{self, Answer, Refusal};
use super::listener::Ends;
use super::{Web, assets, feed};
use crate::chat::message::Content;
use crate::sys;

const COOKIE: &str = "meshd-guest=";
/// Characters in one message, which at four bytes each still fit a member's.
const TEXT_CHARS: usize = 500;
const TEXT_LINES: usize = 10;

type Shared = State<Arc<Web>>;

pub fn routes(web: Arc<Web>) -> Router {
    assets::routes(assets::GUESTS)
        .route("/api/survey", get(survey))
        .route("/api/me", get(me).post(sign_in))
        .route("/api/messages", get(messages).post(send))
        .fallback(
            |Extension(ends): Extension<Ends>, request: Request| async move {
                if request.uri().path().starts_with("/api/") {
                    StatusCode::NOT_FOUND.into_response()
                } else {
                    to_front_page(ends)
                }
            },
        )
        .layer(from_fn_with_state(web.clone(), admit))
        .with_state(web)
}

async fn survey(web: Shared) -> Answer<crate::survey::Survey> {
    if !web.settings.borrow().guests.survey {
        return Err(Refusal::forbidden(
            "This host shows its links only if its setting guests.survey is true.",
        ));
    }
    super::site::survey(web).await
}

/// The captive portal redirect. A phone tests a new network by fetching a page of its maker's, and
/// opens whatever page that is redirected to.
fn to_front_page(ends: Ends) -> Response {
    (
        StatusCode::FOUND,
        [(
            header::LOCATION,
            format!("http://{}/", guard::authority(ends.local)),
        )],
    )
        .into_response()
}

async fn admit(
    State(web): Shared,
    Extension(ends): Extension<Ends>,
    request: Request,
    next: Next,
) -> Response {
    let checked = web
        .guest_sessions()
        .count_request(sys::now(), ends.peer)
        .and_then(|()| guard::check_origin(request.headers()));
    let is_probe = matches!(*request.method(), Method::GET | Method::HEAD)
        && !request.uri().path().starts_with("/api/");
    match (
        checked,
        guard::is_our_host(request.headers(), ends.local, &[]),
    ) {
        (Err(refusal), _) => guard::harden(refusal),
        (Ok(()), true) => guard::harden(next.run(request).await),
        (Ok(()), false) if is_probe => guard::harden(to_front_page(ends)),
        (Ok(()), false) => guard::harden(Refusal::forbidden("That is not this page's address.")),
    }
}

fn ticket(headers: &HeaderMap) -> &str {
    let mut cookies = guard::text(headers, header::COOKIE)
        .unwrap_or_default()
        .split(';');
    cookies
        .find_map(|cookie| cookie.trim().strip_prefix(COOKIE))
        .unwrap_or_default()
}

fn check_room(web: &Web, room: &str) -> Result<(), Refusal> {
    let is_open = web
        .settings
        .borrow()
        .guests
        .rooms()
        .iter()
        .any(|opened| opened == room);
    if is_open {
        Ok(())
    } else {
        Err(Refusal::forbidden("That room is not open to guests."))
    }
}

/// The answer to any internal failure. Its cause goes to the log and not to the guest.
fn unavailable(error: anyhow::Error) -> Refusal {
    tracing::debug!("a guest's request failed: {error:#}");
    Refusal::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "Chat is not available just now.".into(),
    )
}

async fn me(State(web): Shared, headers: HeaderMap) -> Json<Value> {
    let nickname = web
        .guest_sessions()
        .nickname(sys::now(), ticket(&headers))
        .ok();
    Json(
        json!({ "nickname": nickname, "rooms": web.settings.borrow().guests.rooms(), "text_chars": TEXT_CHARS }),
    )
}

#[derive(Deserialize)]
struct SignIn {
    nickname: String,
}

async fn sign_in(
    State(web): Shared,
    Extension(ends): Extension<Ends>,
    headers: HeaderMap,
    Json(query): Json<SignIn>,
) -> Result<impl IntoResponse, Refusal> {
    let chat = async { web.mesh()?.chat().await }
        .await
        .map_err(unavailable)?;
    if chat.resembles_member(&query.nickname) {
        return Err(super::guest_sessions::taken());
    }
    let fresh = super::token().map_err(unavailable)?;
    let nickname = web.guest_sessions().sign_in(
        sys::now(),
        ends.peer,
        ticket(&headers),
        fresh.clone(),
        &query.nickname,
    )?;
    Ok((
        [(
            header::SET_COOKIE,
            format!("{COOKIE}{fresh}; HttpOnly; SameSite=Strict; Max-Age=604800"),
        )],
        Json(nickname),
    ))
}

async fn messages(
    State(web): Shared,
    headers: HeaderMap,
    Query(query): Query<feed::FeedQuery>,
) -> Answer<feed::Batch> {
    let room = query.room.clone();
    web.guest_sessions()
        .nickname(sys::now(), ticket(&headers))
        .and(check_room(&web, &room))?;
    let batch = feed::read(&web, query).await.map_err(unavailable)?;
    // The room may have been closed during the wait.
    check_room(&web, &room).map(|()| Json(batch))
}

async fn send(
    State(web): Shared,
    Extension(ends): Extension<Ends>,
    headers: HeaderMap,
    Json(post): Json<feed::Post>,
) -> Answer<()> {
    let text = post.text.trim().to_owned();
    check_room(&web, &post.room)?;
    if text.is_empty() || text.chars().count() > TEXT_CHARS || text.lines().count() > TEXT_LINES {
        let why =
            format!("A message has 1 to {TEXT_CHARS} characters, on at most {TEXT_LINES} lines.");
        return Err(Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, why));
    }
    let guest = Some(
        web.guest_sessions()
            .may_speak(sys::now(), ends.peer, ticket(&headers))?,
    );
    let posted = async {
        web.mesh()?
            .chat()
            .await?
            .post(post.room, vec![Content::Text { text, guest }])
            .await
    };
    posted.await.map(|_| Json(())).map_err(unavailable)
}
