//! The paper's figures, with each advertisement passed in the order that its text gives. Every link
//! costs 1.

use std::collections::BTreeMap;

use super::*;
use crate::wire::BootId;

fn id(name: char) -> NodeId {
    NodeId::from_bytes([name as u8; 8])
}

fn neighbor(name: char) -> Neighbor {
    Neighbor {
        node: id(name),
        boot: BootId::default(),
    }
}

/// Every node's route to D.
#[derive(Default)]
struct Figure(BTreeMap<char, Route>);

impl Figure {
    /// `sender` advertises its path through `via` to `receiver`.
    fn tell(&mut self, sender: char, via: char, receiver: char) -> Outcome {
        let advert = match sender {
            'D' => Advert {
                seq: SeqNo(1),
                advertised: Cost(0),
                cost: Cost(0),
                hops: 0,
                last_hop: id(receiver),
            },
            _ => self
                .0
                .get_mut(&sender)
                .unwrap()
                .advertise(neighbor(via), Cost(1))
                .unwrap(),
        };
        self.0
            .entry(receiver)
            .or_default()
            .update(neighbor(sender), advert, |_| Cost(1), 3)
    }

    /// Passes an advertisement along `nodes`, from the second, which offers its path through the
    /// first.
    fn pass(&mut self, nodes: &str) -> Outcome {
        let nodes: Vec<char> = nodes.chars().collect();
        nodes
            .windows(3)
            .map(|hop| self.tell(hop[1], hop[0], hop[2]))
            .last()
            .unwrap()
    }

    /// Each of the node's paths in full, followed by its last hop (section 3.3.2.2).
    fn paths(&self, from: char) -> Vec<String> {
        let follow = |first: &Path| {
            let next = |at: &char| {
                self.0
                    .get(at)?
                    .paths
                    .iter()
                    .find(|path| path.last_hop() == first.last_hop())
            };
            std::iter::successors(Some(from), |at| {
                Some(next(at)?.next_hop.node.to_bytes()[0] as char)
            })
            .collect()
        };
        self.0[&from].paths.iter().map(follow).collect()
    }
}

#[test]
fn figure_2a_a_node_never_advertises_less_than_it_did() {
    let mut figure = Figure::default();
    figure.pass("DDPONMIJ");
    assert_eq!(figure.pass("DDI"), Outcome::Added);
    figure.pass("DIK");
    assert_eq!(figure.0[&'K'].paths[0].discovered.unwrap().rank, Cost(6));
    assert_eq!(figure.pass("IKLI"), Outcome::Infeasible);
    assert_eq!(figure.paths('I'), ["IMNOPD", "ID"]);
}

#[test]
fn figure_2b_a_node_never_accepts_more_than_it_advertised() {
    let mut figure = Figure::default();
    assert_eq!(figure.pass("DDIKJI"), Outcome::Infeasible);
    assert_eq!(figure.pass("DDNMLI"), Outcome::Infeasible);
    assert_eq!(figure.paths('I'), ["ID"]);
}

#[test]
fn figure_3_paths_are_disjoint_for_each_node_and_not_between_nodes() {
    let mut figure = Figure::default();
    for way in ["DDBA", "DDCA", "DCE", "DDFE"] {
        assert_eq!(figure.pass(way), Outcome::Added);
    }
    assert_eq!(
        [figure.paths('A'), figure.paths('E')],
        [["ABD", "ACD"], ["ECD", "EFD"]]
    );
}

#[test]
fn figure_4_distinct_next_hops_are_not_enough() {
    let mut figure = Figure::default();
    assert_eq!(
        [figure.pass("DDIAP"), figure.pass("DIBP")],
        [Outcome::Added, Outcome::Redundant]
    );
    assert_eq!(figure.paths('P'), ["PAID"]);
}

#[test]
fn figure_5_a_shared_link_in_the_middle_leaves_one_path_and_a_shared_node_two() {
    let mut shared_link = Figure::default();
    assert_eq!(
        [shared_link.pass("DDXJI"), shared_link.pass("DDYJI")],
        [Outcome::Added, Outcome::Redundant]
    );
    assert_eq!(shared_link.paths('I'), ["IJXD"]);
    let mut shared_node = Figure::default();
    assert_eq!(
        [shared_node.pass("DDXIAP"), shared_node.pass("DDYIBP")],
        [Outcome::Added; 2]
    );
    assert_eq!(shared_node.paths('P').len(), 2);
}

#[test]
fn figure_6_the_last_hop_shows_that_two_paths_share_a_link() {
    let mut figure = Figure::default();
    figure.pass("DDXJI");
    figure.pass("DDYJI");
    assert_eq!(figure.paths('J'), ["JXD", "JYD"]);
    assert_eq!(
        [figure.pass("JIAP"), figure.pass("JIBP")],
        [Outcome::Added, Outcome::Redundant]
    );
    assert_eq!(figure.paths('P'), ["PAIJXD"]);
}

#[test]
fn figure_7_disjoint_paths_are_built_up_through_a_shared_node() {
    let mut figure = Figure::default();
    for way in ["DDXI", "DDYI", "XIAP", "YIBP"] {
        assert_eq!(figure.pass(way), Outcome::Added);
    }
    assert_eq!(figure.paths('P'), ["PAIXD", "PBIYD"]);
}

#[test]
fn a_route_that_lost_its_paths_still_refuses_a_former_upstream_node() {
    let mut figure = Figure::default();
    figure.pass("DDIJ");
    figure.0.get_mut(&'I').unwrap().clear();
    assert_eq!(figure.pass("IJI"), Outcome::Infeasible);
}

#[test]
fn a_newer_number_replaces_all_paths_and_an_older_one_none() {
    let mut route = Route::default();
    let mut hear = |from, seq| {
        let advert = Advert {
            seq: SeqNo(seq),
            advertised: Cost(1),
            cost: Cost(1),
            hops: 1,
            last_hop: id(from),
        };
        (
            route.update(neighbor(from), advert, |_| Cost(1), 3),
            route.paths.len(),
        )
    };
    assert_eq!(
        [hear('A', u32::MAX), hear('B', u32::MAX)],
        [(Outcome::Added, 1), (Outcome::Added, 2)]
    );
    assert_eq!(
        [hear('C', 0), hear('A', u32::MAX)],
        [(Outcome::Added, 1), (Outcome::Stale(SeqNo(0)), 1)]
    );
}

fn update(from: char, seq: u32, cost: u32) -> Path {
    let distance = Distance {
        seq: SeqNo(seq),
        cost: Cost(cost),
    };
    let refreshed = Refreshed {
        at: Instant::default(),
        ttl: 1,
    };
    Path {
        next_hop: neighbor(from),
        distance,
        hops: 2,
        beyond: Cost(cost),
        discovered: None,
        refreshed: Some(refreshed),
    }
}

#[test]
fn updates_and_discoveries_answer_to_one_feasibility_distance() {
    let mut figure = Figure::default();
    figure.pass("DDABC");
    let route = figure.0.get_mut(&'B').unwrap();
    let offered = [
        update('C', 1, 3),
        update('E', 1, 2),
        update('F', 1, 1),
        update('G', 2, 9),
        update('H', 0, 1),
    ];
    let outcomes = offered.map(|path| route.refresh(path, |path| path.beyond, 5));
    use Outcome::*;
    assert_eq!(
        outcomes,
        [Infeasible, Infeasible, Added, Added, Stale(SeqNo(1))]
    );
    // What it advertises in a beacon binds the paths that were discovered, and later discoveries.
    route.advertise_distance(Distance {
        seq: SeqNo(2),
        cost: Cost(10),
    });
    assert_eq!(
        route
            .paths()
            .iter()
            .map(|path| path.next_hop)
            .collect::<Vec<_>>(),
        [neighbor('G')]
    );
    let advert = Advert {
        seq: SeqNo(2),
        advertised: Cost(10),
        cost: Cost(1),
        hops: 1,
        last_hop: id('X'),
    };
    assert_eq!(
        route.update(neighbor('X'), advert, |_| Cost(1), 3),
        Infeasible
    );
}

#[test]
fn a_path_with_both_sources_outlives_either() {
    let mut figure = Figure::default();
    for way in ["DDAP", "DDBP"] {
        assert_eq!(figure.pass(way), Outcome::Added);
    }
    let route = figure.0.get_mut(&'P').unwrap();
    ['A', 'B', 'C']
        .into_iter()
        .for_each(|from| _ = route.refresh(update(from, 1, 1), |path| path.beyond, 5));
    for from in ['B', 'C'] {
        route.unlist(neighbor(from));
    }
    assert_eq!(route.paths().len(), 2);
    route.adopt(SeqNo(2));
    assert_eq!(route.paths(), [update('A', 1, 1)]);
}

#[test]
fn forgetting_inflated_numbers_restores_the_feasibility_distance_from_before_them() {
    let hear = |route: &mut Route, seq, cost| {
        let advert = Advert {
            seq: SeqNo(seq),
            advertised: Cost(cost),
            cost: Cost(cost),
            hops: 1,
            last_hop: id('L'),
        };
        route.update(neighbor('A'), advert, |_| Cost(1), 3)
    };
    // The second series goes all the way round, and ends behind where it began.
    for forged in [&[1 << 30, 1 << 31][..], &[1 << 30, 1 << 31, 3 << 30, 5]] {
        let mut route = Route::default();
        for &seq in [100].iter().chain(forged) {
            assert_eq!(hear(&mut route, seq, 4), Outcome::Added);
            route.advertise(neighbor('A'), Cost(5));
        }
        route.forget_inflated();
        assert_eq!(route.paths(), []);
        assert_eq!(hear(&mut route, 99, 0), Outcome::Stale(SeqNo(100)));
        assert_eq!(hear(&mut route, 100, 5), Outcome::Infeasible);
        assert_eq!(hear(&mut route, 100, 4), Outcome::Added);
    }
}
