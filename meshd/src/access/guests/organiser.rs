//! The guests' routes on the organiser's page: the list, muting, and the sheet to print.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Extension, Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Guests;
use super::sessions::GuestView;
use crate::web::guard::Answer;
use crate::web::privilege::Privilege;
use crate::web::qr::{self, Code};

type Shared = State<Arc<Guests>>;

pub fn routes(guests: Arc<Guests>) -> Router {
    let routes = Router::new()
        .route("/api/guests", get(list).post(mute))
        .route("/api/sheet", get(sheet));
    Privilege::Chat.guard(routes).with_state(guests)
}

async fn list(State(guests): Shared) -> Json<Vec<GuestView>> {
    Json(guests.sessions.lock().list(crate::linux::sys::now()))
}

#[derive(Deserialize)]
struct Mute {
    nickname: String,
    host: Option<String>,
    muted: bool,
}

async fn mute(
    State(guests): Shared,
    Extension(privilege): Extension<Privilege>,
    Json(guest): Json<Mute>,
) -> Answer<()> {
    let muting = guests.set_muted(
        privilege,
        &guest.nickname,
        guest.host.as_deref(),
        guest.muted,
    );
    Ok(Json(muting.await?))
}

async fn sheet(State(guests): Shared) -> Answer<Value> {
    let url = guests.url().ok_or_else(|| {
        anyhow::anyhow!("the guests' page has no IPv4 address; set `guests.interface` to an interface that has one")
    })?;
    let settings = guests.settings.borrow().clone();
    let wifi = (!settings.ssid.is_empty())
        .then(|| Code::of(&qr::wifi(&settings.ssid, &settings.passphrase)))
        .transpose()?;
    Ok(Json(
        json!({ "url": url, "url_code": Code::of(&url)?, "ssid": settings.ssid, "passphrase": settings.passphrase, "wifi_code": wifi }),
    ))
}
