//! The network mask: encryption of beacons and first handshake messages under the network's shared
//! secret. It hides them from outsiders and filters out other networks, but admits nobody.

use std::net::IpAddr;

use ring::aead::{Aad, LessSafeKey, NONCE_LEN, Nonce};
use zeroize::Zeroizing;

use super::{Cipher, hash};
use crate::wire::Kind;
use crate::{DropReason, Random};

pub(crate) struct Mask(LessSafeKey);

impl Mask {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self(Cipher::ChaCha20Poly1305.key(&Zeroizing::new(hash("meshd mask", &[secret]))))
    }

    /// Returns a whole datagram with `body` encrypted in it. Every member shares the key, so the
    /// nonce is random.
    pub fn cover(
        &self,
        random: &mut Random,
        kind: Kind,
        sender: IpAddr,
        mut body: Vec<u8>,
    ) -> Vec<u8> {
        let nonce = random.bytes::<NONCE_LEN>();
        self.0
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                associated(kind, sender),
                &mut body,
            )
            .expect("a datagram is short");
        [&[kind as u8][..], &nonce, &body].concat()
    }

    pub fn uncover<'a>(
        &self,
        kind: Kind,
        sender: IpAddr,
        datagram: &'a mut [u8],
    ) -> Result<&'a mut [u8], DropReason> {
        let (&mut [_, nonce @ ..], body) = datagram
            .split_first_chunk_mut::<{ 1 + NONCE_LEN }>()
            .ok_or(DropReason::Malformed)?;
        let nonce = Nonce::assume_unique_for_key(nonce);
        self.0
            .open_in_place(nonce, associated(kind, sender), body)
            .map_err(|_| DropReason::Foreign)
    }
}

/// The sender's address is authenticated, so that one recorded datagram cannot be replayed as many
/// hosts.
fn associated(kind: Kind, sender: IpAddr) -> Aad<[u8; 17]> {
    let address = match sender {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    let mut bytes = [kind as u8; 17];
    bytes[1..].copy_from_slice(&address.octets());
    Aad::from(bytes)
}
