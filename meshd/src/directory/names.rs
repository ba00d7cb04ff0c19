//! Members' names, and finding the member that a person means.

use std::net::IpAddr;

use anyhow::{Result, bail, ensure};
use meshcore::Node;
use meshcore::identity::NodeId;

use super::site::Site;
use crate::text;

/// A member's name, or its id until the directory has caught up.
pub fn name_of(node: &Node, id: NodeId) -> String {
    node.member(id)
        .map_or_else(|| id.to_string(), |member| member.name.to_string())
}

/// All that one member can be called.
pub struct Names<'a> {
    pub id: NodeId,
    pub name: &'a str,
    /// The name with whatever a listing adds to tell it from one that looks alike.
    pub label: &'a str,
    pub title: &'a str,
    pub addresses: Vec<IpAddr>,
}

/// The one of `members` that has this id, address, label or title. They count in that order, since
/// a member chooses its own name and title, and must not stand in for another by that.
pub fn find<'a>(wanted: &str, members: impl IntoIterator<Item = Names<'a>>) -> Result<NodeId> {
    let members = Vec::from_iter(members);
    let wanted = text::lookup_key(wanted.trim_start_matches('@'));
    let address = wanted.parse().ok();
    let is_a_name = members.iter().any(|member| member.name == wanted);
    let rules: [&dyn Fn(&Names<'_>) -> bool; 4] = [
        &|member| member.id.to_string() == wanted,
        &|member| address.is_some_and(|address| member.addresses.contains(&address)),
        &|member| member.label == wanted,
        &|member| !is_a_name && !wanted.is_empty() && text::lookup_key(member.title) == wanted,
    ];
    if let Some(member) = rules
        .iter()
        .find_map(|fits| members.iter().find(|member| fits(member)))
    {
        return Ok(member.id);
    }
    let bare = text::skeleton(wanted.split('#').next().unwrap_or_default());
    let alike = members
        .iter()
        .filter(|member| text::skeleton(member.name) == bare);
    let alike = Vec::from_iter(alike.map(|member| member.label));
    ensure!(
        alike.len() < 2,
        "{wanted:?} is ambiguous; write one of {}",
        alike.join(", ")
    );
    let nearest =
        text::nearest(&wanted, members.iter().map(|member| member.label)).unwrap_or_default();
    bail!("no member is called {wanted:?}; did you mean {nearest}? `meshd members` lists them")
}

/// [`find`] among the members in the directory.
pub fn find_member(node: &Node, wanted: &str) -> Result<NodeId> {
    let site = Site::of(node);
    let members = node.members().map(|member| Names {
        id: member.id,
        name: member.name.as_str(),
        label: member.name.as_str(),
        title: &site.hosts[&member.id].title,
        addresses: vec![member.ipv4.into(), member.ipv6.into()],
    });
    find(wanted, members)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The position of the member that is found, among those with these labels and titles.
    fn found(wanted: &str, members: &[(&str, &str)]) -> Result<u8, String> {
        let members = members.iter().zip(0..).map(|(&(label, title), at)| Names {
            id: NodeId::from_bytes([at; 8]),
            name: label.split('#').next().unwrap(),
            label,
            title,
            addresses: vec![[10, 0, 0, at].into()],
        });
        find(wanted, members)
            .map(|id| id.to_bytes()[0])
            .map_err(|error| error.to_string())
    }

    #[test]
    fn no_name_or_title_stands_in_for_anothers_id_address_or_name() {
        let members = [
            ("0202020202020202", "10.0.0.2"),
            ("stage", "Gate"),
            ("gate", "North Door"),
        ];
        for wanted in [
            "0202020202020202",
            "10.0.0.2",
            "Gate",
            "@gate",
            "north door",
        ] {
            assert_eq!(found(wanted, &members), Ok(2), "{wanted}");
        }
        assert!(
            found("stag", &members)
                .unwrap_err()
                .contains("did you mean stage?")
        );
    }

    #[test]
    fn a_name_that_two_share_needs_its_label() {
        let members = [("ann#0000", "Ann"), ("ann#0101", "Ann")];
        assert_eq!(found("ann#0101", &members), Ok(1));
        assert!(
            found("ann", &members)
                .unwrap_err()
                .ends_with("write one of ann#0000, ann#0101")
        );
    }
}
