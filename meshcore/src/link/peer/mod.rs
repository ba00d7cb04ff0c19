//! One link: one port of one neighbour, on one interface.

mod feedback;
mod transmit;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::arq::{Ack, Receiver, Resequencer, Sender};
use super::channel::Channel;
use super::estimator::{self, Estimator, Evidence};
use super::fragment::Reassembly;
use super::frame::{self};
use super::interface::InterfaceState;
use super::neighbor::{Heard, Keyring};
use super::scheduler::Queue;
use super::traffic::TrafficMeter;
use super::{Endpoint, Family, LinkId, Output, Reach};
use crate::base::time::{earliest, millis};
use crate::identity::NodeId;
use crate::shared::context::Context;
use crate::tuning::arq::BROADCAST_WATCH;
use crate::tuning::channel::{FLOOD_DELAY_PER_HOP_COST, LONGEST_FLOOD_DELAY, LONGEST_GAP};
use crate::tuning::neighbor::LONGEST_FADE;
use crate::wire::{
    self, AckDelay, Body, Envelope, FrameHeader, Hello, KeyIndex, MacAddress, Packet, PacketHeader,
    Status, TrafficClass, bundle,
};
use crate::{DropReason, Instant};

/// Names the two ends' frame numbering. A handshake that repeats it is a rekey; any other starts
/// the link afresh.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Generations {
    pub ours: u32,
    pub theirs: u32,
}

pub(super) struct Link {
    pub id: LinkId,
    pub address: SocketAddr,
    /// When a distant neighbour's beacon last came from that address.
    pub address_heard: Instant,
    /// Where and when a distant neighbour's latest beacon of each [`Family`] came from.
    pub seen_at: [Option<(SocketAddr, Instant)>; 2],
    pub mac: Option<MacAddress>,
    pub generations: Generations,
    /// The longest datagram that each end's interface takes.
    pub local_max: u16,
    pub peer_max: u16,
    pub keys: Keyring,
    pub queue: Queue,
    pub sender: Sender,
    pub estimator: Estimator,
    pub reassembly: Reassembly,
    pub sent: TrafficMeter,
    pub received: TrafficMeter,
    /// The short ids of its own good neighbours, sorted.
    pub listed: Vec<[u8; 2]>,
    /// The share of the air that the neighbour says that it takes.
    pub peer_air_share: f32,
    /// What it says that its real-time packets wait for the channel, and when it said so.
    peer_wait: (Duration, Instant),
    /// Whether the latest part of a timing pair from it was the second, and when that came.
    timing: Option<(bool, Instant)>,
    /// The gap in its last timing pair, until our next beacon has reported it.
    pub timed_gap: Option<Duration>,
    /// It has not yet reported on our last timing pair. Each neighbour's word counts once.
    pub owes_timing: bool,
    /// The air that it has had, on the scheduler's clock.
    pub served: Duration,
    /// When what waits may be sent.
    send_timer: Instant,
    /// The newest of our broadcast keys that was in use when we last sent it our keys.
    pub told_key: Option<KeyIndex>,
    receiver: Receiver,
    resequencer: Resequencer,
    /// The second part of a split datagram, to be sent next, and its class.
    tail: Vec<u8>,
    tail_class: TrafficClass,
    heard: Instant,
    /// How long it may be silent before it is probed.
    longest_silence: Duration,
    watched: Instant,
}

/// An estimator that expects the neighbour's beacons about as often as ours come, until the first
/// says otherwise.
fn new_estimator(cx: &Context, iface: &InterfaceState) -> Estimator {
    Estimator::new(
        cx.now,
        cx.config
            .beacon_interval
            .mul_f32(1.0 + 2.0 * iface.channel.density()),
    )
}

impl Link {
    pub fn new(
        cx: &Context,
        iface: &InterfaceState,
        id: LinkId,
        address: SocketAddr,
        heard: Option<&Heard>,
        generations: Generations,
    ) -> Self {
        let mut link = Self {
            id,
            address,
            address_heard: cx.now,
            seen_at: [None; 2],
            mac: heard.and_then(|heard| heard.mac),
            generations,
            local_max: 0,
            peer_max: 0,
            keys: Keyring::default(),
            queue: Queue::default(),
            sender: Sender::default(),
            estimator: new_estimator(cx, iface),
            reassembly: Reassembly::default(),
            sent: TrafficMeter::new(cx.now),
            received: TrafficMeter::new(cx.now),
            listed: Vec::new(),
            peer_air_share: 0.0,
            peer_wait: Default::default(),
            timing: None,
            timed_gap: None,
            owes_timing: false,
            served: Duration::ZERO,
            send_timer: Instant::NEVER,
            told_key: None,
            receiver: Receiver::default(),
            resequencer: Resequencer::default(),
            tail: Vec::new(),
            tail_class: TrafficClass::default(),
            heard: cx.now,

            longest_silence: Duration::ZERO,
            watched: cx.now,
        };
        link.estimator.delivery.recall(
            heard.map_or(0.0, |heard| heard.beacons(cx.now, iface)),
            iface.beacons_sent(),
        );
        link.update_estimate(cx, &iface.channel);
        link
    }

    pub fn endpoint(&self) -> Endpoint {
        Endpoint {
            interface: self.id.interface,
            address: self.address,
        }
    }

    /// The address that a distant neighbour has in `family`, if it is heard there.
    pub fn address_in(&self, now: Instant, family: Family) -> Option<SocketAddr> {
        let seen = self.seen_at[family as usize].filter(|&(_, at)| now - at < self.longest_silence);
        (Family::of(self.address) == family)
            .then_some(self.address)
            .or(seen.map(|(address, _)| address))
    }

    pub fn reach(&self) -> Reach {
        Reach {
            stalled: self.sender.is_stalled(),
            cost: self.estimator.cost(),
        }
    }

    pub fn silence(&self, now: Instant) -> Duration {
        now - self.heard
    }

    pub fn update_estimate(&mut self, cx: &Context, channel: &Channel) {
        let silence = cx.now - self.heard;
        let shortest_round_trip = self.sender.round_trip.shortest();
        self.estimator.update(
            cx,
            channel,
            Evidence {
                mac: self.mac,
                silence,
                shortest_round_trip,
                is_in_doubt: self.sender.is_overdue(),
                is_returning: self.received.is_stream(cx.now),
            },
        );
        // Among many neighbours beacons also collide.
        let beacons =
            self.estimator.delivery.hello_interval() * (2 + channel.density().round() as u32);
        self.longest_silence = beacons.max(LONGEST_FADE * channel.is_shared().into());
    }

    /// Whether more beacons would improve this link's estimate much. One that passes hardly any is
    /// known well enough.
    pub fn is_worth_measuring(&self) -> bool {
        self.estimator.confidence() < 1.0 && !self.estimator.delivery.is_missing_beacons()
    }

    pub fn peer_wait(&self, now: Instant) -> Duration {
        let (delay, said_at) = self.peer_wait;
        if now - said_at <= self.estimator.delivery.hello_interval() {
            delay
        } else {
            Duration::ZERO
        }
    }

    pub fn flood_delay(&self) -> Duration {
        let Reach { stalled, cost } = self.reach();
        let good = self.estimator.good_cost();
        let delay = FLOOD_DELAY_PER_HOP_COST * cost.0.saturating_sub(good.0) / good.0;
        if stalled {
            LONGEST_FLOOD_DELAY
        } else {
            delay.min(LONGEST_FLOOD_DELAY)
        }
    }

    pub fn longest_datagram(&self, now: Instant) -> usize {
        let must_split = self.estimator.delivery.drops_long_datagrams(now);
        usize::from(if must_split {
            0
        } else {
            self.local_max.min(self.peer_max)
        })
        .max(wire::MIN_DATAGRAM)
    }

    /// Call for traffic that the neighbour does not acknowledge.
    pub fn watch(&mut self, now: Instant, channel: &Channel) {
        if now - self.watched >= BROADCAST_WATCH * channel.budget().stretch().pow(2) {
            self.watched = now;
            self.sender.start_probing(now);
        }
    }

    /// Checks that the neighbour still hears us, unless a frame is about to show that.
    pub fn probe(&mut self, now: Instant) {
        if self.queue.is_empty() {
            self.sender.start_probing(now);
        }
    }

    pub fn open_broadcast<'a>(
        &mut self,
        now: Instant,
        datagram: &'a mut [u8],
    ) -> Result<&'a [u8], DropReason> {
        let index = Envelope::parse(datagram)?.index;
        let opened = frame::open(self.keys.broadcast_opener(now, index)?, datagram)?;
        self.heard = now;
        self.sender.on_sign_of_life(now);
        Ok(opened.text)
    }

    pub fn on_hello(&mut self, cx: &Context, channel: &mut Channel, hello: &Hello) {
        self.sent.review(cx.now);
        self.received.review(cx.now);
        self.peer_max = hello.max_datagram;
        let good = hello
            .heard
            .iter()
            .filter(|(_, reception)| estimator::is_good(*reception));
        self.listed = good.map(|(id, _)| *id).collect();
        self.listed.sort_unstable();
        self.peer_air_share = f32::from(hello.air_share) / 255.0;
        self.peer_wait = (millis(hello.real_time_wait_ms.into()), cx.now);
        self.estimator.delivery.on_hello(cx, hello);
        let me = cx.me.short().to_be_bytes();
        if let Some(&(_, micros)) = hello.options.timings.iter().find(|(id, _)| *id == me)
            && std::mem::take(&mut self.owes_timing)
        {
            channel.note_gap(Duration::from_micros(micros.into()), true);
        }
        if channel.is_routed {
            self.sender.round_trip.age_shortest();
        }
        self.note_beacon(cx, channel, false);
    }

    /// One part of a timing pair has come. Parts that changed places had no gap between them.
    pub fn on_timing(&mut self, now: Instant, channel: &mut Channel, is_second: bool) {
        let other = self.timing.replace((is_second, now));
        if let Some((_, at)) =
            other.filter(|&(was_second, at)| was_second != is_second && now - at <= LONGEST_GAP)
        {
            let gap = (now - at).max(Duration::from_micros(1)) * is_second.into();
            self.timing = None;
            if self.timed_gap.replace(gap).is_none() {
                channel.note_gap(gap, false);
            }
        }
    }

    fn note_beacon(&mut self, cx: &Context, channel: &mut Channel, was_lost: bool) {
        if let Some(mac) = self.mac {
            channel.stations.note_beacon(cx.now, mac, was_lost);
        }
        self.update_estimate(cx, channel);
    }

    /// Control messages in the frame come back to the caller; everything else goes to `outputs`.
    pub fn on_frame<'a>(
        &mut self,
        cx: &mut Context,
        iface: &mut InterfaceState,
        index: KeyIndex,
        datagram: &'a mut [u8],
        outputs: &mut VecDeque<Output>,
    ) -> Result<Option<&'a [u8]>, DropReason> {
        let len = datagram.len();
        let opened = frame::open(self.keys.opener(index)?, datagram)?;
        self.received.count(len);
        let (header, body) = FrameHeader::parse(opened.text)?;
        let (delay, body) = match header.body {
            Body::Status | Body::Bundle => AckDelay::parse(body)?,
            _ => (AckDelay::UNKNOWN, body),
        };
        let status = (header.body == Body::Status)
            .then(|| Status::parse(body))
            .transpose()?;
        self.heard = cx.now;
        self.keys.is_present = true;
        if status.is_some() || self.sender.is_news(header.ack) {
            let ack = Ack {
                next: header.ack,
                delay: delay.duration(),
                status: status.as_ref(),
            };
            self.with_sender(cx, iface, outputs, len, |cx, sender, terms, mut report| {
                sender.on_ack(cx, terms, ack, &mut report)
            });
        }
        if let Some(status) = status {
            self.receiver.on_status(cx.now, header.number, status.probe);
            self.release_held(cx.now, outputs);
            return Ok(None);
        }
        if !self.receiver.accept(cx.now, header.number, header.hold) {
            return Err(DropReason::Duplicate);
        }
        self.sender.on_peer_frame();
        let number = header.number;
        match header.body {
            Body::Packet => {
                let (header, rest) = PacketHeader::parse(body)?;
                let payload = cx.pool.copy_of(opened.beside.unwrap_or(rest));
                self.on_packet(cx.now, number, Packet { header, payload }, outputs);
            }
            Body::Bundle => {
                for entry in bundle::parse(body) {
                    let (header, payload) = entry?;
                    let payload = cx.pool.copy_of(payload);
                    self.on_packet(cx.now, number, Packet { header, payload }, outputs);
                }
            }
            Body::Unknown(_) => return Err(DropReason::Unsupported),
            Body::Messages | Body::Status | Body::Padding => {}
        }
        self.release_held(cx.now, outputs);
        Ok((header.body == Body::Messages).then_some(body))
    }

    fn on_packet(
        &mut self,
        now: Instant,
        number: u16,
        packet: Packet,
        outputs: &mut VecDeque<Output>,
    ) {
        // A link that takes no air seldom loses a frame, and is too fast to hold packets for one.
        if self.estimator.airtime().is_free() {
            self.hand_up(packet, outputs);
        } else if let Some(packet) =
            self.resequencer
                .admit(now, number, self.receiver.next(), packet)
        {
            self.hand_up(packet, outputs);
        }
    }

    fn release_held(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        while let Some(packet) = self.resequencer.release(now, self.receiver.next()) {
            self.hand_up(packet, outputs);
        }
    }

    fn hand_up(&self, packet: Packet, outputs: &mut VecDeque<Output>) {
        match outputs.back_mut() {
            Some(Output::Packets(from, run))
                if *from == self.id.neighbor && run.admits(&packet.header) =>
            {
                run.push(packet)
            }
            _ => outputs.push_back(Output::Packets(self.id.neighbor, packet.into())),
        }
    }

    /// The air of the frames that wait for an acknowledgement, unless the neighbour has gone silent.
    pub fn air_in_flight(&self) -> Duration {
        let airtime = self.estimator.airtime();
        if airtime.is_free() || self.sender.is_stalled() {
            return Duration::ZERO;
        }
        self.sender
            .awaited()
            .map(|frame| airtime.of(frame.datagram_len()))
            .sum()
    }

    pub fn packets(&self) -> impl Iterator<Item = &PacketHeader> {
        self.sender.packets().chain(self.queue.packets())
    }

    pub fn backlog(&self) -> usize {
        self.sender.backlog() + self.queue.backlog()
    }

    pub fn reclaim(&mut self, chosen: &impl Fn(&PacketHeader) -> bool) -> Vec<Packet> {
        let mut packets = self.sender.reclaim(chosen);
        packets.extend(self.queue.reclaim(chosen));
        packets
    }

    pub fn deadline(&self) -> Instant {
        let wanted = if self.sender.needs_status() {
            Instant::default()
        } else {
            self.receiver.deadline()
        };
        let status = if self.keys.newest().sealer.is_spent() {
            Instant::NEVER
        } else {
            wanted
        };
        earliest([
            self.sender.deadline(),
            self.send_timer,
            self.resequencer.deadline(),
            status,
            self.estimator.delivery.deadline(),
            self.keys.deadline(),
        ])
    }

    pub fn handle_timeout(
        &mut self,
        cx: &mut Context,
        iface: &mut InterfaceState,
        outputs: &mut VecDeque<Output>,
    ) {
        if self.send_timer <= cx.now {
            self.send_timer = Instant::NEVER;
        }
        self.release_held(cx.now, outputs);
        if self.is_silent(cx.now) {
            self.sender.start_probing(cx.now);
        }
        if self.estimator.delivery.handle_timeout(cx.now) {
            self.note_beacon(cx, &mut iface.channel, true);
            // No beacon came to remind the kernel of the neighbour's address.
            super::receive::resolved(cx, self.endpoint(), self.mac);
        }
        self.check_answers(cx, iface, outputs);
    }

    /// Whether another of its beacons is overdue, and nothing has come from it for a few of them.
    pub fn is_silent(&self, now: Instant) -> bool {
        self.estimator.delivery.deadline() <= now && now - self.heard >= self.longest_silence
    }

    /// Whether the neighbour is heard and yet has answered nothing since the link last woke, as when
    /// the two ends hold different keys.
    pub fn is_mute(&self, now: Instant) -> bool {
        self.sender.has_relapsed() && now - self.heard < self.longest_silence
    }

    pub fn lists(&self, node: NodeId) -> bool {
        self.listed
            .binary_search(&node.short().to_be_bytes())
            .is_ok()
    }

    /// Drops everything but the keys, the frame numbers and the measurements.
    pub fn sleep(&mut self) {
        (self.queue, self.reassembly, self.tail, self.listed) = Default::default();
        self.resequencer = Resequencer::default();
        self.sender.sleep();
        self.keys.is_present = false;
    }

    pub fn wake(&mut self, cx: &mut Context, iface: &InterfaceState) {
        // A cable that was cut starts with a fresh estimate, since it is as good as new once it is
        // plugged in. A radio link keeps its estimate, and so does a cable that passed beacons but
        // no unicasts.
        if !iface.channel.is_shared() && self.estimator.delivery.is_missing_beacons() {
            self.estimator = new_estimator(cx, iface);
        }
        self.heard = cx.now;

        self.estimator.delivery.expect_hello(cx.now);
        self.update_estimate(cx, &iface.channel);
        if self.told_key != Some(iface.key.index) || iface.key_messages().count() > 1 {
            self.told_key = Some(iface.key.index);
            for message in iface.key_messages() {
                self.queue.push_message(cx, &message.emit());
            }
        }
    }
}
