//! Groups as an operator sees them.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Multicast;
use crate::identity::NodeId;
use crate::link::Neighbor;

/// Totals for one group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupCounters {
    /// Packets from this host.
    pub sent: u64,
    /// Packets for this host.
    pub received: u64,
    /// Packets passed on for others.
    pub relayed: u64,
    /// Times that the link upstream was in doubt.
    pub repairs: u64,
}

/// This host's place in one group's tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupReport {
    /// The group's address.
    pub address: IpAddr,
    /// Whether the host has joined the group.
    pub member: bool,
    /// Whether the host has lately sent to it.
    pub sending: bool,
    /// The group leader, or `None` while we have no way to one.
    pub leader: Option<NodeId>,
    /// The hop count to the group leader.
    pub hops_to_leader: u8,
    /// The next hop toward the group leader.
    pub upstream: Option<Neighbor>,
    /// The neighbours whose upstream neighbour we are.
    pub downstream: Vec<Neighbor>,
    /// The group's totals.
    pub counters: GroupCounters,
}

impl Multicast {
    /// Every group whose tree we are on.
    pub fn reports(&self) -> Vec<GroupReport> {
        let on_tree = self.groups.iter().filter(|(_, group)| group.is_on_tree());
        let reports = on_tree.map(|(&address, group)| GroupReport {
            address,
            member: group.member,
            sending: group.sending_until.is_some(),
            leader: group
                .is_attached()
                .then_some(group.position.rank().term.leader),
            hops_to_leader: group.position.rank().hops,
            upstream: group.upstream_neighbor(),
            downstream: group.downstream.keys().copied().collect(),
            counters: group.counters,
        });
        reports.collect()
    }
}
