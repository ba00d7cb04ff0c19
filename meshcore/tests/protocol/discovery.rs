//! Finding routes.

use crate::kit::*;

#[test]
fn the_first_packet_after_a_cold_start_crosses_five_hops_in_both_families() {
    for seed in 0..10 {
        let mut world = build(seed, &chain(6));
        world.start_all();
        let source = world.node(0).me().clone();
        let destination = world.node(5).me().clone();
        let packets = [
            udp(source.ipv6.into(), destination.ipv6.into(), 7, b"6"),
            udp(source.ipv4.into(), destination.ipv4.into(), 7, b"4"),
        ];
        for packet in packets.iter() {
            send(&mut world, 0, packet.clone());
        }
        world.run(ms(1500));
        assert_eq!(
            world.hosts[5]
                .received
                .iter()
                .map(|(_, packet)| packet.clone())
                .collect::<Vec<_>>(),
            packets
        );
    }
}

#[test]
fn figure_10_the_destinations_second_reply_gives_a_second_path_through_a_shared_node() {
    // S 0, A 1, B 2, I 3, X 4, Y 5, D 6.
    for seed in 0..10 {
        let mut world = settled(
            seed,
            &[
                (0, 1),
                (0, 2),
                (1, 3),
                (2, 3),
                (3, 4),
                (3, 5),
                (4, 6),
                (5, 6),
            ],
        );
        Flow::new(0, 6).send(&mut world);
        world.run(ms(500));
        assert_eq!(
            paths(&world, 6, 0).len(),
            1,
            "the two copies that reach D share a last hop"
        );
        let forward = paths(&world, 0, 6);
        let mut hops: Vec<_> = forward
            .iter()
            .flat_map(|path| [path.next_hop.node, path.last_hop])
            .map(|id| index(&world, id))
            .collect();
        hops.sort_unstable();
        assert_eq!(hops, [1, 2, 4, 5], "seed {seed}");
    }
}

#[test]
fn duplicate_requests_give_the_destination_alternate_reverse_paths() {
    let mut world = settled(1, DIAMOND);
    Flow::new(0, 3).send(&mut world);
    world.run(ms(100));
    assert_eq!(total(&world, |counters| counters.requests), 1);
    assert_eq!(
        [ways(&mut world, 0, 3), ways(&mut world, 3, 0)],
        [[[1, 3], [2, 3]], [[1, 0], [2, 0]]]
    );
}

#[test]
fn no_more_paths_are_kept_than_allowed() {
    let links: Vec<_> = (2..7).flat_map(|relay| [(0, relay), (relay, 1)]).collect();
    assert_eq!(ways(&mut settled(1, &links), 0, 1).len(), 3);
}

#[test]
fn a_near_destination_is_found_without_troubling_far_nodes() {
    let mut world = settled(1, &[(0, 1), (1, 2), (0, 3), (3, 4), (4, 5), (5, 6)]);
    assert_heals(&mut world, 0, 2, ms(100));
    assert_eq!(
        [4, 5, 6].map(|host| paths(&world, host, 0).len()),
        [1, 0, 0]
    );
}

#[test]
fn a_relay_with_a_fresh_route_answers_for_the_destination() {
    let mut world = settled(1, &chain(7));
    Flow::new(1, 6).run(&mut world, ms(500));
    let seq = world.node(1).routes()[0].seq;
    let destination = world.hosts[6].membership.id();
    world.act(0, |node, now| node.trace(now, destination));
    world.run(ms(10));
    assert_eq!(
        (
            world.node(0).counters().requests,
            paths(&world, 0, 6)[0].hops
        ),
        (1, 6)
    );
    assert_eq!(
        world
            .node(1)
            .routes()
            .iter()
            .find(|route| route.destination == destination)
            .unwrap()
            .seq,
        seq
    );
}

#[test]
fn a_route_error_goes_upstream_only_when_the_last_path_is_lost() {
    let mut world = settled(1, &[(0, 1), (1, 2), (1, 3), (2, 4), (3, 4)]);
    assert_eq!(
        (ways(&mut world, 0, 4).len(), paths(&world, 1, 4).len()),
        (1, 2)
    );
    for (relay, left) in [(2, 1), (3, 0)] {
        world.act(relay, |node, now| node.say_goodbye(now));
        world.kill(relay);
        world.run(ms(10));
        assert_eq!(
            [paths(&world, 1, 4).len(), paths(&world, 0, 4).len()],
            [left, left]
        );
    }
}

fn icmp_errors(world: &World, host: usize) -> usize {
    let is_error = |packet: &[u8]| {
        if packet[0] >> 4 == 6 {
            packet[6] == 58 && packet[40] == 1
        } else {
            packet[20] == 3
        }
    };
    world.hosts[host]
        .received
        .iter()
        .filter(|(_, packet)| is_error(packet))
        .count()
}

#[test]
fn an_address_that_nobody_has_is_unreachable_without_a_search() {
    let mut world = settled(1, &chain(3));
    let me = world.node(0).me().clone();
    send(
        &mut world,
        0,
        udp(me.ipv4.into(), [10, 64, 0, 1].into(), 7, b"x"),
    );
    send(
        &mut world,
        0,
        udp(
            me.ipv6.into(),
            std::net::Ipv6Addr::from_bits(me.ipv6.to_bits() ^ 1).into(),
            7,
            b"x",
        ),
    );
    world.run(secs(1));
    assert_eq!(
        (icmp_errors(&world, 0), world.node(0).counters().requests),
        (2, 0)
    );
}

#[test]
fn a_member_that_is_off_is_unreachable_after_retries_with_or_without_a_session() {
    for had_session in [false, true] {
        let mut world = settled(1, &chain(3));
        if had_session {
            assert_heals(&mut world, 0, 2, ms(100));
        }
        world.kill(2);
        world.run(secs(20));
        let before = world.node(0).counters().requests;
        Flow::new(0, 2).run(&mut world, ms(30));
        world.run(ms(3400));
        assert_eq!(icmp_errors(&world, 0), 3);
        assert!((5..=6).contains(&(world.node(0).counters().requests - before)));
    }
}

#[test]
fn requests_are_rate_limited_and_still_all_answered() {
    let mut world = settled(
        1,
        &(2..80)
            .map(|leaf| (1, leaf))
            .chain([(0, 1)])
            .collect::<Vec<_>>(),
    );
    let mut flows: Vec<_> = (2..80).map(|leaf| Flow::new(0, leaf)).collect();
    for flow in flows.iter_mut() {
        flow.send(&mut world);
    }
    assert_eq!(
        world.node(0).counters().requests,
        u64::from(limits::REQUEST_RATE.burst)
    );
    world.run(secs(3));
    for flow in flows.iter() {
        flow.assert_complete(&mut world);
    }
}

#[test]
fn the_queue_for_a_handshake_is_bounded() {
    let mut world = settled(1, &chain(3));
    let mut flow = Flow::new(0, 2);
    for _ in 0..limits::AWAITING_SESSION + 5 {
        flow.send(&mut world);
    }
    world.run(secs(1));
    assert_eq!(
        flow.numbers(&world),
        Vec::from_iter(0..limits::AWAITING_SESSION as u32)
    );
    assert_eq!(world.node(0).counters().dropped(DropReason::QueueFull), 5);
}
