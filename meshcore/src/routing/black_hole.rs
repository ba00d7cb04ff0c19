//! Black-hole detection: routing round a relay that acknowledges packets and drops them.
//!
//! A source knows only that its packets go unanswered, and not which relay drops them. So it sends
//! a report along the path, and each node penalises its next hop, until one has another path.
//! Further reports try the remaining paths.

use std::time::Duration;

use super::aomdv::Scope;
use super::table::PathHint;
use super::{Router, send};
use crate::base::time::seconds;
use crate::identity::NodeId;
use crate::limits;
use crate::link::Links;
use crate::shared::context::Context;
use crate::wire::RoutingMessage;

/// Reports within this time count as one, since several sources report one fault together.
const REPORT_SPACING: Duration = seconds(1);

impl Router {
    /// Our own packets for `destination` go unanswered.
    pub(super) fn suspect_black_hole(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
    ) {
        if !self.discoveries.is_running(destination)
            && self.penalise_next_hop(cx, links, destination, limits::HOPS)
        {
            self.request(
                cx,
                links,
                destination,
                Scope {
                    ttl: limits::HOPS,
                    destination_only: true,
                    reliable: false,
                },
            );
        }
    }

    /// Penalises the next hop toward `destination`. If every path is now penalised, passes the
    /// report on and returns true.
    pub(super) fn penalise_next_hop(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
        ttl: u8,
    ) -> bool {
        let Some(entry) = self.table.entries.get_mut(&destination) else {
            return false;
        };
        let next_hop = entry
            .choose(links, PathHint::Any)
            .filter(|selection| !selection.reach.stalled)
            .map(|selection| selection.next_hop);
        let is_news = entry
            .suspects
            .first()
            .is_none_or(|latest| cx.now - latest.since >= REPORT_SPACING);
        let Some(next_hop) = next_hop.filter(|hop| hop.node != destination && is_news) else {
            return false;
        };
        entry.penalise(cx.now, next_hop.node);
        cx.counters.suspicions += 1;
        let next_hop = entry
            .choose(links, PathHint::Any)
            .map(|selection| selection.next_hop);
        let Some(next_hop) = next_hop.filter(|&hop| entry.penalised_at(hop).is_some()) else {
            return false;
        };
        if let Some(ttl) = ttl.checked_sub(1) {
            send(
                cx,
                links,
                next_hop,
                RoutingMessage::BlackHole { destination, ttl },
            );
        }
        true
    }
}
