//! A scenario's `[[traffic]]` sections, and the flows that they stand for.

use anyhow::{Result, ensure};
use meshcore::Random;
use meshcore::sim::{Destination, Flow, Trial};
use serde::Deserialize;

use super::limits::FLOWS;
use super::nodes::Names;
use super::within;

/// Flows of one kind. Whatever end is not named is drawn at random for each.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Traffic {
    count: usize,
    source: Option<usize>,
    destination: Option<usize>,
    /// To a new multicast group with this many members, drawn at random.
    group_members: Option<usize>,
    /// To addresses that no member has.
    scan: bool,
    /// Each flow starts at a random time in this range.
    start: Option<[f64; 2]>,
    stop: f64,
    packets_per_s: f64,
    bytes: usize,
}

impl Default for Traffic {
    fn default() -> Self {
        Self {
            count: 1,
            source: None,
            destination: None,
            group_members: None,
            scan: false,
            start: None,
            stop: f64::INFINITY,
            packets_per_s: 1.0,
            bytes: 512,
        }
    }
}

pub fn check_traffic(flow: &Flow) -> Result<()> {
    within("packets_per_s", flow.packets_per_s, 0.001, 100_000.0)?;
    within("bytes", flow.bytes as f64, 4.0, 1332.0)?;
    ensure!(
        flow.start_s >= 0.0 && flow.stop_s >= flow.start_s,
        "a flow cannot start before 0 or stop before it starts"
    );
    ensure!(
        flow.destination != Destination::Node(flow.source),
        "a flow cannot go to its own source"
    );
    Ok(())
}

impl Traffic {
    /// So many flows of the default kind between random pairs.
    pub fn random(count: usize) -> Self {
        Self {
            count,
            ..Self::default()
        }
    }

    pub fn add_to(&self, trial: &mut Trial, names: &Names, random: &mut Random) -> Result<()> {
        let nodes = trial.layout.nodes();
        ensure!(
            self.count <= FLOWS - trial.flows.len(),
            "{} flows more are beyond the limit of {FLOWS} in all",
            self.count
        );
        let find = |number: Option<usize>| {
            number
                .map(|number| names.find_number(number, nodes))
                .transpose()
        };
        let (given_source, given_destination) = (find(self.source)?, find(self.destination)?);
        let kinds = [
            self.destination.is_some(),
            self.group_members.is_some(),
            self.scan,
        ];
        ensure!(
            kinds.into_iter().filter(|&is_given| is_given).count() < 2,
            "give only one of destination, group_members and scan"
        );
        let mut pool: Vec<usize> = (0..nodes).collect();
        if let Some(size) = self.group_members {
            ensure!(
                trial.groups.len() < 100 && size >= 2,
                "there can be 100 groups, each of 2 members or more"
            );
            // Sweeping the number of nodes below the group's size makes everyone a member.
            pool = (0..size.min(nodes))
                .map(|_| pool.swap_remove(random.below(pool.len())))
                .collect();
            trial.groups.push(pool.clone());
        }
        let [earliest, latest] = self.start.unwrap_or([0.0, trial.warmup_s * 0.4]);
        pool.retain(|&node| Some(node) != given_destination);
        for _ in 0..self.count {
            let source = given_source.unwrap_or_else(|| pool[random.below(pool.len())]);
            let destination = match self.group_members {
                Some(_) => Destination::Group(trial.groups.len() - 1),
                None if self.scan => Destination::Unused,
                None => Destination::Node(
                    given_destination
                        .unwrap_or_else(|| (source + 1 + random.below(nodes - 1)) % nodes),
                ),
            };
            let start_s = earliest + (latest - earliest) * random.fraction();
            let flow = Flow {
                source,
                destination,
                start_s,
                stop_s: self.stop,
                packets_per_s: self.packets_per_s,
                bytes: self.bytes,
            };
            check_traffic(&flow)?;
            trial.flows.push(flow);
        }
        Ok(())
    }
}
