//! An ordinary multicast application inside a namespace, with the default TTL of 1.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};

use super::Namespace;

const PORT: u16 = 5007;
const INTERFACE: &str = "mesh0";

pub struct GroupSocket {
    pub socket: UdpSocket,
    group: IpAddr,
    index: u32,
}

impl GroupSocket {
    /// Can send to `group`, and hears it if that needs no join.
    pub fn open(namespace: &Namespace, group: IpAddr) -> Result<Self> {
        let any = SocketAddr::new(
            if group.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            },
            PORT,
        );
        let socket =
            namespace.enter(|| Ok(Socket::new(Domain::for_address(any), Type::DGRAM, None)?))?;
        socket.bind_device(Some(INTERFACE.as_bytes()))?;
        socket
            .set_reuse_address(true)
            .and(socket.set_broadcast(true))
            .and(socket.set_recv_buffer_size(1 << 20))?;
        socket.bind(&any.into())?;
        Ok(Self {
            index: rustix::net::netdevice::name_to_index(&socket, INTERFACE)?,
            socket: socket.into(),
            group,
        })
    }

    pub fn join(namespace: &Namespace, group: IpAddr) -> Result<Self> {
        let this = Self::open(namespace, group)?;
        match group {
            IpAddr::V4(group) => SockRef::from(&this.socket)
                .join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(this.index)),
            IpAddr::V6(group) => this.socket.join_multicast_v6(&group, this.index),
        }?;
        Ok(this)
    }

    pub fn stream(&self, numbers: Range<u32>, every: Duration) -> Result<()> {
        for number in numbers {
            self.socket
                .send_to(&[number.to_be_bytes(); 125].concat(), (self.group, PORT))?;
            std::thread::sleep(every);
        }
        Ok(())
    }

    /// The numbers that have come, sorted, once half a second has passed without one.
    pub fn heard(&self) -> Vec<u32> {
        self.socket
            .set_read_timeout(Some(Duration::from_millis(500)))
            .ok();
        let mut number = [0; 4];
        let mut numbers: Vec<_> = std::iter::from_fn(|| {
            self.socket
                .recv(&mut number)
                .ok()
                .map(|_| u32::from_be_bytes(number))
        })
        .collect();
        numbers.sort_unstable();
        numbers
    }
}
