//! The shipped node on a shared radio, in a moving crowd.

use meshcore::sim::{Destination, Flow, Layout, Radio, Track, Trial};
use meshcore::{Random, Scheme};

#[test]
fn in_the_aomdv_papers_scenario_it_loses_under_one_packet_in_ten_thousand_and_is_quicker_than_aomdv()
 {
    let mut random = Random::insecure(7);
    let tracks = (0..100)
        .map(|_| Track::waypoint(&mut random, 1000.0, [4.5, 5.5], [0.0; 2], 260.0))
        .collect();
    let flow = |source| {
        let destination = Destination::Node(50 + random.below(50));
        let start_s = 100.0 * random.fraction();
        Flow {
            source,
            destination,
            start_s,
            stop_s: f64::INFINITY,
            packets_per_s: 1.0,
            bytes: 512,
        }
    };
    let layout = Layout::Moving(tracks);
    let flows = (0..50).map(flow).collect();
    let trial = Trial {
        layout,
        radio: Radio::PAPER,
        scheme: Scheme::Default,
        flows,
        groups: Vec::new(),
        duration_s: 250.0,
        warmup_s: 170.0,
        cold_start: false,
        seed: 1,
    };
    let [ours, theirs] = [Scheme::Default, Scheme::Aomdv].map(|scheme| {
        Trial {
            scheme,
            ..trial.clone()
        }
        .run(&|| ())
    });
    assert!(
        ours.loss_percent < 0.01 && ours.discoveries_per_s < theirs.discoveries_per_s / 5.0,
        "{ours:?}"
    );
    assert!(
        ours.mean_delay_ms < theirs.mean_delay_ms,
        "{ours:?} {theirs:?}"
    );
}
