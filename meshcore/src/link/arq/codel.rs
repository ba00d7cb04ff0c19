//! One flow's queue, and the drops that keep its delay short: CoDel (RFC 8289), and a limit on each
//! packet's age.

use std::collections::VecDeque;
use std::time::Duration;

use crate::identity::NodeId;
use crate::link::channel::Channel;
use crate::link::frame::Frame;
use crate::shared::context::Context;
use crate::tuning::arq::*;
use crate::tuning::metric::LONG_FRAME_LEN;
use crate::wire::{FlowLabel, MAX_DATAGRAM, Packet};
use crate::{DropReason, Instant};

/// How old packets may get on one hop. Their waits add up along a path, so these fall as the
/// channel fills.
#[derive(Clone, Copy)]
pub(in crate::link) struct AgeLimits {
    /// During a pause, such as a stall.
    pub after_pause: Duration,
    /// In the standing queue of a transfer that responds to loss.
    transfer: Duration,
    /// Whether the channel has room for packets that are late but too few to be the cause of it.
    pub spares_few: bool,
}

impl Default for AgeLimits {
    fn default() -> Self {
        Self {
            after_pause: GREATEST_AGE,
            transfer: BULK_OVERLOAD_AGE,
            spares_few: true,
        }
    }
}

impl AgeLimits {
    pub fn on(channel: &Channel) -> Self {
        let wait = channel
            .usual_wait()
            .mul_f32(channel.sharing())
            .div_f32(channel.slowness());
        let share = CONGESTED_WAIT.div_duration_f32(wait.max(CONGESTED_WAIT));
        let after_pause = GREATEST_AGE
            .mul_f32(1.0 - channel.load())
            .max(GREATEST_AGE_AT_FULL_LOAD.mul_f32(share));
        Self {
            after_pause,
            transfer: BULK_OVERLOAD_AGE.mul_f32(share).max(OVERLOAD_AGE),
            spares_few: wait < SPARING_WAIT,
        }
    }
}

/// What packets have in common if they can be sent in one batch on the same terms.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape {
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
    /// The packets dropped for their age, less a share of those sent.
    excess: f32,
}

impl Flow {
    /// A flow that keeps its packets in the empty buffer `packets`.
    pub fn new(key: u64, packets: VecDeque<(Instant, Packet)>) -> Self {
        Self {
            key,
            packets,
            credit: MAX_DATAGRAM as isize,
            standing_since: None,
            next_drop: None,
            drops: 0,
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
    pub fn drop_late(&mut self, cx: &mut Context, ages: AgeLimits) {
        self.drop_aged(cx, ages);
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

    /// Whether the oldest packet may be dropped for its age. The newest never is, and nor is one of
    /// a slow flow while the channel has room: no later packet takes its place.
    fn is_oldest_expendable(&self, ages: AgeLimits) -> bool {
        let mut times = self.packets.iter().map(|(queued, _)| *queued);
        let (Some(oldest), Some(next)) = (times.next(), times.next()) else {
            return false;
        };
        !ages.spares_few || next - oldest < SLOW_FLOW_SPACING
    }

    /// Drops the packets that are too old. A backlog from a pause may be
    /// older than a standing queue, as far as the channel has room for it.
    pub fn drop_aged(&mut self, cx: &mut Context, ages: AgeLimits) {
        let is_overloaded = self
            .standing_since
            .is_some_and(|since| cx.now - since >= OVERLOAD_AFTER);
        let after_pause = if is_overloaded {
            Duration::ZERO
        } else {
            ages.after_pause
        };
        let responds_to_loss = self.excess < UNRESPONSIVE_EXCESS;
        let limit = |packet: &Packet| {
            let is_transfer = responds_to_loss && packet.payload.len() > LONG_FRAME_LEN;
            after_pause.max(if is_transfer {
                ages.transfer
            } else {
                OVERLOAD_AGE
            })
        };
        self.excess = (self.excess - TOLERATED_LOSS).max(0.0);
        while self.is_oldest_expendable(ages)
            && let Some((_, packet)) = self
                .packets
                .pop_front_if(|(queued, packet)| cx.now - *queued > limit(packet))
        {
            self.excess = (self.excess + 1.0).min(2.0 * UNRESPONSIVE_EXCESS);
            cx.discard(packet.payload, DropReason::Congestion);
        }
    }
}
