//! Getting a group packet to several neighbours: by one broadcast or by unicast copies, whichever
//! takes less air.

use std::time::Duration;

use super::arq::STATUS_LEN;
use super::flood::{BROADCAST_OVERHEAD, audience, keep_doubtful};
use super::interface::InterfaceState;
use super::peer::Link;
use super::scheduler::flow_key;
use super::{Links, Neighbor, UnreliableQueue};
use crate::shared::context::Context;
use crate::tuning::channel::{DEPENDABLE_BROADCAST, UNICAST_AUDIENCE};

use crate::tuning::multicast::*;
use crate::wire::{LinkMessage, Message, Packet, PacketHeader, PacketTag};
use crate::{DropReason, Instant};

/// The length of a datagram with a short offer or a NACK in it.
pub(super) const RECOVERY_LEN: usize = 60;

/// What is done about a broadcast that a neighbour misses.
#[derive(Clone, Copy)]
pub(crate) enum Recovery<'a> {
    /// Nothing, so those least likely to hear it get a unicast copy too.
    None,
    /// The neighbour asks, once it learns of the packet. In a stream the next packet tells it, as
    /// this one tells of the `earlier` ones. Otherwise offers must follow.
    ByNack {
        earlier: &'a [PacketTag],
        is_stream: bool,
    },
}

/// What became of a packet, on any interface.
#[derive(Clone, Copy, Default)]
pub(crate) struct GroupSend {
    pub was_sent: bool,
    pub was_broadcast: bool,
    /// The broadcast had room for the tags of the packets just before it.
    pub offered_earlier: bool,
    /// Its flow had used up its share of the air.
    pub was_dropped: bool,
}

/// One way to reach an audience.
struct Plan<'a> {
    broadcasts: bool,
    copies: Vec<&'a mut Link>,
}

impl Link {
    /// The air time of a unicast with its acknowledgement. In a stream two frames share one
    /// acknowledgement.
    pub(super) fn unicast_air(&self, len: usize, is_stream: bool) -> Duration {
        let airtime = self.estimator.airtime();
        airtime.of(len) + airtime.of(STATUS_LEN) / if is_stream { 2 } else { 1 }
    }

    /// The air that it is expected to take to make up for a broadcast that may not cross this link.
    /// `None` if a unicast copy is better sent at once.
    fn recovery_air(&self, now: Instant, len: usize, recovery: Recovery<'_>) -> Option<Duration> {
        let Recovery::ByNack { is_stream, .. } = recovery else {
            return None;
        };
        let loss = self.estimator.broadcast_loss(now);
        let air = (self.estimator.airtime().of(RECOVERY_LEN) + self.unicast_air(len, false))
            .mul_f32(loss * LOSSES_NOT_OVERHEARD);
        // A neighbour learns of a lost packet from an offer. Offers are broadcasts too, so the fade
        // that loses the packet may lose them as well.
        let is_worthwhile = if is_stream {
            air <= self.unicast_air(len, true)
        } else {
            loss <= LONE_BROADCAST_LOSS
        };
        is_worthwhile.then_some(air)
    }

    pub(super) fn send_copy(&mut self, cx: &mut Context, packet: &Packet, queue_limit: usize) {
        let copy = Packet {
            header: packet.header,
            payload: cx.pool.copy_of(&packet.payload),
        };
        self.queue.push_packet(cx, copy, queue_limit);
    }
}

fn plan<'a>(
    now: Instant,
    iface: &InterfaceState,
    mut audience: Vec<&'a mut Link>,
    len: usize,
    recovery: Recovery<'_>,
) -> Plan<'a> {
    let fits = iface.can_broadcast()
        && audience
            .iter()
            .all(|link| len <= link.longest_datagram(now));
    let is_cheaper = if iface.channel.is_shared() {
        let is_stream = matches!(
            recovery,
            Recovery::ByNack {
                is_stream: true,
                ..
            }
        );
        let is_lone = matches!(
            recovery,
            Recovery::ByNack {
                is_stream: false,
                ..
            }
        );
        let offers = if is_lone {
            TRAILING_OFFERS.len() as u32
        } else {
            0
        };
        let broadcast = iface.channel.broadcast_airtime();
        // On a loaded channel unicasts collide and are retried, which favours a broadcast. That
        // does not hold for a broadcast far longer than they are, since it collides more often.
        let is_short = |link: &&mut Link| {
            broadcast.of(len) < link.unicast_air(len, true) * UNICAST_AUDIENCE as u32
        };
        let retries = if audience.iter().all(is_short) {
            RETRIES_AT_FULL_LOAD * iface.channel.load()
        } else {
            0.0
        };
        let saving = |link: &&mut Link| {
            let unicast = link.unicast_air(len, is_stream).mul_f32(1.0 + retries);
            match link.recovery_air(now, len, recovery) {
                Some(air) => unicast.saturating_sub(air),
                None if link.estimator.delivery.broadcast_odds(now) >= DEPENDABLE_BROADCAST => {
                    unicast
                }
                None => Duration::ZERO,
            }
        };
        audience.iter().map(saving).sum::<Duration>()
            > broadcast.of(len) + broadcast.of(RECOVERY_LEN) * offers
            || matches!(recovery, Recovery::None) && audience.len() > UNICAST_AUDIENCE
    } else {
        audience.len() > UNICAST_AUDIENCE
    };
    if fits && is_cheaper {
        audience.retain(|link| link.recovery_air(now, len, recovery).is_none());
        keep_doubtful(now, &mut audience, false);
    }
    Plan {
        broadcasts: fits && is_cheaper,
        copies: audience,
    }
}

pub(super) fn datagram_len(packet: &Packet) -> usize {
    BROADCAST_OVERHEAD + packet.wire_len()
}

impl InterfaceState {
    /// Whether `packet` may take `airtime` here. If so, that is charged to the neighbour that it is
    /// `resent_to`, so that no neighbour's NACKs can use up the share of a flow, and otherwise to
    /// its flow.
    pub(super) fn admit_multicast(
        &mut self,
        cx: &mut Context,
        packet: &Packet,
        airtime: Duration,
        resent_to: Option<Neighbor>,
    ) -> bool {
        let flow = flow_key(&match resent_to {
            Some(neighbor) => PacketHeader {
                destination: neighbor.node,
                ..PacketHeader::default()
            },
            None => packet.header,
        });
        let is_elastic = packet.header.flow.is_elastic();
        let is_admitted = airtime.is_zero()
            || self.scheduler.admit_to_group(
                cx.now,
                flow,
                airtime,
                self.channel.load(),
                is_elastic,
            );
        if !is_admitted {
            cx.count_drop(DropReason::Congestion);
        }
        is_admitted
    }

    /// Probes some of the `audience` of a broadcast, to learn what acknowledgements would have
    /// shown.
    fn watch(
        &mut self,
        now: Instant,
        mut audience: Vec<&mut Link>,
        airtime: Duration,
        is_on_tree: bool,
    ) {
        let is_radio = self.channel.is_shared();
        self.untimed += airtime;
        if self.untimed > BROADCAST_AIR_PER_PROBE
            && let Some(link) = audience.iter_mut().min_by_key(|link| link.reach())
        {
            self.untimed = Duration::ZERO;
            link.probe(now);
        }
        // On a radio, a neighbour mostly finds a break itself, before its beacons are missed.
        let finds_break = |link: &Link| {
            is_radio && link.silence(now) < link.estimator.delivery.hello_interval() * 2
        };
        let watched = audience
            .into_iter()
            .filter(|link| is_on_tree && !finds_break(link));
        for link in watched {
            link.watch(now, &self.channel);
        }
    }

    fn broadcast(
        &mut self,
        cx: &mut Context,
        unreliable: &mut UnreliableQueue,
        packet: &Packet,
        tags: &[PacketTag],
    ) {
        let mut bytes = Vec::with_capacity(packet.wire_len());
        packet.emit(&mut bytes);
        let offered = tags.to_vec();
        let message = Message::Link(LinkMessage::Packet { bytes, offered });
        let datagram = self.seal_broadcast(&message.emit());
        self.channel
            .note_sent(self.channel.broadcast_airtime().of(datagram.len()));
        cx.count_data(1, datagram.len());
        unreliable.push_marked(
            cx,
            self.everyone(cx),
            datagram,
            packet.header.flow.class.dscp(),
        );
    }
}

impl Links {
    /// Gets `packet` to the `chosen` neighbours.
    pub fn send_to_group(
        &mut self,
        cx: &mut Context,
        packet: &Packet,
        recovery: Recovery<'_>,
        chosen: impl Fn(Neighbor) -> bool,
    ) -> GroupSend {
        let queue_limit = self.outbox.queue_limit();
        let len = datagram_len(packet);
        let mut outcome = GroupSend::default();
        let (is_on_tree, earlier) = match recovery {
            Recovery::ByNack { earlier, .. } => (true, earlier),
            Recovery::None => (false, &[][..]),
        };
        for iface in self.interfaces.values_mut() {
            let mut audience = audience(&mut self.table.active, iface, &chosen);
            let is_radio = iface.channel.is_shared();
            // A stalled neighbour is skipped. It is offered what is still fresh when its link
            // resumes.
            audience.retain(|link| !(is_radio && link.reach().stalled));
            let Some(longest) = audience
                .iter()
                .map(|link| link.longest_datagram(cx.now))
                .min()
            else {
                continue;
            };
            let Plan { broadcasts, copies } = plan(cx.now, iface, audience, len, recovery);
            let copies_air: Duration = copies
                .iter()
                .map(|link| link.estimator.airtime().of(len))
                .sum();
            let broadcast_air = iface.channel.broadcast_airtime().of(len) * u32::from(broadcasts);
            if !iface.admit_multicast(cx, packet, copies_air + broadcast_air, None) {
                outcome.was_dropped = true;
                continue;
            }
            outcome.was_sent = true;
            for link in copies {
                link.send_copy(cx, packet, queue_limit);
            }
            if broadcasts {
                outcome.was_broadcast = true;
                let room = longest.saturating_sub(len + 1) / PacketTag::LEN;
                outcome.offered_earlier = room >= earlier.len().min(NEAR_OFFERS / 2);
                iface.broadcast(
                    cx,
                    &mut self.outbox.unreliable,
                    packet,
                    &earlier[..earlier.len().min(room)],
                );
                let unacknowledged = super::flood::audience(&mut self.table.active, iface, &chosen);
                iface.watch(cx.now, unacknowledged, broadcast_air, is_on_tree);
            }
        }
        outcome
    }

    /// A random wait before passing on a packet that came in a broadcast `from` a neighbour.
    pub fn forwarding_jitter(&self, cx: &mut Context, packet: &Packet, from: Neighbor) -> Duration {
        let channel = self
            .table
            .best(from)
            .map(|link| &self.interfaces[&link.id.interface].channel);
        let on_radio = channel.filter(|channel| channel.is_shared());
        let airtime = on_radio.map(|channel| channel.broadcast_airtime().of(datagram_len(packet)));
        airtime.map_or(Duration::ZERO, |airtime| {
            cx.random.up_to(airtime.mul_f32(FORWARDING_JITTER))
        })
    }

    /// Whether a broadcast on the radio that leads to `neighbor` is cheap enough to replace a few
    /// unicasts.
    pub fn could_share_broadcast(&self, neighbor: Neighbor) -> bool {
        const VOICE_LEN: usize = 250;
        self.table
            .best(neighbor)
            .filter(|_| self.is_on_radio(neighbor))
            .is_some_and(|link| {
                let broadcast = self.interfaces[&link.id.interface]
                    .channel
                    .broadcast_airtime()
                    .of(VOICE_LEN);
                broadcast < link.unicast_air(VOICE_LEN, true) * UNICAST_AUDIENCE as u32
            })
    }
}
