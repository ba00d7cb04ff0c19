//! An urgent announcement reaches every reader.

use std::io::{Read, Write};
use std::net::TcpListener;

use super::*;

#[test]
fn an_urgent_announcement_outlasts_an_ordinary_one_a_cut_a_restart_and_the_nickname_form() {
    let mut lab = field(&[]);
    let phone = &mut phone(&lab);
    phone.write("#nickname", "Ki");
    let office = &mut crew(&lab, "office");

    lab.cut("bar-gate");
    office.tap("#open-menu");
    office.tap(".do-announce");
    office.write("#announcement", "Evacuate by the north gate");
    office.tap("#is-urgent");
    office.tap(".do-cancel");
    assert_eq!(lab.chat_count("office", "general"), 0);
    office.tap("#open-menu");
    office.tap(".do-announce");
    office.photograph("chat-announce");
    office.double_click("dialog .main");
    office.await_text(".have", "2 of 3 hosts have it: bar, office", secs(40));
    assert_eq!(office.texts(".lack"), ["Not known to have it: gate"]);
    office.photograph("chat-announced");
    lab.meshd("office", &["chat", "announce", "Buses leave at ten"]);
    assert_eq!(
        lab.column("office", "chat log general", "announcement"),
        ["urgent", "ordinary"]
    );

    lab.connect("bar-gate");
    phone.await_in_view("#pinned.severe", "Evacuate", secs(60));
    phone.review_phone("chat-urgent-welcome");
    phone.enter("#nickname", "m");
    phone.await_text("#room-title", "guests", secs(10));
    phone.reload();
    phone.await_text("#room-title", "guests", secs(10));
    phone.await_in_view("#pinned.severe", "Evacuate", secs(10));
    phone.tap("#pinned button");
    phone.await_text("#pinned", "Buses", secs(20));
    phone.tap("#pinned button");
    phone.await_text(".announced", "Evacuate", secs(10));
    phone.review_phone("chat-announcements");
    assert!(phone.texts(".have, .do-unpin").is_empty());
    office.await_true("!document.querySelector('.lack')", secs(40));
    office.tap(".announced:last-child .do-unpin");
    office.await_true("!document.title.includes('Urgent')", secs(10));
    office.tap("#close-dialog");
    assert_eq!(
        lab.json("office", "chat announcements")[1]["hosts"]["have"],
        json!(["bar", "gate", "office"])
    );

    lab.shut_down("office");
    let stolen = take_the_port(&lab);
    lab.launch("office");
    lab.status("office");
    lab.meshd("office", &["chat", "announce", "--urgent", "Storm"]);
    office.await_text("#pinned.severe", "Storm", secs(30));
    let status = |token: &str| {
        let header = format!("Authorization: Bearer {token}");
        lab.http("office", "127.0.0.1:8080", "/api/rooms", &[&header], None)
            .unwrap()
            .status
    };
    let stored = office.eval("Object.values({ ...sessionStorage, ...localStorage })");
    let ours = office.eval("sessionStorage.token");
    assert_eq!(status(ours.as_str().unwrap()), 200);
    assert!(stolen.iter().all(|token| status(token) == 401));
    let is_key =
        |value: &&serde_json::Value| **value != ours && value.as_str().unwrap().len() == 32;
    assert_eq!(stored.as_array().unwrap().iter().find(is_key), None);
    lab.meshd("office", &["web", "--renew"]);
    office.reload();
    office.await_text("#link-trouble", "lost its access", secs(20));
}

/// Answers in the daemon's place, and returns the tokens that the page sends.
fn take_the_port(lab: &Lab) -> Vec<String> {
    let listener = lab
        .namespace("office")
        .enter(|| Ok(TcpListener::bind("127.0.0.1:8080")?))
        .unwrap();
    listener.set_nonblocking(true).unwrap();
    let mut tokens = Vec::new();
    wait_until("the page calls", secs(30), || {
        if let Ok((mut stream, _)) = listener.accept() {
            let mut head = [0; 4096];
            stream.set_read_timeout(Some(secs(1))).unwrap();
            let length = stream.read(&mut head).unwrap_or(0);
            let head = String::from_utf8_lossy(&head[..length]);
            tokens.extend(
                head.split_once("Bearer ")
                    .map(|(_, rest)| rest[..32].to_owned()),
            );
            let nonce = "0".repeat(32);
            write!(stream, "HTTP/1.1 401 No\r\nMeshd-Nonce: {nonce}\r\nMeshd-Key: {nonce}\r\nContent-Length: 0\r\n\r\n").ok();
        }
        tokens.len() >= 2
    });
    tokens
}
