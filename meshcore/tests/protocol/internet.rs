//! A hub and two homes that call it over a simulated internet. `tests/namespaces` has real NATs.

use std::collections::BTreeMap;
use std::net::{Ipv6Addr, SocketAddr};

use meshcore::ip::Checksum;

use crate::kit::*;

pub const HUB: usize = 0;
pub const HOMES: [usize; 2] = [1, 2];
pub const IPV4: usize = 0;
pub const IPV6: usize = 1;

struct Datagram {
    from: usize,
    to: usize,
    family: usize,
    bytes: Vec<u8>,
}

pub struct Internet {
    pub nodes: Vec<Node>,
    now: Instant,
    /// The families in which each home calls the hub. It has no other.
    families: [&'static [usize]; 2],
    /// The longest time that a datagram of each family takes.
    pub delays: [Duration; 2],
    /// By family.
    pub passes_directly: [bool; 2],
    /// The datagrams that the first home has sent straight to the second.
    pub sent_directly: usize,
    in_flight: BTreeMap<(Instant, u64), Datagram>,
    sent: u64,
    random: Random,
}

fn address(host: usize, family: usize) -> SocketAddr {
    match family {
        IPV4 => ([192, 0, 2, host as u8 + 1], 6377).into(),
        _ => ([0x2001, 0xdb8, host as u16, 0, 0, 0, 0, 1], 6377).into(),
    }
}

impl Internet {
    pub fn new(seed: u64, families: [&'static [usize]; 2]) -> Self {
        let now = Instant::default();
        let mut random = Random::insecure(seed);
        let start = |(index, host): (usize, &sim::Host)| {
            let mut node = Node::new(
                now,
                random.fork(),
                host.membership.clone(),
                Config::default(),
                Vec::new(),
            );
            let called = index.checked_sub(1).map_or(&[][..], |home| families[home]);
            node.set_peers(called.iter().map(|&family| address(HUB, family)).collect());
            let interface = Interface {
                id: InterfaceId::DISTANT,
                address: Ipv6Addr::UNSPECIFIED,
                mtu: 1500,
                mac: None,
            };
            node.set_interface(now, interface);
            node
        };
        Self {
            nodes: (World::new(seed, 3).hosts.iter().enumerate().map(start)).collect(),
            now,
            families,
            delays: Default::default(),
            passes_directly: [true; 2],
            sent_directly: 0,
            in_flight: BTreeMap::new(),
            sent: 0,
            random,
        }
    }

    fn poll(&mut self, from: usize) {
        let opened = self.nodes[from].poll_nat_opening();
        self.sent_directly += usize::from(opened.is_some() && from == HOMES[0]);
        let mut batch = Vec::new();
        while let Some(transmit) = self.nodes[from].poll_transmit(self.now, &mut batch) {
            let family = usize::from(transmit.to.is_ipv6());
            let to = (0..3)
                .find(|&host| address(host, family) == transmit.to)
                .unwrap();
            let has_family = |host: usize| host == HUB || self.families[host - 1].contains(&family);
            assert!(
                has_family(from),
                "a host was sent to a family that it lacks"
            );
            self.sent_directly += usize::from([from, to] == HOMES);
            if self.passes_directly[family] || from == HUB || to == HUB {
                let arrival = self.now + self.random.up_to(self.delays[family]);
                for bytes in batch.chunks(transmit.segment_size).map(Vec::from) {
                    self.sent += 1;
                    self.in_flight.insert(
                        (arrival, self.sent),
                        Datagram {
                            from,
                            to,
                            family,
                            bytes,
                        },
                    );
                }
            }
        }
        while self.nodes[from].poll_delivery().is_some() {}
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            (0..3).for_each(|host| self.poll(host));
            let arrival = self.in_flight.keys().next().map(|&(at, _)| at);
            if arrival.is_some_and(|at| at <= self.now) {
                let (
                    _,
                    Datagram {
                        from,
                        to,
                        family,
                        mut bytes,
                    },
                ) = self.in_flight.pop_first().unwrap();
                self.nodes[to].handle_datagram(
                    self.now,
                    InterfaceId::DISTANT,
                    address(from, family),
                    &mut bytes,
                );
                continue;
            }
            let next = self
                .nodes
                .iter()
                .map(Node::deadline)
                .chain(arrival)
                .min()
                .unwrap();
            self.now = next.clamp(self.now + Duration::from_micros(1), end);
            for node in &mut self.nodes {
                node.handle_timeout(self.now);
            }
        }
    }

    /// One packet a second from the first home to the second.
    pub fn talk(&mut self, seconds: u64) {
        let [from, to] = HOMES.map(|home| self.nodes[home].me().ipv6.into());
        for _ in 0..seconds {
            self.nodes[HOMES[0]].handle_packet(self.now, udp(from, to, 9, b"x"), Checksum::Final);
            self.run(secs(1));
        }
    }

    pub fn is_linked(&self) -> bool {
        HOMES.iter().any(|&home| self.nodes[home].links().len() > 1)
    }
}
