//! `meshd map`.

use anyhow::Result;
use clap::Args;

use super::listings;
use crate::control::listing::{self, Format};
use crate::monitor::control::Request;
use crate::monitor::map::Map;
use crate::state::StateDir;
use crate::text::table::table;

#[derive(Args)]
pub struct MapOptions {
    /// Mark the active and standby paths to this member
    #[arg(long, value_name = "NAME")]
    member: Option<String>,
    /// Mark this room's tree
    #[arg(long)]
    room: Option<String>,
    /// Print a NetJSON NetworkGraph instead of a table
    #[arg(long, alias = "netjson")]
    json: bool,
    /// Print DOT, for Graphviz
    #[arg(long, conflicts_with = "json")]
    dot: bool,
}

fn lay_out(map: Map) -> String {
    let name = |id| {
        map.nodes
            .iter()
            .find(|node| node.id == id)
            .map_or("?", |node| &node.label)
    };
    let rows = map.nodes.iter().map(|node| {
        let own = map
            .links
            .iter()
            .filter(|link| [link.source, link.target].contains(&node.id));
        let mut links = Vec::from_iter(own.map(|link| {
            let other = if link.source == node.id {
                link.target
            } else {
                link.source
            };
            format!("{} {}", name(other), link.properties.summary())
        }));
        links.sort();
        let condition = &node.properties.condition;
        let state = match node.properties.dependents {
            _ if !condition.reachable => condition.summary(),
            0 => "ok".to_owned(),
            1 => "ok, the only way to 1 host".to_owned(),
            count => format!("ok, the only way to {count} hosts"),
        };
        let health = condition
            .host
            .as_ref()
            .map(listings::health)
            .unwrap_or_default();
        [
            crate::text::named(&condition.title, &node.label),
            state,
            links.join(", "),
            health,
        ]
    });
    table(["NAME", "STATE", "LINKS", "HEALTH"], rows, "")
}

pub fn map(
    state: &StateDir,
    MapOptions {
        member,
        room,
        json,
        dot,
    }: MapOptions,
) -> Result<()> {
    listing::show(
        state,
        Request::Map { member, room },
        Format { json },
        |map: Map| if dot { map.dot() } else { lay_out(map) },
    )
}
