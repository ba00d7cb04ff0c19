//! The first corpus of each target.

use super::{MEMBERS, SCHEMES, unstarted};
use crate::secs;
use crate::vm::project;
use meshcore::ip::Checksum;
use meshcore::wire::{self, AckHold, Body, FrameHeader, Message, PacketHeader, PacketKind};
use meshcore::{Random, Scheme};
use std::sync::{Arc, Mutex};

pub(super) fn ipv4(protocol: u8, from: usize, to: [u8; 4], payload: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    let source = address(from);
    [
        &[0x45, 0, high, low, 0, 0, 0, 0, 1, protocol, 0, 0][..],
        &source,
        &to,
        payload,
    ]
    .concat()
}

pub(super) fn address(host: usize) -> [u8; 4] {
    MEMBERS[host].network.ipv4(MEMBERS[host].id(), 0).octets()
}

/// Unicast, a join, multicast and broadcast.
pub(super) fn host_packets(from: usize) -> [Vec<u8>; 4] {
    let group = [239, 1, 1, 1];
    let udp = |to| ipv4(17, from, to, &[0, 1, 0, 2, 0, 12, 0, 0, 1, 2, 3, 4]);
    [
        udp(address((from + 2) % 3)),
        ipv4(
            2,
            from,
            group,
            &[0x22, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0, 239, 1, 1, 1],
        ),
        udp(group),
        udp([255; 4]),
    ]
}

/// The datagrams and messages of an honest run.
pub(super) fn record(scheme: Scheme) -> (Vec<Vec<u8>>, Vec<Message>) {
    let mut world = unstarted(scheme);
    let heard = Arc::new(Mutex::new(Vec::new()));
    world.capture = Some(Vec::new());
    world.start_all();
    for host in 0..3 {
        let heard = heard.clone();
        let note = move |message: &Message| {
            heard
                .lock()
                .map(|mut heard| heard.push(message.clone()))
                .is_err()
        };
        world.lose_messages(host, Some(Box::new(note)));
    }
    for (host, packet) in [0, 2]
        .into_iter()
        .flat_map(|host| host_packets(host).map(|packet| (host, packet)))
    {
        world.run(secs(2));
        world.act(host, |node, now| {
            node.handle_packet(now, packet, Checksum::Final)
        });
    }
    world.act(0, |node, now| {
        (
            node.query_topology(now, vec![[239, 1, 1, 1].into()]),
            node.trace(now, MEMBERS[2].id()),
        )
    });
    world.run(secs(2));
    world.kill(2);
    world.run(secs(15));
    let messages = heard.lock().unwrap().clone();
    (
        world
            .capture
            .take()
            .unwrap()
            .into_iter()
            .map(|(_, datagram)| datagram)
            .collect(),
        messages,
    )
}

/// Control messages of every type, each as a frame would carry it.
pub fn messages() -> Vec<Vec<u8>> {
    let steps = steps(Scheme::Default);
    let frames = steps.iter().filter_map(|step| step.strip_prefix(&[0]));
    frames.map(<[u8]>::to_vec).collect()
}

pub(super) fn steps(scheme: Scheme) -> Vec<Vec<u8>> {
    let me = MEMBERS[0].id();
    let them = MEMBERS[2].id();
    let update = wire::RouteUpdate {
        destination: them.into(),
        seq: wire::SeqNo(9),
        distance: wire::LogScale::nearest(100),
        cost: wire::LogScale::nearest(100),
        hops: 1,
        ttl: 3,
    };
    let hello = wire::Hello {
        number: 9,
        interval_ms: 999,
        max_datagram: 1452,
        heard: vec![([1, 2], wire::Reception::new(0.1, true))],
        options: wire::HelloOptions {
            updates: vec![update],
            trees: vec![Default::default()],
            timings: vec![([1, 2], 900)],
            heartbeats: wire::decode(&[0xab, 0xcd, 5, 1, 0xff]).unwrap(),
        },
        ..Default::default()
    };
    let (group, tags) = (
        [239, 1, 1, 1].into(),
        wire::decode::<Vec<_>>(&[1, 1, 2, 4, 5]).unwrap(),
    );
    let introduction = wire::Introduction {
        peer: them,
        address: ([192, 0, 2, 7], wire::DEFAULT_PEER_PORT).into(),
    };
    let rare = [
        Message::Routing(wire::RoutingMessage::BlackHole {
            destination: them,
            ttl: 9,
        }),
        Message::Link(wire::LinkMessage::Hello(hello)),
        Message::Link(wire::LinkMessage::Introduction(introduction)),
        Message::Link(wire::LinkMessage::Goodbye { is_leaving: false }),
        Message::Recovery(wire::RecoveryMessage::Offer {
            group,
            tags: tags.clone(),
        }),
        Message::Recovery(wire::RecoveryMessage::Nack {
            group,
            tags: tags.clone(),
        }),
        Message::Recovery(wire::RecoveryMessage::Latest { group, tags }),
    ];
    let mut steps: Vec<_> = record(scheme)
        .1
        .iter()
        .chain(&rare)
        .map(|message| [vec![0], message.emit()].concat())
        .collect();
    let kinds = [
        PacketKind::default(),
        PacketKind::Init { proof: None },
        PacketKind::Response { key: 0 },
        PacketHeader::of_group_packet(wire::StreamId(1), 0).kind,
    ];
    for (kind, packet) in kinds
        .into_iter()
        .flat_map(|kind| host_packets(0).map(|packet| (kind, packet)))
    {
        let header = PacketHeader {
            kind,
            hop_limit: 9,
            source: me,
            destination: them,
            ..Default::default()
        };
        steps.push([&[2][..], &header.to_vec(), &packet].concat());
    }
    steps.extend(
        (0..3).flat_map(|host| {
            host_packets(host).map(|packet| [vec![7, host as u8], packet].concat())
        }),
    );
    steps.push([vec![3], ipv4(17, 0, address(1), &[0, 1, 0, 2, 0, 8, 0, 0])].concat());
    steps.extend([
        vec![3, 2, 0],
        [vec![4, 0, 1], vec![0; 40]].concat(),
        [vec![4, 1, 1], vec![0; 12], vec![32; 33]].concat(),
    ]);
    steps.extend([
        [vec![5, 0, 9, 1, b'x'], vec![0; 10]].concat(),
        vec![5, 2, 9, 1, 192, 168, 0, 0, 24],
        [vec![6, 4], vec![0; 34]].concat(),
    ]);
    let in_band: [&[u8]; 4] = [&[4, 80], &[5, 7], &[6, 7, 9], &[7, 0, 192, 0, 2, 7]];
    steps.extend(in_band.map(|message| [&[3], message].concat()));
    steps.extend([vec![8, 99], vec![9, 0], vec![9, 1], vec![9, 2]]);
    steps
}

/// Each kind of frame, with numbers near those that a young link expects.
pub(super) fn frames() -> Vec<Vec<u8>> {
    let header = PacketHeader {
        hop_limit: 9,
        source: MEMBERS[0].id(),
        destination: MEMBERS[2].id(),
        ..Default::default()
    };
    let packet = [&header.to_vec()[..], &[7; 20]].concat();
    let entry = [&(packet.len() as u16).to_be_bytes()[..], &packet].concat();
    let bodies = [
        (Body::Status, vec![0, 9, 1, 3, 1, 9, 1, 0b110]),
        (
            Body::Messages,
            Message::Link(wire::LinkMessage::Goodbye { is_leaving: true }).emit(),
        ),
        (Body::Packet, packet),
        (Body::Padding, vec![0; 9]),
        (Body::Bundle, [vec![0, 9], entry.repeat(3)].concat()),
    ];
    let mut frames = Vec::new();
    for number in [2, 20, 200] {
        for (body, bytes) in &bodies {
            let header = FrameHeader {
                body: *body,
                hold: AckHold::default(),
                number,
                ack: number,
            };
            frames.push([&header.emit()[..], bytes].concat());
        }
    }
    frames
}

/// WireGuard's four messages at their lengths, and packets that a device may send.
pub(super) fn device_inputs() -> Vec<Vec<u8>> {
    let message = |(kind, len): (u8, usize)| [vec![kind, 0, 0, 0, 0, 1], vec![0; len - 6]].concat();
    let messages = [(1, 148), (2, 92), (3, 64), (4, 48)].map(message);
    [messages, host_packets(1), host_packets(0)].concat()
}

pub(super) fn scripts() -> Vec<Vec<u8>> {
    let mut random = Random::insecure(1);
    let mut scripts = Vec::new();
    for (number, scheme) in (0..).zip(SCHEMES) {
        let steps: Vec<_> = steps(scheme)
            .into_iter()
            .filter(|step| step.len() < 256)
            .map(|step| [vec![step.len() as u8], step].concat())
            .collect();
        scripts.extend((0..6).map(|_| {
            [number]
                .into_iter()
                .chain((0..25).flat_map(|_| steps[random.below(steps.len())].clone()))
                .collect()
        }));
    }
    scripts
}

pub(super) fn reads() -> Vec<Vec<u8>> {
    let [source, destination] =
        [1, 2].map(|host| MEMBERS[host].network.ipv6(MEMBERS[host].id()).octets());
    let ipv6 = |next: u8, payload: &[u8]| {
        [
            &[0x60, 0, 0, 0, 0, payload.len() as u8, next, 1][..],
            &source,
            &destination,
            payload,
        ]
        .concat()
    };
    let tcp = [
        &[
            0, 1, 0, 2, 0, 0, 0, 1, 0, 0, 0, 1, 0x50, 0x18, 1, 0, 0, 0, 0, 0,
        ][..],
        &[7; 100],
    ]
    .concat();
    let udp = [&[0, 1, 0, 2, 0, 108, 0, 0][..], &[7; 100]].concat();
    let mld = [
        &[
            58, 0, 5, 2, 0, 0, 1, 0, 143, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0, 0xff, 0x15,
        ][..],
        &[1; 14],
    ]
    .concat();
    let offloaded = |kind, start: u16, offset: u16, packet: Vec<u8>| {
        [
            vec![1, kind],
            [0, 30, start, offset]
                .into_iter()
                .flat_map(u16::to_ne_bytes)
                .collect(),
            packet,
        ]
        .concat()
    };
    let mut reads = vec![
        offloaded(1, 20, 16, ipv4(6, 1, address(2), &tcp)),
        offloaded(4, 40, 16, ipv6(6, &tcp)),
        offloaded(5, 40, 6, ipv6(17, &udp)),
    ];
    reads.extend(
        host_packets(1)
            .into_iter()
            .chain([ipv6(0, &mld)])
            .map(|packet| [vec![0; 10], packet].concat()),
    );
    reads.push(b"\0\x01\x01\0\0\x01\0\0\0\0\0\0\x02n1\x04mesh\0\0\x01\0\x01".into());
    reads
}

/// The contents of the files in one of the project's directories.
pub fn files(directory: &str) -> Vec<Vec<u8>> {
    std::fs::read_dir(project(directory))
        .into_iter()
        .flatten()
        .filter_map(|entry| std::fs::read(entry.ok()?.path()).ok())
        .collect()
}

pub(super) fn scenarios() -> Vec<Vec<u8>> {
    let others = [
        "$node_(0) set X_ 1.5\n$node_(0) set Y_ 2\n$ns_ at 1.0 \"$node_(0) setdest 9 9 1.5\"\n",
        "source;destination;start_s;packets_per_s;bytes\n0;1;2,5;1;512\n",
        r#"{"nodes": [{"id": 0}, {"id": "b"}], "links": [{"source": 0, "target": "b", "source_tq": 0.5, "target_tq": 1}]}"#,
    ];
    files("config/scenarios")
        .into_iter()
        .chain(others.map(Vec::from))
        .collect()
}

/// The rows of a file of fixtures, each of words and then hexadecimal bytes.
pub fn stored_rows(name: &str) -> Vec<(String, Vec<u8>)> {
    let text = std::fs::read_to_string(project("tests/stored").join(name)).unwrap();
    let row = |(words, hex): (&str, &str)| {
        let bytes = data_encoding::HEXLOWER.decode(hex.as_bytes()).unwrap();
        (words.to_owned(), bytes)
    };
    Vec::from_iter(
        text.lines()
            .filter_map(|line| line.rsplit_once(' '))
            .map(row),
    )
}

fn stored_json(name: &str) -> serde_json::Value {
    let file = std::fs::read(project("tests/stored/v2/state").join(name)).unwrap();
    serde_json::from_slice(&file).unwrap()
}

/// The slot and the body of each record in a stored directory.
pub(super) fn slot_bodies() -> Vec<Vec<u8>> {
    let directory = stored_json("directory.json");
    let records = directory["records"].as_array().unwrap().iter();
    let sample = |record: &serde_json::Value| {
        let bytes = data_encoding::BASE64.decode(record.as_str().unwrap().as_bytes());
        let record: wire::Record = wire::decode(&bytes.unwrap()).unwrap();
        [vec![record.slot], record.body].concat()
    };
    records.map(sample).collect()
}

pub(super) fn timelines() -> Vec<Vec<u8>> {
    vec![stored_json("timeline.json")["content"].to_string().into()]
}

pub(super) fn requests() -> Vec<Vec<u8>> {
    let photo = format!("width=9&height=9&preview={}", "ab".repeat(300));
    let head =
        format!("gate.mesh:8080\nhttp://gate.mesh:8080\n/api/file?room=a&name=b.jpg&{photo}");
    let commands = [
        r#"{"command":"map","member":"gate","room":null}"#,
        r#"{"command":"mute","nickname":"kim","host":"gate","muted":true}"#,
        r#"{"command":"add_device","device":{"name":"kim","endpoint":"[::1]:9"}}"#,
        r#"{"command":"chat","request":{"share":{"room":"a","name":"b","size":1}}}"#,
    ];
    commands
        .into_iter()
        .chain([&*head])
        .map(Vec::from)
        .collect()
}
