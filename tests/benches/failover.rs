//! How long a flow is out when a link in a diamond goes silent, and what the routing costs while
//! idle.

use std::thread::sleep;

use meshd_tests::peers::Peer;
use meshd_tests::{DIAMOND, Lab, median, ms, secs, wait_until};

/// Which end of the busy relay is cut in each run.
const CUTS: [&str; 3] = ["d", "s", "d"];

/// Milliseconds of silence and pings lost, with `watch` seconds allowed for recovery.
fn outage(peer: Peer, end: &str, watch: usize) -> (f64, f64) {
    let mut lab = Lab::alone(DIAMOND);
    let target = peer.start(&mut lab)["d"];
    lab.await_ping("s", target, secs(60));
    lab.pinger("s", target).stream(50, ms(100));
    let relay = lab.busiest("s", target, &["a", "b"]);
    let mut pinger = lab.pinger("s", target);
    lab.during(
        || pinger.stream(100 * (1 + watch), ms(10)),
        || {
            sleep(secs(1));
            lab.cut(&format!("{relay}-{end}"));
        },
    );
    pinger.listen(secs(1), true);
    (
        pinger.longest_silence().as_secs_f64() * 1000.0,
        pinger.lost() as f64,
    )
}

fn idle_bytes_per_second(peer: Peer) -> f64 {
    let mut lab = Lab::alone(DIAMOND);
    let target = peer.start(&mut lab)["d"];
    wait_until("the network forms", secs(60), || {
        lab.answers("s", target, ms(300))
    });
    sleep(secs(20));
    let before = lab.sent("a");
    sleep(secs(30));
    (lab.sent("a") - before) as f64 / 30.0
}

fn main() {
    println!(
        "| program | silence, ms: median (range) | ratio to meshd | pings lost | idle, B/s | ratio to meshd |"
    );
    println!("| --- | --- | --- | --- | --- | --- |");
    let mut ours = None;
    for (name, peer, watch) in [
        ("meshd", Peer::Meshd(&[]), 2),
        ("babeld, 100 ms hellos", Peer::Babeld(Some(0.1)), 4),
        ("yggdrasil", Peer::Yggdrasil { mtu: 65_535 }, 12),
        ("babeld", Peer::Babeld(None), 30),
    ] {
        let runs = CUTS.map(|end| outage(peer, end, watch));
        let silences = runs.map(|run| run.0);
        let idle = idle_bytes_per_second(peer);
        let silence = median(silences);
        let lost = median(runs.map(|run| run.1));
        let least = silences.into_iter().fold(f64::MAX, f64::min);
        let most = silences.into_iter().fold(0.0, f64::max);
        let (our_silence, our_idle) = *ours.get_or_insert((silence, idle));
        let slower = silence / our_silence;
        let louder = idle / our_idle;
        println!(
            "| {name} | {silence:.0} ({least:.0} to {most:.0}) | {slower:.0} | {lost} | {idle:.0} | {louder:.1} |"
        );
    }
}
