//! The messages that gather a map of the mesh.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Address, HostReport, LinkSpeed, LinkTraffic, RequestId};

/// A topology query or its answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TopologyMessage {
    /// The query, which every node passes on once.
    Query {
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
        report: TopologyReport,
    },
}

/// What one node sees around it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TopologyReport {
    /// The node that reports.
    pub node: Address,
    /// Its links.
    pub links: Vec<ReportedLink>,
    /// What it has lately sent over the first of those links.
    pub traffic: Vec<LinkTraffic>,
    /// Its place on the tree of each group in the query.
    pub trees: Vec<Option<TreePlace>>,
    /// Its latest failovers, newest first.
    pub failovers: Vec<ReportedFailover>,
    /// What it says of itself.
    pub host: HostReport,
}

/// One link in a [`TopologyReport`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReportedLink {
    /// The neighbour.
    pub to: Address,
    /// The chance that a frame crosses at the first try, or zero for a link that has stalled.
    pub quality_percent: u8,
    /// Its estimated speed.
    pub speed: LinkSpeed,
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
