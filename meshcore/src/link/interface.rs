//! One interface: its channel, when its next beacon is due, and the key for its broadcasts.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::Endpoint;
use super::channel::{Channel, Need};
use super::frame::seal_whole;
use super::scheduler::Scheduler;
use crate::crypto::Sealer;
use crate::identity::Secret;
use crate::shared::context::Context;
use crate::tuning::channel::{BEACONS_PER_TIMING, TIMING_LEN};
use crate::tuning::neighbor::*;
use crate::wire::{self, KeyIndex, Kind, LinkMessage, MacAddress, Message};
use crate::{Cipher, Instant};

/// Chosen by the driver; the daemon uses the kernel's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct InterfaceId(pub u32);

impl InterfaceId {
    /// Stands for the routed network, in which there is no broadcast and addresses change. Its
    /// address is unspecified.
    pub const DISTANT: Self = Self(u32::MAX);
}

/// A broadcast link that is ready for use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    /// The driver's number for it.
    pub id: InterfaceId,
    /// The source address of our datagrams.
    pub address: Ipv6Addr,
    /// The largest IPv6 packet that it carries.
    pub mtu: usize,
    /// Its hardware address, if it has one.
    pub mac: Option<MacAddress>,
}

impl Interface {
    pub(super) fn max_datagram(&self) -> u16 {
        self.mtu
            .saturating_sub(wire::UNDERLAY_OVERHEAD)
            .clamp(wire::MIN_DATAGRAM, wire::MAX_DATAGRAM) as u16
    }
}

/// Broadcasts use ChaCha20, because not every neighbour has AES in hardware.
pub(super) const BROADCAST_CIPHER: Cipher = Cipher::ChaCha20Poly1305;

pub(super) struct BroadcastKey {
    pub index: KeyIndex,
    secret: Secret,
    pub sealer: Sealer,
}

impl BroadcastKey {
    fn generate(cx: &mut Context, index: KeyIndex) -> Self {
        let secret = Secret::generate(&mut cx.random);
        Self {
            index,
            sealer: Sealer::new(BROADCAST_CIPHER, &secret.0),
            secret,
        }
    }

    fn message(&self) -> Message {
        let index = self.index;
        let key = self.secret.clone();
        let counter = self.sealer.counter();
        Message::Link(LinkMessage::BroadcastKey {
            index,
            key,
            counter,
        })
    }
}

pub(crate) struct InterfaceState {
    pub interface: Interface,
    pub(super) key: BroadcastKey,
    pub(super) channel: Channel,
    pub(super) scheduler: Scheduler,
    /// The air of our broadcasts since a probe last showed the wait behind them.
    pub untimed: Duration,
    next_key: Option<BroadcastKey>,
    last_index: KeyIndex,
    /// When to announce `next_key`, or to switch to it.
    key_step: Instant,
    may_be_jittered: bool,
    beacon_due: Instant,
    /// The pause after the next beacon, unless the channel asks for a shorter one.
    interval: Duration,
    /// The earliest that the next beacon may go, if there is news for it.
    active_due: Instant,
    /// What the last beacon took.
    beacon_airtime: Duration,
    beacons: u16,
}

impl InterfaceState {
    pub fn new(cx: &mut Context, interface: Interface) -> Self {
        let last_index = KeyIndex::generate(&mut cx.random);
        Self {
            interface,
            key: BroadcastKey::generate(cx, last_index),
            last_index,
            channel: Channel::new(cx.now, interface.id == InterfaceId::DISTANT),
            scheduler: Scheduler::default(),
            untimed: Duration::ZERO,
            next_key: None,
            may_be_jittered: true,
            key_step: cx.after_about(cx.config.rekey_after),
            beacon_due: cx.now + cx.random.up_to(FIRST_BEACON_INTERVAL / 4),
            interval: FIRST_BEACON_INTERVAL,
            active_due: Instant::NEVER,
            beacon_airtime: Duration::ZERO,
            beacons: 0,
        }
    }

    pub fn update(&mut self, cx: &mut Context, interface: Interface) {
        if std::mem::replace(&mut self.interface, interface) != interface {
            self.interval = FIRST_BEACON_INTERVAL;
            self.beacon_due = cx.now;
        }
    }

    pub fn everyone(&self, cx: &Context) -> Endpoint {
        Endpoint {
            interface: self.interface.id,
            address: SocketAddr::new(wire::BEACON_GROUP.into(), cx.config.port),
        }
    }

    /// Shortens the beacon interval, as Trickle does, after a link has come or gone. The more
    /// neighbours there are, the less it is shortened.
    pub fn reset_beacon_timer(&mut self, cx: &mut Context) {
        let shortest = RESET_BEACON_INTERVAL
            + self
                .interval
                .mul_f32((2.0 * self.channel.density()).min(1.0));
        if shortest < self.interval {
            self.interval = shortest;
            self.beacon_due = self.beacon_due.min(cx.after_about(shortest));
        }
    }

    /// Triggers an early beacon because there is news. It goes after `wait` if the air budget
    /// covers that, and otherwise at the interval for beacons that carry routes.
    pub fn trigger_beacon(&mut self, cx: &mut Context, wait: Duration) {
        let soon = cx.now + wait + cx.random.up_to(FIRST_BEACON_INTERVAL);
        if soon + FIRST_BEACON_INTERVAL < self.active_due.min(self.beacon_due)
            && self
                .channel
                .try_spend(cx.now, self.beacon_airtime, Need::Optional)
        {
            self.active_due = soon;
        }
        self.beacon_due = self.beacon_due.min(self.active_due.max(soon));
    }

    /// The usual pause between beacons here.
    pub fn beacon_interval(&self) -> Duration {
        self.interval / 2
    }

    /// This wraps, like the number in a hello.
    pub fn beacons_sent(&self) -> u16 {
        self.beacons
    }

    pub fn is_beacon_due(&self, now: Instant) -> bool {
        self.beacon_due <= now
    }

    /// Notes a beacon of `len` bytes as sent. Returns its number, and the longest pause that may
    /// follow it.
    pub fn take_beacon(
        &mut self,
        cx: &mut Context,
        links: usize,
        len: usize,
        active: bool,
    ) -> (u16, Duration) {
        let interval = |active| {
            self.channel
                .beacon_interval(cx.config.beacon_interval, links, len, active)
        };
        let longest = interval(active);
        let when_active = interval(true);
        let is_alone = links == 0 && self.channel.density() == 0.0;
        self.interval = self.interval.min(if is_alone {
            LONE_BEACON_INTERVAL.min(longest)
        } else {
            longest
        });
        self.beacon_due = cx.after_about(self.interval);
        self.active_due = if active {
            self.beacon_due
        } else {
            cx.after_about(when_active)
        };
        self.interval *= 2;
        self.beacons = self.beacons.wrapping_add(1);
        self.beacon_airtime = self.channel.broadcast_airtime().of(len);
        self.channel.note_sent(self.beacon_airtime);
        (self.beacons, longest)
    }

    /// The datagram that carries `messages` to every neighbour here.
    pub fn seal_broadcast(&mut self, messages: &[u8]) -> Vec<u8> {
        let mut datagram = Vec::new();
        seal_whole(
            &mut datagram,
            Kind::Broadcast,
            self.key.index,
            &mut self.key.sealer,
            |out| out.extend(messages),
        );
        datagram
    }

    /// A timing pair to follow the beacon just taken, if the channel is to be measured.
    pub fn timing_pair(&mut self, now: Instant) -> Option<[Vec<u8>; 2]> {
        let is_due = self.channel.needs_timing() || self.beacons.is_multiple_of(BEACONS_PER_TIMING);
        let price = self.channel.broadcast_airtime().of(TIMING_LEN) * 2;
        (is_due && self.can_broadcast() && self.channel.try_spend(now, price, Need::Useful)).then(
            || {
                self.channel.note_sent(price);
                [false, true].map(|is_second| {
                    let padding = vec![0; TIMING_LEN - super::flood::BROADCAST_OVERHEAD];
                    self.seal_broadcast(
                        &Message::Link(LinkMessage::Timing { is_second, padding }).emit(),
                    )
                })
            },
        )
    }

    /// What a new neighbour needs to open our broadcasts.
    pub fn key_messages(&self) -> impl Iterator<Item = Message> {
        [&self.key]
            .into_iter()
            .chain(&self.next_key)
            .map(BroadcastKey::message)
    }

    pub fn can_broadcast(&self) -> bool {
        self.interface.id != InterfaceId::DISTANT
    }

    /// Starts on a new key now, in place of any that has been announced.
    pub fn replace_broadcast_key(&mut self, now: Instant) {
        self.next_key = None;
        self.key_step = now;
        self.may_be_jittered = false;
    }

    /// Moves the key's replacement on. A message that comes back is for every neighbour.
    pub fn rotate_key(&mut self, cx: &mut Context) -> Option<Message> {
        if self.key_step <= cx.now && std::mem::take(&mut self.may_be_jittered) {
            self.key_step = cx.now + cx.rekey_jitter();
        }
        if cx.now < self.key_step && (self.next_key.is_some() || !self.key.sealer.is_worn()) {
            return None;
        }
        if let Some(next) = self.next_key.take() {
            self.key = next;
            self.key_step = cx.after_about(cx.config.rekey_after);
            self.may_be_jittered = true;
            return None;
        }
        self.key_step = cx.now + BROADCAST_KEY_NOTICE;
        self.may_be_jittered = false;
        self.last_index = self.last_index.next();
        Some(
            self.next_key
                .insert(BroadcastKey::generate(cx, self.last_index))
                .message(),
        )
    }

    pub fn deadline(&self) -> Instant {
        self.beacon_due.min(self.key_step)
    }
}
