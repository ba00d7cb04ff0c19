//! Gathering the map.

use crate::kit::*;

fn look(world: &mut World) -> Vec<TopologyResult> {
    let start = world.now();
    world.act(0, |node, now| node.query_topology(now, Vec::new()));
    world.run(ms(800));
    world
        .node(0)
        .topology()
        .filter(|answer| answer.at > start)
        .cloned()
        .collect()
}

fn working_ends(answers: &[TopologyResult]) -> usize {
    answers
        .iter()
        .flat_map(|answer| &answer.report.links)
        .filter(|link| link.quality_percent > 0)
        .count()
}

#[test]
fn a_hundred_nodes_answer_within_a_round_which_finds_an_idle_cut_and_leaves_no_cost_behind() {
    let grid: Vec<_> = (0..100)
        .flat_map(|at| [(at, at + 1), (at, at + 10)])
        .filter(|&(a, b)| b < 100 && (b % 10 > 0 || a % 10 == 0))
        .collect();
    let mut world = settled(1, &grid);
    world.run(secs(30));
    let idle = |world: &mut World| {
        let before: usize = world.hosts.iter().map(|host| host.sent_bytes).sum();
        world.run(secs(60));
        (world
            .hosts
            .iter()
            .map(|host| host.sent_bytes)
            .sum::<usize>()
            - before) as f64
    };
    let before = idle(&mut world);
    let answers = look(&mut world);
    assert_eq!(
        (answers.len(), working_ends(&answers)),
        (100, 2 * grid.len())
    );
    world.cut(98, 99);
    assert_eq!(working_ends(&look(&mut world)), 2 * grid.len() - 2);
    world.run(secs(20));
    assert!(idle(&mut world) < before * 1.03);
}

#[test]
fn a_failover_anywhere_is_reported_with_its_duration() {
    let mut world = settled(1, &[(0, 1), (1, 2), (1, 3), (2, 4), (3, 4)]);
    let mut flow = Flow::new(1, 4);
    flow.run(&mut world, ms(500));
    let left = next_hop(&world, 1, 4);
    world.cut(1, left);
    flow.run(&mut world, ms(300));
    let failovers: Vec<_> = look(&mut world)
        .into_iter()
        .flat_map(|answer| answer.report.failovers)
        .collect();
    assert_eq!(
        (failovers.len(), failovers[0].left),
        (1, world.hosts[left].membership.id().into())
    );
    assert!(
        flow.worst_delay(&world)
            .abs_diff(ms(failovers[0].took_ms.into()))
            < ms(3),
        "{failovers:?}"
    );
}
