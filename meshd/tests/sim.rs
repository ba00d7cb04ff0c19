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
            "--radio paper --nodes 25 --area 600 --random-flows 6 --duration 60 --routing {all} --seed {seed}"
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
    let sweep = "--radio paper --nodes 10 --area 300 --duration 20 --routing aodv --sweep speed=1,5 --seeds 2 --csv out.csv --plot out.svg";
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
        ("--random-flows 100001", "the limit of 100000"),
        (
            "--area 1 --speed 100 --duration 101",
            "the limit is 2000000",
        ),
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

/// Runs on a file of nodes, with ten packets a second from node 0 to node 2 for 20 measured seconds.
fn across(flag: &str, nodes: &str, routing: &str) -> impl Fn(&str) -> f64 + use<> {
    let folder = tempfile::tempdir().unwrap();
    let flows = "source,destination,start_s,packets_per_s,bytes\n0,2,5,10,512";
    fs::write(folder.path().join("flows.csv"), flows).unwrap();
    fs::write(folder.path().join("nodes"), nodes).unwrap();
    let arguments = format!(
        "{flag} nodes --flows flows.csv --routing {routing} --duration 30 --warmup 10 --json"
    );
    let outcome: Value = serde_json::from_str(&sim(folder.path(), &arguments).unwrap()).unwrap();
    move |figure| outcome[figure].as_f64().unwrap()
}

/// Three nodes in a line, whose ends need the middle one on the radio `wifi`.
fn line_with(statements: &[(u32, usize, &str)], routing: &str) -> impl Fn(&str) -> f64 + use<> {
    let start = |node| {
        format!(
            "$node_({node}) set X_ {}\n$node_({node}) set Y_ 0\n",
            node * 70
        )
    };
    let later = |(time, node, what): &(u32, usize, &str)| {
        format!("$ns_ at {time} \"$node_({node}) {what}\"\n")
    };
    let text: String = (0..3)
        .map(start)
        .chain(statements.iter().map(later))
        .collect();
    across("--radio wifi --movement", &text, routing)
}

#[test]
fn the_default_radio_is_field_and_its_default_square_holds_the_nodes_together() {
    let run = |radio| {
        figures(&format!(
            "--routing aodv --duration 8 --random-flows 10{radio}"
        ))
    };
    let default = run("");
    assert!(default == run(" --radio field --area 460") && default != run(" --radio paper"));
    assert_eq!(default["loss_percent"], default["connected_loss_percent"]);
}

#[test]
fn a_relay_that_is_off_or_has_jumped_away_carries_nothing() {
    for routing in ["default", "aodv"] {
        assert_eq!(line_with(&[], routing)("loss_percent"), 0.0);
        for what in [
            "switch OFF",
            "setdest 70 5000 1000000000.0",
            "set Y_ 5000",
            "set Z_ 500",
        ] {
            let figure = line_with(&[(20, 1, what)], routing);
            assert_eq!(
                (figure("loss_percent"), figure("connected_loss_percent")),
                (50.0, 0.0),
                "{routing}: {what}"
            );
        }
        let back = line_with(&[(2, 1, "switch OFF"), (20, 1, "switch ON")], routing);
        assert!(back("loss_percent") < 90.0, "{routing}");
    }
}

#[test]
fn a_node_that_is_off_sends_nothing() {
    assert_eq!(
        line_with(&[(15, 0, "switch OFF")], "default")("packets"),
        50.0
    );
    let all_off = line_with(&[0, 1, 2].map(|node| (8, node, "switch OFF")), "default");
    assert_eq!(
        ["packets", "air_percent", "control_packets_per_s"].map(all_off),
        [0.0; 3]
    );
}

#[test]
fn a_graphs_link_takes_the_air_that_its_speed_needs_and_a_cable_takes_none() {
    for routing in ["default", "aodv"] {
        let air = |details: &str| {
            let link = |end| format!(r#"{{"source": 1, "target": {end}{details}}}"#);
            let figure = across(
                "--topology",
                &format!(r#"{{"links": [{}, {}]}}"#, link(0), link(2)),
                routing,
            );
            assert_eq!(figure("loss_percent"), 0.0, "{routing}{details}");
            figure("air_percent")
        };
        // Twenty frames a second, of over 512 bytes each, take more than 8 % of the time at 1 Mb/s.
        assert!(air("") < 2.0 && air(r#", "properties": {"mbps": 1}"#) > 8.0);
        assert_eq!(air(r#", "type": "vpn""#), 0.0);
    }
}

#[test]
fn what_does_not_fit_the_memory_is_refused_before_it_runs() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name, text| fs::write(folder.path().join(name), text).unwrap();
    write("cold.toml", "nodes = 4000\ndensity = 5\ncold_start = true");
    write(
        "busy.toml",
        "nodes = 2\n[[traffic]]\npackets_per_s = 100000",
    );
    fs::File::create(folder.path().join("large"))
        .unwrap()
        .set_len(240 << 20)
        .unwrap();
    for (arguments, words) in [
        ("--scenario cold.toml", "use fewer nodes"),
        ("--scenario busy.toml", "send fewer packets"),
        ("--nodes 4000 --area 30", "spread the nodes"),
        ("--topology large", "over 32 MiB"),
        ("--movement large", "over 64 MiB"),
        ("--flows large", "over 8 MiB"),
    ] {
        let output = Command::new("sh")
            .current_dir(folder.path())
            .args([
                "-c",
                &format!("ulimit -v 2000000; exec \"$0\" sim {arguments}"),
                env!("CARGO_BIN_EXE_meshd"),
            ])
            .output()
            .unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1) && error.contains(words),
            "{error}"
        );
    }
}
