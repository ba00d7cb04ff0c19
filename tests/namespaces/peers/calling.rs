//! Calling a distant peer: at which address, and what is said when it does not answer.

use meshd_tests::{Lab, binary, ms, secs, wait_until};

use super::{place_behind_nat, place_hub};

fn home_and_hub() -> Lab {
    let lab = Lab::new("hub a nat_a net");
    place_hub(&lab);
    place_behind_nat(&lab, "a", "198.51.100", "random");
    lab
}

fn assert_no_warning(lab: &Lab, host: &str) {
    wait_until("there is no warning", secs(15), || {
        lab.status(host)["warnings"] == serde_json::json!([])
    });
}

#[test]
fn an_invite_names_a_second_address_and_the_answer_comes_from_it() {
    let mut lab = home_and_hub();
    lab.ip("hub", "addr add 203.0.113.9/24 dev dc");
    lab.enrol(&["hub"]);
    lab.launch_as("hub", &["LINK__ACCEPT_PEERS=true"]);
    lab.launch("a");
    assert!(lab.try_meshd("hub", &["invite", "--peer", "a b"]).is_err());
    let invite = lab.meshd("hub", &["invite", "--peer", "203.0.113.9"]);
    wait_until("the daemon waits", secs(10), || {
        lab.path("a/control.sock").exists()
    });
    let joined = lab.meshd("a", &["join", &invite, "--name", "a"]);
    assert!(joined.contains("203.0.113.9:6377"), "{joined}");
    lab.await_contact("a", "hub", secs(20));
    assert_eq!(lab.column("a", "neighbors", "address"), ["203.0.113.9"]);
    // Marked packets are sent by another system call.
    lab.sh(
        "hub",
        &format!("ping -Q 0xb8 -c 3 -i 0.1 -w 10 {}", lab.ipv4("a")),
    );
    lab.launch("a");
    lab.await_contact("a", "hub", secs(20));
    lab.meshd("a", &["leave"]);
    assert!(!lab.path("a/peers.json").exists());
}

#[test]
fn every_address_of_a_name_is_tried_and_one_that_works_both_ways_is_kept() {
    let mut lab = home_and_hub();
    lab.enrol(&["hub", "a"]);
    lab.ip(
        "hub",
        "addr add 203.0.113.8/24 dev dc\naddr add 203.0.113.9/24 dev dc",
    );
    lab.sh("net", "nft 'table ip t { chain c { type filter hook forward priority 0; ip saddr 203.0.113.8 drop; }; }'");
    lab.launch_as(
        "hub",
        &["LINK__ACCEPT_PEERS=true", "LINK__BEACON_INTERVAL_MS=300"],
    );
    let hosts = lab.path("hosts");
    std::fs::write(
        &hosts,
        [5, 6, 7, 8, 9]
            .map(|last| format!("203.0.113.{last} camp\n"))
            .concat(),
    )
    .unwrap();
    let script = format!(
        "mount --bind {} /etc/hosts && RESOLV_MULTI=on MESHD_LINK__PEERS=camp MESHD_LINK__BEACON_INTERVAL_MS=300 exec {} --state-dir {} --config /dev/null run --until-stdin-closes --interface air0",
        hosts.display(),
        binary().display(),
        lab.path("a").display()
    );
    let daemon = lab.spawn_sh("a", &format!("unshare --mount sh -c '{script}'"), "a");
    lab.daemons.insert("a".into(), daemon);
    lab.await_contact("a", "hub", secs(20));
    lab.sh("net", "nft 'add rule ip t c ip saddr 203.0.113.9 counter; insert rule ip t c ip saddr 203.0.113.8 udp length > 1000 counter'");
    let mut pinger = lab.pinger("hub", lab.ipv4("a"));
    pinger.size = 1100;
    pinger.stream(15, ms(200));
    pinger.listen(secs(5), true);
    assert_eq!(pinger.lost(), 0);
    let counted = lab.sh("net", "nft list ruleset");
    assert!(counted.contains("1000 counter packets 0 "), "{counted}");
}

#[test]
fn a_peer_that_does_not_answer_is_named_with_the_likely_cause() {
    let mut lab = home_and_hub();
    lab.enrol(&["hub", "a"]);
    lab.ip("a", "route del default");
    lab.launch_as("a", &["LINK__PEERS=203.0.113.1"]);
    lab.await_finding(
        "a",
        "peer",
        "203.0.113.1:6377 does not answer: there is no route",
    );
    lab.ip("a", "route add default via 192.168.1.1");
    lab.await_finding("a", "peer", "its host refuses UDP port 6377");
    lab.sh("hub", "nft 'table inet t { chain c { type filter hook input priority 0; iifname dc udp dport 6377 drop; }; }'");
    // A hub may have the list of peers that everyone has, with itself in it.
    lab.launch_as("hub", &["LINK__PEERS=203.0.113.1"]);
    lab.await_finding("a", "peer", "nothing at all comes back");
    lab.sh("hub", "nft delete table inet t");
    lab.await_contact("a", "hub", secs(20));
    assert_no_warning(&lab, "a");
    assert_no_warning(&lab, "hub");
}

#[test]
fn an_uplink_over_a_distant_link_does_not_carry_that_link_and_outlasts_a_move() {
    let mut lab = home_and_hub();
    lab.enrol(&["hub", "a"]);
    lab.ip("net", "addr add 192.0.2.7/32 dev lo");
    lab.sh("net", "nft 'table ip t { chain c { type filter hook input priority 0; iifname nat_a ip daddr 192.0.2.7 drop; }; }'");
    lab.namespace("a")
        .sysctl("ipv4/conf/all/rp_filter", "1")
        .unwrap();
    lab.launch_as(
        "hub",
        &[
            "LINK__ACCEPT_PEERS=true",
            "GATEWAY__UPLINK=true",
            "GATEWAY__SUBNETS=203.0.113.0/24",
        ],
    );
    lab.launch_as(
        "a",
        &["LINK__PEERS=203.0.113.1", "GATEWAY__USE_UPLINK=true"],
    );
    wait_until("the offer stands", secs(20), || {
        lab.try_meshd("hub", &["gateway", "approve", "hub"]).is_ok()
    });
    let site = "192.0.2.7".parse().unwrap();
    lab.await_ping("a", site, secs(20));
    // The laptop moves to another network, and its old address stays on a port with no carrier.
    lab.ip("nat_a", "link set lan down");
    lab.cable("a", "nat_a", "cafe");
    lab.ip("nat_a", "addr add 172.20.0.1/24 dev cafe");
    lab.ip(
        "a",
        "addr add 172.20.0.2/24 dev cafe\nroute replace default via 172.20.0.1",
    );
    lab.await_ping("a", site, secs(8));
    assert!(lab.status("a")["counters"]["dropped"]["own_transport"].is_null());
}

#[test]
fn a_host_without_ipv6_passes_ipv4_and_chats() {
    let mut lab = home_and_hub();
    lab.enrol(&["hub", "a"]);
    lab.namespace("hub")
        .sysctl("ipv6/conf/all/disable_ipv6", "1")
        .unwrap();
    lab.launch_as("hub", &["LINK__ACCEPT_PEERS=true"]);
    lab.launch_as("a", &["LINK__PEERS=203.0.113.1"]);
    lab.await_ping("a", lab.ipv4("hub"), secs(20));
    lab.meshd("a", &["chat", "send", "general", "hello"]);
    wait_until("the message arrives", secs(60), || {
        lab.chat_log("hub", "general") == ["hello"]
    });
}

#[test]
fn a_host_that_waits_for_an_uplink_can_still_look_up_its_peer() {
    let mut lab = home_and_hub();
    lab.enrol(&["hub", "a"]);
    std::fs::write(lab.path("resolv.conf"), "nameserver 203.0.113.2\n").unwrap();
    let run = format!(
        "mount --bind {} /etc/resolv.conf && exec {} --state-dir {} --config /dev/null run --interface air0",
        lab.path("resolv.conf").display(),
        binary().display(),
        lab.path("a").display()
    );
    let settings = "MESHD_LINK__PEERS=hub.test MESHD_GATEWAY__USE_UPLINK=true";
    let _home = lab.spawn_sh(
        "a",
        &format!("env {settings} unshare --mount sh -c '{run}'"),
        "a",
    );
    lab.await_finding("a", "gateway", "that traffic is refused");
    let _names = lab.spawn_sh(
        "net",
        "dnsmasq -d -C /dev/null -R -h -A /hub.test/203.0.113.1",
        "dnsmasq",
    );
    lab.launch_as("hub", &["LINK__ACCEPT_PEERS=true"]);
    lab.await_contact("a", "hub", secs(30));
}
