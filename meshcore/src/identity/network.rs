//! A network's constants, and the addresses that follow from them.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::{Cell, Name, NodeId, PublicKey, Secret};
use crate::crypto::hash;

/// What every member knows, and every invite carries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Network {
    /// The key that signs invites and appoints admins.
    pub authority: PublicKey,
    /// The shared key that hides beacons from outsiders.
    pub secret: Secret,
    /// Where members' IPv4 addresses come from.
    pub ipv4_range: Ipv4Range,
    /// The Wi-Fi mode and channel.
    pub cell: Cell,
    /// The network's name.
    pub name: Name,
}

const LINK_LOCAL_PREFIX: [u8; 8] = [0xfe, 0x80, 0, 0, 0, 0, 0, 0];

impl Network {
    /// Stands for the whole network in signatures, so that no part of an invite can be altered.
    pub(crate) fn fingerprint(&self) -> [u8; 32] {
        hash("meshd network", &[&crate::wire::encode(self)])
    }

    /// The id of the member with this signing key.
    pub fn node_id(&self, key: &PublicKey) -> NodeId {
        NodeId::from_bytes(hash("meshd node", &[&self.authority.0, &key.0]))
    }

    /// The first half of every member's unique local address.
    pub fn ipv6_prefix(&self) -> [u8; 8] {
        let mut prefix = hash::<8>("meshd ipv6", &[&self.authority.0]);
        prefix[0] = 0xfd;
        prefix
    }

    /// A member's unique local address.
    pub fn ipv6(&self, node: NodeId) -> Ipv6Addr {
        join(self.ipv6_prefix(), node)
    }

    /// The node whose address this is, if it is one of the network's.
    pub fn node_at(&self, address: Ipv6Addr) -> Option<NodeId> {
        NodeId::in_address(self.ipv6_prefix(), address)
    }

    /// A member's IPv4 address. Its `attempt` rises from zero each time that another member holds
    /// the address.
    pub fn ipv4(&self, node: NodeId, attempt: u8) -> Ipv4Addr {
        let range = self.ipv4_range.net();
        let hosts = u32::from(range.hostmask()) - 1;
        let draw = u32::from_be_bytes(hash("meshd ipv4", &[&node.to_bytes(), &[attempt]]));
        Ipv4Addr::from(u32::from(range.network()) + 1 + draw % hosts)
    }
}

impl NodeId {
    /// The node's link-local address on the mesh interface.
    pub fn link_local(self) -> Ipv6Addr {
        join(LINK_LOCAL_PREFIX, self)
    }

    /// The node that `address` names, if it has the network's `prefix` or is link-local.
    pub(crate) fn in_address(prefix: [u8; 8], address: Ipv6Addr) -> Option<Self> {
        let bits = address.to_bits();
        let upper = ((bits >> 64) as u64).to_be_bytes();
        (upper == prefix || upper == LINK_LOCAL_PREFIX)
            .then(|| Self::from_bytes((bits as u64).to_be_bytes()))
    }
}

fn join(prefix: [u8; 8], node: NodeId) -> Ipv6Addr {
    Ipv6Addr::from_bits(
        u128::from(u64::from_be_bytes(prefix)) << 64
            | u128::from(u64::from_be_bytes(node.to_bytes())),
    )
}

/// A private IPv4 range, from /8 to /24.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Ipv4Net")]
pub struct Ipv4Range(Ipv4Net);

/// Why a text is not an [`Ipv4Range`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RangeError {
    /// It is not in CIDR notation.
    #[error("write the range as an address and a prefix length, such as 10.64.0.0/12")]
    Syntax,
    /// Its prefix length is not from 8 to 24.
    #[error("the prefix length must be from 8 to 24; the wider the range, the rarer a clash")]
    Width,
    /// It has public addresses in it.
    #[error("the range must lie within 10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16 or 100.64.0.0/10")]
    Public,
}

impl Ipv4Range {
    /// The range as a network.
    pub fn net(self) -> Ipv4Net {
        self.0
    }
}

impl TryFrom<Ipv4Net> for Ipv4Range {
    type Error = RangeError;

    fn try_from(net: Ipv4Net) -> Result<Self, RangeError> {
        let shared = Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 10);
        if !(8..=24).contains(&net.prefix_len()) {
            Err(RangeError::Width)
        } else if shared.contains(&net)
            || net.network().is_private() && net.broadcast().is_private()
        {
            Ok(Self(net.trunc()))
        } else {
            Err(RangeError::Public)
        }
    }
}

impl FromStr for Ipv4Range {
    type Err = RangeError;

    fn from_str(text: &str) -> Result<Self, RangeError> {
        text.parse::<Ipv4Net>()
            .map_err(|_| RangeError::Syntax)?
            .try_into()
    }
}

impl fmt::Display for Ipv4Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Random;

    #[test]
    fn ranges_are_private_and_wide_enough() {
        assert_eq!(
            "10.70.1.2/12".parse::<Ipv4Range>().unwrap().to_string(),
            "10.64.0.0/12"
        );
        assert_eq!("8.8.0.0/16".parse::<Ipv4Range>(), Err(RangeError::Public));
        assert_eq!(
            "172.16.0.0/11".parse::<Ipv4Range>(),
            Err(RangeError::Public)
        );
        assert_eq!("10.0.0.0/30".parse::<Ipv4Range>(), Err(RangeError::Width));
        assert_eq!("10.0.0.0".parse::<Ipv4Range>(), Err(RangeError::Syntax));
    }

    #[test]
    fn no_member_gets_the_network_or_broadcast_address() {
        let mut random = Random::insecure(1);
        let mut network = crate::sim::found_network(&mut random).network;
        network.ipv4_range = "192.168.7.0/24".parse().unwrap();
        let last: Vec<u8> = (0..5000)
            .map(|_| network.ipv4(NodeId::from_bytes(random.bytes()), 0).octets()[3])
            .collect();
        assert_eq!(
            (last.iter().min(), last.iter().max()),
            (Some(&1), Some(&254))
        );
    }
}
