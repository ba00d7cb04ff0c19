//! Repair of a broken tree link (section 4.6.1). The downstream end repairs it, and the upstream
//! end alerts it if it may not have noticed.

use super::Multicast;
use super::group::Unconfirmed;
use super::group::{Discovery, Group, Upstream};
use super::join::{LAST_ATTEMPT, undetected};
use crate::Instant;
use crate::base::time::{millis, seconds};
use crate::identity::NodeId;
use crate::limits;
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::tuning::multicast::RADIO_ALERT_DELAY;
use crate::wire::MulticastMessage;
use crate::wire::{Message, RequestId};
use std::time::Duration;

/// One flooded alert.
struct Alert {
    ttl: u8,
    /// The wait before the next.
    pause: Duration,
}

const ALERTS: [Alert; 3] = [
    Alert {
        ttl: 4,
        pause: millis(60),
    },
    Alert {
        ttl: limits::HOPS,
        pause: millis(500),
    },
    Alert {
        ttl: limits::HOPS,
        pause: seconds(3600),
    },
];
/// With many neighbours a short reach is enough, since a host that has left our range is still in a
/// neighbour's.
const DENSE_ALERTS: [Alert; 2] = [
    Alert {
        ttl: 3,
        pause: millis(400),
    },
    Alert {
        ttl: 4,
        pause: seconds(3),
    },
];

impl Multicast {
    pub fn on_neighbor_down(&mut self, cx: &mut Context, links: &mut Links, neighbor: Neighbor) {
        let undetected = undetected(cx, links);
        let now = cx.now;
        // A neighbour that reads adverts notices when a busy tree's packets stop, and needs no
        // alert.
        let advertised = self.adverts.forget(neighbor) && links.interfaces.has_radio();
        // With many neighbours, a link whose beacons stop is dropped without a stall. Unless it is
        // alerted, the other end finds out only when it misses our beacons.
        let needs_alert = |group: &Group| {
            group.downstream.contains_key(&neighbor) && !(advertised && group.is_busy())
        };
        if links.table.is_dense() && self.groups.values().any(needs_alert) {
            self.floods.alert(now, neighbor);
        }
        self.reconcile_where(cx, links, |group| {
            let was_toward = group.position.toward() == Some(neighbor);
            if was_toward {
                group.position.detach();
                match group.upstream.take() {
                    // The repair that the stall began goes on, or if it has failed, has one last
                    // try.
                    Some(Upstream {
                        unconfirmed: Some(_),
                        ..
                    }) if group.gap_since.is_some() && !group.is_moving => {
                        group
                            .discovery
                            .get_or_insert(Discovery::new(now, LAST_ATTEMPT, None));
                    }
                    Some(_) => group.begin_repair(now, undetected),
                    None => {}
                }
            }
            group.downstream.remove(&neighbor).is_some() || was_toward
        });
    }

    /// A stalled upstream link starts a repair. A stalled downstream one is the other end's to
    /// repair, once it knows.
    pub fn on_reach_changed(&mut self, cx: &mut Context, links: &mut Links) {
        let mut stalled = Vec::new();
        for (&address, group) in &mut self.groups {
            if group.discovery.is_none()
                && group
                    .upstream_neighbor()
                    .is_some_and(|upstream| !links.table.is_healthy(upstream))
            {
                group.begin_repair(cx.now, undetected(cx, links));
                stalled.push(address);
            }
            let is_busy = group.is_busy();
            let mut resumed = Vec::new();
            for (&child, link) in &mut group.downstream {
                let is_on_radio = links.is_on_radio(child);
                if links.table.is_healthy(child) {
                    resumed.extend(
                        link.stalled_since
                            .take()
                            .filter(|_| link.receives)
                            .map(|since| (child, since)),
                    );
                    continue;
                } else if is_on_radio {
                    link.stalled_since.get_or_insert(cx.now);
                }
                if !(is_busy && link.stalled_since.is_some()) {
                    self.floods
                        .alert(cx.now + RADIO_ALERT_DELAY * u32::from(is_on_radio), child);
                }
            }
            for (child, since) in resumed {
                group.offer(cx, links, address, child, since);
            }
        }
        self.floods
            .end_alerts(|child| links.table.is_healthy(child));
        for address in stalled {
            self.reconcile(cx, links, address);
        }
    }

    pub(super) fn send_alerts(&mut self, cx: &mut Context, links: &mut Links) {
        let groups = &self.groups;
        self.floods.alerts.retain(|&child, next| {
            if next.due > cx.now {
                return true;
            }
            let is_downstream = groups
                .values()
                .any(|group| group.downstream.contains_key(&child));
            let alerts = if links.table.is_dense() {
                &DENSE_ALERTS[..]
            } else {
                &ALERTS
            };
            let Some(&Alert { ttl, pause }) = alerts
                .get(next.sent)
                .filter(|_| is_downstream || links.table.is_dense())
            else {
                return false;
            };
            next.sent += 1;
            next.due = cx.now + pause;
            let id = RequestId {
                origin: cx.me,
                number: cx.random.bytes(),
            };
            let alert = MulticastMessage::Alert {
                id,
                child: child.node,
                ttl,
            };
            links.flood(cx, &Message::Multicast(alert), Some(child), false);
            true
        });
    }

    pub(super) fn on_alert(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        id: RequestId,
        child: NodeId,
        ttl: u8,
    ) {
        let now = cx.now;
        let undetected = undetected(cx, links);
        let is_new =
            id.origin != cx.me && matches!(self.floods.seen_alerts.open(now, id, || ()), (_, true));
        if !is_new {
            self.floods.overhear(from, |message| matches!(message, MulticastMessage::Alert { id: known, .. } if *known == id));
        } else if child == cx.me {
            self.reconcile_where(cx, links, |group| {
                let is_cut_off = group.discovery.is_none()
                    && group
                        .upstream_neighbor()
                        .is_some_and(|upstream| upstream.node == id.origin);
                if is_cut_off {
                    group.begin_repair(now, undetected);
                }
                is_cut_off
            });
        } else if ttl > 1 {
            let alert = MulticastMessage::Alert {
                id,
                child,
                ttl: ttl.min(limits::HOPS) - 1,
            };
            self.floods.relay(cx, links, from, alert);
        }
    }
}

impl Group {
    /// Starts a discovery for another way to the tree, and meanwhile asks the upstream neighbour
    /// whether it is still there.
    pub(super) fn begin_repair(&mut self, now: Instant, undetected: Duration) {
        self.note_gap(now.before(undetected));
        self.discovery = Some(Discovery::new(now, 0, None));
        self.is_moving = false;
        self.counters.repairs += 1;
        self.reactivate(now);
    }

    pub(super) fn reactivate(&mut self, now: Instant) {
        if let Some(upstream) = &mut self.upstream {
            upstream.unconfirmed = Some(Unconfirmed { due: now, sent: 0 });
        }
    }
}
