//! Neighbour discovery: which of the hosts that we hear to link with.
//!
//! Each hello lists its sender's good neighbours. A host that is two good hops away can be left
//! unlinked without splitting the network, so it gets a handshake only if the air budget has room
//! to spare.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::identity::NodeId;
use crate::link::channel::Need;
use crate::link::estimator::guess;
use crate::link::interface::InterfaceState;
use crate::link::{Endpoint, Handshakes, Interfaces, LinkTable, Links, Neighbor};
use crate::shared::context::Context;
use crate::tuning::estimator::{DELIVERY_MEMORY, STEADY_OUTAGE, WEAK_OUTAGE};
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
    /// Word of it comes through the mesh.
    is_in_reach: bool,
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
            is_in_reach: false,
        }
    }

    /// A moving count of its recent beacons, which are assumed to be as frequent as ours on
    /// `iface`.
    pub fn beacons(&self, now: Instant, iface: &InterfaceState) -> f32 {
        let memory = iface.beacon_interval() * u32::from(DELIVERY_MEMORY);
        self.beacons * (-(now - self.when).div_duration_f32(memory)).exp()
    }

    /// Whether it is out of range but for moments when a fade lifts. Without fading, a host that is
    /// heard is in range.
    fn is_seldom(&self, now: Instant, iface: &InterfaceState) -> bool {
        let expected = f32::from(DELIVERY_MEMORY)
            * (1.0 - (-f32::from(iface.beacons_sent()) / f32::from(DELIVERY_MEMORY)).exp());
        iface.channel.is_shared()
            && self.beacons(now, iface)
                < expected * SELDOM_HEARD * iface.channel.stations.fading_share()
    }
}

#[derive(Default)]
pub(crate) struct Discovery {
    /// Members whose beacons we have heard while we had no link with them.
    pub(in crate::link) heard: BTreeMap<NodeId, Heard>,
    next_link: Instant,
    /// Our last beacon carried route updates. These find better paths the more links we have, so
    /// the target degree is then higher.
    pub(in crate::link) carries_updates: bool,
}

impl Discovery {
    /// Call now and then with the members that are in reach by any path.
    pub fn note_reach(&mut self, is_in_reach: impl Fn(NodeId) -> bool) {
        for (&node, heard) in &mut self.heard {
            heard.is_in_reach = is_in_reach(node);
        }
    }

    fn remember(&mut self, cx: &mut Context, interfaces: &mut Interfaces, mut heard: Heard) {
        if let (Some(known), Some(iface)) = (
            self.heard.get(&heard.neighbor.node),
            interfaces.get(&heard.at.interface),
        ) {
            heard.beacons += known.beacons(cx.now, iface);
            heard.is_in_reach = known.is_in_reach;
        }
        if self.heard.len() >= limits::HEARD_NEIGHBORS {
            self.heard
                .retain(|_, known| cx.now - known.when < HEARD_FOR);
        }
        let has_room = self.heard.len() < limits::HEARD_NEIGHBORS
            || self.heard.contains_key(&heard.neighbor.node);
        if has_room && self.heard.insert(heard.neighbor.node, heard).is_none() {
            interfaces
                .entry(heard.at.interface)
                .and_modify(|iface| iface.channel.add_neighbor());
            interfaces.renew_budget(cx);
        }
    }

    /// Decides on a member whose beacon we heard and with which we have no link. Returns how much a
    /// link is needed, if one is to be made.
    pub(in crate::link) fn wants_link(
        &mut self,
        cx: &mut Context,
        table: &LinkTable,
        interfaces: &mut Interfaces,
        handshakes: &Handshakes,
        heard: Heard,
    ) -> Option<Need> {
        self.remember(cx, interfaces, heard);
        if heard.at.is_distant() || table.link_at(heard.at).is_some() {
            return Some(Need::Essential);
        }
        let iface = interfaces.get(&heard.at.interface)?;
        let channel = &iface.channel;
        let under_way = handshakes.under_way();
        let target = if self.carries_updates {
            TARGET_DEGREE_WITH_UPDATES
        } else {
            TARGET_DEGREE
        };
        let degree = table.active.len() + under_way;
        let is_covered = table.is_two_hops_away(heard.neighbor.node);
        if under_way
            >= channel
                .budget()
                .copies(limits::LINK_HANDSHAKES, HANDSHAKES_AT_FULL_LOAD)
            || degree >= target
                && (is_covered || cx.now < self.next_link || table.active.len() >= limits::LINKS)
            || handshakes.is_occupied(cx.now, heard.at, heard.neighbor)
        {
            return None;
        }
        let known = self.heard.get(&heard.neighbor.node).unwrap_or(&heard);
        let is_weak = match known
            .mac
            .and_then(|mac| channel.stations.margin(cx.now, mac))
        {
            Some(margin) => margin.outage() > WEAK_OUTAGE,
            None => known.is_seldom(cx.now, iface),
        };
        let need = if !is_covered && degree < ESSENTIAL_DEGREE {
            Need::Essential
        } else {
            Need::Useful
        };
        if is_weak && (is_covered || known.is_in_reach && degree >= ESSENTIAL_DEGREE) {
            return None;
        }
        // A weak host may be the only way to other hosts, so it is tried, but at the price
        // of frames that go unanswered.
        let frame = if is_weak {
            channel.unanswered_airtime()
        } else {
            guess(cx.now, channel, heard.mac).0.of(HANDSHAKE_FRAME_LEN)
        };
        let price = frame * HANDSHAKE_FRAMES;
        let is_affordable = interfaces
            .get_mut(&heard.at.interface)?
            .channel
            .try_spend(cx.now, price, need);
        if is_affordable && degree >= target {
            self.next_link = cx.now + LINK_SPACING;
        }
        is_affordable.then_some(need)
    }
}

impl Links {
    /// Links with `node` if it is heard, since there is traffic for it. Returns how long that is
    /// worth waiting for.
    pub fn link_on_demand(&mut self, cx: &mut Context, node: NodeId) -> Duration {
        let Some(&heard) = self
            .discovery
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
                && (!channel.is_shared() || guess(cx.now, channel, heard.mac).1 <= STEADY_OUTAGE);
        if !is_in_range
            || self.table.reach(heard.neighbor).is_some()
            || self.table.active.len() >= limits::LINKS
        {
            return Duration::ZERO;
        }
        // A further link is requested only once the host has been heard again.
        self.discovery
            .heard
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
