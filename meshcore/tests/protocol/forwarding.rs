//! The forwarding modes, and traces.

use crate::kit::*;

fn diamond(forwarding: Forwarding) -> World {
    let mut world = settled_with(1, DIAMOND, |world| {
        world.hosts[0].config.forwarding = forwarding;
        world.connect(
            0,
            2,
            Wire {
                delay: ms(3),
                ..Wire::default()
            },
        );
    });
    assert_heals(&mut world, 0, 3, secs(1));
    world
}

fn relayed(world: &World) -> [u64; 2] {
    [1, 2].map(|relay| world.node(relay).counters().relayed)
}

#[test]
fn balance_spreads_flows_and_keeps_each_in_order() {
    let mut world = diamond(Forwarding::Balance);
    let mut flows: Vec<_> = (0..24)
        .map(|port| Flow::new(0, 3).with(|flow| flow.port = port))
        .collect();
    for _ in 0..9000 {
        for flow in flows.iter_mut() {
            flow.send(&mut world);
        }
        world.run(ms(2));
    }
    assert!(
        world.node(0).counters().requests > 1,
        "a routine search is part of the test"
    );
    assert!(
        relayed(&world).iter().all(|&count| count > 9000 * 5),
        "{:?}",
        relayed(&world)
    );
    for flow in flows {
        flow.assert_complete(&mut world);
        assert!(flow.numbers(&world).is_sorted());
    }
}

#[test]
fn redundant_traffic_does_not_notice_a_cut_and_other_traffic_goes_once() {
    let mut world = diamond(Forwarding::Redundant);
    let before: u64 = relayed(&world).iter().sum();
    Flow::new(0, 3)
        .with(|flow| flow.port = 9)
        .run(&mut world, secs(1));
    assert_eq!(relayed(&world).iter().sum::<u64>() - before, 100);
    let mut voice = Flow::new(0, 3).with(|flow| flow.dscp = 46);
    voice.run(&mut world, secs(1));
    // A stream that goes one way also costs a question and its answer.
    assert_eq!(relayed(&world).iter().sum::<u64>() - before, 302);
    world.cut(next_hop(&world, 0, 3), 3);
    voice.run(&mut world, secs(1));
    voice.assert_complete(&mut world);
    assert!(voice.worst_delay(&world) < ms(5));
}

#[test]
fn a_trace_shows_each_path_with_its_round_trip() {
    let mut world = diamond(Forwarding::Failover);
    let traced = trace(&mut world, 0, 3);
    let summary: Vec<_> = traced
        .iter()
        .map(|path| (index(&world, path.next_hop), path.active, path.rtt.unwrap()))
        .collect();
    assert_eq!(
        summary,
        [
            (1, true, Duration::from_micros(1200)),
            (2, false, Duration::from_micros(6600))
        ]
    );
    assert!(
        traced
            .iter()
            .flat_map(|path| &path.hops)
            .all(|hop| hop.quality_percent == 100)
    );
}

#[test]
fn a_trace_to_a_host_that_is_off_ends_with_no_paths() {
    let mut world = settled(1, &chain(3));
    world.kill(2);
    assert_eq!(trace(&mut world, 0, 2), []);
}

#[test]
fn calls_lose_nothing_beside_hundreds_of_bulk_flows_from_several_hosts() {
    let mut world = settled(1, &[(0, 4), (1, 4), (2, 4), (3, 4), (4, 5)]);
    world.connect(
        4,
        5,
        Wire {
            bits_per_second: Some(20_000_000),
            ..Wire::default()
        },
    );
    let flow =
        |from, port, len| Flow::new(from, 5).with(|flow| (flow.port, flow.len) = (port, len));
    let mut bulk =
        Vec::from_iter((0..600).map(|port| flow(usize::from(port % 4), 1000 + port, 1380)));
    let mut calls = Vec::from_iter((0..12).map(|port| flow(usize::from(port % 4), port, 200)));
    // The bulk flows offer 33 Mb/s.
    for tick in 0..250 {
        for flow in bulk.iter_mut().skip(tick % 10).step_by(10) {
            flow.send(&mut world);
        }
        for call in calls.iter_mut().filter(|_| tick >= 100) {
            call.send(&mut world);
        }
        world.run(ms(20));
    }
    assert!(world.node(4).counters().dropped(DropReason::Congestion) > 1000);
    for call in calls {
        call.assert_complete(&mut world);
        assert!(
            call.worst_delay(&world) < ms(50),
            "{:?}",
            call.worst_delay(&world)
        );
    }
}
