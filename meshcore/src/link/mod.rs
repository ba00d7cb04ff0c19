//! Neighbours: finding them, sharing keys with them, and getting frames to them or finding out quickly that we cannot.
//!
//! `neighbor` makes and ends links, `metric` measures each of them, `channel` measures each interface, `arq` carries
//! frames across one link, `flood` reaches all of them, and `spread` gets a group packet to some.
//! The layers above see only [`Links`] and a [`Budget`].

mod arq;
mod budget;
mod channel;
mod flood;
mod fragment;
mod frame;
mod interfaces;
mod metric;
mod multicast_share;
mod neighbor;
mod pacer;
mod peer;
mod port;
mod radio_queue;
mod receive;
mod recovery;
mod report;
mod settled;
mod spread;

pub(crate) use budget::Budget;
pub use metric::{Dbm, StationReading};
pub use port::{Interface, InterfaceId};
pub use report::{LinkEstimate, LinkReport};
pub(crate) use spread::{Recovery, Spread};

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use self::channel::{Channel, Need};
use self::neighbor::{Dormant, Handshakes, Heard};
use self::peer::Link;
use self::port::Port;
use self::settled::Settled;
use crate::context::Context;
use crate::identity::{ExchangeKey, NodeId};
use crate::time::earliest;
use crate::wire::{
    self, BootId, Cost, Credential, Digest, KeyIndex, LinkMessage, Message, Packet, PacketHeader, PacketTag, Record,
    RecoveryMessage, RouteUpdate, TreeAdvert,
};
use crate::{DropReason, Instant, Metric, limits};

/// One run of a neighbouring node. After a restart it is another neighbour, so no path outlives the promises that the
/// next hop made when it advertised it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Neighbor {
    pub node: NodeId,
    pub boot: BootId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct LinkId {
    neighbor: Neighbor,
    interface: InterfaceId,
    /// Tells apart a neighbour's ports on one LAN. A distant neighbour has one link wherever it calls from.
    remote: IpAddr,
}

impl LinkId {
    fn new(neighbor: Neighbor, at: Endpoint) -> Self {
        Self { neighbor, interface: at.interface, remote: at.origin() }
    }

    fn all_of(neighbor: Neighbor) -> RangeInclusive<Self> {
        let first = Self { neighbor, interface: InterfaceId(0), remote: [0; 4].into() };
        first..=Self { neighbor, interface: InterfaceId(u32::MAX), remote: [0xff; 16].into() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Endpoint {
    interface: InterfaceId,
    address: SocketAddr,
}

impl Endpoint {
    fn is_distant(&self) -> bool {
        self.interface == InterfaceId::DISTANT
    }

    /// The address that masked datagrams from here are bound to. NAT leaves a distant sender unable to know its own.
    fn origin(&self) -> IpAddr {
        if self.is_distant() { Ipv6Addr::UNSPECIFIED.into() } else { self.address.ip() }
    }
}

/// Where to send the bytes that [`crate::Node::poll_transmit`] wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmit {
    pub interface: InterfaceId,
    pub to: SocketAddr,
    /// The bytes are datagrams of this length; the last may be shorter.
    pub segment_size: usize,
}

/// A [`Transmit`], and the traffic class of what is in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MarkedTransmit {
    pub transmit: Transmit,
    /// For the outer IP header, so that Wi-Fi's own priorities apply.
    pub dscp: u8,
}

/// How a neighbour can be reached now. Ordered from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Reach {
    /// It has stopped acknowledging, and may or may not come back.
    pub stalled: bool,
    pub cost: Cost,
}

/// Decides who may be a neighbour.
pub(crate) trait Gate {
    /// The member's id, and the key that it must prove that it holds.
    fn admit(&self, cx: &Context, credential: &Credential) -> Result<(NodeId, ExchangeKey), DropReason>;
    /// The order that keeps this host out, if one does.
    fn verdict(&self, cx: &Context, credential: &Credential) -> Option<Record>;
}

/// What the link layer hands up.
pub(crate) enum Output {
    /// With its profile, if it showed one.
    Up(Neighbor, Option<Box<Record>>),
    Down(Neighbor),
    /// What a member gives as its reason for refusing us.
    Notice(Box<Record>),
    /// Some link stalled or resumed.
    ReachChanged,
    /// With the bytes that followed the message's own fields.
    Message(Neighbor, Message, Vec<u8>),
    /// From a beacon. They replace the neighbour's earlier ones.
    Updates(Neighbor, Vec<RouteUpdate>),
    TreeAdverts(Neighbor, Vec<TreeAdvert>),
    Recovery(Neighbor, RecoveryMessage),
    Packet(Neighbor, Packet),
    /// With the earlier packets of its group that it offers.
    BroadcastPacket(Neighbor, Packet, Vec<PacketTag>),
    /// From a link that is gone.
    Reclaimed(Packet),
    /// From a link that answers but does not pass this packet.
    Undelivered(Neighbor, Packet),
}

/// What the layers above put in our beacons.
#[derive(Default)]
pub(crate) struct Piggyback {
    pub updates: Vec<RouteUpdate>,
    pub trees: Vec<TreeAdvert>,
}

impl Piggyback {
    /// Whether traffic depends on its being fresh.
    fn is_urgent(&self) -> bool {
        !self.updates.is_empty() || self.trees.iter().any(|tree| tree.is_busy)
    }
}

/// Single datagrams that belong to no link's window.
#[derive(Default)]
struct Loose(VecDeque<(MarkedTransmit, Vec<u8>)>);

impl Loose {
    fn push(&mut self, cx: &mut Context, to: Endpoint, datagram: Vec<u8>) {
        self.push_marked(cx, to, datagram, 0);
    }

    fn push_marked(&mut self, cx: &mut Context, to: Endpoint, datagram: Vec<u8>, dscp: u8) {
        if self.0.len() < limits::LOOSE_DATAGRAMS {
            let transmit = Transmit { interface: to.interface, to: to.address, segment_size: datagram.len() };
            self.0.push_back((MarkedTransmit { transmit, dscp }, datagram));
        } else {
            cx.count_drop(DropReason::QueueFull);
        }
    }
}

pub(crate) struct Links {
    ports: BTreeMap<InterfaceId, Port>,
    links: BTreeMap<LinkId, Settled>,
    /// Links that went silent. Their keys are kept, so that meeting again costs no handshake.
    dormant: BTreeMap<LinkId, Dormant>,
    /// Members whose beacons we have heard while we had no link with them.
    heard: BTreeMap<NodeId, Heard>,
    next_link: Instant,
    /// Distant peers that get our beacons whether or not they answer.
    pub peers: Vec<SocketAddr>,
    by_index: BTreeMap<KeyIndex, LinkId>,
    handshakes: Handshakes,
    /// Rises whenever a link is removed, so that the peer can tell a rekey from a fresh start.
    generation: u32,
    loose: Loose,
    outputs: VecDeque<Output>,
    /// The link that sent last, so that links take turns.
    served: Option<LinkId>,
    queues_are_full: bool,
    /// Our last beacon carried route updates, which are only as good as our links are many and our beacons fresh.
    carries_updates: bool,
    pub heard_other_scheme: Option<(Instant, NodeId, crate::Scheme)>,
    pub heard_foreign: Option<Instant>,
    /// Shown in beacons.
    pub directory_digest: Digest,
}

impl Links {
    pub fn new(cx: &Context, directory_digest: Digest) -> Self {
        Self {
            ports: BTreeMap::new(),
            links: BTreeMap::new(),
            dormant: BTreeMap::new(),
            heard: BTreeMap::new(),
            next_link: Instant::default(),
            peers: Vec::new(),
            heard_other_scheme: None,
            by_index: BTreeMap::new(),
            handshakes: Handshakes::new(cx),
            generation: 0,
            loose: Loose::default(),
            outputs: VecDeque::new(),
            served: None,
            queues_are_full: false,
            carries_updates: false,
            heard_foreign: None,
            directory_digest,
        }
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn best(&self, neighbor: Neighbor) -> Option<&Link> {
        self.links.range(LinkId::all_of(neighbor)).map(|(_, link)| &**link).min_by_key(|link| link.reach())
    }

    fn best_mut(&mut self, neighbor: Neighbor) -> Option<&mut Link> {
        let links = self.links.range_mut(LinkId::all_of(neighbor)).map(|(_, link)| link);
        links.min_by_key(|link| link.reach()).map(|link| &mut **link)
    }

    fn with_channel(&mut self, id: LinkId) -> Option<(&mut Link, &mut Channel)> {
        Some((self.links.get_mut(&id)?, &mut self.ports.get_mut(&id.interface)?.channel))
    }

    pub fn reach(&self, neighbor: Neighbor) -> Option<Reach> {
        self.best(neighbor).map(Link::reach)
    }

    /// What the link to `neighbor` costs as part of a multicast tree, unless it is stalled.
    pub fn tree_cost(&self, cx: &Context, neighbor: Neighbor) -> Option<Cost> {
        let link = self.best(neighbor).filter(|link| !link.reach().stalled)?;
        Some(if cx.config.metric == Metric::Hops { Cost::HOP } else { link.estimator.tree_cost() })
    }

    /// What a good link costs on the interface that leads to `neighbor`.
    pub fn good_cost(&self, neighbor: Neighbor) -> Cost {
        self.best(neighbor).map_or(Cost::HOP, |link| link.estimator.good_cost())
    }

    /// What `neighbor` says that a path costs, in our terms. A version 1 host counts each hop as a
    /// cable, even on a radio.
    pub fn comparable_cost(&self, neighbor: Neighbor, cost: Cost) -> Cost {
        let is_old_radio = |link: &&Link| {
            link.sender.peer_is_extended == Some(false) && self.ports[&link.id.interface].channel.radio().is_some()
        };
        // Its hops were not chosen by air time, so they are taken for twice as dear as good ones.
        let scaled = |link: &Link| Cost((cost.0 / Cost::HOP.0).saturating_mul(2 * link.estimator.good_cost().0));
        self.best(neighbor).filter(is_old_radio).map_or(cost, |link| scaled(link).max(cost))
    }

    /// How long a flood that came from `neighbor` waits, so that it spreads cheapest first.
    pub fn flood_delay(&self, neighbor: Neighbor) -> Duration {
        self.best(neighbor).map_or(Duration::ZERO, Link::flood_delay)
    }

    pub fn count(&self) -> usize {
        self.links.len()
    }

    /// A neighbour with several links comes once for each.
    pub fn neighbors(&self) -> impl Iterator<Item = Neighbor> {
        self.links.keys().map(|id| id.neighbor)
    }

    pub fn is_healthy(&self, neighbor: Neighbor) -> bool {
        self.reach(neighbor).is_some_and(|reach| !reach.stalled)
    }

    /// Whether the link to `neighbor` is unlikely to fail in the next few seconds.
    pub fn is_steady(&self, neighbor: Neighbor) -> bool {
        self.best(neighbor).is_some_and(|link| link.estimator.is_steady() && !link.reach().stalled)
    }

    /// The time since anything came from `neighbor`.
    pub fn silence(&self, now: Instant, neighbor: Neighbor) -> Option<Duration> {
        self.best(neighbor).map(|link| link.silence(now))
    }

    /// Checks that `neighbor` still hears us, unless that is being done already.
    pub fn probe(&mut self, now: Instant, neighbor: Neighbor) {
        self.best_mut(neighbor).into_iter().for_each(|link| link.probe(now));
    }

    /// The best reachable run of `node`, if it is a neighbour.
    pub fn find(&self, node: NodeId) -> Option<Neighbor> {
        let links = self.links.values().filter(|link| link.id.neighbor.node == node);
        links.min_by_key(|link| link.reach()).map(|link| link.id.neighbor)
    }

    pub fn unanswering(&self) -> Vec<NodeId> {
        let unlinked = self.handshakes.unanswering().filter(|&neighbor| self.reach(neighbor).is_none());
        unlinked.map(|neighbor| neighbor.node).collect()
    }

    fn queue_limit(&self) -> usize {
        if self.queues_are_full { limits::CROWDED_LINK_QUEUE } else { limits::LINK_QUEUE }
    }

    pub fn send_packet(&mut self, cx: &mut Context, to: Neighbor, packet: Packet) {
        let limit = self.queue_limit();
        match self.best_mut(to) {
            Some(link) => link.queue.push_packet(cx, packet, limit),
            None => cx.discard(packet.payload, DropReason::NoRoute),
        }
    }

    /// Acknowledged, and ahead of all data.
    pub fn send(&mut self, cx: &mut Context, to: Neighbor, message: &Message) {
        self.send_extended(cx, to, message, &());
    }

    /// The same, with `extension` after the message's own fields.
    pub fn send_extended(
        &mut self,
        cx: &mut Context,
        to: Neighbor,
        message: &Message,
        extension: &impl serde::Serialize,
    ) {
        if let Some(link) = self.best_mut(to) {
            link.queue.push_message(cx, &message.emit_extended(extension));
        }
    }

    /// Whether the air budget covers a short message to `neighbor` that traffic can do without. If so, it is charged.
    pub fn afford_message(&mut self, now: Instant, neighbor: Neighbor) -> bool {
        const SHORT_MESSAGE: usize = 80;
        self.best(neighbor).map(|link| link.id).is_some_and(|id| self.afford(now, id, SHORT_MESSAGE))
    }

    /// The same for a datagram of `len` bytes. A marginal link gets none while there is a way round it.
    fn afford(&mut self, now: Instant, id: LinkId, len: usize) -> bool {
        let Some(link) = self.links.get(&id) else { return false };
        let (price, is_worthwhile) = (link.estimator.airtime().of(len), link.estimator.is_steady());
        (is_worthwhile || !self.is_two_hops_away(id.neighbor.node))
            && self.ports.get_mut(&id.interface).is_some_and(|port| port.channel.try_spend(now, price, Need::Optional))
    }

    /// Tests the link with a full-size frame, unless traffic has recently shown that such frames pass.
    pub fn verify(&mut self, now: Instant, neighbor: Neighbor) {
        let Some(link) = self.best_mut(neighbor) else { return };
        let id = link.id;
        if link.estimator.delivery.take_test(now) && self.afford(now, id, wire::MAX_DATAGRAM) {
            self.links.entry(id).and_modify(|link| link.queue.push_padding());
        }
    }

    /// The headers of the packets that stalled links hold.
    pub fn stalled_packets(&self) -> impl Iterator<Item = &PacketHeader> {
        self.links.values().filter(|link| link.reach().stalled).flat_map(|link| link.packets())
    }

    /// Takes the chosen packets off stalled links, oldest first.
    pub fn reclaim(&mut self, cx: &mut Context, chosen: impl Fn(&PacketHeader) -> bool) -> Vec<Packet> {
        let mut packets = Vec::new();
        for link in self.links.values_mut().filter(|link| link.reach().stalled) {
            let (since, taken) = (link.sender.waiting_since(), link.reclaim(&chosen));
            if let (Some(since), Some(first)) = (since, taken.first()) {
                cx.note_failover(link.id.neighbor.node, first.header.destination, since);
            }
            packets.extend(taken);
        }
        packets
    }

    /// Checks that the other neighbours still hear us, as far as the air budget goes.
    pub fn probe_all_but(&mut self, cx: &Context, heard: &[Neighbor]) {
        for id in self.links.keys().filter(|id| !heard.contains(&id.neighbor)).copied().collect::<Vec<_>>() {
            if self.afford(cx.now, id, 2 * arq::STATUS_LEN) {
                self.links.entry(id).and_modify(|link| link.sender.demand_answer(cx.now));
            }
        }
    }

    pub fn say_goodbye(&mut self, cx: &mut Context) {
        let goodbye = Message::Link(LinkMessage::Goodbye).emit();
        self.links.values_mut().for_each(|link| link.queue.push_message(cx, &goodbye));
    }

    pub fn poll_transmit(&mut self, cx: &mut Context, out: &mut Vec<u8>) -> Option<MarkedTransmit> {
        use std::ops::Bound::{Excluded, Included, Unbounded};
        out.clear();
        if let Some((transmit, datagram)) = self.loose.0.pop_front() {
            out.extend_from_slice(&datagram);
            return Some(transmit);
        }
        let mut serve =
            |(id, link): (&LinkId, &mut Settled)| Some((*id, link.poll_transmit(cx, &mut self.ports, out)?));
        let after = self.served.map_or(Unbounded, Excluded);
        let (id, transmit) = self
            .links
            .range_mut((after, Unbounded))
            .find_map(&mut serve)
            .or_else(|| self.links.range_mut((Unbounded, Included(self.served?))).find_map(&mut serve))?;
        self.served = Some(id);
        self.queues_are_full = self.links.values().map(|link| link.backlog()).sum::<usize>() > limits::ALL_LINK_QUEUES;
        Some(transmit)
    }

    pub fn deadline(&self) -> Instant {
        let links = self.links.values().map(|link| link.deadline());
        earliest(links.chain(self.ports.values().map(Port::deadline)).chain([self.handshakes.deadline()]))
    }

    /// As much of `piggyback` as fits goes in any beacon that is due.
    pub fn handle_timeout(&mut self, cx: &mut Context, piggyback: &Piggyback) {
        self.poll_links(cx);
        if self.is_beacon_due(cx.now) {
            self.carries_updates = piggyback.is_urgent();
            self.wipe_expired(cx);
        }
        self.poll_ports(cx, piggyback);
        self.handshakes.handle_timeout(cx, &mut self.ports, self.directory_digest, &mut self.loose);
    }
}
