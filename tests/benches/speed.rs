//! Throughput, round trip, packet rate, CPU and memory, beside other userspace tunnels.
//!
//! Arguments choose sections: `one-hop`, `three-hops`, `memory`. Without any, all run.

use std::net::IpAddr;
use std::thread::sleep;

use meshd_tests::peers::Peer;
use meshd_tests::{Lab, median, ms, secs, wait_for};
use serde_json::Value;

const MESHD: Peer = Peer::Meshd(&[]);
const YGGDRASIL: Peer = Peer::Yggdrasil {
    mtu: meshcore::wire::MTU as u32,
};
const RUNS: usize = 3;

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
        let reports = [(); RUNS].map(|()| self.iperf("--time 3"));
        let column = |name: &'static str| {
            reports
                .iter()
                .map(move |report| report[name].as_f64().unwrap() / 1e9)
        };
        (
            median(column("bits_per_second")),
            (cpu() - before) / column("bytes").sum::<f64>(),
        )
    }

    /// Thousands of 64-byte datagrams delivered each second, from a sender that does not hold back.
    fn small_packets(&self) -> f64 {
        median([(); RUNS].map(|()| {
            self.iperf("--udp --length 64 --bitrate 0 --time 2")["bits_per_second"]
                .as_f64()
                .unwrap()
                / 512e3
        }))
    }

    fn round_trip_us(&self) -> f64 {
        let mut pinger = self.lab.pinger("a", self.target);
        pinger.stream(500, ms(5));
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

fn one_hop() {
    println!(
        "| program | TCP, Gb/s | ratio | link offloads off, Gb/s | ratio | CPU s/GB | round trip, µs | small UDP, kpps |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- | --- |");
    let mut base = None;
    for (name, peer) in [
        ("wireguard-go", Peer::WireguardGo),
        ("nebula", Peer::Nebula),
        ("yggdrasil", YGGDRASIL),
        ("meshd", MESHD),
        (
            "meshd, ChaCha20-Poly1305",
            Peer::Meshd(&["CRYPTO__CIPHER=chacha20-poly1305"]),
        ),
        (
            "meshd, `tunnel.offloads = false`",
            Peer::Meshd(&["TUNNEL__OFFLOADS=false"]),
        ),
        ("the bare link", Peer::Bare),
    ] {
        let bench = Bench::new(peer, "a-z");
        let rtt = bench.round_trip_us();
        let (on, cpu) = bench.tcp();
        let small = bench.small_packets();
        for host in ["a", "z"] {
            bench.lab.sh(
                host,
                "ethtool -K air0 tso off gso off gro off tx-udp-segmentation off",
            );
        }
        let (off, _) = bench.tcp();
        let (base_on, base_off) = *base.get_or_insert((on, off));
        println!(
            "| {name} | {on:.2} | {:.1} | {off:.2} | {:.1} | {cpu:.1} | {rtt:.0} | {small:.0} |",
            on / base_on,
            off / base_off
        );
    }
}

fn three_hops() {
    println!(
        "| program | TCP over three hops, Gb/s | ratio | CPU s/GB | round trip, µs |\n| --- | --- | --- | --- | --- |"
    );
    let mut base = None;
    for (name, peer) in [("yggdrasil", YGGDRASIL), ("meshd", MESHD)] {
        let bench = Bench::new(peer, "a-b-c-z");
        let rtt = bench.round_trip_us();
        let (rate, cpu) = bench.tcp();
        println!(
            "| {name} | {rate:.2} | {:.1} | {cpu:.1} | {rtt:.0} |",
            rate / *base.get_or_insert(rate)
        );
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
        ("memory", memory),
    ] {
        if chosen.is_empty() || chosen.iter().any(|wanted| wanted == name) {
            section();
            println!();
        }
    }
}
