//! Route requests on their way out and replies on their way back (section 3.2.2).

use crate::context::Context;
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::rate::Rate;
use crate::recent::Recent;
use crate::routing::table::route::{Outcome, Path};
use crate::routing::table::{Choice, Entry, Wish};
use crate::routing::{Router, send};
use crate::time::earliest;
use crate::tuning::routing::*;
use crate::wire::{Advert, Cost, Message, Reply, Request, RequestId, RoutingMessage, SeqNo};
use crate::{DropReason, Instant, limits};

const HINT_RATE: Rate = Rate { per_second: 5, burst: 2 };

fn replies(cx: &Context) -> usize {
    cx.budget.copies(limits::REPLIES, REPLIES_UNDER_LOAD)
}

fn is_discovered(path: &Path) -> bool {
    path.discovered.is_some()
}

impl Entry {
    /// Whether an older sequence number is explained by floods that overtake each other, and is no sign of a restart.
    fn may_be_overtaken(&self, cx: &Context) -> bool {
        cx.now - self.learned < OVERTAKING_PER_STRETCH * cx.budget.stretch().saturating_sub(2)
    }

    /// Tells `neighbor`, which has advertised less, that we hold `seq` for `node`.
    pub(in crate::routing) fn hint(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        neighbor: Neighbor,
        node: NodeId,
        seq: SeqNo,
    ) {
        if !self.may_be_overtaken(cx) && self.hints.allow(cx.now, HINT_RATE) {
            send(cx, links, neighbor, RoutingMessage::SeqHint { node, seq, ttl: limits::HOPS });
        }
    }
}

/// Our part in one discovery.
#[derive(Default)]
struct Seen {
    passed_on: bool,
    /// The first few neighbours that it came from.
    senders: Vec<Neighbor>,
    /// The neighbours that have had a reply, and the last hops of the paths that they were offered.
    answered: Vec<Neighbor>,
    offered: Vec<NodeId>,
}

#[derive(Default)]
pub(in crate::routing) struct Floods {
    seen: Recent<RequestId, Seen>,
    /// At most one for each entry of `seen`.
    to_pass_on: Vec<(Instant, Neighbor, Request)>,
}

impl Floods {
    /// The record of a discovery, and whether it is new.
    fn open(&mut self, now: Instant, id: RequestId) -> (&mut Seen, bool) {
        self.seen.open(now, id, Seen::default)
    }

    pub fn deadline(&self) -> Instant {
        earliest(self.to_pass_on.iter().map(|(due, ..)| *due))
    }
}

impl Router {
    pub(in crate::routing) fn own_advert(&self) -> Advert {
        Advert { seq: self.seq, advertised: Cost(0), cost: Cost(0), hops: 0, last_hop: NodeId::default() }
    }

    /// Applies `from`'s advertisement of a path to `subject`.
    fn learn(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        subject: NodeId,
        mut advert: Advert,
    ) -> Result<Outcome, DropReason> {
        if from.node == subject {
            advert.last_hop = cx.me;
        }
        advert.cost = links.comparable_cost(from, advert.cost);
        let entry = self.table.open(cx.now, subject)?;
        if entry.route.is_superseded_by(&advert) {
            entry.note_new_seq(cx.now);
        }
        let link_cost = |neighbor| links.reach(neighbor).filter(|it| !it.stalled).map_or(Cost::MAX, |it| it.cost);
        let outcome = entry.route.update(from, advert, link_cost, cx.config.max_paths);
        match outcome {
            Outcome::Added => {
                entry.touched = cx.now;
                entry.hops = entry.route.paths().iter().map(|path| path.hops).min().unwrap_or(0);
                self.review_at = self.review_at.min(cx.now + ROUTE_LIFETIME);
                self.on_path_found(cx, links, subject);
            }
            Outcome::Stale(seq) => entry.hint(cx, links, from, subject, seq),
            _ => {}
        }
        Ok(outcome)
    }

    /// Someone holds `seq` for `node`, which has advertised less. Only if `node` has restarted is that news to it.
    pub(in crate::routing) fn on_seq_hint(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        node: NodeId,
        seq: SeqNo,
        ttl: u8,
    ) {
        if node == cx.me {
            self.catch_up(cx, seq);
        } else if let Some(entry) = self.table.entries.get(&node)
            && entry.route.seq().is_some_and(|ours| seq.is_newer_than(ours))
            && let (Some(choice), Some(ttl)) = (entry.choose(links, Wish::Any), ttl.checked_sub(1))
        {
            send(cx, links, choice.next_hop, RoutingMessage::SeqHint { node, seq, ttl });
        }
    }

    pub(in crate::routing) fn catch_up(&mut self, cx: &Context, seq: SeqNo) {
        if seq.is_newer_than(self.seq) {
            self.seq = seq;
            self.searches.hurry(cx.now);
        }
    }

    pub(in crate::routing) fn on_request(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        mut request: Request,
    ) -> Result<(), DropReason> {
        let Request { id, destination, .. } = request;
        if id.origin == cx.me {
            self.catch_up(cx, request.advert.seq);
            return Ok(());
        }
        // Every copy is examined for a reverse path, not only the first.
        let outcome = self.learn(cx, links, from, id.origin, request.advert)?;
        let reverse = self.table.open(cx.now, id.origin)?;
        if matches!(outcome, Outcome::Stale(_))
            && reverse.may_be_overtaken(cx)
            && cx.now - reverse.learned > OVERTAKEN_AFTER
        {
            return Ok(());
        }
        let (seen, is_new) = self.floods.open(cx.now, id);
        if seen.senders.len() < limits::FLOOD_SENDERS && !seen.senders.contains(&from) {
            seen.senders.push(from);
        }
        if destination == cx.me {
            if is_new {
                self.seq = self.seq.newest(request.known.unwrap_or(self.seq)).next();
            }
            // The looser policy of Figure 10: every loop-free copy gets a reply, disjoint or not.
            if outcome != Outcome::Infeasible && !seen.answered.contains(&from) && seen.answered.len() < replies(cx) {
                seen.answered.push(from);
                send(cx, links, from, RoutingMessage::Reply(Reply { id, destination, advert: self.own_advert() }));
            }
            return Ok(());
        }
        // A request overtaken by its origin's next one forms no path, but must still get through.
        if outcome != Outcome::Added && (seen.passed_on || outcome == Outcome::Infeasible && !is_new) {
            return Ok(());
        }
        let ours = self.table.entries.get(&destination).and_then(|entry| Some((entry.route.seq()?, entry.touched)));
        if let Some((seq, touched)) = ours {
            let is_news = request.known.is_none_or(|known| seq.is_newer_than(known));
            if is_news
                && !request.destination_only
                && cx.now - touched < FRESH_ROUTE
                && self.answer(cx, links, id, destination)
            {
                self.floods.open(cx.now, id).0.passed_on = true;
            }
            request.known = Some(seq.newest(request.known.unwrap_or(seq)));
        }
        let (seen, _) = self.floods.open(cx.now, id);
        if request.ttl <= 1 || std::mem::replace(&mut seen.passed_on, true) {
            return Ok(());
        }
        if !self.table.open(cx.now, id.origin)?.relayed_requests.allow(cx.now, limits::RELAYED_REQUEST_RATE) {
            return Err(DropReason::RateLimited);
        }
        request.ttl = request.ttl.min(limits::HOPS) - 1;
        self.floods.to_pass_on.push((links.relay_time(cx), from, request));
        Ok(())
    }

    pub(in crate::routing) fn pass_on_requests(&mut self, cx: &mut Context, links: &mut Links) {
        let now = cx.now;
        for (_, from, request) in self.floods.to_pass_on.extract_if(.., |(due, ..)| *due <= now) {
            let senders = self.floods.seen.get(&request.id).map_or(&[][..], |seen| &seen.senders);
            if links.is_covered(cx, senders, request.thorough)
                && links.find(request.destination).is_none_or(|_| senders.len() >= limits::FLOOD_SENDERS)
            {
                continue;
            }
            let Some(entry) = self.table.entries.get_mut(&request.id.origin) else { continue };
            let Some(Choice { next_hop, reach, .. }) = entry.choose_among(links, Wish::Any, is_discovered) else {
                continue;
            };
            // A path back from further out would inflate our advertisement until nodes out there refused it.
            let detours =
                entry.candidates(links).filter(|(_, other)| other.cost > reach.cost + links.good_cost(next_hop));
            detours
                .map(|(path, _)| path.next_hop)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|hop| entry.route.shed(hop));
            if let Some(advert) = entry.route.advertise(next_hop, reach.cost) {
                let message = Message::Routing(RoutingMessage::Request(Request { advert, ..request }));
                links.flood(cx, &message, Some(from), request.thorough);
            }
        }
    }

    pub(in crate::routing) fn on_reply(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        reply: Reply,
    ) -> Result<(), DropReason> {
        let Reply { id, destination, advert } = reply;
        if destination == cx.me {
            return Ok(());
        }
        let outcome = self.learn(cx, links, from, destination, advert)?;
        // A reply that forms no path is dropped, unless the origin would otherwise get nothing from us.
        if id.origin != cx.me && (outcome == Outcome::Added || self.floods.open(cx.now, id).0.answered.is_empty()) {
            self.answer(cx, links, id, destination);
        }
        Ok(())
    }

    /// Offers a forward path not yet offered in this discovery, along a reverse path not yet used in it.
    fn answer(&mut self, cx: &mut Context, links: &mut Links, id: RequestId, destination: NodeId) -> bool {
        let ((seen, _), entries) = (self.floods.open(cx.now, id), &mut self.table.entries);
        let (Some(reverse), Some(forward)) = (entries.get(&id.origin), entries.get(&destination)) else { return false };
        let unused = reverse.candidates(links).filter(|(path, _)| !seen.answered.contains(&path.next_hop));
        // The way that data already takes is renewed first, unless another is clearly better.
        let favour = |in_use, hop, cost: Cost| if in_use == Some(hop) { cost } else { cost.with_margin() };
        let pairs = unused.flat_map(|(back, reach)| {
            let unoffered = forward
                .healthy(links)
                .filter(|(path, _)| path.last_hop().is_some_and(|last_hop| !seen.offered.contains(&last_hop)));
            let onward = unoffered.filter(|(path, _)| path.next_hop != back.next_hop);
            let back_cost = favour(forward.feeder(cx.now, id.origin), back.next_hop, reach.cost);
            let rank =
                move |path: &Path, cost| (reach.stalled, back_cost, favour(forward.preferred, path.next_hop, cost));
            onward.map(move |(path, cost)| (rank(path, cost), cost, back.next_hop, path.next_hop))
        });
        let Some((_, cost, upstream, downstream)) = pairs.min().filter(|_| seen.answered.len() < replies(cx)) else {
            return false;
        };
        let Some(advert) = entries.get_mut(&destination).and_then(|forward| {
            forward.note_precursor(cx.now, id.origin, upstream, false);
            forward.route.advertise(downstream, cost)
        }) else {
            return false;
        };
        entries.entry(id.origin).and_modify(|reverse| reverse.note_precursor(cx.now, destination, downstream, false));
        seen.answered.push(upstream);
        seen.offered.push(advert.last_hop);
        send(cx, links, upstream, RoutingMessage::Reply(Reply { id, destination, advert }));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_flood_earns_only_so_many_replies_and_notes() {
        let mut cx = Context::for_test();
        let (mut router, mut links) = (Router::new(&cx), Links::new(&cx, Default::default()));
        let (id, advert) = (RequestId { origin: NodeId::default(), number: [0; 4] }, router.own_advert());
        let request =
            Request { id, destination: cx.me, known: None, ttl: 9, destination_only: false, thorough: false, advert };
        for number in 1..20 {
            let from = Neighbor { node: NodeId::from_bytes([number; 8]), boot: cx.boot };
            router.on_request(&mut cx, &mut links, from, request).unwrap();
        }
        let seen = router.floods.seen.get(&id).unwrap();
        assert_eq!((seen.answered.len(), seen.senders.len()), (limits::REPLIES, limits::FLOOD_SENDERS));
    }
}
