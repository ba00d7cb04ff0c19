//! The requests about channels, on the control socket.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use super::channel_move::{ChannelMove, channels, move_mesh};
use crate::control::{Client, Message};
use crate::host::current::Current;
use crate::monitor::Monitor;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Channels,
    MoveChannel { request: ChannelMove },
}

impl Message for Request {}

pub async fn answer(
    monitor: &Current<Monitor>,
    request: Request,
    client: &Client,
) -> Result<Value> {
    Ok(match request {
        Request::Channels => to_value(channels(&monitor.get()?.host).await?),
        Request::MoveChannel { request } => {
            client.require_root()?;
            to_value(move_mesh(monitor.get()?, request).await?)
        }
    }?)
}
