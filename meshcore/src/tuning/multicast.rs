//! The shape of multicast trees, the air that they may take, and the recovery of lost packets.

use std::time::Duration;

use crate::base::time::{millis, seconds};

/// A probe follows this much air of broadcasts, so that the wait is known.
pub const BROADCAST_AIR_PER_PROBE: Duration = millis(30);
/// Neighbours that hear one broadcast may be hidden from each other, so each waits up to so many
/// times its air before it passes the packet on.
pub const FORWARDING_JITTER: f32 = 1.5;

/// A group carries a stream while its last few packets have come less than this far apart on
/// average.
pub const STREAM_PACKET_SPACING: Duration = millis(250);
pub const STREAM_PACKETS: u32 = 4;
/// A stream has paused when nothing has come for so many times its spacing.
pub const SPACINGS_TO_PAUSE: u32 = 3;
/// A group with this many packets kept is worth quicker beacons and a better tree.
pub const BUSY_GROUP_PACKETS: usize = 8;

/// How long a packet is kept for a link that a repair may bring.
pub const PACKET_MEMORY: Duration = seconds(8);
/// On a radio, a packet is stale once it is this old and its flow has so many newer ones.
pub const STALE_AGE: Duration = millis(300);
pub const STALE_BEHIND_PACKETS: usize = 16;
/// It is also stale at that age if its source has numbered so many since, whether or not they came.
pub const STALE_BEHIND_SOURCE: u32 = 100;
/// The air that the packets offered over a new tree link may take. The newest are offered first.
pub const REPLAY_AIR: Duration = millis(150);
/// A broadcast packet offers those that came so many places before it.
pub const OFFERED_PLACES: [usize; 8] = [1, 2, 3, 5, 9, 17, 30, 50];
/// An offer that is broadcast alone names up to so many packets.
pub const OFFERED_ALONE: usize = 24;
/// Only so many packets of this age are offered, unless they come at least this far apart. A
/// quicker stream has no use for older ones.
pub const NEAR_OFFERS: usize = 5;
pub const NEAR_OFFER_AGE: Duration = seconds(1);
pub const FAR_OFFER_SPACING: Duration = millis(50);
/// Packets that far apart are offered this often on a radio even if they go by unicast, since
/// queues drop some.
pub const UNICAST_OFFER_INTERVAL: Duration = seconds(2);
/// The pauses before each offer that follows the last broadcast, whose loss no later packet would
/// show. In a stream the first waits until the stream has paused.
pub const TRAILING_OFFERS: [Duration; 2] = [millis(60), millis(180)];
/// The random wait before a NACK, for each link. Among many, a second broadcast then answers most
/// before they ask.
pub const NACK_JITTER_PER_LINK: Duration = millis(1);
/// How long a packet is given to come along the tree, or from a neighbour that has been asked,
/// before another is asked.
pub const NACK_TIMEOUT: Duration = millis(30);
/// How long it is remembered who has a packet that we lack.
pub const MISSING_MEMORY: Duration = seconds(4);
/// The packets asked of one neighbour on a radio in each [`NACK_TIMEOUT`], so that a replay comes
/// at a pace.
pub const NACKED_AT_ONCE: usize = 4;
/// After this many NACKs a packet is broadcast again, if as many neighbours have yet to ask.
pub const NACKS_WORTH_A_BROADCAST: usize = 3;
/// The share of missed broadcasts that need a NACK. The rest are overheard from another relay.
pub const LOSSES_NOT_OVERHEARD: f32 = 0.4;
/// The further transmissions that collisions cost each unicast on a full channel.
pub const RETRIES_AT_FULL_LOAD: f32 = 0.5;
/// A packet that nothing follows goes by unicast over a link that loses a greater share of
/// broadcasts than this.
pub const LONE_BROADCAST_LOSS: f32 = 0.25;
/// How long a packet overheard from outside the tree waits for the tree's own copy, which shows who
/// has it already.
pub const OVERHEARD_HOLD: Duration = millis(10);
/// An upstream neighbour is probed once it has been silent for this long, and for as long as makes
/// a pause in a stream.
pub const UPSTREAM_SILENCE: Duration = millis(100);
/// A repair floods nothing while the upstream neighbour has been heard this lately, unless it goes
/// on for this long.
pub const HEARD_UPSTREAM: Duration = millis(300);
pub const LONGEST_FLOOD_DEFERRAL: Duration = seconds(3);
/// A stall on a radio is mostly a fade, so the downstream neighbour is alerted only after this
/// long.
pub const RADIO_ALERT_DELAY: Duration = millis(300);

/// The most by which the budget lengthens the wait for a flooded join request. A whole branch waits
/// with it.
pub const JOIN_STRETCH: u32 = 2;
/// How long a neighbour's tree advert counts.
pub const ADVERT_LIFETIME: Duration = seconds(20);
/// Nodes up to this many hops from a busy tree offer themselves as relays.
pub const ADVERT_HOPS_FROM_TREE: u8 = 2;
/// What the path to the leader counts for, beside the links that a branch adds. At 0 a tree would
/// take the least air and grow deep, and at 1 it would have the shortest paths and many relays (the
/// Prim-Dijkstra trade-off).
pub const LEADER_DISTANCE_WEIGHT: f32 = 0.2;
/// A link to a relay that sends already costs this much of its air time, since one broadcast may
/// serve both.
pub const SHARED_RELAY_DISCOUNT: f32 = 0.75;
/// A branch moves for a saving of this share of its cost, and this much of a good link's: in a busy
/// group, and an idle.
pub const BUSY_MOVE_SAVING: f32 = 0.4;
pub const IDLE_MOVE_SAVING: f32 = 0.8;
/// The least pause between two moves: while the upstream link is steady, and while it is not.
pub const MOVE_SPACING: Duration = seconds(1);
pub const URGENT_MOVE_SPACING: Duration = millis(100);
/// The neighbours that a discovery asks one by one before it floods, and how long each is given.
pub const DIRECTED_REQUESTS: u8 = 2;
pub const DIRECTED_REQUEST_WAIT: Duration = millis(30);

/// How long a source keeps the stream that it begins at a revocation. Each further one lasts twice
/// as long, up to the limit, since every stream leaves a replay window at each receiver.
pub const FIRST_STREAM_LIFETIME: Duration = seconds(1);
pub const LONGEST_STREAM_LIFETIME: Duration = seconds(30);
