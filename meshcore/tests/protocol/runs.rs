//! Packets that pass through a node together are each treated as they would be alone.

use meshcore::ip::Checksum;

use crate::kit::*;

const BURST: u8 = 150;

/// A chain of three whose links have carried enough to take a burst whole.
fn warmed_up() -> World {
    let mut world = settled(1, &chain(3));
    assert_heals(&mut world, 0, 2, secs(1));
    for _ in 0..20 {
        send_together(&mut world, |_, _| {});
        world.run(ms(100));
    }
    world.hosts[2].received.clear();
    world
}

/// Host 0 sends numbered packets to host 2 in one call, each after `change`.
fn send_together(world: &mut World, change: impl Fn(u8, &mut Vec<u8>)) {
    let packet = |number| {
        let mut packet = udp(ipv6(world, 0), ipv6(world, 2), 7, &[number; 1000]);
        change(number, &mut packet);
        packet
    };
    let mut packets = Vec::from_iter((0..BURST).map(packet));
    world.act(0, |node, now| {
        node.handle_packets(now, &mut packets, Checksum::Final)
    });
    assert!(packets.is_empty());
}

fn arrived(world: &World) -> Vec<u8> {
    let received = world.hosts[2].received.iter();
    received.map(|(_, packet)| packet[48]).collect()
}

/// Gives host `to` the datagrams in one call, as from the host before it, and returns what it
/// sends.
fn receive_together(world: &mut World, to: usize, mut datagrams: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let from = world.node(to - 1).as_neighbor();
    let links = world.node(to).links();
    let link = links.iter().find(|link| link.neighbor == from).unwrap();
    let mut datagrams = Vec::from_iter(datagrams.iter_mut().map(Vec::as_mut_slice));
    sent_during(world, |world| {
        world.act(to, |node, now| {
            node.handle_datagrams(now, link.interface, link.address, &mut datagrams)
        });
    })
}

/// The data datagrams that `work` causes.
fn sent_during(world: &mut World, work: impl FnOnce(&mut World)) -> Vec<Vec<u8>> {
    world.capture = Some(Vec::new());
    work(world);
    let sent = world.capture.take().unwrap().into_iter();
    sent.map(|(_, datagram)| datagram)
        .filter(|datagram| wire::Kind::parse(datagram) == Ok(wire::Kind::Data))
        .collect()
}

#[test]
fn a_burst_from_the_host_loses_only_the_packets_that_would_be_refused_alone() {
    let mut world = warmed_up();
    send_together(&mut world, |number, packet| match number {
        10 => packet[23] ^= 1,
        20 => packet.resize(wire::MTU + 1, 0),
        _ => {}
    });
    world.run(secs(1));
    let expected = Vec::from_iter((0..BURST).filter(|number| ![10, 20].contains(number)));
    assert_eq!(arrived(&world), expected);
    let counters = world.node(0).counters();
    let dropped = [DropReason::WrongSource, DropReason::TooBig].map(|why| counters.dropped(why));
    assert_eq!(dropped, [1, 1]);
}

#[test]
fn a_burst_from_a_neighbour_loses_only_its_forged_and_repeated_datagrams() {
    let mut world = warmed_up();
    let relayed_before = world.node(1).counters().relayed;
    let mut sent = sent_during(&mut world, |world| send_together(world, |_, _| {}));
    assert!(sent.len() > 64, "only {} went at once", sent.len());
    let count = sent.len() as u8;
    // One has a forged header, which the relay sees, and one a forged payload, which it does not.
    sent[5][10] ^= 1;
    sent[9][100] ^= 1;
    sent.insert(30, sent[29].clone());
    let relayed = receive_together(&mut world, 1, sent);
    let relay = world.node(1).counters();
    assert_eq!(relay.relayed - relayed_before, u64::from(count) - 1);
    let dropped = [DropReason::Forged, DropReason::Replayed].map(|why| relay.dropped(why));
    assert_eq!(dropped, [1, 1]);

    let passed = relayed.len();
    receive_together(&mut world, 2, relayed);
    let expected = (0..count).filter(|number| ![5, 9].contains(number));
    assert_eq!(arrived(&world), Vec::from_iter(expected.take(passed - 1)));
    assert_eq!(world.node(2).counters().dropped(DropReason::Forged), 1);
}

#[test]
fn a_burst_on_a_link_that_loses_a_tenth_arrives_whole_and_once() {
    let mut world = warmed_up();
    world.connect(0, 1, Wire::lossy(0.1));
    send_together(&mut world, |_, _| {});
    world.run(secs(2));
    let mut numbers = arrived(&world);
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..BURST));
}
