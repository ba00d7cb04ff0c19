//! ns-2's movement format, as `setdest`, BonnMotion, SUMO and the traces of vehicles write it, and
//! as ns-3 reads it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use meshcore::sim::{Layout, Media, Track};

use super::limits::{MOVES, NODES};
use super::nodes::{Names, Nodes};

/// ns-2 cannot put a node somewhere at a given time, so traces send it there at an absurd speed.
const JUMP_SPEED: f64 = 1e6;
/// More than any statement has.
const WORDS: usize = 12;

#[derive(Clone, Copy)]
enum Change {
    HeadFor { to: [f64; 2], speed: f64 },
    Set { axis: usize, value: f64 },
    Switch { is_on: bool },
}

#[derive(Default)]
struct Node {
    start: [Option<f64>; 3],
    changes: Vec<(f64, Change)>,
    first_line: usize,
}

#[derive(Default)]
struct Reader {
    nodes: BTreeMap<String, Node>,
    moves: usize,
    /// BonnMotion switches a node through its routing agent, which it first puts in a variable.
    agent: Option<String>,
    /// The line of a `setdest` that announced such a switch, until the switch is read.
    announced: Option<usize>,
}

fn number(word: &str) -> Result<f64> {
    word.parse()
        .ok()
        .filter(|number: &f64| number.abs() < 1e9)
        .with_context(|| format!("{word:?} is not a number below 1e9; write decimals with a point"))
}

fn head_for(x: &str, y: &str, speed: &str) -> Result<Change> {
    let speed = match speed.parse() {
        Ok(speed) if speed >= JUMP_SPEED => speed,
        _ => number(speed)?,
    };
    ensure!(speed >= 0.0, "a speed cannot be negative");
    Ok(Change::HeadFor {
        to: [number(x)?, number(y)?],
        speed,
    })
}

/// The id in `$node_(7)`. SUMO's file of activity calls the same node `$g(7)`.
fn id_of(subject: &str) -> Option<String> {
    let (array, id) = subject.strip_suffix(')')?.split_once('(')?;
    let is_word = id.starts_with(char::is_alphabetic);
    let id = match id.parse::<u64>() {
        Ok(number) => number.to_string(),
        Err(_) => is_word.then(|| id.to_owned())?,
    };
    ["$node_", "$node", "$g"].contains(&array).then_some(id)
}

impl Reader {
    fn read(&mut self, line: usize, statement: &str) -> Result<()> {
        let lowered = statement.to_lowercase();
        let words = lowered.split(|c: char| c.is_whitespace() || "\"{}[]\\“”".contains(c));
        let words: Vec<_> = words.filter(|word| !word.is_empty()).take(WORDS).collect();
        let (time, words) = match &words[..] {
            ["$ns_" | "$ns", "at", time, rest @ ..] => (Some(number(time)?), rest),
            rest => (None, rest),
        };
        ensure!(
            time.is_none_or(|time| time >= 0.0),
            "a time cannot be negative"
        );
        let (id, words) = match words {
            // These are for ns-2's own use, such as the shortest paths that `setdest` adds.
            []
            | ["$god_" | "$god", ..]
            | ["set", "god_", ..]
            | [_, "random-motion", "0"]
            | [_, "initial_node_pos", ..] => {
                return Ok(());
            }
            ["set", "routingagent", node, "agent", _] => {
                self.agent = id_of(node);
                return Ok(());
            }
            ["$routingagent", words @ ..] => {
                self.announced = None;
                (self.agent.clone(), words)
            }
            [subject, words @ ..] => (id_of(subject), words),
        };
        let id = id.context(
            "expected `$node_(N) set X_ ...` or `$ns_ at TIME \"$node_(N) setdest X Y SPEED\"`",
        )?;
        let change = match *words {
            ["set", axis @ ("x_" | "y_" | "z_"), value] => Change::Set {
                axis: usize::from(axis.as_bytes()[0] - b'x'),
                value: number(value)?,
            },
            ["setdest", x, y, speed] => head_for(x, y, speed)?,
            // BonnMotion's disaster area adds a status, which is 1 or 2 before a switch.
            ["setdest", x, y, speed, status @ ("0.0" | "1.0" | "2.0")] => {
                self.announced = self.announced.or((status != "0.0").then_some(line));
                head_for(x, y, speed)?
            }
            ["switch", "on"] | ["on" | "start" | "activate"] if time.is_some() => {
                Change::Switch { is_on: true }
            }
            ["switch", "off"] | ["off" | "stop" | "deactivate"] => Change::Switch { is_on: false },
            _ => bail!(
                "expected `set X_ N`, `set Y_ N`, `set Z_ N`, or after a time `setdest X Y SPEED`, `switch ON` or `switch OFF`"
            ),
        };
        let node = self.nodes.entry(id).or_insert_with(|| Node {
            first_line: line,
            ..Node::default()
        });
        match (time, change) {
            (None, Change::Set { axis, value }) => node.start[axis] = Some(value),
            _ => {
                node.changes.push((time.unwrap_or(0.0), change));
                self.moves += 1;
            }
        }
        ensure!(
            self.nodes.len() <= NODES,
            "it is beyond the limit of {NODES} nodes"
        );
        ensure!(
            self.moves <= MOVES,
            "it is beyond the limit of {MOVES} moves"
        );
        Ok(())
    }
}

impl Node {
    fn track(mut self, id: &str) -> Result<Track> {
        let [x, y, height] = self.start;
        ensure!(
            x.is_some() == y.is_some(),
            "line {}: node {id} has no starting {}",
            self.first_line,
            if x.is_some() { "Y_" } else { "X_" }
        );
        let mut track = Track::fixed(x.unwrap_or(0.0), y.unwrap_or(0.0));
        track.set_height(0.0, height.unwrap_or(0.0));
        self.changes.sort_by(|(a, _), (b, _)| a.total_cmp(b));
        // A node whose first switch turns it on has been off until then.
        let first_switch = self.changes.iter().find_map(|(_, change)| match change {
            Change::Switch { is_on } => Some(*is_on),
            _ => None,
        });
        track.switch(0.0, first_switch != Some(true));
        for (time, change) in self.changes {
            match change {
                Change::HeadFor { to, speed } if speed >= JUMP_SPEED => track.jump(time, to),
                Change::HeadFor { to, speed } => _ = track.head_for(time, to, speed),
                Change::Set { axis: 2, value } => track.set_height(time, value),
                Change::Set { axis, value } => {
                    let mut place = track.at(time);
                    place[axis] = value;
                    track.jump(time, place);
                }
                Change::Switch { is_on } => track.switch(time, is_on),
            }
        }
        Ok(track)
    }
}

pub fn parse(text: &str) -> Result<Nodes> {
    let mut reader = Reader::default();
    for (line, content) in crate::lab::sim::lines(text) {
        content
            .split(';')
            .try_for_each(|statement| reader.read(line, statement))
            .with_context(|| format!("line {line}"))?;
    }
    if let Some(line) = reader.announced {
        bail!("line {line}: expected `setdest X Y SPEED`, which has three numbers");
    }
    let mut nodes: Vec<_> = reader.nodes.into_iter().collect();
    ensure!(!nodes.is_empty(), "it places no node");
    nodes.sort_by_key(|(id, _)| id.parse().unwrap_or(u64::MAX));
    let unplaced = nodes
        .iter()
        .filter(|(_, node)| node.start[0].is_none())
        .count();
    let warning = (unplaced > 0).then(|| {
        format!("it gives no starting X_ and Y_ for {unplaced} of its nodes, which start at 0, 0")
    });
    let mut names = Names::default();
    let mut tracks = Vec::new();
    for (id, node) in nodes {
        names.add_id(&id, Some(tracks.len()));
        tracks.push(node.track(&id)?);
    }
    Ok(Nodes {
        layout: Layout::Moving(tracks),
        names,
        media: Media::new(),
        moves: reader.moves,
        warnings: warning.into_iter().collect(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: &str = "$node_(0) set X_ 1\n$node_(0) set Y_ 2\n";

    fn tracks(text: &str) -> Vec<Track> {
        match parse(text).unwrap().layout {
            Layout::Moving(tracks) => tracks,
            Layout::Graph { .. } => unreachable!(),
        }
    }

    /// Where node 0 is at these times, given statements with their own times.
    fn positions<const N: usize>(
        statements: &[(f64, &str)],
        times: [f64; N],
    ) -> [Option<[f64; 3]>; N] {
        let line =
            |(time, what): &(f64, &str)| format!("$ns_ at {time} \"$node_(0) {what}\" ;# why\n");
        let tracks = tracks(&(statements.iter().map(line).collect::<String>() + START));
        times.map(|time| tracks[0].position(time))
    }

    #[test]
    fn other_spellings_read_the_same() {
        let plain = tracks(&format!("{START}$ns_ at 1.0 \"$node_(0) setdest 11 2 5\""));
        let typed = "# made by hand\nset god_ [God instance]\n\n$NS_ AT 1 {$node_(0) SETDEST 11.0 2e0 5};\n\t$node_(0)  set x_ 1; $node(00) set y_ 2 ;# start\n$god_ set-dist 0 1 1\n$node_(0) random-motion 0";
        assert_eq!((&tracks(typed), plain[0].at(2.0)), (&plain, [6.0, 2.0]));
    }

    #[test]
    fn a_vehicle_jumps_into_place_and_takes_part_while_it_is_on() {
        let statements = [
            (0.0, "switch OFF"),
            (2.0, "setdest 900 50 1000000000.0"),
            (2.0, "switch ON"),
            (2.0, "setdest 1000 50 10"),
            (5.0, "switch OFF"),
        ];
        assert_eq!(
            positions(&statements, [1.0, 2.0, 4.0, 5.0]),
            [
                None,
                Some([900.0, 50.0, 0.0]),
                Some([920.0, 50.0, 0.0]),
                None
            ]
        );
        assert_eq!(
            positions(&[(3.0, "switch ON")], [2.0, 3.0]),
            [None, Some([1.0, 2.0, 0.0])]
        );
    }

    #[test]
    fn a_coordinate_that_is_set_at_a_time_is_a_jump_that_ends_the_move() {
        let statements = [
            (0.0, "setdest 1 102 10"),
            (3.0, "set X_ 70"),
            (4.0, "set Z_ 30"),
        ];
        assert_eq!(
            positions(&statements, [2.0, 3.0, 9.0]),
            [[1.0, 22.0, 0.0], [70.0, 32.0, 0.0], [70.0, 32.0, 30.0]].map(Some)
        );
    }

    #[test]
    fn sumos_activity_and_bonnmotions_agents_switch_nodes() {
        let sumo = "$ns_ at 2.0 \"$g(0) start\"; # SUMO-ID: bus\n$ns_ at 4.0 \"$g(0) stop\"";
        let bonn = "$ns_ at 4.0 \"$node_(0) setdest 1 2 0.0 2.0\"\nset RoutingAgent [$node_(0) agent 255]\n$ns_ at 4.0 \"$RoutingAgent deactivate\"";
        for (text, expected) in [(sumo, [false, true, false]), (bonn, [true, true, false])] {
            let track = &tracks(&format!("{START}{text}"))[0];
            assert_eq!(
                [1.0, 3.0, 5.0].map(|time| track.position(time).is_some()),
                expected
            );
        }
    }

    #[test]
    fn nodes_keep_their_ids_and_one_without_a_start_is_at_the_origin() {
        let text = "$node_(10) set X_ 5\n$node_(10) set Y_ 6\n$ns_ at 1 \"$node_(bus) setdest 9 0 1\"\n$node_(2) set X_ 7\n$node_(2) set Y_ 8";
        let Nodes {
            names, warnings, ..
        } = parse(text).unwrap();
        let place = |id| tracks(text)[names.find(id).unwrap()].at(2.0);
        assert_eq!(
            ["2", "10", "bus"].map(place),
            [[7.0, 8.0], [5.0, 6.0], [1.0, 0.0]]
        );
        assert_eq!(names.find_number(2, 3).unwrap(), 0);
        assert!(names.find_number(1, 3).is_err() && warnings[0].contains("for 1 of its nodes"));
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let crowd: String = (0..=NODES)
            .map(|id| format!("$node_({id}) set X_ 1\n"))
            .collect();
        for (text, expected) in [
            ("\n$node_(0) set X_ 1,5", "line 2: \"1,5\" is not a number"),
            ("$node_(0) set X_ 1", "line 1: node 0 has no starting"),
            ("$node_(-1) set X_ 1", "line 1: expected"),
            ("$ns_ at 1 \"$node_(0) setdest 1 2\"", "line 1: expected"),
            (
                "$ns_ at 1 \"$node_(0) setdest 1 2 30 1.0\"",
                "line 1: expected",
            ),
            ("$node_(0) set X_ nan", "is not a number"),
            (&crowd, "line 4001: it is beyond the limit of 4000 nodes"),
        ] {
            let error = format!("{:#}", parse(text).err().unwrap());
            assert!(error.contains(expected), "{error}");
        }
    }
}
