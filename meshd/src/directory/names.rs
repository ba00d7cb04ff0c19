//! Members' names, and finding the member that a person means.

use anyhow::{Result, bail};
use meshcore::Node;
use meshcore::identity::NodeId;

use super::site::Site;
use crate::text;

/// A member's name, or its id until the directory has caught up.
pub fn name_of(node: &Node, id: NodeId) -> String {
    node.member(id)
        .map_or_else(|| id.to_string(), |member| member.name.to_string())
}

/// The one member with this name, title, id or address.
pub fn find_member(node: &Node, wanted: &str) -> Result<NodeId> {
    let wanted = text::lookup_key(wanted);
    let is_meant = |member: &&meshcore::Member| {
        [
            member.name.to_string(),
            member.id.to_string(),
            member.ipv4.to_string(),
            member.ipv6.to_string(),
        ]
        .contains(&wanted)
    };
    // A name that looks like an id must not stand in for the member with that id.
    match node
        .members()
        .filter(is_meant)
        .min_by_key(|member| member.name.as_str() == wanted)
    {
        Some(member) => Ok(member.id),
        None => {
            let mut hosts = Site::of(node).hosts.into_iter();
            if let Some((id, _)) = hosts.find(|(_, host)| text::lookup_key(&host.title) == wanted) {
                return Ok(id);
            }
            let nearest = text::nearest(&wanted, node.members().map(|member| member.name.as_str()))
                .unwrap_or_default();
            bail!(
                "no member is called {wanted:?}; did you mean {nearest}? `meshd members` lists them"
            )
        }
    }
}
