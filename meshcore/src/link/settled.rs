//! A link, and what it last answered when asked for work. Most links of a crowded node are idle most of the time, and
//! asking each of them after every datagram would cost more than the datagram.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use super::peer::Link;
use super::port::Port;
use super::{InterfaceId, MarkedTransmit};
use crate::Instant;
use crate::context::Context;

pub(super) struct Settled {
    link: Box<Link>,
    /// Its deadline and backlog, if it had nothing to send and has not been touched since.
    rest: Option<(Instant, usize)>,
}

impl Settled {
    pub fn new(link: Link) -> Self {
        Self { link: Box::new(link), rest: None }
    }

    pub fn deadline(&self) -> Instant {
        self.rest.map_or_else(|| self.link.deadline(), |(deadline, _)| deadline)
    }

    pub fn backlog(&self) -> usize {
        self.rest.map_or_else(|| self.link.backlog(), |(_, backlog)| backlog)
    }

    pub fn poll_transmit(
        &mut self,
        cx: &mut Context,
        ports: &mut BTreeMap<InterfaceId, Port>,
        out: &mut Vec<u8>,
    ) -> Option<MarkedTransmit> {
        if self.rest.is_some_and(|(deadline, _)| deadline > cx.now) {
            return None;
        }
        let transmit = self.link.poll_transmit(cx, &mut ports.get_mut(&self.link.id.interface)?.channel, out);
        self.rest = transmit.is_none().then(|| (self.link.deadline(), self.link.backlog()));
        transmit
    }
}

impl Deref for Settled {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.link
    }
}

impl DerefMut for Settled {
    fn deref_mut(&mut self) -> &mut Link {
        self.rest = None;
        &mut self.link
    }
}
