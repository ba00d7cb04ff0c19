//! Writing a link's frames and statuses as datagrams, in batches for UDP segmentation offload.

use super::Link;
use crate::link::Transmit;
use crate::link::arq::Conditions;
use crate::link::channel::Channel;
use crate::link::fragment::{self};
use crate::link::frame::{seal_packet, seal_whole};
use crate::shared::context::Context;
use crate::wire::{self, Body, FrameHeader, Kind, Packet, Status, TrafficClass};
use crate::{Instant, limits};

/// What one UDP send with segmentation offload can carry.
const BATCH_BYTES: usize = 65_400;

const BATCH_SEGMENTS: usize = 64;

impl Link {
    /// Fills `out` with as many equal datagrams as one send can take, or with one status.
    pub fn poll_transmit(
        &mut self,
        cx: &mut Context,
        channel: &mut Channel,
        out: &mut Vec<u8>,
    ) -> Option<Transmit> {
        if self.keys.newest().sealer.is_spent() {
            return None;
        }
        let may_send_status = cx.now >= self.next_status;
        let (segment_size, class) = if !self.tail.is_empty() {
            out.append(&mut self.tail);
            (out.len(), self.tail_class)
        } else if may_send_status
            && (self.sender.needs_status() || self.receiver.needs_status(cx.now))
        {
            (
                self.write_status(cx.now, channel, out),
                TrafficClass::default(),
            )
        } else if let Some(written) = self.write_frames(cx, channel, out) {
            written
        } else if may_send_status && self.receiver.deadline() <= cx.now {
            (
                self.write_status(cx.now, channel, out),
                TrafficClass::default(),
            )
        } else {
            return None;
        };
        self.sent.count(out.len());
        if channel.radio().is_some() {
            for datagram in out.chunks(segment_size) {
                channel.note_sent(self.estimator.airtime().of(datagram.len()));
            }
        }
        Some(Transmit {
            interface: self.id.interface,
            to: self.address,
            segment_size,
            dscp: class.dscp(),
        })
    }

    fn write_status(&mut self, now: Instant, channel: &Channel, out: &mut Vec<u8>) -> usize {
        self.next_status = now + channel.radio_queue.pause(now);
        let (number, probe) = self.sender.take_status(now);
        let mut bitmap = [0; limits::LINK_SPAN / 8];
        let (ack, echo, arrived) = self.receiver.take_status(&mut bitmap);
        let keys = self.keys.for_sending();
        seal_whole(out, Kind::Frame, keys.remote, &mut keys.sealer, |out| {
            out.extend(
                FrameHeader {
                    body: Body::Status,
                    wish: wire::AckWish::Soon,
                    number,
                    ack,
                }
                .emit(),
            );
            Status {
                probe,
                echo,
                arrived,
            }
            .emit(out);
        });
        out.len()
    }

    /// The length and the class of the next frame, if one may be sent.
    fn prepare(&mut self, cx: &mut Context, channel: &Channel) -> Option<(usize, TrafficClass)> {
        if self.receiver.deadline() > cx.now
            && self.sender.awaits_bundle(cx.now, channel, &self.queue)
        {
            return None;
        }
        self.sender
            .prepare(cx, channel, &mut self.queue)
            .map(|frame| (frame.datagram_len(), frame.class()))
    }

    /// Returns the length of the datagrams written, and their class.
    fn write_frames(
        &mut self,
        cx: &mut Context,
        channel: &mut Channel,
        out: &mut Vec<u8>,
    ) -> Option<(usize, TrafficClass)> {
        let (first, class) = self.prepare(cx, channel)?;
        if first > self.longest_datagram(cx.now) {
            self.write_frame(cx, channel, out, wire::MIN_DATAGRAM);
            fragment::split(out, &mut self.tail);
            self.tail_class = class;
            return Some((wire::MIN_DATAGRAM, class));
        }
        let batch = self.sender.batch_bytes().min(BATCH_BYTES);
        self.write_frame(cx, channel, out, first);
        let mut room = BATCH_SEGMENTS.min(batch / first).saturating_sub(1);
        while room > 0 {
            room -= self.write_followers(cx, channel, out, room);
            if room == 0 {
                break;
            }
            let Some((len, _)) = self
                .prepare(cx, channel)
                .filter(|&(len, next)| len <= first && next == class)
            else {
                break;
            };
            self.write_frame(cx, channel, out, len);
            room -= 1;
            if len < first {
                break;
            }
        }
        Some((first, class))
    }

    /// Writes up to `most` packets like the one just written, and returns how many.
    fn write_followers(
        &mut self,
        cx: &mut Context,
        channel: &Channel,
        out: &mut Vec<u8>,
        most: usize,
    ) -> usize {
        let ack = self.receiver.take_ack();
        let keys = self.keys.for_sending();
        let write = |packet: &Packet, number, wish| {
            let header = FrameHeader {
                body: Body::Packet,
                wish,
                number,
                ack,
            };
            seal_packet(out, header, packet, keys.remote, &mut keys.sealer);
        };
        self.sender
            .transmit_followers(cx, channel, &mut self.queue, most, write)
    }

    fn write_frame(
        &mut self,
        cx: &mut Context,
        channel: &mut Channel,
        out: &mut Vec<u8>,
        longest_part: usize,
    ) {
        let ack = self.receiver.take_ack();
        let mut conditions = Conditions {
            channel,
            estimator: &mut self.estimator,
        };
        let (frame, number, wish) = self.sender.transmit(cx, &mut conditions, longest_part);
        let keys = self.keys.for_sending();
        frame.seal(
            out,
            FrameHeader {
                body: frame.body(),
                wish,
                number,
                ack,
            },
            keys.remote,
            &mut keys.sealer,
        );
    }
}
