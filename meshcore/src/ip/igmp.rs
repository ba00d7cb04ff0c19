//! The host's own IGMP (RFC 3376) and MLD (RFC 3810) reports, and the queries that draw them out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::Buf;
use etherparse::checksum::Sum16BitWords;
use etherparse::{Ipv6ExtensionSlice, LaxNetSlice, LaxSlicedPacket};

const IGMP: u8 = 2;

// The types of IGMP and MLD messages.
const IGMP_V1_REPORT: u8 = 0x12;
const IGMP_V2_REPORT: u8 = 0x16;
const IGMP_V2_LEAVE: u8 = 0x17;
const IGMP_V3_REPORT: u8 = 0x22;
const MLD_V1_REPORT: u8 = 131;
const MLD_V1_DONE: u8 = 132;
const MLD_V2_REPORT: u8 = 143;

// The types of group records (RFC 3376, section 4.2.12).
const MODE_IS_INCLUDE: u8 = 1;
const MODE_IS_EXCLUDE: u8 = 2;
const CHANGE_TO_INCLUDE: u8 = 3;
const CHANGE_TO_EXCLUDE: u8 = 4;
const ALLOW_NEW_SOURCES: u8 = 5;

/// What a report says about one group. Source filters are left to the host's kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Interest {
    Joined,
    /// Joined, in answer to a query.
    Current,
    Left,
    /// Some sources were dropped, which may have been the last.
    Doubtful,
}

/// The records of a packet that manages the link itself: IGMP, MLD or neighbour discovery. `None`
/// for any other.
///
/// Such packets stay on their host. A query or router advertisement from another member would
/// reconfigure this one.
pub(crate) fn link_control(packet: &[u8]) -> Option<Vec<(IpAddr, Interest)>> {
    let (ipv4, payload) = match LaxSlicedPacket::from_ip(packet).ok()?.net? {
        LaxNetSlice::Ipv4(ip) => (true, ip.payload().clone()),
        // A later fragment starts with data, which only looks like a message's type.
        LaxNetSlice::Ipv6(ip) if ip.extensions().clone().into_iter().any(is_later_fragment) => {
            return None;
        }
        LaxNetSlice::Ipv6(ip) => (false, ip.payload().clone()),
        LaxNetSlice::Arp(_) => return None,
    };
    let protocol = payload.ip_number.0;
    let message = payload.payload;
    let is_control = if ipv4 {
        protocol == IGMP
    } else {
        protocol == super::ICMPV6 && matches!(message.first()?, 130..=137 | 143)
    };
    is_control.then(|| records(ipv4, message).unwrap_or_default())
}

fn is_later_fragment(extension: Ipv6ExtensionSlice<'_>) -> bool {
    matches!(extension, Ipv6ExtensionSlice::Fragment(header) if header.fragment_offset().value() > 0)
}

fn records(ipv4: bool, message: &[u8]) -> Option<Vec<(IpAddr, Interest)>> {
    let address = |bytes: &[u8]| match ipv4 {
        true => bytes.first_chunk::<4>().map(|&octets| IpAddr::from(octets)),
        false => bytes
            .first_chunk::<16>()
            .map(|&octets| IpAddr::from(octets)),
    };
    let single = |offset, interest| Some(vec![(address(message.get(offset..)?)?, interest)]);
    match *message.first()? {
        IGMP_V1_REPORT | IGMP_V2_REPORT => return single(4, Interest::Joined),
        IGMP_V2_LEAVE => return single(4, Interest::Left),
        MLD_V1_REPORT => return single(8, Interest::Joined),
        MLD_V1_DONE => return single(8, Interest::Left),
        IGMP_V3_REPORT | MLD_V2_REPORT => {}
        _ => return None,
    }
    let address_len = if ipv4 { 4 } else { 16 };
    // The count of records follows the type, the checksum and reserved bytes.
    let mut unread = message.get(6..)?;
    let mut records = Vec::new();
    for _ in 0..unread.try_get_u16().ok()? {
        let kind = unread.try_get_u8().ok()?;
        let auxiliary_words = usize::from(unread.try_get_u8().ok()?);
        let sources = usize::from(unread.try_get_u16().ok()?);
        let interest = match kind {
            MODE_IS_INCLUDE | CHANGE_TO_INCLUDE if sources == 0 => Interest::Left,
            MODE_IS_INCLUDE | MODE_IS_EXCLUDE => Interest::Current,
            CHANGE_TO_INCLUDE | CHANGE_TO_EXCLUDE | ALLOW_NEW_SOURCES => Interest::Joined,
            _ => Interest::Doubtful,
        };
        records.push((address(unread)?, interest));
        unread = unread.get((1 + sources) * address_len + 4 * auxiliary_words..)?;
    }
    Some(records)
}

/// General queries for both families, to be answered within 100 ms.
pub(crate) fn general_queries() -> [Vec<u8>; 2] {
    let with_sum = |mut bytes: Vec<u8>, at: usize, pseudo_header: &[u8]| {
        let sum = Sum16BitWords::new()
            .add_slice(pseudo_header)
            .add_slice(&bytes)
            .ones_complement();
        bytes[at..at + 2].copy_from_slice(&sum.to_ne_bytes());
        bytes
    };
    let all_hosts = Ipv4Addr::new(224, 0, 0, 1).octets();
    let router_alert = [148, 4, 0, 0];
    let ipv4 = [
        &[0x46, 0xc0, 0, 36, 0, 0, 0x40, 0, 1, IGMP, 0, 0, 0, 0, 0, 0][..],
        &all_hosts,
        &router_alert,
    ]
    .concat();
    let igmp = vec![0x11, 1, 0, 0, 0, 0, 0, 0, 2, 125, 0, 0];

    let addresses = [0xfe80, 0xff02]
        .map(|prefix| Ipv6Addr::new(prefix, 0, 0, 0, 0, 0, 0, 1).octets())
        .concat();
    let mld = [&[130, 0, 0, 0, 0, 100, 0, 0][..], &[0; 16], &[2, 125, 0, 0]].concat();
    let mld = with_sum(
        mld,
        2,
        &[&addresses[..], &[0, 28, 0, super::ICMPV6]].concat(),
    );
    let router_alert = [super::ICMPV6, 0, 5, 2, 0, 0, 1, 0];
    [
        [with_sum(ipv4, 10, &[]), with_sum(igmp, 2, &[])].concat(),
        [
            &[0x60, 0, 0, 0, 0, 36, 0, 1][..],
            &addresses,
            &router_alert,
            &mld,
        ]
        .concat(),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn igmp(message: &[u8]) -> Vec<u8> {
        let total_len = 24 + message.len() as u8;
        let fixed = [0x46, 0, 0, total_len, 0, 0, 0x40, 0, 1, IGMP, 0, 0];
        let addresses = [10, 0, 0, 1, 224, 0, 0, 22];
        let router_alert = [148, 4, 0, 0];
        [&fixed[..], &addresses, &router_alert, message].concat()
    }

    #[test]
    fn every_version_of_report_is_read() {
        let group = |last| IpAddr::from([239, 0, 0, last]);
        assert_eq!(
            link_control(&igmp(&[0x16, 0, 0, 0, 239, 0, 0, 1])),
            Some(vec![(group(1), Interest::Joined)])
        );
        assert_eq!(
            link_control(&igmp(&[0x17, 0, 0, 0, 239, 0, 0, 1])),
            Some(vec![(group(1), Interest::Left)])
        );
        let v3 = [
            &[0x22, 0, 0, 0, 0, 0, 0, 3][..],
            &[6, 0, 0, 1, 239, 0, 0, 1, 10, 0, 0, 9],
            &[4, 0, 0, 0, 239, 0, 0, 2],
            &[3, 0, 0, 0, 239, 0, 0, 3],
        ];
        let expected = vec![
            (group(1), Interest::Doubtful),
            (group(2), Interest::Joined),
            (group(3), Interest::Left),
        ];
        assert_eq!(link_control(&igmp(&v3.concat())), Some(expected));
        for len in 1..36 {
            assert_eq!(link_control(&igmp(&v3.concat()[..len])), Some(vec![]));
        }
    }

    #[test]
    fn queries_are_link_control_and_udp_is_not() {
        for query in general_queries().iter() {
            assert_eq!(link_control(query), Some(vec![]));
        }
        let mut udp = igmp(&[0; 8]);
        udp[9] = 17;
        assert_eq!(link_control(&udp), None);
    }

    #[test]
    fn only_the_first_ipv6_fragment_can_be_a_control_message() {
        let fragment = |offset: u8| {
            let fixed = [&[0x60, 0, 0, 0, 0, 16, 44, 1][..], &[0; 32]].concat();
            link_control(&[&fixed[..], &[58, 0, offset, 1, 0, 0, 0, 7], &[136; 8]].concat())
        };
        assert_eq!([fragment(0), fragment(1)], [Some(Vec::new()), None]);
    }
}
