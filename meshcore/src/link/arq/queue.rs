//! What waits for one link: control messages first, then flows in turn with sparse ones ahead (after RFC 8290).

use std::collections::VecDeque;
use std::time::Duration;

use crate::context::Context;
use crate::link::channel::Channel;
use crate::link::frame::Frame;
use crate::tuning::arq::*;
use crate::tuning::metric::LONG_FRAME_LEN;
use crate::wire::{MAX_DATAGRAM, MAX_MESSAGES, Packet, PacketHeader, TrafficClass, bundle};
use crate::{DropReason, Instant, limits};

/// What the sender can take next.
#[derive(Clone, Copy, Default)]
pub(super) struct Room {
    /// The window is full, so only control and sparse flows may go.
    pub express_only: bool,
    /// Long packets are being paced, and it is not their time.
    pub short_only: bool,
    /// A bulk flow's turn in bytes, so that a fast link gets long runs to batch and a slow one short turns.
    pub quantum: usize,
    /// Small packets may share a frame.
    pub may_bundle: bool,
    pub ages: AgeLimits,
}

/// How old packets may get on one hop. Their waits add up along a path, so these fall as the channel fills.
#[derive(Clone, Copy)]
pub(in crate::link) struct AgeLimits {
    /// During a pause, such as a stall.
    pub after_pause: Duration,
    /// In the standing queue of a transfer that responds to loss.
    transfer: Duration,
}

impl Default for AgeLimits {
    fn default() -> Self {
        Self { after_pause: GREATEST_AGE, transfer: BULK_OVERLOAD_AGE }
    }
}

impl AgeLimits {
    pub fn on(channel: &Channel) -> Self {
        let wait = channel.usual_wait().mul_f32(channel.sharing()).div_f32(channel.slowness());
        let share = CONGESTED_WAIT.div_duration_f32(wait.max(CONGESTED_WAIT));
        let after_pause = GREATEST_AGE.mul_f32(1.0 - channel.load()).max(GREATEST_AGE_AT_FULL_LOAD.mul_f32(share));
        Self { after_pause, transfer: BULK_OVERLOAD_AGE.mul_f32(share).max(OVERLOAD_AGE) }
    }
}

struct Flow {
    key: u64,
    packets: VecDeque<(Instant, Packet)>,
    /// Bytes that it may still send this turn.
    credit: isize,
    /// Since when every packet that left has waited too long.
    standing_since: Option<Instant>,
    next_drop: Option<Instant>,
    drops: u32,
    /// The packets dropped for their age, less a share of those sent.
    excess: f32,
}

impl Flow {
    /// Drops from the head, and leaves at least one packet. CoDel slows a sender that responds to loss; the bound on
    /// age holds the delay down when the sender does not.
    fn drop_late(&mut self, cx: &mut Context, ages: AgeLimits) {
        self.drop_aged(cx, ages);
        let is_late = self.packets.front().is_some_and(|(queued, _)| cx.now - *queued >= CODEL_TARGET);
        self.standing_since = is_late.then(|| self.standing_since.unwrap_or(cx.now));
        if !is_late || self.packets.len() <= CODEL_SPARED_PACKETS {
            self.next_drop = None;
            self.drops /= 2;
        } else if *self.next_drop.get_or_insert(cx.now + CODEL_INTERVAL) <= cx.now
            && let Some((_, packet)) = self.packets.pop_front()
        {
            self.drops += 1;
            self.next_drop = Some(cx.now + CODEL_INTERVAL.div_f32((self.drops as f32).sqrt()));
            cx.discard(packet.payload, DropReason::Congestion);
        }
    }

    /// What has gathered during a pause gets a moment to drain, as far as the channel has room for it. The newest packet
    /// stays.
    fn drop_aged(&mut self, cx: &mut Context, ages: AgeLimits) {
        let is_overloaded = self.standing_since.is_some_and(|since| cx.now - since >= OVERLOAD_AFTER);
        let after_pause = if is_overloaded { Duration::ZERO } else { ages.after_pause };
        let responds_to_loss = self.excess < UNRESPONSIVE_EXCESS;
        let limit = |packet: &Packet| {
            let is_transfer = responds_to_loss && packet.payload.len() > LONG_FRAME_LEN;
            after_pause.max(if is_transfer { ages.transfer } else { OVERLOAD_AGE })
        };
        self.excess = (self.excess - TOLERATED_LOSS).max(0.0);
        while self.packets.len() > 1
            && let Some((_, packet)) = self.packets.pop_front_if(|(queued, packet)| cx.now - *queued > limit(packet))
        {
            self.excess = (self.excess + 1.0).min(2.0 * UNRESPONSIVE_EXCESS);
            cx.discard(packet.payload, DropReason::Congestion);
        }
    }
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
    let [source, destination] = [header.source, header.destination].map(|id| u64::from_be_bytes(id.to_bytes()));
    source ^ destination.rotate_left(1) ^ u64::from(header.flow)
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.packets == 0 && self.control.is_empty()
    }

    /// Whether all that waits is a few short packets.
    pub fn is_short(&self) -> bool {
        let packets = self.sparse.iter().chain(&self.bulk).flat_map(|flow| &flow.packets);
        let mut room = packets.scan(Some(FULL_BUNDLE), |room, (_, packet)| {
            *room = room.and_then(|room| room.checked_sub(bundle::entry_len(packet)));
            Some(*room)
        });
        self.control.is_empty() && room.all(|room| room.is_some())
    }

    pub fn backlog(&self) -> usize {
        self.packets
    }

    /// Messages that wait together share a frame.
    pub fn push_message(&mut self, cx: &mut Context, message: &[u8]) {
        let has_room = self.control.len() < limits::CONTROL_QUEUE;
        match self.control.back_mut() {
            Some(Frame::Messages(frame)) if frame.len() + message.len() <= MAX_MESSAGES => frame.extend(message),
            _ if message.len() > MAX_MESSAGES => cx.count_drop(DropReason::TooBig),
            _ if has_room => self.control.push_back(Frame::Messages(cx.pool.copy_of(message))),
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

    pub fn push_packet(&mut self, cx: &mut Context, packet: Packet, limit: usize) {
        if self.packets >= limit
            && let Some((_, oldest)) =
                self.flows().max_by_key(|it| it.packets.len()).and_then(|it| it.packets.pop_front())
        {
            self.packets -= 1;
            cx.discard(oldest.payload, DropReason::QueueFull);
        }
        let (key, count) = (flow_key(&packet.header), self.sparse.len() + self.bulk.len());
        let found = self.flows().position(|flow| flow.key == key);
        let position = found.unwrap_or_else(|| {
            if count == limits::LINK_FLOWS {
                return (key % count as u64) as usize;
            }
            let packets = self.spare.pop().unwrap_or_default();
            let credit = MAX_DATAGRAM as isize;
            self.sparse.push_back(Flow {
                key,
                packets,
                credit,
                standing_since: None,
                next_drop: None,
                drops: 0,
                excess: 0.0,
            });
            self.sparse.len() - 1
        });
        self.flows().nth(position).expect("it was found or added").packets.push_back((cx.now, packet));
        self.packets += 1;
    }

    pub(super) fn pop(&mut self, cx: &mut Context, room: Room) -> Option<Frame> {
        if let Some(frame) = self.control.pop_front() {
            return Some(frame);
        }
        let first = self.pop_packet(cx, room, |_| true)?;
        let (class, mut len) = (TrafficClass::of_flow(first.header.flow), bundle::entry_len(&first));
        let mut others = Vec::new();
        while room.may_bundle
            && let Some(next) = self.pop_packet(cx, room, |packet| {
                len + bundle::entry_len(packet) <= MAX_MESSAGES && TrafficClass::of_flow(packet.header.flow) == class
            })
        {
            len += bundle::entry_len(&next);
            others.push(next);
        }
        Some(if others.is_empty() {
            Frame::Packet(first)
        } else {
            Frame::Bundle([first].into_iter().chain(others).collect())
        })
    }

    /// The packet whose turn it is, if it `fits`.
    fn pop_packet(&mut self, cx: &mut Context, room: Room, fits: impl Fn(&Packet) -> bool) -> Option<Packet> {
        if room.short_only {
            return self.pop_short(cx, room, fits);
        }
        loop {
            let is_sparse = room.express_only || !self.sparse.is_empty();
            let list = if is_sparse { &mut self.sparse } else { &mut self.bulk };
            let flow = list.front_mut()?;
            let before = flow.packets.len();
            if flow.credit > 0 && before > 0 {
                flow.drop_late(cx, room.ages);
                let packet = flow.packets.pop_front_if(|(_, packet)| fits(packet)).map(|(_, packet)| packet);
                self.packets -= before - flow.packets.len();
                flow.credit -= packet.as_ref().map_or(0, Frame::packet_datagram_len) as isize;
                return packet;
            }
            let mut flow = list.pop_front()?;
            if flow.packets.is_empty() && (!is_sparse || flow.credit > 0) {
                self.spare.push(flow.packets);
            } else {
                flow.credit += room.quantum.clamp(MAX_DATAGRAM, LARGEST_QUANTUM) as isize;
                self.bulk.push_back(flow);
            }
        }
    }

    /// The oldest short packet that heads a flow, out of turn.
    fn pop_short(&mut self, cx: &mut Context, room: Room, fits: impl Fn(&Packet) -> bool) -> Option<Packet> {
        let is_short = |packet: &Packet| packet.payload.len() <= LONG_FRAME_LEN;
        let heads = self.flows().filter(|flow| flow.packets.front().is_some_and(|(_, packet)| is_short(packet)));
        let flow = heads.min_by_key(|flow| flow.packets[0].0)?;
        let before = flow.packets.len();
        flow.drop_late(cx, room.ages);
        let packet = flow.packets.pop_front_if(|(_, packet)| is_short(packet) && fits(packet));
        self.packets -= before - flow.packets.len();
        packet.map(|(_, packet)| packet)
    }

    /// Call while the link sends nothing, so that what goes another way is not old already.
    pub fn expire(&mut self, cx: &mut Context, ages: AgeLimits) {
        self.flows().for_each(|flow| flow.drop_aged(cx, ages));
        self.packets = self.flows().map(|flow| flow.packets.len()).sum();
    }

    pub fn packets(&self) -> impl Iterator<Item = &PacketHeader> {
        self.sparse.iter().chain(&self.bulk).flat_map(|flow| &flow.packets).map(|(_, packet)| &packet.header)
    }

    pub fn reclaim(&mut self, chosen: &impl Fn(&PacketHeader) -> bool) -> Vec<Packet> {
        let mut taken = Vec::new();
        for flow in self.flows() {
            let (gone, kept): (VecDeque<_>, _) = flow.packets.drain(..).partition(|(_, packet)| chosen(&packet.header));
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
    use crate::time::millis;

    fn packet(flow: u8, counter: u32) -> Packet {
        Packet { header: PacketHeader { flow, counter, ..PacketHeader::default() }, payload: vec![0; 1396] }
    }

    fn drain(queue: &mut Queue, cx: &mut Context) -> Vec<Option<(u8, u32)>> {
        let label = |frame| match frame {
            Frame::Packet(packet) => Some((packet.header.flow, packet.header.counter)),
            _ => None,
        };
        std::iter::from_fn(|| queue.pop(cx, Room::default())).map(label).collect()
    }

    #[test]
    fn control_and_a_sparse_flow_overtake_a_bulk_flow() {
        let (mut cx, mut queue) = (Context::for_test(), Queue::default());
        (0..4).for_each(|i| queue.push_packet(&mut cx, packet(1, i), 100));
        queue.pop(&mut cx, Room::default());
        queue.push_packet(&mut cx, packet(2, 0), 100);
        (0..2).for_each(|_| queue.push_message(&mut cx, &[1, 0]));
        assert_eq!(drain(&mut queue, &mut cx), [None, Some((2, 0)), Some((1, 1)), Some((1, 2)), Some((1, 3))]);
    }

    #[test]
    fn under_overload_no_packet_leaves_old_and_after_a_pause_none_is_lost() {
        let (mut cx, mut queue) = (Context::for_test(), Queue::default());
        for tick in 0..5000 {
            cx.now = Instant::from_origin(millis(tick));
            queue.push_packet(&mut cx, packet(1, tick as u32), limits::LINK_QUEUE);
            if tick % 10 == 9
                && let Some(Frame::Packet(sent)) = queue.pop(&mut cx, Room::default())
            {
                let age = millis(tick - u64::from(sent.header.counter));
                assert!(age <= if tick > 500 { OVERLOAD_AGE } else { BULK_OVERLOAD_AGE }, "{tick}: {age:?}");
            }
        }
        drain(&mut queue, &mut cx);
        (0..50).for_each(|i| queue.push_packet(&mut cx, packet(1, i), limits::LINK_QUEUE));
        cx.now = cx.now + millis(1000);
        assert_eq!(drain(&mut queue, &mut cx).len(), 50);
    }

    #[test]
    fn small_packets_of_one_class_share_a_frame_that_is_never_split() {
        let (mut cx, mut queue) = (Context::for_test(), Queue::default());
        for flow in [1, 1, 2, 2, 2, 2, 2, TrafficClass::of_dscp(46).flow(0)] {
            queue.push_packet(&mut cx, Packet { payload: vec![0; 204], ..packet(flow, 0) }, 100);
        }
        let room = Room { may_bundle: true, ..Room::default() };
        let frames: Vec<_> = std::iter::from_fn(|| queue.pop(&mut cx, room)).collect();
        assert_eq!(frames.iter().map(|frame| frame.packets().len()).collect::<Vec<_>>(), [5, 2, 1]);
        assert!(frames[0].datagram_len() <= crate::wire::MIN_DATAGRAM && queue.is_empty());
    }

    #[test]
    fn a_full_queue_drops_from_the_longest_flow() {
        let (mut cx, mut queue) = (Context::for_test(), Queue::default());
        (0..3).for_each(|i| queue.push_packet(&mut cx, packet(1, i), 3));
        queue.push_packet(&mut cx, packet(2, 0), 3);
        assert_eq!(drain(&mut queue, &mut cx), [Some((1, 1)), Some((2, 0)), Some((1, 2))]);
        assert_eq!(cx.counters.dropped(DropReason::QueueFull), 1);
    }

    #[test]
    fn further_flows_share_a_queue_and_further_messages_are_dropped() {
        let (mut cx, mut queue) = (Context::for_test(), Queue::default());
        (0..=limits::LINK_FLOWS as u8).for_each(|flow| queue.push_packet(&mut cx, packet(flow, 0), 100));
        assert_eq!((queue.flows().count(), queue.backlog()), (limits::LINK_FLOWS, limits::LINK_FLOWS + 1));
        (0..=limits::CONTROL_QUEUE).for_each(|_| queue.push_message(&mut cx, &[0; MAX_MESSAGES]));
        assert_eq!(cx.counters.dropped(DropReason::QueueFull), 1);
    }
}
