//! Links over a routed network.

mod calling;
mod hole_punching;

use meshd_tests::{Lab, secs};

/// Puts `home` behind the NAT `nat_HOME`, whose outside address is OUTSIDE.1 on a cable to `net`.
/// `nat_flags` follow nft's `masquerade`.
fn place_behind_nat(lab: &Lab, home: &str, outside: &str, nat_flags: &str) {
    let nat = &format!("nat_{home}");
    lab.cable(home, nat, "lan");
    lab.cable(nat, "net", nat);
    lab.ip(
        home,
        "addr add 192.168.1.2/24 dev lan\nroute add default via 192.168.1.1",
    );
    lab.ip(nat, &format!("addr add 192.168.1.1/24 dev lan\naddr add {outside}.1/24 dev {nat}\nroute add default via {outside}.2"));
    lab.ip("net", &format!("addr add {outside}.2/24 dev {nat}"));
    lab.sh(nat, &format!("echo 1 > /proc/sys/net/ipv4/ip_forward; nft 'table ip n {{ chain p {{ type nat hook postrouting priority 100; oifname {nat} masquerade {nat_flags}; }}; }}'"));
}

/// Gives `hub` the public address 203.0.113.1, and makes `net` the internet's router.
fn place_hub(lab: &Lab) {
    lab.cable("hub", "net", "dc");
    lab.ip(
        "hub",
        "addr add 203.0.113.1/24 dev dc\nroute add default via 203.0.113.2",
    );
    lab.ip("net", "addr add 203.0.113.2/24 dev dc");
    lab.sh("net", "echo 1 > /proc/sys/net/ipv4/ip_forward");
}

#[test]
fn a_peer_behind_nat_links_two_sites_and_is_followed_to_a_new_address() {
    let mut lab = Lab::new("a-home office-b nat");
    lab.cable("home", "nat", "lan");
    lab.cable("nat", "office", "wan");
    lab.ip(
        "home",
        "addr add 192.168.1.2/24 dev lan\nroute add default via 192.168.1.1",
    );
    lab.ip(
        "nat",
        "addr add 192.168.1.1/24 dev lan\naddr add 198.51.100.1/24 dev wan",
    );
    lab.ip("office", "addr add 198.51.100.2/24 dev wan");
    lab.sh("nat", "echo 1 > /proc/sys/net/ipv4/ip_forward; nft 'table ip n { chain p { type nat hook postrouting priority 100; oifname wan masquerade random; }; }'");
    lab.enrol(&["a", "home", "office", "b"]);
    for host in ["a", "b"] {
        lab.launch(host);
    }
    lab.launch_with(
        "office",
        &["--interface", "air0"],
        &["LINK__ACCEPT_PEERS=true"],
    );
    lab.launch_with(
        "home",
        &["--interface", "air0"],
        &["LINK__PEERS=198.51.100.2:6377"],
    );
    lab.await_contact("a", "b", secs(15));
    let handshakes = lab.counter("home", "link_handshakes");
    lab.ip(
        "nat",
        "addr del 198.51.100.1/24 dev wan\naddr add 198.51.100.9/24 dev wan",
    );
    lab.await_contact("b", "a", secs(10));
    assert!(
        lab.column("office", "neighbors", "address")
            .contains(&"198.51.100.9".to_owned())
    );
    assert_eq!(lab.counter("home", "link_handshakes"), handshakes);
}

#[test]
fn peers_link_over_ipv6_where_multicast_is_blocked() {
    let lab = Lab::new("a-b");
    lab.lose(
        "a-b",
        100,
        "ether daddr & 01:00:00:00:00:00 != 00:00:00:00:00:00 meta l4proto udp",
    );
    lab.ip("a", "addr add 2001:db8::1/64 dev air0");
    lab.ip("b", "addr add 2001:db8::2/64 dev air0");
    let lab = lab.started_with(|host| {
        if host == "a" {
            &["LINK__PEERS=[2001:db8::2]:6377"]
        } else {
            &["LINK__ACCEPT_PEERS=true"]
        }
    });
    lab.await_contact("a", "b", secs(10));
    assert_eq!(lab.column("b", "neighbors", "interface"), ["distant"]);
}
