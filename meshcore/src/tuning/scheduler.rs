//! Queues, and the sharing of an interface's air among links and flows.

use std::time::Duration;

use crate::base::time::{millis, seconds};

/// The air that may be in flight on one interface: enough for several aggregates, and beside a
/// real-time stream. So many frames in [`REAL_TIME_MEMORY`] make a stream.
pub const AIR_IN_FLIGHT: Duration = millis(30);
pub const AIR_IN_FLIGHT_BESIDE_A_STREAM: Duration = Duration::from_micros(2500);
pub const STREAM_FRAMES: f32 = 6.0;
pub use super::arq::ACK_AT_SHARE;
/// The frames with real-time packets that may await an answer on one link.
pub const REAL_TIME_FRAMES: usize = 2;
/// Packets share a frame until their bytes take so many times its overhead, and always up to
/// so many bytes.
pub const OVERHEADS_PER_BUNDLE: f32 = 4.0;
pub const SHORTEST_BUNDLE: f32 = 500.0;
/// Frames of short elastic packets are as far apart as so many full ones take, up to the limit.
pub const FRAMES_PER_SHORT_FRAME: u32 = 20;
pub const LONGEST_SHORT_FRAME_SPACING: Duration = millis(20);

/// The mean wait of real-time frames on one hop above which elastic flows nearby are slowed.
pub const REAL_TIME_TARGET: Duration = millis(4);
/// What one frame weighs in that mean, the most that it counts for, and the time in which the mean
/// is forgotten.
pub const REAL_TIME_WEIGHT: f32 = 0.03;
pub const LONGEST_WAIT_COUNTED: Duration = millis(40);
pub const REAL_TIME_MEMORY: Duration = seconds(1);
/// The greatest factors by which a host's share of the air for elastic flows changes in a second,
/// and the share that it always keeps.
pub const ELASTIC_CUT_PER_S: f32 = 0.4;
pub const ELASTIC_GROWTH_PER_S: f32 = 1.3;
pub const LEAST_ELASTIC_SHARE: f32 = 0.04;
/// The share from which the first cut starts. A relay cannot have more, since the hops before and
/// after it use the same air.
pub const FIRST_ELASTIC_SHARE: f32 = 0.3;
pub const LONGEST_ELASTIC_PAUSE: Duration = millis(60);

/// The share of an idle channel that one host's group packets may take, the part of it that is left
/// at full load, and the air by which they may run ahead.
pub const GROUP_SHARE: f32 = 0.5;
pub const GROUP_SHARE_AT_FULL_LOAD: f32 = 0.2;
pub const GROUP_BURST: Duration = millis(100);

/// CoDel's constants (RFC 8289), with a target that suits radios.
pub const CODEL_TARGET: Duration = millis(15);
pub const CODEL_INTERVAL: Duration = millis(100);
/// CoDel spares a flow with fewer packets waiting than this, which is not the cause of the delay.
pub const CODEL_SPARED_PACKETS: usize = 16;
/// Once a flow's queue has been late for [`OVERLOAD_AFTER`] without a break, its packets are
/// dropped at [`OVERLOAD_AGE`].
pub const OVERLOAD_AFTER: Duration = millis(200);
pub const OVERLOAD_AGE: Duration = millis(100);
/// The same age for an elastic flow, which would stop for a second if it lost many at once.
pub const ELASTIC_OVERLOAD_AGE: Duration = millis(200);
/// The age at which any packet is dropped if its flow has a newer one. It outlasts a stall. It
/// falls with the load, but for a real-time flow with so few packets waiting that a pause explains them.
pub const GREATEST_AGE: Duration = millis(2500);
pub const AGE_SPARED_PACKETS: usize = 6;
/// Packets this far apart in their flow are never dropped for their age.
pub const SLOW_FLOW_SPACING: Duration = millis(500);
/// A flow that has lost so many packets beyond this share of those sent does not respond to loss.
pub const UNRESPONSIVE_EXCESS: f32 = 24.0;
pub const TOLERATED_LOSS: f32 = 0.1;
/// The longest turn of a bulk flow, in bytes.
pub const LARGEST_QUANTUM: usize = 65_536;
