//! What waits for one link. Control messages go first, and then flows take turns with sparse ones
//! ahead, as in FQ-CoDel (RFC 8290).

use std::collections::VecDeque;

use super::codel::{Flow, Shape};
use crate::link::frame::Frame;
use crate::shared::context::Context;
use crate::shared::run::Run;
use crate::tuning::scheduler::*;
use crate::wire::{AckDelay, MAX_DATAGRAM, MAX_MESSAGES, Packet, PacketHeader, bundle};
use crate::{DropReason, Instant, limits};

/// What the sender can take next.
#[derive(Clone, Copy, Default)]
pub(in crate::link) struct Permit {
    /// The window is full, so only control and sparse flows may go.
    pub express_only: bool,
    /// It is not the turn of elastic flows.
    pub real_time_only: bool,
    /// A bulk flow's turn in bytes, so that a fast link gets long runs to batch and a slow one
    /// short turns.
    pub quantum: usize,
    /// The bytes of packets that may share a frame.
    pub bundle_len: usize,
}

#[derive(Default)]
pub(in crate::link) struct Queue {
    control: VecDeque<Frame>,
    sparse: VecDeque<Flow>,
    bulk: VecDeque<Flow>,
    spare: Vec<VecDeque<(Instant, Packet)>>,
    packets: usize,
}

pub(in crate::link) fn flow_key(header: &PacketHeader) -> u64 {
    let [source, destination] =
        [header.source, header.destination].map(|id| u64::from_be_bytes(id.to_bytes()));
    source ^ destination.rotate_left(1) ^ u64::from(header.flow.to_bits())
}

/// Names the queue for flows that find no room for their own. Sparse flows never share one with
/// bulk flows, nor one class with another, and sources seldom do.
fn shared_key(header: &PacketHeader) -> u64 {
    let sources = header.source.short() % limits::SHARED_FLOWS;
    !(u64::from(sources) << 16 | u64::from(header.flow.lane().to_bits()))
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.packets == 0 && self.control.is_empty()
    }

    /// Whether more packets would fit in the frame for those that wait, and no message waits.
    pub fn is_short(&self, bundle_len: usize) -> bool {
        let packets = self
            .sparse
            .iter()
            .chain(&self.bulk)
            .flat_map(|flow| &flow.packets);
        let mut lens = packets.scan(0, |len, (_, packet)| {
            *len += bundle::entry_len(packet);
            Some(*len)
        });
        self.control.is_empty() && lens.all(|len| len <= bundle_len / 2)
    }

    /// Whether a message or a flow that is not elastic waits.
    pub fn is_urgent(&self) -> bool {
        !self.control.is_empty()
            || self
                .sparse
                .iter()
                .chain(&self.bulk)
                .any(|flow| !flow.is_elastic && !flow.packets.is_empty())
    }

    pub fn backlog(&self) -> usize {
        self.packets
    }

    /// Messages that wait together share a frame.
    pub fn push_message(&mut self, cx: &mut Context, message: &[u8]) {
        let has_room = self.control.len() < limits::CONTROL_QUEUE;
        match self.control.back_mut() {
            Some(Frame::Messages(frame)) if frame.len() + message.len() <= MAX_MESSAGES => {
                frame.extend(message)
            }
            _ if message.len() > MAX_MESSAGES => cx.count_drop(DropReason::TooBig),
            _ if has_room => self
                .control
                .push_back(Frame::Messages(cx.pool.copy_of(message))),
            _ => cx.count_drop(DropReason::QueueFull),
        }
    }

    pub fn push_padding(&mut self) {
        if self.control.len() < limits::CONTROL_QUEUE {
            self.control.push_back(Frame::Padding);
        }
    }

    fn flows(&mut self) -> impl Iterator<Item = &mut Flow> {
        self.sparse.iter_mut().chain(&mut self.bulk)
    }

    pub fn push_run(&mut self, cx: &mut Context, run: Run, limit: usize) {
        let count = run.count() as usize;
        if self.packets + count > limit {
            return (run.into_packets()).for_each(|packet| self.push_packet(cx, packet, limit));
        }
        let header = run.first.header;
        let packets = &mut self.flow_of(&header).packets;
        packets.push_back((cx.now, run.first));
        for follower in run.followers {
            packets.push_back((cx.now, follower.under(header)));
        }
        self.packets += count;
    }

    pub fn push_packet(&mut self, cx: &mut Context, packet: Packet, limit: usize) {
        if self.packets >= limit
            && let Some((_, oldest)) = self
                .flows()
                .max_by_key(|flow| flow.packets.len())
                .and_then(|flow| flow.packets.pop_front())
        {
            self.packets -= 1;
            cx.discard(oldest.payload, DropReason::QueueFull);
        }
        self.flow_of(&packet.header)
            .packets
            .push_back((cx.now, packet));
        self.packets += 1;
    }

    /// The flow that a packet with `header` waits in, made if need be. A flow keeps to a shared
    /// queue while there is one, since its earlier packets may wait there.
    fn flow_of(&mut self, header: &PacketHeader) -> &mut Flow {
        let own = flow_key(header);
        let mut find = |key| self.flows().position(|flow| flow.key == key);
        let found = find(own).or_else(|| find(shared_key(header)));
        let position = found.unwrap_or_else(|| {
            let has_room = self.sparse.len() + self.bulk.len() < limits::LINK_FLOWS;
            let key = if has_room { own } else { shared_key(header) };
            self.sparse.push_back(Flow::new(
                key,
                header.flow.is_elastic(),
                self.spare.pop().unwrap_or_default(),
            ));
            self.sparse.len() - 1
        });
        self.flows().nth(position).expect("it was found or added")
    }

    /// Takes up to `most` packets that [`Self::pop`] would give next, as long as they have the flow
    /// byte and the payload length of `leader`, which it has just given.
    pub fn pop_followers(
        &mut self,
        now: Instant,
        leader: Shape,
        most: usize,
    ) -> impl Iterator<Item = Packet> {
        let is_bulk_next = self.control.is_empty() && self.sparse.is_empty();
        let flow = self.bulk.front_mut().filter(|_| is_bulk_next);
        let followers = flow.map(|flow| flow.pop_followers(now, leader, most));
        self.packets -= followers.as_ref().map_or(0, ExactSizeIterator::len);
        followers.into_iter().flatten()
    }

    pub fn pop(&mut self, cx: &mut Context, room: Permit) -> Option<Frame> {
        if let Some(frame) = self.control.pop_front() {
            return Some(frame);
        }
        let first = self.pop_packet(cx, room, |_| true)?;
        let class = first.header.flow.class;
        let mut len = AckDelay::LEN + bundle::entry_len(&first);
        if room.bundle_len == 0 || len > MAX_MESSAGES {
            return Some(Frame::Packet(first));
        }
        // Elastic packets that fit may come along, since the frame is paid for.
        let room = Permit {
            real_time_only: false,
            ..room
        };
        let mut packets = vec![first];
        while let Some(next) = self.pop_packet(cx, room, |packet| {
            len + bundle::entry_len(packet) <= room.bundle_len.min(MAX_MESSAGES)
                && packet.header.flow.class == class
        }) {
            len += bundle::entry_len(&next);
            packets.push(next);
        }
        Some(Frame::Bundle(packets))
    }

    /// The packet whose turn it is, if it `fits`.
    fn pop_packet(
        &mut self,
        cx: &mut Context,
        room: Permit,
        fits: impl Fn(&Packet) -> bool,
    ) -> Option<Packet> {
        let may_send = |flow: &Flow| !(room.real_time_only && flow.is_elastic);
        loop {
            let sparse = self.sparse.iter().position(may_send);
            let (list, position) = match sparse {
                Some(position) => (&mut self.sparse, position),
                None if room.express_only => return None,
                None => {
                    let position = self.bulk.iter().position(may_send)?;
                    (&mut self.bulk, position)
                }
            };
            let flow = &mut list[position];
            let before = flow.packets.len();
            if flow.credit > 0 && before > 0 {
                flow.drop_late(cx);
                let packet = flow
                    .packets
                    .pop_front_if(|(_, packet)| fits(packet))
                    .map(|(_, packet)| packet);
                self.packets -= before - flow.packets.len();
                flow.credit -= packet.as_ref().map_or(0, Frame::packet_datagram_len) as isize;
                return packet;
            }
            let mut flow = list.remove(position)?;
            if flow.packets.is_empty() && (sparse.is_none() || flow.credit > 0) {
                self.spare.push(flow.packets);
            } else {
                flow.credit += room.quantum.clamp(MAX_DATAGRAM, LARGEST_QUANTUM) as isize;
                self.bulk.push_back(flow);
            }
        }
    }

    /// Call while the link sends nothing, so that what goes another way is not old already.
    pub fn expire(&mut self, cx: &mut Context) {
        for flow in self.flows() {
            flow.drop_aged(cx);
        }
        self.packets = self.flows().map(|flow| flow.packets.len()).sum();
    }

    pub fn packets(&self) -> impl Iterator<Item = &PacketHeader> {
        self.sparse
            .iter()
            .chain(&self.bulk)
            .flat_map(|flow| &flow.packets)
            .map(|(_, packet)| &packet.header)
    }

    pub fn reclaim(&mut self, chosen: &impl Fn(&PacketHeader) -> bool) -> Vec<Packet> {
        let mut taken = Vec::new();
        for flow in self.flows() {
            let (gone, kept): (VecDeque<_>, _) = flow
                .packets
                .drain(..)
                .partition(|(_, packet)| chosen(&packet.header));
            flow.packets = kept;
            taken.extend(gone.into_iter().map(|(_, packet)| packet));
        }
        self.packets -= taken.len();
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::millis;
    use crate::wire::{FlowLabel, PacketKind, TrafficClass};

    fn packet(flow: u8, counter: u32) -> Packet {
        labelled(
            FlowLabel::bulk(TrafficClass::default(), flow.into()),
            counter,
        )
    }

    fn labelled(flow: FlowLabel, counter: u32) -> Packet {
        Packet {
            header: PacketHeader {
                flow,
                kind: PacketKind::Sealed { key: 0, counter },
                ..PacketHeader::default()
            },
            payload: vec![0; 1396],
        }
    }

    fn counter(packet: &Packet) -> u32 {
        let PacketKind::Sealed { counter, .. } = packet.header.kind else {
            unreachable!()
        };
        counter
    }

    fn drain(queue: &mut Queue, cx: &mut Context) -> Vec<Option<(u8, u32)>> {
        let label = |frame| match frame {
            Frame::Packet(packet) => {
                Some((packet.header.flow.to_bits() as u8 & 0x7f, counter(&packet)))
            }
            _ => None,
        };
        std::iter::from_fn(|| queue.pop(cx, Permit::default()))
            .map(label)
            .collect()
    }

    #[test]
    fn control_and_a_sparse_flow_overtake_a_bulk_flow() {
        let mut cx = Context::for_test();
        let mut queue = Queue::default();
        for i in 0..4 {
            queue.push_packet(&mut cx, packet(1, i), 100);
        }
        queue.pop(&mut cx, Permit::default());
        queue.push_packet(&mut cx, packet(2, 0), 100);
        for _ in 0..2 {
            queue.push_message(&mut cx, &[1, 0]);
        }
        assert_eq!(
            drain(&mut queue, &mut cx),
            [None, Some((2, 0)), Some((1, 1)), Some((1, 2)), Some((1, 3))]
        );
    }

    #[test]
    fn under_overload_no_packet_leaves_old_and_after_a_pause_none_is_lost() {
        let mut cx = Context::for_test();
        let mut queue = Queue::default();
        for tick in 0..5000 {
            cx.now = Instant::from_origin(millis(tick));
            queue.push_packet(&mut cx, packet(1, tick as u32), limits::LINK_QUEUE);
            if tick % 10 == 9
                && let Some(Frame::Packet(sent)) = queue.pop(&mut cx, Permit::default())
            {
                let age = millis(tick - u64::from(counter(&sent)));
                assert!(
                    age <= if tick > 500 {
                        OVERLOAD_AGE
                    } else {
                        ELASTIC_OVERLOAD_AGE
                    },
                    "{tick}: {age:?}"
                );
            }
        }
        drain(&mut queue, &mut cx);
        for i in 0..50 {
            queue.push_packet(&mut cx, packet(1, i), limits::LINK_QUEUE);
        }
        cx.now = cx.now + millis(1000);
        assert_eq!(drain(&mut queue, &mut cx).len(), 50);
    }

    #[test]
    fn old_packets_of_a_slow_flow_are_kept() {
        for (spacing, kept) in [(20, 1), (1000, 6)] {
            let mut cx = Context::for_test();
            let mut queue = Queue::default();
            for number in 0..6 {
                queue.push_packet(&mut cx, packet(1, number), limits::LINK_QUEUE);
                cx.now = cx.now + millis(spacing);
            }
            cx.now = cx.now + GREATEST_AGE;

            queue.expire(&mut cx);
            assert_eq!(queue.packets().count(), kept, "{spacing} ms");
        }
    }

    #[test]
    fn small_packets_of_one_class_share_a_frame_that_is_never_split() {
        let mut cx = Context::for_test();
        let mut queue = Queue::default();
        for (dscp, hash) in [0; 7].into_iter().chain([46]).zip([1, 1, 2, 2, 2, 2, 2, 0]) {
            let flow = FlowLabel::sparse(TrafficClass::of_dscp(dscp), hash);
            queue.push_packet(
                &mut cx,
                Packet {
                    payload: vec![0; 204],
                    ..labelled(flow, 0)
                },
                100,
            );
        }
        let room = Permit {
            bundle_len: MAX_DATAGRAM,
            ..Permit::default()
        };
        let frames: Vec<_> = std::iter::from_fn(|| queue.pop(&mut cx, room)).collect();
        assert_eq!(
            frames
                .iter()
                .map(|frame| frame.packets().len())
                .collect::<Vec<_>>(),
            [5, 2, 1]
        );
        assert!(frames[0].datagram_len() <= crate::wire::MIN_DATAGRAM && queue.is_empty());
    }

    #[test]
    fn a_full_queue_drops_from_the_longest_flow() {
        let mut cx = Context::for_test();
        let mut queue = Queue::default();
        for i in 0..3 {
            queue.push_packet(&mut cx, packet(1, i), 3);
        }
        queue.push_packet(&mut cx, packet(2, 0), 3);
        assert_eq!(
            drain(&mut queue, &mut cx),
            [Some((1, 1)), Some((2, 0)), Some((1, 2))]
        );
        assert_eq!(cx.counters.dropped(DropReason::QueueFull), 1);
    }

    #[test]
    fn further_flows_share_a_queue_with_their_kind_and_further_messages_are_dropped() {
        let mut cx = Context::for_test();
        let mut queue = Queue::default();
        let class = TrafficClass::default();
        let sparse = (0..limits::LINK_FLOWS as u32 + 8).map(|hash| FlowLabel::sparse(class, hash));
        for flow in sparse
            .chain((0..8).map(|number| FlowLabel::bulk(class, number)))
            .chain([FlowLabel::default()])
        {
            queue.push_packet(&mut cx, labelled(flow, 0), 100);
        }
        let lens = Vec::from_iter(queue.flows().map(|flow| flow.packets.len()));
        assert_eq!(lens[..limits::LINK_FLOWS], [1; limits::LINK_FLOWS]);
        assert_eq!(lens[limits::LINK_FLOWS..], [8, 8, 1]);
        for _ in 0..=limits::CONTROL_QUEUE {
            queue.push_message(&mut cx, &[0; MAX_MESSAGES]);
        }
        assert_eq!(cx.counters.dropped(DropReason::QueueFull), 1);
    }
}
