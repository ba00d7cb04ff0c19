//! The load on an interface, and what control traffic may take of its air.

use std::time::Duration;

use crate::base::time::{millis, seconds};

/// The length of each datagram of a timing pair, the gaps that settle the measurement, and the
/// beacons after which it is taken again.
pub const TIMING_LEN: usize = 500;
pub const TIMINGS: usize = 12;
pub const BEACONS_PER_TIMING: u16 = 256;
/// The longest gap that is believed, which is that of 50 kb/s.
pub const LONGEST_GAP: Duration = millis(100);
/// A broadcast's preamble and back-off take as long as so many of its bytes.
pub const BROADCAST_OVERHEAD_BYTES: usize = 70;
/// The rate of a radio's broadcasts until it is measured, and the fastest that one is believed to
/// have. A link that passes them faster is switched, and shares nothing.
pub const ASSUMED_BROADCAST_MBPS: f32 = 6.0;
pub const FASTEST_BROADCAST_MBPS: f32 = 30.0;
/// The round trips among which one has probably met no wait.
pub const TIMED_FRAMES: u32 = 12;
/// The least that 802.11 spends on a unicast before and after its bytes, in microseconds.
pub const FRAME_OVERHEAD_US: f32 = 120.0;
/// How often a radio sends a frame that is not answered, mostly at the rate of broadcasts.
pub const UNANSWERED_FRAME_TRIES: u32 = 7;

/// The share of a channel that all hosts on it may together spend on control traffic. Nearly all of
/// it goes unused unless hosts move fast, and links must then be made whatever the load.
pub const CONTROL_SHARE: f32 = 0.12;
/// A host may save up its allowance for so long, and always this much air.
pub const ALLOWANCE_SAVED_FOR: Duration = seconds(20);
pub const SMALLEST_SAVINGS: Duration = millis(40);

/// The shares of a shared channel that all beacons may take: when idle, while they measure links or
/// carry routes, and the same where counting them is all that shows a link's quality.
pub const IDLE_BEACON_SHARE: f32 = 0.01;
pub const ACTIVE_BEACON_SHARE: f32 = 0.055;
pub const COUNTED_BEACON_SHARE: f32 = 0.08;
/// Drivers are read once a second, so beacons that came faster would add no readings.
pub const SHORTEST_ACTIVE_BEACON_INTERVAL: Duration = seconds(1);
/// Where air time is not known, this keeps all beacons to a few a second.
pub const BEACON_INTERVAL_PER_NEIGHBOR: Duration = millis(400);
/// The neighbours that lengthen that interval although they are only heard.
pub const HEARD_NEIGHBORS_COUNTED: usize = 16;

/// The wait for the channel at which it counts as half loaded. A lone frame on an idle radio waits
/// a tenth of this.
pub const HALF_LOAD_WAIT: Duration = millis(8);
/// The wait assumed until one is measured, so that many hosts that start together do not rush the
/// channel.
pub const UNMEASURED_WAIT: Duration = millis(20);
/// A measured wait that no sample renews falls to 1/e in this time, so that budgets return after an
/// overload.
pub const WAIT_MEMORY: Duration = seconds(20);
/// The wait that few frames exceed falls by this share with each that does not.
pub const LONG_WAIT_DECAY: f32 = 0.01;
/// The time over which a host averages its own use of the air.
pub const AIR_SHARE_MEMORY: Duration = seconds(2);

/// Up to this many neighbours a flood is cheap and every copy is useful. From twice as many on
/// it costs in full.
pub const SPARSE_NEIGHBORS: usize = 4;
/// The data packets that justify an optional flood among many neighbours, for each unit of the
/// budget's stretch.
pub const PACKETS_PER_FLOOD: f32 = 50.0;
/// Each this much wait adds once to the time that a flood or a handshake is given, up to the limit.
pub const WAIT_PER_STRETCH: Duration = millis(4);
pub const LONGEST_STRETCH: f32 = 10.0;
/// The waits for the channel that must pass between two floods of one host, so that discoveries
/// cannot feed congestion.
pub const WAITS_BETWEEN_FLOODS: f32 = 120.0;
pub const LONGEST_FLOOD_SPACING: Duration = seconds(20);
/// The wait for the channel at which no packet is rerouted any more. Below half of it, every packet
/// is.
pub const HOPELESS_WAIT: Duration = millis(200);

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
