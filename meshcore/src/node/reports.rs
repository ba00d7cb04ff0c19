//! The part of a node's interface that reads its state.

use super::Node;
use crate::identity::{Membership, NodeId};
use crate::wire::Record;
use crate::{
    Config, Counters, GroupReport, HostReport, Instant, LinkReport, Member, Neighbor, Presence,
    RouteReport, Scheme,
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
        presence.reachable &= self.links.table.count() > 0;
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
        self.links.strangers.foreign
    }

    /// A member that is set to another routing scheme, and when it was last heard.
    pub fn heard_other_scheme(&self) -> Option<(Instant, NodeId, Scheme)> {
        self.links.strangers.other_scheme
    }

    /// Members that we hear and that do not answer.
    pub fn unanswering(&self) -> Vec<NodeId> {
        self.links.unresponsive()
    }

    /// The hosts that have been heard with another version of the wire and not with ours since,
    /// each with its version and when it was last heard. Anyone who ever held an invite can forge
    /// this.
    pub fn heard_other_versions(&self) -> impl Iterator<Item = (NodeId, u8, Instant)> {
        self.links.strangers.other_versions()
    }

    /// Every link.
    pub fn links(&self) -> Vec<LinkReport> {
        self.links.reports().collect()
    }

    /// What this host would say of itself in a topology report.
    pub fn host_report(&self, now: Instant) -> HostReport {
        self.topology.host_report(now, &self.links)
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
