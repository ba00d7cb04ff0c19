//! Who gets in, what a listener sees, and what junk does.

use crate::kit::*;

#[test]
fn a_host_of_another_network_is_not_admitted() {
    let world = settled_with(1, &chain(2), |world| {
        world.hosts[1].membership = sim::found_network(&mut world.random)
    });
    for host in 0..2 {
        assert!(world.node(host).links().is_empty());
        assert!(world.node(host).counters().dropped(DropReason::Foreign) > 0);
    }
}

#[test]
fn a_host_of_another_version_is_named_until_it_speaks_ours() {
    let mut world = settled(1, &chain(2));
    let other = world.hosts[0].membership.id();
    let heard = |world: &World| {
        let heard = world.node(1).heard_other_versions();
        Vec::from_iter(heard.map(|(node, version, _)| (node, version)))
    };
    for version in [wire::VERSION - 1, wire::VERSION + 1] {
        let beacon = wire::encode(&(version, other, "in a format of its own"));
        world.inject_content(0, 1, sim::Injection::Masked(wire::Kind::Beacon, &beacon));
        world.run(ms(5));
        assert_eq!(heard(&world), [(other, version)]);
        world.run(secs(20));
        assert_eq!(heard(&world), []);
    }
}

#[test]
fn the_network_secret_alone_admits_nobody() {
    let world = settled_with(1, &chain(2), |world| {
        let network = world.hosts[0].membership.network.clone();
        world.hosts[1].membership = identity::Membership {
            network,
            ..world.hosts[1].membership.clone()
        };
        world.hosts[1].membership.certificate.signature.0[0] ^= 1;
    });
    assert!(world.node(0).links().is_empty());
    assert_eq!(world.node(0).members().count(), 1);
    assert!(world.node(0).counters().dropped(DropReason::NotAdmitted) > 0);
}

#[test]
fn a_certificate_is_useless_without_its_key() {
    let world = settled_with(1, &chain(2), |world| {
        world.hosts[1].membership.exchange_secret = identity::Secret::generate(&mut world.random);
    });
    assert!(world.node(0).links().is_empty());
}

fn recorded() -> (World, Vec<(usize, Vec<u8>)>) {
    let mut world = settled_with(1, &chain(3), |world| {
        world.hosts[1].membership.name = "recognisable".parse().unwrap();
        world.capture = Some(Vec::new());
    });
    let packet = udp(
        ipv6(&world, 0),
        ipv6(&world, 2),
        7,
        &b"plaintext marker".repeat(80),
    );
    for _ in 0..20 {
        send(&mut world, 0, packet.clone());
    }
    world.run(secs(1));
    assert_eq!(world.hosts[2].received.len(), 20);
    let capture = world.capture.take().unwrap();
    (world, capture)
}

#[test]
fn no_payload_name_key_or_id_is_on_the_air() {
    let (world, capture) = recorded();
    let relay = &world.hosts[1].membership;
    let ids = [0, 1, 2].map(|host| world.hosts[host].membership.id().to_bytes());
    let key = relay.certificate.key.0;
    for secret in [
        &b"plaintext marker"[..],
        b"recognisable",
        &ids[0],
        &ids[1],
        &ids[2],
        &key,
    ] {
        assert!(capture.iter().all(|(_, datagram)| {
            !datagram
                .windows(secret.len())
                .any(|window| window == secret)
        }));
    }
}

#[test]
fn replayed_and_altered_datagrams_deliver_nothing_and_break_nothing() {
    let (mut world, capture) = recorded();
    for (from, datagram) in capture {
        let mut altered = datagram.clone();
        altered[world.random.below(datagram.len())] ^= 1 << world.random.below(8);
        let cut = datagram[..world.random.below(datagram.len())].to_vec();
        for to in (0..3).filter(|&to| to != from) {
            for bytes in [&altered, &cut, &datagram] {
                world.inject(from, to, bytes.clone());
            }
        }
    }
    world.run(secs(1));
    assert_eq!(world.hosts[2].received.len(), 20);
    assert!(world.node(1).counters().dropped(DropReason::Replayed) >= 20);
    assert!(
        !world
            .hosts
            .iter()
            .flat_map(|host| &host.events)
            .any(|event| matches!(event, Event::NeighborDown(_)))
    );
    assert_heals(&mut world, 0, 2, ms(100));
}

#[test]
fn every_junk_datagram_is_counted_and_none_answered() {
    let mut world = settled(1, &chain(2));
    let dropped = |world: &World| world.node(0).counters().dropped.values().sum::<u64>();
    let before = dropped(&world);
    let sent = world.hosts[0].sent_bytes;
    for kind in (0..12).cycle().take(6000) {
        let mut junk = vec![0; world.random.below(1600)];
        world.random.fill(&mut junk);
        if let Some(first) = junk.first_mut() {
            *first = kind;
        }
        world.inject(1, 0, junk);
    }
    assert_eq!(
        (dropped(&world) - before, world.hosts[0].sent_bytes),
        (6000, sent)
    );
}

#[test]
fn a_packet_with_anothers_source_address_is_not_sent() {
    let mut world = settled(1, &chain(3));
    let packet = udp(ipv6(&world, 1), ipv6(&world, 2), 7, b"x");
    send(&mut world, 0, packet);
    world.run(secs(1));
    assert!(world.hosts[2].received.is_empty());
    assert_eq!(world.node(0).counters().dropped(DropReason::WrongSource), 1);
}

#[test]
fn the_mesh_does_not_carry_its_own_transport() {
    let mut world = settled(1, &chain(2));
    let mut packet = udp(ipv6(&world, 0), ipv6(&world, 1), wire::DEFAULT_PORT, b"x");
    packet.copy_within(42..44, 40);
    send(&mut world, 0, packet);
    assert_eq!(
        world.node(0).counters().dropped(DropReason::OwnTransport),
        1
    );
}

#[test]
fn an_invite_cannot_certify_anothers_key_for_oneself() {
    let mut world = settled(1, &[(0, 1), (0, 2)]);
    world.cut(0, 1);
    world.kill(2);
    world.run(secs(20));
    // The invite's secret is in the line that everyone is given.
    let invite = world.hosts[0]
        .membership
        .clone()
        .invite(&mut world.random)
        .unwrap();
    let victim = world.hosts[1].membership.certificate.key;
    let mut forger = world.hosts[2].membership.clone();
    let bytes = data_encoding::BASE32_NOPAD
        .decode(
            invite.to_string()["meshd1-".len()..]
                .to_uppercase()
                .as_bytes(),
        )
        .unwrap();
    let (_, secret): (identity::Network, identity::Secret) = wire::decode(&bytes[2..]).unwrap();
    let grant = identity::Membership::join(&mut world.random, &invite, forger.name.clone())
        .certificate
        .grant;
    let exchange_key = forger.certificate.exchange_key;
    let signature = secret.sign(
        "meshd certificate",
        &[&grant.signature.0, &victim.0, &exchange_key.0],
    );
    forger.certificate = identity::Certificate {
        key: victim,
        exchange_key,
        grant,
        signature,
    };
    assert!(forger.certificate.is_valid(&forger.network));
    world.hosts[2].membership = forger;
    world.start(2);
    world.run(secs(10));
    assert!(
        world.node(0).links().is_empty()
            && world.node(0).counters().dropped(DropReason::NotAdmitted) > 0
    );
}

#[test]
fn a_broadcast_can_neither_end_a_link_nor_bring_a_key() {
    let mut world = settled(1, &chain(2));
    let key = identity::Secret::generate(&mut world.random);
    for message in [
        wire::LinkMessage::Goodbye { is_leaving: true },
        wire::LinkMessage::BroadcastKey {
            index: wire::decode(&[1; 3]).unwrap(),
            key,
            counter: 0,
        },
    ] {
        world.inject_content(
            0,
            1,
            sim::Injection::Broadcast(&wire::Message::Link(message).emit()),
        );
    }
    world.run(ms(10));
    assert_eq!(
        (
            world.node(1).links().len(),
            world.node(1).counters().dropped(DropReason::Forged)
        ),
        (1, 2)
    );
}

#[test]
fn a_replaced_broadcast_key_soon_opens_nothing() {
    let mut world = settled(1, &[(0, 1), (0, 2)]);
    let wire = world.wires.remove(&(0, 1)).unwrap();
    world.capture = Some(Vec::new());
    world.inject_content(0, 1, sim::Injection::Broadcast(&[]));
    world.wires.insert((0, 1), wire);
    let (_, withheld) = world.capture.take().unwrap().remove(0);
    let revoked = world.hosts[2].membership.id();
    world
        .act(0, |node, now| node.command(now, Command::Revoke(revoked)))
        .unwrap()
        .unwrap();
    world.run(secs(6));
    let before = world.node(1).counters().dropped(DropReason::UnknownKey);
    world.inject(0, 1, withheld);
    assert_eq!(
        world.node(1).counters().dropped(DropReason::UnknownKey),
        before + 1
    );
}
