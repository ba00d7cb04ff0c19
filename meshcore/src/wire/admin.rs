//! Admin records. Each holds one order, never changes, and carries the proof that its author may
//! give that order.

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::{Record, decode, encode};
use crate::crypto::hash;
use crate::identity::{Membership, Name, Network, NodeId, PublicKey, Signature};

const LABEL: &str = "meshd order";

/// What an admin orders. Orders are signed and stored, so new variants go at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Makes a key an admin. Only the authority may order it.
    Appoint(PublicKey),
    /// Removes an admin for good, and voids all its orders. Only the authority may order it.
    Dismiss(PublicKey),
    /// Ends one host's membership.
    Revoke {
        /// The host's signing key.
        key: PublicKey,
        /// Its name, so that its old chat messages can still be shown.
        name: Name,
    },
    /// Ends the membership of everyone who used the invite.
    RevokeInvite(PublicKey),
    /// Keeps the listed users of an invite, and admits no others. A long list is split over several
    /// orders.
    CloseInvite {
        /// The invite's key.
        invite: PublicKey,
        /// The length of the whole list.
        total: u16,
        /// This order's part of the list.
        kept: Vec<NodeId>,
    },
    /// An admin has seen these members hold their names and addresses.
    Confirm(Vec<Confirmation>),
    /// Approves or refuses a gateway's offer.
    Approve {
        /// The member that makes the offer.
        gateway: NodeId,
        /// The network offered.
        network: Ipv4Net,
        /// Of the orders for one gateway and network, the one with the highest serial counts.
        serial: u32,
        /// Whether members may use it.
        approved: bool,
    },
    /// Adds a host to the list of a closed invite.
    Admit {
        /// The invite's key.
        invite: PublicKey,
        /// The host, which used that invite.
        host: NodeId,
    },
}

/// An admin's statement that a member holds its name, its address or both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confirmation {
    /// The member.
    pub member: NodeId,
    /// The name that it holds.
    pub name: Option<NameHash>,
    /// The attempt that gave the IPv4 address that it holds.
    pub ipv4_attempt: Option<u8>,
}

impl Confirmation {
    /// An entry that gives a serial number to the entries for `member` after it in the same order.
    /// It has the form of a confirmation of a name that nobody has.
    pub(crate) fn numbering(member: NodeId, serial: u8) -> Self {
        Self {
            member,
            name: Some(NameHash(u64::from(serial).to_be_bytes())),
            ipv4_attempt: None,
        }
    }

    /// The serial number, if this entry is a [`Self::numbering`].
    pub(crate) fn serial(&self) -> Option<u8> {
        u64::from_be_bytes(self.name?.0).try_into().ok()
    }
}

/// Stands for a name in a [`Confirmation`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NameHash([u8; 8]);

impl NameHash {
    /// The hash of `name`.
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

/// The body of a record in [`Self::SLOT`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdminRecord {
    /// What is ordered.
    pub order: Order,
    /// The proof that the record's author may order it.
    pub seal: Seal,
}

impl Order {
    /// The authority's seal on this order, or `None` unless `by` holds the authority's key.
    pub fn seal(&self, by: &Membership) -> Option<Seal> {
        self.sign(by).map(Seal::Authority)
    }

    /// The authority's signature over this order, or `None` unless `by` holds the authority's key.
    pub(crate) fn sign(&self, by: &Membership) -> Option<Signature> {
        let secret = by.authority_secret.as_ref()?;
        Some(secret.sign(LABEL, &[&by.network.fingerprint(), &encode(self)]))
    }

    /// Whether `signature` is the authority's over this order.
    pub(crate) fn is_sealed(&self, network: &Network, signature: &Signature) -> bool {
        network
            .authority
            .verifies(LABEL, &[&network.fingerprint(), &encode(self)], signature)
    }
}

impl AdminRecord {
    /// The slot of every admin record.
    pub const SLOT: u8 = 255;

    /// The body of `record`, if it is an admin record.
    pub fn read(record: &Record) -> Option<Self> {
        decode(&record.body)
            .ok()
            .filter(|_| record.slot == Self::SLOT)
    }

    /// This body in a record signed by `author`.
    pub(crate) fn sign(&self, author: &Membership) -> Record {
        Record::sign(author, Self::SLOT, 0, encode(self))
    }

    /// Whether the seal lets `author` give this order. This does not check for a dismissal.
    pub fn is_valid(&self, network: &Network, author: PublicKey) -> bool {
        match (&self.seal, &self.order) {
            (Seal::Authority(signature), order) => order.is_sealed(network, signature),
            (Seal::Admin(_), Order::Appoint(_) | Order::Dismiss(_)) => false,
            (Seal::Admin(signature), _) => Order::Appoint(author).is_sealed(network, signature),
        }
    }

    /// Whether this ends the appointment of `admin`.
    pub(crate) fn dismisses(&self, admin: PublicKey) -> bool {
        matches!(self.seal, Seal::Authority(_))
            && matches!(self.order, Order::Dismiss(key) | Order::Revoke { key, .. } if key == admin)
    }

    /// The proof, among `records`, that the authority made `key` an admin.
    pub fn appointment<'a>(
        records: impl IntoIterator<Item = &'a Record>,
        key: PublicKey,
    ) -> Option<Signature> {
        records
            .into_iter()
            .filter_map(Self::read)
            .find_map(|record| match record {
                Self {
                    order: Order::Appoint(admin),
                    seal: Seal::Authority(signature),
                } if admin == key => Some(signature),
                _ => None,
            })
    }
}
