//! Neighbour discovery: which of the hosts that we hear to link with.
//!
//! Each hello lists its sender's good neighbours. A host that is two good hops away can be left
//! unlinked without splitting the network, so it gets a handshake only if the air budget has room
//! to spare.

use std::time::Duration;

use crate::identity::NodeId;
use crate::link::channel::Need;
use crate::link::interface::InterfaceState;
use crate::link::metric::Airtime;
use crate::link::{Endpoint, Links, Neighbor};
use crate::shared::context::Context;
use crate::tuning::channel::DEPENDENT_NEIGHBOR_DEGREE;
use crate::tuning::metric::EARLIER_BEACONS;
use crate::tuning::neighbor::*;
use crate::wire::MacAddress;
use crate::{Instant, limits};

/// A member's latest beacon while we had no link with it.
#[derive(Clone, Copy)]
pub(in crate::link) struct Heard {
    pub neighbor: Neighbor,
    pub at: Endpoint,
    pub mac: Option<MacAddress>,
    pub when: Instant,
    /// How many of its latest beacons came, the older ones counting for less.
    beacons: f32,
    is_link_requested: bool,
}

impl Heard {
    pub fn new(neighbor: Neighbor, at: Endpoint, mac: Option<MacAddress>, when: Instant) -> Self {
        Self {
            neighbor,
            at,
            mac,
            when,
            beacons: 1.0,
            is_link_requested: false,
        }
    }

    /// A moving count of its recent beacons, which are assumed to be as frequent as ours on
    /// `iface`.
    pub fn beacons(&self, now: Instant, iface: &InterfaceState) -> f32 {
        let memory = iface.beacon_interval() * u32::from(EARLIER_BEACONS);
        self.beacons * (-(now - self.when).div_duration_f32(memory)).exp()
    }

    /// Whether it is out of range but for moments when a fade lifts. Without fading, a host that is
    /// heard is in range.
    fn is_seldom(&self, now: Instant, iface: &InterfaceState) -> bool {
        let expected = f32::from(EARLIER_BEACONS)
            * (1.0 - (-f32::from(iface.beacons_sent()) / f32::from(EARLIER_BEACONS)).exp());
        iface.channel.radio().is_some_and(|radio| {
            self.beacons(now, iface) < expected * SELDOM_HEARD * radio.fading_share()
        })
    }
}

impl Links {
    /// Whether there are enough links that a flood need not cross each of them.
    pub fn is_dense(&self) -> bool {
        self.links.len() > 2 * DEPENDENT_NEIGHBOR_DEGREE
    }

    /// Whether some neighbour that we hear well is linked as well to `node`.
    pub(in crate::link) fn is_two_hops_away(&self, node: NodeId) -> bool {
        self.links
            .values()
            .any(|link| link.lists(node) && link.estimator.is_good() && !link.reach().stalled)
    }

    /// Whether a link with `node` is one of many and adds nothing to whom we can reach, so that its
    /// coming and going is worth no air.
    pub fn is_redundant(&self, node: NodeId) -> bool {
        self.is_dense() && self.is_two_hops_away(node)
    }

    /// Whether the link to `neighbor` is marginal, while we have several that are not.
    pub fn is_needlessly_weak(&self, neighbor: Neighbor) -> bool {
        let steady = self
            .links
            .values()
            .filter(|link| link.estimator.is_steady());
        self.best(neighbor)
            .is_some_and(|link| !link.estimator.is_steady())
            && steady.count() >= ENOUGH_STEADY_LINKS
    }

    fn remember(&mut self, cx: &mut Context, mut heard: Heard) {
        if let (Some(known), Some(iface)) = (
            self.heard.get(&heard.neighbor.node),
            self.interfaces.get(&heard.at.interface),
        ) {
            heard.beacons += known.beacons(cx.now, iface);
        }
        if self.heard.len() >= limits::HEARD_NEIGHBORS {
            self.heard
                .retain(|_, known| cx.now - known.when < HEARD_FOR);
        }
        let has_room = self.heard.len() < limits::HEARD_NEIGHBORS
            || self.heard.contains_key(&heard.neighbor.node);
        if has_room && self.heard.insert(heard.neighbor.node, heard).is_none() {
            self.interfaces
                .entry(heard.at.interface)
                .and_modify(|iface| iface.channel.add_neighbor());
            self.renew_budget(cx);
        }
    }

    /// Decides on a member whose beacon we heard and with which we have no link. Returns how much a
    /// link is needed, if one is to be made.
    pub(in crate::link) fn wants_link(&mut self, cx: &mut Context, heard: Heard) -> Option<Need> {
        self.remember(cx, heard);
        if heard.at.is_distant() || self.link_at(heard.at).is_some() {
            return Some(Need::Essential);
        }
        let iface = self.interfaces.get(&heard.at.interface)?;
        let channel = &iface.channel;
        let under_way = self.handshakes.under_way();
        let target = if self.carries_updates {
            TARGET_DEGREE_WITH_UPDATES
        } else {
            TARGET_DEGREE
        };
        let degree = self.links.len() + under_way;
        let is_covered = self.is_two_hops_away(heard.neighbor.node);
        if under_way
            >= channel
                .budget()
                .copies(limits::LINK_HANDSHAKES, HANDSHAKES_AT_FULL_LOAD)
            || degree >= target
                && (is_covered || cx.now < self.next_link || self.links.len() >= limits::LINKS)
            || self
                .handshakes
                .is_occupied(cx.now, heard.at, heard.neighbor)
        {
            return None;
        }
        let is_seldom_heard = self
            .heard
            .get(&heard.neighbor.node)
            .is_some_and(|heard| heard.is_seldom(cx.now, iface));
        let need = if !is_covered && degree < ESSENTIAL_DEGREE {
            Need::Essential
        } else {
            Need::Useful
        };
        let price = match is_seldom_heard {
            true if is_covered => return None,
            // It may be the only way to other hosts, so it is tried, but only when the allowance is
            // full.
            true => channel.linking_savings(),
            false => {
                let airtime = Airtime::guess(cx.now, channel, heard.mac);
                let tries = airtime.tries.min(HANDSHAKE_TRIES_CHARGED);
                Airtime { tries, ..airtime }.of(HANDSHAKE_FRAME_LEN) * HANDSHAKE_FRAMES
            }
        };
        let is_affordable = self
            .interfaces
            .get_mut(&heard.at.interface)?
            .channel
            .try_spend(cx.now, price, need);
        if is_affordable && degree >= target {
            self.next_link = cx.now + LINK_SPACING;
        }
        is_affordable.then_some(need)
    }

    /// Links with `node` if it is heard, since there is traffic for it. Returns how long that is
    /// worth waiting for.
    pub fn link_on_demand(&mut self, cx: &mut Context, node: NodeId) -> Duration {
        let Some(&heard) = self
            .heard
            .get(&node)
            .filter(|heard| !heard.is_link_requested)
        else {
            return Duration::ZERO;
        };
        let Some(channel) = self
            .interfaces
            .get(&heard.at.interface)
            .map(|iface| &iface.channel)
        else {
            return Duration::ZERO;
        };
        // With this many neighbours, beacons are too rare to show that a host is in range, and it
        // most likely still is.
        let is_very_dense = channel.neighbors() > VERY_DENSE_NEIGHBORS;
        let is_in_range = is_very_dense
            || cx.now - heard.when < HEARD_FOR
                && !Airtime::guess(cx.now, channel, heard.mac).is_marginal(channel);
        if !is_in_range || self.reach(heard.neighbor).is_some() || self.links.len() >= limits::LINKS
        {
            return Duration::ZERO;
        }
        // A further link is requested only once the host has been heard again.
        self.heard
            .entry(node)
            .and_modify(|heard| heard.is_link_requested = true);
        let (need, factor) = if is_very_dense {
            (Need::Essential, VERY_DENSE_WAIT_FACTOR)
        } else {
            (Need::Useful, 1)
        };
        self.handshakes
            .want(cx, heard.at, heard.neighbor, need, false);
        DIRECT_LINK_WAIT * cx.budget.stretch() * factor
    }
}
