//! The end-to-end handshake, Noise IK.
//!
//! Hosts have no common clock with which to detect a replayed first message. Instead the responder
//! sends nothing under a new key, and gives up no old one, until the initiator has used the new
//! key.

use std::time::Duration;

use super::keys::Keys;
use super::{Output, Plain, Session, Sessions, liveness};
use crate::base::time::{millis, seconds};
use crate::crypto::Noise;
use crate::directory::{Member, Store};
use crate::identity::NodeId;
use crate::shared::admission::Admission;
use crate::shared::context::Context;
use crate::wire::{
    self, Credential, Packet, PacketHeader, PacketKind, Profile, Record, SessionOffer,
};
use crate::{Cipher, DropReason, Instant, limits};

const RESEND: Duration = millis(700);
const SENDS: u8 = 12;
/// Packets sealed before the peer learned of a new key keep arriving for about this long.
const OLD_KEY_STRAGGLERS: Duration = seconds(1);

pub(super) struct Initiation {
    noise: Noise,
    key: u16,
    packet: Packet,
    due: Instant,
    sends: u8,
}

pub(super) struct Answered {
    pub keys: Keys,
    /// The initiator's ephemeral key, by which a repeat is known.
    ephemeral: [u8; 32],
    response: Packet,
    /// How often the response has been sent again.
    repeats: u8,
}

impl Session {
    /// Whether a packet under an unknown key is cause for a handshake.
    pub(super) fn may_provoke(&self, now: Instant) -> bool {
        self.initiation.is_none()
            && self
                .keys
                .front()
                .is_none_or(|keys| now - keys.born > OLD_KEY_STRAGGLERS)
    }

    fn offer(&self, cx: &mut Context, profile: Option<Record>) -> SessionOffer {
        let held = || {
            self.keys
                .iter()
                .chain(self.answered.iter().map(|answered| &answered.keys))
                .map(|keys| keys.local)
        };
        let is_free = |&key: &u16| {
            held()
                .chain(self.initiation.as_ref().map(|initiation| initiation.key))
                .all(|used| used != key)
        };
        let key = std::iter::repeat_with(|| cx.random.u32() as u16)
            .find(is_free)
            .expect("the draws never end");
        SessionOffer {
            version: wire::VERSION,
            key,
            prefers_aes: cx.config.cipher == Cipher::Aes256Gcm,
            profile,
        }
    }
}

fn handshake_packet(
    cx: &Context,
    kind: PacketKind,
    destination: NodeId,
    payload: Vec<u8>,
) -> Packet {
    let header = PacketHeader {
        kind,
        hop_limit: limits::HOPS,
        source: cx.me,
        destination,
        ..Default::default()
    };
    Packet { header, payload }
}

fn read_offer(noise: &mut Noise, packet: &Packet) -> Result<SessionOffer, DropReason> {
    Some(noise.read::<SessionOffer>(&packet.payload)?)
        .filter(|offer| offer.version == wire::VERSION)
        .ok_or(DropReason::Unsupported)
}

impl Sessions {
    /// Starts a handshake, unless one is under way.
    pub(super) fn initiate(&mut self, cx: &mut Context, peer: &Member) {
        let session = self.open(cx, peer.id);
        if session.initiation.is_some() {
            return;
        }
        let offer = session.offer(cx, Some(cx.profile.clone()));
        let mut noise = Noise::session(cx, Some(&peer.exchange_key));
        let Ok(message) = noise.write(&offer) else {
            return self.give_up(peer.id);
        };
        let mut packet = handshake_packet(cx, PacketKind::Init { proof: None }, peer.id, message);
        self.budget.prove(cx, peer, &mut packet);
        let due = cx.after_about(RESEND * cx.budget.stretch().div_ceil(2));
        self.open(cx, peer.id).initiation = Some(Initiation {
            noise,
            key: offer.key,
            packet: packet.clone(),
            due,
            sends: 1,
        });
        self.outputs.push_back(Output::single(packet));
        self.wake_by(due);
    }

    pub(super) fn resend_initiations(&mut self, cx: &mut Context) {
        for peer in self.peers_where(|_, session| session.initiation.is_some()) {
            let Some(initiation) = self
                .sessions
                .get_mut(&peer)
                .and_then(|session| session.initiation.as_mut())
            else {
                continue;
            };
            if initiation.due <= cx.now {
                if initiation.sends == SENDS {
                    self.give_up(peer);
                    continue;
                }
                if initiation.sends % liveness::sends_per_suspicion(cx) == 0 {
                    self.outputs.push_back(Output::Unanswered(peer));
                }
                initiation.sends += 1;
                initiation.due = cx.after_about(RESEND * cx.budget.stretch().div_ceil(2));
                self.outputs
                    .push_back(Output::single(initiation.packet.clone()));
            }
            let due = initiation.due;
            self.wake_by(due);
        }
    }

    pub(super) fn on_init(
        &mut self,
        cx: &mut Context,
        directory: &Store,
        packet: &Packet,
    ) -> Result<(), DropReason> {
        let source = packet.header.source;
        let ephemeral = *packet.payload.first_chunk().ok_or(DropReason::Malformed)?;
        if let Some(Session {
            answered, liveness, ..
        }) = self.sessions.get_mut(&source)
            && let Some(repeat) = answered
                .iter_mut()
                .find(|answered| answered.ephemeral == ephemeral)
        {
            // Twice what the source sends allows for copies that salvage makes.
            if repeat.repeats == 2 * SENDS {
                return Err(DropReason::RateLimited);
            }
            repeat.repeats += 1;
            let response = repeat.response.clone();
            self.outputs.extend(
                liveness
                    .on_repeat(cx.now, cx.budget.stretch())
                    .then_some(Output::Unanswered(source)),
            );
            self.outputs.push_back(Output::single(response));
            return Ok(());
        }
        if !self
            .budget
            .allow(cx, directory.members().get(&source), packet)
        {
            return Err(DropReason::RateLimited);
        }
        let mut noise = Noise::session(cx, None);
        let mut theirs = read_offer(&mut noise, packet)?;
        let profile = theirs.profile.take().filter(|profile| {
            let network = &cx.membership.network;
            let certificate = &profile.certificate;
            profile.slot == Profile::SLOT
                && network.node_id(&certificate.key) == source
                && noise.peer_holds(&certificate.exchange_key)
                && directory
                    .admit(cx, &Credential::Profile(Box::new(profile.clone())))
                    .is_ok()
        });
        self.outputs.push_back(Output::Learned(Box::new(
            profile.ok_or(DropReason::NotAdmitted)?,
        )));
        let session = self.open(cx, source);
        let ours = session.offer(cx, None);
        let message = noise.write(&ours)?;
        let response = handshake_packet(
            cx,
            PacketKind::Response { key: theirs.key },
            source,
            message,
        );
        let keys = Keys::new(cx, noise, ours.key, &theirs, false);
        session.liveness.on_answering(cx.now);
        session.answered.truncate(limits::KEY_GENERATIONS - 1);
        session.answered.push_front(Answered {
            keys,
            ephemeral,
            response: response.clone(),
            repeats: 0,
        });
        self.outputs.push_back(Output::single(response));
        Ok(())
    }

    pub(super) fn on_response(
        &mut self,
        cx: &mut Context,
        key: u16,
        packet: &Packet,
    ) -> Result<(), DropReason> {
        let source = packet.header.source;
        let session = self
            .sessions
            .get_mut(&source)
            .ok_or(DropReason::UnknownKey)?;
        let initiation = session
            .initiation
            .as_mut()
            .filter(|initiation| initiation.key == key);
        let theirs = read_offer(&mut initiation.ok_or(DropReason::Duplicate)?.noise, packet)?;
        let Initiation { noise, key, .. } = session
            .initiation
            .take()
            .expect("it has just read the response");
        let keys = Keys::new(cx, noise, key, &theirs, true);
        session.adopt(cx, keys);
        if session.waiting.is_empty() {
            session.waiting.push_back(Plain::default());
            self.waiting += 1;
        }
        self.flush(cx, source);
        Ok(())
    }
}
