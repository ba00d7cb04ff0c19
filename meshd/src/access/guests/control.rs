//! The guests' requests on the control socket.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use super::Guests;
use super::start::StartGuests;
use crate::control::{Client, Message};
use crate::linux::sys;
use crate::web::organiser::OrganiserPage;
use crate::web::privilege::Privilege;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Guests,
    Mute {
        nickname: String,
        /// The guest's host, if several have a guest with that nickname.
        #[serde(default)]
        host: Option<String>,
        muted: bool,
    },
    StartGuests {
        request: StartGuests,
    },
    StopGuests,
    /// Opens the organiser's page, if the guests' sheet would lead anywhere.
    OpenSheet,
}

impl Message for Request {}

pub async fn answer(
    guests: &Guests,
    page: &OrganiserPage,
    request: Request,
    client: &Client,
) -> Result<Value> {
    match request {
        Request::StartGuests { .. } | Request::StopGuests => client.require_root()?,
        _ => client.require_group()?,
    }
    let privilege = Privilege::of(client);
    Ok(match request {
        Request::Guests => to_value(guests.sessions.lock().list(sys::now())),
        Request::Mute {
            nickname,
            host,
            muted,
        } => to_value(
            guests
                .set_muted(privilege, &nickname, host.as_deref(), muted)
                .await?,
        ),
        Request::StartGuests { request } => to_value(guests.start(request).await?),
        Request::StopGuests => to_value(guests.stop().await?),
        Request::OpenSheet => {
            guests.check_sheet()?;
            to_value(page.open(privilege).await?)
        }
    }?)
}
