//! Acknowledgements, probes and the window on one link.

use std::time::Duration;

use crate::base::time::{millis, seconds};
use crate::wire::MAX_DATAGRAM;

/// How long an acknowledgement that takes no air waits for returning traffic to carry it.
pub const SHORTEST_ACK_HOLD: Duration = millis(2);
/// The same for one that takes air, on a link that carries a stream of so many kb/s.
pub const STREAM_ACK_HOLD: Duration = millis(24);
pub const STREAM_KBPS: f32 = 30.0;
/// A lone frame's acknowledgement waits so many times its air time, times the fourth power of the
/// load, up to the limit. So many frames may share it.
pub const ACK_HOLD_PER_AIRTIME: f32 = 15_000.0;
pub const LONGEST_ACK_HOLD: Duration = millis(1536);
pub const FRAMES_PER_HELD_ACK: usize = 4;
/// An acknowledgement is asked for at once when this share of what may be in flight has been sent.
pub const ACK_AT_SHARE: f32 = 0.7;
/// It is also asked for every this many bytes, so that buffers are reused while they are still in
/// the processor's cache.
pub const ACK_EVERY_BYTES: usize = 96 * MAX_DATAGRAM;

/// The round trip and its variation until they are measured.
pub const UNMEASURED_ROUND_TRIP: Duration = millis(20);
/// Below this, a timeout would measure the operating system's scheduler and not the link.
pub const SHORTEST_TIMEOUT: Duration = millis(8);
/// The same where others contend for the channel, beside the wait that is measured.
pub const SHARED_TIMEOUT: Duration = millis(12);
/// The most that is allowed for that wait, and the most in a stream.
pub const LONGEST_WAIT_ALLOWED: Duration = seconds(2);
pub const LONGEST_WAIT_IN_A_STREAM: Duration = millis(400);
/// The accepted chance that loss alone makes a working link look stalled, and the limits on the
/// unanswered probes that stall one where they cost nothing.
pub const FALSE_STALL: f32 = 0.002;
pub const LEAST_PROBES_TO_STALL: u32 = 3;
pub const MOST_PROBES_TO_STALL: u32 = 24;
/// Probes queue behind our own data, so each this many bytes in flight earn one more, up to the
/// limit.
pub const BYTES_PER_EXTRA_PROBE: usize = 4 * MAX_DATAGRAM;
pub const EXTRA_PROBES: usize = 4;
/// A link is given up once it has been stalled for this long.
pub const DEAD_AFTER: Duration = seconds(2);
/// The longest pause between probes on a stalled link: where they cost nothing, and where they take
/// air.
pub const LONGEST_FREE_PROBE_PAUSE: Duration = millis(100);
pub const LONGEST_PROBE_PAUSE: Duration = millis(500);
/// The most unanswered frames for whose retries other links' timeouts are put off.
pub const UNANSWERED_FRAMES_COUNTED: usize = 8;
/// Lost probes that one answer may count against a link. More than that is an outage, not loss.
pub const LOST_PROBES_COUNTED: usize = 3;
/// How long elastic packets wait for the repair of a frame before them.
pub const LONGEST_RESEQUENCING: Duration = millis(100);
/// Transmissions of a full-size test frame.
pub const TEST_FRAME_TRIES: u8 = 4;
/// How often a neighbour is probed while it gets only broadcasts from us, on an idle channel.
pub const BROADCAST_WATCH: Duration = millis(250);

/// The delay that we may add in queues below us. More waits in our own queue, where control and
/// sparse flows go first. A radio needs more to aggregate, and the scheduler keeps it from calls.
pub const TARGET_DELAY: Duration = millis(10);
pub const SHARED_TARGET_DELAY: Duration = millis(35);
/// How long the shortest round trip is trusted before it may rise.
pub const BASE_ROUND_TRIP_LIFETIME: Duration = seconds(10);
/// Windows in bytes: the smallest, and the smallest that loss alone can cause, since radios lose
/// frames uncongested.
pub const SMALLEST_WINDOW: usize = 3 * MAX_DATAGRAM;
pub const LOSSY_WINDOW: usize = 8 * MAX_DATAGRAM;
/// A window of this many bytes is only reached on a fast link, which may be sent long batches.
pub const FAST_WINDOW: usize = 48 * MAX_DATAGRAM;
/// Room above the window for control messages and sparse flows, in bytes.
pub const EXPRESS_BYTES: usize = 2 * MAX_DATAGRAM;
