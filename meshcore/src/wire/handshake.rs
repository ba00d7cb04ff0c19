//! Beacons, and the payloads of both handshakes.

use serde::{Deserialize, Serialize};

use super::{KeyIndex, Record};
use crate::identity::NodeId;

/// Drawn at each start. It tells a restarted node, which has forgotten its routes, from the one
/// before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BootId(pub [u8; 6]);

/// A hardware address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MacAddress(pub [u8; 6]);

impl std::fmt::Display for MacAddress {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// What a host broadcasts to be found, under the network mask. Anyone who ever held an invite can
/// forge it, so it only prompts a handshake.
///
/// The mask and the first two fields are the same in every version, so that a host can name a
/// member with which it cannot speak.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Beacon {
    /// The sender's protocol version.
    pub version: u8,
    /// The sender.
    pub node: NodeId,
    /// The sender's run.
    pub boot: BootId,
    /// The sender's hardware address, if it has one.
    pub mac: Option<MacAddress>,
    /// The sender's routing protocol.
    pub scheme: crate::Scheme,
    /// A broadcast datagram with a hello, which only neighbours can open.
    pub broadcast: Vec<u8>,
}

/// The first message of a link handshake, under the network mask.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LinkInit {
    /// The sender's protocol version.
    pub version: u8,
    /// The index under which the sender expects the response.
    pub index: KeyIndex,
    /// The sender's hardware address, if it has one.
    pub mac: Option<MacAddress>,
    /// The digest of the sender's directory.
    pub directory: super::Digest,
    /// Noise XX's first message.
    pub noise: Vec<u8>,
}

/// The payload of Noise XX's second and third messages.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LinkOffer {
    /// The sender's protocol version.
    pub version: u8,
    /// The index under which the sender will receive frames with the new key.
    pub index: KeyIndex,
    /// The sender's run.
    pub boot: BootId,
    /// Unchanged from the last handshake if the sender still has the link's frame numbers.
    pub generation: u32,
    /// AES-GCM is used if both ends set this.
    pub prefers_aes: bool,
    /// The longest datagram that the sender's interface takes.
    pub max_datagram: u16,
    /// Who the sender is.
    pub credential: Credential,
}

/// Who a neighbour is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Credential {
    /// Its signed profile, with its certificate.
    Profile(Box<Record>),
    /// Enough where both directories are the same, and a fifth of the bytes.
    Member(NodeId),
}

/// The payload of both of Noise IK's messages.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SessionOffer {
    /// The sender's protocol version.
    pub version: u8,
    /// The number under which the sender will receive packets with the new key.
    pub key: u16,
    /// AES-GCM is used if both ends set this.
    pub prefers_aes: bool,
    /// Sent by the initiator only, whom the responder's directory may not know yet.
    pub profile: Option<Record>,
}
