//! ns-2's movement format, as its `setdest` tool writes it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use meshcore::sim::Track;

use super::scenario::MAX_NODES;

#[derive(Default)]
struct Node {
    start: [Option<f64>; 2],
    /// Time, place and speed.
    moves: Vec<(f64, [f64; 2], f64)>,
    first_line: usize,
}

fn number(word: &str) -> Result<f64> {
    word.parse()
        .ok()
        .filter(|number: &f64| number.abs() < 1e9)
        .with_context(|| format!("{word:?} is not a number; write decimals with a point"))
}

fn read_statement(nodes: &mut BTreeMap<usize, Node>, line: usize, statement: &str) -> Result<()> {
    let lowered = statement
        .to_lowercase()
        .replace(['"', '{', '}', '“', '”'], " ");
    let words: Vec<_> = lowered.split_whitespace().collect();
    let (time, words) = match &words[..] {
        ["$ns_" | "$ns", "at", time, rest @ ..] => (Some(number(time)?), rest),
        rest => (None, rest),
    };
    // setdest also writes shortest-path distances for ns-2's own use.
    let Some((subject, words)) = words
        .split_first()
        .filter(|(subject, _)| !subject.starts_with("$god"))
    else {
        return Ok(());
    };
    let index = subject
        .strip_prefix("$node_(")
        .and_then(|index| index.strip_suffix(')')?.parse().ok());
    let index: usize = index.context(
        "expected `$node_(N) set X_ ...` or `$ns_ at TIME \"$node_(N) setdest X Y SPEED\"`",
    )?;
    ensure!(
        index < MAX_NODES,
        "node {index} is beyond the limit of {MAX_NODES} nodes"
    );
    let node = nodes.entry(index).or_insert_with(|| Node {
        first_line: line,
        ..Node::default()
    });
    match (time, words) {
        (None, ["set", "x_", x]) => node.start[0] = Some(number(x)?),
        (None, ["set", "y_", y]) => node.start[1] = Some(number(y)?),
        (None, ["set", "z_", z]) => number(z).map(drop)?,
        (Some(time), ["setdest", x, y, speed]) => {
            ensure!(
                time >= 0.0 && number(speed)? >= 0.0,
                "a time or a speed cannot be negative"
            );
            node.moves
                .push((time, [number(x)?, number(y)?], number(speed)?));
        }
        _ => bail!(
            "expected `set X_ N`, `set Y_ N`, `set Z_ N`, or after a time `setdest X Y SPEED`"
        ),
    }
    Ok(())
}

pub fn parse(text: &str) -> Result<Vec<Track>> {
    let mut nodes = BTreeMap::new();
    for (line, content) in super::lines(text) {
        content
            .split(';')
            .try_for_each(|statement| read_statement(&mut nodes, line, statement))
            .with_context(|| format!("line {line}"))?;
    }
    ensure!(!nodes.is_empty(), "it places no node");
    let track = |(expected, (index, mut node)): (usize, (usize, Node))| {
        let problem = |what: String| anyhow!("line {}: {what}", node.first_line);
        ensure!(
            index == expected,
            problem(format!(
                "there is a node {index} but no node {expected}; number them from 0"
            ))
        );
        let [Some(x), Some(y)] = node.start else {
            return Err(problem(format!("node {index} has no starting X_ and Y_")));
        };
        let mut track = Track::fixed(x, y);
        node.moves.sort_by(|(a, ..), (b, ..)| a.total_cmp(b));
        for (time, to, speed) in node.moves {
            track.head_for(time, to, speed);
        }
        Ok(track)
    };
    nodes.into_iter().enumerate().map(track).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_spellings_read_the_same() {
        let plain = parse(
            "$node_(0) set X_ 1\n$node_(0) set Y_ 2\n$ns_ at 1.0 \"$node_(0) setdest 11 2 5\"",
        )
        .unwrap();
        let typed = "# made by hand\n\n$NS_ AT 1 {$node_(0) SETDEST 11.0 2e0 5};\n\t$node_(0)  set x_ 1; $node_(0) set y_ 2 ;# start\n$god_ set-dist 0 1 1";
        assert_eq!(
            (&parse(typed).unwrap(), plain[0].at(2.0)),
            (&plain, [6.0, 2.0])
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, expected) in [
            ("\n$node_(0) set X_ 1,5", "line 2: \"1,5\" is not a number"),
            ("$node_(0) set X_ 1", "line 1: node 0 has no starting"),
            (
                "$node_(1) set X_ 1",
                "line 1: there is a node 1 but no node 0",
            ),
            ("$ns_ at 1 \"$node_(0) setdest 1 2\"", "line 1: expected"),
            ("$node_(0) set X_ nan", "is not a number"),
        ] {
            assert!(
                format!("{:#}", parse(text).unwrap_err()).contains(expected),
                "{text}"
            );
        }
    }
}
