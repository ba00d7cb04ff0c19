//! What a relay knows of the flow that a sealed packet belongs to.

const EXPEDITED_FORWARDING: u8 = 46;
/// The numbers that a source gives to its bulk flows of one class.
const BULK_NUMBERS: u32 = 32;

/// The class selector of RFC 2474: the top three bits of a DSCP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TrafficClass(pub(super) u8);

impl TrafficClass {
    /// The class of a packet with this DSCP.
    pub fn of_dscp(dscp: u8) -> Self {
        Self(dscp >> 3 & 7)
    }

    /// The DSCP for the outer header. Class 5 goes as EF, which Wi-Fi maps to its voice queue (RFC
    /// 8325).
    pub(crate) fn dscp(self) -> u8 {
        if self == Self::of_dscp(EXPEDITED_FORWARDING) {
            EXPEDITED_FORWARDING
        } else {
            self.0 << 3
        }
    }

    /// Its queue in a radio, from 0 for background to 3 for voice. A frame may overtake those in
    /// lower queues.
    pub(crate) fn priority(self) -> usize {
        [1, 0, 0, 1, 2, 3, 3, 3][usize::from(self.0)]
    }

    /// Whether its sender has marked it as voice or video.
    pub(crate) fn is_expedited(self) -> bool {
        self.priority() > Self::default().priority()
    }
}

/// Tells a source's flows apart for fair queueing. The default is that of unmarked ICMP and of the
/// mesh's own packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowLabel {
    /// From the DSCP of its packets.
    pub class: TrafficClass,
    pub(super) is_bulk: bool,
    /// In seven bits.
    pub(super) number: u8,
}

impl FlowLabel {
    /// The label of a sparse flow. It is never the default.
    pub fn sparse(class: TrafficClass, hash: u32) -> Self {
        let number = 1 + (hash % 127) as u8;
        Self {
            class,
            is_bulk: false,
            number,
        }
    }

    /// The label of the bulk flow that has this place in its source's count.
    pub(crate) fn bulk(class: TrafficClass, count: u32) -> Self {
        Self {
            class,
            is_bulk: true,
            number: (count % BULK_NUMBERS) as u8,
        }
    }

    /// The label of a flow that has this one so far, and is light but would take any rate.
    pub(crate) fn light_bulk(self) -> Self {
        let number = BULK_NUMBERS as u8 + self.number % (128 - BULK_NUMBERS as u8);
        Self {
            is_bulk: true,
            number,
            ..self
        }
    }

    /// The same for a light flow whether or not it counts as bulk.
    pub(crate) fn path_key(self) -> u16 {
        if self.is_bulk {
            self
        } else {
            self.light_bulk()
        }
        .to_bits()
    }

    /// Whether it yields the air to flows that are not.
    pub(crate) fn is_elastic(self) -> bool {
        self.class.priority() == 0 || self.is_bulk && !self.class.is_expedited()
    }

    /// One label for all flows of this class that are as sparse or as bulk as this. The default
    /// stays apart.
    pub(crate) fn lane(self) -> Self {
        let number = u8::from(self != Self::default());
        Self { number, ..self }
    }

    /// A number that no other label has.
    pub(crate) fn to_bits(self) -> u16 {
        u16::from(self.class.0) << 8 | u16::from(self.is_bulk) << 7 | u16::from(self.number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sparse_flows_bulk_flows_and_pings_never_share_a_lane() {
        for (dscp, hash) in (0..64).flat_map(|dscp| (0..300).map(move |hash| (dscp, hash))) {
            let class = TrafficClass::of_dscp(dscp);
            assert_eq!(class.dscp() >> 3, dscp >> 3);
            let [sparse, bulk, ping] = [
                FlowLabel::sparse(class, hash),
                FlowLabel::bulk(class, hash),
                FlowLabel::default(),
            ]
            .map(FlowLabel::lane);
            assert!(sparse != bulk && sparse != ping && bulk != ping);
            assert_eq!(sparse, FlowLabel::sparse(class, 0).lane());
        }
        assert_eq!(
            [0, 10, 34, 46].map(|dscp| TrafficClass::of_dscp(dscp).dscp()),
            [0, 8, 32, 46]
        );
    }
}
