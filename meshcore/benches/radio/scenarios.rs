//! The scenarios of tests/ns3, on the project's own radio.

use meshcore::sim::{
    Destination, Driver, Environment, Fading, Flow, ForeignStation, Layout, Radio, Track, Trial,
};
use meshcore::{Random, Scheme};

/// A place and its traffic, with one of these radios after a dash, or else with 802.11a.
pub const NAMES: [&str; 25] = [
    "site-quiet",
    "site-quiet-pi",
    "site",
    "site-n",
    "noisy",
    "walk",
    "walk-pi",
    "walk-mixed",
    "fast-codec",
    "slow-codec",
    "slow-codec-pi",
    "crowd",
    "announce",
    "announce-pi",
    "site-busy",
    "site-busy-n",
    "video",
    "hop-n",
    "chain",
    "chain-n",
    "chain-fading",
    "chain-fading-n",
    "uplink",
    "paper",
    "paper-fast",
];

const SITE: [f64; 2] = [270.0, 180.0];
const WALKING: f64 = 1.4;
const FOREIGN: [ForeignStation; 2] = [
    ForeignStation {
        place: [70.0, 90.0],
        share: 0.25,
    },
    ForeignStation {
        place: [200.0, 90.0],
        share: 0.25,
    },
];

/// Packets a second, and the bytes of each.
type Shape = (f64, usize);
const VOICE: Shape = (50.0, 160);

struct Builder {
    random: Random,
    tracks: Vec<Track>,
    trial: Trial,
    environment: Environment,
}

impl Builder {
    fn between(&mut self, least: f64, most: f64) -> f64 {
        least + (most - least) * self.random.fraction()
    }

    fn line(&mut self, hosts: u8, step: f64) {
        self.tracks
            .extend((0..hosts).map(|index| Track::fixed(step * f64::from(index), 0.0)));
    }

    /// 24 fixed hosts, about 45 m apart.
    fn site(&mut self) -> &mut Self {
        for index in 0..24 {
            let [x, y] = [index % 6, index / 6]
                .map(|cell| 45.0 * (f64::from(cell) + self.between(0.3, 0.7)));
            self.tracks.push(Track::fixed(x, y));
        }
        self
    }

    fn wanderers(&mut self, count: usize, area: [f64; 2], speed: f64) -> &mut Self {
        for _ in 0..count {
            let [x, y] = area.map(|side| self.between(0.0, side));
            let mut track = Track::fixed(x, y);
            let mut time = 0.0;
            while time < 2.0 * self.trial.duration_s {
                time = track.head_for(time, area.map(|side| self.between(0.0, side)), speed);
            }
            self.tracks.push(track);
        }
        self
    }

    fn flow(
        &mut self,
        source: usize,
        destination: Destination,
        (packets_per_s, bytes): Shape,
    ) -> &mut Self {
        let start_s = self.between(25.0, 30.0);
        self.trial.flows.push(Flow {
            source,
            destination,
            start_s,
            stop_s: f64::INFINITY,
            packets_per_s,
            bytes,
        });
        self
    }

    fn calls(&mut self, pairs: &[(usize, usize)], shape: Shape) -> &mut Self {
        for &(a, b) in pairs {
            self.flow(a, Destination::Node(b), shape)
                .flow(b, Destination::Node(a), shape);
        }
        self
    }

    fn transfers(&mut self, pairs: &[(usize, usize)]) {
        for &(a, b) in pairs {
            self.flow(a, Destination::Transfer(b), (10.0, 1328));
        }
    }

    /// A packet a second between each of so many random pairs.
    fn trickles(&mut self, count: usize, bytes: usize) {
        let hosts = self.tracks.len();
        for _ in 0..count {
            let source = self.random.below(hosts);
            let destination = (source + 1 + self.random.below(hosts - 1)) % hosts;
            self.flow(source, Destination::Node(destination), (1.0, bytes));
            let start_s = self.between(0.05, 0.6) * self.trial.warmup_s;
            self.trial
                .flows
                .last_mut()
                .expect("it was just added")
                .start_s = start_s;
        }
    }

    fn build(&mut self, name: &str) -> Option<()> {
        let across = [(0, 23), (5, 18), (6, 17)];
        let walkers = [(24, 25), (26, 27), (28, 29)];
        match name {
            "site-quiet" => _ = self.site().calls(&across[..1], VOICE),
            "site" => _ = self.site().calls(&across, VOICE),
            "noisy" => self.site().calls(&across[..1], VOICE).environment.foreign = &FOREIGN,
            "walk" => {
                _ = self
                    .site()
                    .wanderers(12, SITE, WALKING)
                    .calls(&walkers, VOICE)
            }
            "fast-codec" => _ = self.site().calls(&across[..2], (100.0, 80)),
            "slow-codec" => _ = self.site().calls(&across, (1000.0 / 60.0, 480)),
            "crowd" => self
                .wanderers(120, [400.0, 300.0], 1.2)
                .calls(&[(0, 1), (2, 3)], VOICE)
                .trickles(40, 200),
            "announce" => {
                let mut members: Vec<_> = (1..36).collect();
                while members.len() > 12 {
                    members.swap_remove(self.random.below(members.len()));
                }
                self.trial.groups.push(members);
                self.site()
                    .wanderers(12, SITE, WALKING)
                    .flow(0, Destination::Group(0), VOICE);
            }
            "site-busy" => self
                .site()
                .calls(&across[..1], VOICE)
                .transfers(&[(2, 21), (11, 13)]),
            "video" => self
                .site()
                .calls(&[(7, 16)], (57.0, 1100))
                .transfers(&[(2, 21)]),
            "uplink" => self
                .site()
                .transfers(&[1, 8, 12, 10, 20, 23].map(|host| (0, host))),
            "hop" | "chain" | "chain-fading" => {
                let (hosts, step) = if name == "hop" { (2, 15.0) } else { (5, 45.0) };
                self.line(hosts, step);
                self.transfers(&[(0, usize::from(hosts) - 1)]);
                self.trial.duration_s = if name == "hop" { 43.0 } else { 60.0 };
                if name != "chain-fading" {
                    self.environment.fading = Some(Fading {
                        shadowing_db: 0.0,
                        nakagami_m: 0,
                        ..Fading::default()
                    });
                }
            }
            "paper" | "paper-fast" => {
                (self.trial.radio, self.environment.fading) = (Radio::PAPER, None);
                (self.trial.warmup_s, self.trial.duration_s) = (170.0, 250.0);
                self.wanderers(100, [1000.0; 2], if name == "paper" { 5.0 } else { 10.0 })
                    .trickles(50, 512);
            }
            _ => return None,
        }
        Some(())
    }
}

pub fn scenario(name: &str, seed: u64) -> Option<(Trial, Environment)> {
    let (name, radio, driver, laptop_every) = match name.rsplit_once('-') {
        Some((name, "n")) => (name, Radio::N, Driver::Full, 0),
        Some((name, "pi")) => (name, Radio::PI, Driver::None, 0),
        Some((name, "mixed")) => (name, Radio::PI, Driver::None, 3),
        _ => (name, Radio::FIELD, Driver::Full, 0),
    };
    let mut builder = Builder {
        random: Random::insecure(seed),
        tracks: Vec::new(),
        trial: Trial {
            layout: Layout::Moving(Vec::new()),
            radio,
            scheme: Scheme::Default,
            flows: Vec::new(),
            groups: Vec::new(),
            duration_s: 80.0,
            warmup_s: 40.0,
            cold_start: false,
            seed,
        },
        environment: Environment {
            fading: Some(Fading::default()),
            driver,
            laptop_every,
            ..Environment::default()
        },
    };
    builder.build(name)?;
    builder.trial.layout = Layout::Moving(builder.tracks);
    Some((builder.trial, builder.environment))
}
