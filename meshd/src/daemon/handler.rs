//! The control handler: who may make each control request, and where it is answered.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, to_value};
use tokio::sync::{oneshot, watch};

use super::{Reload, Reloads};
use crate::chat::ChatRequest;
use crate::control::{Client, Request, Service, views};
use crate::mesh::queries::{findings, invites, members, neighbors, order, status, survey, trace};
use crate::mesh::{Mesh, NO_NETWORK, admin, channel_move};
use crate::web::{Privilege, Web};

const TRACE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct ControlHandler {
    pub mesh: watch::Receiver<Option<Mesh>>,
    pub web: Arc<Web>,
    pub state: crate::state::StateDir,
    pub reloads: Reloads,
}

impl ControlHandler {
    pub(super) async fn reload(&self, what: Reload) -> Result<()> {
        let (reply, done) = oneshot::channel();
        self.reloads.send((what, reply)).await.ok();
        done.await.context("the daemon is stopping")?
    }
}

/// For a client that may chat.
fn privilege_of(client: &Client) -> Privilege {
    client
        .require_root()
        .map_or(Privilege::Chat, |()| Privilege::Root)
}

impl Service for ControlHandler {
    async fn answer(&self, request: Request, client: &mut Client) -> Result<Value> {
        let mesh = self.mesh.borrow().clone();
        let mesh = mesh.context(NO_NETWORK);
        let group = self.web.settings.borrow().chat.group.clone();
        Ok(match request {
            Request::Reload | Request::ReloadSettings => {
                client.require_root()?;
                let what = if matches!(request, Request::Reload) {
                    Reload::Membership
                } else {
                    Reload::Everything
                };
                to_value(self.reload(what).await?)?
            }
            Request::Status => to_value(status(mesh?, self.web.problems()).await?)?,
            Request::Neighbors => to_value(neighbors(mesh?).await?)?,
            Request::Chat { request } => {
                client.require_group(&group)?;
                if matches!(request, ChatRequest::Order(_)) {
                    client.require_root()?;
                }
                let mesh = mesh?;
                let answer = mesh.chat().await?.converse(request.clone(), client).await?;
                if let ChatRequest::Join { room } = request {
                    mesh.note_room_title(&room).await?;
                }
                answer
            }
            Request::Map { member, room } => {
                let mesh = mesh?;
                let mut tree = None;
                if let Some(room) = room {
                    client.require_group(&group)?;
                    tree = Some(mesh.chat().await?.group(room).await?);
                }
                to_value(mesh.map(member, tree, TRACE_TIMEOUT).await?)?
            }
            Request::OpenWeb => {
                client.require_group(&group)?;
                to_value(self.web.open(privilege_of(client)).await?)?
            }
            Request::RenewWeb => {
                client.require_root()?;
                self.web.renew_tokens()?;
                to_value(self.web.open(Privilege::Root).await?)?
            }
            Request::OpenWebToRead { renew } => {
                client.require_group(&group)?;
                if renew {
                    client.require_root()?;
                    self.web.renew_read_token()?;
                }
                to_value(self.web.open(Privilege::Reader).await?)?
            }
            Request::CloseWeb => to_value(
                client
                    .require_group(&group)
                    .and_then(|()| self.web.close())?,
            )?,
            Request::Guests => to_value(
                client
                    .require_group(&group)
                    .map(|()| self.web.guest_sessions().list(crate::sys::now()))?,
            )?,
            Request::Mute {
                nickname,
                host,
                muted,
            } => {
                client.require_group(&group)?;
                let muting =
                    (self.web).set_muted(privilege_of(client), &nickname, host.as_deref(), muted);
                to_value(muting.await?)?
            }
            Request::StartGuests { request } => {
                client.require_root()?;
                to_value(self.start_guests(mesh?, request).await?)?
            }
            Request::StopGuests => {
                client.require_root()?;
                to_value(self.stop_guests(mesh).await?)?
            }
            Request::OpenSheet => {
                client.require_group(&group)?;
                self.web.check_sheet()?;
                to_value(self.web.open(privilege_of(client)).await?)?
            }
            Request::Devices => to_value(mesh?.list_devices().await?)?,
            Request::AddDevice { device } => {
                client.require_root()?;
                to_value(mesh?.add_device(device).await?)?
            }
            Request::RemoveDevice { name } => {
                client.require_root()?;
                to_value(mesh?.remove_device(&name).await?)?
            }
            Request::Gateways => to_value(
                mesh?
                    .engine
                    .call(|engine| admin::gateways(&engine.node))
                    .await?,
            )?,
            Request::Invites => to_value(invites(mesh?).await?)?,
            Request::Admin { request } => {
                client.require_root()?;
                to_value(order(mesh?, request).await?)?
            }
            Request::Channels => to_value(channel_move::channels(mesh?).await?)?,
            Request::MoveChannel { request } => {
                client.require_root()?;
                to_value(channel_move::move_mesh(mesh?, request).await?)?
            }
            Request::Doctor => to_value(findings(mesh?, self.web.problems()).await?)?,
            Request::Members => to_value(members(&mesh?).await?)?,
            Request::Timeline => to_value(mesh?.journal.lock().timeline(crate::sys::now()))?,
            Request::Survey => to_value(survey(mesh?).await?)?,
            Request::Speed { member } => to_value(mesh?.speed(member).await?)?,
            Request::EditSite { edit } => {
                client.require_root()?;
                to_value(mesh?.edit_site(edit).await?)?
            }
            Request::Routes => to_value(
                mesh?
                    .engine
                    .call(|engine| views::routes(&engine.node))
                    .await?,
            )?,
            Request::Groups => to_value(
                mesh?
                    .engine
                    .call(|engine| views::groups(&engine.node))
                    .await?,
            )?,
            Request::Trace { member } => to_value(trace(mesh?, member).await?)?,
        })
    }
}
