//! Walking each current path to a destination, for an operator to look at.

use std::time::Duration;

use super::table::PathHint;
use super::{PathReport, Router};
use crate::base::time::{millis, seconds};
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::wire::PathTag;
use crate::wire::{LinkSpeed, Message, RoutingMessage, Trace, TraceHop};
use crate::{Event, Instant, limits};

/// How long a route discovery is given to bring in its alternate paths.
const DISCOVERY_WAIT: Duration = millis(200);
const TRACE_TIMEOUT: Duration = seconds(2);
/// What fits in one frame.
const RECORDED_HOPS: usize = 60;

/// Names one call of [`crate::Node::trace`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TraceId(u32);

/// One path as a trace found it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TracedPath {
    /// The neighbour that it starts with.
    pub next_hop: NodeId,
    /// Traffic takes this path now.
    pub active: bool,
    /// As far as the trace got. Empty if nothing came back.
    pub hops: Vec<TraceHop>,
    /// To the destination and back along the same path; `None` if it was not reached.
    pub rtt: Option<Duration>,
}

pub(super) struct PendingTrace {
    destination: NodeId,
    pub due: Instant,
    sent: Option<Instant>,
    paths: Vec<TracedPath>,
}

impl Router {
    /// Along the path with this last hop, or else as data would go.
    fn next_hop(
        &self,
        links: &Links,
        destination: NodeId,
        last_hop: Option<NodeId>,
    ) -> Option<Neighbor> {
        let hint = last_hop.map_or(PathHint::Any, |last_hop| {
            PathHint::LastHop(PathTag::of(last_hop))
        });
        let selection = self.table.entries.get(&destination)?.choose(links, hint);
        selection
            .filter(|selection| !selection.reach.stalled)
            .map(|selection| selection.next_hop)
    }

    /// Finds a route first if there is none. `None` if too many traces are running.
    pub(super) fn start_trace(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        destination: NodeId,
    ) -> Option<TraceId> {
        if self.traces.len() >= limits::TRACES {
            return None;
        }
        let known = self.next_hop(links, destination, None).is_some();
        let due = if !known && self.discover(cx, links, destination) {
            cx.now + DISCOVERY_WAIT
        } else {
            cx.now
        };
        let id = TraceId(cx.random.u32());
        self.traces.insert(
            id,
            PendingTrace {
                destination,
                due,
                sent: None,
                paths: Vec::new(),
            },
        );
        Some(id)
    }

    pub(super) fn continue_traces(&mut self, cx: &mut Context, links: &mut Links) {
        let now = cx.now;
        let mut probes = Vec::new();
        let mut traces = std::mem::take(&mut self.traces);
        traces.retain(|&id, pending| {
            let destination = pending.destination;
            if pending.due > now {
                return true;
            } else if pending.sent.is_none() && self.discoveries.is_running(destination) {
                pending.due = now + DISCOVERY_WAIT;
                return true;
            }
            let entry = self
                .table
                .entries
                .get(&destination)
                .filter(|_| pending.sent.is_none());
            let paths = entry.map_or(Vec::new(), |entry| entry.reports(links));
            if paths.is_empty() {
                cx.emit(Event::Traced {
                    id,
                    paths: std::mem::take(&mut pending.paths),
                });
                return false;
            }
            for PathReport {
                next_hop,
                last_hop,
                active,
                ..
            } in paths
            {
                pending.paths.push(TracedPath {
                    next_hop: next_hop.node,
                    active,
                    hops: Vec::new(),
                    rtt: None,
                });
                // A standby path with no last hop is followed for its first hop, and from there as
                // data would go.
                let last_hop = (!active && last_hop != NodeId::default()).then_some(last_hop);
                probes.push((
                    next_hop,
                    Trace {
                        number: id.0,
                        source: cx.me,
                        destination,
                        last_hop,
                        hops: Vec::new(),
                    },
                ));
            }
            pending.paths.sort_by_key(|path| !path.active);
            pending.sent = Some(now);
            pending.due = now + TRACE_TIMEOUT;
            true
        });
        self.traces = traces;
        for (next_hop, trace) in probes {
            extend(cx, links, next_hop, trace);
        }
    }

    pub(super) fn on_trace(&mut self, cx: &mut Context, links: &mut Links, trace: Trace) {
        match self
            .next_hop(links, trace.destination, trace.last_hop)
            .filter(|_| trace.hops.len() < RECORDED_HOPS)
        {
            Some(next_hop) => extend(cx, links, next_hop, trace),
            None => {
                let position = trace.hops.len() as u8;
                self.on_trace_reply(cx, links, trace, position);
            }
        }
    }

    pub(super) fn on_trace_reply(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        trace: Trace,
        position: u8,
    ) {
        if let Some(position) = position.checked_sub(1) {
            let mut nodes = [trace.source]
                .into_iter()
                .chain(trace.hops.iter().map(|hop| hop.to));
            if let Some(previous) = nodes
                .nth(position.into())
                .and_then(|node| links.table.find(node))
            {
                links.send(
                    cx,
                    previous,
                    &Message::Routing(RoutingMessage::TraceReply { trace, position }),
                );
            }
        } else if let Some(pending) = self.traces.get_mut(&TraceId(trace.number))
            && let (Some(first), Some(last), Some(sent)) =
                (trace.hops.first(), trace.hops.last(), pending.sent)
            && let Some(path) = pending
                .paths
                .iter_mut()
                .find(|path| path.next_hop == first.to)
        {
            path.rtt = (last.to == pending.destination).then(|| cx.now - sent);
            path.hops = trace.hops;
            if pending.paths.iter().all(|path| !path.hops.is_empty()) {
                pending.due = cx.now;
            }
        }
    }
}

/// Records our link to `next_hop` and sends the trace over it.
fn extend(cx: &mut Context, links: &mut Links, next_hop: Neighbor, mut trace: Trace) {
    let Some(link) = links.report(next_hop) else {
        return;
    };
    let quality_percent = (link.quality * 100.0).round() as u8;
    let rtt_us = link.rtt.as_micros() as u32;
    trace.hops.push(TraceHop {
        to: next_hop.node,
        quality_percent,
        cost: link.cost,
        rtt_us,
        speed: LinkSpeed::from_mbps(link.mbps),
    });
    links.send(
        cx,
        next_hop,
        &Message::Routing(RoutingMessage::Trace(trace)),
    );
}
