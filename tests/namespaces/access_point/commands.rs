//! Commands that must not report success on what cannot work.

use meshd_tests::{Lab, secs, wait_until};
use serde_json::json;

use super::{PORTAL, lease, one_host, start};

#[track_caller]
fn assert_refused(lab: &Lab, command: &str, words: &str) {
    let arguments = Vec::from_iter(command.split(' '));
    let refusal = lab.try_meshd("a", &arguments).unwrap_err().to_string();
    assert!(refusal.contains(words), "{refusal}");
}

#[test]
fn a_second_network_for_guests_replaces_the_first_only_on_request() {
    let lab = one_host();
    lab.cable("a", "phone", "eth2");
    start(&lab);
    start(&lab);
    assert_refused(&lab, "guests start --wired eth2", "on wlan1; add --replace");
    lease(&lab, "phone");
    lab.ip("a", "addr add 169.254.3.4/16 dev eth2");
    lab.meshd("a", &["guests", "start", "--wired", "eth2", "--replace"]);
    let has_portal = |name| {
        lab.ip("a", &format!("addr show {name}"))
            .contains("192.0.2.1")
    };
    assert_eq!(["wlan1", "eth2"].map(has_portal), [false, true]);
}

#[test]
fn a_network_that_no_phone_could_use_is_refused_and_an_unplugged_one_is_reported() {
    let lab = one_host();
    lab.cable("a", "phone", "eth2");
    lab.ip(
        "a",
        "link add br0 type bridge\nlink set eth2 master br0\ntuntap add tun0 mode tun",
    );
    assert_refused(&lab, "guests sheet", "has no guests");
    assert_refused(&lab, "guests start --wifi wlan1", "use --wired");
    assert_refused(&lab, "guests start --wired eth2", "port of a bridge");
    assert_refused(&lab, "guests start --wired tun0", "not an Ethernet");
    lab.ip("a", "addr add 100.127.8.1/24 dev br0");
    assert_refused(&lab, "guests start --wired wlan1", "in the guests' subnet");
    lab.ip("a", "link del br0");
    lab.ip("phone", "link set wlan1 down");
    assert_refused(&lab, "guests start --wired wlan1", "no carrier");
    assert_refused(&lab, "guests stop", "runs no");

    lab.ip("phone", "link set wlan1 up");
    start(&lab);
    assert!(
        lab.meshd("a", &["guests", "sheet"])
            .contains("/sheet.html#")
    );
    lab.ip("phone", "link set wlan1 down");
    lab.await_finding("a", "guests", "no carrier");
    lab.ip("a", "link del wlan1");
    lab.await_finding("a", "guests", "no such interface");
    assert_refused(&lab, "guests sheet", "no such interface");
    assert_refused(&lab, "device add kim", "no such interface");
    wait_until("there is one diagnosis", secs(10), || {
        lab.status("a")["warnings"]
            .to_string()
            .matches("wlan1")
            .count()
            == 1
    });
}

#[test]
fn unmuting_fails_while_the_phone_is_muted_under_another_nickname() {
    let lab = one_host();
    start(&lab);
    lease(&lab, "phone");
    let sign_in = |nickname| {
        let body = Some(json!({ "nickname": nickname }));
        assert_eq!(
            lab.http("phone", PORTAL, "/api/me", &[], body)
                .unwrap()
                .status,
            200
        );
    };
    sign_in("kim");
    lab.meshd("a", &["guests", "mute", "kim"]);
    sign_in("lee");
    assert_refused(
        &lab,
        "guests unmute lee",
        "\"kim\" was muted on the same phone",
    );
    lab.meshd("a", &["guests", "unmute", "kim"]);
    assert!(!lab.json("a", "guests list").to_string().contains("true"));
}
