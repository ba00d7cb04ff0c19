//! Admins' routes on the organiser's page.

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Admin;
use super::orders::{AdminRequest, Done, InviteView};
use crate::host::current::Current;
use crate::web::guard::Answer;
use crate::web::privilege::Privilege;
use crate::web::qr::Code;

type Shared = State<Current<Admin>>;

pub fn routes(admin: Current<Admin>) -> Router {
    let routes = Router::new()
        .route("/api/invites", get(invites).post(invite))
        .route("/api/orders", post(order));
    Privilege::Root.guard(routes).with_state(admin)
}

async fn invites(State(admin): Shared) -> Answer<Vec<InviteView>> {
    Ok(Json(admin.get()?.invites().await?))
}

#[derive(Deserialize)]
struct NewInvite {
    label: Option<String>,
}

async fn invite(State(admin): Shared, Json(NewInvite { label }): Json<NewInvite>) -> Answer<Value> {
    let label = label
        .filter(|label| !label.is_empty())
        .map(|label| label.parse())
        .transpose()?;
    let state = admin.get()?.host.state;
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

async fn order(State(admin): Shared, Json(request): Json<AdminRequest>) -> Answer<Value> {
    let Done { message, invite } = admin.get()?.order(request).await?;
    let invite = invite.map(with_code).transpose()?;
    Ok(Json(json!({ "message": message, "invite": invite })))
}
