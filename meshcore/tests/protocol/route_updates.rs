//! The forwarding modes, traces and black-hole avoidance, over paths that came in beacons.

use meshcore::identity::NodeId;

use crate::kit::*;

/// Hosts that take their interfaces for radios, once the first has only paths from beacons to the
/// last.
fn on_radios(links: &[(usize, usize)], forwarding: Forwarding) -> World {
    let mut world = settled_with(1, links, |world| {
        world.hosts[0].config.forwarding = forwarding
    });
    let last = world.hosts.len() - 1;
    for host in 0..=last {
        world.act(host, |node, now| {
            node.note_stations(now, InterfaceId(1), &[])
        });
    }
    Flow::new(0, last)
        .with(|flow| flow.port = 1)
        .with(|flow| flow.every = ms(100))
        .run(&mut world, secs(30));
    let paths = paths(&world, 0, last);
    assert!(
        !paths.is_empty() && paths.iter().all(|path| path.last_hop == NodeId::default()),
        "{paths:?}"
    );
    world
}

fn relayed_during(world: &mut World, work: impl FnOnce(&mut World)) -> [u64; 2] {
    let relayed = |world: &World| [1, 2].map(|relay| world.node(relay).counters().relayed);
    let before = relayed(world);
    work(world);
    let after = relayed(world);
    [after[0] - before[0], after[1] - before[1]]
}

#[test]
fn balance_spreads_flows() {
    let mut world = on_radios(DIAMOND, Forwarding::Balance);
    let mut flows: Vec<_> = (10..34)
        .map(|port| Flow::new(0, 3).with(|flow| flow.port = port))
        .collect();
    let relayed = relayed_during(&mut world, |world| {
        for _ in 0..100 {
            for flow in flows.iter_mut() {
                flow.send(world);
            }
            world.run(ms(100));
        }
    });
    assert!(relayed.iter().all(|&count| count > 500), "{relayed:?}");
    for flow in flows.iter() {
        flow.assert_complete(&mut world);
    }
}

#[test]
fn redundant_traffic_takes_two_paths_and_does_not_notice_a_cut() {
    let mut world = on_radios(DIAMOND, Forwarding::Redundant);
    let mut voice = Flow::new(0, 3).with(|flow| flow.dscp = 46);
    let relayed = relayed_during(&mut world, |world| voice.run(world, secs(1)));
    assert!(relayed.iter().all(|&count| count >= 100), "{relayed:?}");
    world.cut(next_hop(&world, 0, 3), 3);
    voice.run(&mut world, secs(1));
    voice.assert_complete(&mut world);
    assert!(
        voice.worst_delay(&world) < ms(30),
        "{:?}",
        voice.worst_delay(&world)
    );
}

#[test]
fn a_trace_follows_each_path() {
    assert_eq!(
        ways(&mut on_radios(DIAMOND, Forwarding::Failover), 0, 3),
        [[1, 3], [2, 3]]
    );
}

#[test]
fn a_relay_that_drops_everything_is_avoided() {
    let mut world = on_radios(
        &[(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)],
        Forwarding::Failover,
    );
    assert_eq!(next_hop(&world, 0, 4), 1);
    world.set_faults(1, [sim::Fault::DropsPacketsAbove(0)]);
    Flow::new(0, 4)
        .with(|flow| flow.every = ms(100))
        .run(&mut world, secs(20));
    let mut flow = Flow::new(0, 4)
        .with(|flow| flow.port = 9)
        .with(|flow| flow.every = ms(100));
    flow.run(&mut world, secs(40));
    flow.assert_complete(&mut world);
}
