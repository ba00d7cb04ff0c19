//! The member directory.

use std::collections::BTreeSet;

use crate::kit::*;

#[test]
fn partitions_merge_their_members_and_then_go_quiet() {
    let mut world = settled_with(1, &chain(40), |world| world.cut(19, 20));
    assert_eq!(world.node(0).members().count(), 20);
    world.connect(19, 20, Wire::default());
    world.run(secs(8));
    for host in 0..40 {
        assert_eq!(world.node(host).members().count(), 40);
    }
    world.run(secs(10));
    world.capture = Some(Vec::new());
    world.run(secs(60));
    assert!(
        world
            .capture
            .unwrap()
            .iter()
            .all(|(_, datagram)| wire::Kind::parse(datagram) == Ok(wire::Kind::Beacon))
    );
}

#[test]
fn an_idle_node_sends_under_100_bytes_a_second_rekeying_included() {
    let mut world = settled(1, DIAMOND);
    let before = world.hosts[1].sent_bytes;
    world.run(secs(3600));
    assert!((world.hosts[1].sent_bytes - before) / 3600 < 100);
}

#[test]
fn clashing_ipv4_addresses_are_settled_the_same_way_everywhere() {
    let mut world = build(1, &chain(40));
    let name = |text: &str| text.parse().unwrap();
    let founder = identity::Membership::create(
        &mut world.random,
        name("tiny"),
        "10.0.0.0/24".parse().unwrap(),
        world.hosts[0].membership.network.cell,
        name("a"),
    );
    let invite = founder.invite(&mut world.random).unwrap();
    for host in world.hosts.iter_mut() {
        host.membership = identity::Membership::join(&mut world.random, &invite, name("a"));
    }
    world.start_all();
    world.run(secs(20));
    let moved = world.hosts.iter().position(|host| {
        host.events
            .iter()
            .any(|event| matches!(event, Event::Renumbered(_)))
    });
    let addresses = |host| {
        world
            .node(host)
            .members()
            .map(|member| member.ipv4)
            .collect::<Vec<_>>()
    };
    assert_eq!(BTreeSet::from_iter(addresses(0)).len(), 40);
    for host in 1..40 {
        assert_eq!(addresses(host), addresses(0));
    }

    let (moved, other) = (moved.unwrap(), (moved.unwrap() + 3) % 40);
    let packet = udp(
        world.node(other).me().ipv4.into(),
        world.node(moved).me().ipv4.into(),
        7,
        b"x",
    );
    send(&mut world, other, packet.clone());
    world.run(secs(2));
    assert_eq!(world.hosts[moved].received[0].1, packet);
}

#[test]
fn a_saved_directory_is_checked_like_any_other() {
    let world = settled(1, &chain(3));
    let membership = world.hosts[0].membership.clone();
    let mut records = world.node(0).export_directory();
    records
        .iter_mut()
        .find(|record| record.certificate != membership.certificate)
        .unwrap()
        .version += 1;
    let node = Node::new(
        Instant::default(),
        Random::insecure(1),
        membership,
        Config::default(),
        records,
    );
    assert_eq!(
        (
            node.members().count(),
            node.counters().dropped(DropReason::NotAdmitted)
        ),
        (2, 1)
    );
}
