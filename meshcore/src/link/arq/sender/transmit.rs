//! Numbering frames and sending them, as far as the window allows.

use std::time::Duration;

use super::{Sender, Slot};
use crate::Instant;
use crate::link::arq::Terms;
use crate::link::frame::Frame;
use crate::shared::context::Context;
use crate::tuning::arq::*;
use crate::wire::{AckHold, MAX_DATAGRAM, Packet};

/// What the window has room for.
#[derive(Clone, Copy)]
pub(in crate::link) struct Room {
    /// Otherwise only for control messages and sparse flows.
    pub for_any: bool,
    pub window: usize,
}

impl Sender {
    /// The frame that [`Self::transmit`] would send, if one is numbered and waits.
    pub fn prepared(&mut self) -> Option<&Frame> {
        loop {
            let position = self.position(*self.due.front()?);
            if let Some(Slot {
                frame: Some(_),
                sent: None,
                ..
            }) = self.slots.get(position)
            {
                return self.slots[position].frame.as_ref();
            }
            self.due.pop_front();
        }
    }

    /// Call when there is something to send.
    pub fn room(&mut self) -> Option<Room> {
        let is_full = self.in_flight >= self.window.bytes;
        self.window.was_full |= is_full;
        let has_numbers = self.free_numbers() > 0 || !self.due.is_empty();
        let may_send =
            has_numbers && !self.is_stalled() && self.in_flight < self.window.bytes + EXPRESS_BYTES;
        may_send.then_some(Room {
            for_any: !is_full,
            window: self.window.bytes,
        })
    }

    /// When the oldest frame in flight should be acknowledged, if it met no delay.
    pub fn ack_due(&self) -> Option<Instant> {
        let sent = self.slots.iter().filter_map(|slot| slot.sent).take(4);
        sent.map(|sent| sent.at + sent.hold).min()
    }

    /// Gives a frame its number.
    pub fn prepare(&mut self, frame: Frame) {
        let len = frame.datagram_len();
        self.due.push_back(self.next_number());
        self.slots.push_back(Slot {
            frame: Some(frame),
            len,
            longest_part: len,
            sent: None,
            tries: 0,
        });
    }

    /// The hold for a frame of `len` bytes. The acknowledgement is asked for at once before the
    /// window can run dry, or once `burst` bytes have gone without that.
    fn choose_hold(&mut self, len: usize, hold: Duration, burst: usize) -> AckHold {
        self.unrequested += len;
        let share = if hold > SHORTEST_ACK_HOLD {
            ACK_AT_SHARE
        } else {
            0.5
        };
        if self.unrequested
            < ((self.window.bytes as f32 * share) as usize)
                .min(ACK_EVERY_BYTES)
                .min(burst)
        {
            return AckHold::within(hold);
        }
        self.unrequested = 0;
        AckHold::default()
    }

    /// The prepared frame, its number, and how long its acknowledgement may be held.
    pub fn transmit(
        &mut self,
        cx: &mut Context,
        terms: Terms,
        burst: usize,
        longest_part: usize,
    ) -> (&Frame, u16, AckHold) {
        let number = self.due.pop_front().expect("a frame was prepared");
        let position = self.position(number);
        let Slot {
            len,
            tries,
            ref frame,
            ..
        } = self.slots[position];
        let class = frame.as_ref().expect("a frame was prepared").class();
        let hold = self.choose_hold(len, terms.hold, if tries > 0 { 0 } else { burst });
        let sent = self.stamp(cx.now, hold.duration(), class);
        self.in_flight += len;
        self.frames_in_flight += 1;
        self.last_sent = cx.now;
        self.liveness
            .expect_ack(cx.now + self.timeout(terms) + sent.hold);
        let slot = &mut self.slots[position];
        slot.sent = Some(sent);
        slot.tries += 1;
        slot.longest_part = longest_part;
        cx.counters.retransmitted += u64::from(tries > 0);
        let frame = slot.frame.as_ref().expect("a frame was prepared");
        if frame.carries_data() {
            cx.count_data(1, len);
        }
        (frame, number, hold)
    }

    /// The sealed packet that was just sent in a frame of its own, and how many like it may follow.
    pub fn leader(&self) -> Option<(&Packet, usize)> {
        let Slot {
            frame: Some(Frame::Packet(packet)),
            sent: Some(sent),
            len,
            ..
        } = self.slots.back()?
        else {
            return None;
        };
        let leads = sent.order == self.order && packet.header.is_sealed() && self.due.is_empty();
        let room = self
            .window
            .bytes
            .saturating_sub(self.in_flight)
            .div_ceil(*len);
        leads.then_some((packet, room.min(self.free_numbers())))
    }

    /// Sends `packets` on the terms that the [leader](Self::leader) got, giving `write` each with its
    /// frame's number and hold. Returns how many there were.
    pub fn transmit_followers(
        &mut self,
        cx: &mut Context,
        terms: Terms,
        packets: impl Iterator<Item = Packet>,
        mut write: impl FnMut(&Packet, u16, AckHold),
    ) -> usize {
        let before = self.slots.len();
        let len = self.slots[before - 1].len;
        packets.for_each(|packet| {
            let hold = self.choose_hold(len, terms.hold, usize::MAX);
            write(&packet, self.next_number(), hold);
            let sent = Some(self.stamp(cx.now, hold.duration(), packet.header.flow.class));
            self.slots.push_back(Slot {
                frame: Some(Frame::Packet(packet)),
                len,
                longest_part: len,
                sent,
                tries: 1,
            });
        });
        let count = self.slots.len() - before;
        self.in_flight += count * len;
        self.frames_in_flight += count;
        cx.count_data(count, len);
        count
    }

    /// The bytes that may go in one send, starting with the prepared frame. Shapers and virtual
    /// links pass or drop a batch whole. On a slow link a large batch would look like silence, and
    /// on a link with a small MTU it would never arrive.
    pub fn batch_bytes(&self) -> usize {
        match self
            .due
            .front()
            .and_then(|&number| self.slots.get(self.position(number)))
        {
            Some(slot) if slot.tries > 1 => 0,
            _ if self.window.bytes < FAST_WINDOW => (self.window.bytes / 8).max(2 * MAX_DATAGRAM),
            _ => usize::MAX,
        }
    }
}
