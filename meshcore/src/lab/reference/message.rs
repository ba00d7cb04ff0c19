//! The messages of the reference protocols: AODV, AOMDV, DSR and MORT as their papers give them.

use serde::{Deserialize, Serialize};

use crate::wire::{Address, Advert, SeqNo};

/// The length of the IP header around each message.
const IP_HEADER_LEN: usize = 20;

/// Names one route discovery, like AODV's RREQ ID with its originator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct DiscoveryId {
    pub origin: Address,
    pub number: u32,
    pub destination: Address,
}

/// The order of the variants is part of the wire format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ReferenceMessage {
    /// The RREQ of AODV and AOMDV. `wanted` is the least sequence number that the nodes so far can
    /// accept.
    Request {
        id: DiscoveryId,
        wanted: SeqNo,
        advert: Advert,
    },
    /// The RREP of AODV and AOMDV.
    Reply { id: DiscoveryId, advert: Advert },
    /// The RERR of AODV, AOMDV and MORT: the sender has no path left to these destinations.
    Error(Vec<Address>),
    /// The RREQ of DSR and MORT. The path runs from the origin to the sender.
    PathRequest { id: DiscoveryId, path: Vec<Address> },
    /// The RREP of DSR. It goes back along `path` as far as the node at index `owner`, which is to
    /// use the rest of it.
    SourceReply { path: Vec<Address>, owner: u8 },
    /// The RERR of DSR. It goes back along `path`, which broke after the node at index `at`.
    SourceError { path: Vec<Address>, at: u8 },
    /// The RREP of MORT. The path runs from the sender to the destination.
    PathReply {
        id: DiscoveryId,
        path: Vec<Address>,
        multiply: bool,
    },
}

impl ReferenceMessage {
    /// Its size in the protocol's own format, with the IP header.
    pub(crate) fn published_len(&self) -> usize {
        IP_HEADER_LEN
            + match self {
                Self::Request { .. } => 28,
                Self::Reply { .. } => 24,
                Self::Error(destinations) => 4 + 8 * destinations.len(),
                Self::PathRequest { path, .. }
                | Self::SourceReply { path, .. }
                | Self::SourceError { path, .. } => 12 + 4 * path.len(),
                Self::PathReply { path, .. } => 24 + 4 * path.len(),
            }
    }
}
