//! The load on an interface, and what control traffic may take of its air.

use std::time::Duration;

use crate::base::time::{millis, seconds};

/// The share of an idle channel that all hosts on it may together spend on acknowledgements, probes
/// and copies that traffic could do without, and the part of that share which is left at full load.
pub const CONTROL_SHARE: f32 = 0.03;
pub const CONTROL_AT_FULL_LOAD: f32 = 0.1;
/// The share of a channel that all hosts on it may together spend on making and mending links.
pub const LINKING_SHARE: f32 = 0.15;
/// A host may save up each allowance for so long, and always this much air.
pub const ALLOWANCE_SAVED_FOR: Duration = seconds(4);
pub const LINKING_SAVED_FOR: Duration = seconds(20);
pub const SMALLEST_SAVINGS: Duration = millis(10);

/// The shares of a radio channel that all beacons may take: when idle, and while they measure links
/// or carry routes.
pub const IDLE_BEACON_SHARE: f32 = 0.01;
pub const ACTIVE_BEACON_SHARE: f32 = 0.035;
/// The second share among fast hosts. The detours that stale routes cause take more air than this.
pub const BEACON_SHARE_IN_MOTION: f32 = 0.05;
/// Drivers are read once a second, so beacons that came faster would add no readings.
pub const SHORTEST_ACTIVE_BEACON_INTERVAL: Duration = seconds(1);
/// Where air time is not known, this keeps all beacons to a few a second.
pub const BEACON_INTERVAL_PER_NEIGHBOR: Duration = millis(400);
/// Neighbours that lengthen that interval: of those only heard, and of all while beacons carry
/// routes.
pub const HEARD_NEIGHBORS_COUNTED: usize = 16;
pub const NEIGHBORS_COUNTED_WITH_UPDATES: usize = 13;

/// The wait for the channel at which it counts as half loaded. A lone frame on an idle radio waits
/// a tenth of this.
pub const HALF_LOAD_WAIT: Duration = millis(8);
/// The wait assumed until one is measured, so that many hosts that start together do not rush the
/// channel.
pub const UNMEASURED_WAIT: Duration = millis(20);
/// A measured wait that no sample renews falls to 1/e in this time, so that budgets return after an
/// overload.
pub const WAIT_MEMORY: Duration = seconds(20);
/// At full load the shortest timeout grows by so many times itself, since waits then come in
/// bursts.
pub const TIMEOUT_PER_LOAD: f32 = 1.0;
/// The time over which a host averages its own use of the air.
pub const AIR_SHARE_MEMORY: Duration = seconds(2);

/// A radio is taken to have a backlog when so many frames, sent over more than this time, may all
/// still be in its queue.
pub const RADIO_QUEUE_FRAMES: usize = 4;
pub const RADIO_QUEUE_DELAY: Duration = millis(40);
pub const LONGEST_RADIO_PAUSE: Duration = millis(500);
/// How long a radio's queue waits behind one frame that is never acknowledged, and the most frames
/// that are counted.
pub const UNANSWERED_FRAME_TIME: Duration = millis(30);
pub const UNANSWERED_FRAMES_COUNTED: usize = 10;

/// Packets of these lengths are taken for a call's. Shorter ones are a transfer's acknowledgements.
pub const CALL_PACKET_LEN: std::ops::RangeInclusive<usize> = 120..=super::metric::LONG_FRAME_LEN;
/// The mean lateness of a call's frames on one hop above which bulk transfers nearby are slowed,
/// and how long it counts.
pub const CALL_DELAY_TARGET: Duration = millis(8);
pub const CALL_MEMORY: Duration = seconds(1);
/// One frame counts for no more than this, so that a single fade does not pass for congestion.
pub const LONGEST_CALL_DELAY_COUNTED: Duration = millis(48);
/// The factors by which a host's share of the air for bulk changes in a second, and the share that
/// it always keeps.
pub const BULK_CUT_PER_S: f32 = 0.5;
pub const BULK_GROWTH_PER_S: f32 = 1.3;
pub const LEAST_BULK_SHARE: f32 = 0.04;
/// The share from which the first cut starts. A relay cannot have more, since the hops before and
/// after it use the same air.
pub const FIRST_BULK_SHARE: f32 = 0.3;
pub const LONGEST_BULK_PAUSE: Duration = millis(60);

/// Up to this many neighbours a flood is cheap and every copy is useful. From the second number on
/// it costs in full.
pub const SPARSE_NEIGHBORS: usize = 4;
pub const DENSE_NEIGHBORS: usize = 8;
/// The data packets that justify an optional flood among many neighbours, for each unit of the
/// budget's stretch.
pub const PACKETS_PER_FLOOD: f32 = 50.0;
/// Each this much wait adds once to the time that a flood or a handshake is given, up to the limit.
pub const WAIT_PER_STRETCH: Duration = millis(4);
pub const LONGEST_STRETCH: f32 = 10.0;
/// The waits for the channel that must pass between two floods of one host, so that discoveries
/// cannot feed congestion.
pub const WAITS_BETWEEN_FLOODS: f32 = 20.0;
pub const LONGEST_FLOOD_SPACING: Duration = seconds(20);
/// The wait for the channel at which no packet is rerouted any more. Below half of it, every packet
/// is.
pub const HOPELESS_WAIT: Duration = millis(400);

/// Neighbours that get acknowledged unicasts in place of a broadcast, where air time is not known.
pub const UNICAST_AUDIENCE: usize = 3;
/// Unicast copies sent beside a broadcast, to the neighbours least likely to hear it: usually, and
/// in a reliable flood.
pub const FLOOD_COPIES: usize = 8;
pub const RELIABLE_FLOOD_COPIES: usize = 16;
/// A link that passes a smaller share of broadcasts than this is worth a unicast copy.
pub const DEPENDABLE_BROADCAST: f32 = 0.95;
/// After this many copies of a flood, next to nobody around us can have missed it (Ni and others,
/// "The broadcast storm problem in a mobile ad hoc network").
pub const ENOUGH_FLOOD_COPIES: usize = 3;
/// A neighbour with this few others may have no way to hear a flood but us.
pub const DEPENDENT_NEIGHBOR_DEGREE: usize = 3;
/// The random wait before a flood is passed on: with few neighbours, for each further one, and at
/// most.
pub const FLOOD_JITTER: Duration = millis(4);
pub const FLOOD_JITTER_PER_LINK: Duration = millis(2);
pub const LONGEST_FLOOD_JITTER: Duration = millis(60);
/// A flood that crossed a link waits this long for each good link's cost by which that one is
/// dearer, up to the limit.
pub const FLOOD_DELAY_PER_HOP_COST: Duration = millis(8);
pub const LONGEST_FLOOD_DELAY: Duration = millis(150);
