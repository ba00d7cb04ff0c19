//! Sealing orders and putting them into the directory, and the orders that an admin's node gives by
//! itself.

use std::collections::BTreeSet;

use super::policy::inviter_of;
use super::store::Issuer;
use super::{InviteState, Refusal, Store};
use crate::identity::{NodeId, PublicKey};
use crate::limits;
use crate::shared::context::Context;
use crate::wire::{AdminRecord, Order, Seal};

/// What fits in one record.
const KEPT_PER_ORDER: usize = 60;
/// The places for admin records that confirmations leave free, and that closures of one-host
/// invites leave free. The last places are for commands.
const LEFT_BY_CONFIRMATIONS: usize = limits::ADMIN_RECORDS / 4;
const LEFT_BY_CLOSURES: usize = limits::ADMIN_RECORDS / 16;

/// The seal that this host has as an admin, if it is one.
fn admin_seal(cx: &Context, store: &Store) -> Option<Seal> {
    let key = cx.membership.certificate.key;
    let appointment = store
        .policy
        .is_admin(key)
        .then(|| AdminRecord::appointment(store.records(), key));
    appointment.flatten().map(Seal::Admin)
}

/// The strongest seal that this host can put on `order`.
pub(super) fn seal(cx: &Context, store: &Store, order: Order) -> Result<AdminRecord, Refusal> {
    let seal = order.seal(&cx.membership).or_else(|| admin_seal(cx, store));
    Ok(AdminRecord {
        order,
        seal: seal.ok_or(Refusal::NotAdmin)?,
    })
}

fn insert(cx: &Context, store: &mut Store, admin_record: &AdminRecord) -> Result<(), Refusal> {
    let inserted = store.insert(cx, admin_record.sign(&cx.membership));
    inserted.map(drop).map_err(|_| Refusal::Full)
}

pub(super) fn issue(
    cx: &Context,
    store: &mut Store,
    orders: impl IntoIterator<Item = Order>,
) -> Result<(), Refusal> {
    orders.into_iter().try_for_each(|order| {
        let admin_record = seal(cx, store, order)?;
        insert(cx, store, &admin_record)
    })
}

fn users(store: &Store, invite: PublicKey) -> Vec<NodeId> {
    let users = store
        .members()
        .values()
        .filter(|member| member.invite == invite);
    users.map(|member| member.id).collect()
}

/// The orders that close `invite`, and keep its present users and the `absent` ones.
pub(super) fn closure(
    store: &Store,
    invite: PublicKey,
    mut absent: BTreeSet<NodeId>,
) -> Vec<Order> {
    absent.extend(users(store, invite));
    let kept = Vec::from_iter(absent);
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

/// Closes `invite`. The authority's seal would keep the users of an admin's invite after that
/// admin's dismissal, so the authority closes such an invite with the seal of an admin.
pub(super) fn close(
    cx: &Context,
    store: &mut Store,
    invite: PublicKey,
    absent: BTreeSet<NodeId>,
) -> Result<(), Refusal> {
    let orders = closure(store, invite, absent);
    let is_by_admin = |user: &NodeId| store.certificate(*user).and_then(inviter_of).is_some();
    match admin_seal(cx, store).filter(|_| users(store, invite).iter().any(is_by_admin)) {
        Some(seal) => orders
            .into_iter()
            .try_for_each(|order| insert(cx, store, &AdminRecord { order, seal })),
        None => issue(cx, store, orders),
    }
}

/// Makes a host that holds the authority's key an admin, which puts it beyond other admins' reach.
pub(super) fn appoint_self(cx: &Context, store: &mut Store) {
    if cx.membership.authority_secret.is_some() {
        // If the table is full, our profile still shows the appointment.
        issue(cx, store, [Order::Appoint(cx.membership.certificate.key)]).ok();
    }
}

fn room(cx: &Context, store: &Store) -> usize {
    store.room_for(match cx.membership.authority_secret {
        Some(_) => Issuer::Authority,
        None => Issuer::Admin(cx.membership.certificate.key),
    })
}

/// Issues as many of these confirmations as there is room for.
pub(super) fn confirm(cx: &Context, store: &mut Store, orders: Vec<Order>) {
    let room = room(cx, store).saturating_sub(LEFT_BY_CONFIRMATIONS);
    issue(cx, store, orders.into_iter().take(room)).ok();
}

/// Closes the invites for one host that have been used, and confirms who holds what.
pub(super) fn review_members(cx: &Context, store: &mut Store) {
    if store.members().len() < 2 {
        return;
    }
    let grants = store
        .members()
        .keys()
        .filter_map(|&id| Some(&store.certificate(id)?.grant));
    let used: BTreeSet<PublicKey> = grants
        .filter(|grant| store.policy.invite_state(grant.invite_key) == InviteState::Open)
        .filter(|grant| grant.read_terms().is_some_and(|terms| terms.host.is_some()))
        .map(|grant| grant.invite_key)
        .collect();
    for invite in used {
        if room(cx, store) > LEFT_BY_CLOSURES {
            close(cx, store, invite, BTreeSet::new()).ok();
        }
    }
    let orders = store.policy.confirmations.orders_for(store.holdings());
    confirm(cx, store, orders);
}
