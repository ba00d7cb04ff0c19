//! The transport's UDP socket on one interface.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use meshcore::Interface;
use meshcore::wire::BEACON_GROUP;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use rustix::net::sockopt;
use socket2::{Domain, Type};

use crate::linux::sys;

/// Room for a full link window, as the kernel accounts for it.
const BUFFER_BYTES: usize = 4 << 20;

pub struct Socket {
    socket: socket2::Socket,
    state: UdpSocketState,
    source: Option<IpAddr>,
    offloads: bool,
}

fn bound(device: &str, port: u16) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    socket.set_only_v6(true)?;
    // Bound to a device first, sockets on different interfaces can share the port. That also
    // chooses the interface for multicast.
    socket.bind_device(Some(device.as_bytes()))?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())?;
    Ok(socket)
}

impl Socket {
    /// Fails as [`Self::open`] would if the port is taken on `device`, which need not be ready yet.
    pub fn check_port(device: &str, port: u16) -> io::Result<()> {
        bound(device, port).map(drop)
    }

    pub fn open(name: &str, interface: &Interface, port: u16, offloads: bool) -> io::Result<Self> {
        let socket = bound(name, port)?;
        socket.set_multicast_loop_v6(false)?;
        socket.join_multicast_v6(&BEACON_GROUP, interface.id.0)?;
        let socket = Self::tune(socket, Some(interface.address.into()), offloads)?;
        // `quinn-udp` asks for each datagram's destination and class, which only cost time here.
        for unwanted in [libc::IPV6_RECVPKTINFO, libc::IPV6_RECVTCLASS] {
            sys::set_socket_flag(socket.as_fd(), libc::IPPROTO_IPV6, unwanted, false)?;
        }
        Ok(socket)
    }

    /// For both families, on every interface.
    pub fn open_distant(port: u16, offloads: bool) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::IPV6, Type::DGRAM, None)?;
        socket.set_only_v6(false)?;
        socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())?;
        Self::tune(socket, None, offloads)
    }

    /// Like [`Self::open_distant`], and for IPv4 alone on a kernel without IPv6.
    pub fn open_for_devices(port: u16) -> io::Result<Self> {
        Self::open_distant(port, false).or_else(|error| match error.raw_os_error() {
            Some(libc::EAFNOSUPPORT) => Self::tune(
                std::net::UdpSocket::bind(("0.0.0.0", port))?.into(),
                None,
                false,
            ),
            _ => Err(error),
        })
    }

    pub(super) fn tune(
        socket: socket2::Socket,
        source: Option<IpAddr>,
        offloads: bool,
    ) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        // Forcing needs privilege over the whole machine, which a user namespace lacks.
        sockopt::set_socket_recv_buffer_size_force(&socket, BUFFER_BYTES)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, BUFFER_BYTES))?;
        sockopt::set_socket_send_buffer_size_force(&socket, BUFFER_BYTES)
            .or_else(|_| sockopt::set_socket_send_buffer_size(&socket, BUFFER_BYTES))?;
        // `quinn-udp` turns both of these on. A kernel that does not know one has it off already.
        sys::set_socket_flag(
            socket.as_fd(),
            libc::SOL_SOCKET,
            libc::SO_TIMESTAMPNS,
            false,
        )
        .ok();
        sys::set_socket_flag(socket.as_fd(), libc::SOL_UDP, libc::UDP_GRO, offloads).ok();
        Ok(Self {
            socket,
            state,
            source,
            offloads,
        })
    }

    /// How many buffers were filled.
    pub fn receive(&self, buffers: &mut [IoSliceMut<'_>], metas: &mut [RecvMeta]) -> usize {
        self.state
            .recv((&self.socket).into(), buffers, metas)
            .unwrap_or(0)
    }

    /// Sends one byte that passes this host's own NAT and expires at the next router.
    pub fn open_nat(&self, to: SocketAddr) -> io::Result<()> {
        const HOP_LIMIT: i32 = 2;
        let option = if to.ip().to_canonical().is_ipv4() {
            ControlMessage::Ipv4Ttl(&HOP_LIMIT)
        } else {
            ControlMessage::Ipv6HopLimit(&HOP_LIMIT)
        };
        let to = SockaddrStorage::from(to);
        sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(&[0])],
            &[option],
            MsgFlags::empty(),
            Some(&to),
        )?;
        Ok(())
    }

    /// A datagram that the kernel will not take counts as lost on the air, which the link layer
    /// mends. Without a `source`, it comes from the socket's usual address.
    pub fn send(
        &self,
        source: Option<IpAddr>,
        to: SocketAddr,
        datagrams: &[u8],
        segment_size: usize,
        dscp: u8,
    ) {
        let send = |contents, segment_size| {
            let transmit = Transmit {
                destination: to,
                ecn: None,
                contents,
                segment_size,
                src_ip: source.or(self.source),
            };
            if dscp == 0 {
                self.state.try_send((&self.socket).into(), &transmit)
            } else {
                self.send_marked(&transmit, dscp)
            }
        };
        if self.offloads && datagrams.len() > segment_size && self.state.max_gso_segments() > 1 {
            match send(datagrams, Some(segment_size)) {
                Ok(()) => return,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) if self.state.max_gso_segments() == 1 => {
                    tracing::info!(
                        "the kernel refused UDP segmentation ({error}); sending datagrams one by one"
                    );
                }
                Err(_) => {}
            }
        }
        if let Err(error) = datagrams
            .chunks(segment_size)
            .try_for_each(|datagram| send(datagram, None))
        {
            tracing::debug!("cannot send to {to}: {error}");
        }
    }

    /// `quinn-udp` gives every datagram a traffic class that holds only ECN, which overrides the
    /// socket's.
    fn send_marked(&self, transmit: &Transmit<'_>, dscp: u8) -> io::Result<()> {
        let class = dscp << 2;
        let ipv6_class = i32::from(class);
        let is_ipv4 = transmit.destination.ip().to_canonical().is_ipv4();
        let source = match transmit.src_ip {
            Some(IpAddr::V6(ip)) => Some(libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr {
                    s6_addr: ip.octets(),
                },
                ipi6_ifindex: 0,
            }),
            _ => None,
        };
        let segment_size = transmit.segment_size.map(|size| size as u16);
        let mut options = vec![if is_ipv4 {
            ControlMessage::Ipv4Tos(&class)
        } else {
            ControlMessage::Ipv6TClass(&ipv6_class)
        }];
        options.extend(source.as_ref().map(ControlMessage::Ipv6PacketInfo));
        options.extend(segment_size.as_ref().map(ControlMessage::UdpGsoSegments));
        let to = SockaddrStorage::from(transmit.destination);
        sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(transmit.contents)],
            &options,
            MsgFlags::empty(),
            Some(&to),
        )?;
        Ok(())
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn a_batch_that_the_kernel_refuses_to_segment_is_still_sent() {
        let [sender, receiver] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        receiver
            .set_read_timeout(Some(std::time::Duration::from_secs(5)))
            .unwrap();
        let sender = Socket::tune(sender.into(), None, true).unwrap();
        // Linux refuses to segment datagrams that are to have no checksum.
        sys::set_socket_flag(sender.as_fd(), libc::SOL_SOCKET, libc::SO_NO_CHECK, true).unwrap();
        for _ in 0..2 {
            sender.send(None, receiver.local_addr().unwrap(), &[7; 250], 100, 0);
            assert_eq!(
                [(); 3].map(|()| receiver.recv(&mut [0; 300]).unwrap()),
                [100, 100, 50]
            );
            assert_eq!(sender.state.max_gso_segments(), 1);
        }
    }
}
