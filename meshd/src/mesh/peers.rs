//! The socket for distant peers, and looking up their addresses.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use meshcore::{Interface, InterfaceId};

use super::Mesh;
use crate::engine::Socket;
use crate::settings::Peer;

const RETRY: Duration = Duration::from_secs(3);
const REFRESH: Duration = Duration::from_secs(30);
/// Addresses called for one name.
const ADDRESSES: usize = 2;

/// Call before the engine has any other interface.
pub async fn open(mesh: &Mesh) -> Result<()> {
    let settings = mesh.settings.borrow().clone();
    if !settings.has_distant_peers() {
        return Ok(());
    }
    let port = settings.peer_port();
    let socket = Socket::open_distant(port, settings.tunnel.offloads).with_context(|| {
        format!("cannot use UDP port {port} for distant peers; change `link.peer_port`")
    })?;
    let interface = Interface {
        id: InterfaceId::DISTANT,
        address: Ipv6Addr::UNSPECIFIED,
        mtu: 1500,
        mac: None,
    };
    mesh.engine
        .call(move |engine| engine.attach(interface, socket))
        .await
}

/// As the socket for both families reports senders.
fn mapped(address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(ip) => SocketAddr::new(ip.to_ipv6_mapped().into(), address.port()),
        IpAddr::V6(_) => address,
    }
}

pub async fn follow(mesh: Mesh) -> Result<()> {
    let mut settings = mesh.settings.subscribe();
    let mut known = BTreeMap::<Peer, Vec<SocketAddr>>::new();
    loop {
        let peers = settings.borrow_and_update().link.peers.0.clone();
        let mut failure = None;
        known.retain(|peer, _| peers.contains(peer));
        for peer in peers {
            // A name that stops resolving keeps its last address: the way to the name server may be
            // this very peer.
            match tokio::net::lookup_host((peer.host.clone(), peer.port)).await {
                Ok(found) => drop(known.insert(peer, found.take(ADDRESSES).map(mapped).collect())),
                Err(error) => {
                    failure = Some(format!("cannot look up the peer {}: {error}", peer.host))
                }
            }
            let addresses = known.values().flatten().copied().collect();
            mesh.engine
                .call(|engine| engine.node.set_peers(addresses))
                .await?;
        }
        if known.is_empty() {
            mesh.engine
                .call(|engine| engine.node.set_peers(Vec::new()))
                .await?;
        }
        let pause = if failure.is_some() { RETRY } else { REFRESH };
        mesh.problems.peers.send_replace(failure);
        tokio::time::timeout(pause, settings.changed()).await.ok();
    }
}
