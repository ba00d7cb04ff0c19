//! Who holds each name and IPv4 address. Nodes with the same records come to the same answer.
//!
//! Of two claims, one that an admin has confirmed wins; then one whose holder says that it came
//! first; then the lower id.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::MembershipPolicy;
use super::confirmations::Standing;
use crate::identity::{Certificate, ExchangeKey, Name, Network, NodeId, PublicKey};
use crate::wire::{Confirmation, NameHash, Profile};

/// The longest part of a name that leaves room for a hyphen and a whole id.
const STEM: usize = 46;

/// A host in the directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// Its id, which derives from its key.
    pub id: NodeId,
    /// Unique. A member that lost the name it asked for has part of its id added.
    pub name: Name,
    /// Its IPv4 address in the mesh.
    pub ipv4: Ipv4Addr,
    /// Its IPv6 address in the mesh.
    pub ipv6: Ipv6Addr,
    /// The key with which it signs.
    pub key: PublicKey,
    /// The key of the invite that it joined with.
    pub invite: PublicKey,
    pub(crate) exchange_key: ExchangeKey,
    pub(crate) profile: Profile,
    name_hash: NameHash,
}

impl Member {
    /// The key to which messages for it are sealed.
    pub fn exchange_key(&self) -> ExchangeKey {
        self.exchange_key
    }

    pub(super) fn new(
        network: &Network,
        id: NodeId,
        certificate: &Certificate,
        profile: Profile,
    ) -> Self {
        Self {
            id,
            name: profile.name.clone(),
            ipv4: network.ipv4(id, profile.ipv4_attempt),
            ipv6: network.ipv6(id),
            key: certificate.key,
            invite: certificate.grant.invite_key,
            exchange_key: certificate.exchange_key,
            name_hash: NameHash::of(&profile.name),
            profile,
        }
    }

    pub(super) fn name_standing(&self, policy: &MembershipPolicy) -> Standing {
        policy.confirmations.of_name(self.id, self.name_hash)
    }

    fn address_standing(&self, policy: &MembershipPolicy) -> Standing {
        policy
            .confirmations
            .of_address(self.id, self.profile.ipv4_attempt)
    }
}

/// Says of a member's name and of its IPv4 address whether something is true of it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Claims {
    pub name: bool,
    pub address: bool,
}

impl Claims {
    pub const NONE: Self = Self {
        name: false,
        address: false,
    };
}

/// Two members claimed the same name or address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Clash {
    /// What both claimed.
    pub over: Contested,
    /// The member that keeps it.
    pub winner: NodeId,
    /// The member that has taken another.
    pub loser: NodeId,
}

/// What a [`Clash`] is about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contested {
    /// A host name.
    Name(Name),
    /// An IPv4 address.
    Address(Ipv4Addr),
}

#[derive(Clone, Default)]
pub(crate) struct Registry {
    pub members: BTreeMap<NodeId, Member>,
    pub names: BTreeMap<Name, NodeId>,
    pub addresses: BTreeMap<Ipv4Addr, NodeId>,
}

impl Registry {
    pub(super) fn insert(&mut self, member: Member, policy: &MembershipPolicy) {
        let id = member.id;
        let name = member.name.clone();
        let ipv4 = member.ipv4;
        let is_free = !self.names.contains_key(&name) && !self.addresses.contains_key(&ipv4);
        if self.members.insert(id, member).is_none() && is_free {
            self.names.insert(name, id);
            self.addresses.insert(ipv4, id);
        } else {
            self.resolve_claims(policy);
        }
    }

    pub(super) fn resolve_claims(&mut self, policy: &MembershipPolicy) {
        let mut order: Vec<&mut Member> = self.members.values_mut().collect();
        order.sort_by_cached_key(|member| {
            (
                member.address_standing(policy),
                !member.profile.had_address_first,
                member.id,
            )
        });
        self.addresses = order
            .iter()
            .rev()
            .map(|member| (member.ipv4, member.id))
            .collect();
        order.sort_by_cached_key(|member| {
            (
                member.name_standing(policy),
                !member.profile.had_name_first,
                member.id,
            )
        });
        self.names = order
            .iter()
            .rev()
            .map(|member| (member.profile.name.clone(), member.id))
            .collect();
        for member in order {
            member.name = member.profile.name.clone();
            if self.names[&member.name] != member.id {
                let wanted = member.name.as_str();
                let id = member.id.to_string();
                let stem = &wanted[..wanted.len().min(STEM)];
                let spare =
                    (4..=id.len()).filter_map(|len| format!("{stem}-{}", &id[..len]).parse().ok());
                let numbered = (0..).filter_map(|number| format!("{id}-{number}").parse().ok());
                let free = spare
                    .chain(numbered)
                    .find(|name| !self.names.contains_key(name));
                member.name = free.expect("the numbers never end");
                self.names.insert(member.name.clone(), member.id);
            }
        }
    }

    /// Whether `id` has the name, and the address, that its profile asks for.
    pub(super) fn holds(&self, id: NodeId) -> Claims {
        let held = |member: &Member| Claims {
            name: member.name == member.profile.name,
            address: self.addresses.get(&member.ipv4) == Some(&id),
        };
        self.members.get(&id).map(held).unwrap_or_default()
    }

    /// What each member holds, as an admin would confirm it.
    pub(super) fn holdings(&self) -> impl Iterator<Item = Confirmation> {
        self.members.values().map(|member| {
            let holds = self.holds(member.id);
            Confirmation {
                member: member.id,
                name: holds.name.then_some(member.name_hash),
                ipv4_attempt: holds.address.then_some(member.profile.ipv4_attempt),
            }
        })
    }

    pub fn clashes(&self, network: &Network) -> Vec<Clash> {
        let mut clashes = Vec::new();
        for member in self.members.values() {
            let name = (
                Contested::Name(member.profile.name.clone()),
                self.names.get(&member.profile.name),
            );
            let earlier =
                (0..member.profile.ipv4_attempt).map(|attempt| network.ipv4(member.id, attempt));
            let addresses =
                earlier.map(|address| (Contested::Address(address), self.addresses.get(&address)));
            for (over, holder) in addresses.chain([name]) {
                clashes.extend(holder.filter(|&&id| id != member.id).map(|&winner| Clash {
                    over,
                    winner,
                    loser: member.id,
                }));
            }
        }
        clashes
    }
}
