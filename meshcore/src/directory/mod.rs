//! The member directory: a small set of signed records that every node holds in full.

mod own;
mod store;
mod sync;

pub use store::Member;
pub(crate) use store::Store;

use std::sync::Arc;

use self::own::Own;
use self::sync::Sync;
use crate::context::Context;
use crate::link::{Links, Neighbor};
use crate::wire::{DirectoryMessage, Record};
use crate::{Event, Instant};

pub(crate) struct Directory {
    /// Shared only between simulated nodes.
    pub store: Arc<Store>,
    own: Own,
    sync: Sync,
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
        let own = Own::start(cx, &mut store);
        cx.emit(Event::DirectoryChanged);
        Self { store: Arc::new(store), own, sync: Sync::default(), grown_at: cx.now }
    }

    pub fn is_cloned(&self) -> bool {
        self.own.is_cloned()
    }

    pub fn learn(&mut self, cx: &mut Context, links: &mut Links, record: Record) {
        let members = self.store.members().len();
        if self.store.stamp(record.key(&cx.membership.network)) >= Some(record.stamp()) {
            return;
        }
        match Arc::make_mut(&mut self.store).insert(cx, record) {
            Ok(true) => {
                if self.store.members().len() > members {
                    self.grown_at = cx.now;
                }
                self.own.defend(cx, Arc::make_mut(&mut self.store));
                self.changed(cx, links);
            }
            Ok(false) => {}
            Err(reason) => cx.count_drop(reason),
        }
    }

    pub fn publish(&mut self, cx: &mut Context, links: &mut Links, slot: u8, body: Vec<u8>) {
        if self.own.keep(cx, Arc::make_mut(&mut self.store), slot, body) {
            self.changed(cx, links);
        }
    }

    fn changed(&mut self, cx: &mut Context, links: &mut Links) {
        links.directory_digest = self.store.digest();
        self.sync.announce_soon(cx, links);
    }

    pub fn on_neighbor_up(&mut self, cx: &mut Context, links: &mut Links, neighbor: Neighbor, profile: Option<Record>) {
        // A neighbour shows no profile where its directory is the same as ours.
        if let Some(profile) = profile {
            self.learn(cx, links, profile);
            self.sync.greet(cx, links, &self.store, neighbor);
        }
    }

    pub fn on_neighbor_down(&mut self, neighbor: Neighbor) {
        self.sync.forget(neighbor);
    }

    pub fn on_message(&mut self, cx: &mut Context, links: &mut Links, from: Neighbor, message: DirectoryMessage) {
        if let Some(record) = self.sync.on_message(cx, links, &self.store, from, message) {
            self.learn(cx, links, record);
        }
    }

    pub fn deadline(&self) -> Instant {
        self.sync.deadline().min(self.own.deadline())
    }

    pub fn handle_timeout(&mut self, cx: &mut Context, links: &mut Links) {
        if self.own.deadline() <= cx.now && self.own.handle_timeout(cx, Arc::make_mut(&mut self.store)) {
            self.changed(cx, links);
        }
        self.sync.handle_timeout(cx, links, &self.store);
    }
}
