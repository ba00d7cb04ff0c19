//! Forged ranks and packet numbers do not outlast their sender.

use super::*;

/// The last host is beside three nodes of a tree that runs along a chain.
const BESIDE_A_TREE: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3), (3, 4), (5, 1), (5, 2), (5, 3)];

fn with_tree(seed: u64) -> World {
    let mut world = settled(seed, BESIDE_A_TREE);
    for host in 0..5 {
        report(&mut world, host, group(1), true);
        world.run(secs(2));
    }
    world
}

#[track_caller]
fn assert_tree_works(world: &mut World, what: &str) {
    world
        .hosts
        .iter_mut()
        .for_each(|host| host.received.clear());
    stream(world, 0, group(1), 0..20);
    world.run(secs(2));
    for host in 1..5 {
        assert_eq!(
            heard(world, host),
            Vec::from_iter(0..20),
            "{what}: host {host}"
        );
    }
}

#[test]
fn a_tree_recovers_from_a_forged_rank_however_high() {
    let powers = [1 << 30, 1 << 31, 0_u32];
    let epochs = powers
        .into_iter()
        .flat_map(|power| (0..4).map(move |below| power.wrapping_sub(below)));
    for (seed, epoch) in (0..).zip(epochs) {
        let mut world = with_tree(seed);
        let term = Term {
            epoch,
            leader: NodeId::from_bytes([0xff; 8]),
        };
        let rank = Rank {
            term,
            seq: u32::MAX,
            hops: 0,
        };
        for host in 1..4 {
            say(
                &mut world,
                5,
                host,
                Message::Multicast(MulticastMessage::Update {
                    group: group(1),
                    rank,
                }),
            );
        }
        world.run(secs(1));
        revoke(&mut world, 5);
        world.run(secs(30));
        assert_tree_works(&mut world, &format!("epoch {epoch}"));
    }
}

#[test]
fn a_source_whose_packet_numbers_were_forged_is_heard_again() {
    let mut world = with_tree(1);
    report(&mut world, 5, group(1), true);
    world.run(secs(2));
    world.set_faults(5, [Fault::ForgesGroupCounters]);
    stream(&mut world, 0, group(1), 0..20);
    assert!(heard(&world, 4).len() < 10, "the forgery had no effect");
    revoke(&mut world, 5);
    assert_tree_works(&mut world, "after the revocation");
}

/// Host 2 stands in for a revoked host whose neighbours hear of the revocation after the source.
#[test]
fn a_source_is_heard_again_although_the_forgery_went_on_after_it_heard_of_the_revocation() {
    for (delay, recovery) in [(0, 2), (5, 8), (300, 30)] {
        let mut world = with_tree(1);
        revoke(&mut world, 5);
        for _ in 0..delay {
            stream(&mut world, 0, group(1), 100..101);
            world.run(secs(1));
        }
        world.set_faults(2, [Fault::ForgesGroupCounters]);
        stream(&mut world, 0, group(1), 0..20);
        let passed = heard(&world, 4).into_iter().filter(|&number| number < 20);
        assert!(passed.count() < 10, "the forgery had no effect");
        world.set_faults(2, []);
        world.run(secs(recovery));
        assert_tree_works(&mut world, &format!("after a delay of {delay} s"));
    }
}
