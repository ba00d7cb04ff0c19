//! The guests' page, with a namespace on a cable standing in for each phone.

use std::net::TcpStream;

use meshd_tests::{Browser, Lab, secs, wait_until};
use serde_json::json;

pub const PAGE: &str = "192.168.76.1:80";
pub const SETTINGS: &[&str] = &[
    "GUESTS__INTERFACE=wlan1",
    "GUESTS__ROOMS=guests,lost",
    "GUESTS__SSID=Event chat",
    "WEB__LISTEN=0.0.0.0:8080",
];

pub fn plug_phone(lab: &Lab, host: &str, phone: &str) {
    lab.cable(host, phone, "wlan1");
    lab.ip(host, "addr add 192.168.76.1/22 dev wlan1");
    lab.ip(
        phone,
        "addr add 192.168.76.20/22 dev wlan1\nroute add default via 192.168.76.1",
    );
}

pub fn start(lab: &mut Lab, members: &[&str], with_guests: &[&str]) {
    lab.enrol(members);
    for host in members {
        lab.launch_with(
            host,
            &["--interface", "air0"],
            if with_guests.contains(host) {
                SETTINGS
            } else {
                &[]
            },
        );
    }
    for host in members.iter() {
        lab.await_members(host, members.len());
    }
}

pub fn await_page(lab: &Lab, phone: &str) {
    wait_until("the page is served", secs(10), || {
        lab.http(phone, PAGE, "/", &[], None).is_ok()
    });
}

#[test]
fn guests_three_hops_apart_talk_to_each_other_and_to_a_terminal() {
    let mut lab = Lab::alone("gate-bar-camp-stage one two");
    for (host, phone) in [("gate", "one"), ("stage", "two")] {
        plug_phone(&lab, host, phone);
    }
    start(
        &mut lab,
        &["gate", "bar", "camp", "stage"],
        &["gate", "stage"],
    );
    lab.meshd("bar", &["chat", "join", "guests"]);
    lab.chat_fill("bar", "guests", 60);
    wait_until("the history is there", secs(30), || {
        ["gate", "stage"]
            .iter()
            .all(|host| lab.chat_count(host, "guests") == 60)
    });
    let [one, two] = &mut ["one", "two"]
        .map(|phone| Browser::open(&lab, phone, "http://192.168.76.1/generate_204"));

    let markup = "<img src=x onerror=alert(1)>";
    one.enter("#nickname", markup);
    two.enter("#nickname", "Bar");
    two.await_text("#welcome-trouble", "taken", secs(10));
    two.review("guest-welcome");
    two.enter("#nickname", "bara");
    one.await_text(".message", "message 59", secs(10));
    assert_eq!(one.texts(".message").len(), 50);
    one.eval("scroller.scrollTop = 0");
    one.await_text(".message", "message 0", secs(10));

    one.enter("#text", "Has anyone seen <i>my dog</i>?");
    two.await_text(".message", &format!("{markup}guest via gate"), secs(10));
    two.enter("#text", "By the stage!");
    one.await_text(".message", "By the stage!", secs(10));
    lab.meshd(
        "bar",
        &["chat", "send", "guests", "It is having a sausage here."],
    );
    one.await_text(".message", "sausage", secs(10));
    let authors = lab.column("bar", "chat log guests --last 3", "author");
    assert_eq!(
        authors,
        [
            &format!("{markup} (guest via gate)"),
            "Barbara (guest via stage)",
            "bar"
        ]
    );

    lab.daemons.remove("stage");
    two.await_text("#link-trouble", "Trying again", secs(10));
    lab.meshd("bar", &["chat", "send", "guests", "Said during the break."]);
    lab.launch_with("stage", &["--interface", "air0"], SETTINGS);
    two.await_text(".message", "during the break", secs(30));
    one.await_text(".message", "during the break", secs(30));
    assert_eq!(
        two.texts(".message p").last_chunk::<4>(),
        one.texts(".message p").last_chunk()
    );
    two.review("guest");
    assert_eq!(
        two.eval("scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < 2"),
        true,
        "the newest is in view"
    );
    assert!(
        one.dialogs.is_empty()
            && two.dialogs.is_empty()
            && two.texts("#log img, #log i").is_empty()
    );

    lab.meshd("stage", &["guests", "mute", "barbara"]);
    two.await_text("#send-trouble", "muted", secs(10));
    let post =
        "fetch('/api/messages', { method: 'POST', headers: { 'Content-Type': 'application/json' },
        body: JSON.stringify({ room: 'guests', text: 'Hello?' }) }).then(answer => answer.status)";
    assert_eq!(two.eval(post), 403);

    let sheet = &mut Browser::open(&lab, "gate", lab.meshd("gate", &["guests", "sheet"]).trim());
    sheet.await_text("#steps", "Network Event chat", secs(30));
    sheet.await_text("#steps", "http://192.168.76.1/", secs(1));
    sheet.review("sheet");
}

#[test]
fn a_guest_gets_the_open_rooms_within_limits_and_nothing_else() {
    let mut lab = Lab::new("a-b phone");
    start(&mut lab, &["a", "b"], &["a"]);
    wait_until("it is missed", secs(5), || {
        lab.status("a")["warnings"][0]
            .to_string()
            .contains("wlan1 does not exist")
    });
    plug_phone(&lab, "a", "phone");
    await_page(&lab, "phone");
    let ask = |path, headers: &[&str], body| lab.http("phone", PAGE, path, headers, body).unwrap();
    assert_eq!(ask("/api/history?room=guests", &[], None).status, 401);
    assert_eq!(ask("/api/survey", &[], None).status, 403);
    let signed_in = ask("/api/me", &[], Some(json!({ "nickname": "kim" })));
    let cookie = &signed_in.cookie_header();
    let say = |room: &str, text: &str| {
        ask(
            "/api/messages",
            &[cookie],
            Some(json!({ "room": room, "text": text })),
        )
        .status
    };
    wait_until("the rooms are joined", secs(10), || {
        ask("/api/history?room=lost", &[cookie], None).status == 200
    });
    assert_eq!(
        [
            say("guests", &"é".repeat(500)),
            say("guests", &"é".repeat(501)),
            say("guests", &"x\n".repeat(11))
        ],
        [200, 422, 422]
    );
    assert_eq!(
        ["general", "@b", "+bar", "#guests"].map(|room| say(room, "x")),
        [403; 4]
    );
    assert_eq!(
        ask("/api/history?room=general", &[cookie], None).status,
        403
    );
    assert!((0..20).any(|_| say("guests", "again") == 429));
    assert_eq!(
        ask(
            "/api/me",
            &["Origin: http://example.org"],
            Some(json!({ "nickname": "x" }))
        )
        .status,
        403
    );
    assert_eq!(
        ["/api/overview", "/api/map", "/metrics", "/organiser.js"]
            .map(|path| ask(path, &[], None).status),
        [404, 404, 302, 302]
    );

    let mesh = lab.ipv4("a");
    assert_eq!(
        lab.http("phone", &format!("{mesh}:8080"), "/metrics", &[], None)
            .unwrap()
            .status,
        403
    );
    assert!(
        lab.try_sh("phone", &format!("dig @{mesh} +tries=1 +time=1 b.mesh"))
            .is_err()
    );
    assert!(
        lab.http("b", &format!("{mesh}:80"), "/", &[], None)
            .is_err(),
        "it is served only on the named interface"
    );

    let held = lab.namespace("phone").enter(|| {
        Ok((0..16)
            .map(|_| TcpStream::connect(PAGE))
            .collect::<Result<Vec<_>, _>>()?)
    });
    lab.await_listener("a", 80);
    assert!(
        lab.http("phone", PAGE, "/", &[], None).is_err(),
        "the seventeenth connection is closed"
    );
    drop(held.unwrap());
    lab.ip("a", "link del wlan1");
    plug_phone(&lab, "a", "phone");
    await_page(&lab, "phone");
}

#[test]
fn beside_the_operators_own_dhcp_and_name_server_every_phones_probe_leads_to_the_page() {
    let mut lab = Lab::new("a phone");
    plug_phone(&lab, "a", "phone");
    lab.ip("a", "addr add 192.0.2.1/32 dev wlan1");
    start(&mut lab, &["a"], &["a"]);

    let leases = lab.path("leases");
    let _dnsmasq = lab.spawn_sh(
        "a",
        &format!(
            "dnsmasq -d -C /dev/null -R -h -i wlan1 -I lo --bind-dynamic -K -l {} \
             -F 192.168.76.10,192.168.79.250,255.255.252.0,12h '--address=/#/192.0.2.1' '--local=/#/'",
            leases.display()
        ),
        "dnsmasq",
    );
    await_page(&lab, "phone");
    assert!(
        lab.sh(
            "phone",
            "busybox udhcpc -i wlan1 -nq -t 9 -T 1 -s /bin/true 2>&1"
        )
        .contains("lease of 192.168.7")
    );
    for (name, path) in [
        ("connectivitycheck.gstatic.com", "/generate_204"),
        ("captive.apple.com", "/hotspot-detect.html"),
        ("www.msftconnecttest.com", "/connecttest.txt"),
        ("detectportal.firefox.com", "/canonical.html"),
        ("nmcheck.gnome.org", "/"),
    ] {
        let address = format!(
            "{}:80",
            lab.sh("phone", &format!("dig @192.168.76.1 +short {name}"))
                .trim()
        );
        let reply = lab
            .http("phone", &address, path, &[&format!("Host: {name}")], None)
            .unwrap();
        assert_eq!(
            (reply.status, reply.header("location")),
            (302, "http://192.0.2.1/"),
            "{name}"
        );
    }
    assert!(
        lab.http("phone", "192.0.2.1:80", "/", &[], None)
            .unwrap()
            .body
            .contains("Pick a nickname")
    );
}
