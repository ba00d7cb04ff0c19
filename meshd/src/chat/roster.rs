//! Members as chat shows and finds them. Two whose names are the same or look alike each get part
//! of their id.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use anyhow::Result;
use meshcore::Node;
use meshcore::identity::{ExchangeKey, Membership, Name, NodeId, PublicKey};
use meshcore::wire::Address;

use crate::directory::names::{self, Names};
use crate::directory::site::{self, Site};
use crate::text::{self, skeleton};

/// The directory slot in which a member lists the public rooms that it is in, apart from the
/// default one.
pub const ROOMS_SLOT: u8 = 1;

/// The slot in which an admin lists the former members whose messages it has purged.
pub const PURGED_SLOT: u8 = 3;

/// The slot in which a host with guests lists the rooms that are open to them.
pub const GUEST_ROOMS_SLOT: u8 = 12;

/// What becomes of an author's messages. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// A member, or an author of whom the directory says nothing.
    Ordinary = 0,
    /// Its messages stay, but its clocks no longer count.
    Revoked = 1,
    /// Purged after a revocation that can still be undone.
    Hidden = 2,
    /// Purged after a revocation by the authority, which is final.
    Erased = 3,
}

pub struct Known {
    pub name: Name,
    pub key: PublicKey,
    pub label: String,
    pub rooms: Vec<Name>,
    pub guest_rooms: Vec<Name>,
    /// Absent for a former member, and for one whose release cannot open an envelope.
    pub exchange_key: Option<ExchangeKey>,
    /// Absent for a former member.
    pub ipv4: Option<Ipv4Addr>,
    pub is_member: bool,
    /// If it is revoked, whether that is final.
    pub is_dismissed: bool,
}

impl Known {
    /// A member that is in no room yet.
    pub fn new(name: Name, key: PublicKey) -> Self {
        Self {
            name,
            key,
            label: String::new(),
            rooms: Vec::new(),
            guest_rooms: Vec::new(),
            exchange_key: None,
            ipv4: None,
            is_member: true,
            is_dismissed: false,
        }
    }
}

#[derive(Default)]
pub struct Roster {
    /// The members, and those that were revoked by name.
    pub known: BTreeMap<NodeId, Known>,
    pub purged: BTreeSet<Address>,
    pub admins: BTreeSet<NodeId>,
    /// The network's name, and public rooms', as they were typed.
    pub network_title: String,
    pub room_titles: BTreeMap<Name, String>,
    /// The directory that this was made from.
    pub directory: Option<meshcore::wire::Digest>,
    /// Members' names as they were typed.
    titles: BTreeMap<NodeId, String>,
    addresses: BTreeMap<Ipv4Addr, NodeId>,
}

/// The authors that `admin` has purged, oldest first.
pub fn purged_by(node: &Node, admin: NodeId) -> Vec<Address> {
    let body = node.published(admin, PURGED_SLOT);
    body.and_then(|body| meshcore::wire::decode(body).ok())
        .unwrap_or_default()
}

impl Roster {
    pub fn of(node: &Node) -> Self {
        let rooms = |id, slot| {
            node.published(id, slot)
                .and_then(|body| meshcore::wire::decode(body).ok())
                .unwrap_or_default()
        };
        // What a revoked member wrote stays in the history, and must still be checked and shown.
        let known = node
            .policy()
            .revoked()
            .chain(node.members().map(|member| (member.key, &member.name)));
        let roster = Self::new(known.map(|(key, name)| {
            let id = node.membership().network.node_id(&key);
            (
                id,
                Known {
                    rooms: rooms(id, ROOMS_SLOT),
                    guest_rooms: rooms(id, GUEST_ROOMS_SLOT),
                    exchange_key: node.member(id).map(|member| member.exchange_key()),
                    ipv4: node.member(id).map(|member| member.ipv4),
                    is_member: node.member(id).is_some(),
                    is_dismissed: node.policy().is_dismissed(key),
                    ..Known::new(name.clone(), key)
                },
            )
        }));
        let admins: BTreeSet<_> = node
            .members()
            .filter(|member| node.policy().is_admin(member.key))
            .map(|admin| admin.id)
            .collect();
        let purged = admins.iter().flat_map(|&admin| purged_by(node, admin));
        let site = Site::of(node);
        let hosts = site.hosts.into_iter();
        Self {
            purged: purged.collect(),
            admins,
            network_title: site.title,
            room_titles: site::room_titles(node),
            directory: Some(node.directory_digest()),
            titles: hosts.map(|(id, host)| (id, host.title)).collect(),
            addresses: node
                .members()
                .map(|member| (member.ipv4, member.id))
                .collect(),
            ..roster
        }
    }

    /// Without a running node.
    pub fn of_memberships<'a>(members: impl IntoIterator<Item = &'a Membership>) -> Self {
        let known = |member: &Membership| Known {
            exchange_key: Some(member.exchange_secret.exchange_key()),
            ..Known::new(member.name.clone(), member.certificate.key)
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
                .push((id.to_string(), member.is_member));
        }
        for (id, member) in &mut members {
            let id = id.to_string();
            // A former member does not spoil a member's name.
            let rivals: Vec<_> = alike[&skeleton(member.name.as_str())]
                .iter()
                .filter_map(|(rival, is_member)| (*is_member || !member.is_member).then_some(rival))
                .collect();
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
        Self {
            known: members,
            ..Self::default()
        }
    }

    pub fn is_member(&self, id: NodeId) -> bool {
        self.known.get(&id).is_some_and(|known| known.is_member)
    }

    pub fn ipv4(&self, id: NodeId) -> Option<Ipv4Addr> {
        self.known.get(&id)?.ipv4
    }

    pub fn member_at(&self, address: Ipv4Addr) -> Option<NodeId> {
        self.addresses.get(&address).copied()
    }

    pub fn members(&self) -> impl Iterator<Item = (NodeId, &Known)> {
        let known = self.known.iter().map(|(&id, known)| (id, known));
        known.filter(|(_, known)| known.is_member)
    }

    pub fn standing(&self, author: NodeId) -> Standing {
        let is_purged = self.purged.contains(&author.into());
        match self.known.get(&author) {
            Some(known) if known.is_member => Standing::Ordinary,
            Some(known) if is_purged && known.is_dismissed => Standing::Erased,
            _ if is_purged => Standing::Hidden,
            Some(_) => Standing::Revoked,
            None => Standing::Ordinary,
        }
    }

    /// The key that checks the author's messages, if we take any.
    pub fn key_of(&self, author: NodeId) -> Option<&PublicKey> {
        let is_taken = matches!(
            self.standing(author),
            Standing::Ordinary | Standing::Revoked
        );
        self.known
            .get(&author)
            .filter(|_| is_taken)
            .map(|known| &known.key)
    }

    /// How many hosts have been revoked by name.
    pub fn revoked(&self) -> usize {
        self.known.values().filter(|known| !known.is_member).count()
    }

    pub fn label(&self, id: NodeId) -> String {
        self.known
            .get(&id)
            .map_or_else(|| id.to_string(), |member| member.label.clone())
    }

    /// What readers are shown. It is the label where that tells look-alikes apart, and where the
    /// title could pass for a guest's or for such a label.
    pub fn title(&self, id: NodeId) -> String {
        let label = self.label(id);
        let is_plain = |title: &&String| !label.contains('#') && !title.contains(['#', '(']);
        self.titles
            .get(&id)
            .filter(is_plain)
            .cloned()
            .unwrap_or(label)
    }

    /// A room's name as it was typed, if it is public, and a member's title for a direct one.
    pub fn room_title(&self, label: &str) -> String {
        let direct = label
            .strip_prefix('@')
            .and_then(|name| self.find(name).ok());
        let public = || self.room_titles.get(&label.parse().ok()?).cloned();
        let title = direct.map(|peer| format!("@{}", self.title(peer)));
        title.or_else(public).unwrap_or_else(|| label.to_owned())
    }

    /// Whether a reader could take `text` for a member's name, or for the event's.
    pub fn has_one_like(&self, text: &str) -> bool {
        let letters = text::likeness(text);
        let mut names = self
            .known
            .values()
            .map(|member| skeleton(member.name.as_str()));
        names.any(|name| name == letters)
            || text::likeness(&self.network_title) == letters
            || self
                .titles
                .values()
                .any(|title| text::likeness(title) == letters)
    }

    /// The member with this label or id. A bare name that needs more to tell it apart is an error.
    pub fn find(&self, wanted: &str) -> Result<NodeId> {
        let members = self.known.iter().map(|(&id, member)| Names {
            id,
            name: member.name.as_str(),
            label: &member.label,
            title: self.titles.get(&id).map_or("", String::as_str),
            addresses: Vec::from_iter(member.ipv4.map(Into::into)),
        });
        names::find(wanted, members)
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
                Known::new(name.parse().unwrap(), PublicKey([0; 32])),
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
            .known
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
