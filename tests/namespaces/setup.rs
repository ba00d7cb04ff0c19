//! Joining from a set-up file, and what the volunteer reads beside it afterwards.

use std::fs;

use meshd_tests::Lab;

#[test]
fn the_card_says_why_a_set_up_failed_and_that_the_corrected_one_worked() {
    let mut lab = Lab::new("office-pi");
    lab.enrol(&["office"]);
    for host in ["office", "pi"] {
        lab.launch(host);
    }
    let boot = lab.path("boot");
    fs::create_dir(&boot).unwrap();
    let place = boot.to_str().unwrap();
    lab.meshd("office", &["setup", "write", place, "--name", "gate"]);
    let file = boot.join("meshd-setup.txt");
    let written = fs::read_to_string(&file).unwrap();
    let apply = |text: &str, wait: &str| {
        fs::write(&file, text).unwrap();
        let outcome = lab.try_meshd("pi", &["setup", "apply", place, "--wait", wait]);
        let result = fs::read_to_string(boot.join("meshd-result.txt")).unwrap();
        assert_eq!(outcome.is_err(), result.starts_with("FAILED"), "{result}");
        result
    };

    for (from, to, cause) in [
        (
            "wifi =",
            "wifi = wlan9",
            "there is no interface named wlan9",
        ),
        ("name = gate", "name = bar", "write `name = gate`"),
        ("name =", "nmae =", "did you mean `name`?"),
    ] {
        let mistaken = written.replace(from, to);
        let result = apply(&mistaken, "0");
        assert!(result.contains(cause), "{result}");
        assert_eq!(fs::read_to_string(&file).unwrap(), mistaken);
    }

    let result = apply(&written, "60");
    assert!(result.starts_with("OK. This host is gate"), "{result}");
    assert!(result.contains(&lab.ipv4("pi").to_string()), "{result}");
    let used = fs::read_to_string(&file).unwrap();
    assert!(used.contains("name = gate") && !used.contains("meshd1-"));
    lab.await_members("office", 2);

    lab.cut("office-pi");
    meshd_tests::wait_until("the next start finds nobody", meshd_tests::secs(60), || {
        apply(&used, "0").starts_with("ALONE.")
    });
}

#[test]
fn a_file_under_another_name_joins_or_leaves_word() {
    let lab = Lab::new("office pi");
    lab.enrol(&["office"]);
    let boot = lab.path("boot");
    fs::create_dir(&boot).unwrap();
    let place = boot.to_str().unwrap();
    let text = || format!("name = gate\ninvite = {}", lab.meshd("office", &["invite"]));
    let apply = || {
        let outcome = lab.try_meshd("pi", &["setup", "apply", place, "--wait", "0"]);
        let result = fs::read_to_string(boot.join("meshd-result.txt")).unwrap();
        assert_eq!(outcome.is_err(), result.starts_with("FAILED"), "{result}");
        result
    };
    let meant = text();

    fs::write(boot.join("meshd-setup.rtf"), format!("{{\\rtf1 {meant}}}")).unwrap();
    let result = apply();
    assert!(
        result.starts_with("FAILED") && result.contains("save it as plain text"),
        "{result}"
    );

    let copies = ["meshd-setup (1).txt", "meshd-setup (2).txt"].map(|name| boot.join(name));
    fs::write(&copies[0], &meant).unwrap();
    fs::write(&copies[1], text()).unwrap();
    assert!(apply().contains("both have an invite"));

    fs::write(&copies[1], &meant).unwrap();
    for _start in 0..2 {
        let result = apply();
        assert!(
            result.starts_with("ALONE. This host is gate") && result.contains("meshd-setup.rtf"),
            "{result}"
        );
    }
    for copy in &copies {
        assert!(!fs::read_to_string(copy).unwrap().contains("meshd1-"));
    }

    fs::write(&copies[0], "name = bar").unwrap();
    assert!(apply().contains("only together with a new invite"));
}

#[test]
fn what_cannot_work_is_refused() {
    let lab = Lab::new("office");
    lab.enrol(&["office"]);
    let media = lab.path("media");
    for folder in ["bootfs", "rootfs/etc", "rootfs/usr"] {
        fs::create_dir_all(media.join(folder)).unwrap();
    }
    fs::write(media.join("bootfs/config.txt"), "").unwrap();
    for (command, place, flags, cause) in [
        ("write", "", &["--name", "gate"][..], "bootfs"),
        ("write", "rootfs", &["--name", "gate"], "a system's root"),
        (
            "write",
            "bootfs",
            &["--name", "gate", "--wifi", "wlan0,wlan0"],
            "two different ones",
        ),
        ("apply", "botfs", &[], "cannot read the directory"),
    ] {
        let place = media.join(place);
        let arguments = [&["setup", command, place.to_str().unwrap()], flags].concat();
        let error = lab.try_meshd("office", &arguments).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert!(!place.join("meshd-setup.txt").exists());
    }
}

#[test]
fn the_card_of_a_revoked_host_does_not_say_that_it_is_only_alone() {
    let lab = Lab::new("office-pi").started();
    let boot = lab.path("boot");
    fs::create_dir(&boot).unwrap();
    fs::write(boot.join("meshd-setup.txt"), "invite =").unwrap();
    let apply = || {
        lab.try_meshd(
            "pi",
            &["setup", "apply", boot.to_str().unwrap(), "--wait", "0"],
        )
    };
    lab.await_members("office", 2);
    apply().unwrap();
    lab.meshd("office", &["revoke", "pi"]);
    meshd_tests::wait_until("the host has heard", meshd_tests::secs(30), || {
        apply().is_err()
    });
    let result = fs::read_to_string(boot.join("meshd-result.txt")).unwrap();
    assert!(
        result.starts_with("FAILED") && result.contains("revoked"),
        "{result}"
    );
}
