//! A scenario as a person describes it, and the trials that it stands for.

mod layout;
mod radio;

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use meshcore::sim::{Driver, Environment, Trial};
use meshcore::{Random, Scheme};
use serde::Deserialize;

use super::preset::Preset;
use super::traffic::Traffic;
use super::{Options, SCENARIO_BYTES, flows, read, read_within, within};
use crate::settings::{Choice, List};

pub const MAX_NODES: usize = 4000;
const MAX_TRIALS: u64 = 10_000;
const MAX_PACKETS: f64 = 5e7;

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mobility {
    Waypoint,
    Walk,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sweep {
    pub key: String,
    values: Vec<f64>,
}

impl FromStr for Sweep {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = text.split_once('=').and_then(|(key, values)| {
            Some((
                key,
                values
                    .split(',')
                    .map(|word| word.trim().parse().ok())
                    .collect::<Option<_>>()?,
            ))
        });
        parsed
            .map(|(key, values)| Self {
                key: key.trim().replace('-', "_"),
                values,
            })
            .ok_or("write a key and numbers, as in speed=1,5,10")
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Scenario {
    movement: Option<PathBuf>,
    topology: Option<PathBuf>,
    /// Nodes that stand still, in metres.
    positions: Vec<[f64; 2]>,
    nodes: Option<usize>,
    area: Option<f64>,
    /// Sets the area so that a node has this many others in range on average.
    density: Option<f64>,
    mobility: Option<Choice<Mobility>>,
    speed: Option<f64>,
    /// Speeds lie within this share of the mean, either side.
    speed_spread: Option<f64>,
    pause: [f64; 2],
    radio: Option<Choice<Preset>>,
    range: Option<f64>,
    unicast_mbps: Option<f64>,
    broadcast_mbps: Option<f64>,
    rts_above: Option<usize>,
    fading: Option<bool>,
    /// The standard deviation of slow fading, in dB.
    shadowing: Option<f64>,
    nakagami: Option<f64>,
    path_loss_exponent: Option<f64>,
    driver: Option<Choice<Driver>>,
    /// By how many dB the drivers read signals too high.
    signal_bias: f64,
    flows: Option<PathBuf>,
    random_flows: Option<usize>,
    traffic: Vec<Traffic>,
    routing: Option<List<Choice<Scheme>>>,
    duration: Option<f64>,
    warmup: Option<f64>,
    cold_start: bool,
    seed: Option<u64>,
    seeds: Option<u64>,
    pub sweep: Option<Sweep>,
}

/// One scheme at one value of the sweep, with a trial for each seed.
pub struct Case {
    pub scheme: Scheme,
    pub value: Option<f64>,
    pub environment: Environment,
    pub trials: Vec<Trial>,
}

pub(super) fn parse(text: &str) -> Result<Scenario> {
    let text = crate::text::tidy_toml(text, |key| {
        !["movement", "topology", "flows"].contains(&key)
    })?;
    // Keys and section names may be in any letter case, but file names keep theirs.
    let lower_key = |line: &str| {
        line.split_once('=')
            .map_or(line.to_lowercase(), |(key, value)| {
                format!("{}={value}", key.to_lowercase())
            })
    };
    toml::from_str(&text.lines().map(lower_key).collect::<Vec<_>>().join("\n"))
        .map_err(|error| anyhow::anyhow!("{}", error.to_string().trim_end()))
}

impl Scenario {
    pub fn load(options: &Options) -> Result<Self> {
        let mut file = options
            .scenario
            .as_deref()
            .map(|path| read_within(path, SCENARIO_BYTES, parse))
            .transpose()?
            .unwrap_or_default();
        let folder = options
            .scenario
            .as_deref()
            .and_then(|path| path.parent())
            .unwrap_or("".as_ref());
        for path in [&mut file.movement, &mut file.topology, &mut file.flows]
            .into_iter()
            .flatten()
        {
            *path = folder.join(&path);
        }
        if options.movement.is_some() || options.topology.is_some() || options.nodes.is_some() {
            file.movement = options.movement.clone();
            file.topology = options.topology.clone();
            file.positions = Vec::new();
            file.nodes = options.nodes;
        }
        let routing = Some(List(
            options
                .routing
                .iter()
                .map(|&scheme| Choice(scheme))
                .collect(),
        ))
        .filter(|_| !options.routing.is_empty());
        // A flag for the swept key ends the sweep.
        let is_set = |key: &str| match key {
            "nodes" => {
                options.nodes.is_some() || options.movement.is_some() || options.topology.is_some()
            }
            "speed" => {
                options.speed.is_some() || options.movement.is_some() || options.topology.is_some()
            }
            "area" => options.area.is_some(),
            _ => key == "random_flows" && options.random_flows.is_some(),
        };
        Ok(Self {
            flows: options.flows.clone().or(file.flows),
            area: options.area.or(file.area),
            speed: options.speed.or(file.speed),
            random_flows: options.random_flows.or(file.random_flows),
            radio: options.radio.map(Choice).or(file.radio),
            routing: routing.or(file.routing),
            duration: options.duration.or(file.duration),
            warmup: options.warmup.or(file.warmup),
            seed: options.seed.or(file.seed),
            seeds: options.seeds.or(file.seeds),
            sweep: options
                .sweep
                .clone()
                .or(file.sweep.filter(|sweep| !is_set(&sweep.key))),
            ..file
        })
    }

    fn with(&self, key: &str, value: f64) -> Result<Self> {
        let mut variant = self.clone();
        let count = || within(key, value, 0.0, 1e6).map(|exact| exact.round() as usize);
        let is_drawn =
            self.movement.is_none() && self.topology.is_none() && self.positions.is_empty();
        match key {
            "nodes" | "area" | "speed" if !is_drawn => {
                bail!("{key} cannot be swept when the nodes' places are given")
            }
            "nodes" => variant.nodes = Some(count()?),
            "random_flows" => variant.random_flows = Some(count()?),
            "area" => variant.area = Some(value),
            "speed" => variant.speed = Some(value),
            "range" => variant.range = Some(value),
            "shadowing" => variant.shadowing = Some(value),
            _ => {
                bail!(
                    "{key:?} cannot be swept; the choices are nodes, area, speed, range, shadowing and random_flows"
                )
            }
        }
        Ok(variant)
    }

    /// Makes one trial, kept short and without the files that it names.
    pub(super) fn check_cheaply(self) -> Result<()> {
        let duration = Some(self.duration.unwrap_or(9.0).min(9.0));
        let nodes = Some(self.nodes.unwrap_or(9).min(9));
        self.environment()?;
        Self {
            movement: None,
            topology: None,
            flows: None,
            duration,
            nodes,
            ..self
        }
        .trial(1)
        .map(drop)
    }

    pub fn cases(&self) -> Result<Vec<Case>> {
        let schemes: Vec<_> = self.routing.as_ref().map_or(vec![Scheme::Default], |list| {
            list.0.iter().map(|scheme| scheme.0).collect()
        });
        let variants = match &self.sweep {
            Some(Sweep { key, values }) => values
                .iter()
                .map(|&value| Ok((Some(value), self.with(key, value)?)))
                .collect::<Result<_>>()?,
            None => vec![(None, self.clone())],
        };
        let first = self.seed.unwrap_or(1);
        let seeds = self.seeds.unwrap_or(1);
        let mut cases = Vec::new();
        within(
            "the number of runs",
            seeds as f64 * (variants.len() * schemes.len()) as f64,
            1.0,
            MAX_TRIALS as f64,
        )?;
        for (value, variant) in variants {
            let environment = variant.environment()?;
            let trials = (0..seeds)
                .map(|offset| variant.trial(first.wrapping_add(offset)))
                .collect::<Result<Vec<_>>>()?;
            for &scheme in &schemes {
                ensure!(
                    scheme == Scheme::Default || trials[0].groups.is_empty(),
                    "multicast is simulated only with the default routing, not {scheme}"
                );
                cases.push(Case {
                    scheme,
                    value,
                    environment,
                    trials: trials
                        .iter()
                        .map(|trial| Trial {
                            scheme,
                            ..trial.clone()
                        })
                        .collect(),
                });
            }
        }
        Ok(cases)
    }

    fn trial(&self, seed: u64) -> Result<Trial> {
        let duration_s = within("duration", self.duration.unwrap_or(300.0), 1.0, 86_400.0)?;
        let warmup_s = self.warmup.unwrap_or(duration_s / 4.0);
        ensure!(
            (0.0..duration_s).contains(&warmup_s),
            "the warm-up of {warmup_s} s must be shorter than the duration of {duration_s} s"
        );
        let radio = self.radio()?;
        // Apart from the nodes' own generator, so that every scheme meets the same movement and
        // traffic.
        let mut random = Random::insecure(!seed);
        let (layout, names) = self.layout(&mut random, radio.range_m, duration_s)?;
        let nodes = within(
            "the number of nodes",
            layout.nodes() as f64,
            2.0,
            MAX_NODES as f64,
        )? as usize;
        let index = |name: &str| {
            if names.is_empty() {
                name.parse().ok().filter(|&index| index < nodes)
            } else {
                let by_label = || names.get(&crate::text::lookup_key(name));
                names.get(&name.to_lowercase()).or_else(by_label).copied()
            }
        };
        let flows = self
            .flows
            .as_deref()
            .map(|path| read(path, |text| flows::parse(text, index)))
            .transpose()?
            .unwrap_or_default();
        let random_flows =
            self.random_flows
                .unwrap_or(if flows.is_empty() && self.traffic.is_empty() {
                    50
                } else {
                    0
                });
        let mut trial = Trial {
            layout,
            radio,
            scheme: Scheme::Default,
            flows,
            groups: Vec::new(),
            duration_s,
            warmup_s,
            cold_start: self.cold_start,
            seed,
        };
        for (number, traffic) in
            (1..).zip(self.traffic.iter().chain([&Traffic::random(random_flows)]))
        {
            traffic
                .add_to(&mut trial, &mut random)
                .with_context(|| format!("traffic section {number}"))?;
        }
        let packets: f64 = trial
            .flows
            .iter()
            .map(|flow| flow.packets_per_s * (flow.stop_s.min(duration_s) - flow.start_s).max(0.0))
            .sum();
        ensure!(
            packets <= MAX_PACKETS,
            "the flows come to {packets:.0} packets and the limit is {MAX_PACKETS}; shorten the run"
        );
        Ok(trial)
    }
}

#[cfg(test)]
mod tests {
    use meshcore::sim::Fading;

    use super::*;

    #[test]
    fn every_shipped_scenario_gives_trials() {
        for entry in
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../config/scenarios")).unwrap()
        {
            let path = entry.unwrap().path();
            assert!(
                !read(&path, parse).unwrap().cases().unwrap().is_empty(),
                "{path:?}"
            );
        }
    }

    #[test]
    fn only_the_new_radios_and_keys_bring_fading() {
        let environment = |text: &str| parse(text).and_then(|scenario| scenario.environment());
        for text in ["", "radio = 'wifi'", "radio = 'field'\nfading = false"] {
            assert_eq!(environment(text).unwrap(), Environment::default(), "{text}");
        }
        let pi = environment("radio = 'pi'").unwrap();
        assert_eq!(
            (pi.fading, pi.driver),
            (Some(Fading::default()), Driver::None)
        );
        let own = environment("shadowing = 6\ndriver = 'Signal'\nsignal_bias = -10").unwrap();
        assert_eq!(
            (
                own.fading.unwrap().shadowing_db,
                own.driver,
                own.signal_bias_db
            ),
            (6.0, Driver::Signal, -10.0)
        );
        for (text, words) in [
            ("fading = false\nnakagami = 1", "need fading"),
            ("nakagami = 1.5", "whole number"),
            ("shadowing = nan", "from 0 to 20"),
            ("radio = 'field'\ntopology = 'a.json'", "no distances"),
        ] {
            assert!(
                environment(text).unwrap_err().to_string().contains(words),
                "{text}"
            );
        }
    }

    #[test]
    fn numbers_may_be_quoted_and_spaces_may_be_of_any_kind() {
        let scenario = parse(
            "nodes\u{a0}= \"7\"\npause = ['1', \"2.5\"]\nflows = '12'\n[[traffic]]\ncount = '3'",
        )
        .unwrap();
        assert_eq!(
            (scenario.nodes, scenario.pause, scenario.flows),
            (Some(7), [1.0, 2.5], Some("12".into()))
        );
    }

    #[test]
    fn keys_may_be_in_any_case_and_a_mistake_is_placed() {
        let cases = parse("Nodes = 7\nRouting = 'AODV, dsr'\n[[Traffic]]\ncount = 3")
            .unwrap()
            .cases()
            .unwrap();
        assert_eq!(
            (
                cases[1].scheme,
                cases[1].trials[0].layout.nodes(),
                cases[1].trials[0].flows.len()
            ),
            (Scheme::Dsr, 7, 3)
        );
        let error = |text| {
            format!(
                "{:#}",
                parse(text)
                    .and_then(|scenario| scenario.cases())
                    .err()
                    .unwrap()
            )
        };
        assert!(
            error("\nnodez = 7").contains("line 2")
                && error("routing = 'adov'").contains("did you mean \"aodv\"")
        );
        assert_eq!(
            error("nodes = 3\n[[traffic]]\nsource = 3"),
            "traffic section 1: the nodes are numbered from 0 to 2"
        );
    }
}
