//! Members as chat shows and finds them. Two whose names are the same or look alike each get part
//! of their id.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use meshcore::Node;
use meshcore::identity::{Membership, Name, NodeId, PublicKey};

use crate::text::{self, skeleton};

/// The directory slot in which a member lists the public rooms that it is in, apart from the
/// default one.
pub const ROOMS_SLOT: u8 = 1;

pub struct Known {
    pub name: Name,
    pub key: PublicKey,
    pub label: String,
    pub rooms: Vec<Name>,
    pub is_member: bool,
}

#[derive(Default)]
pub struct Roster(pub BTreeMap<NodeId, Known>);

impl Roster {
    pub fn of(node: &Node) -> Self {
        let rooms = |id| {
            node.published(id, ROOMS_SLOT)
                .and_then(|body| meshcore::wire::decode(body).ok())
                .unwrap_or_default()
        };
        // What a revoked member wrote stays in the history, and must still be checked and shown.
        let known = node
            .policy()
            .revoked()
            .chain(node.members().map(|member| (member.key, &member.name)));
        Self::new(known.map(|(key, name)| {
            let id = node.membership().network.node_id(&key);
            (
                id,
                Known {
                    name: name.clone(),
                    key,
                    label: String::new(),
                    rooms: rooms(id),
                    is_member: node.member(id).is_some(),
                },
            )
        }))
    }

    /// Without a running node.
    pub fn of_memberships<'a>(members: impl IntoIterator<Item = &'a Membership>) -> Self {
        let known = |member: &Membership| Known {
            name: member.name.clone(),
            key: member.certificate.key,
            label: String::new(),
            rooms: Vec::new(),
            is_member: true,
        };
        Self::new(
            members
                .into_iter()
                .map(|member| (member.id(), known(member))),
        )
    }

    fn new(members: impl IntoIterator<Item = (NodeId, Known)>) -> Self {
        let mut members = BTreeMap::from_iter(members);
        let mut alike = BTreeMap::<_, Vec<_>>::new();
        for (id, member) in members.iter() {
            alike
                .entry(skeleton(member.name.as_str()))
                .or_default()
                .push(id.to_string());
        }
        for (id, member) in &mut members {
            let id = id.to_string();
            let rivals = &alike[&skeleton(member.name.as_str())];
            // An impostor can search for a key whose id starts the same way, so the part shown
            // grows until it differs.
            let len = (4..16)
                .find(|&len| {
                    rivals
                        .iter()
                        .filter(|rival| rival[..len] == id[..len])
                        .count()
                        == 1
                })
                .unwrap_or(16);
            member.label = if rivals.len() > 1 {
                format!("{}#{}", member.name, &id[..len])
            } else {
                member.name.to_string()
            };
        }
        Self(members)
    }

    pub fn label(&self, id: NodeId) -> String {
        self.0
            .get(&id)
            .map_or_else(|| id.to_string(), |member| member.label.clone())
    }

    /// Whether a reader could take `text` for a member's name.
    pub fn has_one_like(&self, text: &str) -> bool {
        let letters = text::likeness(text);
        self.0
            .values()
            .any(|member| skeleton(member.name.as_str()) == letters)
    }

    /// The member with this label or id. A bare name that needs more to tell it apart is an error.
    pub fn find(&self, wanted: &str) -> Result<NodeId> {
        let wanted = wanted.trim_start_matches('@').to_lowercase();
        let looks_like_id = |label: &str| label.len() == 16;
        if let Some((&id, _)) = self.0.iter().find(|(id, member)| {
            (member.label == wanted && !looks_like_id(&member.label)) || id.to_string() == wanted
        }) {
            return Ok(id);
        }
        let bare = skeleton(wanted.split('#').next().unwrap_or_default());
        let alike: Vec<_> = self
            .0
            .iter()
            .filter(|(_, member)| skeleton(member.name.as_str()) == bare)
            .collect();
        match alike[..] {
            [(&id, only)] if only.label == wanted => Ok(id),
            [_, _, ..] => bail!(
                "{wanted:?} is ambiguous; write one of {}",
                alike
                    .iter()
                    .map(|(_, member)| &*member.label)
                    .collect::<Vec<_>>()
                    .join(", ")
            ),
            _ => {
                let nearest =
                    text::nearest(&wanted, self.0.values().map(|member| member.label.as_str()))
                        .unwrap_or_default();
                bail!(
                    "no member is called {wanted:?}; did you mean {nearest}? `meshd members` lists them"
                )
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_and_look_alike_names_are_told_apart_and_never_guessed() {
        let id = |third| NodeId::from_bytes([1, 2, third, 0, 0, 0, 0, 0]);
        let member = |(third, name): (u8, &str)| {
            (
                id(third),
                Known {
                    name: name.parse().unwrap(),
                    key: PublicKey([0; 32]),
                    label: String::new(),
                    rooms: Vec::new(),
                    is_member: true,
                },
            )
        };
        let roster = Roster::new(
            [
                (0x10, "tom"),
                (0x20, "t0rn"),
                (0x30, "ann"),
                (0x31, "ann"),
                (0x40, "gate"),
            ]
            .map(member),
        );
        let labels: Vec<_> = roster
            .0
            .values()
            .map(|member| member.label.as_str())
            .collect();
        assert_eq!(
            labels,
            [
                "tom#01021",
                "t0rn#01022",
                "ann#010230",
                "ann#010231",
                "gate"
            ]
        );
        assert_eq!(
            (
                roster.find("@Gate").unwrap(),
                roster.find("ann#010231").unwrap()
            ),
            (id(0x40), id(0x31))
        );
        assert!(
            roster
                .find("tom")
                .unwrap_err()
                .to_string()
                .ends_with("write one of tom#01021, t0rn#01022")
        );
        assert!(
            roster
                .find("gat")
                .unwrap_err()
                .to_string()
                .contains("did you mean gate?")
        );
    }
}
