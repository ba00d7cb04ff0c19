//! The runs that a scenario stands for. Each trial is made when its turn comes, so that memory
//! does not grow with the number of seeds.

use anyhow::{Context, Result, ensure};
use meshcore::sim::{Environment, Flow, Measurement, Media, Trial};
use meshcore::{Random, Scheme};

use super::Scenario;
use crate::lab::sim::limits::{self, FLOWS_BYTES, Memory, PACKETS, RUNS};
use crate::lab::sim::nodes::{Names, Nodes};
use crate::lab::sim::traffic::Traffic;
use crate::lab::sim::{flows, read, within};

/// One scheme at one value of the sweep. It is run once for each seed.
#[derive(Clone, Copy)]
pub struct Case {
    pub scheme: Scheme,
    pub value: Option<f64>,
}

/// A scenario that has been checked, with its files read.
pub struct Plan {
    scenario: Scenario,
    nodes: Option<Nodes>,
    flows: Vec<Flow>,
    pub cases: Vec<Case>,
    pub seeds: u64,
    /// The simulated seconds of all runs together.
    pub seconds: u64,
    /// How many runs the memory can hold at once.
    pub side_by_side: usize,
}

impl Plan {
    pub fn new(scenario: Scenario) -> Result<Self> {
        let schemes: Vec<_> = scenario
            .routing
            .as_ref()
            .map_or(vec![Scheme::Default], |list| {
                list.0.iter().map(|scheme| scheme.0).collect()
            });
        let values: Vec<_> = (scenario.sweep.as_ref()).map_or(vec![None], |sweep| {
            sweep.values.iter().copied().map(Some).collect()
        });
        let seeds = scenario.seeds.unwrap_or(1);
        let runs = seeds as f64 * values.len() as f64 * schemes.len() as f64;
        within("the number of runs", runs, 1.0, RUNS as f64)?;
        let cases = values
            .iter()
            .flat_map(|&value| schemes.iter().map(move |&scheme| Case { scheme, value }));
        let mut plan = Self {
            nodes: scenario.given_nodes()?,
            scenario,
            flows: Vec::new(),
            cases: cases.collect(),
            seeds,
            seconds: 0,
            side_by_side: usize::MAX,
        };
        plan.flows = plan.read_flows()?;
        let available = limits::available_memory();
        for case in plan.cases.clone() {
            let (trial, _, moves) = plan.trial(case, 0)?;
            let fitting = Memory::of(&trial, moves as f64).runs_within(available)?;
            plan.side_by_side = plan.side_by_side.min(fitting);
            plan.seconds += seeds * trial.seconds();
        }
        Ok(plan)
    }

    pub fn warnings(&self) -> &[String] {
        self.nodes.as_ref().map_or(&[], |nodes| &nodes.warnings)
    }

    fn variant(&self, case: Case) -> Result<Scenario> {
        match (&self.scenario.sweep, case.value) {
            (Some(sweep), Some(value)) => self.scenario.with(&sweep.key, value),
            _ => Ok(self.scenario.clone()),
        }
    }

    fn read_flows(&self) -> Result<Vec<Flow>> {
        let Some(path) = &self.scenario.flows else {
            return Ok(Vec::new());
        };
        let read_for = |names| read(path, FLOWS_BYTES, |text| flows::parse(text, names));
        if let Some(nodes) = &self.nodes {
            return read_for(&nodes.names);
        }
        // The flows must fit the smallest network of a sweep.
        let mut fewest = limits::NODES;
        for &case in &self.cases {
            fewest = fewest.min(self.variant(case)?.node_count()?);
        }
        read_for(&Names::numbered(fewest))
    }

    /// Runs a case with the seed that is `offset` after the first. `progress` is told of each
    /// simulated second.
    pub fn run(&self, case: Case, offset: u64, progress: &dyn Fn()) -> Result<Measurement> {
        let (trial, environment, _) = self.trial(case, offset)?;
        let none = Media::new();
        let media = self.nodes.as_ref().map_or(&none, |nodes| &nodes.media);
        Ok(trial.run_over(media, environment, progress, &mut |_, _| {}))
    }

    /// With its surroundings, and the number of moves that its nodes make.
    pub(super) fn trial(&self, case: Case, offset: u64) -> Result<(Trial, Environment, usize)> {
        let scenario = self.variant(case)?;
        let seed = scenario.seed.unwrap_or(1).wrapping_add(offset);
        let duration_s = within(
            "duration",
            scenario.duration.unwrap_or(300.0),
            1.0,
            86_400.0,
        )?;
        let warmup_s = scenario.warmup.unwrap_or(duration_s / 4.0);
        ensure!(
            (0.0..duration_s).contains(&warmup_s),
            "the warm-up of {warmup_s} s must be shorter than the duration of {duration_s} s"
        );
        let radio = scenario.radio()?;
        // Apart from the nodes' own generator, so that every scheme meets the same movement and
        // traffic.
        let mut random = Random::insecure(!seed);
        let nodes = match &self.nodes {
            Some(nodes) => nodes,
            None => &scenario.random_nodes(&mut random, radio.range_m, duration_s)?,
        };
        let mut trial = Trial {
            layout: nodes.layout.clone(),
            radio,
            scheme: case.scheme,
            flows: self.flows.clone(),
            groups: Vec::new(),
            duration_s,
            warmup_s,
            cold_start: scenario.cold_start,
            seed,
        };
        for (number, traffic) in (1..).zip(&scenario.traffic) {
            (traffic.add_to(&mut trial, &nodes.names, &mut random))
                .with_context(|| format!("traffic section {number}"))?;
        }
        let has_others = !self.flows.is_empty() || !scenario.traffic.is_empty();
        Traffic::random(
            scenario
                .random_flows
                .unwrap_or(if has_others { 0 } else { 50 }),
        )
        .add_to(&mut trial, &nodes.names, &mut random)
        .context("random_flows")?;
        ensure!(
            case.scheme == Scheme::Default || trial.groups.is_empty(),
            "multicast is simulated only with the default routing, not {}",
            case.scheme
        );
        let [packets, _] = limits::packets_and_deliveries(&trial);
        ensure!(
            packets <= PACKETS,
            "the flows come to {packets:.0} packets and the limit is {PACKETS}; shorten the run"
        );
        Ok((trial, scenario.environment()?, nodes.moves))
    }
}
