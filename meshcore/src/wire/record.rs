//! The directory's signed records.

use serde::{Deserialize, Serialize};

use super::{AdminRecord, BootId, Seal, decode, encode};
use crate::crypto::hash;
use crate::identity::{Certificate, Membership, Name, Network, NodeId, Signature};
use crate::limits;

const LABEL: &str = "meshd record";

/// Where a record is filed in the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordKey {
    /// The member that signed it, or for an admin record the record's hash.
    pub author: NodeId,
    /// Which of the author's records it is.
    pub slot: u8,
}

/// The exclusive or of the hashes of a set of records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub [u8; 8]);

/// Of two records with one key, the one with the greater stamp wins everywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// The record's version.
    pub version: u32,
    /// The record's hash, which decides between equal versions.
    pub hash: [u8; 8],
}

/// One signed entry of the directory. A node checks, keeps and passes on the records in every slot,
/// even those whose bodies it cannot read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The author's certificate.
    pub certificate: Certificate,
    /// Which of the author's records it is.
    pub slot: u8,
    /// A higher version replaces a lower one.
    pub version: u32,
    /// The content, whose format depends on the slot.
    pub body: Vec<u8>,
    /// The author's signature over the other fields.
    pub signature: Signature,
}

impl Record {
    /// A record signed by `author`.
    pub fn sign(author: &Membership, slot: u8, version: u32, body: Vec<u8>) -> Self {
        let certificate = author.certificate.clone();
        let signature = author
            .signing_secret
            .sign(LABEL, &[&encode(&(&certificate, slot, version, &body))]);
        Self {
            certificate,
            slot,
            version,
            body,
            signature,
        }
    }

    /// Whether it is within the limits and its signatures hold. This does not check for revocation.
    pub fn is_valid(&self, network: &Network) -> bool {
        let Self {
            certificate,
            slot,
            version,
            body,
            signature,
        } = self;
        let is_order = || {
            *version == 0
                && AdminRecord::read(self)
                    .is_some_and(|admin_record| admin_record.is_valid(network, certificate.key))
        };
        (*slot < limits::RECORD_SLOTS || is_order())
            && body.len() <= limits::RECORD_BODY
            && certificate.is_valid(network)
            && certificate.key.verifies(
                LABEL,
                &[&encode(&(certificate, slot, version, body))],
                signature,
            )
    }

    /// Where it is filed. An admin record is filed under its own hash, so that nothing can replace
    /// it.
    pub fn key(&self, network: &Network) -> RecordKey {
        let author = if self.slot == AdminRecord::SLOT {
            NodeId::from_bytes(self.stamp().hash)
        } else {
            network.node_id(&self.certificate.key)
        };
        RecordKey {
            author,
            slot: self.slot,
        }
    }

    /// What decides between this and another record with the same key.
    pub fn stamp(&self) -> Stamp {
        // Anyone can wrap what the authority sealed in a record of their own, which must not count
        // as another order.
        let sealed =
            AdminRecord::read(self).filter(|record| matches!(record.seal, Seal::Authority(_)));
        Stamp {
            version: self.version,
            hash: hash(
                "meshd stamp",
                &[&sealed.map_or_else(|| encode(self), |admin_record| encode(&admin_record))],
            ),
        }
    }
}

/// The body of slot 0: what makes a host a listed member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    /// The name that the member asks for.
    pub name: Name,
    /// Which of its possible IPv4 addresses it claims.
    pub ipv4_attempt: u8,
    /// The run that signed it.
    pub boot: BootId,
    /// The run whose profile this one replaced. A node that finds its own run here has a clone.
    pub replaces: Option<BootId>,
    /// The member had held its name for a while when another asked for it.
    pub had_name_first: bool,
    /// The same for its IPv4 address.
    pub had_address_first: bool,
}

impl Profile {
    /// The slot of every profile.
    pub const SLOT: u8 = 0;
}

/// What follows a [`Profile`] in its record. A stored profile of format 1 has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ProfileExtension {
    /// Nothing reads it, but stored profiles have it under their signatures.
    reserved: u8,
    /// On a host that holds the authority's key, the authority's signature over its appointment as
    /// an admin. Handshakes show it, so no admin can shut that host out before its records spread.
    pub appointment: Option<Signature>,
}

impl ProfileExtension {
    pub fn new(appointment: Option<Signature>) -> Self {
        Self {
            reserved: 2,
            appointment,
        }
    }

    pub fn read(record: &Record) -> Option<Self> {
        let (_, extension): (Profile, Self) = decode(&record.body).ok()?;
        (record.slot == Profile::SLOT).then_some(extension)
    }
}
