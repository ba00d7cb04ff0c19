//! A whole event: thirty daemons, every kind of traffic, and every kind of fault at once.
//!
//! `SOAK_SECONDS` (30) and `SOAK_SEED` (1) set its length and its faults. `--nocapture` shows the
//! figures.

mod faults;
mod stream;

use std::collections::BTreeSet;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use meshcore::Random;
use meshd_tests::traffic::Transfer;
use meshd_tests::{Lab, median, ms, secs, wait_for, wait_until};

use self::faults::Grid;
use self::stream::{Receiver, Stream};

const COLUMNS: usize = 6;
const HOSTS: usize = 30;
/// The ends of the streams, which are never killed, and so show what a long run does to memory. The
/// first is the authority.
const STEADY: [usize; 7] = [0, 29, 5, 24, 14, 15, 9];
const REVOKED: usize = 21;
const GROUP: &str = "239.7.7.7";
const SETTINGS: &[&str] = &["CRYPTO__REKEY_SECONDS=15"];

fn name(host: usize) -> String {
    format!("h{host}")
}

fn setting(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |value| value.parse().unwrap())
}

/// What one daemon holds.
#[derive(Clone, Copy, Debug)]
struct Usage {
    mib: f64,
    descriptors: f64,
}

struct Event {
    grid: Grid,
    random: Random,
    /// The chat messages that a daemon took.
    accepted: Vec<String>,
    /// The usage of each steady host, every second or so.
    samples: Vec<[Usage; STEADY.len()]>,
}

impl Event {
    fn say(&mut self, host: usize) {
        let text = format!("{} from {}", self.random.u32(), name(host));
        if self
            .grid
            .lab
            .try_meshd(&name(host), &["chat", "send", "general", &text])
            .is_ok()
        {
            self.accepted.push(text);
        }
    }

    fn watch(&mut self) {
        let daemons = &mut self.grid.lab.daemons;
        for (host, daemon) in daemons.iter_mut() {
            assert_eq!(daemon.0.try_wait().unwrap(), None, "{host} has crashed");
        }
        self.samples.push(STEADY.map(|host| {
            let daemon = &daemons[&name(host)];
            Usage {
                mib: daemon.resident_mib(),
                descriptors: daemon.descriptors() as f64,
            }
        }));
    }

    fn run(&mut self, span: Duration) {
        let start = Instant::now();
        let mut revocation = Some(start + span / 2);
        while start.elapsed() < span {
            self.grid.repair(Instant::now());
            self.grid.inject_fault(&mut self.random);
            let speaker = (REVOKED + 1 + self.random.below(HOSTS - 1)) % HOSTS;
            self.say(speaker);
            if revocation.take_if(|at| *at <= Instant::now()).is_some() {
                self.grid.revoke(REVOKED);
            }
            self.watch();
            // This sets the pace of the faults, and waits for nothing.
            std::thread::sleep(ms(500) + self.random.up_to(secs(1)));
        }
        self.grid.repair(Instant::now() + secs(60));
    }

    /// The median usage of each steady host in one quarter of the run.
    fn quarter(&self, number: usize) -> [Usage; STEADY.len()] {
        let count = self.samples.len();
        let samples = &self.samples[count * (number - 1) / 4..count * number / 4];
        std::array::from_fn(|host| Usage {
            mib: median(samples.iter().map(|sample| sample[host].mib)),
            descriptors: median(samples.iter().map(|sample| sample[host].descriptors)),
        })
    }

    #[track_caller]
    fn assert_nothing_leaked(&self) {
        let early = self.quarter(2);
        let late = self.quarter(4);
        println!("second quarter: {early:.1?}\nlast quarter:   {late:.1?}");
        for (early, late) in early.iter().zip(&late) {
            assert!(late.mib < early.mib + 4.0 && late.descriptors <= early.descriptors + 2.0);
        }
    }

    #[track_caller]
    fn assert_members_agree(&self) {
        let lab = &self.grid.lab;
        let start = Instant::now();
        let members: Vec<_> = (0..HOSTS)
            .filter(|&host| host != REVOKED)
            .map(name)
            .collect();
        for host in &members {
            lab.await_members(host, HOSTS - 1);
            wait_until(&format!("{host} has every message"), secs(120), || {
                lab.chat_count(host, "general") >= self.accepted.len() as u64
            });
            assert!(!lab.log(host).contains("panicked"));
        }
        let log = wait_for("the logs are the same", secs(30), || {
            let logs: BTreeSet<_> = members
                .iter()
                .map(|host| lab.chat_log(host, "general"))
                .collect();
            logs.first().cloned().filter(|_| logs.len() == 1)
        });
        println!(
            "{} messages, the same everywhere {:.0?} after the streams ended",
            log.len(),
            start.elapsed()
        );
        assert_eq!(log.len(), self.accepted.len());
        assert_eq!(
            BTreeSet::from_iter(&log),
            BTreeSet::from_iter(&self.accepted)
        );
    }
}

fn call(lab: &Lab, from: usize, to: usize) -> Stream {
    let [socket, callee] = [from, to].map(name).map(|host| {
        let address = lab.ipv4(&host);
        lab.namespace(&host)
            .enter(|| Ok(UdpSocket::bind((address, 0))?))
            .unwrap()
    });
    Stream {
        host: from,
        socket,
        to: callee.local_addr().unwrap(),
        every: ms(20),
        receivers: vec![Receiver::new(to, callee)],
    }
}

fn announcement(lab: &Lab, from: usize, listeners: [usize; 4]) -> Stream {
    let join = |host| Receiver::new(host, lab.join_group(&name(host), GROUP).socket);
    Stream {
        host: from,
        receivers: listeners.map(join).into(),
        socket: lab.group_socket(&name(from), GROUP).socket,
        to: SocketAddr::new(GROUP.parse().unwrap(), 5007),
        every: ms(50),
    }
}

#[test]
fn nothing_is_corrupted_duplicated_lost_or_leaked() {
    let span = secs(setting("SOAK_SECONDS", 30));
    let seed = setting("SOAK_SEED", 1);
    let grid = Grid::start();
    let lab = &grid.lab;
    let [office, gate, bar, camp, stage, desk, hill] = STEADY;
    lab.await_contact(&name(office), &name(gate), secs(20));
    let transfers = [
        Transfer::connect(lab, &name(office), &name(gate), lab.ipv4(&name(gate))),
        Transfer::connect(lab, &name(bar), &name(camp), lab.ipv6(&name(camp))),
    ];
    let streams = [
        call(lab, camp, hill),
        announcement(lab, stage, [office, gate, bar, desk]),
    ];
    let partitions = &grid.partitions.clone();

    let mut event = Event {
        grid,
        random: Random::insecure(seed),
        accepted: Vec::new(),
        samples: Vec::new(),
    };
    event.say(REVOKED);
    wait_until("the host to be revoked has been heard", secs(30), || {
        event.grid.lab.chat_count(&name(office), "general") == 1
    });
    let (bytes, [voice, multicast]) = std::thread::scope(|scope| {
        let transfers =
            transfers.map(|transfer| scope.spawn(move || transfer.run_paced(span, ms(50))));
        let streams = streams.map(|stream| scope.spawn(move || stream.run(span, partitions)));
        event.run(span);
        (
            transfers.map(|thread| thread.join().unwrap()),
            streams.map(|thread| thread.join().unwrap()),
        )
    });

    let lab = &event.grid.lab;
    println!(
        "seed {seed}, {span:?}: {:?}; TCP {bytes:?} bytes",
        event.grid.counts
    );
    println!("voice {voice:?}; multicast {multicast:?}");
    for counter in [
        "link_handshakes",
        "session_handshakes",
        "failovers",
        "suspicions",
    ] {
        let sum: u64 = STEADY
            .iter()
            .map(|&host| lab.counter(&name(host), counter))
            .sum();
        println!("{counter} of the steady hosts: {sum}");
    }
    event.assert_members_agree();
    event.assert_nothing_leaked();
    assert!(!lab.answers(&name(REVOKED), lab.ipv6(&name(office)), secs(1)));
    assert!(bytes.iter().all(|&count| count > 1 << 20));
    // One partition can take a fifth of a short run, and nothing can cross it.
    assert!(
        voice
            .iter()
            .chain(&multicast)
            .all(|delivery| delivery.percent_in_reach >= 95.0)
    );
}
