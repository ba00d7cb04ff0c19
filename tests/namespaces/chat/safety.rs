//! What chat must neither leak nor lose with its default settings.

use std::fs;
use std::path::PathBuf;

use meshd_tests::*;
use rustix::process::Signal;

use super::{await_log, say};

fn holds(lab: &Lab, host: &str, text: &str) -> bool {
    let search = format!("grep -rqa {text} {}", lab.path(host).display());
    lab.try_sh(host, &search).is_ok()
}

fn database(lab: &Lab, host: &str) -> PathBuf {
    let list = format!("ls {}/chat-*/chat.sqlite", lab.path(host).display());
    lab.sh(host, &list).trim().into()
}

/// Returns the offer's id.
fn share(lab: &Lab, host: &str, room: &str, content: &[u8], flags: &[&str]) -> String {
    let file = lab.path("shared");
    fs::write(&file, content).unwrap();
    let share = [&["chat", "share", room, file.to_str().unwrap()], flags].concat();
    lab.meshd(host, &share).trim().to_owned()
}

fn try_fetch(lab: &Lab, host: &str, id: &str) -> anyhow::Result<Vec<u8>> {
    let file = lab.path("fetched");
    fs::remove_file(&file).ok();
    lab.try_meshd(host, &["chat", "fetch", id, "-o", file.to_str().unwrap()])?;
    Ok(fs::read(file)?)
}

fn fetch(lab: &Lab, host: &str, id: &str) -> Vec<u8> {
    wait_for("the file comes", secs(30), || try_fetch(lab, host, id).ok())
}

#[test]
fn a_stolen_admins_removal_is_erased_and_then_undone_by_an_admin_that_was_never_in_the_room() {
    let lab = Lab::mesh("a-b a-c");
    lab.meshd("a", &["admin", "add", "b"]);
    for host in ["b", "c"] {
        lab.meshd(host, &["chat", "join", "crew"]);
    }
    say(&lab, "c", "crew", "a-home-address");
    await_log(&lab, "b", "crew", &["a-home-address"]);
    let id = lab.column("b", "chat log crew", "id").remove(0);
    wait_until("it is an admin", secs(20), || {
        lab.try_meshd("b", &["chat", "delete", &id]).is_ok()
    });
    wait_until("only admins have it", secs(20), || {
        ["a", "b", "c"].map(|host| holds(&lab, host, "a-home-address")) == [true, true, false]
    });
    lab.meshd("a", &["revoke", "b", "--undo"]);
    await_log(&lab, "c", "crew", &["a-home-address"]);
}

#[test]
fn a_photo_loses_its_place_unless_it_is_asked_to_keep_it() {
    let lab = Lab::mesh("a-b");
    let photo = b"\xff\xd8\xff\xe1\0\x07place\xff\xd9";
    let stripped = fetch(&lab, "b", &share(&lab, "a", "general", photo, &[]));
    assert_eq!(stripped, b"\xff\xd8\xff\xfe\0\x07\0\0\0\0\0\xff\xd9");
    let kept = share(&lab, "a", "general", photo, &["--keep-location"]);
    assert_eq!(fetch(&lab, "b", &kept), photo);
}

#[test]
fn rooms_direct_messages_and_files_pass_while_ipv6_goes_off_and_on() {
    let lab = Lab::mesh("a-b");
    // A socket can join twenty IPv4 groups.
    for number in 0..25 {
        for host in ["a", "b"] {
            lab.meshd(host, &["chat", "join", &format!("room{number}")]);
        }
    }
    let long = "x".repeat(4000);
    for (is_off, room) in [("1", "room24"), ("0", "room0")] {
        let setting = "ipv6/conf/mesh0/disable_ipv6";
        lab.namespace("b").sysctl(setting, is_off).unwrap();
        say(&lab, "a", room, &long);
        await_log(&lab, "b", room, &[&long]);
        say(&lab, "b", room, "back");
        await_log(&lab, "a", room, &[&long, "back"]);
        for (from, to) in [("a", "b"), ("b", "a")] {
            let content = format!("{from} {is_off}");
            let id = share(&lab, from, &format!("@{to}"), content.as_bytes(), &[]);
            assert_eq!(fetch(&lab, to, &id), content.as_bytes());
        }
    }
}

#[test]
fn a_history_that_is_destroyed_comes_back_with_its_private_rooms_direct_messages_and_files() {
    let mut lab = Lab::mesh("a-b");
    lab.meshd("b", &["chat", "private", "bar", "a"]);
    say(&lab, "b", "+bar", "sealed");
    say(&lab, "b", "@a", "question");
    await_log(&lab, "a", "@b", &["question"]);
    say(&lab, "a", "@b", "answer");
    let id = share(&lab, "b", "general", b"the plan", &[]);
    await_log(&lab, "a", "+bar", &["sealed"]);
    await_log(&lab, "b", "@a", &["question", "answer"]);
    wait_until("a has the offer", secs(20), || {
        lab.chat_count("a", "general") == 1
    });
    lab.shut_down("b");
    let database = database(&lab, "b");
    fs::write(&database, [7; 5000]).unwrap();
    fs::remove_file(database.with_extension("sqlite-wal")).ok();
    lab.launch("b");
    lab.await_finding("b", "chat", "was damaged");
    await_log(&lab, "b", "+bar", &["sealed"]);
    await_log(&lab, "b", "@a", &["question", "answer"]);
    say(&lab, "b", "+bar", "again");
    await_log(&lab, "a", "+bar", &["sealed", "again"]);
    assert_eq!(fetch(&lab, "a", &id), b"the plan");
}

#[test]
fn files_leave_room_for_messages_and_doctor_names_a_full_disk_for_as_long_as_it_is_full() {
    let mut lab = Lab::new("a-b");
    lab.enrol(&["a", "b"]);
    let state = lab.path("b").display().to_string();
    let meshd = format!("{} --state-dir {state}", binary().display());
    let script = format!(
        "cd {state} && mount -t tmpfs -o size=8m none {state} && cp membership.json {state} && exec {meshd} run --until-stdin-closes"
    );
    let daemon = lab.spawn_sh("b", &format!("unshare --mount sh -c '{script}'"), "b");
    let enter = format!("nsenter --mount --target {}", daemon.0.id());
    lab.launch("a");
    lab.status("a");
    let inside = |script: &str| lab.try_sh("b", &format!("{enter} sh -c '{script}'"));
    let said = |command: &str| inside(&format!("{meshd} {command}; true")).unwrap();
    let fetch = |fill: u8, size: usize| {
        let id = share(&lab, "a", "general", &vec![fill; size], &[]);
        wait_until("the offer arrives", secs(30), || {
            said("chat log general").contains(&id[..10])
        });
        inside(&format!(
            "{meshd} chat fetch {id} -o {}",
            lab.path(&id).display()
        ))
    };
    let refusal = fetch(0, 7 << 20).unwrap_err().to_string();
    assert!(
        refusal.contains("disk is too full for the file"),
        "{refusal}"
    );
    for fill in 1..=3 {
        fetch(fill, 3 << 20).unwrap();
    }
    assert!(!said("doctor").contains("disk"));
    let fill = format!("cat /dev/zero >> {state}/ballast; true");
    inside(&fill).unwrap();
    wait_until("a file makes room", secs(10), || {
        inside(&format!("{meshd} chat send general first")).is_ok()
    });
    wait_until("doctor says so", secs(20), || {
        inside(&fill).is_ok() && said("doctor").contains("disk is full, so chat")
    });
    say(&lab, "a", "general", "meanwhile");
    inside(&format!("rm {state}/ballast")).unwrap();
    wait_until("it is well again", secs(20), || {
        !said("doctor").contains("so chat") && said("chat log general").contains("meanwhile")
    });
}

#[test]
fn a_send_that_has_failed_is_not_posted_when_the_daemon_goes_on() {
    let lab = Lab::mesh("a-b");
    say(&lab, "a", "general", "first");
    lab.daemons["a"].signal(Signal::STOP);
    let failure = lab.try_meshd("a", &["chat", "send", "general", "once"]);
    lab.daemons["a"].signal(Signal::CONT);
    assert!(
        failure
            .unwrap_err()
            .to_string()
            .contains("nothing was posted")
    );
    say(&lab, "a", "general", "once");
    assert_stays("it is there once", secs(1), || {
        lab.chat_log("a", "general") == ["first", "once"]
    });
}
