//! Route discovery at the source: an expanding ring search, then RREQ retries with back-off, while
//! packets are buffered.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::base::rate::Limiter;
use crate::base::time::{earliest, millis};
use crate::identity::NodeId;
use crate::link::Links;
use crate::routing::{Output, Router};
use crate::shared::context::Context;
use crate::tuning::routing::{LONGEST_WAIT_FOR_ROUTE, NEIGHBOR_REPLY_WAIT};
use crate::wire::{Message, Packet, Request, RequestId, RoutingMessage};
use crate::{DropReason, Instant, limits};

/// How far an RREQ goes, and who may answer it.
#[derive(Clone, Copy)]
pub(in crate::routing) struct Scope {
    pub ttl: u8,
    pub destination_only: bool,
    /// Whether it is sent as a reliable flood.
    pub reliable: bool,
}

const fn ring(ttl: u8) -> Scope {
    Scope {
        ttl,
        destination_only: false,
        reliable: false,
    }
}

const RETRY: Scope = Scope {
    ttl: limits::HOPS,
    destination_only: true,
    reliable: true,
};

/// Each RREQ and its timeout. They take about three seconds in all, which is what Linux gives ARP.
const ATTEMPTS: [(Scope, Duration); 6] = [
    (ring(2), millis(50)),
    (ring(6), millis(150)),
    (ring(limits::HOPS), millis(400)),
    (RETRY, millis(600)),
    (RETRY, millis(900)),
    (RETRY, millis(1200)),
];

struct Discovery {
    /// The index of the next attempt.
    attempt: usize,
    due: Instant,
    /// It is a local repair, and no packet of our own waits for it.
    is_for_others: bool,
    /// Each with the time when it came.
    waiting: VecDeque<(Instant, Packet)>,
}

#[derive(Default)]
pub(in crate::routing) struct Discoveries {
    running: BTreeMap<NodeId, Discovery>,
    waiting: usize,
    limiter: Limiter,
    next_request_at: Instant,
}

impl Discoveries {
    pub fn deadline(&self) -> Instant {
        earliest(self.running.values().map(|discovery| discovery.due))
    }

    /// Repeats the last RREQ of each discovery now, since something has changed that may have been
    /// the obstacle.
    pub fn retry_now(&mut self, now: Instant) {
        for discovery in self
            .running
            .values_mut()
            .filter(|discovery| discovery.due > now)
        {
            discovery.attempt = discovery.attempt.saturating_sub(1);
            discovery.due = now;
        }
    }

    /// A new neighbour may be the destination itself; unless it `is_redundant`, it may also be the
    /// way there.
    pub fn on_neighbor_up(&mut self, now: Instant, neighbor: NodeId, is_redundant: bool) {
        if !is_redundant {
            self.retry_now(now);
        } else if let Some(discovery) = self.running.get_mut(&neighbor) {
            discovery.attempt = 0;
            discovery.due = now;
        }
    }

    /// When the rate limits next allow an RREQ.
    fn next_allowed(&self, now: Instant) -> Instant {
        self.next_request_at
            .max(now + self.limiter.wait(now, limits::REQUEST_RATE, 1))
    }

    pub fn is_running(&self, destination: NodeId) -> bool {
        self.running.contains_key(&destination)
    }

    fn end(&mut self, destination: NodeId) -> VecDeque<(Instant, Packet)> {
        let waiting = self
            .running
            .remove(&destination)
            .map(|discovery| discovery.waiting)
            .unwrap_or_default();
        self.waiting -= waiting.len();
        waiting
    }
}

impl Router {
    /// Starts a route discovery, unless one is running or there are too many. Returns whether one
    /// is running now.
    pub(in crate::routing) fn discover(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
    ) -> bool {
        if !self.discoveries.is_running(destination)
            && self.discoveries.running.len() < limits::DISCOVERIES
        {
            let hops = self
                .table
                .entries
                .get(&destination)
                .map_or(0, |entry| entry.hops);
            let attempt = ATTEMPTS
                .iter()
                .position(|(scope, _)| scope.ttl > hops)
                .unwrap_or(0);
            let due = cx.now + links.link_on_demand(cx, destination);
            self.discoveries.running.insert(
                destination,
                Discovery {
                    attempt,
                    due,
                    is_for_others: false,
                    waiting: VecDeque::new(),
                },
            );
            self.continue_discoveries(cx, links);
        }
        self.discoveries.is_running(destination)
    }

    pub(in crate::routing) fn await_route(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        packet: Packet,
    ) {
        let destination = packet.header.destination;
        // Local repair: a relay runs a discovery of its own only on a lightly loaded channel. Under
        // load that is left to the source.
        let is_own = packet.header.source == cx.me;
        let was_running = self.discoveries.is_running(destination);
        let has_room = was_running || self.discoveries.running.len() < limits::DISCOVERIES / 2;
        let may_discover = is_own || has_room && cx.budget.copies(2, 1) > 1;
        if !may_discover || !self.discover(cx, links, destination) {
            return self.fail(cx, destination, vec![packet]);
        }
        let Discoveries {
            running, waiting, ..
        } = &mut self.discoveries;
        if let Some(discovery) = running.get_mut(&destination) {
            discovery.is_for_others = !is_own && (discovery.is_for_others || !was_running);
            discovery.waiting.push_back((cx.now, packet));
        }
        if *waiting < limits::AWAITING_ROUTE {
            *waiting += 1;
        } else if let Some((_, oldest)) = running
            .values_mut()
            .map(|discovery| &mut discovery.waiting)
            .max_by_key(|waiting| waiting.len())
            .and_then(VecDeque::pop_front)
        {
            cx.discard(oldest.payload, DropReason::QueueFull);
        }
    }

    pub(in crate::routing) fn on_path_found(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
    ) {
        self.salvage(cx, links);
        let mut waiting = self.discoveries.end(destination);
        while waiting.len() > 1
            && let Some((_, packet)) =
                waiting.pop_front_if(|(since, _)| cx.now - *since > LONGEST_WAIT_FOR_ROUTE)
        {
            cx.discard(packet.payload, DropReason::Congestion);
        }
        for (_, packet) in waiting {
            self.forward(cx, links, packet.into());
        }
    }

    fn fail(&mut self, cx: &mut Context, destination: NodeId, packets: Vec<Packet>) {
        for _ in packets.iter() {
            cx.count_drop(DropReason::NoRoute);
        }
        let own = packets
            .into_iter()
            .filter(|packet| packet.header.source == cx.me);
        self.outputs
            .push_back(Output::Unreachable(destination, own.collect()));
    }

    pub(in crate::routing) fn continue_discoveries(&mut self, cx: &mut Context, links: &mut Links) {
        let running = self.discoveries.running.iter();
        let mut due: Vec<_> = running
            .filter(|(_, discovery)| discovery.due <= cx.now)
            .map(|(&to, discovery)| (discovery.is_for_others, to, discovery.attempt))
            .collect();
        // Our own come first, so that others' packets cannot use up the RREQs that we may send.
        due.sort_unstable();
        for (_, destination, attempt) in due {
            let Some(&(scope, timeout)) = ATTEMPTS.get(attempt) else {
                let waiting = self.discoveries.end(destination);
                self.fail(
                    cx,
                    destination,
                    waiting.into_iter().map(|(_, packet)| packet).collect(),
                );
                continue;
            };
            // With many neighbours, an RREQ for a good neighbour goes to it by unicast and is not
            // flooded.
            let is_good = |neighbor| {
                let good = links.table.good_cost(neighbor);
                links
                    .table
                    .reach(neighbor)
                    .is_some_and(|reach| !reach.stalled && reach.cost < good + good)
            };
            let is_near = attempt == 0
                && links.table.is_dense()
                && links.table.find(destination).is_some_and(is_good);
            let (scope, timeout) = if is_near {
                (ring(1), NEIGHBOR_REPLY_WAIT)
            } else {
                (scope, timeout)
            };

            let was_sent = self.request(cx, links, destination, scope);
            let due = if was_sent {
                cx.after_about(timeout * cx.budget.stretch())
            } else {
                self.discoveries.next_allowed(cx.now)
            };
            if let Some(discovery) = self.discoveries.running.get_mut(&destination) {
                discovery.attempt = attempt + usize::from(was_sent);
                discovery.due = due;
            }
        }
    }

    /// Originates one RREQ, if the rate limit allows. Each has a new sequence number of ours and a
    /// random RREQ ID.
    pub(in crate::routing) fn request(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
        scope: Scope,
    ) -> bool {
        if cx.now < self.discoveries.next_request_at
            || !self.discoveries.limiter.allow(cx.now, limits::REQUEST_RATE)
        {
            return false;
        }
        self.discoveries.next_request_at = cx.now + cx.budget.flood_spacing();
        self.seq = self.seq.next();
        cx.counters.requests += 1;
        let request = Request {
            id: RequestId {
                origin: cx.me,
                number: cx.random.bytes(),
            },
            destination,
            known: self
                .table
                .entries
                .get(&destination)
                .and_then(|entry| entry.route.newest_seq()),
            ttl: scope.ttl,
            destination_only: scope.destination_only,
            thorough: scope.reliable,
            advert: self.own_advert(),
        };
        let message = Message::Routing(RoutingMessage::Request(request));
        match links.table.find(destination).filter(|_| scope.ttl == 1) {
            Some(neighbor) => links.send(cx, neighbor, &message),
            None => links.flood(cx, &message, None, scope.reliable),
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn searches_and_the_packets_that_wait_for_them_stop_at_their_limits() {
        let mut cx = Context::for_test();
        let mut router = Router::new(&cx);
        let mut links = Links::new(&cx);
        let mut send = |cx: &mut Context, to: usize| {
            let destination = NodeId::from_bytes((to as u64).to_be_bytes());
            let header = crate::wire::PacketHeader {
                source: cx.me,
                destination,
                ..Default::default()
            };
            router.await_route(
                cx,
                &mut links,
                Packet {
                    header,
                    payload: Vec::new(),
                },
            );
        };
        for to in 0..=limits::DISCOVERIES {
            send(&mut cx, to);
        }
        for _ in limits::DISCOVERIES..=limits::AWAITING_ROUTE {
            send(&mut cx, 0);
        }
        assert_eq!(
            [DropReason::NoRoute, DropReason::QueueFull].map(|reason| cx.counters.dropped(reason)),
            [1, 1]
        );
    }
}
