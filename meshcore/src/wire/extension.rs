//! What follows the fields of a version 1 message. A host that does not know of it skips it.

use serde::{Deserialize, Serialize};

use super::{Address, Cost, Heartbeats, Profile, Record, SeqNo, TreeAdvert};
use crate::identity::Signature;

/// A number in one byte, to within 6 %: zero, or a four-bit exponent and a four-bit fraction from
/// 68 upward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct LogScale(u8);

impl LogScale {
    pub fn value(self) -> u32 {
        if self.0 == 0 {
            0
        } else {
            (16 + u32::from(self.0 & 15)) << (2 + (self.0 >> 4))
        }
    }

    /// The least that is no less than `value`, if there is one.
    pub fn at_least(value: u32) -> Option<Self> {
        let guess = (value / 64).checked_ilog2().unwrap_or(0).min(15) as u8 * 16;
        (guess..=u8::MAX)
            .map(Self)
            .find(|scaled| scaled.value() >= value)
    }

    pub fn nearest(value: u32) -> Self {
        let above = Self::at_least(value).unwrap_or(Self(u8::MAX));
        let below = Self(above.0.saturating_sub(1).max(above.0.min(1)));
        std::cmp::min_by_key(above, below, |scaled| scaled.value().abs_diff(value))
    }
}

/// A link's estimated speed, in 250ths of a Mb/s. Zero means that it is not known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LinkSpeed(LogScale);

impl LinkSpeed {
    const PER_MBPS: f32 = 250.0;

    pub fn from_mbps(mbps: f32) -> Self {
        Self(LogScale::nearest(((mbps * Self::PER_MBPS) as u32).max(1)))
    }

    pub fn mbps(self) -> Option<f32> {
        (self != Self::default()).then(|| self.0.value() as f32 / Self::PER_MBPS)
    }

    /// The speeds that follow a trace or a topology report, one for each of its `links`.
    pub fn parse_list(extension: &[u8], links: usize) -> Vec<Self> {
        let mut speeds: Vec<Self> = super::decode(extension).unwrap_or_default();
        speeds.resize(links, Self::default());
        speeds
    }
}

/// Follows a profile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ProfileExtension {
    /// The version of the rules by which the host judges admin records and recovers from a
    /// revocation. A host that sends no extension has version 1.
    pub rules: u8,
    /// On a host that holds the authority's key, the authority's signature over its appointment as
    /// an admin. Handshakes show it, so no admin can shut that host out before its records spread.
    pub appointment: Option<Signature>,
}

impl ProfileExtension {
    /// The version of our own rules.
    pub const RULES: u8 = 2;

    pub fn read(record: &Record) -> Option<Self> {
        let (_, extension): (Profile, Self) = super::decode(&record.body).ok()?;
        (record.slot == Profile::SLOT).then_some(extension)
    }
}

/// Follows a hello. A host that sends it also reads bundles and traffic classes, counts cost as air
/// time, and asks for the group packets that it lacks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct HelloExtension {
    /// How long the receiver may hold an acknowledgement that is wanted soon.
    pub ack_hold_ms: u8,
    /// The share of the time, in 255ths, that the sender's own frames take on this channel.
    pub air_share: u8,
    /// How late the frames of calls that it sends are acknowledged, in milliseconds.
    pub call_delay_ms: u8,
    /// These two lists replace the sender's earlier ones.
    pub updates: Vec<RouteUpdate>,
    pub trees: Vec<TreeAdvert>,
    pub heartbeats: Option<Heartbeats>,
}

/// The sender's best path to a destination that is receiving traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RouteUpdate {
    pub destination: Address,
    pub seq: SeqNo,
    /// The sender's feasibility distance under `seq`, rounded up. It guards against loops.
    pub distance: LogScale,
    /// The cost of the path. It only ranks paths.
    pub cost: LogScale,
    pub hops: u8,
    /// How many more times it may be passed on.
    pub ttl: u8,
}

impl RouteUpdate {
    pub const LONGEST: usize = 13;
}

impl From<super::RouteUpdateV1> for RouteUpdate {
    fn from(update: super::RouteUpdateV1) -> Self {
        let distance = Cost::HOP.0 * u32::from(update.advertised_hops);
        Self {
            destination: update.destination,
            seq: update.seq,
            distance: LogScale::at_least(distance).expect("255 hops are within the scale"),
            cost: LogScale::nearest(Cost::HOP.0 * u32::from(update.cost_eighths) / 8),
            hops: update.advertised_hops,
            ttl: update.ttl,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{decode, encode};

    #[test]
    fn the_scale_rises_strictly_and_rounding_up_never_rounds_down() {
        assert!(
            (0..=u8::MAX)
                .map(|byte| LogScale(byte).value())
                .is_sorted_by(|a, b| a < b)
        );
        for value in (68..4_000_000).step_by(37) {
            let above = LogScale::at_least(value).unwrap();
            assert!(above.value() >= value && LogScale(above.0 - 1).value() < value);
            assert!(LogScale::nearest(value).value().abs_diff(value) <= value / 32 + 1);
        }
        assert_eq!(
            [0, 1, u32::MAX].map(LogScale::at_least),
            [Some(LogScale(0)), Some(LogScale(1)), None]
        );
    }

    #[test]
    fn a_hello_extension_has_these_bytes() {
        let distance = LogScale::nearest(1024);
        let cost = LogScale::nearest(1088);
        let update = RouteUpdate {
            destination: Address([7; 4]),
            seq: SeqNo(300),
            distance,
            cost,
            hops: 3,
            ttl: 2,
        };
        let value = HelloExtension {
            ack_hold_ms: 25,
            air_share: 9,
            call_delay_ms: 4,
            updates: vec![update],
            trees: Vec::new(),
            heartbeats: None,
        };
        let bytes = [25, 9, 4, 1, 7, 7, 7, 7, 0xac, 2, 0x40, 0x41, 3, 2, 0, 0];
        assert_eq!(
            (encode(&value), decode(&bytes)),
            (bytes.to_vec(), Ok(value.clone()))
        );
        let with_tree = HelloExtension {
            trees: vec![TreeAdvert::default()],
            heartbeats: Some(Heartbeats {
                members: [0xab, 0xcd],
                first: 5,
                list: vec![crate::wire::Heartbeat::UNKNOWN],
            }),
            ..value
        };
        assert_eq!(
            encode(&with_tree),
            [
                &bytes[..14],
                &[1],
                &encode(&TreeAdvert::default()),
                &[1, 0xab, 0xcd, 5, 1, 0xff]
            ]
            .concat()
        );
        assert_eq!(decode(&encode(&with_tree)), Ok(with_tree));
        assert_eq!(
            encode(&RouteUpdate {
                seq: SeqNo(u32::MAX),
                ..update
            })
            .len(),
            RouteUpdate::LONGEST
        );
    }
}
