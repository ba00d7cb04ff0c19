//! The state that all layers share: the time, this host's identity and settings, and the counters.

use std::collections::VecDeque;

use crate::base::buffer::Pool;
use crate::identity::{Membership, NodeId};
use crate::shared::budget::Budget;
use crate::wire::{BootId, Profile, Record};
use crate::{Config, Counters, DropReason, Event, Instant, Random, limits};

/// A failover: packets for `destination` were taken off the link to `left`, which had been silent
/// from `since`.
#[derive(Clone, Copy)]
pub(crate) struct Failover {
    pub left: NodeId,
    pub destination: NodeId,
    pub since: Instant,
    pub at: Instant,
}

pub(crate) struct Context {
    pub now: Instant,
    /// When the datagram in hand came, by the kernel's clock, if that is known.
    pub stamp: Option<Instant>,
    pub me: NodeId,
    pub boot: BootId,
    pub membership: Membership,
    /// Our newest record in the directory, which handshakes show.
    pub profile: Record,
    pub config: Config,
    /// This host lists devices, which use uplinks even if it does not.
    pub has_devices: bool,
    pub random: Random,
    pub pool: Pool,
    pub budget: Budget,
    pub counters: Counters,
    pub events: VecDeque<Event>,
    pub failovers: VecDeque<Failover>,
}

impl Context {
    pub fn new(now: Instant, membership: Membership, config: Config, mut random: Random) -> Self {
        Self {
            now,
            stamp: None,
            me: membership.id(),
            boot: BootId(random.bytes()),
            profile: Record::sign(&membership, Profile::SLOT, 0, Vec::new()),
            membership,
            config,
            has_devices: false,
            random,
            pool: Pool::default(),
            budget: Default::default(),
            counters: Counters::default(),
            events: VecDeque::new(),
            failovers: VecDeque::new(),
        }
    }

    pub fn takes_uplinks(&self) -> bool {
        self.config.use_uplink || self.has_devices
    }

    pub fn count_drop(&mut self, reason: DropReason) {
        *self.counters.dropped.entry(reason).or_default() += 1;
    }

    pub fn count_data(&mut self, frames: usize, datagram_len: usize) {
        self.counters.data_frames += frames as u64;
        self.counters.data_bytes += (frames * datagram_len) as u64;
    }

    pub fn discard(&mut self, buffer: Vec<u8>, reason: DropReason) {
        self.pool.recycle(buffer);
        self.count_drop(reason);
    }

    pub fn emit(&mut self, event: Event) {
        if self.events.len() == limits::EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(event);
    }

    /// Records a failover. Further packets taken off the same link in the same silence are not
    /// counted again.
    pub fn note_failover(&mut self, left: NodeId, destination: NodeId, since: Instant) {
        if self
            .failovers
            .iter()
            .all(|failover| (failover.left, failover.since) != (left, since))
        {
            self.failovers
                .drain(..(self.failovers.len() + 1).saturating_sub(limits::FAILOVERS));
            self.failovers.push_back(Failover {
                left,
                destination,
                since,
                at: self.now,
            });
            self.counters.failovers += 1;
        }
    }

    /// A random delay for the rekeying of a link. Without it, hosts that were switched on together
    /// would all rekey together and overload the channel.
    pub fn rekey_jitter(&mut self) -> std::time::Duration {
        self.random
            .up_to(self.budget.spread(self.config.rekey_after * 3 / 2))
    }

    /// A jittered deadline about `span` from now.
    pub fn after_about(&mut self, span: std::time::Duration) -> Instant {
        self.now + self.random.jitter(span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_event_and_failover_make_room() {
        let mut cx = Context::for_test();
        cx.emit(Event::Decreed);
        for _ in 0..limits::EVENTS {
            cx.emit(Event::DirectoryChanged);
        }
        for index in 0..=limits::FAILOVERS as u8 {
            cx.note_failover(NodeId::from_bytes([index; 8]), cx.me, cx.now);
        }
        assert!(cx.events.len() == limits::EVENTS && !cx.events.contains(&Event::Decreed));
        assert_eq!(
            (cx.failovers.len(), cx.failovers[0].left),
            (limits::FAILOVERS, NodeId::from_bytes([1; 8]))
        );
    }
}
