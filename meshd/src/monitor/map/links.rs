//! The links that members' topology reports show, and what follows from them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use meshcore::identity::NodeId;
use meshcore::wire::{Address, TopologyReport, TreePlace};
use meshcore::{Instant, Node, TopologyResult, limits};
use petgraph::algo::articulation_points::articulation_points;
use petgraph::graphmap::UnGraphMap;
use petgraph::visit::{Bfs, NodeFiltered, Walker};

use super::{LinkProperties, MapLink};
use crate::monitor::views::rounded_mbps;

/// The answers that count for a map, by the member that gave each.
pub(super) struct Answers<'a> {
    pub ids: BTreeMap<Address, NodeId>,
    pub by_member: BTreeMap<NodeId, &'a TopologyResult>,
    /// The group whose tree is wanted.
    group: Option<IpAddr>,
}

/// What one end says of a link.
struct End {
    quality_percent: u8,
    mbps: Option<f32>,
    kbps: Option<f32>,
}

impl<'a> Answers<'a> {
    /// Those that came after `since`.
    pub fn new(node: &'a Node, since: Instant, group: Option<IpAddr>) -> Self {
        let ids: BTreeMap<Address, _> = node
            .members()
            .map(|member| (member.id.into(), member.id))
            .collect();
        let recent = node.topology().filter(|answer| answer.at >= since);
        let by_member = recent
            .filter_map(|answer| Some((*ids.get(&answer.report.node)?, answer)))
            .collect();
        Self {
            ids,
            by_member,
            group,
        }
    }

    /// Every member that reports a link, the member at its other end, and the link's quality.
    pub fn reported(&self) -> impl Iterator<Item = (NodeId, NodeId, u8)> {
        self.by_member.iter().flat_map(move |(&from, answer)| {
            let links = answer.report.links.iter();
            let known = links.filter_map(move |link| {
                Some((from, *self.ids.get(&link.to)?, link.quality_percent))
            });
            known.filter(|(from, to, _)| from != to)
        })
    }

    /// A member that lists all its links, and not this one, says that it does not work.
    fn end(&self, from: NodeId, to: NodeId) -> Option<End> {
        let TopologyReport { links, traffic, .. } = &self.by_member.get(&from)?.report;
        let Some(position) = links.iter().position(|link| link.to == to.into()) else {
            let absent = End {
                quality_percent: 0,
                mbps: None,
                kbps: None,
            };
            return (links.len() < limits::REPORTED_LINKS).then_some(absent);
        };
        Some(End {
            quality_percent: links[position].quality_percent.min(100),
            mbps: links[position].speed.mbps(),
            kbps: traffic.get(position).map(|traffic| traffic.kbps()),
        })
    }

    pub fn tree_place(&self, member: NodeId) -> Option<TreePlace> {
        let answer = self.by_member.get(&member)?;
        let position = answer
            .groups
            .iter()
            .position(|&queried| Some(queried) == self.group)?;
        *answer.report.trees.get(position)?
    }

    /// A link as its two ends report it, or `None` if either says that it does not work.
    fn link(&self, (source, target): (NodeId, NodeId)) -> Option<MapLink> {
        let ends = [self.end(source, target), self.end(target, source)];
        let ends = || ends.iter().flatten();
        let quality_percent = ends()
            .map(|end| end.quality_percent)
            .min()
            .filter(|&worse| worse > 0)?;
        let mbps = ends().filter_map(|end| end.mbps).reduce(f32::min);
        let kbps = ends()
            .filter_map(|end| end.kbps)
            .reduce(|there, back| there + back);
        let leads = |from, to: NodeId| {
            self.tree_place(from)
                .is_some_and(|place| place.upstream == Some(to.into()))
        };
        Some(MapLink {
            source,
            target,
            cost: (10_000.0 / f64::from(quality_percent)).round() / 100.0,
            properties: LinkProperties {
                quality_percent,
                mbps: mbps.map(rounded_mbps),
                traffic_kbps: kbps.map(|kbps| kbps as u32),
                load_percent: kbps
                    .zip(mbps)
                    .map(|(kbps, mbps)| (kbps / mbps / 10.0).min(100.0).round() as u8),
                path: None,
                tree: leads(source, target) || leads(target, source),
            },
        })
    }

    /// Those that work.
    pub fn links(&self) -> Vec<MapLink> {
        let pairs: BTreeSet<_> = self
            .reported()
            .map(|(a, b, _)| (a.min(b), a.max(b)))
            .collect();
        pairs
            .into_iter()
            .filter_map(|pair| self.link(pair))
            .collect()
    }
}

/// The members that working links join to this host.
pub(super) struct Component {
    graph: UnGraphMap<NodeId, ()>,
    here: NodeId,
    pub members: BTreeSet<NodeId>,
}

impl Component {
    pub fn new(here: NodeId, links: &[MapLink]) -> Self {
        let mut graph = UnGraphMap::from_edges(links.iter().map(|link| (link.source, link.target)));
        graph.add_node(here);
        let members = Bfs::new(&graph, here).iter(&graph).collect();
        Self {
            graph,
            here,
            members,
        }
    }

    /// The members whose loss would split it, each with how many others this host would lose too.
    pub fn cut_vertices(&self) -> BTreeMap<NodeId, usize> {
        let dependents = |relay: NodeId| {
            let without =
                NodeFiltered::from_fn(&self.graph, |other| other != relay || relay == self.here);
            let kept = Bfs::new(&without, self.here).iter(&without).count();
            (relay, self.members.len().saturating_sub(kept + 1))
        };
        let relays = articulation_points(&self.graph).into_iter();
        relays
            .filter(|relay| self.members.contains(relay))
            .map(dependents)
            .collect()
    }
}
