//! Which first handshake messages are worth the key agreements that reading one takes.
//!
//! Any member can put any source in a header, so a budget for each source would not stop one member
//! from spending another's. A first message therefore carries a short HMAC, under a key from the
//! two hosts' exchange keys, which is quick to check. It only chooses the budget: Noise still
//! authenticates the source.

use std::collections::VecDeque;
use std::num::NonZeroU32;

use ring::hmac;

use crate::base::rate::Limiter;
use crate::directory::Member;
use crate::identity::{ExchangeKey, NodeId, Secret};
use crate::shared::context::Context;
use crate::wire::{Packet, PacketKind};
use crate::{BoundedMap, hash, limits};

/// A relay can replay the first messages that it has carried, so this many proofs of each source
/// are remembered, and count only once.
const USED_PROOFS: usize = 16;

/// What we keep for one other member.
struct Pair {
    theirs: ExchangeKey,
    key: Secret,
    limiter: Limiter,
    used: VecDeque<NonZeroU32>,
}

impl Pair {
    fn proof(&self, packet: &Packet) -> Option<NonZeroU32> {
        let mut mac = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, &self.key.0));
        mac.update(&packet.header.source.to_bytes());
        mac.update(&packet.payload);
        NonZeroU32::new(u32::from_be_bytes(*mac.sign().as_ref().first_chunk()?))
    }
}

#[derive(Default)]
pub(super) struct HandshakeBudget {
    /// It has room for every member, so forged sources cost at most one key agreement each.
    pairs: BoundedMap<NodeId, Pair, { limits::RECORDS }>,
    proven: Limiter,
    /// For hosts that the directory does not list yet, and forgeries.
    unproven: Limiter,
}

impl HandshakeBudget {
    fn pair(&mut self, cx: &Context, member: &Member) -> Option<&mut Pair> {
        let theirs = member.exchange_key;
        if self
            .pairs
            .get(&member.id)
            .is_none_or(|pair| pair.theirs != theirs)
        {
            let shared = cx.membership.exchange_secret.agree(&theirs)?;
            let key = Secret(hash("meshd source proof", &[&shared.0]));
            let pair = Pair {
                theirs,
                key,
                limiter: Limiter::default(),
                used: VecDeque::new(),
            };
            self.pairs.insert(cx.now, member.id, pair);
        }
        self.pairs.get_mut(&member.id)
    }

    /// Adds the proof to our first message for `peer`.
    pub fn prove(&mut self, cx: &Context, peer: &Member, packet: &mut Packet) {
        let proof = self.pair(cx, peer).and_then(|pair| pair.proof(packet));
        packet.header.kind = PacketKind::Init { proof };
    }

    /// Whether to read a first message, whose header names this `source` if it names a member.
    pub fn allow(&mut self, cx: &Context, source: Option<&Member>, packet: &Packet) -> bool {
        let is_proven = source.is_some_and(|source| self.take_proof(cx, source, packet));
        is_proven && self.proven.allow(cx.now, limits::SESSION_HANDSHAKE_RATE)
            || self.unproven.allow(cx.now, limits::SESSION_HANDSHAKE_RATE)
    }

    fn take_proof(&mut self, cx: &Context, source: &Member, packet: &Packet) -> bool {
        let PacketKind::Init { proof: Some(proof) } = packet.header.kind else {
            return false;
        };
        let Some(pair) = self.pair(cx, source) else {
            return false;
        };
        let counts = pair.proof(packet) == Some(proof)
            && !pair.used.contains(&proof)
            && pair
                .limiter
                .allow(cx.now, limits::SESSION_HANDSHAKE_RATE_OF_ONE);
        if counts {
            pair.used.truncate(USED_PROOFS - 1);
            pair.used.push_front(proof);
        }
        counts
    }
}
