//! Who holds each name and IPv4 address. Nodes with the same records come to the same answer.
//!
//! Of two claims, one that an admin has confirmed wins; then one whose holder says that it came first; then the lower id.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::Charter;
use crate::identity::{Certificate, ExchangeKey, Name, Network, NodeId, PublicKey};
use crate::wire::{Confirmation, NameHash, Profile};

/// What leaves room in a name for a hyphen and a whole id.
const STEM: usize = 46;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: NodeId,
    /// Unique. A member that lost the name it asked for has part of its id added.
    pub name: Name,
    pub ipv4: Ipv4Addr,
    pub ipv6: Ipv6Addr,
    pub key: PublicKey,
    /// The key of the invite that it joined with.
    pub invite: PublicKey,
    pub(crate) exchange_key: ExchangeKey,
    pub(crate) profile: Profile,
    name_hash: NameHash,
}

impl Member {
    pub(super) fn new(network: &Network, id: NodeId, certificate: &Certificate, profile: Profile) -> Self {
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

    fn confirmed(&self, charter: &Charter) -> (bool, bool) {
        (
            charter.confirmed_names.contains(&(self.id, self.name_hash)),
            charter.confirmed_addresses.contains(&(self.id, self.profile.ipv4_attempt)),
        )
    }
}

/// Two members wanted the same thing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Clash {
    pub over: Contested,
    pub winner: NodeId,
    pub loser: NodeId,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contested {
    Name(Name),
    Address(Ipv4Addr),
}

#[derive(Clone, Default)]
pub(crate) struct Register {
    pub members: BTreeMap<NodeId, Member>,
    pub names: BTreeMap<Name, NodeId>,
    pub addresses: BTreeMap<Ipv4Addr, NodeId>,
}

impl Register {
    pub(super) fn insert(&mut self, member: Member, charter: &Charter) {
        let (id, name, ipv4) = (member.id, member.name.clone(), member.ipv4);
        let is_free = !self.names.contains_key(&name) && !self.addresses.contains_key(&ipv4);
        if self.members.insert(id, member).is_none() && is_free {
            self.names.insert(name, id);
            self.addresses.insert(ipv4, id);
        } else {
            self.settle(charter);
        }
    }

    pub(super) fn settle(&mut self, charter: &Charter) {
        let mut order: Vec<&mut Member> = self.members.values_mut().collect();
        order.sort_by_cached_key(|it| (!it.confirmed(charter).1, !it.profile.had_address_first, it.id));
        self.addresses = order.iter().rev().map(|it| (it.ipv4, it.id)).collect();
        order.sort_by_cached_key(|it| (!it.confirmed(charter).0, !it.profile.had_name_first, it.id));
        self.names = order.iter().rev().map(|it| (it.profile.name.clone(), it.id)).collect();
        for member in order {
            member.name = member.profile.name.clone();
            if self.names[&member.name] != member.id {
                let (wanted, id) = (member.name.as_str(), member.id.to_string());
                let stem = &wanted[..wanted.len().min(STEM)];
                let spare = (4..=id.len()).filter_map(|len| format!("{stem}-{}", &id[..len]).parse().ok());
                let numbered = (0..).filter_map(|number| format!("{id}-{number}").parse().ok());
                let free = spare.chain(numbered).find(|name| !self.names.contains_key(name));
                member.name = free.expect("the numbers never end");
                self.names.insert(member.name.clone(), member.id);
            }
        }
    }

    /// Whether `id` has the name, and the address, that its profile asks for.
    pub fn holds(&self, id: NodeId) -> (bool, bool) {
        let held = |it: &Member| (it.name == it.profile.name, self.addresses.get(&it.ipv4) == Some(&id));
        self.members.get(&id).map(held).unwrap_or_default()
    }

    /// Holdings that no admin has confirmed yet.
    pub fn unconfirmed(&self, charter: &Charter) -> Vec<Confirmation> {
        let confirmation = |it: &Member| {
            let (holds, confirmed) = (self.holds(it.id), it.confirmed(charter));
            let name = (holds.0 && !confirmed.0).then_some(it.name_hash);
            let ipv4_attempt = (holds.1 && !confirmed.1).then_some(it.profile.ipv4_attempt);
            (name.is_some() || ipv4_attempt.is_some()).then_some(Confirmation { member: it.id, name, ipv4_attempt })
        };
        self.members.values().filter_map(confirmation).collect()
    }

    pub fn clashes(&self, network: &Network) -> Vec<Clash> {
        let mut clashes = Vec::new();
        for it in self.members.values() {
            let name = (Contested::Name(it.profile.name.clone()), self.names.get(&it.profile.name));
            let earlier = (0..it.profile.ipv4_attempt).map(|attempt| network.ipv4(it.id, attempt));
            let addresses = earlier.map(|address| (Contested::Address(address), self.addresses.get(&address)));
            for (over, holder) in addresses.chain([name]) {
                clashes.extend(holder.filter(|&&id| id != it.id).map(|&winner| Clash { over, winner, loser: it.id }));
            }
        }
        clashes
    }
}
