//! One link: one port of one neighbour, on one interface.

mod transmit;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::arq::{AgeLimits, Conditions, Queue, Receiver, Sender};
use super::channel::{Channel, Medium};
use super::fragment::Reassembly;
use super::frame::{self};
use super::interface::InterfaceState;
use super::metric::{Estimator, Evidence};
use super::neighbor::{Heard, Keyring};
use super::traffic::TrafficMeter;
use super::{Endpoint, Family, LinkId, Output, Reach};
use crate::base::time::{earliest, millis};
use crate::identity::NodeId;
use crate::shared::context::Context;
use crate::tuning::arq::{ACK_HOLD, BROADCAST_WATCH, UNASKED_ACK_HOLD};
use crate::tuning::channel::{FLOOD_DELAY_PER_HOP_COST, LONGEST_FLOOD_DELAY};
use crate::tuning::neighbor::LONGEST_FADE;
use crate::wire::{
    self, Body, Envelope, FrameHeader, Hello, KeyIndex, MacAddress, Packet, PacketHeader, Status,
    TrafficClass, bundle,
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
    /// How late it says that its calls are, and when it said so.
    peer_call_delay: (Duration, Instant),
    /// The newest of our broadcast keys that was in use when we last sent it our keys.
    pub told_key: Option<KeyIndex>,
    receiver: Receiver,
    /// The second part of a split datagram, to be sent next, and its class.
    tail: Vec<u8>,
    tail_class: TrafficClass,
    heard: Instant,
    /// No status is sent before this. Each status replaces the one before, so several in a radio's
    /// backlog would be wasted.
    next_status: Instant,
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
            peer_call_delay: Default::default(),
            told_key: None,
            receiver: Receiver::default(),
            tail: Vec::new(),
            tail_class: TrafficClass::default(),
            heard: cx.now,
            next_status: cx.now,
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
            },
        );
        // On a shared channel beacons also collide.
        let beacons =
            self.estimator.delivery.hello_interval() * (2 + channel.sharing().round() as u32);
        self.longest_silence = if channel.radio().is_some() {
            beacons.max(LONGEST_FADE)
        } else {
            beacons
        };
    }

    pub fn on_station_reading(&mut self, cx: &Context, channel: &Channel) {
        if channel
            .radio()
            .zip(self.mac)
            .is_some_and(|(radio, mac)| radio.has_just_failed(mac))
        {
            self.sender.on_driver_failure(cx.now);
        }
        self.update_estimate(cx, channel);
    }

    /// Whether more beacons would improve this link's estimate much. One that passes hardly any is
    /// known well enough.
    pub fn is_worth_measuring(&self) -> bool {
        self.estimator.confidence() < 1.0 && !self.estimator.delivery.is_missing_beacons()
    }

    pub fn peer_call_delay(&self, now: Instant) -> Duration {
        let (delay, said_at) = self.peer_call_delay;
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
        self.listed.clone_from(&hello.neighbors);
        self.listed.sort_unstable();
        self.receiver.ack_hold = millis(hello.ack_hold_ms.into()).clamp(ACK_HOLD, UNASKED_ACK_HOLD);
        self.peer_air_share = f32::from(hello.air_share) / 255.0;
        self.peer_call_delay = (millis(hello.call_delay_ms.into()), cx.now);
        self.estimator
            .delivery
            .on_hello(cx, hello, channel.radio().is_some());
        if matches!(channel.medium, Medium::Routed) {
            self.sender.round_trip.age_shortest();
        }
        self.note_beacon(cx, channel, false);
    }

    fn note_beacon(&mut self, cx: &Context, channel: &mut Channel, was_lost: bool) {
        if let (Some(radio), Some(mac)) = (channel.radio_mut(), self.mac) {
            radio.note_beacon(cx.now, mac, was_lost);
        }
        self.update_estimate(cx, channel);
    }

    /// Control messages in the frame come back to the caller; everything else goes to `outputs`.
    pub fn on_frame<'a>(
        &mut self,
        cx: &mut Context,
        channel: &mut Channel,
        index: KeyIndex,
        datagram: &'a mut [u8],
        outputs: &mut VecDeque<Output>,
    ) -> Result<Option<&'a [u8]>, DropReason> {
        let len = datagram.len();
        let opened = frame::open(self.keys.opener(index)?, datagram)?;
        self.received.count(len);
        let (header, body) = FrameHeader::parse(opened.text)?;
        let status = (header.body == Body::Status)
            .then(|| Status::parse(body))
            .transpose()?;
        self.heard = cx.now;
        self.keys.is_present = true;
        if status.is_some() || self.sender.is_news(header.ack) {
            self.with_sender(cx, channel, outputs, |cx, sender, conditions| {
                sender.on_ack(cx, conditions, header.ack, status.as_ref())
            });
        }
        if let Some(status) = status {
            self.receiver.on_status(cx.now, header.number, status.probe);
            return Ok(None);
        }
        if !self.receiver.accept(cx.now, header.number, header.wish) {
            return Err(DropReason::Duplicate);
        }
        self.sender.on_peer_frame(cx.now);
        match header.body {
            Body::Messages => return Ok(Some(body)),
            Body::Packet => {
                let (header, rest) = PacketHeader::parse(body)?;
                let payload = cx.pool.copy_of(opened.beside.unwrap_or(rest));
                let packet = Packet { header, payload };
                match outputs.back_mut() {
                    Some(Output::Packets(from, run))
                        if *from == self.id.neighbor && run.admits(&packet.header) =>
                    {
                        run.push(packet)
                    }
                    _ => outputs.push_back(Output::Packets(self.id.neighbor, packet.into())),
                }
            }
            Body::Bundle => {
                for entry in bundle::parse(body) {
                    let (header, payload) = entry?;
                    let payload = cx.pool.copy_of(payload);
                    let packet = Packet { header, payload };
                    outputs.push_back(Output::Packets(self.id.neighbor, packet.into()));
                }
            }
            Body::Unknown(_) => return Err(DropReason::Unsupported),
            Body::Status | Body::Padding => {}
        }
        Ok(None)
    }

    /// Runs `step` and reports what it did to the sender's state.
    fn with_sender(
        &mut self,
        cx: &mut Context,
        channel: &mut Channel,
        outputs: &mut VecDeque<Output>,
        step: impl FnOnce(&mut Context, &mut Sender, &mut Conditions<'_>),
    ) {
        let was_stalled = self.sender.is_stalled();
        step(
            cx,
            &mut self.sender,
            &mut Conditions {
                channel,
                estimator: &mut self.estimator,
            },
        );
        let has_changed = self.sender.is_stalled() != was_stalled;
        if self.estimator.is_outdated || has_changed {
            self.update_estimate(cx, channel);
        }
        if has_changed {
            tracing::debug!(neighbor = %self.id.neighbor.node, "link {}", if was_stalled { "resumed" } else { "stalled" });
            outputs.push_back(Output::ReachChanged);
        }
        outputs.extend(
            self.sender
                .given_up
                .drain(..)
                .map(|packet| Output::Undelivered(self.id.neighbor, packet)),
        );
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
            wanted.max(self.next_status)
        };
        earliest([
            self.sender.deadline(),
            status,
            self.estimator.delivery.deadline(),
            self.keys.deadline(),
        ])
    }

    pub fn handle_timeout(
        &mut self,
        cx: &mut Context,
        channel: &mut Channel,
        outputs: &mut VecDeque<Output>,
    ) {
        if self.is_silent(cx.now) {
            self.sender.start_probing(cx.now);
        }
        if self.estimator.delivery.handle_timeout(cx.now) {
            self.note_beacon(cx, channel, true);
            // No beacon came to remind the kernel of the neighbour's address.
            super::receive::resolved(cx, self.endpoint(), self.mac);
        }
        let queued = self.queue.backlog();
        self.with_sender(cx, channel, outputs, |cx, sender, conditions| {
            sender.handle_timeout(cx, conditions, queued)
        });
        if self.sender.is_stalled() && channel.radio().is_some() {
            self.queue.expire(cx, AgeLimits::on(channel));
        }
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
        self.sender.sleep();
        self.keys.is_present = false;
    }

    pub fn wake(&mut self, cx: &mut Context, iface: &InterfaceState) {
        // A cable that was cut starts with a fresh estimate, since it is as good as new once it is
        // plugged in. A radio link keeps its estimate, and so does a cable that passed beacons but
        // no unicasts.
        if iface.channel.radio().is_none() && self.estimator.delivery.is_missing_beacons() {
            self.estimator = new_estimator(cx, iface);
        }
        self.heard = cx.now;
        self.estimator.on_ack(cx.now, Duration::ZERO);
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
