//! Everything that one host must keep to be a member.

use serde::{Deserialize, Serialize};

use super::{
    Cell, Certificate, Grant, Invite, Inviter, Ipv4Range, Name, Network, NodeId, Secret, Terms,
};
use crate::Random;
use crate::wire::{AdminRecord, Record};

/// One host's keys and certificate, and the network that they are for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    /// The name that the host asks for.
    pub name: Name,
    /// The network that it belongs to.
    pub network: Network,
    /// The Ed25519 key that signs its records.
    pub signing_secret: Secret,
    /// The X25519 key for its handshakes.
    pub exchange_secret: Secret,
    /// The proof that those keys were admitted.
    pub certificate: Certificate,
    /// Held by the host that created the network, and by any to which its backup was restored.
    pub authority_secret: Option<Secret>,
}

impl Membership {
    /// A new network with this host as its authority.
    pub fn create(
        random: &mut Random,
        network: Name,
        ipv4_range: Ipv4Range,
        cell: Cell,
        name: Name,
    ) -> Self {
        let authority = Secret::generate(random);
        let secret = Secret::generate(random);
        let network = Network {
            authority: authority.public_key(),
            secret,
            ipv4_range,
            cell,
            name: network,
        };
        let invite = issue_invite(random, &network, &authority, &Terms::default());
        Self {
            authority_secret: Some(authority),
            ..Self::join(random, &invite, name)
        }
    }

    /// Makes keys for a new host and certifies them with `invite`. The invite's key is not kept, so
    /// a stolen host cannot admit others.
    pub fn join(random: &mut Random, invite: &Invite, name: Name) -> Self {
        let signing_secret = Secret::generate(random);
        let exchange_secret = Secret::generate(random);
        let key = signing_secret.public_key();
        let exchange_key = exchange_secret.exchange_key();
        let certificate =
            Certificate::issue(invite.grant.clone(), &invite.secret, key, exchange_key);
        Self {
            name,
            network: invite.network.clone(),
            signing_secret,
            exchange_secret,
            certificate,
            authority_secret: None,
        }
    }

    /// A new invite, or `None` unless this host is the authority.
    pub fn invite(&self, random: &mut Random) -> Option<Invite> {
        self.invite_on(random, Terms::default(), &[])
    }

    /// A new invite with `terms`. It is `None` unless this host is the authority or `directory`
    /// holds its appointment as an admin and no dismissal.
    pub fn invite_on(
        &self,
        random: &mut Random,
        mut terms: Terms,
        directory: &[Record],
    ) -> Option<Invite> {
        let key = self.certificate.key;
        if self.authority_secret.is_none() {
            if directory
                .iter()
                .any(|record| AdminRecord::read(record).is_some_and(|record| record.dismisses(key)))
            {
                return None;
            }
            terms.inviter = Some(Inviter {
                key,
                appointment: AdminRecord::appointment(directory, key)?,
            });
        }
        Some(issue_invite(
            random,
            &self.network,
            self.authority_secret
                .as_ref()
                .unwrap_or(&self.signing_secret),
            &terms,
        ))
    }

    /// A new host of an existing network, with the authority's key. `None` if that is not the
    /// network's.
    pub fn restore(
        random: &mut Random,
        network: &Network,
        authority: Secret,
        name: Name,
    ) -> Option<Self> {
        let invite = issue_invite(random, network, &authority, &Terms::default());
        Some(Self {
            authority_secret: Some(authority),
            ..Self::join(random, &invite, name)
        })
        .filter(Self::is_consistent)
    }

    /// This host's id.
    pub fn id(&self) -> NodeId {
        self.network.node_id(&self.certificate.key)
    }

    /// Whether the keys, the certificate and the network agree, which they do not after damage on
    /// disk.
    pub fn is_consistent(&self) -> bool {
        self.certificate.is_valid(&self.network)
            && self.signing_secret.public_key() == self.certificate.key
            && self.exchange_secret.exchange_key() == self.certificate.exchange_key
            && self
                .authority_secret
                .as_ref()
                .is_none_or(|secret| secret.public_key() == self.network.authority)
    }
}

fn issue_invite(random: &mut Random, network: &Network, signer: &Secret, terms: &Terms) -> Invite {
    let secret = Secret::generate(random);
    Invite {
        grant: Grant::issue(network, signer, secret.public_key(), terms),
        network: network.clone(),
        secret,
        peers: Vec::new(),
        titles: Vec::new(),
    }
}
