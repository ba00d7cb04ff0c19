//! Datagrams on their way out. Unreliable ones go first, and then the links take turns.

use super::cached::CachedLink;
use std::collections::VecDeque;
use std::net::SocketAddr;

use super::{Endpoint, InterfaceId, LinkId, Links};
use crate::shared::context::Context;
use crate::{DropReason, limits};

/// Where to send the bytes that [`crate::Node::poll_transmit`] wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// The interface to send on.
    pub interface: InterfaceId,
    /// The destination address and port.
    pub to: SocketAddr,
    /// The bytes are datagrams of this length; the last may be shorter.
    pub segment_size: usize,
    /// For the outer IP header, so that Wi-Fi's own priorities apply.
    pub dscp: u8,
}

/// Single datagrams that are not acknowledged: beacons, broadcasts and handshake messages.
#[derive(Default)]
pub(super) struct UnreliableQueue(pub VecDeque<(Transmit, Vec<u8>)>);

impl UnreliableQueue {
    pub fn push(&mut self, cx: &mut Context, to: Endpoint, datagram: Vec<u8>) {
        self.push_marked(cx, to, datagram, 0);
    }

    pub fn push_marked(&mut self, cx: &mut Context, to: Endpoint, datagram: Vec<u8>, dscp: u8) {
        if self.0.len() < limits::UNRELIABLE_QUEUE {
            let transmit = Transmit {
                interface: to.interface,
                to: to.address,
                segment_size: datagram.len(),
                dscp,
            };
            self.0.push_back((transmit, datagram));
        } else {
            cx.count_drop(DropReason::QueueFull);
        }
    }
}

impl Links {
    pub fn poll_transmit(&mut self, cx: &mut Context, out: &mut Vec<u8>) -> Option<Transmit> {
        use std::ops::Bound::{Excluded, Included, Unbounded};
        out.clear();
        if let Some((transmit, datagram)) = self.unreliable.0.pop_front() {
            out.extend_from_slice(&datagram);
            return Some(transmit);
        }
        let mut serve = |(id, link): (&LinkId, &mut CachedLink)| {
            Some((*id, link.poll_transmit(cx, &mut self.interfaces, out)?))
        };
        let after = self.served.map_or(Unbounded, Excluded);
        let (id, transmit) = self
            .links
            .range_mut((after, Unbounded))
            .find_map(&mut serve)
            .or_else(|| {
                self.links
                    .range_mut((Unbounded, Included(self.served?)))
                    .find_map(&mut serve)
            })?;
        self.served = Some(id);
        self.queues_are_full = self
            .links
            .values()
            .map(|link| link.backlog())
            .sum::<usize>()
            > limits::ALL_LINK_QUEUES;
        Some(transmit)
    }
}
