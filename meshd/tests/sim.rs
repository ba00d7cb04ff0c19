//! `meshd sim` as a person runs it.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

fn sim(folder: &Path, arguments: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_meshd"));
    let output = command
        .current_dir(folder)
        .arg("sim")
        .args(arguments.split(' '))
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() {
        Ok(text(output.stdout))
    } else {
        Err(text(output.stderr))
    }
}

fn figures(arguments: &str) -> Value {
    serde_json::from_str(&sim(Path::new("."), &format!("{arguments} --json")).unwrap()).unwrap()
}

#[test]
fn one_seed_gives_one_result_and_every_scheme_delivers() {
    let all = "default,aodv,aomdv,aomdv-node,dsr,dsr-source,dsr-relay,mort";
    let run = |seed| {
        figures(&format!(
            "--nodes 25 --area 600 --random-flows 6 --duration 60 --routing {all} --seed {seed}"
        ))
    };
    let first = run(1);
    assert!(first == run(1) && first != run(2));
    for outcome in first.as_array().unwrap() {
        assert!(
            outcome["packets"].as_f64() > Some(100.0)
                && outcome["connected_loss_percent"].as_f64() < Some(10.0),
            "{outcome}"
        );
    }
}

#[test]
fn a_room_that_starts_cold_connects_and_then_idles() {
    let folder = tempfile::tempdir().unwrap();
    let room = "nodes = 60\narea = 30\nspeed = 0\nradio = 'wifi'\ncold_start = true\nrandom_flows = 0\nduration = 70\nwarmup = 50";
    fs::write(folder.path().join("room.toml"), room).unwrap();
    let outcome: Value =
        serde_json::from_str(&sim(folder.path(), "--scenario room.toml --json").unwrap()).unwrap();
    assert!(
        outcome["directory_complete_s"].as_f64().unwrap() < 40.0
            && outcome["air_percent"].as_f64().unwrap() < 1.0,
        "{outcome}"
    );
}

#[test]
fn a_sweep_writes_its_table_and_plot_and_a_bad_file_is_named_by_line() {
    let folder = tempfile::tempdir().unwrap();
    let sweep = "--nodes 10 --area 300 --duration 20 --routing aodv --sweep speed=1,5 --seeds 2 --csv out.csv --plot out.svg";
    sim(folder.path(), sweep).unwrap();
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(read("out.csv").lines().count() == 3 && read("out.svg").contains("aodv"));
    fs::write(
        folder.path().join("flows.csv"),
        "source,destination,start_s,packets_per_s,bytes\n0,1,soon,1,512\n",
    )
    .unwrap();
    let error = sim(folder.path(), "--flows flows.csv").unwrap_err();
    assert!(
        error.contains("flows.csv") && error.contains("line 2") && error.contains("soon"),
        "{error}"
    );
}

#[test]
fn a_simulation_just_past_a_limit_is_refused() {
    for (arguments, words) in [
        ("--nodes 4001", "to 4000"),
        ("--seeds 10001", "to 10000"),
        (
            "--nodes 2 --routing aodv --flows flows.csv --duration 501 --warmup 0",
            "the limit is 50000000",
        ),
    ] {
        let folder = tempfile::tempdir().unwrap();
        fs::write(
            folder.path().join("flows.csv"),
            "source,destination,start_s,packets_per_s,bytes\n0,1,0,100000,64\n",
        )
        .unwrap();
        let error = sim(folder.path(), arguments).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}
