//! Nasipuri, Castañeda and Das's model of the time between route discoveries, beside what our DSR
//! routers really do when links have the lifetimes that the model assumes.

use std::collections::BTreeMap;
use std::time::Duration;

use super::station::{ReferenceNode, ReferencePayload, Station, Target};
use crate::{Instant, Random, Scheme};

/// The paper's mean link life.
const LIFE: f64 = 5.0;
/// Per hop. Alternates are slower, so that the primary path is the first to answer.
const LATENCY: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(40)];

/// Mean times between discoveries for a primary path of `hops`, with each alternate one hop longer
/// (the paper's case B).
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct ModelCheck {
    /// The variant of DSR.
    pub routing: Scheme,
    /// The length of the primary path.
    pub hops: usize,
    /// What the model gives, in seconds.
    pub predicted: f64,
    /// What our routers did, in seconds.
    pub simulated: f64,
}

fn lifetime(random: &mut Random) -> f64 {
    -LIFE * (1.0 - random.fraction()).ln()
}

/// Equations 1 and 5; for protocol 2, equation 9 by sampling, which needs no assumption of
/// independence.
fn predict(scheme: Scheme, hops: usize, random: &mut Random) -> f64 {
    const SAMPLES: usize = 200_000;
    let first = hops as f64 / LIFE;
    let second = (hops + 1) as f64 / LIFE;
    let mut sample = || {
        let mut alternates = 0.0f64;
        let mut until = f64::INFINITY;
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
    stations: Vec<ReferenceNode>,
    links: BTreeMap<(usize, usize), bool>,
    now: Instant,
}

struct InFlight {
    arrives: Instant,
    from: usize,
    to: usize,
    payload: ReferencePayload,
}

impl Bench {
    fn new(scheme: Scheme, hops: usize, random: &mut Random) -> Self {
        let mut links = BTreeMap::from_iter((0..hops).map(|node| ((node, node + 1), false)));
        let mut count = hops + 1;
        for fork in 0..if scheme == Scheme::DsrRelay { hops } else { 1 } {
            let way: Vec<_> = [fork]
                .into_iter()
                .chain(count..count + hops - fork)
                .chain([hops])
                .collect();
            links.extend(
                way.windows(2)
                    .map(|pair| ((pair[0].min(pair[1]), pair[0].max(pair[1])), true)),
            );
            count += hops - fork;
        }
        Self {
            stations: (0..count)
                .map(|me| ReferenceNode::new(scheme, me, 2, random.fork()))
                .collect(),
            links,
            now: Instant::default(),
        }
    }

    /// Sends one packet, and runs until all is quiet or the source starts a second discovery.
    /// Returns whether it arrived.
    fn send(&mut self, to: usize) -> bool {
        self.stations[0].originate(self.now, Target::Station(to), 4, 0);
        let mut in_flight = Vec::new();
        let mut arrived = Vec::new();
        let mut active = 0;
        while self.stations[0].router.requests < 2 {
            self.transmit(active, &mut in_flight, &mut arrived);
            let deadlines = self.stations.iter().map(Station::deadline).zip(0..);
            let (timer, timer_station) = deadlines.min().expect("there are stations");
            let next = (0..in_flight.len()).min_by_key(|&index| in_flight[index].arrives);
            if let Some(next) = next.filter(|&index| in_flight[index].arrives <= timer) {
                let InFlight {
                    arrives,
                    from,
                    to,
                    payload,
                } = in_flight.swap_remove(next);
                self.now = arrives;
                self.stations[to].receive(arrives, from, payload);
                active = to;
            } else if timer < Instant::NEVER {
                self.now = self.now.max(timer);
                self.stations[timer_station].handle_timeout(self.now);
                active = timer_station;
            } else {
                break;
            }
        }
        !arrived.is_empty()
    }

    /// Puts a station's frames on its links, and tells it of each unicast that has no link.
    fn transmit(&mut self, from: usize, in_flight: &mut Vec<InFlight>, arrived: &mut Vec<u32>) {
        let mut has_failed = false;
        let mut frames = Vec::new();
        self.stations[from].drain(self.now, &mut frames, arrived);
        for frame in frames {
            let before = in_flight.len();
            for (&(a, b), &is_alternate) in self
                .links
                .iter()
                .filter(|((a, b), _)| *a == from || *b == from)
            {
                let to = if a == from { b } else { a };
                if frame.to.is_none_or(|wanted| wanted == to) {
                    in_flight.push(InFlight {
                        arrives: self.now + LATENCY[usize::from(is_alternate)],
                        from,
                        to,
                        payload: frame.payload.clone(),
                    });
                }
            }
            if let Some(to) = frame.to.filter(|_| in_flight.len() == before) {
                self.stations[from].on_failure(self.now, to, vec![frame.payload]);
                has_failed = true;
            }
        }
        if has_failed {
            self.transmit(from, in_flight, arrived);
        }
    }
}

/// The time of the break after which the source has to start a new discovery.
fn simulate(scheme: Scheme, hops: usize, random: &mut Random) -> f64 {
    let mut bench = Bench::new(scheme, hops, random);
    bench.send(hops);
    let mut breaks: Vec<_> = bench
        .links
        .keys()
        .map(|&link| (lifetime(random), link))
        .collect();
    breaks.sort_by(|(a, _), (b, _)| a.total_cmp(b));
    let fatal = breaks.into_iter().find(|(_, link)| {
        bench.links.remove(link);
        // The model takes traffic to be continuous, so that each error has its effect before the
        // next break.
        while !bench.send(hops) && bench.stations[0].router.requests < 2 {}
        bench.stations[0].router.requests > 1
    });
    let (time, _) = fatal.expect("with every link gone the source must start a discovery");
    time
}

/// Compares the model with so many `trials`, for each variant of DSR and paths of 3, 5 and 7 hops.
pub fn check_model(seed: u64, trials: usize) -> Vec<ModelCheck> {
    let mut random = Random::insecure(seed);
    let cases = [Scheme::Dsr, Scheme::DsrSource, Scheme::DsrRelay]
        .into_iter()
        .flat_map(|scheme| [3, 5, 7].map(|hops| (scheme, hops)));
    let check = |(routing, hops)| {
        let simulated = (0..trials)
            .map(|_| simulate(routing, hops, &mut random))
            .sum::<f64>()
            / trials as f64;
        ModelCheck {
            routing,
            hops,
            predicted: predict(routing, hops, &mut random),
            simulated,
        }
    };
    cases.map(check).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_routers_last_as_long_as_the_model_says() {
        assert!(
            (predict(Scheme::DsrSource, 3, &mut Random::insecure(1)) - 37.0 / 84.0 * LIFE).abs()
                < 1e-9,
            "the paper's own example"
        );
        for check in check_model(1, 1500) {
            assert!(
                (0.93..1.07).contains(&(check.simulated / check.predicted)),
                "{check:?}"
            );
        }
    }
}
