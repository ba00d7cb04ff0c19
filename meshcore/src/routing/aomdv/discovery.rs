//! Looking for a route: an expanding ring, then retries with back-off, while packets wait.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::context::Context;
use crate::identity::NodeId;
use crate::link::Links;
use crate::rate::Limiter;
use crate::routing::{Output, Router};
use crate::time::{earliest, millis};
use crate::tuning::routing::{LONGEST_WAIT_FOR_ROUTE, NEIGHBOR_REPLY_WAIT};
use crate::wire::{Message, Packet, Request, RequestId, RoutingMessage};
use crate::{DropReason, Instant, limits};

#[derive(Clone, Copy)]
pub(in crate::routing) struct Scope {
    pub ttl: u8,
    pub destination_only: bool,
    pub thorough: bool,
}

const fn ring(ttl: u8) -> Scope {
    Scope { ttl, destination_only: false, thorough: false }
}

const RETRY: Scope = Scope { ttl: limits::HOPS, destination_only: true, thorough: true };

/// Each request and how long it is given. Three seconds in all, which is what Linux gives ARP.
const ATTEMPTS: [(Scope, Duration); 6] = [
    (ring(2), millis(50)),
    (ring(6), millis(150)),
    (ring(limits::HOPS), millis(400)),
    (RETRY, millis(600)),
    (RETRY, millis(900)),
    (RETRY, millis(1200)),
];

struct Search {
    /// The index of the next attempt.
    attempt: usize,
    due: Instant,
    /// Each with the time when it came.
    waiting: VecDeque<(Instant, Packet)>,
}

#[derive(Default)]
pub(in crate::routing) struct Searches {
    searches: BTreeMap<NodeId, Search>,
    waiting: usize,
    limiter: Limiter,
    rest_until: Instant,
}

impl Searches {
    pub fn deadline(&self) -> Instant {
        earliest(self.searches.values().map(|search| search.due))
    }

    /// Something changed that may have been the obstacle, so each search repeats its last request now.
    pub fn hurry(&mut self, now: Instant) {
        for search in self.searches.values_mut().filter(|search| search.due > now) {
            (search.attempt, search.due) = (search.attempt.saturating_sub(1), now);
        }
    }

    /// A new neighbour may be the destination itself; unless it `is_redundant`, it may also be the way there.
    pub fn on_neighbor_up(&mut self, now: Instant, neighbor: NodeId, is_redundant: bool) {
        if !is_redundant {
            self.hurry(now);
        } else if let Some(search) = self.searches.get_mut(&neighbor) {
            (search.attempt, search.due) = (0, now);
        }
    }

    pub fn is_running(&self, destination: NodeId) -> bool {
        self.searches.contains_key(&destination)
    }

    fn end(&mut self, destination: NodeId) -> VecDeque<(Instant, Packet)> {
        let waiting = self.searches.remove(&destination).map(|search| search.waiting).unwrap_or_default();
        self.waiting -= waiting.len();
        waiting
    }
}

impl Router {
    /// Whether a search for `destination` is now running.
    pub(in crate::routing) fn search(&mut self, cx: &mut Context, links: &mut Links, destination: NodeId) -> bool {
        if !self.searches.is_running(destination) && self.searches.searches.len() < limits::SEARCHES {
            let hops = self.table.entries.get(&destination).map_or(0, |entry| entry.hops);
            let attempt = ATTEMPTS.iter().position(|(scope, _)| scope.ttl > hops).unwrap_or(0);
            let due = cx.now + links.approach(cx, destination);
            self.searches.searches.insert(destination, Search { attempt, due, waiting: VecDeque::new() });
            self.continue_searches(cx, links);
        }
        self.searches.is_running(destination)
    }

    pub(in crate::routing) fn await_route(&mut self, cx: &mut Context, links: &mut Links, packet: Packet) {
        let destination = packet.header.destination;
        // Under load, one discovery by the source is all that a break may cost.
        let may_search = packet.header.source == cx.me || cx.budget.copies(2, 1) > 1;
        if !may_search || !self.search(cx, links, destination) {
            return self.fail(cx, destination, vec![packet]);
        }
        let Searches { searches, waiting, .. } = &mut self.searches;
        searches.entry(destination).and_modify(|search| search.waiting.push_back((cx.now, packet)));
        if *waiting < limits::AWAITING_ROUTE {
            *waiting += 1;
        } else if let Some((_, oldest)) =
            searches.values_mut().map(|it| &mut it.waiting).max_by_key(|it| it.len()).and_then(VecDeque::pop_front)
        {
            cx.discard(oldest.payload, DropReason::QueueFull);
        }
    }

    pub(in crate::routing) fn on_path_found(&mut self, cx: &mut Context, links: &mut Links, destination: NodeId) {
        self.salvage(cx, links);
        let mut waiting = self.searches.end(destination);
        while waiting.len() > 1
            && let Some((_, packet)) = waiting.pop_front_if(|(since, _)| cx.now - *since > LONGEST_WAIT_FOR_ROUTE)
        {
            cx.discard(packet.payload, DropReason::Congestion);
        }
        for (_, packet) in waiting {
            self.forward(cx, links, packet);
        }
    }

    fn fail(&mut self, cx: &mut Context, destination: NodeId, packets: Vec<Packet>) {
        packets.iter().for_each(|_| cx.count_drop(DropReason::NoRoute));
        let own = packets.into_iter().filter(|packet| packet.header.source == cx.me);
        self.outputs.push_back(Output::Unreachable(destination, own.collect()));
    }

    pub(in crate::routing) fn continue_searches(&mut self, cx: &mut Context, links: &mut Links) {
        let due = self.searches.searches.iter().filter(|(_, search)| search.due <= cx.now);
        for (destination, attempt) in due.map(|(&to, search)| (to, search.attempt)).collect::<Vec<_>>() {
            let Some(&(scope, patience)) = ATTEMPTS.get(attempt) else {
                let waiting = self.searches.end(destination);
                self.fail(cx, destination, waiting.into_iter().map(|(_, packet)| packet).collect());
                continue;
            };
            // Among many, a good neighbour can be asked without troubling anyone else.
            let is_good = |neighbor| {
                let good = links.good_cost(neighbor);
                links.reach(neighbor).is_some_and(|reach| !reach.stalled && reach.cost < good + good)
            };
            let is_near = attempt == 0 && links.are_many() && links.find(destination).is_some_and(is_good);
            let (scope, patience) = if is_near { (ring(1), NEIGHBOR_REPLY_WAIT) } else { (scope, patience) };

            let (attempt, due) = if self.request(cx, links, destination, scope) {
                (attempt + 1, cx.after_about(patience * cx.budget.stretch()))
            } else {
                (
                    attempt,
                    self.searches.rest_until.max(cx.now + self.searches.limiter.wait(cx.now, limits::REQUEST_RATE)),
                )
            };
            self.searches
                .searches
                .entry(destination)
                .and_modify(|search| (search.attempt, search.due) = (attempt, due));
        }
    }

    /// Floods one route request, if the rate limit allows.
    pub(in crate::routing) fn request(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
        scope: Scope,
    ) -> bool {
        if cx.now < self.searches.rest_until || !self.searches.limiter.allow(cx.now, limits::REQUEST_RATE) {
            return false;
        }
        self.searches.rest_until = cx.now + cx.budget.flood_spacing();
        self.seq = self.seq.next();
        cx.counters.requests += 1;
        let request = Request {
            id: RequestId { origin: cx.me, number: cx.random.bytes() },
            destination,
            known: self.table.entries.get(&destination).and_then(|entry| entry.route.newest_seq()),
            ttl: scope.ttl,
            destination_only: scope.destination_only,
            thorough: scope.thorough,
            advert: self.own_advert(),
        };
        let message = Message::Routing(RoutingMessage::Request(request));
        match links.find(destination).filter(|_| scope.ttl == 1) {
            Some(neighbor) => links.send(cx, neighbor, &message),
            None => links.flood(cx, &message, None, scope.thorough),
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
        let (mut router, mut links) = (Router::new(&cx), Links::new(&cx, Default::default()));
        let mut send = |cx: &mut Context, to: usize| {
            let destination = NodeId::from_bytes((to as u64).to_be_bytes());
            let header = crate::wire::PacketHeader { source: cx.me, destination, ..Default::default() };
            router.await_route(cx, &mut links, Packet { header, payload: Vec::new() });
        };
        (0..=limits::SEARCHES).for_each(|to| send(&mut cx, to));
        (limits::SEARCHES..=limits::AWAITING_ROUTE).for_each(|_| send(&mut cx, 0));
        assert_eq!([DropReason::NoRoute, DropReason::QueueFull].map(|reason| cx.counters.dropped(reason)), [1, 1]);
    }
}
