//! The rest of a batch: the packets that follow a transfer's packet on the terms that it got.

use super::{Sender, Slot};
use crate::link::arq::codel::Shape;
use crate::link::arq::{Queue, Sent};
use crate::link::channel::Channel;
use crate::link::frame::Frame;
use crate::shared::context::Context;
use crate::tuning::arq::ACK_HOLD;
use crate::wire::{AckWish, Packet};

impl Sender {
    /// Call directly after [`Self::transmit`]. Gives `write` up to `most` further packets like the
    /// one just sent, each with its frame's number and wish, and returns how many.
    ///
    /// A radio gets none. There the pacer and the driver's queue have a say in each frame, and the
    /// time spent on that is small beside the frame's air time.
    pub fn transmit_followers(
        &mut self,
        cx: &mut Context,
        channel: &Channel,
        queue: &mut Queue,
        most: usize,
        mut write: impl FnMut(&Packet, u16, AckWish),
    ) -> usize {
        let Some(&Slot {
            frame: Some(Frame::Packet(ref leader)),
            sent: Some(sent),
            charge: len,
            expires,
            ..
        }) = self.slots.back()
        else {
            return 0;
        };
        let leads = sent.order == self.order && sent.hold <= ACK_HOLD && leader.header.is_sealed();
        if !leads || !self.due.is_empty() || channel.radio().is_some() {
            return 0;
        }
        let most = most
            .min(self.free_numbers())
            .min((self.window.bytes.saturating_sub(self.in_flight)).div_ceil(len));
        let before = self.slots.len();
        queue
            .pop_followers(cx.now, Shape::of(leader), most)
            .for_each(|packet| {
                let wish = self.follower_wish(cx.now, len);
                write(&packet, self.next_number(), wish);
                let sent = Sent {
                    hold: self.hold(channel, wish),
                    may_overtake: sent.may_overtake,
                    ..self.stamp(cx.now)
                };
                self.slots.push_back(Slot {
                    frame: Some(Frame::Packet(packet)),
                    longest_part: len,
                    charge: len,
                    sent: Some(sent),
                    expires,
                    tries: 1,
                });
            });
        let count = self.slots.len() - before;
        self.in_flight += count * len;
        cx.count_data(count, len);
        count
    }
}
