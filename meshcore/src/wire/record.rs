//! The directory's signed records.

use serde::{Deserialize, Serialize};

use super::{BootId, Stamp, encode};
use crate::crypto::hash;
use crate::identity::{Certificate, Membership, Name, Network, NodeId, Signature};
use crate::limits;

const LABEL: &str = "meshd record";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordKey {
    pub author: NodeId,
    pub slot: u8,
}

/// A node checks, keeps and passes on the records in every slot, also in those whose bodies it cannot read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub certificate: Certificate,
    pub slot: u8,
    pub version: u32,
    pub body: Vec<u8>,
    pub signature: Signature,
}

impl Record {
    pub fn sign(author: &Membership, slot: u8, version: u32, body: Vec<u8>) -> Self {
        let certificate = author.certificate.clone();
        let signature = author.signing_secret.sign(LABEL, &[&encode(&(&certificate, slot, version, &body))]);
        Self { certificate, slot, version, body, signature }
    }

    pub fn is_valid(&self, network: &Network) -> bool {
        let Self { certificate, slot, version, body, signature } = self;
        *slot < limits::RECORD_SLOTS
            && body.len() + certificate.grant.terms.len() <= limits::RECORD_BODY
            && certificate.is_valid(network)
            && certificate.key.verifies(LABEL, &[&encode(&(certificate, slot, version, body))], signature)
    }

    pub fn key(&self, network: &Network) -> RecordKey {
        RecordKey { author: network.node_id(&self.certificate.key), slot: self.slot }
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { version: self.version, hash: hash("meshd stamp", &[&encode(self)]) }
    }
}

/// The body of slot 0: what makes a host a listed member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub name: Name,
    pub ipv4_attempt: u8,
    pub boot: BootId,
    /// The run whose profile this one replaced. A node that finds its own run here has a clone.
    pub replaces: Option<BootId>,
}

impl Profile {
    pub const SLOT: u8 = 0;
}
