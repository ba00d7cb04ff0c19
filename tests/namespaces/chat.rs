//! Chat between real daemons.

mod safety;

use std::fs;
use std::thread::sleep;

use meshcore::Random;
use meshd_tests::*;
use rustix::process::Signal;

fn say(lab: &Lab, host: &str, room: &str, text: &str) {
    lab.meshd(host, &["chat", "send", room, text]);
}

#[track_caller]
fn await_log(lab: &Lab, host: &str, room: &str, texts: &[&str]) {
    wait_until(&format!("{host} has {texts:?} in {room}"), secs(30), || {
        lab.chat_log(host, room) == texts
    });
}

#[test]
fn a_room_is_live_heals_after_a_partition_and_fills_a_late_joiner_after_its_authors_have_gone() {
    let mut lab = Lab::mesh("a-b-c-d");
    for host in ["a", "c"] {
        lab.meshd(host, &["chat", "join", "crew"]);
    }
    let _follower = lab.spawn(
        "c",
        &mut lab.command("c", &["chat", "follow", "crew", "--json"]),
        "follow",
    );
    wait_until("the room is listed", secs(5), || {
        lab.column("d", "chat rooms", "name") == ["general", "crew"]
    });
    say(&lab, "a", "crew", "Grüße 👋");
    wait_until("it is followed", secs(10), || {
        lab.log("follow").contains("\"author\":\"a\"") && lab.log("follow").contains("Grüße 👋")
    });
    lab.cut("b-c");
    say(&lab, "a", "crew", "left");
    say(&lab, "c", "crew", "right");
    wait_until("the link is given up", secs(15), || {
        lab.column("c", "neighbors", "name") == ["d"]
    });
    lab.connect("b-c");
    for host in ["a", "c"] {
        await_log(&lab, host, "crew", &["Grüße 👋", "left", "right"]);
    }
    lab.daemons.remove("a");
    assert!(
        lab.try_meshd("d", &["chat", "send", "crew", "x"])
            .unwrap_err()
            .to_string()
            .contains("meshd chat join crew")
    );
    lab.meshd("d", &["chat", "join", "crew"]);
    await_log(&lab, "d", "crew", &["Grüße 👋", "left", "right"]);
}

#[test]
fn catching_up_costs_what_is_missing_and_not_the_history() {
    let mut lab = Lab::alone("a-b").started();
    lab.daemons.remove("b");
    lab.chat_fill("a", "general", 10_000);
    lab.launch("b");
    wait_until("the newcomer has it all", secs(60), || {
        lab.chat_count("b", "general") == 10_000
    });
    assert_eq!(
        lab.json("a", "chat log general"),
        lab.json("b", "chat log general")
    );
    lab.daemons.remove("b");
    lab.chat_fill("a", "general", 3);
    let before = lab.sent("a");
    lab.launch("b");
    wait_until("it has the rest", secs(30), || {
        lab.chat_count("b", "general") == 10_003
    });
    assert!(
        lab.sent("a") - before < 60_000,
        "{}",
        lab.sent("a") - before
    );
}

#[test]
fn a_direct_message_waits_through_a_kill_and_is_then_delivered_to_its_recipient_only() {
    let mut lab = Lab::mesh("a-r-b");
    lab.daemons.remove("b");
    wait_until("a's directory is saved", secs(10), || {
        fs::read_to_string(lab.path("a/directory.json"))
            .is_ok_and(|saved| saved.lines().count() > 8)
    });
    say(&lab, "a", "@b", "psst");
    lab.launch("a");
    lab.status("a");
    assert_eq!(lab.column("a", "chat log @b", "state"), ["waiting"]);
    lab.launch("b");
    lab.await_members("b", 3);
    await_log(&lab, "b", "@a", &["psst"]);
    wait_until("a sees it delivered", secs(10), || {
        lab.column("a", "chat log @b", "state") == ["delivered"]
    });
    assert!(
        lab.try_sh("r", &format!("grep -r psst {}", lab.path("r").display()))
            .is_err()
    );
}

#[test]
fn a_direct_message_waits_sealed_at_a_third_host_while_its_ends_are_never_up_together() {
    let mut lab = Lab::mesh("a-r-b");
    let delivery = |lab: &Lab| lab.column("a", "chat log @b", "delivery");
    lab.shut_down("b");
    say(&lab, "a", "@b", "psst");
    wait_until("the relay has it", secs(30), || {
        delivery(&lab) == ["others"]
    });
    assert_eq!(lab.column("a", "chat log @b", "state"), ["waiting"]);
    lab.shut_down("a");
    lab.launch("b");
    await_log(&lab, "b", "@a", &["psst"]);
    say(&lab, "b", "general", "back");
    wait_until("the relay has what b wrote", secs(30), || {
        lab.chat_log("r", "general") == ["back"]
    });
    lab.shut_down("b");
    lab.launch("a");
    lab.status("a");
    wait_until("a has the receipt", secs(30), || {
        delivery(&lab) == ["delivered"]
    });
    let search = format!("grep -r psst {}", lab.path("r").display());
    assert!(lab.try_sh("r", &search).is_err());
}

#[test]
fn a_dismissed_admins_orders_stay_in_force_unless_they_are_undone() {
    let lab = Lab::mesh("a-b a-c");
    for (admin, flags, left) in [
        ("b", &["--keep-orders"][..], &[][..]),
        ("c", &["--undo"], &["spam"]),
    ] {
        lab.meshd("a", &["admin", "add", admin]);
        say(&lab, "a", "general", "spam");
        await_log(&lab, admin, "general", &["spam"]);
        let id = lab.column(admin, "chat log general", "id").remove(0);
        wait_until("it is an admin", secs(20), || {
            lab.try_meshd(admin, &["chat", "delete", &id]).is_ok()
        });
        await_log(&lab, "a", "general", &[]);
        lab.meshd("a", &[&["admin", "remove", admin], flags].concat());
        wait_until("it is none", secs(20), || {
            lab.try_meshd(admin, &["chat", "unpin"]).is_err()
        });
        for host in ["a", admin] {
            await_log(&lab, host, "general", left);
        }
    }
}

#[test]
fn a_private_room_is_unreadable_to_a_relay_and_to_someone_removed() {
    let lab = Lab::mesh("a-r-b-c");
    lab.meshd("a", &["chat", "private", "bar", "b", "c"]);
    say(&lab, "a", "+bar", "for three");
    for host in ["b", "c"] {
        await_log(&lab, host, "+bar", &["for three"]);
    }
    lab.meshd("a", &["chat", "remove", "+bar", "b"]);
    say(&lab, "a", "+bar", "for two");
    await_log(&lab, "c", "+bar", &["for three", "for two"]);
    assert_eq!(
        (
            lab.chat_log("b", "+bar"),
            lab.column("r", "chat rooms", "name")
        ),
        (vec!["for three".into()], vec!["general".into()])
    );
    wait_until("b is told", secs(10), || {
        lab.try_meshd("b", &["chat", "send", "+bar", "x"])
            .is_err_and(|error| error.to_string().contains("removed"))
    });
}

#[test]
fn a_file_resumes_is_checked_and_comes_from_any_holder() {
    let mut lab = Lab::alone("a-b-c").started();
    let mut content = vec![0; 6_000_000];
    Random::insecure(1).fill(&mut content);
    let source = lab.path("site plan.bin");
    let out = lab.path("out");
    fs::write(&source, &content)
        .and_then(|()| fs::create_dir(&out))
        .unwrap();
    let id =
        lab.meshd("a", &["chat", "share", "general", source.to_str().unwrap()])[..10].to_owned();
    for host in ["b", "c"] {
        wait_until("the offer arrives", secs(20), || {
            lab.chat_count(host, "general") == 1
        });
    }
    let fetch = ["chat", "fetch", &id, "--output", out.to_str().unwrap()];

    lab.sh(
        "a",
        "tc qdisc add dev air0 root tbf rate 16mbit burst 32kb latency 100ms",
    );
    let interrupted = lab.spawn("b", &mut lab.command("b", &fetch), "fetch");
    let part = |lab: &Lab| {
        lab.sh(
            "b",
            &format!(
                "cat {}/chat-*/files/*.part 2>/dev/null | wc -c",
                lab.path("b").display()
            ),
        )
        .trim()
        .parse::<u64>()
        .unwrap()
    };
    wait_until("half has come", secs(30), || part(&lab) > 3_000_000);
    interrupted.signal(Signal::KILL);
    wait_until("the daemon stops fetching", secs(10), || {
        !lab.daemons["b"].has_open("part")
    });
    let before = lab.sent("a");
    lab.meshd("b", &fetch);
    assert!(
        lab.sent("a") - before < 4_500_000
            && fs::read(out.join("site_plan.bin")).unwrap() == content
    );
    assert!(
        lab.try_meshd("b", &fetch)
            .unwrap_err()
            .to_string()
            .contains("exists already")
    );

    fs::remove_file(out.join("site_plan.bin")).unwrap();
    lab.daemons.remove("a");
    let held = lab.sh(
        "b",
        &format!("ls {}/chat-*/files/*", lab.path("b").display()),
    );
    fs::write(held.trim(), vec![1; content.len()]).unwrap();
    assert!(lab.try_meshd("c", &fetch).is_err() && fs::read_dir(&out).unwrap().count() == 0);
    fs::write(held.trim(), &content).unwrap();
    lab.meshd("c", &fetch);
    assert!(fs::read(out.join("site_plan.bin")).unwrap() == content);

    fs::File::create(&source)
        .unwrap()
        .set_len((256 << 20) + 1)
        .unwrap();
    assert!(
        lab.try_meshd("c", &["chat", "share", "general", source.to_str().unwrap()])
            .unwrap_err()
            .to_string()
            .contains("256 MiB")
    );
}

#[test]
fn a_full_disk_is_named_stops_no_routing_and_is_caught_up_after() {
    let mut lab = Lab::new("a-b-c");
    lab.enrol(&["a", "b", "c"]);
    let state = lab.path("b").display().to_string();
    let meshd = binary().display();
    let script = format!(
        "cd {state} && mount -t tmpfs -o size=2m none {state} && cp membership.json {state} && exec {meshd} --state-dir {state} run --until-stdin-closes"
    );
    lab.daemons.insert(
        "b".into(),
        lab.spawn_sh("b", &format!("unshare --mount sh -c '{script}'"), "b"),
    );
    for host in ["a", "c"] {
        lab.launch(host);
    }
    let inside = |script: &str| {
        lab.try_sh(
            "b",
            &format!(
                "nsenter --mount --target {} sh -c '{script}'",
                lab.daemons["b"].0.id()
            ),
        )
    };
    let chat = |arguments: &str| inside(&format!("{meshd} --state-dir {state} chat {arguments}"));
    wait_until("chat works", secs(10), || {
        chat("send general first").is_ok()
    });
    inside(&format!("cat /dev/zero > {state}/ballast; true")).unwrap();
    assert!(
        chat("send general second")
            .unwrap_err()
            .to_string()
            .contains("disk is full")
    );
    lab.await_contact("a", "c", secs(5));
    say(&lab, "a", "general", "meanwhile");
    inside(&format!("rm {state}/ballast")).unwrap();
    chat("send general third").unwrap();
    await_log(&lab, "c", "general", &["first", "meanwhile", "third"]);
    wait_until("b catches up", secs(30), || {
        chat("log general").unwrap().contains("meanwhile")
    });
}

#[test]
fn the_packages_group_may_chat_and_other_users_may_not() {
    let lab = Lab::new("a").started_with(|_| &["CHAT__GROUP=users"]);
    fs::copy(binary(), lab.path("meshd")).unwrap();
    let chat = |groups: &str| {
        format!(
            "setpriv --reuid 65534 --regid 65534 {groups} {} --state-dir {} chat",
            lab.path("meshd").display(),
            lab.path("a").display()
        )
    };
    lab.sh(
        "a",
        &format!(
            "printf 'one\\n\\033[2Jtwo\\n' | {} send general",
            chat("--groups users")
        ),
    );
    assert!(
        lab.sh("a", &format!("{} log general", chat("--groups users")))
            .ends_with(" a: one\n    \\u{1b}[2Jtwo\n")
    );
    assert!(
        lab.try_sh("a", &format!("{} log general", chat("--clear-groups")))
            .unwrap_err()
            .to_string()
            .contains("adduser")
    );
}

#[test]
fn namesakes_are_told_apart_and_an_ambiguous_recipient_is_an_error() {
    let mut lab = Lab::new("a-tom-t0m");
    let hosts = lab.hosts.clone();
    lab.enrol(&hosts);
    for host in hosts.iter() {
        lab.launch(host);
    }
    lab.await_members("tom", 3);
    say(&lab, "tom", "general", "hello");
    let label = wait_for("a tells them apart", secs(20), || {
        lab.column("a", "chat log general", "author")
            .pop()
            .filter(|author| author.starts_with("tom#"))
    });
    assert!(
        lab.try_meshd("a", &["chat", "send", "@tom", "x"])
            .unwrap_err()
            .to_string()
            .contains(&label)
    );
    say(&lab, "a", &format!("@{label}"), "you");
    await_log(&lab, "tom", "@a", &["you"]);
}

#[test]
fn twenty_members_under_loss_partitions_and_restarts_end_with_identical_logs() {
    let name = |row: usize, column: usize| format!("n{}", row * 5 + column);
    let rows = (0..4).map(|row| {
        (0..5)
            .map(|column| name(row, column))
            .collect::<Vec<_>>()
            .join("-")
    });
    let columns = (0..5).map(|column| {
        (0..4)
            .map(|row| name(row, column))
            .collect::<Vec<_>>()
            .join("-")
    });
    let grid = rows.chain(columns).collect::<Vec<_>>().join(" ");
    let mut lab = Lab::alone(&grid).started();
    lab.lose(&grid, 20, "");
    let mut random = Random::insecure(1);
    let mut sent = 0;
    for round in 0..3 {
        let seam = (0..4)
            .map(|row| format!("{}-{}", name(row, round), name(row, round + 1)))
            .collect::<Vec<_>>()
            .join(" ");
        lab.cut(&seam);
        for step in 0..30 {
            let host = lab.hosts[random.below(20)].clone();
            lab.status(&host);
            say(&lab, &host, "general", &format!("{round} {step}"));
            sent += 1;
            if step % 10 == 0 {
                lab.launch(&host);
            }
            // This spreads the messages over the partition, and waits for nothing.
            sleep(ms(150));
        }
        lab.connect(&seam);
    }
    wait_until("all have everything", secs(120), || {
        lab.hosts
            .iter()
            .all(|host| lab.chat_count(host, "general") == sent)
    });
    for host in lab.hosts.iter() {
        assert_eq!(
            lab.json(host, "chat log general"),
            lab.json("n0", "chat log general")
        );
    }
}

#[test]
fn the_terminal_client_can_be_used() {
    let lab = Lab::mesh("a-b");
    let tmux = |arguments: &str| {
        lab.sh(
            "a",
            &format!(
                "LANG=C.UTF-8 tmux -u -S {} {arguments}",
                lab.path("tmux").display()
            ),
        )
    };
    // A capture may come before a key is handled, or halfway through a frame.
    let shows = |all: &[&str], none: &[&str]| {
        let start = std::time::Instant::now();
        let mut screen = String::new();
        while !all.iter().all(|text| screen.contains(text))
            || none.iter().any(|text| screen.contains(text))
        {
            assert!(
                start.elapsed() < secs(20),
                "the screen does not show {all:?} without {none:?}:\n{screen}"
            );
            sleep(ms(50));
            screen = tmux("capture-pane -p");
        }
        screen
    };
    let sees = |text: &str| shows(&[text], &[]);
    let empty_prompt = "\n>\n";
    lab.chat_fill("b", "general", 500);
    wait_until("they are here", secs(30), || {
        lab.chat_count("a", "general") == 500
    });
    tmux(&format!(
        "new-session -d -x 100 -y 24 'HOME={} timeout 100 {} --state-dir {} chat' >/dev/null 2>&1",
        lab.path("").display(),
        binary().display(),
        lab.path("a").display()
    ));
    shows(&["b: message 0\n", "── unread ──"], &[]);
    tmux("send-keys Escape");
    shows(&["b: message 499", "unread; Ctrl-G"], &[]);
    tmux("send-keys C-g");
    sees("b: message 25\n");
    tmux("send-keys /read Enter");
    wait_until("all is read", secs(10), || {
        lab.json("a", "chat rooms")[0]["unread"] == 0
    });
    tmux("send-keys Escape");
    shows(&["b: message 499", "● b"], &[]);
    tmux("send-keys 'hello wrld' Left Left Left o End ' 日本語' Enter");
    wait_until("it is sent", secs(10), || {
        lab.chat_log("b", "general").last().unwrap() == "hello world 日本語"
    });

    say(&lab, "b", "general", "\x1b]0;owned\x07\u{202e}evil");
    sees("\\u{1b}]0;owned\\u{7}\\u{202e}evil");
    assert!(!tmux("display-message -p '#{pane_title}'").contains("owned"));
    wait_until("it scrolls to the start", secs(30), || {
        tmux("send-keys PageUp PageUp PageUp \\; capture-pane -p").contains("b: message 0\n")
    });
    tmux("send-keys Escape");

    lab.cut("a-b");
    say(&lab, "b", "general", "medic needed");
    lab.chat_fill("a", "general", 30);
    sees("this host only]: message 29");
    lab.connect("a-b");
    sees("1 unread; Ctrl-G");
    assert_eq!(tmux("display-message -p '#{window_bell_flag}'").trim(), "1");
    tmux("send-keys C-g");
    sees("b: medic needed");
    tmux("send-keys Escape \\; kill-session -C");

    say(&lab, "b", "@a", "just for you");
    sees("@b (1)");
    wait_until("it rings and changes its title", secs(10), || {
        let state = tmux("display-message -p '#{window_bell_flag} #{pane_title}'");
        state.starts_with("1 (!) (1) b - ")
    });
    tmux("send-keys Tab");
    sees("b: just for you");
    tmux("send-keys C-r 'thanks @' Tab Enter");
    sees("↱ b: just for you");
    await_log(&lab, "b", "@a", &["just for you", "thanks @b "]);
    tmux("send-keys /help Enter");
    shows(&["/search WORDS", empty_prompt], &[]);
    fs::write(lab.path("site plan.txt"), "x").unwrap();
    tmux("send-keys '/share \"~/site plan.txt\"' Enter");
    sees("offers site plan.txt (1 B): /fetch ");
    lab.meshd("a", &["chat", "announce", "--urgent", "evacuate"]);
    lab.meshd("a", &["chat", "announce", "lunch"]);
    shows(&["Pinned, from a: lunch", "URGENT, from a: evacuate"], &[]);
    tmux("send-keys /ok Enter /announcements Enter");
    shows(&["These hosts have it: a, b."], &["URGENT, from"]);
    lab.meshd("b", &["chat", "private", "medics", "a"]);
    tmux("send-keys Escape");
    sees("+medics");
    tmux("send-keys C-p 'she has'");
    sees("owned by b");
    lab.meshd("b", &["chat", "remove", "+medics", "a"]);
    sees("You were removed from this room.");
    tmux("send-keys Enter");
    sees("this host was removed from +medics");
    tmux("send-keys C-p");
    shows(&["│ general\n", empty_prompt], &["she has"]);
    tmux("send-keys C-n");
    sees("> she has");
    tmux("send-keys C-n");
    tmux("send-keys '/search just YOU' Enter");
    shows(&["Found", "b: just for you"], &[]);
    tmux("send-keys '/urgent Storm' Enter");
    sees("URGENT, from a: Storm");
    tmux("send-keys /unpin Enter '/join +none' Enter");
    sees("`/rooms` lists the rooms");
    tmux("send-keys C-u Escape");
    sees(empty_prompt);
    tmux(&format!(
        "send-keys '{}' Enter \\; resize-window -x 40 -y 12",
        "日本語 ".repeat(9)
    ));
    wait_until("the whole message fits the narrow window", secs(20), || {
        sees("a [delivered]: 日本語").matches("日本語").count() == 9
    });
    tmux("send-keys '/join ?!' Enter");
    sees("a name needs a letter");
    tmux("send-keys C-c");
    wait_until("it quits", secs(5), || {
        lab.try_sh(
            "a",
            &format!("tmux -S {} has-session", lab.path("tmux").display()),
        )
        .is_err()
    });
}

#[test]
fn a_revoked_author_loses_private_rooms_and_is_purged_also_from_a_host_that_was_away() {
    let lab = Lab::mesh("a-b a-c a-d");
    lab.meshd("b", &["chat", "private", "bar", "a", "c"]);
    say(&lab, "c", "general", "spam");
    say(&lab, "a", "general", "stop that");
    for host in ["a", "b", "d"] {
        wait_until("all have both", secs(30), || {
            lab.chat_count(host, "general") == 2
        });
    }
    lab.cut("a-d");
    let refusal = lab
        .try_meshd("a", &["chat", "purge", "c"])
        .unwrap_err()
        .to_string();
    assert!(refusal.contains("meshd revoke --purge c"), "{refusal}");
    lab.meshd("a", &["revoke", "c"]);
    wait_until("the private room has a new key", secs(30), || {
        let rooms = lab.json("a", "chat rooms");
        let bar = rooms
            .as_array()
            .unwrap()
            .iter()
            .find(|room| room["name"] == "+bar");
        bar.is_some_and(|room| room["members"].as_array().unwrap().len() == 2)
    });
    assert_eq!(lab.chat_count("b", "general"), 2);
    lab.meshd("a", &["chat", "purge", "c"]);
    lab.connect("a-d");
    for host in ["a", "b", "d"] {
        await_log(&lab, host, "general", &["stop that"]);
    }
}
