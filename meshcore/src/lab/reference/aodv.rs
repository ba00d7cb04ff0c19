//! AODV, and AOMDV with link-disjoint or node-disjoint paths. They differ in how many paths an
//! entry holds, in what is done with duplicate requests, and in salvage. As in the AOMDV paper's
//! experiments there is no expanding ring.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{
    Action, Address, Base, DiscoveryId, PathSummary, Protocol, ReferenceMessage, RoutedPacket,
    SeenRequests,
};
use crate::base::time::seconds;
use crate::link::Neighbor;
use crate::routing::route::{Outcome, Route};
use crate::wire::{Advert, BootId, Cost, SeqNo};
use crate::{Instant, Scheme, limits};

/// ns-2's lifetimes for a reverse and for an active route.
const REVERSE: Duration = seconds(6);
const ACTIVE: Duration = seconds(10);
/// An alternate is of no use if it expires before the first path breaks. Hellos weed out the ones
/// that go stale.
const ALTERNATE: Duration = seconds(60);
/// After this long without a path an entry is forgotten, which is also how a restarted node is
/// heard again.
const DELETE: Duration = seconds(15);
const HOP: Cost = Cost(1);

#[derive(Default)]
struct Entry {
    route: Route,
    expires: Instant,
    /// Some neighbour may be sending through us, and needs to hear of an error.
    has_precursors: bool,
    /// For node-disjoint paths: the one path that we advertise under this sequence number.
    designated: Option<Neighbor>,
}

#[derive(Default)]
struct Seen {
    forwarded: bool,
    answered: Vec<Address>,
    offered: Vec<Neighbor>,
}

pub(super) struct Aodv {
    scheme: Scheme,
    seq: SeqNo,
    table: BTreeMap<Address, Entry>,
    seen: SeenRequests<Seen>,
}

fn neighbor(address: Address) -> Neighbor {
    Neighbor {
        node: address.into(),
        boot: BootId::default(),
    }
}

impl Entry {
    fn live(&self, now: Instant) -> impl Iterator<Item = Neighbor> {
        self.route
            .paths()
            .iter()
            .filter(move |_| now < self.expires)
            .map(|path| path.next_hop)
    }

    /// The least sequence number that is of use to us: a newer one than ours, if our paths are
    /// gone.
    fn wanted(&self, now: Instant) -> SeqNo {
        let seq = self.route.seq().unwrap_or_default();
        if self.live(now).next().is_some() {
            seq
        } else {
            seq.next()
        }
    }

    fn advertise(&mut self, next_hop: Neighbor) -> Option<Advert> {
        self.designated.get_or_insert(next_hop);
        self.route.advertise(next_hop, HOP)
    }
}

impl Aodv {
    pub fn new(scheme: Scheme) -> Self {
        Self {
            scheme,
            seq: SeqNo(0),
            table: BTreeMap::new(),
            seen: SeenRequests::default(),
        }
    }

    fn is_multipath(&self) -> bool {
        self.scheme != Scheme::Aodv
    }

    fn own_advert(&self) -> Advert {
        Advert {
            seq: self.seq,
            advertised: Cost(0),
            cost: Cost(0),
            hops: 0,
            last_hop: Default::default(),
        }
    }

    fn learn(
        &mut self,
        base: &Base,
        from: Address,
        subject: Address,
        mut advert: Advert,
        lifetime: Duration,
    ) -> Outcome {
        let now = base.now;
        let multipath = self.is_multipath();
        if self.table.len() >= limits::ROUTES {
            self.table.retain(|_, entry| now < entry.expires);
        }
        if self.table.len() >= limits::ROUTES || advert.hops >= limits::HOPS {
            return Outcome::Infeasible;
        }
        advert.last_hop = if from == subject {
            base.me.into()
        } else {
            advert.last_hop
        };
        let entry = self.table.entry(subject).or_default();
        if now >= entry.expires + DELETE {
            *entry = Entry::default();
        } else if now >= entry.expires {
            entry.route.clear();
        }
        if entry.route.is_superseded_by(&advert) {
            entry.designated = None;
        } else if let Some(shortest) = entry
            .route
            .paths()
            .iter()
            .map(|path| path.hops)
            .min()
            .filter(|_| entry.route.seq() == Some(advert.seq))
        {
            if multipath && advert.hops > shortest {
                // More than one hop longer than the shortest (section 4.3.1).
                return Outcome::Redundant;
            } else if !multipath && advert.hops + 1 < shortest {
                // Figure 1: a shorter route replaces the one that we have, and is what we advertise
                // from now on.
                entry.route = Route::default();
            }
        }
        let outcome = entry.route.update(
            neighbor(from),
            advert,
            |_| HOP,
            if multipath { base.max_paths } else { 1 },
        );
        if outcome == Outcome::Added {
            entry.expires = entry.expires.max(now + lifetime);
        }
        outcome
    }

    fn on_request(
        &mut self,
        base: &mut Base,
        from: Address,
        id: DiscoveryId,
        mut wanted: SeqNo,
        advert: Advert,
    ) {
        let now = base.now;
        let multipath = self.is_multipath();
        let (_, is_first) = self.seen.open(now, id, Seen::default);
        if id.origin == base.me || !is_first && !multipath {
            return;
        }
        let outcome = self.learn(base, from, id.origin, advert, REVERSE);
        if id.destination == base.me {
            self.seq = self.seq.newest(wanted);
            let advert = self.own_advert();
            let seen = self.seen(now, id);
            if outcome != Outcome::Infeasible && seen.answered.len() < limits::REPLIES {
                seen.answered.push(from);
                base.send(from, ReferenceMessage::Reply { id, advert });
            }
            return;
        } else if outcome != Outcome::Added && !is_first {
            return;
        }
        if let Some(entry) = self.table.get(&id.destination) {
            let is_fresh =
                entry.live(now).next().is_some() && !wanted.is_newer_than(entry.wanted(now));
            wanted = wanted.newest(entry.wanted(now));
            if is_fresh && self.answer(base, id, None) {
                self.seen(now, id).forwarded = true;
            }
        }
        let was_forwarded = std::mem::replace(&mut self.seen(now, id).forwarded, true);
        if !was_forwarded && let Some(advert) = self.advertise_reverse_path(now, id.origin) {
            base.broadcast(ReferenceMessage::Request { id, wanted, advert });
        }
    }

    fn seen(&mut self, now: Instant, id: DiscoveryId) -> &mut Seen {
        let (seen, _) = self.seen.open(now, id, Seen::default);
        seen
    }

    /// What an RREQ that we pass on says of our path to its origin.
    fn advertise_reverse_path(&mut self, now: Instant, origin: Address) -> Option<Advert> {
        let reverse = self.table.get_mut(&origin)?;
        let first = reverse.live(now).next()?;
        let designated = reverse
            .designated
            .filter(|_| self.scheme == Scheme::AomdvNode);
        reverse.advertise(designated.unwrap_or(first))
    }

    /// Sends a path not yet offered in this discovery, by preference the one `through` a neighbour,
    /// along a reverse path not yet used in it.
    fn answer(&mut self, base: &mut Base, id: DiscoveryId, through: Option<Address>) -> bool {
        let now = base.now;
        let multipath = self.is_multipath();
        let (seen, _) = self.seen.open(base.now, id, Seen::default);
        let mut reverse = self
            .table
            .get(&id.origin)
            .into_iter()
            .flat_map(|entry| entry.live(now))
            .map(|neighbor| Address::from(neighbor.node));
        let Some(back) = reverse.find(|back| !multipath || !seen.answered.contains(back)) else {
            return false;
        };
        drop(reverse);
        let Some(entry) = self.table.get_mut(&id.destination) else {
            return false;
        };
        let may_offer = |hop: &Neighbor| {
            *hop != neighbor(back)
                && !(multipath && seen.offered.contains(hop))
                && entry
                    .designated
                    .is_none_or(|only| only == *hop || self.scheme != Scheme::AomdvNode)
        };
        let Some(hop) = entry
            .live(now)
            .filter(may_offer)
            .min_by_key(|&hop| Some(hop) != through.map(neighbor))
        else {
            return false;
        };
        let Some(advert) = entry.advertise(hop) else {
            return false;
        };
        entry.has_precursors = true;
        seen.answered.push(back);
        seen.offered.push(hop);
        base.send(back, ReferenceMessage::Reply { id, advert });
        true
    }

    /// Drops the paths through a neighbour, and reports the destinations that this leaves without
    /// any.
    fn withdraw(&mut self, base: &mut Base, through: Address, affects: impl Fn(&Address) -> bool) {
        let mut lost = Vec::new();
        for (&destination, entry) in self
            .table
            .iter_mut()
            .filter(|(destination, entry)| affects(destination) && base.now < entry.expires)
        {
            if entry.route.remove(neighbor(through)) && entry.route.paths().is_empty() {
                entry.expires = base.now;
                lost.extend(std::mem::take(&mut entry.has_precursors).then_some(destination));
            }
        }
        base.report_lost(&lost);
    }
}

impl Protocol for Aodv {
    fn request(&mut self, base: &mut Base, id: DiscoveryId) -> ReferenceMessage {
        self.seq = self.seq.next();
        let wanted = self
            .table
            .get(&id.destination)
            .map_or(SeqNo(0), |entry| entry.wanted(base.now));
        ReferenceMessage::Request {
            id,
            wanted,
            advert: self.own_advert(),
        }
    }

    fn on_message(&mut self, base: &mut Base, from: Address, message: ReferenceMessage) {
        match message {
            ReferenceMessage::Request { id, wanted, advert } => {
                self.on_request(base, from, id, wanted, advert)
            }
            ReferenceMessage::Reply { id, advert } if id.destination != base.me => {
                let outcome = self.learn(
                    base,
                    from,
                    id.destination,
                    advert,
                    if self.is_multipath() {
                        ALTERNATE
                    } else {
                        ACTIVE
                    },
                );
                let is_unanswered = self
                    .seen
                    .get(&id)
                    .is_none_or(|seen| seen.answered.is_empty());
                if id.origin != base.me && (outcome == Outcome::Added || is_unanswered) {
                    self.answer(base, id, Some(from));
                }
            }
            ReferenceMessage::Error(destinations) => {
                self.withdraw(base, from, |listed| destinations.contains(listed))
            }
            _ => {}
        }
    }

    fn route(&mut self, base: &mut Base, from: Option<Address>, routed: RoutedPacket) {
        let now = base.now;
        let destination = routed.destination();
        // Paths are used in the order of their creation (section 3.2.4).
        if let Some(entry) = self.table.get_mut(&destination)
            && let Some(next_hop) = { entry.live(now).next() }
        {
            entry.expires = entry.expires.max(now + ACTIVE);
            entry.has_precursors |= from.is_some();
            return base
                .actions
                .push_back(Action::Forward(next_hop.node.into(), routed));
        }
        base.lack_route(from, routed);
    }

    fn lose_neighbor(&mut self, base: &mut Base, neighbor: Address) {
        self.withdraw(base, neighbor, |_| true);
    }

    fn paths(&self, now: Instant, destination: Address) -> Vec<PathSummary> {
        let paths = self
            .table
            .get(&destination)
            .filter(|entry| now < entry.expires)
            .map_or(&[][..], |entry| entry.route.paths());
        paths
            .iter()
            .map(|path| PathSummary {
                next_hop: path.next_hop.node.into(),
                last_hop: path.last_hop().unwrap_or_default().into(),
                hops: path.hops,
            })
            .collect()
    }
}
