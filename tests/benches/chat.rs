//! Chat's latency, its catching up, and its speed as a room grows.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Instant;

use meshd_tests::{Lab, Process, median, ms, secs, wait_until};

fn milliseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1000.0
}

fn main() {
    let mut lab = Lab::alone("a-b-c-d-e-f").started();
    let mut follower = Process(
        lab.namespace("f")
            .spawn(lab.command("f", &["chat", "follow"]).stdout(Stdio::piped()))
            .unwrap(),
    );
    let mut lines = BufReader::new(follower.0.stdout.take().unwrap()).lines();
    std::thread::sleep(secs(5));
    let mut cross = || {
        lab.meshd("a", &["chat", "send", "general", "hello"]);
        lines.next().unwrap().unwrap();
    };
    let crossing = median((0..21).map(|_| milliseconds(&mut cross)));
    let ping = {
        let mut pinger = lab.pinger("a", lab.ipv6("f"));
        pinger.stream(21, ms(20));
        pinger.round_trips()[10].as_secs_f64() * 1000.0
    };
    println!(
        "| from starting `chat send` to `chat follow` five hops away | {crossing:.1} ms (a ping's round trip: {ping:.1} ms) |"
    );

    lab.daemons.retain(|host, _| host == "a" || host == "b");
    lab.meshd("a", &["chat", "join", "big"]);
    let speeds = |lab: &Lab| {
        [
            &["chat", "send", "big", "x"][..],
            &["chat", "log", "big", "--last", "200"],
        ]
        .map(|command| median((0..41).map(|_| milliseconds(|| drop(lab.meshd("a", command))))))
    };
    lab.chat_fill("a", "big", 10_000);
    let newcomer = milliseconds(|| {
        lab.meshd("b", &["chat", "join", "big"]);
        wait_until("the newcomer has it all", secs(60), || {
            lab.chat_count("b", "big") == 10_000
        });
    });
    println!(
        "| a newcomer gets 10,000 messages | {:.1} s |",
        newcomer / 1000.0
    );
    lab.daemons.remove("b");
    let small = speeds(&lab);
    lab.chat_fill("a", "big", 90_000);
    for ((what, small), large) in ["sending", "opening a room"]
        .into_iter()
        .zip(small)
        .zip(speeds(&lab))
    {
        println!(
            "| {what} at 10,000 and at 100,000 messages | {small:.1} ms and {large:.1} ms (ratio {:.2}) |",
            large / small
        );
    }
}
