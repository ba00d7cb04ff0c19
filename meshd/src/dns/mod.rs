//! The resolver for `NAME.mesh`. Other names pass from a host that uses an uplink to its gateway,
//! and on from there.

mod forward;
pub mod listeners;
pub mod own_servers;
mod resolved;
pub mod zone;

pub use self::forward::{Servers, servers_in, system_servers};
pub use self::resolved::Registration;
pub use self::zone::DOMAIN;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use simple_dns::RCODE;
use socket2::{Domain, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::zone::Lookup;
use crate::engine::Handle;
use crate::limits::connections::{ConnectionLimits, Connections};
use crate::linux::sys;

pub const PORT: u16 = 53;
/// Only root may bind a lower port, unless the system is set otherwise.
const FIRST_USER_PORT: u16 = 1024;
/// Queries and connections being served. Further queries are dropped, and connections closed.
const AT_ONCE: usize = 128;
/// The share of those that one other host may have.
const AT_ONCE_OF_ONE: usize = 48;
/// In place of [`AT_ONCE`] for guests. At a gateway, their queries are part of their host's share.
const AT_ONCE_OF_GUESTS: usize = 32;
const LONGEST_DATAGRAM: usize = 4096;
/// After this the asker is told of a server failure. The C library gives up after 5 s.
const UPSTREAM_TIMEOUT: Duration = Duration::from_secs(4);
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Resolver {
    pub engine: Handle,
    /// Where a gateway sends other names, if not to the servers in resolv.conf.
    pub upstream: Vec<IpAddr>,
    pub servers: Servers,
    pub audience: Audience,
}

/// Whom a resolver answers.
#[derive(Clone)]
pub enum Audience {
    /// It listens on the mesh address, where only members and their devices are answered.
    Members,
    Anyone,
    Guests(Arc<GuestZone>),
}

/// What a guest at an address is told in answer to a query.
pub type GuestZone = dyn Fn(IpAddr, &[u8]) -> Option<Lookup> + Send + Sync;

enum Next {
    /// Their addresses, starting with the one that carries our traffic.
    Gateways(Vec<Ipv4Addr>),
    /// With our own address.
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

/// Who should be asked about a name outside the mesh. This host's devices, and its guests if they
/// come this far, use any approved uplink, its own included. A phone sends every name into its
/// tunnel, so without an uplink its host looks them up.
fn next(node: &mut meshcore::Node, asker: IpAddr, is_guest: bool) -> Next {
    let me = node.me().id;
    let member = node.member_at(asker).map(|member| member.id);
    let mut gateways: Vec<_> = node.uplinks().map(|offer| offer.gateway).collect();
    gateways.dedup();
    let is_other_member = member.is_some_and(|id| id != me);
    let is_behind_us = is_guest || (!is_other_member && node.device_at(asker).is_some());
    if (is_other_member || is_behind_us) && gateways.contains(&me) {
        return Next::Upstream(node.me().ipv4);
    }
    if is_behind_us && !is_guest && gateways.is_empty() {
        return Next::Upstream(node.me().ipv4);
    }
    let is_this_host = member == Some(me) || asker.is_loopback();
    if gateways.is_empty() || !(is_behind_us || (is_this_host && node.config().use_uplink)) {
        return Next::Nobody;
    }
    let chosen = node.choose_uplink(sys::now());
    let has_ipv4_uplink = node.uplinks().any(|offer| offer.network.addr().is_ipv4());
    if chosen.is_none() && has_ipv4_uplink {
        return Next::Wait;
    }
    gateways.sort_by_key(|&gateway| Some(gateway) != chosen);
    Next::Gateways(
        gateways
            .into_iter()
            .filter_map(|id| Some(node.member(id)?.ipv4))
            .collect(),
    )
}

impl Resolver {
    fn upstream_servers(&self, ours: Ipv4Addr) -> Vec<SocketAddr> {
        let mut servers: Vec<_> = self.upstream.iter().map(|&ip| (ip, PORT).into()).collect();
        if servers.is_empty() {
            servers = system_servers();
        }
        servers.retain(|server| server.ip() != ours);
        servers
    }

    /// Returns another server's answer, or else the code to answer with.
    async fn pass_on(&self, asker: IpAddr, query: &[u8], over_tcp: bool) -> Result<Vec<u8>, RCODE> {
        let is_guest = matches!(self.audience, Audience::Guests(_));
        let servers = loop {
            match self
                .engine
                .call(move |engine| next(&mut engine.node, asker, is_guest))
                .await
            {
                Ok(Next::Gateways(all)) => {
                    break all.into_iter().map(|ip| (ip, PORT).into()).collect();
                }
                Ok(Next::Upstream(ours)) => break self.upstream_servers(ours),
                Ok(Next::Wait) => sleep(Duration::from_millis(50)).await,
                Ok(Next::Nobody) | Err(_) => return Err(RCODE::Refused),
            }
        };
        (self.servers.ask(servers, query, over_tcp).await).ok_or(RCODE::ServerFailure)
    }

    async fn answer(&self, asker: IpAddr, query: Vec<u8>, over_tcp: bool) -> Option<Vec<u8>> {
        let lookup = if let Audience::Guests(look_up) = &self.audience {
            look_up(asker, &query)
        } else {
            let is_for_anyone = matches!(self.audience, Audience::Anyone) || asker.is_loopback();
            let query = query.clone();
            let lookup = self.engine.call(move |engine| {
                // Linux takes packets for the mesh address from any interface, such as the guests'.
                let is_welcome = is_for_anyone || engine.node.member_at(asker).is_some();
                is_welcome.then(|| zone::look_up(&engine.node, &query))?
            });
            lookup.await.ok()?
        };
        match lookup? {
            Lookup::Answer(answer) => Some(answer),
            Lookup::Foreign => {
                match timeout(UPSTREAM_TIMEOUT, self.pass_on(asker, &query, over_tcp)).await {
                    Ok(Ok(answer)) => Some(answer),
                    Ok(Err(code)) => zone::failure(&query, code),
                    Err(_) => zone::failure(&query, RCODE::ServerFailure),
                }
            }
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
        let is_for_guests = matches!(self.audience, Audience::Guests(_));
        let (at_once, other_cure) = match is_for_guests {
            true => (AT_ONCE_OF_GUESTS, ""),
            false => (AT_ONCE, ", or set `dns.enabled` to false"),
        };
        let explain = |error: std::io::Error| {
            let failure = format!("the resolver cannot listen on {address}: {error}");
            match error.kind() {
                std::io::ErrorKind::AddrInUse => anyhow!("{failure}; free that port{other_cure}"),
                _ => anyhow!(failure),
            }
        };
        let udp = Arc::new(UdpSocket::from_std(
            bind(address, Type::DGRAM).map_err(explain)?.into(),
        )?);
        // Our own answers always fit a datagram, so where another server has the TCP port we do
        // without. Not so for guests, whose connections would be led to that server.
        let tcp = bind(address, Type::STREAM).and_then(|socket| {
            socket
                .listen(16)
                .and_then(|()| TcpListener::from_std(socket.into()))
        });
        let tcp = match tcp {
            Err(error) if is_for_guests => return Err(explain(error)),
            tcp => tcp,
        };
        let mut tasks = JoinSet::new();
        let askers = Connections::default();
        let admit = |asker: IpAddr, total: usize| {
            let is_this_host = asker.is_loopback() || asker == address.ip();
            let per_peer = if is_this_host {
                total
            } else {
                total * AT_ONCE_OF_ONE / AT_ONCE
            };
            askers.admit(asker, ConnectionLimits { total, per_peer })
        };
        let mut buffer = vec![0; LONGEST_DATAGRAM];
        loop {
            let resolver = self.clone();
            tokio::select! {
                Some(_) = tasks.join_next() => {}
                received = udp.recv_from(&mut buffer) => if let Ok((len, from)) = received && let Some(permit) = admit(from.ip(), at_once) {
                    let (query, udp) = (buffer[..len].to_vec(), udp.clone());
                    tasks.spawn(permit.during(async move {
                        let answer = resolver.answer(from.ip(), query, false).await?;
                        udp.send_to(&answer, from).await.ok().map(drop)
                    }));
                },
                Some((stream, from)) = async { tcp.as_ref().ok()?.accept().await.ok() } => if let Some(permit) = admit(from.ip(), at_once / 2) {
                    tasks.spawn(permit.during(async move {
                        timeout(CONNECTION_LIFETIME, resolver.converse(from.ip(), stream)).await.ok()?
                    }));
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
