//! meshd in a lab, driven only through its command line.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use meshcore::identity::Membership;
use serde_json::Value;

use crate::{Lab, secs, wait_for, wait_until};

/// The binary for the profile that this test or benchmark was built with, brought up to date.
/// `TESTS_MESHD` names another.
pub fn binary() -> &'static Path {
    static BINARY: OnceLock<PathBuf> = OnceLock::new();
    BINARY.get_or_init(|| {
        if let Some(other) = std::env::var_os("TESTS_MESHD") {
            return other.into();
        }
        let profile = std::env::current_exe()
            .unwrap()
            .ancestors()
            .nth(2)
            .unwrap()
            .to_owned();
        // tests/run builds first, as the invoking user, so that root leaves nothing in target/.
        if std::env::var_os("TESTS_PREBUILT").is_none() {
            let mut cargo = Command::new(env!("CARGO"));
            cargo
                .args(["build", "--quiet", "--workspace", "--bins"])
                .args(profile.ends_with("release").then_some("--release"));
            assert!(
                cargo
                    .current_dir(env!("CARGO_MANIFEST_DIR"))
                    .status()
                    .unwrap()
                    .success()
            );
        }
        profile.join("meshd")
    })
}

impl Lab {
    /// A lab whose hosts are one running network in which everyone knows everyone.
    pub fn mesh(links: &str) -> Self {
        Self::new(links).started()
    }

    /// Enrols and launches every host, and waits until each knows all the others.
    pub fn started(self) -> Self {
        self.started_with(|_| &[])
    }

    /// `settings` gives each host's, as `KEY=value` for variables without their prefix.
    pub fn started_with<'a>(mut self, settings: impl Fn(&str) -> &'a [&'a str]) -> Self {
        let hosts = self.hosts.clone();
        self.enrol(&hosts);
        for host in hosts.iter() {
            self.launch_as(host, settings(host));
        }
        for host in hosts.iter() {
            self.await_members(host, hosts.len());
        }
        self
    }

    /// Waits until the host lists exactly `count` members.
    #[track_caller]
    pub fn await_members(&self, host: &str, count: usize) {
        let listed = || {
            self.try_json(host, "members")
                .is_ok_and(|members| members.as_array().unwrap().len() == count)
        };
        wait_until(&format!("{host} knows {count} members"), secs(60), listed);
    }

    /// A meshd command on the host's state directory, with no settings file.
    pub fn command(&self, host: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(binary());
        command
            .arg("--state-dir")
            .arg(self.path(host))
            .args(["--config", "/dev/null"])
            .args(arguments);
        command
    }

    /// Runs a meshd command, and returns what it printed.
    pub fn try_meshd(&self, host: &str, arguments: &[&str]) -> anyhow::Result<String> {
        self.namespace(host)
            .run(&mut self.command(host, arguments), "")
    }

    /// Like [`Self::try_meshd`], but the command must succeed.
    #[track_caller]
    pub fn meshd(&self, host: &str, arguments: &[&str]) -> String {
        self.try_meshd(host, arguments).unwrap()
    }

    /// Runs a listing such as "chat rooms" with `--json`.
    pub fn try_json(&self, host: &str, listing: &str) -> anyhow::Result<Value> {
        let arguments: Vec<_> = listing.split(' ').chain(["--json"]).collect();
        Ok(serde_json::from_str(&self.try_meshd(host, &arguments)?)?)
    }

    /// Like [`Self::try_json`], but the command must succeed.
    #[track_caller]
    pub fn json(&self, host: &str, listing: &str) -> Value {
        self.try_json(host, listing).unwrap()
    }

    /// One text field of each item in a listing.
    #[track_caller]
    pub fn column(&self, host: &str, listing: &str, field: &str) -> Vec<String> {
        self.json(host, listing)
            .as_array()
            .unwrap()
            .iter()
            .map(|item| item[field].as_str().unwrap().to_owned())
            .collect()
    }

    /// The first host creates a network and the others join it.
    pub fn enrol(&self, hosts: &[impl AsRef<str>]) {
        let founder = hosts[0].as_ref();
        self.meshd(founder, &["create", "lab", "--name", founder]);
        let invite = self.meshd(founder, &["invite"]);
        for host in hosts[1..].iter() {
            self.meshd(host.as_ref(), &["join", &invite, "--name", host.as_ref()]);
        }
    }

    /// The keys with which the host was enrolled.
    pub fn membership(&self, host: &str) -> Membership {
        let file = std::fs::read(self.path(host).join("membership.json")).unwrap();
        serde_json::from_slice(&file).unwrap()
    }

    /// Starts the host's daemon, after killing the one that it has.
    pub fn launch(&mut self, host: &str) {
        self.launch_as(host, &[]);
    }

    /// What `meshd doctor` finds on the host.
    pub fn findings(&self, host: &str) -> Vec<Value> {
        let state = self.path(host).display().to_string();
        let doctor = format!(
            "{} --state-dir {state} doctor --json; true",
            binary().display()
        );
        serde_json::from_str(&self.sh(host, &doctor)).unwrap()
    }

    /// Stops the host's daemon as its service would.
    pub fn shut_down(&mut self, host: &str) {
        let mut daemon = self.daemons.remove(host).unwrap();
        daemon.signal(rustix::process::Signal::TERM);
        assert!(daemon.wait(secs(20)).success());
    }

    /// The entry for `member` in the host's list of members.
    #[track_caller]
    pub fn member(&self, host: &str, member: &str) -> Value {
        let members = self.json(host, "members");
        let mut all = members.as_array().unwrap().iter();
        all.find(|entry| entry["name"] == member)
            .cloned()
            .unwrap_or_default()
    }

    /// Like [`Self::launch`], with these flags and with settings as `KEY=value`.
    pub fn launch_with(&mut self, host: &str, flags: &[&str], settings: &[&str]) {
        self.daemons.remove(host);
        let mut command = self.command(host, &[&["run", "--until-stdin-closes"], flags].concat());
        command.envs(
            settings
                .iter()
                .map(|setting| setting.split_once('=').unwrap())
                .map(|(key, value)| (format!("MESHD_{key}"), value)),
        );
        self.daemons
            .insert(host.to_owned(), self.spawn(host, &mut command, host));
    }

    /// The host's status, once its daemon answers.
    #[track_caller]
    pub fn status(&self, host: &str) -> Value {
        wait_for(&format!("{host} is up"), secs(20), || {
            self.try_json(host, "status").ok()
        })
    }

    /// One of the counters in the host's status.
    #[track_caller]
    pub fn counter(&self, host: &str, name: &str) -> u64 {
        self.status(host)["counters"][name].as_u64().unwrap()
    }

    /// The host's IPv4 address on the mesh.
    #[track_caller]
    pub fn ipv4(&self, host: &str) -> IpAddr {
        self.status(host)["ipv4"].as_str().unwrap().parse().unwrap()
    }

    /// The host's IPv6 address on the mesh.
    #[track_caller]
    pub fn ipv6(&self, host: &str) -> IpAddr {
        self.status(host)["ipv6"].as_str().unwrap().parse().unwrap()
    }

    /// Asserts that both families work between two hosts within `limit`.
    #[track_caller]
    pub fn await_contact(&self, a: &str, b: &str, limit: Duration) {
        let end = std::time::Instant::now() + limit;
        for (host, address) in [(a, self.ipv6(b)), (b, self.ipv4(a))] {
            self.await_ping(
                host,
                address,
                end.saturating_duration_since(std::time::Instant::now()),
            );
        }
    }

    /// Waits until the host's `doctor` has a finding of this check that says `words`, and its
    /// `status` a warning that does.
    #[track_caller]
    pub fn await_finding(&self, host: &str, check: &str, words: &str) {
        wait_until(&format!("{host} warns of {words:?}"), secs(30), || {
            self.status(host)["warnings"].to_string().contains(words)
        });
        let findings = self.findings(host);
        let is_meant =
            |finding: &Value| finding["check"] == check && finding.to_string().contains(words);
        assert!(findings.iter().any(is_meant), "{findings:?}");
    }

    /// Starts the host's daemon on `air0`, with settings as `KEY=value`.
    pub fn launch_as(&mut self, host: &str, settings: &[&str]) {
        self.launch_with(host, &["--interface", "air0"], settings);
    }

    /// The texts in a room; none if the host is not in it or not up.
    pub fn chat_log(&self, host: &str, room: &str) -> Vec<String> {
        let log = self
            .try_json(host, &format!("chat log {room}"))
            .unwrap_or_default();
        log.as_array()
            .into_iter()
            .flatten()
            .map(|entry| entry["text"].as_str().unwrap().to_owned())
            .collect()
    }

    /// The number of messages in a room, or 0 if the host is not in it or not up.
    pub fn chat_count(&self, host: &str, room: &str) -> u64 {
        let rooms = self.try_json(host, "chat rooms").unwrap_or_default();
        rooms
            .as_array()
            .into_iter()
            .flatten()
            .find(|known_room| known_room["name"] == room)
            .map_or(0, |known_room| known_room["messages"].as_u64().unwrap())
    }

    /// Sends "message 0", "message 1" and so on.
    pub fn chat_fill(&self, host: &str, room: &str, count: usize) {
        let lines: String = (0..count)
            .map(|number| format!("message {number}\n"))
            .collect();
        self.namespace(host)
            .run(
                &mut self.command(host, &["chat", "send", room, "--lines"]),
                &lines,
            )
            .unwrap();
    }

    /// Pings until `from` has `count` paths to `to`.
    #[track_caller]
    pub fn await_paths(&self, from: &str, to: &str, count: usize) {
        let mut pinger = self.pinger(from, self.ipv6(to));
        wait_until(
            &format!("{from} has {count} paths to {to}"),
            secs(20),
            || {
                pinger.stream(10, crate::ms(10));
                let routes = self.json(from, "routes");
                routes.as_array().unwrap().iter().any(|route| {
                    route["destination"] == to && route["paths"].as_array().unwrap().len() == count
                })
            },
        );
    }
}
