//! Neighbours: finding them, sharing keys with them, and getting frames to them or finding out
//! quickly that we cannot.
//!
//! `neighbor` makes and ends links, `estimator` measures each of them, and `channel` measures each
//! interface. `scheduler` decides what goes next, `arq` carries frames across one link, `flood`
//! reaches all neighbours, and `group_send` gets a group packet to some. The layers above see only
//! [`Links`] and a [`crate::shared::budget::Budget`].

mod airtime;
mod arq;
mod cached;
mod channel;
mod estimator;
mod flood;
mod fragment;
mod frame;
mod group_send;
mod hole_punching;
mod interface;
mod interfaces;
mod neighbor;
mod peer;
mod receive;
mod recovery;
mod report;
mod scheduler;
mod strangers;
mod table;
mod traffic;
mod transmit;

pub use channel::{Dbm, StationReading};
pub(crate) use group_send::{GroupSend, Recovery};
pub use interface::{Interface, InterfaceId};
pub use report::LinkReport;
pub use transmit::Transmit;

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use self::channel::{Channel, Need};
use self::hole_punching::HolePunching;
use self::interface::InterfaceState;
use self::interfaces::Interfaces;
use self::neighbor::{Discovery, Handshakes};
use self::peer::Link;
use self::strangers::Strangers;
pub(crate) use self::table::LinkTable;
use self::transmit::{Outbox, UnreliableQueue};
use crate::base::time::earliest;
use crate::identity::NodeId;
use crate::shared::context::Context;
use crate::shared::run::Run;
use crate::tuning::presence::HEARTBEATS_PER_BEACON;
use crate::wire::{
    self, BootId, Cost, Digest, Heartbeats, LinkMessage, Message, Packet, PacketTag, Record,
    RouteUpdate, TreeAdvert,
};
use crate::{DropReason, Instant, limits};

/// One run of a neighbouring node. After a restart it counts as another neighbour, because it has
/// forgotten the feasibility distances that kept the paths through it free of loops.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Neighbor {
    /// The member's id.
    pub node: NodeId,
    /// The random id of this run.
    pub boot: BootId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct LinkId {
    neighbor: Neighbor,
    interface: InterfaceId,
    /// Tells apart a neighbour's ports on one LAN. A distant neighbour has one link wherever it
    /// calls from.
    remote: IpAddr,
}

impl LinkId {
    fn new(neighbor: Neighbor, at: Endpoint) -> Self {
        Self {
            neighbor,
            interface: at.interface,
            remote: at.origin(),
        }
    }

    fn all_of_node(node: NodeId) -> RangeInclusive<Self> {
        let [first, last] = [0, 0xff].map(|byte| {
            Self::all_of(Neighbor {
                node,
                boot: BootId([byte; 6]),
            })
        });
        *first.start()..=*last.end()
    }

    fn all_of(neighbor: Neighbor) -> RangeInclusive<Self> {
        let first = Self {
            neighbor,
            interface: InterfaceId(0),
            remote: [0; 4].into(),
        };
        first..=Self {
            neighbor,
            interface: InterfaceId(u32::MAX),
            remote: [0xff; 16].into(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Endpoint {
    interface: InterfaceId,
    address: SocketAddr,
}

impl Endpoint {
    fn is_distant(&self) -> bool {
        self.interface == InterfaceId::DISTANT
    }

    /// The address that masked datagrams from here are bound to. NAT leaves a distant sender unable
    /// to know its own.
    fn origin(&self) -> IpAddr {
        if self.is_distant() {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            self.address.ip()
        }
    }
}

/// The IP version that a distant neighbour's datagrams travel in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Family {
    Ipv6,
    Ipv4,
}

impl Family {
    /// IPv6 comes first, since it meets no NAT.
    const ALL: [Self; 2] = [Self::Ipv6, Self::Ipv4];

    fn of(address: SocketAddr) -> Self {
        Self::ALL[usize::from(address.ip().to_canonical().is_ipv4())]
    }
}

/// How a neighbour can be reached now. Ordered from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Reach {
    /// It has stopped acknowledging, and may or may not come back.
    pub stalled: bool,
    pub cost: Cost,
}

/// What the link layer hands up.
pub(crate) enum Output {
    /// With its profile, if it showed one.
    Up(Neighbor, Option<Box<Record>>),
    Down(Neighbor),
    /// It is shutting down.
    Goodbye(NodeId),
    /// A hello has come over a link that works.
    Hello(NodeId, Heartbeats),
    /// What a member gives as its reason for refusing us, or in answer to our refusing it.
    Notice(Endpoint, Box<Record>),
    /// The profile of a host that was not admitted to a link.
    Refused(Endpoint, Box<Record>),
    /// Some link stalled or resumed.
    ReachChanged,
    Message(Neighbor, Message),
    Updates(Neighbor, Vec<RouteUpdate>),
    /// They replace the neighbour's earlier ones.
    TreeAdverts(Neighbor, Vec<TreeAdvert>),
    Introduction(Neighbor, wire::Introduction),
    Packets(Neighbor, Run),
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
    /// Those of every member.
    pub heartbeats: Heartbeats,
    /// The position of one that should not wait for its turn.
    pub urgent_heartbeat: Option<usize>,
}

impl Piggyback {
    fn heartbeats_for(&self, turn: usize) -> Heartbeats {
        match self.urgent_heartbeat {
            Some(position) => self.heartbeats.including(position, HEARTBEATS_PER_BEACON),
            None => self.heartbeats.part(turn, HEARTBEATS_PER_BEACON),
        }
    }
    /// Whether traffic depends on its being fresh.
    fn is_urgent(&self) -> bool {
        !self.updates.is_empty() || self.trees.iter().any(|tree| tree.is_busy)
    }
}

/// The parts of the link layer, and the steps that take several of them.
pub(crate) struct Links {
    pub interfaces: Interfaces,
    pub table: LinkTable,
    pub discovery: Discovery,
    pub strangers: Strangers,
    handshakes: Handshakes,
    /// Distant peers that get our beacons whether or not they answer.
    peers: Vec<SocketAddr>,
    punching: HolePunching,
    outbox: Outbox,
    outputs: VecDeque<Output>,
}

impl Links {
    pub fn new(cx: &Context) -> Self {
        Self {
            interfaces: Interfaces::default(),
            table: LinkTable::default(),
            discovery: Discovery::default(),
            strangers: Strangers::default(),
            handshakes: Handshakes::new(cx),
            peers: Vec::new(),
            punching: HolePunching::default(),
            outbox: Outbox::default(),
            outputs: VecDeque::new(),
        }
    }

    /// The longest of our usual pauses between beacons, and of those that neighbours announce.
    pub fn beacon_interval(&self) -> Duration {
        let intervals = self
            .interfaces
            .values()
            .map(|iface| iface.beacon_interval());
        let announced = self
            .table
            .active
            .values()
            .map(|link| link.estimator.delivery.hello_interval());
        intervals.chain(announced).max().unwrap_or_default()
    }

    pub fn unresponsive(&self) -> Vec<NodeId> {
        let unlinked = self
            .handshakes
            .unresponsive()
            .filter(|&neighbor| self.table.reach(neighbor).is_none());
        unlinked.map(|neighbor| neighbor.node).collect()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Removes the outputs that `is_taken` picks. It may send messages meanwhile.
    pub fn intercept_outputs(&mut self, mut is_taken: impl FnMut(&mut Self, &Output) -> bool) {
        let mut outputs = std::mem::take(&mut self.outputs);
        outputs.retain(|output| !is_taken(self, output));
        outputs.append(&mut self.outputs);
        self.outputs = outputs;
    }

    /// Replaces the distant peers that get our beacons.
    pub fn set_peers(&mut self, mut peers: Vec<SocketAddr>) {
        peers.truncate(limits::PEERS);
        self.peers = peers;
    }

    fn with_channel(&mut self, id: LinkId) -> Option<(&mut Link, &mut Channel)> {
        Some((
            self.table.active.get_mut(&id)?,
            &mut self.interfaces.get_mut(&id.interface)?.channel,
        ))
    }

    pub fn send_packet(&mut self, cx: &mut Context, to: Neighbor, packet: Packet) {
        self.send_run(cx, to, packet.into());
    }

    pub fn send_run(&mut self, cx: &mut Context, to: Neighbor, run: Run) {
        let limit = self.outbox.queue_limit();
        self.punching.note_use(cx.now, to.node);
        match self.table.best_mut(to) {
            Some(link) => link.queue.push_run(cx, run, limit),
            None => run.discard(cx, DropReason::NoRoute),
        }
    }

    /// Acknowledged, and ahead of all data.
    pub fn send(&mut self, cx: &mut Context, to: Neighbor, message: &Message) {
        if let Some(link) = self.table.best_mut(to) {
            link.queue.push_message(cx, &message.emit());
        }
    }

    /// Whether the air budget covers a short message to `neighbor` that traffic can do without. If
    /// so, it is charged.
    pub fn afford_message(&mut self, now: Instant, neighbor: Neighbor) -> bool {
        const SHORT_MESSAGE: usize = 80;
        self.table
            .best(neighbor)
            .map(|link| link.id)
            .is_some_and(|id| self.afford(now, id, SHORT_MESSAGE))
    }

    /// The same for a datagram of `len` bytes. A marginal link gets none while there is a way round
    /// it.
    fn afford(&mut self, now: Instant, id: LinkId, len: usize) -> bool {
        let Some(link) = self.table.active.get(&id) else {
            return false;
        };
        let price = link.estimator.airtime().of(len);
        let is_worthwhile = link.estimator.is_steady();
        (is_worthwhile || !self.table.is_two_hops_away(id.neighbor.node))
            && self
                .interfaces
                .get_mut(&id.interface)
                .is_some_and(|iface| iface.channel.try_spend(now, price, Need::Optional))
    }

    /// Tests the link with a full-size frame, unless traffic has recently shown that such frames
    /// pass.
    pub fn verify(&mut self, now: Instant, neighbor: Neighbor) {
        let Some(link) = self.table.best_mut(neighbor) else {
            return;
        };
        let id = link.id;
        if link.estimator.delivery.take_test(now) && self.afford(now, id, wire::MAX_DATAGRAM) {
            self.table
                .active
                .entry(id)
                .and_modify(|link| link.queue.push_padding());
        }
    }

    /// Checks that the other neighbours still hear us, as far as the air budget goes.
    pub fn probe_all_but(&mut self, cx: &Context, heard: &[Neighbor]) {
        for id in self
            .table
            .active
            .keys()
            .filter(|id| !heard.contains(&id.neighbor))
            .copied()
            .collect::<Vec<_>>()
        {
            if self.afford(cx.now, id, 2 * arq::STATUS_LEN) {
                self.table
                    .active
                    .entry(id)
                    .and_modify(|link| link.sender.start_probing(cx.now));
            }
        }
    }

    /// Shows `record` to a host that we have no link with. Returns whether the rate allowed that.
    pub fn send_notice(&mut self, cx: &mut Context, to: Endpoint, record: &Record) -> bool {
        let iface = self.interfaces.get(&to.interface);
        let notice = iface.and_then(|iface| self.handshakes.notice(cx, iface, record));
        notice
            .map(|notice| self.outbox.unreliable.push(cx, to, notice))
            .is_some()
    }

    /// The same, and lets that host's next beacon start a handshake.
    pub fn answer_notice(&mut self, cx: &mut Context, to: Endpoint, record: &Record) {
        if self.send_notice(cx, to, record) {
            self.handshakes.forget(to);
        }
    }

    /// Lets the next beacons start the handshakes that were refused.
    pub fn retry_handshakes(&mut self) {
        self.handshakes.forget_failed();
    }

    pub fn say_goodbye(&mut self, cx: &mut Context) {
        let goodbye = Message::Link(LinkMessage::Goodbye { is_leaving: true }).emit();
        for link in self.table.active.values_mut() {
            link.queue.push_message(cx, &goodbye);
        }
    }

    pub fn deadline(&self) -> Instant {
        let links = self.table.active.values().map(|link| link.deadline());
        earliest(
            links
                .chain(self.interfaces.values().map(InterfaceState::deadline))
                .chain([self.handshakes.deadline(), self.punching.deadline()]),
        )
    }

    /// Runs the timers that are due. A beacon that goes now shows the `directory`'s digest, and as
    /// much of `piggyback` as fits.
    pub fn handle_timeout(&mut self, cx: &mut Context, directory: Digest, piggyback: &Piggyback) {
        self.poll_links(cx);
        if self.interfaces.is_beacon_due(cx.now) {
            self.discovery.carries_updates = piggyback.is_urgent();
            self.wipe_expired(cx);
        }
        self.poll_interfaces(cx, directory, piggyback);
        self.poll_punching(cx);
        self.handshakes.handle_timeout(
            cx,
            &mut self.interfaces,
            directory,
            &mut self.outbox.unreliable,
        );
    }
}
