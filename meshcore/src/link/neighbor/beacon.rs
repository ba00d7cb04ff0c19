//! Sending beacons.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::Instant;
use crate::link::peer::Link;
use crate::link::{Endpoint, Family, InterfaceId, Links, Neighbor, Piggyback};
use crate::shared::context::Context;

use crate::wire::{
    self, Beacon, Digest, Heartbeats, Hello, HelloOptions, Kind, LinkMessage, Message, RouteUpdate,
};

/// Neighbours listed in each of a hello's two lists.
const LISTED: usize = 200;
/// The bytes of a beacon around its messages: its own fields, two envelopes and two tags.
const BEACON_OVERHEAD: usize = 80;

impl Links {
    pub fn is_beacon_due(&self, now: Instant) -> bool {
        self.interfaces
            .values()
            .any(|iface| iface.is_beacon_due(now))
    }

    /// Triggers an update: there is a new destination or a far better path to advertise. News that
    /// came `from` a neighbour is delayed as a flood would be, so that better news can overtake it.
    pub fn trigger_beacons(&mut self, cx: &mut Context, from: Option<Neighbor>) {
        let wait = from.map_or(Duration::ZERO, |neighbor| self.flood_delay(neighbor));
        for iface in self.interfaces.values_mut() {
            iface.trigger_beacon(cx, wait);
        }
    }

    pub(in crate::link) fn poll_interfaces(
        &mut self,
        cx: &mut Context,
        directory: Digest,
        piggyback: &Piggyback,
    ) {
        let due = self
            .interfaces
            .values()
            .filter(|iface| iface.deadline() <= cx.now);
        for interface in due.map(|iface| iface.interface.id).collect::<Vec<_>>() {
            if let Some(message) = self
                .interfaces
                .get_mut(&interface)
                .and_then(|iface| iface.rotate_key(cx))
            {
                let links = self
                    .links
                    .values_mut()
                    .filter(|link| link.id.interface == interface);
                for link in links {
                    link.queue.push_message(cx, &message.emit());
                }
            }
            if self.interfaces[&interface].is_beacon_due(cx.now) {
                self.review_channel(cx, interface);
                self.send_beacon(cx, interface, directory, piggyback);
            }
        }
    }

    fn send_beacon(
        &mut self,
        cx: &mut Context,
        interface: InterfaceId,
        directory: Digest,
        piggyback: &Piggyback,
    ) {
        let Some(iface) = self.interfaces.get_mut(&interface) else {
            return;
        };
        let links = || {
            self.links
                .values()
                .filter(|link| link.id.interface == interface)
                .map(|link| &**link)
        };
        let short_id = |link: &Link| link.id.neighbor.node.short().to_be_bytes();
        let heard = links()
            .filter_map(|link| Some((short_id(link), link.estimator.delivery.inbound_report()?)));
        let mut hello = Hello {
            number: 0,
            interval_ms: 0,
            max_datagram: iface.interface.max_datagram(),
            directory,
            heard: heard.take(LISTED).collect(),
            neighbors: links()
                .filter(|link| link.estimator.is_good())
                .map(short_id)
                .take(LISTED)
                .collect(),
            ack_hold_ms: iface.channel.ack_hold().as_millis() as u8,
            air_share: (iface.channel.own_share() * 255.0).round() as u8,
            call_delay_ms: iface.channel.pacer.call_delay(cx.now).as_millis().min(255) as u8,
            options: HelloOptions::default(),
        };
        // Neighbours start at different parts, so that together they soon cover all.
        let turn = usize::from(iface.beacons_sent()) + usize::from(cx.me.short());
        let heartbeats = (links().next()).map(|_| piggyback.heartbeats_for(turn));
        hello.options = options_for(&hello, piggyback, heartbeats.unwrap_or_default());
        let len = BEACON_OVERHEAD + wire::encode(&hello).len();
        let is_measuring =
            iface.channel.radio().is_some() && links().any(|link| link.is_worth_measuring());
        let (number, interval) = iface.take_beacon(
            cx,
            links().count(),
            len,
            is_measuring || piggyback.is_urgent(),
        );
        hello.number = number;
        hello.interval_ms = interval.as_millis() as u32;
        let messages = Message::Link(LinkMessage::Hello(hello)).emit();
        let addresses: BTreeSet<_> = if iface.can_broadcast() {
            [iface.everyone(cx).address].into()
        } else {
            links()
                .map(|link| link.address)
                .chain(self.peers.iter().copied())
                .collect()
        };
        let mut seal = |cx: &mut Context| {
            let beacon = Beacon {
                version: wire::VERSION,
                node: cx.me,
                boot: cx.boot,
                mac: iface.interface.mac,
                scheme: cx.config.scheme,
                broadcast: iface.seal_broadcast(&messages),
            };
            let source = iface.interface.address.into();
            (self.handshakes.mask).cover(
                &mut cx.random,
                Kind::Beacon,
                source,
                wire::encode(&beacon),
            )
        };
        // A peer that is called in both families learns both of our addresses only if neither
        // beacon is a replay of the other.
        let mut datagrams = [None, None];
        for address in addresses {
            let datagram = datagrams[Family::of(address) as usize].get_or_insert_with(|| seal(cx));
            self.unreliable
                .push(cx, Endpoint { interface, address }, datagram.clone());
        }
        if interface == InterfaceId::DISTANT
            && let Some(datagram) = datagrams.into_iter().flatten().next()
        {
            self.punching.beacon = datagram;
        }
    }
}

/// As much of `piggyback` as fits in a beacon with `hello`. Tree adverts may take up to half of the
/// room.
fn options_for(hello: &Hello, piggyback: &Piggyback, heartbeats: Heartbeats) -> HelloOptions {
    /// The most bytes that the hello's number and interval gain, and that frame its options.
    const FIELDS: usize = 16;
    let taken = BEACON_OVERHEAD + wire::encode(&(hello, &heartbeats)).len() + FIELDS;
    let room = wire::MIN_DATAGRAM.saturating_sub(taken);
    let mut trees = piggyback.trees.clone();
    while !trees.is_empty() && wire::encode(&trees).len() > room / 2 {
        trees.pop();
    }
    let updates_that_fit = room.saturating_sub(wire::encode(&trees).len()) / RouteUpdate::LONGEST;
    HelloOptions {
        updates: piggyback
            .updates
            .iter()
            .copied()
            .take(updates_that_fit)
            .collect(),
        trees,
        heartbeats,
    }
}
