//! The daemon's own sockets, at and just past their limits.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, UdpSocket};
use std::os::unix::net::UnixStream;

use meshd_tests::{Lab, ms, secs, wait_until};
use serde_json::json;

use crate::gateways::{SITE, approve, connect_to_internet};
use crate::guests::{self, PAGE};

#[test]
fn the_control_socket_refuses_long_requests_and_makes_one_client_too_many_wait() {
    let lab = Lab::mesh("a");
    let connect = || UnixStream::connect(lab.path("a").join("control.sock")).unwrap();
    let ask = |line: String| {
        let mut stream = connect();
        stream.set_read_timeout(Some(secs(2))).unwrap();
        stream.write_all(format!("{line}\n").as_bytes()).unwrap();
        std::io::read_to_string(stream)
    };
    let status = |len: usize| format!("{}{{\"command\":\"status\"}}", " ".repeat(len - 21));
    assert!(ask(status(262_143)).unwrap().contains("ipv4"));
    assert!(
        ask(status(262_144))
            .unwrap()
            .contains("the request is too long")
    );
    let share = json!({ "share": { "room": "general", "name": "x".repeat(256), "size": 1 } });
    assert!(
        ask(json!({ "command": "chat", "request": share }).to_string())
            .unwrap()
            .contains("name is too long")
    );

    let mut held: Vec<_> = (0..127).map(|_| connect()).collect();
    assert!(ask(status(21)).is_ok());
    held.push(connect());
    assert!(ask(status(21)).is_err());
    held.clear();
    assert!(ask(status(21)).is_ok());
}

#[test]
fn the_resolver_and_the_organisers_page_close_one_connection_too_many() {
    let lab = Lab::new("a").started_with(|_| &["WEB__LISTEN=127.0.0.1:8080"]);
    for address in [
        SocketAddr::new(lab.ipv4("a"), 53),
        "127.0.0.1:8080".parse().unwrap(),
    ] {
        assert_holds(&lab, "a", "a", address, 64);
    }
}

/// `server` keeps `count` connections from `client` to `address`, and closes the next.
#[track_caller]
fn assert_holds(lab: &Lab, client: &str, server: &str, address: SocketAddr, count: usize) {
    // The firewall leads guests' calls on port 80 to the page's own.
    let port = if address.port() == 80 {
        290
    } else {
        address.port()
    };
    // One at a time, so that none waits in the kernel's backlog.
    let connect = |_| {
        let stream = lab
            .namespace(client)
            .enter(|| Ok(TcpStream::connect(address)?));
        lab.await_listener(server, port);
        stream.unwrap()
    };
    lab.await_listener(server, port);
    let held = Vec::from_iter((0..=count).map(connect));
    let is_closed = |mut stream: &TcpStream| {
        stream.set_read_timeout(Some(ms(500))).unwrap();
        stream.read(&mut [0]).is_ok_and(|len| len == 0)
    };
    let closed = [&held[count - 1], &held[count]].map(is_closed);
    assert_eq!(closed, [false, true], "{address}");
}

#[test]
fn one_member_and_one_guest_get_only_their_share_of_connections() {
    let mut lab = Lab::new("a-b phone");
    lab.cable("a", "phone", "wlan1");
    lab.enrol(&["a", "b"]);
    for host in ["a", "b"] {
        lab.launch(host);
    }
    lab.await_contact("b", "a", secs(20));
    lab.meshd("a", &["guests", "start", "--wired", "wlan1"]);
    lab.ip("phone", "address add 100.127.0.9/16 dev wlan1");
    let resolver = (lab.ipv4("a"), 53).into();
    assert_holds(&lab, "b", "a", resolver, 24);
    let speed_tests = (lab.ipv4("a"), 6378).into();
    assert_holds(&lab, "b", "a", speed_tests, 3);
    assert_holds(&lab, "phone", "a", ([100, 127, 0, 1], 53).into(), 6);
    assert_holds(&lab, "phone", "a", ([100, 127, 0, 1], 80).into(), 16);
}

#[test]
fn users_other_than_root_share_256_connections_to_the_daemon_and_never_keep_root_out() {
    let lab = Lab::mesh("a");
    let path = lab.path("a").join("control.sock");
    // Linux keeps a user id for each thread.
    let connect = |user: u32, count: usize| {
        let as_user = || {
            rustix::thread::set_thread_uid(rustix::thread::Uid::from_raw(user)).unwrap();
            Vec::from_iter((0..count).map(|_| UnixStream::connect(&path).unwrap()))
        };
        lab.during(as_user, || {})
    };
    let is_refused = |stream: &UnixStream| {
        stream.set_read_timeout(Some(ms(500))).unwrap();
        std::io::read_to_string(stream).is_ok_and(|answer| answer.contains("too many programs"))
    };
    let first = connect(60_000, 65);
    assert_eq!([&first[64], &first[63]].map(is_refused), [true, false]);
    let others = [60_001, 60_002, 60_003].map(|user| connect(user, 64));
    let late = connect(60_004, 1);
    assert_eq!([&late[0], &others[2][63]].map(is_refused), [true, false]);
    assert_eq!(lab.json("a", "status")["name"], "a");
}

#[test]
fn a_63rd_device_and_a_picture_of_over_a_mebibyte_are_refused() {
    let lab = Lab::mesh("a");
    let add = |number: usize| {
        let name = format!("phone{number}");
        lab.try_meshd("a", &["device", "add", &name, "--endpoint", "192.0.2.1"])
    };
    (1..=62).for_each(|number| _ = add(number).unwrap());
    assert!(add(63).unwrap_err().to_string().contains("62 devices"));
    assert_eq!(lab.column("a", "device list", "name").len(), 62);

    let web = lab.json("a", "web");
    let token = format!("Authorization: Bearer {}", web["token"].as_str().unwrap());
    // The body is a JSON string, with two quotes. One that is read whole is found to be no picture.
    let statuses = [1 << 20, (1 << 20) + 1].map(|len: usize| {
        let body = Some(json!("x".repeat(len - 2)));
        let answer = lab.http("a", "127.0.0.1:8080", "/api/site/picture", &[&token], body);
        answer.unwrap().status
    });
    assert_eq!(statuses, [422, 413]);
}

/// Sends `count` queries at once, for names that start with the host's.
fn ask_at_once(lab: &Lab, host: &str, server: IpAddr, count: u8) {
    let socket = lab
        .namespace(host)
        .enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?));
    let socket = socket.unwrap();
    for number in 0..count {
        let header = [0, number, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
        let query = [
            &header,
            &[1][..],
            host.as_bytes(),
            b"\x04test\0\0\x01\0\x01",
        ]
        .concat();
        socket.send_to(&query, (server, 53)).unwrap();
    }
}

#[test]
fn a_gateway_passes_on_48_queries_of_one_member_and_128_of_all_until_they_time_out() {
    let mut lab = Lab::new("g-a g-b g-c net");
    connect_to_internet(&lab, "g", "198.51.100");
    let silent = lab
        .namespace("net")
        .enter(|| Ok(UdpSocket::bind((SITE, 53))?));
    let silent = silent.unwrap();
    silent.set_read_timeout(Some(ms(700))).unwrap();
    lab.enrol(&["g", "a", "b", "c"]);
    lab.launch_as("g", &["GATEWAY__UPLINK=true", "DNS__UPSTREAM=203.0.113.7"]);
    approve(&lab, "g", "g");
    for host in ["a", "b", "c"] {
        lab.launch(host);
        lab.await_contact(host, "g", secs(20));
    }
    let server = lab.ipv4("g");
    let passed_on = || {
        let mut query = [0; 64];
        let mut counts = [0; 3];
        while silent.recv(&mut query).is_ok() {
            counts[usize::from(query[13] - b'a')] += 1;
        }
        counts
    };
    ask_at_once(&lab, "a", server, 60);
    assert_eq!(passed_on(), [48, 0, 0]);
    ask_at_once(&lab, "b", server, 60);
    ask_at_once(&lab, "c", server, 60);
    let [_, b, c] = passed_on();
    assert!(b + c == 128 - 48 && b.max(c) <= 48, "{b} and {c}");
    wait_until("there is room again", secs(20), || {
        ask_at_once(&lab, "a", server, 1);
        passed_on() == [1, 0, 0]
    });
}

/// Signs in from the phone's current address, and returns the header to send from then on.
fn sign_in(lab: &Lab, nickname: &str) -> String {
    let body = Some(json!({ "nickname": nickname }));
    let reply = lab.http("phone", PAGE, "/api/me", &[], body).unwrap();
    reply.cookie_header()
}

#[test]
fn a_poll_of_over_128_kib_and_a_65th_wait_for_a_file_are_refused() {
    let mut lab = Lab::new("office-gate phone");
    guests::plug_phone(&lab, "gate", "phone");
    guests::start(&mut lab, &["office", "gate"], &["gate"]);
    guests::await_page(&lab, "phone");
    let cookie = sign_in(&lab, "Lee");
    let poll = |len: usize| {
        let padding = " ".repeat(len - json!({ "padding": "" }).to_string().len());
        let body = Some(json!({ "padding": padding }));
        let reply = lab.http("phone", PAGE, "/api/updates", &[&cookie], body);
        reply.unwrap().status
    };
    assert_eq!([128 << 10, (128 << 10) + 1].map(poll), [200, 413]);

    let file = lab.path("map.txt");
    std::fs::write(&file, "north is up").unwrap();
    lab.meshd("office", &["chat", "join", "guests"]);
    let offer = lab.meshd(
        "office",
        &["chat", "share", "guests", file.to_str().unwrap()],
    );
    wait_until("the offer is there", secs(30), || {
        lab.chat_count("gate", "guests") == 1
    });
    lab.daemons.remove("office");
    // One address may hold only 16 connections, so five addresses open 13 each.
    let mut waits = Vec::new();
    for number in 21..26 {
        let address = format!("192.168.76.{number}");
        let route = format!("route replace 192.168.76.1 dev wlan1 src {address}");
        lab.ip(
            "phone",
            &format!("addr add {address}/22 dev wlan1\n{route}"),
        );
        let cookie = sign_in(&lab, &format!("Guest {number}"));
        let request = format!(
            "GET /api/file?id={} HTTP/1.1\r\nHost: {PAGE}\r\n{cookie}\r\n\r\n",
            offer.trim()
        );
        let connect = || {
            lab.namespace("phone")
                .enter(|| Ok(TcpStream::connect(PAGE)?))
        };
        waits.extend((0..13).map(|_| (connect().unwrap(), request.clone())));
    }
    for (stream, request) in &mut waits {
        stream.write_all(request.as_bytes()).unwrap();
    }
    let status = |(stream, _): &mut (TcpStream, String)| {
        let mut line = [0; "HTTP/1.1 200".len()];
        stream.set_read_timeout(Some(secs(60))).unwrap();
        stream.read_exact(&mut line).unwrap();
        String::from_utf8_lossy(&line[9..]).into_owned()
    };
    let mut statuses = Vec::from_iter(waits.iter_mut().map(status));
    statuses.sort();
    assert_eq!(statuses, [vec!["429"], vec!["502"; 64]].concat());
}
