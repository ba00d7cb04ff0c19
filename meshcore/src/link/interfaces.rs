//! The host's interfaces: which there are, what their drivers report, and the budget that their
//! loads leave.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use super::interface::InterfaceState;
use super::{Interface, InterfaceId, Links, Neighbor, StationReading};
use crate::Instant;
use crate::shared::budget::Budget;
use crate::shared::context::Context;
use crate::tuning::neighbor::HEARD_FOR;

use crate::{DropReason, limits};

#[derive(Default)]
pub(crate) struct Interfaces(BTreeMap<InterfaceId, InterfaceState>);

impl Deref for Interfaces {
    type Target = BTreeMap<InterfaceId, InterfaceState>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Interfaces {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl Interfaces {
    pub fn note_speed(&mut self, interface: InterfaceId, mbps: Option<f32>) {
        self.entry(interface)
            .and_modify(|iface| iface.channel.nominal_mbps = mbps);
    }

    pub(super) fn renew_budget(&self, cx: &mut Context) {
        cx.budget = self
            .values()
            .map(|iface| iface.channel.budget())
            .fold(Budget::default(), Budget::tightest);
    }

    /// Marks every radio but the one with the most neighbours as secondary.
    fn rank_radios(&mut self) {
        // The present main radio counts two more neighbours, so that one passing host does not
        // change the ranking.
        let weight = |iface: &InterfaceState| {
            let channel = &iface.channel;
            channel
                .is_shared()
                .then_some(channel.neighbors() + if channel.is_secondary { 0 } else { 2 })
        };
        let main = self
            .values()
            .rev()
            .max_by_key(|iface| weight(iface))
            .map(|iface| iface.interface.id);
        for iface in self.values_mut() {
            iface.channel.is_secondary = Some(iface.interface.id) != main;
        }
    }

    pub fn has_radio(&self) -> bool {
        self.values().any(|iface| iface.channel.is_shared())
    }

    /// Whether routes are better kept up in beacons than by floods. On a shared channel costs change
    /// all the time, and a flood for each change would take more air than the data.
    pub fn favours_route_updates(&self) -> bool {
        self.values()
            .map(|iface| &iface.channel)
            .any(|channel| channel.is_shared() && channel.neighbors() > 0)
    }

    pub fn is_beacon_due(&self, now: Instant) -> bool {
        self.values().any(|iface| iface.is_beacon_due(now))
    }
}

impl Links {
    /// Adds an interface, or takes up a change to one.
    pub fn set_interface(&mut self, cx: &mut Context, interface: Interface) {
        if let Some(iface) = self.interfaces.get_mut(&interface.id) {
            iface.update(cx, interface);
        } else if self.interfaces.len() < limits::INTERFACES {
            self.interfaces
                .insert(interface.id, InterfaceState::new(cx, interface));
        } else {
            return cx.count_drop(DropReason::TableFull);
        }
        for link in self
            .table
            .active
            .values_mut()
            .filter(|link| link.id.interface == interface.id)
        {
            link.local_max = interface.max_datagram();
        }
    }

    pub fn remove_interface(&mut self, cx: &mut Context, interface: InterfaceId) {
        self.interfaces.remove(&interface);
        self.handshakes.forget_interface(interface);
        self.discovery
            .heard
            .retain(|_, heard| heard.at.interface != interface);
        self.remove_where(cx, "its interface went away", |link| {
            link.id.interface == interface
        });
        self.interfaces.rank_radios();
        self.interfaces.renew_budget(cx);
    }

    pub fn note_stations(
        &mut self,
        cx: &mut Context,
        interface: InterfaceId,
        readings: &[StationReading],
    ) {
        let Some(iface) = self.interfaces.get_mut(&interface) else {
            return;
        };
        iface.channel.stations.read(cx.now, readings);
        self.review_channel(cx, interface);
        for link in self
            .table
            .active
            .values_mut()
            .filter(|link| link.id.interface == interface)
        {
            link.update_estimate(cx, &self.interfaces[&interface].channel);
        }
    }

    /// Counts the hosts that share an interface's channel. Links that congestion has silenced still
    /// count.
    pub(super) fn review_channel(&mut self, cx: &mut Context, interface: InterfaceId) {
        let Some(iface) = self.interfaces.get(&interface) else {
            return;
        };
        let now = cx.now;
        let memory = (iface.beacon_interval() * 3).clamp(HEARD_FOR / 4, HEARD_FOR);
        let linked = self
            .table
            .active
            .values()
            .filter(|link| link.id.interface == interface);
        let dormant =
            self.table.dormant.iter().filter(|(id, dormant)| {
                id.interface == interface && now - dormant.since < memory / 2
            });
        let heard = self
            .discovery
            .heard
            .values()
            .filter(|heard| heard.at.interface == interface && now - heard.when < memory);
        let mut nodes: Vec<_> = linked
            .clone()
            .filter(|link| link.silence(now) < memory)
            .map(|link| link.id.neighbor.node)
            .collect();
        nodes.extend(
            dormant
                .map(|(id, _)| id.neighbor.node)
                .chain(heard.map(|heard| heard.neighbor.node)),
        );
        nodes.sort_unstable();
        nodes.dedup();
        let reported_wait = linked
            .clone()
            .map(|link| link.peer_wait(now))
            .max()
            .unwrap_or_default();
        let air_share = linked.map(|link| link.peer_air_share).sum();
        self.interfaces.entry(interface).and_modify(|iface| {
            iface.channel.review(now, nodes.len(), air_share);
            iface.scheduler.steer(now, reported_wait);
        });
        self.interfaces.rank_radios();
        self.interfaces.renew_budget(cx);
    }

    /// Whether the best link to `neighbor` is on a radio.
    pub fn is_on_radio(&self, neighbor: Neighbor) -> bool {
        self.table
            .best(neighbor)
            .is_some_and(|link| self.interfaces[&link.id.interface].channel.is_shared())
    }
}
