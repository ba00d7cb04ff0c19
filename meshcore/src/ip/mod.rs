//! The little that the mesh reads of, and writes into, the host's IP packets.

mod icmp;
mod igmp;

pub(crate) use icmp::{quoted, replace_source, unreachable};
pub(crate) use igmp::{Interest, general_queries, link_control};

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::Ipv4Net;

use crate::DropReason;
pub use crate::wire::Checksum;
use crate::wire::{FlowLabel, TrafficClass};

/// The IP protocol number of TCP.
pub const TCP: u8 = 6;
/// The IP protocol number of UDP.
pub const UDP: u8 = 17;
const ICMP: u8 = 1;
const ICMPV6: u8 = 58;

/// IPv4 networks that are not the internet.
pub const PRIVATE: [Ipv4Net; 4] = [
    Ipv4Net::new_assert(Ipv4Addr::new(10, 0, 0, 0), 8),
    Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 10),
    Ipv4Net::new_assert(Ipv4Addr::new(172, 16, 0, 0), 12),
    Ipv4Net::new_assert(Ipv4Addr::new(192, 168, 0, 0), 16),
];

/// Whether a router may pass on a packet from or for this address.
pub fn is_forwardable(address: Ipv4Addr) -> bool {
    (1..224).contains(&address.octets()[0]) && !address.is_loopback() && !address.is_link_local()
}

/// [`is_forwardable`] for either family.
pub(crate) fn is_routable(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => is_forwardable(address),
        // The first /16 has the unspecified, loopback and IPv4-mapped addresses.
        IpAddr::V6(address) => (1..0xfe00).contains(&address.segments()[0]),
    }
}

/// Whether an address is in [`PRIVATE`] or is a unique local one.
pub(crate) fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => PRIVATE.iter().any(|private| private.contains(&address)),
        IpAddr::V6(address) => address.is_unique_local(),
    }
}

/// The fixed header's fields, read without walking options or extension headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// The source address.
    pub source: IpAddr,
    /// The destination address.
    pub destination: IpAddr,
    /// The differentiated services code point.
    pub dscp: u8,
    /// The protocol, or IPv6's first next header.
    pub protocol: u8,
    /// For TCP and UDP right after the IP header, and not in fragments, which must all stay in one
    /// flow.
    pub ports: Option<(u16, u16)>,
}

impl Summary {
    /// Reads the header of an IPv4 or IPv6 packet.
    pub fn parse(packet: &[u8]) -> Result<Self, DropReason> {
        fn at<const N: usize>(packet: &[u8], offset: usize) -> Option<[u8; N]> {
            packet.get(offset..)?.first_chunk().copied()
        }
        let parse = || {
            let (source, destination, class, protocol, transport) = match packet.first()? >> 4 {
                4 => {
                    let source = Ipv4Addr::from(at(packet, 12)?);
                    let destination = Ipv4Addr::from(at(packet, 16)?);
                    let whole = u16::from_be_bytes(at(packet, 6)?) & 0x3fff == 0;
                    let transport = whole.then_some(usize::from(packet[0] & 15) * 4);
                    (
                        source.into(),
                        destination.into(),
                        packet[1],
                        packet[9],
                        transport,
                    )
                }
                6 => {
                    let source = Ipv6Addr::from(at::<16>(packet, 8)?);
                    let destination = Ipv6Addr::from(at::<16>(packet, 24)?);
                    (
                        source.into(),
                        destination.into(),
                        packet[0] << 4 | packet[1] >> 4,
                        packet[6],
                        Some(40),
                    )
                }
                _ => return None,
            };
            let ports = transport
                .filter(|_| matches!(protocol, TCP | UDP))
                .and_then(|offset| at(packet, offset));
            let ports =
                ports.map(|[a, b, c, d]| (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])));
            Some(Self {
                source,
                destination,
                dscp: class >> 2,
                protocol,
                ports,
            })
        };
        parse().ok_or(DropReason::Malformed)
    }

    /// Whether this is of TCP or UDP, and `packet` has the same summary. Such packets pass or fail
    /// the same checks.
    pub(crate) fn is_continued_by(&self, packet: &[u8]) -> bool {
        self.ports.is_some() && Self::parse(packet).as_ref() == Ok(self)
    }

    /// What follows the IP header in `packet`, unless that is a later IPv4 fragment.
    fn payload<'a>(&self, packet: &'a [u8]) -> Option<&'a [u8]> {
        if self.source.is_ipv6() {
            return packet.get(40..);
        }
        let fragment_offset = u16::from_be_bytes([packet[6], packet[7]]) & 0x1fff;
        (packet.get(usize::from(packet[0] & 15) * 4..)).filter(|_| fragment_offset == 0)
    }

    /// Whether `packet` may be the first of an exchange, and so could be answered on any route: a
    /// TCP SYN, an echo request or a UDP datagram.
    pub(crate) fn is_opening(&self, packet: &[u8]) -> bool {
        const SYN: u8 = 0x02;
        const ACK: u8 = 0x10;
        match (self.protocol, self.payload(packet).unwrap_or_default()) {
            (TCP, header) => (header.get(13)).is_some_and(|flags| flags & (SYN | ACK) == SYN),
            (UDP, _) => self.ports.is_some(),
            (ICMP, [8, ..]) | (ICMPV6, [128, ..]) => true,
            _ => false,
        }
    }

    /// The packet's label while its flow is sparse.
    pub(crate) fn flow(&self) -> FlowLabel {
        let class = TrafficClass::of_dscp(self.dscp);
        if matches!(self.protocol, ICMP | ICMPV6) && class == TrafficClass::default() {
            return FlowLabel::default();
        }
        FlowLabel::sparse(class, self.flow_hash() >> 16)
    }

    /// A hash of the protocol and the ports.
    pub(crate) fn flow_hash(&self) -> u32 {
        let (source, destination) = self.ports.unwrap_or_default();
        let mixed =
            (u32::from(source) << 16 | u32::from(destination)).wrapping_add(self.protocol.into());
        mixed.wrapping_mul(0x9e37_79b1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ipv4_header_with_options_is_read_and_a_short_one_refused() {
        let packet = [
            0x46, 0xb8, 0, 32, 0, 0, 0x40, 0, 64, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, 1, 1, 1, 0,
            0, 7, 0, 9,
        ];
        let source = [10, 0, 0, 1].into();
        let destination = [10, 0, 0, 2].into();
        let expected = Summary {
            source,
            destination,
            dscp: 46,
            protocol: UDP,
            ports: Some((7, 9)),
        };
        assert_eq!(Summary::parse(&packet), Ok(expected));
        for len in 0..20 {
            assert_eq!(Summary::parse(&packet[..len]), Err(DropReason::Malformed));
        }
    }
}
