//! The channel plan, as it spreads. Cables carry it here, and `tests/vm` has radios follow it.

use meshd_tests::{Lab, secs, wait_until};
use serde_json::Value;

fn plan(lab: &Lab, host: &str) -> Value {
    lab.try_json(host, "channel").unwrap_or_default()
}

#[track_caller]
fn await_settled(lab: &Lab, host: &str, channel: &Value) {
    wait_until(&format!("{host} is on {channel}"), secs(60), || {
        let plan = plan(lab, host);
        plan["channel"] == *channel && plan["trying_channel"].is_null()
    });
}

fn await_trial(lab: &Lab, host: &str) {
    wait_until("the trial is known", secs(30), || {
        plan(lab, host)["trying_channel"] == 3
    });
}

#[test]
fn a_move_reaches_a_host_that_was_away_and_outlasts_a_restart() {
    let mut lab = Lab::mesh("admin-near-away");
    let refusal = lab.try_meshd("near", &["channel", "3"]).unwrap_err();
    assert!(refusal.to_string().contains("admin"), "{refusal}");
    let overlap = lab.try_meshd("admin", &["channel", "3", "--second", "5"]);
    assert!(overlap.unwrap_err().to_string().contains("overlap"));

    lab.daemons.remove("away");
    let moved = lab.meshd("admin", &["channel", "3"]);
    assert!(moved.contains("still are: 1."), "{moved}");
    await_settled(&lab, "near", &3.into());
    lab.daemons.remove("admin");
    lab.launch("away");
    await_settled(&lab, "away", &3.into());
    lab.launch("admin");
    await_settled(&lab, "admin", &3.into());
}

#[test]
fn a_move_that_strands_a_host_is_undone_and_names_it() {
    let lab = Lab::mesh("admin-near-far");
    let before = plan(&lab, "admin")["channel"].clone();
    let outcome = lab.during(
        || lab.try_meshd("admin", &["channel", "3", "--wait", "10"]),
        || {
            await_trial(&lab, "far");
            lab.cut("near-far");
        },
    );
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains("out of reach after it: far;"), "{error}");
    lab.connect("near-far");
    for host in &lab.hosts {
        await_settled(&lab, host, &before);
    }
}

#[test]
fn a_trial_ends_when_its_admin_restarts_during_it() {
    let mut lab = Lab::mesh("admin-near");
    let before = plan(&lab, "admin")["channel"].clone();
    let _client = lab.spawn(
        "admin",
        &mut lab.command("admin", &["channel", "3", "--wait", "10"]),
        "move",
    );
    await_trial(&lab, "near");
    lab.launch("admin");
    for host in &lab.hosts {
        await_settled(&lab, host, &before);
    }
}
