//! What sits on the simulated radio: a whole node, or a classic scheme's router as its paper ran it.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use etherparse::PacketBuilder;

use super::Driver;
use super::air::{Counts, Frame};
use crate::classic::{Action, Address, Classic, ClassicMessage, Parcel};
use crate::ip::Checksum;
use crate::time::{millis, seconds};
use crate::wire::{DEFAULT_PORT, MacAddress, Packet, PacketHeader, UNDERLAY_OVERHEAD};
use crate::{Dbm, Instant, InterfaceId, Node, Random, Scheme, StationReading, limits};

const INTERFACE: InterfaceId = InterfaceId(1);
/// The LLC header of every frame.
const LLC: usize = 8;
/// The IPv4 and UDP headers around a flow's bytes.
const IP_UDP: usize = 28;

#[derive(Clone, Copy)]
pub(super) enum Target {
    Station(usize),
    Group(u8),
    /// An address that no member has.
    Nobody(u32),
}

/// Running totals.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub requests: u64,
    pub failovers: u64,
    pub path_switches: u64,
    /// Frames that carried none of a flow's bytes.
    pub control_frames: u64,
    pub control_bytes: u64,
}

/// The sizes of a station's tables.
#[derive(Clone, Copy, Default)]
pub(super) struct State {
    pub links: usize,
    pub routes: usize,
    pub members: usize,
}

pub(super) trait Station {
    type Payload: Clone;
    /// Whether the radio tells it of failed frames.
    const FEEDBACK: bool;

    /// Sends `bytes` of data marked with `tag`.
    fn originate(&mut self, now: Instant, to: Target, bytes: usize, tag: u32);
    fn join(&mut self, _now: Instant, _group: u8) {}
    fn receive(&mut self, now: Instant, from: usize, payload: Self::Payload);
    /// The radio keeps each sender's last signal, and the host reads them once a second, as the daemon does.
    fn hear(&mut self, _from: usize, _signal: Dbm) {}
    fn read_driver(&mut self, _now: Instant, _driver: Driver, _counts: &dyn Fn(usize) -> Option<Counts>) {}
    fn on_failure(&mut self, _now: Instant, _to: usize, _payloads: Vec<Self::Payload>) {}
    fn handle_timeout(&mut self, now: Instant);
    fn deadline(&self) -> Instant;
    /// Hands out its frames, and the tags of the data that has reached it.
    fn drain(&mut self, now: Instant, frames: &mut Vec<Frame<Self::Payload>>, arrived: &mut Vec<u32>);
    fn tally(&self) -> Tally;
    fn state(&self) -> State;
    fn node(&self) -> Option<&Node> {
        None
    }
}

pub(super) fn link_local(station: usize) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xfe80 << 112 | station as u128)
}

fn mac(station: usize) -> MacAddress {
    let [a, b, c, d] = (station as u32).to_be_bytes();
    MacAddress([2, 0, a, b, c, d])
}

/// The node that the daemon runs, with everything that it pays for.
pub(super) struct Whole {
    pub node: Node,
    /// Every station's id.
    ids: Rc<[crate::identity::NodeId]>,
    tally: Tally,
    batch: Vec<u8>,
    signals: BTreeMap<usize, Dbm>,
}

impl Whole {
    pub fn new(mut node: Node, index: usize, ids: Rc<[crate::identity::NodeId]>) -> Self {
        node.set_interface(
            Instant::default(),
            crate::Interface { id: INTERFACE, address: link_local(index), mtu: 1500, mac: Some(mac(index)) },
        );
        Self { node, ids, tally: Tally::default(), batch: Vec::new(), signals: BTreeMap::new() }
    }
}

impl Station for Whole {
    type Payload = Rc<[u8]>;
    const FEEDBACK: bool = false;

    fn originate(&mut self, now: Instant, to: Target, bytes: usize, tag: u32) {
        let (me, network) = (self.node.me(), &self.node.membership().network);
        let builder = match to {
            // Without the directory, only an IPv6 address can be known beforehand.
            Target::Station(index) => match self.node.member(self.ids[index]) {
                Some(member) => PacketBuilder::ipv4(me.ipv4.octets(), member.ipv4.octets(), 64),
                None => PacketBuilder::ipv6(me.ipv6.octets(), network.ipv6(self.ids[index]).octets(), 64),
            },
            Target::Group(group) => PacketBuilder::ipv4(me.ipv4.octets(), [239, 0, 0, group], 1),
            Target::Nobody(number) => PacketBuilder::ipv6(
                me.ipv6.octets(),
                Ipv6Addr::from_bits(me.ipv6.to_bits() ^ u128::from(number + 1)).octets(),
                64,
            ),
        };
        let (mut data, mut packet) = (vec![0; bytes], self.node.buffer());
        data[bytes - 4..].copy_from_slice(&tag.to_be_bytes());
        builder.udp(9, 9).write(&mut packet, &data).expect("flows are checked to fit");
        self.node.handle_packet(now, packet, Checksum::Final);
    }

    fn join(&mut self, now: Instant, group: u8) {
        let igmp_report =
            vec![0x45, 0, 0, 28, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 0, 0, 239, 0, 0, group, 0x16, 0, 0, 0, 239, 0, 0, group];
        self.node.handle_packet(now, igmp_report, Checksum::Final);
    }

    fn hear(&mut self, from: usize, signal: Dbm) {
        self.signals.insert(from, signal);
    }

    fn read_driver(&mut self, now: Instant, driver: Driver, counts: &dyn Fn(usize) -> Option<Counts>) {
        let reading = |(from, signal)| {
            let counts = counts(from).filter(|_| driver == Driver::Full);
            StationReading {
                mac: mac(from),
                signal: Some(signal),
                tx_kbps: counts.map(|counts| (counts.last_mbps * 1000.0) as u32),
                tx_packets: counts.map(|counts| counts.packets),
                tx_retries: counts.map(|counts| counts.retries),
                tx_failed: counts.map(|counts| counts.failed),
            }
        };
        let heard = std::mem::take(&mut self.signals).into_iter().filter(|_| driver != Driver::None);
        self.node.note_stations(now, INTERFACE, &heard.map(reading).collect::<Vec<_>>());
    }

    fn node(&self) -> Option<&Node> {
        Some(&self.node)
    }

    fn receive(&mut self, now: Instant, from: usize, payload: Rc<[u8]>) {
        self.batch.clear();
        self.batch.extend_from_slice(&payload);
        self.node.handle_datagram(
            now,
            INTERFACE,
            SocketAddr::new(link_local(from).into(), DEFAULT_PORT),
            &mut self.batch,
        );
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.node.handle_timeout(now);
    }

    fn deadline(&self) -> Instant {
        self.node.deadline()
    }

    fn drain(&mut self, now: Instant, frames: &mut Vec<Frame<Rc<[u8]>>>, arrived: &mut Vec<u32>) {
        while let Some((packet, _)) = self.node.poll_delivery() {
            let is_data = crate::ip::Summary::parse(&packet).is_ok_and(|ip| ip.ports == Some((9, 9)));
            arrived.extend(packet.last_chunk().filter(|_| is_data).map(|&tag| u32::from_be_bytes(tag)));
            self.node.recycle(packet);
        }
        while self.node.poll_event().is_some() {}
        while let Some(transmit) = self.node.poll_transmit(now, &mut self.batch) {
            let to = match transmit.to.ip() {
                IpAddr::V6(address) if !address.is_multicast() => Some(address.to_bits() as u32 as usize),
                _ => None,
            };
            for datagram in self.batch.chunks(transmit.segment_size) {
                let len = LLC + UNDERLAY_OVERHEAD + datagram.len();
                (self.tally.control_frames, self.tally.control_bytes) =
                    (self.tally.control_frames + 1, self.tally.control_bytes + len as u64);
                frames.push(Frame { to, len, urgent: false, payload: datagram.into() });
            }
        }
    }

    fn tally(&self) -> Tally {
        let counters = self.node.counters();
        let data_bytes = counters.data_bytes + counters.data_frames * (LLC + UNDERLAY_OVERHEAD) as u64;
        Tally {
            requests: counters.requests,
            failovers: counters.failovers,
            path_switches: counters.path_switches,
            control_frames: self.tally.control_frames.saturating_sub(counters.data_frames),
            control_bytes: self.tally.control_bytes.saturating_sub(data_bytes),
        }
    }

    fn state(&self) -> State {
        State { links: self.node.links().len(), routes: self.node.routes().len(), members: self.node.members().count() }
    }
}

#[derive(Clone)]
pub(super) enum BarePayload {
    Hello,
    Message(ClassicMessage),
    Data(Box<Parcel>),
}

/// RFC 3561's defaults.
const HELLO: Duration = seconds(1);
const HELLO_PATIENCE: Duration = millis(3000);
const HELLO_BYTES: usize = 40;

/// A classic router with no encryption, no acknowledgements of its own, and the packet sizes of its own specification.
pub(super) struct Bare {
    pub router: Classic,
    me: usize,
    /// When the next hello is due, for the schemes that have them; and when each neighbour was last heard.
    hello_due: Instant,
    heard: BTreeMap<usize, Instant>,
    hellos: VecDeque<Frame<BarePayload>>,
    random: Random,
    tally: Tally,
}

fn address(station: usize) -> Address {
    Address((station as u32).to_be_bytes())
}

fn station(address: Address) -> usize {
    u32::from_be_bytes(address.0) as usize
}

impl Bare {
    pub fn new(scheme: Scheme, me: usize, max_paths: usize, mut random: Random) -> Self {
        let hello_due =
            if scheme.is_source_routed() { Instant::NEVER } else { Instant::from_origin(random.up_to(HELLO)) };
        let router = Classic::new(scheme, address(me), max_paths, random.fork());
        Self { router, me, hello_due, heard: BTreeMap::new(), hellos: VecDeque::new(), random, tally: Tally::default() }
    }
}

impl Station for Bare {
    type Payload = BarePayload;
    const FEEDBACK: bool = true;

    fn originate(&mut self, now: Instant, to: Target, bytes: usize, tag: u32) {
        let Target::Station(to) = to else { return };
        let (source, destination) = (address(self.me).into(), address(to).into());
        // The header stands in for the data: its key holds the length and its counter the tag.
        let header = PacketHeader {
            hop_limit: limits::HOPS,
            source,
            destination,
            key: bytes as u16,
            counter: tag,
            ..Default::default()
        };
        self.router.on_parcel(now, None, Parcel { packet: Packet { header, payload: Vec::new() }, path: Vec::new() });
    }

    fn receive(&mut self, now: Instant, from: usize, payload: BarePayload) {
        self.heard.insert(from, now);
        match payload {
            BarePayload::Hello => {}
            BarePayload::Message(message) => self.router.on_message(now, address(from), message),
            BarePayload::Data(parcel) => self.router.on_parcel(now, Some(address(from)), *parcel),
        }
    }

    fn on_failure(&mut self, now: Instant, to: usize, payloads: Vec<BarePayload>) {
        let parcels = payloads
            .into_iter()
            .filter_map(|payload| if let BarePayload::Data(parcel) = payload { Some(*parcel) } else { None });
        self.router.on_break(now, address(to), parcels.collect());
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.hello_due <= now {
            self.hello_due = now + self.random.jitter(HELLO * 8 / 7);
            self.hellos.push_back(Frame {
                to: None,
                len: LLC + HELLO_BYTES,
                urgent: true,
                payload: BarePayload::Hello,
            });
            for (neighbor, _) in self.heard.extract_if(.., |_, heard| now - *heard > HELLO_PATIENCE) {
                self.router.on_break(now, address(neighbor), Vec::new());
            }
        }
        self.router.handle_timeout(now);
    }

    fn deadline(&self) -> Instant {
        self.router.deadline().min(self.hello_due)
    }

    fn drain(&mut self, _: Instant, frames: &mut Vec<Frame<BarePayload>>, arrived: &mut Vec<u32>) {
        let control = |to, message: ClassicMessage| Frame {
            to,
            len: LLC + message.published_len(),
            urgent: true,
            payload: BarePayload::Message(message),
        };
        frames.extend(self.hellos.drain(..));
        while let Some(action) = self.router.poll() {
            match action {
                Action::Broadcast(message) => frames.push(control(None, message)),
                Action::Send(to, message) => frames.push(control(Some(station(to)), message)),
                Action::Forward(to, parcel) => {
                    let len = LLC + IP_UDP + usize::from(parcel.packet.header.key) + 4 * parcel.path.len();
                    frames.push(Frame {
                        to: Some(station(to)),
                        len,
                        urgent: false,
                        payload: BarePayload::Data(Box::new(parcel)),
                    });
                }
                Action::Deliver(packet) => arrived.push(packet.header.counter),
                Action::Drop(_) | Action::Unreachable(_) => {}
            }
        }
        for frame in frames.iter().filter(|frame| frame.urgent) {
            (self.tally.control_frames, self.tally.control_bytes) =
                (self.tally.control_frames + 1, self.tally.control_bytes + frame.len as u64);
        }
    }

    fn tally(&self) -> Tally {
        Tally { requests: self.router.requests, ..self.tally }
    }

    fn state(&self) -> State {
        State::default()
    }
}
