//! The life of interfaces and links: added, rekeyed, removed.

use super::handshake::Established;
use super::peer::Link;
use super::port::Port;
use super::{Interface, InterfaceId, LinkId, Links, Output};
use crate::context::Context;
use crate::{DropReason, Event, limits};

impl Links {
    /// Adds an interface, or takes up a change to one.
    pub fn set_interface(&mut self, cx: &mut Context, interface: Interface) {
        if let Some(port) = self.ports.get_mut(&interface.id) {
            port.update(cx, interface);
        } else if self.ports.len() < limits::INTERFACES {
            self.ports.insert(interface.id, Port::new(cx, interface));
        } else {
            return cx.count_drop(DropReason::TableFull);
        }
        for link in self.links.values_mut().filter(|link| link.id.interface == interface.id) {
            link.local_max = interface.max_datagram();
        }
    }

    pub fn remove_interface(&mut self, cx: &mut Context, interface: InterfaceId) {
        self.ports.remove(&interface);
        self.handshakes.forget_interface(interface);
        self.remove_where(cx, "its interface went away", |link| link.id.interface == interface);
    }

    /// The generation to offer in a handshake with whoever is at this endpoint.
    pub(super) fn generation_for(&self, endpoint: super::Endpoint) -> u32 {
        self.link_at(endpoint).map_or(self.generation, |id| self.links[&id].generations.ours)
    }

    pub(super) fn link_at(&self, endpoint: super::Endpoint) -> Option<LinkId> {
        self.links.values().find(|link| link.endpoint() == endpoint).map(|link| link.id)
    }

    pub(super) fn install(&mut self, cx: &mut Context, established: Established) -> Result<LinkId, DropReason> {
        let Established { endpoint, neighbor, generations, keys, max_datagram, profile } = established;
        let id = LinkId { neighbor, interface: endpoint.interface };
        self.discard_where(cx, "it started afresh", |link| {
            if link.id == id { link.generations != generations } else { link.endpoint() == endpoint }
        });
        let is_new = !self.links.contains_key(&id);
        if is_new && self.links.len() >= limits::LINKS || self.by_index.contains_key(&keys.local) {
            return Err(DropReason::TableFull);
        }
        let known = self.reach(neighbor).is_some();
        let port = self.ports.get_mut(&id.interface).ok_or(DropReason::UnknownKey)?;
        self.by_index.insert(keys.local, id);
        let link = self.links.entry(id).or_insert_with(|| Box::new(Link::new(cx, id, endpoint.address, generations)));
        (link.address, link.local_max, link.peer_max) = (endpoint.address, port.interface.max_datagram(), max_datagram);
        if let Some(retired) = link.add_keys(cx, keys) {
            self.by_index.remove(&retired);
        }
        // Besides the key, this tells the initiator that the handshake is complete.
        port.key_messages().for_each(|message| link.queue.push_message(cx, &message.emit()));
        cx.counters.link_handshakes += 1;
        if is_new {
            port.hurry(cx);
        }
        if !known {
            cx.emit(Event::NeighborUp(neighbor.node));
            self.outputs.push_back(Output::Up(neighbor, profile));
        }
        Ok(id)
    }

    pub(super) fn remove_where(&mut self, cx: &mut Context, why: &str, doomed: impl Fn(&Link) -> bool) {
        // A rekey under way has offered a generation whose frame numbers go with the link.
        self.links.values().filter(|link| doomed(link)).for_each(|link| self.handshakes.forget(link.endpoint()));
        self.discard_where(cx, why, doomed);
    }

    fn discard_where(&mut self, cx: &mut Context, why: &str, doomed: impl Fn(&Link) -> bool) {
        let ids: Vec<LinkId> = self.links.values().filter(|link| doomed(link)).map(|link| link.id).collect();
        for id in ids {
            let Some(mut link) = self.links.remove(&id) else { continue };
            tracing::debug!(neighbor = %id.neighbor.node, "link removed: {why}");
            self.by_index.retain(|_, owner| *owner != id);
            self.generation = self.generation.wrapping_add(1);
            if let Some(port) = self.ports.get_mut(&id.interface) {
                port.hurry(cx);
            }
            if self.reach(id.neighbor).is_none() {
                cx.emit(Event::NeighborDown(id.neighbor.node));
                self.outputs.push_back(Output::Down(id.neighbor));
            }
            self.outputs.extend(link.reclaim(&|_| true).into_iter().map(Output::Reclaimed));
        }
    }

    pub(super) fn tend_links(&mut self, cx: &mut Context) {
        let now = cx.now;
        for link in self.links.values_mut().filter(|link| link.deadline() <= now) {
            link.handle_timeout(cx, &mut self.outputs);
            if link.take_rekey(now) {
                self.handshakes.want(cx, link.endpoint(), link.id.neighbor, false);
            }
        }
        self.remove_where(cx, "it stopped answering", |link| link.is_dead(now));
    }
}
