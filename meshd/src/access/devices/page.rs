//! The map and the chat page for this host's own devices. A device is known by its source address,
//! which WireGuard has proven, and which the mesh lets nobody else use.

use std::net::IpAddr;

use anyhow::{Context, Result};
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::{Extension, Router};
use tokio::sync::watch;

use super::Devices;
use crate::chat::content::GuestId;
use crate::chat::page::guests::Identity;
use crate::host::Host;
use crate::host::current::Current;
use crate::limits::connections::ConnectionLimits;
use crate::web::guard::{self, Refusal};
use crate::web::listener::{self, Ends};
use crate::web::listening::{Listening, off, report};
use crate::web::privilege::Privilege;

/// Any member can connect, to be refused, and so has a share like a device's.
const DEVICES: ConnectionLimits = ConnectionLimits {
    total: 256,
    per_peer: 16,
};

/// The device at `address`, if it is this host's, and this host's name.
async fn identify(host: Host, address: IpAddr) -> Option<(Identity, String)> {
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
    host.node(move |node| look(node)).await.ok()?
}

async fn admit(
    State(devices): State<Current<Devices>>,
    Extension(ends): Extension<Ends>,
    mut request: Request,
    next: Next,
) -> Response {
    let found = async { identify(devices.get().ok()?.host, ends.peer).await };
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

/// It outlasts the mesh's restarts.
pub struct DevicesPage {
    pub devices: Current<Devices>,
    pub listening: watch::Sender<Listening>,
}

impl DevicesPage {
    /// `pages` are the organiser's, of which a device has what its privilege allows.
    pub async fn serve(&self, pages: impl Fn() -> Router) {
        let mut restarts = self.devices.restarts();
        loop {
            let devices = self.devices.get();
            let serving = async {
                let Ok(devices) = devices else {
                    return off(&self.listening).await;
                };
                loop {
                    self.serve_while_unchanged(&devices, &pages).await?;
                }
            };
            tokio::select! {
                () = report(&self.listening, serving, "devices.page_port") => {}
                _ = restarts.changed() => {}
            }
        }
    }

    /// The socket is tied to the mesh interface, so no packet from elsewhere can claim a device's
    /// address.
    async fn serve_while_unchanged(
        &self,
        devices: &Devices,
        pages: impl Fn() -> Router,
    ) -> Result<()> {
        let mut has_devices = devices.has_any.subscribe();
        let mut settings = devices.host.settings.subscribe();
        let mut interface_state = devices.host.interfaces.clone();
        let index = interface_state.borrow().tunnel_index;
        let is_wanted = *has_devices.borrow();
        let tunnel = settings.borrow().tunnel.name.clone();
        let port = settings.borrow().devices.page_port();
        let serving = async {
            if !is_wanted {
                return off(&self.listening).await;
            }
            let listener = listener::bind_interface(&tunnel, port)
                .with_context(|| format!("the devices' page cannot listen on port {port}"))?;
            self.listening
                .send_replace(Listening::On(listener.local_addr()?));
            let routes = pages().layer(from_fn_with_state(self.devices.clone(), admit));
            listener::serve(listener, routes, DEVICES).await
        };
        tokio::select! {
            ended = serving => ended,
            _ = has_devices.changed() => Ok(()),
            _ = settings.changed() => Ok(()),
            changed = async { interface_state.wait_for(|now| now.tunnel_index != index).await.map(drop) } => Ok(changed?),
        }
    }
}
