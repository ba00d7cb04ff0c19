//! The mesh as a NetJSON NetworkGraph (netjson.org), and as DOT. Fields may be added; none may
//! change or go.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::net::IpAddr;

use meshcore::identity::NodeId;
use meshcore::wire::{Address, TreePlace};
use meshcore::{Instant, Node, TopologyResult, limits};
use petgraph::algo::articulation_points::articulation_points;
use petgraph::graph::{NodeIndex, UnGraph};
use petgraph::visit::{Bfs, Walker};
use serde::{Deserialize, Serialize};

use crate::control::views::{TracePath, rounded_mbps};

const FAILOVERS_SHOWN: usize = 20;

#[derive(Serialize, Deserialize)]
pub struct Map {
    #[serde(rename = "type")]
    kind: String,
    protocol: String,
    version: String,
    metric: String,
    /// The network's name.
    label: String,
    router_id: NodeId,
    pub nodes: Vec<MapNode>,
    pub links: Vec<MapLink>,
    /// To the chosen member.
    pub paths: Vec<TracePath>,
    /// Newest first.
    pub failovers: Vec<Failover>,
}

#[derive(Serialize, Deserialize)]
pub struct MapNode {
    pub id: NodeId,
    pub label: String,
    local_addresses: Vec<IpAddr>,
    pub properties: NodeProperties,
}

#[derive(Default, Serialize, Deserialize)]
pub struct NodeProperties {
    pub reachable: bool,
    /// Its loss would split the network.
    pub critical: bool,
    /// It listens to the chosen room.
    in_room: bool,
}

#[derive(Serialize, Deserialize)]
pub struct MapLink {
    pub source: NodeId,
    pub target: NodeId,
    /// Expected transmissions.
    cost: f64,
    pub properties: LinkProperties,
}

#[derive(Serialize, Deserialize)]
pub struct LinkProperties {
    /// The worse of what its two ends say.
    pub quality_percent: u8,
    /// Its estimated speed, in the slower direction. Absent between hosts of the first release.
    mbps: Option<f64>,
    /// Its part in the paths to the chosen member.
    path: Option<Role>,
    /// It is on the chosen room's tree.
    tree: bool,
}

impl LinkProperties {
    pub fn summary(&self) -> String {
        let speed = self
            .mbps
            .map(|mbps| format!(" {mbps} Mb/s"))
            .unwrap_or_default();
        format!("{} %{speed}", self.quality_percent)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Role {
    Standby,
    Active,
}

#[derive(Serialize, Deserialize)]
pub struct Failover {
    /// The host that moved traffic for `destination` off its link to `left`.
    host: String,
    left: String,
    destination: String,
    took_ms: u32,
    age_s: u64,
}

/// What `from` says of its link to `to`, if it has said anything.
fn quality(from: Option<&TopologyResult>, to: Address) -> Option<u8> {
    let links = &from?.sighting.links;
    let listed = links
        .iter()
        .find(|link| link.to == to)
        .map(|link| link.quality_percent.min(100));
    listed.or((links.len() < limits::REPORTED_LINKS).then_some(0))
}

/// What `from` estimates of its link to `to`.
fn mbps(node: &Node, from: Option<&TopologyResult>, to: Address) -> Option<f32> {
    let sighting = &from?.sighting;
    node.reported_mbps(
        sighting.node,
        sighting.links.iter().position(|link| link.to == to)?,
    )
}

fn place(answer: Option<&TopologyResult>, group: Option<IpAddr>) -> Option<TreePlace> {
    *answer?.sighting.trees.get(
        answer?
            .groups
            .iter()
            .position(|&queried| Some(queried) == group)?,
    )?
}

/// A link as its two ends report it, or `None` if either says that it does not work.
fn link_properties(
    node: &Node,
    [(a, from_a), (b, from_b)]: [(Address, Option<&TopologyResult>); 2],
    group: Option<IpAddr>,
) -> Option<LinkProperties> {
    let worse = [quality(from_a, b), quality(from_b, a)]
        .into_iter()
        .flatten()
        .min();
    let slower = [mbps(node, from_a, b), mbps(node, from_b, a)]
        .into_iter()
        .flatten()
        .reduce(f32::min);
    let leads = |from, to| place(from, group).is_some_and(|place| place.upstream == Some(to));
    Some(LinkProperties {
        quality_percent: worse.filter(|&percent| percent > 0)?,
        mbps: slower.map(rounded_mbps),
        path: None,
        tree: leads(from_a, b) || leads(from_b, a),
    })
}

/// The latest failovers that any member has reported, newest first.
fn recent_failovers(node: &Node, now: Instant, name: impl Fn(Address) -> String) -> Vec<Failover> {
    let mut failovers = Vec::new();
    for answer in node.topology() {
        failovers.extend(answer.sighting.failovers.iter().map(|failover| Failover {
            host: name(answer.sighting.node),
            left: name(failover.left),
            destination: name(failover.destination),
            took_ms: failover.took_ms,
            age_s: u64::from(failover.age_s) + (now - answer.at).as_secs(),
        }));
    }
    failovers.sort_by_key(|failover| failover.age_s);
    failovers.truncate(FAILOVERS_SHOWN);
    failovers
}

impl Map {
    /// From the answers that came after `since`.
    pub fn draw(node: &Node, now: Instant, since: Instant, group: Option<IpAddr>) -> Self {
        let mut members: Vec<_> = node.members().collect();
        members.sort_by_key(|member| &member.name);
        let index: BTreeMap<Address, usize> = members
            .iter()
            .map(|member| member.id.into())
            .zip(0..)
            .collect();
        let answers: BTreeMap<_, _> = node
            .topology()
            .filter(|answer| answer.at >= since)
            .map(|answer| (answer.sighting.node, answer))
            .collect();
        let answer = |address| answers.get(&address).copied();
        let listed = answers.iter().flat_map(|(&a, answer)| {
            answer
                .sighting
                .links
                .iter()
                .map(move |b| (a.min(b.to), a.max(b.to)))
        });
        let mut graph = UnGraph::<(), ()>::default();
        let mut links = Vec::new();
        for _ in members.iter() {
            graph.add_node(());
        }
        for (a, b) in listed.collect::<BTreeSet<_>>() {
            let (Some(&from), Some(&to)) = (index.get(&a), index.get(&b)) else {
                continue;
            };
            let Some(properties) = link_properties(node, [(a, answer(a)), (b, answer(b))], group)
            else {
                continue;
            };
            graph.add_edge(NodeIndex::new(from), NodeIndex::new(to), ());
            links.push(MapLink {
                source: members[from].id,
                target: members[to].id,
                cost: (10_000.0 / f64::from(properties.quality_percent)).round() / 100.0,
                properties,
            });
        }
        let here = NodeIndex::new(index[&node.me().id.into()]);
        let reachable = Bfs::new(&graph, here).iter(&graph).collect::<BTreeSet<_>>();
        let critical = articulation_points(&graph);
        let nodes = members
            .iter()
            .zip(graph.node_indices())
            .map(|(member, at)| MapNode {
                id: member.id,
                label: member.name.to_string(),
                local_addresses: vec![member.ipv4.into(), member.ipv6.into()],
                properties: NodeProperties {
                    reachable: reachable.contains(&at),
                    critical: reachable.contains(&at) && critical.contains(&at),
                    in_room: place(answer(member.id.into()), group)
                        .is_some_and(|place| place.member),
                },
            });
        let name = |address| {
            index
                .get(&address)
                .map_or("?".to_owned(), |&at| members[at].name.to_string())
        };
        Self {
            kind: "NetworkGraph".into(),
            protocol: "meshd".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            metric: "etx".into(),
            label: node.membership().network.name.to_string(),
            router_id: node.me().id,
            nodes: nodes.collect(),
            links,
            paths: Vec::new(),
            failovers: recent_failovers(node, now, name),
        }
    }

    /// Marks the links of `paths`, which start at this host.
    pub fn with_paths(mut self, paths: Vec<TracePath>) -> Self {
        let ids: BTreeMap<_, _> = self
            .nodes
            .iter()
            .map(|node| (node.label.as_str(), node.id))
            .collect();
        for path in &paths {
            let hops = path
                .hops
                .iter()
                .map_while(|hop| ids.get(hop.name.as_str()).copied());
            let way: Vec<_> = [self.router_id].into_iter().chain(hops).collect();
            let is_used = |link: &&mut MapLink| {
                way.windows(2)
                    .any(|hop| hop.contains(&link.source) && hop.contains(&link.target))
            };
            for MapLink { properties, .. } in self.links.iter_mut().filter(is_used) {
                properties.path = properties.path.max(Some(if path.active {
                    Role::Active
                } else {
                    Role::Standby
                }));
            }
        }
        self.paths = paths;
        self
    }

    /// Names are DNS labels, so they need no escaping.
    pub fn dot(&self) -> String {
        let mut out = format!("graph \"{}\" {{\n  overlap=false;\n", self.label);
        for MapNode {
            id,
            label,
            properties,
            ..
        } in &self.nodes
        {
            let marks = [
                (*id == self.router_id, " peripheries=2"),
                (properties.critical, " shape=diamond color=darkorange"),
                (!properties.reachable, " style=dashed fontcolor=gray"),
                (properties.in_room, " style=filled fillcolor=plum"),
            ];
            writeln!(out, "  \"{id}\" [label=\"{label}\"{}];", chosen(marks)).ok();
        }
        for MapLink {
            source,
            target,
            properties,
            ..
        } in &self.links
        {
            let marks = [
                (properties.tree, " color=purple penwidth=3"),
                (properties.path.is_some(), " color=blue penwidth=3"),
                (properties.path == Some(Role::Standby), " style=dashed"),
            ];
            writeln!(
                out,
                "  \"{source}\" -- \"{target}\" [label=\"{}\"{}];",
                properties.summary(),
                chosen(marks)
            )
            .ok();
        }
        out + "}"
    }
}

fn chosen<const N: usize>(marks: [(bool, &str); N]) -> String {
    marks
        .into_iter()
        .filter_map(|(applies, mark)| applies.then_some(mark))
        .collect()
}
