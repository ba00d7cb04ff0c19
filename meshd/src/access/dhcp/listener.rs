//! The DHCP server on its interface, with the file that keeps its leases.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use meshcore::identity::Network;
use socket2::Type;
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::time::{interval, timeout};

use super::{Recipient, SERVER_PORT, Server};
use crate::access;
use crate::linux::{Netdev, Netlink, sys};
use crate::state::{self, Saver, StateDir};

const CLIENT_PORT: u16 = 68;
/// How often leases are saved that the write budget has held back.
const TICK: Duration = Duration::from_secs(2);
/// A slow card delays a lease by no more. Clients ask again after about two seconds.
const SAVE_TIMEOUT: Duration = Duration::from_secs(1);

/// It outlasts the guests' network, whose phones keep their addresses while that is down.
pub struct Listener {
    server: Server,
    saver: Saver,
}

fn bind(interface: &str) -> std::io::Result<UdpSocket> {
    let socket = sys::interface_socket(interface, Type::DGRAM)?;
    // A dnsmasq for other interfaces has the port on all of them.
    socket.set_reuse_address(true)?;
    socket.set_broadcast(true)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, SERVER_PORT)).into())?;
    UdpSocket::from_std(socket.into())
}

impl Listener {
    pub fn open(state: &StateDir, network: &Network) -> Self {
        let saver = Saver::new(state, network, state::LEASES);
        let mut server = Server::new(access::gateway(network), String::new());
        server.restore(sys::now(), saver.read());
        Self { server, saver }
    }

    async fn save(&self) {
        let saving = (self.saver).save(self.server.revision, || self.server.to_save());
        timeout(SAVE_TIMEOUT, saving).await.ok();
    }

    pub async fn finish(&self) {
        let saving = (self.saver).finish(self.server.revision, || self.server.to_save());
        saving.await;
    }

    /// Ends only with an error. It keeps `rival` at the other DHCP server that phones have lately
    /// chosen. A radio repeats a unicast until it arrives, and a broadcast not at all, so replies
    /// are unicast wherever the phone allows it.
    pub async fn serve(
        &mut self,
        netlink: &Netlink,
        netdev: &Netdev,
        portal_api: String,
        rival: &watch::Sender<Option<Ipv4Addr>>,
    ) -> Result<()> {
        self.server.portal_api = portal_api;
        self.server.rival = None;
        let socket = bind(&netdev.name).map_err(|error| {
            let is_taken = error.kind() == std::io::ErrorKind::AddrInUse;
            let cure = if is_taken {
                "; stop the other DHCP server"
            } else {
                ""
            };
            anyhow::anyhow!("cannot listen on UDP port {SERVER_PORT}: {error}{cure}")
        })?;
        let mut buffer = vec![0; u16::MAX.into()];
        let mut ticks = interval(TICK);
        loop {
            let len = tokio::select! {
                len = socket.recv(&mut buffer) => len.context("DHCP has failed")?,
                _ = ticks.tick() => {
                    rival.send_replace(self.server.rival(sys::now()));
                    self.save().await;
                    continue;
                }
            };
            let before = self.server.revision;
            let answer = self.server.answer(sys::now(), &buffer[..len]);
            // A lease is on the card before the phone hears of it (RFC 2131, section 3.1).
            if self.server.revision != before {
                self.save().await;
            }
            let Some((reply, recipient)) = answer else {
                continue;
            };
            let to = match recipient {
                Recipient::Everyone => Ipv4Addr::BROADCAST,
                Recipient::Address(address) => address,
                Recipient::Hardware(address, phone) => {
                    let is_known = netlink
                        .confirm_neighbor(netdev.index, address.into(), phone)
                        .await;
                    is_known.map_or(Ipv4Addr::BROADCAST, |()| address)
                }
            };
            socket.send_to(&reply, (to, CLIENT_PORT)).await.ok();
        }
    }
}
