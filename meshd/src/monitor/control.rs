//! The monitor's requests on the control socket.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use super::queries::{neighbors, survey};
use super::site::SiteEdit;
use super::{Monitor, views};
use crate::control::{Client, Message};
use crate::host::current::Current;

const TRACE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Neighbors,
    Members,
    Routes,
    Groups,
    Trace {
        member: String,
    },
    Map {
        member: Option<String>,
        room: Option<String>,
    },
    Timeline,
    Survey,
    Speed {
        member: String,
    },
    EditSite {
        edit: SiteEdit,
    },
}

impl Message for Request {}

pub async fn answer(
    monitor: &Current<Monitor>,
    request: Request,
    client: &Client,
) -> Result<Value> {
    if matches!(request, Request::EditSite { .. }) {
        client.require_root()?;
    }
    let monitor = monitor.get()?;
    let host = &monitor.host;
    Ok(match request {
        Request::Neighbors => to_value(neighbors(host).await?),
        Request::Members => to_value(monitor.members().await?),
        Request::Routes => to_value(host.node(|node| views::routes(node)).await?),
        Request::Groups => to_value(host.node(|node| views::groups(node)).await?),
        Request::Trace { member } => to_value(monitor.trace(member).await?),
        Request::Map { member, room } => {
            let mut tree = None;
            if let Some(room) = room {
                client.require_group()?;
                tree = Some(monitor.group_of(room).await?);
            }
            to_value(monitor.map(member, tree, TRACE_TIMEOUT).await?)
        }
        Request::Timeline => to_value(monitor.timeline()),
        Request::Survey => to_value(survey(host).await?),
        Request::Speed { member } => to_value(monitor.speed(member).await?),
        Request::EditSite { edit } => to_value(monitor.edit_site(edit).await?),
    }?)
}
