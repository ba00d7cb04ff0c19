//! The reference protocols: AODV, AOMDV, DSR and MORT as published, to measure ours against.
//!
//! They know nothing of encryption or acknowledgements. The daemon runs them over its links
//! (`adapter`). The simulator runs the same code straight on a radio that reports failed frames, as
//! their authors did.

mod adapter;
mod aodv;
mod dsr;
mod message;
mod mort;

pub(crate) use adapter::Adapter;
pub(crate) use message::{DiscoveryId, ReferenceMessage};

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::base::recent::Recent;
use crate::base::time::{earliest, millis, seconds};
use crate::wire::{Address, Packet};
use crate::{Instant, Random, Scheme, limits};

const LOST_PER_ERROR: usize = 100;
/// The longest random wait before a broadcast, as in ns-2.
const JITTER: Duration = millis(10);
/// How long each RREQ of a discovery waits for an RREP, as in ns-2.
const RREQ_TIMEOUTS: [Duration; 3] = [seconds(1), seconds(2), seconds(4)];
/// The packets that may wait for routes, as in ns-2.
const WAITING: usize = 64;

/// A data packet, with its source route if the scheme has them.
#[derive(Clone, Debug)]
pub(crate) struct RoutedPacket {
    pub packet: Packet,
    pub path: Vec<Address>,
}

impl RoutedPacket {
    fn source(&self) -> Address {
        self.packet.header.source.into()
    }

    fn destination(&self) -> Address {
        self.packet.header.destination.into()
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Action {
    Broadcast(ReferenceMessage),
    Send(Address, ReferenceMessage),
    Forward(Address, RoutedPacket),
    Deliver(Packet),
    Drop(Packet),
    /// A route discovery failed, with these packets of our own waiting.
    Unreachable(Vec<Packet>),
}

/// What every scheme has: its outputs, its jittered broadcasts, and packets waiting for a route.
struct Base {
    me: Address,
    now: Instant,
    max_paths: usize,
    random: Random,
    actions: VecDeque<Action>,
    jittered: Vec<(Instant, ReferenceMessage)>,
    discoveries: BTreeMap<Address, PendingDiscovery>,
}

/// A route discovery of our own, and the packets that wait for it.
struct PendingDiscovery {
    requests_sent: usize,
    due: Instant,
    waiting: Vec<Packet>,
}

impl Base {
    fn send(&mut self, to: Address, message: ReferenceMessage) {
        self.actions.push_back(Action::Send(to, message));
    }

    fn broadcast(&mut self, message: ReferenceMessage) {
        if self.jittered.len() < limits::HELD_ADVERTS {
            self.jittered
                .push((self.now + self.random.up_to(JITTER), message));
        }
    }

    fn report_lost(&mut self, destinations: &[Address]) {
        for lost in destinations.chunks(LOST_PER_ERROR) {
            self.broadcast(ReferenceMessage::Error(lost.to_vec()));
        }
    }

    /// For the schemes that route by table: the neighbour that sent the packet must hear that we
    /// have no path.
    fn lack_route(&mut self, from: Option<Address>, routed: RoutedPacket) {
        self.report_lost(from.map(|_| routed.destination()).as_slice());
        self.buffer_or_drop(routed);
    }

    /// Our own packet waits for a route discovery. Anyone else's is dropped.
    fn buffer_or_drop(&mut self, routed: RoutedPacket) {
        let waiting: usize = self
            .discoveries
            .values()
            .map(|discovery| discovery.waiting.len())
            .sum();
        if routed.source() != self.me || waiting >= WAITING {
            return self.actions.push_back(Action::Drop(routed.packet));
        }
        let new = PendingDiscovery {
            requests_sent: 0,
            due: self.now,
            waiting: Vec::new(),
        };
        self.discoveries
            .entry(routed.destination())
            .or_insert(new)
            .waiting
            .push(routed.packet);
    }
}

trait Protocol: Send {
    fn request(&mut self, base: &mut Base, id: DiscoveryId) -> ReferenceMessage;
    fn on_message(&mut self, base: &mut Base, from: Address, message: ReferenceMessage);
    /// Forwards, buffers or drops a packet that is not for us. It came `from` a neighbour unless it
    /// is ours.
    fn route(&mut self, base: &mut Base, from: Option<Address>, routed: RoutedPacket);
    /// The link to `neighbor` broke.
    fn lose_neighbor(&mut self, base: &mut Base, neighbor: Address);
    /// Finds another way for a packet that was on a link when it broke.
    fn salvage(&mut self, base: &mut Base, routed: RoutedPacket) {
        self.route(base, None, routed);
    }
    /// Our paths to a destination, the one in use first.
    fn paths(&self, now: Instant, destination: Address) -> Vec<PathSummary>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PathSummary {
    pub next_hop: Address,
    pub last_hop: Address,
    pub hops: u8,
}

/// What a node remembers of each RREQ that it has seen.
type SeenRequests<T> = Recent<DiscoveryId, T>;

pub(crate) struct ReferenceRouter {
    base: Base,
    protocol: Box<dyn Protocol>,
    /// RREQs originated.
    pub requests: u64,
}

impl ReferenceRouter {
    /// # Panics
    /// For [`Scheme::Default`], which is not one of these.
    pub fn new(scheme: Scheme, me: Address, max_paths: usize, random: Random) -> Self {
        let protocol: Box<dyn Protocol> = match scheme {
            Scheme::Aodv | Scheme::Aomdv | Scheme::AomdvNode => Box::new(aodv::Aodv::new(scheme)),
            Scheme::Dsr | Scheme::DsrSource | Scheme::DsrRelay => Box::new(dsr::Dsr::new(scheme)),
            Scheme::Mort => Box::<mort::Mort>::default(),
            Scheme::Default => panic!("the default scheme has a router of its own"),
        };
        let base = Base {
            me,
            now: Instant::default(),
            max_paths,
            random,
            actions: VecDeque::new(),
            jittered: Vec::new(),
            discoveries: BTreeMap::new(),
        };
        Self {
            base,
            protocol,
            requests: 0,
        }
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.base.actions.pop_front()
    }

    pub fn paths(&self, now: Instant, destination: Address) -> Vec<PathSummary> {
        self.protocol.paths(now, destination)
    }

    pub fn on_routed_packet(
        &mut self,
        now: Instant,
        from: Option<Address>,
        mut routed: RoutedPacket,
    ) {
        self.base.now = now;
        routed.packet.header.hop_limit = routed
            .packet
            .header
            .hop_limit
            .saturating_sub(from.is_some().into());
        if routed.destination() == self.base.me {
            self.base.actions.push_back(Action::Deliver(routed.packet));
        } else if routed.packet.header.hop_limit == 0 {
            self.base.actions.push_back(Action::Drop(routed.packet));
        } else {
            self.protocol.route(&mut self.base, from, routed);
        }
    }

    pub fn on_message(&mut self, now: Instant, from: Address, message: ReferenceMessage) {
        self.base.now = now;
        self.protocol.on_message(&mut self.base, from, message);
        let has_path = |destination| !self.protocol.paths(now, destination).is_empty();
        let found: Vec<_> = self
            .base
            .discoveries
            .extract_if(.., |&destination, _| has_path(destination))
            .collect();
        for packet in found
            .into_iter()
            .flat_map(|(_, discovery)| discovery.waiting)
        {
            self.protocol.route(
                &mut self.base,
                None,
                RoutedPacket {
                    packet,
                    path: Vec::new(),
                },
            );
        }
    }

    pub fn on_break(
        &mut self,
        now: Instant,
        neighbor: Address,
        packets_on_link: Vec<RoutedPacket>,
    ) {
        self.base.now = now;
        self.protocol.lose_neighbor(&mut self.base, neighbor);
        for routed in packets_on_link {
            self.protocol.salvage(&mut self.base, routed);
        }
    }

    pub fn deadline(&self) -> Instant {
        let broadcasts = self.base.jittered.iter().map(|(due, _)| *due);
        let discoveries = self
            .base
            .discoveries
            .values()
            .map(|discovery| discovery.due);
        earliest(broadcasts.chain(discoveries))
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let base = &mut self.base;
        base.now = now;
        for (_, message) in base.jittered.extract_if(.., |(due, _)| *due <= now) {
            base.actions.push_back(Action::Broadcast(message));
        }
        let timed_out: Vec<_> = base
            .discoveries
            .extract_if(.., |_, discovery| discovery.due <= now)
            .collect();
        for (destination, mut discovery) in timed_out {
            let Some(&timeout) = RREQ_TIMEOUTS.get(discovery.requests_sent) else {
                base.actions
                    .push_back(Action::Unreachable(discovery.waiting));
                continue;
            };
            discovery.requests_sent += 1;
            discovery.due = now + timeout;
            base.discoveries.insert(destination, discovery);
            let id = DiscoveryId {
                origin: base.me,
                number: base.random.u32(),
                destination,
            };
            let request = self.protocol.request(base, id);
            base.actions.push_back(Action::Broadcast(request));
            self.requests += 1;
        }
    }
}
