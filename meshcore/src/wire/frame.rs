//! What one neighbour says to another, inside the link's encryption.

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use crate::DropReason;

/// What follows a frame's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// A [`Status`]. It is the only body that is not numbered or acknowledged.
    Status,
    /// Control messages.
    Messages,
    /// One packet.
    Packet,
    /// Zeros that test whether large frames cross the link.
    Padding,
    /// Several packets.
    Bundle,
    /// It is acknowledged and skipped.
    Unknown(u8),
}

/// When the sender wants a frame acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AckWish {
    /// After waiting briefly for returning traffic.
    Soon = 0,
    /// With the next frame that asks, to save air.
    Later = 0x40,
    /// At once.
    Now = 0x80,
}

/// The ARQ header of every frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    /// What follows.
    pub body: Body,
    /// When the sender wants this frame acknowledged.
    pub wish: AckWish,
    /// This frame's number. In a status, the lowest number that the sender may still send.
    pub number: u16,
    /// Every frame before this number has arrived.
    pub ack: u16,
}

/// The bits of the first byte that hold the [`AckWish`]. The rest hold the [`Body`].
const WISH: u8 = 0xc0;

impl FrameHeader {
    /// The header's length in bytes.
    pub const LEN: usize = 5;

    /// Splits `bytes` into a header and its body.
    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let (mut fields, rest) = bytes
            .split_at_checked(Self::LEN)
            .ok_or(DropReason::Malformed)?;
        let first = fields.get_u8();
        let body = match first & !WISH {
            0 => Body::Status,
            1 => Body::Messages,
            2 => Body::Packet,
            3 => Body::Padding,
            4 => Body::Bundle,
            other => Body::Unknown(other),
        };
        let wish = match first >> 6 {
            0 => AckWish::Soon,
            1 => AckWish::Later,
            _ => AckWish::Now,
        };
        let number = fields.get_u16();
        let ack = fields.get_u16();
        Ok((
            Self {
                body,
                wish,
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
        fields.put_u8(body | self.wish as u8);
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
        let bytes = [0x82, 1, 2, 0, 7];
        let value = FrameHeader {
            body: Body::Packet,
            wish: AckWish::Now,
            number: 258,
            ack: 7,
        };
        assert_eq!(
            (value.emit(), FrameHeader::parse(&bytes)),
            (bytes, Ok((value, &[][..])))
        );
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
