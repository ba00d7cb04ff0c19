//! The main job: private IP between hosts that share only a broadcast link.

use std::net::{SocketAddrV6, UdpSocket};

use meshcore::wire::{BEACON_GROUP, DEFAULT_PORT};
use meshd_tests::traffic::Transfer;
use meshd_tests::*;

#[test]
fn the_first_ping_and_tcp_cross_five_hops_in_both_families() {
    let mut lab = Lab::new("a-b-c-d-e-f");
    let hosts = lab.hosts.clone();
    lab.enrol(&hosts);
    for host in hosts.iter() {
        lab.launch(host);
    }
    lab.status("a");
    for address in [lab.ipv6("f"), lab.ipv4("f")] {
        assert!(lab.answers("a", address, secs(6)));
        assert!(Transfer::connect(&lab, "a", "f", address).run(ms(500)) > 100_000);
    }
    assert_eq!(lab.column("a", "members", "name"), hosts);
    assert_eq!(lab.column("c", "neighbors", "name"), ["b", "d"]);
    let route = lab.meshd("a", &["routes"]);
    assert!(
        route.starts_with("DESTINATION  NEXT HOP  LAST HOP  HOPS  COST  STATE\nf            b         e         5 "),
        "{route}"
    );
}

#[test]
fn without_named_interfaces_it_relays_between_all_but_a_containers() {
    let mut lab = Lab::new("a-r b c");
    lab.cable("r", "b", "eth1");
    lab.cable("r", "c", "veth1a2b3c4");
    lab.enrol(&["a", "r", "b", "c"]);
    for host in ["a", "r", "b"] {
        lab.launch_with(host, &[], &[]);
    }
    lab.launch_with("c", &["--interface", "veth1a2b3c4"], &[]);
    lab.await_contact("a", "b", secs(10));
    assert_eq!(lab.column("r", "neighbors", "interface"), ["air0", "eth1"]);
    assert_eq!(lab.column("c", "members", "name"), ["c"]);
}

#[test]
fn an_unreachable_address_gets_an_icmp_error() {
    let mut lab = Lab::mesh("a-b-c");
    let off = [lab.ipv4("c"), lab.ipv6("c")];
    let range = lab.status("a")["ipv4_range"].as_str().unwrap().to_owned();
    lab.daemons.remove("c");
    let unused = range.replace(".0/12", ".1").replace(".0/13", ".1");
    for address in off.iter().map(ToString::to_string).chain([unused]) {
        let output = lab.sh("a", &format!("ping -c1 -W10 {address} || true"));
        assert!(output.to_lowercase().contains("unreachable"), "{output}");
    }
}

#[test]
fn a_stranger_and_junk_are_counted_and_change_nothing() {
    let mut lab = Lab::new("a-b-x-a");
    lab.enrol(&["a", "b"]);
    lab.enrol(&["x"]);
    for host in ["a", "b", "x"] {
        lab.launch(host);
    }
    lab.await_contact("a", "b", secs(10));
    let socket = lab
        .namespace("x")
        .enter(|| Ok(UdpSocket::bind("[::]:0")?))
        .unwrap();
    let index = lab
        .ip("x", "link show air0")
        .split(':')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    let mut random = meshcore::Random::insecure(1);
    for kind in (0..10).cycle().take(2000) {
        let mut junk = [vec![kind], vec![0; random.below(1400)]].concat();
        random.fill(&mut junk[1..]);
        socket
            .send_to(
                &junk,
                SocketAddrV6::new(BEACON_GROUP, DEFAULT_PORT, 0, index),
            )
            .unwrap();
    }
    lab.await_contact("a", "b", secs(5));
    let dropped = &lab.status("a")["counters"]["dropped"];
    assert!(
        ["foreign", "malformed", "unknown_key"]
            .iter()
            .all(|reason| dropped[reason].as_u64() > Some(0)),
        "{dropped}"
    );
    assert_eq!(
        (
            lab.column("a", "neighbors", "name"),
            lab.column("x", "neighbors", "name")
        ),
        (vec!["b".into()], vec![])
    );
}

#[test]
fn keys_roll_over_under_a_stream_without_loss() {
    let lab = Lab::new("a-b-c").started_with(|_| &["CRYPTO__REKEY_SECONDS=5"]);
    let mut pinger = lab.pinger("a", lab.ipv6("c"));
    wait_until("both kinds of key are replaced", secs(20), || {
        pinger.stream(50, ms(10));
        lab.counter("a", "link_handshakes") >= 3 && lab.counter("a", "session_handshakes") >= 2
    });
    pinger.listen(secs(2), true);
    assert_eq!((pinger.lost(), pinger.duplicates()), (0, 0));
}

#[test]
fn wall_clocks_in_1970_and_ten_years_ahead_work_together() {
    let mut lab = Lab::new("a-b");
    let library = lab.sh("a", "ls /usr/lib/*/faketime/libfaketimeMT.so.1");
    let at = |time: &str, mut command: std::process::Command| {
        command
            .env("LD_PRELOAD", library.trim())
            .env("FAKETIME", time)
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        command
    };
    let past = "@1970-01-02 00:00:00";
    let future = "+10y";
    let run = |host, time, arguments: &[&str]| {
        lab.namespace(host)
            .run(&mut at(time, lab.command(host, arguments)), "")
            .unwrap()
    };
    run("a", future, &["create", "lab"]);
    run("b", past, &["join", &run("a", future, &["invite"])]);
    for (host, time) in [("a", future), ("b", past)] {
        lab.daemons.insert(
            host.into(),
            lab.spawn(
                host,
                &mut at(time, lab.command(host, &["run", "--until-stdin-closes"])),
                host,
            ),
        );
    }
    lab.await_contact("a", "b", secs(10));
    assert!(lab.log("b").starts_with("1970-"), "the clock was not faked");
}

#[test]
fn a_packets_class_is_on_the_outer_header_of_every_hop_unless_a_host_turns_that_off() {
    let lab = Lab::new("a-b-c-d").started_with(|host| {
        if host == "b" {
            &["LINK__COPY_DSCP=false"]
        } else {
            &[]
        }
    });
    lab.await_contact("a", "d", secs(10));
    for host in ["a", "b", "c"] {
        let port = lab.port(host);
        lab.nft(&format!(
            "add counter bridge air from_{host}
            add rule bridge air loss iifname \"{port}\" ip6 dscp ef counter name from_{host}"
        ));
    }
    lab.sh(
        "a",
        &format!("ping -c 20 -i 0.02 -Q 0xb8 {}", lab.ipv4("d")),
    );
    let [a, b, c] = ["a", "b", "c"].map(|host| lab.nft_packets(&format!("from_{host}")));
    // The relay passes on both requests and replies.
    assert!(a >= 20 && b == 0 && c >= 40, "{a} {b} {c}");
}

#[test]
fn neighbors_trace_and_the_map_give_each_links_speed() {
    let lab = Lab::mesh("a-b-c");
    lab.await_contact("a", "c", secs(10));
    let is_speed = |mbps: &serde_json::Value| mbps.as_f64() > Some(1.0);
    assert!(is_speed(&lab.json("a", "neighbors")[0]["mbps"]));
    let trace = lab.json("a", "trace c");
    let map = lab.json("a", "map");
    assert!(
        (0..2).all(|hop| is_speed(&trace["paths"][0]["hops"][hop]["mbps"])),
        "{trace}"
    );
    assert!(
        (0..2).all(|link| is_speed(&map["links"][link]["properties"]["mbps"])),
        "{map}"
    );
    for command in [
        &["neighbors"][..],
        &["trace", "c"],
        &["map"],
        &["map", "--dot"],
    ] {
        assert!(lab.meshd("a", command).contains(" Mb/s"), "{command:?}");
    }
}

#[test]
fn packets_that_the_kernel_drops_before_the_daemon_reads_them_are_counted() {
    let lab = Lab::mesh("a-b");
    let target = lab.ipv4("b");
    let socket = (lab.namespace("a"))
        .enter(|| Ok(std::net::UdpSocket::bind("0.0.0.0:0")?))
        .unwrap();
    let room: u64 =
        serde_json::from_str::<serde_json::Value>(&lab.sh("a", "ip -j link show mesh0")).unwrap()
            [0]["txqlen"]
            .as_u64()
            .unwrap();
    lab.daemons["a"].signal(rustix::process::Signal::STOP);
    for _ in 0..4 * room {
        socket.send_to(b"x", (target, 9)).unwrap();
    }
    lab.daemons["a"].signal(rustix::process::Signal::CONT);
    let counted = lab.status("a")["counters"]["dropped"]["interface_full"].as_u64();
    assert!(counted >= Some(room), "{counted:?}");
}
