//! The firewall, and hosts that only relay.

use meshd_tests::{Lab, binary, secs, wait_until};

#[test]
fn members_reach_only_what_is_allowed_and_replies_pass() {
    let guarded = [
        "FIREWALL__ENABLED=true",
        "FIREWALL__ALLOW=a:80/tcp,*:81-82/tcp",
    ];
    let lab = Lab::new("a-g-b").started_with(|host| if host == "g" { &guarded } else { &[] });
    let serve = |port| {
        lab.spawn_sh(
            "g",
            &format!("socat TCP6-LISTEN:{port},fork,reuseaddr SYSTEM:'echo hi'"),
            "server",
        )
    };
    let _servers = [80, 81, 83].map(serve);
    for address in [lab.ipv4("g").to_string(), format!("[{}]", lab.ipv6("g"))] {
        let reaches = |host, port| {
            lab.try_sh(
                host,
                &format!("socat -u TCP:{address}:{port},connect-timeout=3 -"),
            )
            .is_ok()
        };
        wait_until("the allowed port opens", secs(10), || reaches("a", 80));
        assert_eq!(
            [("b", 80), ("b", 81), ("a", 83)].map(|(host, port)| reaches(host, port)),
            [false, true, false]
        );
    }
    assert!(!lab.answers("a", lab.ipv4("g"), secs(1)) && lab.answers("g", lab.ipv4("a"), secs(1)));
    for flush in ["ruleset", "table inet meshd_mesh0"] {
        lab.sh("g", &format!("nft flush {flush}"));
        wait_until("the rules are back", secs(5), || {
            lab.sh("g", "nft list ruleset").contains("dport")
        });
    }
    lab.await_contact("a", "b", secs(5));
    lab.meshd("a", &["chat", "send", "general", "hello"]);
    wait_until("chat passes", secs(20), || {
        lab.chat_log("g", "general") == ["hello"]
    });
}

#[test]
fn a_relay_needs_no_interface_and_no_privilege() {
    let mut lab = Lab::new("a-r-b");
    lab.enrol(&["a", "r", "b"]);
    let state = lab.path("r").display().to_string();
    let copy = lab.path("meshd").display().to_string();
    lab.sh(
        "r",
        &format!(
            "chown -R 65534 {state} && install -m 755 {} {copy}",
            binary().display()
        ),
    );
    let run = format!(
        "{copy} --state-dir {state} --config /dev/null run --relay-only --interface air0 --until-stdin-closes"
    );
    let _relay = lab.spawn_sh(
        "r",
        &format!("setpriv --reuid 65534 --regid 65534 --clear-groups {run}"),
        "r",
    );
    for host in ["a", "b"] {
        lab.launch(host);
    }
    lab.await_contact("a", "b", secs(15));
    assert!(
        !lab.ip("r", "link").contains("mesh0")
            && lab.status("r")["warnings"] == serde_json::json!([])
    );
}
