//! Keeping the resolver listening on this host's mesh address, which a clash can change.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;

use super::{Audience, Resolver};
use crate::dns;
use crate::host::Host;
use crate::problems::Task;

const RETRY: Duration = Duration::from_secs(2);

pub async fn follow(host: Host) -> Result<()> {
    let settings = host.settings.borrow().clone();
    let mut interface_state = host.interfaces.clone();
    if !settings.dns.enabled || !settings.tunnel.enabled {
        return std::future::pending().await;
    }
    let servers = dns::Servers::default();
    let serve = |address, audience| {
        Resolver {
            engine: host.engine.clone(),
            upstream: settings.dns.upstream.0.clone(),
            servers: servers.clone(),
            audience,
        }
        .serve(address)
    };
    loop {
        let address = interface_state.borrow_and_update().ipv4;
        let on_mesh = address
            .map(|listen_at| serve(SocketAddr::from((listen_at, dns::PORT)), Audience::Members));
        let listeners = on_mesh.into_iter().chain(
            settings
                .dns
                .listen
                .0
                .map(|listen_at| serve(listen_at, Audience::Anyone)),
        );
        host.problems.set_failure(Task::Resolver, None);
        let failure = tokio::select! {
            Err(error) = futures_util::future::try_join_all(listeners) => error,
            _ = async { interface_state.wait_for(|now| now.ipv4 != address).await.map(drop) } => continue,
        };
        host.problems
            .set_failure(Task::Resolver, Some(format!("{failure:#}")));
        tokio::time::sleep(RETRY).await;
    }
}
