//! Chat among 30 daemons on slow links that fade, beside a call.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use meshcore::Random;
use meshd_tests::{Lab, Process, ms, secs, wait_until};

const COLUMNS: usize = 6;
const HOSTS: usize = 30;
const MESSAGES: usize = 80;
const HISTORY: usize = 3000;
const FILE_BYTES: usize = 2_000_000;
/// Each host's rate.
const SHAPER: &str = "tc qdisc add dev air0 root tbf rate 2mbit burst 4kb latency 200ms";
/// How far the mean signal is above the edge of the range: along the grid, and across a diagonal.
const MARGINS_DB: [f64; 2] = [6.0, 1.0];
const SHADOWING_DB: f64 = 4.0;
const SHADOWING_MEMORY: Duration = Duration::from_secs(5);
const FADE_STEP: Duration = Duration::from_millis(500);
/// A radio tries a unicast several times, and a broadcast once.
const UNICAST_TRIES: i32 = 4;
/// Twice what a call may take one way.
const LATE_ROUND_TRIP: Duration = Duration::from_millis(300);

fn name(host: usize) -> String {
    format!("n{host}")
}

struct Link {
    ends: [usize; 2],
    margin_db: f64,
    shadowing_db: f64,
}

fn grid() -> Vec<Link> {
    let pairs = (0..HOSTS).flat_map(|a| (0..a).map(move |b| [a, b]));
    let link = |[a, b]: [usize; 2]| {
        let across = (a % COLUMNS).abs_diff(b % COLUMNS);
        let down = a / COLUMNS - b / COLUMNS;
        (across.max(down) == 1).then(|| Link {
            ends: [a, b],
            margin_db: MARGINS_DB[across + down - 1],
            shadowing_db: 0.0,
        })
    };
    pairs.filter_map(link).collect()
}

/// Lets each link's shadowing drift, and its loss follow, until `stop`.
fn fade(lab: &Lab, stop: &AtomicBool) {
    let mut links = grid();
    let mut random = Random::insecure(1);
    let kept = (-FADE_STEP.div_duration_f64(SHADOWING_MEMORY)).exp();
    while !stop.load(Ordering::Relaxed) {
        let mut script = String::from("flush chain bridge air loss\n");
        for link in &mut links {
            let normal = (0..12).map(|_| random.fraction()).sum::<f64>() - 6.0;
            link.shadowing_db =
                kept * link.shadowing_db + (1.0 - kept * kept).sqrt() * SHADOWING_DB * normal;
            let loss = 1.0 / (1.0 + (0.6 * (link.margin_db + link.shadowing_db)).exp());
            let [a, b] = link.ends.map(|host| lab.port(&name(host)));
            for (from, to) in [(&a, &b), (&b, &a)] {
                for (test, loss) in [("==", loss), ("!=", loss.powi(UNICAST_TRIES))] {
                    let chance = (1000.0 * loss).min(999.0) as u32;
                    let frames =
                        format!("iifname {from} oifname {to} ether daddr {test} 33:33:6d:65:73:68");
                    script.extend((chance > 0).then(|| {
                        format!("add rule bridge air loss {frames} numgen random mod 1000 < {chance} drop\n")
                    }));
                }
            }
        }
        lab.nft(&script);
        sleep(FADE_STEP);
    }
}

/// Runs `work` beside a call between opposite corners, and prints how the call fared.
fn beside_a_call(lab: &Lab, what: &str, work: impl FnOnce() + Send) {
    let mut call = lab.pinger(&name(0), lab.ipv6(&name(HOSTS - 1)));
    call.size = 160;
    let began = Instant::now();
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            call.send();
            call.listen(ms(20), false);
        }
    });
    let took = began.elapsed().as_secs_f64();
    call.listen(secs(1), false);
    let in_time = call
        .round_trips()
        .iter()
        .filter(|&&round_trip| round_trip <= LATE_ROUND_TRIP)
        .count();
    let percent = 100.0 * (call.sent() - in_time) as f64 / call.sent() as f64;
    println!("| the call beside {what} ({took:.0} s) | {percent:.2} % lost or late |");
}

/// Has random hosts say something twice a second, and prints how long it took to reach the room.
fn converse(lab: &Lab) {
    let arrivals = Mutex::new(BTreeMap::<String, Vec<Instant>>::new());
    let mut said = Vec::new();
    std::thread::scope(|scope| {
        let mut followers = Vec::new();
        for host in &lab.hosts {
            let mut follow = lab.command(host, &["chat", "follow", "general", "--json"]);
            let mut follower = Process(
                lab.namespace(host)
                    .spawn(follow.stdout(Stdio::piped()))
                    .unwrap(),
            );
            let lines = BufReader::new(follower.0.stdout.take().unwrap()).lines();
            let arrivals = &arrivals;
            scope.spawn(move || {
                for line in lines.map_while(Result::ok) {
                    let entry: serde_json::Value = serde_json::from_str(&line).unwrap();
                    let text = entry["text"].as_str().unwrap().to_owned();
                    arrivals
                        .lock()
                        .unwrap()
                        .entry(text)
                        .or_default()
                        .push(Instant::now());
                }
            });
            followers.push(follower);
        }
        sleep(secs(2));
        let mut random = Random::insecure(2);
        for number in 0..MESSAGES {
            let text = format!("message {number}: the second gate opens in ten minutes");
            said.push((text.clone(), Instant::now()));
            lab.meshd(
                &name(random.below(HOSTS)),
                &["chat", "send", "general", &text],
            );
            sleep(random.up_to(secs(1)));
        }
        sleep(secs(12));
    });
    let arrivals = arrivals.into_inner().unwrap();
    for (share, hosts) in [("95 %", (HOSTS * 95).div_ceil(100)), ("all", HOSTS)] {
        let took = |(text, at): &(String, Instant)| {
            Some((*arrivals.get(text)?.get(hosts - 1)? - *at).as_secs_f64())
        };
        let mut times: Vec<_> = said
            .iter()
            .map(|message| took(message).unwrap_or(f64::INFINITY))
            .collect();
        times.sort_by(f64::total_cmp);
        let [median, high, worst] =
            [50, 95, 100].map(|percent| times[(MESSAGES - 1) * percent / 100]);
        println!(
            "| a message reaches {share} of the room | median {median:.2} s, 95th percentile {high:.2} s, longest {worst:.2} s |"
        );
    }
}

fn main() {
    let links: Vec<_> = grid()
        .iter()
        .map(|link| link.ends.map(name).join("-"))
        .collect();
    let lab = Lab::alone(&links.join(" ")).started();
    let first = name(0);
    let last = name(HOSTS - 1);
    let stop = AtomicBool::new(false);
    lab.meshd(&first, &["chat", "join", "big"]);
    lab.chat_fill(&first, "big", HISTORY);
    let mut content = vec![0; FILE_BYTES];
    let file = lab.path("plan.bin");
    Random::insecure(3).fill(&mut content);
    std::fs::write(&file, content).unwrap();
    let offer =
        lab.meshd(&first, &["chat", "share", "big", file.to_str().unwrap()])[..10].to_owned();
    for host in lab.hosts.iter() {
        lab.sh(host, SHAPER);
    }
    let measure = || {
        sleep(secs(20));
        lab.await_contact(&first, &last, secs(30));
        beside_a_call(&lab, "nothing", || sleep(secs(20)));
        beside_a_call(&lab, "the conversation", || converse(&lab));
        beside_a_call(&lab, "a newcomer's catching up", || {
            lab.meshd(&last, &["chat", "join", "big"]);
            wait_until("the newcomer has it all", secs(200), || {
                lab.chat_count(&last, "big") > HISTORY as u64
            });
        });
        beside_a_call(&lab, "a file's fetching", || {
            lab.meshd(
                &last,
                &[
                    "chat",
                    "fetch",
                    &offer,
                    "--output",
                    lab.path("fetched.bin").to_str().unwrap(),
                ],
            );
        });
    };
    std::thread::scope(|scope| {
        scope.spawn(|| fade(&lab, &stop));
        let measured = scope.spawn(measure).join();
        stop.store(true, Ordering::Relaxed);
        measured.unwrap();
    });
}
