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
    let said = lab.sh(
        "a",
        &format!(
            "{} --state-dir {} revoke D 2>&1",
            binary().display(),
            lab.path("a").display()
        ),
    );
    assert!(
        said.contains("Revoked d") && said.contains("meshd invite close"),
        "{said}"
    );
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
    lab.meshd("a", &["admin", "backup", &backup]);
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
    lab.meshd("c", &["admin", "restore", &backup]);
    lab.meshd("c", &["revoke", "a"]);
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
