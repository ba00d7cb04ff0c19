//! What a relay writes to its card: the sectors that reach the device, with ext4's journal.

use std::thread::sleep;
use std::time::Instant;

use meshd_tests::traffic::Transfer;
use meshd_tests::{Card, Lab, ms, secs};
use serde_json::json;

const PHASE_S: u64 = 120;

fn main() {
    let mut lab = Lab::alone("a-relay-b phone");
    let card = Card::new(lab.path("relay"), 256, "noatime");
    let members = ["a", "relay", "b"];
    lab.enrol(&members);
    for host in members {
        lab.launch_as(host, &[]);
    }
    sleep(secs(40));
    // An argument chooses the phases that mention it.
    let chosen = std::env::args().skip(1).find(|word| !word.starts_with('-'));
    let phase = |what: &str, work: &dyn Fn()| {
        if chosen.as_ref().is_some_and(|word| !what.contains(word)) {
            return;
        }
        let (written, logged, start) = (card.written(), lab.log("relay").len(), Instant::now());
        work();
        println!(
            "| {what}, {} s | {} | {} |",
            start.elapsed().as_secs(),
            (card.written() - written) / 1024,
            lab.log("relay").len() - logged
        );
    };
    println!("| the relay | state, KiB | log, bytes |");
    phase("is idle", &|| sleep(secs(PHASE_S)));
    phase("carries a TCP stream at full speed", &|| {
        Transfer::connect(&lab, "a", "b", lab.ipv6("b")).run(secs(PHASE_S));
    });
    phase("loses and regains a neighbour every 20 s", &|| {
        for _ in 0..PHASE_S / 20 {
            lab.cut("relay-b");
            lab.pinger("a", lab.ipv6("b")).stream(15, secs(1));
            lab.connect("relay-b");
            sleep(secs(5));
        }
    });
    phase("stores a chat message each second", &|| {
        for _ in 0..PHASE_S {
            lab.meshd(
                "a",
                &["chat", "send", "general", "The gate needs more tickets."],
            );
            sleep(secs(1));
        }
    });
    lab.cable("relay", "phone", "wlan1");
    lab.ip("phone", "addr add 100.127.0.9/16 dev wlan1");
    lab.meshd("relay", &["guests", "start", "--wired", "wlan1"]);
    phase("has a guest who takes ten nicknames a second", &|| {
        for number in 0..10 * PHASE_S {
            let body = json!({ "nickname": format!("kim {number}") });
            let reply = lab.http("phone", "100.127.0.1:80", "/api/me", &[], Some(body));
            assert_eq!(reply.unwrap().status, 200);
            sleep(ms(100));
        }
    });
}
