//! Gateways that cannot deliver: each says why, and its clients leave it.

use meshd_tests::{Lab, assert_stays, ms, secs, wait_until};

use super::{SITE, address, approve, cable, connect_to_internet, nft, start_uplink};

const PRINTER: &str = "192.168.8.9";
const FORWARD: &str = "chain c { type filter hook forward priority 0; policy drop;";

fn offers_of(lab: &Lab, gateway: &str) -> usize {
    let names = lab.column("a", "gateway list", "name");
    names.iter().filter(|name| *name == gateway).count()
}

/// Pings `to` until it answers through `gateway`.
#[track_caller]
fn await_way(lab: &Lab, to: &str, gateway: &str) {
    wait_until(&format!("{to} answers through {gateway}"), secs(20), || {
        let offers = lab.json("a", "gateway list");
        let is_used =
            |offer: &serde_json::Value| offer["name"] == gateway && offer["in_use"] == true;
        lab.answers("a", address(to), ms(200)) && offers.as_array().unwrap().iter().any(is_used)
    });
}

/// The gateways `near` and `far` offer these, and `a` reaches `to` through the near one.
fn start(lab: &mut Lab, near: &str, far: &str, to: &str) {
    lab.enrol(&["a", "near", "far"]);
    lab.launch_as("a", &["GATEWAY__USE_UPLINK=true"]);
    for (gateway, offer) in [("near", near), ("far", far)] {
        lab.launch_as(gateway, &[offer]);
        approve(lab, "a", gateway);
        await_way(lab, to, "near");
    }
}

fn two_uplinks() -> Lab {
    let mut lab = Lab::new("near-a-far net");
    connect_to_internet(&lab, "near", "198.51.100");
    connect_to_internet(&lab, "far", "192.0.2");
    start(
        &mut lab,
        "GATEWAY__UPLINK=true",
        "GATEWAY__UPLINK=true",
        SITE,
    );
    lab
}

/// Both gateways are on the printer's LAN, and `near` also has a default route elsewhere.
fn two_ways_to_a_lan(far_offer: &str) -> Lab {
    let mut lab = Lab::new("near-a-far lan net");
    connect_to_internet(&lab, "near", "198.51.100");
    lab.ip(
        "lan",
        &format!("link add switch up type bridge\naddr add {PRINTER}/24 dev switch"),
    );
    for (gateway, number) in [("near", 1), ("far", 2)] {
        lab.cable(gateway, "lan", gateway);
        lab.ip("lan", &format!("link set {gateway} master switch"));
        lab.ip(
            gateway,
            &format!("addr add 192.168.8.{number}/24 dev {gateway}"),
        );
    }
    let far_offer = format!("GATEWAY__SUBNETS={far_offer}");
    start(
        &mut lab,
        "GATEWAY__SUBNETS=192.168.8.0/24",
        &far_offer,
        PRINTER,
    );
    lab
}

/// One way to break the near gateway, as scripts for a host.
struct Fault<'a> {
    host: &'a str,
    cause: &'a str,
    cure: &'a str,
    /// What the gateway should say.
    words: &'a str,
}

fn try_faults(lab: &Lab, to: &str, far_cable: &str, faults: &[Fault]) {
    for fault in faults {
        lab.sh(fault.host, fault.cause);
        await_way(lab, to, "far");
        lab.await_finding("near", "gateway", fault.words);
        wait_until("it is withdrawn", secs(10), || offers_of(lab, "near") == 0);
        lab.sh(fault.host, fault.cure);
        wait_until("it is offered again", secs(20), || {
            offers_of(lab, "near") == 1
        });
        let (host, cable) = far_cable.split_once(' ').unwrap();
        lab.ip(host, &format!("link set {cable} down"));
        await_way(lab, to, "near");
        lab.ip(host, &format!("link set {cable} up"));
        wait_until("the other is back", secs(20), || offers_of(lab, "far") == 1);
    }
}

#[test]
fn a_subnet_is_offered_only_while_the_gateway_is_on_it() {
    let lab = two_ways_to_a_lan("192.168.8.0/24");
    let fault = |host, cause, cure, words| Fault {
        host,
        cause,
        cure,
        words,
    };
    let faults = [
        fault(
            "lan",
            "ip link set near down",
            "ip link set near up",
            "near has no carrier",
        ),
        fault(
            "near",
            "ip link set near down",
            "ip link set near up",
            "near is down",
        ),
        fault(
            "near",
            "ip addr flush dev near",
            "ip addr add 192.168.8.1/24 dev near",
            "no route",
        ),
    ];
    try_faults(&lab, PRINTER, "lan far", &faults);
}

#[test]
fn an_uplink_is_offered_only_while_its_router_and_firewall_let_traffic_pass() {
    let lab = two_uplinks();
    let fault = |host, cause, cure, words| Fault {
        host,
        cause,
        cure,
        words,
    };
    let like_ufw = format!(
        "nft 'table inet t {{ {FORWARD} ct state established accept; ip protocol icmp limit rate 1/hour burst 1 packets accept; }}; }}'"
    );
    let one_way = format!("nft 'table inet t {{ {FORWARD} iifname mesh0 accept; }}; }}'");
    let open = "nft delete table inet t";
    let faults = [
        fault(
            "near",
            "ip route del default",
            "ip route add default via 198.51.100.2",
            "no route",
        ),
        fault(
            "net",
            "ip link set near-net arp off",
            "ip link set near-net arp on",
            "router 198.51.100.2 on near-net does not answer",
        ),
        fault(
            "near",
            &like_ufw,
            open,
            "does not forward what members send",
        ),
        fault("near", &one_way, open, "does not forward the replies"),
    ];
    try_faults(&lab, SITE, "net far-net", &faults);
}

#[test]
fn a_firewall_that_passes_one_service_leaves_the_offer_standing() {
    let mut lab = Lab::new("a-g lan");
    cable(&lab, "g", "lan", "192.168.8");
    let only_printing =
        format!("ct state established accept; ip daddr {PRINTER} tcp dport 9100 accept;");
    nft(
        &lab,
        "g",
        &format!("table inet t {{ {FORWARD} {only_printing} }}; }}"),
    );
    nft(
        &lab,
        "lan",
        "table ip t { chain c { type filter hook prerouting priority 0; counter; }; }",
    );
    lab.enrol(&["a", "g"]);
    lab.launch("a");
    lab.launch_as("g", &["GATEWAY__SUBNETS=192.168.8.0/24"]);
    approve(&lab, "a", "g");
    assert_stays("it is offered", secs(3), || offers_of(&lab, "g") == 1);
    let seen = lab.sh("lan", "nft list ruleset");
    assert!(
        seen.contains("packets 0 "),
        "a test packet left the gateway: {seen}"
    );
}

#[test]
fn a_gateway_that_looks_well_and_passes_nothing_is_left_but_not_for_a_dead_address() {
    let lab = two_uplinks();
    lab.pinger("a", address("203.0.113.99")).stream(30, ms(100));
    let offers = lab.json("a", "gateway list");
    let used: Vec<_> = offers
        .as_array()
        .unwrap()
        .iter()
        .filter(|offer| offer["in_use"] == true)
        .collect();
    assert_eq!(used[0]["name"], "near");

    let _web = lab.spawn_sh(
        "net",
        "socat TCP-LISTEN:80,fork SYSTEM:'echo $SOCAT_PEERADDR'",
        "web",
    );
    lab.await_listener("net", 80);
    nft(
        &lab,
        "net",
        "table ip t { chain c { type filter hook input priority 0; iifname near-net drop; }; }",
    );
    let seen_as = lab.sh("a", &format!("socat -u TCP:{SITE}:80,connect-timeout=20 -"));
    assert_eq!(seen_as.trim(), "192.0.2.1");
    lab.await_finding(
        "near",
        "gateway",
        "a has left this gateway, because 203.0.113.7 answered only",
    );
    assert_eq!(offers_of(&lab, "near"), 1);
}

#[test]
fn a_wider_offer_stands_in_for_a_dead_host_until_it_returns() {
    let lab = two_ways_to_a_lan("192.168.0.0/16");
    lab.cut("near-a");
    await_way(&lab, PRINTER, "far");
    lab.connect("near-a");
    await_way(&lab, PRINTER, "near");
}

#[test]
fn a_containers_open_port_is_no_uplink_and_a_closed_resolver_is_named() {
    let mut lab = Lab::new("a-g net box");
    connect_to_internet(&lab, "g", "198.51.100");
    cable(&lab, "g", "box", "172.17.0");
    start_uplink(&mut lab, &["FIREWALL__ENABLED=true"]);
    assert_eq!(lab.status("g")["warnings"], serde_json::json!([]));
    nft(
        &lab,
        "g",
        "table inet t { chain i { type filter hook input priority 0; th dport 53 drop; }; }",
    );
    lab.await_finding("g", "gateway", "drops members' DNS queries");
    assert_eq!(offers_of(&lab, "g"), 1);
    nft(
        &lab,
        "g",
        &format!("table ip docker {{ {FORWARD} ip daddr 172.17.0.2 tcp dport 80 accept; }}; }}"),
    );
    lab.await_finding("g", "gateway", "does not forward what members send");
}

#[test]
fn an_offer_within_the_meshs_range_and_one_of_a_dead_host_are_named() {
    let mut lab = Lab::new("g lan");
    cable(&lab, "g", "lan", "192.168.8");
    lab.meshd(
        "g",
        &[
            "create",
            "lab",
            "--name",
            "g",
            "--ipv4-range",
            "10.32.0.0/12",
        ],
    );
    lab.launch_as(
        "g",
        &["GATEWAY__SUBNETS=10.33.0.0/24,192.168.8.1/32,192.168.8.2/32,192.168.8.9/32"],
    );
    lab.await_finding("g", "gateway", "overlaps the mesh's own range");
    lab.await_finding(
        "g",
        "gateway",
        "the host 192.168.8.9 on g-lan does not answer",
    );
    assert_eq!(
        lab.column("g", "gateway list", "network"),
        ["192.168.8.1/32", "192.168.8.2/32"]
    );
}

#[test]
fn one_answering_check_is_enough_and_none_is_named() {
    let mut lab = Lab::new("a-g net");
    connect_to_internet(&lab, "g", "198.51.100");
    start_uplink(
        &mut lab,
        &["GATEWAY__CHECK=203.0.113.99:443,203.0.113.7:443"],
    );
    lab.ip("net", &format!("addr del {SITE}/32 dev lo"));
    lab.await_finding("g", "gateway", "no answer comes from 203.0.113.99:443 or");
    lab.await_finding("a", "gateway", "that traffic is refused");
}

#[test]
fn a_routing_rule_that_stops_members_is_not_taken_for_a_firewall() {
    let mut lab = Lab::new("a-g net");
    connect_to_internet(&lab, "g", "198.51.100");
    start_uplink(&mut lab, &[]);
    lab.ip("g", "rule add iif mesh0 blackhole");
    lab.await_finding("g", "gateway", "routing refuses what members send");
    assert!(!lab.status("g")["warnings"].to_string().contains("firewall"));
}
