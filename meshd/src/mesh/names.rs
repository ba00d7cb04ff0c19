//! Keeping the resolver listening on this host's mesh address, which a clash can change.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;

use super::Mesh;
use crate::dns::{self, Audience, Resolver};

const RETRY: Duration = Duration::from_secs(2);

pub async fn follow(mesh: Mesh) -> Result<()> {
    let settings = mesh.settings.borrow().clone();
    let mut host_state = mesh.host_state.clone();
    if !settings.dns.enabled || !settings.tunnel.enabled {
        return std::future::pending().await;
    }
    let servers = dns::Servers::default();
    let serve = |address, audience| {
        Resolver {
            engine: mesh.engine.clone(),
            upstream: settings.dns.upstream.0.clone(),
            servers: servers.clone(),
            audience,
        }
        .serve(address)
    };
    loop {
        let address = host_state.borrow_and_update().ipv4;
        let on_mesh = address
            .map(|listen_at| serve(SocketAddr::from((listen_at, dns::PORT)), Audience::Members));
        let listeners = on_mesh.into_iter().chain(
            settings
                .dns
                .listen
                .0
                .map(|listen_at| serve(listen_at, Audience::Anyone)),
        );
        mesh.problems.resolver.send_replace(None);
        let failure = tokio::select! {
            Err(error) = futures_util::future::try_join_all(listeners) => error,
            _ = async { host_state.wait_for(|now| now.ipv4 != address).await.map(drop) } => continue,
        };
        mesh.problems
            .resolver
            .send_replace(Some(format!("{failure:#}")));
        tokio::time::sleep(RETRY).await;
    }
}
