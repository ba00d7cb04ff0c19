//! What one neighbour says to another, inside the link's encryption.

use std::time::Duration;

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use crate::DropReason;

/// What follows a frame's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// An [`AckDelay`] and a [`Status`]. It is the only body that is not numbered or acknowledged.
    Status,
    /// Control messages.
    Messages,
    /// One packet.
    Packet,
    /// Zeros that test whether large frames cross the link.
    Padding,
    /// An [`AckDelay`], and one or more packets.
    Bundle,
    /// It is acknowledged and skipped.
    Unknown(u8),
}

/// How long the receiver may hold a frame's acknowledgement for returning traffic to carry it, on
/// a scale of 2, 3, 4, 6, 8, 12 ms and so on up to 4 s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AckHold(u8);

impl AckHold {
    /// The longest that is no longer than `hold`.
    pub fn within(hold: Duration) -> Self {
        // A step for each doubling, and one between, from 2 ms on.
        let ms = hold.as_millis().min(4096) as u32;
        let Some(doublings) = (ms / 2).checked_ilog2() else {
            return Self(0);
        };
        Self(1 + 2 * doublings as u8 + u8::from(ms >= 3 << doublings))
    }

    /// Zero asks for an acknowledgement at once.
    pub fn duration(self) -> Duration {
        let ms = self
            .0
            .checked_sub(1)
            .map_or(0, |steps| u64::from(2 + steps % 2) << (steps / 2));
        Duration::from_millis(ms.min(4096))
    }
}

/// The time since the latest frame or probe arrived from the receiver, as in RFC 9000, section
/// 13.2.5. It starts the body of a status and of a bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AckDelay(u16);

impl AckDelay {
    /// Its length in bytes.
    pub const LEN: usize = 2;
    /// The time is not known, or too long to say.
    pub const UNKNOWN: Self = Self(u16::MAX);
    const STEP_US: u64 = 64;

    /// Rounded down.
    pub fn of(delay: Duration) -> Self {
        (delay.as_micros() / u128::from(Self::STEP_US))
            .try_into()
            .map_or(Self::UNKNOWN, Self)
    }

    /// `None` for [`Self::UNKNOWN`].
    pub fn duration(self) -> Option<Duration> {
        (self != Self::UNKNOWN).then(|| Duration::from_micros(u64::from(self.0) * Self::STEP_US))
    }

    /// Splits a body into its delay and the rest.
    pub fn parse(body: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let (delay, rest) = body.split_first_chunk().ok_or(DropReason::Malformed)?;
        Ok((Self(u16::from_be_bytes(*delay)), rest))
    }

    /// Returns its bytes.
    pub fn emit(self) -> [u8; Self::LEN] {
        self.0.to_be_bytes()
    }
}

/// The ARQ header of every frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    /// What follows.
    pub body: Body,
    /// When the sender wants this frame acknowledged.
    pub hold: AckHold,
    /// This frame's number. In a status, the lowest number that the sender may still send.
    pub number: u16,
    /// Every frame before this number has arrived.
    pub ack: u16,
}

/// The low bits of the first byte hold the [`Body`], and the rest the [`AckHold`].
const BODY_BITS: u8 = 3;

impl FrameHeader {
    /// The header's length in bytes.
    pub const LEN: usize = 5;

    /// Splits `bytes` into a header and its body.
    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let (mut fields, rest) = bytes
            .split_at_checked(Self::LEN)
            .ok_or(DropReason::Malformed)?;
        let first = fields.get_u8();
        let body = match first % (1 << BODY_BITS) {
            0 => Body::Status,
            1 => Body::Messages,
            2 => Body::Packet,
            3 => Body::Padding,
            4 => Body::Bundle,
            other => Body::Unknown(other),
        };
        let hold = AckHold(first >> BODY_BITS);
        let number = fields.get_u16();
        let ack = fields.get_u16();
        Ok((
            Self {
                body,
                hold,
                number,
                ack,
            },
            rest,
        ))
    }

    /// Returns the header's bytes.
    pub fn emit(&self) -> [u8; Self::LEN] {
        let body = match self.body {
            Body::Status => 0,
            Body::Messages => 1,
            Body::Packet => 2,
            Body::Padding => 3,
            Body::Bundle => 4,
            Body::Unknown(other) => other,
        };
        let mut bytes = [0; Self::LEN];
        let mut fields = &mut bytes[..];
        fields.put_u8(body | self.hold.0 << BODY_BITS);
        fields.put_u16(self.number);
        fields.put_u16(self.ack);
        bytes
    }
}

/// A selective acknowledgement, which may also ask for one in return.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status<'a> {
    /// Asks for a status that echoes this value.
    pub probe: Option<u8>,
    /// The value of the last probe received, if it has not been echoed yet.
    pub echo: Option<u8>,
    /// Bit `i % 8` of byte `i / 8` is set if frame `ack + i` has arrived.
    pub arrived: &'a [u8],
}

impl<'a> Status<'a> {
    /// Reads the body of a status frame.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, DropReason> {
        postcard::from_bytes(bytes).map_err(|_| DropReason::Malformed)
    }

    /// Appends the status to `out`.
    pub fn emit(&self, out: &mut Vec<u8>) {
        *out = postcard::to_extend(self, std::mem::take(out)).expect("a status can be encoded");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_header_has_these_bytes() {
        let bytes = [8 << 3 | 2, 1, 2, 0, 7];
        let value = FrameHeader {
            body: Body::Packet,
            hold: AckHold::within(Duration::from_millis(24)),
            number: 258,
            ack: 7,
        };
        assert_eq!(
            (value.emit(), FrameHeader::parse(&bytes)),
            (bytes, Ok((value, &[][..])))
        );
    }

    #[test]
    fn holds_and_delays_are_rounded_down() {
        let ms = Duration::from_millis;
        let holds = [0, 1, 2, 3, 25, 3100, 99_000].map(|hold| AckHold::within(ms(hold)).duration());
        assert_eq!(holds, [0, 0, 2, 3, 24, 3072, 4096].map(ms));
        assert_eq!(AckDelay::of(ms(20)).emit(), [1, 56]);
        assert_eq!(AckDelay::of(ms(5000)).duration(), None);
    }

    #[test]
    fn a_status_has_these_bytes() {
        let bytes = [0, 1, 9, 1, 0b110];
        let value = Status {
            probe: None,
            echo: Some(9),
            arrived: &[0b110],
        };
        let mut emitted = Vec::new();
        value.emit(&mut emitted);
        assert_eq!(
            (&emitted[..], Status::parse(&bytes)),
            (&bytes[..], Ok(value))
        );
    }
}
