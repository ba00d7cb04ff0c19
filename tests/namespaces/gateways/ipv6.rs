//! IPv6 subnets and uplinks.

use meshd_tests::traffic::Transfer;
use meshd_tests::{Lab, ms, secs, wait_until};

use super::{address, approve, await_route, cable, connect_to_internet, nft, start_uplink};

const SITE: &str = "2001:db8:7::7";

/// Adds IPv6 to the cable between two hosts, as PREFIX::1 and PREFIX::2.
fn number(lab: &Lab, inner: &str, outer: &str, prefix: &str) {
    for (host, last) in [(inner, 1), (outer, 2)] {
        lab.ip(
            host,
            &format!("addr add {prefix}::{last}/64 dev {inner}-{outer}"),
        );
    }
}

fn connect_to_ipv6_internet(lab: &Lab, host: &str, prefix: &str) {
    number(lab, host, "net", prefix);
    lab.ip(host, &format!("route add ::/0 via {prefix}::2"));
    lab.ip("net", &format!("addr replace {SITE}/128 dev lo"));
}

#[test]
fn an_ipv6_subnet_needs_its_own_approval_and_is_closed_to_the_outside() {
    let mut lab = Lab::new("a-g lan");
    cable(&lab, "g", "lan", "192.168.8");
    number(&lab, "g", "lan", "fd08");
    let switches =
        "grep . /proc/sys/net/ipv6/conf/[adgl]*/forwarding /proc/sys/net/ipv6/conf/g-lan/accept_ra";
    let before = lab.sh("g", switches);
    lab.enrol(&["a", "g"]);
    lab.launch("a");
    lab.launch_as("g", &["GATEWAY__SUBNETS=192.168.8.0/24,fd08::/64"]);
    lab.await_members("a", 2);
    lab.meshd("a", &["gateway", "approve", "g", "192.168.8.0/24"]);
    lab.await_ping("a", address("192.168.8.2"), secs(20));
    lab.ip("a", "route add fd08::2 dev mesh0");
    assert!(!lab.answers("a", address("fd08::2"), secs(1)));
    lab.ip("a", "route del fd08::2");

    lab.meshd("a", &["gateway", "approve", "g", "fd08::/64"]);
    lab.await_ping("a", address("fd08::2"), secs(10));
    assert!(Transfer::connect(&lab, "a", "lan", address("fd08::2")).run(secs(1)) > 10_000);
    lab.ip("lan", "route add ::/0 via fd08::1");
    assert!(!lab.answers("lan", lab.ipv6("a"), secs(1)));
    // The gateway's interfaces go on acting as a host's, and so keep taking router advertisements.
    let changed = before.replace("all/forwarding:0", "all/forwarding:1");
    assert_eq!(lab.sh("g", switches), changed);

    lab.meshd("a", &["gateway", "withdraw", "g", "fd08::/64"]);
    wait_until("the way closes", secs(10), || {
        !lab.answers("a", address("fd08::2"), ms(300))
    });
    lab.daemons["g"].signal(rustix::process::Signal::TERM);
    wait_until("all is as it was", secs(10), || {
        lab.sh("g", switches) == before
    });
}

#[test]
fn ipv6_takes_the_uplink_or_is_refused_and_never_goes_past_it() {
    let mut lab = Lab::new("a-g net");
    connect_to_internet(&lab, "g", "198.51.100");
    cable(&lab, "a", "net", "192.0.2");
    connect_to_ipv6_internet(&lab, "a", "2001:db8:a");
    lab.await_ping("a", address(SITE), secs(10));
    start_uplink(&mut lab, &[]);
    await_route(&lab, "a", SITE);
    nft(
        &lab,
        "net",
        &format!(
            "table ip6 t {{ chain c {{ type filter hook input priority 0; iifname a-net ip6 daddr {SITE} counter; }}; }}"
        ),
    );
    let refusal = lab.try_sh(
        "a",
        &format!("socat -u TCP6:[{SITE}]:80,connect-timeout=20 -"),
    );
    assert!(
        refusal
            .unwrap_err()
            .to_string()
            .contains("No route to host")
    );
    assert!(
        lab.answers("a", address("2001:db8:a::2"), secs(2)),
        "its LAN stays its own"
    );

    // The gateway learns its address and route from advertisements, which a Linux router ignores.
    lab.ip("net", "addr add 2001:db8:b::2/64 dev g-net");
    let advertise =
        "dnsmasq -d -C /dev/null -p 0 --enable-ra --dhcp-range 2001:db8:b::,ra-only -l /dev/null";
    let _router = lab.spawn_sh("net", advertise, "dnsmasq");
    wait_until("it is offered", secs(30), || {
        lab.column("a", "gateway list", "network").len() == 2
    });
    approve(&lab, "a", "g");
    lab.await_ping("a", address(SITE), secs(10));
    assert!(Transfer::connect(&lab, "a", "net", address(SITE)).run(secs(1)) > 10_000);
    assert!(
        !lab.answers("a", address("2001:db8:b::2"), secs(1)),
        "the gateway's LAN is not the internet"
    );
    let seen = lab.sh("net", "nft list ruleset");
    assert!(seen.contains("packets 0 "), "{seen}");

    lab.ip(
        "net",
        &format!("route replace 2001:db8:a::/64 dev a-net src {SITE}"),
    );
    assert!(Transfer::connect(&lab, "net", "a", address("2001:db8:a::1")).run(secs(1)) > 10_000);
}
