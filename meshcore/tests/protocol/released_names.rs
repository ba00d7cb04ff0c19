//! A program written against the first release, which uses the names that have since changed.

use meshcore::sim::Blurt;
use meshcore::wire::{Bearing, Decree, SightedFailover, SightedLink, Sighting, SurveyMessage};
use meshcore::{Charter, Expulsion, MessageFilter, Mischief, Surveyed, limits};

use crate::kit::*;

/// Compiles only while each old name stands for the type with the new one.
const _: fn(
    Bearing,
    Decree,
    SurveyMessage,
) -> (
    wire::RouteUpdateV1,
    wire::AdminRecord,
    wire::TopologyMessage,
) = |update, record, message| (update, record, message);

#[test]
fn renamed_limits_have_their_released_values() {
    let counts = [
        limits::EARSHOT,
        limits::CROWDED_LINK_QUEUE,
        limits::LOOSE_DATAGRAMS,
        limits::DECREES,
        limits::SEARCHES,
        limits::SURVEYED_GROUPS,
        limits::SURVEYED_LINKS,
        limits::HELD_SIGHTINGS,
    ];
    assert_eq!(counts, [1024, 64, 512, 4096, 256, 4, 160, 64]);
    assert_eq!(limits::BEARINGS, limits::ROUTE_UPDATES);
    assert_eq!(limits::SURVEY_RATE.per_second, 8);
}

#[test]
fn the_map_and_the_policy_are_reached_by_their_released_names() {
    let mut world = settled(1, &chain(3));
    world.act(0, |node, now| node.survey(now, Vec::new()));
    world.run(secs(2));
    let node = world.node(0);
    let surveyed: Vec<&Surveyed> = node.surveyed().collect();
    let sightings: Vec<&Sighting> = surveyed.iter().map(|answer| &answer.sighting).collect();
    let links: Vec<&SightedLink> = sightings
        .iter()
        .flat_map(|sighting| &sighting.links)
        .collect();
    let failovers: Vec<&SightedFailover> = sightings
        .iter()
        .flat_map(|sighting| &sighting.failovers)
        .collect();
    assert_eq!((links.len(), failovers.len()), (4, 0));

    let charter: &Charter = node.charter();
    let expulsion: Option<Expulsion> =
        charter.expulsion(node.me().id, &node.membership().certificate);
    assert!(expulsion.is_none() && node.expulsion().is_none());
}

#[test]
fn faults_are_injected_by_their_released_names() {
    let mut world = settled(1, &chain(3));
    let malformed = |world: &World| world.node(1).counters().dropped(DropReason::Malformed);
    let before = malformed(&world);
    world.blurt(0, 1, Blurt::Frame(&[0xff]));
    world.run(ms(100));
    assert_eq!(malformed(&world), before + 1);

    let loses: MessageFilter = Box::new(|_| false);
    world.set_mischief(
        1,
        Mischief {
            loses: Some(loses),
            swallows_above: Some(0),
            lures: false,
        },
    );
    Flow::new(0, 2).run(&mut world, secs(1));
    assert_eq!(world.node(1).counters().relayed, 0);
    world.set_mischief(1, Mischief::default());
    assert_heals(&mut world, 0, 2, secs(5));
}
