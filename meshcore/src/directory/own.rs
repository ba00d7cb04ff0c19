//! The records that this host publishes. Its profile is published at each start, and again when a
//! newer version appears or another member takes its address.
//!
//! Only a holder of our key can sign a newer version. That is usually an earlier run of this host,
//! since versions are not stored. But a profile that says that it replaces the present run was
//! signed since we started, and so by a clone.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Store;
use super::registry::Claims;
use crate::base::time::seconds;
use crate::shared::context::Context;
use crate::wire::{self, Order, Profile, ProfileExtension, Record, RecordKey};
use crate::{Event, Instant};

/// Clones replace each other's profiles at this pace, which keeps both warned without flooding the
/// directory.
const CLONE_PACE: Duration = seconds(10);
const CLONE_MEMORY: Duration = seconds(30);

/// A node that has known other members for this long is no newcomer.
const SETTLING: Duration = seconds(4);

pub(super) struct OwnRecords {
    /// When we stop being a newcomer, once we have met anyone.
    settled_at: Option<Instant>,
    ipv4_attempt: u8,
    /// What our other slots should hold.
    wanted: BTreeMap<u8, Vec<u8>>,
    cloned_until: Option<Instant>,
    answer_at: Option<Instant>,
}

/// The version and content of the profile that the directory holds for our key.
fn listed(cx: &Context, store: &Store) -> Option<(u32, Profile)> {
    let record = store.record(RecordKey {
        author: cx.me,
        slot: Profile::SLOT,
    })?;
    Some((record.version, wire::decode(&record.body).ok()?))
}

/// Returns the attempt at an IPv4 address that no stronger claim stands against.
/// `had_first` adds to what the last profile said of the name and of the address.
fn publish(cx: &mut Context, store: &mut Store, least_attempt: u8, had_first: Claims) -> u8 {
    let listed = listed(cx, store);
    let first = listed
        .as_ref()
        .map_or(0, |(_, profile)| profile.ipv4_attempt)
        .max(least_attempt);
    let is_ours = |&attempt: &u8| {
        had_first.address
            || store
                .owner(cx.membership.network.ipv4(cx.me, attempt).into())
                .is_none_or(|owner| owner == cx.me)
    };
    let ipv4_attempt = (first..=u8::MAX).find(is_ours).unwrap_or(u8::MAX);
    let replaces = listed.as_ref().map(|(_, profile)| profile.boot);
    let before = listed.as_ref().map(|(_, profile)| profile);
    let had_name_first = had_first.name
        || before
            .is_some_and(|profile| profile.had_name_first && profile.name == cx.membership.name);
    let had_address_first = had_first.address
        || before.is_some_and(|profile| {
            profile.had_address_first && profile.ipv4_attempt == ipv4_attempt
        });
    let name = cx.membership.name.clone();
    let profile = Profile {
        name,
        ipv4_attempt,
        boot: cx.boot,
        replaces,
        had_name_first,
        had_address_first,
    };
    let version = listed.map_or(0, |(version, _)| version.saturating_add(1));
    let appointment = Order::Appoint(cx.membership.certificate.key).sign(&cx.membership);
    let extension = ProfileExtension::new(appointment);
    cx.profile = Record::sign(
        &cx.membership,
        Profile::SLOT,
        version,
        wire::encode(&(profile, extension)),
    );
    if let Err(reason) = store.insert(cx, cx.profile.clone()) {
        cx.count_drop(reason);
    }
    ipv4_attempt
}

impl OwnRecords {
    pub fn start(cx: &mut Context, store: &mut Store) -> Self {
        let ipv4_attempt = publish(cx, store, 0, Claims::NONE);
        Self {
            ipv4_attempt,
            settled_at: (store.members().len() > 1).then_some(cx.now),
            wanted: BTreeMap::new(),
            cloned_until: None,
            answer_at: None,
        }
    }

    pub fn is_cloned(&self) -> bool {
        self.cloned_until.is_some()
    }

    /// Keeps `body` in one of our slots from now on. Whether the store changed.
    pub fn keep(&mut self, cx: &mut Context, store: &mut Store, slot: u8, body: Vec<u8>) -> bool {
        self.wanted.insert(slot, body);
        self.fill_slots(cx, store)
    }

    fn fill_slots(&self, cx: &mut Context, store: &mut Store) -> bool {
        let before = store.digest();
        // Clones would replace each other's records for ever.
        for (&slot, body) in self.wanted.iter().filter(|_| !self.is_cloned()) {
            let listed = store.record(RecordKey {
                author: cx.me,
                slot,
            });
            if listed.map_or(&[][..], |record| &record.body) != body {
                let version = listed.map_or(0, |record| record.version.saturating_add(1));
                if let Err(reason) = store.insert(
                    cx,
                    Record::sign(&cx.membership, slot, version, body.clone()),
                ) {
                    cx.count_drop(reason);
                }
            }
        }
        store.digest() != before
    }

    /// Call after every change to the store, with whether we `held` our name and our address before
    /// it.
    pub fn reassert(&mut self, cx: &mut Context, store: &mut Store, held: Claims) {
        let is_settled = *self.settled_at.get_or_insert(cx.now + SETTLING) <= cx.now;
        self.fill_slots(cx, store);
        let Some((_, listed)) = listed(cx, store) else {
            return;
        };
        if listed.boot == cx.boot {
            let holds = store.registry.holds(cx.me);
            let had_first = Claims {
                name: held.name && !holds.name && !listed.had_name_first,
                address: held.address && !holds.address && !listed.had_address_first,
            };
            if is_settled && had_first != Claims::NONE {
                self.republish(cx, store, had_first);
            }
            let address = cx.membership.network.ipv4(cx.me, self.ipv4_attempt);
            if store.owner(address.into()) != Some(cx.me) && self.ipv4_attempt < u8::MAX {
                self.republish(cx, store, Claims::NONE);
            }
        } else if self.answer_at.is_none() {
            let was_cloned = self.is_cloned();
            if listed.replaces == Some(cx.boot) {
                self.cloned_until = Some(cx.now + CLONE_MEMORY);
                if !was_cloned {
                    cx.emit(Event::Cloned(true));
                }
            }
            if was_cloned {
                self.answer_at = Some(cx.now + CLONE_PACE);
            } else {
                self.republish(cx, store, Claims::NONE);
            }
        }
    }

    pub fn republish(&mut self, cx: &mut Context, store: &mut Store, had_first: Claims) {
        let before = self.ipv4_attempt;
        self.ipv4_attempt = publish(cx, store, before, had_first);
        if self.ipv4_attempt != before {
            cx.emit(Event::Renumbered(
                cx.membership.network.ipv4(cx.me, self.ipv4_attempt),
            ));
        }
    }

    pub fn deadline(&self) -> Instant {
        crate::base::time::earliest(self.cloned_until.into_iter().chain(self.answer_at))
    }

    /// Whether the store changed.
    pub fn handle_timeout(&mut self, cx: &mut Context, store: &mut Store) -> bool {
        if self
            .cloned_until
            .take_if(|until| *until <= cx.now)
            .is_some()
        {
            cx.emit(Event::Cloned(false));
        }
        let is_due = self.answer_at.take_if(|at| *at <= cx.now).is_some();
        if is_due {
            self.republish(cx, store, Claims::NONE);
        }
        is_due
    }
}
