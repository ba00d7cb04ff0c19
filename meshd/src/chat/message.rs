//! A chat message as it is signed, sent and stored. The order of fields and variants is the format.

use std::net::Ipv4Addr;

use data_encoding::HEXLOWER;
use meshcore::identity::{Membership, Name, Network, NodeId, PublicKey, Secret, Signature};
use meshcore::{Random, hash, wire};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

const LABEL: &str = "meshd chat message";
/// Bytes of text in one message.
pub const MAX_TEXT: usize = 4000;
/// Room for that text with its extras and an envelope, or for a private room's member list.
const MAX_BODY: usize = 4400;
/// Leaves room to count on from any accepted clock.
pub const MAX_CLOCK: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RoomId(pub [u8; 14]);

impl RoomId {
    pub fn public(network: &Network, name: &Name) -> Self {
        Self(hash(
            "meshd public room",
            &[&network.authority.0, name.as_str().as_bytes()],
        ))
    }

    /// Nobody else can found a room with this id.
    pub fn private(founder: NodeId, nonce: [u8; 16]) -> Self {
        Self(hash("meshd private room", &[&founder.to_bytes(), &nonce]))
    }

    pub fn direct(a: NodeId, b: NodeId) -> Self {
        Self(hash(
            "meshd direct room",
            &[&a.min(b).to_bytes(), &a.max(b).to_bytes()],
        ))
    }

    /// A multicast group in 239.128.0.0/10, away from the ranges that equipment uses by default.
    /// It is an IPv4 one because every member has IPv4 in the mesh, and a host can turn IPv6 off.
    /// Two rooms that share a group only hear some datagrams that they do not need.
    pub fn group(self) -> Ipv4Addr {
        Ipv4Addr::new(239, 0x80 | (self.0[0] & 0x3f), self.0[1], self.0[2])
    }
}

/// What one run of one author's daemon has said in a room, numbered from 0. A new stream for each
/// run means that no number is used twice, even if the database is lost or restored from a backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stream {
    pub author: NodeId,
    pub run: [u8; 8],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MessageId(pub [u8; 16]);

/// The bytes that `hex` spells, if they are exactly `N`.
pub fn from_hex<const N: usize>(hex: &str) -> Option<[u8; N]> {
    HEXLOWER.decode(hex.as_bytes()).ok()?.try_into().ok()
}

impl std::str::FromStr for MessageId {
    type Err = anyhow::Error;

    fn from_str(hex: &str) -> anyhow::Result<Self> {
        (from_hex(hex).map(Self)).ok_or_else(|| anyhow::anyhow!("{hex:?} is not a message's id"))
    }
}

impl std::fmt::Display for MessageId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&HEXLOWER.encode(&self.0))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Draft {
    pub room: RoomId,
    pub stream: Stream,
    pub number: u32,
    /// Above that of everything the author had seen in the room, and at least its wall clock in
    /// milliseconds. With the id it gives the order, so a reply follows what it answers whatever
    /// the wall clocks say.
    pub clock: u64,
    /// The author's wall clock in seconds, only to be shown.
    pub time: i64,
    /// Which of a private room's keys seals the body; 0 for none.
    pub epoch: u32,
    pub body: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    pub draft: Draft,
    pub signature: Signature,
}

impl Draft {
    pub fn sign(self, author: &Membership) -> Message {
        Message {
            signature: author.signing_secret.sign(LABEL, &[&wire::encode(&self)]),
            draft: self,
        }
    }
}

impl Message {
    pub fn id(&self) -> MessageId {
        MessageId(hash(LABEL, &[&wire::encode(&self.draft)]))
    }

    pub fn is_valid(&self, author: &PublicKey) -> bool {
        let Draft {
            clock,
            number,
            body,
            ..
        } = &self.draft;
        *clock < MAX_CLOCK
            && *number < u32::MAX
            && body.len() <= MAX_BODY
            && author.verifies(LABEL, &[&wire::encode(&self.draft)], &self.signature)
    }
}

/// A private room's members and key between two changes of its members.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch {
    pub number: u32,
    pub members: Vec<NodeId>,
    pub key: Option<Secret>,
}

impl Epoch {
    fn cipher(&self) -> Option<LessSafeKey> {
        Some(LessSafeKey::new(
            UnboundKey::new(&CHACHA20_POLY1305, &self.key.as_ref()?.0).ok()?,
        ))
    }

    /// The author is bound in, so that nobody can repeat another's sealed words as their own.
    pub fn seal(&self, random: &mut Random, author: NodeId, mut body: Vec<u8>) -> Option<Vec<u8>> {
        let nonce = random.bytes::<NONCE_LEN>();
        self.cipher()?
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(author.to_bytes()),
                &mut body,
            )
            .ok()?;
        Some([&nonce[..], &body].concat())
    }

    pub fn open(&self, author: NodeId, body: &[u8]) -> Option<Vec<u8>> {
        let (nonce, sealed) = body.split_first_chunk::<NONCE_LEN>()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let mut sealed = sealed.to_vec();
        Some(
            self.cipher()?
                .open_in_place(nonce, Aad::from(author.to_bytes()), &mut sealed)
                .ok()?
                .to_vec(),
        )
    }
}
