//! Links that go silent, pause or fill up.

use crate::kit::*;

/// A flow from the first host to the last that has been running for a while.
fn flowing(seed: u64, links: &[(usize, usize)]) -> (World, Flow) {
    let mut world = settled(seed, links);
    let to = world.hosts.len() - 1;
    assert_heals(&mut world, 0, to, secs(1));
    let mut flow = Flow::new(0, to);
    flow.run(&mut world, secs(3));
    (world, flow)
}

#[test]
fn a_cut_anywhere_on_the_path_loses_nothing_and_delays_under_50_ms() {
    let two_chains = [
        (0, 1),
        (1, 2),
        (2, 3),
        (3, 7),
        (0, 4),
        (4, 5),
        (5, 6),
        (6, 7),
    ];
    for (seed, position, one_way) in (0..16).map(|seed| (seed, seed % 4, seed % 8 >= 4)) {
        let (mut world, mut flow) = flowing(seed, &two_chains);
        let near = (0..position).fold(0, |at, _| next_hop(&world, at, 7));
        let far = next_hop(&world, near, 7);
        world
            .wires
            .remove(&if seed < 8 { (near, far) } else { (far, near) });
        if !one_way {
            world.cut(near, far);
        }
        flow.run(&mut world, secs(4));
        flow.assert_complete(&mut world);
        assert!(
            flow.worst_delay(&world) < ms(50),
            "seed {seed}: {:?}",
            flow.worst_delay(&world)
        );
    }
}

#[test]
fn a_relay_salvages_onto_its_own_alternate() {
    let (mut world, mut flow) = flowing(1, &[(0, 1), (1, 2), (1, 3), (2, 4), (3, 4)]);
    world.cut(1, next_hop(&world, 1, 4));
    flow.run(&mut world, secs(1));
    flow.assert_complete(&mut world);
    assert!(world.node(1).counters().salvaged > 0);
    assert_eq!(total(&world, |counters| counters.handed_back), 0);
}

#[test]
fn a_new_alternate_is_found_before_the_last_path_breaks() {
    let mut world = settled_with(
        1,
        &[(0, 1), (0, 2), (0, 3), (1, 4), (2, 4), (3, 4)],
        |world| {
            for host in world.hosts.iter_mut() {
                host.config.max_paths = 2;
            }
        },
    );
    let mut flow = Flow::new(0, 4);
    for _ in 0..2 {
        flow.run(&mut world, secs(2));
        assert_eq!(
            paths(&world, 0, 4)
                .iter()
                .filter(|path| !path.stalled)
                .count(),
            2
        );
        world.cut(next_hop(&world, 0, 4), 4);
    }
    flow.run(&mut world, secs(1));
    flow.assert_complete(&mut world);
    assert!(flow.worst_delay(&world) < ms(50));
}

#[test]
fn a_broken_standby_is_noticed_and_replaced_without_touching_the_flow() {
    let (mut world, mut flow) = flowing(1, &[(0, 1), (0, 2), (1, 5), (2, 5), (0, 3), (3, 4)]);
    let active = next_hop(&world, 0, 5);
    world.connect(4, 5, Wire::default());
    world.cut(3 - active, 5);
    flow.run(&mut world, secs(6));
    flow.assert_complete(&mut world);
    assert!(flow.numbers(&world).is_sorted() && flow.worst_delay(&world) < ms(2));
    assert_eq!(ways(&mut world, 0, 5), [vec![active, 5], vec![3, 4, 5]]);
}

#[test]
fn routine_searches_never_move_a_flow() {
    let grid = [
        (0, 1),
        (1, 2),
        (3, 4),
        (4, 5),
        (6, 7),
        (7, 8),
        (0, 3),
        (3, 6),
        (1, 4),
        (4, 7),
        (2, 5),
        (5, 8),
    ];
    for (seed, links) in (0..8).zip([DIAMOND, &grid, &grid, &grid].into_iter().cycle()) {
        let (mut world, mut flow) = flowing(seed, links);
        let requests = total(&world, |counters| counters.requests);
        flow.run(&mut world, secs(100));
        assert!(total(&world, |counters| counters.requests) >= requests + 5);
        assert_eq!(
            total(&world, |counters| counters.path_switches),
            0,
            "seed {seed}"
        );
    }
}

#[test]
fn traffic_returns_to_a_clearly_better_path() {
    let (mut world, mut flow) = flowing(1, &[(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)]);
    world.connect(1, 4, Wire::default());
    flow.run(&mut world, secs(5));
    assert_eq!(next_hop(&world, 1, 5), 4);
    flow.assert_complete(&mut world);
}

#[test]
fn a_pause_on_the_only_path_sends_nothing_twice() {
    let (mut world, mut flow) = flowing(1, &chain(3));
    for _ in 0..10 {
        let until = world.now() + ms(200);
        for ends in [(1, 2), (2, 1)].iter() {
            world.wires.get_mut(ends).unwrap().busy_until = until;
        }
        flow.run(&mut world, secs(1));
    }
    flow.assert_complete(&mut world);
    assert!(flow.numbers(&world).is_sorted() && flow.worst_delay(&world) < ms(220));
    assert_eq!(
        total(&world, |counters| counters.retransmitted
            + counters.salvaged
            + counters.handed_back),
        0
    );
}

#[test]
fn a_link_that_keeps_pausing_is_left_once() {
    let (mut world, mut flow) = flowing(1, DIAMOND);
    let relay = next_hop(&world, 0, 3);
    for _ in 0..20 {
        let until = world.now() + ms(200);
        for (_, wire) in world
            .wires
            .iter_mut()
            .filter(|((a, b), _)| *a == relay || *b == relay)
        {
            wire.busy_until = until;
        }
        flow.run(&mut world, secs(1));
    }
    flow.assert_complete(&mut world);
    assert_eq!(world.node(0).counters().path_switches, 1);
}

#[test]
fn a_full_slow_link_is_kept_busy_without_flapping_and_a_sparse_flow_stays_quick() {
    let (mut world, mut ping) = flowing(1, DIAMOND);
    for wire in world.wires.values_mut() {
        wire.bits_per_second = Some(2_000_000);
    }
    let mut bulk = Flow::new(0, 3).with(|flow| {
        flow.port = 9;
        flow.len = 1380;
        flow.every = ms(5);
    });
    for _ in 0..200 {
        ping.send(&mut world);
        bulk.run(&mut world, ms(100));
    }
    let bits_per_second = bulk.numbers(&world).len() * 1514 * 8 / 20;
    assert!(bits_per_second > 1_850_000, "{bits_per_second}");
    assert_eq!(
        total(&world, |counters| counters.retransmitted
            + counters.salvaged
            + counters.path_switches),
        0
    );
    ping.assert_complete(&mut world);
    let mut delays: Vec<_> = ping.arrivals(&world)[300..]
        .iter()
        .map(|(_, delay)| *delay)
        .collect();
    delays.sort();
    assert!(delays[180] < ms(40), "{:?}", delays[180]);
}

#[test]
fn a_long_round_trip_is_not_mistaken_for_a_failure() {
    let slow = Wire {
        delay: ms(40),
        jitter: ms(10),
        ..Wire::default()
    };
    let mut world = settled_with(1, DIAMOND, |world| {
        world.wires.values_mut().for_each(|wire| *wire = slow)
    });
    let mut flow = Flow::new(0, 3);
    flow.run(&mut world, secs(20));
    flow.assert_complete(&mut world);
    assert_eq!(total(&world, |counters| counters.salvaged), 0);
}
