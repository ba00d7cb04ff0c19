//! One direction of a keyed channel: in-place AEAD with a counter as the nonce.

use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

use super::ReplayWindow;
use crate::DropReason;

pub(crate) const TAG_LEN: usize = 16;
pub(crate) type Tag = [u8; TAG_LEN];

/// Full-size packets under one key, within the volume that TLS 1.3 allows AES-GCM.
const REKEY_AFTER_PACKETS: u32 = 1 << 27;
/// A key that could not be replaced in time is no longer used. Far below the counter's wrap.
const REJECT_AFTER_PACKETS: u32 = 1 << 28;

/// The AEAD that encrypts links and sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cipher {
    /// ChaCha20-Poly1305, which is fast on every processor.
    #[serde(rename = "chacha20-poly1305")]
    ChaCha20Poly1305,
    /// AES-256-GCM, which is faster where the processor has AES instructions.
    #[serde(rename = "aes-256-gcm")]
    Aes256Gcm,
}

impl Cipher {
    pub(crate) fn agree(self, peer_prefers_aes: bool) -> Self {
        if peer_prefers_aes {
            self
        } else {
            Self::ChaCha20Poly1305
        }
    }

    pub(super) fn key(self, bytes: &[u8; 32]) -> LessSafeKey {
        let algorithm = match self {
            Self::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
            Self::Aes256Gcm => &aead::AES_256_GCM,
        };
        LessSafeKey::new(UnboundKey::new(algorithm, bytes).expect("both ciphers take 32-byte keys"))
    }
}

impl std::fmt::Display for Cipher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::ChaCha20Poly1305 => "chacha20-poly1305",
            Self::Aes256Gcm => "aes-256-gcm",
        })
    }
}

fn nonce(counter: u32) -> Nonce {
    let mut bytes = [0; 12];
    bytes[8..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

pub(crate) struct Sealer {
    key: LessSafeKey,
    counter: u32,
}

impl Sealer {
    pub fn new(cipher: Cipher, key: &[u8; 32]) -> Self {
        Self {
            key: cipher.key(key),
            counter: 0,
        }
    }

    /// The counter that the next [`Self::seal`] uses.
    pub fn counter(&self) -> u32 {
        self.counter
    }

    /// Whether the key has sealed so many packets that it should be replaced.
    pub fn is_worn(&self) -> bool {
        self.counter >= REKEY_AFTER_PACKETS
    }

    /// Whether the key has sealed so many packets that it must not be used.
    pub fn is_spent(&self) -> bool {
        self.counter >= REJECT_AFTER_PACKETS
    }

    pub fn seal(&mut self, associated: &[u8], text: &mut [u8]) -> Tag {
        let nonce = nonce(self.counter);
        self.counter = self
            .counter
            .checked_add(1)
            .expect("a spent key is retired long before its counter wraps");
        let tag = self
            .key
            .seal_in_place_separate_tag(nonce, Aad::from(associated), text)
            .expect("a datagram is short");
        *tag.as_ref().first_chunk().expect("tags have 16 bytes")
    }

    /// Decrypts a packet that we sealed and could not send.
    pub fn unseal(
        &self,
        counter: u32,
        associated: &[u8],
        text: &mut [u8],
        tag: Tag,
    ) -> Result<(), DropReason> {
        open(&self.key, counter, associated, text, tag)
    }
}

#[derive(Clone)]
pub(crate) struct Opener {
    key: LessSafeKey,
    window: ReplayWindow,
}

impl Opener {
    pub fn new(cipher: Cipher, key: &[u8; 32], window: ReplayWindow) -> Self {
        Self {
            key: cipher.key(key),
            window,
        }
    }

    pub fn open(
        &mut self,
        counter: u32,
        associated: &[u8],
        text: &mut [u8],
        tag: Tag,
    ) -> Result<(), DropReason> {
        if !self.window.is_fresh(counter) {
            return Err(DropReason::Replayed);
        }
        open(&self.key, counter, associated, text, tag)?;
        self.window.accept(counter);
        Ok(())
    }
}

fn open(
    key: &LessSafeKey,
    counter: u32,
    associated: &[u8],
    text: &mut [u8],
    tag: Tag,
) -> Result<(), DropReason> {
    let opened = key.open_in_place_separate_tag(
        nonce(counter),
        Aad::from(associated),
        tag.into(),
        text,
        0..,
    );
    opened.map(drop).map_err(|_| DropReason::Forged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forgery_does_not_use_up_the_counter_and_a_replay_is_refused() {
        for cipher in [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305] {
            let mut sealed = *b"hello";
            let tag = Sealer::new(cipher, &[7; 32]).seal(b"head", &mut sealed);
            let mut opener = Opener::new(cipher, &[7; 32], ReplayWindow::new(64, 0));
            assert_eq!(
                opener.open(0, b"HEAD", &mut sealed.clone(), tag),
                Err(DropReason::Forged)
            );
            let mut text = sealed;
            assert_eq!(
                (opener.open(0, b"head", &mut text, tag), &text),
                (Ok(()), b"hello")
            );
            assert_eq!(
                opener.open(0, b"head", &mut sealed, tag),
                Err(DropReason::Replayed)
            );
        }
    }

    #[test]
    fn aes_needs_both_ends() {
        assert_eq!(Cipher::Aes256Gcm.agree(true), Cipher::Aes256Gcm);
        assert_eq!(Cipher::Aes256Gcm.agree(false), Cipher::ChaCha20Poly1305);
        assert_eq!(
            Cipher::ChaCha20Poly1305.agree(true),
            Cipher::ChaCha20Poly1305
        );
    }
}
