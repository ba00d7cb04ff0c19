//! What sits on the simulated radio: a full node, or a reference protocol's router as its paper ran
//! it.

mod full;
mod reference;

pub(super) use self::full::FullNode;
pub(super) use self::reference::{ReferenceNode, ReferencePayload};

use std::net::Ipv6Addr;

use super::Driver;
use super::air::{Counts, Frame};
use crate::{Dbm, Instant, Node};

/// The LLC header of every frame.
const LLC: usize = 8;

#[derive(Clone, Copy)]
pub(super) enum Target {
    Station(usize),
    /// The same by TCP.
    Transfer(usize),
    Group(u8),
    /// An address that no member has.
    Nobody(u32),
}

/// Running totals.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub requests: u64,
    pub failovers: u64,
    pub path_switches: u64,
    /// Frames that carried none of a flow's bytes.
    pub control_frames: u64,
    pub control_bytes: u64,
}

impl Tally {
    fn add_control(&mut self, frame_len: usize) {
        self.control_frames += 1;
        self.control_bytes += frame_len as u64;
    }
}

/// The sizes of a station's tables.
#[derive(Clone, Copy, Default)]
pub(super) struct State {
    pub links: usize,
    pub routes: usize,
    pub members: usize,
}

pub(super) trait Station {
    type Payload: Clone;
    /// Whether the radio tells it of failed frames.
    const FEEDBACK: bool;

    /// What another network's frames carry, if this kind of station can be tried beside one.
    fn foreign_payload() -> Option<Self::Payload> {
        None
    }

    /// Sends `bytes` of data marked with `tag`.
    fn originate(&mut self, now: Instant, to: Target, bytes: usize, tag: u32);
    fn join(&mut self, _now: Instant, _group: u8) {}
    fn receive(&mut self, now: Instant, from: usize, payload: Self::Payload);
    /// The radio keeps each sender's last signal, and the host reads them once a second, as the
    /// daemon does.
    fn hear(&mut self, _from: usize, _signal: Dbm) {}
    fn read_driver(
        &mut self,
        _now: Instant,
        _driver: Driver,
        _counts: &dyn Fn(usize) -> Option<Counts>,
    ) {
    }
    fn on_failure(&mut self, _now: Instant, _to: usize, _payloads: Vec<Self::Payload>) {}
    fn handle_timeout(&mut self, now: Instant);
    fn deadline(&self) -> Instant;
    /// Hands out its frames, and the tags of the data that has reached it.
    fn drain(
        &mut self,
        now: Instant,
        frames: &mut Vec<Frame<Self::Payload>>,
        arrived: &mut Vec<u32>,
    );
    fn tally(&self) -> Tally;
    fn state(&self) -> State;
    fn node(&self) -> Option<&Node> {
        None
    }
}

pub(super) fn link_local(station: usize) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xfe80 << 112 | station as u128)
}
