//! Asking the host's own name servers past the mesh. A host that uses an uplink sends its queries
//! there, but must find its distant peers before it can reach one.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::{join, select_ok};
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, TYPE};
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;

use crate::dns;
use crate::linux::{BYPASS_MARK, sys};

const TIMEOUT: Duration = Duration::from_secs(3);

/// Those in resolv.conf, and those that systemd-resolved asks in its turn.
pub fn own_servers() -> Vec<IpAddr> {
    let behind_stub = dns::servers_in("/run/systemd/resolve/resolv.conf");
    let all = dns::system_servers().into_iter().chain(behind_stub);
    all.map(|server| server.ip())
        .filter(|server| !server.is_loopback())
        .collect()
}

async fn ask(server: SocketAddr, name: &str, kind: TYPE) -> Result<Vec<IpAddr>> {
    let mut query = Packet::new_query(sys::random()?.u32() as u16);
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    query.questions.push(Question::new(
        Name::new(name)?,
        kind.into(),
        CLASS::IN.into(),
        false,
    ));
    let socket = Socket::new(Domain::for_address(server), Type::DGRAM, None)?;
    socket.set_mark(BYPASS_MARK)?;
    socket.set_nonblocking(true)?;
    socket.connect(&server.into())?;
    let socket = UdpSocket::from_std(socket.into())?;
    socket.send(&query.build_bytes_vec()?).await?;
    let mut bytes = Vec::with_capacity(1500);
    tokio::time::timeout(TIMEOUT, socket.recv_buf(&mut bytes)).await??;
    let answer = Packet::parse(&bytes)?;
    let addresses = Vec::from_iter(answer.answers.iter().filter_map(
        |record| match &record.rdata {
            RData::A(a) => Some(IpAddr::from(Ipv4Addr::from(a.address))),
            RData::AAAA(aaaa) => Some(Ipv6Addr::from(aaaa.address).into()),
            _ => None,
        },
    ));
    ensure!(answer.id() == query.id() && !addresses.is_empty());
    Ok(addresses)
}

/// The addresses of `name` in both families, from whichever server has any first.
pub async fn look_up(name: &str) -> Vec<IpAddr> {
    let servers = own_servers();
    let first_answer = async |kind| {
        let queries = Vec::from_iter(
            (servers.iter()).map(|&server| Box::pin(ask((server, dns::PORT).into(), name, kind))),
        );
        if queries.is_empty() {
            return Vec::new();
        }
        select_ok(queries)
            .await
            .map(|(found, _)| found)
            .unwrap_or_default()
    };
    let (ipv6, ipv4) = join(first_answer(TYPE::AAAA), first_answer(TYPE::A)).await;
    [ipv6, ipv4].concat()
}
