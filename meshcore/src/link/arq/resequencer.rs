//! Elastic packets that arrived ahead of a lost frame, and wait for its retransmission.
//!
//! TCP takes a packet that three others have overtaken for congestion, so repairing a loss out of
//! order would gain it nothing. Real-time packets never wait here.

use std::collections::VecDeque;

use crate::tuning::arq::LONGEST_RESEQUENCING;
use crate::wire::Packet;
use crate::{Instant, limits};

struct Held {
    /// Its frame's.
    number: u16,
    since: Instant,
    packet: Packet,
}

#[derive(Default)]
pub(in crate::link) struct Resequencer {
    /// In the order of their frames' numbers.
    held: VecDeque<Held>,
}

fn is_before(number: u16, other: u16) -> bool {
    number.wrapping_sub(other).cast_signed() < 0
}

impl Resequencer {
    /// Takes a packet of the frame with this `number`, when `next` is the first that is missing.
    /// Returns it if it need not wait.
    pub fn admit(
        &mut self,
        now: Instant,
        number: u16,
        next: u16,
        packet: Packet,
    ) -> Option<Packet> {
        let is_in_order = self.held.is_empty() && is_before(number, next);
        if is_in_order || !packet.header.flow.is_elastic() {
            return Some(packet);
        }
        let position = self
            .held
            .partition_point(|held| !is_before(number, held.number));
        self.held.insert(
            position,
            Held {
                number,
                since: now,
                packet,
            },
        );
        None
    }

    /// A packet that follows no missing frame any more, has waited too long, or has no room.
    pub fn release(&mut self, now: Instant, next: u16) -> Option<Packet> {
        let is_forced = self.deadline() <= now || self.held.len() > limits::RESEQUENCED;
        let first = self
            .held
            .pop_front_if(|held| is_forced || is_before(held.number, next));
        first.map(|held| held.packet)
    }

    pub fn deadline(&self) -> Instant {
        let first = self.held.front();
        first.map_or(Instant::NEVER, |held| held.since + LONGEST_RESEQUENCING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{FlowLabel, PacketHeader, TrafficClass};

    fn packet(flow: FlowLabel, number: u16) -> Packet {
        let header = PacketHeader {
            flow,
            ..PacketHeader::default()
        };
        Packet {
            header,
            payload: number.to_be_bytes().into(),
        }
    }

    /// Lets the frames with these `numbers` arrive, and returns those whose packets go up.
    fn passed(queue: &mut Resequencer, now: Instant, numbers: &[u16], next: u16) -> Vec<u16> {
        let flow = FlowLabel::bulk(TrafficClass::default(), 1);
        let admit = |&number| queue.admit(now, number, next, packet(flow, number));
        let mut packets = Vec::from_iter(numbers.iter().filter_map(admit));
        packets.extend(std::iter::from_fn(|| queue.release(now, next)));
        let number = |packet: &Packet| u16::from_be_bytes([packet.payload[0], packet.payload[1]]);
        packets.iter().map(number).collect()
    }

    #[test]
    fn a_transfer_waits_for_a_repair_across_the_wrap_and_a_call_does_not() {
        let (mut queue, now) = (Resequencer::default(), Instant::default());
        assert_eq!(passed(&mut queue, now, &[65534, 1, 0], 65535), [65534]);
        let call = packet(FlowLabel::sparse(TrafficClass::default(), 1), 2);
        assert!(queue.admit(now, 2, 65535, call).is_some());
        assert_eq!(passed(&mut queue, now, &[65535], 3), [65535, 0, 1]);
    }

    #[test]
    fn packets_go_on_when_the_repair_is_late_or_too_many_wait() {
        let (mut queue, now) = (Resequencer::default(), Instant::default());
        let numbers = Vec::from_iter(1..=limits::RESEQUENCED as u16 + 1);
        assert_eq!(passed(&mut queue, now, &numbers, 0), [1]);
        assert_eq!(
            passed(&mut queue, now + LONGEST_RESEQUENCING, &[], 0),
            numbers[1..]
        );
    }
}
