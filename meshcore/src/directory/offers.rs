//! Gateways' offers, as the directory holds them.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::crypto::hash;
use crate::identity::NodeId;
use crate::{limits, wire};

/// The slot in which a member lists the networks that it offers a way to.
pub(crate) const OFFERS_SLOT: u8 = 2;

/// A network outside the mesh to which a gateway offers to forward packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The member that makes the offer.
    pub gateway: NodeId,
    /// With a prefix length of 0, the internet in that family.
    pub network: IpNet,
    /// Whether an admin has approved it.
    pub approved: bool,
}

/// The gateway and network that an order names to decide on this offer.
///
/// The signed order has room only for an IPv4 network. So an IPv6 offer is named by 96 bits of its
/// hash, in place of the gateway's id and an address.
pub(crate) fn approval_subject(gateway: NodeId, network: IpNet) -> (NodeId, Ipv4Net) {
    match network {
        IpNet::V4(network) => (gateway, network),
        IpNet::V6(network) => {
            let offer = wire::encode(&(gateway, network));
            let [id @ .., a, b, c, d]: [u8; 12] = hash("meshd ipv6 offer", &[&offer]);
            (NodeId::from_bytes(id), Ipv4Addr::new(a, b, c, d).into())
        }
    }
}

/// The body of [`OFFERS_SLOT`]. It is a list of IPv4 networks, and then one of IPv6 networks if
/// there are any.
pub(crate) fn encode_offers(networks: &[IpNet]) -> Vec<u8> {
    let mut ipv4 = Vec::new();
    let mut ipv6 = Vec::new();
    for network in networks {
        match network {
            IpNet::V4(network) => ipv4.push(network),
            IpNet::V6(network) => ipv6.push(network),
        }
    }
    if networks.is_empty() {
        Vec::new()
    } else if ipv6.is_empty() {
        wire::encode(&ipv4)
    } else {
        wire::encode(&(ipv4, ipv6))
    }
}

pub(super) fn decode_offers(body: &[u8]) -> impl Iterator<Item = IpNet> {
    let (ipv4, rest) = postcard::take_from_bytes::<Vec<Ipv4Net>>(body).unwrap_or_default();
    let ipv6 = wire::decode::<Vec<Ipv6Net>>(rest).unwrap_or_default();
    let ipv4 = ipv4.into_iter().take(limits::OFFERS).map(IpNet::V4);
    ipv4.chain(ipv6.into_iter().take(limits::OFFERS).map(IpNet::V6))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ipv6_offers_follow_the_bytes_that_version_1_reads() {
        let networks = ["192.168.8.0/24", "::/0"].map(|net| net.parse::<IpNet>().unwrap());
        let version_1 = [1, 192, 168, 8, 0, 24];
        assert_eq!(encode_offers(&networks[..1]), version_1);
        let both = encode_offers(&networks);
        assert_eq!(both, [&version_1[..], &[1], &[0; 17]].concat());
        assert!(decode_offers(&both).eq(networks));
        assert_eq!(wire::decode::<Vec<Ipv4Net>>(&both).unwrap().len(), 1);
    }
}
