//! One direction of a gateway's uplink. Packets leave a little slower than the line runs, so that
//! the queue forms here and not in the modem. Members get equal shares, and so do each member's
//! flows, which CoDel (RFC 8289) keeps short.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU32;
use std::time::Duration;

use crate::base::time::millis;
use crate::identity::NodeId;
use crate::session::Plain;
use crate::shared::context::Context;
use crate::wire::FlowLabel;
use crate::{DropReason, Instant, limits, wire};

/// The share of the line's speed that is used. The rest covers its framing, and lets its queue drain.
const USED_PERCENT: u64 = 92;
/// How much lost time may be made up in a burst, when the timer fires late.
const CATCH_UP: Duration = millis(5);
const CODEL_TARGET: Duration = millis(5);
const CODEL_INTERVAL: Duration = millis(100);
/// The bound on delay for a flow that does not respond to loss.
const GREATEST_AGE: Duration = millis(400);

trait Backlog: Default {
    /// The packets that wait.
    fn count(&self) -> usize;
}

/// Start-time fair queueing (Goyal, Vin and Cheng, 1996). A queue that has been idle goes first.
struct Fair<K, Q> {
    queues: BTreeMap<K, Tagged<Q>>,
    /// The start tag that was served last.
    clock: u64,
}

struct Tagged<Q> {
    /// The virtual time, in bytes, at which its next packet is due.
    start: u64,
    queue: Q,
}

struct Served {
    plain: Plain,
    /// The bytes of the line that it stands for.
    cost: usize,
}

impl<K, Q> Default for Fair<K, Q> {
    fn default() -> Self {
        Self {
            queues: BTreeMap::new(),
            clock: 0,
        }
    }
}

impl<K, Q: Backlog> Backlog for Fair<K, Q> {
    fn count(&self) -> usize {
        self.queues
            .values()
            .map(|tagged| tagged.queue.count())
            .sum()
    }
}

impl<K: Ord + Copy, Q: Backlog> Fair<K, Q> {
    fn queue(&mut self, key: K) -> &mut Q {
        let fresh = || Tagged {
            start: self.clock,
            queue: Q::default(),
        };
        &mut self.queues.entry(key).or_insert_with(fresh).queue
    }

    fn longest(&mut self) -> Option<&mut Q> {
        let queues = self.queues.values_mut().map(|tagged| &mut tagged.queue);
        queues.max_by_key(|queue| queue.count())
    }

    /// Takes a packet from the queue whose turn it is. An empty queue is forgotten at its turn.
    fn serve(&mut self, mut take: impl FnMut(&mut Q) -> Option<Served>) -> Option<(K, Served)> {
        loop {
            let (&key, tagged) = (self.queues.iter_mut()).min_by_key(|(_, tagged)| tagged.start)?;
            if let Some(served) = take(&mut tagged.queue) {
                self.clock = tagged.start;
                tagged.start += served.cost as u64;
                return Some((key, served));
            }
            self.queues.remove(&key);
        }
    }
}

#[derive(Default)]
struct Flow {
    /// Oldest first, each with the time when it was queued.
    packets: VecDeque<(Instant, Plain)>,
    /// Set while the delay is above the target.
    next_drop: Option<Instant>,
    drops: u32,
}

impl Backlog for Flow {
    fn count(&self) -> usize {
        self.packets.len()
    }
}

impl Flow {
    /// The next packet to send. The last one is never dropped, since its wait is others' doing.
    fn take(&mut self, now: Instant, target: Duration, dropped: &mut Vec<Plain>) -> Option<Plain> {
        loop {
            let (queued, plain) = self.packets.pop_front()?;
            if now - queued < target || self.packets.is_empty() {
                self.next_drop = None;
                self.drops /= 2;
                return Some(plain);
            } else if *self.next_drop.get_or_insert(now + CODEL_INTERVAL + target) <= now {
                self.drops += 1;
                let interval = (CODEL_INTERVAL + target).div_f32((self.drops as f32).sqrt());
                self.next_drop = Some(now + interval);
            } else if now - queued < GREATEST_AGE + target {
                return Some(plain);
            }
            dropped.push(plain);
        }
    }
}

#[derive(Default)]
pub(super) struct Shaper {
    /// The line's speed, if it is known.
    pub kbps: Option<NonZeroU32>,
    /// Packets come here after they have crossed the line, so those that CoDel drops have used it
    /// too. A sender that ignores loss, as BBR does, would otherwise fill the modem's queue.
    is_after_line: bool,
    /// By member, and then by flow byte.
    members: Fair<NodeId, Fair<FlowLabel, Flow>>,
    waiting: usize,
    next_send: Instant,
}

impl Shaper {
    /// For what comes from the uplink.
    pub fn after_line() -> Self {
        Self {
            is_after_line: true,
            ..Self::default()
        }
    }

    fn time_of(&self, bytes: usize) -> Duration {
        let bits_per_second = |kbps: NonZeroU32| u64::from(kbps.get()) * 10 * USED_PERCENT;
        let micros = |kbps| (bytes as u64 * 8_000_000).div_ceil(bits_per_second(kbps));
        Duration::from_micros(self.kbps.map_or(0, micros))
    }

    pub fn push(&mut self, cx: &mut Context, member: NodeId, plain: Plain) {
        if self.waiting == limits::UPLINK_QUEUE
            && let Some(flow) = self.members.longest().and_then(Fair::longest)
            && let Some((_, oldest)) = flow.packets.pop_front()
        {
            self.waiting -= 1;
            cx.discard(oldest.bytes, DropReason::QueueFull);
        }
        self.waiting += 1;
        let flow = self.members.queue(member).queue(plain.flow);
        flow.packets.push_back((cx.now, plain));
    }

    /// A packet that is due, and the member that it is from or for.
    pub fn poll(&mut self, cx: &mut Context) -> Option<(NodeId, Plain)> {
        let now = cx.now;
        if now < self.deadline() {
            return None;
        }
        // On a thin line one packet takes longer than CoDel's usual target.
        let target = CODEL_TARGET.max(self.time_of(2 * wire::MTU));
        let mut dropped = Vec::new();
        let mut take = |flow: &mut Flow| {
            let plain = flow.take(now, target, &mut dropped)?;
            let wasted: usize = dropped.iter().map(|late| late.bytes.len()).sum();
            // A flood must not stop the others while it is paid for.
            let charged = if self.is_after_line {
                wasted.min(2 * wire::MTU)
            } else {
                0
            };
            let cost = plain.bytes.len() + charged;
            Some(Served { plain, cost })
        };
        let (member, Served { plain, cost }) =
            (self.members).serve(|flows| flows.serve(&mut take).map(|(_, served)| served))?;
        self.waiting -= 1 + dropped.len();
        for late in dropped {
            cx.discard(late.bytes, DropReason::Congestion);
        }
        self.next_send = self.next_send.max(now.before(CATCH_UP)) + self.time_of(cost);
        Some((member, plain))
    }

    pub fn deadline(&self) -> Instant {
        if self.waiting > 0 {
            self.next_send
        } else {
            Instant::NEVER
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(flow: FlowLabel, len: usize) -> Plain {
        Plain {
            bytes: vec![0; len],
            flow,
            ..Plain::default()
        }
    }

    #[test]
    fn members_get_equal_shares_and_a_sparse_flow_waits_for_no_backlog() {
        let ping = FlowLabel::default();
        let bulk = |count| FlowLabel::bulk(Default::default(), count);
        let mut cx = Context::for_test();
        let mut shaper = Shaper {
            kbps: NonZeroU32::new(2000),
            ..Shaper::default()
        };
        let [greedy, modest] = [1, 2].map(|byte| NodeId::from_bytes([byte; 8]));
        let mut bytes = BTreeMap::<NodeId, usize>::new();
        let mut pinged = None;
        for tick in 0..10_000 {
            cx.now = cx.now + millis(1);
            for flow in 1..=16 {
                shaper.push(&mut cx, greedy, packet(bulk(flow), 1380));
            }
            if tick % 2 == 0 {
                shaper.push(&mut cx, modest, packet(bulk(1), 500));
            }
            if tick % 100 == 0 {
                shaper.push(&mut cx, modest, packet(ping, 84));
                assert_eq!(pinged.replace(cx.now), None, "a ping was lost");
            }
            assert!(shaper.members.count() <= limits::UPLINK_QUEUE);
            while let Some((member, plain)) = shaper.poll(&mut cx) {
                *bytes.entry(member).or_default() += plain.bytes.len();
                if plain.flow == ping {
                    assert!(cx.now - pinged.take().unwrap() <= millis(15));
                }
            }
        }
        // Half of 92 % of 2 Mb/s, for ten seconds.
        for share in bytes.values() {
            assert!(share.abs_diff(1_150_000) < 5000, "{bytes:?}");
        }
    }
}
