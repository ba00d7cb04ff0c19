//! The answering end.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use meshcore::identity::NodeId;
use socket2::{SockRef, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::admission::Admission;
use super::{CONNECT_TIME, PICTURE_TIME, PORT, Reply, Request, speed};
use crate::directory::site::PictureHash;
use crate::limits::connections::{ConnectionLimits, Connections};
use crate::linux::sys;

/// Connections at once, and those of one member. Further ones are closed.
const CONNECTIONS: ConnectionLimits = ConnectionLimits {
    total: 16,
    per_peer: 3,
};

/// What the responder needs of the daemon.
pub trait Source: Sync {
    fn member_at(&self, address: IpAddr) -> impl Future<Output = Option<NodeId>> + Send;

    fn picture(&self, hash: PictureHash) -> impl Future<Output = Option<Vec<u8>>> + Send;
}

struct Server<'a, H> {
    host: &'a H,
    interface: &'a str,
    admission: Mutex<Admission>,
}

/// Ends only if the port cannot be used.
pub async fn serve(host: &impl Source, interface: &str) -> Result<()> {
    let listen = || {
        let socket = sys::interface_socket(interface, Type::STREAM)?;
        socket.set_reuse_address(true)?;
        socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, PORT)).into())?;
        socket.listen(CONNECTIONS.total as i32)?;
        TcpListener::from_std(socket.into())
    };
    let listener =
        listen().with_context(|| format!("cannot use TCP port {PORT} on {interface}"))?;
    let server = &Server {
        host,
        interface,
        admission: Mutex::default(),
    };
    let mut connections = FuturesUnordered::new();
    let open = Connections::default();
    loop {
        tokio::select! {
            Some(()) = connections.next() => {}
            accepted = listener.accept() => {
                let (stream, from) = accepted.context("cannot accept a connection")?;
                if let Some(member) = host.member_at(from.ip()).await
                    && let Some(permit) = open.admit(member, CONNECTIONS)
                {
                    connections.push(permit.during(async move {
                        if let Err(error) = server.answer(stream, member).await {
                            tracing::debug!("a request of {member} failed: {error:#}");
                        }
                    }));
                }
            }
        }
    }
}

impl<H: Source> Server<'_, H> {
    fn admission(&self) -> MutexGuard<'_, Admission> {
        self.admission
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    async fn answer(&self, mut stream: TcpStream, member: NodeId) -> Result<()> {
        let request = Request::parse(timeout(CONNECT_TIME, stream.read_u8()).await??);
        let admit = |request| self.admission().admit(sys::now(), member, request);
        let reply = request.map_or(Reply::REFUSED, admit);
        let Some(request) = request.filter(|_| reply == Reply::ACCEPTED) else {
            return Ok(stream.write_u8(reply).await?);
        };
        if request != Request::Picture {
            // What is still unsent when a step ends must not go on taking air.
            SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        }
        match request {
            Request::Echo => speed::echo(self.interface, stream).await,
            Request::Sink => speed::sink(stream).await,
            Request::Source => {
                let sent = speed::source(stream).await;
                self.admission().end_test(member);
                sent
            }
            Request::Picture => timeout(PICTURE_TIME, self.send_picture(stream)).await?,
        }
    }

    async fn send_picture(&self, mut stream: TcpStream) -> Result<()> {
        let mut hash = PictureHash::default();
        stream.read_exact(&mut hash).await?;
        let Some(bytes) = self.host.picture(hash).await else {
            return Ok(stream.write_u8(Reply::REFUSED).await?);
        };
        stream.write_u8(Reply::ACCEPTED).await?;
        Ok(stream.write_all(&bytes).await?)
    }
}
