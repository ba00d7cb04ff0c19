//! Worlds, traffic and measurements that the tests share.

use std::net::IpAddr;
pub use std::time::Duration;

use etherparse::PacketBuilder;
pub use meshcore::sim::{Wire, World};
pub use meshcore::*;

pub const DIAMOND: &[(usize, usize)] = &[(0, 1), (0, 2), (1, 3), (2, 3)];

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn chain(size: usize) -> Vec<(usize, usize)> {
    (1..size).map(|i| (i - 1, i)).collect()
}

/// Connected but not started.
pub fn build(seed: u64, links: &[(usize, usize)]) -> World {
    let mut world = World::new(
        seed,
        links.iter().map(|&(a, b)| a.max(b) + 1).max().unwrap(),
    );
    for &(a, b) in links.iter() {
        world.connect(a, b, Wire::default());
    }
    world
}

/// Started, adjusted by `prepare`, and given time to find its neighbours and members.
pub fn settled_with(
    seed: u64,
    links: &[(usize, usize)],
    prepare: impl FnOnce(&mut World),
) -> World {
    let mut world = build(seed, links);
    prepare(&mut world);
    world.start_all();
    world.run(secs(10));
    world
}

pub fn settled(seed: u64, links: &[(usize, usize)]) -> World {
    settled_with(seed, links, |_| {})
}

#[derive(Clone, Copy)]
pub struct Flow {
    pub from: usize,
    pub to: usize,
    pub port: u16,
    pub dscp: u8,
    /// Of the whole IP packet.
    pub len: usize,
    pub every: Duration,
    sent: u32,
}

pub fn udp(source: IpAddr, destination: IpAddr, port: u16, payload: &[u8]) -> Vec<u8> {
    let builder = match (source, destination) {
        (IpAddr::V4(a), IpAddr::V4(b)) => PacketBuilder::ipv4(a.octets(), b.octets(), 1),
        (IpAddr::V6(a), IpAddr::V6(b)) => PacketBuilder::ipv6(a.octets(), b.octets(), 1),
        _ => panic!("mixed families"),
    };
    let mut packet = Vec::new();
    builder.udp(1000, port).write(&mut packet, payload).unwrap();
    packet
}

pub fn ipv6(world: &World, host: usize) -> IpAddr {
    let membership = &world.hosts[host].membership;
    membership.network.ipv6(membership.id()).into()
}

pub fn send(world: &mut World, from: usize, packet: Vec<u8>) {
    world.act(from, |node, now| {
        node.handle_packet(now, packet, ip::Checksum::Final)
    });
}

impl Flow {
    pub fn new(from: usize, to: usize) -> Self {
        Self {
            from,
            to,
            port: 7,
            dscp: 0,
            len: 200,
            every: ms(10),
            sent: 0,
        }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    /// Sends one numbered packet that holds the time.
    pub fn send(&mut self, world: &mut World) {
        let mut payload = vec![0; self.len - 48];
        payload[..4].copy_from_slice(&self.sent.to_be_bytes());
        payload[4..12].copy_from_slice(
            &((world.now() - Instant::default()).as_micros() as u64).to_be_bytes(),
        );
        let mut packet = udp(
            ipv6(world, self.from),
            ipv6(world, self.to),
            self.port,
            &payload,
        );
        packet[0] = 0x60 | self.dscp >> 2;
        packet[1] = self.dscp << 6;
        self.sent += 1;
        send(world, self.from, packet);
    }

    pub fn run(&mut self, world: &mut World, span: Duration) {
        for _ in 0..span.as_micros() / self.every.as_micros() {
            self.send(world);
            world.run(self.every);
        }
    }

    /// The number and the delay of each packet that arrived, in order of arrival.
    pub fn arrivals(&self, world: &World) -> Vec<(u32, Duration)> {
        let is_ours = |packet: &[u8]| {
            let ip = ip::Summary::parse(packet).unwrap();
            ip.source == ipv6(world, self.from) && ip.ports == Some((1000, self.port))
        };
        let read = |(at, packet): &(Instant, Vec<u8>)| {
            let sent =
                Duration::from_micros(u64::from_be_bytes(packet[52..60].try_into().unwrap()));
            (
                u32::from_be_bytes(packet[48..52].try_into().unwrap()),
                *at - Instant::from_origin(sent),
            )
        };
        world.hosts[self.to]
            .received
            .iter()
            .filter(|(_, packet)| is_ours(packet))
            .map(read)
            .collect()
    }

    pub fn numbers(&self, world: &World) -> Vec<u32> {
        self.arrivals(world)
            .into_iter()
            .map(|(number, _)| number)
            .collect()
    }

    pub fn worst_delay(&self, world: &World) -> Duration {
        self.arrivals(world)
            .into_iter()
            .map(|(_, delay)| delay)
            .max()
            .unwrap()
    }

    /// Lets stragglers in, and asserts that every packet came exactly once.
    #[track_caller]
    pub fn assert_complete(&self, world: &mut World) {
        world.run(secs(1));
        let mut numbers = self.numbers(world);
        numbers.sort_unstable();
        let missing: Vec<_> = (0..self.sent)
            .filter(|n| numbers.binary_search(n).is_err())
            .collect();
        assert!(
            missing.is_empty(),
            "{} of {} missing, from {}",
            missing.len(),
            self.sent,
            missing[0]
        );
        assert_eq!(numbers.len(), self.sent as usize, "duplicates");
    }
}

/// Asserts that traffic gets from one host to the other within `limit`, however much is lost
/// before.
#[track_caller]
pub fn assert_heals(world: &mut World, from: usize, to: usize, limit: Duration) {
    let port = world.random.u32() as u16;
    let mut flow = Flow::new(from, to).with(|flow| {
        flow.port = port;
        flow.every = ms(100);
    });
    let end = world.now() + limit;
    while flow.arrivals(world).is_empty() {
        assert!(
            world.now() < end,
            "nothing got from {from} to {to} within {limit:?}"
        );
        flow.run(world, ms(100));
    }
}

pub fn index(world: &World, id: identity::NodeId) -> usize {
    world
        .hosts
        .iter()
        .position(|host| host.membership.id() == id)
        .unwrap()
}

pub fn paths(world: &World, from: usize, to: usize) -> Vec<PathReport> {
    let to = world.hosts[to].membership.id();
    world
        .node(from)
        .routes()
        .into_iter()
        .find(|route| route.destination == to)
        .map_or(Vec::new(), |route| route.paths)
}

/// The neighbour through which `from` now sends to `to`.
pub fn next_hop(world: &World, from: usize, to: usize) -> usize {
    index(
        world,
        paths(world, from, to)
            .iter()
            .find(|path| path.active)
            .unwrap()
            .next_hop
            .node,
    )
}

pub fn total(world: &World, counter: impl Fn(&Counters) -> u64) -> u64 {
    (0..world.hosts.len())
        .filter_map(|host| world.running(host))
        .map(|node| counter(node.counters()))
        .sum()
}

pub fn trace(world: &mut World, from: usize, to: usize) -> Vec<TracedPath> {
    let to = world.hosts[to].membership.id();
    let wanted = world
        .act(from, |node, now| node.trace(now, to))
        .flatten()
        .unwrap();
    world.run(secs(6));
    let result = world.hosts[from]
        .events
        .iter()
        .find_map(|event| match event {
            Event::Traced { id, paths } if *id == wanted => Some(paths.clone()),
            _ => None,
        });
    result.unwrap()
}

/// Each traced path as the hosts after the source, sorted.
pub fn ways(world: &mut World, from: usize, to: usize) -> Vec<Vec<usize>> {
    let traced = trace(world, from, to);
    let mut ways: Vec<Vec<_>> = traced
        .iter()
        .map(|path| path.hops.iter().map(|hop| index(world, hop.to)).collect())
        .collect();
    ways.sort();
    ways
}
