//! The messages that gather a map of the mesh.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Address, LinkSpeed, LogScale, RequestId};
use crate::health::HostReport;

/// A topology query or its answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TopologyMessage {
    /// The query, which every node passes on once.
    Call {
        /// Its origin, and a number for duplicate suppression.
        id: RequestId,
        /// The sender's distance from the origin.
        hops: u8,
        /// The groups whose trees are wanted.
        groups: Vec<IpAddr>,
    },
    /// One node's report, which goes back along the reverse path of the query.
    Answer {
        /// The query that it answers.
        id: RequestId,
        /// The report.
        sighting: TopologyReport,
    },
}

/// What one node sees around it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TopologyReport {
    /// The node that reports.
    pub node: Address,
    /// Its links.
    pub links: Vec<ReportedLink>,
    /// Its place on the tree of each group in the query.
    pub trees: Vec<Option<TreePlace>>,
    /// Its latest failovers, newest first.
    pub failovers: Vec<ReportedFailover>,
}

/// One link in a [`TopologyReport`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReportedLink {
    /// The neighbour.
    pub to: Address,
    /// The chance that a frame crosses at the first try, or zero for a link that has stalled.
    pub quality_percent: u8,
}

/// A node's place on one multicast tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreePlace {
    /// Whether its host has joined the group.
    pub member: bool,
    /// Its next hop toward the group leader.
    pub upstream: Option<Address>,
}

/// One failover in a [`TopologyReport`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReportedFailover {
    /// The neighbour that went silent.
    pub left: Address,
    /// Where the first of the packets that went another way was going.
    pub destination: Address,
    /// From the sending of the first frame that was not answered to the packets' going another way.
    pub took_ms: u32,
    /// How long ago it happened.
    pub age_s: u16,
}

/// What a link has lately sent, in quarters of a kb/s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LinkTraffic(LogScale);

impl LinkTraffic {
    /// A rate that is nearer to nothing than to the scale's start counts as nothing.
    pub fn from_kbps(kbps: f32) -> Self {
        let quarters = (kbps * 4.0) as u32;
        Self(LogScale::nearest(if quarters < 34 { 0 } else { quarters }))
    }

    pub fn kbps(self) -> f32 {
        self.0.value() as f32 / 4.0
    }
}

/// Follows a [`TopologyReport`]. A version 1 host sends none, and passes none on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReportExtension {
    /// These two are for the report's links, in order. Either may end early.
    pub speeds: Vec<LinkSpeed>,
    pub traffic: Vec<LinkTraffic>,
    pub host: Option<HostReport>,
}

impl ReportExtension {
    /// The extension of a report with this many `links`.
    pub fn parse(extension: &[u8], links: usize) -> Self {
        let mut parsed: Self = super::decode(extension).unwrap_or_default();
        parsed.speeds.truncate(links);
        parsed.traffic.truncate(links);
        parsed
    }
}
