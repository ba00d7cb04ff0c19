//! What `--json` prints. Fields may be added; none may change or go.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use meshcore::identity::NodeId;
use meshcore::wire::Cost;
use meshcore::{Cipher, Counters, Instant, InterfaceId, LinkReport, Node, TracedPath};
use serde::{Deserialize, Serialize};

use super::reach::{Journal, Reach, State};
use crate::directory::names::{Names, name_of};
use crate::directory::site::{Place, Site};
use crate::host::Underlay;
use crate::text::milliseconds;

/// Stands for the interface of a link over the internet.
const DISTANT: &str = "distant";

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub network: String,
    /// These two are the names as they were typed.
    #[serde(default)]
    pub title: String,
    #[serde(default)]
    pub network_title: String,
    pub interface: String,
    pub ipv4: Ipv4Addr,
    pub ipv6: Ipv6Addr,
    pub id: NodeId,
    pub ipv4_range: String,
    pub authority: bool,
    pub version: String,
    pub uptime_s: u64,
    pub neighbors: usize,
    pub members: usize,
    /// Those in reach, this host included.
    #[serde(default)]
    pub reachable: usize,
    pub host: Option<HostReport>,
    pub links: Vec<Underlay>,
    /// Present if meshd runs a radio.
    pub cell: Option<Cell>,
    /// Present if meshd runs a second radio.
    pub second_cell: Option<Cell>,
    pub offloads: Vec<String>,
    /// Another running host holds this host's key.
    pub cloned: bool,
    pub warnings: Vec<String>,
    pub counters: Counters,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Cell {
    pub interface: String,
    pub mode: meshcore::identity::WifiMode,
    pub name: String,
    /// That of the ad-hoc cell that the radio is in, or else the one that it was asked for.
    pub bssid: String,
    pub channel: u8,
    /// Absent unless the driver is known to send multicast at the configured rate.
    pub multicast_mbps: Option<u32>,
    /// The BSSID of another cell with this name and channel, which has not merged with this one.
    pub split_from: Option<String>,
}

/// What a host says of itself.
#[derive(Clone, Serialize, Deserialize)]
pub struct HostReport {
    /// The time since it said so.
    pub age_s: u64,
    pub version: String,
    pub uptime_s: u32,
    pub battery_percent: Option<u8>,
    pub on_battery: bool,
    /// Within the last ten minutes.
    pub undervoltage: Option<bool>,
    pub temperature_c: Option<i8>,
    /// To and from its neighbours, with what it relays.
    pub sending_kbps: u32,
    pub receiving_kbps: u32,
    /// That of its busiest radio channel.
    pub channel_load_percent: Option<u8>,
}

impl HostReport {
    pub fn new(report: meshcore::HostReport, age: Duration) -> Self {
        let health = report.health;
        Self {
            age_s: age.as_secs(),
            version: health.version.map(|part| part.to_string()).join("."),
            uptime_s: report.uptime_s,
            battery_percent: health.battery_percent,
            on_battery: health.on_battery,
            undervoltage: health.undervoltage,
            temperature_c: health.temperature_c,
            sending_kbps: report.sending_kbps,
            receiving_kbps: report.receiving_kbps,
            channel_load_percent: report.channel_load_percent,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Neighbor {
    pub name: String,
    #[serde(default)]
    pub title: String,
    pub id: NodeId,
    pub interface: String,
    pub address: IpAddr,
    pub stalled: bool,
    /// Present on a radio that hears the neighbour directly.
    pub signal_dbm: Option<i8>,
    pub quality_percent: u8,
    pub inbound_percent: u8,
    pub outbound_percent: u8,
    pub cost: f64,
    pub rtt_ms: f64,
    pub cipher: Cipher,
    /// What the link is estimated to carry if nothing else uses its channel.
    pub mbps: Option<f64>,
}

impl Neighbor {
    pub fn is_distant(&self) -> bool {
        self.interface == DISTANT
    }
}

/// How a member is, which listings of members and the map share.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Condition {
    /// Its name as it was typed.
    pub title: String,
    pub reachable: bool,
    pub state: State,
    /// Absent if no host in reach has had word of it.
    pub last_seen_s: Option<u64>,
    /// For one that is out of reach, the name of its last neighbour on the way to this host.
    pub last_seen_through: Option<String>,
    /// Its going raises no alarm.
    pub visitor: bool,
    pub place: Option<Place>,
    /// From its answer to the latest topology query of this host.
    pub host: Option<HostReport>,
}

impl Condition {
    /// Whether someone should go and look.
    pub fn is_missing(&self) -> bool {
        self.state == State::Lost && !self.visitor
    }

    /// Its state in a few words.
    pub fn summary(&self) -> String {
        let seen = self
            .last_seen_s
            .map(|age| format!("{} ago", crate::text::span(age)));
        let through = self
            .last_seen_through
            .as_ref()
            .map_or(String::new(), |name| format!(" through {name}"));
        let visitor = if self.visitor { " (visitor)" } else { "" };
        match (self.state, seen) {
            (State::InReach, _) => "in reach".to_owned(),
            (State::Pending, _) => "no word yet".to_owned(),
            (State::Left, seen) => format!("shut down {}", seen.unwrap_or_default()),
            (State::Lost, None) => format!("out of reach{visitor}, not seen"),
            (State::Lost, Some(seen)) => {
                format!("out of reach{visitor}, last seen {seen}{through}")
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub id: NodeId,
    pub ipv4: Ipv4Addr,
    pub ipv6: Ipv6Addr,
    pub this_host: bool,
    /// The authority has appointed it.
    pub admin: bool,
    #[serde(flatten)]
    pub condition: Condition,
}

impl Member {
    pub fn names(&self) -> Names<'_> {
        Names {
            id: self.id,
            name: &self.name,
            label: &self.name,
            title: &self.condition.title,
            addresses: vec![self.ipv4.into(), self.ipv6.into()],
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Route {
    pub destination: String,
    pub id: NodeId,
    pub paths: Vec<Path>,
}

#[derive(Serialize, Deserialize)]
pub struct Path {
    pub next_hop: String,
    pub last_hop: String,
    pub hops: u8,
    pub cost: f64,
    pub active: bool,
    pub stalled: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Trace {
    pub destination: String,
    pub paths: Vec<TracePath>,
}

#[derive(Serialize, Deserialize)]
pub struct TracePath {
    pub next_hop: String,
    pub active: bool,
    /// Absent if the destination was not reached on this path.
    pub rtt_ms: Option<f64>,
    pub hops: Vec<TraceHop>,
}

#[derive(Serialize, Deserialize)]
pub struct TraceHop {
    pub name: String,
    pub quality_percent: u8,
    pub cost: f64,
    pub rtt_ms: f64,
    /// Absent if the answer has no estimate for this hop.
    pub mbps: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Group {
    pub group: IpAddr,
    pub member: bool,
    pub sending: bool,
    /// Absent while this host has no way to a leader.
    pub leader: Option<String>,
    pub upstream: Option<String>,
    pub downstream: Vec<String>,
    pub counters: meshcore::GroupCounters,
}

/// As a multiple of what a cable that loses nothing costs.
fn relative_cost(cost: Cost) -> f64 {
    f64::from(cost.0) / f64::from(Cost::HOP.0)
}

/// An estimate in Mb/s, to two significant digits.
pub fn rounded_mbps(mbps: f32) -> f64 {
    format!("{mbps:.1e}").parse().unwrap_or_default()
}

pub fn neighbors(
    node: &Node,
    names: &BTreeMap<InterfaceId, String>,
    signals: &BTreeMap<[u8; 6], i8>,
) -> Vec<Neighbor> {
    let percent = |share: f32| (share * 100.0).round() as u8;
    let site = Site::of(node);
    let view = |link: LinkReport| Neighbor {
        name: name_of(node, link.neighbor.node),
        title: site.title_of(link.neighbor.node),
        id: link.neighbor.node,
        interface: names
            .get(&link.interface)
            .map_or(DISTANT, String::as_str)
            .to_owned(),
        signal_dbm: link.mac.and_then(|mac| signals.get(&mac.0).copied()),
        address: link.address.ip().to_canonical(),
        stalled: link.stalled,
        quality_percent: percent(link.quality),
        inbound_percent: percent(link.inbound),
        outbound_percent: percent(link.outbound),
        cost: relative_cost(link.cost),
        rtt_ms: milliseconds(link.rtt),
        cipher: link.cipher,
        mbps: Some(rounded_mbps(link.mbps)),
    };
    by_name(node.links().into_iter().map(view), |neighbor| {
        &neighbor.name
    })
}

pub fn members(node: &Node, journal: &Journal, now: Instant) -> Vec<Member> {
    let site = Site::of(node);
    let reach = journal.reach(node, now);
    let answered: BTreeMap<_, _> = node
        .topology()
        .map(|answer| (answer.report.node, answer))
        .collect();
    let report = |id: NodeId| {
        if id == node.me().id {
            return Some(HostReport::new(node.host_report(now), Duration::ZERO));
        }
        let answer = answered.get(&id.into())?;
        Some(HostReport::new(answer.report.host, now - answer.at))
    };
    let condition = |id: NodeId| {
        let Reach {
            state,
            last_seen_s,
            through,
        } = reach[&id];
        Condition {
            title: site.title_of(id),
            reachable: state == State::InReach,
            state,
            last_seen_s,
            last_seen_through: through.map(|other| name_of(node, other)),
            visitor: site.hosts[&id].visitor,
            place: site.hosts[&id].place,
            host: report(id),
        }
    };
    let view = |member: &meshcore::Member| Member {
        condition: condition(member.id),
        name: member.name.to_string(),
        id: member.id,
        ipv4: member.ipv4,
        ipv6: member.ipv6,
        admin: node.policy().is_admin(member.key),
        this_host: member.id == node.me().id,
    };
    by_name(node.members().map(view), |member| &member.name)
}

pub fn routes(node: &Node) -> Vec<Route> {
    let path = |path: meshcore::PathReport| Path {
        next_hop: name_of(node, path.next_hop.node),
        last_hop: if path.last_hop == NodeId::default() {
            "-".to_owned()
        } else {
            name_of(node, path.last_hop)
        },
        hops: path.hops,
        cost: relative_cost(path.cost),
        active: path.active,
        stalled: path.stalled,
    };
    let view = |mut route: meshcore::RouteReport| {
        route.paths.sort_by_key(|path| (!path.active, path.cost));
        Route {
            destination: name_of(node, route.destination),
            id: route.destination,
            paths: route.paths.into_iter().map(path).collect(),
        }
    };
    by_name(node.routes().into_iter().map(view), |route| {
        &route.destination
    })
}

pub fn groups(node: &Node) -> Vec<Group> {
    let view = |group: meshcore::GroupReport| Group {
        group: group.address,
        member: group.member,
        sending: group.sending,
        leader: group.leader.map(|id| name_of(node, id)),
        upstream: group.upstream.map(|neighbor| name_of(node, neighbor.node)),
        downstream: by_name(
            group
                .downstream
                .iter()
                .map(|neighbor| name_of(node, neighbor.node)),
            |name| name,
        ),
        counters: group.counters,
    };
    node.groups().into_iter().map(view).collect()
}

pub fn trace(node: &Node, destination: NodeId, paths: Vec<TracedPath>) -> Trace {
    let path = |path: TracedPath| {
        let hop = |hop: meshcore::wire::TraceHop| TraceHop {
            name: name_of(node, hop.to),
            quality_percent: hop.quality_percent,
            cost: relative_cost(hop.cost),
            rtt_ms: f64::from(hop.rtt_us) / 1000.0,
            mbps: hop.speed.mbps().map(rounded_mbps),
        };
        TracePath {
            next_hop: name_of(node, path.next_hop),
            active: path.active,
            rtt_ms: path.rtt.map(milliseconds),
            hops: path.hops.into_iter().map(hop).collect(),
        }
    };
    Trace {
        destination: name_of(node, destination),
        paths: paths.into_iter().map(path).collect(),
    }
}

fn by_name<T>(items: impl Iterator<Item = T>, name: impl Fn(&T) -> &String) -> Vec<T> {
    let mut items: Vec<T> = items.collect();
    items.sort_by(|a, b| name(a).cmp(name(b)));
    items
}
