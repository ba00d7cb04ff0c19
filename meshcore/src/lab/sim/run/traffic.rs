//! The traffic of a trial: its flows, its transfers, and the frames of foreign stations.

use std::cmp::Reverse;

use super::{Due, Run, instant};
use crate::lab::sim::air::{Frame, Priority};
use crate::lab::sim::clock::{Micros, micros};
use crate::lab::sim::station::{Station, Target};
use crate::lab::sim::{Destination, transfer};

/// A foreign station's bursts have up to so many frames of this length.
const FOREIGN_BURST: usize = 20;
const FOREIGN_FRAME: Micros = 1000;

/// What a packet's tag stands for.
pub(super) enum Tagged {
    Datagram(Sent),
    Segment { flow: usize, number: u32 },
    Ack { flow: usize, numbers: Vec<u32> },
}

/// One measured packet, and the stations that should get it with whether each was connected.
pub(super) struct Sent {
    at: Micros,
    multicast: bool,
    awaited: Vec<(u32, bool)>,
}

impl<S: Station> Run<'_, S> {
    pub(super) fn interfere(&mut self, now: Micros, index: usize) {
        let Some(payload) = S::foreign_payload() else {
            return;
        };
        let frames = 1 + self.random.below(FOREIGN_BURST);
        let len = (FOREIGN_FRAME as f64 * 0.7 * self.trial.radio.broadcast_mbps / 8.0) as usize;
        let frame = Frame {
            to: None,
            len,
            priority: Priority::BestEffort,
            payload,
        };
        for _ in 0..frames {
            self.air
                .send(now, self.stations.len() + index, frame.clone());
        }
        let pause = 2.0 * self.random.fraction() / self.environment.foreign[index].share;
        let next = now + ((frames as Micros * FOREIGN_FRAME) as f64 * pause) as Micros;
        self.agenda.push(Reverse((next, Due::ForeignBurst, index)));
    }

    /// Sends what a transfer's window allows.
    fn transfer(&mut self, now: Micros, flow: usize, to: usize) {
        let (source, bytes) = (self.trial.flows[flow].source, self.trial.flows[flow].bytes);
        let transfer = self.transfers.entry(flow).or_default();
        if now - transfer.heard_at >= transfer::TIMEOUT {
            transfer.on_timeout(now);
        }
        while let Some(number) = transfer
            .take_segment()
            .filter(|_| now < micros(self.trial.duration_s))
        {
            self.stations[source].originate(
                instant(now),
                Target::Transfer(to),
                bytes,
                self.sent.len() as u32,
            );
            self.sent.push(Tagged::Segment { flow, number });
        }
        self.drain(now, source);
    }

    pub(super) fn on_arrival(&mut self, now: Micros, index: usize, tag: u32) {
        let trial = self.trial;
        match &mut self.sent[tag as usize] {
            Tagged::Datagram(sent) => {
                let Some(at) =
                    (sent.awaited.iter()).position(|&(receiver, _)| receiver as usize == index)
                else {
                    return;
                };
                let (_, connected) = sent.awaited.swap_remove(at);
                self.scores
                    .count(connected, sent.multicast, |score| score.delivered += 1);
                self.delays.add(now - sent.at);
                if !sent.multicast {
                    self.unicast_delays.add(now - sent.at);
                }
            }
            &mut Tagged::Segment { flow, number } => {
                if (micros(trial.warmup_s)..micros(trial.duration_s)).contains(&now) {
                    self.transferred += trial.flows[flow].bytes;
                }
                if let Some(numbers) = self.transfers.entry(flow).or_default().on_segment(number) {
                    let source = Target::Transfer(trial.flows[flow].source);
                    self.stations[index].originate(
                        instant(now),
                        source,
                        size_of::<u32>(),
                        self.sent.len() as u32,
                    );
                    self.sent.push(Tagged::Ack { flow, numbers });
                    self.drain(now, index);
                }
            }
            Tagged::Ack { flow, numbers } => {
                let flow = *flow;
                self.transfers.entry(flow).or_default().on_ack(now, numbers);
                if let Destination::Transfer(to) = trial.flows[flow].destination {
                    self.transfer(now, flow, to);
                }
            }
        }
    }

    pub(super) fn originate(&mut self, now: Micros, index: usize) {
        let trial = self.trial;
        let flow = self.trial.flows[index];
        if now >= micros(flow.stop_s.min(trial.duration_s)) {
            return;
        }
        self.agenda.push(Reverse((
            now + micros(1.0 / flow.packets_per_s).max(1),
            Due::Flow,
            index,
        )));
        if !self.is_on(now, flow.source) {
            return;
        }
        let tag = self.sent.len() as u32;
        let (target, receivers) = match &flow.destination {
            Destination::Node(node) => (Target::Station(*node), std::slice::from_ref(node)),
            Destination::Transfer(to) => return self.transfer(now, index, *to),
            Destination::Group(group) => (Target::Group(*group as u8), &trial.groups[*group][..]),
            Destination::Unused => (Target::Nobody(tag), &[][..]),
        };
        let measured = receivers
            .iter()
            .filter(|&&receiver| receiver != flow.source && now >= micros(trial.warmup_s));
        let awaited = measured
            .map(|&receiver| {
                (
                    receiver as u32,
                    self.air.terrain.is_connected(now, flow.source, receiver),
                )
            })
            .collect();
        let sent = Sent {
            at: now,
            multicast: matches!(target, Target::Group(_)),
            awaited,
        };
        for &(_, connected) in &sent.awaited {
            self.scores
                .count(connected, sent.multicast, |score| score.expected += 1);
        }
        self.sent.push(Tagged::Datagram(sent));
        self.stations[flow.source].originate(instant(now), target, flow.bytes, tag);
        self.drain(now, flow.source);
    }
}
