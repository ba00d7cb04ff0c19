//! Links over the internet: to a hub in either family, and between two homes by hole punching.

use crate::internet::*;
use crate::kit::{limits, ms, secs};

const BOTH: &[usize] = &[IPV4, IPV6];

fn settled(families: [&'static [usize]; 2]) -> Internet {
    let mut internet = Internet::new(1, families);
    internet.run(secs(10));
    internet
}

#[test]
fn a_direct_link_comes_with_lasting_traffic_and_goes_after_it() {
    let mut internet = settled([&[IPV4]; 2]);
    internet.talk(2);
    internet.run(secs(60));
    assert_eq!(internet.sent_directly, 0);
    // More often than failures are allowed, since successes do not count against the hub.
    for _ in 0..=limits::PUNCHES_TO_ONE {
        internet.talk(8);
        assert!(internet.is_linked());
        let relayed = internet.nodes[HUB].counters().relayed;
        internet.talk(200);
        assert!(internet.nodes[HUB].counters().relayed - relayed < 40);
        internet.run(secs(150));
        assert!(!internet.is_linked());
    }
}

#[test]
fn an_address_that_does_not_answer_gets_eight_datagrams_an_hour() {
    let mut internet = settled([&[IPV4]; 2]);
    internet.passes_directly = [false; 2];
    internet.talk(3500);
    assert_eq!(internet.sent_directly, 8);
    internet.passes_directly = [true; 2];
    internet.talk(200);
    assert!(internet.is_linked());
}

#[test]
fn a_hub_that_is_called_in_both_families_links_whichever_is_faster() {
    for seed in 0..60 {
        let mut internet = Internet::new(seed, [BOTH; 2]);
        internet.delays = [seed % 5, seed / 5 % 4].map(|step| ms(step * step * 10));
        internet.run(secs(4));
        internet.talk(3);
        internet.run(secs(2));
        assert_eq!(
            internet.nodes[HOMES[1]].counters().delivered,
            3,
            "seed {seed}"
        );
    }
}

#[test]
fn homes_are_introduced_in_a_family_that_both_have() {
    for (other, seed) in [&[IPV4], &[IPV6]]
        .into_iter()
        .flat_map(|other| (0..4).map(move |seed| (other, seed)))
    {
        let mut internet = Internet::new(seed, [BOTH, other]);
        internet.delays[seed as usize % 2] = ms(40);
        internet.run(secs(10));
        internet.talk(10);
        assert!(internet.is_linked(), "{other:?}, seed {seed}");
    }
    let mut apart = settled([&[IPV4], &[IPV6]]);
    apart.talk(60);
    assert_eq!(apart.sent_directly, 0);
}

#[test]
fn when_one_family_does_not_pass_the_other_is_tried() {
    for passes_directly in [[true, false], [false, true]] {
        let mut internet = settled([BOTH; 2]);
        internet.passes_directly = passes_directly;
        internet.talk(45);
        assert!(internet.is_linked(), "{passes_directly:?}");
    }
}
