//! Telling the host that a packet will not arrive.

use std::net::{Ipv4Addr, Ipv6Addr};

use etherparse::{
    Icmpv4Type, Icmpv6Type, LaxNetSlice, LaxSlicedPacket, PacketBuilder, icmpv4, icmpv6,
};

/// How much of the offending packet an error quotes (RFC 1812, 4.3.2.3; RFC 4443, 2.4).
const QUOTE_V4: usize = 576 - 28;
const QUOTE_V6: usize = 1280 - 48;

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
}
