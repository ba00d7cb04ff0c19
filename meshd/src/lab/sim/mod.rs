//! `meshd sim`: scenarios from flags and files, run on [`meshcore::sim`].

mod flows;
mod json;
mod limits;
mod movement;
mod nodes;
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
use meshcore::sim::Measurement;

use self::nodes::Names;
use self::preset::Preset;
use self::report::Point;
use self::scenario::{Case, Plan, Scenario, Sweep};
use crate::settings::choice;
use crate::text::table;
use crate::text::terminal::say;

/// Flags override the scenario file, whose keys have the same names. docs/guide/simulator.md lists them
/// all.
#[derive(clap::Args)]
pub struct Options {
    /// A TOML scenario
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    /// Node movement in ns-2's format [default: random waypoint]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["topology", "nodes", "area", "speed"])]
    movement: Option<PathBuf>,
    /// A graph with link qualities: meshnet-lab's JSON, a meshviewer.json or NetJSON
    #[arg(long, value_name = "FILE", conflicts_with_all = ["nodes", "area", "speed"])]
    topology: Option<PathBuf>,
    /// A table of flows: source, destination, start_s, packets_per_s, bytes [default: random pairs]
    #[arg(long, value_name = "FILE")]
    flows: Option<PathBuf>,
    /// Nodes in random waypoint [default: 100]
    #[arg(long)]
    nodes: Option<usize>,
    /// The side of their square [default: four times the radio's range]
    #[arg(long, value_name = "METRES")]
    area: Option<f64>,
    /// Their mean speed [default: 5]
    #[arg(long, value_name = "M/S")]
    speed: Option<f64>,
    /// Flows between random pairs [default: 50 if there are no others]
    #[arg(long, value_name = "COUNT")]
    random_flows: Option<usize>,
    /// field (Wi-Fi that fades), pi (the same on a Raspberry Pi), or without fading wifi (100 m, 65
    /// Mb/s) or paper (250 m, 2 Mb/s) [default: field]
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

/// An error may quote its file, and is cut off after so many characters.
const ERROR_LEN: usize = 1000;

/// Reads a file as people save it. Errors from `parse` begin with a line number and a colon.
fn read_within<T>(path: &Path, limit: u64, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let bytes = crate::text::read(path, limit)
        .with_context(|| format!("cannot read {}", path.display()))?;
    let text = crate::text::decode(&bytes);
    drop(bytes);
    text.and_then(|text| parse(&text))
        .map_err(|error| anyhow!("{}: {:.ERROR_LEN$}", path.display(), format!("{error:#}")))
}

/// Reads a file of movement, flows or links, in which every kind of space is a plain one.
fn read<T>(path: &Path, limit: u64, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let is_odd_space = |c: char| c.is_whitespace() && !c.is_ascii();
    read_within(path, limit, |text| parse(&text.replace(is_odd_space, " ")))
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
    let flows = flows::parse(&text, &Names::numbered(9));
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
    let key = scenario.sweep.as_ref().map(|sweep| sweep.key.clone());
    let key = key.as_deref();
    anyhow::ensure!(
        options.plot.is_none() || key.is_some(),
        "a plot needs a sweep; add one, such as --sweep speed=1,5,10"
    );
    let plan = Plan::new(scenario)?;
    for warning in plan.warnings() {
        eprintln!("Warning: {}.", crate::text::printable(warning));
    }
    // A result that took minutes must not be lost to a mistyped path.
    for path in [&options.csv, &options.plot].into_iter().flatten() {
        std::fs::File::options()
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let mut outcomes = run_all(&plan)?.into_iter();
    let point = |case: &Case| {
        Point::new(
            case.scheme,
            case.value,
            outcomes.by_ref().take(plan.seeds as usize),
        )
    };
    let points: Vec<_> = plan.cases.iter().map(point).collect();
    if (points.iter()).any(|point| {
        point
            .figure("packets")
            .is_some_and(|packets| packets.mean == 0.0)
    }) {
        eprintln!(
            "Warning: no packet was sent between the warm-up and the end, so loss and delay say nothing."
        );
    }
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

/// On as many processors as the memory allows. The outcomes are by case, and then by seed.
fn run_all(plan: &Plan) -> Result<Vec<Measurement>> {
    let bar = ProgressBar::new(plan.seconds);
    bar.set_style(ProgressStyle::with_template(
        "{wide_bar} {pos}/{len} simulated seconds, {eta} left",
    )?);
    let runs =
        (plan.cases.iter()).flat_map(|&case| (0..plan.seeds).map(move |offset| (case, offset)));
    let mut runs: Vec<_> = runs.map(|run| (run, Ok(Measurement::default()))).collect();
    let processors = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = processors.min(plan.side_by_side).min(runs.len());
    let work = Mutex::new(runs.iter_mut().rev());
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                while let Some(((case, offset), outcome)) =
                    work.lock().ok().and_then(|mut work| work.next())
                {
                    *outcome = plan.run(*case, *offset, &|| bar.inc(1));
                }
            });
        }
    });
    bar.finish_and_clear();
    runs.into_iter().map(|(_, outcome)| outcome).collect()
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
