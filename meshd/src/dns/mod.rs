//! The resolver for `NAME.mesh`. Other names pass from a host that uses an uplink to its gateway,
//! and on from there.

mod resolved;
pub mod zone;

pub use resolved::Registration;
pub use zone::DOMAIN;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::zone::Lookup;
use crate::engine::Handle;
use crate::sys;

pub const PORT: u16 = 53;
/// Only root may bind a lower port, unless the system is set otherwise.
const FIRST_USER_PORT: u16 = 1024;
/// Queries and connections being served. Further queries are dropped, and connections closed.
const AT_ONCE: usize = 128;
const LONGEST_DATAGRAM: usize = 4096;
const UPSTREAM_TIMEOUT: Duration = Duration::from_secs(3);
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Resolver {
    pub engine: Handle,
    /// Where a gateway sends other names, if not to the first server in resolv.conf.
    pub upstream: Option<IpAddr>,
    /// It listens on the mesh address, where only members are answered.
    pub is_on_mesh: bool,
}

enum Next {
    Gateway(Ipv4Addr),
    Upstream(Ipv4Addr),
    /// A gateway is being chosen.
    Wait,
    Nobody,
}

fn bind(address: SocketAddr, kind: Type) -> std::io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), kind, None)?;
    // SO_REUSEADDR lets us bind beside a dnsmasq that listens on every address. But whoever else
    // may bind the port could then share a UDP socket's queries, and answer them.
    let is_udp = kind == Type::DGRAM;
    socket.set_reuse_address(!is_udp || address.port() < FIRST_USER_PORT)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    if is_udp && address.port() >= first_unprivileged_port() {
        socket.set_reuse_address(false)?;
    }
    Ok(socket)
}

fn first_unprivileged_port() -> u16 {
    let setting = std::fs::read_to_string("/proc/sys/net/ipv4/ip_unprivileged_port_start");
    setting
        .ok()
        .and_then(|text| text.trim().parse().ok())
        .unwrap_or(FIRST_USER_PORT)
}

fn system_server(ours: Ipv4Addr) -> Option<IpAddr> {
    let text = std::fs::read_to_string("/etc/resolv.conf").ok()?;
    text.lines()
        .filter_map(|line| line.strip_prefix("nameserver")?.trim().parse().ok())
        .find(|&server| server != IpAddr::V4(ours))
}

async fn read_framed(stream: &mut TcpStream) -> Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

async fn write_framed(stream: &mut TcpStream, message: &[u8]) -> Result<()> {
    Ok(stream
        .write_all(&[&(message.len() as u16).to_be_bytes()[..], message].concat())
        .await?)
}

async fn relay(server: IpAddr, query: &[u8], over_tcp: bool) -> Result<Vec<u8>> {
    if over_tcp {
        let mut stream = TcpStream::connect((server, PORT)).await?;
        write_framed(&mut stream, query).await?;
        return read_framed(&mut stream).await;
    }
    let socket = UdpSocket::bind(if server.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    })
    .await?;
    let mut answer = Vec::with_capacity(LONGEST_DATAGRAM);
    socket.connect((server, PORT)).await?;
    socket.send(query).await?;
    socket.recv_buf(&mut answer).await?;
    Ok(answer)
}

impl Resolver {
    async fn next(&self, asker: IpAddr) -> Result<Next> {
        self.engine
            .call(move |engine| {
                let me = engine.node.me().id;
                let node = &mut engine.node;
                let member = node.member_at(asker).map(|member| member.id);
                let mut uplinks = node
                    .offers()
                    .iter()
                    .filter(|offer| offer.approved && offer.network.prefix_len() == 0)
                    .peekable();
                let any = uplinks.peek().is_some();
                let is_gateway = uplinks.any(|offer| offer.gateway == me);
                if member.is_some_and(|id| id != me) {
                    if is_gateway {
                        Next::Upstream(node.me().ipv4)
                    } else {
                        Next::Nobody
                    }
                } else if any
                    && node.config().use_uplink
                    && (member.is_some() || asker.is_loopback())
                {
                    node.choose_uplink(sys::now())
                        .and_then(|id| node.member(id))
                        .map_or(Next::Wait, |member| Next::Gateway(member.ipv4))
                } else {
                    Next::Nobody
                }
            })
            .await
    }

    async fn pass_on(&self, asker: IpAddr, query: &[u8], over_tcp: bool) -> Option<Vec<u8>> {
        let server = loop {
            match self.next(asker).await.ok()? {
                Next::Gateway(address) => break address.into(),
                Next::Upstream(ours) => break self.upstream.or_else(|| system_server(ours))?,
                Next::Wait => sleep(Duration::from_millis(50)).await,
                Next::Nobody => return None,
            }
        };
        relay(server, query, over_tcp).await.ok()
    }

    async fn answer(&self, asker: IpAddr, query: Vec<u8>, over_tcp: bool) -> Option<Vec<u8>> {
        let is_on_mesh = self.is_on_mesh;
        let look_up = move |node: &meshcore::Node, query: &[u8]| {
            // Linux takes packets for the mesh address from any interface, such as the guests'.
            let is_welcome = !is_on_mesh || asker.is_loopback() || node.member_at(asker).is_some();
            is_welcome.then(|| zone::look_up(node, query)).flatten()
        };
        let (lookup, query) = self
            .engine
            .call(move |engine| (look_up(&engine.node, &query), query))
            .await
            .ok()?;
        match lookup? {
            Lookup::Answer(answer) => Some(answer),
            Lookup::Foreign(refusal) => Some(
                timeout(UPSTREAM_TIMEOUT, self.pass_on(asker, &query, over_tcp))
                    .await
                    .ok()?
                    .unwrap_or(refusal),
            ),
        }
    }

    async fn converse(self, asker: IpAddr, mut stream: TcpStream) -> Option<()> {
        loop {
            let answer = self
                .answer(asker, read_framed(&mut stream).await.ok()?, true)
                .await?;
            write_framed(&mut stream, &answer).await.ok()?;
        }
    }

    /// Ends only with an error.
    pub async fn serve(self, address: SocketAddr) -> Result<()> {
        let cause = || {
            format!(
                "the resolver cannot listen on {address}; free that port, or set `dns.enabled` to false"
            )
        };
        let udp = Arc::new(UdpSocket::from_std(
            bind(address, Type::DGRAM).with_context(cause)?.into(),
        )?);
        // Our own answers always fit a datagram, so where another server has the TCP port we do
        // without.
        let tcp = bind(address, Type::STREAM).and_then(|socket| {
            socket
                .listen(16)
                .and_then(|()| TcpListener::from_std(socket.into()))
        });
        let mut tasks = JoinSet::new();
        let mut buffer = vec![0; LONGEST_DATAGRAM];
        loop {
            let resolver = self.clone();
            tokio::select! {
                Some(_) = tasks.join_next() => {}
                received = udp.recv_from(&mut buffer) => if let (Ok((len, from)), true) = (received, tasks.len() < AT_ONCE) {
                    let (query, udp) = (buffer[..len].to_vec(), udp.clone());
                    tasks.spawn(async move { udp.send_to(&resolver.answer(from.ip(), query, false).await?, from).await.ok().map(drop) });
                },
                Some((stream, from)) = async { tcp.as_ref().ok()?.accept().await.ok() } => if tasks.len() < AT_ONCE / 2 {
                    tasks.spawn(async move { timeout(CONNECTION_LIFETIME, resolver.converse(from.ip(), stream)).await.ok()? });
                },
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_other_socket_can_share_an_unprivileged_port() {
        let ours = bind((Ipv4Addr::LOCALHOST, 0).into(), Type::DGRAM).unwrap();
        let address = ours.local_addr().unwrap().as_socket().unwrap();
        drop(ours);
        let _ours = bind(address, Type::DGRAM).unwrap();
        let theirs = socket2::Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        theirs.set_reuse_address(true).unwrap();
        let refusal = theirs.bind(&address.into()).unwrap_err();
        assert_eq!(refusal.kind(), std::io::ErrorKind::AddrInUse);
    }
}
