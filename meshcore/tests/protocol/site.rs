//! Trials on a site like that of tests/ns3: 24 fixed hosts on 270 by 180 m, under fading.

use meshcore::sim::{Destination, Environment, Fading, Flow, Layout, Radio, Track, Trial};
use meshcore::{Random, Scheme};

/// Hosts at opposite corners and edges.
pub const ACROSS: [(usize, usize); 3] = [(0, 23), (5, 18), (6, 17)];

pub fn mild_fading() -> Environment {
    Environment {
        fading: Some(Fading::default()),
        ..Environment::default()
    }
}

pub fn stream(
    source: usize,
    destination: usize,
    start_s: f64,
    packets_per_s: f64,
    bytes: usize,
) -> Flow {
    let destination = Destination::Node(destination);
    Flow {
        source,
        destination,
        start_s,
        stop_s: f64::INFINITY,
        packets_per_s,
        bytes,
    }
}

/// With a call between each of the `pairs`, and so many `walkers` after the fixed hosts.
pub fn site(seed: u64, pairs: &[(usize, usize)], walkers: usize) -> Trial {
    let mut random = Random::insecure(seed);
    let mut within = |cell: usize| 45.0 * (cell as f64 + 0.3 + 0.4 * random.fraction());
    let mut tracks: Vec<_> = (0..24)
        .map(|index| Track::fixed(within(index % 6), within(index / 6)))
        .collect();
    let mut anywhere = || [270.0 * random.fraction(), 180.0 * random.fraction()];
    for _ in 0..walkers {
        let [x, y] = anywhere();
        let mut track = Track::fixed(x, y);
        (0..5).fold(0.0, |time, _| track.head_for(time, anywhere(), 1.4));
        tracks.push(track);
    }
    let call = |&(a, b): &(usize, usize)| {
        let start_s = 25.0 + 5.0 * random.fraction();
        [
            stream(a, b, start_s, 50.0, 160),
            stream(b, a, start_s + 0.007, 50.0, 160),
        ]
    };
    Trial {
        layout: Layout::Moving(tracks),
        radio: Radio::FIELD,
        scheme: Scheme::Default,
        flows: pairs.iter().flat_map(call).collect(),
        groups: Vec::new(),
        duration_s: 80.0,
        warmup_s: 40.0,
        cold_start: false,
        seed,
    }
}
