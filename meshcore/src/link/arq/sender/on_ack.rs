//! What an acknowledgement says: which frames arrived, which were lost, and how long the round trip
//! is.

use std::time::Duration;

use super::{Sender, Slot};
use crate::link::arq::{STATUS_LEN, Sent, Terms};
use crate::link::frame::Frame;
use crate::shared::context::Context;
use crate::tuning::arq::*;
use crate::wire::Status;
use crate::{DropReason, limits};

/// What a frame from the neighbour says of ours.
#[derive(Clone, Copy)]
pub(in crate::link) struct Ack<'a> {
    /// Every frame before this number has arrived.
    pub next: u16,
    /// How long the neighbour held it, if it says.
    pub delay: Option<Duration>,
    pub status: Option<&'a Status<'a>>,
}

/// What a sender learns of its link.
pub(in crate::link) enum Feedback {
    /// A frame or a probe whose longest datagram had `len` bytes.
    Frame { len: usize, arrived: bool },
    /// The neighbour answered, after so many probes that it did not, and so long after the oldest
    /// frame's acknowledgement could have come.
    Answer { unanswered: u32, late: Duration },
    /// The round trip of a datagram of `len` bytes, without the neighbour's hold. Up to `ahead` bytes
    /// of our own were before it.
    Timed {
        round_trip: Duration,
        len: usize,
        ahead: usize,
        is_real_time: bool,
    },
}

/// The newest transmission that an acknowledgement covers for the first time.
#[derive(Clone, Copy)]
struct Newest {
    sent: Sent,
    len: usize,
    is_real_time: bool,
}

impl Sender {
    /// Whether `ack` covers frames that no acknowledgement has covered yet.
    pub fn is_news(&self, ack: u16) -> bool {
        let advance = ack.wrapping_sub(self.peer_ack);
        advance > 0 && advance <= self.next_number().wrapping_sub(self.peer_ack)
    }

    /// Call for a status, and for any other frame whose acknowledgement [is news](Self::is_news).
    pub fn on_ack(
        &mut self,
        cx: &mut Context,
        terms: Terms,
        ack: Ack<'_>,
        report: &mut impl FnMut(Feedback),
    ) {
        let in_flight = self.in_flight;
        let late = cx.now - self.ack_due().unwrap_or(cx.now);
        let mut newest = self.take_arrivals(cx, ack, report);
        let acked = in_flight - self.in_flight;
        if let Some((sent, lost_before)) = ack
            .status
            .and_then(|status| self.liveness.on_echo(status.echo?))
        {
            self.note_arrival(
                &mut newest,
                Newest {
                    sent,
                    len: STATUS_LEN,
                    is_real_time: false,
                },
            );
            for _ in 0..lost_before.min(LOST_PROBES_COUNTED) {
                report(Feedback::Frame {
                    len: STATUS_LEN,
                    arrived: false,
                });
            }
            report(Feedback::Frame {
                len: STATUS_LEN,
                arrived: true,
            });
        }
        if ack.status.is_some() {
            self.detect_losses(cx, report);
        }
        self.trim();
        self.unrequested = self.unrequested.min(self.in_flight);
        let Some(Newest {
            sent,
            len,
            is_real_time,
        }) = newest
        else {
            return;
        };
        // A frame with one packet has no room to say how long it was held.
        if let Some(delay) = ack
            .delay
            .or((sent.hold <= SHORTEST_ACK_HOLD).then_some(Duration::ZERO))
        {
            let round_trip = (cx.now - sent.at).saturating_sub(delay);
            if acked > 0 {
                self.window.on_ack(
                    cx.now,
                    sent.at,
                    round_trip,
                    acked,
                    in_flight,
                    terms.target_delay,
                );
            }
            self.round_trip.sample(round_trip);
            report(Feedback::Timed {
                round_trip,
                len,
                ahead: acked.saturating_sub(len),
                is_real_time,
            });
        }
        let due = self.ack_due().unwrap_or_default().max(cx.now) + self.timeout(terms);
        let is_waiting = !self.slots.is_empty() || self.peer_ack != self.base;
        let unanswered = self.liveness.on_answer(is_waiting.then_some(due));
        report(Feedback::Answer { unanswered, late });
    }

    fn note_arrival(&mut self, newest: &mut Option<Newest>, arrival: Newest) {
        for order in &mut self.arrived_order[arrival.sent.priority..] {
            *order = arrival.sent.order.max(*order);
        }
        if newest.is_none_or(|newest| newest.sent.order < arrival.sent.order) {
            *newest = Some(arrival);
        }
    }

    /// Finishes the frames that `ack` covers or lists.
    fn take_arrivals(
        &mut self,
        cx: &mut Context,
        ack: Ack<'_>,
        report: &mut impl FnMut(Feedback),
    ) -> Option<Newest> {
        let first = ack.next.wrapping_sub(self.base);
        let mut covered = 0;
        if self.is_news(ack.next) {
            self.peer_ack = ack.next;
            covered = first.cast_signed().max(0) as usize;
        }
        let bitmap = ack.status.map_or(&[][..], |status| status.arrived);
        let listed = (0..(bitmap.len() * 8).min(limits::LINK_SPAN))
            .filter(|i| bitmap[i / 8] >> (i % 8) & 1 == 1);
        let mut newest = None;
        for position in
            (0..covered).chain(listed.map(|offset| first.wrapping_add(offset as u16).into()))
        {
            let Some((frame, sent)) = self.finish(position) else {
                continue;
            };
            if let Some(sent) = sent {
                let len = self.slots[position].longest_part;
                report(Feedback::Frame { len, arrived: true });
                self.note_arrival(
                    &mut newest,
                    Newest {
                        sent,
                        len,
                        is_real_time: frame.is_real_time(),
                    },
                );
            }
            frame.recycle(&mut cx.pool);
        }
        newest
    }

    /// A frame is lost if one that could not overtake it was sent later and has arrived, and it has
    /// had time to catch up (RFC 9002, section 6.1.2).
    pub(super) fn detect_losses(&mut self, cx: &mut Context, report: &mut impl FnMut(Feedback)) {
        self.loss_timer = None;
        let mut is_counted = false;
        let [.., latest] = self.arrived_order;
        for position in 0..self.slots.len() {
            let Slot {
                sent: Some(sent),
                tries,
                longest_part,
                ..
            } = self.slots[position]
            else {
                continue;
            };
            if sent.order > latest && tries == 1 {
                break;
            } else if sent.order > self.arrived_order[sent.priority] {
                continue;
            }
            let overdue = sent.at + self.round_trip.reordering();
            if overdue > cx.now {
                self.loss_timer = Some(self.loss_timer.map_or(overdue, |timer| timer.min(overdue)));
                continue;
            }
            // A burst that overflows some buffer is one event, and says little about the link.
            if !std::mem::replace(&mut is_counted, true) {
                report(Feedback::Frame {
                    len: longest_part,
                    arrived: false,
                });
                self.window.on_loss(cx.now, sent.at);
            }
            match self.finish(position) {
                Some((Frame::Padding, _)) if tries >= TEST_FRAME_TRIES => {}
                Some((Frame::Messages(bytes), _)) if tries >= limits::FRAME_TRIES => {
                    cx.discard(bytes, DropReason::Undeliverable)
                }
                Some((frame, _)) if tries >= limits::FRAME_TRIES => {
                    self.given_up.extend(frame.into_packets())
                }
                Some((frame, _)) => {
                    self.slots[position].frame = Some(frame);
                    self.due.push_back(self.base.wrapping_add(position as u16));
                }
                None => {}
            }
        }
    }
}
