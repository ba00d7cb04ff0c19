//! The sending half of a link: every frame is kept until the neighbour acknowledges it.
//!
//! Only an answer that shows a frame missing causes a retransmission.

mod on_ack;
#[cfg(test)]
mod tests;
mod transmit;

pub(in crate::link) use self::on_ack::{Ack, Feedback};

use std::collections::VecDeque;
use std::time::Duration;

use super::liveness::Liveness;
use super::round_trip::RoundTrip;
use super::window::Window;
use super::{Sent, Terms};
use crate::link::frame::Frame;
use crate::shared::context::Context;
use crate::tuning::arq::*;
use crate::wire::{Packet, PacketHeader, TrafficClass};
use crate::{Instant, limits};

struct Slot {
    /// `None` once acknowledged or abandoned.
    frame: Option<Frame>,
    /// Its datagram's length, and that of the longest part that carried it.
    len: usize,
    longest_part: usize,
    /// `None` while it waits to be sent.
    sent: Option<Sent>,
    tries: u8,
}

#[derive(Default)]
pub(in crate::link) struct Sender {
    /// The number of `slots[0]`.
    base: u16,
    slots: VecDeque<Slot>,
    /// Numbers of the frames to send before any new one.
    due: VecDeque<u16>,
    peer_ack: u16,
    /// Bytes and frames.
    in_flight: usize,
    frames_in_flight: usize,
    /// The bytes sent since an acknowledgement was last asked for at once.
    unrequested: usize,
    order: u64,
    /// For each priority, the latest transmission of that or a lower one that has arrived.
    arrived_order: [u64; 4],
    floor_due: bool,
    loss_timer: Option<Instant>,
    pub last_sent: Instant,
    liveness: Liveness,
    pub round_trip: RoundTrip,
    window: Window,
    /// Packets that used up their tries, for the link to hand up.
    pub given_up: Vec<Packet>,
}

impl Sender {
    pub fn is_stalled(&self) -> bool {
        self.liveness.is_stalled()
    }

    /// Whether an answer is overdue.
    pub fn is_in_doubt(&self) -> bool {
        self.liveness.is_in_doubt()
    }

    /// Whether frames wait for such an answer.
    pub fn is_overdue(&self) -> bool {
        self.is_in_doubt() && self.frames_in_flight > 0
    }

    /// The frames in flight whose acknowledgements are to come promptly. Others have most likely arrived.
    pub fn awaited(&self) -> impl Iterator<Item = &Frame> {
        let slots = self.slots.iter().filter(|slot| {
            slot.sent
                .is_some_and(|sent| sent.hold < STREAM_ACK_HOLD * 2)
        });
        slots.flat_map(|slot| &slot.frame)
    }

    pub fn is_dead(&self) -> bool {
        self.liveness.is_dead()
    }

    /// Whether it has been given up twice with no answer in between.
    pub fn has_relapsed(&self) -> bool {
        self.liveness.has_relapsed()
    }

    /// When the oldest frame in flight was sent.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.slots
            .iter()
            .filter_map(|slot| Some(slot.sent?.at))
            .min()
    }

    /// In Mb/s, if traffic has ever filled the link.
    pub fn capacity_mbps(&self) -> Option<f32> {
        self.window.capacity_mbps
    }

    pub fn backlog(&self) -> usize {
        self.slots.len()
    }

    /// The frames that are on their way, and their bytes.
    pub fn in_flight(&self) -> (usize, usize) {
        (self.frames_in_flight, self.in_flight)
    }

    fn next_number(&self) -> u16 {
        self.base.wrapping_add(self.slots.len() as u16)
    }

    /// How many more frames may be numbered before the neighbour acknowledges some.
    fn free_numbers(&self) -> usize {
        let unacknowledged = self.next_number().wrapping_sub(self.peer_ack);
        limits::LINK_SPAN.saturating_sub(unacknowledged.into())
    }

    fn position(&self, number: u16) -> usize {
        usize::from(number.wrapping_sub(self.base))
    }

    /// How long to wait for an answer that is not held.
    fn timeout(&self, terms: Terms) -> Duration {
        self.round_trip.timeout().max(terms.shortest_timeout)
    }

    fn stamp(&mut self, at: Instant, hold: Duration, class: TrafficClass) -> Sent {
        self.order += 1;
        Sent {
            order: self.order,
            at,
            hold,
            priority: class.priority(),
        }
    }

    pub fn needs_status(&self) -> bool {
        self.liveness.is_probe_due || self.floor_due
    }

    /// The floor, the probe and the traffic class for a status. A probe must overtake no frame, or
    /// its answer would not show that frame's loss.
    pub fn take_status(&mut self, now: Instant) -> (u16, Option<u8>, TrafficClass) {
        self.floor_due = false;
        if !self.liveness.is_probe_due {
            return (self.base, None, TrafficClass::default());
        }
        let classes = self
            .slots
            .iter()
            .flat_map(|slot| &slot.frame)
            .map(Frame::class);
        let class = classes
            .min_by_key(|class| class.priority())
            .unwrap_or_default();
        let sent = self.stamp(now, Duration::ZERO, class);
        (self.base, Some(self.liveness.take_probe(sent)), class)
    }

    /// Checks that the neighbour still hears us, though we have nothing to send.
    pub fn start_probing(&mut self, now: Instant) {
        self.liveness.start_probing(now);
    }

    /// Sends the probe that [`Self::handle_timeout`] called for.
    pub fn send_probe(&mut self) {
        self.liveness.is_probe_due = true;
    }

    /// Until `time` the radio may be busy with frames for others, so silence means nothing.
    pub fn wait_until(&mut self, time: Instant) {
        self.liveness.wait_until(time);
    }

    /// Call for a broadcast from the neighbour.
    pub fn on_sign_of_life(&mut self, now: Instant) {
        self.liveness
            .on_sign_of_life(now, self.round_trip.timeout());
    }

    /// Call for a new frame from the neighbour.
    pub fn on_peer_frame(&mut self) {
        self.liveness.on_new_frame();
    }

    /// Abandons every frame, and keeps only the numbering and what is known of the neighbour.
    pub fn sleep(&mut self) {
        let base = self.next_number();
        self.liveness.reset();
        *self = Self {
            base,
            peer_ack: self.peer_ack,
            floor_due: self.peer_ack != base,
            liveness: std::mem::take(&mut self.liveness),
            round_trip: std::mem::take(&mut self.round_trip),
            ..Self::default()
        };
    }

    /// Empties a slot, and says what was in it and whether that was in flight.
    fn finish(&mut self, position: usize) -> Option<(Frame, Option<Sent>)> {
        let slot = self.slots.get_mut(position)?;
        let frame = slot.frame.take()?;
        let sent = slot.sent.take();
        if sent.is_some() {
            self.in_flight -= slot.len;
            self.frames_in_flight -= 1;
        }
        Some((frame, sent))
    }

    fn trim(&mut self) {
        let before = self.base;
        while self
            .slots
            .pop_front_if(|slot| slot.frame.is_none())
            .is_some()
        {
            self.base = self.base.wrapping_add(1);
        }
        // The neighbour is still waiting for a frame that we abandoned. A stalled one learns that
        // from the next probe.
        self.floor_due |= self.base != before && self.peer_ack != self.base && !self.is_stalled();
    }

    pub fn packets(&self) -> impl Iterator<Item = &PacketHeader> {
        self.slots
            .iter()
            .flat_map(|slot| &slot.frame)
            .flat_map(Frame::packets)
            .map(|packet| &packet.header)
    }

    /// Some of these may have arrived. The end-to-end replay window removes the second copy.
    pub fn reclaim(&mut self, chosen: &impl Fn(&PacketHeader) -> bool) -> Vec<Packet> {
        let mut packets = Vec::new();
        for position in 0..self.slots.len() {
            let Some(frame) = &mut self.slots[position].frame else {
                continue;
            };
            let is_chosen = |packet: &Packet| chosen(&packet.header);
            if !frame.packets().is_empty() && frame.packets().iter().all(is_chosen) {
                packets.extend(
                    self.finish(position)
                        .into_iter()
                        .flat_map(|(frame, _)| frame.into_packets()),
                );
            } else if let Frame::Bundle(bundle) = frame {
                packets.extend(bundle.extract_if(.., |packet| is_chosen(packet)));
            }
        }
        self.trim();
        packets
    }

    pub fn deadline(&self) -> Instant {
        self.loss_timer
            .unwrap_or(Instant::NEVER)
            .min(self.liveness.deadline())
    }

    /// Returns whether a probe is called for.
    pub fn handle_timeout(
        &mut self,
        cx: &mut Context,
        mut terms: Terms,
        report: &mut impl FnMut(Feedback),
    ) -> bool {
        if self.loss_timer.is_some_and(|timer| timer <= cx.now) {
            self.detect_losses(cx, report);
            self.trim();
        }
        // A probe queues behind our own frames.
        terms.probes_to_stall += (self.in_flight / BYTES_PER_EXTRA_PROBE).min(EXTRA_PROBES) as u32;
        self.liveness.handle_timeout(
            cx.now,
            terms,
            self.timeout(terms),
            self.frames_in_flight > 0,
        )
    }
}
