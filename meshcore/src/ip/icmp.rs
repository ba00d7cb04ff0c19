//! ICMP errors: making them, and reading which packet one is about.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{
    Icmpv4Type, Icmpv6Type, LaxNetSlice, LaxSlicedPacket, PacketBuilder, icmpv4, icmpv6,
};

use super::{ICMP, ICMPV6, Summary};

/// How much of the offending packet an error quotes (RFC 1812, 4.3.2.3; RFC 4443, 2.4).
const QUOTE_V4: usize = 576 - 28;
const QUOTE_V6: usize = 1280 - 48;

/// The header of the packet that `packet` quotes, if it is an ICMP error.
pub(crate) fn quoted(ip: &Summary, packet: &[u8]) -> Option<Summary> {
    let is_error: fn(u8) -> bool = match (ip.source, ip.protocol) {
        (IpAddr::V4(_), ICMP) => |kind| matches!(kind, 3..=5 | 11 | 12),
        (IpAddr::V6(_), ICMPV6) => |kind| kind < 128,
        _ => return None,
    };
    let (header, quote) = ip.payload(packet)?.split_at_checked(8)?;
    Summary::parse(quote).ok().filter(|_| is_error(header[0]))
}

/// Gives another source address to an error for which [`quoted`] has succeeded.
pub(crate) fn replace_source(packet: &mut [u8], source: IpAddr) {
    // The address counts in IPv4's header checksum, and in ICMPv6's checksum.
    let (address_at, checksum_at, octets) = match source {
        IpAddr::V4(source) => (12, 10, source.octets().to_vec()),
        IpAddr::V6(source) => (8, 42, source.octets().to_vec()),
    };
    let word = |bytes: &[u8], at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    // RFC 1624, equation 3.
    let mut sum = !word(packet, checksum_at);
    for at in (0..octets.len()).step_by(2) {
        for term in [!word(packet, address_at + at), word(&octets, at)] {
            let (low, carry) = sum.overflowing_add(term);
            sum = low + u16::from(carry);
        }
    }
    packet[address_at..][..octets.len()].copy_from_slice(&octets);
    packet[checksum_at..][..2].copy_from_slice(&(!sum).to_be_bytes());
}

/// "Host unreachable" for `packet`, unless it is itself an error, a later fragment, or has no
/// single sender.
///
/// The error bears the unreachable address as its source: Linux drops an IPv4 packet that arrives
/// with one of the host's own, and no other address is known to be routed this way.
pub(crate) fn unreachable(packet: &[u8]) -> Option<Vec<u8>> {
    let mut error = Vec::new();
    match LaxSlicedPacket::from_ip(packet).ok()?.net? {
        LaxNetSlice::Ipv4(ip) => {
            let header = ip.header();
            let payload = ip.payload();
            let is_error = payload.ip_number.0 == super::ICMP
                && matches!(payload.payload.first()?, 3..=5 | 11 | 12);
            let source = Ipv4Addr::from(header.source());
            if is_error || header.fragments_offset().value() > 0 || source.is_unspecified() {
                return None;
            }
            let kind = Icmpv4Type::DestinationUnreachable(icmpv4::DestUnreachableHeader::Host);
            let builder =
                PacketBuilder::ipv4(header.destination(), header.source(), 64).icmpv4(kind);
            builder
                .write(&mut error, &packet[..packet.len().min(QUOTE_V4)])
                .ok()?;
        }
        LaxNetSlice::Ipv6(ip) => {
            let header = ip.header();
            let payload = ip.payload();
            let is_error = payload.ip_number.0 == super::ICMPV6 && *payload.payload.first()? < 128;
            if is_error || Ipv6Addr::from(header.source()).is_unspecified() {
                return None;
            }
            let kind = Icmpv6Type::DestinationUnreachable(icmpv6::DestUnreachableCode::Address);
            let builder =
                PacketBuilder::ipv6(header.destination(), header.source(), 64).icmpv6(kind);
            builder
                .write(&mut error, &packet[..packet.len().min(QUOTE_V6)])
                .ok()?;
        }
        LaxNetSlice::Arp(_) => return None,
    }
    Some(error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_quotes_the_packet_and_is_never_answered_with_another() {
        let builders = [
            PacketBuilder::ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64),
            PacketBuilder::ipv6([1; 16], [2; 16], 64),
        ];
        for (builder, (header, kind, len)) in builders
            .into_iter()
            .zip([(20, [3, 1], 576), (40, [1, 3], 1280)])
        {
            let mut packet = Vec::new();
            builder.udp(1, 2).write(&mut packet, &[7; 1300]).unwrap();
            let error = unreachable(&packet).unwrap();
            assert_eq!((&error[header..header + 2], error.len()), (&kind[..], len));
            assert!(packet.starts_with(&error[header + 8..]));
            assert_eq!(unreachable(&error), None);
        }
    }

    #[test]
    fn an_error_with_a_replaced_source_is_as_if_it_had_been_made_there() {
        let mut quote = Vec::new();
        let original = PacketBuilder::ipv4([10, 0, 0, 1], [203, 0, 113, 7], 64).udp(1, 2);
        original.write(&mut quote, b"x").unwrap();
        let make = |source: IpAddr| {
            let mut error = Vec::new();
            let written = match source {
                IpAddr::V4(source) => PacketBuilder::ipv4(source.octets(), [10, 0, 0, 1], 64)
                    .icmpv4_raw(3, 4, [0, 0, 5, 20])
                    .write(&mut error, &quote),
                IpAddr::V6(source) => PacketBuilder::ipv6(source.octets(), [1; 16], 64)
                    .icmpv6_raw(2, 0, [0, 0, 5, 20])
                    .write(&mut error, &quote),
            };
            written.map(|()| error).unwrap()
        };
        for addresses in [["192.168.255.2", "10.9.8.7"], ["fd00::ffff:2", "fd77:1::9"]] {
            let [router, gateway] = addresses.map(|address| address.parse().unwrap());
            let mut error = make(router);
            let about = quoted(&Summary::parse(&error).unwrap(), &error);
            assert_eq!(about, Summary::parse(&quote).ok());
            replace_source(&mut error, gateway);
            assert_eq!(error, make(gateway));
        }
    }
}
