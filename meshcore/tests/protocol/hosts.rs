//! Hosts that restart, freeze, share a key or have strange clocks.

use meshcore::wire::SeqNo;

use crate::kit::*;

fn exchange(world: &mut World, a: usize, b: usize, limit: Duration) {
    assert_heals(world, a, b, limit);
    assert_heals(world, b, a, limit);
}

#[test]
fn a_restarted_source_relay_or_destination_is_back_within_two_seconds() {
    for (seed, victim) in (0..20).map(|seed| (seed, seed as usize % 5)) {
        let mut world = settled_with(seed, &chain(5), |world| {
            world.hosts[victim].config.first_seq = SeqNo(100_000)
        });
        exchange(&mut world, 0, 4, secs(1));
        Flow::new(0, 4).run(&mut world, secs(5));
        // The network now holds a far higher number than the one that the host starts again with.
        world.hosts[victim].config.first_seq = SeqNo(0);
        world.start(victim);
        let (first, second) = if seed < 10 { (0, 4) } else { (4, 0) };
        exchange(&mut world, first, second, secs(2));
    }
}

#[test]
fn a_restarted_host_catches_up_even_if_its_neighbours_forgot_too() {
    let mut world = settled_with(1, &chain(6), |world| {
        world.hosts[0].config.first_seq = SeqNo(100_000)
    });
    exchange(&mut world, 0, 5, secs(1));
    world.hosts[0].config.first_seq = SeqNo(0);
    for host in 0..3 {
        world.start(host);
    }
    exchange(&mut world, 0, 5, secs(3));
}

#[test]
fn sequence_numbers_wrap_under_traffic() {
    let mut world = settled_with(1, DIAMOND, |world| {
        for host in world.hosts.iter_mut() {
            host.config.first_seq = SeqNo(u32::MAX - 2);
        }
    });
    let mut flow = Flow::new(0, 3);
    flow.run(&mut world, secs(80));
    flow.assert_complete(&mut world);
    assert!(
        world.node(0).routes().iter().all(|route| route.seq.0 < 10)
            && paths(&world, 0, 3).len() == 2
    );
}

#[test]
fn both_ends_starting_at_once_under_30_percent_loss_agree_on_keys() {
    for seed in 0..100 {
        let mut world = build(seed, &chain(2));
        world.connect(0, 1, Wire::lossy(0.3));
        world.start_all();
        let mut flows = [Flow::new(0, 1), Flow::new(1, 0)];
        for _ in 0..40 {
            for flow in flows.iter_mut() {
                flow.send(&mut world);
            }
            world.run(ms(100));
        }
        for flow in flows.iter() {
            flow.assert_complete(&mut world);
        }
    }
}

#[test]
fn a_host_frozen_past_every_timeout_comes_back() {
    for (victim, frozen) in [(0, 3), (1, 30), (2, 200), (0, 4000), (1, 4000), (2, 4000)] {
        let mut world = settled(1, &chain(3));
        exchange(&mut world, 0, 2, secs(1));
        world.set_frozen(victim, true);
        Flow::new(2, 0).run(&mut world, secs(1));
        world.run(secs(frozen));
        world.set_frozen(victim, false);
        exchange(&mut world, 0, 2, secs(3));
    }
}

#[test]
fn a_link_that_was_cut_for_any_time_is_back_within_five_seconds() {
    for (seed, cut) in (0..40).zip([1, 3, 9, 60].into_iter().cycle()) {
        let mut world = settled(seed, &chain(4));
        let mut flow = Flow::new(0, 3).with(|flow| flow.every = ms(200));
        flow.run(&mut world, secs(1));
        world.cut(1, 2);
        flow.run(&mut world, secs(cut));
        world.connect(1, 2, Wire::default());
        assert_heals(&mut world, 0, 3, secs(5));
    }
}

#[test]
fn clocks_decades_apart_make_no_difference() {
    let mut world = settled_with(1, &chain(3), |world| {
        world.hosts[2].clock_ahead = secs(66 * 365 * 86_400)
    });
    exchange(&mut world, 0, 2, ms(100));
}

#[test]
fn clones_near_or_far_are_both_told_and_the_warning_ends_with_the_cause() {
    for size in [2, 3, 6] {
        let clone = size - 1;
        let mut world = settled_with(1, &chain(size), |world| {
            world.hosts[clone].membership = world.hosts[0].membership.clone()
        });
        for _ in 0..10 {
            assert!(
                (0..size).all(|host| world.node(host).is_cloned() == (host == 0 || host == clone))
            );
            world.run(secs(10));
        }
        world.kill(clone);
        world.run(secs(45));
        let warnings = world.hosts[0]
            .events
            .iter()
            .filter(|event| matches!(event, Event::Cloned(_)));
        assert!(warnings.eq(&[Event::Cloned(true), Event::Cloned(false)]));
    }
}

#[test]
fn clones_never_send_the_same_bytes_for_the_same_packet() {
    let mut world = settled_with(1, &chain(3), |world| {
        world.hosts[2].membership = world.hosts[0].membership.clone()
    });
    world.capture = Some(Vec::new());
    let packet = udp(ipv6(&world, 0), ipv6(&world, 1), 7, &[0; 1000]);
    for host in [0, 2] {
        send(&mut world, host, packet.clone());
        world.run(secs(3));
        world.cut(host, 1);
    }
    let sealed: Vec<_> = world
        .capture
        .unwrap()
        .into_iter()
        .filter(|(_, datagram)| datagram.len() == 1120)
        .collect();
    assert_eq!(
        sealed.iter().map(|(from, _)| *from).collect::<Vec<_>>(),
        [0, 2]
    );
    assert!(
        sealed[0]
            .1
            .iter()
            .zip(&sealed[1].1)
            .filter(|(a, b)| a == b)
            .count()
            < 50,
        "a key stream was reused"
    );
}

#[test]
fn restarts_are_never_taken_for_clones() {
    let mut world = settled(1, &chain(4));
    for round in 0..20 {
        world.start(round % 2);
        world.run(ms(137 * round as u64));
    }
    assert!(
        !world
            .hosts
            .iter()
            .flat_map(|host| &host.events)
            .any(|event| matches!(event, Event::Cloned(_)))
    );
}
