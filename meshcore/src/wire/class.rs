//! A packet's traffic class, which travels in the highest values of its header's flow byte.

use std::ops::Range;

/// The class selector of RFC 2474: the top three bits of a DSCP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TrafficClass(u8);

/// Flows of the default class are below this. Each other class has [`FLOWS_PER_CLASS`] values from
/// here on.
const FIRST_CLASSED_FLOW: u8 = 0xe4;
const FLOWS_PER_CLASS: u8 = 4;
/// The last so many values of the default class are for bulk flows, as is the last of each other
/// class.
const BULK_FLOWS: u8 = 32;
const FIRST_BULK_FLOW: u8 = FIRST_CLASSED_FLOW - BULK_FLOWS;
const EXPEDITED_FORWARDING: u8 = 46;

/// Counts round `flows`.
fn nth(flows: Range<u16>, number: u32) -> u8 {
    (u32::from(flows.start) + number % flows.len() as u32) as u8
}

impl TrafficClass {
    pub fn of_dscp(dscp: u8) -> Self {
        Self(dscp >> 3 & 7)
    }

    pub fn of_flow(flow: u8) -> Self {
        Self(
            flow.checked_sub(FIRST_CLASSED_FLOW)
                .map_or(0, |offset| 1 + offset / FLOWS_PER_CLASS),
        )
    }

    /// The flow bytes of this class: those for sparse flows, and those for bulk flows.
    fn flows(self) -> [Range<u16>; 2] {
        let (first, bulk, count) = match self.0.checked_sub(1) {
            None => (1, FIRST_BULK_FLOW, BULK_FLOWS),
            Some(index) => {
                let first = FIRST_CLASSED_FLOW + index * FLOWS_PER_CLASS;
                (first, first + (FLOWS_PER_CLASS - 1), 1)
            }
        };
        let [first, bulk, count] = [first, bulk, count].map(u16::from);
        [first..bulk, bulk..bulk + count]
    }

    /// The flow byte for a sparse flow of this class. It is never zero.
    pub fn flow(self, hash: u32) -> u8 {
        let [sparse, _] = self.flows();
        nth(sparse, hash)
    }

    /// The flow byte for the bulk flow of this class that has this `number`.
    pub fn bulk_flow(self, number: u32) -> u8 {
        let [_, bulk] = self.flows();
        nth(bulk, number)
    }

    /// The lowest flow byte of the same class as `flow` that is as sparse or as bulk as it is. Zero
    /// stays zero.
    pub fn lane(flow: u8) -> u8 {
        let mut ranges = Self::of_flow(flow).flows().into_iter();
        ranges
            .find(|range| range.contains(&flow.into()))
            .map_or(0, |range| range.start as u8)
    }

    /// A flow byte from a version 1 host, where every value is only a hash, as one of the default
    /// class.
    pub fn unclassed(flow: u8) -> u8 {
        if flow < FIRST_CLASSED_FLOW {
            flow
        } else {
            flow - FIRST_CLASSED_FLOW + 1
        }
    }

    /// The DSCP for the outer header. Class 5 goes as EF, which Wi-Fi maps to its voice queue (RFC
    /// 8325).
    pub fn dscp(self) -> u8 {
        if self == Self::of_dscp(EXPEDITED_FORWARDING) {
            EXPEDITED_FORWARDING
        } else {
            self.0 << 3
        }
    }

    /// Whether a radio may send it ahead of frames of the default class that were queued before it.
    pub fn may_overtake(self) -> bool {
        self.0 >= 3
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_class_survives_the_flow_byte_and_an_old_hosts_hash_has_none() {
        for (dscp, hash) in (0..64).flat_map(|dscp| (0..300).map(move |hash| (dscp, hash))) {
            let flow = TrafficClass::of_dscp(dscp).flow(hash);
            assert!(flow != 0 && TrafficClass::of_flow(flow).dscp() >> 3 == dscp >> 3);
            let bulk = TrafficClass::of_dscp(dscp).bulk_flow(hash);
            assert_eq!(TrafficClass::of_flow(bulk), TrafficClass::of_flow(flow));
            assert_ne!(TrafficClass::lane(bulk), TrafficClass::lane(flow));
        }
        assert_eq!(
            [0, 10, 34, 46].map(|dscp| TrafficClass::of_dscp(dscp).dscp()),
            [0, 8, 32, 46]
        );
        assert!(
            (0..=u8::MAX)
                .all(|flow| TrafficClass::of_flow(TrafficClass::unclassed(flow)).dscp() == 0)
        );
    }
}
