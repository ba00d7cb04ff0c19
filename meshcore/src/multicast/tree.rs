//! Keeping a tree's links in step with what each node needs: activation, pruning, repair and leadership (4.5, 4.6).
//!
//! Handlers only record what they learn. [`Multicast::settle`] then compares what the group needs with what it has and
//! sends whatever is missing, so the order in which things happened, or a message that never came, does not matter.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::group::{Downstream, Group, Search, Upstream};
use super::join::LAST_ATTEMPT;
use super::{Class, Multicast, send};
use crate::context::Context;
use crate::link::{Links, Neighbor};
use crate::time::{earliest, millis, seconds};
use crate::tuning::multicast::{PACKET_MEMORY, RADIO_ALERT_DELAY};
use crate::wire::{Activation, MulticastMessage, Rank};
use crate::{Event, Instant};

/// Links carry control messages reliably, so these only mend what a full queue dropped.
const CONFIRM: Duration = millis(250);
const ACTIVATIONS: u8 = 4;
const REFRESH: Duration = seconds(60);
const LEASE: Duration = seconds(200);
/// Groups in one refresh message.
const REFRESH_CHUNK: usize = 60;
/// How long a former upstream neighbour is fed while it decides whether to follow us into a new term.
const TURNING: Duration = seconds(1);
const HANDOVER: Duration = millis(500);
/// Packets may have been lost this long before a link was seen to fail.
const DETECTION: Duration = millis(400);

impl Multicast {
    pub(super) fn settle_where(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        mut chosen: impl FnMut(&mut Group) -> bool,
    ) {
        let addresses = self.groups.iter_mut().filter_map(|(&address, group)| chosen(group).then_some(address));
        addresses.collect::<Vec<_>>().into_iter().for_each(|address| self.settle(cx, links, address));
    }

    pub(super) fn settle(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        let now = cx.now;
        let Some(group) = self.groups.get_mut(&address) else { return };
        group.downstream.retain(|_, downstream| downstream.expires > now);
        group.cache.trim(cx, usize::MAX);
        group.send_trailing_offer(cx, links, address);
        if group.upstream_check.take_if(|due| *due <= now).is_some() {
            group.check_upstream(now, links, Duration::ZERO);
        }
        group.sending_until.take_if(|until| *until <= now);
        if group.upstream.is_some_and(|it| matches!(it.unconfirmed, Some((due, ACTIVATIONS)) if due <= now)) {
            group.position.detach();
        }
        if group.is_leader() && !group.receives() {
            group.position.detach();
        }
        if !group.is_on_tree() {
            (group.search, group.rival, group.trailing_offer) = (None, None, None);
            group.gap_since = None;
            group.cache.trim(cx, 0);
        }
        self.settle_upstream(cx, links, address);
        self.settle_search(cx, links, address);

        let Some(group) = self.groups.get_mut(&address) else { return };
        let rank = group.position.rank();
        if std::mem::replace(&mut group.announced, rank.term) != rank.term {
            if group.member {
                cx.emit(Event::TreeJoined(address));
            }
            group
                .downstream
                .keys()
                .for_each(|&it| send(cx, links, it, MulticastMessage::Update { group: address, rank }));
        }
        let hands_over = group.is_leader() && !group.member;
        if hands_over && group.rest_until <= now {
            group.rest_until = now + HANDOVER;
            pass_lead(cx, links, address, group);
        }
        self.hellos.note(cx, address, group.is_leader().then_some(rank.term));
        let timers = [
            group.sending_until,
            group.upstream.and_then(|it| it.unconfirmed).map(|(due, _)| due),
            group.search.map(|search| search.due),
            group.rival.filter(|_| group.search.is_none()).map(|(_, due)| due),
            Some(group.rest_until).filter(|_| group.is_on_tree()),
            group.cache.last_at().map(|at| at + PACKET_MEMORY),
            group.trailing_offer.map(|offer| offer.due),
            group.upstream_check,
        ];
        let timers = timers.into_iter().flatten().chain(group.downstream.values().map(|it| it.expires));
        self.review_at = self.review_at.min(earliest(timers.filter(|&timer| timer > now)));
    }

    /// Activates the link that we should have, and prunes one that we should not.
    fn settle_upstream(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        let Some(group) = self.groups.get_mut(&address) else { return };
        let (wanted, rank) = (group.position.toward().filter(|_| group.is_on_tree()), group.position.rank());
        if let Some(old) = group.upstream.take_if(|upstream| Some(upstream.neighbor) != wanted) {
            self.serial += 1;
            send(cx, links, old.neighbor, MulticastMessage::Prune { group: address, serial: self.serial });
            // In a new term the link turns round, so that the rest of the old tree follows without a break.
            if rank.term != group.announced && group.is_on_tree() && links.is_healthy(old.neighbor) {
                group.downstream.insert(
                    old.neighbor,
                    Downstream { receives: true, serial: 0, expires: cx.now + TURNING, stalled_since: None },
                );
            }
        }
        let (Some(neighbor), receives) = (wanted, group.receives()) else { return };
        let sent = match group.upstream {
            Some(Upstream { unconfirmed: Some((due, sent)), .. }) if due <= cx.now => sent,
            Some(upstream) if upstream.receives == receives => return,
            _ => 0,
        };
        group.downstream.remove(&neighbor);
        let receives = group.receives();
        group.upstream =
            Some(Upstream { neighbor, receives, unconfirmed: Some((cx.now + CONFIRM * (1 << sent), sent + 1)) });
        self.serial += 1;
        let activation =
            Activation { group: address, rank, serial: self.serial, receives, replay_ms: group.replay_ms(cx.now) };
        send(cx, links, neighbor, MulticastMessage::Activate(activation));
        self.refresh_at = self.refresh_at.min(cx.after_about(REFRESH));
    }

    pub(super) fn on_activate(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, activation: Activation) {
        let Activation { group: address, serial, receives, replay_ms, .. } = activation;
        let known = self.groups.get_mut(&address).filter(|group| group.position.rank().is_better_than(activation.rank));
        let Some(group) = known.filter(|group| group.upstream_neighbor() != Some(from)) else {
            return send(cx, links, from, MulticastMessage::Refuse { group: address });
        };
        let since = cx.now.before(millis(replay_ms.into()));
        if replay_ms > 0 && !(group.is_leader() || group.upstream.is_some_and(|it| it.receives || !receives)) {
            group.note_gap(since);
        }
        if group.downstream.get(&from).is_none_or(|known| known.serial < serial) {
            group
                .downstream
                .insert(from, Downstream { receives, serial, expires: cx.now + LEASE, stalled_since: None });
            if receives && replay_ms > 0 {
                group.offer(cx, links, address, from, since);
            }
        }
        group.touched = cx.now;
        send(cx, links, from, MulticastMessage::Update { group: address, rank: group.position.rank() });
        self.settle(cx, links, address);
    }

    pub(super) fn on_update(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        address: IpAddr,
        rank: Rank,
    ) {
        let Some(group) = self.groups.get_mut(&address) else { return self.disown(cx, links, from, address) };
        if let Some(upstream) = group.upstream.as_mut().filter(|upstream| upstream.neighbor == from) {
            let was_unconfirmed = upstream.unconfirmed.take().is_some();
            group.position.follow(from, rank);
            if was_unconfirmed && !std::mem::take(&mut group.is_moving) && group.member {
                cx.emit(Event::TreeJoined(address));
            }
            // The link works, so a repair is needless; a merge goes on.
            group.search.take_if(|search| search.target.is_none());
            if let Some(since) = group.gap_since.take_if(|_| was_unconfirmed) {
                group.offer(cx, links, address, from, since);
            }
        } else if group.is_on_tree() && rank.term > group.position.rank().term {
            group.position.follow(from, rank);
            group.downstream.remove(&from);
        }
        self.settle(cx, links, address);
        if self.groups.get(&address).is_none_or(|group| group.upstream_neighbor() != Some(from)) {
            self.disown(cx, links, from, address);
        }
    }

    /// Tells a neighbour that takes us for downstream that we are not.
    pub(super) fn disown(&mut self, cx: &mut Context, links: &mut Links, neighbor: Neighbor, group: IpAddr) {
        self.serial += 1;
        send(cx, links, neighbor, MulticastMessage::Prune { group, serial: self.serial });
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
            group.downstream.retain(|&neighbor, downstream| neighbor != from || downstream.serial > serial);
            self.settle(cx, links, address);
        }
    }

    pub(super) fn on_refuse(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, address: IpAddr) {
        if let Some(group) = self.groups.get_mut(&address).filter(|group| group.position.toward() == Some(from)) {
            group.position.detach();
            self.settle(cx, links, address);
        }
    }

    pub(super) fn on_lead(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, address: IpAddr) {
        let known = self.hellos.best(cx, address);
        match self.groups.get_mut(&address).filter(|group| group.upstream_neighbor() == Some(from)) {
            Some(group) if group.member => group.position.lead(cx.now, cx.me, known.unwrap_or_default()),
            Some(group) if group.receives() => pass_lead(cx, links, address, group),
            Some(group) => group.reactivate(cx.now),
            None => self.disown(cx, links, from, address),
        }
        self.settle(cx, links, address);
    }

    pub(super) fn refresh(&mut self, cx: &mut Context, links: &mut Links) {
        if self.refresh_at > cx.now {
            return;
        }
        let mut by_neighbor = BTreeMap::<Neighbor, Vec<_>>::new();
        for (&address, group) in self.groups.iter_mut().filter(|(_, group)| group.is_on_tree()) {
            group.touched = cx.now;
            group
                .upstream
                .into_iter()
                .for_each(|it| by_neighbor.entry(it.neighbor).or_default().push((address, it.receives)));
        }
        self.refresh_at = if by_neighbor.is_empty() { Instant::NEVER } else { cx.after_about(REFRESH) };
        for (neighbor, groups) in by_neighbor {
            groups
                .chunks(REFRESH_CHUNK)
                .for_each(|it| send(cx, links, neighbor, MulticastMessage::Refresh(it.to_vec())));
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
        match self.groups.get_mut(&address).and_then(|group| group.downstream.get_mut(&from)) {
            Some(downstream) if downstream.receives == receives => downstream.expires = cx.now + LEASE,
            _ if Class::has_tree(cx, address) => send(cx, links, from, MulticastMessage::Refuse { group: address }),
            _ => {}
        }
    }

    pub fn on_neighbor_down(&mut self, cx: &mut Context, links: &mut Links, neighbor: Neighbor) {
        let undetected = undetected(cx, links);
        let now = cx.now;
        // A neighbour that reads adverts misses a busy tree's packets, and needs no alert.
        let advertised = self.adverts.forget(neighbor) && links.has_radio();
        // Among many, a link whose beacons stop is given up without a stall, and the other end would wait for our beacons to lapse.
        let needs_alert = |group: &Group| group.downstream.contains_key(&neighbor) && !(advertised && group.is_busy());
        if links.are_many() && self.groups.values().any(needs_alert) {
            self.floods.alert(now, neighbor);
        }
        self.settle_where(cx, links, |group| {
            let was_toward = group.position.toward() == Some(neighbor);
            if was_toward {
                group.position.detach();
                match group.upstream.take() {
                    // The repair that the stall began goes on, or if it has failed, has one last try.
                    Some(Upstream { unconfirmed: Some(_), .. }) if group.gap_since.is_some() && !group.is_moving => {
                        group.search.get_or_insert(Search::new(now, LAST_ATTEMPT, None));
                    }
                    Some(_) => group.begin_repair(now, undetected),
                    None => {}
                }
            }
            group.downstream.remove(&neighbor).is_some() || was_toward
        });
    }

    /// A stalled upstream link starts a repair. A stalled downstream one is the other end's to repair, once it knows.
    pub fn on_reach_changed(&mut self, cx: &mut Context, links: &mut Links) {
        let mut stalled = Vec::new();
        for (&address, group) in &mut self.groups {
            if group.search.is_none() && group.upstream_neighbor().is_some_and(|it| !links.is_healthy(it)) {
                group.begin_repair(cx.now, undetected(cx, links));
                stalled.push(address);
            }
            let (is_busy, mut resumed) = (group.is_busy(), Vec::new());
            for (&child, link) in &mut group.downstream {
                let is_on_radio = links.is_on_radio(child);
                if links.is_healthy(child) {
                    resumed.extend(link.stalled_since.take().filter(|_| link.receives).map(|since| (child, since)));
                    continue;
                } else if is_on_radio && links.sends_nacks(child) {
                    link.stalled_since.get_or_insert(cx.now);
                }
                if !(is_busy && link.stalled_since.is_some()) {
                    self.floods.alert(cx.now + RADIO_ALERT_DELAY * u32::from(is_on_radio), child);
                }
            }
            resumed.into_iter().for_each(|(child, since)| group.offer(cx, links, address, child, since));
        }
        self.floods.end_alerts(|child| links.is_healthy(child));
        stalled.into_iter().for_each(|address| self.settle(cx, links, address));
    }
}

impl Group {
    /// Searches for another way up, and meanwhile asks the upstream neighbour whether it is still there.
    pub(super) fn begin_repair(&mut self, now: Instant, undetected: Duration) {
        self.note_gap(now.before(undetected));
        self.search = Some(Search::new(now, 0, None));
        self.is_moving = false;
        self.counters.repairs += 1;
        self.reactivate(now);
    }

    fn reactivate(&mut self, now: Instant) {
        self.upstream.iter_mut().for_each(|upstream| upstream.unconfirmed = Some((now, 0)));
    }
}

/// How long packets may have been lost before a link is seen to fail. On a radio there is no telling, and the air that
/// a replay may take is what bounds it.
pub(super) fn undetected(cx: &Context, links: &Links) -> Duration {
    if links.has_radio() { PACKET_MEMORY } else { DETECTION * cx.budget.stretch().pow(2) }
}

/// The paper's MACT with the group leader flag.
pub(super) fn pass_lead(cx: &mut Context, links: &mut Links, address: IpAddr, group: &Group) {
    if let Some((&heir, _)) =
        group.downstream.iter().filter(|(_, it)| it.receives).min_by_key(|(it, _)| links.reach(**it))
    {
        send(cx, links, heir, MulticastMessage::Lead { group: address });
    }
}
