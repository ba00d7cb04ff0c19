//! The commands that work on a state directory, with no daemon and no privileges.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

struct Host(tempfile::TempDir);

impl Host {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn founder() -> Self {
        let host = Self::new();
        host.run(&["create", "fair", "--name", "gate"], "").unwrap();
        host
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join("state").join(name)
    }

    fn membership(&self) -> String {
        fs::read_to_string(self.path("membership.json")).unwrap()
    }

    /// Standard output, or standard error if it failed.
    fn run(&self, arguments: &[&str], input: &str) -> Result<String, String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_meshd"));
        command
            .arg("--state-dir")
            .arg(self.path(""))
            .args(arguments);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child
            .stdin
            .take()
            .unwrap()
            .write_all(input.as_bytes())
            .unwrap();
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() {
            Ok(text(output.stdout))
        } else {
            Err(text(output.stderr))
        }
    }

    #[track_caller]
    fn refuses(&self, arguments: &[&str], words: &str) {
        let error = self.run(arguments, "").unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn the_state_is_versioned_and_private_and_holds_no_invite_key() {
    let founder = Host::founder();
    let joiner = Host::new();
    let invite = founder.run(&["invite"], "").unwrap();
    assert_eq!(invite.lines().count(), 1);
    joiner
        .run(
            &["join", "-", "--name", "bar"],
            &format!(" \"{}\r\n{}\"", &invite[..80], &invite[80..]),
        )
        .unwrap();
    let mode = |name| {
        fs::metadata(joiner.path(name))
            .unwrap()
            .permissions()
            .mode()
            & 0o777
    };
    assert_eq!(
        (
            mode(""),
            mode("membership.json"),
            fs::read_dir(joiner.path("")).unwrap().count()
        ),
        (0o711, 0o600, 1)
    );
    let state: serde_json::Value = serde_json::from_str(&joiner.membership()).unwrap();
    assert_eq!(
        (&state["format"], &state["name"], &state["network"]["name"]),
        (&1.into(), &"bar".into(), &"fair".into())
    );
    joiner.refuses(&["invite"], "only the host that created fair");
}

#[test]
fn an_invite_that_the_shell_split_into_words_works() {
    let invite = Host::founder().run(&["invite"], "").unwrap();
    assert!(
        Host::new()
            .run(&["join", &invite[..50], &invite[50..]], "")
            .unwrap()
            .starts_with("Joined the network fair")
    );
}

#[test]
fn names_are_taken_as_typed_and_the_invite_is_found_in_a_message_or_a_file() {
    let founder = Host::new();
    let created = founder
        .run(&["create", "Fête d'été", "--name", "Main Gate"], "")
        .unwrap();
    assert!(
        created.starts_with("Created the network Fête d'été (fete-dete) as Main Gate (main-gate)."),
        "{created}"
    );
    let invite = founder
        .run(
            &["invite", "--label", "Bar Crew", "--for", "Zoë's Laptop"],
            "",
        )
        .unwrap();
    let mail = format!(
        "Hi Zoë,\n\nhere is the invite: {}. See you\non Friday!\n",
        invite.trim()
    );
    let file = founder.path("mail.txt");
    fs::write(&file, format!("{}=\r\n{}", &mail[..76], &mail[76..])).unwrap();
    for (argument, input) in [("-", &*mail), (&mail, ""), (file.to_str().unwrap(), "")] {
        let joined = Host::new().run(&["join", argument], input).unwrap();
        assert!(
            joined.starts_with(
                "Joined the network Fête d'été (fete-dete) as Zoë's Laptop (zoes-laptop)."
            ),
            "{joined}"
        );
    }
    let joiner = Host::new();
    joiner.refuses(
        &["join", &(founder.run(&["invite"], "").unwrap() + &invite)],
        "several invites",
    );
    joiner.run(&["join", &invite], "").unwrap();
    joiner.refuses(&["rename", "Kim"], "made for the name zoes-laptop");
    assert_eq!(
        founder.run(&["rename", "Küche"], "").unwrap(),
        "This host is now Küche (kuche).\n"
    );
    assert!(founder.membership().contains("\"name\": \"kuche\""));
}

#[test]
fn a_bad_invite_is_named_and_replaces_nothing_even_when_forced() {
    let host = Host::founder();
    let invite = host.run(&["invite"], "").unwrap();
    let before = host.membership();
    host.refuses(
        &["join", "--force", &invite[..100]],
        "truncated; copy the whole line",
    );
    host.refuses(
        &[
            "join",
            "--force",
            &format!("{}aaaaaaaa{}", &invite[..50], &invite[58..]),
        ],
        "damaged",
    );
    host.refuses(
        &["join", "--force", "https://example.org/invite"],
        "not a meshd invite",
    );
    assert_eq!(host.membership(), before);
}

#[test]
fn a_membership_is_replaced_only_by_force_and_an_authority_key_is_never_lost() {
    let host = Host::founder();
    let invite = Host::founder().run(&["invite"], "").unwrap();
    let before = host.membership();
    host.refuses(
        &["create", "other"],
        "already gate in the network fair; run `meshd leave` first, or add --force",
    );
    host.refuses(&["join", &invite], "--force");
    assert_eq!(host.membership(), before);
    host.run(&["join", &invite, "--force"], "").unwrap();
    assert_eq!(
        fs::read_to_string(host.path("membership.old-1.json")).unwrap(),
        before
    );
    host.run(&["leave"], "").unwrap();
    assert!(!host.path("membership.json").exists() && !host.path("membership.old-2.json").exists());
    host.refuses(&["leave"], "in no network");
    host.run(&["create", "again"], "").unwrap();
}

#[test]
fn a_corrupt_or_newer_state_file_is_named_and_left_alone() {
    let host = Host::founder();
    let good = host.membership();
    for (text, words) in [
        (good[..100].to_owned(), "membership.json is corrupt"),
        (String::new(), "restore it from a backup"),
        (
            good.replace("\"fair\"", "\"fare\""),
            "its keys do not match",
        ),
        (
            good.replace("\"format\": 1", "\"format\": 2"),
            "upgrade meshd",
        ),
    ] {
        fs::write(host.path("membership.json"), &text).unwrap();
        for command in [&["invite"][..], &["create", "x"]].iter() {
            host.refuses(command, words);
        }
        assert_eq!(host.membership(), text);
    }
}

#[test]
fn other_mistakes_say_what_to_do() {
    let host = Host::new();
    host.refuses(&["create", "?!"], "a name needs a letter or a digit");
    host.refuses(&["join", "invite.txt"], "there is no file of that name");
    host.refuses(
        &["create", "fair", "--ipv4-range", "8.0.0.0/8"],
        "10.0.0.0/8",
    );
    host.refuses(&["invite"], "meshd create");
    host.refuses(&["status"], "start it with `meshd run`");
    host.refuses(
        &["--config", "/nonexistent.toml", "status"],
        "/nonexistent.toml",
    );
}

#[test]
fn the_list_of_invites_and_the_input_of_join_stop_at_their_limits() {
    let host = Host::founder();
    let invite = host.run(&["invite"], "").unwrap();
    let read = || {
        serde_json::from_slice::<serde_json::Value>(&fs::read(host.path("invites.json")).unwrap())
            .unwrap()
    };
    let mut full = read();
    full["invites"] = vec![full["invites"][0].clone(); 4096].into();
    fs::write(host.path("invites.json"), full.to_string()).unwrap();
    host.run(&["invite"], "").unwrap();
    assert!(read()["invites"][4095] != full["invites"][0] && read()["invites"][4096].is_null());

    let join = |len: usize| {
        Host::new().run(
            &["join", "-", "--name", "bar"],
            &format!("{:>len$}", invite.trim()),
        )
    };
    assert_eq!([16_384, 16_385].map(|len| join(len).is_ok()), [true, false]);
}

#[test]
fn a_backup_opens_only_with_its_passphrase_unless_it_was_asked_to_have_none() {
    let (host, heir) = (Host::founder(), Host::new());
    let [locked, open] = ["locked", "open"].map(|name| host.path(name).display().to_string());
    let key =
        serde_json::from_str::<serde_json::Value>(&host.membership()).unwrap()["authority_secret"]
            .to_string();
    let shows_key = |path| String::from_utf8_lossy(&fs::read(path).unwrap()).contains(&key);
    host.refuses(&["admin", "backup", &locked], "--unencrypted");
    host.run(&["admin", "backup", &locked], "sésame ouvre\n")
        .unwrap();
    host.run(&["admin", "backup", &open, "--unencrypted"], "")
        .unwrap();
    assert_eq!([shows_key(&locked), shows_key(&open)], [false, true]);

    let restore = ["admin", "restore", &locked, "--name", "heir"];
    assert!(
        heir.run(&restore, "sesame\n")
            .unwrap_err()
            .contains("not the passphrase")
    );
    heir.run(&restore, "\u{feff}sésame ouvre\r\n").unwrap();
    assert!(heir.membership().contains(&key));
}

#[test]
fn leaving_says_what_stays_and_can_erase_all_but_an_authoritys_key() {
    let host = Host::founder();
    host.run(&["invite", "--label", "crew"], "").unwrap();
    fs::create_dir_all(host.path("chat-00/files")).unwrap();
    let said = host.run(&["leave"], "").unwrap();
    for word in [
        "chat-00",
        "invites.json",
        "membership.old-1.json",
        "--erase",
    ] {
        assert!(said.contains(word), "{said}");
    }
    assert!(
        !host
            .run(&["leave", "--erase"], "")
            .unwrap()
            .contains("These stay")
    );
    let left = fs::read_dir(host.path("")).unwrap();
    assert_eq!(
        Vec::from_iter(left.map(|entry| entry.unwrap().file_name())),
        ["membership.old-1.json"]
    );
}
