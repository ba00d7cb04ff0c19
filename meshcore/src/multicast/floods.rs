//! The flooded multicast messages that we have seen, and those that wait to be passed on.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::group::Group;
use super::send;
use crate::base::recent::Recent;
use crate::base::time::earliest;
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::wire::{JoinRequest, Message, MulticastMessage, RequestId};
use crate::{Instant, limits};

/// A join request that we have seen.
pub(super) struct Seen {
    /// The reverse path, until a reply has gone along it. It is `None` at the origin.
    pub from: Option<Neighbor>,
    pub request: JoinRequest,
}

/// A join request that waits in proportion to the cost of the link that it crossed, so that the
/// first answer is a good one.
#[derive(Clone, Copy)]
pub(super) struct HeldRequest {
    pub due: Instant,
    /// The part of the wait that is owed to the link's cost.
    pub delay: Duration,
    pub from: Neighbor,
    pub request: JoinRequest,
}

/// A group hello or an alert that waits to be passed on.
struct Relayed {
    due: Instant,
    message: MulticastMessage,
    /// The neighbours that it has come from, the first one first.
    senders: Vec<Neighbor>,
}

/// The next alert for a downstream neighbour whose link has stalled.
pub(super) struct NextAlert {
    /// How many have gone before it.
    pub sent: usize,
    pub due: Instant,
}

#[derive(Default)]
pub(super) struct Floods {
    pub seen: Recent<RequestId, Seen>,
    pub seen_alerts: Recent<RequestId, ()>,
    pub held: Vec<HeldRequest>,
    relayed: Vec<Relayed>,
    pub alerts: BTreeMap<Neighbor, NextAlert>,
}

impl Floods {
    pub fn deadline(&self) -> Instant {
        let held = self.held.iter().map(|held| held.due);
        let relayed = self.relayed.iter().map(|relayed| relayed.due);
        let alerts = self.alerts.values().map(|alert| alert.due);
        earliest(held.chain(relayed).chain(alerts))
    }

    /// Passes `message` on after a random wait, or at once if too many are waiting.
    pub fn relay(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        message: MulticastMessage,
    ) {
        if self.relayed.len() < limits::HELD_ADVERTS {
            self.relayed.push(Relayed {
                due: links.relay_time(cx),
                message,
                senders: vec![from],
            });
        } else {
            links.flood(cx, &Message::Multicast(message), Some(from), false);
        }
    }

    /// Notes another copy of a message that is waiting to be passed on.
    pub fn overhear(&mut self, from: Neighbor, is_same: impl Fn(&MulticastMessage) -> bool) {
        for Relayed {
            message, senders, ..
        } in &mut self.relayed
        {
            if is_same(message) && senders.len() < limits::FLOOD_SENDERS && !senders.contains(&from)
            {
                senders.push(from);
            }
        }
    }

    /// Floods the messages that are due, unless others have brought them to all our neighbours.
    pub fn release_relayed(&mut self, cx: &mut Context, links: &mut Links) {
        let now = cx.now;
        for Relayed {
            message, senders, ..
        } in self.relayed.extract_if(.., |relayed| relayed.due <= now)
        {
            if !links.is_covered(cx, &senders, false) {
                links.flood(cx, &Message::Multicast(message), Some(senders[0]), false);
            }
        }
    }

    /// Sends a join request to one neighbour. With no `ttl`, it goes on toward the leader until
    /// some node can answer.
    pub fn ask(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        to: Neighbor,
        address: IpAddr,
        group: &Group,
    ) -> RequestId {
        let id = RequestId {
            origin: cx.me,
            number: cx.random.bytes(),
        };
        let request = JoinRequest {
            id,
            group: address,
            need: group.position.rank(),
            leader: None,
            ttl: 0,
            thorough: false,
            replay_ms: group.replay_ms(cx.now),
        };
        self.seen.open(cx.now, id, || Seen {
            from: None,
            request,
        });
        send(cx, links, to, MulticastMessage::Request(request));
        id
    }

    /// Starts alerting `child` at `due`, unless that has begun already.
    pub fn alert(&mut self, due: Instant, child: Neighbor) {
        self.alerts
            .entry(child)
            .or_insert(NextAlert { sent: 0, due });
    }

    pub fn end_alerts(&mut self, ended: impl Fn(Neighbor) -> bool) {
        self.alerts.retain(|&child, _| !ended(child));
    }
}
