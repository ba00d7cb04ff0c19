//! What phones rely on outlasts a kill, and keeping it does not wear the card out.

use std::os::unix::fs::MetadataExt;

use meshd_tests::{Lab, secs, wait_until};
use serde_json::json;

use super::{PORTAL, lease, one_host, start};
use crate::gateways::approve;

#[test]
fn a_lease_and_a_guests_standing_outlast_a_kill() {
    const SETTINGS: &[&str] = &["GATEWAY__UPLINK=true", "GUESTS__INTERNET_KBPS=4000"];
    let mut lab = Lab::new("a phone net");
    lab.cable("a", "phone", "wlan1");
    crate::gateways::connect_to_internet(&lab, "a", "198.51.100");
    lab.enrol(&["a"]);
    lab.launch_as("a", SETTINGS);
    approve(&lab, "a", "a");
    start(&lab);
    let told = lease(&lab, "phone");
    let address = told.split(' ').next().unwrap();
    let body = Some(json!({ "nickname": "kim" }));
    let cookie = (lab.http("phone", PORTAL, "/api/me", &[], body).unwrap()).cookie_header();

    lab.launch_as("a", SETTINGS);
    wait_until("the phone has the internet again", secs(20), || {
        let portal = lab.http("phone", PORTAL, "/api/captive", &[], None);
        portal.is_ok_and(|portal| portal.json()["captive"] == false)
    });
    let me = lab.http("phone", PORTAL, "/api/me", &[&cookie], None);
    assert_eq!(me.unwrap().json()["nickname"], "kim");
    lab.ip(
        "phone",
        "addr flush dev wlan1\nlink set wlan1 address 02:00:00:00:00:07",
    );
    let client = format!("busybox udhcpc -i wlan1 -nq -t 9 -T 1 -r {address} -s /bin/true 2>&1");
    let other = lab.sh("phone", &client);
    assert!(
        other.contains("lease of 100.127.") && !other.contains(&format!("lease of {address} ")),
        "{other}"
    );
}

#[test]
fn a_rush_of_nicknames_costs_few_writes_and_the_last_is_kept() {
    let mut lab = one_host();
    start(&lab);
    lease(&lab, "phone");
    let file = lab.path("a").join("guest-sessions.json");
    let mut versions = std::collections::BTreeSet::new();
    let begun = std::time::Instant::now();
    for number in 0..60 {
        let body = Some(json!({ "nickname": format!("kim {number}") }));
        assert_eq!(
            lab.http("phone", PORTAL, "/api/me", &[], body)
                .unwrap()
                .status,
            200
        );
        let written = file.metadata().unwrap();
        versions.insert((written.mtime(), written.mtime_nsec()));
    }
    let allowed = 6 + begun.elapsed().as_secs() as usize / 2;
    assert!(versions.len() <= allowed, "{}", versions.len());
    lab.shut_down("a");
    lab.launch_as("a", &[]);
    lab.status("a");
    assert!(
        lab.column("a", "guests list", "nickname")
            .contains(&"kim 59".into())
    );
}
