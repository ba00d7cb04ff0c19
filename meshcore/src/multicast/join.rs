//! Finding a way to a tree with join requests and replies, MAODV's RREQ and RREP (sections 4.1 to
//! 4.3). Repair and merging use them too (section 4.6).

use std::net::IpAddr;
use std::time::Duration;

use super::epochs::is_exhausted;
use super::floods::{HeldRequest, Seen};
use super::group::{Discovery, Group};
use super::tree::hand_over_leadership;
use super::{Class, Multicast, send};
use crate::base::time::{millis, seconds};
use crate::limits;
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::tuning::multicast::PACKET_MEMORY;
use crate::tuning::multicast::*;
use crate::wire::{JoinRequest, Message, MulticastMessage, Rank, RequestId};

/// One flooded join request of a discovery.
struct Attempt {
    ttl: u8,
    /// Whether it is sent as a reliable flood.
    reliable: bool,
    timeout: Duration,
}

const ATTEMPTS: [Attempt; 3] = [
    Attempt {
        ttl: 3,
        reliable: false,
        timeout: millis(50),
    },
    Attempt {
        ttl: limits::HOPS,
        reliable: false,
        timeout: millis(300),
    },
    Attempt {
        ttl: limits::HOPS,
        reliable: true,
        timeout: millis(700),
    },
];
pub(super) const LAST_ATTEMPT: usize = ATTEMPTS.len() - 1;
/// The wait after a failed discovery. Senders wait longer, since a group hello will tell them when
/// there is someone to send to.
const MEMBER_BACKOFF: Duration = seconds(1);
const SENDER_BACKOFF: Duration = seconds(30);

/// Packets may have been lost this long before a link was seen to fail.
const DETECTION: Duration = millis(400);

/// How long packets may have been lost before a link is seen to fail. On a radio that is unknown,
/// so all cached packets count, and the air that a replay may take bounds it.
pub(super) fn undetected(cx: &Context, links: &Links) -> Duration {
    if links.interfaces.has_radio() {
        PACKET_MEMORY
    } else {
        DETECTION * cx.budget.stretch().pow(2)
    }
}

impl Multicast {
    /// Starts, continues or ends the group's route discovery.
    pub(super) fn reconcile_discovery(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        address: IpAddr,
    ) {
        let now = cx.now;
        let known = self.hellos.best(cx, address);
        let Some(group) = self
            .groups
            .get_mut(&address)
            .filter(|group| group.is_on_tree())
        else {
            return;
        };
        let rank = group.position.rank();
        let is_attached = group.is_attached();
        group.rival.take_if(|rival| rival.term <= rank.term);
        group.discovery.take_if(|discovery| {
            is_attached && discovery.target.is_some_and(|term| term <= rank.term)
        });
        if group.discovery.is_none() && !is_attached && group.retry_at <= now {
            // If no leader is known we will probably become it, so the first, short ring is
            // skipped.
            group.discovery = Some(Discovery::new(now, usize::from(known.is_none()), None));
        } else if let Some(rival) = group
            .rival
            .take_if(|rival| rival.merge_at <= now && group.discovery.is_none())
        {
            group.discovery = Some(Discovery::new(now, 1, Some(rival.term)));
        }
        let Some(discovery) = group.discovery.filter(|discovery| discovery.due <= now) else {
            return;
        };
        if discovery.target.is_none()
            && discovery.directed < DIRECTED_REQUESTS
            && let Some(neighbor) = self.adverts.take_alternative(cx, links, group)
        {
            let due = now + DIRECTED_REQUEST_WAIT * cx.budget.stretch();
            group.discovery = Some(Discovery {
                directed: discovery.directed + 1,
                due,
                ..discovery
            });
            self.floods.ask(cx, links, neighbor, address, group);
        } else {
            self.flood_request(cx, links, address, known);
        }
    }

    /// Floods the discovery's next request, or ends the discovery if none is left. `known` is the
    /// best other leader's rank.
    fn flood_request(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        address: IpAddr,
        known: Option<Rank>,
    ) {
        let (now, Some(group)) = (cx.now, self.groups.get_mut(&address)) else {
            return;
        };
        let rank = group.position.rank();
        let upstream = group.upstream_neighbor();
        let Some(discovery) = &mut group.discovery else {
            return;
        };
        let Some(&Attempt {
            ttl,
            reliable,
            timeout,
        }) = ATTEMPTS.get(discovery.attempt)
        else {
            return give_up(cx, links, address, group, known);
        };
        // If the upstream neighbour is still heard, the stall comes from a full channel, which a
        // flood would make worse.
        let is_heard = |&upstream: &Neighbor| {
            links.is_on_radio(upstream)
                && links
                    .table
                    .silence(now, upstream)
                    .is_some_and(|silence| silence < HEARD_UPSTREAM)
        };
        if discovery.target.is_none()
            && upstream.iter().any(is_heard)
            && now - discovery.started < LONGEST_FLOOD_DEFERRAL
        {
            discovery.due = now + UPSTREAM_SILENCE * cx.budget.stretch();
            return;
        }
        if !self.request_limiter.allow(now, limits::JOIN_RATE) {
            discovery.due = now + self.request_limiter.wait(now, limits::JOIN_RATE, 1);
            return;
        }
        discovery.attempt += 1;
        discovery.due = cx.after_about(timeout * cx.budget.stretch().min(JOIN_STRETCH));
        let target = discovery.target;
        // Any rank in the target's term will do, and none in an older one.
        let need = target.map_or(rank, |term| Rank {
            term,
            seq: 0,
            hops: u8::MAX,
        });
        let id = RequestId {
            origin: cx.me,
            number: cx.random.bytes(),
        };
        // Each of two trees may lack all that the other has carried.
        let replay_ms = if target.is_some() {
            PACKET_MEMORY.as_millis() as u16
        } else {
            group.replay_ms(now)
        };
        let leader = target.map(|term| term.leader);
        let request = JoinRequest {
            id,
            group: address,
            need,
            leader,
            ttl,
            thorough: reliable,
            replay_ms,
        };
        self.floods.seen.open(now, id, || Seen {
            from: None,
            request,
        });
        let suspect = group.upstream_neighbor().filter(|_| target.is_none());
        links.flood(
            cx,
            &Message::Multicast(MulticastMessage::Request(request)),
            suspect,
            reliable,
        );
    }

    pub(super) fn hold_request(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        request: JoinRequest,
    ) {
        if !links.table.is_healthy(from)
            || self.floods.seen.get(&request.id).is_some()
            || !Class::has_tree(cx, request.group)
            || is_exhausted(request.need.term.epoch)
        {
            return;
        }
        if request.ttl > 0 && self.floods.held.len() < limits::HELD_ADVERTS {
            // A later copy is released no earlier than the first, unless it crossed a better link.
            let earlier = self
                .floods
                .held
                .iter()
                .find(|held| held.request.id == request.id);
            let start = match earlier {
                Some(held) => held.due.before(held.delay).max(cx.now),
                None => links.relay_time(cx),
            };
            let delay = links.table.flood_delay(from);
            self.floods.held.push(HeldRequest {
                due: start + delay,
                delay,
                from,
                request,
            });
        } else {
            self.on_request(cx, links, from, request, &[]);
        }
    }

    pub(super) fn release_requests(&mut self, cx: &mut Context, links: &mut Links) {
        self.floods.release_relayed(cx, links);
        while let Some(&HeldRequest { from, request, .. }) =
            self.floods.held.iter().find(|held| held.due <= cx.now)
        {
            let copies = self
                .floods
                .held
                .extract_if(.., |held| held.request.id == request.id);
            let senders: Vec<_> = copies.map(|held| held.from).collect();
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
        let id = request.id;
        let address = request.group;
        let (seen, is_new) = self.floods.seen.open(cx.now, id, || Seen {
            from: Some(from),
            request,
        });
        if !is_new || id.origin == cx.me {
            return;
        }
        let mut rank = Rank::default();
        let mut upstream = None;
        if let Some(group) = self.groups.get_mut(&address) {
            let may_outbid = request
                .leader
                .map_or(group.discovery.is_none(), |leader| leader == cx.me);
            let own = group.position.rank();
            let may_raise_rank = own.term == request.need.term || may_outbid;
            if group.is_leader() && !own.is_better_than(request.need) && may_raise_rank {
                group.position.lead(cx.now, cx.me, request.need);
                if is_exhausted(group.position.rank().term.epoch) {
                    return self.reconcile(cx, links, address);
                }
            }
            rank = group.position.rank();
            upstream = group.upstream_neighbor().filter(|&upstream| {
                upstream != from && group.discovery.is_none() && links.table.is_healthy(upstream)
            });
            if (group.is_leader() || upstream.is_some()) && rank.is_better_than(request.need) {
                seen.from = None;
                send(cx, links, from, MulticastMessage::Reply { id, rank });
                return self.reconcile(cx, links, address);
            }
        }
        // A reply must be one that we can accept, and must leave us good enough for the node before
        // us.
        request.need = rank.best(Rank {
            hops: request.need.hops.saturating_sub(1),
            ..request.need
        });
        let is_directed = request.ttl == 0;
        request.ttl = request.ttl.min(limits::HOPS).saturating_sub(1);
        let message = Message::Multicast(MulticastMessage::Request(request));
        if request.ttl > 0 && !links.is_covered(cx, senders, request.thorough) {
            links.flood(cx, &message, Some(from), request.thorough);
        } else if let Some(upstream) = upstream {
            // The tree leads straight to the one node that can always answer.
            links.send(cx, upstream, &message);
        } else if is_directed
            && self
                .groups
                .get(&address)
                .is_none_or(|group| !group.is_on_tree())
            && let Some(next_hop) = self.adverts.next_hop(cx, links, address, from)
        {
            links.send(cx, next_hop, &message);
        }
    }

    /// Takes the first reply that is feasible. The paper waits for a better one, which makes its
    /// repair slow.
    pub(super) fn on_reply(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        id: RequestId,
        rank: Rank,
    ) {
        let Some(&Seen {
            from: back,
            request,
        }) = self.floods.seen.get(&id)
        else {
            return;
        };
        let is_origin = id.origin == cx.me;
        if back.is_none() && !is_origin || !links.table.is_healthy(from) {
            return;
        }
        let Some(group) = self.open(cx, links, request.group, back) else {
            return;
        };
        let is_move =
            group.move_request.take_if(|asked| *asked == id).is_some() && group.discovery.is_none();
        if is_origin && !is_move && group.discovery.is_none() {
            return;
        }
        let before = group.upstream_neighbor();
        if !group.position.follow(cx.now, from, rank) {
            return;
        }
        let rank = group.position.rank();
        if before != Some(from) {
            group
                .discovery
                .take_if(|discovery| discovery.target.is_none());
            group.is_moving = is_move;
            if is_move {
                group.note_gap(cx.now.before(undetected(cx, links)));
            }
            if group.is_on_tree() && request.replay_ms > 0 {
                group.note_gap(cx.now.before(millis(request.replay_ms.into())));
            }
        }
        self.reconcile(cx, links, request.group);
        if let Some(back) = back.filter(|_| rank.is_better_than(request.need)) {
            let (seen, _) = self.floods.seen.open(cx.now, id, || Seen {
                from: None,
                request,
            });
            seen.from = None;
            send(cx, links, back, MulticastMessage::Reply { id, rank });
        }
    }
}

/// Ends a discovery that found no tree. A member then becomes the group leader (section 4.3), and
/// any other node backs off.
fn give_up(
    cx: &mut Context,
    links: &mut Links,
    address: IpAddr,
    group: &mut Group,
    known: Option<Rank>,
) {
    let was_merge = group
        .discovery
        .take()
        .is_some_and(|discovery| discovery.target.is_some());
    // A stalled upstream link will either resume or be declared dead, and both are reported to us.
    if group
        .upstream_neighbor()
        .is_some_and(|upstream| !links.table.is_healthy(upstream))
    {
        return;
    }
    let is_orphaned_member = group.member && !group.is_attached();
    if is_orphaned_member || (group.is_leader() && was_merge) {
        group
            .position
            .lead(cx.now, cx.me, known.unwrap_or_default());
        group.gap_since = None;
    } else if !group.is_attached() {
        group.retry_at = cx.now
            + if group.receives() {
                MEMBER_BACKOFF
            } else {
                SENDER_BACKOFF
            };
        hand_over_leadership(cx, links, address, group);
    }
}
