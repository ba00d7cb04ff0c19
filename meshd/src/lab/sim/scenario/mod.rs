//! A scenario as a person describes it, and the trials that it stands for.

mod layout;
mod plan;
mod radio;

pub use self::plan::{Case, Plan};

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use meshcore::Scheme;
use meshcore::sim::Driver;
use serde::Deserialize;

use super::limits::SCENARIO_BYTES;
use super::preset::Preset;
use super::traffic::Traffic;
use super::{Options, lines, read_within, within};
use crate::settings::{Choice, List};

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

pub(super) fn parse(text: &str) -> Result<Scenario> {
    ensure!(
        lines(text).next().is_some(),
        "it is empty; describe the nodes and their traffic, as in `nodes = 20`"
    );
    // Keys and section names may be in any letter case, but file names keep theirs.
    let lower_key = |line: &str| {
        line.split_once('=')
            .map_or(line.to_lowercase(), |(key, value)| {
                format!("{}={value}", key.to_lowercase())
            })
    };
    toml::from_str(&text.lines().map(lower_key).collect::<Vec<_>>().join("\n"))
        .map_err(crate::text::explain_toml)
}

impl Scenario {
    pub fn load(options: &Options) -> Result<Self> {
        let mut file = options
            .scenario
            .as_deref()
            .map(|path| read_within(path, SCENARIO_BYTES, parse))
            .transpose()?
            .unwrap_or_default();
        ensure!(
            file.area.is_none() || file.density.is_none(),
            "give only one of area and density"
        );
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
            "area" => {
                options.area.is_some() || options.movement.is_some() || options.topology.is_some()
            }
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
        let count = || {
            ensure!(
                value.fract() == 0.0,
                "{key} must be a whole number, not {value}"
            );
            within(key, value, 0.0, 1e6).map(|count| count as usize)
        };
        let is_drawn =
            self.movement.is_none() && self.topology.is_none() && self.positions.is_empty();
        match key {
            "nodes" | "area" | "speed" if !is_drawn => {
                bail!("{key} cannot be swept when the nodes' places are given")
            }
            "range" if self.topology.is_some() => {
                bail!("a topology has no distances, so range cannot be swept")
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
        let scenario = Self {
            movement: None,
            topology: None,
            flows: None,
            duration: Some(self.duration.unwrap_or(9.0).min(9.0)),
            nodes: Some(self.nodes.unwrap_or(9).min(9)),
            routing: None,
            sweep: None,
            ..self
        };
        Plan::new(scenario).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use meshcore::sim::{Environment, Fading, Radio, Trial};

    use super::*;

    /// The first trial of the last case.
    fn trial(text: &str) -> Result<Trial, String> {
        let plan = parse(text).and_then(Plan::new);
        let trial = plan.and_then(|plan| plan.trial(*plan.cases.last().unwrap(), 0));
        trial
            .map(|(trial, ..)| trial)
            .map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn every_shipped_scenario_names_its_radio_and_gives_trials() {
        for entry in
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../config/scenarios")).unwrap()
        {
            let path = entry.unwrap().path();
            let scenario = read_within(&path, SCENARIO_BYTES, parse).unwrap();
            assert!(scenario.radio.is_some(), "{path:?}");
            assert!(!Plan::new(scenario).unwrap().cases.is_empty(), "{path:?}");
        }
    }

    #[test]
    fn a_scenario_that_says_nothing_is_refused() {
        for text in ["", " \n\t\n", "# nodes = 5\n\u{a0}\n"] {
            assert!(
                trial(text).unwrap_err().starts_with("it is empty"),
                "{text:?}"
            );
        }
    }

    #[test]
    fn the_radio_is_the_one_that_fades_unless_another_is_named() {
        assert_eq!(trial("nodes = 2").unwrap().radio, Radio::FIELD);
        let environment = |text: &str| parse(text).and_then(|scenario| scenario.environment());
        assert_eq!(
            environment("nodes = 2").unwrap().fading,
            Some(Fading::default())
        );
        for text in [
            "radio = 'paper'",
            "radio = 'wifi'",
            "fading = false",
            "topology = 'a.json'",
        ] {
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
            ("fading = true\ntopology = 'a.json'", "no distances"),
        ] {
            assert!(
                environment(text).unwrap_err().to_string().contains(words),
                "{text}"
            );
        }
    }

    #[test]
    fn what_is_not_toml_or_not_a_number_is_refused_with_its_line() {
        for text in [
            "\nnodes\u{a0}= 7",
            "\nnodes = \"7\"",
            "\npause = ['1', 2.5]",
            "\n\u{200b}",
        ] {
            let error = trial(text).unwrap_err();
            assert!(error.contains("line 2"), "{error}");
        }
    }

    #[test]
    fn keys_may_be_in_any_case_and_a_mistake_is_placed() {
        let read = trial("Nodes = 7\nRouting = 'AODV, dsr'\n[[Traffic]]\ncount = 3").unwrap();
        assert_eq!(
            (read.scheme, read.layout.nodes(), read.flows.len()),
            (Scheme::Dsr, 7, 3)
        );
        let error = |text| trial(text).unwrap_err();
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
