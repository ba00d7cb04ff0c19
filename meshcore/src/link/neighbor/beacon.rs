//! Sending beacons.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::Instant;
use crate::context::Context;
use crate::link::peer::Link;
use crate::link::{Endpoint, InterfaceId, Links, Neighbor, Piggyback};
use crate::wire::{self, Beacon, Hello, HelloExtension, Kind, LinkMessage, Message, RouteUpdate};

/// Neighbours listed in each of a hello's two lists.
const LISTED: usize = 200;
/// The bytes of a beacon around its messages: its own fields, two envelopes and two tags.
const BEACON_OVERHEAD: usize = 80;

impl Links {
    pub fn is_beacon_due(&self, now: Instant) -> bool {
        self.ports.values().any(|port| port.is_beacon_due(now))
    }

    /// There is a new destination to tell of, or a far better path. News that came `from` a neighbour waits as a flood
    /// would, for better news to overtake it.
    pub fn hasten_beacons(&mut self, cx: &mut Context, from: Option<Neighbor>) {
        let wait = from.map_or(Duration::ZERO, |neighbor| self.flood_delay(neighbor));
        self.ports.values_mut().for_each(|port| port.hasten(cx, wait));
    }

    pub(in crate::link) fn poll_ports(&mut self, cx: &mut Context, piggyback: &Piggyback) {
        let due = self.ports.values().filter(|port| port.deadline() <= cx.now);
        for interface in due.map(|port| port.interface.id).collect::<Vec<_>>() {
            if let Some(message) = self.ports.get_mut(&interface).and_then(|port| port.rotate_key(cx)) {
                let links = self.links.values_mut().filter(|link| link.id.interface == interface);
                links.for_each(|link| link.queue.push_message(cx, &message.emit()));
            }
            if self.ports[&interface].is_beacon_due(cx.now) {
                self.review_channel(cx, interface);
                self.send_beacon(cx, interface, piggyback);
            }
        }
    }

    fn send_beacon(&mut self, cx: &mut Context, interface: InterfaceId, piggyback: &Piggyback) {
        let Some(port) = self.ports.get_mut(&interface) else { return };
        let links = || self.links.values().filter(|link| link.id.interface == interface).map(|link| &**link);
        let short_id = |link: &Link| link.id.neighbor.node.short().to_be_bytes();
        let heard = links().filter_map(|link| Some((short_id(link), link.estimator.delivery.inbound_report()?)));
        let mut hello = Hello {
            number: 0,
            interval_ms: 0,
            max_datagram: port.interface.max_datagram(),
            directory: self.directory_digest,
            heard: heard.take(LISTED).collect(),
            neighbors: links().filter(|link| link.estimator.is_good()).map(short_id).take(LISTED).collect(),
        };
        // The number, the interval and the extension's own fields take at most this.
        let room = wire::MIN_DATAGRAM.saturating_sub(BEACON_OVERHEAD + wire::encode(&hello).len() + 16);
        let mut trees = piggyback.trees.clone();
        while !trees.is_empty() && wire::encode(&trees).len() > room / 2 {
            trees.pop();
        }
        let room = room.saturating_sub(wire::encode(&trees).len()) / RouteUpdate::LONGEST;
        let extension = HelloExtension {
            ack_hold_ms: port.channel.ack_hold().as_millis() as u8,
            air_share: (port.channel.own_share() * 255.0).round() as u8,
            call_delay_ms: port.channel.pacer.call_delay(cx.now).as_millis().min(255) as u8,
            updates: piggyback.updates.iter().copied().take(room).collect(),
            trees,
        };
        let len = BEACON_OVERHEAD + wire::encode(&(&hello, &extension)).len();
        let is_measuring = port.channel.radio().is_some() && links().any(|link| link.is_worth_measuring());
        let (number, interval) = port.take_beacon(cx, links().count(), len, is_measuring || piggyback.is_urgent());
        hello.number = number;
        hello.interval_ms = interval.as_millis() as u32;
        let beacon = Beacon {
            version: wire::VERSION,
            node: cx.me,
            boot: cx.boot,
            mac: port.interface.mac,
            scheme: cx.config.scheme,
            broadcast: port.seal_broadcast(&Message::Link(LinkMessage::Hello(hello)).emit_extended(&extension)),
        };
        let source = port.interface.address.into();
        let datagram = self.handshakes.mask.cover(&mut cx.random, Kind::Beacon, source, wire::encode(&beacon));
        let addresses: BTreeSet<_> = if port.can_broadcast() {
            [port.everyone(cx).address].into()
        } else {
            links().map(|link| link.address).chain(self.peers.iter().copied()).collect()
        };
        for address in addresses {
            self.loose.push(cx, Endpoint { interface, address }, datagram.clone());
        }
    }
}
