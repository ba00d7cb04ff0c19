//! The records, their digests, and what follows from them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::Ipv4Net;

use super::registry::Registry;
use super::{Member, MembershipPolicy, Revocation};
use crate::admission::Admission;
use crate::context::Context;
use crate::identity::{Certificate, ExchangeKey, Network, NodeId};
use crate::wire::{
    self, Address, AdminRecord, Credential, Digest, Order, Profile, Record, RecordKey, Seal, Stamp,
};
use crate::{DropReason, limits};

/// Neighbours compare this many digests to find where their directories differ.
pub(super) const BUCKETS: usize = 32;
/// The slot in which a member lists the networks that it offers a way to.
pub(crate) const OFFERS_SLOT: u8 = 2;

/// A network outside the mesh to which a gateway offers to forward packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The member that makes the offer.
    pub gateway: NodeId,
    /// With a prefix length of 0, the internet.
    pub network: Ipv4Net,
    /// Whether an admin has approved it.
    pub approved: bool,
}

#[derive(Clone)]
pub(crate) struct Store {
    records: BTreeMap<RecordKey, (Stamp, Record)>,
    admin_records: usize,
    buckets: [Digest; BUCKETS],
    /// The exclusive or of all buckets.
    digest: Digest,
    pub registry: Registry,
    pub policy: MembershipPolicy,
    pub offers: Vec<Offer>,
    /// Rises with each admin record that may revoke a member.
    pub revocations: u32,
    ipv6_prefix: [u8; 8],
}

pub(super) fn bucket(key: RecordKey) -> usize {
    usize::from(key.author.to_bytes()[0]) % BUCKETS
}

impl Store {
    pub(super) fn new(network: &Network) -> Self {
        Self {
            records: BTreeMap::new(),
            admin_records: 0,
            buckets: [Digest::default(); BUCKETS],
            digest: Digest::default(),
            registry: Registry::default(),
            policy: MembershipPolicy::default(),
            offers: Vec::new(),
            revocations: 0,
            ipv6_prefix: network.ipv6_prefix(),
        }
    }

    /// Whether the record was news.
    pub fn insert(&mut self, cx: &Context, record: Record) -> Result<bool, DropReason> {
        let network = &cx.membership.network;
        let key = record.key(network);
        let stamp = record.stamp();
        let admin_record = AdminRecord::read(&record);
        let held = self.stamp(key);
        // The authority must always be able to remove an admin who has filled the table.
        let is_privileged = key.author == cx.me
            || matches!(
                admin_record,
                Some(AdminRecord {
                    order: Order::Dismiss(_),
                    seal: Seal::Authority(_)
                })
            );
        if held >= Some(stamp) {
            return Ok(false);
        } else if held.is_none() && !self.has_room(key) && !is_privileged {
            return Err(DropReason::TableFull);
        } else if self.is_void(cx, key, &record) || !record.is_valid(network) {
            return Err(DropReason::NotAdmitted);
        }
        if key.slot == Profile::SLOT {
            let profile: Profile = wire::decode(&record.body)?;
            let host = record
                .certificate
                .grant
                .read_terms()
                .and_then(|terms| terms.host);
            if host.is_some_and(|host| host != profile.name) && key.author != cx.me {
                return Err(DropReason::NotAdmitted);
            }
            self.registry.insert(
                Member::new(network, key.author, &record.certificate, profile),
                &self.policy,
            );
        }
        if let Some(replaced) = held {
            self.toggle(key, replaced);
        }
        self.toggle(key, stamp);
        self.records.insert(key, (stamp, record));
        self.admin_records += usize::from(held.is_none() && key.slot == AdminRecord::SLOT);
        if let Some(admin_record) = admin_record {
            self.enforce(cx, admin_record);
        }
        if matches!(key.slot, OFFERS_SLOT | AdminRecord::SLOT) {
            self.list_offers(network);
        }
        Ok(true)
    }

    /// Whether the policy voids `record`. Our own records always stay, so that a revoked host still
    /// knows its name and addresses.
    fn is_void(&self, cx: &Context, key: RecordKey, record: &Record) -> bool {
        match AdminRecord::read(record) {
            Some(admin_record) => {
                matches!(admin_record.seal, Seal::Admin(_))
                    && self.policy.is_dismissed(record.certificate.key)
            }
            None => {
                key.author != cx.me
                    && self
                        .policy
                        .revocation(key.author, &record.certificate)
                        .is_some()
            }
        }
    }

    /// Applies an admin record, and removes the records that it makes void.
    fn enforce(&mut self, cx: &Context, admin_record: AdminRecord) {
        let may_void = !matches!(
            admin_record.order,
            Order::Confirm(_) | Order::Approve { .. }
        );
        // This is counted even if no record goes, since there may be a neighbour for whose profile
        // there was no room.
        let may_revoke = may_void && !matches!(admin_record.order, Order::Appoint(_));
        self.revocations += u32::from(may_revoke);
        self.policy.apply(admin_record);
        if may_void {
            // Admin records go first: without those of a dismissed admin, some members are no
            // longer revoked.
            let void = self.remove_void(cx, |key| key.slot == AdminRecord::SLOT);
            if !void.is_empty() {
                self.admin_records -= void.len();
                self.policy = MembershipPolicy::default();
                for remaining in self
                    .records
                    .values()
                    .filter_map(|(_, record)| AdminRecord::read(record))
                {
                    self.policy.apply(remaining);
                }
            }
            for key in self.remove_void(cx, |key| key.slot != AdminRecord::SLOT) {
                self.registry.members.remove(&key.author);
            }
        }
        self.registry.resolve_claims(&self.policy);
    }

    /// Removes the void records among the chosen ones, and returns their keys.
    fn remove_void(
        &mut self,
        cx: &Context,
        is_chosen: impl Fn(RecordKey) -> bool,
    ) -> Vec<RecordKey> {
        let chosen = self.records.iter().filter(|(key, _)| is_chosen(**key));
        let void = chosen.filter(|(key, (_, record))| self.is_void(cx, **key, record));
        let keys: Vec<RecordKey> = void.map(|(key, _)| *key).collect();
        for &key in &keys {
            if let Some((stamp, _)) = self.records.remove(&key) {
                self.toggle(key, stamp);
            }
        }
        keys
    }

    fn list_offers(&mut self, network: &Network) {
        let range = network.ipv4_range.net();
        self.offers.clear();
        for (key, (_, record)) in self
            .records
            .iter()
            .filter(|(key, _)| key.slot == OFFERS_SLOT)
        {
            let networks = wire::decode::<Vec<Ipv4Net>>(&record.body)
                .unwrap_or_default()
                .into_iter();
            self.offers.extend(
                networks
                    .take(limits::OFFERS)
                    .filter(|offered| !range.contains(offered))
                    .map(|network| Offer {
                        gateway: key.author,
                        network,
                        approved: self.policy.latest_approval(key.author, network).is_approved,
                    }),
            );
        }
    }

    /// Admin records have a limit of their own, so that a flood of new members cannot keep out the
    /// revocation that ends it.
    pub(super) fn has_room(&self, key: RecordKey) -> bool {
        if key.slot == AdminRecord::SLOT {
            self.admin_records < limits::ADMIN_RECORDS
        } else {
            self.records.len() - self.admin_records < limits::RECORDS
        }
    }

    pub(super) fn admin_records(&self) -> usize {
        self.admin_records
    }

    pub(super) fn stamp(&self, key: RecordKey) -> Option<Stamp> {
        self.records.get(&key).map(|(stamp, _)| *stamp)
    }

    pub fn record(&self, key: RecordKey) -> Option<&Record> {
        self.records.get(&key).map(|(_, record)| record)
    }

    pub fn certificate(&self, author: NodeId) -> Option<&Certificate> {
        self.record(RecordKey {
            author,
            slot: Profile::SLOT,
        })
        .map(|record| &record.certificate)
    }

    pub(super) fn stamps(&self) -> impl Iterator<Item = (RecordKey, Stamp)> {
        self.records.iter().map(|(key, (stamp, _))| (*key, *stamp))
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.values().map(|(_, record)| record)
    }

    pub(super) fn buckets(&self) -> &[Digest; BUCKETS] {
        &self.buckets
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Adds a record to the digests, or takes it out if it is in them.
    fn toggle(&mut self, key: RecordKey, stamp: Stamp) {
        for digest in [&mut self.buckets[bucket(key)], &mut self.digest] {
            for (byte, other) in digest.0.iter_mut().zip(stamp.hash) {
                *byte ^= other;
            }
        }
    }

    pub fn members(&self) -> &BTreeMap<NodeId, Member> {
        &self.registry.members
    }

    /// The member whose id starts with `address`, if there is just one.
    pub fn member_with(&self, address: Address) -> Option<NodeId> {
        let ids = self
            .members()
            .range(NodeId::from(address)..)
            .map(|(&id, _)| id);
        let mut named = ids.take_while(|&id| Address::from(id) == address);
        named.next().filter(|_| named.next().is_none())
    }

    pub fn member_at(&self, address: IpAddr) -> Option<&Member> {
        self.members().get(&self.owner(address)?)
    }

    /// The node that may use `address`. An IPv6 address names its node, whether or not that is a
    /// member.
    pub fn owner(&self, address: IpAddr) -> Option<NodeId> {
        match address {
            IpAddr::V4(address) => self.registry.addresses.get(&address).copied(),
            IpAddr::V6(address) => NodeId::in_address(self.ipv6_prefix, address),
        }
    }
}

impl Admission for Store {
    fn admit(
        &self,
        cx: &Context,
        credential: &Credential,
    ) -> Result<(NodeId, ExchangeKey), DropReason> {
        let network = &cx.membership.network;
        let (id, certificate) = match credential {
            Credential::Member(id) => (*id, self.certificate(*id).ok_or(DropReason::NotAdmitted)?),
            Credential::Profile(profile) => (
                network.node_id(&profile.certificate.key),
                &profile.certificate,
            ),
        };
        // An invite key can certify anyone's key. Only the record's own signature shows that its
        // holder agreed.
        let is_genuine = || {
            let Credential::Profile(record) = credential else {
                return false;
            };
            let host = certificate.grant.read_terms().and_then(|terms| terms.host);
            record.slot == Profile::SLOT
                && wire::decode(&record.body)
                    .is_ok_and(|profile: Profile| host.is_none_or(|host| profile.name == host))
                && record.is_valid(network)
        };
        let is_valid = self.certificate(id) == Some(certificate)
            || self.policy.revocation(id, certificate).is_none() && is_genuine();
        is_valid
            .then_some((id, certificate.exchange_key))
            .ok_or(DropReason::NotAdmitted)
    }

    fn directory_digest(&self) -> Digest {
        self.digest
    }

    fn revoking_record(&self, cx: &Context, credential: &Credential) -> Option<Record> {
        let Credential::Profile(profile) = credential else {
            return None;
        };
        let Certificate { key, grant, .. } = &profile.certificate;
        let revocation = self
            .policy
            .revocation(cx.membership.network.node_id(key), &profile.certificate)?;
        let inviter = grant.read_terms()?.inviter.map(|inviter| inviter.key);
        let is_cause = |admin_record: AdminRecord| match (revocation, admin_record.order) {
            (Revocation::Revoked, Order::Revoke { key: named, .. }) => named == *key,
            (Revocation::InviteRevoked, Order::RevokeInvite(invite))
            | (Revocation::InviteClosed, Order::CloseInvite { invite, .. }) => {
                invite == grant.invite_key
            }
            (
                Revocation::InviterDismissed,
                Order::Dismiss(admin) | Order::Revoke { key: admin, .. },
            ) => Some(admin) == inviter,
            _ => false,
        };
        self.records()
            .find(|record| AdminRecord::read(record).is_some_and(is_cause))
            .cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_directory_refuses_new_keys_but_not_the_order_that_ends_the_flood() {
        let mut cx = Context::for_test();
        let mut store = Store::new(&cx.membership.network);
        let founder = cx.membership.clone();
        let invite = founder.invite(&mut cx.random).unwrap();
        let other =
            crate::identity::Membership::join(&mut cx.random, &invite, founder.name.clone());
        let order = |order: Order| {
            let admin_record = AdminRecord {
                seal: order.seal(&founder).unwrap(),
                order,
            };
            Record::sign(&founder, AdminRecord::SLOT, 0, wire::encode(&admin_record))
        };
        let filler = |number: usize| RecordKey {
            author: NodeId::from_bytes((number as u64).to_be_bytes()),
            slot: 9,
        };
        store.records.extend(
            (1..limits::RECORDS)
                .map(|number| (filler(number), (cx.profile.stamp(), cx.profile.clone()))),
        );
        let offers: Vec<Ipv4Net> = (0..=limits::OFFERS)
            .map(|index| format!("192.168.{index}.0/24").parse().unwrap())
            .collect();
        assert_eq!(
            store.insert(
                &cx,
                Record::sign(&other, OFFERS_SLOT, 0, wire::encode(&offers))
            ),
            Ok(true)
        );
        assert_eq!(store.offers.len(), limits::OFFERS);
        assert_eq!(
            store.insert(&cx, Record::sign(&other, 3, 0, Vec::new())),
            Err(DropReason::TableFull)
        );
        assert_eq!(
            store.insert(&cx, order(Order::RevokeInvite(invite.key()))),
            Ok(true)
        );
        store.admin_records = limits::ADMIN_RECORDS;
        assert_eq!(
            store.insert(&cx, order(Order::Confirm(Vec::new()))),
            Err(DropReason::TableFull)
        );
        assert_eq!(
            store.insert(&cx, order(Order::Dismiss(invite.key()))),
            Ok(true)
        );
    }
}
