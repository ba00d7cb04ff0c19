//! Links that fail, fill up, pause or mislead.

use std::thread::sleep;

use meshd_tests::traffic::Transfer;
use meshd_tests::*;
use rustix::process::Signal;

/// Streams full-size pings from s to d while `fault` happens, and asserts that each is answered
/// once.
#[track_caller]
fn assert_lossless(lab: &Lab, fault: impl FnOnce()) {
    let mut pinger = lab.pinger("s", lab.ipv6("d"));
    pinger.size = meshcore::wire::MTU - 48;
    pinger.stream(50, ms(10));
    lab.during(|| pinger.stream(150, ms(10)), fault);
    pinger.listen(secs(3), true);
    assert_eq!((pinger.lost(), pinger.duplicates()), (0, 0));
}

fn diamond(lab: Lab) -> (Lab, &'static str) {
    lab.await_paths("s", "d", 2);
    let relay = lab.busiest("s", lab.ipv6("d"), &["a", "b"]);
    (lab, relay)
}

#[test]
fn a_silent_cut_at_either_end_loses_nothing() {
    for end in ["s", "d"] {
        let (lab, relay) = diamond(Lab::mesh(DIAMOND));
        assert_lossless(&lab, || lab.cut(&format!("{relay}-{end}")));
    }
}

#[test]
fn a_second_interface_to_the_same_neighbour_takes_over() {
    let mut lab = Lab::new("s-d");
    lab.cable("s", "d", "eth1");
    lab.enrol(&["s", "d"]);
    for host in ["s", "d"] {
        lab.launch_with(host, &[], &[]);
    }
    wait_until("both links are up", secs(10), || {
        lab.try_json("s", "neighbors")
            .is_ok_and(|neighbors| neighbors.get(1).is_some())
    });
    assert_lossless(&lab, || lab.cut("s-d"));
}

#[test]
fn a_bulk_transfer_survives_a_cut_without_a_retransmission_timeout() {
    for end in ["s", "d"] {
        let (lab, _) = diamond(Lab::alone(DIAMOND).started());
        let transfer = Transfer::connect(&lab, "s", "d", lab.ipv6("d"));
        let before = lab.sent("s");
        lab.during(
            || transfer.run(secs(2)),
            || {
                wait_until("the transfer is under way", secs(2), || {
                    lab.sent("s") - before > 4 << 20
                });
                let relay = lab.json("s", "routes")[0]["paths"][0]["next_hop"]
                    .as_str()
                    .unwrap()
                    .to_owned();
                lab.cut(&format!("{relay}-{end}"));
            },
        );
        assert!(lab.counter("s", "path_switches") > 0);
        assert_eq!(lab.kernel_counter("s", "TcpExt:", "TCPTimeouts"), 0);
    }
}

#[test]
fn a_congested_link_neither_flaps_nor_repeats_and_a_ping_gets_ahead_of_the_transfer() {
    let (lab, _) = diamond(Lab::alone(DIAMOND).started());
    for host in lab.hosts.iter() {
        lab.sh(
            host,
            "tc qdisc add dev air0 root tbf rate 2mbit burst 16kb latency 400ms",
        );
    }
    let transfer = Transfer::connect(&lab, "s", "d", lab.ipv6("d"));
    let mut pinger = lab.pinger("s", lab.ipv6("d"));
    socket2::SockRef::from(&transfer.sender)
        .set_send_buffer_size(128 << 10)
        .unwrap();
    let before = lab.sent("s");
    let mut switches = 0;
    let carried = lab.during(
        || transfer.run(secs(5)),
        || {
            pinger.stream(10, ms(100));
            // The moment at which a fast link turns slow is not told from a failure. After it,
            // nothing may move.
            switches = lab.counter("s", "path_switches");
            pinger.stream(40, ms(100));
        },
    );
    let overhead = (lab.sent("s") - before) as f64 / carried as f64;
    assert!(overhead < 1.3, "{overhead}");
    assert_eq!(lab.counter("s", "path_switches"), switches);
    // The shaper sets this delay, not the processor: behind the transfer, a ping would wait 400 ms.
    assert!(
        pinger.round_trips()[25] < ms(100),
        "{:?}",
        pinger.round_trips()
    );
}

#[test]
fn a_relay_that_pauses_gets_nothing_twice() {
    let lab = Lab::mesh("s-r-d");
    wait_until("chat's tree crosses the relay", secs(20), || {
        let trees = lab.json("r", "groups");
        trees[0]["downstream"].as_array().map_or(0, Vec::len)
            + usize::from(trees[0]["upstream"].is_string())
            == 2
    });
    lab.await_contact("s", "d", secs(5));
    assert_lossless(&lab, || {
        for signal in [Signal::STOP, Signal::CONT].repeat(3) {
            lab.daemons["r"].signal(signal);
            // The length of each pause is the fault under test.
            sleep(ms(200));
        }
    });
    assert_eq!(
        ["s", "d"].map(|host| [
            lab.counter(host, "retransmitted"),
            lab.counter(host, "salvaged")
        ]),
        [[0, 0]; 2]
    );
}

#[test]
fn gray_and_one_way_links_are_avoided() {
    for harm in [
        |lab: &Lab| lab.lose("s-d", 75, "meta length > 600"),
        |lab: &Lab| lab.cut_one_way("d", "s"),
    ] {
        let lab = Lab::new("s-r-d-s");
        harm(&lab);
        let lab = lab.started();
        let mut pinger = lab.pinger("s", lab.ipv6("d"));
        pinger.size = 1000;
        wait_until("the detour is taken", secs(20), || {
            pinger.stream(20, ms(20));
            lab.json("s", "routes")
                .as_array()
                .unwrap()
                .iter()
                .any(|route| route["destination"] == "d" && route["paths"][0]["next_hop"] == "r")
        });
        assert_lossless(&lab, || {});
    }
}

#[test]
fn a_link_that_passes_no_neighbour_discovery_still_carries_unicast() {
    let lab = Lab::new("s-d");
    lab.lose("s-d", 100, "icmpv6 type nd-neighbor-solicit");
    assert_lossless(&lab.started(), || {});
}

#[test]
fn full_size_packets_cross_an_mtu_of_1280_in_the_middle_or_on_the_backup() {
    let lab = Lab::new("s-a-d s-b-c-d");
    lab.ip("b", "link set air0 mtu 1280");
    // Neither end of this link can know.
    lab.lose("c-d", 100, "meta length > 1280");
    let lab = lab.started();
    lab.await_paths("s", "d", 2);
    assert_lossless(&lab, || lab.cut("a-d"));
    assert!(Transfer::connect(&lab, "d", "s", lab.ipv4("s")).run(ms(500)) > 100_000);
}

#[test]
fn balance_uses_both_paths_and_redundant_doubles_only_marked_traffic() {
    let relayed = |lab: &Lab| ["a", "b"].map(|relay| lab.counter(relay, "relayed"));
    let (lab, _) = diamond(Lab::new(DIAMOND).started_with(|_| &["ROUTING__FORWARDING=balance"]));
    let before = relayed(&lab);
    for _ in 0..20 {
        assert!(Transfer::connect(&lab, "s", "d", lab.ipv4("d")).run(ms(20)) > 0);
    }
    assert!(
        relayed(&lab)
            .iter()
            .zip(before)
            .all(|(after, before)| after - before > 50)
    );
    drop(lab);

    let (lab, _) = diamond(Lab::new(DIAMOND).started_with(|_| &["ROUTING__FORWARDING=redundant"]));
    for (class, copies) in [("0", 1), ("0xb8", 2)] {
        let before: u64 = relayed(&lab).iter().sum();
        let output = lab.sh(
            "s",
            &format!("ping -q -c 50 -i 0.01 -Q {class} {}", lab.ipv4("d")),
        );
        assert!(output.contains("50 received, 0% packet loss"), "{output}");
        assert_eq!(
            (relayed(&lab).iter().sum::<u64>() - before + 50) / 100,
            copies
        );
    }
}

#[test]
fn trace_shows_every_path_by_name() {
    let lab = Lab::mesh("s-a-d s-b-c-d");
    lab.await_paths("s", "d", 2);
    let trace = lab.json("s", "trace d");
    let names = |path: &serde_json::Value| {
        path["hops"]
            .as_array()
            .unwrap()
            .iter()
            .map(|hop| hop["name"].as_str().unwrap())
            .collect::<String>()
    };
    let mut ways: Vec<_> = trace["paths"]
        .as_array()
        .unwrap()
        .iter()
        .map(names)
        .collect();
    ways.sort();
    assert_eq!(ways, ["ad", "bcd"]);
    assert!(
        lab.meshd("s", &["trace", "D"])
            .starts_with("Path 1 to d (active): round trip ")
    );
    assert!(
        lab.try_meshd("s", &["trace", "dd"])
            .unwrap_err()
            .to_string()
            .contains("did you mean d?")
    );
}
