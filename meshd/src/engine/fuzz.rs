//! The way in to the devices' WireGuard port for a fuzz target. Both ends are on the loopback
//! interface.

use std::net::UdpSocket;
use std::time::Duration;

use boringtun::noise::{Tunn, TunnResult};
use boringtun::x25519::{PublicKey, StaticSecret};
use meshcore::identity::{ExchangeKey, Secret};
use meshcore::{Instant, Node};
use quinn_udp::RecvMeta;

use super::{DevicePeer, Socket, WireGuard};

const HOST_SECRET: [u8; 32] = [1; 32];
const DEVICE_SECRET: [u8; 32] = [2; 32];
const DEVICE_NUMBER: u8 = 1;

fn public(secret: [u8; 32]) -> PublicKey {
    PublicKey::from(&StaticSecret::from(secret))
}

fn on_loopback() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").expect("the loopback interface is up")
}

fn sent_from(socket: &UdpSocket) -> RecvMeta {
    let mut meta = RecvMeta::default();
    meta.addr = socket.local_addr().expect("it is bound");
    meta
}

/// A device connects, and sends `bytes` as a packet. A stranger then sends them as a datagram, and
/// replays the device's. Neither may move the device's endpoint.
pub fn wireguard(now: Instant, node: &mut Node, bytes: &[u8]) {
    let socket = Socket::tune(on_loopback().into(), None, false).expect("it is a UDP socket");
    let mut port = WireGuard::new(socket, &Secret(HOST_SECRET));
    // With the host's own addresses, the node takes the device's packets for its own.
    let peer = DevicePeer {
        key: ExchangeKey(public(DEVICE_SECRET).to_bytes()),
        addresses: [node.me().ipv4.into(), node.me().ipv6.into()],
    };
    port.set_peers([(DEVICE_NUMBER, (peer, None))].into());

    let device = on_loopback();
    let mut tunnel = Tunn::new(
        DEVICE_SECRET.into(),
        public(HOST_SECRET),
        None,
        None,
        0,
        None,
    );
    let mut buffer = vec![0; bytes.len() + 256];
    let mut send = |result: TunnResult<'_>| {
        let TunnResult::WriteToNetwork(datagram) = result else {
            panic!("the device has nothing to send: {result:?}");
        };
        port.handle_datagram(now, node, &sent_from(&device), datagram);
        datagram.to_vec()
    };
    let initiation = send(tunnel.format_handshake_initiation(&mut buffer, false));
    let mut response = [0; 256];
    let len = (device.set_read_timeout(Some(Duration::from_secs(10))))
        .and_then(|()| device.recv(&mut response))
        .expect("the host answers a known device");
    send(tunnel.decapsulate(None, &response[..len], &mut buffer));
    let data = send(tunnel.encapsulate(bytes, &mut buffer));

    let stranger = on_loopback();
    for datagram in [bytes, &initiation, &data] {
        port.handle_datagram(now, node, &sent_from(&stranger), datagram);
    }
    port.handle_timeout(now);
    assert_eq!(
        port.contacts()[&DEVICE_NUMBER].endpoint,
        sent_from(&device).addr
    );
}
