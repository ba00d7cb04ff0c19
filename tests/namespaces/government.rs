//! Revocation, invites, admins and backups, through the command line.

use meshd_tests::{Lab, ms, secs, wait_until};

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
    assert!(lab.try_meshd("b", &["revoke", "d"]).unwrap_err().to_string().contains("not an admin"));
    let said = lab
        .sh("a", &format!("{} --state-dir {} revoke D 2>&1", meshd_tests::binary().display(), lab.path("a").display()));
    assert!(said.contains("Revoked d") && said.contains("meshd invite close"), "{said}");
    lab.await_members("c", 3);
    std::thread::sleep(ms(500));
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
    let (crew, gate) = (lab.meshd("b", &["invite", "--label", "crew"]), lab.meshd("b", &["invite", "--for", "gate"]));
    let listed = |field: &str, value: &str| {
        lab.json("b", "invite list").as_array().unwrap().iter().find(|it| it[field] == value).unwrap().clone()
    };
    rejoin(&lab, "a", &crew, "early");
    wait_until("the invite is used", secs(20), || listed("label", "crew")["members"] == serde_json::json!(["early"]));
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
    wait_until("the invite for one host closes itself", secs(20), || listed("host", "gate")["state"] == "closed");
    lab.await_contact("b", "c", secs(10));
    lab.meshd("b", &["invite", "revoke", "crew"]);
    warns(&lab, "a", "out of the network");
}

#[test]
fn an_admin_and_a_backup_outlive_the_authority() {
    let mut lab = Lab::mesh("a-b-c b-d");
    let backup = lab.path("authority.json").display().to_string();
    lab.meshd("a", &["admin", "backup", &backup]);
    assert!(lab.try_meshd("a", &["admin", "backup", &backup]).unwrap_err().to_string().contains("exists already"));
    lab.meshd("a", &["admin", "add", "b"]);
    wait_until("the admin can invite", secs(10), || lab.try_meshd("b", &["invite"]).is_ok());
    lab.daemons.remove("a");
    rejoin(&lab, "d", &lab.meshd("b", &["invite"]), "new");
    lab.await_contact("d", "c", secs(15));
    lab.meshd("b", &["revoke", "d", "--close-invite"]);
    lab.meshd("c", &["admin", "restore", &backup]);
    lab.meshd("c", &["revoke", "a"]);
    wait_until("both are gone", secs(20), || lab.column("b", "members", "name") == ["b", "c", "new"]);
}

#[test]
fn a_newcomer_does_not_get_a_members_name_and_both_are_told() {
    let lab = Lab::mesh("a-b-c");
    let id = lab.status("b")["id"].clone();
    std::thread::sleep(secs(5));
    rejoin(&lab, "c", &lab.meshd("a", &["invite"]), "b");
    warns(&lab, "c", "this host is called b-");
    warns(&lab, "b", "also wanted the name b");
    assert!(lab.json("a", "members").as_array().unwrap().iter().any(|it| it["name"] == "b" && it["id"] == id));
}
