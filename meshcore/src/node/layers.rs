//! Passing each layer's outputs to the layer that they are for.

use super::Node;
use super::classify;
use crate::link::{self, Neighbor};
use crate::multicast::Arrival;
use crate::routing;
use crate::session::{self};
use crate::wire::{Message, Packet, PacketTag, TopologyMessage};
use crate::{DropReason, Instant, limits};

impl Node {
    /// Runs `input` at `now`, and passes what it causes between the layers until all are quiet.
    pub(super) fn step<T>(&mut self, now: Instant, input: impl FnOnce(&mut Self) -> T) -> T {
        self.cx.now = self.cx.now.max(now);
        let mut enforced = self.directory.store.revocations;
        let mut recovered = self.directory.store.removals;
        let result = input(self);
        loop {
            if enforced != self.directory.store.revocations {
                enforced = self.directory.store.revocations;
                self.enforce_revocations();
            } else if recovered != self.directory.store.removals {
                recovered = self.directory.store.removals;
                self.forget_forgeable_state();
            } else if let Some(output) = self.sessions.poll_output() {
                self.after_session(output);
            } else if let Some(output) = self.router.poll_output() {
                self.after_routing(output);
            } else if let Some(output) = self.links.poll_output() {
                self.make_room_for_routes();
                self.after_link(output);
            } else if let Some((packet, checksum)) = self.multicast.poll_delivery() {
                self.host.enqueue(&mut self.cx, packet, checksum);
            } else {
                self.presences.follow(self.cx.now, &self.directory.store);
                if self.presences.take_news() {
                    self.links.trigger_beacons(&mut self.cx, None);
                }
                return result;
            }
        }
    }

    /// A member can name any number of destinations that do not exist. They go when the routing
    /// table is full, if there are enough of them to be worth the search.
    fn make_room_for_routes(&mut self) {
        let members = self.directory.store.members();
        if self.router.is_full() && members.len() < limits::ROUTES * 15 / 16 {
            self.router
                .keep_only(&|destination| members.contains_key(&destination));
        }
    }

    fn after_link(&mut self, output: link::Output) {
        let Self {
            cx,
            links,
            router,
            directory,
            multicast,
            presences,
            ..
        } = self;
        match output {
            link::Output::Hello(node, heartbeats) => {
                presences.on_link_contact(cx.now, node);
                presences.on_heartbeats(cx.now, heartbeats);
            }
            link::Output::Goodbye(node) => presences.on_goodbye(cx.now, node),
            link::Output::Packets(from, run) if run.first.header.is_group() => {
                for packet in run.into_packets() {
                    self.on_group_packet(
                        Arrival {
                            from,
                            was_broadcast: false,
                        },
                        packet,
                        &[],
                    );
                }
            }
            link::Output::BroadcastPacket(from, packet, offered) => self.on_group_packet(
                Arrival {
                    from,
                    was_broadcast: true,
                },
                packet,
                &offered,
            ),

            link::Output::TreeAdverts(from, adverts) => {
                multicast.on_adverts(cx, links, from, adverts)
            }
            // A tree keeps its own copies, to send again over the link that replaces this one.
            link::Output::Reclaimed(packet) | link::Output::Undelivered(_, packet)
                if packet.header.is_group() =>
            {
                cx.pool.recycle(packet.payload);
            }

            link::Output::Message(from, message) => self.on_message(from, message),
            // We send only to members. Any other packet in our name would start a route discovery
            // as if it were ours.
            link::Output::Packets(_, run)
                if run.first.header.source == cx.me
                    && !directory
                        .store
                        .members()
                        .contains_key(&run.first.header.destination) =>
            {
                run.discard(cx, DropReason::UnknownAddress)
            }
            link::Output::Packets(from, run) => {
                let destination = run.first.header.destination;
                if links.note_packet(cx, from, destination)
                    && let Some(next_hop) = router.next_hop(links, destination)
                {
                    links.introduce(cx, from, next_hop);
                }
                router.on_packets(cx, links, from, run)
            }
            link::Output::Introduction(from, introduction) => {
                if directory.store.members().contains_key(&introduction.peer) {
                    links.on_introduction(cx, from, introduction);
                }
            }

            link::Output::Updates(from, updates) => {
                router.on_updates(cx, links, from, &updates, &|address| {
                    directory.store.member_with(address)
                });
            }

            link::Output::Up(neighbor, profile) => {
                directory.on_neighbor_up(cx, links, neighbor, profile.map(|boxed| *boxed));
                presences.follow(cx.now, &directory.store);
                presences.on_link_contact(cx.now, neighbor.node);
                router.on_neighbor_up(cx, links, neighbor);
                multicast.on_neighbor_up(cx, links, neighbor);
                self.retry_unaddressed();
            }
            link::Output::Down(neighbor) => {
                directory.on_neighbor_down(neighbor);
                router.on_neighbor_down(cx, links, neighbor);
                multicast.on_neighbor_down(cx, links, neighbor);
            }
            // A host that refuses us on a dismissed admin's word may have no other way to learn of
            // the dismissal.
            link::Output::Notice(from, record) => match directory.store.dismissal_behind(&record) {
                Some(dismissal) => links.answer_notice(cx, from, dismissal),
                None => directory.learn(cx, links, *record),
            },
            link::Output::Refused(at, profile) => {
                if let Some(record) = directory.store.revoking_record(cx, &profile) {
                    links.send_notice(cx, at, &record);
                }
                directory.on_refused(cx, &profile);
            }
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
    fn on_message(&mut self, from: Neighbor, message: Message) {
        let Self {
            cx,
            links,
            router,
            directory,
            multicast,
            topology,
            presences,
            ..
        } = self;
        match message {
            Message::Routing(_) | Message::Reference(_) => {
                router.on_message(cx, links, from, message)
            }
            Message::Multicast(message) => {
                multicast.on_message(cx, links, from, message);
                if multicast.take_revocation_notice() {
                    router.on_revocation_notice(cx);
                }
            }
            Message::Recovery(message) => multicast.on_recovery(cx, links, from, message),
            // A report from no member would take a place in the table of results.
            Message::Topology(TopologyMessage::Answer { id, report })
                if id.origin == cx.me
                    && topology.results.len() >= limits::RECORDS / 2
                    && directory.store.member_with(report.node).is_none() =>
            {
                cx.count_drop(DropReason::TableFull)
            }
            Message::Topology(message) => {
                if let TopologyMessage::Answer { id, report } = &message
                    && topology.is_ours(cx, *id)
                    && let Some(member) = directory.store.member_with(report.node)
                {
                    presences.on_answer(cx.now, member);
                }
                topology.on_message(cx, links, from, message)
            }
            Message::Directory(message) => {
                directory.on_message(cx, links, from, message);
                self.retry_unaddressed();
            }
            Message::Link(_) => unreachable!("the link layer keeps its own messages"),
        }
    }

    fn on_group_packet(&mut self, arrival: Arrival, packet: Packet, offered: &[PacketTag]) {
        let Self {
            cx,
            links,
            directory,
            multicast,
            ..
        } = self;
        match classify::check_group_packet(cx, &directory.store, &packet) {
            Ok((address, class)) => {
                multicast.on_packet(cx, links, address, class, arrival, packet);
                multicast.on_latest(cx, links, arrival.from, address, offered);
            }
            Err(reason) => cx.discard(packet.payload, reason),
        }
    }

    fn after_routing(&mut self, output: routing::Output) {
        match output {
            routing::Output::Deliver(run) => {
                self.sessions
                    .receive(&mut self.cx, &self.directory.store, run)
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
            presences,
            ..
        } = self;
        match output {
            session::Output::Send { run, redundant } => router.originate(cx, links, run, redundant),
            session::Output::Deliver(run) => {
                presences.on_packet(cx.now, run.first.header.source);
                host.deliver(cx, &directory.store, sessions, run)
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
