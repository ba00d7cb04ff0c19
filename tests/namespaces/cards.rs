//! State on a memory card: what a power cut leaves, and how much is written.

use std::fs;
use std::path::Path;
use std::process::Command;

use meshd_tests::traffic::Transfer;
use meshd_tests::{Card, Lab, binary, ms, secs, wait_for, wait_until};
use serde_json::Value;

/// ext4 without its help for programs that forget to sync, and with no commit on a timer.
const UNFORGIVING: &str = "noauto_da_alloc,commit=600";
/// The system calls that change a file system, under their names on any architecture.
const CHANGES: [&str; 9] = [
    "/^mkdir",
    "write",
    "pwrite64",
    "ftruncate",
    "fsync",
    "/^rename(at)?$",
    "renameat2",
    "/^link",
    "/^unlink",
];

/// The root and the boot partition, which share no journal.
struct Partitions {
    root: Card,
    boot: Card,
}

impl Partitions {
    fn new(lab: &Lab) -> Self {
        let [root, boot] = ["root", "boot"].map(|name| Card::new(lab.path(name), 8, UNFORGIVING));
        Self { root, boot }
    }

    fn after_power_cut(&self, lab: &Lab, name: &str) -> Self {
        Self {
            root: self.root.after_power_cut(&lab.path(name).join("root")),
            boot: self.boot.after_power_cut(&lab.path(name).join("boot")),
        }
    }

    /// Runs meshd in the boot partition, through `wrapper`. Returns whether it succeeded.
    fn meshd(&self, lab: &Lab, wrapper: &[&str], arguments: &str) -> bool {
        let mut command = Command::new("env");
        command
            .current_dir(&self.boot.path)
            .args(wrapper)
            .arg(binary())
            .args(["--config", "/dev/null", "--state-dir"])
            .arg(self.root.path.join("state"))
            .args(arguments.split(' '));
        lab.namespace("pi").run(&mut command, "").is_ok()
    }

    /// Runs the command again and again, cutting the power before each of its changes in turn and
    /// at last after it has ended. `check` is given what is left, and whether the command had ended.
    fn cut_at_each_step(&self, lab: &Lab, arguments: &str, check: impl Fn(&Self, bool)) {
        self.root.sync();
        self.boot.sync();
        let mut cuts = 0;
        for call in CHANGES {
            for count in 1.. {
                let running = self.after_power_cut(lab, "running");
                let kill = format!("--inject={call}:signal=KILL:when={count}");
                let has_ended = running.meshd(lab, &["strace", "-o/dev/null", &kill], arguments);
                check(&running.after_power_cut(lab, "cut"), has_ended);
                if has_ended {
                    break;
                }
                running.root.commit_journal();
                running.boot.commit_journal();
                check(&running.after_power_cut(lab, "cut"), false);
                cuts += 1;
                assert!(count < 30, "it fails by itself, or strace is missing");
            }
        }
        assert!(cuts >= 5, "the power was cut only {cuts} times");
    }

    fn state(&self, file: &str) -> Option<Value> {
        read_json(&self.root.path.join("state").join(file))
    }
}

/// A file may be missing, but never incomplete.
fn read_json(path: &Path) -> Option<Value> {
    let bytes = fs::read(path).ok()?;
    Some(serde_json::from_slice(&bytes).unwrap_or_else(|error| panic!("{path:?}: {error}")))
}

#[test]
fn set_up_survives_a_power_cut_at_each_step() {
    const APPLY: &str = "setup apply . --wait 0";
    let lab = Lab::new("office pi");
    lab.enrol(&["office"]);
    let card = Partitions::new(&lab);
    let boot = card.boot.path.to_str().unwrap();
    lab.meshd("office", &["setup", "write", boot, "--name", "gate"]);
    let has_invite = |card: &Partitions| {
        let text = fs::read_to_string(card.boot.path.join("meshd-setup.txt")).unwrap();
        text.contains("meshd1-")
    };
    card.cut_at_each_step(&lab, APPLY, |card, had_ended| {
        let saved = card.state("membership.json");
        assert!(!had_ended || saved.is_some() && !has_invite(card));
        assert!(card.meshd(&lab, &[], APPLY) && !has_invite(card));
        let member = card.state("membership.json").unwrap();
        assert_eq!(member["name"], "gate");
        assert!(saved.is_none_or(|saved| saved == member), "a second key");
    });
}

#[test]
fn no_power_cut_loses_an_authoritys_key() {
    let lab = Lab::new("pi");
    let card = Partitions::new(&lab);
    assert!(card.meshd(&lab, &[], "create old --name pi"));
    let old = card.state("membership.json");
    card.cut_at_each_step(&lab, "create new --name pi --force", |card, had_ended| {
        let now = card.state("membership.json");
        assert!(now.is_some() && (now != old || !had_ended));
        assert!(now == old || card.state("membership.old-1.json") == old);
    });
}

#[test]
fn a_relay_writes_nothing_and_a_power_cut_takes_nothing_from_it() {
    let lab = Lab::new("a-relay-b");
    let card = Card::new(lab.path("relay"), 16, UNFORGIVING);
    let mut lab = lab.started();
    lab.meshd("relay", &["chat", "send", "general", "still here"]);
    wait_until("the message has spread", secs(30), || {
        lab.chat_log("a", "general").len() + lab.chat_log("b", "general").len() == 2
    });
    // What a start leaves to be saved comes on timers that a busy machine stretches.
    let is_quiet_while_relaying = || {
        let before = (card.written(), lab.log("relay"));
        for _ in 0..4 {
            assert!(Transfer::connect(&lab, "a", "b", lab.ipv6("b")).run(ms(250)) > 10_000);
            std::thread::sleep(secs(3));
        }
        // The journal is on the card too.
        ((card.written(), lab.log("relay")) == before).then_some(before.0)
    };
    let written = wait_for(
        "nothing is written or logged",
        secs(90),
        is_quiet_while_relaying,
    );

    for number in 1..=40 {
        lab.meshd("a", &["chat", "send", "general", "busy"]);
        wait_until("it is stored", secs(10), || {
            lab.chat_count("relay", "general") > number
        });
    }
    let each = (card.written() - written) / 40;
    assert!(each < 24 * 1024, "{each} bytes for each message");

    let id = lab.status("relay")["id"].clone();
    lab.meshd("relay", &["chat", "send", "general", "just now"]);
    lab.daemons.clear();
    let _restarted = card.after_power_cut(&card.path);
    lab.launch("relay");
    assert_eq!(lab.status("relay")["id"], id);
    lab.await_members("relay", 3);
    wait_until("its messages are back", secs(30), || {
        let log = lab.chat_log("relay", "general");
        log.len() == 42 && [&log[0], &log[41]] == ["still here", "just now"]
    });
}
