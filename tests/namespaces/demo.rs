//! `meshd demo`, run inside a lab host so that "the machine's own interfaces" are ones that the
//! test can watch.

use meshd_tests::*;
use rustix::process::{Pid, Signal, kill_process};

/// A command line whose temporary files, and so whose daemons, can be told from any others.
fn demo(lab: &Lab, flags: &str) -> String {
    lab.sh(
        "host",
        &format!(
            "mkdir -m 777 {0} && cp {1} {2}",
            lab.path("tmp").display(),
            binary().display(),
            lab.path("meshd").display()
        ),
    );
    format!(
        "env TMPDIR={} {} demo {flags}",
        lab.path("tmp").display(),
        lab.path("meshd").display()
    )
}

fn daemons(lab: &Lab) -> usize {
    let lines = std::fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| std::fs::read(entry.ok()?.path().join("cmdline")).ok());
    lines
        .filter(|line| {
            String::from_utf8_lossy(line)
                .contains(&format!("--state-dir\0{}", lab.path("tmp").display()))
        })
        .count()
}

fn is_clean(lab: &Lab) -> bool {
    daemons(lab) == 0 && std::fs::read_dir(lab.path("tmp")).unwrap().count() == 0
}

#[test]
fn it_needs_no_root_loses_no_ping_and_leaves_nothing() {
    let lab = Lab::new("host");
    let open_tun = "mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200";
    let script = format!(
        "unshare --mount sh -c '{open_tun} && setpriv --reuid 65534 --regid 65534 --clear-groups {}'",
        demo(&lab, "")
    );
    let before = lab.ip("host", "link show");
    let udp = lab.proc_net("host", "udp6");
    let output = lab.sh("host", &format!("timeout 30 {script}"));
    assert!(
        output.contains("pings lost        0 of 200") && output.contains("Path 2 to stage"),
        "{output}"
    );
    assert_eq!(
        output.matches("got 100 of 100, 0 twice").count(),
        2,
        "{output}"
    );
    assert!(
        output.contains("gate: Doors open") && is_clean(&lab),
        "{output}"
    );
    assert!(output.contains("knows it as kim.mesh"), "{output}");
    assert_eq!(
        (lab.ip("host", "link show"), lab.proc_net("host", "udp6")),
        (before, udp)
    );
}

#[test]
fn it_cleans_up_after_ctrl_c() {
    let lab = Lab::new("host");
    let mut process = lab.spawn_sh("host", &demo(&lab, ""), "host");
    wait_until("the daemons run", secs(20), || {
        lab.log("host").contains("was answered")
    });
    process.signal(Signal::INT);
    assert!(!process.wait(secs(10)).success() && is_clean(&lab));
}

#[test]
fn with_keep_its_own_instructions_give_a_shell_and_remove_it() {
    let lab = Lab::new("host");
    let output = lab.sh("host", &demo(&lab, "--keep"));
    let keeper = Pid::from_raw(output.split_whitespace().last().unwrap().parse().unwrap()).unwrap();
    let shell = output
        .lines()
        .find(|line| line.ends_with("# camp"))
        .unwrap()
        .replace("sudo ", "");
    let status = lab.try_sh(
        "host",
        &format!("echo '{} status; ip link' | {shell}", binary().display()),
    );
    kill_process(keeper, Signal::TERM).unwrap();
    assert!(
        status.as_ref().is_ok_and(
            |status| status.starts_with("name       camp") && status.contains("to-field")
        ),
        "{status:?}"
    );
    wait_until("it is removed", secs(10), || is_clean(&lab));
}
