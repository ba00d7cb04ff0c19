//! The membership policy: the combined effect of all admin records. It depends only on which
//! records are held, never on the order in which they came.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::Ipv4Net;

use super::confirmations::Confirmations;
use crate::identity::{Certificate, Name, NodeId, PublicKey};
use crate::wire::{AdminRecord, Order, Seal};

/// Honest serial numbers of approvals stay far below this. A higher one that an admin sealed is not
/// counted on from, so that our own orders can still be replaced once that admin is removed.
const HIGHEST_PLAUSIBLE_SERIAL: u32 = 1 << 31;

/// Why a host with a valid certificate is not a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Revocation {
    /// An admin revoked the host itself.
    #[error("an admin revoked this host")]
    Revoked,
    /// An admin revoked the invite that it used.
    #[error("an admin revoked the invite that this host used")]
    InviteRevoked,
    /// Its invite was closed before an admin had seen it join.
    #[error("the invite that this host used is closed")]
    InviteClosed,
    /// The admin that made its invite was dismissed.
    #[error("the invite that this host used came from an admin who has been removed")]
    InviterDismissed,
}

/// Whether an invite admits hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum InviteState {
    /// Any holder may join.
    Open,
    /// Only the hosts that had joined are members.
    Closed,
    /// No host that used it is a member.
    Revoked,
}

/// An admin's decision on one network that a gateway offers.
#[derive(Clone, Copy, Default)]
pub(super) struct Approval {
    pub serial: u32,
    pub is_approved: bool,
}

/// The decisions on one network that a gateway offers.
#[derive(Clone, Copy, Default)]
struct Decisions {
    latest: Option<Approval>,
    highest_plausible_serial: u32,
}

/// The members that stay when an invite is closed.
#[derive(Clone, Default)]
struct Closure {
    /// `None` while only later admissions have come.
    total: Option<u16>,
    kept: BTreeSet<NodeId>,
}

/// Closures by the invite's key.
#[derive(Clone, Default)]
struct Closures(BTreeMap<PublicKey, Closure>);

impl Closures {
    fn add(&mut self, invite: PublicKey, total: Option<u16>, kept: &[NodeId]) {
        let closure = self.0.entry(invite).or_default();
        closure.total = closure.total.into_iter().chain(total).min();
        closure.kept.extend(kept);
    }

    /// A closure takes effect once all parts of its list have come, so that no member in a missing
    /// part is revoked meanwhile.
    fn complete(&self, invite: PublicKey) -> Option<&Closure> {
        self.0.get(&invite).filter(|closure| {
            closure
                .total
                .is_some_and(|total| closure.kept.len() >= total.into())
        })
    }
}

/// Who is an admin, who is revoked, and which gateways are approved.
#[derive(Clone, Default)]
pub struct MembershipPolicy {
    appointed: BTreeSet<PublicKey>,
    dismissed: BTreeSet<PublicKey>,
    revoked: BTreeMap<PublicKey, Name>,
    revoked_invites: BTreeSet<PublicKey>,
    closed: Closures,
    /// The closures that the authority sealed, which alone outlast the inviter's dismissal.
    adopted: Closures,
    approvals: BTreeMap<(NodeId, Ipv4Net), Decisions>,
    pub(super) confirmations: Confirmations,
}

impl MembershipPolicy {
    pub(super) fn apply(&mut self, AdminRecord { order, seal }: AdminRecord) {
        let by_authority = matches!(seal, Seal::Authority(_));
        let mut keep = |invite, total, kept: &[NodeId]| {
            self.closed.add(invite, total, kept);
            if by_authority {
                self.adopted.add(invite, total, kept);
            }
        };
        match order {
            Order::Appoint(key) => drop(self.appointed.insert(key)),
            Order::Dismiss(key) => drop(self.dismissed.insert(key)),
            Order::Revoke { key, name } => {
                self.revoked.entry(key).or_insert(name);
                self.dismissed.extend(by_authority.then_some(key));
            }
            Order::RevokeInvite(invite) => drop(self.revoked_invites.insert(invite)),
            Order::CloseInvite {
                invite,
                total,
                kept,
            } => keep(invite, Some(total), &kept),
            Order::Admit { invite, host } => keep(invite, None, &[host]),
            Order::Confirm(entries) => self.confirmations.apply(&entries),
            Order::Approve {
                gateway,
                network,
                serial,
                approved,
            } => {
                let approval = Approval {
                    serial,
                    is_approved: approved,
                };
                let held = self.approvals.entry((gateway, network)).or_default();
                // Between two admins who did not know of each other, the refusal wins.
                held.latest = (held.latest.into_iter().chain([approval]))
                    .max_by_key(|approval| (approval.serial, !approval.is_approved));
                if by_authority || serial <= HIGHEST_PLAUSIBLE_SERIAL {
                    held.highest_plausible_serial = held.highest_plausible_serial.max(serial);
                }
            }
        }
    }

    /// Whether `key` has been appointed and not dismissed.
    pub fn is_admin(&self, key: PublicKey) -> bool {
        self.appointed.contains(&key) && !self.is_dismissed(key)
    }

    /// Whether `key` has been dismissed as an admin, which is final.
    pub fn is_dismissed(&self, key: PublicKey) -> bool {
        self.dismissed.contains(&key)
    }

    /// The revoked keys, each with the name that its host had.
    pub fn revoked(&self) -> impl Iterator<Item = (PublicKey, &Name)> {
        self.revoked.iter().map(|(key, name)| (*key, name))
    }

    /// The state of the invite with this key.
    pub fn invite_state(&self, invite: PublicKey) -> InviteState {
        match (
            self.revoked_invites.contains(&invite),
            self.closed.complete(invite),
        ) {
            (true, _) => InviteState::Revoked,
            (_, Some(_)) => InviteState::Closed,
            _ => InviteState::Open,
        }
    }

    /// Whether what has come of a closure, which may not be all, leaves this host out.
    pub(crate) fn may_exclude(&self, id: NodeId, certificate: &Certificate) -> bool {
        self.closed
            .0
            .get(&certificate.grant.invite_key)
            .is_some_and(|closure| closure.total.is_some() && !closure.kept.contains(&id))
    }

    /// Whether `invite` is closed, and its closure leaves this host out.
    pub(super) fn shuts_out(&self, id: NodeId, invite: PublicKey) -> bool {
        self.invite_state(invite) == InviteState::Closed
            && (self.closed.complete(invite)).is_some_and(|closure| !closure.kept.contains(&id))
    }

    /// The serial number of the latest decision on this offer, and whether it was an approval.
    pub fn approval(&self, gateway: NodeId, network: Ipv4Net) -> (u32, bool) {
        let latest = self.latest_approval(gateway, network);
        (latest.serial, latest.is_approved)
    }

    /// Every approval that stands, by the gateway's id.
    pub(super) fn approved(&self) -> impl Iterator<Item = (NodeId, Ipv4Net)> {
        let stands =
            |decisions: &Decisions| decisions.latest.is_some_and(|latest| latest.is_approved);
        let approved = self
            .approvals
            .iter()
            .filter(move |(_, decisions)| stands(decisions));
        approved.map(|(&subject, _)| subject)
    }

    pub(super) fn latest_approval(&self, gateway: NodeId, network: Ipv4Net) -> Approval {
        self.decisions(gateway, network).latest.unwrap_or_default()
    }

    /// The serial number for a new decision on this offer.
    pub(super) fn next_serial(&self, gateway: NodeId, network: Ipv4Net) -> u32 {
        self.decisions(gateway, network)
            .highest_plausible_serial
            .saturating_add(1)
    }

    fn decisions(&self, gateway: NodeId, network: Ipv4Net) -> Decisions {
        self.approvals
            .get(&(gateway, network))
            .copied()
            .unwrap_or_default()
    }

    /// Why the holder of `certificate` is not a member, if it is not.
    pub fn revocation(&self, id: NodeId, certificate: &Certificate) -> Option<Revocation> {
        let key = certificate.key;
        let grant = &certificate.grant;
        // Only the authority can revoke an admin. Otherwise two admins could revoke each other.
        if self.is_admin(key) {
            None
        } else if self.revoked.contains_key(&key) {
            Some(Revocation::Revoked)
        } else if self.revoked_invites.contains(&grant.invite_key) {
            Some(Revocation::InviteRevoked)
        } else if inviter_of(certificate).is_some_and(|inviter| self.is_dismissed(inviter)) {
            match self.adopted.complete(grant.invite_key) {
                Some(closure) => (!closure.kept.contains(&id)).then_some(Revocation::InviteClosed),
                None => Some(Revocation::InviterDismissed),
            }
        } else {
            let closure = self.closed.complete(grant.invite_key)?;
            (!closure.kept.contains(&id)).then_some(Revocation::InviteClosed)
        }
    }
}

/// The admin that made the invite behind `certificate`, unless the authority did.
pub(super) fn inviter_of(certificate: &Certificate) -> Option<PublicKey> {
    Some(certificate.grant.read_terms()?.inviter?.key)
}
