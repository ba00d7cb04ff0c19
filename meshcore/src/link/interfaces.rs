//! The host's interfaces: which there are, what their drivers report, and the budget that their
//! loads leave.

use super::interface::InterfaceState;
use super::{Interface, InterfaceId, Links, Neighbor, StationReading};
use crate::shared::budget::Budget;
use crate::shared::context::Context;
use crate::tuning::neighbor::HEARD_FOR;
use crate::tuning::routing::LOAD_WORTH_UPDATES;
use crate::{DropReason, limits};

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
            .links
            .values_mut()
            .filter(|link| link.id.interface == interface.id)
        {
            link.local_max = interface.max_datagram();
        }
    }

    pub fn remove_interface(&mut self, cx: &mut Context, interface: InterfaceId) {
        self.interfaces.remove(&interface);
        self.handshakes.forget_interface(interface);
        self.heard
            .retain(|_, heard| heard.at.interface != interface);
        self.remove_where(cx, "its interface went away", |link| {
            link.id.interface == interface
        });
        self.rank_radios();
        self.renew_budget(cx);
    }

    pub fn note_speed(&mut self, interface: InterfaceId, mbps: Option<f32>) {
        self.interfaces
            .entry(interface)
            .and_modify(|iface| iface.channel.nominal_mbps = mbps);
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
        iface.channel.read_stations(cx.now, readings);
        self.review_channel(cx, interface);
        self.rank_radios();
        for link in self
            .links
            .values_mut()
            .filter(|link| link.id.interface == interface)
        {
            link.on_station_reading(cx, &self.interfaces[&interface].channel);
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
            .links
            .values()
            .filter(|link| link.id.interface == interface);
        let dormant = self
            .dormant
            .iter()
            .filter(|(id, dormant)| id.interface == interface && now - dormant.since < memory / 2);
        let heard = self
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
        let call_delay = linked
            .clone()
            .map(|link| link.peer_call_delay(now))
            .max()
            .unwrap_or_default();
        let air_share = linked.map(|link| link.peer_air_share).sum();
        self.interfaces.entry(interface).and_modify(|iface| {
            iface
                .channel
                .review(now, nodes.len(), air_share, call_delay)
        });
        self.renew_budget(cx);
    }

    pub(super) fn renew_budget(&self, cx: &mut Context) {
        cx.budget = self
            .interfaces
            .values()
            .map(|iface| iface.channel.budget())
            .fold(Budget::default(), Budget::tightest);
    }

    /// Marks every radio but the one with the most neighbours as secondary.
    fn rank_radios(&mut self) {
        // The present main radio counts two more neighbours, so that one passing host does not
        // change the ranking.
        let weight = |iface: &InterfaceState| {
            Some(
                iface.channel.neighbors()
                    + if iface.channel.radio()?.is_secondary {
                        0
                    } else {
                        2
                    },
            )
        };
        let main = self
            .interfaces
            .values()
            .rev()
            .max_by_key(|iface| weight(iface))
            .map(|iface| iface.interface.id);
        for iface in self.interfaces.values_mut() {
            let is_secondary = Some(iface.interface.id) != main;
            if let Some(radio) = iface.channel.radio_mut() {
                radio.is_secondary = is_secondary;
            }
        }
    }

    pub fn has_radio(&self) -> bool {
        self.interfaces
            .values()
            .any(|iface| iface.channel.radio().is_some())
    }

    /// Whether the best link to `neighbor` is on a radio.
    pub fn is_on_radio(&self, neighbor: Neighbor) -> bool {
        self.best(neighbor).is_some_and(|link| {
            self.interfaces[&link.id.interface]
                .channel
                .radio()
                .is_some()
        })
    }

    /// Whether routes are better kept up in beacons than by floods. On a radio costs change all the
    /// time, and on a loaded channel with many neighbours a flood for each break costs more than
    /// the data.
    pub fn favours_route_updates(&self) -> bool {
        self.interfaces
            .values()
            .map(|iface| &iface.channel)
            .any(|channel| {
                channel.radio().is_some() && channel.neighbors() > 0
                    || channel.load() * channel.density() >= LOAD_WORTH_UPDATES
            })
    }
}
