//! Who may use which of the organiser's routes.

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::{Extension, Router};

use super::guard::Refusal;
use crate::control::Client;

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

impl Privilege {
    /// That of a client of the control socket that may chat.
    pub fn of(client: &Client) -> Self {
        client.require_root().map_or(Self::Chat, |()| Self::Root)
    }

    /// Keeps `routes` for those who have at least this privilege. They must be behind a layer that
    /// checks each request, and gives it one.
    pub fn guard<S: Clone + Send + Sync + 'static>(self, routes: Router<S>) -> Router<S> {
        routes.route_layer(from_fn_with_state(self, require))
    }
}

pub fn check(privilege: Privilege, needed: Privilege) -> Result<(), Refusal> {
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
