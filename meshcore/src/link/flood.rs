//! Saying something to many neighbours: by broadcast, by unicast copies or by both, and not at all where others have.

use std::collections::BTreeMap;
use std::time::Duration;

use super::channel::Need;
use super::peer::Link;
use super::port::Port;
use super::settled::Settled;
use super::{LinkId, Links, Neighbor};
use crate::Instant;
use crate::context::Context;
use crate::limits::FLOOD_SENDERS;
use crate::tuning::channel::*;
use crate::wire::{self, Message};

/// The envelope, tag and message framing around what is broadcast.
pub(super) const BROADCAST_OVERHEAD: usize = wire::Envelope::LEN + crate::crypto::TAG_LEN + 6;

impl Links {
    /// Gets `message` to every neighbour but `except`. A `thorough` flood trusts no link to pass a broadcast.
    pub fn flood(&mut self, cx: &mut Context, message: &Message, except: Option<Neighbor>, thorough: bool) {
        let bytes = message.emit();
        let len = BROADCAST_OVERHEAD + bytes.len();
        for port in self.ports.values_mut() {
            let mut audience = audience(&mut self.links, port, |neighbor| Some(neighbor) != except);
            if is_broadcast_cheaper(port, &audience, len) {
                port.channel.note_sent(port.channel.broadcast_airtime().of(len));
                self.loose.push(cx, port.everyone(cx), port.seal_broadcast(&bytes));
                if port.channel.sharing() >= 0.5 {
                    keep_unreached(&mut audience);
                }
                keep_doubtful(cx.now, &mut audience, thorough);
                let need = if thorough { Need::Useful } else { Need::Optional };
                audience.retain(|link| port.channel.try_spend(cx.now, link.estimator.airtime().of(len), need));
            }
            audience.into_iter().for_each(|link| link.queue.push_message(cx, &bytes));
        }
    }

    /// Sends bytes as they are in place of messages, in a frame or else in a broadcast.
    pub fn blurt(&mut self, cx: &mut Context, to: Option<Neighbor>, bytes: &[u8]) {
        match to {
            Some(to) => self.best_mut(to).into_iter().for_each(|link| link.queue.push_message(cx, bytes)),
            None => self
                .ports
                .values_mut()
                .for_each(|port| self.loose.push(cx, port.everyone(cx), port.seal_broadcast(bytes))),
        }
    }

    /// When to pass a flood on. The more neighbours, the longer we listen first for whether there is any need.
    pub fn relay_time(&self, cx: &mut Context) -> Instant {
        let further = self.links.len().saturating_sub(DEPENDENT_NEIGHBOR_DEGREE + 1) as u32;
        cx.now + cx.random.up_to((FLOOD_JITTER + FLOOD_JITTER_PER_LINK * further).min(LONGEST_FLOOD_JITTER))
    }

    /// Whether a flood that came from each of `senders` has reached all our neighbours, and so gains nothing from us.
    pub fn is_covered(&self, cx: &Context, senders: &[Neighbor], thorough: bool) -> bool {
        // In a sparse place every copy is wanted: it brings a path, and may be the only one that arrives.
        if !self.are_many() || senders.len() < 2 {
            return false;
        }
        // Under load the lists of good neighbours are short and old, so the count of copies is trusted more.
        let may_count = self.ports.len() == 1 && !thorough;
        if may_count && senders.len() >= cx.budget.copies(FLOOD_SENDERS + 2, ENOUGH_FLOOD_COPIES) {
            return true;
        }
        let heard: Vec<_> = senders.iter().filter_map(|&sender| self.best(sender)).collect();
        let others = self.links.values().filter(|link| !senders.contains(&link.id.neighbor));
        let mut missed = others.filter(|link| !heard.iter().any(|sender| sender.lists(link.id.neighbor.node)));
        let has_other_ways =
            |link: &Link| link.listed.len() > DEPENDENT_NEIGHBOR_DEGREE && self.is_two_hops_away(link.id.neighbor.node);
        missed.all(|link| may_count && senders.len() >= ENOUGH_FLOOD_COPIES && has_other_ways(link))
    }
}

pub(super) fn audience<'a>(
    links: &'a mut BTreeMap<LinkId, Settled>,
    port: &Port,
    chosen: impl Fn(Neighbor) -> bool,
) -> Vec<&'a mut Link> {
    let on_port = links.values_mut().filter(|link| link.id.interface == port.interface.id);
    on_port.filter(|link| chosen(link.id.neighbor)).map(|link| &mut **link).collect()
}

/// A few unicasts are surer than a broadcast, so they are sent unless they take over twice its air.
fn is_broadcast_cheaper(port: &Port, audience: &[&mut Link], len: usize) -> bool {
    let unicasts: Duration = audience.iter().map(|link| link.estimator.airtime().of(len)).sum();
    let is_dear = port.channel.radio().is_some() && unicasts > port.channel.broadcast_airtime().of(len) * 2;
    port.can_broadcast() && (audience.len() > UNICAST_AUDIENCE || audience.len() > 1 && is_dear)
}

/// Keeps the neighbours that no other good neighbour will pass a flood on to.
fn keep_unreached(links: &mut Vec<&mut Link>) {
    let is_reached =
        |link: &Link| links.iter().any(|relay| relay.estimator.is_good() && relay.lists(link.id.neighbor.node));
    let reached: Vec<LinkId> = links.iter().filter(|link| is_reached(link)).map(|link| link.id).collect();
    links.retain(|link| !reached.contains(&link.id));
}

/// Keeps the links that a broadcast is least likely to have crossed.
pub(super) fn keep_doubtful(now: Instant, links: &mut Vec<&mut Link>, thorough: bool) {
    let odds = |link: &Link| link.estimator.delivery.broadcast_odds(now);
    links.retain(|link| thorough || odds(link) < DEPENDABLE_BROADCAST);
    links.sort_by(|a, b| odds(a).total_cmp(&odds(b)));
    links.truncate(if thorough { RELIABLE_FLOOD_COPIES } else { FLOOD_COPIES });
}
