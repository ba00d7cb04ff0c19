//! The member directory: a small set of signed records that every node holds in full.

mod admin;
mod admission;
mod confirmations;
mod devices;
mod dismissal;
mod offers;
mod orders;
mod own;
mod policy;
mod registry;
mod store;
mod sync;
mod waiting;

pub use admin::{Command, Refusal};
pub(crate) use admin::{execute_all, is_admin};
pub(crate) use devices::DEVICES_SLOT;
pub use devices::Device;
pub use offers::Offer;
pub(crate) use offers::{OFFERS_SLOT, approval_subject, encode_offers};
pub use policy::{InviteState, MembershipPolicy, Revocation};
pub use registry::{Clash, Contested, Member};
pub(crate) use store::Store;
pub use waiting::WaitingHost;

use std::sync::Arc;

use self::own::OwnRecords;
use self::sync::Sync;
use self::waiting::{Refused, WAITING_SLOT};
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::wire::{AdminRecord, DirectoryMessage, Order, Record};
use crate::{DropReason, Event, Instant};

/// Members that an admin learns of within this time share one order.
const CONFIRM_DELAY: std::time::Duration = crate::base::time::seconds(2);

pub(crate) struct Directory {
    /// Shared only between simulated nodes.
    pub store: Arc<Store>,
    own: OwnRecords,
    sync: Sync,
    refused: Refused,
    confirm_at: Option<Instant>,
    /// When we last learned of a member, or started.
    pub grown_at: Instant,
}

impl Directory {
    /// `saved` records are checked like any others.
    pub fn new(cx: &mut Context, saved: Vec<Record>) -> Self {
        let mut store = Store::new(&cx.membership.network);
        for record in saved {
            if let Err(reason) = store.insert(cx, record) {
                cx.count_drop(reason);
            }
        }
        orders::appoint_self(cx, &mut store);
        let mut own = OwnRecords::start(cx, &mut store);
        own.keep(cx, &mut store, WAITING_SLOT, Vec::new());
        cx.emit(Event::DirectoryChanged);
        Self {
            store: Arc::new(store),
            own,
            sync: Sync::default(),
            refused: Refused::default(),
            confirm_at: None,
            grown_at: cx.now,
        }
    }

    pub fn is_cloned(&self) -> bool {
        self.own.is_cloned()
    }

    pub fn learn(&mut self, cx: &mut Context, links: &mut Links, record: Record) {
        let (key, stamp) = (record.key(&cx.membership.network), record.stamp());
        if self.store.stamp(key) >= Some(stamp) {
            return;
        }
        if let Some(appointment) = self.store.new_appointment(cx, &record) {
            self.learn(cx, links, appointment.sign(&cx.membership));
        }
        let members = self.store.members().len();
        let is_void = self.store.is_void(cx, key, &record);
        let held = self.store.registry.holds(cx.me);
        let changes_policy = AdminRecord::read(&record)
            .is_some_and(|admin_record| !matches!(admin_record.order, Order::Confirm(_)));
        match Arc::make_mut(&mut self.store).insert(cx, record) {
            Ok(true) => {
                if changes_policy {
                    self.sync.on_policy_changed(cx.now);
                    cx.emit(Event::Decreed);
                }
                if is_admin(cx, &self.store) {
                    self.confirm_at.get_or_insert(cx.now + CONFIRM_DELAY);
                }
                if self.store.members().len() > members {
                    self.grown_at = cx.now;
                }
                self.own.reassert(cx, Arc::make_mut(&mut self.store), held);
                self.sync.announce_soon(cx, links);
            }
            Ok(false) => {}
            Err(reason) => {
                if is_void || reason == DropReason::TableFull {
                    self.sync.refuse(cx.now, key, stamp);
                }
                cx.count_drop(reason);
            }
        }
    }

    pub fn publish(&mut self, cx: &mut Context, links: &mut Links, slot: u8, body: Vec<u8>) {
        if self
            .own
            .keep(cx, Arc::make_mut(&mut self.store), slot, body)
        {
            self.sync.announce_soon(cx, links);
        }
    }

    pub fn republish_profile(&mut self, cx: &mut Context, links: &mut Links) {
        (self.own).republish(cx, Arc::make_mut(&mut self.store), registry::Claims::NONE);
        if is_admin(cx, &self.store) {
            self.confirm_at.get_or_insert(cx.now + CONFIRM_DELAY);
        }
        self.sync.announce_soon(cx, links);
    }

    pub fn execute(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        commands: &[Command],
    ) -> Result<(), Refusal> {
        self.store = Arc::new(admin::execute_all(cx, &self.store, commands)?);
        cx.emit(Event::Decreed);
        self.confirm_at.get_or_insert(cx.now + CONFIRM_DELAY);
        self.sync.on_policy_changed(cx.now);
        self.sync.announce_soon(cx, links);
        Ok(())
    }

    pub fn on_neighbor_up(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        neighbor: Neighbor,
        profile: Option<Record>,
    ) {
        // A neighbour shows no profile if it has the same directory, or if its link was only
        // dormant. If we could already reach it through another neighbour, that one will bring any
        // news.
        let has_shown_profile = profile.is_some();
        if let Some(profile) = profile {
            self.learn(cx, links, profile);
        }
        if has_shown_profile || !links.table.is_dense() {
            self.sync.greet(cx, links, &self.store, neighbor);
        }
    }

    /// Call with the profile of a host that was not admitted to a link.
    pub fn on_refused(&mut self, cx: &Context, profile: &Record) {
        self.refused.note(cx, &self.store, profile);
    }

    pub fn on_neighbor_down(&mut self, neighbor: Neighbor) {
        self.sync.forget(neighbor);
    }

    pub fn on_message(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        message: DirectoryMessage,
    ) {
        if let Some(record) = self.sync.on_message(cx, links, &self.store, from, message) {
            self.learn(cx, links, record);
        }
    }

    pub fn deadline(&self) -> Instant {
        self.sync
            .deadline()
            .min(self.own.deadline())
            .min(self.refused.deadline())
            .min(self.confirm_at.unwrap_or(Instant::NEVER))
    }

    pub fn handle_timeout(&mut self, cx: &mut Context, links: &mut Links) {
        if self.own.deadline() <= cx.now
            && self.own.handle_timeout(cx, Arc::make_mut(&mut self.store))
        {
            self.sync.announce_soon(cx, links);
        }
        if let Some(waiting) = self.refused.handle_timeout(cx.now) {
            self.publish(cx, links, WAITING_SLOT, waiting);
        }
        if self.confirm_at.take_if(|at| *at <= cx.now).is_some() {
            let before = self.store.digest();
            orders::review_members(cx, Arc::make_mut(&mut self.store));
            if before != self.store.digest() {
                self.sync.announce_soon(cx, links);
            }
        }
        self.sync.handle_timeout(cx, links, &self.store);
    }
}
