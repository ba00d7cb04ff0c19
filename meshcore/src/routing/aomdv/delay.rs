//! Advertisement delay: holding RREQs and RREPs back so that the first one applied is a good one. A
//! delay can never cause a loop.
//!
//! An RREQ that crossed a poor link waits in proportion to the link's cost, so the flood spreads
//! along the cheapest paths first. A new sequence number discards every path, so an advertisement
//! that would move a flow off its next hop waits for that next hop's own advertisement.

use std::time::Duration;

use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::routing::Router;
use crate::shared::context::Context;
use crate::tuning::routing::{EXCLUDED_WAIT, INCUMBENT_WAIT, INCUMBENT_WAIT_PER_HOP};
use crate::wire::{Advert, Reply, Request};
use crate::{Forwarding, Instant, limits};

#[derive(Clone, Copy)]
pub(in crate::routing) enum Advertisement {
    Request(Request),
    Reply(Reply),
}

impl Advertisement {
    /// The node to which it offers a path.
    fn subject(&self) -> NodeId {
        match self {
            Self::Request(request) => request.id.origin,
            Self::Reply(reply) => reply.destination,
        }
    }

    fn advert(&self) -> &Advert {
        match self {
            Self::Request(request) => &request.advert,
            Self::Reply(reply) => &reply.advert,
        }
    }
}

pub(in crate::routing) struct Held {
    pub due: Instant,
    pub from: Neighbor,
    pub message: Advertisement,
}

impl Router {
    pub(in crate::routing) fn on_advertisement(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        message: Advertisement,
    ) {
        let Some(reach) = links.table.reach(from) else {
            return;
        };
        // The RREQ will come by a better way too. If it does not, the origin's next try takes any
        // link.
        if matches!(message, Advertisement::Request(request) if !request.thorough)
            && links.table.is_needlessly_weak(from)
        {
            return;
        }
        let subject = message.subject();
        let advert = message.advert();
        let mut delay = match message {
            Advertisement::Reply(_) if !reach.stalled => Duration::ZERO,
            _ => links.table.flood_delay(from),
        };
        if self
            .table
            .entries
            .get(&subject)
            .is_some_and(|entry| entry.excludes(from))
        {
            if self.held.len() < limits::HELD_ADVERTS {
                self.held.push(Held {
                    due: cx.now + EXCLUDED_WAIT,
                    from,
                    message,
                });
            }
            return;
        }
        let in_use = self.in_use(cx, links, &message);
        let is_rival = |held: &Held| {
            held.message.subject() == subject && held.message.advert().seq == advert.seq
        };
        let has_advertised = |hop| {
            hop == from
                || self
                    .held
                    .iter()
                    .any(|held| held.from == hop && is_rival(held))
        };
        if let Some(hops) = in_use
            .iter()
            .filter(|(hop, _)| !has_advertised(*hop))
            .map(|(_, hops)| *hops)
            .max()
        {
            delay += INCUMBENT_WAIT + INCUMBENT_WAIT_PER_HOP * hops.into();
        } else if in_use.iter().any(|(hop, _)| *hop == from) {
            self.apply(cx, links, from, message);
            self.release(cx, links, |held| {
                is_rival(held) && in_use.iter().any(|(hop, _)| *hop == held.from)
            });
            return self.release(cx, links, is_rival);
        }
        if delay.is_zero() || self.held.len() >= limits::HELD_ADVERTS {
            self.apply(cx, links, from, message);
        } else {
            self.held.push(Held {
                due: cx.now + delay,
                from,
                message,
            });
        }
    }

    /// The neighbours that carry a flow which `message` could move elsewhere, each with the hop
    /// count of the route.
    fn in_use(&self, cx: &Context, links: &Links, message: &Advertisement) -> Vec<(Neighbor, u8)> {
        let subject = message.subject();
        let advert = message.advert();
        let Some(entry) = self
            .table
            .entries
            .get(&subject)
            .filter(|entry| entry.route.is_superseded_by(advert))
        else {
            return Vec::new();
        };
        let uses_all_paths = cx.config.forwarding != Forwarding::Failover;
        let outgoing = entry.healthy(links).map(|(path, _)| path.next_hop);
        let outgoing = outgoing.filter(|&hop| {
            !entry.excludes(hop)
                && entry.maintenance.is_some()
                && (uses_all_paths || entry.preferred == Some(hop))
        });
        // The reply will follow the reverse path, so that should be the way that the origin's data
        // comes.
        let incoming = match message {
            Advertisement::Request(request) => self
                .table
                .entries
                .get(&request.destination)
                .and_then(|forward| forward.active_precursor(cx.now, subject)),
            Advertisement::Reply(_) => None,
        };
        outgoing
            .chain(incoming.filter(|&hop| links.table.is_healthy(hop)))
            .map(|hop| (hop, entry.hops))
            .collect()
    }

    pub(in crate::routing) fn release(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        chosen: impl Fn(&Held) -> bool,
    ) {
        let mut released: Vec<Held> = self.held.extract_if(.., |held| chosen(held)).collect();
        released.sort_by_key(|held| held.due);
        for held in released {
            self.apply(cx, links, held.from, held.message);
        }
    }

    fn apply(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        message: Advertisement,
    ) {
        // A unidirectional link: we may hear a neighbour that does not hear us. This serves as
        // AODV's blacklist.
        if !links.table.is_healthy(from) {
            return;
        }
        if let Some(entry) = self.table.entries.get(&message.subject())
            && entry.excludes(from)
            && entry
                .healthy(links)
                .any(|(path, _)| !entry.excludes(path.next_hop))
        {
            return;
        }
        let result = match message {
            Advertisement::Request(request) => self.on_request(cx, links, from, request),
            Advertisement::Reply(reply) => self.on_reply(cx, links, from, reply),
        };
        if let Err(reason) = result {
            cx.count_drop(reason);
        }
    }
}
