//! Thin wrappers that put `ring`, `snow` and the dalek crates to our uses.

mod aead;
mod mask;
mod noise;
mod replay;

pub use aead::Cipher;
pub(crate) use aead::{Opener, Sealer, TAG_LEN, Tag};
pub(crate) use mask::Mask;
pub(crate) use noise::Noise;
pub(crate) use replay::ReplayWindow;

use ring::digest;

/// SHA-256 over a label and parts, each preceded by its length so that no two inputs run together.
pub fn hash<const N: usize>(label: &str, parts: &[&[u8]]) -> [u8; N] {
    let mut state = digest::Context::new(&digest::SHA256);
    for part in [label.as_bytes()].iter().chain(parts) {
        state.update(&(part.len() as u32).to_be_bytes());
        state.update(part);
    }
    *state
        .finish()
        .as_ref()
        .first_chunk()
        .expect("at most 32 bytes are asked for")
}
