//! Two homes behind Linux NATs, which both call a hub.

use meshd_tests::{Lab, assert_stays, ms, secs, wait_until};

use super::{place_behind_nat, place_hub};

fn two_homes(nat_flags: &str) -> Lab {
    let mut lab = Lab::new("hub a b nat_a nat_b net");
    place_hub(&lab);
    place_behind_nat(&lab, "a", "198.51.100", nat_flags);
    place_behind_nat(&lab, "b", "192.0.2", nat_flags);
    lab.sh("net", "nft 'table ip t { chain c { type filter hook prerouting priority 0; iifname nat_a ip daddr 192.0.2.1 ip protocol udp counter; }; }'");
    lab.enrol(&["hub", "a", "b"]);
    lab.launch_as("hub", &["LINK__ACCEPT_PEERS=true"]);
    for home in ["a", "b"] {
        lab.launch_as(home, &["LINK__PEERS=203.0.113.1"]);
    }
    lab.await_contact("a", "b", secs(30));
    lab
}

/// The datagrams that `a` has sent straight to the other's NAT.
fn sent_directly(lab: &Lab) -> u32 {
    let rules = lab.sh("net", "nft list table ip t");
    let mut words = rules
        .split_whitespace()
        .skip_while(|&word| word != "packets");
    words.nth(1).unwrap().parse().unwrap()
}

#[test]
fn traffic_finds_the_direct_way_and_falls_back_without_loss() {
    let lab = two_homes("");
    assert_stays("idle homes stay apart", secs(8), || {
        sent_directly(&lab) == 0
    });
    let mut pinger = lab.pinger("a", lab.ipv4("b"));
    wait_until("nothing is relayed", secs(30), || {
        let relayed = lab.counter("hub", "relayed");
        pinger.stream(50, ms(20));
        lab.counter("hub", "relayed") - relayed < 10
    });
    wait_until("the hub is a standby", secs(20), || {
        pinger.stream(10, ms(20));
        let routes = lab.json("a", "routes");
        (routes.as_array().unwrap().iter())
            .any(|route| route["destination"] == "b" && route["paths"][1].is_object())
    });
    let cut =
        "nft 'add rule ip t c ip saddr { 198.51.100.1, 192.0.2.1 } ip daddr != 203.0.113.1 drop'";
    lab.during(|| pinger.stream(150, ms(20)), || drop(lab.sh("net", cut)));
    pinger.listen(secs(5), true);
    assert_eq!((pinger.lost(), pinger.duplicates()), (0, 0));
}

#[test]
fn nats_that_change_ports_cost_a_few_datagrams_and_the_hub_goes_on_relaying() {
    let lab = two_homes("random");
    let mut pinger = lab.pinger("a", lab.ipv4("b"));
    pinger.stream(150, ms(100));
    pinger.listen(secs(5), true);
    assert_eq!((pinger.lost(), sent_directly(&lab)), (0, 4));
}
