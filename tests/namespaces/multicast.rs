//! Multicast and broadcast as unmodified programs use them.

use std::net::{IpAddr, Ipv4Addr};

use meshd_tests::*;

/// Chat would add a group of its own.
fn without_chat(links: &str) -> Lab {
    Lab::new(links).started_with(|_| &["CHAT__ENABLED=false"])
}

fn group(lab: &Lab, host: &str, address: &str) -> Option<serde_json::Value> {
    lab.json(host, "groups")
        .as_array()
        .unwrap()
        .iter()
        .find(|group| group["group"] == address)
        .cloned()
}

#[test]
fn members_get_each_datagram_once_across_a_cut_and_the_idle_branch_stays_quiet() {
    for address in ["239.1.2.3", "ff05::1234"] {
        let lab = Lab::mesh("s-a-d-e s-b-d s-x-y");
        let hearers = ["d", "e"].map(|host| lab.join_group(host, address));
        wait_until("one tree forms", secs(10), || {
            let leaders = ["d", "e"]
                .map(|host| group(&lab, host, address).map(|group| group["leader"].clone()));
            leaders[0] == leaders[1] && leaders[0].as_ref().is_some_and(|group| group.is_string())
        });
        let sender = lab.group_socket("s", address);
        let before = lab.sent("x") + lab.sent("y");
        sender.stream(0..50, ms(10)).unwrap();
        lab.cut(&format!(
            "{}-d",
            group(&lab, "s", address).unwrap()["upstream"]
                .as_str()
                .unwrap()
        ));
        sender.stream(50..150, ms(10)).unwrap();
        for hearer in hearers.iter() {
            assert_eq!(hearer.heard(), Vec::from_iter(0..150));
        }
        assert!(lab.sent("x") + lab.sent("y") - before < 15_000);
        assert!(lab.meshd("e", &["groups"]).starts_with("GROUP"));
        drop(hearers);
        wait_until("the members leave", secs(5), || {
            group(&lab, "e", address).is_none_or(|group| group["member"] == false)
        });
    }
}

#[test]
fn broadcasts_are_flooded_once_and_kernels_own_groups_build_no_tree() {
    let lab = without_chat("a-b-c-d b-e-c");
    lab.namespace("d")
        .sysctl("ipv6/conf/all/forwarding", "1")
        .unwrap();
    let range = lab.status("a")["ipv4_range"].as_str().unwrap().to_owned();
    let (base, prefix) = range.split_once('/').unwrap();
    let subnet = Ipv4Addr::from_bits(
        base.parse::<Ipv4Addr>().unwrap().to_bits() | u32::MAX >> prefix.parse::<u32>().unwrap(),
    );
    for address in [
        &subnet.to_string(),
        "255.255.255.255",
        "224.0.0.1",
        "ff02::1",
    ] {
        let hearers = ["b", "d", "e"].map(|host| lab.group_socket(host, address));
        lab.group_socket("a", address).stream(0..10, ms(1)).unwrap();
        for hearer in hearers.iter() {
            assert_eq!(hearer.heard(), Vec::from_iter(0..10), "{address}");
        }
    }
    assert!(
        lab.hosts
            .iter()
            .all(|host| lab.column(host, "groups", "group").is_empty())
    );
}

#[test]
fn the_last_source_of_a_filtered_group_going_ends_only_that_membership() {
    let lab = without_chat("a-b");
    let _others = ["239.0.0.1", "ff05::1"].map(|address| lab.join_group("b", address));
    let (filtered, IpAddr::V4(source), IpAddr::V4(local)) = (
        lab.group_socket("b", "232.1.1.1"),
        lab.ipv4("a"),
        lab.ipv4("b"),
    ) else {
        unreachable!()
    };
    socket2::SockRef::from(&filtered.socket)
        .join_ssm_v4(&source, &Ipv4Addr::new(232, 1, 1, 1), &local)
        .unwrap();
    wait_until("it is joined", secs(5), || {
        lab.column("b", "groups", "group").len() == 3
    });
    drop(filtered);
    wait_until("it is left", secs(8), || {
        lab.column("b", "groups", "group").len() < 3
    });
    // Long enough for two more queries, which these must answer or be dropped.
    assert_stays("the other groups are kept", secs(2), || {
        lab.column("b", "groups", "group") == ["239.0.0.1", "ff05::1"]
    });
}

#[test]
fn the_hosts_multicast_route_is_taken_only_on_request() {
    let lab = Lab::new("a-b").started_with(|host| {
        if host == "b" {
            &["MULTICAST__ROUTE=true"]
        } else {
            &[]
        }
    });
    lab.ip("a", "link del air0");
    lab.cable("a", "b", "lan0");
    for (host, device) in [("a", "dev lan0"), ("b", "dev mesh0")] {
        lab.ip(
            host,
            "address add 192.0.2.1/24 dev lan0\nroute add default dev lan0",
        );
        for address in ["239.1.1.1", "ff05::7"] {
            let route = || {
                lab.namespace(host)
                    .ip(&format!("route get {address}"))
                    .unwrap_or_default()
            };
            wait_until(
                &format!("{host} routes {address} by {device}"),
                secs(5),
                || route().contains(device),
            );
        }
    }
}

#[test]
fn ssdp_is_carried_and_a_chatty_host_is_limited_and_told() {
    let lab = Lab::mesh("a-b-c");
    let hearer = lab.join_group("c", "239.255.255.250");
    wait_until("it leads", secs(5), || {
        group(&lab, "c", "239.255.255.250").is_some_and(|group| group["leader"] == "c")
    });
    lab.group_socket("a", "239.255.255.250")
        .stream(0..300, ms(0))
        .unwrap();
    assert!((40..100).contains(&hearer.heard().len()));
    assert!(
        lab.log("a").contains("multicast.discovery_rate"),
        "{}",
        lab.log("a")
    );
    assert!(lab.status("a")["counters"]["dropped"]["multicast_rate"].as_u64() > Some(200));
    lab.await_contact("a", "c", secs(5));
}

#[test]
fn avahi_resolves_a_name_across_three_hops() {
    let lab = Lab::mesh("a-b-c-d");
    let profile = concat!(env!("CARGO_MANIFEST_DIR"), "/../config/avahi-daemon.conf");
    let _daemons = ["a", "d"].map(|host| {
        let config = lab.path(&format!("{host}.avahi"));
        let own = format!("[server]\nhost-name=host-{host}\nenable-dbus=no");
        std::fs::write(&config, std::fs::read_to_string(profile).unwrap().replace("[server]", &own)).unwrap();
        let run = lab.path(&format!("{host}.run"));
        let start = format!(
            "mkdir {0} && mount --bind {0} /run && exec avahi-daemon --no-drop-root --no-chroot --no-rlimits -f {1}",
            run.display(),
            config.display()
        );
        lab.spawn_sh(host, &format!("unshare --mount sh -c '{start}'"), host)
    });
    // This is the question that the system's resolver puts to Avahi.
    let ask = |question: &str| {
        use std::io::{BufRead, BufReader, Write};
        let mut stream =
            std::os::unix::net::UnixStream::connect(lab.path("a.run/avahi-daemon/socket")).ok()?;
        writeln!(stream, "{question} host-d.local").ok()?;
        BufReader::new(stream)
            .lines()
            .next()?
            .ok()?
            .strip_prefix('+')?
            .split(' ')
            .next_back()?
            .parse::<IpAddr>()
            .ok()
    };
    for (question, address) in [
        ("RESOLVE-HOSTNAME-IPV4", lab.ipv4("d")),
        ("RESOLVE-HOSTNAME-IPV6", lab.ipv6("d")),
    ] {
        assert_eq!(
            wait_for("Avahi answers", secs(30), || ask(question)),
            address
        );
    }
}
