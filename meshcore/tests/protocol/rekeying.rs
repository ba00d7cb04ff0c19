//! Replacing keys under traffic.

use crate::kit::*;

#[test]
fn keys_roll_over_without_loss_in_both_directions() {
    for (seed, loss) in [(1, 0.0), (2, 0.1), (3, 0.1)] {
        let mut world = settled_with(seed, &chain(4), |world| {
            for host in world.hosts.iter_mut() {
                host.config.rekey_after = secs(5);
            }
            for wire in world.wires.values_mut() {
                *wire = Wire::lossy(loss);
            }
        });
        let mut there = Flow::new(0, 3);
        let mut back = Flow::new(3, 0);
        for _ in 0..4000 {
            back.send(&mut world);
            there.run(&mut world, ms(10));
        }
        there.assert_complete(&mut world);
        back.assert_complete(&mut world);
        let counters = world.node(0).counters();
        assert!(
            counters.link_handshakes >= 8 && counters.session_handshakes >= 6,
            "{counters:?}"
        );
        assert!(
            !world.hosts[1]
                .events
                .iter()
                .any(|event| matches!(event, Event::NeighborDown(_)))
        );
    }
}

#[test]
fn a_session_that_expired_while_idle_is_made_again() {
    let mut world = settled(1, &chain(3));
    let mut flow = Flow::new(0, 2);
    for idle in [1500, 2000, 4000, 0] {
        flow.send(&mut world);
        world.run(secs(idle));
    }
    flow.assert_complete(&mut world);
}

#[test]
fn aes_is_used_only_where_both_ends_prefer_it() {
    let mut world = settled_with(1, &chain(3), |world| {
        world.hosts[..2]
            .iter_mut()
            .for_each(|host| host.config.cipher = Cipher::Aes256Gcm)
    });
    assert_eq!(
        [0, 2].map(|host| world.node(host).links()[0].cipher),
        [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305]
    );
    for (from, to) in [(0, 1), (0, 2), (2, 0)] {
        assert_heals(&mut world, from, to, ms(200));
    }
}
