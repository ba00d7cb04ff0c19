//! The map in DOT, for Graphviz.

use std::fmt::Write as _;

use super::{Map, MapLink, MapNode, Role};

fn chosen<const N: usize>(marks: [(bool, &str); N]) -> String {
    let applying = marks.into_iter().filter(|(applies, _)| *applies);
    applying.map(|(_, mark)| mark).collect()
}

impl Map {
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
                (
                    !properties.condition.reachable,
                    " style=dashed fontcolor=gray",
                ),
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
            let label = properties.summary();
            writeln!(
                out,
                "  \"{source}\" -- \"{target}\" [label=\"{label}\"{}];",
                chosen(marks)
            )
            .ok();
        }
        out + "}"
    }
}
