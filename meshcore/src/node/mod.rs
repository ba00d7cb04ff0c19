//! [`Node`], which owns the layers and connects them.

mod admin;
mod classify;
mod devices;
mod flows;
mod gateway_trial;
mod gateways;
mod host;
mod injection;
mod layers;
mod outside;
mod reports;
mod shaper;

use std::net::SocketAddr;
use std::vec::Drain;

use self::classify::{Outbound, classify};
use self::host::Host;
use crate::directory::Directory;
use crate::identity::{Membership, NodeId};
use crate::ip::Checksum;
use crate::link::{Links, Piggyback};
use crate::multicast::Multicast;
use crate::presence::Presences;
use crate::shared::context::Context;

use crate::base::time::earliest;
use crate::routing::{Router, Routing};
use crate::session::{Plain, Sessions};
use crate::topology::{TopologyQueries, TopologyResult};
use crate::wire::Record;
use crate::{
    Config, Event, Instant, Interface, InterfaceId, Random, Scheme, StationReading, TraceId,
    Transmit,
};

/// One member of a mesh.
///
/// After any `handle_*` call, drain [`Self::poll_delivery`], [`Self::poll_transmit`] and
/// [`Self::poll_event`], then wait for input or for [`Self::deadline`]. Giving it a batch of inputs
/// before polling makes batches of the outputs.
pub struct Node {
    cx: Context,
    links: Links,
    router: Box<dyn Routing>,
    sessions: Sessions,
    directory: Directory,
    multicast: Multicast,
    host: Host,
    topology: TopologyQueries,
    presences: Presences,
}

impl Node {
    /// Starts a node that routes by meshd's own scheme, whatever `config` names. `directory` is what
    /// [`Self::export_directory`] gave in an earlier run, or nothing.
    pub fn new(
        now: Instant,
        random: Random,
        membership: Membership,
        config: Config,
        directory: Vec<Record>,
    ) -> Self {
        let scheme = Scheme::Default;
        let cx = Context::new(now, membership, Config { scheme, ..config }, random);
        Self::with_router(cx, directory, |cx| Box::new(Router::new(cx)))
    }

    pub(crate) fn with_router(
        mut cx: Context,
        directory: Vec<Record>,
        router: fn(&mut Context) -> Box<dyn Routing>,
    ) -> Self {
        let now = cx.now;
        let directory = Directory::new(&mut cx, directory);
        let router = router(&mut cx);
        let links = Links::new(&cx);
        let multicast = Multicast::new(&mut cx);
        Self {
            cx,
            links,
            router,
            sessions: Sessions::default(),
            directory,
            multicast,
            host: Host::default(),
            topology: TopologyQueries::new(now),
            presences: Presences::new(now),
        }
    }

    /// Gives simulated nodes one shared directory with all of them in it, as if they had met
    /// before.
    pub(crate) fn introduce(nodes: &mut [Self]) {
        let Some(first) = nodes.first() else { return };
        let mut store = (*first.directory.store).clone();
        for node in nodes.iter() {
            assert!(store.insert(&node.cx, node.cx.profile.clone()).is_ok());
        }
        let store = std::sync::Arc::new(store);
        for node in nodes {
            node.directory.store = store.clone();
        }
    }

    /// Replaces the settings. Existing keys and paths keep those that they were made with, and the
    /// scheme cannot change.
    pub fn set_config(&mut self, config: Config) {
        self.cx.config = Config {
            scheme: self.cx.config.scheme,
            ..config
        };
    }

    /// Adds an interface, or takes up a change to one.
    pub fn set_interface(&mut self, now: Instant, interface: Interface) {
        self.step(now, |node| {
            node.links.set_interface(&mut node.cx, interface)
        });
    }

    /// What a Wi-Fi interface's driver says of its stations. Call once a second, even with no
    /// readings: that is how the node knows that the interface is a radio.
    pub fn note_stations(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        readings: &[StationReading],
    ) {
        self.step(now, |node| {
            node.links.note_stations(&mut node.cx, interface, readings)
        });
    }

    /// The speed at which a cable runs, if the host knows it. It is only shown, in
    /// [`Self::links`].
    pub fn note_speed(&mut self, interface: InterfaceId, mbps: Option<f32>) {
        self.links.interfaces.note_speed(interface, mbps);
    }

    /// The distant peers to call, on [`InterfaceId::DISTANT`].
    pub fn set_peers(&mut self, peers: Vec<SocketAddr>) {
        self.links.set_peers(peers);
    }

    /// Removes an interface and its links.
    pub fn remove_interface(&mut self, now: Instant, interface: InterfaceId) {
        self.step(now, |node| {
            node.links.remove_interface(&mut node.cx, interface)
        });
    }

    /// Takes one UDP payload from the network, and decrypts it in place.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        from: SocketAddr,
        datagram: &mut [u8],
    ) {
        self.handle_datagrams(now, interface, from, &mut [datagram]);
    }

    /// The same for a broadcast with the `stamp` of its arrival, on any clock. The gaps between
    /// broadcasts measure the channel, and `now` would add a busy host's own delays to them.
    pub fn handle_broadcast(
        &mut self,
        now: Instant,
        stamp: std::time::Duration,
        interface: InterfaceId,
        from: SocketAddr,
        datagram: &mut [u8],
    ) {
        self.cx.stamp = Some(Instant::from_origin(stamp));
        self.handle_datagram(now, interface, from, datagram);
        self.cx.stamp = None;
    }

    /// Takes datagrams that came one after another from one address, which costs less than a call
    /// for each.
    pub fn handle_datagrams(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        from: SocketAddr,
        mut datagrams: &mut [&mut [u8]],
    ) {
        while !datagrams.is_empty() {
            let taken = self.step(now, |node| {
                let store = &*node.directory.store;
                (node.links).handle_run(&mut node.cx, store, interface, from, datagrams)
            });
            datagrams = &mut datagrams[taken..];
        }
    }

    /// Takes one IP packet from the host, best in a buffer from [`Self::buffer`].
    pub fn handle_packet(&mut self, now: Instant, packet: Vec<u8>, checksum: Checksum) {
        self.step(now, |node| {
            node.send(packet, checksum, &mut Vec::new().drain(..))
        });
    }

    /// The same for all of `packets`, which it empties. That costs less than a call for each if
    /// they are of one flow.
    pub fn handle_packets(&mut self, now: Instant, packets: &mut Vec<Vec<u8>>, checksum: Checksum) {
        let mut packets = packets.drain(..);
        while let Some(packet) = packets.next() {
            self.step(now, |node| node.send(packet, checksum, &mut packets));
        }
    }

    /// Sends `packet`, and perhaps some of the `later` ones with it.
    fn send(&mut self, packet: Vec<u8>, checksum: Checksum, later: &mut Drain<'_, Vec<u8>>) {
        let Self {
            cx,
            links,
            sessions,
            directory,
            multicast,
            host,
            ..
        } = self;
        match classify(cx, &directory.store, &packet) {
            Ok(Outbound::Unicast(ip)) => {
                let mtu = cx.config.scheme.mtu();
                let follows = |next: &Vec<u8>| next.len() <= mtu && ip.is_continued_by(next);
                let run = [&packet]
                    .into_iter()
                    .chain(later.as_slice().iter().take_while(|next| follows(next)));
                let flow = host.flows.label(cx.now, &ip, run.map(Vec::len));
                let followers = std::iter::from_fn(|| {
                    (later.as_slice().first().is_some_and(follows)).then(|| later.next())?
                });
                let plain = Plain::of_ip(&cx.config, &ip, flow, packet, checksum);
                host.send(cx, directory, sessions, &ip, plain, followers)
            }
            Ok(Outbound::Group(ip, class)) => {
                let flow = host.flows.label(cx.now, &ip, [packet.len()].into_iter());
                multicast.send(cx, links, (ip.destination, flow), class, packet, checksum)
            }
            Ok(Outbound::Local(records)) => {
                for (group, interest) in records {
                    multicast.on_report(cx, links, group, interest);
                }
                cx.pool.recycle(packet);
            }
            Err(reason) => cx.discard(packet, reason),
        }
    }

    /// Call when the host's interface has been made anew, which ends its memberships without a
    /// report.
    pub fn doubt_memberships(&mut self, now: Instant) {
        self.step(now, |node| node.multicast.doubt_memberships(now));
    }

    /// Runs the timers that are due. Calling it before [`Self::deadline`] is harmless.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.step(now, Self::poll_links);
        self.step(
            now,
            |Self {
                 cx,
                 links,
                 router,
                 sessions,
                 directory,
                 multicast,
                 host,
                 topology,
                 presences,
                 ..
             }| {
                topology.handle_timeout(cx, links, multicast, presences);
                directory.handle_timeout(cx, links);
                router.handle_timeout(cx, links);
                multicast.handle_timeout(cx, links);
                sessions.handle_timeout(cx);
                host.handle_timeout(cx, &directory.store, sessions);
            },
        );
        // The layers above may have asked for a probe or a handshake at once.
        if self.links.deadline() <= self.cx.now {
            self.step(now, Self::poll_links);
        }
    }

    fn poll_links(&mut self) {
        let Self {
            cx,
            links,
            router,
            directory,
            multicast,
            presences,
            ..
        } = self;
        let mut piggyback = Piggyback::default();
        if links.interfaces.is_beacon_due(cx.now) {
            piggyback.updates =
                router.updates(cx, links, &|address| directory.store.member_with(address));
            piggyback.trees = multicast.adverts(cx, links);
            piggyback.heartbeats = presences.heartbeats(cx, links);
            piggyback.urgent_heartbeat = presences.urgent_position(cx.now);
            links
                .discovery
                .note_reach(|node| presences.of(cx.now, node).reachable);
        }
        links.handle_timeout(cx, directory.store.digest(), &piggyback);
    }

    /// When [`Self::handle_timeout`] should next be called.
    pub fn deadline(&self) -> Instant {
        let Self {
            links,
            router,
            sessions,
            directory,
            multicast,
            host,
            topology,
            ..
        } = self;
        earliest([
            topology.deadline(),
            links.deadline(),
            router.deadline(),
            sessions.deadline(),
            directory.deadline(),
            multicast.deadline(),
            host.deadline(),
        ])
    }

    /// Replaces the content of `out` with datagrams for one address.
    pub fn poll_transmit(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<Transmit> {
        self.cx.now = self.cx.now.max(now);
        self.links.poll_transmit(&mut self.cx, out)
    }

    /// An address to which the host should send one datagram from its port for distant peers, with
    /// a hop limit of 2. That opens our own NAT for hole punching, and does not reach the other's.
    pub fn poll_nat_opening(&mut self) -> Option<SocketAddr> {
        self.links.poll_nat_opening()
    }

    /// An IP packet for the host. Give the buffer back through [`Self::recycle`].
    pub fn poll_delivery(&mut self) -> Option<(Vec<u8>, Checksum)> {
        self.host.poll_delivery()
    }

    /// The next event, if there is one.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.events.pop_front()
    }

    /// An empty buffer with room for any packet.
    pub fn buffer(&mut self) -> Vec<u8> {
        self.cx.pool.take()
    }

    /// Takes a buffer back for reuse.
    pub fn recycle(&mut self, buffer: Vec<u8>) {
        self.cx.pool.recycle(buffer);
    }

    /// The result comes as [`Event::Traced`]. `None` if too many are running, or the scheme has
    /// none.
    pub fn trace(&mut self, now: Instant, destination: NodeId) -> Option<TraceId> {
        self.step(now, |node| {
            node.router
                .trace(&mut node.cx, &mut node.links, destination)
        })
    }

    /// Asks every member what it sees, and for its place on the trees of `groups`. Answers take
    /// under a second.
    pub fn query_topology(&mut self, now: Instant, groups: Vec<std::net::IpAddr>) {
        self.step(now, |node| node.topology.start(&mut node.cx, groups));
    }

    /// Each member's latest answer to [`Self::query_topology`].
    pub fn topology(&self) -> impl Iterator<Item = &TopologyResult> {
        self.topology.results.values()
    }

    /// Sets what this host's topology reports say of its machine.
    pub fn set_health(&mut self, health: crate::Health) {
        self.topology.health = health;
    }

    /// Takes `member` out of reach without the usual timeout, because a topology query that began
    /// `at` that time has shown that no path leads to it. Later word of it overrides this.
    pub fn note_no_path(&mut self, member: NodeId, at: Instant) {
        self.presences.on_no_path(member, at);
    }

    /// Asks for another name, which the driver must save in the membership. Other members refuse a
    /// host that gives up the name for which its invite was made.
    pub fn rename(&mut self, now: Instant, name: crate::identity::Name) {
        self.cx.membership.name = name;
        self.step(now, |node| {
            node.directory
                .republish_profile(&mut node.cx, &mut node.links)
        });
    }

    /// Tells neighbours that we are going, so that they need not find out. Poll for the datagrams
    /// once more.
    pub fn say_goodbye(&mut self, now: Instant) {
        self.step(now, |node| node.links.say_goodbye(&mut node.cx));
    }

    /// Keeps `body` in the directory under our key. Slot 0 is the profile, and an empty body says
    /// nothing.
    pub fn publish(&mut self, now: Instant, slot: u8, body: Vec<u8>) {
        assert_ne!(slot, crate::wire::Profile::SLOT);
        self.step(now, |node| {
            node.directory
                .publish(&mut node.cx, &mut node.links, slot, body)
        });
    }
}
