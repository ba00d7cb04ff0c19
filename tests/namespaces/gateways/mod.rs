//! Subnets and uplinks, with a namespace standing in for the internet.

mod faults;
mod ipv6;
mod names;
mod sharing;
mod uplink_user;

use std::net::IpAddr;

use meshd_tests::{Lab, ms, secs, wait_until};

/// A server on the internet, which the host `net` plays.
pub const SITE: &str = "203.0.113.7";

pub fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// Cables `gateway` to `outside`, as PREFIX.1 and PREFIX.2.
pub fn cable(lab: &Lab, gateway: &str, outside: &str, prefix: &str) {
    let name = format!("{gateway}-{outside}");
    lab.cable(gateway, outside, &name);
    lab.ip(gateway, &format!("addr add {prefix}.1/24 dev {name}"));
    lab.ip(outside, &format!("addr add {prefix}.2/24 dev {name}"));
    lab.sh(gateway, "echo 0 > /proc/sys/net/ipv4/ip_forward");
}

/// Gives `gateway` a default route to `net`, over a cable with this prefix.
pub fn connect_to_internet(lab: &Lab, gateway: &str, prefix: &str) {
    cable(lab, gateway, "net", prefix);
    lab.ip(gateway, &format!("route add default via {prefix}.2"));
    lab.ip("net", &format!("addr replace {SITE}/32 dev lo"));
}

/// Starts `a`, which uses the uplink of `g`.
fn start_uplink(lab: &mut Lab, gateway_settings: &[&str]) {
    lab.enrol(&["a", "g"]);
    lab.launch_as("a", &["GATEWAY__USE_UPLINK=true"]);
    lab.launch_as("g", &[&["GATEWAY__UPLINK=true"], gateway_settings].concat());
    approve(lab, "a", "g");
    await_route(lab, "a", SITE);
    lab.await_ping("a", address(SITE), secs(20));
}

#[track_caller]
fn await_route(lab: &Lab, host: &str, to: &str) {
    wait_until(
        &format!("{host} routes {to} into the mesh"),
        secs(20),
        || {
            (lab.try_sh(host, &format!("ip route get {to}")))
                .is_ok_and(|route| route.contains("mesh0"))
        },
    );
}

/// Runs a script of nft's on the host.
fn nft(lab: &Lab, host: &str, script: &str) {
    lab.sh(host, &format!("nft '{script}'"));
}

pub fn approve(lab: &Lab, admin: &str, gateway: &str) {
    wait_until("the offer arrives", secs(20), || {
        lab.try_meshd(admin, &["gateway", "approve", gateway])
            .is_ok()
    });
}

#[test]
fn a_subnet_counts_once_approved_never_captures_a_lan_and_leaves_nothing_behind() {
    let mut lab = Lab::new("a-g b-g lan own");
    cable(&lab, "g", "lan", "192.168.8");
    cable(&lab, "b", "own", "192.168.8");
    lab.ip("lan", "addr add 192.168.8.9/24 dev g-lan");
    lab.enrol(&["a", "b", "g"]);
    let state = |lab: &Lab, host| {
        lab.sh(host, "nft list ruleset; ip rule; grep . /proc/sys/net/ipv4/conf/*/forwarding | grep -c :1; true")
    };
    let before = ["a", "g"].map(|host| state(&lab, host));
    for host in ["a", "b"] {
        lab.launch(host);
    }
    lab.launch_with(
        "g",
        &["--interface", "air0"],
        &["GATEWAY__SUBNETS=192.168.8.0/24"],
    );
    lab.await_members("a", 3);
    let printer = address("192.168.8.9");
    lab.ip("a", "route add 192.168.8.9 dev mesh0");
    assert!(!lab.answers("a", printer, secs(1)));
    lab.ip("a", "route del 192.168.8.9");
    approve(&lab, "a", "g");
    lab.await_ping("a", printer, secs(10));
    wait_until("b has the offer", secs(10), || {
        lab.json("b", "gateway list")[0]["approved"] == true
    });
    assert!(
        !lab.answers("b", printer, secs(1)) && lab.answers("b", address("192.168.8.2"), secs(1))
    );

    // systemd-networkd removes rules that are not its own when it starts.
    lab.ip("a", "rule del priority 32702");
    lab.await_ping("a", printer, secs(5));

    // A member that claims a larger MTU than the mesh has still gets segments that fit.
    lab.ip("a", "route add 192.168.8.9 dev mesh0 advmss 1460");
    lab.sh(
        "lan",
        "nft 'table inet t { chain c { type filter hook input priority 0; tcp option maxseg size 1340 counter; }; }'",
    );
    lab.try_sh("a", "socat -u TCP:192.168.8.9:9 -")
        .expect_err("nothing listens");
    assert!(lab.sh("lan", "nft list ruleset").contains("packets 1 "));
    lab.ip("a", "route del 192.168.8.9");

    // Nothing on the gateway's LAN can start a conversation with a member.
    lab.ip("lan", "route add default via 192.168.8.1");
    assert!(!lab.answers("lan", lab.ipv4("a"), secs(1)));
    lab.meshd("a", &["gateway", "withdraw", "g"]);
    wait_until("the way closes", secs(10), || {
        !lab.answers("a", printer, ms(300))
    });
    approve(&lab, "a", "g");
    lab.launch_with(
        "g",
        &["--interface", "air0"],
        &["GATEWAY__SUBNETS=192.168.8.0/24"],
    );
    lab.await_ping("a", printer, secs(15));
    for host in ["a", "g"] {
        lab.daemons[host].signal(rustix::process::Signal::TERM);
    }
    wait_until("all is as it was", secs(10), || {
        ["a", "g"].map(|host| state(&lab, host)) == before
    });
}

#[test]
fn the_nearer_uplink_is_used_and_kept_and_left_when_it_fails() {
    let mut lab = Lab::new("near-a-r-far net");
    let site = address("203.0.113.7");
    lab.ip("net", "addr add 203.0.113.7/32 dev lo");
    for (gateway, prefix) in [("near", "198.51.100"), ("far", "192.0.2")] {
        cable(&lab, gateway, "net", prefix);
        lab.ip(gateway, &format!("route add default via {prefix}.2"));
    }
    let _dns = lab.spawn_sh(
        "net",
        "dnsmasq -d -C /dev/null -R -h -A /example.org/203.0.113.7",
        "dnsmasq",
    );
    let _web = lab.spawn_sh(
        "net",
        "socat TCP-LISTEN:80,fork,reuseaddr SYSTEM:'echo $SOCAT_PEERADDR; head -c 300000 /dev/zero'",
        "web",
    );
    let uplink = ["GATEWAY__UPLINK=true", "DNS__UPSTREAM=203.0.113.7"];
    lab.enrol(&["a", "r", "near", "far"]);
    lab.launch("r");
    lab.launch_with("a", &["--interface", "air0"], &["GATEWAY__USE_UPLINK=true"]);
    for gateway in ["far", "near"] {
        lab.launch_with(gateway, &["--interface", "air0"], &uplink);
        approve(&lab, "a", gateway);
    }
    let seen_as = |lab: &Lab| {
        let page = lab.sh("a", "socat -u -T 5 TCP:203.0.113.7:80 -");
        assert!(page.len() > 300_000);
        page.lines().next().unwrap().to_owned()
    };
    for gateway in ["far", "near"] {
        lab.await_contact("a", gateway, secs(10));
    }
    for port in [53, 80] {
        lab.await_listener("net", port);
    }
    lab.await_ping("a", site, secs(10));
    assert_eq!(seen_as(&lab), "198.51.100.1");
    assert_eq!(
        lab.sh("a", &format!("dig @{} +short example.org", lab.ipv4("a")))
            .trim(),
        "203.0.113.7"
    );
    assert!(
        !lab.answers("r", site, ms(500)),
        "using an uplink is each host's choice"
    );

    lab.cut("near-a");
    lab.await_ping("a", site, secs(3));
    lab.connect("near-a");
    lab.await_contact("a", "near", secs(15));
    assert_eq!(seen_as(&lab), "192.0.2.1");
    lab.ip("net", "link set far-net down");
    lab.await_ping("a", site, secs(3));
    assert_eq!(seen_as(&lab), "198.51.100.1");
}

#[test]
fn an_uplink_is_offered_only_while_its_check_answers() {
    let mut lab = Lab::new("a-g net");
    cable(&lab, "g", "net", "192.0.2");
    lab.ip("g", "route add default via 192.0.2.2");
    lab.enrol(&["a", "g"]);
    lab.launch("a");
    lab.launch_with(
        "g",
        &["--interface", "air0"],
        &["GATEWAY__UPLINK=true", "GATEWAY__CHECK=192.0.2.2:443"],
    );
    let offers = || {
        lab.try_json("a", "gateway list")
            .map_or(0, |offers| offers.as_array().unwrap().len())
    };
    wait_until("it is offered", secs(20), || offers() == 1);
    lab.sh(
        "net",
        "nft 'table inet t { chain c { type filter hook input priority 0; drop; }; }'",
    );
    wait_until("it is withdrawn", secs(10), || offers() == 0);
}
