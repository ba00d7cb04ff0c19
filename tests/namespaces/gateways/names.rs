//! Names that are resolved through an uplink.

use meshd_tests::{Lab, Process, secs, wait_until};

use super::{SITE, approve, connect_to_internet, nft, start_uplink};

/// A stock server, for which every name under `.test` has the site's address.
fn serve_names(lab: &Lab, address: &str, flags: &str) -> Process {
    let command = format!("dnsmasq -d -C /dev/null -R -h -z -I lo -a {address} {flags}");
    let server = lab.spawn_sh("net", &command, "dnsmasq");
    wait_until("it listens", secs(10), || {
        lab.sh("net", "ss -Hlun").contains(address)
    });
    server
}

fn dig(lab: &Lab, query: &str) -> String {
    let server = lab.ipv4("a");
    lab.sh(
        "a",
        &format!("dig @{server} +time=10 +tries=1 {query}; true"),
    )
}

#[test]
fn every_type_of_query_is_answered_or_forwarded() {
    let mut lab = Lab::new("a-g net");
    connect_to_internet(&lab, "g", "198.51.100");
    let records = "--local=/test/ --dns-rr=x.test,44,0100ab --dns-rr=x.test,52,030101ab --dns-rr=x.test,65280,ab";
    let _server = serve_names(&lab, SITE, records);
    start_uplink(&mut lab, &["DNS__UPSTREAM=203.0.113.7"]);
    for kind in [
        "SSHFP",
        "TLSA",
        "TYPE65280",
        "TYPE65280 +tcp",
        "TLSA +ednsopt=65001:ab",
    ] {
        for (name, count) in [("g.mesh", 0), ("x.test", 1)] {
            let answer = dig(&lab, &format!("{name} {kind}"));
            let expected = format!("ANSWER: {count},");
            assert!(
                answer.contains("status: NOERROR") && answer.contains(&expected),
                "{answer}"
            );
        }
    }
    for (query, expected) in [
        ("g.mesh ANY", "ANSWER: 2,"),
        ("-c CLASS77 -t A -q g.mesh", "ANSWER: 0,"),
        ("nobody.mesh TYPE999", "NXDOMAIN"),
        ("+opcode=status g.mesh", "NOTIMP"),
        ("+header-only", "FORMERR"),
    ] {
        let answer = dig(&lab, query);
        assert!(answer.contains(expected), "{answer}");
    }
}

#[test]
fn servers_and_then_gateways_are_tried_until_one_answers() {
    let mut lab = Lab::new("g-a-other net");
    connect_to_internet(&lab, "g", "198.51.100");
    connect_to_internet(&lab, "other", "192.0.2");
    // The first is silent, the second has no server, and the third refuses.
    lab.ip(
        "net",
        "addr add 203.0.113.2/32 dev lo\naddr add 203.0.113.3/32 dev lo",
    );
    nft(
        &lab,
        "net",
        "table ip t { chain c { type filter hook prerouting priority 0; ip daddr 203.0.113.1 counter drop; }; }",
    );
    let _refusing = serve_names(&lab, "203.0.113.3", "");
    let working = serve_names(&lab, SITE, "-A /test/192.0.2.80");
    start_uplink(
        &mut lab,
        &["DNS__UPSTREAM=203.0.113.1,203.0.113.2,203.0.113.3,203.0.113.7"],
    );
    for query in ["one.test", "two.test", "three.test +tcp"] {
        assert_eq!(dig(&lab, &format!("+short {query}")).trim(), "192.0.2.80");
    }
    let asked = lab.sh("net", "nft list ruleset");
    assert!(
        asked.contains("packets 1 "),
        "the one that works is not kept: {asked}"
    );

    drop(working);
    assert!(dig(&lab, "four.test").contains("status: SERVFAIL"));

    let _others = serve_names(&lab, "192.0.2.2", "-A /test/192.0.2.81");
    lab.meshd(
        "other",
        &["join", &lab.meshd("a", &["invite"]), "--name", "other"],
    );
    lab.launch_as(
        "other",
        &["GATEWAY__UPLINK=true", "DNS__UPSTREAM=192.0.2.2"],
    );
    approve(&lab, "a", "other");
    wait_until("the other gateway answers", secs(20), || {
        dig(&lab, "+short five.test").trim() == "192.0.2.81"
    });
}
