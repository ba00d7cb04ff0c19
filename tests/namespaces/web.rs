//! The routes of the organiser's page, `meshd map` and `/metrics`.

use std::process::Command;

use meshd_tests::{DIAMOND, Lab, binary, secs, wait_for, wait_until};
use serde_json::{Value, json};

const HERE: &str = "127.0.0.1:8080";

fn links(map: &Value, chosen: impl Fn(&Value) -> bool) -> Vec<String> {
    let name = |id: &Value| {
        map["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .find(|node| node["id"] == *id)
            .unwrap()["label"]
            .as_str()
            .unwrap()
    };
    let links = map["links"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|link| chosen(&link["properties"]));
    let mut links: Vec<_> = links
        .map(|link| [name(&link["source"]), name(&link["target"])])
        .map(|[a, b]| format!("{}-{}", a.min(b), a.max(b)))
        .collect();
    links.sort();
    links
}

#[test]
fn the_map_has_links_paths_trees_and_critical_relays_as_netjson_and_dot() {
    let lab = Lab::mesh(&format!("{DIAMOND} d-e"));
    for host in ["d", "e"] {
        lab.meshd(host, &["chat", "join", "crew"]);
    }
    lab.await_paths("s", "d", 2);
    let map = wait_for("the tree shows", secs(30), || {
        Some(lab.json("s", "map --member d --room crew"))
            .filter(|map| links(map, |properties| properties["tree"] == true) == ["d-e"])
    });
    assert_eq!(
        (&map["type"], &map["router_id"]),
        (&json!("NetworkGraph"), &lab.status("s")["id"])
    );
    assert_eq!(links(&map, |_| true), ["a-d", "a-s", "b-d", "b-s", "d-e"]);
    let mut paths =
        ["active", "standby"].map(|role| links(&map, |properties| properties["path"] == role));
    paths.sort();
    assert_eq!(paths, [["a-d", "a-s"], ["b-d", "b-s"]]);
    let critical = map["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|node| node["properties"]["critical"] == true);
    assert_eq!(
        critical.map(|node| &node["label"]).collect::<Vec<_>>(),
        ["d"]
    );
    let dot = lab.meshd("s", &["map", "--dot"]);
    assert!(
        dot.starts_with("graph \"lab\" {")
            && dot.matches(" -- ").count() == 5
            && dot.contains("label=\"d\" shape=diamond"),
        "{dot}"
    );
    assert!(
        lab.try_meshd("s", &["map", "--member", "dd"])
            .unwrap_err()
            .to_string()
            .contains("did you mean d?")
    );
    assert_eq!(
        links(&lab.json("s", "map --member s"), |_| true).len(),
        5,
        "a member with no path costs no map"
    );
}

#[test]
fn what_is_private_or_changes_anything_needs_the_right_token_host_and_origin() {
    let lab = Lab::new("a-b").started_with(|host| {
        if host == "a" {
            &["WEB__LISTEN=127.0.0.1:8080", "CHAT__GROUP=nogroup"]
        } else {
            &[]
        }
    });
    assert!(
        lab.http("b", HERE, "/", &[], None).is_err(),
        "it is off by default"
    );
    let status =
        |path, headers: &[&str], body| lab.http("a", HERE, path, headers, body).unwrap().status;
    let front = lab.http("a", HERE, "/", &[], None).unwrap();
    assert!(
        front
            .header("content-security-policy")
            .starts_with("default-src 'none'")
            && front.body.contains("<h2"),
        "{front:?}"
    );
    let metrics = lab.http("a", HERE, "/metrics", &[], None).unwrap().body;
    for line in [
        "meshd_members 2",
        "meshd_dropped_total{reason=\"forged\"} 0",
        "meshd_link_stalled{neighbor=\"b\",interface=\"air0\"} 0",
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }

    let copy = lab.path("meshd");
    std::fs::copy(binary(), &copy).unwrap();
    let token = |user: u32, group: u32| {
        let mut command = Command::new("setpriv");
        command
            .args([
                &format!("--reuid={user}"),
                &format!("--regid={group}"),
                "--clear-groups",
            ])
            .arg(&copy);
        let opened = lab.namespace("a").run(
            command
                .arg("--state-dir")
                .arg(lab.path("a"))
                .args(["web", "--json"]),
            "",
        )?;
        anyhow::Ok(format!(
            "Authorization: Bearer {}",
            serde_json::from_str::<Value>(&opened)?["token"]
                .as_str()
                .unwrap()
        ))
    };
    assert!(
        token(1234, 1234)
            .unwrap_err()
            .to_string()
            .contains("needs root or the group")
    );
    let tokens = [
        "Authorization: Bearer guess".to_owned(),
        token(1234, 65534).unwrap(),
        token(0, 0).unwrap(),
    ];
    for (path, body, expected) in [
        ("/api/overview", None, [200, 200, 200]),
        ("/api/rooms", None, [401, 200, 200]),
        ("/api/map?room=general", None, [401, 200, 200]),
        ("/api/guests", None, [401, 200, 200]),
        ("/api/history?room=general", None, [401, 200, 200]),
        (
            "/api/messages",
            Some(json!({ "room": "general", "text": "hello" })),
            [401, 200, 200],
        ),
        (
            "/api/messages",
            Some(json!({ "room": "general", "text": "x".repeat(32_768) })),
            [401, 413, 413],
        ),
        ("/api/updates", Some(json!({})), [401, 200, 200]),
        ("/api/history?room=general", None, [401, 200, 200]),
        ("/api/search?room=general&words=x", None, [401, 200, 200]),
        (
            "/api/file?room=general&name=x",
            Some(json!({})),
            [401, 200, 200],
        ),
        ("/api/file?id=x", None, [401, 422, 422]),
        ("/api/chat", Some(json!("rooms")), [401, 200, 200]),
        (
            "/api/chat",
            Some(json!({ "order": { "action": "unpin" } })),
            [401, 403, 200],
        ),
        ("/api/timeline", None, [200, 200, 200]),
        (
            "/api/speed",
            Some(json!({ "member": "a" })),
            [401, 422, 422],
        ),
        (
            "/api/site",
            Some(json!({ "edit": "remove_picture" })),
            [401, 403, 200],
        ),
        ("/api/site/picture", Some(json!({})), [401, 403, 422]),
        ("/api/invites", Some(json!({})), [401, 403, 200]),
        (
            "/api/orders",
            Some(json!({ "action": "appoint", "member": "b" })),
            [401, 403, 200],
        ),
    ] {
        assert_eq!(
            tokens
                .each_ref()
                .map(|token| status(path, &[token], body.clone())),
            expected,
            "{path}"
        );
    }
    for foreign in [
        "Host: example.org",
        "Host: 127.0.0.1.example.org:8080",
        "Origin: http://example.org",
        "Origin: null",
    ] {
        assert_eq!(
            ["/", "/metrics", "/api/rooms"].map(|path| status(path, &[&tokens[2], foreign], None)),
            [403; 3],
            "{foreign}"
        );
    }
    assert_eq!(
        status("/", &[&format!("Cookie: {}", "x".repeat(16_384))], None),
        431
    );

    assert!(
        lab.meshd("b", &["web"])
            .starts_with("http://127.0.0.1:8080/#token=")
    );
    assert_eq!(lab.http("b", HERE, "/", &[], None).unwrap().status, 200);
    lab.meshd("b", &["web", "--off"]);
    wait_until("the port closes", secs(5), || {
        lab.http("b", HERE, "/", &[], None).is_err()
    });
}

#[test]
fn the_tokens_of_a_page_that_was_turned_off_open_nothing_afterwards() {
    let lab = Lab::mesh("a");
    let open = || {
        format!(
            "Authorization: Bearer {}",
            lab.json("a", "web")["token"].as_str().unwrap()
        )
    };
    let status = |token: &str| {
        lab.http("a", HERE, "/api/rooms", &[token], None)
            .map(|answer| answer.status)
    };
    let old = open();
    assert_eq!((status(&old).unwrap(), open()), (200, old.clone()));
    lab.meshd("a", &["web", "--off"]);
    wait_until("the port is free", secs(5), || status(&old).is_err());
    let new = open();
    assert_eq!([old, new].map(|token| status(&token).unwrap()), [401, 200]);
}

#[test]
fn off_loopback_and_the_mesh_the_page_tells_nothing_without_a_token_that_may_last() {
    const ON_LAN: &str = "192.168.1.1:8080";
    const LISTEN: &str = "WEB__LISTEN=0.0.0.0:8080";
    let mut lab = Lab::new("a-b lan");
    lab.cable("a", "lan", "venue");
    lab.ip("a", "addr add 192.168.1.1/24 dev venue");
    lab.ip(
        "lan",
        "addr add 192.168.1.2/24 dev venue\nroute add default via 192.168.1.1",
    );
    lab.enrol(&["a", "b"]);
    lab.launch_as("a", &[LISTEN]);
    lab.launch("b");
    lab.await_contact("a", "b", secs(10));
    let on_mesh = format!("{}:8080", lab.ipv4("a"));
    let status = |lab: &Lab, host, address: &str, path: &str, header: &str| {
        wait_for("it listens", secs(10), || {
            lab.http(host, address, path, &[header], None).ok()
        })
        .status
    };
    let read_token = |lab: &Lab, flags| {
        let opened = lab.json("a", &format!("web --read-only{flags}"));
        format!(
            "Authorization: Bearer {}",
            opened["token"].as_str().unwrap()
        )
    };
    const NONE: &str = "Authorization: Bearer ";
    for path in ["overview", "map", "doctor", "timeline", "survey", "picture"]
        .map(|name| format!("/api/{name}"))
        .iter()
        .chain([&"/metrics".into()])
    {
        for address in [ON_LAN, &on_mesh] {
            assert_eq!(status(&lab, "lan", address, path, NONE), 401, "{path}");
        }
    }
    assert_eq!(status(&lab, "b", &on_mesh, "/metrics", NONE), 200);

    let token = read_token(&lab, "");
    lab.launch_as("a", &[LISTEN]);
    lab.status("a");
    let with_token = |lab: &Lab, path| status(lab, "lan", ON_LAN, path, &token);
    assert_eq!(
        ["/metrics", "/api/rooms", "/api/invites"].map(|path| with_token(&lab, path)),
        [200, 401, 401]
    );
    assert_eq!(read_token(&lab, ""), token);
    assert_ne!(read_token(&lab, " --renew"), token);
    assert_eq!(with_token(&lab, "/metrics"), 401);

    lab.launch_as("a", &[LISTEN, "WEB__PUBLIC=true"]);
    lab.status("a");
    assert_eq!(status(&lab, "lan", ON_LAN, "/metrics", NONE), 200);
}
