//! The daemon's own sockets, at and just past their limits.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, UdpSocket};
use std::os::unix::net::UnixStream;

use meshd_tests::{Lab, ms, secs, wait_until};
use serde_json::json;

use crate::gateways::{SITE, approve, connect_to_internet};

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
    // One at a time, so that none waits in the kernel's backlog.
    let connect = |_| {
        let stream = lab
            .namespace(client)
            .enter(|| Ok(TcpStream::connect(address)?));
        lab.await_listener(server, address.port());
        stream.unwrap()
    };
    lab.await_listener(server, address.port());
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
