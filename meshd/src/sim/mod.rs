//! `meshd sim`: scenarios from flags and files, run on [`meshcore::sim`].

mod flows;
mod movement;
mod plot;
mod preset;
mod report;
mod scenario;
mod topology;
mod traffic;

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result, anyhow};
use indicatif::{ProgressBar, ProgressStyle};
use meshcore::Scheme;
use meshcore::sim::{Environment, Measurement, Trial};

use self::preset::Preset;
use self::report::Point;
use self::scenario::{Scenario, Sweep};
use crate::settings::choice;
use crate::terminal::{say, table};

/// Flags override the scenario file, whose keys have the same names. docs/simulator.md lists them
/// all.
#[derive(clap::Args)]
pub struct Options {
    /// A TOML scenario
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    /// Node movement in ns-2's format [default: random waypoint]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["topology", "nodes", "area", "speed"])]
    movement: Option<PathBuf>,
    /// A graph with link qualities, in JSON
    #[arg(long, value_name = "FILE", conflicts_with_all = ["nodes", "area", "speed"])]
    topology: Option<PathBuf>,
    /// A table of flows: source, destination, start_s, packets_per_s, bytes [default: random pairs]
    #[arg(long, value_name = "FILE")]
    flows: Option<PathBuf>,
    /// Nodes in random waypoint [default: 100]
    #[arg(long)]
    nodes: Option<usize>,
    /// The side of their square [default: 1000]
    #[arg(long, value_name = "METRES")]
    area: Option<f64>,
    /// Their mean speed [default: 5]
    #[arg(long, value_name = "M/S")]
    speed: Option<f64>,
    /// Flows between random pairs [default: 50 if there are no others]
    #[arg(long, value_name = "COUNT")]
    random_flows: Option<usize>,
    /// field (Wi-Fi that fades), pi (the same on a Raspberry Pi), or without fading wifi (100 m, 65
    /// Mb/s) or paper (250 m, 2 Mb/s) [default: paper]
    #[arg(long, value_name = "PRESET", value_parser = choice::<Preset>)]
    radio: Option<Preset>,
    /// default, aodv, aomdv, aomdv-node, dsr, dsr-source, dsr-relay or mort; several with commas
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = choice::<Scheme>)]
    routing: Vec<Scheme>,
    /// Seconds to simulate [default: 300]
    #[arg(long, value_name = "S")]
    duration: Option<f64>,
    /// Seconds at the start that are not measured [default: a quarter]
    #[arg(long, value_name = "S")]
    warmup: Option<f64>,
    /// The first seed [default: 1]
    #[arg(long)]
    seed: Option<u64>,
    /// How many seeds to average over [default: 1]
    #[arg(long, value_name = "COUNT")]
    seeds: Option<u64>,
    /// Repeat for several values of one key, as in speed=1,5,10
    #[arg(long, value_name = "KEY=VALUES")]
    sweep: Option<Sweep>,
    /// Print JSON: an object for one scheme without a sweep, otherwise an array
    #[arg(long)]
    json: bool,
    /// Also write the means and their 95 % confidence intervals
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Also write a plot of the sweep, in SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Instead of a scenario, check multipath DSR against its paper's model of the time between
    /// discoveries
    #[arg(long, conflicts_with_all = ["scenario", "movement", "topology", "flows", "sweep", "csv", "plot"])]
    dsr_model: bool,
}

/// The largest scenario, and the largest file of movement, flows or links.
const SCENARIO_BYTES: u64 = 1 << 20;
const DATA_BYTES: u64 = 256 << 20;

/// Reads a file as people save it. Errors from `parse` begin with a line number and a colon.
fn read_within<T>(path: &Path, limit: u64, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let bytes = crate::text::read(path, limit)
        .with_context(|| format!("cannot read {}", path.display()))?;
    crate::text::decode(&bytes)
        .and_then(|text| parse(&text))
        .map_err(|error| anyhow!("{}: {error:#}", path.display()))
}

/// Reads a file of movement, flows or links, in which every kind of space is a plain one.
fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let is_odd_space = |c: char| c.is_whitespace() && !c.is_ascii();
    read_within(path, DATA_BYTES, |text| {
        parse(&text.replace(is_odd_space, " "))
    })
}

fn within(key: &str, value: f64, least: f64, most: f64) -> Result<f64> {
    anyhow::ensure!(
        (least..=most).contains(&value),
        "{key} must be from {least} to {most}, not {value}"
    );
    Ok(value)
}

/// The lines that say something, numbered from 1, without comments.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines())
        .map(|(number, line)| (number, line.split('#').next().unwrap_or_default().trim()))
        .filter(|(_, line)| !line.is_empty())
}

/// Tries bytes as each kind of input file, and runs nothing. Whether one kind took them.
pub fn try_as_any_file(bytes: &[u8]) -> bool {
    let Ok(text) = crate::text::decode(bytes) else {
        return false;
    };
    let scenario = scenario::parse(&text).and_then(Scenario::check_cheaply);
    let flows = flows::parse(&text, |name| name.parse().ok());
    scenario.is_ok()
        | flows.is_ok()
        | movement::parse(&text).is_ok()
        | topology::parse(&text).is_ok()
}

pub fn run(options: Options) -> Result<()> {
    if options.dsr_model {
        return check_model(&options);
    }
    let scenario = Scenario::load(&options)?;
    let key = scenario.sweep.as_ref().map(|sweep| sweep.key.as_str());
    anyhow::ensure!(
        options.plot.is_none() || key.is_some(),
        "a plot needs a sweep; add one, such as --sweep speed=1,5,10"
    );
    // A result that took minutes must not be lost to a mistyped path.
    for path in [&options.csv, &options.plot].into_iter().flatten() {
        std::fs::File::options()
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let cases = scenario.cases()?;
    let runs = cases
        .iter()
        .flat_map(|case| case.trials.iter().map(|trial| (trial, case.environment)));
    let mut outcomes = run_all(runs.collect())?.into_iter();
    let points: Vec<_> = cases
        .iter()
        .map(|case| {
            Point::new(
                case.scheme,
                case.value,
                outcomes.by_ref().take(case.trials.len()),
            )
        })
        .collect();
    options
        .csv
        .as_ref()
        .map(|path| std::fs::write(path, report::csv(key, &points)))
        .transpose()?;
    options
        .plot
        .as_ref()
        .map(|path| plot::draw(path, key.unwrap_or_default(), &points))
        .transpose()?;
    say(if options.json {
        format!("{:#}", report::json(key, &points))
    } else {
        report::table(key, &points)
    })
}

/// On every processor. The outcomes are in the order of the trials.
fn run_all(trials: Vec<(&Trial, Environment)>) -> Result<Vec<Measurement>> {
    let bar = ProgressBar::new(trials.iter().map(|(trial, _)| trial.seconds()).sum());
    bar.set_style(ProgressStyle::with_template(
        "{wide_bar} {pos}/{len} simulated seconds, {eta} left",
    )?);
    let mut outcomes = vec![Measurement::default(); trials.len()];
    let work = Mutex::new(trials.into_iter().zip(&mut outcomes).rev());
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(((trial, environment), outcome)) =
                    work.lock().ok().and_then(|mut work| work.next())
                {
                    *outcome = trial.run_in(environment, &|| bar.inc(1), &mut |_, _| {});
                }
            });
        }
    });
    bar.finish_and_clear();
    drop(work);
    Ok(outcomes)
}

fn check_model(options: &Options) -> Result<()> {
    let checks = meshcore::sim::check_model(options.seed.unwrap_or(1), 10_000);
    if options.json {
        return say(serde_json::to_string_pretty(&checks)?);
    }
    let rows = checks.iter().map(|check| {
        [
            check.routing.to_string(),
            check.hops.to_string(),
            format!("{:.2}", check.predicted),
            format!("{:.2}", check.simulated),
        ]
    });
    say(table::table(
        ["ROUTING", "HOPS", "MODEL", "SIMULATED"],
        rows,
        "",
    ))
}
