//! Bytes kept from the past: every later version must still read the fixtures, and survive what
//! fuzzing found.
//!
//! Never change a fixture of what users stored. Each release that adds to a format gets a folder beside `v1` and `v2`.

use std::net::{SocketAddrV6, UdpSocket};
use std::path::{Path, PathBuf};

use meshcore::identity::{Invite, Membership};
use meshcore::wire;
use meshcore::{DropReason, Instant, Interface, InterfaceId, Node, Random};
use meshd_tests::fuzz::{TARGETS, stored_rows};
use meshd_tests::vm::project;
use meshd_tests::{Browser, Lab, secs, wait_until};
use serde_json::Value;

fn fixture(name: &str) -> PathBuf {
    project("tests/stored").join(name)
}

fn text(name: &str) -> String {
    std::fs::read_to_string(fixture(name)).unwrap()
}

/// Whether `new` says all that `old` does. It may have more fields.
fn covers(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => old
            .iter()
            .all(|(key, old)| new.get(key).is_some_and(|new| covers(new, old))),
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| covers(new, old))
        }
        _ => new == old,
    }
}

/// Starts the host `office` on a copy of the `version`'s state and on its settings. Returns the
/// stored listings, which the host's must cover.
fn open_stored(lab: &mut Lab, version: &str) -> Value {
    let fixture = |name: &str| fixture(&format!("{version}/{name}"));
    let copy = |from: &Path| format!("cp -r {} {}", from.display(), lab.path("office").display());
    lab.sh("office", &copy(&fixture("state")));
    let mut run = std::process::Command::new(meshd_tests::binary());
    run.arg("--state-dir")
        .arg(lab.path("office"))
        .arg("--config")
        .arg(fixture("meshd.toml"));
    let daemon = lab.spawn(
        "office",
        run.args(["run", "--until-stdin-closes", "--interface", "air0"]),
        "office",
    );
    lab.daemons.insert("office".into(), daemon);
    assert_eq!(lab.status("office")["authority"], true);
    let expected: Value = serde_json::from_str(&text(&format!("{version}/listings.json"))).unwrap();
    for (listing, old) in expected.as_object().unwrap() {
        let new = lab.json("office", listing);
        assert!(covers(&new, old), "{listing}: {new:#}");
    }
    expected
}

/// The file that the third message in `general` offers.
fn offered_file(lab: &Lab, listings: &Value) -> Vec<u8> {
    let offer = listings["chat log general"][2]["id"].as_str().unwrap();
    let fetched = lab.path("fetched");
    lab.meshd(
        "office",
        &[
            "chat",
            "fetch",
            offer,
            "--output",
            fetched.to_str().unwrap(),
        ],
    );
    std::fs::read(fetched).unwrap()
}

#[test]
fn a_state_directory_and_its_settings_open_whole_and_its_invite_still_admits() {
    let mut lab = Lab::new("office-late");
    let listings = open_stored(&mut lab, "v1");
    assert_eq!(offered_file(&lab, &listings), b"the plan\n");

    lab.meshd("late", &["join", &text("v1/invite.txt"), "--name", "late"]);
    lab.launch("late");
    lab.await_contact("late", "office", secs(15));
    wait_until("the old messages check out", secs(20), || {
        lab.chat_log("late", "general").len() == 3
    });
}

#[test]
fn the_second_releases_state_invite_setup_file_and_backup_open_whole() {
    let mut lab = Lab::new("late-office-card office-heir phone");
    lab.cable("office", "phone", "wlan1");
    lab.ip("phone", "address add 100.127.0.9/16 dev wlan1");
    let listings = open_stored(&mut lab, "v2");
    assert!(offered_file(&lab, &listings).starts_with(b"\x89PNG"));
    let web = lab.json("office", "web");
    let token = format!("Authorization: Bearer {}", web["token"].as_str().unwrap());
    let picture = lab.http("office", "127.0.0.1:8080", "/api/picture", &[&token], None);
    assert_eq!(picture.unwrap().header("content-type"), "image/png");
    wait_until("the guests' network is back", secs(20), || {
        lab.http("phone", "100.127.0.1:80", "/api/captive", &[], None)
            .is_ok()
    });

    lab.meshd("late", &["join", &text("v2/invite.txt"), "--name", "late"]);
    let card = lab.path("boot");
    std::fs::create_dir(&card).unwrap();
    std::fs::write(card.join("meshd-setup.txt"), text("v2/meshd-setup.txt")).unwrap();
    lab.meshd(
        "card",
        &["setup", "apply", card.to_str().unwrap(), "--wait", "0"],
    );
    let backup = fixture("v2/backup.json");
    lab.meshd(
        "heir",
        &[
            "admin",
            "restore",
            backup.to_str().unwrap(),
            "--name",
            "heir",
        ],
    );
    for host in ["late", "card", "heir"] {
        lab.launch(host);
        lab.await_contact(host, "office", secs(20));
    }
    assert_eq!(lab.status("card")["name"], "first-aid");
    assert_eq!(lab.status("heir")["authority"], true);
    let shown = lab.chat_log("office", "general");
    wait_until(
        "the old messages and their removal check out",
        secs(20),
        || lab.chat_log("late", "general") == shown,
    );
}

#[test]
fn a_recorded_beacon_of_wire_version_1_names_its_sender_and_starts_no_handshake() {
    let invite: Invite = text("v1/invite.txt").parse().unwrap();
    let rows = stored_rows("v1/datagrams.txt");
    assert_eq!(rows.len(), 2);
    for (source, mut datagram) in rows {
        let mut random = Random::insecure(1);
        let interface = InterfaceId(1);
        let later = Instant::from_origin(secs(1));
        let membership = Membership::join(&mut random, &invite, "new".parse().unwrap());
        let mut node = Node::new(
            Instant::default(),
            random,
            membership,
            Default::default(),
            Vec::new(),
        );
        node.set_interface(
            Instant::default(),
            Interface {
                id: interface,
                address: "fe80::9".parse().unwrap(),
                mtu: 1500,
                mac: None,
            },
        );
        let from = (
            source.parse::<std::net::IpAddr>().unwrap(),
            wire::DEFAULT_PORT,
        )
            .into();
        let is_beacon = datagram[0] == wire::Kind::Beacon as u8;
        let mut out = Vec::new();
        node.handle_datagram(Instant::default(), interface, from, &mut datagram);
        node.handle_timeout(later);
        while let Some(transmit) = node.poll_transmit(later, &mut out) {
            assert_ne!(transmit.to, from);
        }
        assert_eq!(node.counters().dropped(DropReason::Unsupported), 1);
        let versions = Vec::from_iter(node.heard_other_versions().map(|(_, version, _)| version));
        assert_eq!(versions, Vec::from_iter(is_beacon.then_some(1)));
    }
}

#[test]
fn doctor_and_the_page_name_a_host_of_wire_version_1() {
    let mut lab = Lab::new("new-old");
    lab.meshd("new", &["join", &text("v1/invite.txt"), "--name", "new"]);
    lab.launch("new");
    let (source, beacon) = stored_rows("v1/datagrams.txt").remove(0);
    lab.ip("old", &format!("address add {source}/64 dev air0 nodad"));
    let link: Value = serde_json::from_str(&lab.sh("old", "ip -json link show air0")).unwrap();
    let air = serde_json::from_value(link[0]["ifindex"].clone()).unwrap();
    let on_air = |address| SocketAddrV6::new(address, wire::DEFAULT_PORT, 0, air);
    let bind = || Ok(UdpSocket::bind(on_air(source.parse()?))?);
    let socket = lab.namespace("old").enter(bind).unwrap();

    wait_until("doctor names the version", secs(20), || {
        socket.send_to(&beacon, on_air(wire::BEACON_GROUP)).unwrap();
        let findings = lab.findings("new");
        findings.iter().any(|found| found["check"] == "version")
    });
    let mut page = Browser::open(&lab, "new", lab.meshd("new", &["web"]).trim());
    socket.send_to(&beacon, on_air(wire::BEACON_GROUP)).unwrap();
    page.await_text("#findings", "an older meshd", secs(30));
}

#[test]
fn every_fuzz_target_takes_its_samples_and_all_that_was_ever_found() {
    let findings: Vec<_> = std::fs::read_dir(project("tests/fuzz/findings"))
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path())
        .collect();
    for target in TARGETS {
        let samples = (target.samples)();
        assert!(!samples.is_empty(), "{}", target.name);
        let own = findings.iter().filter(|path| {
            path.file_name()
                .unwrap()
                .to_string_lossy()
                .starts_with(target.name)
        });
        for bytes in samples
            .into_iter()
            .chain(own.map(|path| std::fs::read(path).unwrap()))
        {
            (target.run)(&bytes);
        }
    }
}
