//! An admin's commands, and the orders that carry each of them out.

use std::collections::BTreeSet;

use ipnet::Ipv4Net;

use super::orders::{self, issue};
use super::{Member, Store, dismissal};
use crate::identity::{NodeId, PublicKey};
use crate::limits;
use crate::shared::context::Context;
use crate::wire::Order;

/// What an admin can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Ends a host's membership.
    Revoke(NodeId),
    /// Lets no further host join with this invite. Those that have joined stay.
    CloseInvite(PublicKey),
    /// Lets in a host that [waits](super::WaitingHost) because its invite is closed.
    Admit(NodeId),
    /// Ends the membership of every host that joined with this invite.
    RevokeInvite(PublicKey),
    /// Makes a member an admin.
    Appoint(NodeId),
    /// Removes an admin.
    Dismiss {
        /// The admin to remove.
        admin: NodeId,
        /// Also voids the admin's orders and the invites that it made.
        undo: bool,
    },
    /// Approves or refuses a gateway's offer of a network.
    Approve {
        /// The member that makes the offer.
        gateway: NodeId,
        /// The network offered.
        network: Ipv4Net,
        /// Whether members may use it.
        approved: bool,
    },
}

impl Command {
    /// The command that approves or refuses an offer of either family.
    pub fn approve(gateway: NodeId, network: ipnet::IpNet, approved: bool) -> Self {
        let (gateway, network) = super::approval_subject(gateway, network);
        Self::Approve {
            gateway,
            network,
            approved,
        }
    }
}

/// Why a [`Command`] was not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// This host is not an admin.
    #[error(
        "this host is not an admin; run this on the host that created the network, or on one that it appointed"
    )]
    NotAdmin,
    /// Only the network's authority may do that.
    #[error("only the network's authority can appoint, remove or revoke an admin")]
    NotAuthority,
    /// The command names this host.
    #[error("that is this host; to go, run `meshd leave`")]
    ThisHost,
    /// The command names a host that is not a member.
    #[error("that host is not a member")]
    NoMember,
    /// The command admits a host that no member has refused lately.
    #[error("that host is not waiting to be admitted")]
    NotWaiting,
    /// An admin admits a host whose invite only the authority can still vouch for.
    #[error(
        "its invite came from an admin who has been removed, so only the network's authority can admit it"
    )]
    InviterDismissed,
    /// The command appoints a key that has been dismissed.
    #[error(
        "that host was removed as an admin, which is final for its key; have it join again, and appoint it then"
    )]
    Dismissed,
    /// The directory has no room for another admin record.
    #[error(
        "the directory holds {} orders and has room for no more; create a new network",
        limits::ADMIN_RECORDS
    )]
    Full,
}

fn revoke(member: &Member) -> Order {
    Order::Revoke {
        key: member.key,
        name: member.name.clone(),
    }
}

/// The orders that revoke an invite. Its users are also revoked by name, so that their old chat
/// messages keep their authors.
fn revoke_invite(cx: &Context, store: &Store, invite: PublicKey) -> Vec<Order> {
    let mut orders = vec![Order::RevokeInvite(invite)];
    let users = store
        .members()
        .values()
        .filter(|member| member.invite == invite && member.id != cx.me);
    let revoked = users.filter(|member| !store.policy.is_admin(member.key));
    orders.extend(revoked.take(limits::ADMIN_RECORDS / 16).map(revoke));
    orders
}

pub(crate) fn is_admin(cx: &Context, store: &Store) -> bool {
    cx.membership.authority_secret.is_some() || store.policy.is_admin(cx.membership.certificate.key)
}

/// Carries out `commands` on a copy of `store`, so that either all take effect or none does.
pub(crate) fn execute_all(
    cx: &Context,
    store: &Store,
    commands: &[Command],
) -> Result<Store, Refusal> {
    let mut changed = store.clone();
    for &command in commands {
        execute(cx, store, &mut changed, command)?;
    }
    Ok(changed)
}

/// The hosts that `command` names are looked up in the store as it was `before` all the commands.
fn execute(
    cx: &Context,
    before: &Store,
    store: &mut Store,
    command: Command,
) -> Result<(), Refusal> {
    let is_authority = cx.membership.authority_secret.is_some();
    let other = |id| {
        if id == cx.me {
            Err(Refusal::ThisHost)
        } else {
            before.members().get(&id).ok_or(Refusal::NoMember)
        }
    };
    match command {
        _ if !is_admin(cx, store) => Err(Refusal::NotAdmin),
        Command::Appoint(_) | Command::Dismiss { .. } if !is_authority => {
            Err(Refusal::NotAuthority)
        }
        Command::Revoke(id) => match other(id)? {
            member if !store.policy.is_admin(member.key) => issue(cx, store, [revoke(member)]),
            member if is_authority => dismissal::keep_work(cx, store, member.key, revoke(member)),
            _ => Err(Refusal::NotAuthority),
        },
        Command::CloseInvite(invite) => {
            // The records of hosts that an undone admin had revoked have not come back yet.
            let revoked = |store: &Store| {
                BTreeSet::from_iter(
                    store
                        .policy
                        .revoked()
                        .map(|(key, _)| cx.membership.network.node_id(&key)),
                )
            };
            orders::close(cx, store, invite, &revoked(before) - &revoked(store))
        }
        Command::Admit(id) => {
            let mut waiting = before
                .waiting()
                .filter(|(host, _)| host.id == id)
                .peekable();
            waiting.peek().ok_or(Refusal::NotWaiting)?;
            let invites = BTreeSet::from_iter(waiting.map(|(host, _)| host.invite));
            if !is_authority
                && invites
                    .iter()
                    .any(|&invite| dismissal::has_ended(before, invite))
            {
                return Err(Refusal::InviterDismissed);
            }
            let order = |invite| Order::Admit { invite, host: id };
            issue(cx, store, invites.into_iter().map(order))
        }
        Command::RevokeInvite(invite) => {
            let orders = revoke_invite(cx, store, invite);
            issue(cx, store, orders)
        }
        Command::Appoint(id) if store.policy.is_dismissed(other(id)?.key) => {
            Err(Refusal::Dismissed)
        }
        Command::Appoint(id) => issue(cx, store, [Order::Appoint(other(id)?.key)]),
        Command::Dismiss { admin, undo: true } => {
            dismissal::undo_work(cx, store, other(admin)?.key)
        }
        Command::Dismiss { admin, undo: false } => {
            let key = other(admin)?.key;
            dismissal::keep_work(cx, store, key, Order::Dismiss(key))
        }
        Command::Approve {
            gateway,
            network,
            approved,
        } => {
            let serial = store.policy.next_serial(gateway, network);
            issue(
                cx,
                store,
                [Order::Approve {
                    gateway,
                    network,
                    serial,
                    approved,
                }],
            )
        }
    }
}
