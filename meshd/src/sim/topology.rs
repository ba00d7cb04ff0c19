//! Graphs in meshnet-lab's JSON: nodes, and links with the share of frames delivered in each
//! direction.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use meshcore::sim::{Edge, Layout};
use serde::Deserialize;
use serde_json::Value;

use super::scenario::MAX_NODES;

#[derive(Deserialize)]
struct Graph {
    #[serde(default)]
    nodes: Vec<Node>,
    links: Vec<Link>,
}

#[derive(Deserialize)]
struct Node {
    id: Value,
}

#[derive(Deserialize)]
struct Link {
    source: Value,
    target: Value,
    #[serde(default)]
    source_tq: Quality,
    #[serde(default)]
    target_tq: Quality,
}

#[derive(Deserialize)]
#[serde(try_from = "f32")]
struct Quality(f32);

impl Default for Quality {
    fn default() -> Self {
        Self(1.0)
    }
}

impl TryFrom<f32> for Quality {
    type Error = String;

    fn try_from(share: f32) -> Result<Self, String> {
        if (0.0..=1.0).contains(&share) {
            Ok(Self(share))
        } else {
            Err(format!("a quality is from 0 to 1, not {share}"))
        }
    }
}

fn name(id: &Value) -> String {
    id.as_str().map_or_else(|| id.to_string(), str::to_owned)
}

/// The graph, and each node's index by its id in lower case.
pub fn parse(text: &str) -> Result<(Layout, BTreeMap<String, usize>)> {
    let is_comment = |line: &str| line.trim_start().starts_with(['#', '/']);
    let plain: Vec<_> = text
        .lines()
        .map(|line| {
            if is_comment(line) {
                String::new()
            } else {
                line.to_lowercase()
            }
        })
        .collect();
    let Graph { nodes, links } = serde_json::from_str(&plain.join("\n"))?;
    let ends = links
        .iter()
        .flat_map(|link| [&link.source, &link.target])
        .filter(|_| nodes.is_empty());
    let mut indices = BTreeMap::new();
    for id in nodes.iter().map(|node| &node.id).chain(ends) {
        let next = indices.len();
        indices.entry(name(id)).or_insert(next);
    }
    ensure!(
        (2..=MAX_NODES).contains(&indices.len()),
        "a graph needs 2 to {MAX_NODES} nodes"
    );
    let mut edges = BTreeMap::new();
    for (number, link) in (1..).zip(&links) {
        let index = |id| {
            indices
                .get(&name(id))
                .copied()
                .with_context(|| format!("link {number} names the node {id}, which is not listed"))
        };
        let a = index(&link.source)?;
        let b = index(&link.target)?;
        ensure!(
            a != b,
            "link {number} joins the node {} to itself",
            link.source
        );
        let edge = Edge {
            a,
            b,
            delivery: [link.source_tq.0, link.target_tq.0],
        };
        // Two radios between the same hosts count as the better one.
        let known = edges.entry((a.min(b), a.max(b))).or_insert(edge);
        if edge.delivery[0] * edge.delivery[1] > known.delivery[0] * known.delivery[1] {
            *known = edge;
        }
    }
    Ok((
        Layout::Graph {
            nodes: indices.len(),
            edges: edges.into_values().collect(),
        },
        indices,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_graph_is_read_and_a_mistake_is_placed() {
        let (layout, names) =
            parse("// two hosts\n{\"Links\": [{\"source\": \"Gate\", \"target\": 7, \"source_tq\": 0.5}]}").unwrap();
        assert_eq!(
            (layout, names["7"]),
            (
                Layout::Graph {
                    nodes: 2,
                    edges: vec![Edge {
                        a: 0,
                        b: 1,
                        delivery: [0.5, 1.0]
                    }]
                },
                1
            )
        );
        let error = parse("{\"links\": [\n{\"source\": 1, \"target\": 2, \"target_tq\": 50}]}")
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with("a quality is from 0 to 1, not 50 at line 2"),
            "{error}"
        );
    }
}
