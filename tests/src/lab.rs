//! Hosts with one interface each, `air0`, on a shared bridge. An nftables set says who hears whom,
//! so a cut link is silent, as a radio link is.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use meshd::lab::demo::{GroupSocket, Namespace, Pinger};
use tempfile::TempDir;

use crate::turn::Turn;
use crate::{Process, ms, wait_until};

/// Two disjoint paths from s to d.
pub const DIAMOND: &str = "s-a-d s-b-d";

/// A set of hosts, and the channel between them.
pub struct Lab {
    /// The long-running process of each host, by host name.
    pub daemons: BTreeMap<String, Process>,
    /// The hosts' names, in the order in which the links first mention them.
    pub hosts: Vec<String>,
    /// The namespace of the bridge.
    pub air: Namespace,
    namespaces: Vec<Namespace>,
    directory: TempDir,
    _turn: Turn,
}

/// The pairs in chains such as "a-b-c d-b".
fn pairs(chains: &str) -> impl Iterator<Item = (&str, &str)> {
    chains
        .split_whitespace()
        .flat_map(|chain| chain.split('-').zip(chain.split('-').skip(1)))
}

impl Lab {
    /// `links` are chains of host names, such as "s-a-d s-b-d". A name alone is a host with no
    /// link.
    pub fn new(links: &str) -> Self {
        crate::binary();
        Self::build(links, Turn::shared())
    }

    /// Like [`Self::new`], but waits until no other lab runs.
    pub fn alone(links: &str) -> Self {
        crate::binary();
        Self::build(links, Turn::alone())
    }

    fn build(links: &str, turn: Turn) -> Self {
        let namespace =
            || Namespace::new().expect("these tests need root; run them with tests/run");
        let mut hosts: Vec<String> = Vec::new();
        for name in links.split([' ', '-']) {
            hosts.extend((!hosts.iter().any(|host| host == name)).then(|| name.to_owned()));
        }
        let namespaces = hosts.iter().map(|_| namespace()).collect();
        let directory = tempfile::tempdir().unwrap();
        fs::set_permissions(directory.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let lab = Self {
            daemons: BTreeMap::new(),
            hosts,
            air: namespace(),
            namespaces,
            directory,
            _turn: turn,
        };
        for table in ["iptables", "ip6tables", "arptables"] {
            lab.air
                .sysctl(&format!("bridge/bridge-nf-call-{table}"), "0")
                .ok();
        }
        lab.air
            .sysctl("ipv6/conf/default/disable_ipv6", "1")
            .unwrap();
        lab.air
            .ip("link add br0 up type bridge mcast_snooping 0")
            .unwrap();
        lab.nft(
            "table bridge air {
                set hears { type ifname . ifname; }
                chain loss { }
                chain forward { type filter hook forward priority 0; policy drop; iifname . oifname != @hears drop; jump loss; accept; }
            }",
        );
        for host in &lab.hosts {
            lab.namespace(host)
                .sysctl("ipv6/conf/default/accept_dad", "0")
                .unwrap();
            lab.ip(host, "link set lo up");
            lab.plug(host);
        }
        lab.connect(links);
        lab
    }

    fn index(&self, host: &str) -> usize {
        self.hosts
            .iter()
            .position(|name| name == host)
            .unwrap_or_else(|| panic!("no host is called {host}"))
    }

    /// The host's network namespace.
    pub fn namespace(&self, host: &str) -> &Namespace {
        &self.namespaces[self.index(host)]
    }

    /// The bridge's end of the host's link.
    pub fn port(&self, host: &str) -> String {
        format!("p{}", self.index(host))
    }

    /// A path in the lab's temporary directory. Each host's state directory has the host's name.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Gives the host a new `air0`, with a new index and hardware address.
    pub fn plug(&self, host: &str) {
        let port = self.port(host);
        let namespace = self.namespace(host).path();
        self.air
            .ip(&format!("link add {port} type veth peer name air0 netns {namespace}\nlink set {port} master br0 up"))
            .unwrap();
        self.ip(host, "link set air0 up");
    }

    /// Joins two hosts by a cable of their own, which both call `name`.
    pub fn cable(&self, a: &str, b: &str, name: &str) {
        self.ip(
            a,
            &format!(
                "link add {name} up type veth peer name {name} netns {}",
                self.namespace(b).path()
            ),
        );
        self.ip(b, &format!("link set {name} up"));
    }

    /// Runs an nftables script in the bridge's namespace.
    pub fn nft(&self, script: &str) {
        self.air
            .run(Command::new("nft").args(["-f", "-"]), script)
            .expect("nft, from the package nftables, is needed");
    }

    /// The packets that a named counter of the table `air` has counted.
    pub fn nft_packets(&self, counter: &str) -> u64 {
        let listing = self
            .air
            .run(
                Command::new("nft").args(["list", "counter", "bridge", "air", counter]),
                "",
            )
            .unwrap();
        listing
            .split_whitespace()
            .skip_while(|&word| word != "packets")
            .nth(1)
            .unwrap()
            .parse()
            .unwrap()
    }

    fn hearing(&self, verb: &str, pairs: impl Iterator<Item = (String, String)>) {
        let elements: Vec<_> = pairs.map(|(a, b)| format!("\"{a}\" . \"{b}\"")).collect();
        if !elements.is_empty() {
            self.nft(&format!(
                "{verb} element bridge air hears {{ {} }}",
                elements.join(", ")
            ));
        }
    }

    fn both_ways(&self, links: &str) -> impl Iterator<Item = (String, String)> {
        pairs(links)
            .flat_map(|(a, b)| [(a, b), (b, a)])
            .map(|(a, b)| (self.port(a), self.port(b)))
    }

    /// Lets the hosts in these chains hear each other.
    pub fn connect(&self, links: &str) {
        self.hearing("add", self.both_ways(links));
    }

    /// Silences these links in both directions.
    pub fn cut(&self, links: &str) {
        self.hearing("delete", self.both_ways(links));
    }

    /// Keeps `to` from hearing `from`.
    pub fn cut_one_way(&self, from: &str, to: &str) {
        self.hearing("delete", [(self.port(from), self.port(to))].into_iter());
    }

    /// Drops a share of the frames on `links` that the nftables expression `filter` matches.
    pub fn lose(&self, links: &str, percent: u8, filter: &str) {
        let chance = if percent < 100 {
            format!("numgen random mod 100 < {percent}")
        } else {
            String::new()
        };
        let rule = |(a, b)| {
            format!(
                "add rule bridge air loss iifname \"{a}\" oifname \"{b}\" {filter} {chance} drop\n"
            )
        };
        self.nft(&self.both_ways(links).map(rule).collect::<String>());
    }

    /// Runs `ip` commands on the host, one for each line.
    #[track_caller]
    pub fn ip(&self, host: &str, lines: &str) -> String {
        self.namespace(host).ip(lines).unwrap()
    }

    /// Runs a shell script on the host, and returns what it printed.
    pub fn try_sh(&self, host: &str, script: &str) -> anyhow::Result<String> {
        self.namespace(host).run(
            Command::new("timeout").args(["300", "sh", "-c", script]),
            "",
        )
    }

    /// Like [`Self::try_sh`], but the script must succeed.
    #[track_caller]
    pub fn sh(&self, host: &str, script: &str) -> String {
        self.try_sh(host, script).unwrap()
    }

    /// Its output goes to the log called `log`.
    pub fn spawn(&self, host: &str, command: &mut Command, log: &str) -> Process {
        let file = File::options()
            .create(true)
            .append(true)
            .open(self.path(&format!("{log}.log")))
            .unwrap();
        command
            .stdin(Stdio::piped())
            .stdout(file.try_clone().unwrap())
            .stderr(file);
        Process(self.namespace(host).spawn(command).unwrap())
    }

    /// Like [`Self::spawn`], for a line of shell.
    pub fn spawn_sh(&self, host: &str, script: &str, log: &str) -> Process {
        self.spawn(
            host,
            Command::new("sh").args(["-c", &format!("exec {script}")]),
            log,
        )
    }

    /// What has been written to the log called `log`.
    pub fn log(&self, log: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(&format!("{log}.log"))).unwrap_or_default())
            .into_owned()
    }

    /// A file under the host's /proc/net.
    pub fn proc_net(&self, host: &str, file: &str) -> String {
        self.namespace(host)
            .enter(|| Ok(fs::read_to_string(format!("/proc/thread-self/net/{file}"))?))
            .unwrap()
    }

    /// Bytes that the host has put on the air.
    pub fn sent(&self, host: &str) -> u64 {
        let table = self.proc_net(host, "dev");
        let row = table
            .lines()
            .find_map(|line| line.trim().strip_prefix("air0:"))
            .expect("the host has air0");
        row.split_whitespace().nth(8).unwrap().parse().unwrap()
    }

    /// Opens a socket that pings `address` from the host.
    #[track_caller]
    pub fn pinger(&self, host: &str, address: IpAddr) -> Pinger {
        Pinger::new(self.namespace(host), address).unwrap()
    }

    /// Opens a socket that is a member of `group`.
    #[track_caller]
    pub fn join_group(&self, host: &str, group: &str) -> GroupSocket {
        GroupSocket::join(self.namespace(host), group.parse().unwrap()).unwrap()
    }

    /// Opens a socket that sends to `group` without joining it.
    #[track_caller]
    pub fn group_socket(&self, host: &str, group: &str) -> GroupSocket {
        GroupSocket::open(self.namespace(host), group.parse().unwrap()).unwrap()
    }

    /// Whether one ping is answered within `limit`.
    pub fn answers(&self, host: &str, address: IpAddr, limit: Duration) -> bool {
        Pinger::new(self.namespace(host), address).is_ok_and(|mut pinger| {
            pinger.send();
            pinger.listen(limit, true);
            pinger.lost() == 0
        })
    }

    /// Pings until an answer comes.
    #[track_caller]
    pub fn await_ping(&self, host: &str, address: IpAddr, limit: Duration) {
        wait_until(
            &format!("{host} gets an answer from {address}"),
            limit,
            || self.answers(host, address, ms(200)),
        );
    }

    /// Which of the `relays` carries the traffic from `host` to `address`.
    pub fn busiest<'a>(&self, host: &str, address: IpAddr, relays: &[&'a str]) -> &'a str {
        let before: Vec<u64> = relays.iter().map(|relay| self.sent(relay)).collect();
        let mut pinger = self.pinger(host, address);
        pinger.size = 1000;
        pinger.stream(50, ms(4));
        relays
            .iter()
            .zip(before)
            .max_by_key(|(relay, before)| self.sent(relay) - before)
            .unwrap()
            .0
    }

    /// Runs `work` on another thread while `meanwhile` runs on this one.
    pub fn during<T: Send>(&self, work: impl FnOnce() -> T + Send, meanwhile: impl FnOnce()) -> T {
        std::thread::scope(|scope| {
            let worker = scope.spawn(work);
            meanwhile();
            worker
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        for host in self.hosts.iter().filter(|_| std::thread::panicking()) {
            let log = self.log(host);
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- {host}\n{}",
                lines[lines.len().saturating_sub(12)..].join("\n")
            );
        }
    }
}
