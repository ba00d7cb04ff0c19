//! The two signatures that admit a host.

use serde::{Deserialize, Serialize};

use super::{ExchangeKey, Name, Network, PublicKey, Secret, Signature};
use crate::limits;
use crate::wire::{self, Order};

const GRANT: &str = "meshd grant";
const CERTIFICATE: &str = "meshd certificate";

/// What an invite says of itself. Every member that used it shows this to all the others.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// A name by which admins know the invite.
    pub label: Option<Name>,
    /// The only name that may join with it.
    pub host: Option<Name>,
    /// Present if an admin signed it, and not the authority.
    pub inviter: Option<Inviter>,
}

/// The admin that signed an invite.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inviter {
    /// The admin's key.
    pub key: PublicKey,
    /// The authority's signature over its appointment.
    pub appointment: Signature,
}

/// The authority's or an admin's signed statement that an invite key may admit hosts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// The public half of the invite's key.
    pub invite_key: PublicKey,
    /// [`Terms`] as they were signed.
    pub terms: Vec<u8>,
    /// By the authority, or by the inviter named in the terms.
    pub signature: Signature,
}

impl Grant {
    pub(super) fn issue(
        network: &Network,
        signer: &Secret,
        invite_key: PublicKey,
        terms: &Terms,
    ) -> Self {
        let terms = wire::encode(terms);
        Self {
            invite_key,
            signature: signer.sign(GRANT, &[&network.fingerprint(), &invite_key.0, &terms]),
            terms,
        }
    }

    /// The terms, unless they are malformed.
    pub fn read_terms(&self) -> Option<Terms> {
        wire::decode(&self.terms).ok()
    }

    /// Whether the authority, or an admin that it appointed, signed this for `network`.
    pub fn is_valid(&self, network: &Network) -> bool {
        let Some(Terms { inviter, .. }) = self
            .read_terms()
            .filter(|_| self.terms.len() <= limits::INVITE_TERMS)
        else {
            return false;
        };
        let signer = inviter.map_or(network.authority, |inviter| inviter.key);
        inviter.is_none_or(|inviter| {
            Order::Appoint(inviter.key).is_sealed(network, &inviter.appointment)
        }) && signer.verifies(
            GRANT,
            &[&network.fingerprint(), &self.invite_key.0, &self.terms],
            &self.signature,
        )
    }
}

/// An invite key's signed statement that a host's keys belong to the network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    /// The host's signing key.
    pub key: PublicKey,
    /// The host's key for Noise handshakes.
    pub exchange_key: ExchangeKey,
    /// What lets the invite key admit hosts.
    pub grant: Grant,
    /// By the invite key.
    pub signature: Signature,
}

impl Certificate {
    pub(super) fn issue(
        grant: Grant,
        invite: &Secret,
        key: PublicKey,
        exchange_key: ExchangeKey,
    ) -> Self {
        let signature = invite.sign(CERTIFICATE, &[&grant.signature.0, &key.0, &exchange_key.0]);
        Self {
            key,
            exchange_key,
            grant,
            signature,
        }
    }

    /// Whether both signatures hold. This does not check for revocation.
    pub fn is_valid(&self, network: &Network) -> bool {
        let signed: [&[u8]; 3] = [&self.grant.signature.0, &self.key.0, &self.exchange_key.0];
        self.grant.is_valid(network)
            && self
                .grant
                .invite_key
                .verifies(CERTIFICATE, &signed, &self.signature)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_past_the_limit_admit_nobody() {
        let founder = crate::sim::found_network(&mut crate::Random::insecure(1));
        let network = &founder.network;
        let invite_key = founder.certificate.key;
        let is_valid = |len| {
            let terms = vec![0; len];
            let signature = founder
                .authority_secret
                .as_ref()
                .unwrap()
                .sign(GRANT, &[&network.fingerprint(), &invite_key.0, &terms]);
            Grant {
                invite_key,
                terms,
                signature,
            }
            .is_valid(network)
        };
        assert_eq!(
            [limits::INVITE_TERMS, limits::INVITE_TERMS + 1].map(is_valid),
            [true, false]
        );
    }
}
