//! A whole event: thirty daemons, every kind of traffic, and every kind of fault at once.
//!
//! `SOAK_SECONDS` (30) and `SOAK_SEED` (1) set its length and its faults. `tests/soak` sets them
//! for a long run, and shows the figures.

mod chat;
mod dishonest;
mod faults;
mod stream;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use meshcore::Random;
use meshd_tests::traffic::Transfer;
use meshd_tests::{Lab, median, ms, secs};

use self::chat::Chat;
use self::faults::Grid;
use self::stream::{Receiver, Stream};
use crate::devices::add;
use crate::gateways::cable;

const COLUMNS: usize = 6;
const HOSTS: usize = 30;
/// The ends of the streams, which are never killed, and so show what a long run does to memory. The
/// first is the authority.
const STEADY: [usize; 7] = [0, 29, 5, 24, 14, 15, 9];
const AUTHORITY: usize = STEADY[0];
const REVOKED: usize = 21;
/// The hosts that are shut down in good order and started again. No path crosses the grid without meeting one nearby.
const RESTARTED: [usize; 6] = [2, 8, 13, 16, 20, 27];
/// A WireGuard device of the authority's host.
const PHONE: &str = "kim";
const GROUP: &str = "239.7.7.7";
const SETTINGS: &[&str] = &["CRYPTO__REKEY_SECONDS=15"];

fn name(host: usize) -> String {
    format!("h{host}")
}

fn setting(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |value| value.parse().unwrap())
}

/// When one member is dishonest and not yet revoked. It can stop others' traffic for that long.
fn attack(span: Duration) -> std::ops::Range<Duration> {
    span / 5..span / 4
}

/// What one daemon holds.
#[derive(Clone, Copy, Debug)]
struct Usage {
    mib: f64,
    /// The part of that which is not the program's code.
    heap_mib: f64,
    descriptors: f64,
}

struct Event {
    grid: Grid,
    random: Random,
    chat: Chat,
    /// The usage of each steady host, every second or so.
    samples: Vec<[Usage; STEADY.len()]>,
}

impl Event {
    /// One message, and now and then a photo or a removal.
    fn talk(&mut self, turn: usize) {
        let Self {
            grid, random, chat, ..
        } = self;
        let speaker = (REVOKED + 1 + random.below(HOSTS - 1)) % HOSTS;
        chat.say(&grid.lab, random, speaker);
        if turn % 30 == 2 {
            let first = random.below(STEADY.len());
            let pair = [first, first + 1].map(|place| STEADY[place % STEADY.len()]);
            chat.share_photo(&grid.lab, random, pair);
        } else if turn % 30 == 5 {
            chat.moderate(&grid.lab);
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
                heap_mib: daemon.anonymous_mib(),
                descriptors: daemon.descriptors() as f64,
            }
        }));
    }

    /// The restarts follow one by one from the middle.
    fn run(&mut self, span: Duration) {
        let start = Instant::now();
        let mut revocation = Some(attack(span).end);
        let mut attack = Some(attack(span).start);
        let mut restarts = RESTARTED.into_iter();
        for turn in (0..).take_while(|_| start.elapsed() < span) {
            self.grid.repair(Instant::now());
            self.grid.inject_fault(&mut self.random);
            self.talk(turn);
            let elapsed = start.elapsed();
            if attack.take_if(|at| *at <= elapsed).is_some() {
                self.grid.turn_dishonest(REVOKED, self.random.fork());
            } else if revocation.take_if(|at| *at <= elapsed).is_some() {
                self.grid.revoke(REVOKED);
            } else if elapsed >= span / 2
                && let Some(host) = restarts.next()
            {
                self.grid.restart(host);
            }
            self.watch();
            // This sets the pace of the faults, and waits for nothing.
            std::thread::sleep(ms(500) + self.random.up_to(secs(1)));
        }
        restarts.for_each(|host| self.grid.restart(host));
        self.grid.repair(Instant::now() + secs(60));
    }

    /// The median usage of each steady host in one quarter of the run.
    fn quarter(&self, number: usize) -> [Usage; STEADY.len()] {
        let count = self.samples.len();
        let samples = &self.samples[count * (number - 1) / 4..count * number / 4];
        std::array::from_fn(|host| Usage {
            mib: median(samples.iter().map(|sample| sample[host].mib)),
            heap_mib: median(samples.iter().map(|sample| sample[host].heap_mib)),
            descriptors: median(samples.iter().map(|sample| sample[host].descriptors)),
        })
    }

    #[track_caller]
    fn assert_nothing_leaked(&self) {
        let early = self.quarter(2);
        let late = self.quarter(4);
        for number in 1..=4 {
            println!("quarter {number}: {:.1?}", self.quarter(number));
        }
        for (early, late) in early.iter().zip(&late) {
            // The rest is the program's own file, of which a path that runs for the first time maps more.
            assert!(late.heap_mib < early.heap_mib + 2.0);
            assert!(late.descriptors <= early.descriptors + 2.0);
        }
    }

    #[track_caller]
    fn assert_members_agree(&mut self) {
        let lab = &self.grid.lab;
        let members = Vec::from_iter((0..HOSTS).filter(|&host| host != REVOKED).map(name));
        for host in &members {
            lab.await_members(host, HOSTS - 1);
            assert!(!lab.log(host).contains("panicked"));
        }
        self.chat.assert_logs_agree(lab, &members);
        self.chat.assert_photos_arrive(lab);
        self.chat.purge_spam(lab);
        self.chat.assert_logs_agree(lab, &members);
    }
}

/// A call from `caller`, which is the host `from` or its device.
fn call(lab: &Lab, caller: &str, from: usize, to: usize) -> Stream {
    let bind = |host: &str, address: IpAddr| {
        (lab.namespace(host)
            .enter(|| Ok(UdpSocket::bind((address, 0))?)))
        .unwrap()
    };
    let socket = bind(caller, Ipv4Addr::UNSPECIFIED.into());
    let callee = bind(&name(to), lab.ipv4(&name(to)));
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
    cable(lab, &name(office), PHONE, "192.168.1");
    let _app = add(lab, &name(office), PHONE, "192.168.1.1");
    lab.await_ping(PHONE, lab.ipv4(&name(desk)), secs(30));
    let transfers = [
        Transfer::connect(lab, &name(office), &name(gate), lab.ipv4(&name(gate))),
        Transfer::connect(lab, &name(bar), &name(camp), lab.ipv6(&name(camp))),
    ];
    for transfer in &transfers {
        transfer.expect_outage(attack(span).end - attack(span).start);
    }
    let streams = [
        call(lab, &name(camp), camp, hill),
        call(lab, PHONE, office, desk),
        announcement(lab, stage, [office, gate, bar, desk]),
    ];
    let conditions = &*grid.conditions.clone();

    let mut event = Event {
        grid,
        random: Random::insecure(seed),
        chat: Chat::default(),
        samples: Vec::new(),
    };
    event.chat.spam(&event.grid.lab);
    let (bytes, [voice, device, multicast]) = std::thread::scope(|scope| {
        let transfers =
            transfers.map(|transfer| scope.spawn(move || transfer.run_paced(span, ms(50))));
        let streams = streams.map(|stream| scope.spawn(move || stream.run(span, conditions)));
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
    println!("voice {voice:?}; from a device {device:?}; multicast {multicast:?}");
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
    event.grid.restore_honesty(REVOKED);
    event.assert_members_agree();
    event.assert_nothing_leaked();
    let lab = &event.grid.lab;
    assert!(!lab.answers(&name(REVOKED), lab.ipv6(&name(office)), secs(1)));
    assert!(bytes.iter().all(|&count| count > 1 << 20));
    for delivery in voice.iter().chain(&device).chain(&multicast) {
        assert!(delivery.duplicates.is_empty(), "{delivery:?}");
        // One partition can take a fifth of a short run, and nothing can cross it.
        assert!(delivery.percent_in_reach >= 95.0, "{delivery:?}");
    }
}
