//! The devices' routes on the organiser's page.

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Devices;
use super::views::{DeviceView, NewDevice};
use crate::host::current::Current;
use crate::web::guard::Answer;
use crate::web::privilege::Privilege;
use crate::web::qr::Code;

type Shared = State<Current<Devices>>;

pub fn routes(devices: Current<Devices>) -> Router {
    let routes = Router::new()
        .route("/api/devices", get(list).post(add))
        .route("/api/devices/remove", post(remove));
    Privilege::Root.guard(routes).with_state(devices)
}

async fn list(State(devices): Shared) -> Answer<Vec<DeviceView>> {
    Ok(Json(devices.get()?.list().await?))
}

async fn add(State(devices): Shared, Json(device): Json<NewDevice>) -> Answer<Value> {
    let added = devices.get()?.add(device).await?;
    let code = Code::of(&added.config).ok();
    Ok(Json(
        json!({ "name": added.name, "config": added.config, "page": added.page, "code": code }),
    ))
}

#[derive(Deserialize)]
struct Named {
    name: String,
}

async fn remove(State(devices): Shared, Json(device): Json<Named>) -> Answer<()> {
    Ok(Json(devices.get()?.remove(&device.name).await?))
}
