//! A link with a cache of its deadline and backlog. Most links of a node with many neighbours are
//! idle most of the time, and polling each of them after every datagram would cost more than the
//! datagram.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::interface::InterfaceState;
use super::peer::Link;
use super::{InterfaceId, Transmit};
use crate::Instant;
use crate::shared::context::Context;

pub(super) struct CachedLink {
    link: Box<Link>,
    /// Its deadline and backlog, if it had nothing to send and has not been touched since.
    idle: Option<Idle>,
}

#[derive(Clone, Copy)]
struct Idle {
    deadline: Instant,
    backlog: usize,
    air_in_flight: Duration,
}

impl CachedLink {
    pub fn new(link: Link) -> Self {
        Self {
            link: Box::new(link),
            idle: None,
        }
    }

    pub fn deadline(&self) -> Instant {
        self.idle
            .map_or_else(|| self.link.deadline(), |idle| idle.deadline)
    }

    pub fn backlog(&self) -> usize {
        self.idle
            .map_or_else(|| self.link.backlog(), |idle| idle.backlog)
    }

    pub fn air_in_flight(&self) -> Duration {
        self.idle
            .map_or_else(|| self.link.air_in_flight(), |idle| idle.air_in_flight)
    }

    pub fn may_transmit(&self, now: Instant) -> bool {
        self.idle.is_none_or(|idle| idle.deadline <= now)
    }

    pub fn poll_transmit(
        &mut self,
        cx: &mut Context,
        interfaces: &mut BTreeMap<InterfaceId, InterfaceState>,
        out: &mut Vec<u8>,
    ) -> Option<Transmit> {
        let transmit =
            self.link
                .poll_transmit(cx, interfaces.get_mut(&self.link.id.interface)?, out);
        // A link that the scheduler holds back may go on after an acknowledgement on any other.
        let is_idle = transmit.is_none()
            && self.link.queue.is_empty()
            && self.link.sender.prepared().is_none();
        self.idle = is_idle.then(|| Idle {
            deadline: self.link.deadline(),
            backlog: self.link.backlog(),
            air_in_flight: self.link.air_in_flight(),
        });
        transmit
    }
}

impl Deref for CachedLink {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.link
    }
}

impl DerefMut for CachedLink {
    fn deref_mut(&mut self) -> &mut Link {
        self.idle = None;
        &mut self.link
    }
}
