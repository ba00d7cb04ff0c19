//! Hosts that are kept out only because their invite is closed.
//!
//! Such a host has no link, so it cannot speak for itself. Each member lists those that it has
//! refused lately, and an admin may then admit them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Revocation, Store};
use crate::base::time::{earliest, seconds};
use crate::identity::{Name, NodeId, PublicKey};
use crate::shared::context::Context;
use crate::wire::{self, Profile, Record};
use crate::{Instant, limits};

pub(super) const WAITING_SLOT: u8 = 15;
/// Several times the longest pause between a refused host's handshakes.
const MEMORY: Duration = seconds(300);
/// The least time between changes of our list, since whoever holds the invite can make new keys.
const PACE: Duration = seconds(5);

/// A host that has tried to link with a closed invite. Whoever holds that invite can choose the
/// name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WaitingHost {
    /// Its id.
    pub id: NodeId,
    /// The name that it asks for.
    pub name: Name,
    /// The key of its invite.
    pub invite: PublicKey,
}

/// The hosts that we have refused, each with the last time, in the order in which they came.
#[derive(Default)]
pub(super) struct Refused {
    hosts: Vec<(WaitingHost, Instant)>,
    has_changed: bool,
    next_change: Instant,
}

impl Refused {
    pub fn note(&mut self, cx: &Context, store: &Store, record: &Record) {
        let network = &cx.membership.network;
        let id = network.node_id(&record.certificate.key);
        if let Some((_, at)) = self.hosts.iter_mut().find(|(host, _)| host.id == id) {
            *at = cx.now;
        } else if store.policy.revocation(id, &record.certificate) == Some(Revocation::InviteClosed)
            && record.slot == Profile::SLOT
            && record.is_valid(network)
            && let Ok(Profile { name, .. }) = wire::decode(&record.body)
        {
            let invite = record.certificate.grant.invite_key;
            self.hosts.push((WaitingHost { id, name, invite }, cx.now));
            self.has_changed = true;
            while self.body().len() > limits::RECORD_BODY {
                self.hosts.remove(0);
            }
        }
    }

    fn body(&self) -> Vec<u8> {
        let hosts = Vec::from_iter(self.hosts.iter().map(|(host, _)| host));
        if hosts.is_empty() {
            Vec::new()
        } else {
            wire::encode(&hosts)
        }
    }

    pub fn deadline(&self) -> Instant {
        let expiries = self.hosts.iter().map(|&(_, at)| at + MEMORY);
        earliest(expiries.chain(self.has_changed.then_some(self.next_change)))
    }

    /// What to publish, if it is time to.
    pub fn handle_timeout(&mut self, now: Instant) -> Option<Vec<u8>> {
        (self.deadline() <= now).then(|| {
            self.hosts.retain(|&(_, at)| now - at < MEMORY);
            self.has_changed = false;
            self.next_change = now + PACE;
            self.body()
        })
    }
}

impl Store {
    /// The hosts that wait, each with a member that has refused it.
    pub fn waiting(&self) -> impl Iterator<Item = (WaitingHost, NodeId)> {
        let listed_by = |&author: &NodeId| {
            let record = self.record(wire::RecordKey {
                author,
                slot: WAITING_SLOT,
            });
            let hosts =
                record.and_then(|record| wire::decode::<Vec<WaitingHost>>(&record.body).ok());
            hosts.into_iter().flatten().map(move |host| (host, author))
        };
        (self.members().keys().flat_map(listed_by)).filter(|(host, _)| {
            !self.members().contains_key(&host.id) && self.policy.shuts_out(host.id, host.invite)
        })
    }
}
