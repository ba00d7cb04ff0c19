//! Admins' requests on the control socket.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use super::Admin;
use super::orders::AdminRequest;
use crate::control::{Client, Message};
use crate::host::current::Current;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Invites,
    Admin { request: AdminRequest },
}

impl Message for Request {}

pub async fn answer(admin: &Current<Admin>, request: Request, client: &Client) -> Result<Value> {
    Ok(match request {
        Request::Invites => to_value(admin.get()?.invites().await?),
        Request::Admin { request } => {
            client.require_root()?;
            to_value(admin.get()?.order(request).await?)
        }
    }?)
}
