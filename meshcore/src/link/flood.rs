//! Flooding a control message to all neighbours: by broadcast, by unicast copies or by both. A
//! flood that others have already brought to all of them is suppressed.

use std::collections::BTreeMap;
use std::time::Duration;

use super::cached::CachedLink;
use super::channel::Need;
use super::frame::seal_whole;
use super::interface::InterfaceState;
use super::peer::Link;
use super::{LinkId, Links, Neighbor};
use crate::Instant;
use crate::limits::FLOOD_SENDERS;
use crate::shared::context::Context;
use crate::tuning::channel::*;
use crate::wire::{self, Kind, Message};

/// The envelope, tag and message framing around what is broadcast.
pub(super) const BROADCAST_OVERHEAD: usize = wire::Envelope::LEN + crate::crypto::TAG_LEN + 6;

impl Links {
    /// Gets `message` to every neighbour but `except`. A `reliable` flood adds unicast copies even
    /// on links that usually pass a broadcast.
    pub fn flood(
        &mut self,
        cx: &mut Context,
        message: &Message,
        except: Option<Neighbor>,
        reliable: bool,
    ) {
        let bytes = message.emit();
        let len = BROADCAST_OVERHEAD + bytes.len();
        for iface in self.interfaces.values_mut() {
            let mut audience = audience(&mut self.table.active, iface, |neighbor| {
                Some(neighbor) != except
            });
            if is_broadcast_cheaper(iface, &audience, len) {
                iface
                    .channel
                    .note_sent(iface.channel.broadcast_airtime().of(len));
                self.outbox
                    .unreliable
                    .push(cx, iface.everyone(cx), iface.seal_broadcast(&bytes));
                if iface.channel.is_shared() && !reliable {
                    audience.clear();
                } else if iface.channel.is_shared() || iface.channel.density() >= 0.5 {
                    keep_unreached(&mut audience);
                }
                keep_doubtful(cx.now, &mut audience, reliable);
                let need = if reliable {
                    Need::Useful
                } else {
                    Need::Optional
                };
                audience.retain(|link| {
                    iface
                        .channel
                        .try_spend(cx.now, link.estimator.airtime().of(len), need)
                });
            }
            for link in audience {
                link.queue.push_message(cx, &bytes);
            }
        }
    }

    /// For fault injection: sends bytes as they are in place of messages, in a frame `to` one
    /// neighbour or else in a broadcast.
    pub fn inject_messages(&mut self, cx: &mut Context, to: Option<Neighbor>, bytes: &[u8]) {
        if let Some(to) = to {
            if let Some(link) = self.table.best_mut(to) {
                link.queue.push_message(cx, bytes);
            }
            return;
        }
        for iface in self.interfaces.values_mut() {
            self.outbox
                .unreliable
                .push(cx, iface.everyone(cx), iface.seal_broadcast(bytes));
        }
    }

    /// For fault injection: a datagram for a neighbour with any frame in it, header and all.
    pub fn seal_any_frame(&mut self, to: Neighbor, frame: &[u8]) -> Option<Vec<u8>> {
        let keys = self.table.best_mut(to)?.keys.for_sending();
        let mut datagram = Vec::new();
        let write = |out: &mut Vec<u8>| out.extend_from_slice(frame);
        seal_whole(
            &mut datagram,
            Kind::Frame,
            keys.remote,
            &mut keys.sealer,
            write,
        );
        Some(datagram)
    }

    /// When to pass a flood on. The more neighbours, the longer we listen first for whether there
    /// is any need.
    pub fn relay_time(&self, cx: &mut Context) -> Instant {
        let further = self
            .table
            .active
            .len()
            .saturating_sub(DEPENDENT_NEIGHBOR_DEGREE + 1) as u32;
        cx.now
            + cx.random
                .up_to((FLOOD_JITTER + FLOOD_JITTER_PER_LINK * further).min(LONGEST_FLOOD_JITTER))
    }

    /// Whether a flood that came from each of `senders` has reached all our neighbours, and so
    /// gains nothing from us.
    pub fn is_covered(&self, cx: &Context, senders: &[Neighbor], reliable: bool) -> bool {
        // With few neighbours every copy is useful: it may bring another path, or be the only one
        // that arrives.
        if !self.table.is_dense() || senders.len() < 2 {
            return false;
        }
        // On a loaded channel the neighbour lists in hellos are short and out of date, so we rely
        // on counting copies instead.
        let may_count = self.interfaces.len() == 1 && !reliable;
        if may_count && senders.len() >= cx.budget.copies(FLOOD_SENDERS + 2, ENOUGH_FLOOD_COPIES) {
            return true;
        }
        let heard: Vec<_> = senders
            .iter()
            .filter_map(|&sender| self.table.best(sender))
            .collect();
        let others = self
            .table
            .active
            .values()
            .filter(|link| !senders.contains(&link.id.neighbor));
        let mut missed = others.filter(|link| {
            !heard
                .iter()
                .any(|sender| sender.lists(link.id.neighbor.node))
        });
        let has_other_ways = |link: &Link| {
            link.listed.len() > DEPENDENT_NEIGHBOR_DEGREE
                && self.table.is_two_hops_away(link.id.neighbor.node)
        };
        missed.all(|link| may_count && senders.len() >= ENOUGH_FLOOD_COPIES && has_other_ways(link))
    }
}

pub(super) fn audience<'a>(
    links: &'a mut BTreeMap<LinkId, CachedLink>,
    iface: &InterfaceState,
    chosen: impl Fn(Neighbor) -> bool,
) -> Vec<&'a mut Link> {
    let on_interface = links
        .values_mut()
        .filter(|link| link.id.interface == iface.interface.id);
    on_interface
        .filter(|link| chosen(link.id.neighbor))
        .map(|link| &mut **link)
        .collect()
}

/// Whether to broadcast. A few unicasts are more reliable than a broadcast, so they are preferred
/// unless they take over twice its air time.
fn is_broadcast_cheaper(iface: &InterfaceState, audience: &[&mut Link], len: usize) -> bool {
    let unicasts: Duration = audience
        .iter()
        .map(|link| link.estimator.airtime().of(len))
        .sum();
    let is_costly = unicasts > iface.channel.broadcast_airtime().of(len) * 2;
    iface.can_broadcast() && (audience.len() > UNICAST_AUDIENCE || audience.len() > 1 && is_costly)
}

/// Keeps the neighbours that no other good neighbour will pass a flood on to.
fn keep_unreached(links: &mut Vec<&mut Link>) {
    let is_reached = |link: &Link| {
        links
            .iter()
            .any(|relay| relay.estimator.is_good() && relay.lists(link.id.neighbor.node))
    };
    let reached: Vec<LinkId> = links
        .iter()
        .filter(|link| is_reached(link))
        .map(|link| link.id)
        .collect();
    links.retain(|link| !reached.contains(&link.id));
}

/// Keeps the links that a broadcast is least likely to have crossed.
pub(super) fn keep_doubtful(now: Instant, links: &mut Vec<&mut Link>, reliable: bool) {
    let odds = |link: &Link| link.estimator.delivery.broadcast_odds(now);
    links.retain(|link| reliable || odds(link) < DEPENDABLE_BROADCAST);
    links.sort_by(|a, b| odds(a).total_cmp(&odds(b)));
    links.truncate(if reliable {
        RELIABLE_FLOOD_COPIES
    } else {
        FLOOD_COPIES
    });
}
