//! Recovery of the destination sequence number after a reboot.
//!
//! AODV has a restarted node wait until the network has forgotten it. Here a node that sees an old
//! number sends a hint toward its owner, which takes up the newer number at once.

use crate::base::rate::Rate;
use crate::identity::NodeId;
use crate::limits;
use crate::link::{Links, Neighbor};
use crate::routing::table::{Entry, PathHint};
use crate::routing::{Router, send};
use crate::shared::context::Context;
use crate::tuning::routing::*;
use crate::wire::{RoutingMessage, SeqNo};

const HINT_RATE: Rate = Rate::per_second(5, 2);

impl Entry {
    /// Whether an older sequence number is explained by floods that overtake each other, and so is
    /// no sign of a restart.
    pub(super) fn may_be_overtaken(&self, cx: &Context) -> bool {
        cx.now - self.learned < OVERTAKING_PER_STRETCH * cx.budget.stretch().saturating_sub(2)
    }

    /// Tells `neighbor`, which has advertised less, that we hold `seq` for `node`.
    pub(in crate::routing) fn send_seq_hint(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        neighbor: Neighbor,
        node: NodeId,
        seq: SeqNo,
    ) {
        if !self.may_be_overtaken(cx) && self.hints.allow(cx.now, HINT_RATE) {
            send(
                cx,
                links,
                neighbor,
                RoutingMessage::SeqHint {
                    node,
                    seq,
                    ttl: limits::HOPS,
                },
            );
        }
    }
}

impl Router {
    /// Takes a hint that some node holds `seq` for `node`, which has advertised an older number. It
    /// travels on toward `node`, to which it is news only after a restart.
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
            && entry
                .route
                .seq()
                .is_some_and(|ours| seq.is_newer_than(ours))
            && let (Some(selection), Some(ttl)) =
                (entry.choose(links, PathHint::Any), ttl.checked_sub(1))
        {
            send(
                cx,
                links,
                selection.next_hop,
                RoutingMessage::SeqHint { node, seq, ttl },
            );
        }
    }

    /// Takes up `seq` as our own sequence number, if it is newer.
    pub(in crate::routing) fn catch_up(&mut self, cx: &Context, seq: SeqNo) {
        if seq.is_newer_than(self.seq) {
            self.seq = seq;
            self.discoveries.retry_now(cx.now);
        }
    }
}
