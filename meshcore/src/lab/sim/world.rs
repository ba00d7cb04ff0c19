//! The hosts, the wires between them, and the clock.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::station::link_local as address;
use super::{Fault, Injection, MessageFilter, Wire};
use crate::identity::Membership;
use crate::wire::{DEFAULT_PORT, UNDERLAY_OVERHEAD};
use crate::{Config, Event, Instant, Interface, InterfaceId, Node, Random};

/// Ethernet, IPv6 and UDP.
pub(super) const HEADERS: usize = 14 + UNDERLAY_OVERHEAD;
const INTERFACE: InterfaceId = InterfaceId(1);

/// One host of a [`World`]. Changes to its settings take effect at its next start.
pub struct Host {
    /// Its keys and network.
    pub membership: Membership,
    /// Its node's settings.
    pub config: Config,
    /// The MTU of its interface.
    pub mtu: usize,
    /// How far this host's clock is ahead of the world's.
    pub clock_ahead: Duration,
    /// The IP packets that it has been given, and when.
    pub received: Vec<(Instant, Vec<u8>)>,
    /// The events that its node has reported.
    pub events: Vec<Event>,
    /// The bytes that it has sent, with Ethernet, IPv6 and UDP headers.
    pub sent_bytes: usize,
    node: Option<Node>,
    faults: Vec<Fault>,
    frozen: bool,
    deadline: Instant,
}

/// A datagram on a wire.
struct InFlight {
    from: usize,
    to: usize,
    datagram: Vec<u8>,
}

/// Nodes joined by wires, on a clock that jumps from one event to the next. Hosts are known by
/// their index.
pub struct World {
    /// The hosts.
    pub hosts: Vec<Host>,
    /// By sender and receiver.
    pub wires: BTreeMap<(usize, usize), Wire>,
    /// If present, collects every datagram sent, with its sender.
    pub capture: Option<Vec<(usize, Vec<u8>)>>,
    /// The source of all randomness.
    pub random: Random,
    now: Instant,
    /// By the time of arrival and a serial number.
    in_flight: BTreeMap<(Instant, u64), InFlight>,
    serial: u64,
    timers: BTreeSet<(Instant, usize)>,
    batch: Vec<u8>,
}

impl World {
    /// Members of one network, named n0, n1 and so on, not yet connected or started.
    pub fn new(seed: u64, size: usize) -> Self {
        let mut random = Random::insecure(seed);
        let founder = super::found_network(&mut random);
        let invite = founder
            .invite(&mut random)
            .expect("the founder is the authority");
        let joiners = (1..size).map(|i| {
            Membership::join(
                &mut random,
                &invite,
                format!("n{i}").parse().expect("a valid name"),
            )
        });
        let host = |membership| Host {
            membership,
            config: Config::default(),
            mtu: 1500,
            clock_ahead: Duration::ZERO,
            received: Vec::new(),
            events: Vec::new(),
            sent_bytes: 0,
            node: None,
            faults: Vec::new(),
            frozen: false,
            deadline: Instant::NEVER,
        };
        Self {
            hosts: [founder].into_iter().chain(joiners).map(host).collect(),
            wires: BTreeMap::new(),
            capture: None,
            random,
            now: Instant::default(),
            in_flight: BTreeMap::new(),
            serial: 0,
            timers: BTreeSet::new(),
            batch: Vec::new(),
        }
    }

    /// The world's time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Joins two hosts with `wire` in each direction.
    pub fn connect(&mut self, a: usize, b: usize, wire: Wire) {
        self.wires.extend([((a, b), wire), ((b, a), wire)]);
    }

    /// Removes the wires between two hosts.
    pub fn cut(&mut self, a: usize, b: usize) {
        self.wires
            .retain(|&ends, _| ends != (a, b) && ends != (b, a));
    }

    /// Starts a host, or restarts it with nothing remembered.
    pub fn start(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let now = self.now + host.clock_ahead;
        let mtu = host.mtu;
        host.node = Some(crate::node_with_scheme(
            now,
            self.random.fork(),
            host.membership.clone(),
            host.config.clone(),
            Vec::new(),
        ));
        host.frozen = false;
        host.faults.clear();
        let interface = Interface {
            id: INTERFACE,
            address: address(index),
            mtu,
            mac: None,
        };
        self.act(index, |node, now| node.set_interface(now, interface));
    }

    /// Starts every host.
    pub fn start_all(&mut self) {
        for index in 0..self.hosts.len() {
            self.start(index);
        }
    }

    /// Stops a host without a goodbye.
    pub fn kill(&mut self, index: usize) {
        self.hosts[index].node = None;
    }

    /// A frozen host hears nothing and runs no timer, but its clock goes on.
    pub fn set_frozen(&mut self, index: usize, frozen: bool) {
        self.hosts[index].frozen = frozen;
        self.act(index, |node, now| node.handle_timeout(now));
    }

    /// Until the host restarts, it ignores the control messages that `filter` picks.
    pub fn lose_messages(&mut self, index: usize, filter: Option<MessageFilter>) {
        self.set_faults(index, filter.map(Fault::LosesMessages));
    }

    /// Replaces the faults of a running host. They last until it restarts.
    pub fn set_faults(&mut self, index: usize, faults: impl IntoIterator<Item = Fault>) {
        if self.act(index, |_, _| ()).is_some() {
            self.hosts[index].faults = faults.into_iter().collect();
        }
    }

    /// Has a member send what no honest one would.
    pub fn inject_content(&mut self, from: usize, to: usize, what: Injection<'_>) {
        let Some(neighbor) = self.running(to).map(Node::as_neighbor) else {
            return;
        };
        let masked = self.act(from, |node, now| {
            what.apply(node, now, address(from).into(), neighbor)
        });
        if let Some(datagram) = masked.flatten() {
            self.inject(from, to, datagram);
        }
    }

    /// Has a member seal any bytes as a frame for a neighbour, in place of both header and body.
    pub fn inject_frame(&mut self, from: usize, to: usize, frame: &[u8]) {
        let Some(neighbor) = self.running(to).map(Node::as_neighbor) else {
            return;
        };
        let sealed = self.act(from, |node, _| node.seal_any_frame(neighbor, frame));
        if let Some(datagram) = sealed.flatten() {
            self.inject(from, to, datagram);
        }
    }

    /// A host's node, unless it is stopped.
    pub fn running(&self, index: usize) -> Option<&Node> {
        self.hosts[index].node.as_ref()
    }

    /// A host's node.
    ///
    /// # Panics
    ///
    /// If the host is not running.
    pub fn node(&self, index: usize) -> &Node {
        self.running(index).expect("the host is running")
    }

    /// Calls into a host's node with its own time, and carries out what follows. `None` if it is
    /// stopped or frozen.
    pub fn act<T>(
        &mut self,
        index: usize,
        action: impl FnOnce(&mut Node, Instant) -> T,
    ) -> Option<T> {
        let host = &mut self.hosts[index];
        let node = host.node.as_mut().filter(|_| !host.frozen)?;
        let local = self.now + host.clock_ahead;
        let result = action(node, local);
        host.received.extend(
            std::iter::from_fn(|| node.poll_delivery()).map(|(packet, _)| (self.now, packet)),
        );
        host.events.extend(std::iter::from_fn(|| node.poll_event()));
        while let Some(transmit) = node.poll_transmit(local, &mut self.batch) {
            let broadcast = transmit.to.ip().is_multicast();
            for datagram in self.batch.chunks(transmit.segment_size) {
                assert!(
                    datagram.len() + UNDERLAY_OVERHEAD <= host.mtu,
                    "a datagram exceeds the interface's MTU"
                );
                host.sent_bytes += datagram.len() + HEADERS;
                if let Some(capture) = &mut self.capture {
                    capture.push((index, datagram.to_vec()));
                }
                for (&(_, to), wire) in self.wires.range_mut((index, 0)..=(index, usize::MAX)) {
                    if broadcast || transmit.to.ip() == IpAddr::V6(address(to)) {
                        for at in wire.carry(self.now, &mut self.random, datagram.len(), broadcast)
                        {
                            self.serial += 1;
                            self.in_flight.insert(
                                (at, self.serial),
                                InFlight {
                                    from: index,
                                    to,
                                    datagram: datagram.to_vec(),
                                },
                            );
                        }
                    }
                }
            }
        }
        self.timers.remove(&(host.deadline, index));
        host.deadline = self.now + (node.deadline() - local);
        self.timers.insert((host.deadline, index));
        Some(result)
    }

    /// Gives host `to` a datagram as if `from` had sent it.
    pub fn inject(&mut self, from: usize, to: usize, mut datagram: Vec<u8>) {
        let from = SocketAddr::new(address(from).into(), DEFAULT_PORT);
        let mut faults = std::mem::take(&mut self.hosts[to].faults);
        self.act(to, |node, now| {
            Fault::handle_datagram(&mut faults, node, now, INTERFACE, from, &mut datagram)
        });
        self.hosts[to].faults = faults;
    }

    /// Runs the next event and returns its host, or moves the clock to `until` if there is none
    /// before then.
    pub fn step(&mut self, until: Instant) -> Option<usize> {
        let timer = self.timers.first().map_or(Instant::NEVER, |(due, _)| *due);
        let arrival = self.in_flight.first_key_value().map(|((at, _), _)| *at);
        if arrival.is_some_and(|at| at <= timer.min(until)) {
            let ((at, _), InFlight { from, to, datagram }) = self.in_flight.pop_first()?;
            self.now = at;
            self.inject(from, to, datagram);
            Some(to)
        } else if timer <= until {
            let (at, index) = self.timers.pop_first()?;
            self.now = self.now.max(at);
            // One layer's timer may start another's at once, as when a repeated handshake needs a
            // route discovery.
            let has_settled = (0..3).any(|_| {
                self.act(index, |node, now| node.handle_timeout(now));
                !self.timers.contains(&(self.now, index))
            });
            assert!(
                has_settled,
                "a timer fired and stayed due, which would spin the daemon"
            );
            Some(index)
        } else {
            self.now = self.now.max(until);
            None
        }
    }

    /// Runs every event in the next `span`.
    pub fn run(&mut self, span: Duration) {
        let until = self.now + span;
        while self.step(until).is_some() {}
    }
}
