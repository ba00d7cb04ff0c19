//! State files that a card has damaged, on a host that nobody can log in to.

use std::fs;

use meshd_tests::{Lab, assert_stays, ms, secs, wait_until};

/// The chain a-r-b, in which `r` has saved that x, which it also hears, is revoked. Both are off, so
/// x has not been told.
fn after_a_revocation() -> Lab {
    let mut lab = Lab::mesh("a-r-b r-x");
    lab.shut_down("x");
    lab.meshd("a", &["revoke", "x"]);
    lab.await_members("r", 3);
    lab.shut_down("r");
    lab.cut("a-r-b");
    lab
}

#[track_caller]
fn assert_keeps_out_and_then_relays(lab: &mut Lab) {
    let relay = lab.membership("r");
    let relay = relay.network.ipv6(relay.id()).into();
    for host in ["r", "x"] {
        lab.launch(host);
        lab.status(host);
    }
    assert_stays("the revoked host is kept out", secs(5), || {
        !lab.answers("x", relay, ms(300))
    });
    lab.connect("a-r-b");
    lab.await_contact("a", "b", secs(20));
    lab.await_ping("a", relay, secs(30));
    lab.await_members("r", 3);
    lab.await_finding("r", "state", "directory.json was damaged");
}

#[test]
fn a_damaged_directory_is_set_aside_and_admits_no_revoked_host() {
    let mut lab = after_a_revocation();
    fs::write(lab.path("r/directory.json"), "{\"format\": 1, \"auth").unwrap();
    assert_keeps_out_and_then_relays(&mut lab);
    fs::remove_file(lab.path("r/directory.json.unreadable")).unwrap();
    assert_eq!(lab.status("r")["warnings"], serde_json::json!([]));
}

#[test]
fn with_every_file_but_its_keys_damaged_a_host_only_relays_until_it_knows_who_is_revoked() {
    let mut lab = after_a_revocation();
    let names = [
        "guests",
        "devices",
        "invites",
        "radio",
        "peers",
        "access-point",
        "timeline",
        "directory",
    ];
    for name in names
        .map(|name| format!("{name}.json"))
        .into_iter()
        .chain(["directory.json.spare".into()])
    {
        fs::write(lab.path("r").join(name), [0; 512]).unwrap();
    }
    // What the revoked host tells it must not count at the next start.
    for host in ["r", "x"] {
        lab.launch(host);
    }
    wait_until("they link", secs(20), || lab.status("r")["neighbors"] == 1);
    lab.await_finding("r", "state", "only relays");
    lab.shut_down("r");
    assert_keeps_out_and_then_relays(&mut lab);
}

#[test]
fn what_no_member_could_give_back_comes_from_a_spare_copy() {
    let mut lab = Lab::new("hub home");
    lab.cable("hub", "home", "wan");
    lab.ip("hub", "addr add 203.0.113.1/24 dev wan");
    lab.ip("home", "addr add 203.0.113.2/24 dev wan");
    lab.enrol(&["hub"]);
    let invite = lab.meshd("hub", &["invite", "--peer", "203.0.113.1"]);
    lab.meshd("home", &["join", &invite, "--name", "home"]);
    let peers = lab.path("home/peers.json");
    let whole = fs::read(&peers).unwrap();
    fs::write(&peers, "").unwrap();
    lab.launch_as("hub", &["LINK__ACCEPT_PEERS=true"]);
    lab.launch("home");
    lab.await_contact("home", "hub", secs(20));
    lab.await_finding(
        "home",
        "state",
        "peers.json was damaged, and has been made again",
    );
    assert_eq!(fs::read(peers).unwrap(), whole);
}
