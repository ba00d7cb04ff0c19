//! Sending beacons.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::link::peer::Link;
use crate::link::{Endpoint, Family, InterfaceId, Links, Neighbor, Piggyback};
use crate::shared::context::Context;
use crate::tuning::neighbor::VERY_DENSE_NEIGHBORS;

use crate::wire::{
    self, Beacon, Digest, Heartbeats, Hello, HelloOptions, Kind, LinkMessage, Message, RouteUpdate,
};

/// Neighbours listed in a hello.
const LISTED: usize = 200;
/// The bytes of a beacon around its messages: its own fields, two envelopes and two tags.
const BEACON_OVERHEAD: usize = 80;

impl Links {
    /// Triggers an update: there is a new destination or a far better path to advertise. News that
    /// came `from` a neighbour is delayed as a flood would be, so that better news can overtake it.
    pub fn trigger_beacons(&mut self, cx: &mut Context, from: Option<Neighbor>) {
        let wait = from.map_or(Duration::ZERO, |neighbor| self.table.flood_delay(neighbor));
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
                    .table
                    .active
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
        let timed = self
            .table
            .active
            .iter_mut()
            .filter(|(id, link)| id.interface == interface && link.timed_gap.is_some());
        let timings = timed
            .filter_map(|(id, link)| {
                Some((
                    id.neighbor.node.short().to_be_bytes(),
                    link.timed_gap.take()?.as_micros() as u32,
                ))
            })
            .take(LISTED / 4)
            .collect();
        let links = || {
            self.table
                .active
                .values()
                .filter(|link| link.id.interface == interface)
                .map(|link| &**link)
        };
        let short_id = |link: &Link| link.id.neighbor.node.short().to_be_bytes();
        let heard = links().map(|link| (short_id(link), link.estimator.reception()));
        let mut hello = Hello {
            number: 0,
            interval_ms: 0,
            max_datagram: iface.interface.max_datagram(),
            directory,
            heard: heard.take(LISTED).collect(),
            air_share: (iface.channel.own_share() * 255.0).round() as u8,
            real_time_wait_ms: iface.scheduler.real_time_wait(cx.now).as_millis().min(255) as u8,
            options: HelloOptions {
                timings,
                ..HelloOptions::default()
            },
        };
        // Neighbours start at different parts, so that together they soon cover all.
        let turn = usize::from(iface.beacons_sent()) + usize::from(cx.me.short());
        let heartbeats = (links().next()).map(|_| piggyback.heartbeats_for(turn));
        hello.options = options_for(&hello, piggyback, heartbeats.unwrap_or_default());
        let len = BEACON_OVERHEAD + wire::encode(&hello).len();
        // In a full room some link is always new, and there are plenty of others.
        let is_measuring = iface.channel.is_shared()
            && iface.channel.neighbors() <= VERY_DENSE_NEIGHBORS
            && links().any(|link| link.is_worth_measuring());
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
            self.outbox
                .unreliable
                .push(cx, Endpoint { interface, address }, datagram.clone());
        }
        if links().next().is_some()
            && let Some(pair) = iface.timing_pair(cx.now)
        {
            self.outbox
                .unreliable
                .push_pair(cx, iface.everyone(cx), pair);
            let links = self
                .table
                .active
                .values_mut()
                .filter(|link| link.id.interface == interface);
            links.for_each(|link| link.owes_timing = true);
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
        timings: hello.options.timings.clone(),
    }
}
