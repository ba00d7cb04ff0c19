//! The monitor's routes on the organiser's page: the map, the timeline, the site and measurements.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Query, State};
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde::Deserialize;

use super::map::Map;
use super::reach::EventView;
use super::responder::{PICTURE_BYTES, Speed};
use super::site::{SiteEdit, picture_type};
use super::survey::Survey;
use super::{Monitor, queries};
use crate::host::current::Current;
use crate::web::guard::{Answer, Refusal};
use crate::web::privilege::{Privilege, check};

type Shared = State<Current<Monitor>>;

pub fn routes(monitor: Current<Monitor>) -> Router {
    let for_readers = Router::new()
        .route("/api/map", get(map))
        .route("/api/timeline", get(timeline))
        .route("/api/survey", get(survey))
        .route("/api/picture", get(picture));
    let for_chat = Router::new().route("/api/speed", post(speed));
    let set_picture = post(set_picture).layer(DefaultBodyLimit::max(PICTURE_BYTES));
    let for_root = Router::new()
        .route("/api/site", post(edit))
        .route("/api/site/picture", set_picture);
    Privilege::Reader
        .guard(for_readers)
        .merge(Privilege::Chat.guard(for_chat))
        .merge(Privilege::Root.guard(for_root))
        .with_state(monitor)
}

async fn timeline(State(monitor): Shared) -> Answer<Vec<EventView>> {
    Ok(Json(monitor.get()?.timeline()))
}

async fn survey(State(monitor): Shared) -> Answer<Survey> {
    Ok(Json(queries::survey(&monitor.get()?.host).await?))
}

#[derive(Deserialize)]
struct SpeedTest {
    member: String,
}

async fn speed(State(monitor): Shared, Json(test): Json<SpeedTest>) -> Answer<Speed> {
    Ok(Json(monitor.get()?.speed(test.member).await?))
}

async fn edit(State(monitor): Shared, Json(edit): Json<SiteEdit>) -> Answer<()> {
    Ok(Json(monitor.get()?.edit_site(edit).await?))
}

async fn picture(State(monitor): Shared) -> Result<impl IntoResponse, Refusal> {
    let bytes = monitor.get()?.picture().await?;
    let media_type = picture_type(&bytes).ok_or_else(|| anyhow::anyhow!("that is no picture"))?;
    Ok(([(header::CONTENT_TYPE, media_type)], bytes))
}

async fn set_picture(State(monitor): Shared, bytes: Bytes) -> Answer<()> {
    Ok(Json(monitor.get()?.set_picture(&bytes).await?))
}

#[derive(Deserialize)]
struct Chosen {
    member: Option<String>,
    room: Option<String>,
}

async fn map(
    State(monitor): Shared,
    Extension(privilege): Extension<Privilege>,
    Query(chosen): Query<Chosen>,
) -> Answer<Map> {
    let monitor = monitor.get()?;
    let mut group = None;
    if let Some(room) = chosen.room {
        check(privilege, Privilege::Chat)?;
        group = Some(monitor.group_of(room).await?);
    }
    Ok(Json(
        monitor.map(chosen.member, group, Duration::ZERO).await?,
    ))
}
