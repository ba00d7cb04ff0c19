//! The WireGuard end of this host's devices. `boringtun` speaks the protocol. This finds the peer
//! that a datagram is for, and holds each device to its own addresses.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use boringtun::noise::handshake::parse_handshake_anon;
use boringtun::noise::rate_limiter::RateLimiter;
use boringtun::noise::{Packet, Tunn, TunnResult};
use boringtun::x25519::{PublicKey, StaticSecret};
use meshcore::identity::{ExchangeKey, Secret};
use meshcore::ip::Checksum;
use meshcore::{Instant, Node};
use quinn_udp::RecvMeta;
use tokio::sync::Notify;

use super::Socket;
use super::offload::Layout;

/// WireGuard's timers count in seconds.
const TICK: Duration = Duration::from_secs(1);
/// Handshake messages in a second, beyond which senders must show a cookie. Each counts twice.
const HANDSHAKES: u64 = 100;
/// `boringtun` wants room for all that a datagram could hold.
const BUFFER: usize = 65_536;
/// The type of a cookie reply, which is sent without knowing who asked.
const COOKIE_REPLY: u8 = 3;

/// A device as the daemon wants it served.
#[derive(Clone, PartialEq)]
pub struct DevicePeer {
    pub key: ExchangeKey,
    pub addresses: [IpAddr; 2],
}

/// Where and when a device was last heard.
#[derive(Clone, Copy)]
pub struct Contact {
    pub endpoint: SocketAddr,
    /// Absent if that was in an earlier run.
    pub at: Option<Instant>,
}

struct Peer {
    device: DevicePeer,
    tunnel: Tunn,
    contact: Option<Contact>,
    /// Our address that it called, from which it expects answers.
    called: Option<IpAddr>,
}

impl Peer {
    fn send(&self, socket: &Socket, datagram: &[u8]) {
        if let Some(contact) = self.contact {
            socket.send(self.called, contact.endpoint, datagram, datagram.len(), 0);
        }
    }
}

/// One UDP port, and the devices that may use it.
pub struct WireGuard {
    pub socket: Socket,
    secret: StaticSecret,
    public: PublicKey,
    limiter: Arc<RateLimiter>,
    /// By their numbers, which are also the upper bits of their sessions' indices.
    peers: BTreeMap<u8, Peer>,
    buffer: Vec<u8>,
    pub deadline: Instant,
    /// Told when a device is heard from a new endpoint.
    pub moved: Arc<Notify>,
}

impl WireGuard {
    pub fn new(socket: Socket, secret: &Secret) -> Self {
        let secret = StaticSecret::from(secret.0);
        let public = PublicKey::from(&secret);
        Self {
            socket,
            secret,
            public,
            limiter: Arc::new(RateLimiter::new(&public, HANDSHAKES)),
            peers: BTreeMap::new(),
            buffer: vec![0; BUFFER],
            deadline: Instant::default(),
            moved: Arc::default(),
        }
    }

    /// Serves exactly these devices, each with its last endpoint if it has had one. Those that stay
    /// keep their sessions. The others are called, since their apps may still be using a session
    /// that only they remember.
    pub fn set_peers(&mut self, wanted: BTreeMap<u8, (DevicePeer, Option<SocketAddr>)>) {
        let stays =
            |number, device: &DevicePeer| wanted.get(&number).is_some_and(|(new, _)| new == device);
        self.peers
            .retain(|&number, peer| stays(number, &peer.device));
        for (number, (device, endpoint)) in wanted {
            let Entry::Vacant(place) = self.peers.entry(number) else {
                continue;
            };
            let peer = place.insert(Peer {
                tunnel: Tunn::new(
                    self.secret.clone(),
                    device.key.0.into(),
                    None,
                    None,
                    number.into(),
                    Some(self.limiter.clone()),
                ),
                device,
                contact: endpoint.map(|endpoint| Contact { endpoint, at: None }),
                called: None,
            });
            if endpoint.is_some()
                && let TunnResult::WriteToNetwork(datagram) =
                    (peer.tunnel).format_handshake_initiation(&mut self.buffer, false)
            {
                peer.send(&self.socket, datagram);
            }
        }
    }

    pub fn contacts(&self) -> BTreeMap<u8, Contact> {
        let known = self.peers.iter();
        known
            .filter_map(|(&number, peer)| Some((number, peer.contact?)))
            .collect()
    }

    /// Gives the node the packets in one batch of datagrams.
    pub fn receive(
        &mut self,
        now: Instant,
        node: &mut Node,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) {
        let count = self.socket.receive(buffers, metas);
        for (buffer, meta) in buffers.iter().zip(&metas[..count]) {
            for datagram in buffer[..meta.len].chunks(meta.stride.max(1)) {
                self.handle_datagram(now, node, meta, datagram);
            }
        }
    }

    /// The number of the peer that a datagram claims to be from. A stranger gets no answer.
    fn claimed_sender(&mut self, meta: &RecvMeta, datagram: &[u8]) -> Option<u8> {
        let index =
            match (self.limiter).verify_packet(Some(meta.addr.ip()), datagram, &mut self.buffer) {
                Ok(Packet::HandshakeInit(init)) => {
                    let key = parse_handshake_anon(&self.secret, &self.public, &init)
                        .ok()?
                        .peer_static_public;
                    let (&number, _) = self
                        .peers
                        .iter()
                        .find(|(_, peer)| peer.device.key.0 == key)?;
                    return Some(number);
                }
                Ok(Packet::HandshakeResponse(response)) => response.receiver_idx,
                Ok(Packet::PacketCookieReply(reply)) => reply.receiver_idx,
                Ok(Packet::PacketData(data)) => data.receiver_idx,
                Err(TunnResult::WriteToNetwork(cookie)) => {
                    self.socket
                        .send(meta.dst_ip, meta.addr, cookie, cookie.len(), 0);
                    return None;
                }
                Err(_) => return None,
            };
        (index >> 8).try_into().ok()
    }

    pub fn handle_datagram(
        &mut self,
        now: Instant,
        node: &mut Node,
        meta: &RecvMeta,
        datagram: &[u8],
    ) {
        let sender = self.claimed_sender(meta, datagram);
        let Some(peer) = sender.and_then(|number| self.peers.get_mut(&number)) else {
            return;
        };
        let result = (peer.tunnel).decapsulate(Some(meta.addr.ip()), datagram, &mut self.buffer);
        let is_proven = match &result {
            TunnResult::Err(_) => false,
            TunnResult::WriteToNetwork(answer) => answer[0] != COOKIE_REPLY,
            _ => datagram[0] != COOKIE_REPLY,
        };
        if !is_proven {
            return;
        }
        if peer.contact.is_none_or(|known| known.endpoint != meta.addr) {
            self.moved.notify_one();
        }
        peer.contact = Some(Contact {
            endpoint: meta.addr,
            at: Some(now),
        });
        peer.called = meta.dst_ip;
        let inner = match result {
            TunnResult::WriteToTunnelV4(packet, source) => Some((packet, IpAddr::from(source))),
            TunnResult::WriteToTunnelV6(packet, source) => Some((packet, source.into())),
            TunnResult::WriteToNetwork(answer) => {
                peer.send(&self.socket, answer);
                // Packets that have waited for a handshake follow it.
                while let TunnResult::WriteToNetwork(queued) =
                    peer.tunnel.decapsulate(None, &[], &mut self.buffer)
                {
                    peer.send(&self.socket, queued);
                }
                None
            }
            _ => None,
        };
        if let Some((packet, _)) =
            inner.filter(|(_, source)| peer.device.addresses.contains(source))
        {
            let mut buffer = node.buffer();
            buffer.extend_from_slice(packet);
            node.handle_packet(now, buffer, Checksum::Final);
        }
    }

    /// Sends a packet if it is for a device, and says whether it was.
    pub fn send(&mut self, node: &Node, packet: &mut [u8], checksum: Checksum) -> bool {
        let device = Tunn::dst_address(packet).and_then(|address| node.device_at(address));
        let Some(device) = device.filter(|device| device.host == node.me().id) else {
            return false;
        };
        // Until a device has called, there is nowhere to send a handshake.
        let peer = self.peers.get_mut(&device.number);
        if let Some(peer) = peer.filter(|peer| peer.contact.is_some()) {
            if let Some(layout) = Layout::of(packet).filter(|_| checksum == Checksum::Pending) {
                layout.complete_checksum(packet);
            }
            if let TunnResult::WriteToNetwork(datagram) =
                peer.tunnel.encapsulate(packet, &mut self.buffer)
            {
                peer.send(&self.socket, datagram);
            }
        }
        true
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.deadline = now + TICK;
        self.limiter.reset_count();
        for peer in self.peers.values_mut() {
            if let TunnResult::WriteToNetwork(datagram) =
                peer.tunnel.update_timers(&mut self.buffer)
            {
                peer.send(&self.socket, datagram);
            }
        }
    }
}
