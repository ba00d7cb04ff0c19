//! The records, their digests, and the members and addresses that follow from them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::context::Context;
use crate::identity::{ExchangeKey, Name, Network, NodeId, PublicKey};
use crate::link::Gate;
use crate::wire::{self, Credential, Digest, Profile, Record, RecordKey, Stamp};
use crate::{DropReason, limits};

/// Neighbours compare this many digests to find where their directories differ.
pub(super) const BUCKETS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: NodeId,
    pub name: Name,
    pub ipv4: Ipv4Addr,
    pub ipv6: Ipv6Addr,
    pub key: PublicKey,
    pub(crate) exchange_key: ExchangeKey,
}

#[derive(Clone)]
pub(crate) struct Store {
    records: BTreeMap<RecordKey, (Stamp, Record)>,
    buckets: [Digest; BUCKETS],
    members: BTreeMap<NodeId, Member>,
    /// Of the members that claim one address, the first in this order holds it.
    claims: BTreeSet<(Ipv4Addr, NodeId)>,
    ipv6_prefix: [u8; 8],
}

pub(super) fn bucket(key: RecordKey) -> usize {
    usize::from(key.author.to_bytes()[0]) % BUCKETS
}

fn toggle(digest: &mut Digest, hash: [u8; 8]) {
    digest.0.iter_mut().zip(hash).for_each(|(byte, other)| *byte ^= other);
}

impl Store {
    pub(super) fn new(network: &Network) -> Self {
        Self {
            records: BTreeMap::new(),
            buckets: [Digest::default(); BUCKETS],
            members: BTreeMap::new(),
            claims: BTreeSet::new(),
            ipv6_prefix: network.ipv6_prefix(),
        }
    }

    /// Whether the record was news.
    pub fn insert(&mut self, cx: &Context, record: Record) -> Result<bool, DropReason> {
        let network = &cx.membership.network;
        let (key, stamp) = (record.key(network), record.stamp());
        let held = self.stamp(key);
        if held >= Some(stamp) {
            return Ok(false);
        } else if held.is_none() && self.is_full() && key.author != cx.me {
            return Err(DropReason::TableFull);
        } else if !record.is_valid(network) {
            return Err(DropReason::NotAdmitted);
        }
        if key.slot == Profile::SLOT {
            let (id, Profile { name, ipv4_attempt, .. }) = (key.author, wire::decode(&record.body)?);
            let (ipv4, exchange_key) = (network.ipv4(id, ipv4_attempt), record.certificate.exchange_key);
            if let Some(old) = self.members.insert(
                id,
                Member { id, name, ipv4, ipv6: network.ipv6(id), key: record.certificate.key, exchange_key },
            ) {
                self.claims.remove(&(old.ipv4, id));
            }
            self.claims.insert((ipv4, id));
        }
        held.into_iter().chain([stamp]).for_each(|stamp| toggle(&mut self.buckets[bucket(key)], stamp.hash));
        self.records.insert(key, (stamp, record));
        Ok(true)
    }

    pub(super) fn is_full(&self) -> bool {
        self.records.len() >= limits::RECORDS
    }

    pub(super) fn stamp(&self, key: RecordKey) -> Option<Stamp> {
        self.records.get(&key).map(|(stamp, _)| *stamp)
    }

    pub fn record(&self, key: RecordKey) -> Option<&Record> {
        self.records.get(&key).map(|(_, record)| record)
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
        let mut digest = Digest::default();
        self.buckets.iter().for_each(|bucket| toggle(&mut digest, bucket.0));
        digest
    }

    pub fn members(&self) -> &BTreeMap<NodeId, Member> {
        &self.members
    }

    pub fn member_at(&self, address: IpAddr) -> Option<&Member> {
        self.members.get(&self.owner(address)?)
    }

    /// The node that may use `address`. An IPv6 address names its node, whether or not that is a member.
    pub fn owner(&self, address: IpAddr) -> Option<NodeId> {
        match address {
            IpAddr::V4(address) => {
                let first = self.claims.range((address, NodeId::default())..).next();
                first.filter(|claim| claim.0 == address).map(|claim| claim.1)
            }
            IpAddr::V6(address) => NodeId::in_address(self.ipv6_prefix, address),
        }
    }
}

impl Gate for Store {
    fn admit(&self, cx: &Context, credential: &Credential) -> Result<(NodeId, ExchangeKey), DropReason> {
        let listed = |author| self.record(RecordKey { author, slot: Profile::SLOT }).map(|record| &record.certificate);
        let network = &cx.membership.network;
        let (id, certificate) = match credential {
            Credential::Member(id) => (*id, listed(*id).ok_or(DropReason::NotAdmitted)?),
            Credential::Profile(profile) => (network.node_id(&profile.certificate.key), &profile.certificate),
        };
        let is_valid = listed(id) == Some(certificate) || certificate.is_valid(network);
        is_valid.then_some((id, certificate.exchange_key)).ok_or(DropReason::NotAdmitted)
    }
}
