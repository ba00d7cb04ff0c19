//! The flow labels of the host's packets.
//!
//! Seven bits cannot tell hundreds of flows apart, and a call that shared its value with a download
//! would share that download's queue on every hop. So bulk flows get values of their own.

use std::net::IpAddr;
use std::time::Duration;

use crate::base::time::seconds;
use crate::ip::Summary;
use crate::tuning::metric::LONG_FRAME_LEN;
use crate::wire::FlowLabel;
use crate::{BoundedMap, Instant, limits};

/// A flow is bulk once it has sent more long packets than this, which is room for a handshake or a
/// long message.
const SPARSE_PACKETS: usize = 4;
/// It is sparse again once it has sent none for this long. That outlasts every queue, so the change
/// reorders nothing, and also the timeouts of a transfer on a crowded path.
const MEMORY: Duration = seconds(10);

/// A flow that has sent long packets.
#[derive(Default)]
struct Sent {
    long_packets: usize,
    last: Instant,
    /// Present while it is bulk.
    number: Option<u32>,
}

#[derive(Default)]
pub(super) struct FlowLabels {
    /// By the hash of protocol and ports, and by destination.
    sent: BoundedMap<(u32, IpAddr), Sent, { limits::BULK_FLOWS }>,
    /// Bulk flows take their values in turn, so that a few never share one.
    last_number: u32,
}

impl FlowLabels {
    /// The label for packets of one flow that have these lengths.
    pub fn label(
        &mut self,
        now: Instant,
        ip: &Summary,
        lens: impl Iterator<Item = usize>,
    ) -> FlowLabel {
        let key = (ip.flow_hash(), ip.destination);
        let long = (lens.take(SPARSE_PACKETS + 1))
            .filter(|&len| len > LONG_FRAME_LEN)
            .count();
        let number = if long > 0 {
            let sent = self.sent.touch_or_insert_with(now, key, Sent::default);
            if now - sent.last >= MEMORY {
                *sent = Sent::default();
            }
            sent.last = now;
            sent.long_packets = sent.long_packets.saturating_add(long);
            if sent.number.is_none() && sent.long_packets > SPARSE_PACKETS {
                self.last_number = self.last_number.wrapping_add(1);
                sent.number = Some(self.last_number);
            }
            sent.number
        } else {
            let recent = self.sent.get(&key).filter(|sent| now - sent.last < MEMORY);
            recent.and_then(|sent| sent.number)
        };
        match (ip.flow(), number) {
            (flow, Some(number)) if flow != FlowLabel::default() => {
                FlowLabel::bulk(flow.class, number)
            }
            (flow, _) => flow,
        }
    }
}
