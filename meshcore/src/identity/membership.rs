//! Everything that one host must keep to be a member.

use serde::{Deserialize, Serialize};

use super::{Cell, Certificate, Grant, Invite, Inviter, Ipv4Range, Name, Network, NodeId, Secret, Terms};
use crate::Random;
use crate::wire::{Decree, Record};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub name: Name,
    pub network: Network,
    pub signing_secret: Secret,
    pub exchange_secret: Secret,
    pub certificate: Certificate,
    /// Held by the host that created the network, and by any to which its backup was restored.
    pub authority_secret: Option<Secret>,
}

impl Membership {
    /// A new network with this host as its authority.
    pub fn create(random: &mut Random, network: Name, ipv4_range: Ipv4Range, cell: Cell, name: Name) -> Self {
        let authority = Secret::generate(random);
        let secret = Secret::generate(random);
        let network = Network { authority: authority.public_key(), secret, ipv4_range, cell, name: network };
        let invite = issue_invite(random, &network, &authority, &Terms::default());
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
        self.invite_on(random, Terms::default(), &[])
    }

    /// `None` unless this host is the authority, or `directory` holds its appointment as an admin.
    pub fn invite_on(&self, random: &mut Random, mut terms: Terms, directory: &[Record]) -> Option<Invite> {
        let key = self.certificate.key;
        if self.authority_secret.is_none() {
            terms.inviter = Some(Inviter { key, appointment: Decree::appointment(directory, key)? });
        }
        Some(issue_invite(
            random,
            &self.network,
            self.authority_secret.as_ref().unwrap_or(&self.signing_secret),
            &terms,
        ))
    }

    /// A new host of an existing network, with the authority's key. `None` if that is not the network's.
    pub fn restore(random: &mut Random, network: &Network, authority: Secret, name: Name) -> Option<Self> {
        let invite = issue_invite(random, network, &authority, &Terms::default());
        Some(Self { authority_secret: Some(authority), ..Self::join(random, &invite, name) })
            .filter(Self::is_consistent)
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

fn issue_invite(random: &mut Random, network: &Network, signer: &Secret, terms: &Terms) -> Invite {
    let secret = Secret::generate(random);
    Invite { grant: Grant::issue(network, signer, secret.public_key(), terms), network: network.clone(), secret }
}
