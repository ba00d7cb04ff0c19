//! Fault injection: ways for a simulation to make a member misbehave.

use crate::context::Context;
use crate::link::{Links, Neighbor, Output};
use crate::wire::{
    Advert, Cost, Kind, Message, Packet, PacketKind, Reply, Request, RoutingMessage, SeqNo,
};

/// Returns whether a message is to be lost.
pub type MessageFilter = Box<dyn FnMut(&Message) -> bool + Send>;

/// One way in which a host treats what it receives wrongly.
#[non_exhaustive]
pub enum Fault {
    /// It ignores the control messages that the filter picks. Links by themselves lose none.
    LosesMessages(MessageFilter),
    /// It acknowledges and then drops the packets that it should relay, if they are longer than
    /// this many bytes.
    DropsPacketsAbove(usize),
    /// It answers every RREQ at once with a path too good to be true, as in a black-hole attack,
    /// and ignores all other routing messages.
    ForgesReplies,
}

/// What is inside a datagram once a key has opened it.
pub enum Injection<'a> {
    /// Control messages in a frame for one neighbour.
    Frame(&'a [u8]),
    /// Control messages in a broadcast.
    Broadcast(&'a [u8]),
    /// A packet in a frame for one neighbour.
    Packet(Packet),
    /// From end to end.
    Sealed(&'a [u8]),
    /// Under the network secret.
    Masked(Kind, &'a [u8]),
}

impl Fault {
    /// Returns whether the fault keeps `output` from the layers above the link.
    pub(super) fn intercepts(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        output: &Output,
    ) -> bool {
        match (self, output) {
            (Self::LosesMessages(is_lost), Output::Message(_, message, _)) => is_lost(message),
            (Self::DropsPacketsAbove(len), Output::Packet(_, packet)) => {
                let is_to_relay =
                    packet.header.kind != PacketKind::Group && packet.header.destination != cx.me;
                is_to_relay && packet.payload.len() > *len
            }
            (Self::ForgesReplies, Output::Message(from, Message::Routing(message), _)) => {
                if let RoutingMessage::Request(request) = message {
                    forge_reply(cx, links, *from, request);
                }
                true
            }
            _ => false,
        }
    }
}

fn forge_reply(cx: &mut Context, links: &mut Links, to: Neighbor, request: &Request) {
    let seq = SeqNo(request.known.unwrap_or_default().0.wrapping_add(1000));
    let advert = Advert {
        seq,
        advertised: Cost::HOP,
        cost: Cost(1),
        hops: 1,
        last_hop: cx.me,
    };
    let reply = Reply {
        id: request.id,
        destination: request.destination,
        advert,
    };
    links.send(cx, to, &Message::Routing(RoutingMessage::Reply(reply)));
}
