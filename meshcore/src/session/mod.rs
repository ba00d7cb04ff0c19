//! End-to-end encryption between a source and a destination. Relays see only the forwarding header.

mod budget;
mod delivery;
mod handshake;
mod keys;
mod liveness;

use std::collections::VecDeque;
use std::time::Duration;

use self::budget::HandshakeBudget;
use self::delivery::Delivery;
use self::handshake::{Answered, Initiation};
use self::keys::Keys;
use self::liveness::Liveness;
use crate::base::rate::Limiter;
use crate::base::time::seconds;
use crate::directory::{Member, Store};
use crate::identity::NodeId;
use crate::ip::{Checksum, Summary};
use crate::shared::context::Context;
use crate::shared::run::Run;
use crate::wire::{FlowLabel, InBand, Packet, PacketKind, Record};
use crate::{BoundedMap, Config, DropReason, Forwarding, Instant, limits};

/// How often old keys are wiped.
const SWEEP: Duration = seconds(30);

/// An IP packet from the host, with what routing needs to know once it can no longer read it.
#[derive(Default)]
pub(crate) struct Plain {
    pub bytes: Vec<u8>,
    pub checksum: Checksum,
    pub flow: FlowLabel,
    pub redundant: bool,
}

impl Plain {
    /// The IP packet `bytes`, whose header says `ip`.
    pub fn of_ip(
        config: &Config,
        ip: &Summary,
        flow: FlowLabel,
        bytes: Vec<u8>,
        checksum: Checksum,
    ) -> Self {
        Self {
            bytes,
            checksum,
            flow,
            redundant: config.forwarding == Forwarding::Redundant
                && config.redundant_dscp.contains(&ip.dscp),
        }
    }

    /// A control message, to be sealed like an IP packet.
    pub fn of(message: InBand) -> Self {
        Self {
            bytes: message.emit(),
            ..Self::default()
        }
    }
}

pub(crate) enum Output {
    Send {
        run: Run,
        redundant: bool,
    },
    /// The payloads are IP packets again.
    Deliver(Run),
    /// The host's own packet, for which no session could be had.
    Refused(Vec<u8>),
    Learned(Box<Record>),
    /// What we send to this peer seems not to arrive.
    Unanswered(NodeId),
}

impl Output {
    /// One packet of this layer's own, to be sent along one path.
    fn single(packet: Packet) -> Self {
        Self::Send {
            run: packet.into(),
            redundant: false,
        }
    }
}

#[derive(Default)]
struct Session {
    /// Keys that both ends are known to hold, newest first. We send under the newest.
    keys: VecDeque<Keys>,
    initiation: Option<Initiation>,
    /// Handshakes that we answered. Each may be a replay until the peer uses its key.
    answered: VecDeque<Answered>,
    waiting: VecDeque<Plain>,
    liveness: Liveness,
    delivery: Delivery,
}

impl Session {
    fn adopt(&mut self, cx: &mut Context, keys: Keys) {
        cx.counters.session_handshakes += 1;
        self.keys.truncate(limits::KEY_GENERATIONS - 1);
        self.keys.push_front(keys);
    }
}

#[derive(Default)]
pub(crate) struct Sessions {
    sessions: BoundedMap<NodeId, Session, { limits::SESSIONS }>,
    outputs: VecDeque<Output>,
    waiting: usize,
    budget: HandshakeBudget,
    /// For the handshakes that packets under unknown keys provoke.
    provoked: Limiter,
    timer: Option<Instant>,
}

impl Sessions {
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn send(&mut self, cx: &mut Context, to: &Member, plain: Plain) {
        self.send_run(cx, to, plain, std::iter::empty());
    }

    /// If there are keys, also sends `followers`, which are of the same flow as `plain`. Otherwise
    /// it takes none of them.
    pub fn send_run(
        &mut self,
        cx: &mut Context,
        to: &Member,
        plain: Plain,
        followers: impl Iterator<Item = Vec<u8>>,
    ) {
        let me = cx.me;
        let waiting = self.waiting;
        let session = self.open(cx, to.id);
        if let Some(keys) = session
            .keys
            .front_mut()
            .filter(|keys| keys.is_usable(cx.now))
        {
            let due = keys.needs_replacing(cx.now);
            let Plain {
                checksum,
                flow,
                redundant,
                ..
            } = plain;
            session.delivery.on_sent(&plain);
            let mut run = Run::from(keys.seal(me, to.id, plain));
            for bytes in followers.take(limits::RUN - 1) {
                let plain = Plain {
                    bytes,
                    checksum,
                    flow,
                    redundant,
                };
                session.delivery.on_sent(&plain);
                run.push(keys.seal(me, to.id, plain));
            }
            if session.liveness.on_sent(cx, run.count()) {
                self.wake_by(cx.now);
            }
            cx.counters.sent += u64::from(run.count());
            self.outputs.push_back(Output::Send { run, redundant });
            if !due {
                return;
            }
        } else if session.waiting.len() < limits::AWAITING_SESSION
            && waiting < limits::AWAITING_ALL_SESSIONS
        {
            session.waiting.push_back(plain);
            self.waiting += 1;
        } else {
            cx.discard(plain.bytes, DropReason::QueueFull);
        }
        self.initiate(cx, to);
    }

    /// The session with `peer`, made if need be.
    fn open(&mut self, cx: &mut Context, peer: NodeId) -> &mut Session {
        if let Some((_, evicted)) = self.sessions.make_room_for(&peer) {
            self.refuse(evicted.waiting);
        }
        self.timer.get_or_insert(cx.now + SWEEP);
        self.sessions
            .touch_or_insert_with(cx.now, peer, Session::default)
    }

    /// Gives packets that waited for a handshake back to the host.
    fn refuse(&mut self, waiting: VecDeque<Plain>) {
        self.waiting -= waiting.len();
        self.outputs.extend(
            waiting
                .into_iter()
                .map(|plain| Output::Refused(plain.bytes)),
        );
    }

    pub fn receive(&mut self, cx: &mut Context, directory: &Store, run: Run) {
        for packet in run.into_packets() {
            self.receive_one(cx, directory, packet);
        }
    }

    /// Hands up an opened packet, in the run before it if that is of its flow.
    fn deliver(&mut self, packet: Packet) {
        match self.outputs.back_mut() {
            Some(Output::Deliver(run)) if run.admits(&packet.header) => run.push(packet),
            _ => self.outputs.push_back(Output::Deliver(packet.into())),
        }
    }

    fn receive_one(&mut self, cx: &mut Context, directory: &Store, mut packet: Packet) {
        let result = match packet.header.kind {
            PacketKind::Sealed { key, counter } => {
                match self.unseal(cx, directory, key, counter, &mut packet) {
                    Ok(()) => {
                        let is_for_us = self.on_opened(cx, directory, &packet);
                        // An empty payload only confirms a key.
                        if !is_for_us && !packet.payload.is_empty() {
                            return self.deliver(packet);
                        }
                        Ok(())
                    }
                    Err(reason) => Err(reason),
                }
            }
            PacketKind::Init { .. } => self.on_init(cx, directory, &packet),
            PacketKind::Response { key } => self.on_response(cx, key, &packet),
            PacketKind::Group(_) => Err(DropReason::Unsupported),
        };
        cx.pool.recycle(packet.payload);
        if let Err(reason) = result {
            cx.count_drop(reason);
        }
    }

    /// Call with every packet that a peer has sealed. Returns whether it was a message for this
    /// layer.
    fn on_opened(&mut self, cx: &mut Context, directory: &Store, packet: &Packet) -> bool {
        let peer = packet.header.source;
        let message = InBand::parse(&packet.payload);
        let Some(session) = self.sessions.get_mut(&peer) else {
            return false;
        };
        session.liveness.on_heard(message);
        if let Some((report, copies)) = session.delivery.on_received(cx, &packet.header) {
            for _ in 0..copies {
                self.send_in_band(cx, peer, Plain::of(report));
            }
        }
        match message {
            None | Some(InBand::GatewayProbe | InBand::GatewayReply | InBand::GatewayLeft(_)) => {
                return false;
            }
            Some(InBand::LivenessProbe { number }) => self.on_probe(cx, directory, peer, number),
            Some(InBand::LivenessReply) => {}
            Some(InBand::Delivery(message)) => self.on_delivery_message(cx, peer, message),
        }
        true
    }

    /// Seals a message under the keys that exist, and starts no handshake if there are none.
    fn send_in_band(&mut self, cx: &Context, peer: NodeId, message: Plain) {
        let keys = self
            .sessions
            .get_mut(&peer)
            .and_then(|session| session.keys.front_mut());
        if let Some(keys) = keys.filter(|keys| keys.is_usable(cx.now)) {
            let packet = keys.seal(cx.me, peer, message);
            self.outputs.push_back(Output::single(packet));
        }
    }

    fn unseal(
        &mut self,
        cx: &mut Context,
        directory: &Store,
        key: u16,
        counter: u32,
        packet: &mut Packet,
    ) -> Result<(), DropReason> {
        let source = packet.header.source;
        if let Some(session) = self.sessions.get_mut(&source) {
            if let Some(keys) = session.keys.iter_mut().find(|keys| keys.local == key) {
                let opened = keys.open(counter, packet);
                self.sessions.touch(cx.now, &source);
                return opened;
            }
            if let Some(at) = session
                .answered
                .iter()
                .position(|answered| answered.keys.local == key)
            {
                session.answered[at].keys.open(counter, packet)?;
                let confirmed = session.answered.remove(at).expect("it was just found");
                session.adopt(cx, confirmed.keys);
                self.flush(cx, source);
                return Ok(());
            }
        }
        // We have restarted, and the source cannot know until we tell it.
        if let Some(member) = directory.members().get(&source)
            && self
                .sessions
                .get(&source)
                .is_none_or(|session| session.may_provoke(cx.now))
            && self.provoked.allow(cx.now, limits::SESSION_HANDSHAKE_RATE)
        {
            self.initiate(cx, member);
        }
        Err(DropReason::UnknownKey)
    }

    fn peers_where(&self, is_chosen: impl Fn(NodeId, &Session) -> bool) -> Vec<NodeId> {
        let chosen = self
            .sessions
            .iter()
            .filter(|(peer, session)| is_chosen(**peer, session));
        chosen.map(|(peer, _)| *peer).collect()
    }

    /// Sends what waited for the handshake with `peer`.
    fn flush(&mut self, cx: &mut Context, peer: NodeId) {
        let Some(Session { keys, waiting, .. }) = self.sessions.get_mut(&peer) else {
            return;
        };
        self.waiting -= waiting.len();
        for plain in std::mem::take(waiting) {
            cx.counters.sent += u64::from(!plain.bytes.is_empty());
            let redundant = plain.redundant;
            let run = keys[0].seal(cx.me, peer, plain).into();
            self.outputs.push_back(Output::Send { run, redundant });
        }
    }

    /// `peer` cannot be reached: ends the handshake and refuses what waited for it.
    pub fn give_up(&mut self, peer: NodeId) {
        if let Some(session) = self.sessions.get_mut(&peer) {
            session.initiation = None;
            let waiting = std::mem::take(&mut session.waiting);
            self.refuse(waiting);
        }
    }

    /// Wipes the keys shared with everyone else.
    pub fn keep_only(&mut self, stays: impl Fn(NodeId) -> bool) {
        for peer in self.peers_where(|peer, _| !stays(peer)) {
            self.give_up(peer);
            self.sessions.remove(&peer);
        }
    }

    /// Refuses a packet that we sealed and that found no route.
    pub fn take_back(&mut self, mut packet: Packet) {
        let PacketKind::Sealed { key, counter } = packet.header.kind else {
            return;
        };
        let session = self.sessions.get(&packet.header.destination);
        let keys = session.and_then(|session| session.keys.iter().find(|keys| keys.remote == key));
        let is_reopened = keys.is_some_and(|keys| keys.reopen(counter, &mut packet));
        if is_reopened && !packet.payload.is_empty() {
            self.outputs.push_back(Output::Refused(packet.payload));
        }
    }

    pub fn deadline(&self) -> Instant {
        self.timer.unwrap_or(Instant::NEVER)
    }

    fn wake_by(&mut self, at: Instant) {
        self.timer = Some(self.deadline().min(at));
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        if self.timer.take_if(|timer| *timer <= cx.now).is_none() {
            return;
        }
        self.resend_initiations(cx);
        self.poll_liveness(cx);
        self.poll_delivery_tests(cx);
        self.sessions.retain(|_, session| {
            session.keys.retain(|keys| !keys.is_expired(cx.now));
            session
                .answered
                .retain(|answered| !answered.keys.is_expired(cx.now));
            !session.keys.is_empty() || !session.answered.is_empty() || session.initiation.is_some()
        });
        if !self.sessions.is_empty() {
            self.wake_by(cx.now + SWEEP);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sessions_and_the_packets_that_wait_for_them_stop_at_their_limits() {
        let mut cx = Context::for_test();
        let mut sessions = Sessions::default();
        let mut peer = crate::directory::Directory::new(&mut cx, Vec::new())
            .store
            .members()[&cx.me]
            .clone();
        let node = |number: usize| NodeId::from_bytes((number as u64).to_be_bytes());
        for number in 0..=limits::AWAITING_ALL_SESSIONS {
            peer.id = node(number / 200);
            sessions.send(&mut cx, &peer, Plain::default());
        }
        assert_eq!(cx.counters.dropped(DropReason::QueueFull), 1);
        for number in 0..=limits::SESSIONS {
            sessions.open(&mut cx, node(number));
        }
        assert_eq!(sessions.sessions.len(), limits::SESSIONS);
    }
}
