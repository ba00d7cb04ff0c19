//! Acknowledgements, probes, windows and queues on one link.

use std::time::Duration;

use crate::base::time::{millis, seconds};
use crate::wire::MAX_DATAGRAM;

/// How long an acknowledgement waits to be piggybacked on returning traffic, unless the sender
/// allows longer.
pub const ACK_HOLD: Duration = millis(2);
/// What a sender on a radio allows. It is just over the 20 ms between a call's packets.
pub const RADIO_ACK_HOLD: Duration = millis(25);
/// How long an acknowledgement waits for further frames when the sender has not asked for one.
pub const UNASKED_ACK_HOLD: Duration = seconds(3);
/// With no air to spare, this many frames share an acknowledgement.
pub const FRAMES_PER_SAVED_ACK: usize = 4;
/// A link that may fade asks for every packet's acknowledgement if the radio's signals fade by more
/// than this share of the usual depth, and the channel's load is below this.
pub const PROMPT_ACK_FADING_SHARE: f32 = 0.5;
pub const PROMPT_ACK_LOAD: f32 = 0.6;
/// The unanswered probes that stall such a link while only a few packets wait for it, which are
/// cheap to send another way.
pub const PROMPT_PROBES_TO_STALL: u32 = 1;
/// An acknowledgement is asked for at least every this many bytes, so that buffers are reused while
/// they are still in the processor's cache.
pub const ACK_EVERY_BYTES: usize = 96 * MAX_DATAGRAM;
/// A delayed acknowledgement gives no round-trip sample, so an immediate one is asked for this
/// often.
pub const ROUND_TRIP_SAMPLE_SPACING: Duration = millis(500);

/// A link's own queue is expected to drain this many times slower than its air time, since the next
/// hops share the air.
pub const QUEUE_SHARERS: u32 = 4;

/// Contention alone makes acknowledgements this much later than usual, on whichever link has the
/// traffic.
pub const ORDINARY_LATENESS: Duration = millis(15);

/// A radio link sends nothing new while an acknowledgement is this much later than usual.
pub const LATE_ACK: Duration = millis(5);

/// The round trip and its variation until they are measured.
pub const UNMEASURED_ROUND_TRIP: Duration = millis(20);
/// Below this, a timeout would measure the scheduler and not the link.
pub const SHORTEST_TIMEOUT: Duration = millis(8);
/// On a shared channel, a frame can wait this long behind one other frame's retries.
pub const SHORTEST_SHARED_TIMEOUT: Duration = millis(25);
pub const LONGEST_SHARED_TIMEOUT: Duration = seconds(2);
/// The accepted chance that loss alone makes a working link look stalled.
pub const FALSE_STALL: f32 = 0.002;
/// The unanswered probes that stall a link. A radio has already tried each of them many times.
pub const PROBES_TO_STALL: (u32, u32) = (3, 24);
pub const RADIO_PROBES_TO_STALL: (u32, u32) = (2, 6);
/// How often a probe that the air budget does not cover is put off, each time by the load's share
/// of a timeout.
pub const PROBE_DEFERRALS: u8 = 4;
/// Probes queue behind our own data, so each this many bytes in flight earn one more, up to the
/// limit.
pub const BYTES_PER_EXTRA_PROBE: usize = 4 * MAX_DATAGRAM;
pub const EXTRA_PROBES: usize = 4;
/// A link is given up once it has been stalled for this long and has also had so many timeouts. The
/// count keeps a process that was frozen from dropping its links when it resumes.
pub const DEAD_AFTER: Duration = seconds(2);
pub const PROBES_TO_DIE: u32 = 24;
/// The longest pause between probes on a stalled link where they cost nothing.
pub const LONGEST_FREE_PROBE_PAUSE: Duration = millis(100);
/// A link this slow to answer is more likely congested than cut, and gets few probes once stalled.
pub const SLOW_ROUND_TRIP: Duration = millis(5);
/// How many times its usual air time a frame takes when the neighbour has gone and the radio uses
/// up its retries.
pub const UNANSWERED_FRAME_FACTOR: u32 = 7;
/// Lost probes that one answer may count against a link. More than that is an outage, not loss.
pub const LOST_PROBES_COUNTED: usize = 3;
/// Transmissions of a full-size test frame.
pub const TEST_FRAME_TRIES: u8 = 4;
/// How often a neighbour is probed while it gets only broadcasts from us, on an idle channel.
pub const BROADCAST_WATCH: Duration = millis(250);

/// The delay that we may add in queues below us. More waits in our own queue, where control and
/// sparse flows go first.
pub const TARGET_DELAY: Duration = millis(10);
/// The same on a radio, where the wait for the channel alone varies by more than that.
pub const RADIO_TARGET_DELAY: Duration = millis(20);
/// How long the shortest round trip is trusted before it may rise.
pub const BASE_ROUND_TRIP_LIFETIME: Duration = seconds(10);
/// Windows in bytes: the smallest, and the smallest that loss alone can cause, since radios lose
/// frames uncongested.
pub const SMALLEST_WINDOW: usize = 3 * MAX_DATAGRAM;
pub const LOSSY_WINDOW: usize = 8 * MAX_DATAGRAM;
/// The smallest on a radio, which leaves room for acknowledgements to cover several frames.
pub const RADIO_SMALLEST_WINDOW: usize = 5 * MAX_DATAGRAM;
/// A window of this many bytes is only reached on a fast link, which may be sent long batches.
pub const FAST_WINDOW: usize = 48 * MAX_DATAGRAM;
/// Room above the window for control messages and sparse flows, in bytes.
pub const EXPRESS_BYTES: usize = 2 * MAX_DATAGRAM;
pub const RADIO_EXPRESS_BYTES: usize = 700;
/// The largest window on a radio that carries a transfer and a call. If the neighbour goes, the
/// call waits for every frame's retries.
pub const WINDOW_BESIDE_A_CALL: usize = 2 * MAX_DATAGRAM;
/// A radio link that has been idle for this long may have gone, so it starts again with the smaller
/// window.
pub const IDLE_LINK: Duration = seconds(2);
pub const RESTART_WINDOW: usize = 2 * MAX_DATAGRAM;
/// On a radio each frame takes at least this many bytes of the window, for the air that it takes
/// however short it is.
pub const RADIO_FRAME_CHARGE: usize = 700;

/// On a fully loaded radio, frames of short packets are at least this far apart, so that several
/// share each frame. It is under the 20 ms between a call's packets, which therefore never wait for
/// each other.
pub const SHORT_FRAME_SPACING: Duration = millis(16);
/// The bytes of short packets that are sent without waiting for more.
pub const FULL_BUNDLE: usize = 700;

/// CoDel's constants (RFC 8289), with a target that suits radios.
pub const CODEL_TARGET: Duration = millis(15);
pub const CODEL_INTERVAL: Duration = millis(100);
/// CoDel spares a flow with fewer packets waiting than this, which is not the cause of the delay.
pub const CODEL_SPARED_PACKETS: usize = 16;
/// Once a flow's queue has been late for [`OVERLOAD_AFTER`] without a break, its packets are
/// dropped at [`OVERLOAD_AGE`].
pub const OVERLOAD_AFTER: Duration = millis(200);
pub const OVERLOAD_AGE: Duration = millis(100);
/// The same age for long packets. They belong to a transfer, which would stop for a second if it
/// lost many at once.
pub const BULK_OVERLOAD_AGE: Duration = millis(400);
/// A flow that has lost so many packets beyond this share of those sent does not respond to loss,
/// and is no transfer.
pub const UNRESPONSIVE_EXCESS: f32 = 24.0;
pub const TOLERATED_LOSS: f32 = 0.1;
/// The age at which a packet is dropped if its flow has a newer one: on an idle channel, where it
/// outlasts a stall, and on a full one, where it outlasts a failover.
pub const GREATEST_AGE: Duration = millis(2500);
pub const GREATEST_AGE_AT_FULL_LOAD: Duration = millis(800);
/// Beyond this wait for the channel, that age and a transfer's fall in proportion.
pub const CONGESTED_WAIT: Duration = millis(15);
/// Below this wait for the channel, late packets are kept if they are few: with so little traffic,
/// finding a break can take longer than the greatest age. Nearer to capacity, keeping them makes
/// the channel collapse.
pub const SPARING_WAIT: Duration = millis(24);
/// Packets count as few if they are this far apart in their flow, or if no more than so many are on
/// a stalled link.
pub const SLOW_FLOW_SPACING: Duration = millis(500);
pub const FEW_PACKETS: usize = 8;
/// Frames on a link carry a stream if they follow each other within this time, or within so many
/// waits for the channel.
pub const STREAM_SPACING: Duration = millis(50);
pub const STREAM_SPACING_IN_WAITS: u32 = 10;
/// The longest turn of a bulk flow, in bytes.
pub const LARGEST_QUANTUM: usize = 65_536;
