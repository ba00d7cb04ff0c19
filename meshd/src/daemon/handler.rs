//! Passing each request on the control socket to the feature that it is for.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};
use tokio::sync::watch;

use super::mesh::Mesh;
use super::pages::Pages;
use super::status::{findings, status};
use crate::access::{devices, guests};
use crate::control::reload::{Reload, Reloader};
use crate::control::{Client, Handler, Message};
use crate::host::current::Current;
use crate::settings::Settings;
use crate::{admin, chat, gateway, monitor, radio, web};

/// The requests that concern all features at once.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    Doctor,
}

impl Message for Request {}

/// Every request. No two features have one with the same `command`.
#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "no command has that name and those fields")]
pub enum AnyRequest {
    Daemon(Request),
    Reload(Reload),
    Chat(chat::control::Request),
    Monitor(monitor::control::Request),
    Admin(admin::control::Request),
    Gateway(gateway::control::Request),
    Radio(radio::control::Request),
    Guests(guests::control::Request),
    Devices(devices::control::Request),
    Web(web::control::Request),
}

#[derive(Clone)]
pub struct ControlHandler {
    pub mesh: Current<Mesh>,
    pub pages: Arc<Pages>,
    pub settings: watch::Receiver<Settings>,
    pub reloader: Reloader,
}

impl Handler for ControlHandler {
    type Request = AnyRequest;

    fn group(&self) -> String {
        self.settings.borrow().chat.group.clone()
    }

    async fn answer(&self, request: AnyRequest, client: &mut Client) -> Result<Value> {
        let Self { mesh, pages, .. } = self;
        let host = mesh.part(|mesh| &mesh.host);
        let monitor = mesh.part(|mesh| &mesh.monitor);
        match request {
            AnyRequest::Daemon(Request::Status) => {
                Ok(to_value(status(mesh.get()?, pages.problems()).await?)?)
            }
            AnyRequest::Daemon(Request::Doctor) => {
                Ok(to_value(findings(mesh.get()?, pages.problems()).await?)?)
            }
            AnyRequest::Reload(what) => {
                client.require_root()?;
                self.reloader.reload(what).await.map(|()| Value::Null)
            }
            AnyRequest::Chat(request) => {
                chat::control::answer(&host, &mesh.part(|mesh| &mesh.chat), request, client).await
            }
            AnyRequest::Monitor(request) => {
                monitor::control::answer(&monitor, request, client).await
            }
            AnyRequest::Admin(request) => {
                admin::control::answer(&mesh.part(|mesh| &mesh.admin), request, client).await
            }
            AnyRequest::Gateway(request) => gateway::control::answer(&host, request).await,
            AnyRequest::Radio(request) => radio::control::answer(&monitor, request, client).await,
            AnyRequest::Guests(request) => {
                guests::control::answer(&pages.guests, &pages.organiser, request, client).await
            }
            AnyRequest::Devices(request) => {
                devices::control::answer(&mesh.part(|mesh| &mesh.devices), request, client).await
            }
            AnyRequest::Web(request) => {
                web::control::answer(&pages.organiser, request, client).await
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_request_is_read_as_what_it_says_and_no_other_is() {
        let bare = "status doctor reload reload_settings neighbors members routes groups timeline \
                    survey invites gateways channels guests stop_guests open_sheet devices \
                    open_web renew_web close_web";
        let with_fields = [
            json!({ "command": "trace", "member": "gate" }),
            json!({ "command": "remove_device", "name": "phone" }),
            json!({ "command": "open_web_to_read", "renew": true }),
            json!({ "command": "admin", "request": { "action": "appoint", "member": "gate" } }),
        ];
        let bare = bare.split(' ').map(|command| json!({ "command": command }));
        for written in bare.chain(with_fields) {
            let read: AnyRequest = serde_json::from_value(written.clone()).unwrap();
            assert_eq!(to_value(read).unwrap(), written);
        }
        for wrong in [
            json!({ "command": "trace" }),
            json!({ "command": "x" }),
            json!({}),
        ] {
            assert!(serde_json::from_value::<AnyRequest>(wrong).is_err());
        }
    }
}
