//! The requests for the organiser's page, on the control socket.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use super::organiser::OrganiserPage;
use super::privilege::Privilege;
use crate::control::{Client, Message};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    OpenWeb,
    /// The same, after ending the rights of all open pages.
    RenewWeb,
    /// The same, with the read-only token.
    OpenWebToRead {
        renew: bool,
    },
    CloseWeb,
}

impl Message for Request {}

pub async fn answer(page: &OrganiserPage, request: Request, client: &Client) -> Result<Value> {
    let privilege = match request {
        Request::OpenWeb => {
            client.require_group()?;
            Privilege::of(client)
        }
        Request::RenewWeb => {
            client.require_root()?;
            page.renew_tokens()?;
            Privilege::Root
        }
        Request::OpenWebToRead { renew } => {
            client.require_group()?;
            if renew {
                client.require_root()?;
                page.renew_read_token()?;
            }
            Privilege::Reader
        }
        Request::CloseWeb => {
            client.require_group()?;
            return page.close().map(|()| Value::Null);
        }
    };
    Ok(to_value(page.open(privilege).await?)?)
}
