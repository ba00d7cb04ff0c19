//! One flow's queue, and the drops that keep its delay short: CoDel (RFC 8289), and a limit on each
//! packet's age.

use std::collections::VecDeque;

use crate::identity::NodeId;

use crate::link::frame::Frame;
use crate::shared::context::Context;
use crate::tuning::scheduler::*;
use crate::wire::{FlowLabel, MAX_DATAGRAM, Packet};
use crate::{DropReason, Instant};

/// What packets have in common if they can be sent in one batch on the same terms.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::link) struct Shape {
    source: NodeId,
    destination: NodeId,
    is_sealed: bool,
    flow: FlowLabel,
    datagram_len: usize,
}

impl Shape {
    pub fn of(packet: &Packet) -> Self {
        Self {
            source: packet.header.source,
            destination: packet.header.destination,
            is_sealed: packet.header.is_sealed(),
            flow: packet.header.flow,
            datagram_len: Frame::packet_datagram_len(packet),
        }
    }
}

pub(super) struct Flow {
    pub key: u64,
    /// Oldest first, each with the time when it was queued.
    pub packets: VecDeque<(Instant, Packet)>,
    /// Bytes that it may still send this turn.
    pub credit: isize,
    /// Since when every packet that left has waited too long.
    standing_since: Option<Instant>,
    next_drop: Option<Instant>,
    drops: u32,
    pub is_elastic: bool,
    /// The packets dropped for their age, less a share of those sent.
    excess: f32,
}

impl Flow {
    /// A flow that keeps its packets in the empty buffer `packets`.
    pub fn new(key: u64, is_elastic: bool, packets: VecDeque<(Instant, Packet)>) -> Self {
        Self {
            key,
            packets,
            credit: MAX_DATAGRAM as isize,
            standing_since: None,
            next_drop: None,
            drops: 0,
            is_elastic,
            excess: 0.0,
        }
    }
    /// Takes up to `most` packets of the same shape as the `leader` that has just left, as far as
    /// the credit goes. They are no older than it, so none of them is to be dropped.
    pub fn pop_followers(
        &mut self,
        now: Instant,
        leader: Shape,
        most: usize,
    ) -> impl ExactSizeIterator<Item = Packet> {
        let afforded = (self.credit.max(0) as usize).div_ceil(leader.datagram_len);
        let heads = self.packets.iter().take(most.min(afforded));
        let count = heads
            .take_while(|(_, packet)| Shape::of(packet) == leader)
            .count();
        if let Some(last) = count.checked_sub(1)
            && now - self.packets[last].0 < CODEL_TARGET
        {
            self.standing_since = None;
            self.next_drop = None;
            self.drops = self.drops.unbounded_shr(count as u32);
        }

        self.excess = (self.excess - TOLERATED_LOSS * count as f32).max(0.0);
        self.credit -= (count * leader.datagram_len) as isize;
        self.packets.drain(..count).map(|(_, packet)| packet)
    }

    /// Drops from the head, and leaves at least one packet. CoDel slows a sender that responds to
    /// loss; the bound on age holds the delay down when the sender does not.
    pub fn drop_late(&mut self, cx: &mut Context) {
        self.drop_aged(cx);
        let is_late = self
            .packets
            .front()
            .is_some_and(|(queued, _)| cx.now - *queued >= CODEL_TARGET);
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

    /// Drops the packets that are too old, if a later one soon takes their place. A backlog from a
    /// pause may be older than a standing queue.
    pub fn drop_aged(&mut self, cx: &mut Context) {
        let is_standing = self
            .standing_since
            .is_some_and(|since| cx.now - since >= OVERLOAD_AFTER);
        let limit = if !self.is_elastic && self.packets.len() <= AGE_SPARED_PACKETS {
            GREATEST_AGE
        } else if !is_standing {
            (GREATEST_AGE - cx.budget.spread(GREATEST_AGE)).max(ELASTIC_OVERLOAD_AGE)
        } else if self.is_elastic && self.excess < UNRESPONSIVE_EXCESS {
            ELASTIC_OVERLOAD_AGE
        } else {
            OVERLOAD_AGE
        };
        self.excess = (self.excess - TOLERATED_LOSS).max(0.0);
        while self
            .packets
            .get(1)
            .is_some_and(|(next, _)| *next - self.packets[0].0 < SLOW_FLOW_SPACING)
            && let Some((_, packet)) = self
                .packets
                .pop_front_if(|(queued, _)| cx.now - *queued > limit)
        {
            self.excess = (self.excess + 1.0).min(2.0 * UNRESPONSIVE_EXCESS);
            cx.discard(packet.payload, DropReason::Congestion);
        }
    }
}
