//! DSR with one path, and with the alternates of Nasipuri, Castañeda and Das: at the source (their
//! protocol 1) or at every node of the primary path (protocol 2). Only the destination answers
//! requests, which is how it knows what is disjoint.

use std::collections::BTreeMap;

use super::{
    Action, Address, Base, DiscoveryId, PathSummary, Protocol, ReferenceMessage, RoutedPacket,
    SeenRequests,
};
use crate::{BoundedMap, Instant, Scheme, limits};

/// Nodes in a source route. With this many, a packet of the smallest IPv6 MTU still fits in a
/// datagram.
pub(super) const LONGEST_PATH: usize = 24;

type Path = Vec<Address>;

/// At the destination: the first path that a discovery took, and the nodes along it that have been
/// given an alternate.
#[derive(Default)]
struct Seen {
    primary: Path,
    served: Vec<u8>,
}

/// A relay's own way to one flow's destination.
struct Detour {
    /// The rest of the primary path, and what replaces it; both start with us.
    primary: Option<Path>,
    alternate: Path,
}

pub(super) struct Dsr {
    scheme: Scheme,
    /// Our own, the one in use first.
    routes: BTreeMap<Address, Vec<Path>>,
    /// By source and destination. One whose `primary` is set is in use.
    detours: BoundedMap<(Address, Address), Detour, { limits::ROUTES }>,
    seen: SeenRequests<Seen>,
}

fn shares_link(a: &[Address], b: &[Address]) -> bool {
    a.windows(2).any(|link| {
        b.windows(2)
            .any(|other| other == link || other == [link[1], link[0]])
    })
}

impl Dsr {
    pub fn new(scheme: Scheme) -> Self {
        Self {
            scheme,
            routes: BTreeMap::new(),
            detours: BoundedMap::default(),
            seen: SeenRequests::default(),
        }
    }

    fn on_request(&mut self, base: &mut Base, id: DiscoveryId, mut path: Path) {
        if path.contains(&base.me) || !(1..LONGEST_PATH).contains(&path.len()) {
            return;
        }
        path.push(base.me);
        let (seen, is_first) = self.seen.open(base.now, id, Seen::default);
        if id.destination != base.me {
            if is_first {
                base.broadcast(ReferenceMessage::PathRequest { id, path });
            }
            return;
        }
        let fork = seen
            .primary
            .iter()
            .zip(&path)
            .take_while(|(a, b)| a == b)
            .count()
            .saturating_sub(1);
        let is_wanted = match self.scheme {
            Scheme::DsrSource => fork == 0 && seen.served.len() + 1 < base.max_paths,
            Scheme::DsrRelay => !seen.served.contains(&(fork as u8)),
            _ => false,
        };
        if is_first {
            seen.primary.clone_from(&path);
        } else if is_wanted && fork + 1 < path.len() && !shares_link(&path[fork..], &seen.primary) {
            seen.served.push(fork as u8);
        } else {
            return;
        }
        base.send(
            path[path.len() - 2],
            ReferenceMessage::SourceReply {
                path,
                owner: fork as u8,
            },
        );
    }

    fn on_reply(&mut self, base: &mut Base, path: Path, owner: u8) {
        let (Some(at), Some(&destination)) =
            (path.iter().position(|&node| node == base.me), path.last())
        else {
            return;
        };
        if at > owner.into() {
            base.send(path[at - 1], ReferenceMessage::SourceReply { path, owner });
        } else if destination == base.me {
            // A path to ourselves is of no use.
        } else if at == 0
            && (self.routes.len() < limits::ROUTES || self.routes.contains_key(&destination))
        {
            let routes = self.routes.entry(destination).or_default();
            routes.push(path);
            routes.truncate(base.max_paths);
        } else if at > 0 {
            let detour = Detour {
                primary: None,
                alternate: path[at..].to_vec(),
            };
            self.detours
                .insert(base.now, (path[0], destination), detour);
        }
    }

    /// `path` broke after the node at index `at`. Returns whether we have another way for that
    /// flow.
    fn on_error(&mut self, base: &mut Base, path: &[Address], at: usize) -> bool {
        let (Some(here), Some(link)) = (
            path.iter().position(|&node| node == base.me),
            path.get(at..at + 2),
        ) else {
            return false;
        };
        let destination = path[path.len() - 1];
        let flow = (path[0], destination);
        self.detours
            .retain(|_, detour| !shares_link(&detour.alternate, link));
        self.routes.retain(|_, routes| {
            let in_use = routes[0].clone();
            routes.retain(|route| !shares_link(route, link));
            // The shortest remaining alternate takes over.
            routes.sort_by_key(|route| (*route != in_use, route.len()));
            !routes.is_empty()
        });
        if here == 0 {
            // A relay may have led our packet off its route, and then failed, so the route that we
            // gave it is dead too.
            if let Some(routes) = self
                .routes
                .get_mut(&destination)
                .filter(|_| self.scheme == Scheme::DsrRelay)
            {
                routes.retain(|route| route.get(1) != path.get(1));
            }
            self.routes.retain(|_, routes| !routes.is_empty());
            return true;
        }
        if let Some(detour) = self.detours.get_mut(&flow).filter(|detour| {
            detour
                .alternate
                .iter()
                .all(|node| !path[..here].contains(node))
        }) {
            // If a later node had already replaced the rest of the path, its first hop is all that
            // we can match.
            detour.primary = Some(path[here..].iter().take(2).copied().collect());
            return true;
        }
        base.send(
            path[here - 1],
            ReferenceMessage::SourceError {
                path: path.to_vec(),
                at: at as u8,
            },
        );
        false
    }
}

impl Protocol for Dsr {
    fn request(&mut self, base: &mut Base, id: DiscoveryId) -> ReferenceMessage {
        ReferenceMessage::PathRequest {
            id,
            path: vec![base.me],
        }
    }

    fn on_message(&mut self, base: &mut Base, _: Address, message: ReferenceMessage) {
        match message {
            ReferenceMessage::PathRequest { id, path } => self.on_request(base, id, path),
            ReferenceMessage::SourceReply { path, owner } if path.len() <= LONGEST_PATH => {
                self.on_reply(base, path, owner)
            }
            ReferenceMessage::SourceError { path, at } => {
                self.on_error(base, &path, at.into());
            }
            _ => {}
        }
    }

    fn route(&mut self, base: &mut Base, _: Option<Address>, mut routed: RoutedPacket) {
        if routed.source() == base.me {
            routed.path = self
                .routes
                .get(&routed.destination())
                .map_or(Vec::new(), |routes| routes[0].clone());
        }
        let Some(here) = routed.path.iter().position(|&node| node == base.me) else {
            return base.buffer_or_drop(routed);
        };
        if let Some(detour) = self.detours.get(&(routed.source(), routed.destination()))
            && detour
                .primary
                .as_ref()
                .is_some_and(|broken| routed.path[here..].starts_with(broken))
            && here + detour.alternate.len() <= LONGEST_PATH
        {
            routed.path.splice(here.., detour.alternate.iter().copied());
        }
        match routed.path.get(here + 1) {
            Some(&next_hop) => base.actions.push_back(Action::Forward(next_hop, routed)),
            None => base.actions.push_back(Action::Drop(routed.packet)),
        }
    }

    fn lose_neighbor(&mut self, base: &mut Base, neighbor: Address) {
        self.on_error(base, &[base.me, neighbor], 0);
    }

    fn salvage(&mut self, base: &mut Base, mut routed: RoutedPacket) {
        let at = routed
            .path
            .iter()
            .position(|&node| node == base.me)
            .unwrap_or(0);
        // Each salvage costs hops, so that a packet cannot go round for ever.
        routed.packet.header.hop_limit = routed.packet.header.hop_limit.saturating_sub(1);
        if self.on_error(base, &routed.path, at) && routed.packet.header.hop_limit > 0 {
            self.route(base, None, routed);
        } else {
            base.actions.push_back(Action::Drop(routed.packet));
        }
    }

    fn paths(&self, _: Instant, destination: Address) -> Vec<PathSummary> {
        let summary = |path: &Path| PathSummary {
            next_hop: path[1],
            last_hop: path[path.len() - 2],
            hops: path.len() as u8 - 1,
        };
        self.routes
            .get(&destination)
            .into_iter()
            .flatten()
            .map(summary)
            .collect()
    }
}
