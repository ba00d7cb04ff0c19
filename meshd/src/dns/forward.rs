//! Passing a query to the first of several name servers that can answer it.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use simple_dns::{RCODE, header_buffer};
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::watch;

use super::{LONGEST_DATAGRAM, PORT, read_framed, write_framed};

/// The next server is asked when this one has been silent for so long. Its answer still counts.
const STAGGER: Duration = Duration::from_millis(400);
const MOST_SERVERS: usize = 6;

/// Remembers the server that last gave an answer, which is asked first.
#[derive(Clone, Default)]
pub struct Servers(Arc<watch::Sender<Option<SocketAddr>>>);

/// The name servers in /etc/resolv.conf.
pub fn system_servers() -> Vec<SocketAddr> {
    servers_in("/etc/resolv.conf")
}

/// The name servers in a file of that form.
pub fn servers_in(path: &str) -> Vec<SocketAddr> {
    let text = std::fs::read(path).unwrap_or_default();
    listed_in(&String::from_utf8_lossy(&text))
}

fn listed_in(text: &str) -> Vec<SocketAddr> {
    let server = |line: &str| {
        let word = line.strip_prefix("nameserver")?.split_whitespace().next()?;
        let Some((address, zone)) = word.split_once('%') else {
            return Some((word.parse::<IpAddr>().ok()?, PORT).into());
        };
        let scope = zone
            .parse()
            .or_else(|_| nix::net::if_::if_nametoindex(zone))
            .ok()?;
        Some(SocketAddrV6::new(address.parse().ok()?, PORT, 0, scope).into())
    };
    text.lines().filter_map(server).collect()
}

async fn ask(server: SocketAddr, query: &[u8], over_tcp: bool) -> Result<Vec<u8>> {
    if over_tcp {
        let mut stream = TcpStream::connect(server).await?;
        write_framed(&mut stream, query).await?;
        return read_framed(&mut stream).await;
    }
    let socket = UdpSocket::bind(if server.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    })
    .await?;
    socket.connect(server).await?;
    socket.send(query).await?;
    loop {
        let mut answer = Vec::with_capacity(LONGEST_DATAGRAM);
        socket.recv_buf(&mut answer).await?;
        if answer.get(..2) == query.get(..2) {
            return Ok(answer);
        }
    }
}

/// Whether an answer is about the name, and not about the server's own trouble.
fn is_conclusive(answer: &[u8]) -> bool {
    header_buffer::rcode(answer).is_ok_and(|code| {
        !matches!(
            code,
            RCODE::ServerFailure | RCODE::Refused | RCODE::NotImplemented
        )
    })
}

impl Servers {
    /// The first conclusive answer, or else the last of any kind. It waits for ever for a silent
    /// server.
    pub async fn ask(
        &self,
        mut servers: Vec<SocketAddr>,
        query: &[u8],
        over_tcp: bool,
    ) -> Option<Vec<u8>> {
        let preferred = *self.0.borrow();
        servers.sort_by_key(|&server| Some(server) != preferred);
        let mut unasked = servers.into_iter().take(MOST_SERVERS);
        let mut asked = FuturesUnordered::new();
        let mut inconclusive = None;
        loop {
            asked.extend(
                (unasked.next())
                    .map(|server| async move { (server, ask(server, query, over_tcp).await) }),
            );
            match tokio::time::timeout(STAGGER, asked.next()).await {
                Ok(Some((server, Ok(answer)))) if is_conclusive(&answer) => {
                    self.0.send_replace(Some(server));
                    return Some(answer);
                }
                Ok(Some((_, Ok(answer)))) => inconclusive = Some(answer),
                Ok(None) => return inconclusive,
                Ok(Some((_, Err(_)))) | Err(_) => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_server_too_many_is_not_asked() {
        let mut sockets = Vec::new();
        for _ in 0..=MOST_SERVERS {
            sockets.push(UdpSocket::bind("127.0.0.1:0").await.unwrap());
        }
        let addresses = Vec::from_iter(sockets.iter().map(|socket| socket.local_addr().unwrap()));
        let [query, refusal] = [0, 5].map(|code| [7, 7, 0, code, 0, 0, 0, 0, 0, 0, 0, 0]);
        let refuse = async {
            for socket in &sockets[..MOST_SERVERS] {
                let (_, asker) = socket.recv_from(&mut [0; 12]).await.unwrap();
                socket.send_to(&refusal, asker).await.unwrap();
            }
        };
        let servers = Servers::default();
        let asking = tokio::time::timeout(STAGGER * 50, servers.ask(addresses, &query, false));
        let (answer, ()) = tokio::join!(asking, refuse);
        assert_eq!(answer, Ok(Some(refusal.to_vec())));
    }

    #[test]
    fn every_form_of_a_name_server_is_read() {
        let text = "# nameserver 1.1.1.1\nnameserver 192.0.2.1 # home\r\nnameserver\t::1\nnameserver fe80::1%lo\nnameserver x\n";
        let servers: Vec<_> = listed_in(text).iter().map(ToString::to_string).collect();
        assert_eq!(servers, ["192.0.2.1:53", "[::1]:53", "[fe80::1%1]:53"]);
    }
}
