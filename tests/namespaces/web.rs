//! The organiser's page, `meshd map` and `/metrics`.

use std::process::Command;
use std::time::Instant;

use meshd_tests::{Browser, DIAMOND, Lab, binary, ms, secs, wait_for, wait_until};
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
        ("/api/messages?room=general", None, [401, 200, 200]),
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
fn in_a_browser_a_cut_shows_within_three_seconds_and_the_organiser_chats_invites_and_revokes() {
    let lab = Lab::alone(
        "office-bar-stage-camp-gate-office bar-kitchen-stage kitchen-medics-office camp-hill-parking hill-lake",
    )
    .started();
    lab.lose("kitchen-stage", 25, "");
    let page = &mut Browser::open(&lab, "office", lab.meshd("office", &["web"]).trim());
    page.await_text(
        "#summary",
        "10 of 10 members in reach. The mesh would split without: camp, hill.",
        secs(30),
    );
    page.await_text("#findings", "No problems found.", secs(10));
    page.await_text("#neighbors", "bar", secs(5));
    page.await_text("text.speed", "Mb/s", secs(5));
    assert_eq!(page.eval("location.hash"), "");

    let cut = Instant::now();
    lab.cut("hill-lake");
    page.await_text(
        "line.lost",
        "hill – lake",
        secs(3).saturating_sub(cut.elapsed()),
    );
    page.await_text(".node.away", "lake", ms(500));

    lab.await_paths("office", "camp", 2);
    let mut pinger = lab.pinger("office", lab.ipv6("camp"));
    lab.during(|| pinger.stream(100, ms(10)), || lab.cut("office-gate"));
    page.await_text("#failovers", "office – gate", secs(5));
    lab.connect("office-gate");
    lab.await_contact("office", "gate", secs(20));
    lab.await_paths("office", "camp", 2);
    page.choose("#member", "camp");
    page.await_text("#ways", "Standby: office → ", secs(10));

    page.enter("#new-room", "crew");
    lab.meshd("kitchen", &["chat", "join", "crew"]);
    page.await_text("#room", "crew", secs(5));
    page.enter("#text", "Who has the <b>key</b>?");
    wait_until("it arrives", secs(20), || {
        lab.chat_log("kitchen", "crew") == ["Who has the <b>key</b>?"]
    });
    lab.meshd(
        "kitchen",
        &["chat", "send", "crew", "<img src=x onerror=alert(1)>"],
    );
    page.await_text(".message", "<img src=x onerror=alert(1)>", secs(10));
    page.choose("#tree", "crew");
    page.await_text("line.tree", "kitchen", secs(10));
    page.enter("#label", "late");
    page.await_text("#new-invite", "meshd1-", secs(10));
    page.review("organiser");
    assert!(page.dialogs.is_empty());

    let invite = page.texts("#new-invite code").remove(0);
    lab.meshd(
        "parking",
        &["join", &invite, "--force", "--name", "latecomer"],
    );
    page.await_text("#members", "latecomer", secs(30));
    page.choose("#outcast", "parking");
    page.enter("#revoke button", "");
    wait_until("it is out", secs(10), || {
        page.texts("#members tbody th")
            .iter()
            .all(|name| name != "parking")
    });
}

#[test]
fn a_map_of_a_hundred_members_has_every_name_and_none_on_another() {
    let lab = Lab::alone("a").started();
    let page = &mut Browser::open(
        &lab,
        "a",
        &lab.meshd("a", &["web"]).replace("/#", "/sheet.html#"),
    );
    page.await_text("#trouble", "guests.interface", secs(30));
    // Hosts strewn over a field, each linked with those near it, in place of the daemon's answer.
    let mut random = meshcore::Random::insecure(3);
    let places: Vec<_> = (0..100)
        .map(|_| (1.5 * random.fraction(), random.fraction()))
        .collect();
    let node = |id: usize| json!({ "id": format!("{id:03}"), "label": format!("tent-{id}"), "local_addresses": [], "properties": { "reachable": true } });
    let link = |(a, b): (usize, usize)| {
        let distance = (places[a].0 - places[b].0).hypot(places[a].1 - places[b].1);
        let properties =
            json!({ "quality_percent": (2500.0 * (0.236 - distance)).min(100.0) as u8 });
        (distance < 0.22)
            .then(|| json!({ "source": format!("{a:03}"), "target": format!("{b:03}"), "properties": properties }))
    };
    let links: Vec<_> = (0..100)
        .flat_map(|a| (0..a).map(move |b| (a, b)))
        .filter_map(link)
        .collect();
    let map = json!({ "router_id": "000", "nodes": (0..100).map(node).collect::<Vec<_>>(), "links": links, "paths": [], "failovers": [] });
    let stand_in = format!(
        "const real = fetch; fetch = (url, ...rest) => url.startsWith('/api/map')
            ? new Promise(done => setTimeout(done, 500, Response.json({map}))) : real(url, ...rest)"
    );
    page.call(
        "Page.addScriptToEvaluateOnNewDocument",
        json!({ "source": stand_in }),
    );
    page.go(&format!("http://{HERE}/"));
    page.await_text("#summary", "100 of 100", secs(30));
    page.review("hundred");
    let overlaps = "const boxes = [...document.querySelectorAll('#drawing text')].map(it => it.getBoundingClientRect());
        [boxes.length, boxes.filter(a => boxes.some(b => a != b && a.left + 2 < b.right && b.left + 2 < a.right && a.top + 4 < b.bottom && b.top + 4 < a.bottom)).length]";
    assert_eq!(page.eval(overlaps), json!([100, 0]));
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
