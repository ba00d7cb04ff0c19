//! The two signatures that admit a host.

use serde::{Deserialize, Serialize};

use super::{ExchangeKey, Network, PublicKey, Secret, Signature};

const GRANT: &str = "meshd grant";
const CERTIFICATE: &str = "meshd certificate";

/// The authority's word that an invite key may admit hosts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub invite_key: PublicKey,
    /// Signed room for conditions on the invite. This version writes none and reads none.
    pub terms: Vec<u8>,
    pub signature: Signature,
}

impl Grant {
    pub(super) fn issue(network: &Network, authority: &Secret, invite_key: PublicKey) -> Self {
        let signature = authority.sign(GRANT, &[&network.fingerprint(), &invite_key.0, &[]]);
        Self { invite_key, terms: Vec::new(), signature }
    }

    pub fn is_valid(&self, network: &Network) -> bool {
        network.authority.verifies(GRANT, &[&network.fingerprint(), &self.invite_key.0, &self.terms], &self.signature)
    }
}

/// An invite key's word that a host's keys belong to the network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    pub key: PublicKey,
    pub exchange_key: ExchangeKey,
    pub grant: Grant,
    pub signature: Signature,
}

impl Certificate {
    pub(super) fn issue(grant: Grant, invite: &Secret, key: PublicKey, exchange_key: ExchangeKey) -> Self {
        let signature = invite.sign(CERTIFICATE, &[&grant.signature.0, &key.0, &exchange_key.0]);
        Self { key, exchange_key, grant, signature }
    }

    pub fn is_valid(&self, network: &Network) -> bool {
        let signed: [&[u8]; 3] = [&self.grant.signature.0, &self.key.0, &self.exchange_key.0];
        self.grant.is_valid(network) && self.grant.invite_key.verifies(CERTIFICATE, &signed, &self.signature)
    }
}
