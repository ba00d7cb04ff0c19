//! Datagrams on their way out. Unreliable ones go first, then links with control messages or real-time
//! packets, and among equals the link that has had least air.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::{Endpoint, InterfaceId, Interfaces, LinkId, LinkTable, Links};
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

    /// Two datagrams of one length, for one send.
    pub fn push_pair(&mut self, cx: &mut Context, to: Endpoint, [first, second]: [Vec<u8>; 2]) {
        let before = self.0.len();
        self.push(cx, to, first);
        if let Some((_, bytes)) = self.0.get_mut(before) {
            bytes.extend(second);
        }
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

#[derive(Default)]
pub(super) struct Outbox {
    pub unreliable: UnreliableQueue,
    /// The links that may have something to send, in their order. It is kept for its buffer.
    turns: Vec<(bool, Duration, LinkId)>,
    queues_are_full: bool,
}

impl Outbox {
    /// The packets that may wait for one link.
    pub fn queue_limit(&self) -> usize {
        if self.queues_are_full {
            limits::LINK_QUEUE_WHEN_ALL_FULL
        } else {
            limits::LINK_QUEUE
        }
    }

    fn poll(
        &mut self,
        cx: &mut Context,
        table: &mut LinkTable,
        interfaces: &mut Interfaces,
        out: &mut Vec<u8>,
    ) -> Option<Transmit> {
        out.clear();
        if let Some((transmit, datagram)) = self.unreliable.0.pop_front() {
            out.extend_from_slice(&datagram);
            return Some(transmit);
        }
        for iface in interfaces.values_mut() {
            iface.scheduler.in_flight = Duration::ZERO;
        }
        self.turns.clear();
        let mut backlog = 0;
        for (id, link) in &table.active {
            backlog += link.backlog();
            let air = link.air_in_flight();
            if !air.is_zero() {
                interfaces
                    .entry(id.interface)
                    .and_modify(|iface| iface.scheduler.in_flight += air);
            }
            if link.may_transmit(cx.now) {
                self.turns.push((!link.queue.is_urgent(), link.served, *id));
            }
        }
        self.queues_are_full = backlog > limits::ALL_LINK_QUEUES;
        self.turns.sort_unstable();
        self.turns
            .iter()
            .find_map(|(.., id)| table.active.get_mut(id)?.poll_transmit(cx, interfaces, out))
    }
}

impl Links {
    pub fn poll_transmit(&mut self, cx: &mut Context, out: &mut Vec<u8>) -> Option<Transmit> {
        self.outbox
            .poll(cx, &mut self.table, &mut self.interfaces, out)
    }
}
