//! Two homes that call a hub, over hours of a simulated internet. `tests/namespaces` has real NATs.

use std::collections::VecDeque;
use std::net::{Ipv6Addr, SocketAddr};

use meshcore::ip::Checksum;

use crate::kit::*;

const HUB: usize = 0;
const HOMES: [usize; 2] = [1, 2];

struct Internet {
    nodes: Vec<Node>,
    now: Instant,
    passes_directly: bool,
    /// The datagrams that the first home has sent straight to the second.
    sent_directly: usize,
}

fn address(host: usize) -> SocketAddr {
    ([192, 0, 2, host as u8 + 1], 6377).into()
}

impl Internet {
    fn new(passes_directly: bool) -> Self {
        let now = Instant::default();
        let start = |(index, host): (usize, &sim::Host)| {
            let random = Random::insecure(index as u64);
            let mut node = Node::new(
                now,
                random,
                host.membership.clone(),
                Config::default(),
                Vec::new(),
            );
            node.set_peers((index != HUB).then_some(address(HUB)).into_iter().collect());
            let interface = Interface {
                id: InterfaceId::DISTANT,
                address: Ipv6Addr::UNSPECIFIED,
                mtu: 1500,
                mac: None,
            };
            node.set_interface(now, interface);
            node
        };
        let mut internet = Self {
            nodes: World::new(1, 3)
                .hosts
                .iter()
                .enumerate()
                .map(start)
                .collect(),
            now,
            passes_directly,
            sent_directly: 0,
        };
        internet.run(secs(10));
        internet
    }

    /// Delivers datagrams, with no delay, until there are no more.
    fn exchange(&mut self) {
        let mut senders = VecDeque::from([HUB, HOMES[0], HOMES[1]]);
        let mut batch = Vec::new();
        while let Some(from) = senders.pop_front() {
            let opened = self.nodes[from].poll_nat_opening();
            self.sent_directly += usize::from(opened == Some(address(HOMES[1])));
            while let Some(transmit) = self.nodes[from].poll_transmit(self.now, &mut batch) {
                let to = (0..3).find(|&host| address(host) == transmit.to).unwrap();
                self.sent_directly += usize::from([from, to] == HOMES);
                if self.passes_directly || from == HUB || to == HUB {
                    for datagram in batch.chunks_mut(transmit.segment_size) {
                        self.nodes[to].handle_datagram(
                            self.now,
                            InterfaceId::DISTANT,
                            address(from),
                            datagram,
                        );
                    }
                    senders.push_back(to);
                }
            }
            while self.nodes[from].poll_delivery().is_some() {}
        }
    }

    fn run(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.exchange();
            let next = self.nodes.iter().map(Node::deadline).min().unwrap();
            self.now = next.clamp(self.now + Duration::from_micros(1), end);
            for node in &mut self.nodes {
                node.handle_timeout(self.now);
            }
        }
    }

    /// One packet a second from the first home to the second.
    fn talk(&mut self, seconds: u64) {
        let [from, to] = HOMES.map(|home| self.nodes[home].me().ipv6.into());
        for _ in 0..seconds {
            self.nodes[HOMES[0]].handle_packet(self.now, udp(from, to, 9, b"x"), Checksum::Final);
            self.run(secs(1));
        }
    }

    fn is_linked(&self) -> bool {
        HOMES.iter().any(|&home| self.nodes[home].links().len() > 1)
    }
}

#[test]
fn a_direct_link_comes_with_lasting_traffic_and_goes_after_it() {
    let mut internet = Internet::new(true);
    internet.talk(2);
    internet.run(secs(60));
    assert_eq!(internet.sent_directly, 0);
    // More often than failures are allowed, since successes do not count against the hub.
    for _ in 0..=limits::PUNCHES_TO_ONE {
        internet.talk(8);
        assert!(internet.is_linked());
        let relayed = internet.nodes[HUB].counters().relayed;
        internet.talk(200);
        assert!(internet.nodes[HUB].counters().relayed - relayed < 40);
        internet.run(secs(150));
        assert!(!internet.is_linked());
    }
}

#[test]
fn an_address_that_does_not_answer_gets_eight_datagrams_an_hour() {
    let mut internet = Internet::new(false);
    internet.talk(3500);
    assert_eq!(internet.sent_directly, 8);
    internet.passes_directly = true;
    internet.talk(200);
    assert!(internet.is_linked());
}
