//! Who hears whom, and how well: from positions that change, or from a graph.

use std::ops::Range;
use std::rc::Rc;

use super::clock::Micros;
use super::track::Track;

const SENSE_RATIO: f64 = 2.2;
/// Positions are worked out again no more often than this.
const SHORTEST_EPOCH: Micros = 10_000;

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
    /// An epoch also ends at each of these times, when some node has jumped or been switched.
    steps: Vec<Micros>,
    epoch: Range<Micros>,
    /// None for a node that is switched off.
    positions: Vec<Option<[f64; 3]>>,
    contacts: Vec<Option<Rc<[Contact]>>>,
    components: Option<Vec<usize>>,
}

/// The first multiple of the shortest epoch that is not before a time in seconds.
fn first_tick_from(time: f64) -> Micros {
    let tick = (time * 1e6) as Micros / SHORTEST_EPOCH * SHORTEST_EPOCH;
    if tick as f64 / 1e6 < time {
        tick.saturating_add(SHORTEST_EPOCH)
    } else {
        tick
    }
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
            .max(SHORTEST_EPOCH as f64) as Micros;
        let mut steps: Vec<_> = tracks
            .iter()
            .flat_map(Track::steps)
            .map(first_tick_from)
            .collect();
        steps.sort_unstable();
        steps.dedup();
        Self {
            tracks,
            range,
            epoch_len,
            steps,
            epoch: 0..0,
            positions: Vec::new(),
            contacts,
            components: None,
        }
    }

    pub fn len(&self) -> usize {
        self.contacts.len()
    }

    fn advance(&mut self, now: Micros) {
        if self.epoch.contains(&now) {
            return;
        }
        let regular = now - now % self.epoch_len;
        let (past, coming) = self
            .steps
            .split_at(self.steps.partition_point(|&step| step <= now));
        let start = regular.max(past.last().copied().unwrap_or(0));
        let end = regular.saturating_add(self.epoch_len);
        self.epoch = start..coming.first().map_or(end, |&step| end.min(step));
        if !self.tracks.is_empty() {
            let position = |track: &Track| track.position(start as f64 / 1e6);
            self.positions = self.tracks.iter().map(position).collect();
            self.contacts.fill(None);

            self.components = None;
        }
    }

    /// If a station is switched off, the earliest time at which that may change.
    pub fn off_until(&mut self, now: Micros, station: usize) -> Option<Micros> {
        self.advance(now);
        (self.positions.get(station) == Some(&None)).then_some(self.epoch.end)
    }

    pub fn contacts(&mut self, now: Micros, from: usize) -> Rc<[Contact]> {
        self.advance(now);
        let positions = &self.positions;
        let range = self.range;
        let contact = |(station, &position): (usize, &Option<[f64; 3]>)| {
            let ([x, y, z], [u, v, w]) = (position?, positions[from]?);
            let squared =
                ((x - u).powi(2) + (y - v).powi(2) + (z - w).powi(2)).max(0.01) / (range * range);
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
        let mut now = 0;
        while now < until {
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
            now = self.epoch.end;
        }
        lifetimes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Random;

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
