//! The records, their digests, and what follows from them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

use super::devices::Devices;
use super::offers::{OFFERS_SLOT, Offer, approval_subject, decode_offers};
use super::registry::Registry;
use super::{Member, MembershipPolicy};
use crate::identity::{Certificate, Network, NodeId, PublicKey};
use crate::shared::context::Context;
use crate::wire::{
    self, Address, AdminRecord, Digest, Order, Profile, ProfileExtension, Record, RecordKey, Seal,
    Stamp,
};
use crate::{DropReason, limits};

/// Neighbours compare this many digests to find where their directories differ.
pub(super) const BUCKETS: usize = 32;

/// Whose seal an admin record has. Each has places of its own in the directory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Issuer {
    Authority,
    Admin(PublicKey),
}

impl Issuer {
    fn of(record: &Record, admin_record: &AdminRecord) -> Self {
        match admin_record.seal {
            Seal::Authority(_) => Self::Authority,
            Seal::Admin(_) => Self::Admin(record.certificate.key),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Store {
    records: BTreeMap<RecordKey, (Stamp, Record)>,
    /// How many of the records are admin records, by issuer.
    issued: BTreeMap<Issuer, usize>,
    buckets: [Digest; BUCKETS],
    /// The exclusive or of all buckets.
    digest: Digest,
    pub registry: Registry,
    pub policy: MembershipPolicy,
    pub devices: Devices,
    pub offers: Vec<Offer>,
    /// Rises with each admin record that may revoke a member.
    pub revocations: u32,
    /// Rises with each admin record that has removed a member or an admin.
    pub removals: u32,
    ipv6_prefix: [u8; 8],
}

pub(super) fn bucket(key: RecordKey) -> usize {
    usize::from(key.author.to_bytes()[0]) % BUCKETS
}

impl Store {
    pub(super) fn new(network: &Network) -> Self {
        Self {
            records: BTreeMap::new(),
            issued: BTreeMap::new(),
            buckets: [Digest::default(); BUCKETS],
            digest: Digest::default(),
            registry: Registry::default(),
            policy: MembershipPolicy::default(),
            devices: Devices::default(),
            offers: Vec::new(),
            revocations: 0,
            removals: 0,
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
        let issuer = admin_record
            .as_ref()
            .map(|admin_record| Issuer::of(&record, admin_record));
        let has_room = issuer.map_or_else(|| self.has_room(), |issuer| self.room_for(issuer) > 0);
        if held >= Some(stamp) {
            return Ok(false);
        } else if held.is_none() && !has_room && !is_privileged {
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
        if let Some(issuer) = issuer.filter(|_| held.is_none()) {
            *self.issued.entry(issuer).or_default() += 1;
        }
        if let Some(admin_record) = admin_record {
            self.enforce(cx, admin_record);
        }
        let has = |slot| self.records.contains_key(&RecordKey { slot, ..key });
        let may_have_devices = || self.policy.approved().any(|(host, _)| host == key.author);
        if key.slot == AdminRecord::SLOT || has(OFFERS_SLOT) || may_have_devices() {
            self.list_devices(network);
            self.list_offers(network);
        }
        Ok(true)
    }

    /// Whether the policy voids `record`. Our own records always stay, so that a revoked host still
    /// knows its name and addresses.
    pub(super) fn is_void(&self, cx: &Context, key: RecordKey, record: &Record) -> bool {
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
            let has_voided_orders = !self
                .remove_void(cx, |key| key.slot == AdminRecord::SLOT)
                .is_empty();
            if has_voided_orders {
                self.rebuild_policy();
            }
            // A member's other records may be signed under other invites, so only its profile
            // counts.
            let mut void = self.remove_void(cx, |key| key.slot != AdminRecord::SLOT);
            void.retain(|key| key.slot == Profile::SLOT);
            for key in &void {
                self.registry.members.remove(&key.author);
            }
            self.removals += u32::from(has_voided_orders || !void.is_empty());
        }
        self.registry.resolve_claims(&self.policy);
    }

    fn rebuild_policy(&mut self) {
        self.policy = MembershipPolicy::default();
        self.issued.clear();
        for (_, record) in self.records.values() {
            if let Some(admin_record) = AdminRecord::read(record) {
                *self
                    .issued
                    .entry(Issuer::of(record, &admin_record))
                    .or_default() += 1;
                self.policy.apply(admin_record);
            }
        }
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
        let ipv4_range = IpNet::from(network.ipv4_range.net());
        self.offers.clear();
        for (key, (_, record)) in self.records.iter().filter(|(key, _)| {
            key.slot == OFFERS_SLOT && self.registry.members.contains_key(&key.author)
        }) {
            let devices = self
                .devices
                .subnets
                .get(&key.author)
                .copied()
                .map(IpNet::V4);
            let is_offer = |net: &IpNet| !ipv4_range.contains(net) && Some(*net) != devices;
            for network in decode_offers(&record.body).filter(is_offer) {
                let (subject, named) = approval_subject(key.author, network);
                self.offers.push(Offer {
                    gateway: key.author,
                    network,
                    approved: self.policy.latest_approval(subject, named).is_approved,
                });
            }
        }
    }

    /// Whether there is room for another record that is no admin record. Admin records have places
    /// of their own, so that a flood of new members cannot keep out the revocation that ends it.
    pub(super) fn has_room(&self) -> bool {
        self.records.len() - self.issued.values().sum::<usize>() < limits::RECORDS
    }

    /// How many more admin records `issuer` may give.
    pub(super) fn room_for(&self, issuer: Issuer) -> usize {
        let issued = |issuer| self.issued.get(&issuer).copied().unwrap_or(0);
        if issuer == Issuer::Authority {
            return limits::ADMIN_RECORDS.saturating_sub(issued(issuer));
        }
        let by_admins = self.issued.values().sum::<usize>() - issued(Issuer::Authority);
        let shared_room = limits::ADMIN_RECORDS.saturating_sub(by_admins);
        shared_room.min(limits::ADMIN_RECORDS_OF_ONE.saturating_sub(issued(issuer)))
    }

    /// What follows a member's profile.
    pub fn extension_of(&self, author: NodeId) -> Option<ProfileExtension> {
        let slot = Profile::SLOT;
        ProfileExtension::read(self.record(RecordKey { author, slot })?)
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

    /// The node that may use `address`, which for a device's is its host. Any other IPv6 address
    /// names its node, whether or not that is a member.
    pub fn owner(&self, address: IpAddr) -> Option<NodeId> {
        if let Some(device) = self.devices.at(address) {
            return Some(device.host);
        }
        match address {
            IpAddr::V4(address) => self.registry.addresses.get(&address).copied(),
            IpAddr::V6(address) => NodeId::in_address(self.ipv6_prefix, address),
        }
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
        let offers: Vec<ipnet::Ipv4Net> = (0..=limits::OFFERS)
            .map(|index| format!("192.168.{index}.0/24").parse().unwrap())
            .collect();
        assert_eq!(
            store.insert(
                &cx,
                Record::sign(&other, OFFERS_SLOT, 0, wire::encode(&offers))
            ),
            Ok(true)
        );
        assert_eq!(store.offers, []);
        let profile = wire::decode(&[1, b'x', 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]).unwrap();
        let member = Member::new(&other.network, other.id(), &other.certificate, profile);
        store.registry.insert(member, &store.policy);
        store.list_offers(&other.network);
        assert_eq!(store.offers.len(), limits::OFFERS);
        assert_eq!(
            store.insert(&cx, Record::sign(&other, 3, 0, Vec::new())),
            Err(DropReason::TableFull)
        );
        assert_eq!(
            store.insert(&cx, order(Order::RevokeInvite(invite.key()))),
            Ok(true)
        );
        store
            .issued
            .insert(Issuer::Authority, limits::ADMIN_RECORDS);
        store.records.extend(
            (limits::RECORDS..2 * limits::RECORDS)
                .map(|number| (filler(number), (cx.profile.stamp(), cx.profile.clone()))),
        );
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
