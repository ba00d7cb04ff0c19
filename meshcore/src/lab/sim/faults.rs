//! Fault injection: ways for a simulation to make a member misbehave.

use std::net::{IpAddr, SocketAddr};

use crate::link::{Links, Neighbor, Output};
use crate::shared::context::Context;
use crate::shared::run::Run;
use crate::wire::{
    Advert, Cost, Kind, Message, Packet, PacketKind, Reply, Request, RoutingMessage, SeqNo,
};

use crate::{Instant, InterfaceId, Node};

/// Returns whether a message is to be lost.
pub type MessageFilter = Box<dyn FnMut(&Message) -> bool + Send>;

/// One way in which a host treats what it receives wrongly.
pub enum Fault {
    /// It ignores the control messages that the filter picks. Links by themselves lose none.
    LosesMessages(MessageFilter),
    /// It acknowledges and then drops the packets that it should relay, if they are longer than
    /// this many bytes.
    DropsPacketsAbove(usize),
    /// It acknowledges the packets that it should relay, and drops each with this chance.
    DropsShare(f64),
    /// It answers every RREQ at once with a path too good to be true, as in a black-hole attack,
    /// and ignores all other routing messages.
    ForgesReplies,
    /// It sends each group packet back with a counter far ahead, so that the source's later packets
    /// pass for replays.
    ForgesGroupCounters,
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

impl Injection<'_> {
    /// Has `node`, whose interface has this `address`, send it `to` a neighbour. A masked datagram
    /// is returned for the caller to send.
    pub fn apply(
        self,
        node: &mut Node,
        now: Instant,
        address: IpAddr,
        to: Neighbor,
    ) -> Option<Vec<u8>> {
        match self {
            Self::Frame(messages) => node.inject_messages(now, Some(to), messages),
            Self::Broadcast(messages) => node.inject_messages(now, None, messages),
            Self::Packet(packet) => node.inject_packet(now, to, packet),
            Self::Sealed(payload) => node.inject_sealed(now, to.node, payload),
            Self::Masked(kind, body) => {
                return Some(node.mask_datagram(address, kind, body.to_vec()));
            }
        }
        None
    }
}

impl Fault {
    /// [`Node::handle_datagram`], for a node with these `faults`.
    pub fn handle_datagram(
        faults: &mut [Self],
        node: &mut Node,
        now: Instant,
        interface: InterfaceId,
        from: SocketAddr,
        datagram: &mut [u8],
    ) {
        if faults.is_empty() {
            return node.handle_datagram(now, interface, from, datagram);
        }
        node.handle_datagram_intercepted(now, interface, from, datagram, |cx, links, output| {
            (faults.iter_mut()).any(|fault| fault.intercepts(cx, links, output))
        });
    }
    /// Returns whether the fault keeps `output` from the layers above the link.
    pub(super) fn intercepts(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        output: &Output,
    ) -> bool {
        match (self, output) {
            (Self::LosesMessages(is_lost), Output::Message(_, message)) => is_lost(message),
            (Self::DropsPacketsAbove(len), Output::Packets(_, run)) => {
                is_to_relay(cx, &run.first) && run.first.payload.len() > *len
            }
            (Self::DropsShare(share), Output::Packets(_, run)) => {
                is_to_relay(cx, &run.first) && cx.random.fraction() < *share
            }
            (Self::ForgesReplies, Output::Message(from, Message::Routing(message))) => {
                if let RoutingMessage::Request(request) = message {
                    forge_reply(cx, links, *from, request);
                }
                true
            }
            (
                Self::ForgesGroupCounters,
                Output::Packets(from, Run { first: packet, .. })
                | Output::BroadcastPacket(from, packet, _),
            ) if packet.header.is_group() => {
                let mut forged = packet.clone();
                let mut position = packet.header.stream_position();
                position.number |= 1 << 30;
                forged.header.kind = PacketKind::Group(position);
                links.send_packet(cx, *from, forged);
                true
            }
            _ => false,
        }
    }
}

fn is_to_relay(cx: &Context, packet: &Packet) -> bool {
    !packet.header.is_group() && packet.header.destination != cx.me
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
