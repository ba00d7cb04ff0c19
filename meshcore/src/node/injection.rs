//! Entry points for the simulator's fault injection. The daemon calls none of them, and its own do
//! not pass through here.

use std::net::{IpAddr, SocketAddr};

use super::Node;
use crate::crypto::Mask;
use crate::identity::NodeId;
use crate::link::{self, Links, Neighbor};
use crate::session::Plain;
use crate::shared::context::Context;
use crate::wire::{Kind, Packet};
use crate::{Instant, InterfaceId};

impl Node {
    /// Like [`Self::handle_datagram`], but what `intercepts` picks of the datagram's content never
    /// reaches the layers above the link.
    pub(crate) fn handle_datagram_intercepted(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        from: SocketAddr,
        datagram: &mut [u8],
        mut intercepts: impl FnMut(&mut Context, &mut Links, &link::Output) -> bool,
    ) {
        self.step(
            now,
            |Self {
                 cx,
                 links,
                 directory,
                 ..
             }| {
                links.handle_datagram(cx, &*directory.store, interface, from, datagram);
                links.intercept_outputs(|links, output| intercepts(cx, links, output));
            },
        );
    }

    /// Sends any bytes in place of control messages: in a frame `to` one neighbour, or else in a
    /// broadcast.
    pub(crate) fn inject_messages(&mut self, now: Instant, to: Option<Neighbor>, bytes: &[u8]) {
        self.step(now, |node| {
            node.links.inject_messages(&mut node.cx, to, bytes)
        });
    }

    /// Returns a datagram for a neighbour with any frame in it.
    pub(crate) fn seal_any_frame(&mut self, to: Neighbor, frame: &[u8]) -> Option<Vec<u8>> {
        self.links.seal_any_frame(to, frame)
    }

    /// Sends any packet to a neighbour.
    pub(crate) fn inject_packet(&mut self, now: Instant, to: Neighbor, packet: Packet) {
        self.step(now, |node| node.links.send_packet(&mut node.cx, to, packet));
    }

    /// Seals any payload for a member.
    pub(crate) fn inject_sealed(&mut self, now: Instant, to: NodeId, payload: &[u8]) {
        self.step(
            now,
            |Self {
                 cx,
                 directory,
                 sessions,
                 ..
             }| {
                if let Some(member) = directory.store.members().get(&to) {
                    sessions.send(
                        cx,
                        member,
                        Plain {
                            bytes: payload.to_vec(),
                            ..Plain::default()
                        },
                    );
                }
            },
        );
    }

    /// Returns a datagram with any body under the network mask.
    pub(crate) fn mask_datagram(&mut self, from: IpAddr, kind: Kind, body: Vec<u8>) -> Vec<u8> {
        let mask = Mask::new(&self.cx.membership.network.secret.0);
        mask.cover(&mut self.cx.random, kind, from, body)
    }
}
