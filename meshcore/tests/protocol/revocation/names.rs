//! Renaming neither uses up the confirmations nor wins back a name.

use super::*;

#[test]
fn a_member_that_keeps_renaming_takes_only_a_few_admin_records() {
    let mut world = settled(1, &chain(3));
    let before = admin_records(&world, 0);
    let renamer = Membership::join(
        &mut Random::insecure(9),
        &invite(&mut world, 0, Terms::default()),
        name("x"),
    );
    for version in 0..100 {
        tell(
            &mut world,
            1,
            0,
            profile(&renamer, version, name(&format!("x{version}"))),
        );
        world.run(secs(2));
    }
    assert_eq!(
        admin_records(&world, 0) - before,
        limits::CONFIRMATIONS_OF_ONE.into()
    );
}

#[test]
fn one_host_invites_close_in_a_directory_that_is_half_full_of_confirmations() {
    let mut world = settled(1, &chain(2));
    let authority = world.hosts[0].membership.clone();
    for number in 0..limits::ADMIN_RECORDS as u64 / 2 {
        let member = NodeId::from_bytes(number.to_be_bytes());
        let order = Order::Confirm(vec![wire::Confirmation {
            member,
            name: None,
            ipv4_attempt: Some(0),
        }]);
        let body = wire::encode(&AdminRecord {
            seal: order.seal(&authority).unwrap(),
            order,
        });
        let record = Record::sign(&authority, AdminRecord::SLOT, 0, body);
        say(
            &mut world,
            1,
            0,
            Message::Directory(DirectoryMessage::Record(Box::new(record))),
        );
        world.step(world.now() + ms(1));
        world.run(ms(1));
    }
    world.cut(0, 1);
    let gate = invite(&mut world, 0, for_host("gate"));
    let user = Membership::join(&mut world.random, &gate, name("gate"));
    world.connect(0, 1, Wire::default());
    tell(&mut world, 1, 0, profile(&user, 0, name("gate")));
    world.run(secs(2));
    assert!(admin_records(&world, 0) > limits::ADMIN_RECORDS / 2);
    assert_eq!(
        world.node(0).policy().invite_state(gate.key()),
        InviteState::Closed
    );
}

#[test]
fn a_name_that_was_given_up_cannot_be_won_back_with_its_old_confirmation() {
    // With many renames first, the rival has used up its confirmations.
    for renames in [0, u32::from(limits::CONFIRMATIONS_OF_ONE) - 1] {
        let mut world = settled(1, &[(0, 1), (0, 2)]);
        let open = invite(&mut world, 0, Terms::default());
        let mut pair = [(); 2].map(|()| Membership::join(&mut world.random, &open, name("office")));
        pair.sort_by_key(Membership::id);
        let [rival, office] = pair;
        let mut version = 0..;
        let mut claim = |world: &mut World, wanted: &str| {
            tell(
                world,
                1,
                0,
                profile(&rival, version.next().unwrap(), name(wanted)),
            );
            world.run(secs(3));
        };
        for number in 0..renames {
            claim(&mut world, &format!("x{number}"));
        }
        claim(&mut world, "office");
        claim(&mut world, "other");
        world.hosts[2].membership = office.clone();
        world.start(2);
        world.run(secs(10));
        claim(&mut world, "office");
        for host in 0..3 {
            assert_eq!(
                world.node(host).member_named(&name("office")).unwrap().id,
                office.id()
            );
        }
    }
}
