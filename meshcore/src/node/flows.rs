//! The flow labels of the host's packets, which tell relays the flows apart and which of them are
//! bulk.
//!
//! TCP takes any rate that it can get, so it is always bulk. Another flow is bulk once it exceeds
//! the rate of a call, whatever the size of its packets. Seven bits cannot tell hundreds of flows
//! apart, so heavy flows get values that no light one has.

use std::net::IpAddr;
use std::time::Duration;

use crate::base::time::seconds;
use crate::ip::Summary;
use crate::limits::Rate;
use crate::wire::FlowLabel;
use crate::{BoundedMap, Instant, Limiter, ip, limits};

/// The bytes that a light flow may send: a video call's, or over TCP a terminal's.
const LIGHT: Rate = Rate::per_second(160_000, 64_000);
const LIGHT_TCP: Rate = Rate::per_second(4000, 6000);
/// The same for all light flows together, so that many of them cannot crowd out calls. A packet
/// must leave room for so many more of its length, so the flows with the most bytes in each go first.
const ALL_LIGHT: Rate = Rate::per_second(200_000, 128_000);
const RESERVED_PACKETS: u32 = 32;
/// A flow is light again once it has kept to that for this long. That outlasts every queue, so the
/// change reorders nothing, and also the timeouts of a transfer on a crowded path.
const MEMORY: Duration = seconds(10);

#[derive(Default)]
struct Sent {
    bytes: Limiter,
    heavy_until: Instant,
    /// Until then it counts as bulk because the light flows together send too much.
    crowded_until: Instant,
    number: u32,
}

#[derive(Default)]
pub(super) struct FlowLabels {
    /// By the hash of protocol and ports, and by destination.
    sent: BoundedMap<(u32, IpAddr), Sent, { limits::BULK_FLOWS }>,
    /// Bulk flows take their values in turn, so that a few never share one.
    last_number: u32,
    light_bytes: Limiter,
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
        let is_tcp = ip.protocol == ip::TCP;
        let sent = self.sent.touch_or_insert_with(now, key, Sent::default);
        let rate = if is_tcp { LIGHT_TCP } else { LIGHT };
        let bytes = lens.sum::<usize>() as u32;
        let is_heavy = sent.bytes.take(now, rate, bytes).is_err();
        if is_heavy && std::mem::replace(&mut sent.heavy_until, now + MEMORY) <= now {
            self.last_number = self.last_number.wrapping_add(1);
            sent.number = self.last_number;
        }
        if !is_tcp && sent.heavy_until <= now {
            let reserve = bytes
                .saturating_mul(RESERVED_PACKETS)
                .min(ALL_LIGHT.burst / 2);
            let has_room = self.light_bytes.wait(now, ALL_LIGHT, reserve).is_zero()
                && self.light_bytes.take(now, ALL_LIGHT, bytes).is_ok();
            if !has_room {
                sent.crowded_until = now + MEMORY;
            }
        }
        match ip.flow() {
            flow if flow == FlowLabel::default() => flow,
            flow if now < sent.heavy_until => FlowLabel::bulk(flow.class, sent.number),
            flow if is_tcp || now < sent.crowded_until => flow.light_bulk(),
            flow => flow,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::millis;

    fn is_elastic(protocol: u8, dscp: u8, spacing_ms: u64, len: usize) -> bool {
        let mut packet = vec![
            0x45,
            dscp << 2,
            0,
            40,
            0,
            0,
            0,
            0,
            64,
            protocol,
            0,
            0,
            10,
            0,
            0,
            1,
            10,
            0,
            0,
            2,
            0,
            9,
            0,
            9,
        ];
        packet.resize(40, 0);
        let ip = Summary::parse(&packet).unwrap();
        let mut labels = FlowLabels::default();
        let label = |tick| {
            labels.label(
                Instant::from_origin(millis(tick * spacing_ms)),
                &ip,
                [len].into_iter(),
            )
        };
        (0..1000)
            .map(label)
            .fold(false, |_, label| label.is_elastic())
    }

    #[test]
    fn calls_on_any_codec_are_real_time_and_transfers_are_not() {
        for (spacing_ms, len) in [(10, 60), (20, 188), (60, 520), (17, 1128)] {
            assert!(!is_elastic(ip::UDP, 0, spacing_ms, len));
        }
        assert!(is_elastic(ip::UDP, 0, 2, 1200) && is_elastic(ip::TCP, 0, 20, 52));
    }

    #[test]
    fn a_dscp_overrules_the_rate() {
        assert!(!is_elastic(ip::UDP, 34, 2, 1200) && is_elastic(ip::UDP, 8, 20, 188));
    }
}
