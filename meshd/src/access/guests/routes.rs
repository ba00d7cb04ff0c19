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

use super::Guests;
use super::sessions::{COOKIE, ticket};
use crate::access::PORTAL_API;
use crate::chat::content::GuestId;
use crate::chat::page;
use crate::chat::page::guests::{Counted, Identity, unavailable};
use crate::dns::DOMAIN;
use crate::linux::sys;
use crate::monitor::queries;
use crate::monitor::survey::Survey;
use crate::web::assets;
use crate::web::guard::{self, Answer, Refusal};
use crate::web::listener::Ends;

type Shared = State<Arc<Guests>>;

pub fn routes(guests: Arc<Guests>) -> Router {
    assets::routes(assets::GUESTS)
        .route("/api/survey", get(survey))
        .route("/api/me", get(me).post(sign_in))
        .route(PORTAL_API, get(captive))
        .merge(page::routes(guests.chat.clone(), guests.clone()))
        .fallback(
            |State(guests): Shared, Extension(ends): Extension<Ends>, request: Request| async move {
                if request.uri().path().starts_with("/api/") {
                    StatusCode::NOT_FOUND.into_response()
                } else {
                    to_front_page(&guests, ends)
                }
            },
        )
        .layer(from_fn_with_state(guests.clone(), admit))
        .with_state(guests)
}

async fn survey(State(guests): Shared) -> Answer<Survey> {
    if !guests.settings.borrow().survey {
        return Err(Refusal::forbidden(
            "This host shows its links only if its setting guests.survey is true.",
        ));
    }
    Ok(Json(queries::survey(&guests.host.get()?).await?))
}

/// The captive portal API (RFC 8908). A phone is held until it has the internet.
async fn captive(State(guests): Shared, Extension(ends): Extension<Ends>) -> impl IntoResponse {
    let is_online = guests
        .network
        .get()
        .is_ok_and(|network| network.access.borrow().is_online(ends.peer));
    let page = front_page(&guests, ends);
    let state = json!({ "captive": !is_online, "user-portal-url": page, "venue-info-url": page });
    (
        [(header::CONTENT_TYPE, "application/captive+json")],
        state.to_string(),
    )
}

/// The addresses of the services that are open to guests, taking each for a web server.
fn services(guests: &Guests) -> Vec<Value> {
    let settings = guests.settings.borrow().clone();
    let open = settings
        .services
        .0
        .iter()
        .filter(|_| settings.access_point.is_some());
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
fn front_page(guests: &Guests, ends: Ends) -> String {
    let port = guests.settings.borrow().port();
    format!(
        "http://{}/",
        guard::authority((ends.local.ip(), port).into())
    )
}

/// The captive portal redirect. A phone tests a new network by fetching a page of its maker's, and
/// opens whatever page that is redirected to.
fn to_front_page(guests: &Guests, ends: Ends) -> Response {
    (
        StatusCode::FOUND,
        [(header::LOCATION, front_page(guests, ends))],
    )
        .into_response()
}

async fn admit(
    State(guests): Shared,
    Extension(ends): Extension<Ends>,
    request: Request,
    next: Next,
) -> Response {
    let is_for_file = matches!(*request.method(), Method::GET | Method::HEAD)
        && !request.uri().path().starts_with("/api/");
    let is_ours = guard::is_our_host(request.headers(), ends.local, &[]);
    let what = if is_for_file && is_ours {
        Counted::Asset
    } else {
        Counted::Request
    };
    let counted = guests.sessions.lock().charge(sys::now(), ends.peer, what);
    let checked = counted.and_then(|()| guard::check_origin(request.headers()));
    match (checked, is_ours) {
        (Err(refusal), _) => guard::harden(refusal),
        (Ok(()), true) => {
            let is_post = request.method() == Method::POST;
            let before = guests.sessions.lock().revision();
            let response = next.run(request).await;
            // A nickname or an upload is on the card before the guest hears that it was taken.
            if is_post && guests.sessions.lock().revision() != before {
                guests.save_guests().await;
            }
            guard::harden(response)
        }
        (Ok(()), false) if is_for_file => guard::harden(to_front_page(&guests, ends)),
        (Ok(()), false) => guard::harden(Refusal::forbidden("That is not this page's address.")),
    }
}

async fn me(
    State(guests): Shared,
    Extension(ends): Extension<Ends>,
    headers: HeaderMap,
) -> Json<Value> {
    let guest = (guests.sessions.lock()).identify(sys::now(), ends.peer, ticket(&headers));
    let chat = guests.chat.if_open();
    Json(json!({
        "nickname": guest.ok().map(|guest| guest.nickname),
        "rooms": guests.settings.borrow().rooms(),
        "text_chars": page::GUEST_TEXT_CHARS,
        "services": services(&guests),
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
    State(guests): Shared,
    Extension(ends): Extension<Ends>,
    headers: HeaderMap,
    Json(query): Json<SignIn>,
) -> Result<impl IntoResponse, Refusal> {
    let chat = guests.chat.open().await.map_err(unavailable)?;
    if chat.resembles_member(&query.nickname) {
        return Err(crate::access::guests::sessions::taken());
    }
    let fresh = crate::web::tokens::token().map_err(unavailable)?;
    let secret = query.secret.as_ref().unwrap_or(&fresh);
    let identity = Identity {
        nickname: query.nickname,
        id: GuestId(meshcore::hash("meshd guest", &[secret.as_bytes()])),
        address: ends.peer,
    };
    let old = ticket(&headers);
    let nickname = (guests.sessions.lock()).sign_in(sys::now(), old, fresh.clone(), identity)?;
    guests.note_phones();
    Ok((
        [(
            header::SET_COOKIE,
            format!("{COOKIE}{fresh}; HttpOnly; SameSite=Strict; Max-Age=604800"),
        )],
        Json(nickname),
    ))
}
