//! Arbitrary messages of every type. Their fields mostly name real hosts and groups, and their
//! numbers lie at the edges where comparisons change.

use std::net::IpAddr;

use meshcore::identity::{Membership, Name, NodeId, PublicKey};
use meshcore::sim::Injection;
use meshcore::wire::*;

use crate::kit::{Neighbor, Random, World, limits, udp};
use crate::multicast::group;
use crate::revocation::{order_by, profile};

pub struct Forger {
    host: usize,
    is_admin: bool,
    me: Membership,
    others: Vec<(Neighbor, Membership)>,
    /// The floods that it has begun, so that it can answer them too.
    request_ids: Vec<RequestId>,
    random: Random,
}

impl Forger {
    pub fn new(world: &mut World, host: usize, is_admin: bool) -> Self {
        let known = |other| {
            (
                world.node(other).as_neighbor(),
                world.hosts[other].membership.clone(),
            )
        };
        Self {
            host,
            is_admin,
            me: world.hosts[host].membership.clone(),
            others: (0..=host).map(known).collect(),
            request_ids: Vec::new(),
            random: world.random.fork(),
        }
    }

    pub fn send_something(&mut self, world: &mut World, to: usize) {
        let message = match self.random.below(21) {
            0..=4 => Message::Routing(self.routing()),
            5..=10 => Message::Multicast(self.multicast()),
            11..=12 => Message::Directory(self.directory(world)),
            13 => Message::Topology(self.topology()),
            14..=15 => Message::Link(self.link()),
            16 => {
                return world.inject_content(
                    self.host,
                    to,
                    Injection::Sealed(&self.small_bytes(3)),
                );
            }
            17..=18 => {
                return world.inject_content(self.host, to, Injection::Packet(self.packet(world)));
            }
            19 => Message::Recovery(self.recovery()),
            _ => Message::Reference(self.small_bytes(40)),
        };
        let fields: Vec<u8> = decode(&message.emit()).unwrap();
        let junk = self.flag().then(|| self.small_bytes(30));
        let bytes = encode(&[fields, junk.unwrap_or_default()].concat());
        let is_broadcast = self.random.below(5) == 0;
        let injection = if is_broadcast {
            Injection::Broadcast(&bytes)
        } else {
            Injection::Frame(&bytes)
        };
        world.inject_content(self.host, to, injection);
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.below(choices.len())].clone()
    }

    fn flag(&mut self) -> bool {
        self.random.below(2) == 0
    }

    fn list<T>(&mut self, longest: usize, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.random.below(longest + 1))
            .map(|_| make(self))
            .collect()
    }

    fn small_bytes(&mut self, longest: usize) -> Vec<u8> {
        self.list(longest, |forger| forger.random.below(7) as u8)
    }

    fn number(&mut self) -> u32 {
        let any = self.random.u32();
        let edge = self.pick(&[0, 0, 8, 1 << 30, 1 << 31, 3 << 30, any]);
        edge.wrapping_sub(self.random.below(4) as u32)
    }

    fn byte(&mut self) -> u8 {
        self.pick(&[0, 1, 2, 3, limits::HOPS, 254, 255])
    }

    fn cost(&mut self) -> Cost {
        self.pick(&[Cost(0), Cost(1), Cost::HOP, Cost::MAX, Cost(u32::MAX)])
    }

    fn other(&mut self) -> &(Neighbor, Membership) {
        &self.others[self.random.below(self.others.len())]
    }

    fn node(&mut self) -> NodeId {
        match self.random.below(8) {
            0 => NodeId::from_bytes(self.random.bytes()),
            1 => NodeId::from_bytes([0xff; 8]),
            _ => self.other().0.node,
        }
    }

    fn name(&mut self) -> Name {
        self.other().1.name.clone()
    }

    fn key(&mut self) -> PublicKey {
        let certificate = self.other().1.certificate.clone();
        self.pick(&[certificate.key, certificate.grant.invite_key])
    }

    fn group(&mut self) -> IpAddr {
        let any = self.random.u32() as u8;
        group(self.pick(&[1, 1, 2, any]))
    }

    fn request_id(&mut self) -> RequestId {
        if self.request_ids.is_empty() || self.flag() {
            let id = RequestId {
                origin: self.node(),
                number: self.random.bytes(),
            };
            self.request_ids.insert(0, id);
            self.request_ids.truncate(3);
        }
        self.pick(&self.request_ids.clone())
    }

    fn advert(&mut self) -> Advert {
        Advert {
            seq: SeqNo(self.number()),
            advertised: self.cost(),
            cost: self.cost(),
            hops: self.byte(),
            last_hop: self.node(),
        }
    }

    fn trace(&mut self) -> Trace {
        let hop = |forger: &mut Self| TraceHop {
            to: forger.node(),
            quality_percent: forger.byte(),
            cost: forger.cost(),
            rtt_us: forger.number(),
            speed: decode(&[forger.byte()]).unwrap(),
        };
        Trace {
            number: self.number(),
            source: self.node(),
            destination: self.node(),
            last_hop: self.flag().then(|| self.node()),
            hops: self.list(3, hop),
        }
    }

    fn routing(&mut self) -> RoutingMessage {
        let (source, destination, ttl) = (self.node(), self.node(), self.byte());
        let seq = SeqNo(self.number());
        match self.random.below(11) {
            0..=1 => RoutingMessage::Request(Request {
                id: self.request_id(),
                destination,
                known: self.flag().then_some(seq),
                ttl,
                destination_only: self.flag(),
                thorough: self.flag(),
                advert: self.advert(),
            }),
            2..=3 => RoutingMessage::Reply(Reply {
                id: self.request_id(),
                destination,
                advert: self.advert(),
            }),
            4 => RoutingMessage::Error { destination, seq },
            5 => RoutingMessage::SeqHint {
                node: destination,
                seq,
                ttl,
            },
            6 => RoutingMessage::Reconsider {
                source,
                destination,
                stalled: self.flag(),
                ttl,
            },
            7 => RoutingMessage::PathProbe {
                source,
                destination,
                last_hop: self.node(),
                ttl,
            },
            8 => RoutingMessage::Trace(self.trace()),
            9 => RoutingMessage::TraceReply {
                trace: self.trace(),
                position: ttl,
            },
            _ => RoutingMessage::BlackHole { destination, ttl },
        }
    }

    fn recovery(&mut self) -> RecoveryMessage {
        let group = self.group();
        let tags = self.list(9, |forger| decode(&forger.number().to_be_bytes()).unwrap());
        match self.random.below(3) {
            0 => RecoveryMessage::Offer { group, tags },
            1 => RecoveryMessage::Nack { group, tags },
            _ => RecoveryMessage::Latest { group, tags },
        }
    }

    fn hello_options(&mut self) -> HelloOptions {
        let updates = self.list(4, |forger| RouteUpdate {
            destination: forger.node().into(),
            seq: SeqNo(forger.number()),
            distance: LogScale::nearest(forger.number()),
            cost: LogScale::nearest(forger.number()),
            hops: forger.byte(),
            ttl: forger.byte(),
        });
        let trees = (0..3)
            .filter_map(|_| decode(&self.small_bytes(30)).ok())
            .collect();
        HelloOptions {
            timings: self.list(3, |forger| {
                (
                    *forger.node().to_bytes().first_chunk().unwrap(),
                    forger.number(),
                )
            }),
            updates,
            trees,
            heartbeats: decode(&self.small_bytes(12)).unwrap_or_default(),
        }
    }

    fn multicast(&mut self) -> MulticastMessage {
        let (group, id, ttl, serial) =
            (self.group(), self.request_id(), self.byte(), self.number());
        let rank = Rank {
            term: Term {
                epoch: self.number(),
                leader: self.node(),
            },
            seq: self.number(),
            hops: self.byte(),
        };
        let replay_ms = self.number() as u16;
        match self.random.below(10) {
            0 => MulticastMessage::Request(JoinRequest {
                id,
                group,
                need: rank,
                leader: self.flag().then(|| self.node()),
                ttl,
                thorough: self.flag(),
                replay_ms,
            }),
            1 => MulticastMessage::Reply { id, rank },
            2 => MulticastMessage::Activate(Activation {
                group,
                rank,
                serial,
                receives: self.flag(),
                replay_ms,
            }),
            3 => MulticastMessage::Refresh(self.list(3, |forger| (forger.group(), forger.flag()))),
            4 => MulticastMessage::Update { group, rank },
            5 => MulticastMessage::Prune { group, serial },
            6 => MulticastMessage::Refuse { group },
            7 => MulticastMessage::Lead { group },
            8 => MulticastMessage::Alert {
                id,
                child: self.node(),
                ttl,
            },
            _ => MulticastMessage::Hello(self.group_hello()),
        }
    }

    fn group_hello(&mut self) -> GroupHello {
        let Neighbor { node, boot } = self.other().0;
        let led = |forger: &mut Self| LedGroup {
            group: forger.group(),
            epoch: forger.number(),
            seq: forger.number(),
            settled: forger.flag(),
        };
        let part = self.byte();
        let notices = [Notice::Revocation, Notice::EpochRestart(self.group())];
        let notice = (self.random.below(4) == 0).then(|| self.pick(&notices));
        GroupHello {
            options: GroupHelloOptions { notice },
            leader: if self.flag() { node } else { self.node() },
            boot,
            part: self.pick(&[part / 2, part / 2, part]),
            number: self.number(),
            lifetime_s: self.number() as u16,
            groups: self.list(2, led),
        }
    }

    fn order(&mut self) -> Order {
        match self.random.below(12) {
            0 => Order::Appoint(self.key()),
            1 => Order::Dismiss(self.key()),
            2 => Order::Revoke {
                key: self.key(),
                name: self.name(),
            },
            3 => Order::RevokeInvite(self.key()),
            4 => Order::CloseInvite {
                invite: self.key(),
                total: self.byte().into(),
                kept: self.list(3, Self::node),
            },
            6 => Order::Admit {
                invite: self.key(),
                host: self.node(),
            },
            5 => Order::Approve {
                gateway: self.node(),
                network: Default::default(),
                serial: self.number(),
                approved: self.flag(),
            },
            _ => Order::Confirm(self.list(4, |forger| {
                let numbering = decode(&u64::from(forger.byte()).to_be_bytes()).unwrap();
                let name = NameHash::of(&forger.name());
                Confirmation {
                    member: forger.node(),
                    name: forger.pick(&[None, Some(name), Some(numbering)]),
                    ipv4_attempt: forger.flag().then(|| forger.byte()),
                }
            })),
        }
    }

    fn record(&mut self, world: &World) -> Record {
        let (version, wanted, order) = (self.number(), self.name(), self.order());
        let (slot, body) = (self.random.below(20) as u8, self.small_bytes(20));
        match self.random.below(5) {
            0 if self.is_admin => order_by(world, self.host, order),
            0..=2 => profile(&self.me, version, wanted),
            _ => Record::sign(&self.me, slot, version, body),
        }
    }

    fn directory(&mut self, world: &World) -> DirectoryMessage {
        let key = |forger: &mut Self| RecordKey {
            author: forger.node(),
            slot: forger.byte(),
        };
        let stamp = Stamp {
            version: self.number(),
            hash: self.random.bytes(),
        };
        match self.random.below(8) {
            0 => DirectoryMessage::Announce(Digest(self.random.bytes())),
            1 => DirectoryMessage::Summary(vec![Digest(self.random.bytes()); 32]),
            2 => DirectoryMessage::Inventory(self.list(40, |forger| (key(forger), stamp))),
            3 => DirectoryMessage::Want(self.list(40, key)),
            _ => DirectoryMessage::Record(Box::new(self.record(world))),
        }
    }

    fn topology(&mut self) -> TopologyMessage {
        let id = self.request_id();
        if self.flag() {
            return TopologyMessage::Query {
                id,
                hops: self.byte(),
                groups: self.list(6, Self::group),
            };
        }
        let links = self.list(5, |forger| ReportedLink {
            to: forger.node().into(),
            quality_percent: forger.byte(),
            speed: decode(&[forger.byte()]).unwrap(),
        });
        let report = TopologyReport {
            node: self.node().into(),
            links,
            ..TopologyReport::default()
        };
        TopologyMessage::Answer { id, report }
    }

    fn link(&mut self) -> LinkMessage {
        match self.random.below(40) {
            0 => LinkMessage::Goodbye {
                is_leaving: self.flag(),
            },
            1 => LinkMessage::BroadcastKey {
                index: KeyIndex(self.random.bytes()),
                key: self.me.exchange_secret.clone(),
                counter: self.number(),
            },
            2..=9 => LinkMessage::Packet {
                bytes: [self.packet_header().to_vec(), self.small_bytes(80)].concat(),
                offered: Vec::new(),
            },
            _ if self.random.below(4) == 0 => LinkMessage::Timing {
                is_second: self.byte() > 127,
                padding: Vec::new(),
            },
            _ => LinkMessage::Hello(Hello {
                number: self.number() as u16,
                interval_ms: self.number(),
                max_datagram: self.number() as u16,
                directory: Digest(self.random.bytes()),
                heard: self.list(9, |forger| {
                    (
                        *forger.node().to_bytes().first_chunk().unwrap(),
                        meshcore::wire::decode(&[forger.byte()]).unwrap(),
                    )
                }),
                air_share: self.byte(),
                real_time_wait_ms: self.byte(),
                options: self.hello_options(),
            }),
        }
    }

    fn packet_header(&mut self) -> PacketHeader {
        let (key, counter) = (self.number() as u16, self.number());
        let position = StreamPosition {
            stream: StreamId(self.number()),
            number: counter,
        };
        let steerings = [
            Steering::default(),
            Steering::returned(SeqNo(self.number())),
            Steering::SourceRoute,
        ];
        PacketHeader {
            kind: self.pick(&[
                PacketKind::Sealed { key, counter },
                PacketKind::Init {
                    proof: counter.try_into().ok(),
                },
                PacketKind::Response { key },
                PacketKind::Group(position),
            ]),
            steering: self.pick(&steerings),
            has_alternate: self.flag(),
            hop_limit: self.byte(),
            flow: FlowLabel::sparse(TrafficClass::of_dscp(self.byte()), self.number()),
            source: self.node(),
            destination: self.node(),
            ..PacketHeader::default()
        }
    }

    fn packet(&mut self, world: &World) -> Packet {
        let source = world.node(self.random.below(self.host)).me();
        let mut header = self.packet_header();
        if self.flag() {
            header.source = source.id;
        }
        Packet {
            header,
            payload: udp(source.ipv4.into(), self.group(), 9, &[0; 100]),
        }
    }
}
