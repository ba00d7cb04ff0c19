//! Writing a link's frames and statuses as datagrams, in batches for UDP segmentation offload.

use super::Link;
use crate::link::Transmit;
use crate::link::arq::Terms;
use crate::link::fragment::{self};
use crate::link::frame::{seal_packet, seal_whole};
use crate::link::interface::InterfaceState;
use crate::link::scheduler::{Demand, Permit, Scheduler, Shape, Turn, bundle_len};
use crate::shared::context::Context;
use crate::wire::{self, AckHold, Body, FrameHeader, Kind, Packet, Status, TrafficClass};
use crate::{Instant, limits};

/// What one UDP send with segmentation offload can carry.
const BATCH_BYTES: usize = 65_400;

const BATCH_SEGMENTS: usize = 64;

impl Link {
    /// Fills `out` with as many equal datagrams as one send can take, or with one status.
    pub fn poll_transmit(
        &mut self,
        cx: &mut Context,
        iface: &mut InterfaceState,
        out: &mut Vec<u8>,
    ) -> Option<Transmit> {
        if self.keys.newest().sealer.is_spent() {
            return None;
        }
        let (segment_size, class) = if !self.tail.is_empty() {
            out.append(&mut self.tail);
            (out.len(), self.tail_class)
        } else if self.sender.needs_status() || self.receiver.needs_status(cx.now) {
            self.write_status(cx.now, out)
        } else if let Some(written) = self.write_frames(cx, iface, out) {
            written
        } else if self.receiver.deadline() <= cx.now {
            self.write_status(cx.now, out)
        } else {
            return None;
        };
        self.sent.count(out.len());
        iface.channel.note_sent(
            self.estimator.airtime().of(segment_size) * out.len().div_ceil(segment_size) as u32,
        );
        Some(Transmit {
            interface: self.id.interface,
            to: self.address,
            segment_size,
            dscp: class.dscp(),
        })
    }

    fn write_status(&mut self, now: Instant, out: &mut Vec<u8>) -> (usize, TrafficClass) {
        let (number, probe, class) = self.sender.take_status(now);

        let delay = self.receiver.ack_delay(now, true);
        let mut bitmap = [0; limits::LINK_SPAN / 8];
        let (ack, echo, arrived) = self.receiver.take_status(&mut bitmap);
        let keys = self.keys.for_sending();
        seal_whole(out, Kind::Frame, keys.remote, &mut keys.sealer, |out| {
            out.extend(
                FrameHeader {
                    body: Body::Status,
                    hold: AckHold::default(),
                    number,
                    ack,
                }
                .emit(),
            );
            out.extend(delay.emit());
            Status {
                probe,
                echo,
                arrived,
            }
            .emit(out);
        });
        (out.len(), class)
    }

    /// The length and the class of the next frame, if the window and the scheduler allow one.
    fn prepare(
        &mut self,
        cx: &mut Context,
        scheduler: &Scheduler,
    ) -> Option<(usize, TrafficClass)> {
        self.send_timer = Instant::NEVER;
        let is_prepared = self.sender.prepared().is_some();
        let airtime = self.estimator.airtime();
        // While an answer is overdue, a radio would try each frame many times over, and all others would wait.
        let is_paused = !airtime.is_free() && (self.sender.is_in_doubt() || !scheduler.has_room());
        if !is_prepared && self.queue.is_empty() || is_paused {
            return None;
        }
        let room = self.sender.room()?;
        if !is_prepared {
            let awaited = || self.sender.awaited().filter(|frame| frame.is_real_time());
            let demand = Demand {
                airtime,
                is_urgent: self.queue.is_urgent(),
                is_short: !airtime.is_free() && self.queue.is_short(bundle_len(airtime)),
                owes_ack: self.receiver.deadline() <= cx.now,
                real_time_frames: if airtime.is_free() {
                    0
                } else {
                    awaited().count()
                },
                last_sent: self.sender.last_sent,
            };
            let Turn {
                may_send,
                elastic_at,
            } = scheduler.turn(cx.now, demand);
            if elastic_at > cx.now {
                self.send_timer = elastic_at;
            }
            let permit = may_send.then_some(Permit {
                express_only: !room.for_any,
                real_time_only: elastic_at > cx.now,
                quantum: room.window / 4,
                bundle_len: bundle_len(airtime),
            });
            self.sender.prepare(self.queue.pop(cx, permit?)?);
        }
        self.sender
            .prepared()
            .map(|frame| (frame.datagram_len(), frame.class()))
    }

    /// Returns the length of the datagrams written, and their class.
    fn write_frames(
        &mut self,
        cx: &mut Context,
        iface: &mut InterfaceState,
        out: &mut Vec<u8>,
    ) -> Option<(usize, TrafficClass)> {
        let (first, class) = self.prepare(cx, &iface.scheduler)?;
        let terms = self.terms(cx.now, &iface.channel);
        if first > self.longest_datagram(cx.now) {
            self.write_frame(cx, iface, terms, out, wire::MIN_DATAGRAM);
            fragment::split(out, &mut self.tail);
            self.tail_class = class;
            return Some((wire::MIN_DATAGRAM, class));
        }
        let batch = self.sender.batch_bytes().min(BATCH_BYTES);
        self.write_frame(cx, iface, terms, out, first);
        let mut room = BATCH_SEGMENTS.min(batch / first).saturating_sub(1);
        while room > 0 {
            room -= self.write_followers(cx, terms, out, room);
            if room == 0 {
                break;
            }
            let Some((len, _)) = self
                .prepare(cx, &iface.scheduler)
                .filter(|&(len, next)| len <= first && next == class)
            else {
                break;
            };
            self.write_frame(cx, iface, terms, out, len);
            room -= 1;
            if len < first {
                break;
            }
        }
        Some((first, class))
    }

    /// Writes up to `most` packets like the one just written, and returns how many. Frames that take
    /// air are left to the scheduler one by one.
    fn write_followers(
        &mut self,
        cx: &mut Context,
        terms: Terms,
        out: &mut Vec<u8>,
        most: usize,
    ) -> usize {
        let Some((leader, room)) = self
            .sender
            .leader()
            .filter(|_| self.estimator.airtime().is_free())
        else {
            return 0;
        };
        let followers = self
            .queue
            .pop_followers(cx.now, Shape::of(leader), most.min(room));
        let ack = self.receiver.take_ack();
        let keys = self.keys.for_sending();
        let write = |packet: &Packet, number, hold| {
            let header = FrameHeader {
                body: Body::Packet,
                hold,
                number,
                ack,
            };
            seal_packet(out, header, packet, keys.remote, &mut keys.sealer);
        };
        self.sender.transmit_followers(cx, terms, followers, write)
    }

    fn write_frame(
        &mut self,
        cx: &mut Context,
        iface: &mut InterfaceState,
        terms: Terms,
        out: &mut Vec<u8>,
        longest_part: usize,
    ) {
        let delay = self.receiver.ack_delay(cx.now, false);
        let ack = self.receiver.take_ack();
        let airtime = self.estimator.airtime().of(longest_part);
        let is_elastic = self
            .sender
            .prepared()
            .is_some_and(|frame| !frame.packets().is_empty() && !frame.is_real_time());
        let burst = match is_elastic {
            true => iface
                .scheduler
                .frames_per_ack(cx.now, airtime)
                .saturating_mul(longest_part),
            // The real-time packets that are left behind wait for this answer.
            false if !airtime.is_zero() && self.queue.is_urgent() && !self.queue.is_empty() => 0,
            false => usize::MAX,
        };
        let (frame, number, hold) = self.sender.transmit(cx, terms, burst, longest_part);

        iface
            .scheduler
            .note_sent(cx.now, &mut self.served, airtime, is_elastic);
        let keys = self.keys.for_sending();
        let header = FrameHeader {
            body: frame.body(),
            hold,
            number,
            ack,
        };
        frame.seal(out, header, delay, keys.remote, &mut keys.sealer);
    }
}
