//! ARQ (automatic repeat request) for one link: it gets frames across, or finds out quickly that it
//! cannot. It follows RFC 9002, and knows nothing of the channel but the [`Terms`] that it is given.

mod liveness;
mod receiver;
mod resequencer;
mod round_trip;
mod sender;
mod window;

pub(super) use self::receiver::Receiver;
pub(super) use self::resequencer::Resequencer;
pub(super) use self::sender::{Ack, Feedback, Sender};

use std::time::Duration;

use crate::Instant;

/// The datagram of a status, in bytes.
pub(super) const STATUS_LEN: usize = 35;

/// What the channel and the link's estimate set for a sender.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    /// How long the neighbour may hold an acknowledgement.
    pub hold: Duration,
    /// Beyond that, no answer is overdue sooner than this.
    pub shortest_timeout: Duration,
    /// The unanswered probes that stall the link.
    pub probes_to_stall: u32,
    /// The longest pause between probes once it has stalled.
    pub longest_probe_pause: Duration,
    /// The delay that we may add in queues below us.
    pub target_delay: Duration,
}

/// One transmission, of a frame or a probe.
#[derive(Clone, Copy, Default)]
struct Sent {
    /// Counts transmissions, from 1.
    order: u64,
    at: Instant,
    /// How long the neighbour may hold its acknowledgement.
    hold: Duration,
    /// Its queue in the radio.
    priority: usize,
}
