//! Noise XX between neighbours, over a link that may lose any of its three messages.
//!
//! Both ends may start at once. Both handshakes then finish, and the link simply holds two keys.

use std::collections::BTreeMap;

mod attempt;
mod establish;

use self::attempt::{Attempt, Stage};
use self::establish::{admit, establish, refusal};
use super::keyring::Keys;
use crate::BoundedMap;
use crate::base::rate::Limiter;
use crate::base::time::earliest;
use crate::crypto::{Mask, Noise};
use crate::identity::NodeId;
use crate::link::channel::Need;
use crate::link::interface::InterfaceState;
use crate::link::peer::{Generations, Link};
use crate::link::{Endpoint, InterfaceId, Neighbor, UnreliableQueue};
use crate::shared::admission::Admission;
use crate::shared::context::Context;
use crate::tuning::neighbor::*;
use crate::wire::{
    self, Credential, Digest, Envelope, KeyIndex, Kind, LinkInit, LinkOffer, Record,
};
use crate::{DropReason, Instant, limits};

/// A finished handshake.
pub(in crate::link) struct Established {
    pub endpoint: Endpoint,
    pub neighbor: Neighbor,
    pub generations: Generations,
    pub keys: Keys,
    pub max_datagram: u16,
    pub profile: Option<Box<Record>>,
}

/// A handshake that another host started, which waits for its last message.
struct Responder {
    noise: Noise,
    ours: LinkOffer,
    their_index: KeyIndex,
    datagram: Vec<u8>,
    expires: Instant,
    pace: Limiter,
}

pub(in crate::link) struct Handshakes {
    pub mask: Mask,
    attempts: BTreeMap<Endpoint, Attempt>,
    responders: BoundedMap<Endpoint, Responder, { limits::LINK_HANDSHAKES }>,
    /// The profile of the host that we have just refused.
    pub refused: Option<Box<Record>>,
    notices: Limiter,
    /// Distant peers have a limit of their own, since anyone on the internet can imitate one.
    distant_limiter: Limiter,
    local_limiter: Limiter,
}

/// Where the handshake with this key index is filed. A distant host may go on from another of its
/// addresses, so the index alone names its handshake.
fn filed_at<'a>(
    from: Endpoint,
    index: KeyIndex,
    mut handshakes: impl Iterator<Item = (&'a Endpoint, KeyIndex)>,
) -> Result<Endpoint, DropReason> {
    let is_sender = |at: &Endpoint| *at == from || at.is_distant() && from.is_distant();
    let found = handshakes.find(|(at, ours)| *ours == index && is_sender(at));
    found.map(|(at, _)| *at).ok_or(DropReason::UnknownKey)
}

impl Handshakes {
    pub fn new(cx: &Context) -> Self {
        let mask = Mask::new(&cx.membership.network.secret.0);
        Self {
            mask,
            attempts: BTreeMap::new(),
            responders: BoundedMap::default(),
            distant_limiter: Limiter::default(),
            local_limiter: Limiter::default(),
            refused: None,
            notices: Limiter::default(),
        }
    }

    /// Opens a masked datagram. The mask authenticates the sender's address but not its port, so
    /// any port but ours is refused. Otherwise one recording sent from many ports would pass for
    /// many hosts.
    pub fn uncover<'a>(
        &self,
        cx: &Context,
        kind: Kind,
        from: Endpoint,
        datagram: &'a mut [u8],
    ) -> Result<&'a mut [u8], DropReason> {
        let body = self.mask.uncover(kind, from.origin(), datagram)?;
        if from.is_distant() || from.address.port() == cx.config.port {
            Ok(body)
        } else {
            Err(DropReason::Replayed)
        }
    }

    fn limiter(&mut self, from: Endpoint) -> &mut Limiter {
        if from.is_distant() {
            &mut self.distant_limiter
        } else {
            &mut self.local_limiter
        }
    }

    /// Starts a handshake with `neighbor` at `endpoint`, unless one is under way or failed just
    /// now.
    pub fn want(
        &mut self,
        cx: &mut Context,
        endpoint: Endpoint,
        neighbor: Neighbor,
        need: Need,
        defers: bool,
    ) {
        if self.is_occupied(cx.now, endpoint, neighbor) {
            let attempt = self
                .attempts
                .get_mut(&endpoint)
                .filter(|_| need == Need::Essential);
            return attempt.into_iter().for_each(|attempt| attempt.need = need);
        }
        let earlier = self
            .attempts
            .get(&endpoint)
            .filter(|attempt| attempt.neighbor == neighbor);
        let failures = earlier.map_or(0, |attempt| attempt.failures);
        let is_rival = |other: &Endpoint| other.is_distant() == endpoint.is_distant();
        let is_full = |attempts: &BTreeMap<_, _>| {
            attempts.keys().filter(|other| is_rival(other)).count() >= limits::LINK_HANDSHAKES
        };
        if is_full(&self.attempts) {
            self.attempts.retain(|other, attempt| {
                !is_rival(other) || !matches!(attempt.stage, Stage::BackingOff(_))
            });
        }
        if is_full(&self.attempts) {
            return cx.count_drop(DropReason::TableFull);
        }
        let due = if defers {
            cx.now + HANDSHAKE_DEFERRAL
        } else {
            cx.now
        };
        self.attempts
            .insert(endpoint, Attempt::new(cx, neighbor, need, due, failures));
    }

    /// Whether a handshake at `endpoint` is under way, or one with `neighbor` failed there just
    /// now.
    pub fn is_occupied(&self, now: Instant, endpoint: Endpoint, neighbor: Neighbor) -> bool {
        self.attempts
            .get(&endpoint)
            .is_some_and(|attempt| match attempt.stage {
                Stage::BackingOff(until) => attempt.neighbor == neighbor && now < until,
                _ => true,
            })
    }

    /// The other end's handshake succeeded, so ours is needless unless the other end may already
    /// have finished it too.
    pub fn cancel(&mut self, endpoint: Endpoint) {
        if self
            .attempts
            .get(&endpoint)
            .is_some_and(|attempt| !matches!(attempt.stage, Stage::AwaitingFrame(_)))
        {
            self.attempts.remove(&endpoint);
        }
    }

    pub fn under_way(&self) -> usize {
        self.attempts
            .values()
            .filter(|attempt| !matches!(attempt.stage, Stage::BackingOff(_)))
            .count()
            + self.responders.len()
    }

    /// Nodes whose beacons we hear and that have not answered a whole attempt.
    pub fn unresponsive(&self) -> impl Iterator<Item = Neighbor> {
        self.attempts
            .values()
            .filter(|attempt| attempt.failures > 0)
            .map(|attempt| attempt.neighbor)
    }

    /// Whether an attempt has failed there since the last call.
    pub fn take_failure(&mut self, endpoint: Endpoint) -> bool {
        self.attempts
            .get_mut(&endpoint)
            .is_some_and(|attempt| !std::mem::replace(&mut attempt.reported, true))
    }

    pub fn forget(&mut self, endpoint: Endpoint) {
        self.attempts.remove(&endpoint);
        self.responders.remove(&endpoint);
    }

    /// Ends the handshakes that may have offered to continue `link`'s numbering of frames, which
    /// ends with the link. A distant neighbour's may be at any address.
    pub fn forget_link(&mut self, link: &Link) {
        self.forget(link.endpoint());
        if link.endpoint().is_distant() {
            (self.attempts)
                .retain(|at, attempt| !at.is_distant() || attempt.neighbor != link.id.neighbor);
            (self.responders).retain(|at, responder| {
                !at.is_distant() || responder.ours.generation != link.generations.ours
            });
        }
    }

    fn attempt_at(&self, from: Endpoint, index: KeyIndex) -> Result<Endpoint, DropReason> {
        filed_at(
            from,
            index,
            self.attempts
                .iter()
                .map(|(at, attempt)| (at, attempt.index)),
        )
    }

    /// Ends the handshakes that have already admitted a host that no longer `stays`.
    pub fn forget_admitted(&mut self, stays: impl Fn(NodeId) -> bool) {
        self.attempts
            .retain(|_, attempt| !matches!(&attempt.stage, Stage::AwaitingFrame(established) if !stays(established.neighbor.node)));
    }

    /// The datagram that shows `record`, if the rate allows another.
    pub fn notice(
        &mut self,
        cx: &mut Context,
        iface: &InterfaceState,
        record: &Record,
    ) -> Option<Vec<u8>> {
        let source = iface.interface.address.into();
        (self.notices.allow(cx.now, limits::NOTICE_RATE)).then(|| {
            self.mask
                .cover(&mut cx.random, Kind::Notice, source, wire::encode(record))
        })
    }

    pub fn forget_failed(&mut self) {
        self.attempts
            .retain(|_, attempt| !matches!(attempt.stage, Stage::BackingOff(_)));
    }

    pub fn read_notice(
        &mut self,
        cx: &Context,
        from: Endpoint,
        datagram: &mut [u8],
    ) -> Result<Box<Record>, DropReason> {
        let record: Box<Record> = wire::decode(self.uncover(cx, Kind::Notice, from, datagram)?)?;
        let is_wanted = record.slot == wire::AdminRecord::SLOT
            && self
                .limiter(from)
                .allow(cx.now, limits::LINK_HANDSHAKE_RATE);
        is_wanted.then_some(record).ok_or(DropReason::RateLimited)
    }

    pub fn forget_interface(&mut self, interface: InterfaceId) {
        self.attempts
            .retain(|endpoint, _| endpoint.interface != interface);
        self.responders.retain(|key, _| key.interface != interface);
    }

    /// The response to send.
    pub fn on_init(
        &mut self,
        cx: &mut Context,
        from: Endpoint,
        init: &LinkInit,
        ours: LinkOffer,
    ) -> Result<Vec<u8>, DropReason> {
        // Each address has its own limit, so that one replayed recording cannot use up the limit
        // for all.
        let mut pace = Limiter::default();
        let own = self
            .responders
            .get_mut(&from)
            .map_or(&mut pace, |responder| &mut responder.pace);
        let is_within_pace = own.allow(cx.now, limits::LINK_HANDSHAKE_RATE_OF_ONE);
        let pace = *own;
        if !is_within_pace
            || !self
                .limiter(from)
                .allow(cx.now, limits::LINK_HANDSHAKE_RATE)
        {
            return Err(DropReason::RateLimited);
        }
        if let Some(responder) = self
            .responders
            .get(&from)
            .filter(|responder| responder.their_index == init.index)
        {
            return Ok(responder.datagram.clone());
        }
        let mut noise = Noise::link(cx, false);
        noise.read::<()>(&init.noise)?;
        let datagram = enveloped(Kind::Response, init.index, &noise.write(&ours)?);

        let expires = cx.now + HANDSHAKE_RESPONSE_LIFETIME;
        self.responders.insert(
            cx.now,
            from,
            Responder {
                noise,
                ours,
                their_index: init.index,
                datagram: datagram.clone(),
                expires,
                pace,
            },
        );
        Ok(datagram)
    }

    pub fn on_response(
        &mut self,
        cx: &mut Context,
        admission: &dyn Admission,
        from: Endpoint,
        datagram: &[u8],
        ours: LinkOffer,
    ) -> Result<(), DropReason> {
        let index = Envelope::parse(datagram)?.index;
        let at = self.attempt_at(from, index)?;
        let attempt = self.attempts.get_mut(&at).ok_or(DropReason::UnknownKey)?;
        let Stage::AwaitingResponse(noise) = &mut attempt.stage else {
            return Err(DropReason::Duplicate);
        };
        let theirs = noise.read::<LinkOffer>(&datagram[Envelope::LEN..])?;
        let rest = Stage::BackingOff(cx.now + LONGEST_HANDSHAKE_BACKOFF);
        let Stage::AwaitingResponse(mut noise) = std::mem::replace(&mut attempt.stage, rest) else {
            unreachable!()
        };
        attempt.due = cx.now + LONGEST_HANDSHAKE_BACKOFF * 2;
        let node = admit(cx, admission, &noise, &theirs)
            .inspect_err(|_| self.refused = refusal(&noise, &theirs))?;
        let credential = if let Credential::Member(_) = theirs.credential {
            Credential::Member(cx.me)
        } else {
            ours.credential
        };
        let ours = LinkOffer {
            index,
            credential,
            ..ours
        };
        attempt.datagram = enveloped(Kind::Finish, theirs.index, &noise.write(&ours)?);
        attempt.stage =
            Stage::AwaitingFrame(Box::new(establish(cx, from, node, noise, &ours, theirs)));
        attempt.due = cx.now;
        attempt.sends = 0;
        Ok(())
    }

    pub fn on_finish(
        &mut self,
        cx: &mut Context,
        admission: &dyn Admission,
        from: Endpoint,
        datagram: &[u8],
    ) -> Result<Established, DropReason> {
        let index = Envelope::parse(datagram)?.index;
        let indices = (self.responders.iter()).map(|(at, responder)| (at, responder.ours.index));
        let at = filed_at(from, index, indices)?;
        let responder = self.responders.get_mut(&at).ok_or(DropReason::UnknownKey)?;
        let theirs = responder
            .noise
            .read::<LinkOffer>(&datagram[Envelope::LEN..])?;
        let Responder { noise, ours, .. } =
            self.responders.remove(&at).ok_or(DropReason::UnknownKey)?;
        let node = admit(cx, admission, &noise, &theirs)
            .inspect_err(|_| self.refused = refusal(&noise, &theirs))?;
        Ok(establish(cx, from, node, noise, &ours, theirs))
    }

    /// Ends the handshake that this frame confirms. The frame itself is left as it was.
    pub fn confirm(
        &mut self,
        from: Endpoint,
        index: KeyIndex,
        datagram: &[u8],
    ) -> Result<Established, DropReason> {
        let at = self.attempt_at(from, index)?;
        let Stage::AwaitingFrame(established) = &self.attempts[&at].stage else {
            return Err(DropReason::UnknownKey);
        };
        if !crate::link::frame::could_open(&established.keys.opener, datagram) {
            return Err(DropReason::Forged);
        }
        match self.attempts.remove(&at) {
            Some(Attempt {
                stage: Stage::AwaitingFrame(established),
                ..
            }) => Ok(*established),
            _ => unreachable!(),
        }
    }

    pub fn deadline(&self) -> Instant {
        earliest(
            self.attempts
                .values()
                .map(|attempt| attempt.due)
                .chain(self.responders.values().map(|responder| responder.expires)),
        )
    }

    pub fn handle_timeout(
        &mut self,
        cx: &mut Context,
        interfaces: &mut BTreeMap<InterfaceId, InterfaceState>,
        directory: Digest,
        unreliable: &mut UnreliableQueue,
    ) {
        self.responders
            .retain(|_, responder| responder.expires > cx.now);
        self.attempts.retain(|&endpoint, attempt| {
            if attempt.due > cx.now {
                return true;
            }
            let Some(iface) = interfaces.get_mut(&endpoint.interface) else {
                return false;
            };
            match attempt.stage {
                Stage::BackingOff(_) => return false,
                Stage::Wanted => attempt.begin(cx, &self.mask, iface, directory),
                _ => {}
            }
            if attempt.take_send(cx, &mut iface.channel) {
                unreliable.push(cx, endpoint, attempt.datagram.clone());
            }
            true
        });
    }
}

fn enveloped(kind: Kind, index: KeyIndex, message: &[u8]) -> Vec<u8> {
    [
        &Envelope {
            kind,
            index,
            counter: 0,
        }
        .emit()[..],
        message,
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replays_from_afar_or_of_one_host_leave_others_their_turn() {
        let mut cx = Context::for_test();
        let mut handshakes = Handshakes::new(&cx);
        let at = |interface, iface| Endpoint {
            interface,
            address: (std::net::Ipv6Addr::LOCALHOST, iface).into(),
        };
        let index = KeyIndex::generate(&mut cx.random);
        let noise = Noise::link(&mut cx, true).write(&()).unwrap();
        let init = LinkInit {
            version: wire::VERSION,
            index,
            mac: None,
            directory: Digest::default(),
            noise,
        };
        let credential = Credential::Member(cx.me);
        let offer = LinkOffer {
            version: 1,
            index,
            boot: cx.boot,
            generation: 0,
            prefers_aes: false,
            max_datagram: 0,
            credential,
        };
        let mut answered = |from: &dyn Fn(u16) -> Endpoint| {
            (0..1000)
                .filter(|&iface| {
                    handshakes
                        .on_init(&mut cx, from(iface), &init, offer.clone())
                        .is_ok()
                })
                .count() as u32
        };
        let all = limits::LINK_HANDSHAKE_RATE.burst;
        let one = limits::LINK_HANDSHAKE_RATE_OF_ONE.burst;
        assert_eq!(answered(&|iface| at(InterfaceId::DISTANT, iface)), all);
        assert_eq!(
            [
                answered(&|_| at(InterfaceId(1), 0)),
                answered(&|iface| at(InterfaceId(2), iface))
            ],
            [one, all - one]
        );
        let neighbor = Neighbor {
            node: cx.me,
            boot: cx.boot,
        };
        for interface in [InterfaceId::DISTANT, InterfaceId(1)] {
            for iface in 0..=limits::LINK_HANDSHAKES as u16 {
                handshakes.want(&mut cx, at(interface, iface), neighbor, Need::Useful, false);
            }
        }
        assert_eq!(
            (
                handshakes.under_way(),
                cx.counters.dropped(DropReason::TableFull)
            ),
            (3 * limits::LINK_HANDSHAKES, 2)
        );
    }

    #[test]
    fn notices_are_rate_limited() {
        let mut cx = Context::for_test();
        let interface = crate::Interface {
            id: InterfaceId(1),
            address: std::net::Ipv6Addr::LOCALHOST,
            mtu: 1500,
            mac: None,
        };
        let mut handshakes = Handshakes::new(&cx);
        let iface = InterfaceState::new(&mut cx, interface);
        let record = cx.profile.clone();
        let sent = (0..100).filter_map(|_| handshakes.notice(&mut cx, &iface, &record));
        assert_eq!(sent.count() as u32, limits::NOTICE_RATE.burst);
    }
}
