//! The organiser's routes for the site: its timeline, its picture and places, and measurements.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use serde::Deserialize;

use super::Web;
use super::guard::{Answer, Refusal};
use crate::control::admin::SiteEdit;
use crate::mesh::queries;
use crate::mesh::site::picture_type;
use crate::reach::EventView;
use crate::service::Speed;
use crate::survey::Survey;

type Shared = State<Arc<Web>>;

pub async fn timeline(State(web): Shared) -> Answer<Vec<EventView>> {
    Ok(Json(web.mesh()?.journal.lock().timeline(crate::sys::now())))
}

pub async fn survey(State(web): Shared) -> Answer<Survey> {
    Ok(Json(queries::survey(web.mesh()?).await?))
}

#[derive(Deserialize)]
pub struct SpeedTest {
    member: String,
}

pub async fn speed(State(web): Shared, Json(test): Json<SpeedTest>) -> Answer<Speed> {
    Ok(Json(web.mesh()?.speed(test.member).await?))
}

pub async fn edit(State(web): Shared, Json(edit): Json<SiteEdit>) -> Answer<()> {
    Ok(Json(web.mesh()?.edit_site(edit).await?))
}

pub async fn picture(State(web): Shared) -> Result<impl IntoResponse, Refusal> {
    let bytes = web.mesh()?.picture().await?;
    let media_type = picture_type(&bytes).ok_or_else(|| anyhow::anyhow!("that is no picture"))?;
    Ok(([(header::CONTENT_TYPE, media_type)], bytes))
}

pub async fn set_picture(State(web): Shared, bytes: Bytes) -> Answer<()> {
    Ok(Json(web.mesh()?.set_picture(&bytes).await?))
}
