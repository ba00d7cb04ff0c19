//! The demo's phone: a WireGuard peer that knows only the file which `meshd device add` printed.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use boringtun::noise::{Tunn, TunnResult};
use data_encoding::BASE64;
use etherparse::PacketBuilder;

use super::Namespace;

const RESEND: Duration = Duration::from_millis(200);

pub struct Phone {
    socket: UdpSocket,
    tunnel: Tunn,
    pub address: Ipv4Addr,
}

impl Phone {
    pub fn new(namespace: &Namespace, config: &str) -> Result<Self> {
        let value = |key: &str| {
            let found = config
                .lines()
                .find_map(|line| line.strip_prefix(key)?.strip_prefix(" = "));
            found.with_context(|| format!("the device's file has no {key}"))
        };
        let key = |name| {
            anyhow::Ok(<[u8; 32]>::try_from(
                &BASE64.decode(value(name)?.as_bytes())?[..],
            )?)
        };
        let socket = namespace.enter(|| Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?))?;
        socket.connect(value("Endpoint")?)?;
        socket.set_read_timeout(Some(RESEND))?;
        Ok(Self {
            socket,
            tunnel: Tunn::new(
                key("PrivateKey")?.into(),
                key("PublicKey")?.into(),
                None,
                None,
                0,
                None,
            ),
            address: value("Address")?
                .split('/')
                .next()
                .unwrap_or_default()
                .parse()?,
        })
    }

    /// Pings until `target` answers.
    pub fn ping(&mut self, target: Ipv4Addr, timeout: Duration) -> Result<()> {
        let mut request = Vec::new();
        let header = PacketBuilder::ipv4(self.address.octets(), target.octets(), 64);
        header.icmpv4_echo_request(1, 1).write(&mut request, &[])?;
        let mut datagram = [0; 2048];
        let mut out = [0; 2048];
        let started = Instant::now();
        while started.elapsed() < timeout {
            if let TunnResult::WriteToNetwork(sealed) = self.tunnel.encapsulate(&request, &mut out)
            {
                self.socket.send(sealed)?;
            }
            let len = self.socket.recv(&mut datagram).unwrap_or(0);
            match self.tunnel.decapsulate(None, &datagram[..len], &mut out) {
                TunnResult::WriteToNetwork(answer) => drop(self.socket.send(answer)?),
                // The node's own errors bear the target's address too, so the type is checked.
                TunnResult::WriteToTunnelV4(reply, source)
                    if source == target && reply.get(20) == Some(&0) =>
                {
                    return Ok(());
                }
                _ => {}
            }
        }
        bail!("{target} did not answer the phone")
    }
}
