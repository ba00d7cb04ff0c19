//! Starting, stopping and refusing to start.

use std::io::Write;
use std::net::UdpSocket;

use meshd_tests::*;
use rustix::process::Signal;

const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// The command line for `host`, with a copy of the binary that any user can run.
fn meshd_line(lab: &Lab, host: &str) -> String {
    let copy = lab.path("meshd");
    lab.sh(
        host,
        &format!("cp -n {} {}", binary().display(), copy.display()),
    );
    format!(
        "{} --state-dir {}",
        copy.display(),
        lab.path(host).display()
    )
}

#[track_caller]
fn assert_refused(lab: &Lab, host: &str, script: &str, words: &[&str]) {
    let output = lab.sh(host, &format!("timeout 20 {script} 2>&1; echo exit $?"));
    assert!(
        output.ends_with("exit 1\n") && output.matches("meshd: ").count() == 1,
        "{output}"
    );
    assert!(words.iter().all(|word| output.contains(word)), "{output}");
}

#[test]
fn sigterm_removes_the_interface_and_tells_the_neighbours() {
    let mut lab = Lab::mesh("a-b");
    assert!(lab.ip("a", "route show table all").contains("mesh0"));
    let daemon = lab.daemons.get_mut("a").unwrap();
    daemon.signal(Signal::TERM);
    assert!(daemon.wait(secs(5)).success());
    assert!(
        !lab.ip("a", "link show\nroute show table all")
            .contains("mesh0")
    );
    assert!(
        lab.try_meshd("a", &["status"])
            .unwrap_err()
            .to_string()
            .contains("not running")
    );
    wait_until("b drops a", secs(2), || {
        lab.column("b", "neighbors", "name").is_empty()
    });
}

#[test]
fn a_running_daemon_takes_up_create_join_and_leave_at_once() {
    let mut lab = Lab::new("a-b");
    for host in ["a", "b"] {
        lab.launch(host);
        let waiting = || {
            lab.try_meshd(host, &["status"])
                .unwrap_err()
                .to_string()
                .contains("in no network")
        };
        wait_until("the daemon waits for a network", secs(10), waiting);
    }
    lab.enrol(&["a", "b"]);
    assert_eq!(lab.json("b", "status")["network"], "lab");
    lab.await_contact("a", "b", secs(5));
    lab.meshd("b", &["create", "other", "--force"]);
    assert_eq!(lab.json("b", "status")["network"], "other");
    lab.meshd("b", &["leave"]);
    assert!(lab.try_json("b", "status").is_err() && !lab.ip("b", "link show").contains("mesh0"));
}

#[test]
fn anyone_may_read_status_and_only_root_change_anything() {
    let lab = Lab::mesh("a-b");
    let meshd = format!("{AS_NOBODY} {}", meshd_line(&lab, "a"));
    for listing in ["status", "neighbors", "members", "routes", "trace b"] {
        assert!(!lab.sh("a", &format!("{meshd} {listing}")).is_empty());
    }
    for change in ["leave", "invite", "create x --force", "run"] {
        assert_refused(&lab, "a", &format!("{meshd} {change}"), &["root"]);
    }
    assert_eq!(lab.status("a")["network"], "lab");
}

#[test]
fn each_obstacle_to_starting_is_named_with_its_cure() {
    let mut lab = Lab::new("a");
    lab.enrol(&["a"]);
    let run = format!("{} run", meshd_line(&lab, "a"));
    let no_tun = format!("unshare --mount sh -c 'mount -t tmpfs none /dev/net && {run}'");
    assert_refused(&lab, "a", &no_tun, &["/dev/net/tun", "modprobe tun"]);
    assert_refused(
        &lab,
        "a",
        &format!("setpriv --bounding-set -net_admin {run}"),
        &["root", "CAP_NET_ADMIN"],
    );
    assert_refused(
        &lab,
        "a",
        &format!("{run} --interface mesh0"),
        &["mesh0", "cannot carry"],
    );

    let squatter = lab
        .namespace("a")
        .enter(|| Ok(UdpSocket::bind(("::", meshcore::wire::DEFAULT_PORT))?))
        .unwrap();
    assert_refused(&lab, "a", &run, &["port 6374 is in use", "link.port"]);
    drop(squatter);

    lab.launch("a");
    lab.status("a");
    assert_refused(&lab, "a", &run, &["already running", "--state-dir"]);
    lab.status("a");
    lab.daemons.clear();
    let keys = lab.path("a/membership.json");
    std::fs::write(&keys, "{\"format\": 1, \"name").unwrap();
    assert_refused(
        &lab,
        "a",
        &run,
        &["membership.json is corrupt", "restore it"],
    );
    assert_eq!(
        std::fs::read_to_string(keys).unwrap(),
        "{\"format\": 1, \"name"
    );
}

#[test]
fn a_reader_of_the_log_that_has_stopped_holds_nothing_up() {
    let mut lab = Lab::new("a-b");
    lab.enrol(&["a", "b"]);
    let (_reader, mut log) = std::io::pipe().unwrap();
    rustix::io::ioctl_fionbio(&log, true).unwrap();
    while log.write(b"x").is_ok() {}
    rustix::io::ioctl_fionbio(&log, false).unwrap();
    let mut run = lab.command("a", &["run", "--interface", "air0"]);
    let mut daemon = Process(lab.namespace("a").spawn(run.stderr(log)).unwrap());
    lab.launch("b");
    lab.await_contact("a", "b", secs(10));
    lab.meshd("a", &["reload"]);
    daemon.signal(Signal::TERM);
    assert!(daemon.wait(secs(10)).success());
}

#[test]
fn a_state_directory_with_a_very_long_path_works() {
    let lab = Lab::new("a");
    let meshd = format!(
        "{} --state-dir {}",
        binary().display(),
        lab.path(&"x".repeat(150)).display()
    );
    lab.sh("a", &format!("{meshd} create lab"));
    let _daemon = lab.spawn_sh("a", &format!("{meshd} run --until-stdin-closes"), "a");
    wait_until("status answers", secs(10), || {
        lab.try_sh("a", &format!("{meshd} status")).is_ok()
    });
}
