//! Recovery of lost packets, hop by hop: a node offers what it has, and a neighbour sends a NACK
//! for what it lacks.
//!
//! Each broadcast offers the few packets before it, and offers follow the last one. Both ends of a
//! new tree link offer what they forwarded during the break.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::Multicast;
use super::cache::Fate;
use super::group::{Group, TrailingOffer};
use crate::base::time::earliest;
use crate::link::{LinkTable, Links, Neighbor, Recovery};
use crate::shared::context::Context;
use crate::tuning::multicast::*;
use crate::wire::{Message, PacketTag, RecoveryMessage};
use crate::{DropReason, Instant, limits};

/// The neighbours that are known to have one packet.
#[derive(Clone, Default)]
pub(super) struct Holders(Vec<Neighbor>);

impl Holders {
    pub fn add(&mut self, neighbor: Neighbor) {
        if self.0.len() < limits::PACKET_HOLDERS && !self.contains(neighbor) {
            self.0.push(neighbor);
        }
    }

    /// Adds `neighbor` even if another must make room.
    pub fn add_first(&mut self, neighbor: Neighbor) {
        if !self.contains(neighbor) {
            self.0.truncate(limits::PACKET_HOLDERS - 1);
            self.0.insert(0, neighbor);
        }
    }

    pub fn contains(&self, neighbor: Neighbor) -> bool {
        self.0.contains(&neighbor)
    }
}

/// A packet that we have been offered and lack.
struct Missing {
    holders: Holders,
    asked: Holders,
    /// When to ask a holder that has not been asked, if there may be one.
    due: Option<Instant>,
    expires: Instant,
}

#[derive(Default)]
pub(super) struct Losses {
    missing: BTreeMap<(IpAddr, PacketTag), Missing>,
    /// No NACK is due and nothing expires before this.
    due: Option<Instant>,
}

impl Losses {
    pub fn deadline(&self) -> Instant {
        self.due.unwrap_or(Instant::NEVER)
    }

    /// Call for each packet that arrives. Returns who had offered it, if anyone.
    pub fn on_arrival(&mut self, group: IpAddr, tag: PacketTag) -> Option<Holders> {
        self.missing
            .remove(&(group, tag))
            .map(|missing| missing.holders)
    }

    /// Notes that `from` has these packets, and may be asked for them at `due`.
    fn note(
        &mut self,
        cx: &mut Context,
        from: Neighbor,
        group: IpAddr,
        tags: &[PacketTag],
        due: Instant,
    ) {
        let mut from_it = self
            .missing
            .values()
            .filter(|missing| missing.holders.0.first() == Some(&from))
            .count();
        for &tag in tags {
            let is_new = !self.missing.contains_key(&(group, tag));
            if is_new
                && (from_it >= limits::MISSING_PACKETS_OF_ONE
                    || self.missing.len() >= limits::MISSING_PACKETS)
            {
                cx.count_drop(DropReason::TableFull);
                continue;
            }
            from_it += usize::from(is_new);
            let holders = Holders::default();
            let asked = Holders::default();
            let expires = cx.now + MISSING_MEMORY;
            let missing = self.missing.entry((group, tag)).or_insert(Missing {
                holders,
                asked,
                due: None,
                expires,
            });
            if missing.due.is_none() {
                // Every holder has been asked without result, perhaps before it had the packet, so
                // they may all be asked again.
                missing.asked = Holders::default();
                missing.due = Some(due);
            } else if missing.asked.0.is_empty() {
                missing.due = missing.due.min(Some(due));
            }
            missing.holders.add(from);
        }
        self.due = Some(self.deadline().min(due));
    }
}

impl Group {
    /// Gives `neighbor` the chance to get what we have forwarded `since`, as far as that is still
    /// worth having.
    pub(super) fn offer(
        &self,
        cx: &mut Context,
        links: &mut Links,
        group: IpAddr,
        neighbor: Neighbor,
        since: Instant,
    ) {
        let tags = self
            .cache
            .worth_replaying(cx.now, since, |packet| links.resend_air(packet, neighbor));
        let mut offered = Vec::new();
        for (tag, cached) in tags
            .into_iter()
            .filter_map(|tag| Some((tag, self.cache.get(tag)?)))
        {
            let is_ours_alone = cached.fate == Fate::Unsent && cached.packet.header.source == cx.me;
            if !is_ours_alone {
                offered.push(tag);
            } else if links.resend(cx, &cached.packet, neighbor) {
                cx.counters.salvaged += 1;
            }
        }
        for tags in offered.chunks(RecoveryMessage::TAGS) {
            links.send(
                cx,
                neighbor,
                &Message::Recovery(RecoveryMessage::Offer {
                    group,
                    tags: tags.to_vec(),
                }),
            );
        }
    }

    /// Sends the next offer after our last broadcast, if it is due.
    pub(super) fn send_trailing_offer(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        group: IpAddr,
    ) {
        let Some(TrailingOffer { sent, .. }) =
            self.trailing_offer.take_if(|offer| offer.due <= cx.now)
        else {
            return;
        };
        let tags = self.cache.offers(cx.now, 0..OFFERED_ALONE).collect();
        self.offered_at = cx.now;
        let offer = Message::Recovery(RecoveryMessage::Latest { group, tags });
        links.broadcast_recovery(cx, &offer, |neighbor| self.feeds(neighbor));
        self.trailing_offer = TRAILING_OFFERS.get(sent + 1).map(|&pause| TrailingOffer {
            due: cx.now + pause,
            sent: sent + 1,
        });
    }

    fn lacked(&self, tags: &[PacketTag]) -> Vec<PacketTag> {
        tags.iter()
            .copied()
            .filter(|&tag| self.cache.get(tag).is_none())
            .collect()
    }

    /// The neighbour to ask next, if the packet is of use to us or to a tree neighbour.
    fn nack_target(&self, links: &Links, missing: &Missing) -> Option<Neighbor> {
        let is_lacking = |neighbor| self.feeds(neighbor) && !missing.holders.contains(neighbor);
        let is_needed = self.member || self.tree_neighbors().any(is_lacking);
        let is_worth_asking = |holder: &Neighbor| {
            let is_dependable = if self.is_linked_to(*holder) {
                LinkTable::is_healthy
            } else {
                LinkTable::is_steady
            };
            !missing.asked.contains(*holder)
                && self.accepts_from(*holder)
                && is_dependable(&links.table, *holder)
        };
        let holders = missing.holders.0.iter().copied().filter(is_worth_asking);
        holders
            .min_by_key(|&holder| links.table.reach(holder))
            .filter(|_| is_needed)
    }
}

impl Multicast {
    pub fn on_recovery(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        message: RecoveryMessage,
    ) {
        match message {
            RecoveryMessage::Offer { group, tags } => self.on_offer(cx, links, from, group, &tags),
            RecoveryMessage::Nack { group, tags } => self.on_nack(cx, links, from, group, &tags),
            RecoveryMessage::Latest { group, tags } => {
                self.on_latest(cx, links, from, group, &tags)
            }
        }
    }

    fn on_offer(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
        tags: &[PacketTag],
    ) {
        let Some(group) = self.groups.get(&address).filter(|group| group.is_on_tree()) else {
            return;
        };
        let lacked = group.lacked(tags);
        // A new relay lacks everything. It tells each side what the other has, and then fetches
        // only the difference.
        let is_new_relay = !group.member
            && !group.is_busy()
            && group.is_linked_to(from)
            && group.downstream.len() == 1;
        let other_side = group.tree_neighbors().find(|&neighbor| neighbor != from);
        if let Some(neighbor) = other_side.filter(|_| is_new_relay && !lacked.is_empty()) {
            links.send(
                cx,
                neighbor,
                &Message::Recovery(RecoveryMessage::Offer {
                    group: address,
                    tags: lacked.clone(),
                }),
            );
        }
        let due = cx.now + NACK_TIMEOUT * u32::from(is_new_relay) * cx.budget.stretch();
        self.losses.note(cx, from, address, &lacked, due);
    }

    /// Takes the tags that came in a broadcast.
    pub fn on_latest(
        &mut self,
        cx: &mut Context,
        links: &Links,
        from: Neighbor,
        address: IpAddr,
        tags: &[PacketTag],
    ) {
        let Some(group) = self.groups.get(&address).filter(|group| group.is_on_tree()) else {
            return;
        };
        // A new relay does not fetch packets from before it joined the tree, since its neighbours
        // have those.
        let in_its_time = || {
            tags.iter()
                .rposition(|&tag| group.cache.get(tag).is_some())
                .unwrap_or(0)
        };
        let is_new_relay = !group.member && group.cache.is_young(cx.now);
        let count = if is_new_relay {
            in_its_time().max(NEAR_OFFERS - 1)
        } else {
            usize::MAX
        };
        let lacked = group.lacked(&tags[..tags.len().min(count)]);
        if !lacked.is_empty() {
            let jitter = cx
                .random
                .up_to(NACK_JITTER_PER_LINK * links.table.count() as u32);
            let due = cx.now + jitter + NACK_TIMEOUT * u32::from(!group.is_linked_to(from));
            self.losses.note(cx, from, address, &lacked, due);
        }
    }

    fn on_nack(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
        tags: &[PacketTag],
    ) {
        let Some(group) = self.groups.get_mut(&address) else {
            return;
        };
        let fed = group
            .tree_neighbors()
            .filter(|&neighbor| group.feeds(neighbor))
            .count();
        for &tag in tags {
            let Some(cached) = group.cache.get_mut(tag) else {
                continue;
            };
            cached.nacks += 1;
            let Some(cached) = group.cache.get(tag) else {
                continue;
            };
            if links.resend(cx, &cached.packet, from) {
                cx.counters.salvaged += 1;
            }
            if cached.nacks == NACKS_WORTH_A_BROADCAST && fed >= 3 * NACKS_WORTH_A_BROADCAST {
                let recovery = Recovery::ByNack {
                    earlier: &[],
                    is_stream: true,
                };
                links.send_to_group(cx, &cached.packet, recovery, |neighbor| {
                    neighbor != from && group.feeds(neighbor)
                });
            }
        }
    }

    pub(super) fn send_nacks(&mut self, cx: &mut Context, links: &mut Links) {
        let now = cx.now;
        let losses = &mut self.losses;
        if losses.deadline() > now {
            return;
        }
        losses.missing.retain(|_, missing| missing.expires > now);
        // A source's newest packets have the greatest tags, and are asked for first.
        let mut nacks = BTreeMap::<(Neighbor, IpAddr), Vec<PacketTag>>::new();
        for (&(address, tag), missing) in losses.missing.iter_mut().rev() {
            let (Some(_), Some(group)) = (
                missing.due.take_if(|due| *due <= now),
                self.groups.get(&address),
            ) else {
                continue;
            };
            if let Some(holder) = group.nack_target(links, missing) {
                let tags = nacks.entry((holder, address)).or_default();
                missing.due = Some(now + NACK_TIMEOUT * cx.budget.stretch());
                let has_room = tags.len() < NACKED_AT_ONCE || !links.is_on_radio(holder);
                if has_room {
                    missing.asked.add(holder);
                    tags.push(tag);
                }
            }
        }
        let timers = losses
            .missing
            .values()
            .map(|missing| missing.due.unwrap_or(missing.expires));
        losses.due = Some(earliest(timers));
        for ((holder, group), mut tags) in nacks {
            tags.reverse();
            for tags in tags.chunks(RecoveryMessage::TAGS) {
                links.send(
                    cx,
                    holder,
                    &Message::Recovery(RecoveryMessage::Nack {
                        group,
                        tags: tags.to_vec(),
                    }),
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::NodeId;
    use crate::wire::{PacketHeader, StreamId};

    #[test]
    fn one_neighbour_cannot_fill_the_table_of_missing_packets_and_many_can_only_so_far() {
        let mut cx = Context::for_test();
        let mut losses = Losses::default();
        let mut offer = |number: u8| {
            let from = Neighbor {
                node: NodeId::from_bytes([number; 8]),
                boot: cx.boot,
            };
            let now = cx.now;
            let tag = |counter| {
                PacketTag::of(&PacketHeader::of_group_packet(
                    StreamId(u32::from(number) << 16),
                    counter,
                ))
            };
            let tags: Vec<_> = (0..limits::MISSING_PACKETS as u32).map(tag).collect();
            losses.note(&mut cx, from, [239, 0, 0, 1].into(), &tags, now);
            losses.missing.len()
        };
        assert_eq!(offer(0), limits::MISSING_PACKETS_OF_ONE);
        assert_eq!((1..10).map(offer).max(), Some(limits::MISSING_PACKETS));
    }
}
