//! Noise handshakes through `snow`, with our generator and a key agreement that refuses low-order
//! points.

use std::sync::{Mutex, PoisonError};

use serde::Serialize;
use serde::de::DeserializeOwned;
use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::resolvers::{CryptoResolver, RingResolver};
use snow::{Builder, HandshakeState, types};
use x25519_dalek::{PublicKey, StaticSecret};
use zeroize::Zeroizing;

use super::{Cipher, Opener, ReplayWindow, Sealer};
use crate::identity::{ExchangeKey, Secret};
use crate::shared::context::Context;
use crate::wire::{self, MAX_DATAGRAM};
use crate::{DropReason, Random, limits};

/// One Noise handshake.
///
/// The Noise specification aborts a handshake at its first bad message, which would let one forged
/// datagram abort any handshake. `snow` leaves its state unchanged by a bad message, so we allow
/// [`limits::FORGERIES`] of them.
pub(crate) struct Noise {
    state: Box<HandshakeState>,
    forgeries: u8,
}

impl Noise {
    /// Noise XX, for neighbours, which do not know each other's keys beforehand.
    pub fn link(cx: &mut Context, initiator: bool) -> Self {
        Self::new(
            cx,
            "Noise_XX_25519_ChaChaPoly_SHA256",
            b"meshd link",
            initiator,
            None,
        )
    }

    /// Noise IK, for sessions. The initiator has the `responder`'s key from the directory, which
    /// saves a trip across the mesh.
    pub fn session(cx: &mut Context, responder: Option<&ExchangeKey>) -> Self {
        Self::new(
            cx,
            "Noise_IK_25519_ChaChaPoly_SHA256",
            b"meshd session",
            responder.is_some(),
            responder,
        )
    }

    fn new(
        cx: &mut Context,
        pattern: &str,
        label: &[u8],
        initiator: bool,
        remote: Option<&ExchangeKey>,
    ) -> Self {
        let prologue = [label, &cx.membership.network.authority.0].concat();
        let resolver = Box::new(Resolver(Mutex::new(cx.random.fork())));
        let build = || {
            let mut builder = Builder::with_resolver(pattern.parse()?, resolver)
                .prologue(&prologue)?
                .local_private_key(&cx.membership.exchange_secret.0)?;
            if let Some(remote) = remote {
                builder = builder.remote_public_key(&remote.0)?;
            }
            if initiator {
                builder.build_initiator()
            } else {
                builder.build_responder()
            }
        };
        Self {
            state: Box::new(build().expect("the patterns and key sizes are fixed")),
            forgeries: 0,
        }
    }

    /// Fails if the peer's key is a low-order point.
    pub fn write(&mut self, payload: &impl Serialize) -> Result<Vec<u8>, DropReason> {
        let mut message = vec![0; MAX_DATAGRAM];
        let len = self
            .state
            .write_message(&wire::encode(payload), &mut message)
            .map_err(|_| DropReason::Forged)?;
        message.truncate(len);
        Ok(message)
    }

    pub fn read<T: DeserializeOwned>(&mut self, message: &[u8]) -> Result<T, DropReason> {
        let mut payload = [0; MAX_DATAGRAM];
        if self.forgeries == limits::FORGERIES {
            return Err(DropReason::RateLimited);
        }
        let read = self
            .state
            .read_message(message, &mut payload)
            .inspect_err(|_| self.forgeries += 1);
        let len = read.map_err(|_| DropReason::Forged)?;
        wire::decode(&payload[..len])
    }

    pub fn peer_holds(&self, key: &ExchangeKey) -> bool {
        self.state.get_remote_static() == Some(&key.0)
    }

    /// The transport keys of a finished handshake, with a replay window of `width` counters.
    pub fn split(mut self, cipher: Cipher, width: usize) -> (Sealer, Opener) {
        assert!(self.state.is_handshake_finished());
        let keys = Zeroizing::new(self.state.dangerously_get_raw_split());
        let (send, receive) = if self.state.is_initiator() {
            (&keys.0, &keys.1)
        } else {
            (&keys.1, &keys.0)
        };
        (
            Sealer::new(cipher, send),
            Opener::new(cipher, receive, ReplayWindow::new(width, 0)),
        )
    }
}

/// Noise N, in which one message goes to a known key and nothing comes back.
const ONE_WAY: &str = "Noise_N_25519_ChaChaPoly_SHA256";
/// Its ephemeral key and its tag.
const ONE_WAY_OVERHEAD: usize = 32 + super::TAG_LEN;

fn one_way(random: Random, label: &str) -> Result<Builder<'_>, snow::Error> {
    Builder::with_resolver(ONE_WAY.parse()?, Box::new(Resolver(Mutex::new(random))))
        .prologue(label.as_bytes())
}

impl ExchangeKey {
    /// Encrypts `plain` for the holder of this key, who need not be in reach. The result does not
    /// prove who made it. It is `None` for a low-order key, or for more than a Noise message holds.
    pub fn seal(&self, random: &mut Random, label: &str, plain: &[u8]) -> Option<Vec<u8>> {
        let builder = one_way(random.fork(), label).ok()?;
        let mut state = (builder.remote_public_key(&self.0))
            .and_then(Builder::build_initiator)
            .ok()?;
        let mut sealed = vec![0; plain.len() + ONE_WAY_OVERHEAD];
        state.write_message(plain, &mut sealed).ok()?;
        Some(sealed)
    }
}

impl Secret {
    /// Decrypts what [`ExchangeKey::seal`] made for this secret's key, with the same `label`.
    pub fn unseal(&self, label: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        // The recipient of a one-way message draws no random numbers.
        let builder = one_way(Random::insecure(0), label).ok()?;
        let mut state = (builder.local_private_key(&self.0))
            .and_then(Builder::build_responder)
            .ok()?;
        let mut plain = vec![0; sealed.len().checked_sub(ONE_WAY_OVERHEAD)?];
        state.read_message(sealed, &mut plain).ok()?;
        Some(plain)
    }
}

struct Resolver(Mutex<Random>);

impl CryptoResolver for Resolver {
    fn resolve_rng(&self) -> Option<Box<dyn types::Random>> {
        Some(Box::new(
            self.0.lock().unwrap_or_else(PoisonError::into_inner).fork(),
        ))
    }

    fn resolve_dh(&self, _: &DHChoice) -> Option<Box<dyn types::Dh>> {
        Some(Box::<X25519>::default())
    }

    fn resolve_hash(&self, choice: &HashChoice) -> Option<Box<dyn types::Hash>> {
        RingResolver.resolve_hash(choice)
    }

    fn resolve_cipher(&self, choice: &CipherChoice) -> Option<Box<dyn types::Cipher>> {
        RingResolver.resolve_cipher(choice)
    }
}

impl types::Random for Random {
    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), snow::Error> {
        self.fill_secret(bytes);
        Ok(())
    }
}

#[derive(Default)]
struct X25519 {
    secret: Zeroizing<[u8; 32]>,
    public: [u8; 32],
}

impl types::Dh for X25519 {
    fn name(&self) -> &'static str {
        "25519"
    }

    fn pub_len(&self) -> usize {
        32
    }

    fn priv_len(&self) -> usize {
        32
    }

    fn set(&mut self, secret: &[u8]) {
        self.secret.copy_from_slice(secret);
        self.public = PublicKey::from(&StaticSecret::from(*self.secret)).to_bytes();
    }

    fn generate(&mut self, random: &mut dyn types::Random) -> Result<(), snow::Error> {
        let mut secret = Zeroizing::new([0; 32]);
        random.try_fill_bytes(&mut *secret)?;
        self.set(&*secret);
        Ok(())
    }

    fn pubkey(&self) -> &[u8] {
        &self.public
    }

    fn privkey(&self) -> &[u8] {
        &*self.secret
    }

    fn dh(&self, public: &[u8], out: &mut [u8]) -> Result<(), snow::Error> {
        let public = PublicKey::from(*public.first_chunk::<32>().ok_or(snow::Error::Dh)?);
        let shared = StaticSecret::from(*self.secret).diffie_hellman(&public);
        if !shared.was_contributory() {
            return Err(snow::Error::Dh);
        }
        out[..32].copy_from_slice(shared.as_bytes());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_message_opens_only_whole_with_its_key_and_label() {
        let mut random = Random::insecure(1);
        let [ours, other] = [(); 2].map(|()| Secret::generate(&mut random));
        let sealed = ours.exchange_key().seal(&mut random, "a", b"hi").unwrap();
        assert_eq!(ours.unseal("a", &sealed).unwrap(), b"hi");
        assert_eq!(ours.unseal("b", &sealed), None);
        assert_eq!(other.unseal("a", &sealed), None);
        assert!((0..sealed.len()).all(|len| ours.unseal("a", &sealed[..len]).is_none()));
        assert_eq!(ExchangeKey([0; 32]).seal(&mut random, "a", b"hi"), None);
    }

    #[test]
    fn a_low_order_key_ends_the_handshake() {
        let mut cx = Context::for_test();
        assert_eq!(
            Noise::session(&mut cx, Some(&ExchangeKey([0; 32]))).write(&()),
            Err(DropReason::Forged)
        );
        let mut responder = Noise::link(&mut cx, false);
        responder.read::<()>(&[0; 32]).unwrap();
        assert_eq!(responder.write(&()), Err(DropReason::Forged));
    }

    #[test]
    fn a_handshake_survives_a_few_forgeries_and_then_does_no_more_work() {
        for (forgeries, expected) in [
            (limits::FORGERIES - 1, Ok(())),
            (limits::FORGERIES, Err(DropReason::RateLimited)),
        ] {
            let mut cx = Context::for_test();
            let [mut initiator, mut responder] =
                [true, false].map(|initiator| Noise::link(&mut cx, initiator));
            responder
                .read::<()>(&initiator.write(&()).unwrap())
                .unwrap();
            for _ in 0..forgeries {
                assert_eq!(initiator.read::<()>(&[9; 96]), Err(DropReason::Forged));
            }
            assert_eq!(
                initiator.read::<()>(&responder.write(&()).unwrap()),
                expected
            );
        }
    }
}
