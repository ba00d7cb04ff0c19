//! Hole punching (RFC 5128, 3.3): a direct link between two hosts behind NATs.
//!
//! A host that relays lasting traffic between two of its distant neighbours tells each the address
//! at which it sees the other. Both send a few beacons there, and a link forms in the usual way. The
//! relay stays a neighbour of both, so routing has its path as a standby. The direct link is closed
//! when the traffic has ended.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::{Endpoint, Family, InterfaceId, LinkId, Links, Neighbor};
use crate::base::time::{earliest, millis, seconds};
use crate::identity::NodeId;
use crate::shared::context::Context;
use crate::wire::{Introduction, LinkMessage, Message};
use crate::{BoundedMap, Instant, limits};

/// Traffic counts once it has gone on this long without a longer gap. Chat's catching up and a
/// single query are over sooner.
const LASTING: Duration = seconds(4);
const LONGEST_GAP: Duration = millis(2500);
const INTRODUCTION_PAUSE: Duration = seconds(30);
/// When an attempt's beacons go. They wait until both sides have opened their own NATs, since a NAT
/// that is reached first may give away the port that its host needs.
const BEACONS_AT: [Duration; 3] = [millis(400), millis(1000), millis(2000)];
const OUTCOME_AT: Duration = seconds(6);
/// How long a failed attempt counts against its introducer.
const FAILURE_MEMORY: Duration = seconds(3600);
const IDLE: Duration = seconds(120);
/// The time that a goodbye has to leave, and after which a link that has formed again is noticed.
const GOODBYE: Duration = millis(200);
const RECHECK: Duration = seconds(10);
/// A beacon that crosses a goodbye makes the link again. One that keeps coming back is wanted by the
/// other side's settings.
const MOST_GOODBYES: u8 = 2;

/// Packets that come from one neighbour for one destination.
struct Flow {
    since: Instant,
    last: Instant,
}

struct Attempt {
    introducer: NodeId,
    address: SocketAddr,
    started: Instant,
    beacons_sent: usize,
}

struct Failures {
    count: u8,
    last: Instant,
}

/// A link that hole punching made.
struct Punched {
    introducer: NodeId,
    used: Instant,
    check_at: Instant,
    is_closing: bool,
    goodbyes: u8,
}

#[derive(Default)]
pub(super) struct HolePunching {
    /// Our latest beacon to distant peers.
    pub beacon: Vec<u8>,
    /// By neighbour and destination.
    flows: BoundedMap<[NodeId; 2], Flow, { limits::RELAYED_PAIRS }>,
    /// When each pair, in order, was last introduced, and in which family.
    introduced: BoundedMap<[NodeId; 2], (Instant, Family), { limits::RELAYED_PAIRS }>,
    /// By peer.
    attempts: BTreeMap<NodeId, Attempt>,
    /// By introducer and site. An attempt counts as failed until it has succeeded.
    failures: BTreeMap<NodeId, BTreeMap<IpAddr, Failures>>,
    openings: Vec<SocketAddr>,
    punched: BTreeMap<NodeId, Punched>,
}

/// The address, or for IPv6 its /64, since one host can have a whole one.
fn site(address: SocketAddr) -> IpAddr {
    match address.ip().to_canonical() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        ip => ip,
    }
}

impl Attempt {
    fn deadline(&self) -> Instant {
        self.started + *BEACONS_AT.get(self.beacons_sent).unwrap_or(&OUTCOME_AT)
    }
}

impl HolePunching {
    /// Call for each packet to or from a neighbour.
    pub fn note_use(&mut self, now: Instant, neighbor: NodeId) {
        if let Some(punched) = self.punched.get_mut(&neighbor) {
            punched.used = now;
        }
    }

    /// Counts an attempt against its introducer, unless that has used up its allowance.
    fn charge(&mut self, now: Instant, introducer: NodeId, address: SocketAddr) -> bool {
        self.failures.retain(|_, sites| {
            sites.retain(|_, failures| now - failures.last < FAILURE_MEMORY);
            !sites.is_empty()
        });
        let sites = self.failures.entry(introducer).or_default();
        let count = sites
            .get(&site(address))
            .map_or(0, |failures| failures.count);
        let is_allowed = count < limits::PUNCHES_TO_ONE
            && (count > 0 || sites.len() < limits::PUNCHED_ADDRESSES);
        if is_allowed {
            sites.insert(
                site(address),
                Failures {
                    count: count + 1,
                    last: now,
                },
            );
        }
        is_allowed
    }

    /// Takes back the charge for an attempt that has succeeded.
    fn refund(&mut self, attempt: &Attempt) {
        if let Some(sites) = self.failures.get_mut(&attempt.introducer) {
            (sites.entry(site(attempt.address))).and_modify(|failures| failures.count -= 1);
            sites.retain(|_, failures| failures.count > 0);
        }
    }

    pub fn deadline(&self) -> Instant {
        let checks = self.punched.values().map(|punched| punched.check_at);
        earliest(self.attempts.values().map(Attempt::deadline).chain(checks))
    }
}

impl Links {
    /// Call for each routed packet that comes. Returns whether it is part of lasting traffic that
    /// we relay, so that [`Self::introduce`] is due.
    pub fn note_packet(&mut self, cx: &Context, from: Neighbor, destination: NodeId) -> bool {
        let now = cx.now;
        self.punching.note_use(now, from.node);
        if destination == cx.me || !self.interfaces.contains_key(&InterfaceId::DISTANT) {
            return false;
        }
        let fresh = || Flow {
            since: now,
            last: now,
        };
        let flow = (self.punching.flows).touch_or_insert_with(now, [from.node, destination], fresh);
        let has_paused = now - std::mem::replace(&mut flow.last, now) > LONGEST_GAP;
        let is_due = !has_paused && now - flow.since >= LASTING;
        if has_paused || is_due {
            flow.since = now;
        }
        is_due
    }

    /// Tells two neighbours of each other, if our links to both are distant ones and we hear both in
    /// one family. If we do in both families, those take turns.
    pub fn introduce(&mut self, cx: &mut Context, a: Neighbor, b: Neighbor) {
        let pair = [a.node.min(b.node), a.node.max(b.node)];
        let last = self.punching.introduced.get(&pair).copied();
        if a.node == b.node || last.is_some_and(|(at, _)| cx.now - at < INTRODUCTION_PAUSE) {
            return;
        }
        let address = |neighbor, family| {
            let link = self
                .table
                .best(neighbor)
                .filter(|link| link.endpoint().is_distant())?;
            link.address_in(cx.now, family)
        };
        let common = (Family::ALL.into_iter())
            .filter_map(|family| Some((family, address(a, family)?, address(b, family)?)));
        let was_last = |family| last.is_some_and(|(_, tried)| tried == family);
        let Some((family, a_address, b_address)) =
            common.min_by_key(|&(family, ..)| was_last(family))
        else {
            return;
        };
        self.punching
            .introduced
            .insert(cx.now, pair, (cx.now, family));
        for (to, peer, address) in [(a, b.node, b_address), (b, a.node, a_address)] {
            if let Some(link) = self.table.best_mut(to) {
                let message = LinkMessage::Introduction(Introduction { peer, address });
                link.queue.push_message(cx, &Message::Link(message).emit());
            }
        }
    }

    /// The peer must be a member.
    pub fn on_introduction(&mut self, cx: &Context, from: Neighbor, introduction: Introduction) {
        let Introduction { peer, address } = introduction;
        let is_needed = peer != cx.me
            && self.table.distant_link(peer).is_none()
            && !self.punching.attempts.contains_key(&peer);
        if is_needed
            && crate::ip::is_routable(address.ip().to_canonical())
            && self.punching.charge(cx.now, from.node, address)
        {
            let attempt = Attempt {
                introducer: from.node,
                address,
                started: cx.now,
                beacons_sent: 0,
            };
            self.punching.attempts.insert(peer, attempt);
            if self.punching.openings.len() < limits::PEERS {
                self.punching.openings.push(address);
            }
        }
    }

    pub fn poll_nat_opening(&mut self) -> Option<SocketAddr> {
        self.punching.openings.pop()
    }

    pub(super) fn poll_punching(&mut self, cx: &mut Context) {
        let now = cx.now;
        let attempts = &mut self.punching.attempts;
        let due: Vec<_> = attempts
            .extract_if(.., |_, attempt| attempt.deadline() <= now)
            .collect();
        for (peer, attempt) in due {
            self.advance_attempt(cx, peer, attempt);
        }
        let punched = &mut self.punching.punched;
        let due: Vec<_> = punched
            .extract_if(.., |_, punched| punched.check_at <= now)
            .collect();
        for (peer, punched) in due {
            self.review_punched(cx, peer, punched);
        }
    }

    fn advance_attempt(&mut self, cx: &mut Context, peer: NodeId, mut attempt: Attempt) {
        if let Some(id) = self.table.distant_link(peer) {
            // A link at another address does not excuse the datagrams sent to this one.
            if site(self.table.active[&id].address) == site(attempt.address) {
                self.punching.refund(&attempt);
                let punched = Punched {
                    introducer: attempt.introducer,
                    used: cx.now,
                    check_at: cx.now + IDLE,
                    is_closing: false,
                    goodbyes: 0,
                };
                self.punching.punched.insert(peer, punched);
            }
        } else if attempt.beacons_sent < BEACONS_AT.len() {
            let to = Endpoint {
                interface: InterfaceId::DISTANT,
                address: attempt.address,
            };
            self.outbox
                .unreliable
                .push(cx, to, self.punching.beacon.clone());
            attempt.beacons_sent += 1;
            self.punching.attempts.insert(peer, attempt);
        }
    }

    /// Closes a link that has been idle, unless it may be the only way to its peer.
    fn review_punched(&mut self, cx: &mut Context, peer: NodeId, mut punched: Punched) {
        let is_called = |id: &LinkId| self.peers.contains(&self.table.active[id].address);
        let id = self.table.distant_link(peer).filter(|id| !is_called(id));
        punched.check_at = (punched.used + IDLE).max(cx.now + RECHECK);
        if std::mem::take(&mut punched.is_closing) {
            self.remove_where(cx, "it was idle", |link| Some(link.id) == id);
        } else if id.is_none() || punched.goodbyes == MOST_GOODBYES {
            return;
        } else if cx.now - punched.used >= IDLE
            && self
                .table
                .distant_link(punched.introducer)
                .is_some_and(|relay| self.table.active[&relay].lists(peer))
            && let Some(link) = id.and_then(|id| self.table.active.get_mut(&id))
        {
            link.queue.push_message(
                cx,
                &Message::Link(LinkMessage::Goodbye { is_leaving: false }).emit(),
            );
            punched.goodbyes += 1;
            punched.is_closing = true;
            punched.check_at = cx.now + GOODBYE;
        }
        self.punching.punched.insert(peer, punched);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_introducer_has_an_allowance_of_its_own_that_other_ports_do_not_renew() {
        let mut punching = HolePunching::default();
        let [liar, honest] = [1, 2].map(|byte| NodeId::from_bytes([byte; 8]));
        let mut allowed = |introducer, address: &dyn Fn(u16) -> String| {
            let addresses = (1..1000).map(|number| address(number).parse().unwrap());
            addresses
                .filter(|&to| punching.charge(Instant::default(), introducer, to))
                .count()
        };
        let attempts = usize::from(limits::PUNCHES_TO_ONE);
        assert_eq!(allowed(liar, &|port| format!("192.0.2.1:{port}")), attempts);
        assert_eq!(
            allowed(liar, &|port| format!("[::ffff:192.0.2.1]:{port}")),
            0
        );
        assert_eq!(
            allowed(liar, &|host| format!("[2001:db8::{host}]:1")),
            attempts
        );
        let sites = allowed(liar, &|site| format!("[2001:db8:{site}::]:1"));
        assert_eq!(sites, limits::PUNCHED_ADDRESSES - 2);
        assert_eq!(
            allowed(honest, &|port| format!("192.0.2.1:{port}")),
            attempts
        );
    }
}
