//! `cargo bench -p meshcore --bench radio -- [SEEDS] [SCENARIO...]` runs every scenario, or those
//! named, on so many seeds, and prints each figure's mean with its 95 % confidence interval.

mod scenarios;

use std::process::ExitCode;

use meshcore::sim::Measurement;

use self::scenarios::{NAMES, scenario};

const DEFAULT_SEEDS: u64 = 20;

fn measure(name: &str, seeds: u64) -> Vec<Measurement> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let run = |first: usize| -> Vec<_> {
        let trials = (1..=seeds)
            .skip(first)
            .step_by(threads)
            .filter_map(|seed| scenario(name, seed));
        trials
            .map(|(trial, environment)| trial.run_in(environment, &|| {}, &mut |_, _| {}))
            .collect()
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads)
            .map(|first| scope.spawn(move || run(first)))
            .collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().expect("no trial panics"))
            .collect()
    })
}

fn mean_and_interval(values: &[f64]) -> String {
    if values.is_empty() {
        return String::new();
    }
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    format!(
        "{mean:.2} ±{:.2}",
        2.0 * (squares / (count - 1.0).max(1.0) / count).sqrt()
    )
}

fn print_row(name: &str, cells: [String; 6]) {
    println!(
        "{name:15}{}",
        cells.map(|cell| format!("{cell:>16}")).concat()
    );
}

fn main() -> ExitCode {
    let mut names: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    let seeds = names.first().and_then(|first| first.parse().ok());
    names.drain(..usize::from(seeds.is_some()));
    if let Some(unknown) = names.iter().find(|name| scenario(name, 1).is_none()) {
        eprintln!(
            "no scenario is called {unknown:?}; there are {}",
            NAMES.join(", ")
        );
        return ExitCode::FAILURE;
    } else if names.is_empty() {
        names = NAMES.map(String::from).into();
    }
    print_row(
        "",
        [
            "lost or late %",
            "lost %",
            "median ms",
            "TCP Mb/s",
            "air %",
            "failovers/s",
        ]
        .map(String::from),
    );
    let figures: [fn(&Measurement) -> Option<f64>; 6] = [
        |run| (run.outcome.packets > 0).then_some(run.lost_or_late_percent),
        |run| (run.outcome.packets > 0).then_some(run.outcome.loss_percent),
        |run| (run.outcome.packets > 0).then_some(run.median_delay_ms),
        |run| run.transfer_mbps,
        |run| Some(run.outcome.air_percent),
        |run| Some(run.failovers_per_s),
    ];
    for name in names {
        let runs = measure(&name, seeds.unwrap_or(DEFAULT_SEEDS));
        print_row(
            &name,
            figures.map(|figure| {
                mean_and_interval(&runs.iter().filter_map(figure).collect::<Vec<_>>())
            }),
        );
    }
    ExitCode::SUCCESS
}
