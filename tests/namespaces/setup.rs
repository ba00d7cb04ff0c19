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
