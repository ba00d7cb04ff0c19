//! The life of a link: added, rekeyed, put to sleep, woken, removed.

use super::handshake::Established;

use crate::link::cached::CachedLink;
use crate::link::channel::Need;
use crate::link::peer::Link;
use crate::link::{Endpoint, InterfaceId, LinkId, Links, Output};
use crate::shared::context::Context;

use crate::{DropReason, Event, Instant, limits};

/// A link that went silent.
pub(in crate::link) struct Dormant {
    pub since: Instant,
    /// Broadcasts woke it before and no frame passed, so now they lead to a handshake.
    is_mute: bool,
    pub link: CachedLink,
}

impl Links {
    /// Drops the links to everyone else, replaces our broadcast keys, and stops trusting those of
    /// silent neighbours.
    pub fn keep_only(&mut self, cx: &mut Context, stays: impl Fn(crate::identity::NodeId) -> bool) {
        self.handshakes.forget_admitted(&stays);
        self.remove_where(cx, "it was revoked", |link| !stays(link.id.neighbor.node));
        let dormant = self
            .table
            .dormant
            .values_mut()
            .map(|dormant| &mut dormant.link);
        for link in self.table.active.values_mut().chain(dormant) {
            link.keys.doubt_broadcast_keys(cx.now);
        }
        for iface in self.interfaces.values_mut() {
            iface.replace_broadcast_key(cx.now);
        }
    }

    pub(in crate::link) fn install(
        &mut self,
        cx: &mut Context,
        established: Established,
    ) -> Result<LinkId, DropReason> {
        let Established {
            endpoint,
            neighbor,
            generations,
            keys,
            max_datagram,
            profile,
        } = established;
        let id = LinkId::new(neighbor, endpoint);
        if self.table.dormant.get(&id).is_some() {
            self.discard_where(cx, "it started afresh", |link| link.id == id);
        }
        self.discard_where(cx, "it started afresh", |link| {
            if link.id == id {
                link.generations != generations
            } else {
                link.endpoint() == endpoint
            }
        });
        let is_new = !self.table.active.contains_key(&id);
        if is_new {
            self.make_room_for(cx, id);
        }
        if is_new && self.table.active.len() >= limits::LINKS
            || self.table.by_index.contains_key(&keys.local)
        {
            return Err(DropReason::TableFull);
        }
        let known = self.table.reach(neighbor).is_some();
        let iface = self
            .interfaces
            .get_mut(&id.interface)
            .ok_or(DropReason::UnknownKey)?;
        self.table.by_index.insert(keys.local, id);
        let heard = self
            .discovery
            .heard
            .get(&neighbor.node)
            .filter(|heard| heard.at == endpoint);
        let fresh = || {
            CachedLink::new(Link::new(
                cx,
                iface,
                id,
                endpoint.address,
                heard,
                generations,
            ))
        };
        let link = self.table.active.entry(id).or_insert_with(fresh);
        link.address = endpoint.address;
        link.local_max = iface.interface.max_datagram();
        link.peer_max = max_datagram;
        if let Some(retired) = link.keys.add(cx, neighbor.node, keys) {
            self.table.by_index.remove(&retired);
        }
        // Besides the key, this tells the initiator that the handshake is complete.
        for message in iface.key_messages() {
            link.queue.push_message(cx, &message.emit());
        }
        cx.counters.link_handshakes += 1;
        link.told_key = Some(iface.key.index);
        if is_new {
            self.reset_beacon_timer(cx, id);
        }
        if !known {
            cx.emit(Event::NeighborUp(neighbor.node));
            self.outputs.push_back(Output::Up(neighbor, profile));
        }
        Ok(id)
    }

    /// Keeps one member with many addresses, or many runs at once, from filling the table.
    fn make_room_for(&mut self, cx: &mut Context, id: LinkId) {
        let siblings = self
            .table
            .active
            .range(LinkId::all_of_node(id.neighbor.node))
            .filter(|(other, _)| other.interface == id.interface);
        if siblings.clone().count() >= limits::PORTS_OF_ONE_NEIGHBOR
            && let Some((&worst, _)) = siblings.max_by_key(|(_, link)| link.reach())
        {
            self.remove_where(cx, "there was no room", |link| link.id == worst);
        }
    }

    pub(in crate::link) fn remove_where(
        &mut self,
        cx: &mut Context,
        why: &str,
        is_chosen: impl Fn(&Link) -> bool,
    ) {
        for link in self.table.active.values().filter(|link| is_chosen(link)) {
            self.handshakes.forget_link(link);
        }
        self.discard_where(cx, why, is_chosen);
    }

    fn discard_where(&mut self, cx: &mut Context, why: &str, is_chosen: impl Fn(&Link) -> bool) {
        let dormant = self.table.dormant.values().map(|dormant| &dormant.link);
        let links = dormant.chain(self.table.active.values());
        let chosen: Vec<LinkId> = links
            .filter(|link| is_chosen(link))
            .map(|link| link.id)
            .collect();
        for &id in &chosen {
            if self.table.dormant.remove(&id).is_none() {
                self.withdraw(cx, id, why);
            }
        }
        self.table.forget_keys(&chosen);
    }

    /// Takes a link out of use.
    fn withdraw(&mut self, cx: &mut Context, id: LinkId, why: &str) -> Option<CachedLink> {
        let mut link = self.table.active.remove(&id)?;
        tracing::debug!(neighbor = %id.neighbor.node, "link removed: {why}");
        self.reset_beacon_timer(cx, id);
        if self.table.reach(id.neighbor).is_none() {
            cx.emit(Event::NeighborDown(id.neighbor.node));
            self.outputs.push_back(Output::Down(id.neighbor));
        }
        self.outputs
            .extend(link.reclaim(&|_| true).into_iter().map(Output::Reclaimed));
        Some(link)
    }

    fn reset_beacon_timer(&mut self, cx: &mut Context, id: LinkId) {
        if let Some(iface) = self.interfaces.get_mut(&id.interface) {
            iface.reset_beacon_timer(cx);
        }
    }

    /// Puts a dormant link back into use, if `broadcast` is a fresh one of its neighbour's.
    pub(in crate::link) fn wake_by_broadcast(
        &mut self,
        cx: &mut Context,
        id: LinkId,
        from: Endpoint,
        broadcast: &[u8],
    ) {
        let now = cx.now;
        if self
            .table
            .dormant
            .get(&id)
            .is_some_and(|dormant| !dormant.is_mute)
        {
            self.wake_if(cx, id, |link| {
                (from.is_distant() || link.address == from.address)
                    && link.keys.could_open_broadcast(now, broadcast)
            });
        }
    }

    /// Puts a dormant link back into use, given `proof` that the neighbour is there.
    pub(in crate::link) fn wake_if(
        &mut self,
        cx: &mut Context,
        id: LinkId,
        proof: impl FnOnce(&Link) -> bool,
    ) {
        let can_wake =
            |link: &Link| self.table.active.len() < limits::LINKS && !link.keys.is_expired(cx.now);
        if !self
            .table
            .dormant
            .get(&id)
            .is_some_and(|dormant| can_wake(&dormant.link) && proof(&dormant.link))
        {
            return;
        }
        self.make_room_for(cx, id);
        let known = self.table.reach(id.neighbor).is_some();
        let (Some(Dormant { mut link, .. }), Some(iface)) = (
            self.table.dormant.remove(&id),
            self.interfaces.get(&id.interface),
        ) else {
            return;
        };
        link.wake(cx, iface);
        self.table.active.insert(id, link);
        self.reset_beacon_timer(cx, id);
        if !known {
            cx.emit(Event::NeighborUp(id.neighbor.node));
            self.outputs.push_back(Output::Up(id.neighbor, None));
        }
    }

    /// Runs the timers of every link that has one due.
    pub(in crate::link) fn poll_links(&mut self, cx: &mut Context) {
        let now = cx.now;
        for id in self
            .table
            .active
            .values()
            .filter(|link| link.deadline() <= now)
            .map(|link| link.id)
            .collect::<Vec<_>>()
        {
            let is_abandoned = self
                .table
                .active
                .get(&id)
                .is_some_and(|link| link.is_silent(now))
                && !self.is_worth_a_probe(id);
            let (Some(link), Some(iface)) = (
                self.table.active.get_mut(&id),
                self.interfaces.get_mut(&id.interface),
            ) else {
                continue;
            };
            link.handle_timeout(cx, iface, &mut self.outputs);
            if link.keys.is_expired(now) {
                self.remove_where(cx, "its keys expired", |link| link.keys.is_expired(now));
            } else if is_abandoned || link.sender.is_dead() {
                self.put_to_sleep(cx, id);
            } else if link.keys.take_rekey(cx) {
                self.handshakes
                    .want(cx, link.endpoint(), id.neighbor, Need::Useful, false);
            }
        }
    }

    /// Whether to probe a neighbour whose beacons have stopped. It has probably gone, and the radio
    /// would retry each probe many times.
    fn is_worth_a_probe(&self, id: LinkId) -> bool {
        id.interface == InterfaceId::DISTANT
            || !self.table.is_redundant(id.neighbor.node)
                && !self.interfaces[&id.interface].channel.is_shared()
    }

    /// Removes the links whose keys have expired, including dormant ones, which have no timer of
    /// their own.
    pub(in crate::link) fn wipe_expired(&mut self, cx: &mut Context) {
        let now = cx.now;
        self.discard_where(cx, "its keys expired", |link| link.keys.is_expired(now));
    }

    fn put_to_sleep(&mut self, cx: &mut Context, id: LinkId) {
        let Some(mut link) = self.withdraw(cx, id, "it went silent") else {
            return;
        };
        let is_mute = link.is_mute(cx.now);
        link.sleep();
        self.handshakes.forget_link(&link);
        if let Some((evicted, _)) = self.table.dormant.insert(
            cx.now,
            id,
            Dormant {
                since: cx.now,
                is_mute,
                link,
            },
        ) {
            self.table.forget_keys(&[evicted]);
        }
        // A handshake that starts the link afresh must offer a generation other than the dormant
        // link's.
        self.table.generation = self.table.generation.wrapping_add(1);
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::super::Heard;
    use super::super::keyring::Keys;
    use super::*;
    use crate::crypto::{Opener, ReplayWindow, Sealer};
    use crate::identity::NodeId;
    use crate::link::peer::Generations;
    use crate::wire::{KeyIndex, Packet};
    use crate::{Cipher, Interface, Neighbor};

    /// Links with a made-up neighbour, or rekeys with it.
    fn meet(links: &mut Links, cx: &mut Context, number: usize) -> Result<LinkId, DropReason> {
        let (neighbor, endpoint) = stranger(cx, number);
        meet_at(links, cx, neighbor, endpoint)
    }

    fn meet_at(
        links: &mut Links,
        cx: &mut Context,
        neighbor: Neighbor,
        endpoint: Endpoint,
    ) -> Result<LinkId, DropReason> {
        let cipher = Cipher::ChaCha20Poly1305;
        let local = KeyIndex::generate(&mut cx.random);
        let sealer = Sealer::new(cipher, &[0; 32]);
        let opener = Opener::new(cipher, &[0; 32], ReplayWindow::new(64, 0));
        let generations = Generations { ours: 0, theirs: 0 };
        let keys = Keys {
            local,
            remote: local,
            cipher,
            sealer,
            opener,
        };
        links.install(
            cx,
            Established {
                endpoint,
                neighbor,
                generations,
                keys,
                max_datagram: 1452,
                profile: None,
            },
        )
    }

    fn stranger(cx: &Context, number: usize) -> (Neighbor, Endpoint) {
        let neighbor = Neighbor {
            node: NodeId::from_bytes((number as u64).to_be_bytes()),
            boot: cx.boot,
        };
        (
            neighbor,
            Endpoint {
                interface: InterfaceId(0),
                address: (Ipv6Addr::from_bits(number as u128), 1).into(),
            },
        )
    }

    fn with_interfaces(count: usize) -> (Context, Links) {
        let mut cx = Context::for_test();
        let mut links = Links::new(&cx);
        let interface = |id| Interface {
            id: InterfaceId(id as u32),
            address: Ipv6Addr::LOCALHOST,
            mtu: 1500,
            mac: None,
        };
        for id in 0..count {
            links.set_interface(&mut cx, interface(id));
        }
        (cx, links)
    }

    #[test]
    fn interfaces_links_and_keys_stop_at_their_limits() {
        let (mut cx, mut links) = with_interfaces(limits::INTERFACES + 1);
        assert_eq!(
            (
                links.interfaces.len(),
                cx.counters.dropped(DropReason::TableFull)
            ),
            (limits::INTERFACES, 1)
        );
        for _ in 0..=limits::KEY_GENERATIONS {
            assert!(meet(&mut links, &mut cx, 0).is_ok());
        }
        assert_eq!(links.table.by_index.len(), limits::KEY_GENERATIONS);
        let ids: Vec<_> = (1..limits::LINKS)
            .map(|number| meet(&mut links, &mut cx, number).unwrap())
            .collect();
        assert_eq!(
            meet(&mut links, &mut cx, limits::LINKS),
            Err(DropReason::TableFull)
        );
        for &id in ids[..=limits::DORMANT_LINKS].iter() {
            links.put_to_sleep(&mut cx, id);
        }
        assert_eq!(links.table.dormant.len(), limits::DORMANT_LINKS);
        for number in 0..=limits::HEARD_NEIGHBORS {
            let (neighbor, at) = stranger(&cx, number);
            let when = cx.now;
            links.discovery.wants_link(
                &mut cx,
                &links.table,
                &mut links.interfaces,
                &links.handshakes,
                Heard::new(neighbor, at, None, when),
            );
        }
        assert_eq!(links.discovery.heard.len(), limits::HEARD_NEIGHBORS);
    }

    #[test]
    fn each_port_of_a_neighbour_has_its_own_link_up_to_a_limit() {
        let (mut cx, mut links) = with_interfaces(1);
        for iface in 0..=limits::PORTS_OF_ONE_NEIGHBOR {
            assert_eq!(links.table.count(), iface);
            let neighbor = stranger(&cx, 0).0;
            let endpoint = stranger(&cx, iface).1;
            meet_at(&mut links, &mut cx, neighbor, endpoint).unwrap();
        }
        assert_eq!(links.table.count(), limits::PORTS_OF_ONE_NEIGHBOR);
    }

    #[test]
    fn queues_stop_at_their_limits_and_shrink_when_all_are_full() {
        let (mut cx, mut links) = with_interfaces(1);
        let fill = |links: &mut Links, cx: &mut Context, number| {
            let id = meet(links, cx, number).unwrap();
            let packet = || Packet {
                header: Default::default(),
                payload: vec![0; 1000],
            };
            for _ in 0..=limits::LINK_QUEUE {
                links.send_packet(cx, id.neighbor, packet());
            }
            let backlog = links.table.active[&id].backlog();
            links.poll_transmit(cx, &mut Vec::new());
            backlog
        };
        let filling = limits::ALL_LINK_QUEUES / limits::LINK_QUEUE + 1;
        for number in 0..filling {
            assert_eq!(fill(&mut links, &mut cx, number), limits::LINK_QUEUE);
        }
        assert_eq!(
            fill(&mut links, &mut cx, filling),
            limits::LINK_QUEUE_WHEN_ALL_FULL
        );
        for _ in 0..=limits::UNRELIABLE_QUEUE {
            links.inject_messages(&mut cx, None, &[]);
        }
        assert_eq!(links.outbox.unreliable.0.len(), limits::UNRELIABLE_QUEUE);
    }
}
