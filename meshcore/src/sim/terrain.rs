//! Who hears whom, and how well: from positions that change, or from a graph.

use std::rc::Rc;

use super::air::Micros;
use crate::Random;

const SENSE_RATIO: f64 = 2.2;

/// One node's movement, as the places that it passes and when, in seconds and metres.
#[derive(Clone, Debug, PartialEq)]
pub struct Track(Vec<Waypoint>);

#[derive(Clone, Copy, Debug, PartialEq)]
struct Waypoint {
    time: f64,
    place: [f64; 2],
}

fn distance([x, y]: [f64; 2], [u, v]: [f64; 2]) -> f64 {
    ((x - u).powi(2) + (y - v).powi(2)).sqrt()
}

impl Track {
    /// A node that never moves.
    pub fn fixed(x: f64, y: f64) -> Self {
        Self(vec![Waypoint {
            time: 0.0,
            place: [x, y],
        }])
    }

    /// Where the node is at `time`.
    pub fn at(&self, time: f64) -> [f64; 2] {
        let next = self.0.partition_point(|point| point.time <= time);
        let Waypoint {
            time: start,
            place: from,
        } = self.0[next.saturating_sub(1)];
        let Some(&Waypoint {
            time: end,
            place: to,
        }) = self.0.get(next).filter(|_| next > 0)
        else {
            return from;
        };
        [0, 1].map(|axis| from[axis] + (to[axis] - from[axis]) * (time - start) / (end - start))
    }

    /// From `time` on, which must not be before an earlier call's, heads for a place. Returns the
    /// time of arrival.
    pub fn head_for(&mut self, time: f64, to: [f64; 2], speed: f64) -> f64 {
        let here = self.at(time);
        self.0
            .truncate(self.0.partition_point(|point| point.time < time));
        self.0.push(Waypoint { time, place: here });
        let arrival = if speed > 0.0 {
            time + distance(here, to) / speed
        } else {
            f64::INFINITY
        };
        if arrival.is_finite() && arrival > time {
            self.0.push(Waypoint {
                time: arrival,
                place: to,
            });
        }
        arrival
    }

    /// Random waypoint in a square, with speeds and pauses drawn evenly from their ranges.
    pub fn waypoint(
        random: &mut Random,
        side: f64,
        speed: [f64; 2],
        pause: [f64; 2],
        duration: f64,
    ) -> Self {
        let mut between = |[least, most]: [f64; 2]| least + (most - least) * random.fraction();
        let mut track = Self::fixed(between([0.0, side]), between([0.0, side]));
        let mut time = 0.0;
        while time < duration {
            time = track.head_for(
                time,
                [between([0.0, side]), between([0.0, side])],
                between(speed),
            ) + between(pause);
        }
        track
    }

    /// Nasipuri's walk: steps of 5 m on average, each turning by up to a right angle.
    pub fn walk(random: &mut Random, side: f64, speed: [f64; 2], duration: f64) -> Self {
        let mut track = Self::fixed(side * random.fraction(), side * random.fraction());
        let mut time = 0.0;
        let mut heading = random.fraction() * std::f64::consts::TAU;
        while time < duration {
            heading += (random.fraction() - 0.5) * std::f64::consts::PI;
            let [x, y] = track.at(time);
            let step = -5.0 * (1.0 - random.fraction()).ln();
            let to = [x + step * heading.cos(), y + step * heading.sin()]
                .map(|coordinate| coordinate.clamp(0.0, side));
            time = track.head_for(
                time,
                to,
                speed[0] + (speed[1] - speed[0]) * random.fraction(),
            );
        }
        track
    }

    fn top_speed(&self) -> f64 {
        self.0
            .windows(2)
            .map(|leg| distance(leg[0].place, leg[1].place) / (leg[1].time - leg[0].time))
            .fold(0.0, f64::max)
    }
}

/// A link of a graph, with the share of frames that cross it from `a` to `b` and back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Edge {
    /// The index of one end.
    pub a: usize,
    /// The index of the other end.
    pub b: usize,
    /// The shares of frames that cross from `a` to `b`, and from `b` to `a`.
    pub delivery: [f32; 2],
}

/// What decides who hears whom.
#[derive(Clone, Debug, PartialEq)]
pub enum Layout {
    /// One track for each node. Links follow from distances.
    Moving(Vec<Track>),
    /// Only the two ends of an edge sense each other, and all signals are equally strong.
    Graph {
        /// The number of nodes.
        nodes: usize,
        /// The links.
        edges: Vec<Edge>,
    },
}

impl Layout {
    /// The number of nodes.
    pub fn nodes(&self) -> usize {
        match self {
            Self::Moving(tracks) => tracks.len(),
            Self::Graph { nodes, .. } => *nodes,
        }
    }
}

/// A station that senses another's transmissions.
#[derive(Clone, Copy)]
pub struct Contact {
    pub station: usize,
    pub power: f32,
    /// Zero if it only senses them.
    pub delivery: f32,
}

pub struct Terrain {
    tracks: Vec<Track>,
    range: f64,
    /// Positions are held for this long, in which nobody moves more than a hundredth of the range.
    epoch_len: Micros,
    epoch: Option<u64>,
    positions: Vec<[f64; 2]>,
    contacts: Vec<Option<Rc<[Contact]>>>,
    components: Option<Vec<usize>>,
}

impl Terrain {
    pub fn new(layout: Layout, range: f64) -> Self {
        let mut contacts = vec![None; layout.nodes()];
        let tracks = match layout {
            Layout::Moving(tracks) => tracks,
            Layout::Graph { nodes, edges } => {
                let mut lists = vec![Vec::new(); nodes];
                for Edge { a, b, delivery } in edges {
                    lists[a].push(Contact {
                        station: b,
                        power: 1.0,
                        delivery: delivery[0],
                    });
                    lists[b].push(Contact {
                        station: a,
                        power: 1.0,
                        delivery: delivery[1],
                    });
                }
                contacts = lists.into_iter().map(|list| Some(list.into())).collect();
                Vec::new()
            }
        };
        let epoch_len = (range * 1e4 / tracks.iter().map(Track::top_speed).fold(0.0, f64::max))
            .max(10_000.0) as Micros;
        Self {
            tracks,
            range,
            epoch_len,
            epoch: None,
            positions: Vec::new(),
            contacts,
            components: None,
        }
    }

    pub fn len(&self) -> usize {
        self.contacts.len()
    }

    fn advance(&mut self, now: Micros) {
        if !self.tracks.is_empty() && self.epoch.replace(now / self.epoch_len) != self.epoch {
            self.positions = self
                .tracks
                .iter()
                .map(|track| track.at((now - now % self.epoch_len) as f64 / 1e6))
                .collect();
            self.contacts.fill(None);
            self.components = None;
        }
    }

    pub fn contacts(&mut self, now: Micros, from: usize) -> Rc<[Contact]> {
        self.advance(now);
        let positions = &self.positions;
        let range = self.range;
        let contact = |(station, &[x, y]): (usize, &[f64; 2])| {
            let squared = ((x - positions[from][0]).powi(2) + (y - positions[from][1]).powi(2))
                .max(0.01)
                / (range * range);
            // Power falls with the fourth power of distance.
            let contact = || Contact {
                station,
                power: squared.powi(-2) as f32,
                delivery: f32::from(squared <= 1.0),
            };
            (station != from && squared <= SENSE_RATIO * SENSE_RATIO).then(contact)
        };
        self.contacts[from]
            .get_or_insert_with(|| positions.iter().enumerate().filter_map(contact).collect())
            .clone()
    }

    /// Whether some chain of links joins two stations now.
    pub fn is_connected(&mut self, now: Micros, a: usize, b: usize) -> bool {
        self.advance(now);
        let components = self.components.take().unwrap_or_else(|| {
            let mut labels = vec![usize::MAX; self.len()];
            for root in 0..self.len() {
                let mut stack = vec![root];
                while let Some(station) = stack.pop() {
                    if labels[station] == usize::MAX {
                        labels[station] = root;
                        stack.extend(
                            self.contacts(now, station)
                                .iter()
                                .filter(|contact| {
                                    contact.delivery > 0.0 && labels[contact.station] == usize::MAX
                                })
                                .map(|contact| contact.station),
                        );
                    }
                }
            }
            labels
        });
        let components = self.components.insert(components);
        components[a] == components[b]
    }

    /// How long, in seconds, each link lasted that broke between two times.
    pub fn link_lifetimes(&mut self, from: Micros, until: Micros) -> Vec<f64> {
        let mut born = vec![Vec::<(usize, Micros)>::new(); self.len()];
        let mut lifetimes = Vec::new();
        for now in (0..until).step_by(self.epoch_len.min(until).max(1) as usize) {
            for (station, links) in born.iter_mut().enumerate() {
                let contacts = self.contacts(now, station);
                let since = |other| {
                    let known = links.binary_search_by_key(&other, |&(station, _)| station);
                    known.map_or(now, |index| {
                        let (_, born) = links[index];
                        born
                    })
                };
                let current: Vec<_> = contacts
                    .iter()
                    .filter(|contact| contact.delivery > 0.0 && contact.station > station)
                    .map(|contact| (contact.station, since(contact.station)))
                    .collect();
                let broken = links
                    .iter()
                    .filter(|link| now >= from && current.binary_search(link).is_err());
                lifetimes.extend(broken.map(|(_, born)| (now - born) as f64 / 1e6));
                *links = current;
            }
        }
        lifetimes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_track_turns_in_mid_leg_and_stops_at_its_goal() {
        let mut track = Track::fixed(0.0, 0.0);
        track.head_for(1.0, [100.0, 0.0], 10.0);
        track.head_for(4.0, [30.0, 8.0], 2.0);
        assert_eq!(
            [0.5, 2.0, 6.0, 99.0].map(|time| track.at(time)),
            [[0.0, 0.0], [10.0, 0.0], [30.0, 4.0], [30.0, 8.0]]
        );
    }

    #[test]
    fn links_break_as_often_as_in_the_aomdv_papers_table_1() {
        for (speed, published) in [(1.0, 3.31), (5.0, 16.48), (10.0, 33.24)] {
            let mut random = Random::insecure(1);
            let tracks = (0..100).map(|_| {
                Track::waypoint(
                    &mut random,
                    1000.0,
                    [0.9 * speed, 1.1 * speed],
                    [0.0; 2],
                    1000.0,
                )
            });
            let breaks = Terrain::new(Layout::Moving(tracks.collect()), 250.0)
                .link_lifetimes(250_000_000, 1_000_000_000)
                .len();
            assert!(
                (0.85..1.2).contains(&(breaks as f64 / 750.0 / published)),
                "{speed} m/s: {breaks}"
            );
        }
    }
}
