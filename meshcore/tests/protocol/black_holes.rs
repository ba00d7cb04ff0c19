//! Members that offer routes, acknowledge packets, and drop them.

use meshcore::sim::Fault::{self, DropsPacketsAbove, DropsShare, ForgesReplies};

use crate::kit::*;

/// Runs a flow from host 0 to the last, turns `dropper` bad before or after it begins, and asserts
/// that it recovers and stays well.
#[track_caller]
fn assert_avoided(
    links: &[(usize, usize)],
    dropper: usize,
    faults: fn() -> Vec<Fault>,
    limit: Duration,
) {
    for (seed, from_the_start) in (0..4).zip([false, true].into_iter().cycle()) {
        let mut world = settled(seed, links);
        let last = world.hosts.len() - 1;
        if !from_the_start {
            Flow::new(0, last).run(&mut world, secs(1));
        }
        world.set_faults(dropper, faults());
        Flow::new(0, last)
            .with(|flow| flow.every = ms(100))
            .run(&mut world, limit);
        let mut flow = Flow::new(0, last).with(|flow| {
            flow.port = 9;
            flow.every = ms(100);
        });
        flow.run(&mut world, secs(40));
        flow.assert_complete(&mut world);
        assert!(
            total(&world, |counters| counters.suspicions) > 0
                || !from_the_start
                || !faults().iter().any(|fault| matches!(fault, ForgesReplies)),
            "seed {seed}: it drew no traffic"
        );
    }
}

/// The dropper, 1, is on the short way.
const SHORT_CUT: &[(usize, usize)] = &[(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)];
/// The same behind a relay, so that the source itself has no choice.
const FURTHER_ON: &[(usize, usize)] = &[(0, 5), (5, 1), (1, 6), (5, 2), (2, 3), (3, 4), (4, 6)];

fn drops_all() -> Vec<Fault> {
    vec![DropsPacketsAbove(0)]
}

fn forges_replies_and_drops_all() -> Vec<Fault> {
    vec![ForgesReplies, DropsPacketsAbove(0)]
}

#[test]
fn a_relay_that_drops_everything_is_avoided_wherever_the_choice_lies() {
    assert_avoided(SHORT_CUT, 1, drops_all, secs(10));
    assert_avoided(FURTHER_ON, 1, drops_all, secs(15));
}

#[test]
fn passing_only_short_packets_does_not_hide_it() {
    assert_avoided(SHORT_CUT, 1, || vec![DropsPacketsAbove(150)], secs(10));
}

#[test]
fn a_relay_that_drops_only_most_packets_is_avoided() {
    assert_avoided(SHORT_CUT, 1, || vec![DropsShare(0.65)], secs(20));
    assert_avoided(SHORT_CUT, 1, || vec![DropsShare(0.9)], secs(20));
    assert_avoided(FURTHER_ON, 1, || vec![DropsShare(0.75)], secs(25));
}

#[test]
fn a_relay_that_drops_most_packets_because_its_link_is_full_is_not_blamed() {
    for (seed, dscp) in [(1, 0), (2, 46)] {
        let mut world = settled_with(seed, &chain(4), |world| {
            world.connect(
                1,
                2,
                Wire {
                    bits_per_second: Some(1_000_000),
                    ..Wire::default()
                },
            )
        });
        let mut flow = Flow::new(0, 3).with(|flow| {
            flow.len = 1200;
            flow.every = ms(2);
            flow.dscp = dscp;
        });
        flow.run(&mut world, secs(60));
        assert!(
            flow.arrivals(&world).len() < 10_000,
            "the link was not full"
        );
        assert_eq!(total(&world, |counters| counters.suspicions), 0);
    }
}

#[test]
fn one_that_lies_to_draw_all_traffic_is_avoided_too() {
    assert_avoided(SHORT_CUT, 1, forges_replies_and_drops_all, secs(30));
    assert_avoided(FURTHER_ON, 1, forges_replies_and_drops_all, secs(30));
}

#[test]
fn a_suspect_that_is_the_only_way_is_still_used() {
    let mut world = settled(1, &chain(4));
    assert_heals(&mut world, 0, 3, secs(1));
    world.set_faults(2, drops_all());
    Flow::new(0, 3).run(&mut world, secs(20));
    assert!(world.node(1).counters().suspicions > 1);
    world.set_faults(2, []);
    assert_heals(&mut world, 0, 3, secs(1));
}

#[test]
fn loss_and_streams_that_go_one_way_raise_no_suspicion() {
    let mut world = settled_with(1, FURTHER_ON, |world| {
        world
            .wires
            .values_mut()
            .for_each(|wire| *wire = Wire::lossy(0.1))
    });
    for every in [ms(10), secs(1), secs(20)] {
        Flow::new(0, 6)
            .with(|flow| flow.every = every)
            .run(&mut world, secs(100));
    }
    assert_eq!(total(&world, |counters| counters.suspicions), 0);
}

#[test]
fn a_receiver_whose_keys_wear_out_sooner_raises_no_suspicion() {
    let mut world = settled_with(1, FURTHER_ON, |world| {
        world.hosts[6].config.rekey_after = secs(30)
    });
    let mut flow = Flow::new(0, 6).with(|flow| flow.every = ms(100));
    flow.run(&mut world, secs(200));
    flow.assert_complete(&mut world);
    assert_eq!(total(&world, |counters| counters.suspicions), 0);
}
