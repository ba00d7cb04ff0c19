//! The sending half of a link: every frame is kept until the neighbour acknowledges it.
//!
//! Only an answer that shows a frame missing causes a retransmission.

mod ack_request;
mod followers;
mod on_ack;
mod prepare;

use std::collections::VecDeque;
use std::time::Duration;

use self::ack_request::AckRequests;
use super::AgeLimits;
use super::liveness::{Liveness, Pending};
use super::window::Window;
use super::{Conditions, RoundTrip, Sent};
use crate::link::frame::Frame;
use crate::link::metric::Airtime;
use crate::shared::context::Context;
use crate::tuning::arq::*;
use crate::tuning::metric::LONG_FRAME_LEN;
use crate::wire::{AckWish, Packet, PacketHeader};
use crate::{DropReason, Instant, limits};

struct Slot {
    /// `None` once acknowledged or abandoned.
    frame: Option<Frame>,
    /// The longest datagram that carried it.
    longest_part: usize,
    /// What it takes of the window while it is in flight.
    charge: usize,
    /// `None` while it waits to be sent.
    sent: Option<Sent>,
    /// When its packets are too old to be sent again, on this link or another.
    expires: Instant,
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
    in_flight: usize,
    order: u64,
    /// The latest transmission that a status has shown to have arrived, and the latest that
    /// overtook none.
    arrived_order: u64,
    arrived_in_order: u64,
    floor_due: bool,
    loss_timer: Option<Instant>,
    bundle_timer: Option<Instant>,
    pace_timer: Option<Instant>,
    last_sent: Instant,
    liveness: Liveness,
    ack_requests: AckRequests,
    pub round_trip: RoundTrip,
    window: Window,
    /// Packets that used up their tries, for the link to hand up.
    pub given_up: Vec<Packet>,
}

impl Sender {
    pub fn is_stalled(&self) -> bool {
        self.liveness.is_stalled()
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

    /// The prepared frame, its number, and when it should be acknowledged.
    pub fn transmit(
        &mut self,
        cx: &mut Context,
        conditions: &mut Conditions<'_>,
        longest_part: usize,
    ) -> (&Frame, u16, AckWish) {
        let number = self.due.pop_front().expect("a frame was prepared");
        let position = self.position(number);
        self.in_flight += self.slots[position].charge;
        self.last_sent = cx.now;
        let wish = self.choose_wish(cx.now, conditions, position);
        let sent = Sent {
            hold: self.hold(conditions.channel, wish),
            ..self.stamp(cx.now)
        };
        self.liveness
            .expect_ack(cx.now + self.timeout(conditions, sent.hold));
        if conditions.channel.radio().is_some() && wish != AckWish::Later {
            conditions.channel.radio_queue.note_sent(cx.now);
        }
        let slot = &mut self.slots[position];
        let frame = slot.frame.as_ref().expect("a frame was prepared");
        slot.sent = Some(Sent {
            may_overtake: frame.class().may_overtake(),
            ..sent
        });
        slot.tries += 1;
        slot.longest_part = longest_part;
        cx.counters.retransmitted += u64::from(slot.tries > 1);
        if frame
            .packets()
            .iter()
            .any(|packet| packet.payload.len() > LONG_FRAME_LEN)
        {
            let airtime = Airtime {
                tries: 1.0,
                ..conditions.estimator.airtime()
            };
            conditions
                .channel
                .pacer
                .note_bulk(cx.now, airtime.of(longest_part));
        }
        if frame.carries_data() {
            cx.count_data(1, frame.datagram_len());
        }
        (frame, number, wish)
    }

    /// How long to wait for an acknowledgement that may be held for `hold`.
    fn timeout(&self, conditions: &Conditions<'_>, hold: Duration) -> Duration {
        // A round trip's own timeout allows for the shortest hold.
        conditions.channel.timeout(&self.round_trip) + hold.saturating_sub(ACK_HOLD)
    }

    fn stamp(&mut self, at: Instant) -> Sent {
        self.order += 1;
        Sent {
            order: self.order,
            at,
            ..Sent::default()
        }
    }

    pub fn needs_status(&self) -> bool {
        self.liveness.is_probe_due || self.floor_due
    }

    /// The floor and the probe for a status.
    pub fn take_status(&mut self, now: Instant) -> (u16, Option<u8>) {
        self.floor_due = false;
        let sent = self.liveness.is_probe_due.then(|| self.stamp(now));
        (self.base, sent.map(|sent| self.liveness.take_probe(sent)))
    }

    /// Checks that the neighbour still hears us, though we have nothing to send.
    pub fn start_probing(&mut self, now: Instant) {
        self.liveness.start_probing(now);
    }

    /// The driver has given up on a frame for the neighbour. If that may be one of these, it is not
    /// waited for.
    pub fn on_driver_failure(&mut self, now: Instant) {
        if self.packets().next().is_some() {
            self.liveness.suspect_loss(now);
        }
    }

    /// Call for a broadcast from the neighbour.
    pub fn on_sign_of_life(&mut self, now: Instant) {
        self.liveness.on_sign_of_life(now, &self.round_trip);
    }

    /// Call for a new frame from the neighbour.
    pub fn on_peer_frame(&mut self, now: Instant) {
        self.liveness.on_new_frame();
        self.ack_requests.on_peer_frame(now);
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
            self.in_flight -= slot.charge;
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
            .into_iter()
            .chain(self.bundle_timer)
            .chain(self.pace_timer)
            .fold(self.liveness.deadline(), Instant::min)
    }

    /// So many packets are `queued` that have not been sent yet.
    pub fn handle_timeout(
        &mut self,
        cx: &mut Context,
        conditions: &mut Conditions<'_>,
        queued: usize,
    ) {
        self.bundle_timer.take_if(|timer| *timer <= cx.now);
        self.pace_timer.take_if(|timer| *timer <= cx.now);
        if self.loss_timer.is_some_and(|timer| timer <= cx.now) {
            self.detect_losses(cx, conditions);
            self.trim();
        }
        let pending = Pending {
            bytes_in_flight: self.in_flight,
            frames_in_flight: self.slots.len(),
            packets: queued + self.packets().take(FEW_PACKETS + 1).count(),
        };
        self.liveness
            .handle_timeout(cx.now, conditions, &self.round_trip, pending);
        // On an unsteady link a stall is probably a break, after which the packets go another way.
        let are_spared = || {
            pending.packets <= FEW_PACKETS
                && !conditions.estimator.is_steady()
                && AgeLimits::on(conditions.channel).spares_few
        };
        if self.is_stalled() && !are_spared() {
            self.expire(cx);
        }
    }

    /// Drops the packets that have expired and would be sent again.
    fn expire(&mut self, cx: &mut Context) {
        for position in 0..self.slots.len() {
            let slot = &self.slots[position];
            if slot.expires <= cx.now && (slot.sent.is_none() || self.is_stalled()) {
                let packets = self
                    .finish(position)
                    .into_iter()
                    .flat_map(|(frame, _)| frame.into_packets());
                for packet in packets {
                    cx.discard(packet.payload, DropReason::Congestion);
                }
            }
        }
        self.trim();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::InterfaceId;
    use crate::base::time::{millis, seconds};
    use crate::link::arq::Queue;
    use crate::link::channel::Channel;
    use crate::link::metric::Estimator;
    use crate::wire::Status;

    #[test]
    fn sending_waits_at_the_span_and_a_frame_is_given_up_after_its_tries() {
        let mut cx = Context::for_test();
        let mut sender = Sender::default();
        let mut queue = Queue::default();
        let channel = &mut Channel::new(cx.now, InterfaceId(1));
        let estimator = &mut Estimator::new(cx.now, seconds(1));
        let conditions = &mut Conditions { channel, estimator };
        sender.window.bytes = usize::MAX / 4;
        for _ in 0..=limits::LINK_SPAN {
            queue.push_packet(
                &mut cx,
                Packet {
                    header: PacketHeader::default(),
                    payload: vec![0; 32],
                },
                usize::MAX,
            )
        }
        let mut send_all =
            |sender: &mut Sender, cx: &mut Context, conditions: &mut Conditions<'_>| {
                let send = || {
                    let len = sender
                        .prepare(cx, conditions.channel, &mut queue)?
                        .datagram_len();
                    Some(sender.transmit(cx, conditions, len).1)
                };
                std::iter::from_fn(send).count()
            };
        assert_eq!(
            send_all(&mut sender, &mut cx, conditions),
            limits::LINK_SPAN
        );
        // All but the first arrive, and so does every probe.
        let mut arrived = [0xff; limits::LINK_SPAN / 8];
        let mut tries = 1;
        arrived[0] = 0xfe;
        while sender.given_up.is_empty() {
            sender.liveness.is_probe_due = true;
            let (_, echo) = sender.take_status(cx.now);
            cx.now = cx.now + millis(1);
            sender.on_ack(
                &mut cx,
                conditions,
                0,
                Some(&Status {
                    probe: None,
                    echo,
                    arrived: &arrived,
                }),
            );
            cx.now = cx.now + millis(5);
            sender.handle_timeout(&mut cx, conditions, 1);
            tries += send_all(&mut sender, &mut cx, conditions);
        }
        assert_eq!(tries, limits::FRAME_TRIES.into());
    }
}
