//! Datagrams from the network, sorted by kind.

use std::net::SocketAddr;

use super::neighbor::Heard;
use super::{Endpoint, Family, InterfaceId, LinkId, Links, Neighbor, Output};
use crate::shared::admission::Admission;
use crate::shared::context::Context;
use crate::wire::{
    self, Beacon, Credential, Digest, DirectoryMessage, Envelope, Hello, HelloOptions, KeyIndex,
    Kind, LinkInit, LinkMessage, LinkOffer, MacAddress, Message, MulticastMessage, Packet,
    PacketHeader, RecoveryMessage,
};
use crate::{Cipher, DropReason, Event, limits};

impl Links {
    pub fn handle_datagram(
        &mut self,
        cx: &mut Context,
        admission: &dyn Admission,
        interface: InterfaceId,
        address: SocketAddr,
        datagram: &mut [u8],
    ) {
        if let Err(reason) = self.dispatch(cx, admission, Endpoint { interface, address }, datagram)
        {
            if reason == DropReason::Foreign {
                self.strangers.foreign = Some(cx.now);
            }
            cx.count_drop(reason);
            if let Some(profile) = self.handshakes.refused.take() {
                self.outputs
                    .push_back(Output::Refused(Endpoint { interface, address }, profile));
            }
        }
    }

    /// Takes the first of `datagrams`. If that is data on a link that is up, also takes the data
    /// under the same key that follows it. Returns how many it took.
    pub fn handle_run(
        &mut self,
        cx: &mut Context,
        admission: &dyn Admission,
        interface: InterfaceId,
        address: SocketAddr,
        datagrams: &mut [&mut [u8]],
    ) -> usize {
        let known = data_key(datagrams[0]).and_then(|index| {
            let id = *self.table.by_index.get(&index)?;
            let link = (self.table.active.get_mut(&id)).filter(|link| link.address == address)?;
            Some((index, id, link, self.interfaces.get_mut(&id.interface)?))
        });
        let Some((index, id, link, iface)) = known else {
            self.handle_datagram(cx, admission, interface, address, datagrams[0]);
            return 1;
        };
        let link = &mut **link;
        let is_of_run = |datagram: &&&mut [u8]| data_key(datagram) == Some(index);
        let count = (datagrams.iter().take(limits::RUN).take_while(is_of_run)).count();
        for (taken, datagram) in (1..).zip(&mut datagrams[..count]) {
            match link.on_frame(cx, iface, index, datagram, &mut self.outputs) {
                Ok(None) => {}
                Ok(Some(messages)) => {
                    self.on_messages(cx, id, messages, Kind::Frame);
                    return taken;
                }
                Err(reason) => cx.count_drop(reason),
            }
        }
        count
    }

    fn dispatch(
        &mut self,
        cx: &mut Context,
        admission: &dyn Admission,
        from: Endpoint,
        datagram: &mut [u8],
    ) -> Result<(), DropReason> {
        if datagram.len() > wire::MAX_DATAGRAM {
            return Err(DropReason::Malformed);
        }
        match Kind::parse(datagram)? {
            Kind::Frame | Kind::Data => self.on_frame(cx, from, datagram),
            Kind::Head | Kind::Tail => self.on_part(cx, from, datagram),
            Kind::Beacon => self.on_beacon(cx, from, datagram),
            Kind::Broadcast => {
                if self.table.link_at(from).is_none()
                    && let Some(id) = self.table.dormant_at(from)
                {
                    self.wake_by_broadcast(cx, id, from, datagram);
                }
                self.on_broadcast(
                    cx,
                    self.table.link_at(from).ok_or(DropReason::UnknownKey)?,
                    datagram,
                )
            }
            Kind::Init => self.on_init(cx, admission.directory_digest(), from, datagram),
            Kind::Notice => {
                let record = self.handshakes.read_notice(cx, from, datagram)?;
                self.outputs.push_back(Output::Notice(from, record));
                Ok(())
            }
            Kind::Response => {
                let ours = self.offer(cx, from)?;
                self.handshakes
                    .on_response(cx, admission, from, datagram, ours)
            }
            Kind::Finish => {
                let established = self.handshakes.on_finish(cx, admission, from, datagram)?;
                self.handshakes.cancel(from);
                self.install(cx, established).map(drop)
            }
        }
    }

    fn offer(&self, cx: &mut Context, to: Endpoint) -> Result<LinkOffer, DropReason> {
        Ok(LinkOffer {
            version: wire::VERSION,
            index: KeyIndex::generate(&mut cx.random),
            boot: cx.boot,
            generation: self.table.generation_for(to),
            prefers_aes: cx.config.cipher == Cipher::Aes256Gcm,
            max_datagram: self
                .interfaces
                .get(&to.interface)
                .ok_or(DropReason::UnknownKey)?
                .interface
                .max_datagram(),
            credential: Credential::Profile(Box::new(cx.profile.clone())),
        })
    }

    fn on_beacon(
        &mut self,
        cx: &mut Context,
        from: Endpoint,
        datagram: &mut [u8],
    ) -> Result<(), DropReason> {
        let body = self.handshakes.uncover(cx, Kind::Beacon, from, datagram)?;
        let (version, sender) = wire::decode(body)?;
        if !self.strangers.note_version(cx.now, sender, version) {
            return Err(DropReason::Unsupported);
        }
        let Beacon {
            node,
            boot,
            mac,
            scheme,
            mut broadcast,
            ..
        } = wire::decode(body)?;
        if (node, boot) == (cx.me, cx.boot) {
            return Ok(());
        }
        if scheme != cx.config.scheme {
            self.strangers.other_scheme = Some((cx.now, node, scheme));
            return Err(DropReason::OtherScheme);
        }
        let id = LinkId::new(Neighbor { node, boot }, from);
        let now = cx.now;
        self.wake_by_broadcast(cx, id, from, &broadcast);
        if let Some(link) = self.table.active.get_mut(&id).filter(|_| from.is_distant()) {
            // Beacons go to every address that a peer is known by. A second copy is no cause for a
            // handshake, and the first is no cause to leave an address that works.
            if link.address == from.address {
                link.address_heard = now;
            }
            let is_address_quiet =
                now - link.address_heard > link.estimator.delivery.hello_interval() * 3 / 2;
            let should_move = is_address_quiet || link.reach().stalled;
            self.on_broadcast(cx, id, &mut broadcast)?;
            self.table.active.entry(id).and_modify(|link| {
                link.seen_at[Family::of(from.address) as usize] = Some((from.address, now))
            });
            if should_move {
                self.follow(now, id, from);
            }
            return Ok(());
        }
        if self
            .table
            .active
            .get(&id)
            .is_some_and(|link| link.address == from.address)
        {
            self.on_broadcast(cx, id, &mut broadcast)?;
            self.table
                .active
                .entry(id)
                .and_modify(|link| link.mac = mac);
        } else if let Some(need) = self.discovery.wants_link(
            cx,
            &self.table,
            &mut self.interfaces,
            &self.handshakes,
            Heard::new(id.neighbor, from, mac, now),
        ) {
            self.report_failure(cx, from, mac);
            self.handshakes
                .want(cx, from, id.neighbor, need, (cx.me, cx.boot) > (node, boot));
        } else if self.handshakes.is_occupied(now, from, id.neighbor) {
            self.report_failure(cx, from, mac);
        } else {
            return Ok(());
        }
        resolved(cx, from, mac);
        Ok(())
    }

    /// Tells the driver, once, that a host whose beacons still come has left a handshake
    /// unanswered.
    fn report_failure(&mut self, cx: &mut Context, from: Endpoint, mac: Option<MacAddress>) {
        if let Some(mac) = mac.filter(|_| self.handshakes.take_failure(from)) {
            cx.emit(Event::Unanswered {
                interface: from.interface,
                mac,
            });
        }
    }

    fn on_init(
        &mut self,
        cx: &mut Context,
        directory: Digest,
        from: Endpoint,
        datagram: &mut [u8],
    ) -> Result<(), DropReason> {
        let init: LinkInit =
            wire::decode_versioned(self.handshakes.uncover(cx, Kind::Init, from, datagram)?)?;
        let mut ours = self.offer(cx, from)?;
        if init.directory == directory {
            ours.credential = Credential::Member(cx.me);
        }
        let response = self.handshakes.on_init(cx, from, &init, ours)?;
        resolved(cx, from, init.mac);
        self.outbox.unreliable.push(cx, from, response);
        // The peer may have given up on the link because it no longer hears us.
        if let Some(link) = self
            .table
            .link_at(from)
            .and_then(|id| self.table.active.get_mut(&id))
        {
            link.sender.start_probing(cx.now);
        }
        Ok(())
    }

    fn on_part(&mut self, cx: &mut Context, from: Endpoint, part: &[u8]) -> Result<(), DropReason> {
        let id = self
            .table
            .by_index
            .get(&Envelope::parse(part)?.index)
            .ok_or(DropReason::UnknownKey)?;
        let link = self
            .table
            .active
            .get_mut(id)
            .ok_or(DropReason::UnknownKey)?;
        let Some(mut whole) = link.reassembly.join(part, cx.pool.take())? else {
            return Ok(());
        };
        let result = self.on_frame(cx, from, &mut whole);
        cx.pool.recycle(whole);
        result
    }

    fn on_frame(
        &mut self,
        cx: &mut Context,
        from: Endpoint,
        datagram: &mut [u8],
    ) -> Result<(), DropReason> {
        let index = Envelope::parse(datagram)?.index;
        let id = match self.table.by_index.get(&index) {
            Some(&id) => id,
            None => {
                let established = self.handshakes.confirm(from, index, datagram)?;
                self.install(cx, established)?
            }
        };
        if !self.table.active.contains_key(&id) {
            self.wake_if(cx, id, |link| link.keys.could_open_frame(index, datagram));
        }
        let link = self
            .table
            .active
            .get_mut(&id)
            .ok_or(DropReason::UnknownKey)?;
        let iface = self
            .interfaces
            .get_mut(&id.interface)
            .ok_or(DropReason::UnknownKey)?;
        let has_moved = link.address != from.address;
        if let Some(messages) = link.on_frame(cx, iface, index, datagram, &mut self.outputs)? {
            self.on_messages(cx, id, messages, Kind::Frame);
        }
        if has_moved {
            self.follow(cx.now, id, from);
        }
        Ok(())
    }

    /// Call with where a fresh and genuine datagram came from.
    fn follow(&mut self, now: crate::Instant, id: LinkId, from: Endpoint) {
        if [id.interface, from.interface] == [InterfaceId::DISTANT; 2] {
            self.table.active.entry(id).and_modify(|link| {
                link.address = from.address;
                link.address_heard = now;
            });
        }
    }

    fn on_broadcast(
        &mut self,
        cx: &mut Context,
        id: LinkId,
        datagram: &mut [u8],
    ) -> Result<(), DropReason> {
        let messages = self
            .table
            .active
            .get_mut(&id)
            .ok_or(DropReason::UnknownKey)?
            .open_broadcast(cx.now, datagram)?;
        self.on_messages(cx, id, messages, Kind::Broadcast);
        Ok(())
    }

    fn on_messages(&mut self, cx: &mut Context, id: LinkId, bytes: &[u8], came_in: Kind) {
        for parsed in Message::parse_all(bytes) {
            let handled = parsed.and_then(|message| self.on_message(cx, id, message, came_in));
            handled.unwrap_or_else(|reason| cx.count_drop(reason));
        }
    }

    fn on_message(
        &mut self,
        cx: &mut Context,
        id: LinkId,
        message: Message,
        came_in: Kind,
    ) -> Result<(), DropReason> {
        let Some(link) = self.table.active.get_mut(&id) else {
            return Ok(());
        };

        match message {
            _ if came_in != Kind::Frame && !may_be_broadcast(&message) => {
                return Err(DropReason::Forged);
            }
            Message::Link(LinkMessage::Hello(hello)) => self.on_hello(cx, id, hello),
            Message::Link(LinkMessage::Timing { is_second, .. }) => {
                if let Some((link, channel)) = self
                    .with_channel(id)
                    .filter(|(_, channel)| !channel.is_routed)
                {
                    link.on_timing(cx.stamp.unwrap_or(cx.now), channel, is_second);
                }
            }
            Message::Link(LinkMessage::BroadcastKey {
                index,
                key,
                counter,
            }) => {
                link.keys.add_broadcast(cx.now, index, &key, counter);
            }
            Message::Link(LinkMessage::Goodbye { is_leaving }) => {
                self.remove_where(cx, "it said goodbye", |link| link.id == id);
                if is_leaving {
                    self.outputs.push_back(Output::Goodbye(id.neighbor.node));
                }
            }
            Message::Link(LinkMessage::Packet { bytes, offered }) => {
                let (header, payload) = PacketHeader::parse(&bytes)?;
                if !header.is_group() {
                    return Err(DropReason::Malformed);
                }
                let payload = cx.pool.copy_of(payload);
                let packet = Packet { header, payload };
                self.outputs
                    .push_back(Output::BroadcastPacket(id.neighbor, packet, offered));
            }
            Message::Link(LinkMessage::Introduction(introduction)) => {
                if id.interface != InterfaceId::DISTANT {
                    return Err(DropReason::Forged);
                }
                self.outputs
                    .push_back(Output::Introduction(id.neighbor, introduction));
            }
            message => self
                .outputs
                .push_back(Output::Message(id.neighbor, message)),
        }
        Ok(())
    }

    fn on_hello(&mut self, cx: &mut Context, id: LinkId, hello: Hello) {
        let Some((link, channel)) = self.with_channel(id) else {
            return;
        };
        link.on_hello(cx, channel, &hello);
        let HelloOptions {
            updates,
            trees,
            heartbeats,
            ..
        } = hello.options;
        if !link.reach().stalled {
            self.outputs
                .push_back(Output::Hello(id.neighbor.node, heartbeats));
        }
        let announce = Message::Directory(DirectoryMessage::Announce(hello.directory));
        self.outputs.extend([
            Output::Message(id.neighbor, announce),
            Output::Updates(id.neighbor, updates),
            Output::TreeAdverts(id.neighbor, trees),
        ]);
    }
}

/// The key that a data datagram names. `None` for any other, and for one that is too long.
fn data_key(datagram: &[u8]) -> Option<KeyIndex> {
    let &[kind, a, b, c] = datagram.first_chunk()?;
    let is_data = kind == Kind::Data as u8 && datagram.len() <= wire::MAX_DATAGRAM;
    is_data.then_some(KeyIndex([a, b, c]))
}

/// Every neighbour holds the sender's broadcast key, so any of them could have forged a broadcast.
/// What concerns one link alone is therefore taken only from a frame.
fn may_be_broadcast(message: &Message) -> bool {
    match message {
        Message::Link(message) => {
            matches!(
                message,
                LinkMessage::Hello(_) | LinkMessage::Timing { .. } | LinkMessage::Packet { .. }
            )
        }
        Message::Directory(message) => matches!(message, DirectoryMessage::Announce(_)),
        Message::Multicast(message) => matches!(
            message,
            MulticastMessage::Request(_)
                | MulticastMessage::Hello(_)
                | MulticastMessage::Alert { .. }
        ),
        // A NACK in a broadcast would draw an answer from every neighbour.
        Message::Recovery(message) => !matches!(message, RecoveryMessage::Nack { .. }),
        Message::Routing(_) | Message::Reference(_) | Message::Topology(_) => true,
    }
}

pub(super) fn resolved(cx: &mut Context, at: Endpoint, mac: Option<MacAddress>) {
    if let Some(mac) = mac {
        cx.emit(Event::Resolved {
            interface: at.interface,
            address: at.address.ip(),
            mac,
        });
    }
}
