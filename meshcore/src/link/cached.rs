//! A link with a cache of its deadline and backlog. Most links of a node with many neighbours are
//! idle most of the time, and polling each of them after every datagram would cost more than the
//! datagram.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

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

    pub fn poll_transmit(
        &mut self,
        cx: &mut Context,
        interfaces: &mut BTreeMap<InterfaceId, InterfaceState>,
        out: &mut Vec<u8>,
    ) -> Option<Transmit> {
        if self.idle.is_some_and(|idle| idle.deadline > cx.now) {
            return None;
        }
        let transmit = self.link.poll_transmit(
            cx,
            &mut interfaces.get_mut(&self.link.id.interface)?.channel,
            out,
        );
        self.idle = transmit.is_none().then(|| Idle {
            deadline: self.link.deadline(),
            backlog: self.link.backlog(),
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
