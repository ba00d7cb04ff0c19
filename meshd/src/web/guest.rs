//! The guests' routes: a nickname, the open rooms, and nothing else.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::guard::{self, Answer, Refusal};
use super::guest_sessions::Identity;
use super::listener::Ends;
use super::{Web, assets, chat};
use crate::access::PORTAL_API;
use crate::chat::content::GuestId;
use crate::dns::DOMAIN;
use crate::sys;

const COOKIE: &str = "meshd-guest=";

type Shared = State<Arc<Web>>;

pub fn routes(web: Arc<Web>) -> Router {
    assets::routes(assets::GUESTS)
        .route("/api/survey", get(survey))
        .route("/api/me", get(me).post(sign_in))
        .route(PORTAL_API, get(captive))
        .merge(chat::routes())
        .fallback(
            |State(web): Shared, Extension(ends): Extension<Ends>, request: Request| async move {
                if request.uri().path().starts_with("/api/") {
                    StatusCode::NOT_FOUND.into_response()
                } else {
                    to_front_page(&web, ends)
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

/// The captive portal API (RFC 8908). A phone is held until it has the internet.
async fn captive(State(web): Shared, Extension(ends): Extension<Ends>) -> impl IntoResponse {
    let is_online = (web.mesh()).is_ok_and(|mesh| mesh.guests.access.borrow().is_online(ends.peer));
    let page = front_page(&web, ends);
    let state = json!({ "captive": !is_online, "user-portal-url": page, "venue-info-url": page });
    (
        [(header::CONTENT_TYPE, "application/captive+json")],
        state.to_string(),
    )
}

/// The addresses of the services that are open to guests, taking each for a web server.
fn services(web: &Web) -> Vec<Value> {
    let guests = web.settings.borrow().guests.clone();
    let open = guests
        .services
        .0
        .iter()
        .filter(|_| guests.access_point.is_some());
    let link = |name: &meshcore::identity::Name, port| {
        let url = match port {
            80 => format!("http://{name}.{DOMAIN}/"),
            443 => format!("https://{name}.{DOMAIN}/"),
            _ => format!("http://{name}.{DOMAIN}:{port}/"),
        };
        json!({ "name": name, "url": url })
    };
    open.map(|service| link(&service.member, service.port))
        .collect()
}

/// Phones know the page by the port in the settings, whichever it listens on.
fn front_page(web: &Web, ends: Ends) -> String {
    let port = web.settings.borrow().guests.port();
    format!(
        "http://{}/",
        guard::authority((ends.local.ip(), port).into())
    )
}

/// The captive portal redirect. A phone tests a new network by fetching a page of its maker's, and
/// opens whatever page that is redirected to.
fn to_front_page(web: &Web, ends: Ends) -> Response {
    (
        StatusCode::FOUND,
        [(header::LOCATION, front_page(web, ends))],
    )
        .into_response()
}

async fn admit(
    State(web): Shared,
    Extension(ends): Extension<Ends>,
    request: Request,
    next: Next,
) -> Response {
    let is_for_file = matches!(*request.method(), Method::GET | Method::HEAD)
        && !request.uri().path().starts_with("/api/");
    let is_ours = guard::is_our_host(request.headers(), ends.local, &[]);
    let counted = if is_for_file && is_ours {
        web.guest_sessions().count_asset(sys::now(), ends.peer)
    } else {
        web.guest_sessions().count_request(sys::now(), ends.peer)
    };
    let checked = counted.and_then(|()| guard::check_origin(request.headers()));
    match (checked, is_ours) {
        (Err(refusal), _) => guard::harden(refusal),
        (Ok(()), true) => {
            let is_post = request.method() == Method::POST;
            let before = web.guest_sessions().revision();
            let response = next.run(request).await;
            // A nickname or an upload is on the card before the guest hears that it was taken.
            if is_post && web.guest_sessions().revision() != before {
                web.save_guests().await;
            }
            guard::harden(response)
        }
        (Ok(()), false) if is_for_file => guard::harden(to_front_page(&web, ends)),
        (Ok(()), false) => guard::harden(Refusal::forbidden("That is not this page's address.")),
    }
}

/// The ticket in a guest's cookie.
pub fn ticket(headers: &HeaderMap) -> &str {
    let mut cookies = guard::text(headers, header::COOKIE)
        .unwrap_or_default()
        .split(';');
    cookies
        .find_map(|cookie| cookie.trim().strip_prefix(COOKIE))
        .unwrap_or_default()
}

/// The answer to any internal failure. Its cause goes to the log and not to the guest.
pub fn unavailable(error: anyhow::Error) -> Refusal {
    tracing::debug!("a guest's request failed: {error:#}");
    let why = "Chat is not available just now.";
    Refusal::coded(StatusCode::SERVICE_UNAVAILABLE, "unavailable", why)
}

async fn me(
    State(web): Shared,
    Extension(ends): Extension<Ends>,
    headers: HeaderMap,
) -> Json<Value> {
    let guest = (web.guest_sessions()).identify(sys::now(), ends.peer, ticket(&headers));
    let chat = web.mesh().ok().and_then(|mesh| mesh.open_chat());
    Json(json!({
        "nickname": guest.ok().map(|guest| guest.nickname),
        "rooms": web.settings.borrow().guests.rooms(),
        "text_chars": chat::GUEST_TEXT_CHARS,
        "services": services(&web),
        "title": chat.map(|chat| chat.roster().network_title.clone()),
    }))
}

#[derive(Deserialize)]
struct SignIn {
    nickname: String,
    /// What the browser keeps in order to be the same guest again.
    secret: Option<String>,
}

async fn sign_in(
    State(web): Shared,
    Extension(ends): Extension<Ends>,
    headers: HeaderMap,
    Json(query): Json<SignIn>,
) -> Result<impl IntoResponse, Refusal> {
    let chat = web.chat().await.map_err(unavailable)?;
    if chat.resembles_member(&query.nickname) {
        return Err(super::guest_sessions::taken());
    }
    let fresh = super::token().map_err(unavailable)?;
    let secret = query.secret.as_ref().unwrap_or(&fresh);
    let identity = Identity {
        nickname: query.nickname,
        id: GuestId(meshcore::hash("meshd guest", &[secret.as_bytes()])),
        address: ends.peer,
    };
    let old = ticket(&headers);
    let nickname = (web.guest_sessions()).sign_in(sys::now(), old, fresh.clone(), identity)?;
    web.note_phones();
    Ok((
        [(
            header::SET_COOKIE,
            format!("{COOKIE}{fresh}; HttpOnly; SameSite=Strict; Max-Age=604800"),
        )],
        Json(nickname),
    ))
}
