//! Passing each layer's outputs to the layer that they are for.

use super::Node;
use super::host;
use crate::Instant;
use crate::link::{self, Neighbor};
use crate::routing;
use crate::session::{self};
use crate::wire::{Message, Packet, PacketKind, PacketTag};

impl Node {
    /// Runs `input` at `now`, and passes what it causes between the layers until all are quiet.
    pub(super) fn step<T>(&mut self, now: Instant, input: impl FnOnce(&mut Self) -> T) -> T {
        self.cx.now = self.cx.now.max(now);
        let mut enforced = self.directory.store.revocations;
        let result = input(self);
        loop {
            if enforced != self.directory.store.revocations {
                enforced = self.directory.store.revocations;
                self.enforce_revocations();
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
        let Self {
            cx,
            links,
            router,
            directory,
            multicast,
            ..
        } = self;
        match output {
            link::Output::Packet(from, packet) if packet.header.kind == PacketKind::Group => {
                self.on_group_packet(from, packet, &[]);
            }
            link::Output::BroadcastPacket(from, packet, offered) => {
                self.on_group_packet(from, packet, &offered)
            }
            link::Output::Recovery(from, message) => {
                multicast.on_recovery(cx, links, from, message)
            }
            link::Output::TreeAdverts(from, adverts) => {
                multicast.on_adverts(cx, links, from, adverts)
            }
            // A tree keeps its own copies, to send again over the link that replaces this one.
            link::Output::Reclaimed(packet) | link::Output::Undelivered(_, packet)
                if packet.header.kind == PacketKind::Group =>
            {
                cx.pool.recycle(packet.payload);
            }

            link::Output::Message(from, message, extension) => {
                self.on_message(from, message, &extension)
            }
            link::Output::Packet(from, packet) => router.on_packet(cx, links, from, packet),

            link::Output::Updates(from, updates) => {
                router.on_updates(cx, links, from, &updates, &|address| {
                    directory.store.member_with(address)
                });
            }

            link::Output::Up(neighbor, profile) => {
                directory.on_neighbor_up(cx, links, neighbor, profile.map(|boxed| *boxed));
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
            link::Output::Undelivered(neighbor, packet) => {
                router.on_undelivered(cx, links, neighbor, packet)
            }
        }
    }

    /// Gives a control message to the layer that it is for.
    fn on_message(&mut self, from: Neighbor, message: Message, extension: &[u8]) {
        let Self {
            cx,
            links,
            router,
            directory,
            multicast,
            topology,
            ..
        } = self;
        match message {
            Message::Routing(_) | Message::Classic(_) => {
                router.on_message(cx, links, from, message, extension)
            }
            Message::Multicast(message) => multicast.on_message(cx, links, from, message),
            Message::Survey(message) => topology.on_message(cx, links, from, message, extension),
            Message::Directory(message) => {
                directory.on_message(cx, links, from, message);
                self.retry_unaddressed();
            }
            Message::Link(_) => unreachable!("the link layer keeps its own messages"),
        }
    }

    fn on_group_packet(&mut self, from: Neighbor, packet: Packet, offered: &[PacketTag]) {
        let Self {
            cx,
            links,
            directory,
            multicast,
            ..
        } = self;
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
            routing::Output::Deliver(packet) => {
                self.sessions
                    .receive(&mut self.cx, &self.directory.store, packet)
            }
            routing::Output::Unreachable(destination, packets) => {
                for packet in packets {
                    self.sessions.take_back(packet);
                }
                self.sessions.give_up(destination);
            }
        }
    }

    fn after_session(&mut self, output: session::Output) {
        let Self {
            cx,
            links,
            router,
            sessions,
            directory,
            host,
            ..
        } = self;
        match output {
            session::Output::Send { packet, redundant } => {
                router.originate(cx, links, packet, redundant)
            }
            session::Output::Deliver(packet) => {
                host.deliver(cx, &directory.store, sessions, packet)
            }
            session::Output::Refused(packet) => host.refuse(cx, packet),
            session::Output::Unanswered(peer) => router.on_unanswered(cx, links, peer),
            session::Output::Learned(profile) => directory.learn(cx, links, *profile),
        }
    }

    fn retry_unaddressed(&mut self) {
        self.host
            .retry(&mut self.cx, &self.directory.store, &mut self.sessions);
    }
}
