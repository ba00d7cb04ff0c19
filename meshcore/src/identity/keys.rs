//! Keys, signatures and the identifier derived from them.

use std::fmt;

use data_encoding::HEXLOWER;
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use zeroize::ZeroizeOnDrop;

use crate::Random;
use crate::crypto::hash;

/// A member's address in the mesh, and the host part of its IPv6 addresses.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "Hex<8>", into = "Hex<8>")]
pub struct NodeId(u64);

impl NodeId {
    /// The id with these bytes, most significant first.
    pub fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(u64::from_be_bytes(bytes))
    }

    /// The id's bytes, most significant first.
    pub fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    /// The short id: the low 16 bits, but never zero. It tells a handful of nodes apart where a
    /// mistake is harmless.
    pub(crate) fn short(self) -> u16 {
        (self.0 as u16).max(1)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl From<Hex<8>> for NodeId {
    fn from(hex: Hex<8>) -> Self {
        Self::from_bytes(hex.0)
    }
}

impl From<NodeId> for Hex<8> {
    fn from(id: NodeId) -> Self {
        Self(id.to_bytes())
    }
}

/// An Ed25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "hex")] pub [u8; 32]);

/// An X25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExchangeKey(#[serde(with = "hex")] pub [u8; 32]);

/// An Ed25519 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature(#[serde(with = "hex")] pub [u8; 64]);

/// A private or shared key, wiped when dropped and never printed.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ZeroizeOnDrop)]
pub struct Secret(#[serde(with = "hex")] pub [u8; 32]);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl Secret {
    /// A new random key.
    pub fn generate(random: &mut Random) -> Self {
        let mut secret = Self([0; 32]);
        random.fill_secret(&mut secret.0);
        secret
    }

    /// The public key, for a secret that signs.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(SigningKey::from_bytes(&self.0).verifying_key().to_bytes())
    }

    /// The public key, for a secret that is used in key agreement.
    pub fn exchange_key(&self) -> ExchangeKey {
        ExchangeKey(
            x25519_dalek::PublicKey::from(&x25519_dalek::StaticSecret::from(self.0)).to_bytes(),
        )
    }

    /// The X25519 secret that we share with the holder of `theirs`, unless that is a low-order
    /// point.
    pub(crate) fn agree(&self, theirs: &ExchangeKey) -> Option<Self> {
        let shared = x25519_dalek::StaticSecret::from(self.0).diffie_hellman(&theirs.0.into());
        shared.was_contributory().then(|| Self(shared.to_bytes()))
    }

    /// Signs `parts`. The `label` keeps a signature made for one purpose from serving another.
    pub fn sign(&self, label: &str, parts: &[&[u8]]) -> Signature {
        Signature(
            SigningKey::from_bytes(&self.0)
                .sign(&hash::<32>(label, parts))
                .to_bytes(),
        )
    }
}

impl PublicKey {
    /// Whether `signature` is this key's over `label` and `parts`.
    pub fn verifies(&self, label: &str, parts: &[&[u8]], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        VerifyingKey::from_bytes(&self.0)
            .and_then(|key| key.verify_strict(&hash::<32>(label, parts), &signature))
            .is_ok()
    }
}

#[derive(Serialize, Deserialize)]
struct Hex<const N: usize>(#[serde(with = "hex")] [u8; N]);

/// Fixed-size bytes: hexadecimal in text formats, bare on the wire.
mod hex {
    use serde::ser::SerializeTuple;

    use super::*;

    pub fn serialize<S: Serializer, const N: usize>(
        bytes: &[u8; N],
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            return serializer.serialize_str(&HEXLOWER.encode(bytes));
        }
        let mut tuple = serializer.serialize_tuple(N)?;
        bytes
            .iter()
            .try_for_each(|byte| tuple.serialize_element(byte))?;
        tuple.end()
    }

    pub fn deserialize<'de, D: Deserializer<'de>, const N: usize>(
        deserializer: D,
    ) -> Result<[u8; N], D::Error> {
        if deserializer.is_human_readable() {
            deserializer.deserialize_str(Bytes)
        } else {
            deserializer.deserialize_tuple(N, Bytes)
        }
    }

    struct Bytes<const N: usize>;

    impl<'de, const N: usize> de::Visitor<'de> for Bytes<N> {
        type Value = [u8; N];

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "{} hexadecimal digits", 2 * N)
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<[u8; N], E> {
            let bytes = HEXLOWER
                .decode(text.as_bytes())
                .ok()
                .and_then(|bytes| bytes.try_into().ok());
            bytes.ok_or_else(|| E::invalid_value(de::Unexpected::Other("other text"), &self))
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<[u8; N], A::Error> {
            let mut bytes = [0; N];
            for (index, byte) in bytes.iter_mut().enumerate() {
                *byte = items
                    .next_element()?
                    .ok_or_else(|| de::Error::invalid_length(index, &self))?;
            }
            Ok(bytes)
        }
    }
}
