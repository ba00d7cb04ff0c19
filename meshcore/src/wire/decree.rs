//! Admins' orders. Each is a record that never changes, and carries the proof that its author may give it.

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::{Record, decode, encode};
use crate::crypto::hash;
use crate::identity::{Membership, Name, Network, NodeId, PublicKey, Signature};

const LABEL: &str = "meshd order";

/// The order of the variants is part of the wire format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// From the authority only.
    Appoint(PublicKey),
    /// From the authority only, and for good: it voids every order of that admin.
    Dismiss(PublicKey),
    /// The name is kept so that the member's old chat messages can still be shown.
    Revoke { key: PublicKey, name: Name },
    /// Puts out everyone who used the invite.
    RevokeInvite(PublicKey),
    /// Leaves only `total` members of the invite in. A long list is split over several orders.
    CloseInvite { invite: PublicKey, total: u16, kept: Vec<NodeId> },
    /// An admin has seen these members hold their names and addresses.
    Confirm(Vec<Confirmation>),
    /// Of those for one gateway and network, the highest serial counts.
    Approve { gateway: NodeId, network: Ipv4Net, serial: u32, approved: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confirmation {
    pub member: NodeId,
    pub name: Option<NameHash>,
    pub ipv4_attempt: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NameHash([u8; 8]);

impl NameHash {
    pub fn of(name: &Name) -> Self {
        Self(hash("meshd name", &[name.as_str().as_bytes()]))
    }
}

/// Why an order counts. Both kinds are the authority's signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Seal {
    /// Over the order itself.
    Authority(Signature),
    /// Over the appointment of the record's author.
    Admin(Signature),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decree {
    pub order: Order,
    pub seal: Seal,
}

impl Order {
    /// `None` unless `by` holds the authority's key.
    pub fn seal(&self, by: &Membership) -> Option<Seal> {
        Some(Seal::Authority(by.authority_secret.as_ref()?.sign(LABEL, &[&by.network.fingerprint(), &encode(self)])))
    }

    pub fn is_sealed(&self, network: &Network, signature: &Signature) -> bool {
        network.authority.verifies(LABEL, &[&network.fingerprint(), &encode(self)], signature)
    }
}

impl Decree {
    pub const SLOT: u8 = 255;

    pub fn read(record: &Record) -> Option<Self> {
        decode(&record.body).ok().filter(|_| record.slot == Self::SLOT)
    }

    pub fn is_valid(&self, network: &Network, author: PublicKey) -> bool {
        match (&self.seal, &self.order) {
            (Seal::Authority(signature), order) => order.is_sealed(network, signature),
            (Seal::Admin(_), Order::Appoint(_) | Order::Dismiss(_)) => false,
            (Seal::Admin(signature), _) => Order::Appoint(author).is_sealed(network, signature),
        }
    }

    /// The proof, among `records`, that the authority made `key` an admin.
    pub fn appointment<'a>(records: impl IntoIterator<Item = &'a Record>, key: PublicKey) -> Option<Signature> {
        records.into_iter().filter_map(Self::read).find_map(|decree| match decree {
            Self { order: Order::Appoint(admin), seal: Seal::Authority(signature) } if admin == key => Some(signature),
            _ => None,
        })
    }
}
