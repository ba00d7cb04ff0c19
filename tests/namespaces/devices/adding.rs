//! A device's file is given out once, so `meshd device add` checks what goes into it.

use std::net::{TcpListener, UdpSocket};

use meshd_tests::{Lab, binary};
use serde_json::json;

use crate::gateways::cable;

#[test]
fn an_endpoint_or_port_that_cannot_work_is_refused_and_one_that_is_out_of_order_is_named() {
    let mut lab = Lab::new("a kim lee");
    cable(&lab, "a", "kim", "192.168.1");
    lab.enrol(&["a"]);
    lab.launch_as("a", &[]);
    let own = lab.ipv4("a").to_string();
    let assert_refused = |flags: &[&str], words| {
        let added = lab.try_meshd("a", &[&["device", "add", "kim"], flags].concat());
        let refusal = added.unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
    };
    for (endpoint, words) in [
        (own.as_str(), "inside the mesh"),
        (&lab.ipv6("a").to_string(), "inside the mesh"),
        ("a.mesh", "inside the mesh"),
        ("0.0.0.0", "no other machine"),
        ("127.0.0.1", "no other machine"),
        ("localhost", "no other machine"),
        ("224.0.0.1", "no other machine"),
        ("[fe80::1]", "no other machine"),
        ("192.168.1.999", "neither an address nor a name"),
        ("192.168.1.1:51820", "on port 6373"),
    ] {
        assert_refused(&["--endpoint", endpoint], words);
    }
    let taken = (lab.namespace("a")).enter(|| Ok(UdpSocket::bind("0.0.0.0:6373")?));
    assert_refused(&[], "change `devices.port`");
    drop(taken);
    lab.ip("kim", "link set a-kim down");
    assert_refused(&[], "a-kim has no carrier");
    assert_eq!(lab.json("a", "device list"), json!([]));

    let _page = (lab.namespace("a")).enter(|| Ok(TcpListener::bind("0.0.0.0:8081")?));
    let (meshd, state) = (binary().display(), lab.path("a"));
    let add = format!("{meshd} --state-dir {} device add", state.display());
    let warnings = lab.sh(
        "a",
        &format!("{add} kim --endpoint 192.168.1.1 2>&1 >/dev/null"),
    );
    assert!(
        warnings.contains("a-kim has no carrier") && warnings.contains("TCP port 8081"),
        "{warnings}"
    );
    cable(&lab, "a", "lee", "192.168.2");
    assert!(
        lab.meshd("a", &["device", "add", "lee"])
            .contains("Endpoint = 192.168.2.1:6373")
    );
}
