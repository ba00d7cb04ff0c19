//! What the recovery of lost group packets needs of the links: offers, NACKs, and packets sent
//! again within a budget.

use std::time::Duration;

use super::channel::Need;
use super::group_send::{RECOVERY_LEN, datagram_len};
use super::peer::Link;
use super::{Links, Neighbor};
use crate::Instant;
use crate::shared::context::Context;
use crate::wire::{Message, Packet};

impl Links {
    /// Sends one neighbour a group packet by unicast, and says whether the share of the air allowed
    /// that.
    pub fn resend(&mut self, cx: &mut Context, packet: &Packet, to: Neighbor) -> bool {
        let (queue_limit, Some(id)) = (self.queue_limit(), self.best(to).map(|link| link.id))
        else {
            return false;
        };
        let (Some(link), Some(iface)) = (
            self.links.get_mut(&id),
            self.interfaces.get_mut(&id.interface),
        ) else {
            return false;
        };
        let is_admitted = iface.admit_multicast(
            cx,
            packet,
            link.estimator.mean_airtime().of(datagram_len(packet)),
            Some(to),
        );
        if is_admitted {
            link.send_copy(cx, packet, queue_limit);
        }
        is_admitted
    }

    /// The air that [`Self::resend`] would take.
    pub fn resend_air(&self, packet: &Packet, to: Neighbor) -> Duration {
        let air = |link: &Link| link.estimator.mean_airtime().of(datagram_len(packet));
        self.best(to)
            .filter(|_| self.is_on_radio(to))
            .map_or(Duration::ZERO, air)
    }

    /// Whether the air budget covers fetching a packet of `payload_len` bytes from `neighbor`. If
    /// so, it is charged.
    pub fn afford_recovery(
        &mut self,
        now: Instant,
        neighbor: Neighbor,
        payload_len: usize,
    ) -> bool {
        let id = self
            .best(neighbor)
            .filter(|_| self.is_on_radio(neighbor))
            .map(|link| link.id);
        id.and_then(|id| self.with_channel(id))
            .is_none_or(|(link, channel)| {
                channel.try_spend(
                    now,
                    link.unicast_air(RECOVERY_LEN + payload_len, false),
                    Need::Recovery,
                )
            })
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
                .links
                .values()
                .any(|link| link.id.interface == iface.interface.id && chosen(link.id.neighbor))
            {
                let datagram = iface.seal_broadcast(&message.emit());
                iface
                    .channel
                    .note_sent(iface.channel.broadcast_airtime().of(datagram.len()));
                self.unreliable.push(cx, iface.everyone(cx), datagram);
            }
        }
    }
}
