//! The organiser's routes. On loopback and the mesh they tell without a token what any user or
//! member may ask the daemon.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, Query, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};

use meshcore::Node;
use serde::Deserialize;
use serde_json::{Value, json};

use super::guard::{self, Answer, Refusal};
use super::listener::Ends;
use super::qr::{self, Code};
use super::{GuestView, Web, assets, chat, metrics, site};
use crate::chat::{ChatRequest, RoomView};
use crate::control::admin::{AdminRequest, DeviceView, Done, InviteView, NewDevice};

use crate::doctor::Finding;
use crate::map::Map;
use crate::mesh::queries;
use crate::service::PICTURE_BYTES;

/// What a token allows: as much as the user who fetched it may do on the command line.
#[derive(Clone, Copy, PartialEq, PartialOrd, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Privilege {
    /// Comes from another network, and has no token. It gets the page's own files and no data.
    Stranger,
    /// May look: a user of this host, a member, or the holder of the read-only token.
    Reader,
    /// One of this host's devices, which has no token. It chats in public rooms, as itself.
    Device,
    Chat,
    Root,
}

type Shared = State<Arc<Web>>;

pub fn routes(web: Arc<Web>) -> Router {
    pages()
        .layer(from_fn_with_state(web.clone(), admit))
        .with_state(web)
}

/// They must be behind a layer that checks each request, and gives it a [`Privilege`].
pub(super) fn pages() -> Router<Arc<Web>> {
    let for_devices = chat::routes()
        .route("/api/rooms", get(rooms).post(join))
        .route_layer(from_fn_with_state(Privilege::Device, require));
    let for_chat = Router::new()
        .route("/api/chat", post(ask_chat))
        .route("/api/guests", get(guests).post(mute))
        .route("/api/sheet", get(sheet))
        .route("/api/speed", post(site::speed))
        .route_layer(from_fn_with_state(Privilege::Chat, require));
    let for_root = Router::new()
        .route("/api/invites", get(invites).post(invite))
        .route("/api/orders", post(order))
        .route("/api/devices", get(devices).post(add_device))
        .route("/api/devices/remove", post(remove_device))
        .route("/api/site", post(site::edit))
        .route(
            "/api/site/picture",
            post(site::set_picture).layer(DefaultBodyLimit::max(PICTURE_BYTES)),
        )
        .route_layer(from_fn_with_state(Privilege::Root, require));
    let for_readers = Router::new()
        .route("/api/overview", get(overview))
        .route("/api/map", get(map))
        .route("/api/doctor", get(doctor))
        .route("/api/timeline", get(site::timeline))
        .route("/api/survey", get(site::survey))
        .route("/api/picture", get(site::picture))
        .route("/metrics", get(scrape))
        .route_layer(from_fn_with_state(Privilege::Reader, require));
    assets::routes(assets::ORGANISERS)
        .merge(for_readers)
        .merge(for_devices)
        .merge(for_chat)
        .merge(for_root)
}

async fn admit(
    State(web): Shared,
    Extension(ends): Extension<Ends>,
    mut request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    let local = ends.local;
    let look = move |node: &Node| {
        // An answer to a member's address goes into the mesh, so nobody else can complete a connection
        // from one.
        let is_on_mesh = |address| {
            node.member_at(address).is_some()
                || node
                    .members()
                    .any(|member| address == member.id.link_local())
        };
        (
            format!("{}.{}", node.me().name, crate::dns::DOMAIN),
            is_on_mesh(local.ip()) && is_on_mesh(ends.peer),
        )
    };
    let (own_name, is_on_mesh) = match web.mesh().ok().filter(|_| !local.ip().is_loopback()) {
        Some(mesh) => mesh
            .engine
            .call(move |engine| look(&engine.node))
            .await
            .ok()
            .unzip(),
        None => (None, None),
    };
    let may_read =
        ends.peer.is_loopback() || is_on_mesh == Some(true) || web.settings.borrow().web.public;
    let names = own_name
        .as_deref()
        .map_or(vec!["localhost", "127.0.0.1", "::1"], |name| vec![name]);
    let token = guard::text(headers, header::AUTHORIZATION)
        .and_then(|authorization| authorization.strip_prefix("Bearer "))
        .unwrap_or_default();
    let granted = web.tokens.borrow().privilege_of(token);
    let renewal = web.tokens.borrow().headers(granted);
    let privilege = granted.unwrap_or_else(|| {
        if may_read || web.is_read_token(token) {
            Privilege::Reader
        } else {
            Privilege::Stranger
        }
    });
    let is_guest = ends.peer != local.ip()
        && web
            .guest_networks
            .borrow()
            .iter()
            .any(|subnet| subnet.contains(&ends.peer));
    let checked = if is_guest {
        Err(Refusal::forbidden(
            "this page is not for the guests' network",
        ))
    } else if guard::is_our_host(headers, local, &names) {
        guard::check_origin(headers)
    } else {
        Err(Refusal::forbidden(
            "that is not this host's name; use the address that `meshd web` prints",
        ))
    };
    request.extensions_mut().insert(privilege);
    match checked {
        Ok(()) => guard::harden((AppendHeaders(renewal), next.run(request).await)),
        Err(refusal) => guard::harden(refusal),
    }
}

fn check(privilege: Privilege, needed: Privilege) -> Result<(), Refusal> {
    match privilege {
        _ if privilege >= needed => Ok(()),
        Privilege::Stranger | Privilege::Reader => Err(Refusal::new(
            StatusCode::UNAUTHORIZED,
            "this needs a token; open the address that `meshd web` prints".into(),
        )),
        Privilege::Device => Err(Refusal::forbidden(
            "a device cannot do this; use the page on its host",
        )),
        _ => Err(Refusal::forbidden(
            "this needs root's token; open the address that `sudo meshd web` prints",
        )),
    }
}

async fn require(
    State(needed): State<Privilege>,
    Extension(privilege): Extension<Privilege>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    check(privilege, needed)?;
    Ok(next.run(request).await)
}

async fn overview(State(web): Shared, Extension(privilege): Extension<Privilege>) -> Answer<Value> {
    let mesh = web.mesh()?;
    let members = queries::members(&mesh).await?;
    let is_admin = mesh.engine.call(|engine| engine.node.is_admin()).await?;
    let status = queries::status(mesh.clone(), web.problems()).await?;
    let neighbors = queries::neighbors(mesh).await?;
    let has_guests = web.settings.borrow().guests.interface.0.is_some();
    Ok(Json(
        json!({ "rank": privilege, "is_admin": is_admin, "has_guests": has_guests, "status": status, "members": members, "neighbors": neighbors }),
    ))
}

#[derive(Deserialize)]
struct Chosen {
    member: Option<String>,
    room: Option<String>,
}

async fn map(
    State(web): Shared,
    Extension(privilege): Extension<Privilege>,
    Query(chosen): Query<Chosen>,
) -> Answer<Map> {
    let mesh = web.mesh()?;
    let mut group = None;
    if let Some(room) = chosen.room {
        check(privilege, Privilege::Chat)?;
        group = Some(mesh.chat().await?.group(room).await?);
    }
    Ok(Json(mesh.map(chosen.member, group, Duration::ZERO).await?))
}

async fn doctor(State(web): Shared) -> Answer<Vec<Finding>> {
    Ok(Json(queries::findings(web.mesh()?, web.problems()).await?))
}

async fn scrape(State(web): Shared) -> Result<impl IntoResponse, Refusal> {
    let status = queries::status(web.mesh()?, web.problems()).await?;
    let neighbors = queries::neighbors(web.mesh()?).await?;
    let members = queries::members(&web.mesh()?).await?;
    Ok((
        [(header::CONTENT_TYPE, metrics::CONTENT_TYPE)],
        metrics::encode(
            &status,
            &neighbors,
            &members,
            web.guest_sessions().count(crate::sys::now()),
        )?,
    ))
}

async fn ask(web: &Web, request: ChatRequest) -> Answer<Value> {
    Ok(Json(web.chat().await?.ask(request).await?))
}

async fn rooms(
    State(web): Shared,
    Extension(privilege): Extension<Privilege>,
) -> Answer<Vec<RoomView>> {
    let mut rooms = web.chat().await?.rooms().await?;
    rooms.retain(|room| privilege > Privilege::Device || room.is_public());
    Ok(Json(rooms))
}

#[derive(Deserialize)]
struct Room {
    room: String,
}

/// A device has its host join, and so may choose only among the rooms that members are in.
async fn join(
    State(web): Shared,
    Extension(privilege): Extension<Privilege>,
    Json(Room { room }): Json<Room>,
) -> Answer<String> {
    let rooms = web.chat().await?.rooms().await?;
    if !rooms
        .iter()
        .any(|known| known.is_public() && known.name == room)
    {
        check(privilege, Privilege::Chat)?;
    }
    ask(&web, ChatRequest::Join { room: room.clone() })
        .await
        .map(drop)?;
    web.mesh()?.note_room_title(&room).await?;
    Ok(Json(web.chat().await?.room(room).await?.key))
}

/// Takes the requests of the command line's chat, with the same rights.
async fn ask_chat(
    State(web): Shared,
    Extension(privilege): Extension<Privilege>,
    Json(request): Json<ChatRequest>,
) -> Answer<Value> {
    if matches!(request, ChatRequest::Order(_)) {
        check(privilege, Privilege::Root)?;
    }
    ask(&web, request).await
}

async fn guests(State(web): Shared) -> Json<Vec<GuestView>> {
    Json(web.guest_sessions().list(crate::sys::now()))
}

#[derive(Deserialize)]
struct Mute {
    nickname: String,
    host: Option<String>,
    muted: bool,
}

async fn mute(
    State(web): Shared,
    Extension(privilege): Extension<Privilege>,
    Json(guest): Json<Mute>,
) -> Answer<()> {
    let muting = web.set_muted(
        privilege,
        &guest.nickname,
        guest.host.as_deref(),
        guest.muted,
    );
    Ok(Json(muting.await?))
}

async fn sheet(State(web): Shared) -> Answer<Value> {
    let url = web.guest_url().ok_or_else(|| {
        anyhow::anyhow!("the guests' page has no IPv4 address; set `guests.interface` to an interface that has one")
    })?;
    let guests = web.settings.borrow().guests.clone();
    let wifi = (!guests.ssid.is_empty())
        .then(|| Code::of(&qr::wifi(&guests.ssid, &guests.passphrase)))
        .transpose()?;
    Ok(Json(
        json!({ "url": url, "url_code": Code::of(&url)?, "ssid": guests.ssid, "passphrase": guests.passphrase, "wifi_code": wifi }),
    ))
}

async fn devices(State(web): Shared) -> Answer<Vec<DeviceView>> {
    Ok(Json(web.mesh()?.list_devices().await?))
}

async fn add_device(State(web): Shared, Json(device): Json<NewDevice>) -> Answer<Value> {
    let added = web.mesh()?.add_device(device).await?;
    let code = Code::of(&added.config).ok();
    Ok(Json(
        json!({ "name": added.name, "config": added.config, "page": added.page, "code": code }),
    ))
}

#[derive(Deserialize)]
struct Named {
    name: String,
}

async fn remove_device(State(web): Shared, Json(device): Json<Named>) -> Answer<()> {
    Ok(Json(web.mesh()?.remove_device(&device.name).await?))
}

async fn invites(State(web): Shared) -> Answer<Vec<InviteView>> {
    Ok(Json(queries::invites(web.mesh()?).await?))
}

#[derive(Deserialize)]
struct NewInvite {
    label: Option<String>,
}

async fn invite(State(web): Shared, Json(NewInvite { label }): Json<NewInvite>) -> Answer<Value> {
    let label = label
        .filter(|label| !label.is_empty())
        .map(|label| label.parse())
        .transpose()?;
    let state = web.mesh()?.state;
    let invite = tokio::task::spawn_blocking(move || state.issue_invite(label, None, Vec::new()))
        .await
        .map_err(anyhow::Error::from)??
        .to_string();
    Ok(Json(with_code(invite)?))
}

fn with_code(invite: String) -> anyhow::Result<Value> {
    // Capitals make a smaller code.
    Ok(json!({ "code": Code::of(&invite.to_uppercase())?, "invite": invite }))
}

async fn order(State(web): Shared, Json(request): Json<AdminRequest>) -> Answer<Value> {
    let Done { message, invite } = queries::order(web.mesh()?, request).await?;
    let invite = invite.map(with_code).transpose()?;
    Ok(Json(json!({ "message": message, "invite": invite })))
}
