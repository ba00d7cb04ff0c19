//! The bodies of the fuzz targets, and a first corpus for each. A target fails by panicking.
//!
//! Every world is the chain n0, n1, n2 from one seed, so ids in the samples stay true. n0
//! misbehaves toward n1.

mod samples;

use std::cell::RefCell;
use std::sync::LazyLock;

use meshcore::identity::{Invite, Membership};
use meshcore::ip::Checksum;
use meshcore::sim::{Injection, Wire, World};
use meshcore::wire::{
    self, AdminRecord, DirectoryMessage, Kind, Message, Order, Packet, PacketHeader, Record,
};
use meshcore::{Random, Scheme};

use self::samples::{
    device_inputs, frames, reads, record, requests, scenarios, scripts, slot_bodies, steps,
    timelines,
};
pub use self::samples::{files, messages, stored_rows};
use crate::{ms, secs};

/// One fuzz target.
pub struct Target {
    /// Its name for `tests/fuzz/run`.
    pub name: &'static str,
    /// Tries one input.
    pub run: fn(&[u8]),
    /// Makes its first corpus.
    pub samples: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub const TARGETS: [Target; 18] = [
    Target {
        name: "datagram",
        run: |bytes| with_world(|world| world.inject(0, 1, bytes.to_vec())),
        samples: || record(Scheme::Default).0,
    },
    Target {
        name: "plaintext",
        run: |bytes| with_world(|world| apply_step(world, bytes)),
        samples: || steps(Scheme::Default),
    },
    Target {
        name: "frame",
        run: frame,
        samples: frames,
    },
    Target {
        name: "wireguard",
        run: |bytes| {
            with_world(|world| {
                _ = world.act(1, |node, now| meshd::lab::fuzz::wireguard(now, node, bytes))
            })
        },
        samples: device_inputs,
    },
    Target {
        name: "node",
        run: node,
        samples: scripts,
    },
    Target {
        name: "invite",
        run: invite,
        samples: || {
            vec![
                MEMBERS[0]
                    .invite(&mut Random::insecure(1))
                    .unwrap()
                    .to_string()
                    .into(),
            ]
        },
    },
    Target {
        name: "record",
        run: directory,
        samples: || {
            world(Scheme::Default)
                .node(1)
                .export_directory()
                .iter()
                .map(wire::encode)
                .collect()
        },
    },
    Target {
        name: "chat",
        run: |bytes| _ = meshd::lab::fuzz::chat(&MEMBERS[1], &MEMBERS[0], bytes),
        samples: || meshd::lab::fuzz::chat_samples(&MEMBERS[1], &MEMBERS[0]),
    },
    Target {
        name: "dhcp",
        run: |bytes| _ = meshd::lab::fuzz::dhcp(bytes),
        samples: meshd::lab::fuzz::dhcp_samples,
    },
    Target {
        name: "site",
        run: site,
        samples: slot_bodies,
    },
    Target {
        name: "typed",
        run: |bytes| _ = meshd::lab::fuzz::typed(bytes),
        samples: || {
            let texts = [
                "Main Gate",
                "Café d’été 2",
                "舞台",
                "@kim\nhi @kim!",
                "0rganiser",
                "\u{feff}a\r\n",
            ];
            texts.map(Vec::from).into()
        },
    },
    Target {
        name: "request",
        run: |bytes| _ = meshd::lab::fuzz::request(bytes),
        samples: requests,
    },
    Target {
        name: "timeline",
        run: |bytes| with_world(|world| _ = meshd::lab::fuzz::timeline(world.node(1), bytes)),
        samples: timelines,
    },
    Target {
        name: "radio",
        run: |bytes| _ = meshd::lab::fuzz::radio(bytes),
        samples: meshd::lab::fuzz::radio_samples,
    },
    Target {
        name: "tun",
        run: tun,
        samples: reads,
    },
    Target {
        name: "scenario",
        run: |bytes| _ = meshd::lab::fuzz::scenario(bytes),
        samples: scenarios,
    },
    Target {
        name: "settings",
        run: |bytes| _ = meshd::lab::fuzz::settings(bytes),
        samples: || files("config"),
    },
    Target {
        name: "setup",
        run: |bytes| _ = meshd::lab::fuzz::setup(bytes),
        samples: || {
            let invite = MEMBERS[0].invite(&mut Random::insecure(1)).unwrap();
            vec![format!("name = gate\nwifi = wlan0, wlan1\nchannel = 6\ninvite = {invite}").into()]
        },
    },
];

const SCHEMES: [Scheme; 5] = [
    Scheme::Default,
    Scheme::AomdvNode,
    Scheme::Aodv,
    Scheme::DsrRelay,
    Scheme::Mort,
];
/// Making a world costs hundreds of inputs, so those that need no fresh one share it for a while.
const INPUTS_PER_WORLD: u32 = 300;

static MEMBERS: LazyLock<Vec<Membership>> = LazyLock::new(|| {
    World::new(1, 3)
        .hosts
        .into_iter()
        .map(|member| member.membership)
        .collect()
});

fn unstarted(scheme: Scheme) -> World {
    let mut world = World::new(1, 3);
    for host in world.hosts.iter_mut() {
        host.config.scheme = scheme;
    }
    for host in 1..3 {
        world.connect(host - 1, host, Wire::default());
    }
    world
}

fn world(scheme: Scheme) -> World {
    let mut world = unstarted(scheme);
    world.start_all();
    world.run(secs(3));
    world
}

fn with_world(work: impl FnOnce(&mut World)) {
    thread_local!(static SHARED: RefCell<Option<(u32, World)>> = const { RefCell::new(None) });
    SHARED.with_borrow_mut(|shared| {
        shared.take_if(|(inputs, _)| *inputs == INPUTS_PER_WORLD);
        let (inputs, world) = shared.get_or_insert_with(|| (0, world(Scheme::Default)));
        *inputs += 1;
        work(world);
        world.run(ms(5));
    });
}

/// Applies one step of a script, whose first byte says what n0 does.
fn apply_step(world: &mut World, bytes: &[u8]) {
    let [step, rest @ ..] = bytes else { return };
    let tell = |world: &mut World, slot, version, body| {
        let record = Box::new(Record::sign(&MEMBERS[0], slot, version, body));
        world.inject_content(
            0,
            1,
            Injection::Frame(&Message::Directory(DirectoryMessage::Record(record)).emit()),
        );
    };
    match (step % 10, rest) {
        (0, _) => world.inject_content(0, 1, Injection::Frame(rest)),
        (1, _) if rest.len() <= wire::MAX_MESSAGES => {
            world.inject_content(0, 1, Injection::Broadcast(rest))
        }
        (2, _) if rest.len() <= wire::MTU => {
            let Ok((header, payload)) = PacketHeader::parse(rest) else {
                return;
            };
            world.inject_content(
                0,
                1,
                Injection::Packet(Packet {
                    header,
                    payload: payload.to_vec(),
                }),
            );
        }
        (3, _) if rest.len() <= 1280 => world.inject_content(0, 1, Injection::Sealed(rest)),
        (4, [kind, body @ ..]) => world.inject_content(
            0,
            1,
            Injection::Masked(
                [Kind::Beacon, Kind::Init, Kind::Notice][usize::from(kind % 3)],
                body,
            ),
        ),
        (5, [slot, version, body @ ..]) => tell(
            world,
            *slot,
            u32::from_be_bytes([*version; 4]),
            body.to_vec(),
        ),
        (6, _) => {
            let Ok(order) = wire::decode::<Order>(rest) else {
                return;
            };
            tell(
                world,
                AdminRecord::SLOT,
                0,
                wire::encode(&AdminRecord {
                    seal: order.seal(&MEMBERS[0]).unwrap(),
                    order,
                }),
            );
        }
        (7, [host, packet @ ..]) => {
            _ = world.act(usize::from(host % 3), |node, now| {
                node.handle_packet(now, packet.to_vec(), Checksum::Final)
            })
        }
        (8, [span, ..]) => world.run(ms(u64::from(*span).pow(2) / 8)),
        (9, [0, ..]) => world.start(0),
        (9, [1, ..]) => world.cut(1, 2),
        (9, _) => world.connect(1, 2, Wire::default()),
        _ => {}
    }
}

/// A frame's header and body, such as a status or a bundle, which n1 gets while it has frames of
/// its own in flight.
fn frame(bytes: &[u8]) {
    with_world(|world| {
        let [to_n0, ..] = samples::host_packets(1);
        world.act(1, |node, now| {
            node.handle_packet(now, to_n0, Checksum::Final)
        });
        world.inject_frame(0, 1, bytes);
    });
}

/// A scheme, then steps, each after its length.
fn node(bytes: &[u8]) {
    let [scheme, script @ ..] = bytes else { return };
    let mut world = world(SCHEMES[usize::from(*scheme) % SCHEMES.len()]);
    let mut script = script;
    while let [len, rest @ ..] = script {
        let (step, rest) = rest.split_at(rest.len().min((*len).into()));
        apply_step(&mut world, step);
        world.run(ms(3));
        script = rest;
    }
    world.run(secs(5));
    let node = world.node(1);
    std::hint::black_box((
        node.routes(),
        node.groups(),
        node.links(),
        node.clashes(),
        node.revocation(),
    ));
}

/// Its checksum would stop nearly every change, so the bytes are also tried inside a good one.
fn invite(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let inner = text.get(7..).and_then(|encoded| {
        data_encoding::BASE32_NOPAD
            .decode(encoded.to_uppercase().as_bytes())
            .ok()
    });
    let body = inner
        .as_deref()
        .and_then(|decoded| decoded.get(2..decoded.len().checked_sub(4)?))
        .unwrap_or(bytes);
    let framed = [&(body.len() as u16).to_be_bytes()[..], body].concat();
    let checked = [
        &framed[..],
        &meshcore::hash::<4>("meshd invite", &[&framed]),
    ]
    .concat();
    for text in [
        text.into_owned(),
        format!("meshd1-{}", data_encoding::BASE32_NOPAD.encode(&checked)),
    ] {
        if let Ok(invite) = text.parse::<Invite>() {
            assert_eq!(
                invite
                    .to_string()
                    .parse::<Invite>()
                    .ok()
                    .map(|invite| invite.key()),
                Some(invite.key())
            );
        }
    }
}

/// As it is, and with its body under a true signature.
fn directory(bytes: &[u8]) {
    let Ok(record) = wire::decode::<Record>(bytes) else {
        return;
    };
    let signed = Record::sign(
        &MEMBERS[0],
        record.slot,
        record.version,
        record.body.clone(),
    );
    let node = meshcore::node_with_scheme(
        Default::default(),
        Random::insecure(1),
        MEMBERS[1].clone(),
        Default::default(),
        vec![record, signed],
    );
    assert_eq!(node.me().id, MEMBERS[1].id());
}

/// A slot, and a body that the authority's host publishes in it.
fn site(bytes: &[u8]) {
    let [slot, body @ ..] = bytes else { return };
    let slot = (slot % meshcore::limits::RECORD_SLOTS).max(1);
    let body = body[..body.len().min(meshcore::limits::RECORD_BODY)].to_vec();
    with_world(|world| {
        world.act(0, |node, now| node.publish(now, slot, body));
        for host in [0, 1] {
            assert!(meshd::lab::fuzz::site(world.node(host)));
        }
    });
}

fn tun(bytes: &[u8]) {
    with_world(|world| {
        meshd::lab::fuzz::dns(world.node(1), bytes);
        for (packet, checksum) in meshd::lab::fuzz::tun(bytes) {
            world.act(1, |node, now| node.handle_packet(now, packet, checksum));
        }
    });
}
