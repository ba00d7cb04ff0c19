//! Revocation, invites, admins, and clashes over names and addresses.

use meshcore::identity::{Invite, Membership, NodeId, Terms};
use meshcore::wire::{self, AdminRecord, Order, Record, Seal};

use crate::kit::*;

pub fn id(world: &World, host: usize) -> NodeId {
    world.hosts[host].membership.id()
}

pub fn command(world: &mut World, by: usize, command: Command) -> Result<(), Refusal> {
    let result = world
        .act(by, |node, now| node.command(now, command))
        .unwrap();
    world.run(secs(2));
    result
}

pub fn knows(world: &World, host: usize, other: usize) -> bool {
    world.node(host).member(id(world, other)).is_some()
}

pub fn invite(world: &mut World, by: usize, terms: Terms) -> Invite {
    let records = world.node(by).export_directory();
    world.hosts[by]
        .membership
        .clone()
        .invite_on(&mut world.random, terms, &records)
        .unwrap()
}

/// Starts `host` afresh with a new key, whose id is below that of `rival` if one is given.
pub fn rejoin(world: &mut World, host: usize, invite: &Invite, name: &str, rival: Option<usize>) {
    let above = rival.map(|rival| id(world, rival));
    let draws = std::iter::repeat_with(|| {
        Membership::join(&mut world.random, invite, name.parse().unwrap())
    });
    let membership = draws
        .into_iter()
        .find(|drawn| above.is_none_or(|above| drawn.id() < above))
        .unwrap();
    world.hosts[host].membership = membership;
    world.start(host);
    world.run(secs(8));
}

#[test]
fn a_revoked_member_loses_links_and_sessions_everywhere_and_is_told() {
    let mut world = settled(1, &[(0, 1), (1, 2), (2, 3), (1, 3)]);
    assert_heals(&mut world, 3, 0, secs(2));
    let revoked = id(&world, 3);
    assert_eq!(
        command(&mut world, 1, Command::Revoke(revoked)),
        Err(Refusal::NotAdmin)
    );
    command(&mut world, 0, Command::Revoke(revoked)).unwrap();
    for host in 0..3 {
        assert!(
            !knows(&world, host, 3)
                && world
                    .node(host)
                    .links()
                    .iter()
                    .all(|link| link.neighbor.node != revoked)
        );
    }
    let mut flow = Flow::new(3, 0);
    flow.run(&mut world, secs(10));
    assert_eq!(
        (flow.numbers(&world), world.node(3).revocation()),
        (vec![], Some(Revocation::Revoked))
    );
    assert_heals(&mut world, 0, 2, secs(1));
}

#[test]
fn a_host_that_was_away_learns_of_a_revocation() {
    let mut world = settled(2, &chain(4));
    world.cut(1, 2);
    let revoked = id(&world, 3);
    command(&mut world, 0, Command::Revoke(revoked)).unwrap();
    world.run(secs(30));
    assert!(knows(&world, 2, 3));
    world.connect(1, 2, Wire::default());
    world.run(secs(10));
    assert!(!knows(&world, 2, 3) && !knows(&world, 0, 3));
}

#[test]
fn an_order_that_no_admin_sealed_is_refused() {
    let world = settled(3, &chain(3));
    let forger = &world.hosts[1].membership;
    let victim = world.node(2).me();
    let order = Order::Revoke {
        key: victim.key,
        name: victim.name.clone(),
    };
    let Some(Seal::Authority(anothers)) =
        Order::Appoint(victim.key).seal(&world.hosts[0].membership)
    else {
        panic!()
    };
    for seal in [Seal::Authority(anothers), Seal::Admin(anothers)] {
        let record = Record::sign(
            forger,
            AdminRecord::SLOT,
            0,
            wire::encode(&AdminRecord {
                order: order.clone(),
                seal,
            }),
        );
        assert!(!record.is_valid(&forger.network));
    }
}

#[test]
fn a_closed_invite_keeps_its_members_and_a_revoked_one_does_not() {
    let mut world = settled(4, &[(0, 1), (0, 2), (0, 3)]);
    let crew = invite(&mut world, 0, Terms::default());
    rejoin(&mut world, 1, &crew, "early", None);
    command(&mut world, 0, Command::CloseInvite(crew.key())).unwrap();
    rejoin(&mut world, 2, &crew, "late", None);
    assert_eq!(
        [1, 2].map(|host| world.node(host).revocation()),
        [None, Some(Revocation::InviteClosed)]
    );
    assert!(knows(&world, 3, 1) && !knows(&world, 3, 2));
    command(&mut world, 0, Command::RevokeInvite(crew.key())).unwrap();
    world.run(secs(8));
    assert!(!knows(&world, 3, 1) && world.node(1).revocation().is_some());
}

#[test]
fn an_invite_for_one_host_admits_that_name_once() {
    let mut world = settled(5, &[(0, 1), (0, 2)]);
    let gate = invite(
        &mut world,
        0,
        Terms {
            host: Some("gate".parse().unwrap()),
            ..Terms::default()
        },
    );
    rejoin(&mut world, 1, &gate, "other", None);
    assert!(!knows(&world, 0, 1));
    rejoin(&mut world, 1, &gate, "gate", None);
    rejoin(&mut world, 2, &gate, "gate", None);
    assert!(knows(&world, 0, 1) && !knows(&world, 0, 2));
}

#[test]
fn an_admin_acts_without_the_authority_and_its_work_is_kept_or_undone_at_dismissal() {
    for undo in [false, true] {
        let mut world = settled(6, &[(0, 1), (1, 2), (1, 3)]);
        let [authority, admin, member] = [0, 1, 2].map(|host| id(&world, host));
        command(&mut world, 0, Command::Appoint(admin)).unwrap();
        assert_eq!(
            command(&mut world, 1, Command::Revoke(authority)),
            Err(Refusal::NotAuthority)
        );
        assert_eq!(
            command(&mut world, 1, Command::Appoint(member)),
            Err(Refusal::NotAuthority)
        );
        world.cut(0, 1);
        let theirs = invite(&mut world, 1, Terms::default());
        rejoin(&mut world, 3, &theirs, "guest", None);
        command(&mut world, 1, Command::Revoke(member)).unwrap();
        world.connect(0, 1, Wire::default());
        world.run(secs(10));
        assert!(knows(&world, 0, 3) && !knows(&world, 0, 2));
        command(&mut world, 0, Command::Dismiss { admin, undo }).unwrap();
        world.run(secs(70));
        assert_eq!((knows(&world, 0, 2), knows(&world, 0, 3)), (undo, !undo));
        assert_eq!(
            command(&mut world, 1, Command::Revoke(authority)),
            Err(Refusal::NotAdmin)
        );
    }
}

#[test]
fn a_newcomer_with_a_lower_id_does_not_take_a_name_even_with_no_admin_about() {
    for admin_is_there in [true, false] {
        let mut world = build(7, &[(1, 2), (2, 3)]);
        if admin_is_there {
            world.connect(0, 1, Wire::default());
        }
        world.start_all();
        world.run(secs(10));
        let open = invite(&mut world, 0, Terms::default());
        let name = world.node(1).me().name.clone();
        rejoin(&mut world, 3, &open, name.as_str(), Some(1));
        for host in 1..4 {
            assert_eq!(
                world.node(host).member_named(&name).unwrap().id,
                id(&world, 1)
            );
        }
        let clash = Clash {
            over: Contested::Name(name.clone()),
            winner: id(&world, 1),
            loser: id(&world, 3),
        };
        assert_eq!(
            [1, 3].map(|host| world.node(host).clashes()),
            [[clash.clone()], [clash]]
        );
        assert!(
            world
                .node(3)
                .me()
                .name
                .as_str()
                .starts_with(&format!("{name}-"))
        );
    }
}

#[test]
fn partitions_that_merge_agree_on_a_name() {
    let mut world = settled(8, &[(0, 1), (2, 3)]);
    let open = invite(&mut world, 0, Terms::default());
    for host in [1, 3] {
        rejoin(&mut world, host, &open, "twin", None);
    }
    world.connect(1, 2, Wire::default());
    world.run(secs(15));
    let names = |host| {
        [1, 3].map(|twin| {
            world
                .node(host)
                .member(id(&world, twin))
                .unwrap()
                .name
                .to_string()
        })
    };
    assert!(
        (0..4).all(|host| names(host) == names(0))
            && names(0)[0] == "twin"
            && names(0)[1] != "twin"
    );
}

#[test]
fn the_broadcast_keys_that_a_revoked_member_knew_are_replaced() {
    let mut world = settled(9, &[(0, 1), (0, 2), (0, 3), (0, 4), (0, 5)]);
    // A search from the hub goes out as a broadcast, whose envelope names the key.
    let key_used = |world: &mut World, to| {
        world.capture = Some(Vec::new());
        assert_heals(world, 0, to, secs(1));
        let sent = world
            .capture
            .take()
            .unwrap()
            .into_iter()
            .filter(|(from, _)| *from == 0);
        sent.filter_map(|(_, datagram)| wire::Envelope::parse(&datagram).ok())
            .find(|envelope| envelope.kind == wire::Kind::Broadcast)
            .unwrap()
            .index
    };
    let before = key_used(&mut world, 1);
    assert_eq!(key_used(&mut world, 2), before);
    let revoked = id(&world, 5);
    command(&mut world, 0, Command::Revoke(revoked)).unwrap();
    assert_ne!(key_used(&mut world, 3), before);
}

#[test]
fn a_member_has_only_so_many_records_of_only_so_many_bytes() {
    let member = World::new(1, 2).hosts.remove(1).membership;
    let fits = |slot, len| Record::sign(&member, slot, 0, vec![0; len]).is_valid(&member.network);
    let slots = limits::RECORD_SLOTS;
    let bytes = limits::RECORD_BODY;
    assert_eq!(
        [
            fits(slots - 1, bytes),
            fits(slots, 1),
            fits(1, bytes + 1),
            fits(AdminRecord::SLOT, 99)
        ],
        [true, false, false, false]
    );
}

pub fn tell(world: &mut World, from: usize, to: usize, record: Record) {
    let message = wire::Message::Directory(wire::DirectoryMessage::Record(Box::new(record)));
    world.inject_content(from, to, sim::Injection::Frame(&message.emit()));
    world.run(secs(1));
}

#[test]
fn copies_of_the_authoritys_order_in_others_records_take_no_room() {
    let mut world = settled(1, &chain(2));
    let records = world.node(0).export_directory();
    let order = records
        .iter()
        .find(|record| AdminRecord::read(record).is_some())
        .unwrap();
    for padding in 0..3 {
        let copy = Record::sign(
            &world.hosts[1].membership,
            AdminRecord::SLOT,
            0,
            [&order.body[..], &[padding]].concat(),
        );
        tell(&mut world, 1, 0, copy);
    }
    assert_eq!(world.node(0).export_directory(), records);
}

#[test]
fn removing_an_admin_does_not_adopt_its_revocation_of_another() {
    let mut world = settled(1, &[(0, 1), (0, 2)]);
    let [rogue, other] = [1, 2].map(|host| id(&world, host));
    for admin in [rogue, other] {
        command(&mut world, 0, Command::Appoint(admin)).unwrap();
    }
    let author = world.hosts[1].membership.clone();
    let victim = world.node(2).me().clone();
    let seal = Seal::Admin(
        AdminRecord::appointment(&world.node(1).export_directory(), author.certificate.key)
            .unwrap(),
    );
    let record = AdminRecord {
        order: Order::Revoke {
            key: victim.key,
            name: victim.name,
        },
        seal,
    };
    tell(
        &mut world,
        1,
        0,
        Record::sign(&author, AdminRecord::SLOT, 0, wire::encode(&record)),
    );
    assert_eq!(world.node(0).policy().revoked().count(), 1);
    command(&mut world, 0, Command::Revoke(rogue)).unwrap();
    assert!(knows(&world, 0, 2) && !knows(&world, 0, 1));
}

fn waiting(world: &World, host: usize) -> Vec<NodeId> {
    world
        .node(host)
        .waiting()
        .map(|(host, _)| host.id)
        .collect()
}

#[test]
fn hosts_behind_a_closed_invite_wait_and_only_those_admitted_get_in() {
    let mut world = settled(1, &[(0, 1), (1, 2), (2, 3), (2, 4)]);
    let crew = invite(&mut world, 0, Terms::default());
    command(&mut world, 0, Command::CloseInvite(crew.key())).unwrap();
    rejoin(&mut world, 3, &crew, "honest", None);
    rejoin(&mut world, 4, &crew, "thief", None);
    let [honest, thief] = [3, 4].map(|host| id(&world, host));
    world.run(secs(600));
    assert_eq!(waiting(&world, 0), [honest, thief]);
    assert_eq!(
        command(&mut world, 1, Command::Admit(honest)),
        Err(Refusal::NotAdmin)
    );

    command(&mut world, 0, Command::Admit(honest)).unwrap();
    assert_heals(&mut world, 3, 0, secs(8));
    assert_eq!(
        (waiting(&world, 0), world.node(3).revocation()),
        (vec![thief], None)
    );
    assert!(!knows(&world, 0, 4) && knows(&world, 0, 2));

    world.kill(4);
    world.run(secs(310));
    assert_eq!(
        command(&mut world, 0, Command::Admit(thief)),
        Err(Refusal::NotWaiting)
    );
}

#[test]
fn a_revoked_host_does_not_wait_and_a_removed_admin_cannot_invite() {
    let mut world = settled(1, &chain(3));
    let [admin, revoked] = [1, 2].map(|host| id(&world, host));
    let used = world.node(0).member(revoked).unwrap().invite;
    for order in [
        Command::Appoint(admin),
        Command::Revoke(revoked),
        Command::CloseInvite(used),
        Command::Dismiss { admin, undo: false },
    ] {
        command(&mut world, 0, order).unwrap();
    }
    world.run(secs(60));
    assert_eq!(waiting(&world, 0), []);
    let (membership, records) = (
        world.hosts[1].membership.clone(),
        world.node(1).export_directory(),
    );
    assert!(
        membership
            .invite_on(&mut world.random, Terms::default(), &records)
            .is_none()
    );
}
