//! Route discovery, route maintenance and route updates.

use std::time::Duration;

use crate::base::time::{millis, seconds};

/// Paths and precursors are dropped after this long unused. It is AODV's active route timeout.
pub const ROUTE_LIFETIME: Duration = seconds(60);
/// By this long after its paths went, no node can still be routing through us, and the feasibility
/// distance may be forgotten.
pub const FEASIBILITY_LIFETIME: Duration = seconds(600);
/// How long a revocation is given to spread. Inflated sequence numbers are refused meanwhile.
pub const REVOCATION_HOLD_DOWN: Duration = seconds(30);
/// A route that has carried nothing for this long is no longer maintained.
pub const ROUTE_IDLE: Duration = seconds(3);

/// A relay answers for a destination only from a route that was learned or used this recently.
pub const FRESH_ROUTE: Duration = seconds(5);
/// An RREQ this far behind its origin's next one is no longer awaited.
pub const OVERTAKEN_AFTER: Duration = seconds(1);
/// For each stretch of the budget beyond the second, floods may overtake each other by this much.
pub const OVERTAKING_PER_STRETCH: Duration = millis(1250);
/// The RREPs for one RREQ on a loaded channel: a path and one alternate.
pub const REPLIES_UNDER_LOAD: usize = 2;
/// How long a neighbour is given to answer an RREQ for itself.
pub const NEIGHBOR_REPLY_WAIT: Duration = millis(300);
/// A packet that has waited this long for a route is dropped, if a newer one waits too. Linux gives
/// ARP as long.
pub const LONGEST_WAIT_FOR_ROUTE: Duration = millis(3500);
/// How long a flow's next hop is waited for before a rival's advertisement is applied, and how much
/// longer for each hop.
pub const INCUMBENT_WAIT: Duration = millis(20);
pub const INCUMBENT_WAIT_PER_HOP: Duration = millis(5);
/// How long others are given to offer a path in place of a neighbour that seems to drop packets.
pub const EXCLUDED_WAIT: Duration = millis(200);

/// How often routes in use are reviewed.
pub const MAINTENANCE_INTERVAL: Duration = millis(250);
/// With one path, a source starts a discovery again after the first time, doubling up to the
/// second.
pub const FIRST_REDISCOVERY: Duration = seconds(2);
pub const ROUTINE_REDISCOVERY: Duration = seconds(16);
/// A discovery for a better path, or a path probe, needs this many packets since the last one.
pub const PACKETS_WORTH_MAINTENANCE: u32 = 8;
pub const PATH_PROBE_INTERVAL: Duration = seconds(1);

/// A destination advertises itself from this packet on. A handshake and one exchange are not worth
/// it.
pub const PACKETS_WORTH_UPDATES: u32 = 4;
/// The paths kept from route updates for each alternate that `max_paths` allows.
pub const PATHS_PER_ALTERNATE: usize = 3;
/// How long a neighbour's update counts, and how long a destination advertises itself after its
/// last packet.
pub const UPDATE_LIFETIME: Duration = seconds(20);
/// How long the most hops that a packet took to us decide how far our updates go.
pub const UPDATE_RADIUS_MEMORY: Duration = seconds(8);
/// Where a beacon has no room for all updates, one whose cost has changed by this factor goes ahead
/// of those that have waited up to so much longer.
pub const CHANGED_COST_FACTOR: f32 = 1.5;
pub const CHANGED_UPDATE_LEAD: Duration = seconds(3);
