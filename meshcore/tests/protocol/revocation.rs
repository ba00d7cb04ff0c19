//! Ways in which one member's damage could outlast its revocation, or exhaust what all share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use meshcore::identity::{Membership, Name, NodeId, Terms};
use meshcore::sim::{Fault, Injection};
use meshcore::wire::{
    self, AdminRecord, DirectoryMessage, Message, MulticastMessage, Order, Packet, PacketHeader,
    PacketKind, Profile, Rank, Record, Seal, Term,
};

use crate::admin::{command, id, invite, knows, rejoin, tell};
use crate::kit::*;
use crate::multicast::{group, heard, report, stream};

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn for_host(host: &str) -> Terms {
    Terms {
        host: Some(name(host)),
        ..Terms::default()
    }
}

fn revoke(world: &mut World, host: usize) {
    let revoked = id(world, host);
    command(world, 0, Command::Revoke(revoked)).unwrap();
}

fn appoint(world: &mut World, host: usize) -> NodeId {
    let admin = id(world, host);
    command(world, 0, Command::Appoint(admin)).unwrap();
    admin
}

fn admin_records(world: &World, host: usize) -> usize {
    world
        .node(host)
        .export_directory()
        .iter()
        .filter_map(AdminRecord::read)
        .count()
}

/// A profile without an extension, as a version 1 host or a modified program would sign it.
pub fn profile(author: &Membership, version: u32, wanted: Name) -> Record {
    let profile = Profile {
        name: wanted,
        ipv4_attempt: 0,
        boot: Default::default(),
        replaces: None,
        had_name_first: true,
        had_address_first: true,
    };
    Record::sign(author, Profile::SLOT, version, wire::encode(&profile))
}

/// `order` under the seal of the admin at `host`.
pub fn order_by(world: &World, host: usize, order: Order) -> Record {
    let author = &world.hosts[host].membership;
    let records = world.node(host).export_directory();
    let seal = Seal::Admin(AdminRecord::appointment(&records, author.certificate.key).unwrap());
    Record::sign(
        author,
        AdminRecord::SLOT,
        0,
        wire::encode(&AdminRecord { order, seal }),
    )
}

pub fn say(world: &mut World, from: usize, to: usize, message: Message) {
    world.inject_content(from, to, Injection::Frame(&message.emit()));
}

/// Counts the messages that `host` gets and `is_counted` picks.
fn count_messages(
    world: &mut World,
    host: usize,
    is_counted: fn(&Message) -> bool,
) -> Arc<AtomicUsize> {
    let count = Arc::new(AtomicUsize::new(0));
    let counter = count.clone();
    let filter = move |message: &Message| {
        counter.fetch_add(is_counted(message).into(), Ordering::Relaxed);
        false
    };
    world.lose_messages(host, Some(Box::new(filter)));
    count
}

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

#[test]
fn a_flood_of_handshakes_in_any_name_does_not_keep_out_a_members_own() {
    let mut world = settled(1, &[(0, 1), (2, 1), (1, 3)]);
    let sources = [id(&world, 0), id(&world, 2), NodeId::default()];
    let mut flow = Flow::new(0, 3);
    for step in 0..3000_u32 {
        for source in sources {
            let header = PacketHeader {
                kind: PacketKind::Init,
                hop_limit: 9,
                source,
                destination: id(&world, 3),
                counter: step,
                ..PacketHeader::default()
            };
            let payload = world.random.bytes::<96>().to_vec();
            world.inject_content(2, 1, Injection::Packet(Packet { header, payload }));
        }
        if step == 2000 {
            flow.send(&mut world);
        }
        world.run(Duration::from_micros(250));
    }
    assert!(world.node(3).counters().dropped(DropReason::RateLimited) > 5000);
    assert_eq!(flow.numbers(&world), [0]);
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
fn made_up_destinations_and_groups_leave_room_for_real_ones() {
    let mut world = settled(1, &[(0, 1), (1, 2), (3, 1), (4, 1)]);
    for number in 0..limits::ROUTES as u64 + 100 {
        let header = PacketHeader {
            hop_limit: 9,
            source: id(&world, 3),
            destination: NodeId::from_bytes(number.to_be_bytes()),
            ..PacketHeader::default()
        };
        world.inject_content(
            3,
            1,
            Injection::Packet(Packet {
                header,
                payload: vec![0; 20],
            }),
        );
        world.run(ms(1));
    }
    for number in 0..limits::GROUPS as u16 + 100 {
        let [high, low] = number.to_be_bytes();
        let request = wire::JoinRequest {
            id: wire::RequestId {
                origin: id(&world, 3),
                number: [0, 0, high, low],
            },
            group: [239, 9, high, low].into(),
            need: Rank::default(),
            leader: None,
            ttl: 0,
            thorough: false,
            replay_ms: 0,
        };
        let rank = Rank {
            term: Term {
                epoch: 1,
                leader: id(&world, 3),
            },
            seq: 0,
            hops: 0,
        };
        for message in [
            MulticastMessage::Request(request),
            MulticastMessage::Reply {
                id: request.id,
                rank,
            },
        ] {
            say(&mut world, 3, 1, Message::Multicast(message));
        }
        world.run(ms(1));
    }
    assert_heals(&mut world, 0, 2, secs(1));
    for host in [0, 2] {
        report(&mut world, host, group(1), true);
        world.run(secs(2));
    }
    stream(&mut world, 0, group(1), 0..5);
    assert_eq!(heard(&world, 2), [0, 1, 2, 3, 4]);
}

#[test]
fn a_neighbour_that_keeps_a_record_which_we_void_is_soon_left_alone_and_named() {
    let mut world = settled(1, &chain(2));
    let open = invite(&mut world, 0, Terms::default());
    let [old, gone] =
        ["old", "gone"].map(|host| Membership::join(&mut world.random, &open, name(host)));
    let void = profile(&gone, 0, name("gone"));
    tell(&mut world, 1, 0, profile(&old, 0, name("old")));
    tell(&mut world, 1, 0, void.clone());
    assert_eq!(world.node(0).members_to_upgrade().count(), 0);
    command(&mut world, 0, Command::Revoke(gone.id())).unwrap();
    assert!(
        world
            .node(0)
            .members_to_upgrade()
            .map(|member| member.id)
            .eq([old.id()])
    );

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
