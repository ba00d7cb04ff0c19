//! A reference protocol's router as a station.

use super::{LLC, State, Station, Tally, Target};
use crate::base::time::{millis, seconds};
use crate::lab::reference::{Action, ReferenceMessage, ReferenceRouter, RoutedPacket};
use crate::lab::sim::air::{Frame, Priority};
use crate::wire::Address;
use crate::wire::{Packet, PacketHeader};
use crate::{Instant, Random, Scheme, limits};
use bytes::Buf;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// The IPv4 and UDP headers around a flow's bytes.
const IP_UDP: usize = 28;

#[derive(Clone)]
pub(in crate::lab::sim) enum ReferencePayload {
    Hello,
    Message(ReferenceMessage),
    Data(Box<RoutedPacket>),
}

/// RFC 3561's defaults.
const HELLO: Duration = seconds(1);

const HELLO_TIMEOUT: Duration = millis(3000);

const HELLO_BYTES: usize = 40;

/// A reference router with no encryption, no acknowledgements of its own, and the packet sizes of
/// its own specification.
pub(in crate::lab::sim) struct ReferenceNode {
    pub router: ReferenceRouter,
    me: usize,
    /// When the next hello is due, for the schemes that have them; and when each neighbour was last
    /// heard.
    hello_due: Instant,
    heard: BTreeMap<usize, Instant>,
    hellos: VecDeque<Frame<ReferencePayload>>,
    random: Random,
    tally: Tally,
}

/// Stands in for a packet's data, which nothing reads.
struct Stub {
    len: u16,
    tag: u32,
}

impl Stub {
    fn parse(mut payload: &[u8]) -> Self {
        Self {
            len: payload.get_u16(),
            tag: payload.get_u32(),
        }
    }

    fn emit(&self) -> Vec<u8> {
        [&self.len.to_be_bytes()[..], &self.tag.to_be_bytes()].concat()
    }
}

fn address(station: usize) -> Address {
    Address((station as u32).to_be_bytes())
}

fn station(address: Address) -> usize {
    u32::from_be_bytes(address.0) as usize
}

impl ReferenceNode {
    pub fn new(scheme: Scheme, me: usize, max_paths: usize, mut random: Random) -> Self {
        let hello_due = if scheme.is_source_routed() {
            Instant::NEVER
        } else {
            Instant::from_origin(random.up_to(HELLO))
        };
        let router = ReferenceRouter::new(scheme, address(me), max_paths, random.fork());
        Self {
            router,
            me,
            hello_due,
            heard: BTreeMap::new(),
            hellos: VecDeque::new(),
            random,
            tally: Tally::default(),
        }
    }
}

impl Station for ReferenceNode {
    type Payload = ReferencePayload;
    const FEEDBACK: bool = true;

    fn originate(&mut self, now: Instant, to: Target, bytes: usize, tag: u32) {
        let Target::Station(to) = to else { return };
        let source = address(self.me).into();
        let destination = address(to).into();
        let header = PacketHeader {
            hop_limit: limits::HOPS,
            source,
            destination,
            ..Default::default()
        };
        let payload = Stub {
            len: bytes as u16,
            tag,
        }
        .emit();
        self.router.on_routed_packet(
            now,
            None,
            RoutedPacket {
                packet: Packet { header, payload },
                path: Vec::new(),
            },
        );
    }

    fn receive(&mut self, now: Instant, from: usize, payload: ReferencePayload) {
        self.heard.insert(from, now);
        match payload {
            ReferencePayload::Hello => {}
            ReferencePayload::Message(message) => {
                self.router.on_message(now, address(from), message)
            }
            ReferencePayload::Data(routed) => {
                self.router
                    .on_routed_packet(now, Some(address(from)), *routed)
            }
        }
    }

    fn on_failure(&mut self, now: Instant, to: usize, payloads: Vec<ReferencePayload>) {
        let packets_on_link = payloads.into_iter().filter_map(|payload| {
            if let ReferencePayload::Data(routed) = payload {
                Some(*routed)
            } else {
                None
            }
        });
        self.router
            .on_break(now, address(to), packets_on_link.collect());
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.hello_due <= now {
            self.hello_due = now + self.random.jitter(HELLO * 8 / 7);
            self.hellos.push_back(Frame {
                to: None,
                len: LLC + HELLO_BYTES,
                priority: Priority::Voice,
                payload: ReferencePayload::Hello,
            });
            for (neighbor, _) in self
                .heard
                .extract_if(.., |_, heard| now - *heard > HELLO_TIMEOUT)
            {
                self.router.on_break(now, address(neighbor), Vec::new());
            }
        }
        self.router.handle_timeout(now);
    }

    fn deadline(&self) -> Instant {
        self.router.deadline().min(self.hello_due)
    }

    fn drain(
        &mut self,
        _: Instant,
        frames: &mut Vec<Frame<ReferencePayload>>,
        arrived: &mut Vec<u32>,
    ) {
        let control = |to, message: ReferenceMessage| Frame {
            to,
            len: LLC + message.published_len(),
            priority: Priority::Voice,
            payload: ReferencePayload::Message(message),
        };
        frames.extend(self.hellos.drain(..));
        while let Some(action) = self.router.poll() {
            match action {
                Action::Broadcast(message) => frames.push(control(None, message)),
                Action::Send(to, message) => frames.push(control(Some(station(to)), message)),
                Action::Forward(to, routed) => {
                    let len = LLC
                        + IP_UDP
                        + usize::from(Stub::parse(&routed.packet.payload).len)
                        + 4 * routed.path.len();
                    frames.push(Frame {
                        to: Some(station(to)),
                        len,
                        priority: Priority::BestEffort,
                        payload: ReferencePayload::Data(Box::new(routed)),
                    });
                }
                Action::Deliver(packet) => arrived.push(Stub::parse(&packet.payload).tag),
                Action::Drop(_) | Action::Unreachable(_) => {}
            }
        }
        for frame in frames
            .iter()
            .filter(|frame| frame.priority == Priority::Voice)
        {
            self.tally.add_control(frame.len);
        }
    }

    fn tally(&self) -> Tally {
        Tally {
            requests: self.router.requests,
            ..self.tally
        }
    }

    fn state(&self) -> State {
        State::default()
    }
}
