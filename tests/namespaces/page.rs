//! The organiser's page and the site survey, in a real browser. Each state leaves its screenshots
//! in target/screenshots.

use std::time::Instant;

use meshd_tests::{Browser, Lab, ms, secs, wait_until};
use serde_json::{Value, json};

/// Hosts, their titles, and where they stand on the plan.
const FAIR: [(&str, &str, [f64; 2]); 10] = [
    ("office", "Office", [0.14, 0.52]),
    ("bar", "Bar", [0.3, 0.3]),
    ("stage", "Stage", [0.5, 0.17]),
    ("camp", "Camp", [0.62, 0.6]),
    ("gate", "Gate", [0.33, 0.85]),
    ("kitchen", "Kitchen", [0.43, 0.46]),
    ("medics", "Medics", [0.29, 0.62]),
    ("hill", "Hill", [0.78, 0.45]),
    ("parking", "Parking", [0.85, 0.83]),
    ("lake", "Lake", [0.86, 0.2]),
];
const FAIR_LINKS: &str = "office-bar-stage-camp-gate-office bar-kitchen-stage kitchen-medics-office camp-hill-parking hill-lake";

/// Draws a plan, and gives it to the page as if it had been picked from a file.
const LOAD_PLAN: &str = "(async () => {
    const canvas = new OffscreenCanvas(3000, 1800), pen = canvas.getContext('2d');
    pen.scale(30, 18);
    for (const [colour, shape] of [
        ['#dcebc8', 'M0 0H100V100H0Z'], ['#b7d5a0', 'M66 30Q80 22 92 40T74 62Q62 50 66 30Z'],
        ['#a9d3ec', 'M74 0H100V26Q92 14 82 14T74 0Z'], ['#d9d9d9', 'M74 72H97V94H74Z'],
        ['#efe4c8', 'M0 90H74V96H0ZM31 90V70L36 36L47 20H52L40 38L35 70V90ZM36 56L60 62V66L35 61Z'],
        ['#cdbfae', 'M43 5H58V14H43ZM8 46H16V58H8ZM23 22H30V30H23ZM43 42H50V51H43Z'],
    ]) { pen.fillStyle = colour; pen.fill(new Path2D(shape)); }
    const files = new DataTransfer(), picker = document.querySelector('#picture-file');
    files.items.add(new File([await canvas.convertToBlob()], 'plan.png'));
    picker.files = files.files;
    picker.dispatchEvent(new Event('change'));
})()";

const MARKS: &str =
    "[...document.querySelectorAll('.node')].map(node => node.getAttribute('transform'))";

#[test]
fn the_organiser_arranges_the_site_hears_a_host_go_and_sees_where() {
    let mut lab = Lab::alone(FAIR_LINKS);
    lab.lose("kitchen-stage", 25, "");
    lab.meshd("office", &["create", "Summer Fair", "--name", "Office"]);
    let invite = lab.meshd("office", &["invite", "--label", "Crew"]);
    for (host, title, _) in &FAIR[1..] {
        lab.meshd(host, &["join", &invite, "--name", title]);
    }
    for (host, ..) in FAIR {
        lab.launch(host);
    }
    lab.await_members("office", FAIR.len());
    lab.meshd("office", &["admin", "add", "bar"]);
    let page = &mut Browser::open(&lab, "office", lab.meshd("office", &["web"]).trim());

    see_a_healthy_mesh(page);
    arrange(&lab, page);
    lose_hosts(&lab, page);
    count_chat_invite_and_revoke(&lab, page);
    page.go("http://127.0.0.1:8080/survey.html");
    page.await_text("#headline", "Good spot.", secs(10));
    page.await_text("#spot", "Medics", secs(5));
    page.review("survey");
}

fn see_a_healthy_mesh(page: &mut Browser) {
    page.await_text("#headline", "All 10 hosts are in reach.", secs(30));
    page.await_text(
        "#summary",
        "Camp (for 3 hosts), Hill (for 2 hosts).",
        secs(10),
    );
    page.await_text("text.speed", "Mb/s", secs(5));
    page.await_text("#members", env!("CARGO_PKG_VERSION"), secs(5));
    wait_until("every link is drawn", secs(20), || {
        page.texts("line:is(.good, .fair, .poor)").len() == 12
    });
    assert_eq!(page.eval("location.hash"), "");
    assert!(!page.texts("main")[0].contains("critical"));
    page.review("healthy");
    let marks = page.eval(MARKS);
    page.call("Page.reload", json!({}));
    wait_until("the layout is the same", secs(10), || {
        page.eval("window.tones") == 0 && page.eval(MARKS) == marks
    });
}

fn arrange(lab: &Lab, page: &mut Browser) {
    page.await_text(".toggle", "Arrange", secs(5));
    page.click("#arranging");
    page.eval(LOAD_PLAN);
    wait_until("the plan shows, shrunk", secs(20), || {
        page.eval("picture.naturalWidth") == 2000
    });
    let id = |host| {
        lab.member("office", host)["id"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    page.drag(
        &format!(".node[data-member='{}'] .mark", id("lake")),
        "#drawing",
        FAIR[9].2,
    );
    // The others are chosen from the list and then put down with a tap.
    for (host, _, place) in &FAIR[..9] {
        page.eval(&format!("member.value = '{}'", id(host)));
        page.eval(&format!(
            "for (const kind of ['pointerdown', 'pointerup']) {{ const box = drawing.getBoundingClientRect();
            drawing.dispatchEvent(new PointerEvent(kind, {{ clientX: box.x + {} * box.width, clientY: box.y + {} * box.height }})) }}",
            place[0], place[1]
        ));
    }
    for (host, _, [x, _]) in FAIR {
        wait_until(
            &format!("the other admin has the place of {host}"),
            secs(20),
            || {
                let place = lab.member("bar", host)["place"]["x"].as_f64();
                place.is_some_and(|place| (place / 10_000.0 - x).abs() < 0.01)
            },
        );
    }
    page.review("arranging");
    page.click("#arranging");
    lab.meshd("bar", &["web"]);
    let fetch = |host| {
        lab.sh(
            host,
            "busybox wget -qO- http://127.0.0.1:8080/api/picture | cksum",
        )
    };
    assert!(fetch("bar") == fetch("office") && !fetch("bar").trim().ends_with(" 0"));
}

fn lose_hosts(lab: &Lab, page: &mut Browser) {
    page.click("#alerts");
    let tones = page.eval("tones");
    let cut = Instant::now();
    lab.cut("camp-hill");
    page.await_text(
        "line.lost",
        "Camp – Hill",
        secs(3).saturating_sub(cut.elapsed()),
    );
    page.await_text(".node.missing", "Lake", ms(500));
    page.await_text("#headline", "3 of 10 hosts are out of reach.", secs(5));
    page.await_text("#findings", "Go to Hill, which linked the others", secs(10));

    lab.await_paths("office", "camp", 2);
    let mut pinger = lab.pinger("office", lab.ipv6("camp"));
    lab.during(|| pinger.stream(100, ms(10)), || lab.cut("office-gate"));
    page.await_text(
        "#timeline",
        "Office moved traffic off its link to Gate",
        secs(10),
    );
    lab.connect("office-gate");
    page.await_text("#timeline", "The mesh split beyond Camp", secs(20));
    assert_ne!(page.eval("tones"), tones);

    page.call("Page.reload", json!({}));
    page.await_text("#timeline", "The mesh split beyond Camp", secs(10));
    page.await_text("#members", "through Hill", secs(10));
    wait_until("the lost hosts keep their places", secs(10), || {
        page.texts(".node.missing:not(.unplaced)").len() == 3
    });
    page.click("h1");
    page.review("split");
    page.choose("#member", "Lake");
    page.enter("#visitor", "");
    page.await_text("#headline", "2 of 10 hosts are out of reach.", secs(10));
    page.enter("#new-title", "Boat Hire");
    page.await_text("#card-title", "Boat Hire", secs(10));
    lab.connect("camp-hill");
    page.await_text("#headline", "All 10 hosts", secs(30));
    lab.await_paths("office", "camp", 2);
    page.choose("#member", "Camp");
    page.await_text("#ways", "Standby: Office → ", secs(10));
}

fn count_chat_invite_and_revoke(lab: &Lab, page: &mut Browser) {
    for host in ["office", "kitchen"] {
        lab.meshd(host, &["chat", "join", "crew"]);
    }
    lab.meshd("kitchen", &["chat", "send", "crew", "Who has the key?"]);
    page.await_text("#to-chat", "Chat (1 new)", secs(20));
    lab.meshd("office", &["chat", "announce", "--urgent", "Flood"]);
    page.await_text("#urgent", "Flood", secs(20));
    page.review("organiser-urgent");
    page.tap("#urgent button");
    page.await_true("!urgent.textContent", secs(10));
    page.choose("#tree", "crew");
    page.await_text("line.tree", "Kitchen", secs(10));
    page.enter("#label", "Late Crew");
    page.await_text("#new-invite", "meshd1-", secs(10));
    page.enter("summary", "");
    page.await_text("#neighbors", "Bar", secs(5));
    page.await_text("#failovers", "Office – Gate", secs(5));
    page.review("organiser");

    let invite = page.texts("#new-invite code").remove(0);
    let name = "<img src=x onerror=alert(1)>";
    lab.meshd("parking", &["join", &invite, "--force", "--name", name]);
    page.await_text("#members", name, secs(30));
    assert!(page.dialogs.is_empty());
    page.choose("#outcast", "Parking");
    page.enter("#revoke button", "");
    wait_until("it is out", secs(10), || {
        page.texts("#members tbody th")
            .iter()
            .all(|name| name != "Parking")
    });
}

/// Hosts strewn over a field, each linked with those near it. Those in one corner are lost.
fn field(hosts: usize) -> Value {
    let mut random = meshcore::Random::insecure(3);
    let places: Vec<_> = (0..hosts)
        .map(|_| (1.5 * random.fraction(), random.fraction()))
        .collect();
    let is_lost = |id: usize| id > 0 && hosts > 100 && places[id].0 + places[id].1 < 0.3;
    let node = |id: usize| {
        let host = json!({
            "age_s": 0, "version": "0.1.0", "uptime_s": 9000 + id, "battery_percent": 100 - id / 2, "on_battery": true, "undervoltage": null,
            "temperature_c": 40 + id % 30, "sending_kbps": id * id, "receiving_kbps": 20 * id, "channel_load_percent": id % 60,
        });
        let properties = json!({
            "title": format!("Tent {id}"), "reachable": !is_lost(id), "state": if is_lost(id) { "lost" } else { "in_reach" },
            "last_seen_s": 400, "host": host,
        });
        json!({ "id": format!("{id:03}"), "label": format!("tent-{id}"), "local_addresses": [format!("10.112.40.{id}")], "properties": properties })
    };
    let range = 2.2 / (hosts as f64).sqrt();
    let link = |(a, b): (usize, usize)| {
        let distance = (places[a].0 - places[b].0).hypot(places[a].1 - places[b].1) / range;
        let properties = json!({ "quality_percent": (550.0 * (1.07 - distance)).min(100.0) as u8, "mbps": 12, "load_percent": if a % 40 == 0 { b % 70 } else { 0 } });
        let link = json!({ "source": format!("{b:03}"), "target": format!("{a:03}"), "properties": properties });
        (distance < 1.0).then_some((is_lost(a) || is_lost(b), link))
    };
    let links: Vec<_> = (0..hosts)
        .flat_map(|a| (0..a).map(move |b| (a, b)))
        .filter_map(link)
        .collect();
    let [working, lost] = [false, true].map(|wanted| {
        Vec::from_iter(
            links
                .iter()
                .filter(|(lost, _)| *lost == wanted)
                .map(|(_, link)| link),
        )
    });
    json!({
        "title": "Big Camp", "router_id": "000", "nodes": Vec::from_iter((0..hosts).map(node)), "links": working, "lost_links": lost,
        "paths": [], "failovers": [],
    })
}

#[test]
fn large_meshes_a_lone_host_and_a_stopped_daemon_are_shown_legibly() {
    let mut lab = Lab::alone("a-b").started();
    let page = &mut Browser::open(
        &lab,
        "a",
        &lab.meshd("a", &["web"]).replace("/#", "/sheet.html#"),
    );
    page.await_text("#trouble", "guests.interface", secs(30));
    let findings = [
        ("now", "Tent 7 and 5 more are out of reach"),
        ("soon", "the battery of Tent 199 is down to 1 %"),
        ("later", "the radio channel is nearly full"),
    ];
    let findings = findings.map(|(urgency, problem)| json!({ "urgency": urgency, "problem": problem, "cure": "run `meshd doctor` there", "members": ["007"] }));
    // The daemon's answers are replaced where the address asks for it.
    page.inject(&format!(
        "const answers = {{ '?100': {{ map: {}, doctor: [] }}, '?200': {{ map: {}, doctor: {} }} }}[location.search] ?? {{}}, real = fetch;
        fetch = (url, ...rest) => (answer => answer ? new Promise(done => setTimeout(done, 500, Response.json(answer))) : real(url, ...rest))(answers[url.split(/[/?]/)[2]])",
        field(100), field(200), json!(findings)
    ));
    page.go("http://127.0.0.1:8080/?100");
    page.await_text("#headline", "All 100 hosts", secs(30));
    page.review("hundred");
    assert_eq!(page.texts("#labels text:not(.speed)").len(), 100);

    page.go("http://127.0.0.1:8080/?200");
    page.await_text("#headline", "of 200 hosts are out of reach", secs(30));
    page.review("two-hundred");
    assert_eq!(
        page.texts("#labels .missing").len(),
        page.texts(".node.missing").len()
    );
    page.enter("#filter", "40.123");
    assert_eq!(page.texts("#members tbody th"), ["Tent 123"]);
    for _ in 0..3 {
        page.click("#zoom-in");
    }
    assert_eq!(page.texts("#labels text:not(.speed)").len(), 200);

    lab.cut("a-b");
    page.go("http://127.0.0.1:8080/survey.html");
    page.await_text("#headline", "No neighbour here.", secs(30));
    page.review("survey-alone");
    page.go("http://127.0.0.1:8080/");
    page.await_text("#headline", "This host is alone.", secs(30));
    page.choose("#theme", "Sunlight");
    page.review("alone-in-sunlight");
    page.choose("#theme", "Auto colours");
    lab.daemons.remove("a");
    page.await_text("#headline", "This page is out of date", secs(20));
    page.review("stale");
}
