//! What one node answers to a topology query.

use std::net::IpAddr;

use super::FAILOVER_MEMORY;
use crate::context::Context;
use crate::health::HostReport;
use crate::identity::NodeId;
use crate::limits;
use crate::link::{LinkEstimate, Links};
use crate::multicast::Multicast;
use crate::wire::{
    LinkSpeed, LinkTraffic, ReportExtension, ReportedFailover, ReportedLink, TopologyReport,
    TreePlace,
};

/// A topology report with its extension.
pub(super) struct Report {
    pub sighting: TopologyReport,
    pub extension: ReportExtension,
}

/// Our own. The `lost` neighbours are listed as links that do not work, which tells a map where
/// they were.
pub(super) fn report(
    cx: &Context,
    links: &Links,
    multicast: &Multicast,
    groups: &[IpAddr],
    host: HostReport,
    lost: impl Iterator<Item = NodeId>,
) -> Report {
    let mut neighbors: Vec<NodeId> = links.neighbors().map(|neighbor| neighbor.node).collect();
    neighbors.dedup();
    let estimates = neighbors
        .iter()
        .filter_map(|&node| links.estimate(links.find(node)?));
    let describe = |LinkEstimate { link, mbps, .. }| {
        let quality_percent = if link.stalled {
            0
        } else {
            ((link.quality * 100.0).round() as u8).max(1)
        };
        (
            ReportedLink {
                to: link.neighbor.node.into(),
                quality_percent,
            },
            LinkSpeed::from_mbps(mbps),
            LinkTraffic::from_kbps(links.sending_kbps_to(cx.now, link.neighbor.node)),
        )
    };
    let (mut reported, speeds, mut traffic): (Vec<_>, _, Vec<_>) = estimates
        .map(describe)
        .take(limits::REPORTED_LINKS)
        .collect();
    let former = lost.filter(|node| !neighbors.contains(node));
    reported.extend(former.map(|node| ReportedLink {
        to: node.into(),
        quality_percent: 0,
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
    Report {
        sighting: TopologyReport {
            node: cx.me.into(),
            links: reported,
            trees,
            failovers: failovers.collect(),
        },
        extension: ReportExtension {
            speeds,
            traffic,
            host: Some(host),
        },
    }
}
