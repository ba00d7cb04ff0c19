//! What one node answers to a topology query.

use std::net::IpAddr;
use std::time::Duration;

use crate::base::time::seconds;
use crate::identity::NodeId;
use crate::limits;
use crate::link::{LinkReport, Links};
use crate::multicast::Multicast;
use crate::shared::context::Context;
use crate::wire::HostReport;
use crate::wire::{
    LinkSpeed, LinkTraffic, ReportedFailover, ReportedLink, TopologyReport, TreePlace,
};

/// Failovers are reported, and answers kept, for this long.
pub(super) const FAILOVER_MEMORY: Duration = seconds(3600);

/// Our own. The `lost` neighbours are listed as links that do not work, which tells a map where
/// they were.
pub(super) fn report(
    cx: &Context,
    links: &Links,
    multicast: &Multicast,
    groups: &[IpAddr],
    host: HostReport,
    lost: impl Iterator<Item = NodeId>,
) -> TopologyReport {
    let mut neighbors: Vec<NodeId> = links
        .table
        .neighbors()
        .map(|neighbor| neighbor.node)
        .collect();
    neighbors.dedup();
    let estimates = neighbors
        .iter()
        .filter_map(|&node| links.report(links.table.find(node)?));
    let describe = |link: LinkReport| {
        let quality_percent = if link.stalled {
            0
        } else {
            ((link.quality * 100.0).round() as u8).max(1)
        };
        (
            ReportedLink {
                to: link.neighbor.node.into(),
                quality_percent,
                speed: LinkSpeed::from_mbps(link.mbps),
            },
            LinkTraffic::from_kbps(links.table.sending_kbps_to(cx.now, link.neighbor.node)),
        )
    };
    let (mut reported, mut traffic): (Vec<_>, Vec<_>) = estimates
        .map(describe)
        .take(limits::REPORTED_LINKS)
        .collect();
    let former = lost.filter(|node| !neighbors.contains(node));
    reported.extend(former.map(|node| ReportedLink {
        to: node.into(),
        quality_percent: 0,
        speed: LinkSpeed::default(),
    }));
    reported.truncate(limits::REPORTED_LINKS);
    traffic.truncate(limits::REPORTED_TRAFFIC);
    let trees = if groups.is_empty() {
        Vec::new()
    } else {
        multicast.reports()
    };
    let place = |group: &IpAddr| {
        let tree = trees.iter().find(|tree| tree.address == *group)?;
        Some(TreePlace {
            member: tree.member,
            upstream: tree.upstream.map(|upstream| upstream.node.into()),
        })
    };
    let failovers = cx
        .failovers
        .iter()
        .rev()
        .filter(|failover| cx.now - failover.at < FAILOVER_MEMORY)
        .map(|failover| ReportedFailover {
            left: failover.left.into(),
            destination: failover.destination.into(),
            took_ms: (failover.at - failover.since).as_millis() as u32,
            age_s: (cx.now - failover.at).as_secs() as u16,
        });
    let trees = groups.iter().map(place).collect();
    TopologyReport {
        node: cx.me.into(),
        links: reported,
        traffic,
        trees,
        failovers: failovers.collect(),
        host,
    }
}
