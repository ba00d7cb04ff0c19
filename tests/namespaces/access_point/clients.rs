//! Ordinary clients, on a host that has servers and a firewall of its own.

use std::net::UdpSocket;

use meshd_tests::{Lab, assert_stays, ms, secs, wait_until};

use super::{GATEWAY, PORTAL, connects, lease, listen, one_host, start};
use crate::gateways::{SITE, address, approve, connect_to_internet};

/// A query for the address of `a.test`.
const QUERY: &[u8] = b"\0\x07\x01\0\0\x01\0\0\0\0\0\0\x01a\x04test\0\0\x01\0\x01";

/// Where a phone's test for the internet is redirected to, if it goes to that address.
fn redirect(lab: &Lab, address: &str) -> String {
    let reply = lab.http("phone", address, "/generate_204", &["Host: a.test"], None);
    reply.unwrap().header("location").to_owned()
}

#[test]
fn the_page_is_found_with_any_name_server_and_beside_the_hosts_own_servers() {
    let mut lab = one_host();
    let take_ports = |lab: &Lab| {
        let names = lab.namespace("a").enter(|| Ok(UdpSocket::bind("[::]:53")?));
        (listen(lab, "a", 80), names.unwrap())
    };
    let _web = listen(&lab, "a", 8080);
    // A firewall that has opened only the ports that phones use.
    lab.sh(
        "a",
        "nft 'table inet t { chain c { type filter hook input priority 0; iifname != wlan1 accept; \
            tcp dport { 53, 80, 8080 } accept; udp dport { 53, 67 } accept; drop; }; }'",
    );
    // The members' resolver would keep port 53 from a server that starts later.
    lab.launch_as("a", &["DNS__ENABLED=false"]);
    start(&lab);
    let _servers = (take_ports(&lab), listen(&lab, "a", 53));
    for (port, page) in [(80, "http://192.0.2.1/"), (8080, "http://192.0.2.1:8080/")] {
        lab.launch_as("a", &[&format!("GUESTS__PORT={port}")]);
        lease(&lab, "phone");
        for server in [GATEWAY, "203.0.113.53", "192.168.1.1"] {
            for transport in ["+notcp", "+tcp"] {
                let answer = lab.sh("phone", &format!("dig +short {transport} @{server} a.test"));
                assert_eq!(answer.trim(), "192.0.2.1", "{server} {transport}");
            }
        }
        for asked in [PORTAL, "203.0.113.7:80"] {
            assert_eq!(redirect(&lab, asked), page);
        }
        let portal = lab.http(
            "phone",
            &format!("192.0.2.1:{port}"),
            "/api/captive",
            &[],
            None,
        );
        assert_eq!(portal.unwrap().json()["user-portal-url"], page);
    }
    assert!(!connects(&lab, lab.ipv4("a"), 80), "the host's own server");

    let without_checksum = format!(
        "printf '{}' | socat -t 1 - UDP:{GATEWAY}:53,setsockopt-int=1:11:1 | wc -c",
        String::from_iter(QUERY.iter().map(|byte| format!("\\{byte:03o}")))
    );
    let answered: usize = lab.sh("phone", &without_checksum).trim().parse().unwrap();
    assert!(answered > QUERY.len());
}

#[test]
fn doctor_finds_another_firewall_that_drops_what_guests_may_send() {
    let mut lab = Lab::new("a phone net");
    lab.cable("a", "phone", "wlan1");
    connect_to_internet(&lab, "a", "198.51.100");
    lab.enrol(&["a"]);
    lab.launch_as("a", &["GATEWAY__UPLINK=true", "GUESTS__INTERNET_KBPS=4000"]);
    approve(&lab, "a", "a");
    start(&lab);
    lease(&lab, "phone");
    let _site = listen(&lab, "net", 80);
    let warnings = || lab.status("a")["warnings"].to_string();
    wait_until("the internet is open", secs(20), || {
        connects(&lab, SITE, 80)
    });
    assert_stays("what meshd drops is nobody's fault", secs(4), || {
        assert!(!connects(&lab, GATEWAY, 22) && !connects(&lab, "198.51.100.2", 80));
        !lab.answers("phone", address("192.168.8.2"), ms(50)) && !warnings().contains("firewall")
    });
    for (hook, rule, to, words) in [
        (
            "forward",
            "iifname wlan1 meta l4proto tcp",
            SITE,
            "forwarded connections",
        ),
        ("forward", "oifname wlan1", SITE, "forwarded replies"),
        ("input", "iifname wlan1", GATEWAY, "requests for the page"),
    ] {
        let chain = format!("chain c {{ type filter hook {hook} priority 0; {rule} drop; }}");
        lab.sh("a", &format!("nft 'table inet t {{ {chain}; }}'"));
        wait_until(words, secs(20), || {
            assert!(!connects(&lab, to, 80));
            warnings().contains(words)
        });
        lab.await_finding("a", "guests", words);
        lab.sh("a", "nft delete table inet t");
        wait_until("the finding goes", secs(10), || {
            !warnings().contains("firewall")
        });
    }
}
