//! Multicast on a radio. The first test is a quick counterpart of `announce` in tests/ns3.

use meshcore::sim::{Destination, Environment, Flow, Layout, Measurement, Radio, Track, Trial};
use meshcore::{Counters, GroupReport, Neighbor, Random};

use crate::site::*;

fn to_group(source: usize, start_s: f64, packets_per_s: f64, bytes: usize) -> Flow {
    Flow {
        destination: Destination::Group(0),
        ..stream(source, 0, start_s, packets_per_s, bytes)
    }
}

/// The site and twelve walkers, with a voice stream from one corner to so many `members`.
fn announcement(seed: u64, members: usize) -> Trial {
    let mut random = Random::insecure(seed);
    let mut hosts = Vec::from_iter(1..36);
    let groups = vec![
        (0..members)
            .map(|_| hosts.swap_remove(random.below(hosts.len())))
            .collect(),
    ];
    Trial {
        groups,
        flows: vec![to_group(0, 30.0, 50.0, 160)],
        duration_s: 60.0,
        ..site(seed, &[], 12)
    }
}

fn measure(trial: &Trial, environment: Environment) -> Measurement {
    trial.run_in(environment, &|| (), &mut |_, _| {})
}

#[test]
fn a_voice_stream_reaches_groups_of_any_size_with_few_resends() {
    for (seed, members) in [(1, 3), (2, 12), (3, 35)] {
        let mut resent = [0; 36];
        let voice = announcement(seed, members).run_in(mild_fading(), &|| (), &mut |host, node| {
            let Counters { salvaged, .. } = node.counters();
            resent[host] = *salvaged;
        });
        assert!(
            voice.lost_or_late_percent <= 1.0 && voice.outcome.air_percent < 60.0,
            "{members}: {voice:?}"
        );
        assert!(
            resent.iter().sum::<u64>() < 1500,
            "{members}: more resends than packets: {resent:?}"
        );
    }
}

#[test]
fn branches_move_under_deep_fading_and_never_form_a_cycle() {
    let mut environment = mild_fading();
    environment.fading.as_mut().unwrap().shadowing_db = 7.0;
    let mut trial = announcement(1, 12);
    trial.flows = vec![to_group(0, 20.0, 10.0, 160), to_group(30, 20.0, 10.0, 160)];
    let mut runs = [None::<Neighbor>; 36];
    let mut upstreams = [None::<usize>; 36];
    // Changes of upstream neighbour while the link worked, and after it was in doubt.
    let mut moves = 0;
    let mut mended = 0;
    let mut repairs = [0; 36];
    let streams = trial.run_in(environment, &|| (), &mut |host, node| {
        runs[host] = Some(node.as_neighbor());
        let Some(GroupReport {
            upstream, counters, ..
        }) = node.groups().pop()
        else {
            return upstreams[host] = None;
        };
        let upstream =
            upstream.and_then(|upstream| runs.iter().position(|&run| run == Some(upstream)));
        if upstream.is_some() && upstream != upstreams[host] {
            let was_in_doubt =
                std::mem::replace(&mut repairs[host], counters.repairs) < counters.repairs;
            mended += u32::from(was_in_doubt);
            moves += u32::from(!was_in_doubt && upstreams[host].is_some());
        }
        upstreams[host] = upstream;
        let mut ancestors =
            std::iter::successors(upstream, |&ancestor| upstreams[ancestor]).take(36);
        assert!(
            !ancestors.any(|ancestor| ancestor == host),
            "a cycle through {host}"
        );
    });
    assert!(
        moves > 20 && moves > mended,
        "most branches must move before they break: {moves} and {mended}"
    );
    assert!(streams.outcome.loss_percent <= 2.0, "{streams:?}");
}

/// As a chat room's live messages do.
#[test]
fn lone_packets_reach_a_room_of_thirty_within_a_second_beside_a_call() {
    let calls = [1, 2, 3].map(|seed| {
        let mut trial = site(seed, &ACROSS[..1], 6);
        let mut random = Random::insecure(seed);
        trial.groups = vec![(0..30).collect()];
        trial.flows.extend(
            (0..30).map(|author| to_group(author, 30.0 + 20.0 * random.fraction(), 0.05, 250)),
        );
        let room = measure(&trial, mild_fading());
        assert!(
            room.outcome.multicast_loss_percent.unwrap() <= 0.5 && room.p99_delay_ms < 1000.0,
            "{room:?}"
        );
        room.unicast_lost_or_late_percent.unwrap()
    });
    assert!(calls.iter().sum::<f64>() / 3.0 <= 1.0, "{calls:?}");
}

#[test]
fn an_overloaded_tree_leaves_room_for_a_call_and_recovers_at_once() {
    let overloaded = |stop_s| {
        let mut trial = Trial {
            warmup_s: 46.0,
            ..announcement(1, 12)
        };
        trial.flows.push(Flow {
            stop_s,
            ..to_group(23, 30.0, 900.0, 1200)
        });
        trial.flows.extend(site(1, &ACROSS[1..2], 0).flows);
        measure(&trial, mild_fading())
    };
    let during = overloaded(60.0);
    let after = overloaded(44.0);
    assert!(
        during.outcome.multicast_loss_percent.unwrap() > 80.0,
        "{during:?}"
    );
    assert!(
        during.unicast_lost_or_late_percent.unwrap() <= 20.0 && during.median_delay_ms < 150.0,
        "{during:?}"
    );
    assert!(after.lost_or_late_percent <= 5.0, "{after:?}");
}

#[test]
fn in_the_maodv_papers_room_members_in_reach_lose_under_three_percent() {
    let loss = |seed| {
        let mut random = Random::insecure(seed);
        let tracks = (0..50)
            .map(|_| Track::waypoint(&mut random, 50.0, [0.0, 1.0], [60.0, 300.0], 310.0))
            .collect();
        let trial = Trial {
            layout: Layout::Moving(tracks),
            radio: Radio {
                range_m: 10.0,
                unicast_mbps: 1.0,
                ..Radio::PAPER
            },
            groups: vec![(0..10).collect()],
            flows: (0..4)
                .map(|source| to_group(source, 8.0 * random.fraction(), 2.0, 64))
                .collect(),
            duration_s: 300.0,
            warmup_s: 20.0,
            ..site(seed, &[], 0)
        };
        trial.run(&|| ()).connected_loss_percent
    };
    let losses = [1, 2].map(loss);
    assert!(losses.iter().sum::<f64>() / 2.0 <= 3.0, "{losses:?}");
}
