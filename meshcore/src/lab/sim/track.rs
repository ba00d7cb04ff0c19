//! Where one node is at each time, and whether it is switched on.

use crate::Random;

/// One node's movement, as the places that it passes and when, in seconds and metres.
#[derive(Clone, Debug, PartialEq)]
pub struct Track {
    /// Two with the same time are a jump.
    points: Vec<Waypoint>,
    states: Vec<State>,
}

/// What holds from a time until the next state.
#[derive(Clone, Copy, Debug, PartialEq)]
struct State {
    time: f64,
    height: f64,
    is_on: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Waypoint {
    time: f64,
    place: [f64; 2],
}

fn distance([x, y]: [f64; 2], [u, v]: [f64; 2]) -> f64 {
    ((x - u).powi(2) + (y - v).powi(2)).sqrt()
}

impl Track {
    /// A node that never moves.
    pub fn fixed(x: f64, y: f64) -> Self {
        Self {
            points: vec![Waypoint {
                time: 0.0,
                place: [x, y],
            }],
            states: vec![State {
                time: 0.0,
                height: 0.0,
                is_on: true,
            }],
        }
    }

    /// Where the node is at `time`.
    pub fn at(&self, time: f64) -> [f64; 2] {
        let next = self.points.partition_point(|point| point.time <= time);
        let Waypoint {
            time: start,
            place: from,
        } = self.points[next.saturating_sub(1)];
        let Some(&Waypoint {
            time: end,
            place: to,
        }) = self.points.get(next).filter(|_| next > 0)
        else {
            return from;
        };
        [0, 1].map(|axis| from[axis] + (to[axis] - from[axis]) * (time - start) / (end - start))
    }

    /// From `time` on, which must not be before an earlier call's, heads for a place. Returns the
    /// time of arrival.
    pub fn head_for(&mut self, time: f64, to: [f64; 2], speed: f64) -> f64 {
        let here = self.stop(time);
        let arrival = if speed > 0.0 {
            time + distance(here, to) / speed
        } else {
            f64::INFINITY
        };
        if arrival.is_finite() && arrival > time {
            self.points.push(Waypoint {
                time: arrival,
                place: to,
            });
        }
        arrival
    }

    /// Ends the movement at `time`, and returns the place that it had reached.
    fn stop(&mut self, time: f64) -> [f64; 2] {
        let place = self.at(time);
        self.points
            .truncate(self.points.partition_point(|point| point.time <= time));
        if self.points.last().is_none_or(|last| last.time < time) {
            self.points.push(Waypoint { time, place });
        }
        place
    }

    /// From `time` on, which must not be before an earlier call's, stands at another place.
    pub fn jump(&mut self, time: f64, to: [f64; 2]) {
        if self.stop(time) != to {
            self.points.push(Waypoint { time, place: to });
        }
    }

    /// Switches the node on or off at `time`, which must not be before an earlier call's. A node
    /// that is off does nothing, and goes on later with what it knew.
    pub fn switch(&mut self, time: f64, is_on: bool) {
        self.states.push(State {
            time,
            is_on,
            ..self.state(time)
        });
    }

    /// Sets the node's height from `time` on, which must not be before an earlier call's.
    pub fn set_height(&mut self, time: f64, height: f64) {
        self.states.push(State {
            time,
            height,
            ..self.state(time)
        });
    }

    fn state(&self, time: f64) -> State {
        let next = self.states.partition_point(|state| state.time <= time);
        self.states[next.saturating_sub(1)]
    }

    /// Where the node is at `time`, with its height, unless it is switched off.
    pub fn position(&self, time: f64) -> Option<[f64; 3]> {
        let State { height, is_on, .. } = self.state(time);
        let [x, y] = self.at(time);
        is_on.then_some([x, y, height])
    }

    /// The times at which its position changes in one step.
    pub(super) fn steps(&self) -> impl Iterator<Item = f64> {
        let jumps = self
            .points
            .windows(2)
            .filter(|leg| leg[0].time == leg[1].time);
        jumps
            .map(|leg| leg[0].time)
            .chain(self.states.iter().map(|state| state.time))
    }

    /// Random waypoint in a square, with speeds and pauses drawn evenly from their ranges.
    pub fn waypoint(
        random: &mut Random,
        side: f64,
        speed: [f64; 2],
        pause: [f64; 2],
        duration: f64,
    ) -> Self {
        let mut between = |[least, most]: [f64; 2]| least + (most - least) * random.fraction();
        let mut track = Self::fixed(between([0.0, side]), between([0.0, side]));
        let mut time = 0.0;
        while time < duration {
            time = track.head_for(
                time,
                [between([0.0, side]), between([0.0, side])],
                between(speed),
            ) + between(pause);
        }
        track
    }

    /// Nasipuri's walk: steps of 5 m on average, each turning by up to a right angle.
    pub fn walk(random: &mut Random, side: f64, speed: [f64; 2], duration: f64) -> Self {
        let mut track = Self::fixed(side * random.fraction(), side * random.fraction());
        let mut time = 0.0;
        let mut heading = random.fraction() * std::f64::consts::TAU;
        while time < duration {
            heading += (random.fraction() - 0.5) * std::f64::consts::PI;
            let [x, y] = track.at(time);
            let step = -5.0 * (1.0 - random.fraction()).ln();
            let to = [x + step * heading.cos(), y + step * heading.sin()]
                .map(|coordinate| coordinate.clamp(0.0, side));
            time = track.head_for(
                time,
                to,
                speed[0] + (speed[1] - speed[0]) * random.fraction(),
            );
        }
        track
    }

    /// Jumps do not count.
    pub(super) fn top_speed(&self) -> f64 {
        self.points
            .windows(2)
            .filter(|leg| leg[0].time < leg[1].time)
            .map(|leg| distance(leg[0].place, leg[1].place) / (leg[1].time - leg[0].time))
            .fold(0.0, f64::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_track_turns_in_mid_leg_and_stops_at_its_goal() {
        let mut track = Track::fixed(0.0, 0.0);
        track.head_for(1.0, [100.0, 0.0], 10.0);
        track.head_for(4.0, [30.0, 8.0], 2.0);
        assert_eq!(
            [0.5, 2.0, 6.0, 99.0].map(|time| track.at(time)),
            [[0.0, 0.0], [10.0, 0.0], [30.0, 4.0], [30.0, 8.0]]
        );
    }

    #[test]
    fn a_jump_takes_no_time_and_leaves_the_way_before_it_alone() {
        let mut track = Track::fixed(0.0, 0.0);
        track.head_for(0.0, [100.0, 0.0], 10.0);
        track.jump(4.0, [500.0, 0.0]);
        track.head_for(4.0, [500.0, 90.0], 3.0);
        assert_eq!(
            [2.0, 4.0, 5.0].map(|time| track.at(time)),
            [[20.0, 0.0], [500.0, 0.0], [500.0, 3.0]]
        );
        assert_eq!(track.top_speed(), 10.0);
    }
}
