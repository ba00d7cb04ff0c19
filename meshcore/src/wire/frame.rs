//! What one neighbour says to another, inside the link's encryption.

use serde::{Deserialize, Serialize};

use crate::DropReason;

/// What follows a frame's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// The only body that is not numbered or acknowledged.
    Status,
    Messages,
    Packet,
    /// Zeros that test whether large frames cross the link.
    Padding,
    /// From a later version: acknowledged and skipped.
    Unknown(u8),
}

/// When the sender wants a frame acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AckWish {
    /// After waiting briefly for returning traffic.
    Soon = 0,
    /// With the next frame that asks, to save air.
    Later = 0x40,
    Now = 0x80,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    pub body: Body,
    pub wish: AckWish,
    /// This frame's number. In a status, the lowest number that the sender may still send.
    pub number: u16,
    /// Every frame before this number has arrived.
    pub ack: u16,
}

const WISH: u8 = 0xc0;

impl FrameHeader {
    pub const LEN: usize = 5;

    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let (&[first, a, b, c, d], rest) = bytes.split_first_chunk().ok_or(DropReason::Malformed)?;
        let body = match first & !WISH {
            0 => Body::Status,
            1 => Body::Messages,
            2 => Body::Packet,
            3 => Body::Padding,
            other => Body::Unknown(other),
        };
        let (number, ack) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
        let wish = [AckWish::Soon, AckWish::Later, AckWish::Now, AckWish::Now][usize::from(first >> 6)];
        Ok((Self { body, wish, number, ack }, rest))
    }

    pub fn emit(&self) -> [u8; Self::LEN] {
        let body = match self.body {
            Body::Status => 0,
            Body::Messages => 1,
            Body::Packet => 2,
            Body::Padding => 3,
            Body::Unknown(other) => other,
        };
        let ([a, b], [c, d]) = (self.number.to_be_bytes(), self.ack.to_be_bytes());
        [body | self.wish as u8, a, b, c, d]
    }
}

/// A selective acknowledgement, which may also ask for one in return.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status<'a> {
    /// Asks for a status that echoes this value.
    pub probe: Option<u8>,
    pub echo: Option<u8>,
    /// Bit `i % 8` of byte `i / 8` is set if frame `ack + i` has arrived.
    pub arrived: &'a [u8],
}

impl<'a> Status<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, DropReason> {
        postcard::from_bytes(bytes).map_err(|_| DropReason::Malformed)
    }

    pub fn emit(&self, out: &mut Vec<u8>) {
        *out = postcard::to_extend(self, std::mem::take(out)).expect("a status can be encoded");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_header_has_these_bytes() {
        let (bytes, value) =
            ([0x82, 1, 2, 0, 7], FrameHeader { body: Body::Packet, wish: AckWish::Now, number: 258, ack: 7 });
        assert_eq!((value.emit(), FrameHeader::parse(&bytes)), (bytes, Ok((value, &[][..]))));
    }

    #[test]
    fn a_status_has_these_bytes() {
        let (bytes, value) = ([0, 1, 9, 1, 0b110], Status { probe: None, echo: Some(9), arrived: &[0b110] });
        let mut emitted = Vec::new();
        value.emit(&mut emitted);
        assert_eq!((&emitted[..], Status::parse(&bytes)), (&bytes[..], Ok(value)));
    }
}
