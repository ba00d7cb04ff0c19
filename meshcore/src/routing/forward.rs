//! Forwarding, and what is done with a packet whose link fails: it is salvaged onto another path,
//! or handed back toward its source (sections 3.2.3 and 3.2.4).

use std::collections::BTreeSet;

use super::table::PathHint;
use super::table::route::Path;
use super::{Output, Router};
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::shared::run::Run;
use crate::wire::{Packet, PacketHeader, Steering};
use crate::{DropReason, Forwarding, limits};

impl Router {
    pub(super) fn send_own(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        run: Run,
        redundant: bool,
    ) {
        let header = run.first.header;
        let entry = || self.table.entries.get(&header.destination);
        if cx.config.forwarding == Forwarding::Balance
            && let Some(path) = entry().and_then(|entry| entry.balanced(links, header.flow))
        {
            self.send_along(cx, links, run, path);
        } else if redundant
            && let Some([first, second]) = entry().and_then(|entry| entry.redundant(links))
        {
            for packet in run.into_packets() {
                let copy = Packet {
                    header: packet.header,
                    payload: cx.pool.copy_of(&packet.payload),
                };
                self.send_along(cx, links, copy.into(), second);
                self.send_along(cx, links, packet.into(), first);
            }
        } else {
            self.forward(cx, links, run);
        }
    }

    fn send_along(&mut self, cx: &mut Context, links: &mut Links, mut run: Run, path: Path) {
        run.first.header.steering = Steering::Path(path.tag());
        self.forward_by(cx, links, run, PathHint::NextHop(path.next_hop));
    }

    pub(super) fn receive(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        mut run: Run,
    ) {
        let PacketHeader {
            source,
            destination,
            steering,
            hop_limit,
            ..
        } = run.first.header;
        if destination == cx.me {
            self.note_delivery(
                cx,
                links,
                source,
                (limits::HOPS + 1).saturating_sub(hop_limit),
                run.count(),
            );
            return self.outputs.push_back(Output::Deliver(run));
        } else if hop_limit <= 1 {
            return run.discard(cx, DropReason::HopLimit);
        }
        run.first.header.hop_limit -= 1;
        if let Steering::Returned { seq } = steering {
            // A returned packet acts as an RERR, unless we have a newer sequence number than the
            // node that handed it back.
            self.withdraw(cx, links, destination, from, |ours| {
                (ours.0 as u16).wrapping_sub(seq).cast_signed() > 0
            });
            run.first.header.turn_forward();
        } else if source != cx.me {
            match self.table.open(cx.now, destination) {
                Ok(entry) => entry.note_precursor(cx.now, source, from, true),
                Err(reason) => return run.discard(cx, reason),
            }
            cx.counters.relayed += u64::from(run.count());
        }
        self.forward(cx, links, run);
    }

    pub fn forward(&mut self, cx: &mut Context, links: &mut Links, run: Run) {
        let hint = match run.first.header.steering {
            Steering::Path(tag) => PathHint::LastHop(tag),
            _ => PathHint::Any,
        };
        self.forward_by(cx, links, run, hint);
    }

    fn await_route_for_all(&mut self, cx: &mut Context, links: &mut Links, run: Run) {
        for packet in run.into_packets() {
            self.await_route(cx, links, packet);
        }
    }

    fn forward_by(&mut self, cx: &mut Context, links: &mut Links, mut run: Run, hint: PathHint) {
        let count = run.count();
        let header = &mut run.first.header;
        let is_own = header.source == cx.me;
        let Some(entry) = self.table.entries.get_mut(&header.destination) else {
            return self.await_route_for_all(cx, links, run);
        };
        let selection = entry.choose(links, hint);
        let upstream = || {
            entry
                .upstream(header.source)
                .filter(|&neighbor| !is_own && links.table.is_healthy(neighbor))
        };
        // Behind a stalled link a packet waits, unless a node upstream can do better.
        if selection.is_none_or(|selection| selection.reach.stalled && header.has_alternate)
            && let Some(upstream) = upstream()
        {
            header.steering = Steering::returned(entry.route.newest_seq().unwrap_or_default());
            cx.counters.handed_back += u64::from(count);
            return links.send_run(cx, upstream, run);
        }
        let Some(selection) = selection else {
            return self.await_route_for_all(cx, links, run);
        };
        let has_moved = !selection.follows_hint
            && entry
                .preferred
                .replace(selection.next_hop)
                .is_some_and(|previous| previous != selection.next_hop);
        if has_moved && entry.maintenance.is_some() {
            cx.counters.path_switches += 1;
        }
        let has_alternate_upstream = header.has_alternate && !is_own && !selection.reach.stalled;
        header.has_alternate = selection.healthy > 1 || has_alternate_upstream;

        if entry.note_use(cx, selection, is_own, count) {
            self.table.active.insert(header.destination);
            self.review_at = cx.now;
        }
        links.send_run(cx, selection.next_hop, run);
    }

    /// Moves the packets on stalled links that now have somewhere better to go.
    pub fn salvage(&mut self, cx: &mut Context, links: &mut Links) {
        let kind =
            |header: &PacketHeader| (header.source, header.destination, header.has_alternate);
        let is_routed = |header: &PacketHeader| !header.is_returned() && !header.is_group();
        let mut movable: BTreeSet<_> = links
            .table
            .stalled_packets()
            .filter(|header| is_routed(header))
            .map(kind)
            .collect();
        movable.retain(|&(source, destination, has_alternate)| {
            self.table.entries.get(&destination).is_none_or(|entry| {
                match entry.choose(links, PathHint::Any) {
                    Some(selection) if selection.reach.stalled => {
                        has_alternate
                            && source != cx.me
                            && entry
                                .upstream(source)
                                .is_some_and(|upstream| links.table.is_healthy(upstream))
                    }
                    _ => true,
                }
            })
        });
        if !movable.is_empty() {
            for packet in links.table.reclaim(cx, |header| {
                is_routed(header) && movable.contains(&kind(header))
            }) {
                self.resend(cx, links, packet);
            }
        }
    }

    pub(super) fn resend(&mut self, cx: &mut Context, links: &mut Links, mut packet: Packet) {
        if cx.random.fraction() < cx.budget.rerouting_loss().into() {
            return cx.discard(packet.payload, DropReason::Congestion);
        }
        cx.counters.salvaged += 1;
        packet.header.turn_forward();
        self.forward(cx, links, packet.into());
    }

    /// Sends a packet another way after the link to `failed` has used up its tries on it, though
    /// the link still answers. Halving the hop limit keeps two such links from passing it back and
    /// forth for long.
    pub(super) fn reroute_undelivered(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        failed: Neighbor,
        mut packet: Packet,
    ) {
        let entry = self
            .table
            .entries
            .get(&packet.header.destination)
            .filter(|_| !packet.header.is_returned());
        let others = entry
            .into_iter()
            .flat_map(|entry| entry.healthy(links))
            .filter(|(path, _)| path.next_hop != failed);
        match others
            .min_by_key(|(_, cost)| *cost)
            .map(|(path, _)| path.next_hop)
        {
            Some(next_hop) if packet.header.hop_limit > 1 => {
                packet.header.hop_limit /= 2;
                cx.counters.salvaged += 1;
                links.send_packet(cx, next_hop, packet);
            }
            _ => cx.discard(packet.payload, DropReason::Undeliverable),
        }
    }
}
