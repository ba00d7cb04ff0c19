//! Route errors (RERR): withdrawing a path, and telling the precursors when none is left (section
//! 3.2.3).

use std::collections::BTreeSet;

use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::routing::{Router, send};
use crate::shared::context::Context;
use crate::wire::{RoutingMessage, SeqNo};

impl Router {
    /// Drops the path through `next_hop`, unless the news `is_outdated` by that path's sequence
    /// number. If that was the last path, sends an RERR to the precursors.
    pub(in crate::routing) fn withdraw(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
        next_hop: Neighbor,
        is_outdated: impl Fn(SeqNo) -> bool,
    ) {
        let Some(entry) = self.table.entries.get_mut(&destination) else {
            return;
        };
        let path = entry
            .route
            .paths()
            .iter()
            .find(|path| path.next_hop == next_hop);
        if path.is_none_or(|path| is_outdated(path.distance.seq)) {
            return;
        }
        let seq = entry.route.newest_seq().unwrap_or_default();
        entry.route.remove(next_hop);
        self.review_at = cx.now;
        if entry.route.paths().is_empty() {
            let mut told = BTreeSet::new();
            for precursor in &entry.precursors {
                // An idle precursor is told only if the air budget allows. Otherwise it finds out
                // when its next packet is handed back.
                if !told.contains(&precursor.neighbor)
                    && (precursor.is_active(cx.now)
                        || links.afford_message(cx.now, precursor.neighbor))
                {
                    told.insert(precursor.neighbor);
                    send(
                        cx,
                        links,
                        precursor.neighbor,
                        RoutingMessage::Error { destination, seq },
                    );
                }
            }
        }
    }
}
