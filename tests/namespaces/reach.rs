//! Who is in reach, with no page open: the listings, the doctor, the timeline and the metrics.

use meshd_tests::{Lab, secs, wait_for, wait_until};
use serde_json::{Value, json};

/// The names of the entries that are not reachable.
fn away(entries: &Value) -> Vec<&str> {
    let entries = entries.as_array().unwrap().iter();
    let away =
        entries.filter(|entry| entry.get("properties").unwrap_or(entry)["reachable"] == false);
    away.map(|entry| {
        entry
            .get("label")
            .unwrap_or(&entry["name"])
            .as_str()
            .unwrap()
    })
    .collect()
}

#[track_caller]
fn assert_only_finding(lab: &Lab, host: &str, check: &str, words: &str) {
    let findings = lab.findings(host);
    let is_meant =
        |finding: &Value| finding["check"] == check && finding.to_string().contains(words);
    assert!(
        findings.len() == 1 && is_meant(&findings[0]),
        "{findings:?}"
    );
}

fn await_event(lab: &Lab, words: &str) {
    wait_until(&format!("the timeline says {words:?}"), secs(60), || {
        lab.column("office", "timeline", "text")
            .iter()
            .any(|text| text.contains(words))
    });
}

#[test]
fn every_listing_agrees_on_who_is_lost_and_remembers_it_after_a_restart() {
    let settings = |host: &str| {
        if host == "office" {
            &["WEB__LISTEN=127.0.0.1:8080"][..]
        } else {
            &[]
        }
    };
    let mut lab = Lab::new("office-gate-hill-lake bar-office-kim").started_with(settings);
    lab.meshd("office", &["visitor", "kim"]);
    wait_until(
        "the office has asked every host by itself",
        secs(60),
        || lab.member("office", "lake")["host"]["version"] == env!("CARGO_PKG_VERSION"),
    );
    wait_until("it knows every link", secs(30), || {
        lab.json("office", "map")["links"][4].is_object()
    });
    assert_eq!(away(&lab.json("office", "members")), [""; 0]);

    lab.cut("gate-hill office-kim");
    lab.shut_down("bar");
    for words in [
        "The mesh split beyond gate",
        "bar shut down.",
        "kim (visiting) went",
    ] {
        await_event(&lab, words);
    }
    let check = |lab: &Lab| {
        for listing in [
            lab.json("office", "members"),
            lab.json("office", "chat who"),
            lab.json("office", "map")["nodes"].take(),
        ] {
            assert_eq!(away(&listing), ["bar", "hill", "kim", "lake"]);
        }
        let [bar, hill, lake] = ["bar", "hill", "lake"].map(|name| lab.member("office", name));
        assert_eq!(
            [
                &bar["state"],
                &hill["state"],
                &hill["last_seen_through"],
                &lake["last_seen_through"]
            ],
            ["left", "lost", "gate", "hill"]
        );
        assert!(lake["last_seen_s"].as_u64() >= Some(16), "{lake}");
        assert_eq!(
            lab.json("office", "map")["lost_links"]
                .as_array()
                .unwrap()
                .len(),
            4
        );
        let metrics = lab
            .http("office", "127.0.0.1:8080", "/metrics", &[], None)
            .unwrap()
            .body;
        for line in [
            "members_reachable 2",
            "member_missing{member=\"lake\"} 1",
            "member_missing{member=\"bar\"} 0",
        ] {
            assert!(metrics.contains(line), "{metrics}");
        }
        assert_only_finding(
            lab,
            "office",
            "lost_member",
            "hill and lake are out of reach",
        );
    };
    check(&lab);
    assert_only_finding(&lab, "kim", "alone", "has no neighbour");

    let events = lab.column("office", "timeline", "text");
    lab.shut_down("office");
    lab.launch_as("office", settings("office"));
    wait_for("the office has word again", secs(30), || {
        lab.try_json("office", "members")
            .ok()
            .filter(|members| !members.to_string().contains("pending"))
    });
    check(&lab);
    assert_eq!(lab.column("office", "timeline", "text"), events);
    lab.connect("gate-hill");
    await_event(&lab, "are back.");
    assert_eq!(lab.meshd("office", &["doctor"]), "No problems found.\n");
}

#[test]
fn an_entry_that_the_timeline_has_shown_outlasts_a_kill() {
    let mut lab = Lab::mesh("office-gate");
    await_event(&lab, "gate came into reach.");
    lab.daemons.remove("office");
    lab.cut("office-gate");
    lab.launch_as("office", &[]);
    lab.status("office");
    assert_eq!(
        lab.column("office", "timeline", "text"),
        ["gate came into reach."]
    );
}

#[test]
fn speed_is_measured_each_way_and_shows_as_load_and_a_second_test_must_wait() {
    let lab = Lab::new("a-b-c").started_with(|host| match host {
        "b" => &["GUESTS__INTERFACE=lo", "GUESTS__SURVEY=true"],
        "c" => &["FIREWALL__ENABLED=true"],
        _ => &[],
    });
    for (host, mbit) in [("a", 2), ("c", 8)] {
        lab.sh(
            host,
            &format!("tc qdisc add dev air0 root tbf rate {mbit}mbit burst 8kb latency 50ms"),
        );
    }

    let delivered = lab.counter("a", "delivered");
    let speed = lab.during(
        || lab.json("a", "speed c"),
        || {
            wait_until("the probes flow", secs(20), || {
                lab.counter("a", "delivered") > delivered + 20
            });
            for (host, words) in [("a", "running a speed test already"), ("b", "try again in")] {
                let refusal = lab
                    .try_meshd(host, &["speed", "c"])
                    .unwrap_err()
                    .to_string();
                assert!(refusal.contains(words), "{refusal}");
            }
            wait_until("the map shows the traffic", secs(20), || {
                let links = lab.json("b", "map")["links"].take();
                (0..2).all(|link| links[link]["properties"]["traffic_kbps"].as_u64() > Some(200))
            });
        },
    );
    let [send, receive] = ["send_mbps", "receive_mbps"].map(|key| speed[key].as_f64().unwrap());
    assert!(
        0.0 < send && send < 2.5 && 0.0 < receive && receive < 9.0,
        "{speed}"
    );
    assert!(
        speed["rtt_ms"].is_f64() && speed["loss_percent"].as_f64() < Some(100.0),
        "{speed}"
    );

    let survey = lab
        .http("b", "127.0.0.1:80", "/api/survey", &[], None)
        .unwrap()
        .json();
    assert_eq!(
        (
            survey["neighbors"].as_array().unwrap().len(),
            &survey["host"]
        ),
        (2, &json!("b"))
    );
    lab.cut("a-b");
    wait_until("the spot is no good", secs(20), || {
        lab.meshd("a", &["survey"])
            .starts_with("No neighbour here.")
    });
}
