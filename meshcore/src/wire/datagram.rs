//! The clear part of a datagram.

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use crate::{DropReason, Random};

/// A datagram's first byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A beacon, under the network mask.
    Beacon = 1,
    /// The first message of a link handshake, under the network mask.
    Init = 2,
    /// The second message of a link handshake.
    Response = 3,
    /// The third message of a link handshake.
    Finish = 4,
    /// A frame encrypted whole.
    Frame = 5,
    /// A frame whose headers are encrypted for the hop and whose payload is already sealed end to
    /// end.
    Data = 6,
    /// Control messages under the sender's broadcast key.
    Broadcast = 7,
    /// The first part of a datagram too long for its link.
    Head = 8,
    /// The rest of such a datagram.
    Tail = 9,
    /// The admin record that revokes the receiver, under the network mask.
    Notice = 10,
}

impl Kind {
    /// Reads a datagram's first byte.
    pub fn parse(datagram: &[u8]) -> Result<Self, DropReason> {
        use Kind::*;
        const KINDS: &[Kind] = &[
            Beacon, Init, Response, Finish, Frame, Data, Broadcast, Head, Tail, Notice,
        ];
        let index = datagram.first().and_then(|byte| byte.checked_sub(1));
        (index.and_then(|index| KINDS.get(usize::from(index)).copied()))
            .ok_or(DropReason::Malformed)
    }
}

/// Names a key or a handshake at the datagram's receiver; for broadcasts, at its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct KeyIndex(pub [u8; 3]);

impl KeyIndex {
    /// A random index.
    pub fn generate(random: &mut Random) -> Self {
        Self(random.bytes())
    }

    /// An interface's broadcast keys count up from a random start, since their messages may
    /// overtake each other.
    pub(crate) fn next(self) -> Self {
        let [a, b, c] = self.0;
        let [_, index @ ..] = (u32::from_be_bytes([0, a, b, c]) + 1).to_be_bytes();
        Self(index)
    }

    pub(crate) fn shortly_precedes(self, other: Self) -> bool {
        std::iter::successors(Some(self.next()), |index| Some(index.next()))
            .take(64)
            .any(|index| index == other)
    }
}

/// The start of every datagram but beacons and first handshake messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    /// What follows.
    pub kind: Kind,
    /// The key or the handshake that it belongs to.
    pub index: KeyIndex,
    /// The nonce, which also guards against replay.
    pub counter: u32,
}

impl Envelope {
    /// The envelope's length in bytes.
    pub const LEN: usize = 8;

    /// Reads the start of a datagram.
    pub fn parse(datagram: &[u8]) -> Result<Self, DropReason> {
        let &[_, a, b, c, counter @ ..] =
            (datagram.first_chunk::<{ Self::LEN }>()).ok_or(DropReason::Malformed)?;
        Ok(Self {
            kind: Kind::parse(datagram)?,
            index: KeyIndex([a, b, c]),
            counter: u32::from_be_bytes(counter),
        })
    }

    /// Returns the envelope's bytes.
    pub fn emit(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let mut fields = &mut bytes[..];
        fields.put_u8(self.kind as u8);
        fields.put_slice(&self.index.0);
        fields.put_u32(self.counter);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_envelope_has_these_bytes() {
        let bytes = [6, 1, 2, 3, 0, 0, 1, 4];
        let value = Envelope {
            kind: Kind::Data,
            index: KeyIndex([1, 2, 3]),
            counter: 260,
        };
        assert_eq!((value.emit(), Envelope::parse(&bytes)), (bytes, Ok(value)));
        assert_eq!(Envelope::parse(&bytes[..7]), Err(DropReason::Malformed));
        assert_eq!(Envelope::parse(&[11; 8]), Err(DropReason::Malformed));
    }
}
