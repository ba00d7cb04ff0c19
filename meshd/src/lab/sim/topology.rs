//! Graphs in JSON: meshnet-lab's, a community's map for meshviewer, and NetJSON's NetworkGraph.
//! All three have `nodes` and `links`, and differ in how they name a node and rate a link.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use meshcore::sim::{Edge, Layout, Medium};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::json::{self, Bounded, Scalar};
use super::limits::{LINKS, LISTED_NODES, NODES};
use super::nodes::{Names, Nodes};
use super::within;

/// A community's map has 0, or with some programs this, for an end that sent no report.
const UNREPORTED: f64 = 0.01;

#[derive(Deserialize)]
#[serde(expecting = "an object with `links`")]
struct Graph {
    nodes: Option<Bounded<Node, LISTED_NODES>>,
    links: Option<Bounded<Link, LINKS>>,
    /// In NetJSON, what a link's cost is.
    metric: Option<String>,
    collection: Option<IgnoredAny>,
}

/// NetJSON's wrapper for several objects of any kind.
#[derive(Deserialize)]
struct Collection {
    collection: Bounded<Graph, 16>,
}

#[derive(Default, Deserialize)]
#[serde(default, expecting = "a node with an `id`")]
struct Node {
    id: Scalar,
    node_id: Scalar,
    label: Scalar,
    name: Scalar,
    hostname: Scalar,
    local_addresses: Option<Bounded<Scalar, 256>>,
    is_online: Scalar,
    properties: Option<NodeProperties>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct NodeProperties {
    hostname: Scalar,
    reachable: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, expecting = "a link with a `source` and a `target`")]
struct Link {
    source: Scalar,
    target: Scalar,
    /// A community's map has `wifi`, `vpn` or `other`.
    #[serde(rename = "type")]
    kind: Scalar,
    source_tq: Option<Scalar>,
    target_tq: Option<Scalar>,
    bandwidth_mbit: Scalar,
    cost: Option<Scalar>,
    properties: Option<Box<LinkProperties>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct LinkProperties {
    quality_percent: Option<Scalar>,
    mbps: Scalar,
    /// OLSR's share of frames that the source hears, and that its neighbour hears.
    #[serde(alias = "link_quality")]
    lq: Scalar,
    #[serde(alias = "neighbor_link_quality")]
    nlq: Scalar,
}

impl Node {
    fn takes_part(&self) -> bool {
        let is_lost = |more: &NodeProperties| more.reachable.is_false();
        !self.is_online.is_false() && !self.properties.as_ref().is_some_and(is_lost)
    }

    fn addresses(&self) -> impl Iterator<Item = &str> {
        let lists = self.local_addresses.iter();
        lists.flat_map(|list| &list.0).filter_map(Scalar::text)
    }

    fn labels(&self) -> impl Iterator<Item = &str> {
        [&self.label, &self.name, &self.hostname]
            .into_iter()
            .chain(self.properties.as_ref().map(|more| &more.hostname))
            .filter_map(Scalar::text)
            .chain(self.addresses())
    }
}

fn number(what: &str, value: &Scalar, least: f64, most: f64) -> Result<f64> {
    let text = value.text().unwrap_or_default();
    let number =
        (value.number()).with_context(|| format!("{what} is {text:?}, which is not a number"))?;
    within(what, number, least, most)
}

impl Link {
    /// The shares of frames that cross it from its source and back, if the file says.
    fn delivery(&self, costs_are_etx: bool) -> Result<Option<[f64; 2]>> {
        let share = |given: &Option<Scalar>| {
            given
                .as_ref()
                .map(|share| number("a quality", share, 0.0, 1.0))
                .transpose()
        };
        match [share(&self.source_tq)?, share(&self.target_tq)?] {
            [None, None] => {}
            // An end that sent no report, as is common for gateways, has no figure or the lowest.
            // The other end's figure comes from frames that went there and back.
            shares if self.kind.text().is_some() => {
                let [there, back] = shares.map(|share| share.filter(|&share| share > UNREPORTED));
                return Ok(Some(
                    [there.or(back), back.or(there)].map(|share| share.unwrap_or(0.0)),
                ));
            }
            shares => return Ok(Some(shares.map(|share| share.unwrap_or(1.0)))),
        }
        let none = LinkProperties::default();
        let more = self.properties.as_deref().unwrap_or(&none);
        // NetJSON leaves properties to each program, so these names may also mean something else.
        let olsr = [&more.nlq, &more.lq]
            .map(|share| share.number().filter(|share| (0.0..=1.0).contains(share)));
        // The percentage and ETX are for a frame and its acknowledgement together.
        let round_trip = match (&more.quality_percent, olsr, &self.cost) {
            (Some(percent), ..) => number("quality_percent", percent, 0.0, 100.0)? / 100.0,
            (_, [Some(there), Some(back)], _) => return Ok(Some([there, back])),
            // OLSR gives a cable the cost 0.1.
            (.., Some(etx)) if costs_are_etx => {
                1.0 / number("an ETX cost", etx, 0.1, 1e10)?.max(1.0)
            }
            _ => return Ok(None),
        };
        Ok(Some([round_trip.sqrt(); 2]))
    }

    fn medium(&self, [there, back]: [f32; 2]) -> Option<Medium> {
        let kind = self.kind.text().unwrap_or_default().to_lowercase();
        // A map also says `other` where it does not know, and a cable loses next to nothing.
        if kind == "vpn" || kind == "other" && there.min(back) >= 0.9 {
            return Some(Medium::Cable);
        }
        let in_map = self.properties.as_ref().and_then(|more| more.mbps.number());
        let mbps = in_map.or(self.bandwidth_mbit.number());
        mbps.filter(|&mbps| mbps >= 0.01)
            .map(|mbps| Medium::Radio { mbps })
    }
}

/// The nodes that have been met so far. One that is offline has no index.
#[derive(Default)]
struct Roll {
    count: usize,
    by_id: BTreeMap<String, Option<usize>>,
    /// By ids and further addresses, in lower case.
    by_alias: BTreeMap<String, Option<usize>>,
    names: Names,
}

impl Roll {
    fn add(&mut self, id: &str, takes_part: bool) -> Result<Option<usize>> {
        if let Some(&known) = self.by_id.get(id) {
            return Ok(known);
        }
        let index = takes_part.then_some(self.count);
        self.count += usize::from(takes_part);
        ensure!(
            self.count <= NODES,
            "a graph needs 2 to {NODES} nodes, and this has more"
        );
        self.by_id.insert(id.to_owned(), index);
        self.by_alias.entry(id.to_lowercase()).or_insert(index);
        self.names.add_id(id, index);
        Ok(index)
    }

    fn list(&mut self, node: &Node) -> Result<()> {
        let id = node.node_id.text().or(node.id.text());
        let index = self.add(
            id.context("it has no `id` or `node_id`")?,
            node.takes_part(),
        )?;
        node.labels()
            .for_each(|label| self.names.add_label(label, index));
        for address in node.addresses() {
            self.by_alias.entry(address.to_lowercase()).or_insert(index);
        }
        Ok(())
    }

    /// The list of nodes only adds details, so a link may name one that it leaves out.
    fn end(&mut self, key: &str, id: &Scalar) -> Result<Option<usize>> {
        let id = id.text().filter(|id| !id.is_empty());
        let id = id.with_context(|| format!("it has no `{key}`"))?;
        match (self.by_id.get(id)).or_else(|| self.by_alias.get(&id.to_lowercase())) {
            Some(&known) => Ok(known),
            None => self.add(id, true),
        }
    }
}

fn only_graph(text: &str) -> Result<Graph> {
    let graph: Graph = serde_json::from_str(text)?;
    if graph.collection.is_none() {
        return Ok(graph);
    }
    let mut graphs = serde_json::from_str::<Collection>(text)?.collection.0;
    graphs.retain(|graph| {
        graph
            .links
            .as_ref()
            .is_some_and(|links| !links.0.is_empty())
    });
    match <[Graph; 1]>::try_from(graphs) {
        Ok([graph]) => Ok(graph),
        Err(graphs) => bail!(
            "it is a collection of {} graphs; save the one to simulate in a file of its own",
            graphs.len()
        ),
    }
}

pub fn parse(text: &str) -> Result<Nodes> {
    let text = json::tidy(text);
    ensure!(!text.trim().is_empty(), "it is empty");
    let graph = only_graph(&text)?;
    let Bounded(links) = graph.links.context(
        "it has no `links`; give a graph of meshnet-lab, a meshviewer.json or a NetJSON NetworkGraph",
    )?;
    let mut roll = Roll::default();
    for (number, node) in (1..).zip(graph.nodes.iter().flat_map(|nodes| &nodes.0)) {
        roll.list(node).with_context(|| format!("node {number}"))?;
    }
    let metric = graph.metric.unwrap_or_default();
    let costs_are_etx = metric.to_lowercase().starts_with("etx");
    let mut best = BTreeMap::new();
    let mut unrated = 0;
    let mut add = |link: &Link| -> Result<()> {
        let ends = [
            roll.end("source", &link.source)?,
            roll.end("target", &link.target)?,
        ];
        let delivery = link.delivery(costs_are_etx)?;
        unrated += usize::from(delivery.is_none() && link.cost.is_some());
        let delivery = delivery.unwrap_or([1.0; 2]).map(|share| share as f32);
        // Two radios of one host may hear each other, and a map may show that as a link.
        if let [Some(a), Some(b)] = ends
            && a != b
        {
            let new = (Edge { a, b, delivery }, link.medium(delivery));
            // Several links between the same hosts count as the best one.
            let merit = |(edge, medium): (Edge, _)| {
                (
                    edge.delivery[0] * edge.delivery[1],
                    medium == Some(Medium::Cable),
                )
            };
            let known = best.entry((a.min(b), a.max(b))).or_insert(new);
            if merit(new) > merit(*known) {
                *known = new;
            }
        }
        Ok(())
    };
    for (number, link) in (1..).zip(&links) {
        add(link).with_context(|| format!("link {number}"))?;
    }
    ensure!(
        roll.count >= 2,
        "a graph needs 2 to {NODES} nodes that are online, and this has {}",
        roll.count
    );
    let warning = (unrated > 0).then(|| {
        format!("a cost in the metric {metric:?} does not say how many frames arrive, so {unrated} of the links count as perfect")
    });
    Ok(Nodes {
        layout: Layout::Graph {
            nodes: roll.count,
            edges: best.values().map(|(edge, _)| *edge).collect(),
        },
        names: roll.names,
        media: (best.iter())
            .filter_map(|(&ends, (_, medium))| Some((ends, (*medium)?)))
            .collect(),
        moves: 0,
        warnings: warning.into_iter().collect(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn graph(nodes: usize, edges: &[(usize, usize, [f32; 2])]) -> Layout {
        let edges = edges
            .iter()
            .map(|&(a, b, delivery)| Edge { a, b, delivery });
        Layout::Graph {
            nodes,
            edges: edges.collect(),
        }
    }

    fn error(text: &str) -> String {
        format!("{:#}", parse(text).err().unwrap())
    }

    #[test]
    fn a_graph_is_read_and_a_mistake_is_placed() {
        let read = parse("// two hosts\n{\"Links\": [{\"source\": \"Gate\", \"target\": 7, \"source_tq\": 0.5}]}").unwrap();
        assert_eq!(read.layout, graph(2, &[(0, 1, [0.5, 1.0])]));
        assert_eq!(
            ["gate", "7"].map(|name| read.names.find(name).unwrap()),
            [0, 1]
        );
        assert_eq!(
            error("{\"links\": [\n{\"source\": 1, \"target\": 2, \"target_tq\": 50}]}"),
            "link 1: a quality must be from 0 to 1, not 50"
        );
        assert_eq!(
            error(r#"{"links": [{"source": 1}]}"#),
            "link 1: it has no `target`"
        );
        assert!(error(r#"{"nodes": []}"#).starts_with("it has no `links`"));
    }

    #[test]
    fn a_maps_link_quality_speed_and_names_are_read() {
        let map = r#"{"metric": "etx", "nodes": [{"id": "01", "label": "gate"}, {"id": "02"}, {"id": "03"},
            {"id": "04", "properties": {"reachable": false}}], "links": [
            {"source": "01", "target": "02", "cost": 2.78, "properties": {"quality_percent": 36, "mbps": 6.5}},
            {"source": "02", "target": "03", "cost": "4"}]}"#;
        let read = parse(map).unwrap();
        assert_eq!(read.layout, graph(3, &[(0, 1, [0.6; 2]), (1, 2, [0.5; 2])]));
        assert_eq!(read.media, [((0, 1), Medium::Radio { mbps: 6.5 })].into());
        assert_eq!(
            ["Gate.mesh", "3"].map(|name| read.names.find(name).unwrap()),
            [0, 2]
        );
    }

    #[test]
    fn links_may_name_nodes_that_the_list_leaves_out() {
        let read = parse(
            r#"{"nodes": [{"id": 0, "name": "Roof"}, {"id": "a"}, {"id": "A"}, {"id": 0}], "links": [
            {"source": "0", "target": "uplink"}, {"source": "a", "target": "A"}, {"source": 0, "target": 0}]}"#,
        )
        .unwrap();
        assert_eq!(read.layout, graph(4, &[(0, 3, [1.0; 2]), (1, 2, [1.0; 2])]));
        assert_eq!(
            ["roof", "A", "uplink"].map(|name| read.names.find(name).unwrap()),
            [0, 2, 3]
        );
    }

    #[test]
    fn a_communitys_map_loses_its_offline_nodes_and_keeps_its_tunnels() {
        let read = parse(
            r#"{"nodes": [{"node_id": "a1", "hostname": "roof", "is_online": false},
            {"node_id": "b2", "hostname": "roof", "is_online": true}, {"node_id": "c3", "hostname": "twin"},
            {"node_id": "d4", "hostname": "twin"}], "links": [
            {"source": "a1", "target": "b2", "source_tq": 1, "target_tq": 1, "type": "wifi"},
            {"source": "b2", "target": "c3", "source_tq": 0.5, "target_tq": 0.25, "type": "other"},
            {"source": "b2", "target": "d4", "source_tq": 0, "target_tq": 0.01, "type": "wifi"},
            {"source": "c3", "target": "d4", "source_tq": 0.75, "target_tq": 0, "type": "vpn"}]}"#,
        )
        .unwrap();
        assert_eq!(
            read.layout,
            graph(
                3,
                &[(0, 1, [0.5, 0.25]), (0, 2, [0.0; 2]), (1, 2, [0.75; 2])]
            )
        );
        assert_eq!(read.media, [((1, 2), Medium::Cable)].into());
        let lan =
            parse(r#"{"links": [{"source": 0, "target": 1, "source_tq": 1, "type": "other"}]}"#);
        assert_eq!(lan.unwrap().media, [((0, 1), Medium::Cable)].into());
        let find = |name| read.names.find(name).map_err(|error| error.to_string());
        assert_eq!(find("roof"), Ok(0));
        assert!(find("a1").unwrap_err().contains("offline"));
        assert!(find("twin").unwrap_err().contains("several"));
    }

    #[test]
    fn netjson_of_other_programs_is_read() {
        let olsr = r#"{"type": "NetworkGraph", "metric": "ETX_ffeth", "nodes": [
            {"id": "10.0.0.1", "local_addresses": ["10.9.0.1"]}, {"id": "10.0.0.2", "properties": null}], "links": [
            {"source": "10.9.0.1", "target": "10.0.0.2", "cost": 8, "properties": {"lq": 0.25, "nlq": 0.5}},
            {"source": "10.0.0.2", "target": "10.0.0.3", "cost": 0.1, "properties": {"lq": {"raw": 255}}}]}"#;
        let expected = graph(3, &[(0, 1, [0.5, 0.25]), (1, 2, [1.0; 2])]);
        let collection =
            |graphs: &str| format!(r#"{{"collection": [{{"type": "NetworkRoutes"}}, {graphs}]}}"#);
        for text in [olsr, &collection(olsr)] {
            let read = parse(text).unwrap();
            assert_eq!((&read.layout, read.warnings.len()), (&expected, 0));
        }
        assert!(error(&collection(&format!("{olsr}, {olsr}"))).contains("collection of 2 graphs"));
        let other = parse(&olsr.replace("ETX_ffeth", "ff_dat_metric")).unwrap();
        assert!(other.warnings[0].contains("1 of the links"));
    }

    #[test]
    fn a_graph_just_past_a_limit_is_refused() {
        let star = |leaves: usize, copies| {
            let link = |leaf| format!(r#"{{"source":0,"target":{leaf}}},"#).repeat(copies);
            let links: String = (1..=leaves).map(link).collect();
            format!(r#"{{"links":[{}]}}"#, links.trim_end_matches(','))
        };
        assert_eq!(parse(&star(NODES - 1, 1)).unwrap().layout.nodes(), NODES);
        assert!(error(&star(NODES, 1)).contains("2 to 4000 nodes"));
        assert!(error(&star(1, LINKS + 1)).contains("limit of 200000"));
    }
}
