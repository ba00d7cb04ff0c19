//! The limits that show from outside a node. The others are tested beside their code.

use meshcore::identity::NodeId;
use meshcore::sim::Injection;
use meshcore::wire::{
    self, Cost, Message, MulticastMessage, Packet, PacketHeader, PacketKind, RequestId,
    RoutingMessage,
};

use crate::kit::*;

fn dropped(world: &World, host: usize, reason: DropReason) -> usize {
    world.node(host).counters().dropped(reason) as usize
}

fn stranger(number: usize) -> NodeId {
    NodeId::from_bytes((number as u64 + 1).to_be_bytes())
}

/// Host 0 says all of these at one instant, so that no rate recovers meanwhile.
fn broadcast(world: &mut World, messages: impl Iterator<Item = Message>) {
    for message in messages {
        world.inject_content(0, 1, Injection::Broadcast(&message.emit()));
    }
    world.run(ms(1));
}

fn request(origin: NodeId, number: usize) -> Message {
    let advert = wire::Advert {
        seq: wire::SeqNo(number as u32),
        advertised: Cost::HOP,
        cost: Cost::HOP,
        hops: 1,
        last_hop: origin,
    };
    let id = RequestId {
        origin,
        number: (number as u32).to_be_bytes(),
    };
    let request = wire::Request {
        id,
        destination: NodeId::default(),
        known: None,
        ttl: 9,
        destination_only: false,
        thorough: false,
        advert,
    };
    Message::Routing(RoutingMessage::Request(request))
}

#[test]
fn the_manual_lists_every_limit_with_its_value() {
    let manual = include_str!("../../../docs/reference/limits.md").replace(',', "");
    let limits: Vec<_> = include_str!("../../src/limits.rs")
        .split(" const ")
        .skip(1)
        .filter_map(|rest| Some(rest.split_once(';')?.0))
        .collect();
    for limit in &limits {
        let (name, _) = limit.split_once(':').unwrap();
        let (_, value) = limit.split_once('=').unwrap();
        let numbers = |text: &str| {
            text.replace('_', "")
                .split(|c: char| !c.is_ascii_digit())
                .filter_map(|digits| digits.parse().ok())
                .collect::<Vec<u32>>()
        };
        let row = manual
            .lines()
            .find(|row| row.starts_with(&format!("| `{name}` |")))
            .unwrap_or_else(|| panic!("{name} is not listed"));
        assert_eq!(
            numbers(row.split('|').nth(2).unwrap()),
            numbers(value),
            "{name}"
        );
    }
    assert_eq!(
        manual
            .lines()
            .filter(|row| row.starts_with("| `") && row.as_bytes()[3].is_ascii_uppercase())
            .count(),
        limits.len()
    );
}

#[test]
fn one_origins_requests_are_passed_on_only_so_fast() {
    let mut world = settled(1, &chain(3));
    broadcast(
        &mut world,
        (0..=limits::RELAYED_REQUEST_RATE.burst as usize)
            .map(|number| request(stranger(0), number)),
    );
    assert_eq!(dropped(&world, 1, DropReason::RateLimited), 1);
}

#[test]
fn advertisements_past_those_held_back_are_applied_at_once() {
    let mut world = settled_with(1, &chain(2), |world| {
        world
            .wires
            .values_mut()
            .for_each(|wire| wire.broadcast_loss = 0.5)
    });
    world.run(secs(60));
    world.connect(0, 1, Wire::default());
    broadcast(
        &mut world,
        (0..=limits::HELD_ADVERTS).map(|origin| request(stranger(origin), 1)),
    );
    assert_eq!(
        world
            .node(1)
            .routes()
            .iter()
            .filter(|route| world.node(1).member(route.destination).is_none())
            .count(),
        1
    );
}

#[test]
fn hellos_of_further_leaders_are_dropped() {
    let mut world = settled(1, &chain(2));
    let hello = |leader| wire::GroupHello {
        leader,
        boot: Default::default(),
        part: 0,
        number: 1,
        lifetime_s: 99,
        groups: Vec::new(),
        options: Default::default(),
    };
    broadcast(
        &mut world,
        (0..=limits::GROUP_HELLOS)
            .map(|number| Message::Multicast(MulticastMessage::Hello(hello(stranger(number))))),
    );
    assert_eq!(dropped(&world, 1, DropReason::TableFull), 1);
}

#[test]
fn join_requests_wait_their_turn() {
    let mut world = settled(1, &chain(2));
    let heard = std::sync::Arc::new(());
    let counter = heard.clone();
    let mut kept = Vec::new();
    let count = move |message: &Message| {
        kept.extend(
            matches!(message, Message::Multicast(MulticastMessage::Request(_)))
                .then(|| counter.clone()),
        );
        true
    };
    world.lose_messages(1, Some(Box::new(count)));
    for number in 0..limits::JOINED_GROUPS as u8 {
        crate::multicast::report(&mut world, 0, crate::multicast::group(number), true);
        let packet = udp(
            world.node(0).me().ipv4.into(),
            [239, 2, 2, number].into(),
            7,
            b"x",
        );
        send(&mut world, 0, packet);
    }
    world.run(ms(15));
    assert_eq!(
        std::sync::Arc::strong_count(&heard) - 2,
        limits::JOIN_RATE.burst as usize
    );
}

#[test]
fn end_to_end_handshakes_are_answered_only_so_fast() {
    let mut world = settled(1, &chain(2));
    let header = PacketHeader {
        kind: PacketKind::Init { proof: None },
        destination: world.hosts[1].membership.id(),
        ..Default::default()
    };
    for _ in 0..=limits::SESSION_HANDSHAKE_RATE.burst {
        let payload = vec![9; 96];
        world.inject_content(0, 1, Injection::Packet(Packet { header, payload }));
    }
    world.run(ms(5));
    assert_eq!(dropped(&world, 1, DropReason::RateLimited), 1);
}

#[test]
fn a_packet_goes_only_so_many_hops() {
    let last = usize::from(limits::HOPS);
    let mut world = settled(1, &chain(last + 2));
    assert_heals(&mut world, 0, last, secs(10));
    let mut flow = Flow::new(0, last + 1).with(|flow| flow.every = secs(1));
    flow.run(&mut world, secs(10));
    assert!(flow.arrivals(&world).is_empty());
    let header = PacketHeader {
        hop_limit: 1,
        destination: world.hosts[2].membership.id(),
        ..Default::default()
    };
    world.inject_content(
        0,
        1,
        Injection::Packet(Packet {
            header,
            payload: vec![0; 32],
        }),
    );
    world.run(ms(5));
    assert_eq!(dropped(&world, 1, DropReason::HopLimit), 1);
}

#[test]
fn packets_for_nobody_wait_and_are_refused_only_so_many_at_once() {
    let mut world = settled(1, &chain(2));
    let nobody = udp(
        ipv6(&world, 0),
        world.hosts[0].membership.network.ipv6(stranger(0)).into(),
        7,
        b"x",
    );
    world.hosts[0].received.clear();
    for _ in 0..=limits::AWAITING_DIRECTORY {
        send(&mut world, 0, nobody.clone());
    }
    assert_eq!(dropped(&world, 0, DropReason::UnknownAddress), 1);
    for _ in 0..limits::ICMP_RATE.burst {
        send(&mut world, 0, nobody.clone());
    }
    assert_eq!(
        world.hosts[0].received.len(),
        limits::ICMP_RATE.burst as usize
    );
}

#[test]
fn packets_that_the_host_does_not_take_are_dropped() {
    let mut world = settled(1, &chain(2));
    let source = world.hosts[0].membership.id();
    let payload = udp(world.node(0).me().ipv4.into(), [255; 4].into(), 7, b"x");
    world.cut(0, 1);
    world.capture = Some(Vec::new());
    for counter in 0..=limits::DELIVERIES as u32 {
        let header = PacketHeader {
            hop_limit: 9,
            source,
            ..PacketHeader::of_group_packet(wire::StreamId(0), counter)
        };
        world.inject_content(
            0,
            1,
            Injection::Broadcast(
                &Message::Link(wire::LinkMessage::Packet {
                    bytes: [&header.to_vec()[..], &payload].concat(),
                    offered: Vec::new(),
                })
                .emit(),
            ),
        );
    }
    let capture = world.capture.take().unwrap();
    let from = world.node(1).links()[0].clone();
    world.act(1, |node, now| {
        capture.into_iter().for_each(|(_, mut datagram)| {
            node.handle_datagram(now, from.interface, from.address, &mut datagram)
        })
    });
    assert_eq!(dropped(&world, 1, DropReason::QueueFull), 1);
}

#[test]
fn traces_and_distant_peers_stop_at_their_limits() {
    let mut world = settled(1, &chain(2));
    let started = world.act(0, |node, now| {
        (0..=limits::TRACES)
            .filter_map(|_| node.trace(now, stranger(0)))
            .count()
    });
    assert_eq!(started, Some(limits::TRACES));
    let called = world.act(1, |node, now| {
        node.set_peers(
            (0..=limits::PEERS as u16)
                .map(|port| ([192, 0, 2, 1], port).into())
                .collect(),
        );
        node.set_interface(
            now,
            Interface {
                id: InterfaceId::DISTANT,
                address: std::net::Ipv6Addr::UNSPECIFIED,
                mtu: 1500,
                mac: None,
            },
        );
        node.handle_timeout(now + ms(30));
        std::iter::from_fn(|| node.poll_transmit(now, &mut Vec::new()))
            .filter(|transmit| transmit.interface == InterfaceId::DISTANT)
            .count()
    });
    assert_eq!(called, Some(limits::PEERS));
}
