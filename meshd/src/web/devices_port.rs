//! The map and the chat page for this host's own devices. A device is known by its source address,
//! which WireGuard has proven, and which the mesh lets nobody else use.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::Extension;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;

use super::guard::{self, Refusal};
use super::guest_sessions::Identity;
use super::listener::{self, ConnectionLimits, Ends};
use super::{Listening, Privilege, Web, off, organiser, report};
use crate::chat::content::GuestId;
use crate::mesh::Mesh;

/// Any member can connect, to be refused, and so has a share like a device's.
const DEVICES: ConnectionLimits = ConnectionLimits {
    total: 256,
    per_address: 16,
};

/// The device at `address`, if it is this host's, and this host's name.
async fn identify(mesh: Mesh, address: IpAddr) -> Option<(Identity, String)> {
    let look = move |node: &meshcore::Node| {
        let device = node
            .device_at(address)
            .filter(|device| device.host == node.me().id)?;
        let identity = Identity {
            nickname: device.name.to_string(),
            id: GuestId(meshcore::hash(
                "meshd device in chat",
                &[&device.ipv6.octets()],
            )),
            address,
        };
        Some((
            identity,
            format!("{}.{}", node.me().name, crate::dns::DOMAIN),
        ))
    };
    mesh.engine
        .call(move |engine| look(&engine.node))
        .await
        .ok()?
}

async fn admit(
    State(web): State<Arc<Web>>,
    Extension(ends): Extension<Ends>,
    mut request: Request,
    next: Next,
) -> Response {
    let found = async { identify(web.mesh().ok()?, ends.peer).await };
    let Some((device, name)) = found.await else {
        return guard::harden(Refusal::forbidden(
            "This page is for this host's own devices.",
        ));
    };
    if !guard::is_our_host(request.headers(), ends.local, &[&name]) {
        return guard::harden(Refusal::forbidden("That is not this page's address."));
    } else if let Err(refusal) = guard::check_origin(request.headers()) {
        return guard::harden(refusal);
    }
    request.extensions_mut().insert(Privilege::Device);
    request.extensions_mut().insert(device);
    guard::harden(next.run(request).await)
}

impl Web {
    pub(super) async fn serve_devices(self: &Arc<Self>) {
        let mut restarts = self.mesh.clone();
        loop {
            let mesh = restarts.borrow_and_update().clone();
            let serving = async {
                let Some(mesh) = mesh else {
                    return off(&self.devices).await;
                };
                loop {
                    self.serve_while_unchanged(&mesh).await?;
                }
            };
            tokio::select! {
                () = report(&self.devices, serving, "devices.page_port") => {}
                _ = restarts.changed() => {}
            }
        }
    }

    /// The socket is tied to the mesh interface, so no packet from elsewhere can claim a device's
    /// address.
    async fn serve_while_unchanged(self: &Arc<Self>, mesh: &Mesh) -> Result<()> {
        let mut has_devices = mesh.has_devices.subscribe();
        let mut settings = mesh.settings.subscribe();
        let mut host_state = mesh.host_state.clone();
        let index = host_state.borrow().tunnel_index;
        let is_wanted = *has_devices.borrow();
        let tunnel = settings.borrow().tunnel.name.clone();
        let port = settings.borrow().devices.page_port();
        let serving = async {
            if !is_wanted {
                return off(&self.devices).await;
            }
            let listener = listener::bind_interface(&tunnel, port)
                .with_context(|| format!("the devices' page cannot listen on port {port}"))?;
            self.devices
                .send_replace(Listening::On(listener.local_addr()?));
            let routes = organiser::pages().layer(from_fn_with_state(self.clone(), admit));
            listener::serve(listener, routes.with_state(self.clone()), DEVICES).await
        };
        tokio::select! {
            ended = serving => ended,
            _ = has_devices.changed() => Ok(()),
            _ = settings.changed() => Ok(()),
            changed = async { host_state.wait_for(|now| now.tunnel_index != index).await.map(drop) } => Ok(changed?),
        }
    }
}
