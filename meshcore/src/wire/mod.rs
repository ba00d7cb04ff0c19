//! Every format that crosses a link. docs/reference/protocol.md describes the same for a second
//! implementation.
//!
//! Headers on the packet path have fixed layouts. Everything else is in the postcard encoding,
//! where the order of a type's fields and variants is its format. Messages and optional fields
//! have explicit numbers, and one with an unknown number is skipped.

mod address;
mod admin;
pub(crate) mod bundle;
mod datagram;
mod directory;
mod flow;
mod frame;
mod handshake;
mod health;
mod in_band;
mod link;
mod message;
mod multicast;
mod options;
mod packet;
mod presence;
mod record;
mod routing;
mod scale;
mod topology;
mod tree;

pub use address::Address;
pub use admin::{AdminRecord, Confirmation, NameHash, Order, Seal};
pub use datagram::{Envelope, KeyIndex, Kind};
pub use directory::DirectoryMessage;
pub use flow::{FlowLabel, TrafficClass};
pub use frame::{AckDelay, AckHold, Body, FrameHeader, Status};
pub(crate) use handshake::{Beacon, Credential, LinkInit, LinkOffer, SessionOffer};
pub use handshake::{BootId, MacAddress};
pub use health::{Health, HostReport};
pub(crate) use in_band::{DeliveryMessage, InBand};
pub use link::{Hello, HelloOptions, Introduction, LinkMessage, Reception};
pub use message::Message;
pub use multicast::{
    Activation, GroupHello, GroupHelloOptions, JoinRequest, LedGroup, MulticastMessage, Notice,
    Rank, Term,
};
pub use packet::{
    Checksum, Packet, PacketHeader, PacketKind, PathTag, Steering, StreamId, StreamPosition,
};
pub(crate) use presence::Liveness;
pub use presence::{Heartbeat, Heartbeats};
pub(crate) use record::ProfileExtension;
pub use record::{Digest, Profile, Record, RecordKey, Stamp};
pub use routing::{
    Advert, Cost, Reply, Request, RequestId, RouteUpdate, RoutingMessage, SeqNo, Trace, TraceHop,
};
pub use scale::{LinkSpeed, LinkTraffic, LogScale};
pub use topology::{ReportedFailover, ReportedLink, TopologyMessage, TopologyReport, TreePlace};
pub use tree::{GroupTag, PacketTag, RecoveryMessage, TreeAdvert};

use std::net::Ipv6Addr;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::DropReason;
use crate::crypto::TAG_LEN;

/// The version of the wire format. Hosts of different versions do not link.
pub const VERSION: u8 = 2;
/// The UDP port between neighbours.
pub const DEFAULT_PORT: u16 = 6374;
/// The UDP port for distant peers.
pub const DEFAULT_PEER_PORT: u16 = 6377;
/// The link-local group for beacons and broadcasts. Its last four bytes spell "mesh".
pub const BEACON_GROUP: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0x6d65, 0x7368);

/// The IPv6 and UDP headers around every datagram.
pub(crate) const UNDERLAY_OVERHEAD: usize = 48;
/// The MTU of the mesh interface.
pub const MTU: usize = 1380;
/// The longest datagram, which holds a packet of [`MTU`] bytes.
pub const MAX_DATAGRAM: usize =
    MTU + Envelope::LEN + FrameHeader::LEN + PacketHeader::LONGEST + 2 * TAG_LEN;
/// What any IPv6 link carries whole.
pub const MIN_DATAGRAM: usize = 1280 - UNDERLAY_OVERHEAD;
/// Room for control messages in one frame, which is therefore never split.
pub const MAX_MESSAGES: usize = MIN_DATAGRAM - Envelope::LEN - FrameHeader::LEN - TAG_LEN;

const _: () = assert!(MAX_DATAGRAM + UNDERLAY_OVERHEAD == 1500);

/// Encodes a value with postcard.
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(value).expect("every wire type can be encoded")
}

/// Decodes a value with postcard. Bytes after the last known field are skipped.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DropReason> {
    postcard::from_bytes(bytes).map_err(|_| DropReason::Malformed)
}

/// Like [`decode`], for a value that begins with the protocol version.
pub(crate) fn decode_versioned<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DropReason> {
    if bytes.first() == Some(&VERSION) {
        decode(bytes)
    } else {
        Err(DropReason::Unsupported)
    }
}
