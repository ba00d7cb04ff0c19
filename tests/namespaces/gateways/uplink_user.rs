//! What must go on working on a host that uses an uplink.

use meshd_tests::traffic::Transfer;
use meshd_tests::{Lab, secs, wait_until};

use super::{SITE, address, cable, connect_to_internet, nft, start_uplink};

#[test]
fn errors_from_a_private_router_beyond_the_gateway_reach_the_sender() {
    let mut lab = Lab::new("a-g modem net");
    cable(&lab, "g", "modem", "192.168.1");
    lab.ip("g", "route add default via 192.168.1.2");
    connect_to_internet(&lab, "modem", "198.51.100");
    lab.ip(
        "modem",
        "route change default via 198.51.100.2 mtu 1300\nroute add prohibit 203.0.113.99",
    );
    lab.ip("net", "route add default via 198.51.100.1");
    lab.sh("modem", "echo 1 > /proc/sys/net/ipv4/ip_forward");
    // The member has the router's address on a LAN of its own, and is strict about sources.
    lab.ip("a", "addr add 192.168.1.2/24 dev air0");
    lab.namespace("a")
        .sysctl("ipv4/conf/all/rp_filter", "1")
        .unwrap();
    start_uplink(&mut lab, &[]);
    assert!(Transfer::connect(&lab, "a", "net", address(SITE)).run(secs(1)) > 10_000);
    assert!(
        lab.ip("a", &format!("route get {SITE}"))
            .contains("mtu 1300")
    );
    let refused = lab.sh("a", "ping -c 1 -w 10 203.0.113.99; true");
    assert!(refused.contains("Packet filtered"), "{refused}");
}

#[test]
fn errors_from_a_public_router_reach_a_member_that_uses_only_a_subnet() {
    let mut lab = Lab::new("a-g net");
    connect_to_internet(&lab, "g", "198.51.100");
    lab.sh(
        "net",
        "echo 1 > /proc/sys/net/ipv4/ip_forward; ip route add prohibit 192.168.8.0/24",
    );
    lab.enrol(&["a", "g"]);
    lab.launch("a");
    lab.launch_as(
        "g",
        &["GATEWAY__UPLINK=true", "GATEWAY__SUBNETS=192.168.8.0/24"],
    );
    super::approve(&lab, "a", "g");
    wait_until("the error comes", secs(20), || {
        lab.sh("a", "ping -c 1 -w 2 192.168.8.9; true")
            .contains("Packet filtered")
    });
}

#[test]
fn connections_to_the_hosts_own_addresses_are_answered_the_way_they_came() {
    let mut lab = Lab::new("a-g net box");
    connect_to_internet(&lab, "g", "198.51.100");
    connect_to_internet(&lab, "a", "192.0.2");
    lab.ip(
        "net",
        &format!("route replace 192.0.2.0/24 dev a-net src {SITE}"),
    );
    cable(&lab, "a", "box", "172.17.0");
    lab.ip("box", "route add default via 172.17.0.1");
    lab.sh("a", "echo 1 > /proc/sys/net/ipv4/ip_forward");
    nft(&lab, "a", "table ip docker {
        chain in { type nat hook prerouting priority -100; ip daddr 192.0.2.1 tcp dport 8080 dnat to 172.17.0.2:80; }
        chain out { type nat hook postrouting priority 100; ip saddr 172.17.0.0/16 masquerade; }
    }");
    let _container = lab.spawn_sh("box", "socat TCP-LISTEN:80,fork SYSTEM:'echo hello'", "box");
    let _wildcard = lab.spawn_sh("a", "socat UDP4-RECVFROM:7,fork PIPE", "echo");
    let earlier = Transfer::connect(&lab, "net", "a", address("192.0.2.1"));
    let rules = lab.ip("a", "rule");
    start_uplink(&mut lab, &[]);

    assert!(earlier.run(secs(1)) > 10_000);
    lab.ip("a", "addr add 192.0.2.9/24 dev a-net");
    lab.await_ping("net", address("192.0.2.9"), secs(10));
    assert_eq!(
        lab.sh("net", "socat -u TCP:192.0.2.1:8080,connect-timeout=10 -")
            .trim(),
        "hello"
    );
    wait_until(
        "a UDP server answers from the address called",
        secs(15),
        || {
            (lab.try_sh("net", "echo hello | socat - UDP4:192.0.2.9:7"))
                .is_ok_and(|echo| echo.trim() == "hello")
        },
    );
    // The container's own connections take the uplink.
    let upload = Transfer::connect(&lab, "box", "net", address(SITE));
    assert!(lab.sh("net", "ss -Htn").contains("198.51.100.1"));
    assert!(upload.run(secs(1)) > 10_000);

    // A daemon that starts after a crash removes the rules of the one before.
    lab.launch("a");
    wait_until("the rules are gone", secs(10), || {
        lab.ip("a", "rule") == rules
    });
}

#[test]
fn without_an_uplink_the_internet_is_refused_at_once_unless_the_host_may_fall_back() {
    let mut lab = Lab::new("a-g net");
    connect_to_internet(&lab, "g", "198.51.100");
    connect_to_internet(&lab, "a", "192.0.2");
    lab.ip(
        "a",
        "addr add 2001:db8:1::1/64 dev a-net nodad\nroute add default via 2001:db8:1::2",
    );
    lab.ip(
        "net",
        "addr add 2001:db8:1::2/64 dev a-net nodad\naddr add 2001:db8:7::7/128 dev lo",
    );
    start_uplink(&mut lab, &[]);
    lab.ip("net", "link set g-net down");
    lab.await_finding("a", "gateway", "that traffic is refused");
    for site in [SITE, "2001:db8:7::7"] {
        let said = lab.sh("a", &format!("ping -c 1 -W 0.5 {site} 2>&1; true"));
        assert!(said.contains("nreachable"), "{said}");
    }
    assert!(lab.answers("a", address("192.0.2.2"), secs(5)));
    lab.launch_as(
        "a",
        &["GATEWAY__USE_UPLINK=true", "GATEWAY__FALL_BACK=true"],
    );
    lab.await_finding("a", "gateway", "goes this host's own way");
    lab.await_ping("a", address(SITE), secs(5));
}
