//! MORT (Jaisankar and Saravanan): AODV with node-disjoint and fail-safe paths, so that a relay can
//! repair a break.
//!
//! Each node notes every neighbour that brought it a request. The first reply goes back to several
//! of them, and a node that then gets further replies keeps them as backups. Full paths rule out
//! loops.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{
    Action, Address, Base, DiscoveryId, PathSummary, Protocol, ReferenceMessage, RoutedPacket,
    SeenRequests,
};
use crate::base::time::seconds;
use crate::{Instant, limits};

/// The paper's MAX_REPLY, whose value it does not give.
const REPLIES: usize = 3;
/// Hellos keep backups alive in the paper, so only long disuse ends them.
const LIFETIME: Duration = seconds(60);

#[derive(Default)]
struct Seen {
    /// The request-received table: neighbours no further from the origin than we are, first come
    /// first.
    upstream: Vec<Address>,
    hops: usize,
    replied: bool,
}

struct Entry {
    /// Each from the next hop to the destination; the primary first.
    paths: Vec<Vec<Address>>,
    /// The discovery that brought them.
    id: DiscoveryId,
    expires: Instant,
    has_precursors: bool,
}

#[derive(Default)]
pub(super) struct Mort {
    table: BTreeMap<Address, Entry>,
    seen: SeenRequests<Seen>,
}

impl Mort {
    fn on_request(
        &mut self,
        base: &mut Base,
        from: Address,
        id: DiscoveryId,
        mut path: Vec<Address>,
    ) {
        if path.contains(&base.me) || path.len() >= limits::HOPS.into() {
            return;
        }
        let (seen, is_first) = self.seen.open(base.now, id, || Seen {
            hops: path.len(),
            ..Seen::default()
        });
        if seen.upstream.len() >= REPLIES || path.len() > seen.hops + 1 {
            return;
        }
        seen.upstream.push(from);
        if id.destination == base.me {
            base.send(
                from,
                ReferenceMessage::PathReply {
                    id,
                    path: vec![base.me],
                    multiply: is_first,
                },
            );
        } else if is_first {
            path.push(base.me);
            base.broadcast(ReferenceMessage::PathRequest { id, path });
        }
    }

    fn on_reply(
        &mut self,
        base: &mut Base,
        from: Address,
        id: DiscoveryId,
        mut path: Vec<Address>,
        multiply: bool,
    ) {
        if self.table.len() >= limits::ROUTES {
            self.table.retain(|_, entry| base.now < entry.expires);
        }
        if path.contains(&base.me)
            || path.first() != Some(&from)
            || path.len() >= limits::HOPS.into()
            || self.table.len() >= limits::ROUTES
        {
            return;
        }
        let fresh = || Entry {
            paths: Vec::new(),
            id,
            expires: base.now + LIFETIME,
            has_precursors: false,
        };
        let entry = self.table.entry(id.destination).or_insert_with(fresh);
        if entry.id != id {
            *entry = Entry {
                has_precursors: entry.has_precursors,
                ..fresh()
            };
        }
        if entry.paths.len() < base.max_paths && entry.paths.iter().all(|known| known[0] != from) {
            entry.paths.push(path.clone());
        }
        let (seen, _) = self.seen.open(base.now, id, Seen::default);
        if !std::mem::replace(&mut seen.replied, true) {
            path.insert(0, base.me);
            let upstream = seen
                .upstream
                .iter()
                .filter(|node| !path.contains(node))
                .take(if multiply { REPLIES } else { 1 });
            for (index, &neighbor) in upstream.enumerate() {
                entry.has_precursors = true;
                base.send(
                    neighbor,
                    ReferenceMessage::PathReply {
                        id,
                        path: path.clone(),
                        multiply: multiply && index == 0,
                    },
                );
            }
        }
    }

    fn withdraw(&mut self, base: &mut Base, through: Address, affects: impl Fn(&Address) -> bool) {
        for (_, entry) in self
            .table
            .iter_mut()
            .filter(|(destination, _)| affects(destination))
        {
            entry.paths.retain(|path| path[0] != through);
        }
        let lost = self
            .table
            .extract_if(.., |_, entry| entry.paths.is_empty())
            .filter(|(_, entry)| entry.has_precursors && base.now < entry.expires);
        let lost: Vec<_> = lost.map(|(destination, _)| destination).collect();
        base.report_lost(&lost);
    }
}

impl Protocol for Mort {
    fn request(&mut self, base: &mut Base, id: DiscoveryId) -> ReferenceMessage {
        ReferenceMessage::PathRequest {
            id,
            path: vec![base.me],
        }
    }

    fn on_message(&mut self, base: &mut Base, from: Address, message: ReferenceMessage) {
        match message {
            ReferenceMessage::PathRequest { id, path } => self.on_request(base, from, id, path),
            ReferenceMessage::PathReply { id, path, multiply } => {
                self.on_reply(base, from, id, path, multiply)
            }
            ReferenceMessage::Error(destinations) => {
                self.withdraw(base, from, |listed| destinations.contains(listed))
            }
            _ => {}
        }
    }

    fn route(&mut self, base: &mut Base, from: Option<Address>, routed: RoutedPacket) {
        let destination = routed.destination();
        // A packet from our next hop shows that it has fallen back on a path through us.
        if let Some(from) = from.filter(|&from| {
            self.table
                .get(&destination)
                .is_some_and(|entry| entry.paths[0][0] == from)
        }) {
            self.withdraw(base, from, |listed| *listed == destination);
        }
        if let Some(entry) = self
            .table
            .get_mut(&destination)
            .filter(|entry| base.now < entry.expires)
        {
            entry.expires = base.now + LIFETIME;
            entry.has_precursors |= from.is_some();
            return base
                .actions
                .push_back(Action::Forward(entry.paths[0][0], routed));
        }
        base.lack_route(from, routed);
    }

    fn lose_neighbor(&mut self, base: &mut Base, neighbor: Address) {
        self.withdraw(base, neighbor, |_| true);
    }

    fn paths(&self, now: Instant, destination: Address) -> Vec<PathSummary> {
        let summary = |path: &Vec<Address>| PathSummary {
            next_hop: path[0],
            last_hop: path[path.len().saturating_sub(2)],
            hops: path.len() as u8,
        };
        self.table
            .get(&destination)
            .filter(|entry| now < entry.expires)
            .into_iter()
            .flat_map(|entry| &entry.paths)
            .map(summary)
            .collect()
    }
}
