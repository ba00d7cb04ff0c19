//! Graphs in JSON: meshnet-lab's, with the share of frames that a link delivers in each direction,
//! and NetJSON as `meshd map --json` prints it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use meshcore::sim::{Edge, Layout};
use serde::Deserialize;
use serde_json::Value;

use super::scenario::MAX_NODES;
use super::within;

#[derive(Deserialize)]
struct Graph {
    #[serde(default)]
    nodes: Vec<Node>,
    links: Vec<Link>,
    /// In NetJSON, what a link's cost is.
    metric: Option<String>,
}

#[derive(Deserialize)]
struct Node {
    id: Value,
    label: Option<Value>,
}

#[derive(Deserialize)]
struct Link {
    source: Value,
    target: Value,
    source_tq: Option<Number>,
    target_tq: Option<Number>,
    cost: Option<Value>,
    properties: Option<Properties>,
}

#[derive(Deserialize)]
struct Properties {
    quality_percent: Option<Number>,
}

/// A number, with quotes or without.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Value")]
struct Number(f32);

impl TryFrom<Value> for Number {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let number = name(&value).trim().parse();
        number
            .map(Self)
            .map_err(|_| format!("{value} is no number"))
    }
}

impl Link {
    /// The share of frames that cross it from its source and back.
    fn delivery(&self, costs_are_etx: bool) -> Result<[f32; 2]> {
        let percent = self
            .properties
            .as_ref()
            .and_then(|more| more.quality_percent);
        let etx = self
            .cost
            .clone()
            .filter(|_| costs_are_etx)
            .map(Number::try_from);
        // Both of these are for a frame and its acknowledgement together.
        let round_trip = match (percent, etx.transpose().map_err(anyhow::Error::msg)?) {
            (Some(Number(percent)), _) => {
                within("quality_percent", percent.into(), 0.0, 100.0)? / 100.0
            }
            (None, Some(Number(etx))) => 1.0 / within("an ETX cost", etx.into(), 1.0, 1e6)?,
            (None, None) => 1.0,
        };
        let one_way = |given: Option<Number>| match given {
            Some(Number(share)) => within("a quality", share.into(), 0.0, 1.0).map(|_| share),
            None => Ok(round_trip.sqrt() as f32),
        };
        Ok([one_way(self.source_tq)?, one_way(self.target_tq)?])
    }
}

fn name(id: &Value) -> String {
    id.as_str().map_or_else(|| id.to_string(), str::to_owned)
}

/// The graph, and each node's index by its id and by its label, in lower case.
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
    let Graph {
        nodes,
        links,
        metric,
    } = serde_json::from_str(&plain.join("\n"))?;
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
            delivery: (link.delivery(metric.as_deref() == Some("etx")))
                .with_context(|| format!("link {number}"))?,
        };
        // Two radios between the same hosts count as the better one.
        let known = edges.entry((a.min(b), a.max(b))).or_insert(edge);
        if edge.delivery[0] * edge.delivery[1] > known.delivery[0] * known.delivery[1] {
            *known = edge;
        }
    }
    let count = indices.len();
    for node in &nodes {
        let index = indices[&name(&node.id)];
        if let Some(label) = &node.label {
            indices.entry(name(label)).or_insert(index);
        }
    }
    Ok((
        Layout::Graph {
            nodes: count,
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
            .unwrap_err();
        assert_eq!(
            format!("{error:#}"),
            "link 1: a quality must be from 0 to 1, not 50"
        );
    }

    #[test]
    fn a_maps_link_quality_and_names_are_read() {
        let map = r#"{"metric": "etx", "nodes": [{"id": "01", "label": "gate"}, {"id": "02"}, {"id": "03"}], "links": [
            {"source": "01", "target": "02", "cost": 2.78, "properties": {"quality_percent": 36}},
            {"source": "02", "target": "03", "cost": "4"}]}"#;
        let (layout, names) = parse(map).unwrap();
        let edges = [(0, 1, 0.6), (1, 2, 0.5)].map(|(a, b, share)| Edge {
            a,
            b,
            delivery: [share; 2],
        });
        assert_eq!(
            (layout, names["gate"]),
            (
                Layout::Graph {
                    nodes: 3,
                    edges: edges.into()
                },
                0
            )
        );
    }
}
