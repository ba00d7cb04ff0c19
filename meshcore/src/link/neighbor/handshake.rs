//! Noise XX between neighbours, over a link that may lose any of its three messages.
//!
//! Both ends may start at once. Both handshakes then finish, and the link simply holds two keys.

use std::collections::BTreeMap;

use super::keyring::Keys;
use crate::context::Context;
use crate::crypto::{Mask, Noise};
use crate::identity::NodeId;
use crate::link::channel::{Channel, Need};
use crate::link::metric::Airtime;
use crate::link::peer::Generations;
use crate::link::port::Port;
use crate::link::{Endpoint, Gate, InterfaceId, Loose, Neighbor};
use crate::rate::Limiter;
use crate::time::earliest;
use crate::tuning::arq::UNANSWERED_FRAME_FACTOR;
use crate::tuning::neighbor::*;
use crate::wire::{self, Credential, Digest, Envelope, KeyIndex, Kind, LinkInit, LinkOffer, Record};
use crate::{DropReason, Instant, limits};

/// A link barely reorders.
pub(super) const REPLAY_WIDTH: usize = 2048;

/// A finished handshake.
pub(in crate::link) struct Established {
    pub endpoint: Endpoint,
    pub neighbor: Neighbor,
    pub generations: Generations,
    pub keys: Keys,
    pub max_datagram: u16,
    pub profile: Option<Box<Record>>,
}

enum Stage {
    Wanted,
    AwaitingResponse(Noise),
    /// The last message is out; a frame under the new key will show that it arrived.
    AwaitingFrame(Box<Established>),
    /// Failed. Beacons start no new attempt until then.
    Resting(Instant),
}

struct Attempt {
    stage: Stage,
    neighbor: Neighbor,
    index: KeyIndex,
    datagram: Vec<u8>,
    due: Instant,
    sends: u8,
    /// Decides whether its messages are repeated when the air budget is spent.
    need: Need,
    failures: u32,
    /// The last failure has been told to the driver.
    reported: bool,
}

struct Answer {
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
    answers: BTreeMap<Endpoint, Answer>,
    /// The order that keeps out the host that we have just refused.
    verdict: Option<Record>,
    notices: Limiter,
    /// For hosts in earshot and for distant ones, whom anyone on the internet can imitate.
    limiters: [Limiter; 2],
}

impl Handshakes {
    pub fn new(cx: &Context) -> Self {
        let mask = Mask::new(&cx.membership.network.secret.0);
        Self {
            mask,
            attempts: BTreeMap::new(),
            answers: BTreeMap::new(),
            limiters: Default::default(),
            verdict: None,
            notices: Limiter::default(),
        }
    }

    /// A mask binds the address but not the port, and a recording sent from many ports would pass for a crowd.
    pub fn uncover<'a>(
        &self,
        cx: &Context,
        kind: Kind,
        from: Endpoint,
        datagram: &'a mut [u8],
    ) -> Result<&'a mut [u8], DropReason> {
        let body = self.mask.uncover(kind, from.origin(), datagram)?;
        if from.is_distant() || from.address.port() == cx.config.port { Ok(body) } else { Err(DropReason::Replayed) }
    }

    fn limiter(&mut self, from: Endpoint) -> &mut Limiter {
        &mut self.limiters[usize::from(from.is_distant())]
    }

    /// Starts a handshake with `neighbor` at `endpoint`, unless one is under way or failed just now.
    pub fn want(&mut self, cx: &mut Context, endpoint: Endpoint, neighbor: Neighbor, need: Need, defers: bool) {
        if self.is_occupied(cx.now, endpoint, neighbor) {
            let attempt = self.attempts.get_mut(&endpoint).filter(|_| need == Need::Essential);
            return attempt.into_iter().for_each(|attempt| attempt.need = need);
        }
        let earlier = self.attempts.get(&endpoint).filter(|attempt| attempt.neighbor == neighbor);
        let failures = earlier.map_or(0, |attempt| attempt.failures);
        let is_rival = |other: &Endpoint| other.is_distant() == endpoint.is_distant();
        let is_full =
            |attempts: &BTreeMap<_, _>| attempts.keys().filter(|it| is_rival(it)).count() >= limits::LINK_HANDSHAKES;
        if is_full(&self.attempts) {
            self.attempts.retain(|other, attempt| !is_rival(other) || !matches!(attempt.stage, Stage::Resting(_)));
        }
        if is_full(&self.attempts) {
            return cx.count_drop(DropReason::TableFull);
        }
        let (index, due) =
            (KeyIndex::generate(&mut cx.random), if defers { cx.now + HANDSHAKE_DEFERRAL } else { cx.now });
        let attempt = Attempt {
            stage: Stage::Wanted,
            neighbor,
            index,
            datagram: Vec::new(),
            due,
            sends: 0,
            need,
            failures,
            reported: true,
        };
        self.attempts.insert(endpoint, attempt);
    }

    /// Whether a handshake at `endpoint` is under way, or one with `neighbor` failed there just now.
    pub fn is_occupied(&self, now: Instant, endpoint: Endpoint, neighbor: Neighbor) -> bool {
        self.attempts.get(&endpoint).is_some_and(|attempt| match attempt.stage {
            Stage::Resting(until) => attempt.neighbor == neighbor && now < until,
            _ => true,
        })
    }

    /// The other end's handshake succeeded, so ours is needless unless the other end may already have finished it too.
    pub fn cancel(&mut self, endpoint: Endpoint) {
        if self.attempts.get(&endpoint).is_some_and(|attempt| !matches!(attempt.stage, Stage::AwaitingFrame(_))) {
            self.attempts.remove(&endpoint);
        }
    }

    pub fn under_way(&self) -> usize {
        self.attempts.values().filter(|attempt| !matches!(attempt.stage, Stage::Resting(_))).count()
            + self.answers.len()
    }

    /// Nodes whose beacons we hear and that have not answered a whole attempt.
    pub fn unanswering(&self) -> impl Iterator<Item = Neighbor> {
        self.attempts.values().filter(|attempt| attempt.failures > 0).map(|attempt| attempt.neighbor)
    }

    /// Whether an attempt has failed there since the last call.
    pub fn take_failure(&mut self, endpoint: Endpoint) -> bool {
        self.attempts.get_mut(&endpoint).is_some_and(|attempt| !std::mem::replace(&mut attempt.reported, true))
    }

    pub fn forget(&mut self, endpoint: Endpoint) {
        self.attempts.remove(&endpoint);
        self.answers.remove(&endpoint);
    }

    /// Handshakes that are past the gate must not outlast a change to it.
    pub fn forget_admitted(&mut self, stays: impl Fn(NodeId) -> bool) {
        self.attempts
            .retain(|_, attempt| !matches!(&attempt.stage, Stage::AwaitingFrame(it) if !stays(it.neighbor.node)));
    }

    pub fn take_notice(&mut self, cx: &mut Context, port: &Port) -> Option<Vec<u8>> {
        let record = self.verdict.take().filter(|_| self.notices.allow(cx.now, limits::NOTICE_RATE))?;
        Some(self.mask.cover(&mut cx.random, Kind::Notice, port.interface.address.into(), wire::encode(&record)))
    }

    pub fn read_notice(
        &mut self,
        cx: &Context,
        from: Endpoint,
        datagram: &mut [u8],
    ) -> Result<Box<Record>, DropReason> {
        let record: Box<Record> = wire::decode(self.uncover(cx, Kind::Notice, from, datagram)?)?;
        let is_wanted =
            record.slot == wire::Decree::SLOT && self.limiter(from).allow(cx.now, limits::LINK_HANDSHAKE_RATE);
        is_wanted.then_some(record).ok_or(DropReason::RateLimited)
    }

    pub fn forget_interface(&mut self, interface: InterfaceId) {
        self.attempts.retain(|endpoint, _| endpoint.interface != interface);
        self.answers.retain(|key, _| key.interface != interface);
    }

    /// The response to send.
    pub fn on_init(
        &mut self,
        cx: &mut Context,
        from: Endpoint,
        init: &LinkInit,
        ours: LinkOffer,
    ) -> Result<Vec<u8>, DropReason> {
        // One recording, replayed, must not use up everyone's turn.
        let mut pace = Limiter::default();
        let own = self.answers.get_mut(&from).map_or(&mut pace, |answer| &mut answer.pace);
        let is_within_pace = own.allow(cx.now, limits::LINK_HANDSHAKE_RATE_OF_ONE);
        let pace = *own;
        if !is_within_pace || !self.limiter(from).allow(cx.now, limits::LINK_HANDSHAKE_RATE) {
            return Err(DropReason::RateLimited);
        }
        if let Some(answer) = self.answers.get(&from).filter(|answer| answer.their_index == init.index) {
            return Ok(answer.datagram.clone());
        }
        let mut noise = Noise::link(cx, false);
        noise.read::<()>(&init.noise)?;
        let datagram = enveloped(Kind::Response, init.index, &noise.write(&ours)?);
        if self.answers.len() >= limits::LINK_HANDSHAKES
            && let Some((&oldest, _)) = self.answers.iter().min_by_key(|(_, answer)| answer.expires)
        {
            self.answers.remove(&oldest);
        }
        let expires = cx.now + HANDSHAKE_RESPONSE_LIFETIME;
        self.answers
            .insert(from, Answer { noise, ours, their_index: init.index, datagram: datagram.clone(), expires, pace });
        Ok(datagram)
    }

    pub fn on_response(
        &mut self,
        cx: &mut Context,
        gate: &dyn Gate,
        from: Endpoint,
        datagram: &[u8],
        ours: LinkOffer,
    ) -> Result<(), DropReason> {
        let index = Envelope::parse(datagram)?.index;
        let attempt = self.attempts.get_mut(&from).filter(|it| it.index == index).ok_or(DropReason::UnknownKey)?;
        let Stage::AwaitingResponse(noise) = &mut attempt.stage else { return Err(DropReason::Duplicate) };
        let theirs = noise.read::<LinkOffer>(&datagram[Envelope::LEN..])?;
        let rest = Stage::Resting(cx.now + LONGEST_HANDSHAKE_BACKOFF);
        let Stage::AwaitingResponse(mut noise) = std::mem::replace(&mut attempt.stage, rest) else { unreachable!() };
        attempt.due = cx.now + LONGEST_HANDSHAKE_BACKOFF * 2;
        let node =
            admit(cx, gate, &noise, &theirs).inspect_err(|_| self.verdict = gate.verdict(cx, &theirs.credential))?;
        let credential =
            if let Credential::Member(_) = theirs.credential { Credential::Member(cx.me) } else { ours.credential };
        let ours = LinkOffer { index, credential, ..ours };
        attempt.datagram = enveloped(Kind::Finish, theirs.index, &noise.write(&ours)?);
        attempt.stage = Stage::AwaitingFrame(Box::new(establish(cx, from, node, noise, &ours, theirs)));
        (attempt.due, attempt.sends) = (cx.now, 0);
        Ok(())
    }

    pub fn on_finish(
        &mut self,
        cx: &mut Context,
        gate: &dyn Gate,
        from: Endpoint,
        datagram: &[u8],
    ) -> Result<Established, DropReason> {
        let index = Envelope::parse(datagram)?.index;
        let answer = self.answers.get_mut(&from).filter(|it| it.ours.index == index).ok_or(DropReason::UnknownKey)?;
        let theirs = answer.noise.read::<LinkOffer>(&datagram[Envelope::LEN..])?;
        let Answer { noise, ours, .. } = self.answers.remove(&from).ok_or(DropReason::UnknownKey)?;
        let node =
            admit(cx, gate, &noise, &theirs).inspect_err(|_| self.verdict = gate.verdict(cx, &theirs.credential))?;
        Ok(establish(cx, from, node, noise, &ours, theirs))
    }

    /// Ends the handshake that this frame confirms. The frame itself is left as it was.
    pub fn confirm(&mut self, from: Endpoint, index: KeyIndex, datagram: &[u8]) -> Result<Established, DropReason> {
        let attempt = self.attempts.get(&from).filter(|it| it.index == index).ok_or(DropReason::UnknownKey)?;
        let Stage::AwaitingFrame(established) = &attempt.stage else { return Err(DropReason::UnknownKey) };
        if !crate::link::frame::could_open(&established.keys.opener, datagram) {
            return Err(DropReason::Forged);
        }
        match self.attempts.remove(&from) {
            Some(Attempt { stage: Stage::AwaitingFrame(established), .. }) => Ok(*established),
            _ => unreachable!(),
        }
    }

    pub fn deadline(&self) -> Instant {
        earliest(self.attempts.values().map(|it| it.due).chain(self.answers.values().map(|it| it.expires)))
    }

    pub fn handle_timeout(
        &mut self,
        cx: &mut Context,
        ports: &mut BTreeMap<InterfaceId, Port>,
        directory: Digest,
        loose: &mut Loose,
    ) {
        self.answers.retain(|_, answer| answer.expires > cx.now);
        self.attempts.retain(|&endpoint, attempt| {
            if attempt.due > cx.now {
                return true;
            }
            let Some(port) = ports.get_mut(&endpoint.interface) else { return false };
            match attempt.stage {
                Stage::Resting(_) => return false,
                Stage::Wanted => attempt.begin(cx, &self.mask, port, directory),
                _ => {}
            }
            let stretch = port.channel.budget().stretch();
            if attempt.may_send(cx.now, &mut port.channel) {
                attempt.sends += 1;
                attempt.due = cx.after_about(HANDSHAKE_RESEND * stretch);
                loose.push(cx, endpoint, attempt.datagram.clone());
            } else {
                let backoff = FIRST_HANDSHAKE_BACKOFF * stretch * (1 << attempt.failures.min(8));
                let until = cx.now + backoff.min(LONGEST_HANDSHAKE_BACKOFF);
                attempt.stage = Stage::Resting(until);
                attempt.due = until + LONGEST_HANDSHAKE_BACKOFF;
                attempt.failures += 1;
                attempt.reported = false;
            }
            true
        });
    }
}

impl Attempt {
    /// Each message is sent once. A repeat goes to a host that has probably gone, and is charged as such.
    fn may_send(&self, now: Instant, channel: &mut Channel) -> bool {
        let most = if self.failures == 0 && self.need != Need::Essential {
            HANDSHAKE_SENDS - (f32::from(HANDSHAKE_SENDS - FIRST_HANDSHAKE_SENDS_WHEN_DENSE) * channel.density()) as u8
        } else if self.failures < FULL_HANDSHAKE_ATTEMPTS || matches!(self.stage, Stage::AwaitingFrame(_)) {
            HANDSHAKE_SENDS
        } else {
            REDUCED_HANDSHAKE_SENDS
        };
        let price = Airtime::guess(now, channel, None).of(self.datagram.len()) * UNANSWERED_FRAME_FACTOR;
        self.sends == 0 || self.sends < most && channel.try_spend(now, price, self.need)
    }

    fn begin(&mut self, cx: &mut Context, mask: &Mask, port: &Port, directory: Digest) {
        let mut noise = Noise::link(cx, true);
        let first = noise.write(&()).expect("the first message involves no key of the peer's");
        let init =
            LinkInit { version: wire::VERSION, index: self.index, mac: port.interface.mac, directory, noise: first };
        self.datagram = mask.cover(&mut cx.random, Kind::Init, port.interface.address.into(), wire::encode(&init));
        self.stage = Stage::AwaitingResponse(noise);
    }
}

fn enveloped(kind: Kind, index: KeyIndex, message: &[u8]) -> Vec<u8> {
    [&Envelope { kind, index, counter: 0 }.emit()[..], message].concat()
}

fn admit(cx: &Context, gate: &dyn Gate, noise: &Noise, offer: &LinkOffer) -> Result<NodeId, DropReason> {
    if offer.version != wire::VERSION {
        return Err(DropReason::Unsupported);
    }
    let (node, key) = gate.admit(cx, &offer.credential)?;
    (noise.peer_holds(&key) && (node, offer.boot) != (cx.me, cx.boot)).then_some(node).ok_or(DropReason::NotAdmitted)
}

fn establish(
    cx: &Context,
    endpoint: Endpoint,
    node: NodeId,
    noise: Noise,
    ours: &LinkOffer,
    theirs: LinkOffer,
) -> Established {
    let cipher = cx.config.cipher.agree(theirs.prefers_aes);
    let (sealer, opener) = noise.split(cipher, REPLAY_WIDTH);
    Established {
        endpoint,
        neighbor: Neighbor { node, boot: theirs.boot },
        generations: Generations { ours: ours.generation, theirs: theirs.generation },
        keys: Keys { local: ours.index, remote: theirs.index, cipher, sealer, opener },
        max_datagram: theirs.max_datagram,
        profile: if let Credential::Profile(profile) = theirs.credential { Some(profile) } else { None },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replays_from_afar_or_of_one_host_leave_others_their_turn() {
        let mut cx = Context::for_test();
        let mut handshakes = Handshakes::new(&cx);
        let at = |interface, port| Endpoint { interface, address: (std::net::Ipv6Addr::LOCALHOST, port).into() };
        let (index, noise) = (KeyIndex::generate(&mut cx.random), Noise::link(&mut cx, true).write(&()).unwrap());
        let init = LinkInit { version: wire::VERSION, index, mac: None, directory: Digest::default(), noise };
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
            (0..1000).filter(|&port| handshakes.on_init(&mut cx, from(port), &init, offer.clone()).is_ok()).count()
                as u32
        };
        let (all, one) = (limits::LINK_HANDSHAKE_RATE.burst, limits::LINK_HANDSHAKE_RATE_OF_ONE.burst);
        assert_eq!(answered(&|port| at(InterfaceId::DISTANT, port)), all);
        assert_eq!(
            [answered(&|_| at(InterfaceId(1), 0)), answered(&|port| at(InterfaceId(2), port))],
            [one, all - one]
        );
        let neighbor = Neighbor { node: cx.me, boot: cx.boot };
        for interface in [InterfaceId::DISTANT, InterfaceId(1)] {
            (0..=limits::LINK_HANDSHAKES as u16)
                .for_each(|port| handshakes.want(&mut cx, at(interface, port), neighbor, Need::Useful, false));
        }
        assert_eq!(
            (handshakes.under_way(), cx.counters.dropped(DropReason::TableFull)),
            (3 * limits::LINK_HANDSHAKES, 2)
        );
    }

    #[test]
    fn notices_are_rate_limited() {
        let mut cx = Context::for_test();
        let interface =
            crate::Interface { id: InterfaceId(1), address: std::net::Ipv6Addr::LOCALHOST, mtu: 1500, mac: None };
        let (mut handshakes, port) = (Handshakes::new(&cx), Port::new(&mut cx, interface));
        let sent = (0..100).filter_map(|_| {
            handshakes.verdict = Some(cx.profile.clone());
            handshakes.take_notice(&mut cx, &port)
        });
        assert_eq!(sent.count() as u32, limits::NOTICE_RATE.burst);
    }
}
