//! `meshd doctor` against each fault that it names, and reloading settings.

use meshd_tests::*;

/// The kinds of finding, and all that was said.
fn findings(lab: &Lab, host: &str) -> (Vec<String>, String) {
    let command = format!(
        "{} --state-dir {} --config /dev/null doctor --json",
        binary().display(),
        lab.path(host).display()
    );
    let text = lab.sh(host, &format!("{command} || true"));
    let list: Vec<serde_json::Value> = serde_json::from_str(&text).unwrap();
    (
        list.iter()
            .map(|finding| finding["check"].as_str().unwrap().to_owned())
            .collect(),
        text,
    )
}

#[track_caller]
fn assert_finds(lab: &Lab, host: &str, checks: &[&str], words: &str) {
    let (_, text) = wait_for(&format!("{checks:?} on {host}"), secs(20), || {
        Some(findings(lab, host)).filter(|found| found.0 == checks)
    });
    assert!(text.contains(words), "{text}");
}

#[test]
fn faults_of_the_host_are_found_and_a_healthy_host_has_none() {
    let mut lab = Lab::mesh("a-b");
    assert_eq!(lab.meshd("a", &["doctor"]), "No problems found.\n");

    lab.sh(
        "a",
        "nft 'table inet fence { chain in { type filter hook input priority 0; policy drop; iif lo accept; }; }'",
    );
    assert_finds(&lab, "a", &["firewall", "alone"], "ufw allow meshd");
    lab.sh("a", "nft add rule inet fence in udp dport 6374 accept");
    assert_finds(&lab, "a", &[], "");

    // A test datagram that cannot even be sent shows no firewall.
    lab.ip("a", "route del multicast ff00::/8 dev air0 table local");
    let (checks, text) = findings(&lab, "a");
    assert!(
        checks.contains(&"interface".into()) && !text.contains("firewall"),
        "{text}"
    );
    lab.ip("a", "route add multicast ff00::/8 dev air0 table local");

    lab.ip("b", &format!("address add {}/24 dev air0", lab.ipv4("a")));
    assert_finds(&lab, "b", &["address_overlap"], "over IPv6");

    lab.namespace("a")
        .sysctl("ipv6/conf/air0/disable_ipv6", "1")
        .unwrap();
    assert_finds(&lab, "a", &["ipv6", "interface", "alone"], "disable_ipv6");
    lab.ip("a", "link del air0");
    lab.daemons.remove("a");
    assert_finds(&lab, "a", &["daemon", "interface"], "no usable interface");
    assert!(lab.try_meshd("a", &["doctor"]).is_err());
}

#[test]
fn another_network_a_one_way_neighbour_and_a_clone_are_found() {
    let mut lab = Lab::new("a-b-twin b-x b-deaf");
    lab.cut_one_way("b", "deaf");
    lab.enrol(&["a", "b", "deaf"]);
    lab.enrol(&["x"]);
    lab.sh(
        "twin",
        &format!(
            "cp -a {} {}",
            lab.path("a").display(),
            lab.path("twin").display()
        ),
    );
    for host in lab.hosts.clone().iter() {
        lab.launch(host);
    }
    assert_finds(&lab, "x", &["foreign_network"], "meshd join --force");
    assert_finds(&lab, "deaf", &["alone"], "has met no neighbour");
    assert_finds(&lab, "b", &["one_way"], "does not hear this host");
    assert_finds(&lab, "twin", &["clone"], "meshd leave");
}

#[test]
fn a_reload_applies_settings_without_a_break_and_keeps_the_old_ones_if_the_new_fail() {
    let mut lab = Lab::new("a-b");
    let file = lab.path("settings.toml");
    let write = |text: &str| std::fs::write(&file, text).unwrap();
    write("link.interfaces = ['air0']");
    lab.enrol(&["a", "b"]);
    let run = format!(
        "{} --state-dir {} --config {} run --until-stdin-closes",
        binary().display(),
        lab.path("a").display(),
        file.display()
    );
    lab.daemons.insert("a".into(), lab.spawn_sh("a", &run, "a"));
    lab.launch("b");
    lab.await_contact("a", "b", secs(5));
    let device = lab.ip("a", "link show mesh0");

    write("link.interfaces = ['air0', 'eth9']\nrouting.forwarding = 'balance'");
    lab.meshd("a", &["reload"]);
    wait_until("the new interface is wanted", secs(5), || {
        lab.status("a")["links"][1]["name"] == "eth9"
    });
    assert_eq!(
        (
            lab.ip("a", "link show mesh0"),
            lab.counter("a", "link_handshakes") > 0
        ),
        (device, true)
    );

    let _squatter = lab
        .namespace("a")
        .enter(|| Ok(std::net::UdpSocket::bind("[::]:7000")?))
        .unwrap();
    for (text, words) in [
        ("routing.forwarding = 'fast'", "routing.forwarding"),
        ("link.port = 7000", "port 7000 is in use"),
    ] {
        write(text);
        let error = lab.try_meshd("a", &["reload"]).unwrap_err().to_string();
        assert!(
            error.contains("the old settings stay in force") && error.contains(words),
            "{error}"
        );
        lab.await_contact("a", "b", secs(5));
    }
}

#[test]
fn a_lan_that_overlaps_the_mesh_goes_on_working_beside_it() {
    let mut lab = Lab::new("a-b-lan a-late");
    lab.ip(
        "a",
        "addr add 192.168.1.2/24 dev air0\nroute add 10.0.0.0/8 via 192.168.1.1",
    );
    lab.meshd("a", &["create", "lab", "--name", "a"]);
    lab.launch("a");
    assert_eq!(lab.status("a")["ipv4_range"], "172.24.0.0/13");
    assert_eq!(lab.status("a")["warnings"], serde_json::json!([]));

    let [server, late_server] = ["172.24.0.1", "172.25.0.1"];
    lab.ip(
        "lan",
        &format!("addr add {server}/12 dev air0\naddr add {late_server}/12 dev air0"),
    );
    lab.ip("b", "addr add 172.16.0.5/12 dev air0");
    let invite = lab.meshd("a", &["invite"]);
    for host in ["b", "late"] {
        lab.meshd(host, &["join", &invite, "--name", host]);
        lab.launch(host);
        lab.await_contact(host, "a", secs(10));
    }
    lab.await_contact("late", "b", secs(10));
    lab.await_ping("b", server.parse().unwrap(), secs(5));
    assert_eq!(lab.status("b")["warnings"], serde_json::json!([]));

    // The host moves to a narrow network, whose router leads to more of the range.
    lab.ip("b", "addr del 172.16.0.5/12 dev air0");
    wait_until("the range is the mesh's", secs(10), || {
        lab.ip("b", "route").contains("172.24.0.0/13")
    });
    lab.ip(
        "b",
        &format!("addr add 172.24.0.5/24 dev air0\nroute add default via {server}"),
    );
    lab.await_ping("b", late_server.parse().unwrap(), secs(10));
    lab.await_contact("a", "b", secs(10));
}
