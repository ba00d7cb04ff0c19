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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    pub body: Body,
    /// The sender's window needs an acknowledgement without the usual delay.
    pub ack_now: bool,
    /// This frame's number. In a status, the lowest number that the sender may still send.
    pub number: u16,
    /// Every frame before this number has arrived.
    pub ack: u16,
}

const ACK_NOW: u8 = 0x80;

impl FrameHeader {
    pub const LEN: usize = 5;

    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let (&[first, a, b, c, d], rest) = bytes.split_first_chunk().ok_or(DropReason::Malformed)?;
        let body = match first & !ACK_NOW {
            0 => Body::Status,
            1 => Body::Messages,
            2 => Body::Packet,
            3 => Body::Padding,
            other => Body::Unknown(other),
        };
        let (number, ack) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
        Ok((Self { body, ack_now: first & ACK_NOW != 0, number, ack }, rest))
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
        [body | if self.ack_now { ACK_NOW } else { 0 }, a, b, c, d]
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
            ([0x82, 1, 2, 0, 7], FrameHeader { body: Body::Packet, ack_now: true, number: 258, ack: 7 });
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
