//! The shipped node on a shared radio, in a moving crowd.

use meshcore::sim::{Layout, Radio, Track, Trial};
use meshcore::{Random, Scheme};

use crate::site::{mild_fading, stream};

/// The scenario of Marina and Das, with hosts that move at about `speed` m/s.
fn paper(speed: f64, layout: u64) -> Trial {
    let speeds = [0.9 * speed, 1.1 * speed];
    let mut random = Random::insecure(layout);
    let tracks = (0..100)
        .map(|_| Track::waypoint(&mut random, 1000.0, speeds, [0.0; 2], 260.0))
        .collect();
    let flow = |source| {
        let destination = 50 + random.below(50);
        let start_s = 100.0 * random.fraction();
        stream(source, destination, start_s, 1.0, 512)
    };
    let layout = Layout::Moving(tracks);
    let flows = (0..50).map(flow).collect();
    Trial {
        layout,
        radio: Radio::PAPER,
        scheme: Scheme::Default,
        flows,
        groups: Vec::new(),
        duration_s: 250.0,
        warmup_s: 170.0,
        cold_start: false,
        seed: 1,
    }
}

#[derive(Debug, Default)]
struct Means {
    loss_percent: f64,
    delay_ms: f64,
    discoveries_per_s: f64,
}

/// Those of meshd and of AOMDV over three layouts. The channel is near overload, so any one layout
/// says little.
fn beside_aomdv(speed: f64) -> [Means; 2] {
    [Scheme::Default, Scheme::Aomdv].map(|scheme| {
        let mut means = Means::default();
        for layout in 7..10 {
            let outcome = Trial {
                scheme,
                ..paper(speed, layout)
            }
            .run(&|| ());
            means.loss_percent += outcome.loss_percent / 3.0;
            means.delay_ms += outcome.mean_delay_ms / 3.0;
            means.discoveries_per_s += outcome.discoveries_per_s / 3.0;
        }
        means
    })
}

/// The mean delay includes the packets that AOMDV loses and meshd sends again.
#[test]
fn in_the_aomdv_papers_scenario_it_loses_a_fiftieth_of_what_aomdv_does_with_little_more_delay() {
    let [ours, theirs] = beside_aomdv(5.0);
    assert!(
        ours.loss_percent < theirs.loss_percent / 50.0
            && ours.discoveries_per_s < theirs.discoveries_per_s / 5.0
            && ours.delay_ms < 2.0 * theirs.delay_ms,
        "{ours:?} {theirs:?}"
    );
}

#[test]
fn fast_hosts_that_overload_the_papers_slow_channel_raise_no_storm_of_discoveries() {
    let [ours, theirs] = beside_aomdv(10.0);
    assert!(
        ours.discoveries_per_s < theirs.discoveries_per_s / 2.0,
        "{ours:?} {theirs:?}"
    );
}

#[test]
fn a_packet_a_second_crosses_a_walking_crowd_in_time_although_its_links_fade() {
    const NODES: usize = 80;
    const NEIGHBORS: f64 = 20.0;
    let side = Radio::FIELD.range_m * (std::f64::consts::PI * NODES as f64 / NEIGHBORS).sqrt();
    let mut random = Random::insecure(1);
    let tracks = (0..NODES)
        .map(|_| Track::waypoint(&mut random, side, [1.26, 1.54], [0.0; 2], 80.0))
        .collect();
    let flow = |_| {
        let source = random.below(NODES);
        let destination = (source + 1 + random.below(NODES - 1)) % NODES;
        let start_s = 10.0 + 20.0 * random.fraction();
        stream(source, destination, start_s, 1.0, 512)
    };
    let trial = Trial {
        layout: Layout::Moving(tracks),
        radio: Radio::FIELD,
        scheme: Scheme::Default,
        flows: (0..50).map(flow).collect(),
        groups: Vec::new(),
        duration_s: 70.0,
        warmup_s: 35.0,
        cold_start: false,
        seed: 1,
    };
    let measured = trial.run_in(mild_fading(), &|| (), &mut |_, _| {});
    assert!(
        measured.lost_or_late_percent < 0.5 && measured.p99_delay_ms < 150.0,
        "{measured:?}"
    );
}
