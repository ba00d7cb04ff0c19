//! Hosts whose beacons we hear and cannot speak with. An operator is told of them.

use crate::identity::NodeId;
use crate::{BoundedMap, Instant, Scheme, limits};

#[derive(Default)]
pub(crate) struct Strangers {
    /// When a beacon of another network was last heard.
    pub foreign: Option<Instant>,
    /// The member last heard that is set to another routing scheme, with the time and its scheme.
    pub other_scheme: Option<(Instant, NodeId, Scheme)>,
    other_versions: BoundedMap<NodeId, (u8, Instant), { limits::HEARD_NEIGHBORS }>,
}

impl Strangers {
    /// Notes the `version` of the wire in a beacon, and returns whether it is ours.
    pub(super) fn note_version(&mut self, now: Instant, sender: NodeId, version: u8) -> bool {
        let is_ours = version == crate::wire::VERSION;
        if is_ours {
            self.other_versions.remove(&sender);
        } else {
            self.other_versions.insert(now, sender, (version, now));
        }
        is_ours
    }

    /// The hosts that have been heard with another version of the wire and not with ours since,
    /// each with its version and when it was last heard.
    pub fn other_versions(&self) -> impl Iterator<Item = (NodeId, u8, Instant)> {
        (self.other_versions.iter()).map(|(&node, &(version, at))| (node, version, at))
    }
}
