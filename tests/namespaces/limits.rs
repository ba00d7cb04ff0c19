//! The daemon's own sockets, at and just past their limits.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;

use meshd_tests::{Lab, ms, secs};
use serde_json::json;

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
        let connect = || {
            lab.namespace("a")
                .enter(|| Ok(TcpStream::connect(address)?))
        };
        lab.await_listener("a", address.port());
        let is_closed = |mut stream: &TcpStream| {
            stream.set_read_timeout(Some(ms(500))).unwrap();
            stream.read(&mut [0]).is_ok_and(|len| len == 0)
        };
        // One at a time, so that none waits in the kernel's backlog.
        let held: Vec<_> = (0..65)
            .map(|_| {
                connect()
                    .inspect(|_| lab.await_listener("a", address.port()))
                    .unwrap()
            })
            .collect();
        assert_eq!(
            [&held[63], &held[64]].map(is_closed),
            [false, true],
            "{address}"
        );
    }
}
