//! The layers, connected.

mod exits;
mod government;
mod host;
mod mischief;
mod reports;

pub use self::mischief::{MessageFilter, Mischief};

use std::collections::BTreeMap;
use std::net::SocketAddr;

use self::host::{Host, Outbound};
use crate::classic::Adapter;
use crate::context::Context;
use crate::directory::Directory;
use crate::identity::{Membership, NodeId};
use crate::ip::Checksum;
use crate::link::{self, Links, Neighbor, Piggyback};
use crate::multicast::Multicast;
use crate::routing::{self, Router, Routing};
use crate::session::{self, Sessions};
use crate::survey::{Survey, Surveyed};
use crate::time::earliest;
use crate::wire::{MacAddress, Message, Packet, PacketKind, PacketTag, Record};
use crate::{
    Config, Dbm, Event, Instant, Interface, InterfaceId, MarkedTransmit, Random, Scheme, StationReading, TraceId,
    Transmit,
};

/// One member of a mesh.
///
/// After any `handle_*` call, drain [`Self::poll_delivery`], [`Self::poll_transmit`] and [`Self::poll_event`], then wait
/// for input or for [`Self::deadline`]. Giving it a batch of inputs before polling makes batches of the outputs.
pub struct Node {
    cx: Context,
    links: Links,
    router: Box<dyn Routing>,
    sessions: Sessions,
    directory: Directory,
    multicast: Multicast,
    host: Host,
    survey: Survey,
    pub(crate) mischief: Mischief,
}

impl Node {
    /// `directory` is what [`Self::export_directory`] gave in an earlier run, or nothing.
    pub fn new(now: Instant, random: Random, membership: Membership, config: Config, directory: Vec<Record>) -> Self {
        let mut cx = Context::new(now, membership, config, random);
        let directory = Directory::new(&mut cx, directory);
        let router: Box<dyn Routing> = if cx.config.scheme == Scheme::Default {
            Box::new(Router::new(&cx))
        } else {
            Box::new(Adapter::new(&mut cx))
        };
        let links = Links::new(&cx, directory.store.digest());
        let multicast = Multicast::new(&mut cx);
        Self {
            cx,
            links,
            router,
            sessions: Sessions::default(),
            directory,
            multicast,
            host: Host::default(),
            survey: Survey::default(),
            mischief: Mischief::default(),
        }
    }

    /// Gives simulated nodes one shared directory with all of them in it, as if they had met before.
    pub(crate) fn introduce(nodes: &mut [Self]) {
        let Some(first) = nodes.first() else { return };
        let mut store = (*first.directory.store).clone();
        nodes.iter().for_each(|node| assert!(store.insert(&node.cx, node.cx.profile.clone()).is_ok()));
        let store = std::sync::Arc::new(store);
        for node in nodes {
            (node.directory.store, node.links.directory_digest) = (store.clone(), store.digest());
        }
    }

    /// Runs `input` at `now`, and passes what it causes between the layers until all are quiet.
    fn step<T>(&mut self, now: Instant, input: impl FnOnce(&mut Self) -> T) -> T {
        self.cx.now = self.cx.now.max(now);
        let mut expulsions = self.directory.store.expulsions;
        let result = input(self);
        loop {
            if std::mem::replace(&mut expulsions, self.directory.store.expulsions) != expulsions {
                self.expel();
            } else if let Some(output) = self.sessions.poll_output() {
                self.after_session(output);
            } else if let Some(output) = self.router.poll_output() {
                self.after_routing(output);
            } else if let Some(output) = self.links.poll_output() {
                self.after_link(output);
            } else if let Some((packet, checksum)) = self.multicast.poll_delivery() {
                self.host.enqueue(&mut self.cx, packet, checksum);
            } else {
                return result;
            }
        }
    }

    fn after_link(&mut self, output: link::Output) {
        let Self { cx, links, router, directory, multicast, survey, mischief, .. } = self;
        match output {
            link::Output::Packet(from, packet) if packet.header.kind == PacketKind::Group => {
                self.on_group_packet(from, packet, &[]);
            }
            link::Output::BroadcastPacket(from, packet, offered) => self.on_group_packet(from, packet, &offered),
            link::Output::Recovery(from, message) => multicast.on_recovery(cx, links, from, message),
            link::Output::TreeAdverts(from, adverts) => multicast.on_adverts(cx, links, from, adverts),
            // A tree keeps its own copies, to send again over the link that replaces this one.
            link::Output::Reclaimed(packet) | link::Output::Undelivered(_, packet)
                if packet.header.kind == PacketKind::Group =>
            {
                cx.pool.recycle(packet.payload);
            }
            link::Output::Message(from, message, _) if mischief.intercepts(cx, links, from, &message) => {}
            link::Output::Packet(_, packet) if mischief.swallows(cx, &packet) => cx.pool.recycle(packet.payload),
            link::Output::Message(from, Message::Multicast(message), _) => {
                multicast.on_message(cx, links, from, message)
            }
            link::Output::Message(from, Message::Survey(message), extension) => {
                survey.on_message(cx, links, from, message, &extension)
            }
            link::Output::Packet(from, packet) => router.on_packet(cx, links, from, packet),
            link::Output::Message(from, message @ (Message::Routing(_) | Message::Classic(_)), extension) => {
                router.on_message(cx, links, from, message, &extension)
            }
            link::Output::Updates(from, updates) => {
                router.on_updates(cx, links, from, &updates, &|address| directory.store.member_with(address));
            }
            link::Output::Message(from, Message::Directory(message), _) => {
                directory.on_message(cx, links, from, message);
                self.retry_unaddressed();
            }
            link::Output::Message(_, Message::Link(_), _) => unreachable!("the link layer keeps its own messages"),
            link::Output::Up(neighbor, profile) => {
                directory.on_neighbor_up(cx, links, neighbor, profile.map(|it| *it));
                router.on_neighbor_up(cx, links, neighbor);
                multicast.on_neighbor_up(cx, links, neighbor);
                self.retry_unaddressed();
            }
            link::Output::Down(neighbor) => {
                directory.on_neighbor_down(neighbor);
                router.on_neighbor_down(cx, links, neighbor);
                multicast.on_neighbor_down(cx, links, neighbor);
            }
            link::Output::Notice(record) => directory.learn(cx, links, *record),
            link::Output::ReachChanged => {
                router.on_reach_changed(cx, links);
                multicast.on_reach_changed(cx, links);
            }
            link::Output::Reclaimed(packet) => router.on_reclaimed(cx, links, packet),
            link::Output::Undelivered(neighbor, packet) => router.on_undelivered(cx, links, neighbor, packet),
        }
    }

    fn on_group_packet(&mut self, from: Neighbor, packet: Packet, offered: &[PacketTag]) {
        let Self { cx, links, directory, multicast, .. } = self;
        match host::check_group_packet(cx, &directory.store, &packet) {
            Ok((address, class)) => {
                multicast.on_packet(cx, links, from, address, class, packet);
                multicast.on_latest(cx, links, from, address, offered);
            }
            Err(reason) => cx.discard(packet.payload, reason),
        }
    }

    fn after_routing(&mut self, output: routing::Output) {
        match output {
            routing::Output::Deliver(packet) => self.sessions.receive(&mut self.cx, &self.directory.store, packet),
            routing::Output::Unreachable(destination, packets) => {
                packets.into_iter().for_each(|packet| self.sessions.take_back(packet));
                self.sessions.give_up(destination);
            }
        }
    }

    fn after_session(&mut self, output: session::Output) {
        let Self { cx, links, router, sessions, directory, host, .. } = self;
        match output {
            session::Output::Send { packet, redundant } => router.originate(cx, links, packet, redundant),
            session::Output::Deliver(packet) => host.deliver(cx, &directory.store, sessions, packet),
            session::Output::Refused(packet) => host.refuse(cx, packet),
            session::Output::Unanswered(peer) => router.on_unanswered(cx, links, peer),
            session::Output::Learned(profile) => directory.learn(cx, links, *profile),
        }
    }

    fn retry_unaddressed(&mut self) {
        self.host.retry(&mut self.cx, &self.directory.store, &mut self.sessions);
    }

    /// Keys and paths that exist keep the settings that they were made with, and the scheme cannot change.
    pub fn set_config(&mut self, config: Config) {
        self.cx.config = Config { scheme: self.cx.config.scheme, ..config };
    }

    pub fn set_interface(&mut self, now: Instant, interface: Interface) {
        self.step(now, |node| node.links.set_interface(&mut node.cx, interface));
    }

    /// Like [`Self::note_stations`], for a driver that reads only the signals of the stations heard since the last call.
    pub fn note_signals(&mut self, now: Instant, interface: InterfaceId, signals: &BTreeMap<MacAddress, Dbm>) {
        let reading = |(&mac, &signal)| StationReading { signal: Some(signal), ..StationReading::new(mac) };
        self.note_stations(now, interface, &signals.iter().map(reading).collect::<Vec<_>>());
    }

    /// What a Wi-Fi interface's driver says of its stations. Call once a second, even with no readings: that is how the
    /// node knows that the interface is a radio.
    pub fn note_stations(&mut self, now: Instant, interface: InterfaceId, readings: &[StationReading]) {
        self.step(now, |node| node.links.note_stations(&mut node.cx, interface, readings));
    }

    /// The speed at which a cable runs, if the host knows it. It is only shown, in [`Self::link_estimates`].
    pub fn note_speed(&mut self, interface: InterfaceId, mbps: Option<f32>) {
        self.links.note_speed(interface, mbps);
    }

    /// The distant peers to call, on [`InterfaceId::DISTANT`].
    pub fn set_peers(&mut self, mut peers: Vec<SocketAddr>) {
        peers.truncate(crate::limits::PEERS);
        self.links.peers = peers;
    }

    pub fn remove_interface(&mut self, now: Instant, interface: InterfaceId) {
        self.step(now, |node| node.links.remove_interface(&mut node.cx, interface));
    }

    /// One UDP payload, which is decrypted in place.
    pub fn handle_datagram(&mut self, now: Instant, interface: InterfaceId, from: SocketAddr, datagram: &mut [u8]) {
        self.step(now, |node| {
            node.links.handle_datagram(&mut node.cx, &*node.directory.store, interface, from, datagram)
        });
    }

    /// One IP packet from the host, best in a buffer from [`Self::buffer`].
    pub fn handle_packet(&mut self, now: Instant, packet: Vec<u8>, checksum: Checksum) {
        self.step(now, |Self { cx, links, sessions, directory, multicast, host, .. }| {
            match host::classify(cx, &directory.store, &packet) {
                Ok(Outbound::Unicast(ip)) => host.send(cx, directory, sessions, &ip, packet, checksum),
                Ok(Outbound::Group(ip, class)) => multicast.send(cx, links, &ip, class, packet, checksum),
                Ok(Outbound::Local(records)) => {
                    records.into_iter().for_each(|(group, interest)| multicast.on_report(cx, links, group, interest));
                    cx.pool.recycle(packet);
                }
                Err(reason) => cx.discard(packet, reason),
            }
        });
    }

    /// Call when the host's interface has been made anew, which ends its memberships without a report.
    pub fn doubt_memberships(&mut self, now: Instant) {
        self.step(now, |node| node.multicast.doubt_memberships(now));
    }

    /// Harmless before the deadline.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.step(now, Self::poll_links);
        self.step(now, |Self { cx, links, router, sessions, directory, multicast, host, survey, .. }| {
            survey.handle_timeout(cx, links, multicast);
            directory.handle_timeout(cx, links);
            router.handle_timeout(cx, links);
            multicast.handle_timeout(cx, links);
            sessions.handle_timeout(cx);
            host.handle_timeout(cx, &directory.store, sessions);
        });
        // The layers above may have asked for a probe or a handshake at once.
        if self.links.deadline() <= self.cx.now {
            self.step(now, Self::poll_links);
        }
    }

    fn poll_links(&mut self) {
        let Self { cx, links, router, directory, multicast, .. } = self;
        let mut piggyback = Piggyback::default();
        if links.is_beacon_due(cx.now) {
            piggyback.updates = router.updates(cx, links, &|address| directory.store.member_with(address));
            piggyback.trees = multicast.adverts(cx, links);
        }
        links.handle_timeout(cx, &piggyback);
    }

    pub fn deadline(&self) -> Instant {
        let Self { links, router, sessions, directory, multicast, host, survey, .. } = self;
        earliest([
            survey.deadline(),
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
        self.poll_marked_transmit(now, out).map(|marked| marked.transmit)
    }

    /// The same, with the DSCP that suits the packets in the datagrams.
    pub fn poll_marked_transmit(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<MarkedTransmit> {
        self.cx.now = self.cx.now.max(now);
        self.links.poll_transmit(&mut self.cx, out)
    }

    /// An IP packet for the host. Give the buffer back through [`Self::recycle`].
    pub fn poll_delivery(&mut self) -> Option<(Vec<u8>, Checksum)> {
        self.host.poll_delivery()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.events.pop_front()
    }

    pub fn buffer(&mut self) -> Vec<u8> {
        self.cx.pool.take()
    }

    pub fn recycle(&mut self, buffer: Vec<u8>) {
        self.cx.pool.recycle(buffer);
    }

    /// The result comes as [`Event::Traced`]. `None` if too many are running, or the scheme has none.
    pub fn trace(&mut self, now: Instant, destination: NodeId) -> Option<TraceId> {
        self.step(now, |node| node.router.trace(&mut node.cx, &mut node.links, destination))
    }

    /// Asks every member what it sees, and for its place on the trees of `groups`. Answers take under a second.
    pub fn survey(&mut self, now: Instant, groups: Vec<std::net::IpAddr>) {
        self.step(now, |node| node.survey.start(&mut node.cx, groups));
    }

    /// Each member's latest answer to [`Self::survey`].
    pub fn surveyed(&self) -> impl Iterator<Item = &Surveyed> {
        self.survey.results.values()
    }

    /// Tells neighbours that we are going, so that they need not find out. Poll for the datagrams once more.
    pub fn say_goodbye(&mut self, now: Instant) {
        self.step(now, |node| node.links.say_goodbye(&mut node.cx));
    }

    /// Keeps `body` in the directory under our key. Slot 0 is the profile, and an empty body says nothing.
    pub fn publish(&mut self, now: Instant, slot: u8, body: Vec<u8>) {
        assert_ne!(slot, crate::wire::Profile::SLOT);
        self.step(now, |node| node.directory.publish(&mut node.cx, &mut node.links, slot, body));
    }
}
