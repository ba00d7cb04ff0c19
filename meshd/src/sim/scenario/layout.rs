//! Where a scenario's nodes are, and how they move.

use super::{MAX_NODES, Mobility, Scenario};
use crate::settings::Choice;
use crate::sim::{movement, read, topology, within};
use anyhow::{Result, bail};
use meshcore::Random;
use meshcore::sim::{Layout, Track};
use std::collections::BTreeMap;

impl Scenario {
    /// With the nodes' names, if they have any.
    pub(super) fn layout(
        &self,
        random: &mut Random,
        range: f64,
        duration: f64,
    ) -> Result<(Layout, BTreeMap<String, usize>)> {
        let tracks = match (&self.movement, &self.topology, &self.positions[..]) {
            (Some(path), None, []) => read(path, movement::parse)?,
            (None, Some(path), []) => return read(path, topology::parse),
            (None, None, [_, ..]) => self
                .positions
                .iter()
                .map(|&[x, y]| {
                    Ok(Track::fixed(
                        within("x", x, -1e7, 1e7)?,
                        within("y", y, -1e7, 1e7)?,
                    ))
                })
                .collect::<Result<_>>()?,
            (None, None, []) => self.random_tracks(random, range, duration)?,
            _ => bail!("give only one of movement, topology and positions"),
        };
        Ok((Layout::Moving(tracks), BTreeMap::new()))
    }

    fn random_tracks(&self, random: &mut Random, range: f64, duration: f64) -> Result<Vec<Track>> {
        let nodes = within(
            "nodes",
            self.nodes.unwrap_or(100) as f64,
            2.0,
            MAX_NODES as f64,
        )?;
        let side_for = |density: f64| range * (std::f64::consts::PI * nodes / density).sqrt();
        let side = self.area.or(self.density.map(side_for));
        let side = within("area", side.unwrap_or(1000.0), 1.0, 1e6)?;
        let speed = within("speed", self.speed.unwrap_or(5.0), 0.0, 100.0)?;
        let spread = within("speed_spread", self.speed_spread.unwrap_or(0.1), 0.0, 1.0)?;
        let speeds = [speed * (1.0 - spread), speed * (1.0 + spread)];
        let [shortest, longest] = self.pause;
        let pause = [within("pause", shortest, 0.0, longest)?, longest];
        let track = |_| match self.mobility {
            Some(Choice(Mobility::Walk)) => Track::walk(random, side, speeds, duration),
            _ => Track::waypoint(random, side, speeds, pause, duration),
        };
        Ok((0..nodes as usize).map(track).collect())
    }
}
