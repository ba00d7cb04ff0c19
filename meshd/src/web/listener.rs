//! HTTP connections, bounded in number, size and time.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::extract::DefaultBodyLimit;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::limits::connections::{ConnectionLimits, Connections};
use crate::settings::InterfaceName;

const HEAD_BYTES: usize = 16_384;
/// Room for the longest message, which escaping may multiply by six.
const BODY_BYTES: usize = 32_768;
/// For a request's head to arrive, which also ends an idle connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// After this a connection takes no new request, and the one under way has [`GRACE`] to end.
const LIFETIME: Duration = Duration::from_secs(120);
const GRACE: Duration = Duration::from_secs(30);
/// The same for a connection that carries a file.
const TRANSFER_GRACE: Duration = Duration::from_secs(1800);

/// A connection's two ends.
#[derive(Clone, Copy)]
pub struct Ends {
    pub local: SocketAddr,
    pub peer: IpAddr,
}

/// Lets a request keep its connection for as long as a file may take.
#[derive(Clone, Default)]
pub struct Transfer(Arc<AtomicBool>);

impl Transfer {
    pub fn begin(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub fn bind(
    address: SocketAddr,
    interface: Option<&InterfaceName>,
) -> std::io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    interface
        .map(|name| socket.bind_device(Some(name.as_str().as_bytes())))
        .transpose()?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    // All of a host's guests may call at once, and one that finds the queue full waits a second.
    socket.listen(512)?;
    TcpListener::from_std(socket.into())
}

/// Listens on every address of one interface: in both families, or in IPv4 alone on a kernel
/// without IPv6.
pub fn bind_interface(interface: &InterfaceName, port: u16) -> std::io::Result<TcpListener> {
    let bind = |any: IpAddr| bind((any, port).into(), Some(interface));
    bind(Ipv6Addr::UNSPECIFIED.into()).or_else(|_| bind(Ipv4Addr::UNSPECIFIED.into()))
}

async fn converse(stream: TcpStream, routes: Router, peer: IpAddr, keep_alive: bool) -> Option<()> {
    let local = stream.local_addr().ok()?;
    let ends = Ends {
        local: (local.ip().to_canonical(), local.port()).into(),
        peer,
    };
    stream.set_nodelay(true).ok()?;
    let transfer = Transfer::default();
    let routes = TowerToHyperService::new(routes);
    let service = hyper::service::service_fn(|mut request: hyper::Request<_>| {
        request.extensions_mut().insert(ends);
        request.extensions_mut().insert(transfer.clone());
        hyper::service::Service::call(&routes, request)
    });
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .keep_alive(keep_alive)
        .max_buf_size(HEAD_BYTES);
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
    timeout(LIFETIME, connection.as_mut()).await.err()?;
    connection.as_mut().graceful_shutdown();
    timeout(GRACE, connection.as_mut()).await.err()?;
    transfer.0.load(Ordering::Relaxed).then_some(())?;
    timeout(TRANSFER_GRACE, connection).await.ok()?.ok()
}

/// Never ends. Connections beyond the `limits` are closed, and dropping it closes all.
pub async fn serve(listener: TcpListener, routes: Router, limits: ConnectionLimits) -> Result<()> {
    let routes = routes.layer(DefaultBodyLimit::max(BODY_BYTES));
    let mut connections = JoinSet::new();
    let open = Connections::default();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept() => {
                let Ok((stream, peer)) = accepted else {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let peer = peer.ip().to_canonical();
                if let Some(permit) = open.admit(peer, limits) {
                    // A browser keeps six idle connections, which in a crowd would shut others out.
                    let keep_alive = open.count() <= limits.total / 2;
                    let served = converse(stream, routes.clone(), peer, keep_alive);
                    connections.spawn(permit.during(served));
                }
            }
        }
    }
}
