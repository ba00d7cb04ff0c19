//! Route requests (RREQ) at relays and at the destination: reverse paths, duplicate suppression and
//! forwarding (section 3.2.2).

use crate::base::recent::Recent;
use crate::base::time::earliest;
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::routing::Router;
use crate::routing::table::route::{Outcome, Path};
use crate::routing::table::{PathHint, Selection};
use crate::shared::context::Context;
use crate::tuning::routing::*;
use crate::wire::{Advert, Cost, Message, Request, RequestId, RoutingMessage};
use crate::{DropReason, Instant, limits};

fn is_discovered(path: &Path) -> bool {
    path.discovered.is_some()
}

/// Our part in one discovery.
#[derive(Default)]
pub(super) struct Seen {
    pub passed_on: bool,
    /// The first few neighbours that it came from.
    senders: Vec<Neighbor>,
    /// The neighbours that have had a reply, and the last hops of the paths that they were offered.
    pub answered: Vec<Neighbor>,
    pub offered: Vec<NodeId>,
}

#[derive(Default)]
pub(in crate::routing) struct Floods {
    seen: Recent<RequestId, Seen>,
    /// At most one for each entry of `seen`.
    to_pass_on: Vec<Jittered>,
}

/// An RREQ that waits a random time before it is forwarded.
struct Jittered {
    due: Instant,
    from: Neighbor,
    request: Request,
}

impl Floods {
    /// The record of a discovery, and whether it is new.
    fn open(&mut self, now: Instant, id: RequestId) -> (&mut Seen, bool) {
        self.seen.open(now, id, Seen::default)
    }

    /// The record of a discovery, made if need be.
    pub(super) fn seen(&mut self, now: Instant, id: RequestId) -> &mut Seen {
        let (seen, _) = self.open(now, id);
        seen
    }

    pub fn deadline(&self) -> Instant {
        earliest(self.to_pass_on.iter().map(|jittered| jittered.due))
    }
}

impl Router {
    pub(in crate::routing) fn own_advert(&self) -> Advert {
        Advert {
            seq: self.seq,
            advertised: Cost(0),
            cost: Cost(0),
            hops: 0,
            last_hop: NodeId::default(),
        }
    }

    /// Applies `from`'s advertisement of a path to `subject`.
    pub(super) fn learn(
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
        let entry = self.table.open(cx.now, subject)?;
        if entry.route.is_superseded_by(&advert) {
            entry.note_new_seq(cx.now);
        }
        let link_cost = |neighbor| {
            links
                .table
                .reach(neighbor)
                .filter(|reach| !reach.stalled)
                .map_or(Cost::MAX, |reach| reach.cost)
        };
        let outcome = entry
            .route
            .update(from, advert, link_cost, cx.config.max_paths);
        match outcome {
            Outcome::Added => {
                entry.touched = cx.now;
                entry.hops = entry
                    .route
                    .paths()
                    .iter()
                    .map(|path| path.hops)
                    .min()
                    .unwrap_or(0);
                self.review_at = self.review_at.min(cx.now + ROUTE_LIFETIME);
                self.on_path_found(cx, links, subject);
            }
            Outcome::Stale(seq) => entry.send_seq_hint(cx, links, from, subject, seq),
            _ => {}
        }
        Ok(outcome)
    }

    pub(in crate::routing) fn on_request(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        mut request: Request,
    ) -> Result<(), DropReason> {
        let Request {
            id, destination, ..
        } = request;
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
            self.reply_as_destination(cx, links, from, &request, is_new, outcome);
            return Ok(());
        }
        // An RREQ that its origin's next one has overtaken forms no reverse path, but must still be
        // forwarded.
        let is_duplicate = seen.passed_on || (outcome == Outcome::Infeasible && !is_new);
        if outcome != Outcome::Added && is_duplicate {
            return Ok(());
        }
        self.reply_as_intermediate(cx, links, &mut request);
        let seen = self.floods.seen(cx.now, id);
        if request.ttl <= 1 || std::mem::replace(&mut seen.passed_on, true) {
            return Ok(());
        }
        if !self
            .table
            .open(cx.now, id.origin)?
            .relayed_requests
            .allow(cx.now, limits::RELAYED_REQUEST_RATE)
        {
            return Err(DropReason::RateLimited);
        }
        request.ttl = request.ttl.min(limits::HOPS) - 1;
        self.floods.to_pass_on.push(Jittered {
            due: links.relay_time(cx),
            from,
            request,
        });
        Ok(())
    }

    pub(in crate::routing) fn pass_on_requests(&mut self, cx: &mut Context, links: &mut Links) {
        let now = cx.now;
        for Jittered { from, request, .. } in self
            .floods
            .to_pass_on
            .extract_if(.., |jittered| jittered.due <= now)
        {
            let senders = self
                .floods
                .seen
                .get(&request.id)
                .map_or(&[][..], |seen| &seen.senders);
            if links.is_covered(cx, senders, request.thorough)
                && links
                    .table
                    .find(request.destination)
                    .is_none_or(|_| senders.len() >= limits::FLOOD_SENDERS)
            {
                continue;
            }
            let Some(entry) = self.table.entries.get_mut(&request.id.origin) else {
                continue;
            };
            let Some(Selection {
                next_hop, reach, ..
            }) = entry.choose_among(links, PathHint::Any, is_discovered)
            else {
                continue;
            };
            // Reverse paths through nodes further from the origin are dropped before we advertise.
            // They would raise our advertised cost until those nodes refused it.
            let detours = entry
                .candidates(links)
                .filter(|(_, other)| other.cost > reach.cost + links.table.good_cost(next_hop));
            for hop in detours.map(|(path, _)| path.next_hop).collect::<Vec<_>>() {
                entry.route.drop_unadvertised(hop);
            }
            if let Some(advert) = entry.route.advertise(next_hop, reach.cost) {
                let message =
                    Message::Routing(RoutingMessage::Request(Request { advert, ..request }));
                links.flood(cx, &message, Some(from), request.thorough);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_flood_earns_only_so_many_replies_and_notes() {
        let mut cx = Context::for_test();
        let mut router = Router::new(&cx);
        let mut links = Links::new(&cx);
        let id = RequestId {
            origin: NodeId::default(),
            number: [0; 4],
        };
        let advert = router.own_advert();
        let request = Request {
            id,
            destination: cx.me,
            known: None,
            ttl: 9,
            destination_only: false,
            thorough: false,
            advert,
        };
        for number in 1..20 {
            let from = Neighbor {
                node: NodeId::from_bytes([number; 8]),
                boot: cx.boot,
            };
            router
                .on_request(&mut cx, &mut links, from, request)
                .unwrap();
        }
        let seen = router.floods.seen.get(&id).unwrap();
        assert_eq!(
            (seen.answered.len(), seen.senders.len()),
            (limits::REPLIES, limits::FLOOD_SENDERS)
        );
    }
}
