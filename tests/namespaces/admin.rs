//! Revocation, invites, admins and backups, through the command line.

use std::io::Read;
use std::os::unix::net::UnixStream;

use data_encoding::BASE64;
use meshcore::wire::{self, AdminRecord, Order, Record};
use meshd_tests::{Lab, binary, secs, wait_until};

/// Waits until the host has saved an admin record that `is_wanted` picks.
#[track_caller]
fn await_saved(lab: &Lab, host: &str, is_wanted: impl Fn(&Order) -> bool) {
    let order = |text: &serde_json::Value| {
        let record: Record = wire::decode(&BASE64.decode(text.as_str()?.as_bytes()).ok()?).ok()?;
        let body = (record.slot == AdminRecord::SLOT).then_some(record.body)?;
        Some(wire::decode::<AdminRecord>(&body).ok()?.order)
    };
    wait_until(&format!("{host} saves the admin record"), secs(20), || {
        let file = std::fs::read(lab.path(host).join("directory.json")).unwrap_or_default();
        let saved: serde_json::Value = serde_json::from_slice(&file).unwrap_or_default();
        let records = saved["records"].as_array().into_iter().flatten();
        records.filter_map(order).any(|order| is_wanted(&order))
    });
}

fn warns(lab: &Lab, host: &str, text: &str) {
    wait_until(&format!("{host} is told {text:?}"), secs(20), || {
        lab.status(host)["warnings"].to_string().contains(text)
    });
}

fn rejoin(lab: &Lab, host: &str, invite: &str, name: &str) {
    lab.meshd(host, &["join", invite, "--force", "--name", name]);
}

#[test]
fn a_revoked_host_is_out_across_a_crash_and_is_told_why() {
    let mut lab = Lab::mesh("a-b-c-d");
    let target = lab.ipv6("c");
    lab.await_ping("d", target, secs(5));
    assert!(
        lab.try_meshd("b", &["revoke", "d"])
            .unwrap_err()
            .to_string()
            .contains("not an admin")
    );
    assert!(lab.meshd("a", &["revoke", "D"]).contains("Revoked d"));
    lab.await_members("c", 3);
    await_saved(&lab, "c", |order| matches!(order, Order::Revoke { .. }));
    lab.cut("b-c");
    lab.launch("c");
    warns(&lab, "d", "an admin revoked this host");
    assert!(!lab.answers("d", target, secs(3)) && lab.column("c", "members", "name").len() == 3);
    lab.connect("b-c");
    lab.await_contact("a", "c", secs(15));
}

#[test]
fn invites_are_labelled_listed_closed_and_revoked() {
    let lab = Lab::mesh("b-a-c");
    let crew = lab.meshd("b", &["invite", "--label", "crew"]);
    let gate = lab.meshd("b", &["invite", "--for", "gate"]);
    let listed = |field: &str, value: &str| {
        lab.json("b", "invite list")
            .as_array()
            .unwrap()
            .iter()
            .find(|invite| invite[field] == value)
            .unwrap()
            .clone()
    };
    rejoin(&lab, "a", &crew, "early");
    wait_until("the invite is used", secs(20), || {
        listed("label", "crew")["members"] == serde_json::json!(["early"])
    });
    lab.meshd("b", &["invite", "close", "crew"]);
    rejoin(&lab, "c", &crew, "late");
    warns(&lab, "c", "is closed");

    assert!(
        lab.try_meshd("c", &["join", &gate, "--force", "--name", "x"])
            .unwrap_err()
            .to_string()
            .contains("for the host gate")
    );
    lab.meshd("c", &["join", &gate, "--force"]);
    wait_until("the invite for one host closes itself", secs(20), || {
        listed("host", "gate")["state"] == "closed"
    });
    lab.await_contact("b", "c", secs(10));
    lab.meshd("b", &["invite", "revoke", "crew"]);
    warns(&lab, "a", "out of the network");
}

#[test]
fn an_admin_and_a_backup_outlive_the_authority() {
    let mut lab = Lab::mesh("a-b-c b-d");
    let backup = lab.path("authority.json").display().to_string();
    let with_passphrase = |lab: &Lab, host, verb| {
        let mut command = lab.command(host, &["admin", verb, &backup]);
        lab.namespace(host)
            .run(&mut command, "open sesame\n")
            .unwrap()
    };
    with_passphrase(&lab, "a", "backup");
    assert!(
        lab.try_meshd("a", &["admin", "backup", &backup])
            .unwrap_err()
            .to_string()
            .contains("exists already")
    );
    lab.meshd("a", &["admin", "add", "b"]);
    wait_until("the admin can invite", secs(10), || {
        lab.try_meshd("b", &["invite"]).is_ok()
    });
    lab.daemons.remove("a");
    rejoin(&lab, "d", &lab.meshd("b", &["invite"]), "new");
    lab.await_contact("d", "c", secs(15));
    lab.meshd("b", &["revoke", "d", "--close-invite"]);
    with_passphrase(&lab, "c", "restore");
    let said = lab.meshd("c", &["revoke", "a", "--keep-orders"]);
    assert!(
        said.contains("holds the authority's key, which this does not end"),
        "{said}"
    );
    wait_until("both are gone", secs(20), || {
        lab.column("b", "members", "name") == ["b", "c", "new"]
    });
}

#[test]
fn a_newcomer_does_not_get_a_members_name_and_both_are_told() {
    let lab = Lab::mesh("a-b-c");
    let id = lab.status("b")["id"].clone();
    await_saved(
        &lab,
        "b",
        |order| matches!(order, Order::Confirm(confirmed) if confirmed.iter().any(|claim| id == claim.member.to_string())),
    );
    rejoin(&lab, "c", &lab.meshd("a", &["invite"]), "b");
    warns(&lab, "c", "this host is called b-");
    warns(&lab, "b", "also wanted the name b");
    assert!(
        lab.json("a", "members")
            .as_array()
            .unwrap()
            .iter()
            .any(|member| member["name"] == "b" && member["id"] == id)
    );
}

#[test]
fn revoking_an_admin_on_a_terminal_asks_what_becomes_of_its_orders() {
    let lab = Lab::mesh("a-b a-c");
    lab.meshd("a", &["admin", "add", "b"]);
    wait_until("the admin revokes c", secs(10), || {
        lab.try_meshd("b", &["revoke", "c"]).is_ok()
    });
    wait_until("c is out", secs(10), || {
        lab.column("a", "members", "name") == ["a", "b"]
    });
    let revoke = format!(
        "{} --state-dir {} revoke b --close-invite",
        binary().display(),
        lab.path("a").display()
    );
    let answer = |word: &str| {
        lab.sh(
            "a",
            &format!("echo {word} | script --quiet --command '{revoke}' /dev/null || true"),
        )
    };
    let said = answer("perhaps");
    assert!(
        said.contains("b is an admin") && said.contains("nothing was changed"),
        "{said}"
    );
    assert_eq!(lab.column("a", "members", "name"), ["a", "b"]);
    let said = answer("undo");
    assert!(said.contains("Its orders and invites are void"), "{said}");
    assert!(!lab.column("a", "members", "name").contains(&"b".into()));
}

#[test]
fn undoing_an_admin_as_it_is_revoked_lets_back_those_that_it_revoked() {
    let lab = Lab::mesh("a-b a-c");
    lab.meshd("a", &["admin", "add", "b"]);
    wait_until("the admin revokes c", secs(10), || {
        lab.try_meshd("b", &["revoke", "c"]).is_ok()
    });
    warns(&lab, "c", "an admin revoked this host");
    let refusal = lab
        .try_meshd("b", &["revoke", "a"])
        .unwrap_err()
        .to_string();
    assert!(
        refusal.contains("only the network's authority"),
        "{refusal}"
    );
    lab.meshd("a", &["revoke", "b", "--undo"]);
    wait_until("c is back", secs(60), || {
        lab.column("a", "members", "name") == ["a", "c"]
    });
    lab.await_contact("a", "c", secs(10));
}

#[test]
fn a_user_who_holds_every_connection_that_it_can_does_not_delay_a_revocation() {
    let lab = Lab::mesh("a-b");
    let socket = std::fs::read_dir(lab.path("a"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let socket = socket
        .into_iter()
        .find(|path| path.extension() == Some("sock".as_ref()))
        .unwrap();
    let connect_as_another_user = move || {
        // The system call changes the user of this thread alone.
        rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(1234)).unwrap();
        Vec::from_iter((0..200).map(|_| UnixStream::connect(&socket).unwrap()))
    };
    let held = std::thread::spawn(connect_as_another_user).join().unwrap();
    lab.meshd("a", &["revoke", "b"]);
    // The first connection has had no answer, so root did not wait for it to time out.
    let said = |mut stream: &UnixStream| {
        let mut text = String::new();
        stream.set_nonblocking(true).unwrap();
        stream.read_to_string(&mut text).ok();
        text
    };
    assert_eq!(said(&held[0]), "");
    assert!(said(&held[199]).contains("too many programs"));
}

#[test]
fn revoking_replaces_the_invite_and_an_honest_latecomer_is_admitted_from_afar() {
    let mut lab = Lab::new("office-relay-stolen relay-late relay-next");
    lab.meshd("office", &["create", "lab", "--name", "office"]);
    let crew = lab.meshd("office", &["invite", "--label", "Bar Crew"]);
    for host in ["relay", "stolen", "late"] {
        rejoin(&lab, host, &crew, host);
    }
    for host in ["office", "relay", "stolen"] {
        lab.launch(host);
    }
    lab.await_members("office", 3);
    let replacement = lab.meshd("office", &["revoke", "stolen"]);
    lab.await_members("relay", 2);
    rejoin(&lab, "stolen", &crew, "again");
    rejoin(&lab, "next", replacement.lines().last().unwrap(), "next");
    for host in ["late", "next"] {
        lab.launch(host);
    }
    for waiting in ["late (", "again ("] {
        lab.await_finding("office", "waiting", waiting);
    }
    warns(&lab, "late", "meshd admit");
    assert!(
        lab.try_meshd("office", &["admit", "late", "nobody"])
            .is_err()
    );
    lab.meshd("office", &["admit", "Late"]);
    lab.await_contact("office", "late", secs(20));
    lab.await_contact("office", "next", secs(20));
    assert_eq!(
        lab.column("office", "members", "name"),
        ["late", "next", "office", "relay"]
    );
    assert_eq!(
        lab.column("office", "invite list", "title"),
        ["Bar Crew"; 2]
    );

    assert!(
        lab.meshd("office", &["revoke", "next", "--keep-invite"])
            .contains("stays open")
    );
    lab.meshd("office", &["invite", "close", "Bar Crew"]);
}

#[test]
fn a_script_must_say_what_becomes_of_an_admins_orders_and_a_refusal_changes_nothing() {
    let lab = Lab::mesh("a-b-c");
    for admin in ["b", "c"] {
        lab.meshd("a", &["admin", "add", admin]);
    }
    wait_until("the admin announces", secs(10), || {
        lab.try_meshd("b", &["chat", "announce", "Free beer"])
            .is_ok()
    });
    for host in ["a", "c"] {
        wait_until("it arrives", secs(10), || {
            lab.chat_log(host, "general") == ["Free beer"]
        });
    }
    for (host, command, words) in [
        ("a", &["revoke", "b"][..], "--keep-orders"),
        ("a", &["revoke", "b", "--purge"], "--undo"),
        ("a", &["admin", "remove", "b"], "--undo"),
        (
            "c",
            &["revoke", "b", "--keep-orders"],
            "only the network's authority",
        ),
        (
            "c",
            &["admin", "remove", "b", "--keep-orders"],
            "only the network's authority",
        ),
        (
            "a",
            &["gateway", "withdraw", "b", "192.168.8.0/24"],
            "no approval",
        ),
    ] {
        let refusal = lab.try_meshd(host, command).unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
        assert_eq!(lab.chat_log(host, "general"), ["Free beer"]);
        assert_eq!(lab.member(host, "b")["admin"], true);
    }
    lab.meshd("a", &["admin", "remove", "b", "--keep-orders"]);
    wait_until("it can no longer invite", secs(10), || {
        lab.try_meshd("b", &["invite"]).is_err()
    });
}
