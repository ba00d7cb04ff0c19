//! Control messages between neighbours. Several share a frame, each after its length.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{
    KeyIndex, MulticastMessage, Record, RecordKey, RecoveryMessage, RoutingMessage, encode,
};
use crate::DropReason;
use crate::identity::{NodeId, Secret};

/// A control message, by the layer that it is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// For the link layer.
    Link(LinkMessage),
    /// For the directory.
    Directory(DirectoryMessage),
    /// For AOMDV.
    Routing(RoutingMessage),
    /// For MAODV.
    Multicast(MulticastMessage),
    /// For a reference protocol.
    Classic(super::ReferenceMessage),
    /// For topology queries.
    Survey(super::TopologyMessage),
}

impl Message {
    /// The message with its length, ready to be appended to a frame.
    pub fn emit(&self) -> Vec<u8> {
        encode(&encode(self))
    }

    /// The same, with `extension` after the message's own fields.
    pub(crate) fn emit_extended(&self, extension: &impl Serialize) -> Vec<u8> {
        encode(&encode(&(self, extension)))
    }

    /// Reads the messages in a frame. One of an unknown type is an error for that message alone.
    pub fn parse_all(bytes: &[u8]) -> impl Iterator<Item = Result<Self, DropReason>> {
        AnyMessage::parse_all(bytes).map(|parsed| match parsed? {
            AnyMessage::Version1(message, _) => Ok(message),
            AnyMessage::Recovery(_) | AnyMessage::Introduction(_) => Err(DropReason::Unsupported),
        })
    }
}

/// A [`Message`], or one of the kinds that came after it.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum AnyMessage<'a> {
    /// With the bytes that follow its own fields.
    Version1(Message, &'a [u8]),
    Recovery(RecoveryMessage),
    Introduction(Introduction),
}

/// A relay's word to a distant neighbour that another of its distant neighbours, with which that
/// one has traffic, is seen at this address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Introduction {
    pub peer: NodeId,
    pub address: SocketAddr,
}

impl Introduction {
    const NUMBER: u8 = 7;

    /// The message with its length, ready to be appended to a frame.
    pub fn emit(&self) -> Vec<u8> {
        encode(&encode(&(Self::NUMBER, self)))
    }
}

impl<'a> AnyMessage<'a> {
    fn parse(bytes: &'a [u8]) -> postcard::Result<Self> {
        match bytes {
            [RecoveryMessage::NUMBER, fields @ ..] => {
                postcard::from_bytes(fields).map(Self::Recovery)
            }
            [Introduction::NUMBER, fields @ ..] => {
                postcard::from_bytes(fields).map(Self::Introduction)
            }
            _ => postcard::take_from_bytes(bytes)
                .map(|(message, extension)| Self::Version1(message, extension)),
        }
    }

    pub fn parse_all(mut bytes: &'a [u8]) -> impl Iterator<Item = Result<Self, DropReason>> {
        std::iter::from_fn(move || {
            let unread = std::mem::take(&mut bytes);
            if unread.is_empty() {
                return None;
            }
            let Ok((message, rest)) = postcard::take_from_bytes::<&[u8]>(unread) else {
                return Some(Err(DropReason::Malformed));
            };
            bytes = rest;
            Some(Self::parse(message).map_err(|_| DropReason::Unsupported))
        })
    }
}

/// A message about the link itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LinkMessage {
    /// The content of a beacon.
    Hello(Hello),
    /// The key for the sender's broadcasts from `counter` on.
    BroadcastKey {
        /// The index that broadcasts under this key have.
        index: KeyIndex,
        /// The key.
        key: Secret,
        /// The lowest counter to accept.
        counter: u32,
    },
    /// The sender is shutting down.
    Goodbye,
    /// A packet's header and payload, in a broadcast.
    Packet(Vec<u8>),
}

impl LinkMessage {
    /// Follows a goodbye whose sender closes the link and goes on running.
    pub(crate) const ONLY_THIS_LINK: [u8; 1] = [1];
}

/// The hello message, by which neighbours sense each other and measure their link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// Rises by one with each beacon, so that gaps count as losses.
    pub number: u16,
    /// The longest that the sender pauses between beacons.
    pub interval_ms: u32,
    /// The longest datagram that the sender's interface takes.
    pub max_datagram: u16,
    /// The digest of the sender's directory.
    pub directory: Digest,
    /// By short id, the share in 255ths of each neighbour's beacons that arrive. Those heard
    /// perfectly are left out.
    pub heard: Vec<([u8; 2], u8)>,
    /// The short ids of the neighbours with which the sender has a good link.
    pub neighbors: Vec<[u8; 2]>,
}

/// The exclusive or of the hashes of a set of records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub [u8; 8]);

/// Of two records with one key, the one with the greater stamp wins everywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// The record's version.
    pub version: u32,
    /// The record's hash, which decides between equal versions.
    pub hash: [u8; 8],
}

/// A step in bringing two neighbours' directories level.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DirectoryMessage {
    /// The digest of the sender's whole directory.
    Announce(Digest),
    /// The sender's digest for each bucket. It asks for an inventory of the buckets that differ.
    Summary(Vec<Digest>),
    /// The sender's records in the buckets that differ.
    Inventory(Vec<(RecordKey, Stamp)>),
    /// Asks for these records.
    Want(Vec<RecordKey>),
    /// One record that was asked for.
    Record(Box<Record>),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_messages_and_trailing_fields_are_skipped() {
        let announce = Message::Directory(DirectoryMessage::Announce(Digest([7; 8])));
        assert_eq!(announce.emit(), [10, 1, 0, 7, 7, 7, 7, 7, 7, 7, 7]);
        let frame = [
            &[3, 99, 1, 2][..],
            &[12, 1, 0, 7, 7, 7, 7, 7, 7, 7, 7, 0xaa, 0xbb],
            &[9, 0],
        ]
        .concat();
        let parsed: Vec<_> = Message::parse_all(&frame).collect();
        assert_eq!(
            parsed,
            [
                Err(DropReason::Unsupported),
                Ok(announce),
                Err(DropReason::Malformed)
            ]
        );
    }
}
