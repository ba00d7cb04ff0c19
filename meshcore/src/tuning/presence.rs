//! When a member counts as in reach.

use std::time::Duration;

use crate::base::time::{millis, seconds};

/// The heartbeats in one beacon. A larger network's take turns.
pub const HEARTBEATS_PER_BEACON: usize = 32;
/// A member is lost after this long without newer word of it. The time is longer than a fade.
pub const SHORTEST_TIMEOUT: Duration = seconds(16);
/// What each member adds to that time, since word spreads more slowly in a large network.
pub const TIMEOUT_PER_MEMBER: Duration = millis(200);
/// The time also covers so many pauses between beacons, which are long in a full room and where the
/// settings make them so.
pub const TIMEOUT_BEACONS: u32 = 5;
/// Where word of a member has been slow, the time is so many of the longest recent pause in it.
pub const TIMEOUT_PAUSES: i32 = 2;
/// That pause is forgotten by one part in so many with each newer word.
pub const PAUSE_MEMORY: i32 = 32;
/// Each hop rounds an age up, so word of a dead member seems to get a little newer as luckier
/// roundings come. Word counts as newer only if it gains this much, and one part in so many of the
/// time that has passed.
pub const LEAST_PROGRESS: Duration = seconds(1);
pub const PROGRESS_PART: i32 = 6;
/// For the same reason, word of a goodbye may seem this much older than the last word before it.
/// That grows with its age, up to the limit.
pub const GOODBYE_SLACK: Duration = seconds(6);
pub const LONGEST_GOODBYE_SLACK: Duration = seconds(60);
/// For so long after a goodbye our beacons carry the heartbeats that include it, out of their turn.
/// They do so again only after the pause, so that the others still get their turns.
pub const GOODBYE_PRIORITY: Duration = seconds(1);
pub const GOODBYE_PRIORITY_PAUSE: Duration = seconds(4);
/// While members join, no heartbeat can be read. A member is then kept for up to so many timeouts.
pub const EXTENDED_TIMEOUTS: i32 = 3;
/// A lost member counts as lost from this host's side if they were linked this soon before the last
/// word of it.
pub const LAST_LINK_SLACK: Duration = seconds(15);
/// The time over which a link's traffic is averaged.
pub const TRAFFIC_MEMORY: Duration = seconds(2);
