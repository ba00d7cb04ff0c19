//! Who is in reach, with no traffic and no topology query.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use meshcore::sim::{Trial, Wire, World};
use meshcore::{Instant, Presence};

use crate::kit::*;
use crate::site::{mild_fading, site};

fn presence(world: &World, at: usize, of: usize) -> Presence {
    let id = world.hosts[of].membership.id();
    world.node(at).presence(world.now(), id)
}

fn out_of_reach(world: &World, at: usize) -> Vec<usize> {
    let hosts = 0..world.hosts.len();
    hosts
        .filter(|&of| !presence(world, at, of).reachable)
        .collect()
}

/// Fails if `at` has anyone but `lost` out of reach at any moment of `span`.
#[track_caller]
fn assert_steady(world: &mut World, at: usize, lost: &[usize], span: Duration) {
    for second in 0..span.as_secs() {
        assert_eq!(out_of_reach(world, at), lost, "after {second} s");
        world.run(secs(1));
    }
}

#[test]
fn both_sides_of_a_cut_know_within_thirty_seconds_and_of_its_end_within_five() {
    for seed in 1..=5 {
        let mut world = settled(seed, &chain(6));
        assert_steady(&mut world, 0, &[], secs(60));
        world.cut(3, 4);
        world.run(secs(30));
        assert_eq!(out_of_reach(&world, 5), [0, 1, 2, 3]);
        let last_seen = presence(&world, 0, 5).last_seen.unwrap();
        assert!((secs(30)..secs(42)).contains(&last_seen), "{last_seen:?}");
        assert!(presence(&world, 3, 4).was_neighbor && !presence(&world, 3, 5).was_neighbor);
        assert_steady(&mut world, 0, &[4, 5], secs(60));
        world.connect(3, 4, Wire::default());
        world.run(secs(5));
        assert_steady(&mut world, 0, &[], secs(10));
    }
}

#[test]
fn word_of_a_dead_host_does_not_circle_and_a_way_round_raises_no_alarm() {
    let ring: Vec<_> = (0..8).map(|at| (at, (at + 1) % 8)).collect();
    let mut world = settled(1, &ring);
    world.cut(0, 1);
    assert_steady(&mut world, 0, &[], secs(60));
    world.connect(0, 1, Wire::default());
    world.connect(4, 6, Wire::default());
    world.run(secs(5));
    world.kill(5);
    world.run(secs(35));
    assert_steady(&mut world, 0, &[5], secs(300));
    assert!(presence(&world, 0, 5).last_seen >= Some(secs(335)));
}

#[test]
fn a_goodbye_is_told_from_a_crash_even_to_a_host_that_starts_later() {
    let mut world = settled(1, &[(0, 1), (1, 2), (2, 3), (2, 4)]);
    world.act(3, |node, now| node.say_goodbye(now));
    world.kill(3);
    world.kill(4);
    world.run(secs(30));
    let states = |world: &World| {
        [3, 4]
            .map(|of| presence(world, 0, of))
            .map(|of| (of.reachable, of.has_left))
    };
    assert_eq!(states(&world), [(false, true), (false, false)]);
    world.run(secs(3600));
    world.kill(0);
    world.start(0);
    world.run(secs(10));
    assert_eq!(states(&world), [(false, true), (false, false)]);
    let last_seen = presence(&world, 0, 4).last_seen.unwrap();
    assert!(
        (secs(3640)..secs(4900)).contains(&last_seen),
        "{last_seen:?}"
    );

    world.start(3);
    world.run(secs(10));
    assert!(presence(&world, 0, 3).reachable);
    world.kill(3);
    world.run(secs(30));
    assert_eq!(states(&world), [(false, false); 2]);
}

#[test]
fn in_a_large_mesh_a_goodbye_spreads_at_once_and_dies_out_after_a_restart() {
    let grid: Vec<_> = (0..70)
        .flat_map(|at| [(at, at + 1), (at, at + 10)])
        .filter(|&(a, b)| b < 70 && (b % 10 > 0 || a % 10 == 0))
        .collect();
    let mut world = settled(1, &grid);
    world.run(secs(50));
    assert_eq!(out_of_reach(&world, 0), [0; 0]);
    for host in [69, 68] {
        world.act(host, |node, now| node.say_goodbye(now));
        world.kill(host);
        world.run(secs(6));
    }
    world.start(68);
    // A topology query, as an open page runs, finds the cut at once.
    let id = world.hosts[69].membership.id();
    world.act(0, |node, now| node.note_no_path(id, now));
    assert!(presence(&world, 0, 69).has_left);
    world.run(secs(60));
    assert_steady(&mut world, 0, &[69], secs(20));
    assert!(presence(&world, 0, 69).has_left);
}

#[test]
fn a_neighbour_that_is_set_to_send_few_beacons_stays_in_reach() {
    let mut world = settled_with(1, &chain(3), |world| {
        world.hosts[1].config.beacon_interval = secs(60)
    });
    world.run(secs(300));
    world.kill(0);
    world.start(0);
    world.run(secs(120));
    assert_steady(&mut world, 0, &[], secs(600));
}

#[test]
fn members_that_keep_joining_do_not_hide_a_loss() {
    let star: Vec<_> = (2..12).map(|leaf| (0, leaf)).chain([(0, 1)]).collect();
    let mut world = build(1, &star);
    world.start(0);
    world.start(1);
    world.run(secs(10));
    world.kill(1);
    for newcomer in 2..12 {
        world.start(newcomer);
        world.run(secs(8));
    }
    assert_eq!(out_of_reach(&world, 0), [1]);
}

/// The pairs of an observer and a member that was out of reach there at some time after the
/// warm-up.
fn false_alarms(trial: &Trial) -> BTreeSet<(usize, meshcore::identity::NodeId)> {
    let second = Cell::new(0);
    let mut checked = vec![trial.warmup_s as u64; trial.layout.nodes()];
    let mut alarms = BTreeSet::new();
    let tick = || second.set(second.get() + 1);
    trial.run_in(mild_fading(), &tick, &mut |index, node| {
        if checked[index] < second.get() {
            checked[index] = second.get();
            let now = Instant::from_origin(secs(second.get()));
            let lost = node
                .members()
                .filter(|member| !node.presence(now, member.id).reachable);
            alarms.extend(lost.map(|member| (index, member.id)));
        }
    });
    alarms
}

#[test]
fn on_a_fading_site_with_walkers_nobody_seems_lost() {
    let trial = Trial {
        duration_s: 100.0,
        ..site(1, &[], 12)
    };
    assert_eq!(false_alarms(&trial), BTreeSet::new());
}
