//! What an operator is shown of links.

use std::net::SocketAddr;
use std::time::Duration;

use super::peer::Link;
use super::{InterfaceId, Links, Neighbor};
use crate::tuning::estimator::{ASSUMED_CABLE_MBPS, ASSUMED_ROUTED_MBPS};
use crate::wire::HostReport;
use crate::wire::{Cost, MAX_DATAGRAM, MTU, MacAddress};
use crate::{Cipher, Instant};

/// One link as an operator sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkReport {
    /// The host at its other end.
    pub neighbor: Neighbor,
    /// The interface that it is on.
    pub interface: InterfaceId,
    /// The neighbour's address and port.
    pub address: SocketAddr,
    /// The neighbour's hardware address, if it has told us.
    pub mac: Option<MacAddress>,
    /// Whether the neighbour has stopped acknowledging.
    pub stalled: bool,
    /// What the link adds to the cost of a path.
    pub cost: Cost,
    /// The share of the neighbour's beacons that reach us.
    pub inbound: f32,
    /// The share of our beacons that reach the neighbour.
    pub outbound: f32,
    /// The chance that a frame crosses and is acknowledged at the first try.
    pub quality: f32,
    /// The smoothed round-trip time.
    pub rtt: Duration,
    /// The cipher of its newest keys.
    pub cipher: Cipher,
    /// Its speed in Mb/s for full-size IP packets, if nothing else used the channel.
    pub mbps: f32,
    /// From 0 for a new link to 1 for one that has been measured.
    pub confidence: f32,
}

impl Links {
    /// The link that traffic for `neighbor` takes.
    pub fn report(&self, neighbor: Neighbor) -> Option<LinkReport> {
        self.table.best(neighbor).map(|link| self.report_of(link))
    }

    /// Our traffic and channel load.
    pub fn host_report(&self, now: Instant) -> HostReport {
        let links = || self.table.active.values();
        let loads = (self.interfaces.values()).filter_map(|iface| iface.channel.measured_load());
        HostReport {
            sending_kbps: links().map(|link| link.sent.kbps(now)).sum::<f32>() as u32,
            receiving_kbps: links().map(|link| link.received.kbps(now)).sum::<f32>() as u32,
            channel_load_percent: loads.map(|load| (load * 100.0).round() as u8).max(),
            ..HostReport::default()
        }
    }

    pub fn reports(&self) -> impl Iterator<Item = LinkReport> {
        self.table.active.values().map(|link| self.report_of(link))
    }

    fn report_of(&self, link: &Link) -> LinkReport {
        let channel = &self.interfaces[&link.id.interface].channel;
        let delivery = &link.estimator.delivery;
        let wired = |assumed| {
            link.sender
                .capacity_mbps()
                .unwrap_or(channel.nominal_mbps.unwrap_or(assumed) * delivery.first_try())
        };
        let mbps = if channel.is_shared() {
            (MTU * 8) as f32 / link.estimator.airtime().of(MAX_DATAGRAM).as_micros().max(1) as f32
        } else {
            wired(if channel.is_routed {
                ASSUMED_ROUTED_MBPS
            } else {
                ASSUMED_CABLE_MBPS
            })
        };
        LinkReport {
            neighbor: link.id.neighbor,
            interface: link.id.interface,
            address: link.address,
            mac: link.mac,
            stalled: link.sender.is_stalled(),
            cost: link.estimator.cost(),
            inbound: delivery.inbound(),
            outbound: delivery.outbound(),
            quality: delivery.first_try(),
            rtt: link.sender.round_trip.smoothed,
            cipher: link.keys.newest().cipher,
            mbps,
            confidence: link.estimator.confidence(),
        }
    }
}
