//! Removing an admin. That voids all its orders and invites, so the authority first gives again
//! those that are to stay.

use std::collections::BTreeSet;

use super::policy::inviter_of;
use super::{InviteState, Refusal, Store, orders};
use crate::identity::PublicKey;
use crate::shared::context::Context;
use crate::wire::{AdminRecord, Order, Seal};

/// The invites that `admin` made and members used.
fn invites_by(store: &Store, admin: PublicKey) -> BTreeSet<PublicKey> {
    let certificates = store
        .members()
        .keys()
        .filter_map(|&id| store.certificate(id));
    certificates
        .filter(|certificate| inviter_of(certificate) == Some(admin))
        .map(|certificate| certificate.grant.invite_key)
        .collect()
}

/// Whether `invite` came from an admin who has been dismissed, as far as its users show.
pub(super) fn has_ended(store: &Store, invite: PublicKey) -> bool {
    let users = store
        .members()
        .values()
        .filter(|member| member.invite == invite);
    let mut inviters = users.filter_map(|user| inviter_of(store.certificate(user.id)?));
    inviters.any(|inviter| store.policy.is_dismissed(inviter))
}

/// The authority's order in place of an admin's, if it needs one. No serial number is taken over,
/// since the admin may have used the highest.
fn adopted(store: &Store, order: Order) -> Option<Order> {
    match order {
        // An admin's revocation of another is void, and must not gain the authority's force.
        Order::Revoke { key, .. } if store.policy.is_admin(key) => None,
        Order::Confirm(_) => None,
        Order::Approve {
            gateway,
            network,
            serial,
            approved,
        } => {
            let stands = store.policy.approval(gateway, network) == (serial, approved);
            let serial = store.policy.next_serial(gateway, network);
            stands.then_some(Order::Approve {
                gateway,
                network,
                serial,
                approved,
            })
        }
        order => Some(order),
    }
}

/// Keeps the work of `admin` in force, closes its invites, and then gives the order that `removes`
/// it.
pub(super) fn keep_work(
    cx: &Context,
    store: &mut Store,
    admin: PublicKey,
    removes: Order,
) -> Result<(), Refusal> {
    let its_orders = store
        .records()
        .filter(|record| record.certificate.key == admin)
        .filter_map(AdminRecord::read)
        .filter(|admin_record| matches!(admin_record.seal, Seal::Admin(_)));
    let kept = its_orders.filter_map(|admin_record| adopted(store, admin_record.order));
    let closures = invites_by(store, admin)
        .into_iter()
        .flat_map(|invite| orders::closure(store, invite, BTreeSet::new()));
    let all: Vec<Order> = kept.chain(closures).chain([removes]).collect();
    let holdings: Vec<_> = store.holdings().collect();
    orders::issue(cx, store, all)?;
    let confirmations = store.policy.confirmations.orders_for(holdings.into_iter());
    orders::confirm(cx, store, confirmations);
    Ok(())
}

/// Removes `admin` and leaves nothing of its work.
pub(super) fn undo_work(cx: &Context, store: &mut Store, admin: PublicKey) -> Result<(), Refusal> {
    // A closure that the authority sealed would keep the invite's users.
    let closed: Vec<Order> = invites_by(store, admin)
        .into_iter()
        .filter(|&invite| store.policy.invite_state(invite) == InviteState::Closed)
        .map(Order::RevokeInvite)
        .collect();
    orders::issue(cx, store, [Order::Dismiss(admin)].into_iter().chain(closed))
}
