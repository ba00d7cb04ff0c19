//! Route replies (RREP): who sends them, and their way back along the reverse paths (section
//! 3.2.2).

use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::routing::table::route::{Outcome, Path};
use crate::routing::{Router, send};
use crate::shared::context::Context;
use crate::tuning::routing::*;
use crate::wire::{Cost, Reply, Request, RequestId, RoutingMessage};
use crate::{DropReason, limits};

/// The RREPs that we send for one RREQ.
fn rrep_limit(cx: &Context) -> usize {
    cx.budget.copies(limits::REPLIES, REPLIES_UNDER_LOAD)
}

impl Router {
    /// Answers a copy of an RREQ for ourselves, whose reverse path had this `outcome`. The first
    /// copy raises our destination sequence number.
    pub(super) fn reply_as_destination(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        request: &Request,
        is_first_copy: bool,
        outcome: Outcome,
    ) {
        if is_first_copy {
            self.seq = self.seq.newest(request.known.unwrap_or(self.seq)).next();
        }
        let seen = self.floods.seen(cx.now, request.id);
        // The looser policy of Figure 10: every loop-free copy gets a reply, disjoint or not.
        if outcome != Outcome::Infeasible
            && !seen.answered.contains(&from)
            && seen.answered.len() < rrep_limit(cx)
        {
            seen.answered.push(from);
            let reply = Reply {
                id: request.id,
                destination: cx.me,
                advert: self.own_advert(),
            };
            send(cx, links, from, RoutingMessage::Reply(reply));
        }
    }

    /// An intermediate node replies if it has a fresh enough route and the destination-only flag is
    /// clear, and then does not forward the RREQ. Either way it raises the RREQ's sequence number
    /// to its own.
    pub(super) fn reply_as_intermediate(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        request: &mut Request,
    ) {
        let Some(entry) = self.table.entries.get(&request.destination) else {
            return;
        };
        let Some(seq) = entry.route.seq() else { return };
        let is_fresh_enough = request.known.is_none_or(|known| seq.is_newer_than(known))
            && cx.now - entry.touched < FRESH_ROUTE;
        if is_fresh_enough
            && !request.destination_only
            && self.send_rrep(cx, links, request.id, request.destination)
        {
            self.floods.seen(cx.now, request.id).passed_on = true;
        }
        request.known = Some(seq.newest(request.known.unwrap_or(seq)));
    }

    pub(in crate::routing) fn on_reply(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        reply: Reply,
    ) -> Result<(), DropReason> {
        let Reply {
            id,
            destination,
            advert,
        } = reply;
        if destination == cx.me {
            return Ok(());
        }
        let outcome = self.learn(cx, links, from, destination, advert)?;
        // An RREP that forms no path is dropped, unless the origin would otherwise get nothing from
        // us.
        if id.origin != cx.me
            && (outcome == Outcome::Added || self.floods.seen(cx.now, id).answered.is_empty())
        {
            self.send_rrep(cx, links, id, destination);
        }
        Ok(())
    }

    /// Sends an RREP with a forward path not yet offered in this discovery, along a reverse path
    /// not yet used in it. Returns whether there was such a pair.
    fn send_rrep(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        id: RequestId,
        destination: NodeId,
    ) -> bool {
        let seen = self.floods.seen(cx.now, id);
        let entries = &mut self.table.entries;
        let (Some(reverse), Some(forward)) = (entries.get(&id.origin), entries.get(&destination))
        else {
            return false;
        };
        let unused = reverse
            .candidates(links)
            .filter(|(path, _)| !seen.answered.contains(&path.next_hop));
        // The way that data already takes is renewed first, unless another is clearly better.
        let favour = |in_use, hop, cost: Cost| {
            if in_use == Some(hop) {
                cost
            } else {
                cost.with_margin()
            }
        };
        let pairs = unused.flat_map(|(back, reach)| {
            let unoffered = forward.healthy(links).filter(|(path, _)| {
                path.last_hop()
                    .is_some_and(|last_hop| !seen.offered.contains(&last_hop))
            });
            let onward = unoffered.filter(|(path, _)| path.next_hop != back.next_hop);
            let back_cost = favour(
                forward.active_precursor(cx.now, id.origin),
                back.next_hop,
                reach.cost,
            );
            let rank = move |path: &Path, cost| {
                (
                    reach.stalled,
                    back_cost,
                    favour(forward.preferred, path.next_hop, cost),
                )
            };
            onward.map(move |(path, cost)| (rank(path, cost), cost, back.next_hop, path.next_hop))
        });
        let Some((_, cost, upstream, downstream)) =
            pairs.min().filter(|_| seen.answered.len() < rrep_limit(cx))
        else {
            return false;
        };
        let Some(advert) = entries.get_mut(&destination).and_then(|forward| {
            forward.note_precursor(cx.now, id.origin, upstream, false);
            forward.route.advertise(downstream, cost)
        }) else {
            return false;
        };
        entries
            .entry(id.origin)
            .and_modify(|reverse| reverse.note_precursor(cx.now, destination, downstream, false));
        seen.answered.push(upstream);
        seen.offered.push(advert.last_hop);
        send(
            cx,
            links,
            upstream,
            RoutingMessage::Reply(Reply {
                id,
                destination,
                advert,
            }),
        );
        true
    }
}
