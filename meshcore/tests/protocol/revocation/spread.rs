//! A revocation reaches every host, and ends the member's keys there.

use super::*;

#[test]
fn a_record_under_a_second_invite_does_not_hide_a_member_from_revocation() {
    let mut world = settled(1, &chain(3));
    let [first, second] = [(); 2].map(|()| invite(&mut world, 0, Terms::default()));
    let [member, twice] =
        [&first, &second].map(|used| Membership::join(&mut Random::insecure(9), used, name("n2")));
    world.hosts[2].membership = member;
    world.start(2);
    world.run(secs(10));
    tell(&mut world, 2, 1, Record::sign(&twice, 9, 0, vec![1]));
    command(&mut world, 0, Command::CloseInvite(second.key())).unwrap();
    assert!(knows(&world, 0, 2) && knows(&world, 1, 2));
    revoke(&mut world, 2);
    assert_eq!(world.node(1).links().len(), 1);
}

#[test]
fn the_broadcast_key_of_a_silent_neighbour_ends_with_a_revocation() {
    for silent_for in [secs(0), secs(60)] {
        let mut world = settled(1, &[(0, 1), (0, 2), (1, 2)]);
        world.cut(0, 1);
        world.cut(1, 2);
        world.run(silent_for);
        revoke(&mut world, 2);
        world.run(secs(4));
        // Host 1 seals what the revoked host could have forged.
        let alerts = count_messages(&mut world, 0, |message| {
            matches!(message, Message::Multicast(_))
        });
        let request = wire::RequestId {
            origin: id(&world, 1),
            number: [1; 4],
        };
        let alert = Message::Multicast(MulticastMessage::Alert {
            id: request,
            child: id(&world, 0),
            ttl: 1,
        });
        world.capture = Some(Vec::new());
        world.inject_content(1, 0, Injection::Broadcast(&alert.emit()));
        let (_, forged) = world.capture.take().unwrap().pop().unwrap();
        world.inject(1, 0, forged);
        assert_eq!(
            alerts.load(Ordering::Relaxed),
            0,
            "silent for {silent_for:?}"
        );
        world.connect(0, 1, Wire::default());
        assert_heals(&mut world, 0, 1, secs(15));
    }
}

#[test]
fn a_member_cannot_keep_its_revocation_from_a_neighbour_by_offering_it() {
    let mut world = settled(1, &chain(3));
    let authority = world.hosts[0].membership.clone();
    let order = Order::Revoke {
        key: world.hosts[2].membership.certificate.key,
        name: name("n2"),
    };
    let body = wire::encode(&AdminRecord {
        seal: order.seal(&authority).unwrap(),
        order,
    });
    let record = Record::sign(&authority, AdminRecord::SLOT, 0, body);
    let offer = [(record.key(&authority.network), record.stamp())];
    let revoked = id(&world, 2);
    for step in 0..3000 {
        let made_up = (0..40).map(|_| {
            let key = wire::RecordKey {
                author: NodeId::from_bytes(world.random.bytes()),
                slot: AdminRecord::SLOT,
            };
            (key, record.stamp())
        });
        let inventory = offer.iter().copied().chain(made_up).collect();
        say(
            &mut world,
            2,
            1,
            Message::Directory(DirectoryMessage::Inventory(inventory)),
        );
        if step == 100 {
            world.act(0, |node, now| {
                node.command(now, Command::Revoke(revoked)).unwrap()
            });
        }
        world.run(ms(1));
    }
    assert!(!knows(&world, 1, 2));
}

#[test]
fn a_neighbour_that_keeps_a_record_which_we_void_is_soon_left_alone() {
    let mut world = settled(1, &chain(2));
    let open = invite(&mut world, 0, Terms::default());
    let gone = Membership::join(&mut world.random, &open, name("gone"));
    let void = profile(&gone, 0, name("gone"));
    tell(&mut world, 1, 0, void.clone());
    command(&mut world, 0, Command::Revoke(gone.id())).unwrap();

    // Host 0 now hears from its neighbour only what a host with other rules would say.
    let other_digest = wire::Digest([7; 8]);
    let is_own_digest = move |message: &Message| matches!(message, Message::Directory(DirectoryMessage::Announce(digest)) if *digest != other_digest);
    world.lose_messages(0, Some(Box::new(is_own_digest)));
    let asked = count_messages(&mut world, 1, |message| {
        matches!(
            message,
            Message::Directory(DirectoryMessage::Summary(_) | DirectoryMessage::Want(_))
        )
    });
    let inventory = vec![(void.key(&open.network), void.stamp())];
    let asked_in_five_minutes = [(); 2].map(|()| {
        for _ in 0..60 {
            for message in [
                DirectoryMessage::Announce(other_digest),
                DirectoryMessage::Inventory(inventory.clone()),
                DirectoryMessage::Record(Box::new(void.clone())),
            ] {
                say(&mut world, 1, 0, Message::Directory(message));
            }
            world.run(secs(5));
        }
        asked.swap(0, Ordering::Relaxed)
    });
    assert!(
        matches!(asked_in_five_minutes, [1..=12, 0]),
        "{asked_in_five_minutes:?}"
    );
}
