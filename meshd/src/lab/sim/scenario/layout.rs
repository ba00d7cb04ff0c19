//! Where a scenario's nodes are, and how they move.

use anyhow::{Result, bail, ensure};
use meshcore::Random;
use meshcore::sim::{Layout, Media, Track};

use super::{Mobility, Scenario};
use crate::lab::sim::limits::{MOVEMENT_BYTES, MOVES, NODES, TOPOLOGY_BYTES};
use crate::lab::sim::nodes::{Names, Nodes};
use crate::lab::sim::{movement, read, topology, within};
use crate::settings::Choice;

/// The side of the square unless one is given, in ranges of the preset. It is the AOMDV paper's
/// proportion, at which a hundred nodes seldom fall apart.
const SIDE_IN_RANGES: f64 = 4.0;
/// The mean length of a step of [`Track::walk`], in metres.
const STEP: f64 = 5.0;

fn numbered(tracks: Vec<Track>, moves: usize) -> Nodes {
    Nodes {
        names: Names::numbered(tracks.len()),
        layout: Layout::Moving(tracks),
        media: Media::new(),
        moves,
        warnings: Vec::new(),
    }
}

impl Scenario {
    /// The nodes, unless they are to be drawn at random for each seed.
    pub(super) fn given_nodes(&self) -> Result<Option<Nodes>> {
        let fixed = |&[x, y]: &[f64; 2]| {
            Ok(Track::fixed(
                within("x", x, -1e7, 1e7)?,
                within("y", y, -1e7, 1e7)?,
            ))
        };
        let mut nodes = match (&self.movement, &self.topology, &self.positions[..]) {
            (Some(path), None, []) => read(path, MOVEMENT_BYTES, movement::parse)?,
            (None, Some(path), []) => read(path, TOPOLOGY_BYTES, topology::parse)?,
            (None, None, [_, ..]) => {
                numbered(self.positions.iter().map(fixed).collect::<Result<_>>()?, 0)
            }
            (None, None, []) => return Ok(None),
            _ => bail!("give only one of movement, topology and positions"),
        };
        within(
            "the number of nodes",
            nodes.layout.nodes() as f64,
            2.0,
            NODES as f64,
        )?;
        if let Some(path) = self.movement.as_ref().or(self.topology.as_ref()) {
            for warning in &mut nodes.warnings {
                *warning = format!("{}: {warning}", path.display());
            }
        }
        let idle_keys = [
            (
                "nodes",
                self.nodes
                    .is_some_and(|count| count != nodes.layout.nodes()),
            ),
            ("area", self.area.is_some()),
            ("density", self.density.is_some()),
            ("speed", self.speed.is_some_and(|speed| speed != 0.0)),
            ("mobility", self.mobility.is_some()),
            ("range", self.range.is_some() && self.topology.is_some()),
        ];
        for (key, _) in idle_keys.into_iter().filter(|(_, is_given)| *is_given) {
            nodes.warnings.push(format!(
                "{key} has no effect, since the nodes and their places are given"
            ));
        }
        Ok(Some(nodes))
    }

    /// How many nodes are drawn at random.
    pub(super) fn node_count(&self) -> Result<usize> {
        let count = self.nodes.unwrap_or(100);
        within("nodes", count as f64, 2.0, NODES as f64).map(|_| count)
    }

    pub(super) fn random_nodes(
        &self,
        random: &mut Random,
        range: f64,
        duration: f64,
    ) -> Result<Nodes> {
        let nodes = self.node_count()? as f64;
        let side = match (self.area, self.density) {
            (Some(side), _) => side,
            (None, Some(density)) => {
                range
                    * (std::f64::consts::PI * nodes / within("density", density, 0.001, 1e6)?)
                        .sqrt()
            }
            (None, None) => SIDE_IN_RANGES * self.preset().radio().range_m,
        };
        let side = within("area", side, 1.0, 1e6)?;
        let speed = within("speed", self.speed.unwrap_or(5.0), 0.0, 100.0)?;
        let spread = within("speed_spread", self.speed_spread.unwrap_or(0.1), 0.0, 1.0)?;
        let speeds = [speed * (1.0 - spread), speed * (1.0 + spread)];
        let longest = within("pause", self.pause[1], 0.0, 1e9)?;
        let pause = [within("pause", self.pause[0], 0.0, longest)?, longest];
        let walks = matches!(self.mobility, Some(Choice(Mobility::Walk)));
        // Two places in a square are about half its side apart. A walk often ends at a wall.
        let move_s = if walks {
            STEP.min(side / 4.0) / speed
        } else {
            side / 2.0 / speed + (pause[0] + pause[1]) / 2.0
        };
        let moves = nodes * duration / move_s;
        ensure!(
            moves <= MOVES as f64,
            "the nodes make about {moves:.0} moves and the limit is {MOVES}; shorten the run, or lower the speed"
        );
        let track = |_| {
            if walks {
                Track::walk(random, side, speeds, duration)
            } else {
                Track::waypoint(random, side, speeds, pause, duration)
            }
        };
        Ok(numbered(
            (0..nodes as usize).map(track).collect(),
            moves as usize,
        ))
    }
}
