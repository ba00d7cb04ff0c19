//! Multicast trees and broadcast floods.

use std::net::IpAddr;

use crate::kit::*;

/// s 0 reaches members d 3 and e 4 across a diamond. y 6 hangs off the tree, behind x 5.
const BRANCHED: &[(usize, usize)] = &[(0, 1), (0, 2), (1, 3), (2, 3), (3, 4), (0, 5), (5, 6)];

pub fn group(number: u8) -> IpAddr {
    [239, 1, 1, number].into()
}

/// Has the host's kernel report a join or a leave.
pub fn report(world: &mut World, host: usize, group: IpAddr, joined: bool) {
    let IpAddr::V4(group) = group else {
        panic!("IGMP only")
    };
    let header = [
        0x45, 0, 0, 28, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 0, 0, 224, 0, 0, 2,
    ];
    send(
        world,
        host,
        [
            &header[..],
            &[if joined { 0x16 } else { 0x17 }, 0, 0, 0],
            &group.octets(),
        ]
        .concat(),
    );
}

fn join(world: &mut World, hosts: &[usize]) {
    for &host in hosts {
        report(world, host, group(1), true);
        world.run(secs(2));
    }
}

pub fn stream(world: &mut World, from: usize, to: IpAddr, numbers: std::ops::Range<u32>) {
    for number in numbers {
        let packet = udp(
            world.node(from).me().ipv4.into(),
            to,
            7,
            &[number.to_be_bytes(); 125].concat(),
        );
        send(world, from, packet);
        world.run(ms(20));
    }
}

/// The numbers that a host has been given, sorted.
pub fn heard(world: &World, host: usize) -> Vec<u32> {
    let data = world.hosts[host]
        .received
        .iter()
        .filter(|(_, packet)| packet.len() == 528);
    let mut numbers: Vec<_> = data
        .map(|(_, packet)| u32::from_be_bytes(packet[28..32].try_into().unwrap()))
        .collect();
    numbers.sort_unstable();
    numbers
}

#[track_caller]
fn assert_heard(world: &mut World, hosts: &[usize], numbers: std::ops::Range<u32>) {
    world.run(secs(1));
    for &host in hosts.iter() {
        assert_eq!(
            heard(world, host),
            Vec::from_iter(numbers.clone()),
            "host {host}"
        );
    }
}

fn place(world: &World, host: usize) -> Option<GroupReport> {
    world.node(host).groups().pop()
}

fn leader(world: &World, host: usize) -> usize {
    index(world, place(world, host).unwrap().leader.unwrap())
}

#[test]
fn a_sender_that_is_no_member_reaches_all_members_once_and_nobody_else() {
    let mut world = settled(1, BRANCHED);
    join(&mut world, &[3, 4]);
    let before = [5, 6].map(|host| world.hosts[host].sent_bytes);
    stream(&mut world, 0, group(1), 0..200);
    assert_heard(&mut world, &[3, 4], 0..200);
    assert_heard(&mut world, &[0, 1, 2, 5, 6], 0..0);
    assert!(
        [5, 6]
            .into_iter()
            .zip(before)
            .all(|(host, before)| world.hosts[host].sent_bytes - before < 3000)
    );

    let sent = world.hosts[0].sent_bytes + world.hosts[1].sent_bytes + world.hosts[2].sent_bytes;
    stream(&mut world, 4, group(1), 200..300);
    assert!(
        world.hosts[..3]
            .iter()
            .map(|host| host.sent_bytes)
            .sum::<usize>()
            - sent
            < 3000,
        "a branch of senders got data"
    );
    world.run(secs(40));
    assert_eq!(
        [0, 1, 2].map(|host| place(&world, host)),
        [None, None, None]
    );
}

#[test]
fn a_cut_in_mid_stream_loses_nothing_whichever_way_the_data_flows() {
    let ring = [
        (0, 1),
        (1, 2),
        (2, 3),
        (3, 4),
        (4, 5),
        (5, 6),
        (6, 7),
        (7, 0),
    ];
    for (seed, links) in (0..32).zip([BRANCHED, &ring].into_iter().cycle()) {
        let mut world = settled(seed, links);
        let members: &[usize] =
            [&[3, 4][..], &[4, 3], &[0, 3, 4], &[3, 0, 4]][seed as usize / 2 % 4];
        join(&mut world, members);
        stream(&mut world, 0, group(1), 0..100);
        let relay = [1, 2]
            .into_iter()
            .find(|&relay| place(&world, relay).is_some())
            .unwrap();
        world.cut(
            relay,
            if seed < 16 || links == ring {
                world.wires.keys().rfind(|ends| ends.0 == relay).unwrap().1
            } else {
                0
            },
        );
        stream(&mut world, 0, group(1), 100..110);
        assert_eq!(
            heard(&world, 4).len(),
            110,
            "seed {seed}: not repaired within 200 ms"
        );
        stream(&mut world, 0, group(1), 110..400);
        assert_heard(&mut world, &[3, 4], 0..400);
    }
}

#[test]
fn leaving_prunes_the_branch_and_a_leader_that_leaves_hands_over_without_loss() {
    let mut world = settled(1, &chain(7));
    join(&mut world, &[0, 3, 6]);
    assert_eq!(leader(&world, 6), 0);
    stream(&mut world, 6, group(1), 0..20);
    report(&mut world, 0, group(1), false);
    stream(&mut world, 6, group(1), 20..100);
    assert_heard(&mut world, &[3], 0..100);
    assert_eq!(
        (leader(&world, 6), [0, 1, 2].map(|host| place(&world, host))),
        (3, [None, None, None])
    );
}

#[test]
fn a_partition_elects_a_leader_and_a_merge_keeps_the_settled_one() {
    for seed in 0..8 {
        let mut world = settled(seed, &chain(6));
        join(&mut world, &[0, 4, 5]);
        world.run(secs(30));
        world.cut(1, 2);
        world.run(secs(16));
        assert_eq!([0, 4, 5].map(|host| leader(&world, host)), [0, 4, 4]);
        world.connect(1, 2, Wire::default());
        stream(&mut world, 5, group(1), 0..250);
        assert_eq!([0, 4, 5].map(|host| leader(&world, host)), [0, 0, 0]);
        assert_heard(&mut world, &[4], 0..250);
    }
}

#[test]
fn many_tree_neighbours_get_one_broadcast_and_few_get_unicast() {
    for (members, copies) in [(2, 2.0), (9, 1.0)] {
        let mut world = settled(1, &(1..10).map(|leaf| (0, leaf)).collect::<Vec<_>>());
        join(&mut world, &Vec::from_iter(0..=members));
        world.capture = Some(Vec::new());
        stream(&mut world, 0, group(1), 0..100);
        let sent = world
            .capture
            .take()
            .unwrap()
            .iter()
            .filter(|(from, datagram)| *from == 0 && datagram.len() > 528)
            .count();
        assert_eq!(sent as f64 / 100.0, copies);
        assert_heard(&mut world, &Vec::from_iter(1..=members), 0..100);
    }
}

#[test]
fn lost_broadcasts_are_asked_for_whether_or_not_another_packet_follows() {
    for (seed, pause) in [(1, ms(0)), (2, secs(2))] {
        let mut world = settled(seed, &(1..10).map(|leaf| (0, leaf)).collect::<Vec<_>>());
        join(&mut world, &Vec::from_iter(0..10));
        for wire in world.wires.values_mut() {
            wire.broadcast_loss = 0.05;
        }
        world.capture = Some(Vec::new());
        for number in 0..100 {
            stream(&mut world, 0, group(1), number..number + 1);
            world.run(pause);
        }
        assert_heard(&mut world, &Vec::from_iter(1..10), 0..100);
        let sent = world
            .capture
            .take()
            .unwrap()
            .iter()
            .filter(|(_, datagram)| datagram.len() > 528)
            .count();
        assert!(
            (110..250).contains(&sent),
            "{sent} copies for 900 deliveries"
        );
    }
}

#[test]
fn a_repair_sends_only_what_the_other_side_lacks() {
    for seed in 0..8 {
        let mut world = settled(seed, DIAMOND);
        join(&mut world, &[0, 3]);
        stream(&mut world, 0, group(1), 0..100);
        let relay = [1, 2]
            .into_iter()
            .find(|&relay| place(&world, relay).is_some())
            .unwrap();
        world.cut(relay, 3);
        stream(&mut world, 0, group(1), 100..150);
        assert_heard(&mut world, &[3], 0..150);
        let resent = total(&world, |counters| counters.salvaged);
        let duplicates = total(&world, |counters| counters.dropped(DropReason::Duplicate));
        assert!(
            (1..=6).contains(&resent) && duplicates <= 1,
            "seed {seed}: {resent} resent, {duplicates} twice"
        );
    }
}

#[test]
fn a_cut_is_repaired_also_where_the_tree_is_broadcast() {
    let mut world = settled_with(
        1,
        &(1..8).map(|leaf| (0, leaf)).collect::<Vec<_>>(),
        |world| world.connect(6, 7, Wire::default()),
    );
    join(&mut world, &Vec::from_iter(0..8));
    stream(&mut world, 0, group(1), 0..50);
    world.cut(0, 7);
    stream(&mut world, 0, group(1), 50..100);
    assert_heard(&mut world, &[7], 0..100);
}

#[test]
fn broadcasts_reach_everyone_once_and_build_no_tree() {
    let mut world = settled_with(1, BRANCHED, |world| {
        (1..6).for_each(|host| world.connect(6, host, Wire::default()))
    });
    let subnet = world.hosts[0]
        .membership
        .network
        .ipv4_range
        .net()
        .broadcast();
    for (first, address) in [
        (0, subnet.into()),
        (10, [255; 4].into()),
        (20, [224, 0, 0, 1].into()),
    ] {
        stream(&mut world, 0, address, first..first + 10);
    }
    assert_heard(&mut world, &[1, 2, 3, 4, 5, 6], 0..30);
    for octets in [[224, 0, 0, 1], [224, 0, 0, 2], [224, 0, 0, 22]] {
        report(&mut world, 0, octets.into(), true);
    }
    assert!((0..7).all(|host| place(&world, host).is_none()));
}

/// Bytes a second that the middle of a chain sends while idle, with both ends in `groups` groups.
fn idle_cost(groups: u8) -> f64 {
    let mut world = settled(1, &chain(5));
    for host in [0, 4] {
        for number in 0..groups {
            report(&mut world, host, group(number), true);
        }
        world.run(secs(300));
    }
    assert_eq!(world.node(2).groups().len(), groups.into());
    let before = world.hosts[2].sent_bytes;
    world.run(secs(3600));
    (world.hosts[2].sent_bytes - before) as f64 / 3600.0
}

#[test]
fn idle_groups_cost_next_to_nothing() {
    let [none, one, fifty] = [0, 1, 50].map(idle_cost);
    println!("idle bytes a second with 0, 1 and 50 groups: {none:.0}, {one:.0}, {fifty:.0}");
    assert!(one < none + 10.0 && fifty < none + 25.0);
}

#[test]
fn limits_are_reported_once_and_harm_no_other_traffic() {
    let mut world = settled(1, &chain(3));
    let mdns = [224, 0, 0, 251].into();
    report(&mut world, 2, mdns, true);
    world.run(secs(2));
    for number in 0..200u32 {
        let packet = udp(
            world.node(0).me().ipv4.into(),
            mdns,
            5353,
            &[number.to_be_bytes(); 125].concat(),
        );
        send(&mut world, 0, packet);
    }
    assert_heard(&mut world, &[2], 0..2 * Config::default().discovery_rate);
    for number in 0..=limits::JOINED_GROUPS as u8 {
        report(&mut world, 0, group(number), true);
    }
    let complaints = world.hosts[0]
        .events
        .iter()
        .filter_map(|event| match event {
            Event::MulticastLimit { reason, .. } => {
                Some((*reason, world.node(0).counters().dropped(*reason)))
            }
            _ => None,
        });
    assert!(complaints.eq([
        (DropReason::MulticastRate, 160),
        (DropReason::TooManyGroups, 1)
    ]));
    assert_heals(&mut world, 0, 2, ms(100));
}

#[test]
fn discovery_can_be_turned_off() {
    let mut world = settled_with(1, &chain(2), |world| {
        world.hosts[0].config.discovery = false
    });
    let ssdp = [239, 255, 255, 250].into();
    for host in 0..2 {
        report(&mut world, host, ssdp, true);
    }
    world.run(secs(3));
    for host in 0..2 {
        stream(&mut world, host, ssdp, 0..5);
    }
    assert_heard(&mut world, &[0, 1], 0..0);
}
