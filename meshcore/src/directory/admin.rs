//! What an admin's node does: it turns commands into orders, which it publishes as admin records,
//! and it confirms new members.

use ipnet::Ipv4Net;

use super::{InviteState, Member, Store};
use crate::context::Context;
use crate::identity::{NodeId, PublicKey};
use crate::limits;
use crate::wire::{self, AdminRecord, Order, Record, Seal};

/// What fits in one record.
const KEPT_PER_ORDER: usize = 60;
const CONFIRMATIONS_PER_ORDER: usize = 28;

/// What an admin can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Ends a host's membership.
    Revoke(NodeId),
    /// Lets no further host join with this invite. Those that have joined stay.
    CloseInvite(PublicKey),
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

fn seal(cx: &Context, store: &Store, order: &Order) -> Result<Seal, Refusal> {
    let key = cx.membership.certificate.key;
    let as_admin = || AdminRecord::appointment(store.records(), key).map(Seal::Admin);
    order
        .seal(&cx.membership)
        .or_else(|| store.policy.is_admin(key).then(as_admin)?)
        .ok_or(Refusal::NotAdmin)
}

fn issue(cx: &Context, store: &mut Store, orders: Vec<Order>) -> Result<(), Refusal> {
    for order in orders {
        let admin_record = AdminRecord {
            seal: seal(cx, store, &order)?,
            order,
        };
        let record = Record::sign(
            &cx.membership,
            AdminRecord::SLOT,
            0,
            wire::encode(&admin_record),
        );
        store.insert(cx, record).map_err(|_| Refusal::Full)?;
    }
    Ok(())
}

fn close(store: &Store, invite: PublicKey) -> Vec<Order> {
    let kept: Vec<_> = store
        .members()
        .values()
        .filter(|member| member.invite == invite)
        .map(|member| member.id)
        .collect();
    let order = |part: &[NodeId]| Order::CloseInvite {
        invite,
        total: kept.len() as u16,
        kept: part.to_vec(),
    };
    if kept.is_empty() {
        vec![order(&[])]
    } else {
        kept.chunks(KEPT_PER_ORDER).map(order).collect()
    }
}

/// The orders that keep an admin's work in force once it is dismissed: its own, and the closing of
/// its invites.
fn adopt(store: &Store, admin: PublicKey) -> Vec<Order> {
    let own = store
        .records()
        .filter(|record| record.certificate.key == admin)
        .filter_map(AdminRecord::read);
    let mut orders: Vec<_> = own
        .filter(|admin_record| matches!(admin_record.seal, Seal::Admin(_)))
        .map(|admin_record| admin_record.order)
        .collect();
    // An admin's revocation of another is void, and must not gain the authority's force.
    orders
        .retain(|order| !matches!(order, Order::Revoke { key, .. } if store.policy.is_admin(*key)));
    let grants = store
        .members()
        .keys()
        .filter_map(|&id| Some(&store.certificate(id)?.grant));
    let made = grants.filter(|grant| {
        grant
            .read_terms()
            .and_then(|terms| terms.inviter)
            .is_some_and(|inviter| inviter.key == admin)
    });
    let invites: std::collections::BTreeSet<_> = made.map(|grant| grant.invite_key).collect();
    orders.extend(invites.into_iter().flat_map(|invite| close(store, invite)));
    orders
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
    let mut orders = Vec::new();
    // An authority that joined with this invite stays, as its admins do.
    if cx.membership.authority_secret.is_some() {
        orders.push(Order::Appoint(cx.membership.certificate.key));
    }
    orders.push(Order::RevokeInvite(invite));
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

pub(super) fn execute(cx: &Context, store: &mut Store, command: Command) -> Result<(), Refusal> {
    let is_authority = cx.membership.authority_secret.is_some();
    let other = |id| {
        if id == cx.me {
            Err(Refusal::ThisHost)
        } else {
            store.members().get(&id).ok_or(Refusal::NoMember)
        }
    };

    let orders = match command {
        _ if !is_admin(cx, store) => return Err(Refusal::NotAdmin),
        Command::Appoint(_) | Command::Dismiss { .. } if !is_authority => {
            return Err(Refusal::NotAuthority);
        }
        Command::Revoke(id) => match other(id)? {
            member if !store.policy.is_admin(member.key) => vec![revoke(member)],
            member if is_authority => [adopt(store, member.key), vec![revoke(member)]].concat(),
            _ => return Err(Refusal::NotAuthority),
        },
        Command::CloseInvite(invite) => close(store, invite),
        Command::RevokeInvite(invite) => revoke_invite(cx, store, invite),
        Command::Appoint(id) if store.policy.is_dismissed(other(id)?.key) => {
            return Err(Refusal::Dismissed);
        }
        // Appointing itself puts the authority's host beyond the reach of the admins that it makes.
        Command::Appoint(id) => vec![
            Order::Appoint(cx.membership.certificate.key),
            Order::Appoint(other(id)?.key),
        ],
        Command::Dismiss { admin, undo } => {
            let key = other(admin)?.key;
            [
                if undo { Vec::new() } else { adopt(store, key) },
                vec![Order::Dismiss(key)],
            ]
            .concat()
        }
        Command::Approve {
            gateway,
            network,
            approved,
        } => {
            let serial = store
                .policy
                .latest_approval(gateway, network)
                .serial
                .saturating_add(1);
            vec![Order::Approve {
                gateway,
                network,
                serial,
                approved,
            }]
        }
    };
    issue(cx, store, orders)
}

/// Confirms who holds what, and closes invites for one host that have been used. Half of the room
/// for orders is left to commands.
pub(super) fn confirm_newcomers(cx: &Context, store: &mut Store) {
    if store.admin_records() >= limits::ADMIN_RECORDS / 2 || store.members().len() < 2 {
        return;
    }
    let unconfirmed = store.registry.unconfirmed(&store.policy);
    let mut orders: Vec<_> = unconfirmed
        .chunks(CONFIRMATIONS_PER_ORDER)
        .map(|chunk| Order::Confirm(chunk.to_vec()))
        .collect();
    for member in unconfirmed
        .iter()
        .filter_map(|confirmation| store.members().get(&confirmation.member))
    {
        let is_for_one = store
            .certificate(member.id)
            .and_then(|terms| terms.grant.read_terms()?.host)
            .is_some();
        if is_for_one && store.policy.invite_state(member.invite) == InviteState::Open {
            orders.extend(close(store, member.invite));
        }
    }
    issue(cx, store, orders).ok();
}
