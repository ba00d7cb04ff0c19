//! The part of a node's interface that reads its state.

use super::Node;
use crate::identity::{Membership, NodeId};
use crate::wire::{Address, Record};
use crate::{
    Config, Counters, GroupReport, HostReport, Instant, LinkEstimate, LinkReport, Member, Neighbor,
    Presence, RouteReport, Scheme, TraceId,
};

impl Node {
    /// The settings in force.
    pub fn config(&self) -> &Config {
        &self.cx.config
    }

    /// This host's keys and network.
    pub fn membership(&self) -> &Membership {
        &self.cx.membership
    }

    /// How our neighbours know this run of this node.
    pub fn as_neighbor(&self) -> Neighbor {
        Neighbor {
            node: self.cx.me,
            boot: self.cx.boot,
        }
    }

    /// This host's entry in the directory.
    pub fn me(&self) -> &Member {
        &self.directory.store.members()[&self.cx.me]
    }

    /// The member with this id.
    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.directory.store.members().get(&id)
    }

    /// Every member, this host included, in the order of their ids.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.directory.store.members().values()
    }

    /// Whether a member is in reach. A host with no link reaches only itself.
    pub fn presence(&self, now: Instant, member: NodeId) -> Presence {
        let mut presence = self.presences.of(now, member);
        presence.reachable &= self.links.count() > 0;
        if member != self.cx.me {
            return presence;
        }
        Presence {
            reachable: true,
            last_seen: Some(std::time::Duration::ZERO),
            listed_for: presence.listed_for,
            ..Presence::default()
        }
    }

    /// What `author` keeps in one of its directory slots.
    pub fn published(&self, author: NodeId, slot: u8) -> Option<&[u8]> {
        self.directory
            .store
            .record(crate::wire::RecordKey { author, slot })
            .map(|record| &record.body[..])
    }

    /// Changes whenever the directory does, so that what is derived from it can be kept.
    pub fn directory_digest(&self) -> crate::wire::Digest {
        self.directory.store.digest()
    }

    /// Every record, to be saved and given to [`Self::new`] at the next start.
    pub fn export_directory(&self) -> Vec<Record> {
        self.directory.store.records().cloned().collect()
    }

    /// Whether another running host holds our key.
    pub fn is_cloned(&self) -> bool {
        self.directory.is_cloned()
    }

    /// When a beacon of another network was last heard.
    pub fn heard_foreign(&self) -> Option<Instant> {
        self.links.heard_foreign()
    }

    /// A member that is set to another routing scheme, and when it was last heard.
    pub fn heard_other_scheme(&self) -> Option<(Instant, NodeId, Scheme)> {
        self.links.heard_other_scheme()
    }

    /// Members that we hear and that do not answer.
    pub fn unanswering(&self) -> Vec<NodeId> {
        self.links.unresponsive()
    }

    /// Every link.
    pub fn links(&self) -> Vec<LinkReport> {
        self.links
            .estimates()
            .map(|estimate| estimate.link)
            .collect()
    }

    /// Each link with its estimated speed.
    pub fn link_estimates(&self) -> Vec<LinkEstimate> {
        self.links.estimates().collect()
    }

    /// The estimated Mb/s of the link at `position` on the path through `next_hop`, in a trace that
    /// has just ended. Hosts of the first release do not tell it, and do not pass on what others
    /// have told.
    pub fn traced_mbps(&self, trace: TraceId, next_hop: NodeId, position: usize) -> Option<f32> {
        self.router
            .trace_speeds(trace, next_hop)
            .get(position)?
            .mbps()
    }

    /// The estimated Mb/s of the link at `position` in a member's latest answer to
    /// [`Self::query_topology`], if it has told it.
    pub fn reported_mbps(&self, member: Address, position: usize) -> Option<f32> {
        self.topology
            .extensions
            .get(&member)?
            .speeds
            .get(position)?
            .mbps()
    }

    /// The kb/s that the member was sending over that link, if it has told it.
    pub fn reported_kbps(&self, member: Address, position: usize) -> Option<f32> {
        Some(
            self.topology
                .extensions
                .get(&member)?
                .traffic
                .get(position)?
                .kbps(),
        )
    }

    /// What this host would say of itself in a topology report.
    pub fn host_report(&self, now: Instant) -> HostReport {
        self.topology.host_report(now, &self.links)
    }

    /// What a member said of itself in its latest answer to [`Self::query_topology`]. Hosts of the
    /// first release say nothing, and do not pass on what others have said.
    pub fn reported_host(&self, member: Address) -> Option<HostReport> {
        self.topology.extensions.get(&member)?.host
    }

    /// Every destination that has a path.
    pub fn routes(&self) -> Vec<RouteReport> {
        let full_id = |address| {
            self.directory
                .store
                .member_with(address)
                .unwrap_or(address.into())
        };
        self.router.reports(&self.cx, &self.links, &full_id)
    }

    /// Every group whose tree this host is on.
    pub fn groups(&self) -> Vec<GroupReport> {
        self.multicast.reports()
    }

    /// Totals since the node started.
    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }
}
