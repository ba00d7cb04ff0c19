//! AOMDV's two theorems, checked by machine on random graphs. `MESHCORE_CASES` sets the number of
//! seeds.

use std::collections::{BTreeMap, BTreeSet};

use meshcore::identity::NodeId;
use meshcore::wire::SeqNo;

use crate::kit::*;

pub fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("MESHCORE_CASES").map_or(40, |cases| cases.parse().unwrap())
}

/// A random tree with as many random links again.
pub fn random_graph(seed: u64) -> Vec<(usize, usize)> {
    let mut random = Random::insecure(seed);
    let size = 5 + random.below(12);
    let mut links: Vec<_> = (1..size).map(|node| (node, random.below(node))).collect();
    links.extend(
        (0..size)
            .map(|_| (random.below(size), random.below(size)))
            .filter(|(a, b)| a != b),
    );
    links
}

/// Each host's run and its paths by destination, kept current one event at a time.
pub struct Tables {
    runs: Vec<Option<Neighbor>>,
    paths: Vec<BTreeMap<NodeId, Vec<PathReport>>>,
}

impl Tables {
    pub fn new(hosts: usize) -> Self {
        Self {
            runs: vec![None; hosts],
            paths: vec![BTreeMap::new(); hosts],
        }
    }

    pub fn update(&mut self, host: usize, node: &Node) {
        self.runs[host] = Some(node.as_neighbor());
        self.paths[host] = node
            .routes()
            .into_iter()
            .map(|route| (route.destination, route.paths))
            .collect();
    }

    /// A new cycle must pass through the host that just changed. A path to a run that has ended
    /// leads nowhere.
    pub fn assert_acyclic(&self, start: usize, seed: u64) {
        let running = |run| self.runs.iter().position(|&known| known == Some(run));
        for destination in self.paths[start].keys() {
            let mut stack = vec![start];
            let mut seen = BTreeSet::new();
            while let Some(host) = stack.pop() {
                let paths = self.paths[host].get(destination).into_iter().flatten();
                for next in paths.filter_map(|path| running(path.next_hop)) {
                    assert_ne!(next, start, "seed {seed}: a loop toward {destination}");
                    stack.extend(seen.insert(next).then_some(next));
                }
            }
        }
    }

    /// The paths that came in beacons, which name no last hop.
    pub fn paths_from_updates(&self) -> usize {
        self.paths
            .iter()
            .flat_map(BTreeMap::values)
            .flatten()
            .filter(|path| path.last_hop == NodeId::default())
            .count()
    }
}

pub fn rough_wire(random: &mut Random) -> Wire {
    let delay = random.up_to(ms(10));
    let jitter = random.up_to(ms(30));
    Wire {
        delay,
        jitter,
        duplication: 0.05,
        ..Wire::lossy(random.fraction() * 0.3)
    }
}

#[test]
fn next_hops_never_form_a_cycle() {
    shake(seeds(), random_graph);
}

/// With this many links, and round trips this long, most nodes measure enough load to put route
/// updates in beacons.
#[test]
fn nor_do_they_with_route_updates() {
    let dense = |seed| {
        let mut random = Random::insecure(seed);
        (0..20)
            .flat_map(|a| (0..a).map(move |b| (a, b)))
            .filter(|_| random.below(20) < 7)
            .chain(chain(20))
            .collect()
    };
    assert!(
        shake(0..seeds().end.div_ceil(10), dense) > 0,
        "no route update was used"
    );
}

/// Returns how many paths from route updates there were at the ends of the runs.
fn shake(seeds: std::ops::Range<u64>, graph: impl Fn(u64) -> Vec<(usize, usize)>) -> usize {
    let mut delivered = 0;
    let mut from_updates = 0;
    for seed in seeds.clone() {
        let mut world = settled_with(seed, &graph(seed), |world| {
            for wire in world.wires.values_mut() {
                *wire = rough_wire(&mut world.random);
            }
        });
        let size = world.hosts.len();
        let mut tables = Tables::new(size);
        for host in 0..size {
            tables.update(host, world.node(host));
        }
        let mut flows: Vec<_> = (0..6)
            .map(|i| Flow::new(world.random.below(size), i % 3).with(|flow| flow.port = i as u16))
            .collect();
        for _ in 0..400 {
            let a = world.random.below(size);
            let b = world.random.below(size);
            match world.random.below(40) {
                0 => {
                    world.hosts[a].config.first_seq =
                        SeqNo((world.random.below(20) as u32).wrapping_sub(10));
                    world.start(a);
                    tables.update(a, world.node(a));
                }
                1..6 if a != b => {
                    let wire = rough_wire(&mut world.random);
                    world.connect(a, b, wire);
                }
                6..12 if !world.wires.is_empty() => {
                    let &(a, b) = world
                        .wires
                        .keys()
                        .nth(world.random.below(world.wires.len()))
                        .unwrap();
                    world
                        .wires
                        .retain(|&ends, _| ends != (a, b) && (ends != (b, a) || a % 4 == 0));
                }
                _ => {}
            }
            for flow in flows.iter_mut() {
                flow.send(&mut world);
            }
            let until = world.now() + ms(100);
            while let Some(host) = world.step(until) {
                tables.update(host, world.node(host));
                tables.assert_acyclic(host, seed);
            }
        }
        delivered += flows
            .iter()
            .map(|flow| flow.numbers(&world).len())
            .sum::<usize>();
        from_updates += tables.paths_from_updates();
    }
    assert!(
        delivered > seeds.count() * 400 * 6 / 4,
        "only {delivered} packets arrived, so little was tested"
    );
    from_updates
}

#[test]
fn paths_on_a_static_graph_are_link_disjoint() {
    let mut multipath = 0;
    for seed in seeds() {
        let mut world = settled_with(seed, &random_graph(seed), |world| {
            for wire in world.wires.values_mut() {
                wire.delay = world.random.up_to(ms(2));
            }
        });
        let size = world.hosts.len();
        let destination = world.hosts[size - 1].membership.id();
        world.act(0, |node, now| node.trace(now, destination));
        world.run(secs(1));
        for (from, to) in (0..size).flat_map(|host| [(host, 0), (host, size - 1)]) {
            let mut used = BTreeSet::new();
            for first in paths(&world, from, to) {
                let mut at = from;
                while at != to {
                    let path = paths(&world, at, to)
                        .into_iter()
                        .find(|path| path.last_hop == first.last_hop);
                    let next = index(
                        &world,
                        path.expect("a last hop names a whole path").next_hop.node,
                    );
                    assert!(
                        used.insert((at.min(next), at.max(next))),
                        "seed {seed}: {from} to {to} uses {at}-{next} twice"
                    );
                    at = next;
                }
            }
            multipath += usize::from(paths(&world, from, to).len() > 1);
        }
    }
    assert!(
        multipath > seeds().count(),
        "too few alternates were found for the test to mean much"
    );
}
