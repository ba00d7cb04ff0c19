//! The devices' requests on the control socket.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use super::Devices;
use super::views::NewDevice;
use crate::control::{Client, Message};
use crate::host::current::Current;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Devices,
    AddDevice { device: NewDevice },
    RemoveDevice { name: String },
}

impl Message for Request {}

pub async fn answer(
    devices: &Current<Devices>,
    request: Request,
    client: &Client,
) -> Result<Value> {
    if !matches!(request, Request::Devices) {
        client.require_root()?;
    }
    let devices = devices.get()?;
    Ok(match request {
        Request::Devices => to_value(devices.list().await?),
        Request::AddDevice { device } => to_value(devices.add(device).await?),
        Request::RemoveDevice { name } => to_value(devices.remove(&name).await?),
    }?)
}
