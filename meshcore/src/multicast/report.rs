//! Groups as an operator sees them.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Multicast;
use crate::identity::NodeId;
use crate::link::Neighbor;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupCounters {
    /// Packets from this host, for this host, and passed on for others.
    pub sent: u64,
    pub received: u64,
    pub relayed: u64,
    /// Times that the link upstream was in doubt.
    pub repairs: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupReport {
    pub address: IpAddr,
    pub member: bool,
    pub sending: bool,
    /// `None` while we have no way to a leader.
    pub leader: Option<NodeId>,
    pub hops_to_leader: u8,
    pub upstream: Option<Neighbor>,
    pub downstream: Vec<Neighbor>,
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
            leader: (group.is_leader() || group.upstream.is_some()).then_some(group.position.rank().term.leader),
            hops_to_leader: group.position.rank().hops,
            upstream: group.upstream_neighbor(),
            downstream: group.downstream.keys().copied().collect(),
            counters: group.counters,
        });
        reports.collect()
    }
}
