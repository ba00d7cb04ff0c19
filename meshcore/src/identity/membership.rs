//! Everything that one host must keep to be a member.

use serde::{Deserialize, Serialize};

use super::{Cell, Certificate, Grant, Invite, Ipv4Range, Name, Network, NodeId, Secret};
use crate::Random;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub name: Name,
    pub network: Network,
    pub signing_secret: Secret,
    pub exchange_secret: Secret,
    pub certificate: Certificate,
    /// Held only by the host that created the network.
    pub authority_secret: Option<Secret>,
}

impl Membership {
    /// A new network with this host as its authority.
    pub fn create(random: &mut Random, network: Name, ipv4_range: Ipv4Range, cell: Cell, name: Name) -> Self {
        let authority = Secret::generate(random);
        let secret = Secret::generate(random);
        let network = Network { authority: authority.public_key(), secret, ipv4_range, cell, name: network };
        let invite = issue_invite(random, &network, &authority);
        Self { authority_secret: Some(authority), ..Self::join(random, &invite, name) }
    }

    /// The invite's key signs our certificate and is not kept, so a stolen host cannot admit others.
    pub fn join(random: &mut Random, invite: &Invite, name: Name) -> Self {
        let (signing_secret, exchange_secret) = (Secret::generate(random), Secret::generate(random));
        let (key, exchange_key) = (signing_secret.public_key(), exchange_secret.exchange_key());
        let certificate = Certificate::issue(invite.grant.clone(), &invite.secret, key, exchange_key);
        Self {
            name,
            network: invite.network.clone(),
            signing_secret,
            exchange_secret,
            certificate,
            authority_secret: None,
        }
    }

    /// `None` unless this host is the authority.
    pub fn invite(&self, random: &mut Random) -> Option<Invite> {
        self.authority_secret.as_ref().map(|authority| issue_invite(random, &self.network, authority))
    }

    pub fn id(&self) -> NodeId {
        self.network.node_id(&self.certificate.key)
    }

    /// Whether the keys, the certificate and the network agree, which they do not after damage on disk.
    pub fn is_consistent(&self) -> bool {
        self.certificate.is_valid(&self.network)
            && self.signing_secret.public_key() == self.certificate.key
            && self.exchange_secret.exchange_key() == self.certificate.exchange_key
            && self.authority_secret.as_ref().is_none_or(|secret| secret.public_key() == self.network.authority)
    }
}

fn issue_invite(random: &mut Random, network: &Network, authority: &Secret) -> Invite {
    let secret = Secret::generate(random);
    Invite { grant: Grant::issue(network, authority, secret.public_key()), network: network.clone(), secret }
}
