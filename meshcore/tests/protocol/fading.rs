//! Calls on a radio that fades. These are quick counterparts of the scenarios in tests/ns3.

use meshcore::sim::{Driver, Environment, Layout, Measurement, Radio, Track, Trial};

use crate::invariants::Tables;
use crate::site::*;

fn measure(trial: &Trial, environment: Environment) -> Measurement {
    trial.run_in(environment, &|| (), &mut |_, _| {})
}

/// The mean share of packets lost or late over three seeds, in per cent.
fn lost_or_late(trial: impl Fn(u64) -> Trial, environment: Environment) -> f64 {
    (1..=3)
        .map(|seed| measure(&trial(seed), environment).lost_or_late_percent)
        .sum::<f64>()
        / 3.0
}

fn one_call(seed: u64) -> Trial {
    site(seed, &ACROSS[..1], 0)
}

#[test]
fn a_call_crosses_the_site_without_searches_or_failovers() {
    for seed in 1..=3 {
        let call = measure(&one_call(seed), mild_fading());
        assert!(
            call.lost_or_late_percent <= 1.0 && call.outcome.air_percent < 20.0,
            "{call:?}"
        );
        assert!(
            call.outcome.discoveries_per_s < 0.2 && call.failovers_per_s < 0.2,
            "{call:?}"
        );
    }
}

#[test]
fn a_drivers_bias_changes_nothing_and_the_signal_alone_is_enough() {
    for (driver, bias_db) in [
        (Driver::Full, 10.0),
        (Driver::Full, -10.0),
        (Driver::Signal, 0.0),
    ] {
        let mut environment = mild_fading();
        environment.driver = driver;
        environment.signal_bias_db = bias_db;
        let percent = lost_or_late(one_call, environment);
        assert!(percent <= 1.0, "{driver:?}, {bias_db} dB: {percent}");
    }
}

#[test]
fn a_call_holds_under_deeper_fading() {
    let mut environment = mild_fading();
    let fading = environment.fading.as_mut().unwrap();
    fading.shadowing_db = 6.0;
    fading.nakagami_m = 1;
    let percent = lost_or_late(one_call, environment);
    assert!(percent <= 5.0, "{percent}");
}

#[test]
fn a_call_holds_on_radios_whose_drivers_say_nothing() {
    let mut environment = mild_fading();
    environment.driver = Driver::None;
    let percent = lost_or_late(
        |seed| Trial {
            radio: Radio::PI,
            ..one_call(seed)
        },
        environment,
    );
    assert!(percent <= 3.5, "{percent}");
}

#[test]
fn three_calls_share_the_site_and_no_packet_is_seconds_old() {
    for seed in 1..=2 {
        let calls = measure(&site(seed, &ACROSS, 0), mild_fading());
        assert!(
            calls.lost_or_late_percent <= 20.0 && calls.p99_delay_ms <= 1000.0,
            "{calls:?}"
        );
    }
}

#[test]
fn calls_follow_people_who_walk() {
    let percent = lost_or_late(|seed| site(seed, &[(24, 25), (26, 27)], 6), mild_fading());
    assert!(percent <= 2.0, "{percent}");
}

#[test]
fn overload_costs_loss_but_not_seconds_and_ends_with_its_cause() {
    let overloaded = |stop_s| {
        let mut trial = one_call(1);
        let floods =
            [(5, 18), (6, 17), (2, 21)].map(|(from, to)| stream(from, to, 30.0, 600.0, 1200));
        trial
            .flows
            .extend(floods.map(|flood| meshcore::sim::Flow { stop_s, ..flood }));
        measure(
            &Trial {
                warmup_s: 46.0,
                duration_s: 60.0,
                ..trial
            },
            mild_fading(),
        )
    };
    let during = overloaded(60.0);
    let after = overloaded(45.0);
    // Ten times what the site can carry, over up to eight hops.
    assert!(during.outcome.loss_percent > 80.0, "{during:?}");
    assert!(
        during.median_delay_ms < 500.0 && during.p99_delay_ms < 2000.0,
        "{during:?}"
    );
    assert!(after.lost_or_late_percent <= 2.0, "{after:?}");
}

#[test]
fn a_marginal_link_is_used_when_it_is_the_only_way() {
    let layout = Layout::Moving(
        [0.0, 30.0, 135.0, 165.0]
            .map(|x| Track::fixed(x, 0.0))
            .into(),
    );
    let loss = |seed| {
        let trial = Trial {
            layout: layout.clone(),
            flows: vec![stream(0, 3, 25.0, 10.0, 160)],
            ..site(seed, &[], 0)
        };
        measure(&trial, mild_fading()).outcome.loss_percent
    };
    // One run in fifty meets a fade that takes a fifth of its packets.
    let losses = Vec::from_iter((1..=40).map(loss));
    assert!(losses.iter().sum::<f64>() / 40.0 < 5.0, "{losses:?}");
}

#[test]
fn deep_fades_raise_no_suspicion_of_honest_relays() {
    let mut environment = mild_fading();
    environment.fading.as_mut().unwrap().shadowing_db = 7.0;
    for seed in 1..=2 {
        let mut suspicions = [0; 24];
        let calls = site(seed, &ACROSS, 0).run_in(environment, &|| (), &mut |host, node| {
            suspicions[host] = node.counters().suspicions;
        });
        assert!(
            calls.outcome.loss_percent > 0.0,
            "little was tested: {calls:?}"
        );
        assert_eq!(suspicions, [0; 24], "seed {seed}");
    }
}

#[test]
fn next_hops_never_form_a_cycle_under_fading() {
    for (seed, driver) in [(1, Driver::Full), (2, Driver::None)] {
        let mut trial = Trial {
            duration_s: 60.0,
            ..site(seed, &[(0, 23), (24, 25), (26, 5)], 4)
        };
        for flow in trial.flows.iter_mut() {
            flow.packets_per_s = 10.0;
        }
        let mut environment = mild_fading();
        environment.driver = driver;
        environment.fading.as_mut().unwrap().shadowing_db = 7.0;
        let mut tables = Tables::new(trial.layout.nodes());
        let calls = trial.run_in(environment, &|| (), &mut |host, node| {
            tables.update(host, node);
            tables.assert_acyclic(host, seed);
        });
        assert!(
            tables.paths_from_updates() > 0 && calls.path_switches_per_s > 0.5,
            "little was tested: {calls:?}"
        );
    }
}
