//! The mesh as a NetJSON NetworkGraph (netjson.org), and as DOT. Fields may be added; none may
//! change or go.

mod dot;
mod links;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use meshcore::identity::NodeId;
use meshcore::wire::Address;
use meshcore::{Instant, Node};
use serde::{Deserialize, Serialize};

use self::links::{Answers, Component};
use super::reach::{self, Journal};
use super::views::{self, Condition, TracePath};
use crate::directory::names::name_of;
use crate::directory::site::Site;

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
    /// The same as it was typed.
    #[serde(default)]
    title: String,
    /// Changes with the picture of the site, if there is one.
    picture: Option<String>,
    router_id: NodeId,
    pub nodes: Vec<MapNode>,
    pub links: Vec<MapLink>,
    /// The last known links of the members that are out of reach.
    #[serde(default)]
    lost_links: Vec<LostLink>,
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
    #[serde(flatten)]
    pub condition: Condition,
    /// Its loss would split the network.
    pub critical: bool,
    /// The members that this host reaches only through it.
    #[serde(default)]
    pub dependents: usize,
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

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct LostLink {
    source: NodeId,
    target: NodeId,
}

#[derive(Serialize, Deserialize)]
pub struct LinkProperties {
    /// The worse of what its two ends say.
    pub quality_percent: u8,
    /// Its estimated speed, in the slower direction. Absent if neither end has reported one.
    mbps: Option<f64>,
    /// What it carries in both directions together, and that as a share of its speed.
    traffic_kbps: Option<u32>,
    load_percent: Option<u8>,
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
        let load = (self.load_percent.filter(|&percent| percent > 0))
            .map_or(String::new(), |percent| format!(" ({percent} % used)"));
        format!("{} %{speed}{load}", self.quality_percent)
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

/// When the topology queries behind a map began.
#[derive(Clone, Copy)]
pub struct Rounds {
    pub latest: Instant,
    /// Answers from the query before count too, so that one lost answer takes no link off the map.
    pub previous: Instant,
}

/// If every member that links lead to has answered the latest query, the others are out of reach.
fn note_cut_off(node: &mut Node, latest: Instant) {
    let answers = Answers::new(node, latest, None);
    let component = Component::new(node.me().id, &answers.links());
    if component
        .members
        .iter()
        .all(|id| answers.by_member.contains_key(id))
    {
        let outside = answers
            .ids
            .values()
            .filter(|id| !component.members.contains(id));
        for id in outside.copied().collect::<Vec<_>>() {
            node.note_no_path(id, latest);
        }
    }
}

/// Keeps each member's neighbours for when it is lost.
fn remember_links(
    journal: &mut Journal,
    answers: &Answers<'_>,
    links: &[MapLink],
    component: &Component,
) {
    let mut best_first: Vec<_> = links.iter().collect();
    best_first.sort_by_key(|link| std::cmp::Reverse(link.properties.quality_percent / 20));
    let mut working = BTreeMap::<_, Vec<_>>::new();
    for link in best_first
        .into_iter()
        .filter(|link| component.members.contains(&link.source))
    {
        working.entry(link.source).or_default().push(link.target);
        working.entry(link.target).or_default().push(link.source);
    }
    let mut broken = BTreeMap::<_, Vec<_>>::new();
    for (from, to, _) in answers.reported() {
        if component.members.contains(&from) && !component.members.contains(&to) {
            broken.entry(to).or_default().push(from);
        }
    }
    // Those who say that they have lost a host know better than an older map where it was.
    for (&lost, neighbors) in &mut broken {
        let earlier = journal.neighbors(lost).iter();
        neighbors.extend(earlier.filter(|other| !component.members.contains(other)));
    }
    for (member, neighbors) in working.into_iter().chain(broken) {
        journal.set_neighbors(member, neighbors);
    }
}

fn remember_failovers(journal: &mut Journal, answers: &Answers<'_>, site: &Site, now: Instant) {
    for (&host, answer) in &answers.by_member {
        for failover in answer
            .report
            .failovers
            .iter()
            .take(meshcore::limits::FAILOVERS)
            .rev()
        {
            if let Some(&left) = answers.ids.get(&failover.left) {
                let age_s = u64::from(failover.age_s) + (now - answer.at).as_secs();
                journal.note_failover(
                    now,
                    site,
                    reach::Failover {
                        host,
                        left,
                        age_s,
                        took_ms: failover.took_ms,
                    },
                );
            }
        }
    }
}

fn lost_links(journal: &Journal, members: &[views::Member], links: &[MapLink]) -> Vec<LostLink> {
    let ids: BTreeMap<_, _> = members
        .iter()
        .map(|member| (&member.name, member.id))
        .collect();
    let listed: BTreeSet<_> = ids.values().collect();
    let mut lost = BTreeSet::new();
    for member in members.iter().filter(|member| !member.condition.reachable) {
        let through = member
            .condition
            .last_seen_through
            .as_ref()
            .and_then(|name| ids.get(name));
        let others = journal.neighbors(member.id).iter().chain(through);
        lost.extend(
            others
                .filter(|other| listed.contains(other))
                .map(|&other| LostLink {
                    source: member.id.min(other),
                    target: member.id.max(other),
                }),
        );
    }
    for &MapLink { source, target, .. } in links {
        lost.remove(&LostLink { source, target });
    }
    lost.into_iter().collect()
}

/// The latest failovers that any member has reported, newest first.
fn recent_failovers(node: &Node, now: Instant, name: impl Fn(Address) -> String) -> Vec<Failover> {
    let mut failovers = Vec::new();
    for answer in node.topology() {
        failovers.extend(answer.report.failovers.iter().map(|failover| Failover {
            host: name(answer.report.node),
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
    /// Also tells the node and the journal what the answers show.
    pub fn draw(
        node: &mut Node,
        journal: &mut Journal,
        now: Instant,
        rounds: Rounds,
        group: Option<IpAddr>,
    ) -> Self {
        note_cut_off(node, rounds.latest);
        let site = Site::of(node);
        let answers = Answers::new(node, rounds.previous, group);
        let links = answers.links();
        let component = Component::new(node.me().id, &links);
        remember_links(journal, &answers, &links, &component);
        remember_failovers(journal, &answers, &site, now);
        let members = views::members(node, journal, now);
        let lost_links = lost_links(journal, &members, &links);
        let cut_vertices = component.cut_vertices();
        let nodes = members.into_iter().map(|member| MapNode {
            id: member.id,
            label: member.name,
            local_addresses: vec![member.ipv4.into(), member.ipv6.into()],
            properties: NodeProperties {
                condition: member.condition,
                critical: cut_vertices.contains_key(&member.id),
                dependents: cut_vertices.get(&member.id).copied().unwrap_or(0),
                in_room: answers
                    .tree_place(member.id)
                    .is_some_and(|place| place.member),
            },
        });
        let name = |address| {
            answers
                .ids
                .get(&address)
                .map_or("?".to_owned(), |&id| name_of(node, id))
        };
        let picture = site.picture.and_then(|picture| picture.hash);
        Self {
            title: site.title,
            picture: picture.map(|hash| data_encoding::HEXLOWER.encode(&hash)),
            lost_links,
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

    /// Whether it shows a link for every member in reach.
    pub fn is_complete(&self) -> bool {
        let ends = self
            .links
            .iter()
            .flat_map(|link| [link.source, link.target]);
        let linked: BTreeSet<_> = ends.chain([self.router_id]).collect();
        let mut near = self
            .nodes
            .iter()
            .filter(|node| node.properties.condition.reachable);
        near.all(|node| linked.contains(&node.id))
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
}
