//! What the admins' orders add up to. It depends only on which orders are held, never on when they came.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::Ipv4Net;

use crate::identity::{Certificate, Name, NodeId, PublicKey};
use crate::wire::{Decree, NameHash, Order, Seal};

/// Why a host with a valid certificate is not a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Expulsion {
    #[error("an admin revoked this host")]
    Revoked,
    #[error("an admin revoked the invite that this host used")]
    InviteRevoked,
    #[error("the invite that this host used is closed")]
    InviteClosed,
    #[error("the invite that this host used came from an admin who has been removed")]
    InviterDismissed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum InviteState {
    Open,
    Closed,
    Revoked,
}

#[derive(Clone, Default)]
struct Closure {
    total: u16,
    kept: BTreeSet<NodeId>,
}

#[derive(Clone, Default)]
pub struct Charter {
    appointed: BTreeSet<PublicKey>,
    dismissed: BTreeSet<PublicKey>,
    /// With whether the authority itself said so.
    revoked: BTreeMap<PublicKey, (Name, bool)>,
    revoked_invites: BTreeSet<PublicKey>,
    closed: BTreeMap<PublicKey, Closure>,
    approvals: BTreeMap<(NodeId, Ipv4Net), (u32, bool)>,
    pub(super) confirmed_names: BTreeSet<(NodeId, NameHash)>,
    pub(super) confirmed_addresses: BTreeSet<(NodeId, u8)>,
}

impl Charter {
    pub(super) fn apply(&mut self, Decree { order, seal }: Decree) {
        let by_authority = matches!(seal, Seal::Authority(_));
        match order {
            Order::Appoint(key) => drop(self.appointed.insert(key)),
            Order::Dismiss(key) => drop(self.dismissed.insert(key)),
            Order::Revoke { key, name } => {
                self.revoked.entry(key).or_insert((name, false)).1 |= by_authority;
                self.dismissed.extend(by_authority.then_some(key));
            }
            Order::RevokeInvite(invite) => drop(self.revoked_invites.insert(invite)),
            Order::CloseInvite { invite, total, kept } => {
                let closure = self.closed.entry(invite).or_insert(Closure { total, kept: BTreeSet::new() });
                closure.total = closure.total.min(total);
                closure.kept.extend(kept);
            }
            Order::Confirm(confirmations) => {
                for it in confirmations {
                    self.confirmed_names.extend(it.name.map(|name| (it.member, name)));
                    self.confirmed_addresses.extend(it.ipv4_attempt.map(|attempt| (it.member, attempt)));
                }
            }
            Order::Approve { gateway, network, serial, approved } => {
                // Between two admins who did not know of each other, the refusal wins.
                let held = self.approvals.entry((gateway, network)).or_insert((serial, approved));
                *held = std::cmp::max_by_key(*held, (serial, approved), |&(serial, approved)| (serial, !approved));
            }
        }
    }

    pub fn is_admin(&self, key: PublicKey) -> bool {
        self.appointed.contains(&key) && !self.is_dismissed(key)
    }

    pub fn is_dismissed(&self, key: PublicKey) -> bool {
        self.dismissed.contains(&key)
    }

    pub fn revoked(&self) -> impl Iterator<Item = (PublicKey, &Name)> {
        self.revoked.iter().map(|(key, (name, _))| (*key, name))
    }

    /// A closure counts once all of its list has come, so that nobody on the rest is put out meanwhile.
    fn closure(&self, invite: PublicKey) -> Option<&Closure> {
        self.closed.get(&invite).filter(|closure| closure.kept.len() >= closure.total.into())
    }

    pub fn invite_state(&self, invite: PublicKey) -> InviteState {
        match (self.revoked_invites.contains(&invite), self.closure(invite)) {
            (true, _) => InviteState::Revoked,
            (_, Some(_)) => InviteState::Closed,
            _ => InviteState::Open,
        }
    }

    /// Whether what has come of a closure, which may not be all, leaves this host out.
    pub(crate) fn may_exclude(&self, id: NodeId, certificate: &Certificate) -> bool {
        self.closed.get(&certificate.grant.invite_key).is_some_and(|closure| !closure.kept.contains(&id))
    }

    /// The serial of the latest word on this offer, and whether it was yes.
    pub fn approval(&self, gateway: NodeId, network: Ipv4Net) -> (u32, bool) {
        self.approvals.get(&(gateway, network)).copied().unwrap_or_default()
    }

    pub fn expulsion(&self, id: NodeId, certificate: &Certificate) -> Option<Expulsion> {
        let (key, grant) = (certificate.key, &certificate.grant);
        // Only the authority can put an admin out, or two admins could undo each other.
        if self.is_admin(key) {
            None
        } else if self.revoked.contains_key(&key) {
            Some(Expulsion::Revoked)
        } else if self.revoked_invites.contains(&grant.invite_key) {
            Some(Expulsion::InviteRevoked)
        } else if let Some(closure) = self.closure(grant.invite_key) {
            (!closure.kept.contains(&id)).then_some(Expulsion::InviteClosed)
        } else {
            let inviter = grant.read_terms().and_then(|terms| terms.inviter);
            inviter.filter(|inviter| self.is_dismissed(inviter.key)).map(|_| Expulsion::InviterDismissed)
        }
    }
}
