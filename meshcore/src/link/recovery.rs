//! What the recovery of lost group packets needs of the links: offers, NACKs, and packets sent
//! again within a budget.

use std::time::Duration;

use super::group_send::datagram_len;
use super::peer::Link;
use super::{Links, Neighbor};

use crate::shared::context::Context;
use crate::wire::{Message, Packet};

impl Links {
    /// Sends one neighbour a group packet by unicast, and says whether the share of the air allowed
    /// that.
    pub fn resend(&mut self, cx: &mut Context, packet: &Packet, to: Neighbor) -> bool {
        let (queue_limit, Some(id)) = (
            self.outbox.queue_limit(),
            self.table.best(to).map(|link| link.id),
        ) else {
            return false;
        };
        let (Some(link), Some(iface)) = (
            self.table.active.get_mut(&id),
            self.interfaces.get_mut(&id.interface),
        ) else {
            return false;
        };
        let is_admitted = iface.admit_multicast(
            cx,
            packet,
            link.estimator.airtime().of(datagram_len(packet)),
            Some(to),
        );
        if is_admitted {
            link.send_copy(cx, packet, queue_limit);
        }
        is_admitted
    }

    /// The air that [`Self::resend`] would take.
    pub fn resend_air(&self, packet: &Packet, to: Neighbor) -> Duration {
        let air = |link: &Link| link.estimator.airtime().of(datagram_len(packet));
        self.table.best(to).map_or(Duration::ZERO, air)
    }

    /// Broadcasts `message` on each interface that has a `chosen` neighbour.
    pub fn broadcast_recovery(
        &mut self,
        cx: &mut Context,
        message: &Message,
        chosen: impl Fn(Neighbor) -> bool,
    ) {
        for iface in self
            .interfaces
            .values_mut()
            .filter(|iface| iface.can_broadcast())
        {
            if self
                .table
                .active
                .values()
                .any(|link| link.id.interface == iface.interface.id && chosen(link.id.neighbor))
            {
                let datagram = iface.seal_broadcast(&message.emit());
                iface
                    .channel
                    .note_sent(iface.channel.broadcast_airtime().of(datagram.len()));
                self.outbox
                    .unreliable
                    .push(cx, iface.everyone(cx), datagram);
            }
        }
    }
}
