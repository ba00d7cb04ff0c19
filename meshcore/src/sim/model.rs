//! Nasipuri, Castañeda and Das's model of the time between route discoveries, beside what our DSR routers really do when
//! links have the lifetimes that the model assumes.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::station::{Bare, BarePayload, Station, Target};
use crate::{Instant, Random, Scheme};

/// The paper's mean link life.
const LIFE: f64 = 5.0;
/// Per hop. Alternates are slower, so that the primary path is the first to answer.
const LATENCY: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(40)];

/// Mean times between discoveries for a primary path of `hops`, with each alternate one hop longer (the paper's case B).
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct ModelCheck {
    pub routing: Scheme,
    pub hops: usize,
    pub predicted: f64,
    pub simulated: f64,
}

fn lifetime(random: &mut Random) -> f64 {
    -LIFE * (1.0 - random.fraction()).ln()
}

/// Equations 1 and 5; for protocol 2, equation 9 by sampling, which needs no assumption of independence.
fn predict(scheme: Scheme, hops: usize, random: &mut Random) -> f64 {
    const SAMPLES: usize = 200_000;
    let (first, second) = (hops as f64 / LIFE, (hops + 1) as f64 / LIFE);
    let mut sample = || {
        let (mut alternates, mut until) = (0.0f64, f64::INFINITY);
        for position in 0..hops {
            alternates = alternates.max(lifetime(random) / (hops - position + 1) as f64);
            until = until.min(lifetime(random).max(alternates));
        }
        until
    };
    match scheme {
        Scheme::DsrRelay => (0..SAMPLES).map(|_| sample()).sum::<f64>() / SAMPLES as f64,
        Scheme::DsrSource => 1.0 / first + 1.0 / second - 1.0 / (first + second),
        _ => 1.0 / first,
    }
}

/// Routers on lossless wires, each of which is `true` if it belongs to an alternate.
struct Bench {
    stations: Vec<Bare>,
    links: BTreeMap<(usize, usize), bool>,
    now: Instant,
}

impl Bench {
    fn new(scheme: Scheme, hops: usize, random: &mut Random) -> Self {
        let (mut links, mut count) = (BTreeMap::from_iter((0..hops).map(|node| ((node, node + 1), false))), hops + 1);
        for fork in 0..if scheme == Scheme::DsrRelay { hops } else { 1 } {
            let way: Vec<_> = [fork].into_iter().chain(count..count + hops - fork).chain([hops]).collect();
            links.extend(way.windows(2).map(|pair| ((pair[0].min(pair[1]), pair[0].max(pair[1])), true)));
            count += hops - fork;
        }
        Self {
            stations: (0..count).map(|me| Bare::new(scheme, me, 2, random.fork())).collect(),
            links,
            now: Instant::default(),
        }
    }

    /// Sends one packet, and runs until all is quiet or the source searches for a second time. Whether it arrived.
    fn send(&mut self, to: usize) -> bool {
        self.stations[0].originate(self.now, Target::Station(to), 4, 0);
        let (mut in_flight, mut active, mut arrived) =
            (Vec::<(Instant, usize, usize, BarePayload)>::new(), VecDeque::from([0]), Vec::new());
        while self.stations[0].router.requests < 2 {
            while let Some(from) = active.pop_front() {
                let mut frames = Vec::new();
                self.stations[from].drain(self.now, &mut frames, &mut arrived);
                for frame in frames {
                    let ends = self.links.iter().filter_map(|(&(a, b), &slow)| {
                        (a == from || b == from).then_some((if a == from { b } else { a }, slow))
                    });
                    let before = in_flight.len();
                    let hearers = ends.filter(|(to, _)| frame.to.is_none_or(|wanted| wanted == *to));
                    in_flight
                        .extend(hearers.map(|(to, slow)| {
                            (self.now + LATENCY[usize::from(slow)], from, to, frame.payload.clone())
                        }));
                    if let Some(to) = frame.to.filter(|_| in_flight.len() == before) {
                        self.stations[from].on_failure(self.now, to, vec![frame.payload]);
                        active.push_back(from);
                    }
                }
            }
            let timer = (0..self.stations.len())
                .map(|index| (self.stations[index].deadline(), index))
                .min()
                .expect("there are stations");
            if let Some(next) =
                (0..in_flight.len()).min_by_key(|&at| in_flight[at].0).filter(|&at| in_flight[at].0 <= timer.0)
            {
                let (at, from, to, payload) = in_flight.swap_remove(next);
                self.now = at;
                self.stations[to].receive(at, from, payload);
                active.push_back(to);
            } else if timer.0 < Instant::NEVER {
                self.now = self.now.max(timer.0);
                self.stations[timer.1].handle_timeout(self.now);
                active.push_back(timer.1);
            } else {
                break;
            }
        }
        !arrived.is_empty()
    }
}

/// The time of the break after which the source has to search again.
fn simulate(scheme: Scheme, hops: usize, random: &mut Random) -> f64 {
    let mut bench = Bench::new(scheme, hops, random);
    bench.send(hops);
    let mut breaks: Vec<_> = bench.links.keys().map(|&link| (lifetime(random), link)).collect();
    breaks.sort_by(|a, b| a.0.total_cmp(&b.0));
    let fatal = breaks.into_iter().find(|(_, link)| {
        bench.links.remove(link);
        // The model takes traffic to be continuous, so that each error has its effect before the next break.
        while !bench.send(hops) && bench.stations[0].router.requests < 2 {}
        bench.stations[0].router.requests > 1
    });
    fatal.expect("with every link gone the source must search").0
}

pub fn check_model(seed: u64, trials: usize) -> Vec<ModelCheck> {
    let mut random = Random::insecure(seed);
    let cases = [Scheme::Dsr, Scheme::DsrSource, Scheme::DsrRelay]
        .into_iter()
        .flat_map(|scheme| [3, 5, 7].map(|hops| (scheme, hops)));
    let check = |(routing, hops)| {
        let simulated = (0..trials).map(|_| simulate(routing, hops, &mut random)).sum::<f64>() / trials as f64;
        ModelCheck { routing, hops, predicted: predict(routing, hops, &mut random), simulated }
    };
    cases.map(check).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_routers_last_as_long_as_the_model_says() {
        assert!(
            (predict(Scheme::DsrSource, 3, &mut Random::insecure(1)) - 37.0 / 84.0 * LIFE).abs() < 1e-9,
            "the paper's own example"
        );
        for check in check_model(1, 1500) {
            assert!((0.93..1.07).contains(&(check.simulated / check.predicted)), "{check:?}");
        }
    }
}
