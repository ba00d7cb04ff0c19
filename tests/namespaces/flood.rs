//! An outsider in radio range who sends junk and recordings as fast as a radio could.

use std::io::Read;
use std::net::{Ipv6Addr, SocketAddrV6};
use std::time::Instant;

use meshcore::Random;
use meshcore::wire::DEFAULT_PORT;
use meshd_tests::{Lab, ms, secs};
use socket2::{Domain, Protocol, Socket, Type};

const DATAGRAMS_PER_MS: usize = 20;

#[test]
fn a_flow_and_its_rekeying_go_on_and_memory_stays_bounded() {
    let mut lab = Lab::alone("a-r-b x-r");
    let ipv6 = Protocol::from(i32::from(0x86ddu16.to_be()));
    let mut tap = lab
        .namespace("r")
        .enter(|| {
            Ok(Socket::new(
                Domain::PACKET,
                Type::DGRAM.nonblocking(),
                Some(ipv6),
            )?)
        })
        .unwrap();
    lab.enrol(&["a", "r", "b"]);
    for host in ["r", "a", "b"] {
        lab.launch_with(host, &["--interface", "air0"], &["CRYPTO__REKEY_SECONDS=5"]);
    }
    lab.await_contact("a", "b", secs(10));

    // Each recording is sent again from its own sender's address, and each piece of junk from one
    // of those.
    let mut buffer = [0; 2048];
    let mut recordings = Vec::new();
    while let Ok(len) = tap.read(&mut buffer) {
        let source = Ipv6Addr::from(<[u8; 16]>::try_from(&buffer[8..24]).unwrap());
        recordings.extend(
            (len > 48 && buffer[42..44] == DEFAULT_PORT.to_be_bytes())
                .then(|| (source, buffer[48..len].to_vec())),
        );
    }
    drop(tap);
    assert!(
        recordings
            .iter()
            .any(|(_, datagram)| (2..=4).contains(&datagram[0])),
        "no handshake was recorded"
    );
    let relay: Ipv6Addr = lab.column("a", "neighbors", "address")[0].parse().unwrap();
    let senders: std::collections::BTreeSet<_> =
        recordings.iter().map(|(source, _)| *source).collect();
    let open = |source| {
        let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
        let index = rustix::net::netdevice::name_to_index(&socket, "air0")?;
        socket
            .set_freebind_v6(true)
            .and(socket.bind(&SocketAddrV6::new(source, DEFAULT_PORT, 0, index).into()))?;
        socket.connect(&SocketAddrV6::new(relay, DEFAULT_PORT, 0, index).into())?;
        Ok((source, socket))
    };
    let sockets: std::collections::BTreeMap<_, _> = lab
        .namespace("x")
        .enter(|| senders.into_iter().map(open).collect())
        .unwrap();

    let memory = lab.daemons["r"].resident_mib();
    let handshakes = lab.counter("r", "link_handshakes");
    let mut pinger = lab.pinger("a", lab.ipv6("b"));
    let flood = || {
        let mut random = Random::insecure(1);
        let end = Instant::now() + secs(9);
        while Instant::now() < end {
            for (source, recording) in (0..DATAGRAMS_PER_MS / 2)
                .map(|_| &recordings[random.below(recordings.len())])
                .collect::<Vec<_>>()
            {
                let mut junk = vec![0; 8 + random.below(1400)];
                random.fill(&mut junk);
                // A true kind and key index take it furthest.
                junk[..4].copy_from_slice(&recording[..4]);
                for datagram in [recording, &junk] {
                    sockets[source].send(datagram).ok();
                }
            }
            std::thread::sleep(ms(1));
        }
    };
    lab.during(flood, || pinger.stream(900, ms(10)));
    pinger.listen(secs(2), true);
    let dropped: u64 = lab.status("r")["counters"]["dropped"]
        .as_object()
        .unwrap()
        .values()
        .filter_map(|count| count.as_u64())
        .sum();
    assert!(
        dropped > 20_000,
        "only {dropped} datagrams reached the relay"
    );
    assert_eq!((pinger.lost(), pinger.duplicates()), (0, 0));
    assert!(lab.counter("r", "link_handshakes") >= handshakes + 2);
    assert!(
        lab.daemons["r"].resident_mib() < memory + 3.0,
        "from {memory} MiB"
    );
}
