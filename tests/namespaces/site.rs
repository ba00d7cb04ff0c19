//! Names as people type them, and what admins say of hosts.

use meshd_tests::{Lab, secs, wait_until};
use serde_json::json;

#[test]
fn names_show_as_typed_everywhere_and_a_host_is_renamed_without_a_break() {
    let mut lab = Lab::new("a-b");
    lab.meshd("a", &["create", "Summer Fair 2026", "--name", "Main Gate"]);
    let invite = lab.meshd("a", &["invite", "--label", "Bar Crew"]);
    lab.meshd(
        "b",
        &["join", &invite, "--name", "Zoë's Laptop", "--visitor"],
    );
    lab.launch("a");
    lab.launch("b");
    lab.await_contact("a", "b", secs(20));
    let await_title = |host, name, title: &str| {
        wait_until(&format!("{host} shows {title}"), secs(20), || {
            lab.member(host, name)["title"] == title
        });
    };
    await_title("a", "zoes-laptop", "Zoë's Laptop");
    assert_eq!(lab.member("a", "zoes-laptop")["visitor"], true);
    assert_eq!(lab.status("b")["network_title"], "Summer Fair 2026");
    assert!(
        lab.meshd("a", &["members"])
            .contains("Zoë's Laptop (zoes-laptop)")
    );
    assert!(lab.meshd("a", &["invite", "list"]).contains("Bar Crew"));
    assert!(
        lab.meshd("a", &["trace", "Zoë's Laptop"])
            .contains("to zoes-laptop")
    );

    assert_eq!(
        lab.meshd("a", &["chat", "join", "Küche"]),
        "Joined Küche (kuche).\n"
    );
    lab.meshd("a", &["chat", "send", "Küche", "Soup is ready"]);
    wait_until("the room is offered", secs(20), || {
        lab.meshd("b", &["chat", "rooms"]).contains("Küche (kuche)")
    });

    assert!(
        lab.meshd("a", &["chat", "log", "kuche"])
            .contains("Main Gate: Soup")
    );
    assert_eq!(lab.column("a", "chat log kuche", "author"), ["main-gate"]);

    let refusal = lab
        .try_meshd("b", &["rename", "main gate"])
        .unwrap_err()
        .to_string();
    assert!(
        refusal.contains("another member is called main-gate"),
        "{refusal}"
    );
    let handshakes = lab.counter("b", "link_handshakes");
    lab.meshd("b", &["rename", "First Aid"]);
    await_title("a", "first-aid", "First Aid");
    let answer = lab.sh(
        "a",
        &format!("dig @{} +short first-aid.mesh", lab.ipv4("a")),
    );
    assert_eq!(
        (answer.trim(), lab.counter("b", "link_handshakes")),
        (&*lab.ipv4("b").to_string(), handshakes)
    );

    for (host, title, words) in [
        ("b", "Medics", "admin"),
        ("a", "Маin Gate", "could be taken for Main Gate"),
    ] {
        let refusal = lab
            .try_meshd(host, &["rename", "--member", "first-aid", title])
            .unwrap_err()
            .to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
    lab.meshd("a", &["rename", "--member", "First Aid", "Medics' Tent"]);
    await_title("b", "first-aid", "Medics' Tent");
    lab.meshd("a", &["invite", "close", "Bar Crew"]);

    assert!(lab.try_meshd("a", &["rename", "Medics' Tent"]).is_err());
    // The first letter is a Cyrillic one, which gives another label.
    lab.meshd("a", &["rename", "--member", "first-aid", "Bar"]);
    lab.meshd("a", &["rename", "Вar"]);
    await_title("b", "first-aid", "Bar (first-aid)");
    await_title("b", "var", "var");
}

#[test]
fn places_that_two_admins_give_while_apart_are_merged_and_kept() {
    let mut lab = Lab::mesh("a-b-c");
    lab.meshd("a", &["admin", "add", "c"]);
    wait_until("c is an admin", secs(20), || {
        lab.member("c", "c")["admin"] == true
    });
    let post = |host, path, body| {
        let token = format!(
            "Authorization: Bearer {}",
            lab.json(host, "web")["token"].as_str().unwrap()
        );
        lab.http(host, "127.0.0.1:8080", path, &[&token], Some(body))
            .unwrap()
            .status
    };
    let place = |host, member, x| {
        post(
            host,
            "/api/site",
            json!({ "edit": "place", "member": member, "place": { "x": x, "y": 0 } }),
        )
    };
    lab.cut("b-c");
    assert_eq!(
        [
            place("a", "a", 1),
            place("c", "c", 3),
            place("b", "b", 2),
            place("a", "b", 10_001)
        ],
        [200, 200, 422, 422]
    );
    assert_eq!(post("a", "/api/site/picture", json!("<script>")), 422);
    lab.connect("b-c");
    let places = |lab: &Lab, host| {
        ["a", "b", "c"].map(|member| lab.member(host, member)["place"]["x"].as_u64())
    };
    wait_until("both have both", secs(30), || {
        ["a", "c"].map(|host| places(&lab, host)) == [[Some(1), None, Some(3)]; 2]
    });
    assert_eq!(place("c", "a", 7), 200);
    lab.cut("b-c");
    lab.launch("c");
    lab.status("c");
    assert_eq!(places(&lab, "c"), [Some(7), None, Some(3)]);

    lab.meshd("a", &["admin", "remove", "c", "--keep-orders"]);
    assert_eq!(places(&lab, "a")[2], Some(3));
}
