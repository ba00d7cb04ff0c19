//! Keeping a tree's links in step with what each node needs: activation (MACT), pruning and
//! leadership (sections 4.3 and 4.5).
//!
//! Handlers only record what they learn. [`Multicast::reconcile`] then compares what the group
//! needs with what it has, and sends whatever is missing. So neither the order of events nor a lost
//! message matters.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::group::Unconfirmed;
use super::group::{Downstream, Group, Upstream};
use super::{Class, Multicast, send};
use crate::base::time::{earliest, millis, seconds};
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::tuning::multicast::PACKET_MEMORY;
use crate::wire::{Activation, MulticastMessage, Rank};
use crate::{Event, Instant};

/// The wait before an activation is repeated. Links carry control messages reliably, so a repeat
/// only makes up for a full queue.
const CONFIRM: Duration = millis(250);
const ACTIVATIONS: u8 = 4;
const REFRESH: Duration = seconds(60);
const LEASE: Duration = seconds(200);
/// Groups in one refresh message.
const REFRESH_CHUNK: usize = 60;
/// How long a former upstream neighbour gets data while it decides whether to follow us into a new
/// term.
const TURNING: Duration = seconds(1);
const HANDOVER: Duration = millis(500);

impl Multicast {
    pub(super) fn reconcile_where(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        mut chosen: impl FnMut(&mut Group) -> bool,
    ) {
        let addresses = self
            .groups
            .iter_mut()
            .filter_map(|(&address, group)| chosen(group).then_some(address));
        for address in addresses.collect::<Vec<_>>() {
            self.reconcile(cx, links, address);
        }
    }

    pub(super) fn reconcile(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        let now = cx.now;
        let Some(group) = self.groups.get_mut(&address) else {
            return;
        };
        group
            .downstream
            .retain(|_, downstream| downstream.expires > now);
        group.cache.trim(cx, usize::MAX);
        group.send_trailing_offer(cx, links, address);
        if group.upstream_check.take_if(|due| *due <= now).is_some() {
            group.check_upstream(now, links, Duration::ZERO);
        }
        group.sending_until.take_if(|until| *until <= now);
        let unconfirmed = group.upstream.and_then(|upstream| upstream.unconfirmed);
        if unconfirmed.is_some_and(|last| last.sent == ACTIVATIONS && last.due <= now) {
            group.position.detach();
        }
        if group.is_leader() && !group.receives() {
            group.position.detach();
        }
        if !group.is_on_tree() {
            group.discovery = None;
            group.rival = None;
            group.trailing_offer = None;
            group.gap_since = None;
            group.cache.trim(cx, 0);
        }
        self.check_epoch(cx, links, address);
        self.reconcile_upstream(cx, links, address);
        self.reconcile_discovery(cx, links, address);
        self.check_epoch(cx, links, address);

        let Some(group) = self.groups.get_mut(&address) else {
            return;
        };
        let rank = group.position.rank();
        if std::mem::replace(&mut group.announced, rank.term) != rank.term {
            if group.member {
                cx.emit(Event::TreeJoined(address));
            }
            for &child in group.downstream.keys() {
                send(
                    cx,
                    links,
                    child,
                    MulticastMessage::Update {
                        group: address,
                        rank,
                    },
                );
            }
        }
        let hands_over = group.is_leader() && !group.member;
        if hands_over && group.retry_at <= now {
            group.retry_at = now + HANDOVER;
            hand_over_leadership(cx, links, address, group);
        }
        self.hellos
            .note(cx, address, group.is_leader().then_some(rank.term));
        self.review_at = self.review_at.min(next_timer(group, now));
    }

    /// Activates the link that we should have, and prunes one that we should not.
    fn reconcile_upstream(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        let Some(group) = self.groups.get_mut(&address) else {
            return;
        };
        let wanted = group.position.toward().filter(|_| group.is_on_tree());
        let rank = group.position.rank();
        if let Some(old) = group
            .upstream
            .take_if(|upstream| Some(upstream.neighbor) != wanted)
        {
            self.serial += 1;
            send(
                cx,
                links,
                old.neighbor,
                MulticastMessage::Prune {
                    group: address,
                    serial: self.serial,
                },
            );
            // In a new term the link turns round, so that the rest of the old tree follows without
            // a break.
            if rank.term != group.announced
                && group.is_on_tree()
                && links.table.is_healthy(old.neighbor)
            {
                group.downstream.insert(
                    old.neighbor,
                    Downstream {
                        receives: true,
                        serial: 0,
                        expires: cx.now + TURNING,
                        stalled_since: None,
                    },
                );
            }
        }
        let (Some(neighbor), receives) = (wanted, group.receives()) else {
            return;
        };
        let sent = match group.upstream {
            Some(Upstream {
                unconfirmed: Some(Unconfirmed { due, sent }),
                ..
            }) if due <= cx.now => sent,
            Some(upstream) if upstream.receives == receives => return,
            _ => 0,
        };
        group.downstream.remove(&neighbor);
        let receives = group.receives();
        group.upstream = Some(Upstream {
            neighbor,
            receives,
            unconfirmed: Some(Unconfirmed {
                due: cx.now + CONFIRM * (1 << sent),
                sent: sent + 1,
            }),
        });
        self.serial += 1;
        let activation = Activation {
            group: address,
            rank,
            serial: self.serial,
            receives,
            replay_ms: group.replay_ms(cx.now),
        };
        send(cx, links, neighbor, MulticastMessage::Activate(activation));
        self.refresh_at = self.refresh_at.min(cx.after_about(REFRESH));
    }

    pub(super) fn on_activate(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        activation: Activation,
    ) {
        let Activation {
            group: address,
            serial,
            receives,
            replay_ms,
            ..
        } = activation;
        let known = self
            .groups
            .get_mut(&address)
            .filter(|group| group.position.rank().is_better_than(activation.rank));
        let Some(group) = known.filter(|group| group.upstream_neighbor() != Some(from)) else {
            return send(cx, links, from, MulticastMessage::Refuse { group: address });
        };
        let since = cx.now.before(millis(replay_ms.into()));
        let had_the_packets = group.is_leader()
            || group
                .upstream
                .is_some_and(|upstream| upstream.receives || !receives);
        if replay_ms > 0 && !had_the_packets {
            group.note_gap(since);
        }
        if group
            .downstream
            .get(&from)
            .is_none_or(|known| known.serial < serial)
        {
            group.downstream.insert(
                from,
                Downstream {
                    receives,
                    serial,
                    expires: cx.now + LEASE,
                    stalled_since: None,
                },
            );
            if receives && replay_ms > 0 {
                group.offer(cx, links, address, from, since);
            }
        }
        group.touched = cx.now;
        send(
            cx,
            links,
            from,
            MulticastMessage::Update {
                group: address,
                rank: group.position.rank(),
            },
        );
        self.reconcile(cx, links, address);
    }

    pub(super) fn on_update(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
        rank: Rank,
    ) {
        let Some(group) = self.groups.get_mut(&address) else {
            return self.send_prune(cx, links, from, address);
        };
        if let Some(upstream) = group
            .upstream
            .as_mut()
            .filter(|upstream| upstream.neighbor == from)
        {
            let was_unconfirmed = upstream.unconfirmed.take().is_some();
            group.position.follow(cx.now, from, rank);
            if was_unconfirmed && !std::mem::take(&mut group.is_moving) && group.member {
                cx.emit(Event::TreeJoined(address));
            }
            // The link works, so a repair ends. A merge goes on.
            group
                .discovery
                .take_if(|discovery| discovery.target.is_none());
            if let Some(since) = group.gap_since.take_if(|_| was_unconfirmed) {
                group.offer(cx, links, address, from, since);
            }
        } else if group.is_on_tree()
            && rank.term > group.position.rank().term
            && group.position.follow(cx.now, from, rank)
        {
            group.downstream.remove(&from);
        }
        self.reconcile(cx, links, address);
        if self
            .groups
            .get(&address)
            .is_none_or(|group| group.upstream_neighbor() != Some(from))
        {
            self.send_prune(cx, links, from, address);
        }
    }

    /// Tells a neighbour that takes us for downstream that we are not.
    pub(super) fn send_prune(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        neighbor: Neighbor,
        group: IpAddr,
    ) {
        self.serial += 1;
        send(
            cx,
            links,
            neighbor,
            MulticastMessage::Prune {
                group,
                serial: self.serial,
            },
        );
    }

    pub(super) fn on_prune(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
        serial: u32,
    ) {
        if let Some(group) = self.groups.get_mut(&address) {
            group
                .downstream
                .retain(|&neighbor, downstream| neighbor != from || downstream.serial > serial);
            self.reconcile(cx, links, address);
        }
    }

    pub(super) fn on_refuse(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
    ) {
        if let Some(group) = self
            .groups
            .get_mut(&address)
            .filter(|group| group.position.toward() == Some(from))
        {
            group.position.detach();
            self.reconcile(cx, links, address);
        }
    }

    pub(super) fn on_lead(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
    ) {
        let known = self.hellos.best(cx, address);
        match self
            .groups
            .get_mut(&address)
            .filter(|group| group.upstream_neighbor() == Some(from))
        {
            Some(group) if group.member => {
                group
                    .position
                    .lead(cx.now, cx.me, known.unwrap_or_default())
            }
            Some(group) if group.receives() => hand_over_leadership(cx, links, address, group),
            Some(group) => group.reactivate(cx.now),
            None => self.send_prune(cx, links, from, address),
        }
        self.reconcile(cx, links, address);
    }

    pub(super) fn refresh(&mut self, cx: &mut Context, links: &mut Links) {
        if self.refresh_at > cx.now {
            return;
        }
        let mut by_neighbor = BTreeMap::<Neighbor, Vec<_>>::new();
        for (&address, group) in self
            .groups
            .iter_mut()
            .filter(|(_, group)| group.is_on_tree())
        {
            group.touched = cx.now;
            if let Some(upstream) = group.upstream {
                by_neighbor
                    .entry(upstream.neighbor)
                    .or_default()
                    .push((address, upstream.receives));
            }
        }
        self.refresh_at = if by_neighbor.is_empty() {
            Instant::NEVER
        } else {
            cx.after_about(REFRESH)
        };
        for (neighbor, groups) in by_neighbor {
            for chunk in groups.chunks(REFRESH_CHUNK) {
                send(
                    cx,
                    links,
                    neighbor,
                    MulticastMessage::Refresh(chunk.to_vec()),
                );
            }
        }
    }

    pub(super) fn on_refresh(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
        receives: bool,
    ) {
        match self
            .groups
            .get_mut(&address)
            .and_then(|group| group.downstream.get_mut(&from))
        {
            Some(downstream) if downstream.receives == receives => {
                downstream.expires = cx.now + LEASE
            }
            _ if Class::has_tree(cx, address) => {
                send(cx, links, from, MulticastMessage::Refuse { group: address })
            }
            _ => {}
        }
    }
}

/// The paper's MACT with the group leader flag.
pub(super) fn hand_over_leadership(
    cx: &mut Context,
    links: &mut Links,
    address: IpAddr,
    group: &Group,
) {
    if let Some((&successor, _)) = group
        .downstream
        .iter()
        .filter(|(_, downstream)| downstream.receives)
        .min_by_key(|(child, _)| links.table.reach(**child))
    {
        send(
            cx,
            links,
            successor,
            MulticastMessage::Lead { group: address },
        );
    }
}

/// The earliest of the group's timers that is still to come.
fn next_timer(group: &Group, now: Instant) -> Instant {
    let timers = [
        group.sending_until,
        group
            .upstream
            .and_then(|upstream| upstream.unconfirmed)
            .map(|unconfirmed| unconfirmed.due),
        group.discovery.map(|discovery| discovery.due),
        group
            .rival
            .filter(|_| group.discovery.is_none())
            .map(|rival| rival.merge_at),
        Some(group.retry_at).filter(|_| group.is_on_tree()),
        group.cache.last_at().map(|at| at + PACKET_MEMORY),
        group.trailing_offer.map(|offer| offer.due),
        group.upstream_check,
    ];
    let leases = group
        .downstream
        .values()
        .map(|downstream| downstream.expires);
    earliest(
        timers
            .into_iter()
            .flatten()
            .chain(leases)
            .filter(|&timer| timer > now),
    )
}
