//! A private room's keys, and who may make the next.
//!
//! Its owner makes each epoch, and may name another member as the owner of the next. So that a
//! room outlasts its owner's host, any member may also make one that changes nothing but the owner.
//! Hosts that hold the same epochs agree on which is in force, in whatever order they came.

use std::cmp::Reverse;
use std::ops::Deref;

use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};

use super::message::Epoch;

/// The keys that are kept. What older ones sealed can no longer be read.
const GRANTS: usize = 256;

/// An epoch as one host was given it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    #[serde(flatten)]
    pub epoch: Epoch,
    /// Who made it, and who owns the room from then on. Absent means the room's founder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<NodeId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<NodeId>,
    /// It brought this host in. A host that is outside cannot know who owns the room.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_invitation: bool,
}

impl Deref for Grant {
    type Target = Epoch;

    fn deref(&self) -> &Epoch {
        &self.epoch
    }
}

impl Grant {
    fn is_by_owner_of(&self, before: Option<&Self>, founder: NodeId) -> bool {
        let owner = before.and_then(|before| before.owner);
        self.issuer.unwrap_or(founder) == owner.unwrap_or(founder)
    }

    fn is_takeover_of(&self, before: &Self, founder: NodeId) -> bool {
        self.issuer == self.owner
            && self.members == before.members
            && before.members.contains(&self.issuer.unwrap_or(founder))
    }
}

/// The places of those that count, of which the last is in force. Of several with one number, the owner's counts. One that
/// brings this host back is marked as an invitation, so that no grant that comes later can undo that.
fn chain(grants: &mut [Grant], founder: NodeId) -> Vec<usize> {
    let mut chain = Vec::<usize>::new();
    let numbered = Vec::from_iter(grants.iter().map(|grant| grant.number).enumerate());
    for rivals in numbered.chunk_by(|a, b| a.1 == b.1) {
        let rivals = rivals.iter().map(|&(at, _)| at);
        if chain.last().is_some_and(|&at| grants[at].key.is_none()) {
            for at in rivals.clone() {
                grants[at].is_invitation |= grants[at].key.is_some();
            }
        }
        let before = chain.last().map(|&at| &grants[at]);
        let is_ordinary =
            |grant: &Grant| grant.is_invitation || grant.is_by_owner_of(before, founder);
        let is_takeover =
            |grant: &Grant| before.is_some_and(|it| grant.is_takeover_of(it, founder));
        let first = |test: &dyn Fn(&Grant) -> bool| rivals.clone().find(|&at| test(&grants[at]));
        chain.extend(first(&is_ordinary).or_else(|| first(&is_takeover)));
    }
    chain
}

/// Adds a grant unless it is there, and leaves the one in force last. If that overturns the one that was in force,
/// it returns the members whose removal is thereby undone.
pub fn add(grants: &mut Vec<Grant>, mut grant: Grant, founder: NodeId) -> Vec<NodeId> {
    let place = |grant: &Grant| (grant.number, grant.issuer.unwrap_or(founder));
    let is_outside = grants.last().is_none_or(|last| last.key.is_none());
    let is_known = grants.iter().any(|known| place(known) == place(&grant));
    if is_known {
        return Vec::new();
    }
    let before = grants.last().filter(|_| !is_outside).cloned();
    grant.is_invitation |= grants.is_empty();
    grants.push(grant);
    grants.sort_by_key(place);
    let chain = chain(grants, founder);
    let overturned = before.filter(|it| !chain.iter().any(|&at| place(&grants[at]) == place(it)));
    let Some(mut current) = chain.last().map(|&at| grants.remove(at)) else {
        return Vec::new();
    };
    let was_removed = |member: &&NodeId| {
        overturned.as_ref().is_some_and(|last| {
            let mut earlier = grants.iter().filter(|it| it.number < last.number);
            !last.members.contains(member) && earlier.any(|it| it.members.contains(member))
        })
    };
    let returned = current
        .members
        .iter()
        .filter(was_removed)
        .copied()
        .collect();
    if grants.len() >= GRANTS {
        // Whoever has made most loses its oldest, so nobody can push out another's.
        let made_by = |issuer| grants.iter().filter(|it| place(it).1 == issuer).count();
        let oldest = (0..grants.len()).min_by_key(|&at| Reverse(made_by(place(&grants[at]).1)));
        let dropped = grants.remove(oldest.unwrap_or_default());
        // What showed that the one in force is rightful may have gone with it.
        current.is_invitation |= dropped.number < current.number;
    }
    grants.push(current);
    returned
}
