//! One group's recent packets, kept for neighbours that turn out to lack them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::Instant;
use crate::shared::context::Context;
use crate::tuning::multicast::*;
use crate::wire::{Packet, PacketHeader, PacketTag};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// It has gone to nobody, because nobody was there or its turn has not come.
    Unsent,
    Sent,
    /// It was dropped under overload. Offering it soon would only bring the load back.
    Dropped,
}

pub(super) struct Cached {
    pub at: Instant,
    pub packet: Packet,
    pub fate: Fate,
    /// How often it has been asked for.
    pub nacks: usize,
}

#[derive(Default)]
pub(super) struct Cache {
    packets: BTreeMap<PacketTag, Cached>,
    /// Oldest first.
    order: VecDeque<PacketTag>,
    /// When it was last empty.
    started: Instant,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn get(&self, tag: PacketTag) -> Option<&Cached> {
        self.packets.get(&tag)
    }

    pub fn get_mut(&mut self, tag: PacketTag) -> Option<&mut Cached> {
        self.packets.get_mut(&tag)
    }

    pub fn insert(&mut self, cx: &mut Context, packet: Packet) {
        let tag = PacketTag::of(&packet.header);
        if self.order.is_empty() {
            self.started = cx.now;
        }
        match self.packets.insert(
            tag,
            Cached {
                at: cx.now,
                packet,
                fate: Fate::Unsent,
                nacks: 0,
            },
        ) {
            Some(same_tag) => cx.pool.recycle(same_tag.packet.payload),
            None => self.order.push_back(tag),
        }
    }

    /// Forgets the packets that are too old, and all but the newest `keep`.
    pub fn trim(&mut self, cx: &mut Context, keep: usize) {
        let is_surplus = |packets: &BTreeMap<_, Cached>, now: Instant, tag: &PacketTag| {
            packets.len() > keep || now - packets[tag].at >= PACKET_MEMORY
        };
        while let Some(tag) = self
            .order
            .pop_front_if(|tag| is_surplus(&self.packets, cx.now, tag))
        {
            if let Some(old) = self.packets.remove(&tag) {
                cx.pool.recycle(old.packet.payload);
            }
        }
    }

    fn newest_first(&self) -> impl Iterator<Item = (PacketTag, &Cached)> {
        self.order
            .iter()
            .rev()
            .map(|tag| (*tag, &self.packets[tag]))
    }

    pub fn last_at(&self) -> Option<Instant> {
        self.newest_first().next().map(|(_, cached)| cached.at)
    }

    /// If the packets are a stream, the silence that would show that it has paused.
    pub fn pause(&self, now: Instant) -> Option<Duration> {
        let (_, earlier) = self.newest_first().nth(STREAM_PACKETS as usize)?;
        let spacing = (now - earlier.at) / STREAM_PACKETS;
        (spacing < STREAM_PACKET_SPACING).then_some(spacing * SPACINGS_TO_PAUSE)
    }

    /// Whether neighbours may hold packets from before its first.
    pub fn is_young(&self, now: Instant) -> bool {
        self.order.is_empty() || now - self.started < PACKET_MEMORY
    }

    /// Of the packets that came so many `places` before the newest, those that are worth offering
    /// in a broadcast.
    pub fn offers(
        &self,
        now: Instant,
        places: impl IntoIterator<Item = usize>,
    ) -> impl Iterator<Item = PacketTag> {
        places.into_iter().filter_map(move |places| {
            let tag = self.order[self.order.len().checked_sub(places + 1)?];
            let Cached {
                at,
                fate,
                ref packet,
                ..
            } = self.packets[&tag];
            let is_near =
                places <= NEAR_OFFERS && fate != Fate::Dropped && now - at < NEAR_OFFER_AGE;
            let is_slow = places > 0 && now - at >= FAR_OFFER_SPACING * places as u32;
            ((is_near || is_slow) && !self.is_overtaken(now, at, packet)).then_some(tag)
        })
    }

    /// Whether a packet that came `at` that time is from a quick flow, which drops upstream may
    /// have made look slow.
    fn is_overtaken(&self, now: Instant, at: Instant, packet: &Packet) -> bool {
        let PacketHeader { source, flow, .. } = packet.header;
        let number = packet.header.stream_position().number;
        let is_far_ahead = |newer: PacketHeader| {
            (newer.source, newer.flow) == (source, flow)
                && newer.stream_position().number.saturating_sub(number) > STALE_BEHIND_SOURCE
        };
        now - at > STALE_AGE
            && self
                .newest_first()
                .take(NEAR_OFFERS)
                .any(|(_, newer)| is_far_ahead(newer.packet.header))
    }

    /// Whether its packets come so far apart that those of seconds ago are still worth having.
    pub fn is_slow(&self, now: Instant) -> bool {
        self.pause(now)
            .is_none_or(|pause| pause >= FAR_OFFER_SPACING * SPACINGS_TO_PAUSE)
    }

    /// The packets from `since` on that are worth sending over a link on which each takes so much
    /// `air`, oldest first.
    pub fn worth_replaying(
        &self,
        now: Instant,
        since: Instant,
        air: impl Fn(&Packet) -> Duration,
    ) -> Vec<PacketTag> {
        let mut tags = Vec::new();
        let mut air_left = REPLAY_AIR;
        let mut newer = BTreeMap::new();
        for (
            tag,
            Cached {
                at, packet, fate, ..
            },
        ) in self
            .newest_first()
            .take_while(|(_, cached)| cached.at >= since)
        {
            let position = newer
                .entry((packet.header.source, packet.header.flow))
                .or_insert(0);
            *position += 1;
            let air = air(packet);
            let is_behind = *position > STALE_BEHIND_PACKETS && now - *at > STALE_AGE;
            let is_stale = !air.is_zero() && (is_behind || self.is_overtaken(now, *at, packet));
            if !is_stale && *fate != Fate::Dropped && (air <= air_left || tags.is_empty()) {
                air_left = air_left.saturating_sub(air);
                tags.push(tag);
            }
        }
        tags.reverse();
        tags
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::millis;
    use crate::wire::{FlowLabel, StreamId};

    #[test]
    fn replay_takes_the_newest_of_a_stream_and_all_of_a_sparse_flow_within_its_air() {
        let mut cx = Context::for_test();
        let mut cache = Cache::default();
        for counter in 0..200 {
            cx.now = cx.now + millis(20);
            let header = PacketHeader {
                flow: FlowLabel::sparse(Default::default(), (counter == 3).into()),
                ..PacketHeader::of_group_packet(StreamId(0), counter)
            };
            cache.insert(
                &mut cx,
                Packet {
                    header,
                    payload: Vec::new(),
                },
            );
        }
        let replayed = |air: Duration| -> Vec<u32> {
            let tags = cache.worth_replaying(cx.now, Instant::default(), |_| air);
            tags.into_iter()
                .map(|tag| {
                    cache
                        .get(tag)
                        .unwrap()
                        .packet
                        .header
                        .stream_position()
                        .number
                })
                .collect()
        };
        assert_eq!(replayed(Duration::ZERO), Vec::from_iter(0..200));
        assert_eq!(
            replayed(millis(1)),
            Vec::from_iter([3].into_iter().chain(184..200))
        );
        assert_eq!(replayed(REPLAY_AIR / 2), [198, 199]);
    }

    #[test]
    fn a_quick_flow_that_was_thinned_upstream_is_not_offered_like_a_slow_one() {
        let offered = [1, 90].map(|counters_apart| {
            let mut cx = Context::for_test();
            let mut cache = Cache::default();
            for number in 0..20 {
                cx.now = cx.now + millis(100);
                let header = PacketHeader::of_group_packet(StreamId(0), number * counters_apart);
                cache.insert(
                    &mut cx,
                    Packet {
                        header,
                        payload: Vec::new(),
                    },
                );
            }
            cache.offers(cx.now, 0..20).count()
        });
        assert_eq!(offered, [20, 4]);
    }
}
