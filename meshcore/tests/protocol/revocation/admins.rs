//! What a dishonest admin ordered ends with its removal.

use super::*;

#[test]
fn undoing_an_admin_puts_out_its_guests_whoever_closed_their_invite() {
    for closer in [0, 3] {
        let mut world = settled(1, &[(0, 1), (0, 3), (1, 3), (2, 3)]);
        let thief = appoint(&mut world, 1);
        appoint(&mut world, 3);
        if closer == 3 {
            world.cut(0, 1);
            world.cut(0, 3);
        }
        let theirs = invite(&mut world, 1, for_host("spare"));
        world.kill(1);
        rejoin(&mut world, 2, &theirs, "spare", None);
        assert_eq!(
            world.node(closer).policy().invite_state(theirs.key()),
            InviteState::Closed
        );
        command(
            &mut world,
            0,
            Command::Dismiss {
                admin: thief,
                undo: true,
            },
        )
        .unwrap();
        world.connect(0, 3, Wire::default());
        world.run(secs(20));
        assert!(
            !knows(&world, 0, 2) && !knows(&world, 3, 2),
            "closed by {closer}"
        );
        assert!(world.node(2).revocation().is_some());
    }
}

#[test]
fn undoing_an_admin_reaches_the_hosts_behind_those_that_it_revoked() {
    let mut world = settled(
        1,
        &[
            (0, 1),
            (1, 2),
            (2, 3),
            (3, 4),
            (4, 5),
            (0, 6),
            (2, 6),
            (4, 6),
            (5, 6),
        ],
    );
    let thief = appoint(&mut world, 6);
    for host in [1, 3] {
        let victim = id(&world, host);
        command(&mut world, 6, Command::Revoke(victim)).unwrap();
    }
    world.kill(6);
    world.run(secs(300));
    command(
        &mut world,
        0,
        Command::Dismiss {
            admin: thief,
            undo: true,
        },
    )
    .unwrap();
    assert_heals(&mut world, 0, 5, secs(58));
}

#[test]
fn an_approval_with_the_highest_serial_can_be_changed_once_its_admin_is_removed() {
    for undo in [false, true] {
        let mut world = settled(1, &chain(3));
        let admin = appoint(&mut world, 1);
        let (gateway, network) = (id(&world, 2), "192.168.7.0/24".parse().unwrap());
        let refusal = order_by(
            &world,
            1,
            Order::Approve {
                gateway,
                network,
                serial: u32::MAX,
                approved: false,
            },
        );
        tell(&mut world, 1, 0, refusal);
        let approve = |approved| Command::Approve {
            gateway,
            network,
            approved,
        };
        command(&mut world, 0, approve(false)).unwrap();
        command(&mut world, 0, Command::Dismiss { admin, undo }).unwrap();
        for approved in [true, false, true] {
            command(&mut world, 0, approve(approved)).unwrap();
            assert_eq!(
                world.node(2).policy().approval(gateway, network).1,
                approved
            );
        }
    }
}

#[test]
fn an_admin_cannot_shut_out_a_host_restored_from_the_authoritys_backup() {
    let mut world = settled(1, &[(0, 1), (1, 2), (1, 3), (2, 3)]);
    let rogue = appoint(&mut world, 1);
    let Membership {
        network,
        authority_secret,
        ..
    } = world.hosts[0].membership.clone();
    world.kill(0);
    let restored = Membership::restore(
        &mut world.random,
        &network,
        authority_secret.unwrap(),
        name("new"),
    )
    .unwrap();
    // The admin has even learned the key before the host is switched on.
    let revocation = order_by(
        &world,
        1,
        Order::Revoke {
            key: restored.certificate.key,
            name: name("new"),
        },
    );
    tell(&mut world, 1, 3, revocation);
    world.hosts[2].membership = restored;
    world.start(2);
    world.run(secs(10));
    let new = id(&world, 2);
    assert_eq!(
        command(&mut world, 1, Command::Revoke(new)),
        Err(Refusal::NotAuthority)
    );
    command(&mut world, 2, Command::Revoke(rogue)).unwrap();
    assert!(knows(&world, 3, 2) && !knows(&world, 3, 1));
}

#[test]
fn a_batch_of_commands_that_fails_changes_nothing() {
    let mut world = settled(1, &chain(3));
    let admin = appoint(&mut world, 1);
    let before = world.node(0).export_directory();
    let commands = [Command::Revoke(admin), Command::Revoke(NodeId::default())];
    assert_eq!(
        world.act(0, |node, now| node.commands(now, &commands)),
        Some(Err(Refusal::NoMember))
    );
    assert_eq!(world.node(0).export_directory(), before);
}
