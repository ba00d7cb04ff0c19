//! No one member uses up a rate or a table that all share.

use super::*;

#[test]
fn a_flood_of_handshakes_in_any_name_does_not_keep_out_a_members_own() {
    let mut world = settled(1, &[(0, 1), (2, 1), (1, 3)]);
    let sources = [id(&world, 0), id(&world, 2), NodeId::default()];
    let mut flow = Flow::new(0, 3);
    for step in 0..3000_u32 {
        for source in sources {
            let header = PacketHeader {
                kind: PacketKind::Init {
                    proof: step.try_into().ok(),
                },
                hop_limit: 9,
                source,
                destination: id(&world, 3),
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
