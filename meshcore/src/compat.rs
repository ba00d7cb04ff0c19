//! The names under which version 0.1.0 published items that have since been renamed. They keep
//! working, and nothing in this project uses them.

use std::net::IpAddr;

pub use crate::directory::{MembershipPolicy as Charter, Revocation as Expulsion};
use crate::identity::{Certificate, NodeId};
pub use crate::sim::MessageFilter;
use crate::sim::{Fault, Injection, World};
pub use crate::topology::TopologyResult as Surveyed;
use crate::{Instant, Node};

/// Re-exported from [`crate::limits`].
pub(crate) mod limits {
    pub use crate::limits::{
        ADMIN_RECORDS as DECREES, DISCOVERIES as SEARCHES, HEARD_NEIGHBORS as EARSHOT,
        HELD_REPORTS as HELD_SIGHTINGS, LINK_QUEUE_WHEN_ALL_FULL as CROWDED_LINK_QUEUE,
        QUERIED_GROUPS as SURVEYED_GROUPS, REPORTED_LINKS as SURVEYED_LINKS,
        ROUTE_UPDATES as BEARINGS, TOPOLOGY_QUERY_RATE as SURVEY_RATE,
        UNRELIABLE_QUEUE as LOOSE_DATAGRAMS,
    };
}

/// Re-exported from [`crate::sim`].
pub(crate) mod sim {
    pub use crate::sim::Injection as Blurt;
}

/// Re-exported from [`crate::wire`].
pub(crate) mod wire {
    pub use crate::wire::{
        AdminRecord as Decree, ReportedFailover as SightedFailover, ReportedLink as SightedLink,
        RouteUpdateV1 as Bearing, TopologyMessage as SurveyMessage, TopologyReport as Sighting,
    };
}

/// An older way to give a simulated host its [`Fault`]s.
#[derive(Default)]
pub struct Mischief {
    /// See [`Fault::LosesMessages`].
    pub loses: Option<MessageFilter>,
    /// See [`Fault::DropsPacketsAbove`].
    pub swallows_above: Option<usize>,
    /// See [`Fault::ForgesReplies`].
    pub lures: bool,
}

impl World {
    /// An older form of [`Self::set_faults`].
    pub fn set_mischief(&mut self, index: usize, mischief: Mischief) {
        let faults = [
            mischief.lures.then_some(Fault::ForgesReplies),
            mischief.loses.map(Fault::LosesMessages),
            mischief.swallows_above.map(Fault::DropsPacketsAbove),
        ];
        self.set_faults(index, faults.into_iter().flatten());
    }

    /// An older name of [`Self::inject_content`].
    pub fn blurt(&mut self, from: usize, to: usize, what: Injection<'_>) {
        self.inject_content(from, to, what);
    }
}

impl Charter {
    /// An older name of [`Self::revocation`].
    pub fn expulsion(&self, id: NodeId, certificate: &Certificate) -> Option<Expulsion> {
        self.revocation(id, certificate)
    }
}

impl Node {
    /// An older name of [`Self::policy`].
    pub fn charter(&self) -> &Charter {
        self.policy()
    }

    /// An older name of [`Self::revocation`].
    pub fn expulsion(&self) -> Option<Expulsion> {
        self.revocation()
    }

    /// An older name of [`Self::query_topology`].
    pub fn survey(&mut self, now: Instant, groups: Vec<IpAddr>) {
        self.query_topology(now, groups);
    }

    /// An older name of [`Self::topology`].
    pub fn surveyed(&self) -> impl Iterator<Item = &Surveyed> {
        self.topology()
    }
}
