//! Control messages between neighbours. Several share a frame, each as its length, its number and
//! its fields.

use super::{
    DirectoryMessage, LinkMessage, MulticastMessage, RecoveryMessage, RoutingMessage,
    TopologyMessage, decode, encode,
};
use crate::DropReason;

/// A control message, by the layer that it is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// For the link layer.
    Link(LinkMessage),
    /// For the directory.
    Directory(DirectoryMessage),
    /// For AOMDV.
    Routing(RoutingMessage),
    /// For MAODV.
    Multicast(MulticastMessage),
    /// For the recovery of lost group packets.
    Recovery(RecoveryMessage),
    /// For topology queries.
    Topology(TopologyMessage),
    /// For the reference protocol that replaces AOMDV in a comparison, in that protocol's format.
    Reference(Vec<u8>),
}

/// Writes and reads messages by a table of each one's number, and its fields in their order.
macro_rules! numbers {
    ($($number:literal => ($($field:ident),*) $layer:ident($($message:tt)*),)*) => {
        impl Message {
            fn emit_fields(&self) -> Vec<u8> {
                match self {
                    $(Self::$layer($($message)*) => encode(&($number as u8, $($field),*)),)*
                }
            }

            fn parse_fields(number: u8, fields: &[u8]) -> Result<Self, DropReason> {
                match number {
                    $($number => decode(fields).map(|($($field,)*)| Self::$layer($($message)*)),)*
                    _ => Err(DropReason::Unsupported),
                }
            }
        }
    };
}

numbers! {
    0x01 => (hello) Link(LinkMessage::Hello(hello)),
    0x02 => (index, key, counter) Link(LinkMessage::BroadcastKey { index, key, counter }),
    0x03 => (is_leaving) Link(LinkMessage::Goodbye { is_leaving }),
    0x04 => (bytes, offered) Link(LinkMessage::Packet { bytes, offered }),
    0x05 => (introduction) Link(LinkMessage::Introduction(introduction)),
    0x06 => (is_second, padding) Link(LinkMessage::Timing { is_second, padding }),

    0x10 => (digest) Directory(DirectoryMessage::Announce(digest)),
    0x11 => (digests) Directory(DirectoryMessage::Summary(digests)),
    0x12 => (stamps) Directory(DirectoryMessage::Inventory(stamps)),
    0x13 => (keys) Directory(DirectoryMessage::Want(keys)),
    0x14 => (record) Directory(DirectoryMessage::Record(record)),

    0x20 => (request) Routing(RoutingMessage::Request(request)),
    0x21 => (reply) Routing(RoutingMessage::Reply(reply)),
    0x22 => (destination, seq) Routing(RoutingMessage::Error { destination, seq }),
    0x23 => (node, seq, ttl) Routing(RoutingMessage::SeqHint { node, seq, ttl }),
    0x24 => (source, destination, stalled, ttl)
        Routing(RoutingMessage::Reconsider { source, destination, stalled, ttl }),
    0x25 => (source, destination, last_hop, ttl)
        Routing(RoutingMessage::PathProbe { source, destination, last_hop, ttl }),
    0x26 => (destination, ttl) Routing(RoutingMessage::BlackHole { destination, ttl }),
    0x27 => (trace) Routing(RoutingMessage::Trace(trace)),
    0x28 => (trace, position) Routing(RoutingMessage::TraceReply { trace, position }),

    0x30 => (request) Multicast(MulticastMessage::Request(request)),
    0x31 => (id, rank) Multicast(MulticastMessage::Reply { id, rank }),
    0x32 => (activation) Multicast(MulticastMessage::Activate(activation)),
    0x33 => (groups) Multicast(MulticastMessage::Refresh(groups)),
    0x34 => (group, rank) Multicast(MulticastMessage::Update { group, rank }),
    0x35 => (group, serial) Multicast(MulticastMessage::Prune { group, serial }),
    0x36 => (group) Multicast(MulticastMessage::Refuse { group }),
    0x37 => (group) Multicast(MulticastMessage::Lead { group }),
    0x38 => (hello) Multicast(MulticastMessage::Hello(hello)),
    0x39 => (id, child, ttl) Multicast(MulticastMessage::Alert { id, child, ttl }),

    0x40 => (group, tags) Recovery(RecoveryMessage::Offer { group, tags }),
    0x41 => (group, tags) Recovery(RecoveryMessage::Nack { group, tags }),
    0x42 => (group, tags) Recovery(RecoveryMessage::Latest { group, tags }),

    0x50 => (id, hops, groups) Topology(TopologyMessage::Query { id, hops, groups }),
    0x51 => (id, report) Topology(TopologyMessage::Answer { id, report }),

    0x60 => (bytes) Reference(bytes),
}

impl Message {
    /// The message with its length, ready to be appended to a frame.
    pub fn emit(&self) -> Vec<u8> {
        encode(&self.emit_fields())
    }

    /// Reads the messages in a frame. One that is unknown or malformed is an error for that message
    /// alone.
    pub(crate) fn parse_all(mut bytes: &[u8]) -> impl Iterator<Item = Result<Self, DropReason>> {
        std::iter::from_fn(move || {
            let unread = Some(std::mem::take(&mut bytes)).filter(|unread| !unread.is_empty())?;
            let Ok(([number, fields @ ..], rest)) = postcard::take_from_bytes::<&[u8]>(unread)
            else {
                return Some(Err(DropReason::Malformed));
            };
            bytes = rest;
            Some(Self::parse_fields(*number, fields))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::NodeId;
    use crate::wire::*;

    #[track_caller]
    fn assert_bytes(message: Message, fields: &[&[u8]]) {
        let bytes = encode(&fields.concat());
        assert_eq!(message.emit(), bytes);
        assert_eq!(Vec::from_iter(Message::parse_all(&bytes)), [Ok(message)]);
    }

    #[test]
    fn unknown_messages_and_trailing_fields_are_skipped() {
        let announce = Message::Directory(DirectoryMessage::Announce(Digest([7; 8])));
        assert_bytes(announce.clone(), &[&[0x10], &[7; 8]]);
        let frame = [
            &[3, 0xee, 1, 2][..],
            &[2, 0x10, 7],
            &[12, 0x10, 7, 7, 7, 7, 7, 7, 7, 7, 1, 1, 0xbb],
            &[9, 0],
        ]
        .concat();
        assert_eq!(
            Vec::from_iter(Message::parse_all(&frame)),
            [
                Err(DropReason::Unsupported),
                Err(DropReason::Malformed),
                Ok(announce),
                Err(DropReason::Malformed)
            ]
        );
    }

    #[test]
    fn a_hello_has_these_bytes() {
        let update = RouteUpdate {
            destination: Address([7; 4]),
            seq: SeqNo(300),
            distance: LogScale::nearest(1024),
            cost: LogScale::nearest(1088),
            hops: 3,
            ttl: 2,
        };
        let hello = Hello {
            number: 9,
            interval_ms: 999,
            max_datagram: 1452,
            directory: Digest([8; 8]),
            heard: vec![([1, 2], crate::wire::Reception::new(0.5, true))],
            air_share: 9,
            real_time_wait_ms: 4,
            options: HelloOptions {
                updates: vec![update],
                trees: Vec::new(),
                timings: vec![([4, 5], 900)],
                heartbeats: Heartbeats {
                    members: [0xab, 0xcd],
                    first: 5,
                    list: vec![Heartbeat::UNKNOWN],
                },
            },
        };
        assert_bytes(
            Message::Link(LinkMessage::Hello(hello)),
            &[
                &[0x01, 9, 0xe7, 7, 0xac, 11],
                &[8; 8],
                &[1, 1, 2, 65, 9, 4],
                &[1, 11, 1, 7, 7, 7, 7, 0xac, 2, 0x40, 0x41, 3, 2],
                &[3, 5, 0xab, 0xcd, 5, 1, 0xff],
                &[4, 5, 1, 4, 5, 0x84, 7],
            ],
        );
        let longest = RouteUpdate {
            seq: SeqNo(u32::MAX),
            ..update
        };
        assert_eq!(encode(&longest).len(), RouteUpdate::LONGEST);
    }

    #[test]
    fn an_introduction_has_these_bytes() {
        let introduction = Introduction {
            peer: NodeId::from_bytes([9; 8]),
            address: ([192, 0, 2, 1], 6377).into(),
        };
        assert_bytes(
            Message::Link(LinkMessage::Introduction(introduction)),
            &[&[0x05], &[9; 8], &[0, 192, 0, 2, 1, 0xe9, 0x31]],
        );
    }
}
