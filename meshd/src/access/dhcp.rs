//! The guests' DHCP server (RFC 2131). `edge-dhcp` reads and writes the packets.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use edge_dhcp::{DhcpOption, Ipv4Addrs, MessageType, Options, Packet};
use ipnet::Ipv4Net;
use meshcore::limits::Rate;
use meshcore::wire::MacAddress;
use meshcore::{BoundedMap, Instant, Limiter};
use socket2::Type;
use tokio::net::UdpSocket;

use crate::net::{Device, Netlink};
use crate::sys;

pub const SERVER_PORT: u16 = 67;
const CLIENT_PORT: u16 = 68;
const LEASE: Duration = Duration::from_secs(12 * 3600);
/// The least recently renewed makes room. Its phone would be given the same address again.
const LEASES: usize = 4096;
/// For each phone, of so many as there are leases.
const REPLY_RATE: Rate = Rate {
    per_second: 2,
    burst: 10,
};
/// Replies that need an entry in the kernel's neighbour table, which all interfaces share. Further
/// ones are broadcast.
const ENTRY_RATE: Rate = Rate {
    per_second: 5,
    burst: 100,
};
/// BOOTP's least length, below which some clients drop a reply.
const LEAST_REPLY: usize = 300;
/// The broadcast flag, which `edge-dhcp` looks for in the wrong byte.
const FLAGS: usize = 10;
const BROADCAST: u8 = 0x80;
/// Stands for whoever has an address that a phone has declined.
const STRANGER: MacAddress = MacAddress([0xff; 6]);

/// Where a reply goes.
#[derive(Debug, PartialEq)]
pub enum Recipient {
    Everyone,
    /// A phone that has its address.
    Address(Ipv4Addr),
    /// One that does not answer ARP for it yet.
    Hardware(Ipv4Addr, MacAddress),
}

/// The leases of one interface. They need no file: a phone's address follows from its hardware
/// address, and one that it asks to keep is granted if nobody else has it.
pub struct Server {
    gateway: Ipv4Net,
    portal_api: String,
    leases: BoundedMap<Ipv4Addr, MacAddress, LEASES>,
    rates: BoundedMap<MacAddress, Limiter, LEASES>,
    entries: Limiter,
}

impl Server {
    pub fn new(gateway: Ipv4Net, portal_api: String) -> Self {
        Self {
            gateway,
            portal_api,
            leases: BoundedMap::default(),
            rates: BoundedMap::default(),
            entries: Limiter::default(),
        }
    }

    /// Some clients refuse an address that ends in 0 or 255, whatever the subnet's width.
    fn is_free(&self, address: Ipv4Addr, phone: MacAddress) -> bool {
        self.gateway.contains(&address)
            && address != self.gateway.addr()
            && (1..255).contains(&address.octets()[3])
            && self
                .leases
                .get(&address)
                .is_none_or(|holder| *holder == phone)
    }

    fn choose(&self, phone: MacAddress, wish: Option<Ipv4Addr>) -> Option<Ipv4Addr> {
        let drawn = (0..=u8::MAX).map(|attempt| {
            let draw = u32::from_be_bytes(meshcore::hash(
                "meshd guest address",
                &[&phone.0, &[attempt]],
            ));
            self.gateway.network() | (Ipv4Addr::from(draw) & self.gateway.hostmask())
        });
        (wish.into_iter().chain(drawn)).find(|&address| self.is_free(address, phone))
    }

    /// What to answer, and the address that is offered or granted.
    fn decide(
        &mut self,
        now: Instant,
        request: &Packet<'_>,
        phone: MacAddress,
    ) -> Option<(MessageType, Option<Ipv4Addr>)> {
        let mut kind = None;
        let mut wish = Some(request.ciaddr).filter(|address| !address.is_unspecified());
        for option in request.options.iter() {
            match option {
                DhcpOption::MessageType(given) => kind = Some(given),
                DhcpOption::RequestedIpAddress(address) => wish = Some(address),
                DhcpOption::ServerIdentifier(server) if server != self.gateway.addr() => {
                    return None;
                }
                _ => {}
            }
        }
        self.leases.expire(now, LEASE);
        let grantable = wish.filter(|&address| self.is_free(address, phone));
        match (kind?, grantable) {
            (MessageType::Discover, _) => {
                Some((MessageType::Offer, Some(self.choose(phone, wish)?)))
            }
            (MessageType::Request, Some(address)) => {
                self.leases.retain(|_, holder| *holder != phone);
                self.leases.insert(now, address, phone);
                Some((MessageType::Ack, Some(address)))
            }
            (MessageType::Request, None) => Some((MessageType::Nak, None)),
            (MessageType::Inform, _) => Some((MessageType::Ack, None)),
            (MessageType::Decline, Some(address)) if self.leases.get(&address).is_some() => {
                self.leases.insert(now, address, STRANGER);
                None
            }
            (MessageType::Release, Some(address)) => self.leases.remove(&address).and(None),
            _ => None,
        }
    }

    /// The reply to one datagram, if it needs one.
    pub fn answer(&mut self, now: Instant, datagram: &[u8]) -> Option<(Vec<u8>, Recipient)> {
        let request = Packet::decode(datagram).ok()?;
        let phone = MacAddress(*request.chaddr.first_chunk()?);
        let is_from_phone =
            !request.reply && request.giaddr.is_unspecified() && phone.0[0] & 1 == 0;
        let rate = self
            .rates
            .touch_or_insert_with(now, phone, Limiter::default);
        if !is_from_phone || !rate.allow(now, REPLY_RATE) {
            return None;
        }
        let (kind, address) = self.decide(now, &request, phone)?;
        let ours = [self.gateway.addr()];
        let mut options = vec![
            DhcpOption::MessageType(kind),
            DhcpOption::ServerIdentifier(ours[0]),
        ];
        options.extend(address.map(|_| DhcpOption::IpAddressLeaseTime(LEASE.as_secs() as u32)));
        if kind != MessageType::Nak {
            options.extend([
                DhcpOption::SubnetMask(self.gateway.netmask()),
                DhcpOption::Router(Ipv4Addrs::new(&ours)),
                DhcpOption::DomainNameServer(Ipv4Addrs::new(&ours)),
                // RFC 8910.
                DhcpOption::CaptiveUrl(&self.portal_api),
            ]);
        }
        let reply = Packet {
            broadcast: false,
            ..request.new_reply(address, Options::new(&options))
        };
        let mut bytes = reply.encode(&mut [0; 576]).ok()?.to_vec();
        bytes.resize(bytes.len().max(LEAST_REPLY), 0);
        bytes[FLAGS] = datagram[FLAGS] & BROADCAST;
        let recipient = match address {
            _ if kind == MessageType::Nak => Recipient::Everyone,
            _ if self.gateway.contains(&request.ciaddr) => Recipient::Address(request.ciaddr),
            Some(address) if bytes[FLAGS] == 0 && self.entries.allow(now, ENTRY_RATE) => {
                Recipient::Hardware(address, phone)
            }
            _ => Recipient::Everyone,
        };
        Some((bytes, recipient))
    }

    /// Ends only with an error. A radio repeats a unicast until it arrives, and a broadcast not at
    /// all, so replies are unicast wherever the phone allows it.
    pub async fn serve(mut self, netlink: &Netlink, device: &Device) -> Result<()> {
        let bind = || {
            let socket = sys::interface_socket(&device.name, Type::DGRAM)?;
            // A dnsmasq for other interfaces has the port on all of them.
            socket.set_reuse_address(true)?;
            socket.set_broadcast(true)?;
            socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, SERVER_PORT)).into())?;
            UdpSocket::from_std(socket.into())
        };
        let socket = bind().context("another DHCP server has UDP port 67; stop it")?;
        let mut buffer = [0; 1500];
        loop {
            let len = socket.recv(&mut buffer).await?;
            let Some((reply, recipient)) = self.answer(sys::now(), &buffer[..len]) else {
                continue;
            };
            let to = match recipient {
                Recipient::Everyone => Ipv4Addr::BROADCAST,
                Recipient::Address(address) => address,
                Recipient::Hardware(address, phone) => {
                    let is_known = netlink
                        .confirm_neighbor(device.index, address.into(), phone)
                        .await;
                    is_known.map_or(Ipv4Addr::BROADCAST, |()| address)
                }
            };
            socket.send_to(&reply, (to, CLIENT_PORT)).await.ok();
        }
    }
}

/// A client's datagram, for tests and as a sample to fuzz from.
pub fn request(phone: u16, kind: MessageType, wish: Option<Ipv4Addr>) -> Vec<u8> {
    let options = [
        Some(DhcpOption::MessageType(kind)),
        wish.map(DhcpOption::RequestedIpAddress),
    ];
    let options = Vec::from_iter(options.into_iter().flatten());
    let [high, low] = phone.to_be_bytes();
    let packet = Packet::new_request(
        [2, 0, 0, 0, high, low],
        7,
        0,
        None,
        false,
        Options::new(&options),
    );
    packet
        .encode(&mut [0; 576])
        .map(<[u8]>::to_vec)
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use MessageType::{Ack, Decline, Discover, Nak, Offer, Request};

    use super::*;

    #[test]
    fn invented_phones_cannot_fill_the_neighbour_table() {
        let mut server = server();
        let answers = (0..2000)
            .map(|phone| server.answer(Instant::default(), &request(phone, Discover, None)));
        let entries = answers.filter(|answer| answer.as_ref().unwrap().1 != Recipient::Everyone);
        assert_eq!(entries.count(), 100);
    }

    fn server() -> Server {
        Server::new(
            "100.127.0.1/16".parse().unwrap(),
            "http://192.0.2.1/api/captive".into(),
        )
    }

    fn ask(
        server: &mut Server,
        phone: u16,
        kind: MessageType,
        wish: Option<Ipv4Addr>,
    ) -> Option<(MessageType, Ipv4Addr)> {
        let (bytes, _) = server.answer(Instant::default(), &request(phone, kind, wish))?;
        let reply = Packet::decode(&bytes).unwrap();
        let Some(DhcpOption::MessageType(kind)) = reply.options.iter().next() else {
            panic!("{reply:?}")
        };
        Some((kind, reply.yiaddr))
    }

    #[test]
    fn a_phone_has_one_address_at_every_host_and_never_anothers() {
        let [mut gate, mut stage] = [server(), server()];
        let (_, address) = ask(&mut gate, 1, Discover, None).unwrap();
        assert_eq!(ask(&mut stage, 1, Discover, None), Some((Offer, address)));
        assert_eq!(
            ask(&mut stage, 1, Request, Some(address)),
            Some((Ack, address))
        );
        for wish in [
            address,
            "100.127.0.1".parse().unwrap(),
            "192.168.1.9".parse().unwrap(),
        ] {
            assert_eq!(ask(&mut stage, 2, Request, Some(wish)).unwrap().0, Nak);
            assert_ne!(ask(&mut stage, 2, Discover, Some(wish)).unwrap().1, wish);
        }
        assert_eq!(ask(&mut stage, 2, Decline, Some(address)), None);
        assert_eq!(ask(&mut stage, 1, Discover, None), Some((Offer, address)));
        assert_eq!(ask(&mut stage, 1, Decline, Some(address)), None);
        assert_ne!(ask(&mut stage, 1, Discover, None).unwrap().1, address);
    }

    #[test]
    fn a_reply_is_broadcast_only_on_request_and_names_the_portal() {
        let mut discover = request(1, Discover, None);
        let (bytes, recipient) = server().answer(Instant::default(), &discover).unwrap();
        assert!(matches!(recipient, Recipient::Hardware(..)));
        let option = b"\x72\x1chttp://192.0.2.1/api/captive";
        assert!(bytes.windows(option.len()).any(|part| part == option));
        discover[FLAGS] = BROADCAST;
        let (bytes, recipient) = server().answer(Instant::default(), &discover).unwrap();
        assert_eq!(
            (recipient, &bytes[FLAGS..][..2]),
            (Recipient::Everyone, &[BROADCAST, 0][..])
        );
    }

    #[test]
    fn a_flood_of_hardware_addresses_leaves_room_and_one_phone_is_answered_at_a_limited_rate() {
        let mut server = server();
        for phone in 0..=LEASES as u16 {
            let (_, address) = ask(&mut server, phone, Discover, None).unwrap();
            assert_eq!(
                ask(&mut server, phone, Request, Some(address)),
                Some((Ack, address))
            );
        }
        let answered = (0..50).filter_map(|_| ask(&mut server, 9999, Discover, None));
        assert_eq!(answered.count(), REPLY_RATE.burst as usize);
        assert_eq!(server.leases.len(), LEASES);
    }
}
