//! A short name for a node, for messages that list many.

use serde::{Deserialize, Serialize};

use crate::identity::NodeId;

/// A node's address: the first four bytes of its id, as long as the IPv4 address that the papers
/// used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address(pub [u8; 4]);

impl From<NodeId> for Address {
    fn from(id: NodeId) -> Self {
        let [a, b, c, d, ..] = id.to_bytes();
        Self([a, b, c, d])
    }
}

impl From<Address> for NodeId {
    fn from(Address([a, b, c, d]): Address) -> Self {
        Self::from_bytes([a, b, c, d, 0, 0, 0, 0])
    }
}
