//! The guests' DHCP server (RFC 2131). `edge-dhcp` reads and writes the packets.

mod listener;
mod options;

pub use self::listener::Listener;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use data_encoding::HEXLOWER;
use edge_dhcp::{DhcpOption, Ipv4Addrs, MessageType, Options, Packet};
use ipnet::Ipv4Net;
use meshcore::limits::Rate;
use meshcore::wire::MacAddress;
use meshcore::{BoundedMap, Instant, Limiter};

pub const SERVER_PORT: u16 = 67;
const LEASE: Duration = Duration::from_secs(12 * 3600);
/// The least recently renewed makes room. Its phone would be given the same address again.
const LEASES: usize = 4096;
/// For each phone, of so many as there are leases.
const REPLY_RATE: Rate = Rate::per_second(2, 10);
/// Replies that need an entry in the kernel's neighbour table, which all interfaces share. Further
/// ones are broadcast.
const ENTRY_RATE: Rate = Rate::per_second(5, 100);
/// BOOTP's least length, below which some clients drop a reply.
const LEAST_REPLY: usize = 300;
/// The broadcast flag, which `edge-dhcp` looks for in the wrong byte.
const FLAGS: usize = 10;
const BROADCAST: u8 = 0x80;
/// Stands for whoever has an address that a phone has declined.
const STRANGER: MacAddress = MacAddress([0xff; 6]);
/// Another server is reported for this long after a phone has chosen it.
const RIVAL_MEMORY: Duration = Duration::from_secs(600);

/// Where a reply goes.
#[derive(Debug, PartialEq)]
pub enum Recipient {
    Everyone,
    /// A phone that has its address.
    Address(Ipv4Addr),
    /// One that does not answer ARP for it yet.
    Hardware(Ipv4Addr, MacAddress),
}

/// Each leased address, with its holder's hardware address in hex.
type SavedLeases = BTreeMap<Ipv4Addr, String>;

/// The leases of one interface. A phone's address follows from its hardware address, and one that
/// it asks to keep is granted, in both cases if nobody else has it.
pub struct Server {
    gateway: Ipv4Net,
    portal_api: String,
    leases: BoundedMap<Ipv4Addr, MacAddress, LEASES>,
    rates: BoundedMap<MacAddress, Limiter, LEASES>,
    entries: Limiter,
    /// Rises when an address changes hands.
    revision: u64,
    /// The other server that a phone last chose, and when.
    rival: Option<(Ipv4Addr, Instant)>,
}

impl Server {
    pub fn new(gateway: Ipv4Net, portal_api: String) -> Self {
        Self {
            gateway,
            portal_api,
            leases: BoundedMap::default(),
            rates: BoundedMap::default(),
            entries: Limiter::default(),
            revision: 0,
            rival: None,
        }
    }

    fn to_save(&self) -> SavedLeases {
        let leases = self.leases.iter();
        (leases.map(|(&address, phone)| (address, HEXLOWER.encode(&phone.0)))).collect()
    }

    /// No clock can be trusted to tell how long the host was off, so each lease starts afresh.
    /// That also spares the card the renewals.
    fn restore(&mut self, now: Instant, saved: SavedLeases) {
        for (address, phone) in saved {
            let bytes = HEXLOWER.decode(phone.as_bytes()).unwrap_or_default();
            let phone = bytes.try_into().map_or(STRANGER, MacAddress);
            self.leases.insert(now, address, phone);
        }
    }

    fn rival(&self, now: Instant) -> Option<Ipv4Addr> {
        let recent = self.rival.filter(|&(_, at)| now - at < RIVAL_MEMORY);
        recent.map(|(server, _)| server)
    }

    fn assign(&mut self, now: Instant, address: Ipv4Addr, holder: MacAddress) {
        self.revision += u64::from(self.leases.get(&address) != Some(&holder));
        self.leases.insert(now, address, holder);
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
        let mut other_server = None;
        let mut wish = Some(request.ciaddr).filter(|address| !address.is_unspecified());
        for option in request.options.iter() {
            match option {
                DhcpOption::MessageType(given) => kind = Some(given),
                DhcpOption::RequestedIpAddress(address) => wish = Some(address),
                DhcpOption::ServerIdentifier(server) if server != self.gateway.addr() => {
                    other_server = Some(server);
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
            (kind, _) if let Some(server) = other_server => {
                if kind == MessageType::Request {
                    self.rival = Some((server, now));
                }
                None
            }
            (MessageType::Request, Some(address)) => {
                (self.leases).retain(|&other, holder| *holder != phone || other == address);
                self.assign(now, address, phone);
                Some((MessageType::Ack, Some(address)))
            }
            (MessageType::Request, None) => Some((MessageType::Nak, None)),
            (MessageType::Inform, _) => Some((MessageType::Ack, None)),
            (MessageType::Decline, Some(address)) if self.leases.get(&address).is_some() => {
                self.assign(now, address, STRANGER);
                None
            }
            (MessageType::Release, Some(address)) => {
                self.revision += u64::from(self.leases.remove(&address).is_some());
                None
            }
            _ => None,
        }
    }

    /// The reply to one datagram, if it needs one.
    pub fn answer(&mut self, now: Instant, datagram: &[u8]) -> Option<(Vec<u8>, Recipient)> {
        let datagram = options::simplify(datagram)?;
        let request = Packet::decode(&datagram).ok()?;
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
mod tests;
