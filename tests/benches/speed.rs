//! Throughput, round trip, packet rate, CPU and memory, beside other userspace tunnels.
//!
//! Arguments choose sections: `one-hop`, `three-hops`, `relay`, `memory`. Without any, all run.

use std::net::IpAddr;
use std::thread::sleep;

use meshd_tests::peers::Peer;
use meshd_tests::{Lab, median, ms, secs, wait_for};
use serde_json::Value;

const MESHD: Peer = Peer::Meshd(&[]);
const YGGDRASIL: Peer = Peer::Yggdrasil {
    mtu: meshcore::wire::MTU as u32,
};
/// Each program runs once a round, so that a slow minute of the machine's falls on all of them.
const ROUNDS: usize = 7;

/// A running network and the two hosts at its ends.
struct Bench {
    lab: Lab,
    target: IpAddr,
}

impl Bench {
    fn new(peer: Peer, links: &str) -> Self {
        let mut lab = Lab::alone(links);
        let target = peer.start(&mut lab)["z"];
        lab.await_ping("a", target, secs(60));
        Self { lab, target }
    }

    /// What iperf3's server received.
    fn iperf(&self, flags: &str) -> Value {
        let _server = self.lab.spawn_sh("z", "iperf3 --server --one-off", "iperf");
        wait_for("iperf3 runs", secs(30), || {
            let report = self
                .lab
                .try_sh(
                    "a",
                    &format!("iperf3 --json --client {} {flags}", self.target),
                )
                .ok()?;
            Some(
                serde_json::from_str::<Value>(&report).ok()?["end"]
                    .get("sum_received")?
                    .clone(),
            )
        })
    }

    /// Gb/s of one TCP stream, and the daemons' CPU seconds for each gigabyte.
    fn tcp(&self) -> (f64, f64) {
        let cpu = || {
            self.lab
                .daemons
                .values()
                .map(|daemon| daemon.cpu_seconds())
                .sum::<f64>()
        };
        let before = cpu();
        let report = self.iperf("--time 2");
        let billions = |name: &str| report[name].as_f64().unwrap() / 1e9;
        (
            billions("bits_per_second"),
            (cpu() - before) / billions("bytes"),
        )
    }

    /// Thousands of 64-byte datagrams delivered each second, from a sender that does not hold back.
    fn small_packets(&self) -> f64 {
        let report = self.iperf("--udp --length 64 --bitrate 0 --time 1");
        report["bits_per_second"].as_f64().unwrap() / 512e3
    }

    fn round_trip_us(&self) -> f64 {
        let mut pinger = self.lab.pinger("a", self.target);
        pinger.stream(100, ms(5));
        median(
            pinger
                .round_trips()
                .iter()
                .map(|rtt| rtt.as_secs_f64() * 1e6),
        )
    }

    fn resident_mib(&self) -> f64 {
        self.lab
            .daemons
            .values()
            .map(|daemon| daemon.resident_mib())
            .fold(0.0, f64::max)
    }
}

/// What one program did in each round.
struct Row<const COLUMNS: usize> {
    name: &'static str,
    rounds: Vec<[f64; COLUMNS]>,
}

impl<const COLUMNS: usize> Row<COLUMNS> {
    fn medians(&self) -> [f64; COLUMNS] {
        std::array::from_fn(|column| median(self.rounds.iter().map(|round| round[column])))
    }

    /// The median and the range of a column's ratios to `base` in the same round.
    fn ratio(&self, base: &Self, column: usize) -> String {
        let pairs = self.rounds.iter().zip(&base.rounds);
        let mut ratios = Vec::from_iter(pairs.map(|(ours, base)| ours[column] / base[column]));
        ratios.sort_by(f64::total_cmp);
        let [least, middle, most] = [0, ROUNDS / 2, ROUNDS - 1].map(|place| ratios[place]);
        format!("{middle:.1} ({least:.1} to {most:.1})")
    }
}

fn interleave<const COLUMNS: usize>(
    peers: &[(&'static str, Peer)],
    links: &str,
    measure: impl Fn(&Bench) -> [f64; COLUMNS],
) -> Vec<Row<COLUMNS>> {
    let mut rows = Vec::from_iter(peers.iter().map(|&(name, _)| Row {
        name,
        rounds: Vec::new(),
    }));
    for _ in 0..ROUNDS {
        for (row, &(_, peer)) in rows.iter_mut().zip(peers) {
            row.rounds.push(measure(&Bench::new(peer, links)));
        }
    }
    rows
}

fn one_hop() {
    let peers = [
        ("wireguard-go", Peer::WireguardGo),
        ("meshd", MESHD),
        (
            "meshd, ChaCha20-Poly1305",
            Peer::Meshd(&["CRYPTO__CIPHER=chacha20-poly1305"]),
        ),
        (
            "meshd, `tunnel.offloads = false`",
            Peer::Meshd(&["TUNNEL__OFFLOADS=false"]),
        ),
        ("nebula", Peer::Nebula),
        ("yggdrasil", YGGDRASIL),
        ("the bare link", Peer::Bare),
    ];
    let rows = interleave(&peers, "a-z", |bench| {
        let round_trip = bench.round_trip_us();
        let (on, cpu) = bench.tcp();
        let small = bench.small_packets();
        for host in ["a", "z"] {
            bench.lab.sh(
                host,
                "ethtool -K air0 tso off gso off gro off tx-udp-segmentation off",
            );
        }
        [on, bench.tcp().0, small, cpu, round_trip]
    });
    println!(
        "| program | TCP, Gb/s | ratio | link offloads off, Gb/s | ratio | small UDP, kpps | ratio | CPU s/GB | round trip, µs |"
    );
    println!("|{}", " --- |".repeat(9));
    for row in &rows {
        let [on, off, small, cpu, round_trip] = row.medians();
        let [on_ratio, off_ratio, small_ratio] =
            [0, 1, 2].map(|column| row.ratio(&rows[0], column));
        println!(
            "| {} | {on:.2} | {on_ratio} | {off:.2} | {off_ratio} | {small:.0} | {small_ratio} | {cpu:.1} | {round_trip:.0} |",
            row.name
        );
    }
}

fn three_hops() {
    let peers = [("yggdrasil", YGGDRASIL), ("meshd", MESHD)];
    let rows = interleave(&peers, "a-b-c-z", |bench| {
        let round_trip = bench.round_trip_us();
        let (rate, cpu) = bench.tcp();
        [rate, cpu, round_trip]
    });
    println!(
        "| program | TCP over three hops, Gb/s | ratio | CPU s/GB | round trip, µs |\n| --- | --- | --- | --- | --- |"
    );
    for row in &rows {
        let [rate, cpu, round_trip] = row.medians();
        let ratio = row.ratio(&rows[0], 0);
        println!(
            "| {} | {rate:.2} | {ratio} | {cpu:.1} | {round_trip:.0} |",
            row.name
        );
    }
}

/// Where `perf` finds the first relay of three hops while it carries a TCP stream.
fn relay() {
    const PARTS: [&str; 4] = [
        "the kernel",
        "the cipher",
        "the C library, mostly copying",
        "meshd's own code",
    ];
    let part_of = |sample: &str| {
        let has = |words: &[&str]| words.iter().any(|word| sample.contains(word));
        let tests = [
            has(&["[kernel"]),
            has(&[" ring::", "<ring::", " ring_core"]),
            has(&["libc.so"]),
            true,
        ];
        tests.iter().position(|&holds| holds)
    };
    let rows = interleave(&[("meshd", MESHD)], "a-b-c-z", |bench| {
        let file = bench.lab.path("perf.data").display().to_string();
        let process = bench.lab.daemons["b"].0.id();
        let record = format!("perf record --quiet --output {file} --pid {process} -- sleep 2");
        bench
            .lab
            .during(|| bench.lab.sh("b", &record), || _ = bench.tcp());
        let samples = bench.lab.sh(
            "b",
            &format!("perf script --input {file} --fields ip,sym,dso"),
        );
        let count = |part| {
            samples
                .lines()
                .filter(|sample| part_of(sample) == Some(part))
                .count()
        };
        [0, 1, 2, 3].map(|part| 100.0 * count(part) as f64 / samples.lines().count() as f64)
    });
    println!("| a relay's time in | % |\n| --- | --- |");
    for (part, share) in PARTS.iter().zip(rows[0].medians()) {
        println!("| {part} | {share:.0} |");
    }
}

fn memory() {
    println!(
        "| program | idle, MiB | after 4 s of load | after 40 s more |\n| --- | --- | --- | --- |"
    );
    for (name, peer, links) in [
        ("wireguard-go", Peer::WireguardGo, "a-z"),
        ("meshd", MESHD, "a-z"),
        ("meshd, three hops", MESHD, "a-b-c-z"),
    ] {
        let bench = Bench::new(peer, links);
        sleep(secs(3));
        let idle = bench.resident_mib();
        let [short, long] = [4, 40].map(|seconds| {
            bench.iperf(&format!("--parallel 4 --time {seconds}"));
            bench.resident_mib()
        });
        println!("| {name} | {idle:.1} | {short:.1} | {long:.1} |");
    }
}

fn main() {
    let chosen: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    for (name, section) in [
        ("one-hop", one_hop as fn()),
        ("three-hops", three_hops),
        ("relay", relay),
        ("memory", memory),
    ] {
        if chosen.is_empty() || chosen.iter().any(|wanted| wanted == name) {
            section();
            println!();
        }
    }
}
