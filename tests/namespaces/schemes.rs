//! The published routing schemes in real daemons.

use meshd_tests::traffic::Transfer;
use meshd_tests::*;

/// Carries traffic over a diamond behind a relay, and again after its busy side is cut.
fn carries_and_recovers(setting: &str) {
    let settings = [setting, "CHAT__ENABLED=false"];
    let lab = Lab::new("s-r-a-d r-b-d").started_with(|_| &settings);
    lab.await_contact("s", "d", secs(10));
    assert!(Transfer::connect(&lab, "s", "d", lab.ipv6("d")).run(ms(300)) > 100_000);
    assert_eq!(lab.json("s", "routes")[0]["paths"][0]["next_hop"], "r");
    lab.cut(&format!(
        "{}-d",
        lab.busiest("s", lab.ipv6("d"), &["a", "b"])
    ));
    lab.await_contact("s", "d", secs(10));
}

macro_rules! schemes {
    ($($test:ident $name:literal),*) => {$(
        #[test]
        fn $test() {
            carries_and_recovers(concat!("ROUTING__SCHEME=", $name));
        }
    )*};
}

schemes!(aodv "aodv", aomdv "aomdv", aomdv_node "aomdv-node", dsr "dsr", dsr_source "dsr-source", dsr_relay "dsr-relay", mort "mort");

#[test]
fn a_mismatch_is_reported_at_both_ends() {
    let mut lab = Lab::new("a-b");
    lab.enrol(&["a", "b"]);
    lab.launch("a");
    lab.launch_with("b", &[], &["ROUTING__SCHEME=dsr"]);
    for (host, theirs) in [("a", "dsr"), ("b", "default")] {
        wait_until("it is reported", secs(5), || {
            lab.status(host)["warnings"]
                .to_string()
                .contains(&format!("routing scheme {theirs}"))
        });
        assert!(
            lab.column(host, "neighbors", "name").is_empty()
                && lab.try_meshd(host, &["doctor"]).is_err()
        );
    }
}
