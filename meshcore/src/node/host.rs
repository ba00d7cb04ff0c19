//! The edge toward the host: which member an IP packet is for, and whether one that arrives is what it claims.

use std::collections::VecDeque;
use std::time::Duration;

use crate::context::Context;
use crate::directory::{Directory, Store};
use crate::identity::NodeId;
use crate::ip::{self, Summary};
use crate::rate::Limiter;
use crate::session::{Plain, Sessions};
use crate::time::{earliest, millis, seconds};
use crate::{DropReason, Forwarding, Instant, limits, wire};

/// An address that no member has causes no search. Its packet waits this long for news of a member, or longer while the
/// directory is still growing, as it is after a cold start.
const SETTLED_PATIENCE: Duration = millis(800);
const GROWING_PATIENCE: Duration = seconds(4);

#[derive(Default)]
pub(super) struct Host {
    deliveries: VecDeque<Vec<u8>>,
    unaddressed: VecDeque<(Instant, Summary, Vec<u8>)>,
    errors: Limiter,
}

impl Host {
    pub fn poll_delivery(&mut self) -> Option<Vec<u8>> {
        self.deliveries.pop_front()
    }

    pub fn send(&mut self, cx: &mut Context, directory: &Directory, sessions: &mut Sessions, packet: Vec<u8>) {
        let summary = match check_outbound(cx, &directory.store, &packet) {
            Ok(summary) => summary,
            Err(reason) => return cx.discard(packet, reason),
        };
        let Err(packet) = seal(cx, &directory.store, sessions, &summary, packet) else { return };
        if self.unaddressed.len() == limits::AWAITING_DIRECTORY
            && let Some((.., oldest)) = self.unaddressed.pop_front()
        {
            cx.count_drop(DropReason::UnknownAddress);
            self.refuse(cx, oldest);
        }
        let patience = if cx.now - directory.grown_at < GROWING_PATIENCE { GROWING_PATIENCE } else { SETTLED_PATIENCE };
        self.unaddressed.push_back((cx.now + patience, summary, packet));
    }

    /// Call when the directory may have grown.
    pub fn retry(&mut self, cx: &mut Context, store: &Store, sessions: &mut Sessions) {
        for (until, summary, packet) in std::mem::take(&mut self.unaddressed) {
            if let Err(packet) = seal(cx, store, sessions, &summary, packet) {
                self.unaddressed.push_back((until, summary, packet));
            }
        }
    }

    pub fn deliver(&mut self, cx: &mut Context, store: &Store, sender: NodeId, packet: Vec<u8>) {
        match Summary::parse(&packet) {
            Err(reason) => cx.discard(packet, reason),
            Ok(ip) if store.owner(ip.source) != Some(sender) => cx.discard(packet, DropReason::WrongSource),
            // Otherwise a member could reach the LAN of any host that forwards.
            Ok(ip) if store.owner(ip.destination) != Some(cx.me) => cx.discard(packet, DropReason::UnknownAddress),
            Ok(_) => {
                cx.counters.delivered += 1;
                self.enqueue(cx, packet);
            }
        }
    }

    /// Tells the host that its packet cannot be delivered.
    pub fn refuse(&mut self, cx: &mut Context, packet: Vec<u8>) {
        if self.errors.allow(cx.now, limits::ICMP_RATE)
            && let Some(error) = ip::unreachable(&packet)
        {
            self.enqueue(cx, error);
        }
        cx.pool.recycle(packet);
    }

    fn enqueue(&mut self, cx: &mut Context, packet: Vec<u8>) {
        if self.deliveries.len() < limits::DELIVERIES {
            self.deliveries.push_back(packet);
        } else {
            cx.discard(packet, DropReason::QueueFull);
        }
    }

    pub fn deadline(&self) -> Instant {
        earliest(self.unaddressed.iter().map(|(until, ..)| *until))
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        while let Some((.., packet)) =
            self.unaddressed.iter().position(|(until, ..)| *until <= cx.now).and_then(|at| self.unaddressed.remove(at))
        {
            cx.count_drop(DropReason::UnknownAddress);
            self.refuse(cx, packet);
        }
    }
}

fn check_outbound(cx: &Context, store: &Store, packet: &[u8]) -> Result<Summary, DropReason> {
    let ip = Summary::parse(packet)?;
    if packet.len() > wire::MTU {
        Err(DropReason::TooBig)
    } else if ip.protocol == ip::UDP && ip.ports == Some((cx.config.port, cx.config.port)) {
        Err(DropReason::OwnTransport)
    } else if ip.destination.is_multicast() || store.owner(ip.destination) == Some(cx.me) {
        Err(DropReason::Unsupported)
    } else if store.owner(ip.source) != Some(cx.me) {
        Err(DropReason::WrongSource)
    } else {
        Ok(ip)
    }
}

/// Gives the packet back if no member has its destination.
fn seal(cx: &mut Context, store: &Store, sessions: &mut Sessions, ip: &Summary, bytes: Vec<u8>) -> Result<(), Vec<u8>> {
    let Some(member) = store.owner(ip.destination).and_then(|id| store.members().get(&id)) else { return Err(bytes) };
    let redundant = cx.config.forwarding == Forwarding::Redundant && cx.config.redundant_dscp.contains(&ip.dscp);
    sessions.send(cx, member, Plain { bytes, flow: ip.flow(), redundant });
    Ok(())
}
