//! Finding a way to a tree: join requests and replies (4.1 to 4.3), which also serve repair and merging (4.6).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::group::{Group, Search};
use super::tree::{pass_lead, undetected};
use super::{Class, Multicast, send};
use crate::context::Context;
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::recent::Recent;
use crate::time::{earliest, millis, seconds};
use crate::tuning::multicast::*;
use crate::wire::{JoinRequest, Message, MulticastMessage, Rank, RequestId};
use crate::{Instant, limits};

/// Each request's reach, whether it distrusts broadcast, and how long it is given.
const ATTEMPTS: [(u8, bool, Duration); 3] =
    [(3, false, millis(50)), (limits::HOPS, false, millis(300)), (limits::HOPS, true, millis(700))];
pub(super) const LAST_ATTEMPT: usize = ATTEMPTS.len() - 1;
/// The wait after a failed search. Senders wait longer: a hello will say when there is someone to send to.
const MEMBER_REST: Duration = seconds(1);
const SENDER_REST: Duration = seconds(30);
/// Each alert's reach, and the wait before the next.
const ALERTS: [(u8, Duration); 3] = [(4, millis(60)), (limits::HOPS, millis(500)), (limits::HOPS, seconds(3600))];

/// In a crowd, a neighbour that has left our range is still in another's.
const CROWD_ALERTS: [(u8, Duration); 2] = [(3, millis(400)), (4, seconds(3))];

/// A request that we have seen.
struct Seen {
    /// The reverse path, until a reply has gone along it. None at the origin.
    from: Option<Neighbor>,
    request: JoinRequest,
}

#[derive(Default)]
pub(super) struct Floods {
    seen: Recent<RequestId, Seen>,
    seen_alerts: Recent<RequestId, ()>,
    /// Requests wait in proportion to the cost of the link that they crossed, so the first answer is a good one.
    held: Vec<(Instant, Neighbor, JoinRequest, Duration)>,
    /// Hellos and alerts waiting to be passed on, with the neighbours that they have come from.
    relayed: Vec<(Instant, MulticastMessage, Vec<Neighbor>)>,
    /// Stalled downstream neighbours, with the next alert's index and time.
    alerts: BTreeMap<Neighbor, (usize, Instant)>,
}

impl Floods {
    pub fn deadline(&self) -> Instant {
        earliest(
            self.held
                .iter()
                .map(|held| held.0)
                .chain(self.relayed.iter().map(|it| it.0))
                .chain(self.alerts.values().map(|alert| alert.1)),
        )
    }

    pub fn relay(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, message: MulticastMessage) {
        if self.relayed.len() < limits::HELD_ADVERTS {
            self.relayed.push((links.relay_time(cx), message, vec![from]));
        } else {
            links.flood(cx, &Message::Multicast(message), Some(from), false);
        }
    }

    /// Notes another copy of a message that is waiting to be passed on.
    pub fn overhear(&mut self, from: Neighbor, is_it: impl Fn(&MulticastMessage) -> bool) {
        let waiting = self
            .relayed
            .iter_mut()
            .filter(|it| is_it(&it.1) && it.2.len() < limits::FLOOD_SENDERS && !it.2.contains(&from));
        waiting.for_each(|it| it.2.push(from));
    }

    /// Sends a join request to one neighbour. With no `ttl`, it goes on toward the leader until some node can answer.
    pub fn ask(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        to: Neighbor,
        address: IpAddr,
        group: &Group,
    ) -> RequestId {
        let id = RequestId { origin: cx.me, number: cx.random.bytes() };
        let (need, replay_ms) = (group.position.rank(), group.replay_ms(cx.now));
        let request = JoinRequest { id, group: address, need, leader: None, ttl: 0, thorough: false, replay_ms };
        self.seen.open(cx.now, id, || Seen { from: None, request });
        send(cx, links, to, MulticastMessage::Request(request));
        id
    }

    pub fn alert(&mut self, due: Instant, child: Neighbor) {
        self.alerts.entry(child).or_insert((0, due));
    }

    pub fn end_alerts(&mut self, ended: impl Fn(Neighbor) -> bool) {
        self.alerts.retain(|&child, _| !ended(child));
    }
}

impl Multicast {
    /// Starts, continues or ends the group's search.
    pub(super) fn settle_search(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        let (now, known) = (cx.now, self.hellos.best(cx, address));
        let Some(group) = self.groups.get_mut(&address).filter(|group| group.is_on_tree()) else { return };
        let (rank, is_attached) = (group.position.rank(), group.is_leader() || group.upstream.is_some());
        group.rival.take_if(|(term, _)| *term <= rank.term);
        group.search.take_if(|search| is_attached && search.target.is_some_and(|term| term <= rank.term));
        if group.search.is_none() && !is_attached && group.rest_until <= now {
            // With no leader known, one quick look nearby would only delay becoming it.
            group.search = Some(Search::new(now, usize::from(known.is_none()), None));
        } else if let Some((term, _)) = group.rival.take_if(|(_, due)| *due <= now && group.search.is_none()) {
            group.search = Some(Search::new(now, 1, Some(term)));
        }
        let Some(search) = group.search.filter(|search| search.due <= now) else { return };
        if search.target.is_none()
            && search.directed < DIRECTED_REQUESTS
            && let Some(neighbor) = self.adverts.take_alternative(cx, links, group)
        {
            let due = now + DIRECTED_REQUEST_WAIT * cx.budget.stretch();
            group.search = Some(Search { directed: search.directed + 1, due, ..search });
            self.floods.ask(cx, links, neighbor, address, group);
        } else {
            self.flood_request(cx, links, address, known);
        }
    }

    /// Floods the search's next request, or ends the search if there is none. `known` is the best other leader's rank.
    fn flood_request(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr, known: Option<Rank>) {
        let (now, Some(group)) = (cx.now, self.groups.get_mut(&address)) else { return };
        let (rank, is_attached) = (group.position.rank(), group.is_leader() || group.upstream.is_some());
        let upstream = group.upstream_neighbor();
        let Some(search) = &mut group.search else { return };
        let Some(&(ttl, thorough, patience)) = ATTEMPTS.get(search.attempt) else {
            let is_merge = search.target.is_some();
            group.search = None;
            if group.upstream_neighbor().is_some_and(|it| !links.is_healthy(it)) {
                // The link will either resume or be declared dead, and either is heard of.
            } else if group.member && !is_attached || group.is_leader() && is_merge {
                group.position.lead(now, cx.me, known.unwrap_or_default());
                group.gap_since = None;
            } else if !is_attached {
                group.rest_until = now + if group.receives() { MEMBER_REST } else { SENDER_REST };
                pass_lead(cx, links, address, group);
            }
            return;
        };
        // An upstream neighbour that is still heard has a full channel, which a flood would make fuller.
        let is_heard = |&upstream: &Neighbor| {
            links.is_on_radio(upstream) && links.silence(now, upstream).is_some_and(|silence| silence < HEARD_UPSTREAM)
        };
        if search.target.is_none() && upstream.iter().any(is_heard) && now - search.started < LONGEST_FLOOD_DEFERRAL {
            search.due = now + UPSTREAM_SILENCE * cx.budget.stretch();
            return;
        }
        if !self.searches.allow(now, limits::JOIN_RATE) {
            search.due = now + self.searches.wait(now, limits::JOIN_RATE);
            return;
        }
        (search.attempt, search.due) =
            (search.attempt + 1, cx.after_about(patience * cx.budget.stretch().min(JOIN_STRETCH)));
        let target = search.target;
        // Any rank in the target's term will do, and none in an older one.
        let need = target.map_or(rank, |term| Rank { term, seq: 0, hops: u8::MAX });
        let id = RequestId { origin: cx.me, number: cx.random.bytes() };
        // Each of two trees may lack all that the other has carried.
        let replay_ms = if target.is_some() { PACKET_MEMORY.as_millis() as u16 } else { group.replay_ms(now) };
        let leader = target.map(|term| term.leader);
        let request = JoinRequest { id, group: address, need, leader, ttl, thorough, replay_ms };
        self.floods.seen.open(now, id, || Seen { from: None, request });
        let suspect = group.upstream_neighbor().filter(|_| target.is_none());
        links.flood(cx, &Message::Multicast(MulticastMessage::Request(request)), suspect, thorough);
    }

    pub(super) fn hold_request(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, request: JoinRequest) {
        if !links.is_healthy(from) || self.floods.seen.get(&request.id).is_some() || !Class::has_tree(cx, request.group)
        {
            return;
        }
        if request.ttl > 0 && self.floods.held.len() < limits::HELD_ADVERTS {
            // Later copies only add to the count of those who have sent it, unless they crossed a better link.
            let due = self
                .floods
                .held
                .iter()
                .find(|held| held.2.id == request.id)
                .map(|held| held.0.before(held.3).max(cx.now))
                .unwrap_or_else(|| links.relay_time(cx));
            self.floods.held.push((due + links.flood_delay(from), from, request, links.flood_delay(from)));
        } else {
            self.on_request(cx, links, from, request, &[]);
        }
    }

    pub(super) fn release_requests(&mut self, cx: &mut Context, links: &mut Links) {
        let now = cx.now;
        for (_, message, senders) in self.floods.relayed.extract_if(.., |it| it.0 <= now) {
            if !links.is_covered(cx, &senders, false) {
                links.flood(cx, &Message::Multicast(message), Some(senders[0]), false);
            }
        }
        while let Some(&(_, from, request, _)) = self.floods.held.iter().find(|held| held.0 <= now) {
            let senders: Vec<_> =
                self.floods.held.extract_if(.., |held| held.2.id == request.id).map(|held| held.1).collect();
            self.on_request(cx, links, from, request, &senders);
        }
    }

    fn on_request(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        mut request: JoinRequest,
        senders: &[Neighbor],
    ) {
        let (id, address) = (request.id, request.group);
        let (seen, is_new) = self.floods.seen.open(cx.now, id, || Seen { from: Some(from), request });
        if !is_new || id.origin == cx.me {
            return;
        }
        let (mut rank, mut upstream) = (Rank::default(), None);
        if let Some(group) = self.groups.get_mut(&address) {
            let may_outbid = request.leader.map_or(group.search.is_none(), |leader| leader == cx.me);
            let own = group.position.rank();
            if group.is_leader() && !own.is_better_than(request.need) && (own.term == request.need.term || may_outbid) {
                group.position.lead(cx.now, cx.me, request.need);
            }
            rank = group.position.rank();
            upstream =
                group.upstream_neighbor().filter(|&it| it != from && group.search.is_none() && links.is_healthy(it));
            if (group.is_leader() || upstream.is_some()) && rank.is_better_than(request.need) {
                seen.from = None;
                send(cx, links, from, MulticastMessage::Reply { id, rank });
                return self.settle(cx, links, address);
            }
        }
        // A reply must be one that we can accept, and must leave us good enough for the node before us.
        request.need = rank.best(Rank { hops: request.need.hops.saturating_sub(1), ..request.need });
        let is_directed = request.ttl == 0;
        request.ttl = request.ttl.min(limits::HOPS).saturating_sub(1);
        let message = Message::Multicast(MulticastMessage::Request(request));
        if request.ttl > 0 && !links.is_covered(cx, senders, request.thorough) {
            links.flood(cx, &message, Some(from), request.thorough);
        } else if let Some(upstream) = upstream {
            // The tree leads straight to the one node that can always answer.
            links.send(cx, upstream, &message);
        } else if is_directed
            && self.groups.get(&address).is_none_or(|group| !group.is_on_tree())
            && let Some(next_hop) = self.adverts.next_hop(cx, links, address, from)
        {
            links.send(cx, next_hop, &message);
        }
    }

    /// The first reply that can be accepted is taken. Waiting for a better one is what makes the paper's repair slow.
    pub(super) fn on_reply(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, id: RequestId, rank: Rank) {
        let Some(&Seen { from: back, request }) = self.floods.seen.get(&id) else { return };
        let is_origin = id.origin == cx.me;
        if back.is_none() && !is_origin || !links.is_healthy(from) {
            return;
        }
        let Some(group) = self.open(cx, request.group) else { return };
        let is_move = group.move_request.take_if(|asked| *asked == id).is_some() && group.search.is_none();
        if is_origin && !is_move && group.search.is_none() {
            return;
        }
        let before = group.upstream_neighbor();
        if !group.position.follow(from, rank) {
            return;
        }
        let rank = group.position.rank();
        if before != Some(from) {
            group.search.take_if(|search| search.target.is_none());
            group.is_moving = is_move;
            if is_move {
                group.note_gap(cx.now.before(undetected(cx, links)));
            }
            if group.is_on_tree() && request.replay_ms > 0 {
                group.note_gap(cx.now.before(millis(request.replay_ms.into())));
            }
        }
        self.settle(cx, links, request.group);
        if let Some(back) = back.filter(|_| rank.is_better_than(request.need)) {
            self.floods.seen.open(cx.now, id, || Seen { from: None, request }).0.from = None;
            send(cx, links, back, MulticastMessage::Reply { id, rank });
        }
    }

    pub(super) fn send_alerts(&mut self, cx: &mut Context, links: &mut Links) {
        let groups = &self.groups;
        self.floods.alerts.retain(|&child, (index, due)| {
            if *due > cx.now {
                return true;
            }
            let wanted = groups.values().any(|group| group.downstream.contains_key(&child));
            let alerts = if links.are_many() { &CROWD_ALERTS[..] } else { &ALERTS };
            let Some(&(ttl, pause)) = alerts.get(*index).filter(|_| wanted || links.are_many()) else {
                return false;
            };
            (*index, *due) = (*index + 1, cx.now + pause);
            let id = RequestId { origin: cx.me, number: cx.random.bytes() };
            links.flood(
                cx,
                &Message::Multicast(MulticastMessage::Alert { id, child: child.node, ttl }),
                Some(child),
                false,
            );
            true
        });
    }

    pub(super) fn on_alert(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        id: RequestId,
        child: NodeId,
        ttl: u8,
    ) {
        let (now, undetected) = (cx.now, undetected(cx, links));
        if id.origin == cx.me || !self.floods.seen_alerts.open(now, id, || ()).1 {
            self.floods.overhear(from, |it| matches!(it, MulticastMessage::Alert { id: known, .. } if *known == id));
        } else if child == cx.me {
            self.settle_where(cx, links, |group| {
                let is_orphan =
                    group.search.is_none() && group.upstream_neighbor().is_some_and(|it| it.node == id.origin);
                is_orphan.then(|| group.begin_repair(now, undetected)).is_some()
            });
        } else if ttl > 1 {
            let alert = MulticastMessage::Alert { id, child, ttl: ttl.min(limits::HOPS) - 1 };
            self.floods.relay(cx, links, from, alert);
        }
    }
}
