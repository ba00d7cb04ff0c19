//! A grid of hosts on slow and lossy links, whose links are cut and whose daemons are killed at random, and later restored.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use meshcore::Random;
use meshd_tests::{Lab, secs};

use super::dishonest::Dishonest;
use super::{AUTHORITY, COLUMNS, HOSTS, PHONE, SETTINGS, STEADY, name};

/// Each host's rate, which one transfer nearly fills.
const SHAPER: &str = "tc qdisc add dev air0 root tbf rate 8mbit burst 8kb latency 100ms";
/// The percentage of frames lost on most links, and on every seventh.
const LOSS: u8 = 2;
const BAD_LOSS: u8 = 15;

/// Two hosts that hear each other.
type Link = (usize, usize);

/// The links in the form that [`Lab`] takes.
fn chains(links: &[Link]) -> String {
    let chains: Vec<_> = links.iter().map(|(a, b)| format!("h{a}-h{b}")).collect();
    chains.join(" ")
}

/// The faults that hold now, as far as the streams must know them.
#[derive(Default)]
pub struct Conditions {
    /// For each host, the lowest host that working links and daemons connect it to.
    lowest: Mutex<[usize; HOSTS]>,
    has_dishonest_member: AtomicBool,
}

impl Conditions {
    pub fn are_connected(&self, a: usize, b: usize) -> bool {
        let lowest = self.lowest.lock().unwrap();
        lowest[a] == lowest[b]
    }

    /// Whether a member is dishonest and not yet revoked.
    pub fn has_dishonest_member(&self) -> bool {
        self.has_dishonest_member.load(Ordering::Relaxed)
    }

    fn set_links(&self, links: &[Link]) {
        let mut lowest = std::array::from_fn(|host| host);
        while let Some(&(a, b)) = links.iter().find(|&&(a, b)| lowest[a] != lowest[b]) {
            lowest[a] = lowest[a].min(lowest[b]);
            lowest[b] = lowest[a];
        }
        *self.lowest.lock().unwrap() = lowest;
    }
}

enum Repair {
    Links(Vec<Link>),
    Restart(usize),
}

#[derive(Debug, Default)]
pub struct FaultCounts {
    cuts: u32,
    partitions: u32,
    kills: u32,
}

pub struct Grid {
    pub lab: Lab,
    pub counts: FaultCounts,
    pub conditions: Arc<Conditions>,
    links: Vec<Link>,
    cut: BTreeSet<Link>,
    revoked: Option<usize>,
    /// The program that has taken the place of one host's daemon.
    dishonest: Option<Dishonest>,
    repairs: Vec<(Instant, Repair)>,
    next_partition: Option<Instant>,
}

impl Grid {
    pub fn start() -> Self {
        let across = (0..HOSTS)
            .filter(|host| host % COLUMNS < COLUMNS - 1)
            .map(|host| (host, host + 1));
        let down = (0..HOSTS - COLUMNS).map(|host| (host, host + COLUMNS));
        let mut links: Vec<Link> = across.chain(down).collect();
        links.sort();
        let mut lab = Lab::alone(&format!("{} {PHONE}", chains(&links)));
        for (number, link) in links.iter().enumerate() {
            lab.lose(
                &chains(&[*link]),
                if number % 7 == 6 { BAD_LOSS } else { LOSS },
                "",
            );
        }
        let hosts = Vec::from_iter((0..HOSTS).map(name));
        lab.enrol(&hosts);
        for host in &hosts {
            lab.sh(host, SHAPER);
            lab.launch_as(host, SETTINGS);
        }
        for host in &hosts {
            lab.await_members(host, HOSTS);
        }
        Self {
            lab,
            dishonest: None,
            counts: FaultCounts::default(),
            conditions: Arc::default(),
            links,
            cut: BTreeSet::new(),
            revoked: None,
            repairs: Vec::new(),
            next_partition: None,
        }
    }

    fn update_conditions(&self) {
        let relays =
            |host| self.revoked != Some(host) && self.lab.daemons.contains_key(&name(host));
        let mut working = self.links.clone();
        working.retain(|&(a, b)| !self.cut.contains(&(a, b)) && relays(a) && relays(b));
        self.conditions.set_links(&working);
        let is_admitted = self.dishonest.is_some() && self.revoked.is_none();
        (self.conditions.has_dishonest_member).store(is_admitted, Ordering::Relaxed);
    }

    fn cut(&mut self, random: &mut Random, mut links: Vec<Link>) {
        links.retain(|&link| self.cut.insert(link));
        self.lab.cut(&chains(&links));
        let due = Instant::now() + secs(1) + random.up_to(secs(5));
        self.repairs.push((due, Repair::Links(links)));
    }

    /// Cuts a link or kills a daemon. After 8 s, and then once a minute, it cuts the grid in two
    /// instead.
    pub fn inject_fault(&mut self, random: &mut Random) {
        let now = Instant::now();
        let host = random.below(HOSTS);
        let column = random.below(COLUMNS - 1);
        if now >= *self.next_partition.get_or_insert(now + secs(8)) {
            let seam = (column..HOSTS)
                .step_by(COLUMNS)
                .map(|host| (host, host + 1));
            self.cut(random, seam.collect());
            self.next_partition = Some(now + secs(60));
            self.counts.partitions += 1;
        } else if random.below(3) == 0
            && !STEADY.contains(&host)
            && self.lab.daemons.remove(&name(host)).is_some()
        {
            self.repairs
                .push((now + random.up_to(secs(6)), Repair::Restart(host)));
            self.counts.kills += 1;
        } else {
            let link = self.links[random.below(self.links.len())];
            self.cut(random, vec![link]);
            self.counts.cuts += 1;
        }
        self.update_conditions();
    }

    /// Stops the host's daemon, if it runs, and keeps it from being restarted.
    fn stop(&mut self, host: usize) {
        (self.repairs)
            .retain(|(_, repair)| !matches!(repair, Repair::Restart(due) if *due == host));
        if self.lab.daemons.contains_key(&name(host)) {
            self.lab.shut_down(&name(host));
        }
    }

    pub fn restart(&mut self, host: usize) {
        self.stop(host);
        self.lab.launch_as(&name(host), SETTINGS);
        self.update_conditions();
    }

    /// The host goes on misbehaving even after it is revoked.
    pub fn turn_dishonest(&mut self, host: usize, random: Random) {
        self.stop(host);
        self.dishonest = Some(Dishonest::start(&self.lab, &name(host), random));
        self.update_conditions();
    }

    pub fn restore_honesty(&mut self, host: usize) {
        self.dishonest = None;
        self.lab.launch_as(&name(host), SETTINGS);
    }

    pub fn revoke(&mut self, host: usize) {
        self.lab.meshd(&name(AUTHORITY), &["revoke", &name(host)]);
        self.revoked = Some(host);
        self.update_conditions();
    }

    /// Undoes the faults whose time is up by `deadline`.
    pub fn repair(&mut self, deadline: Instant) {
        for (_, repair) in self.repairs.extract_if(.., |(due, _)| *due <= deadline) {
            match repair {
                Repair::Restart(host) => {
                    self.lab
                        .launch_with(&name(host), &["--interface", "air0"], SETTINGS)
                }
                Repair::Links(links) => {
                    self.cut.retain(|link| !links.contains(link));
                    self.lab.connect(&chains(&links));
                }
            }
        }
        self.update_conditions();
    }
}
