//! Links that lose frames, or carry them one way, or only when they are short.

use crate::kit::*;

const TRIANGLE: &[(usize, usize)] = &[(0, 1), (1, 2), (0, 2)];

fn full_size(from: usize, to: usize) -> Flow {
    Flow::new(from, to).with(|flow| {
        flow.len = wire::MTU;
        flow.every = ms(20);
    })
}

#[test]
fn a_link_that_drops_long_frames_is_avoided_until_it_recovers() {
    for (seed, loss) in [(1, 0.75), (2, 0.5), (3, 1.0)] {
        let gray = Wire {
            long_loss: (600, loss),
            ..Wire::default()
        };
        let mut world = settled_with(seed, TRIANGLE, |world| world.connect(0, 2, gray));
        let mut flow = full_size(0, 2);
        flow.run(&mut world, secs(5));
        let switches = world.node(0).counters().path_switches;
        flow.run(&mut world, secs(60));
        assert_eq!(
            (
                next_hop(&world, 0, 2),
                world.node(0).counters().path_switches
            ),
            (1, switches),
            "{loss}"
        );
        world.connect(0, 2, Wire::default());
        flow.run(&mut world, secs(60));
        assert_eq!(next_hop(&world, 0, 2), 2);
        flow.assert_complete(&mut world);
    }
}

#[test]
fn a_one_way_link_is_never_used() {
    let mut world = settled_with(1, TRIANGLE, |world| {
        world.wires.retain(|&ends, _| ends != (2, 0))
    });
    for (from, to) in [(0, 2), (2, 0)] {
        let mut flow = full_size(from, to);
        flow.run(&mut world, secs(2));
        flow.assert_complete(&mut world);
        assert_eq!(
            (world.node(from).links().len(), next_hop(&world, from, to)),
            (1, 1)
        );
    }
}

#[test]
fn two_good_hops_beat_one_poor_hop_unless_hops_are_the_metric() {
    for (metric, expected) in [(Metric::Cost, 1), (Metric::Hops, 2)] {
        let mut world = settled_with(1, TRIANGLE, |world| {
            world.connect(0, 2, Wire::radio(0.4));
            for host in world.hosts.iter_mut() {
                host.config.metric = metric;
            }
        });
        world.run(secs(30));
        assert_heals(&mut world, 0, 2, secs(1));
        world.run(secs(1));
        assert_eq!(next_hop(&world, 0, 2), expected);
    }
}

#[test]
fn a_district_behind_one_weak_link_is_reached() {
    // Two cliques of six, so that floods are broadcasts.
    let clique =
        |first: usize| (first..first + 6).flat_map(move |a| (first..a).map(move |b| (a, b)));
    let links: Vec<_> = clique(0).chain(clique(6)).collect();
    for seed in 0..8 {
        let mut world = settled_with(seed, &links, |world| world.connect(5, 6, Wire::radio(0.15)));
        world.run(secs(35));
        let mut flows = [(0, 11), (9, 2), (3, 7)]
            .map(|(from, to)| Flow::new(from, to).with(|flow| flow.len = 560));
        for _ in 0..100 {
            for flow in flows.iter_mut() {
                flow.send(&mut world);
            }
            world.run(ms(200));
        }
        // A last frame may need many tries on such a link.
        world.run(secs(3));
        for flow in flows.iter() {
            flow.assert_complete(&mut world);
        }
    }
}

#[test]
fn full_size_packets_cross_a_small_mtu_whether_or_not_the_ends_know_of_it() {
    let hidden = Wire {
        long_loss: (wire::MIN_DATAGRAM, 1.0),
        ..Wire::default()
    };
    let known = settled_with(1, &chain(4), |world| world.hosts[2].mtu = 1280);
    for mut world in [
        known,
        settled_with(1, &chain(4), |world| world.connect(1, 2, hidden)),
    ] {
        let mut flow = full_size(0, 3);
        flow.run(&mut world, secs(70));
        flow.assert_complete(&mut world);
    }
}

#[test]
fn full_size_packets_fail_over_to_a_path_with_a_small_mtu() {
    let mut world = settled_with(1, &[(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)], |world| {
        world.hosts[3].mtu = 1280
    });
    let mut flow = full_size(0, 4);
    flow.run(&mut world, secs(4));
    world.cut(1, 4);
    flow.run(&mut world, secs(1));
    flow.assert_complete(&mut world);
    assert!(flow.worst_delay(&world) < ms(50));
}

#[test]
fn loss_duplication_and_reordering_on_every_link_reach_nobody() {
    for seed in 0..5 {
        let rough = Wire {
            jitter: ms(3),
            duplication: 0.1,
            ..Wire::lossy(0.2)
        };
        let mut world = settled_with(seed, DIAMOND, |world| {
            world.wires.values_mut().for_each(|wire| *wire = rough)
        });
        let mut flow = full_size(0, 3);
        flow.run(&mut world, secs(30));
        flow.assert_complete(&mut world);
    }
}

#[test]
fn frame_numbers_wrap_under_loss() {
    let mut world = settled_with(1, &chain(2), |world| world.connect(0, 1, Wire::lossy(0.02)));
    let mut flow = Flow::new(0, 1).with(|flow| {
        flow.len = 64;
        flow.every = Duration::from_micros(200);
    });
    flow.run(&mut world, secs(28));
    flow.assert_complete(&mut world);
}

#[test]
fn a_link_that_passes_every_broadcast_and_few_unicasts_is_avoided() {
    for seed in 1..=3 {
        let mut world = settled(seed, TRIANGLE);
        full_size(0, 2)
            .with(|flow| flow.port = 1)
            .run(&mut world, secs(2));
        world.connect(
            0,
            2,
            Wire {
                loss: 0.75,
                ..Wire::default()
            },
        );
        full_size(0, 2)
            .with(|flow| flow.port = 2)
            .run(&mut world, secs(5));
        let mut flow = full_size(0, 2);
        let before = world.node(1).counters().relayed;
        flow.run(&mut world, secs(20));
        flow.assert_complete(&mut world);
        assert!(
            world.node(1).counters().relayed - before > 850,
            "seed {seed}"
        );
    }
}

#[test]
fn a_link_with_a_long_round_trip_is_as_fast_beside_many_neighbours_as_alone() {
    let delivered = |others: usize| {
        let links: Vec<_> = (1..=1 + others).map(|other| (0, other)).collect();
        let far = Wire {
            delay: ms(20),
            ..Wire::default()
        };
        let mut world = settled_with(1, &links, |world| world.connect(0, 1, far));
        let mut flow = full_size(0, 1).with(|flow| flow.every = Duration::from_micros(250));
        flow.run(&mut world, secs(3));
        flow.numbers(&world).len()
    };
    let alone = delivered(0);
    let beside_many = delivered(9);
    assert!(
        alone > 8000 && beside_many * 10 > alone * 9,
        "{alone} {beside_many}"
    );
}

#[test]
fn a_link_that_hears_beacons_and_passes_no_frames_starts_afresh() {
    for seed in 0..4 {
        let mut world = settled(seed, &chain(2));
        assert_heals(&mut world, 0, 1, secs(1));
        let handshakes = world.node(0).counters().link_handshakes;
        world.connect(
            0,
            1,
            Wire {
                loss: 1.0,
                ..Wire::default()
            },
        );
        Flow::new(0, 1)
            .with(|flow| flow.every = ms(100))
            .run(&mut world, secs(20));
        assert!(world.node(0).links().is_empty(), "seed {seed}");
        assert_eq!(world.node(0).unanswering().len(), 1, "seed {seed}");
        world.connect(0, 1, Wire::default());
        assert_heals(&mut world, 0, 1, secs(15));
        assert!(
            world.node(0).counters().link_handshakes > handshakes,
            "seed {seed}"
        );
    }
}
