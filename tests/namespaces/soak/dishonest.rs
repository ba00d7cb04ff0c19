//! A member that runs a program of its own on its true keys. It draws routes to itself, drops what
//! it should relay, rewrites its records and sends garbled messages of every type.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use meshcore::sim::{Fault, Injection};
use meshcore::wire::{BEACON_GROUP, DEFAULT_PORT, MAX_DATAGRAM};
use meshcore::{Instant, Interface, InterfaceId, Node, Random, limits};
use meshd_tests::fuzz::messages;
use meshd_tests::{Lab, ms};

/// It runs until it is dropped.
pub struct Dishonest {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

struct Attacker {
    node: Node,
    socket: UdpSocket,
    interface: Interface,
    random: Random,
    /// What an honest member might send.
    samples: Vec<Vec<u8>>,
}

impl Dishonest {
    /// Takes the place of the host's daemon, which must have stopped.
    pub fn start(lab: &Lab, host: &str, mut random: Random) -> Self {
        let membership = lab.membership(host);
        let listing = lab.sh(host, "ip -6 -oneline address show air0 scope link");
        let words = Vec::from_iter(listing.split([' ', '/']).filter(|word| !word.is_empty()));
        let interface = Interface {
            id: InterfaceId(words[0].trim_end_matches(':').parse().unwrap()),
            address: words[3].parse().unwrap(),
            mtu: 1500,
            mac: None,
        };
        let bind = || Ok(UdpSocket::bind(("::", DEFAULT_PORT))?);
        let socket = lab.namespace(host).enter(bind).unwrap();
        (socket.join_multicast_v6(&BEACON_GROUP, interface.id.0)).unwrap();
        socket.set_read_timeout(Some(ms(2))).unwrap();
        let now = Instant::default();
        let mut node = Node::new(
            now,
            random.fork(),
            membership,
            Default::default(),
            Vec::new(),
        );
        node.set_interface(now, interface);
        let stop = Arc::new(AtomicBool::new(false));
        let is_stopped = stop.clone();
        let attacker = Attacker {
            node,
            socket,
            interface,
            random,
            samples: messages(),
        };
        let thread = Some(std::thread::spawn(move || attacker.run(&is_stopped)));
        Self { stop, thread }
    }
}

impl Drop for Dishonest {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let has_panicked = self
            .thread
            .take()
            .is_some_and(|thread| thread.join().is_err());
        assert!(!has_panicked || std::thread::panicking());
    }
}

impl Attacker {
    fn run(mut self, stop: &AtomicBool) {
        let began = std::time::Instant::now();
        let mut faults = [
            Fault::ForgesReplies,
            Fault::ForgesGroupCounters,
            Fault::DropsShare(0.5),
        ];
        let mut next_forgery = Instant::default();
        let mut buffer = [0; MAX_DATAGRAM];
        let mut out = Vec::new();
        while !stop.load(Ordering::Relaxed) {
            let received = self.socket.recv_from(&mut buffer);
            let now = Instant::from_origin(began.elapsed());
            if let Ok((len, from)) = received {
                let Self {
                    node, interface, ..
                } = &mut self;
                Fault::handle_datagram(
                    &mut faults,
                    node,
                    now,
                    interface.id,
                    from,
                    &mut buffer[..len],
                );
            }
            if now >= next_forgery {
                next_forgery = now + ms(20);
                self.forge(now);
            }
            if now >= self.node.deadline() {
                self.node.handle_timeout(now);
            }
            while self.node.poll_delivery().is_some() {}
            while let Some(transmit) = self.node.poll_transmit(now, &mut out) {
                let SocketAddr::V6(mut to) = transmit.to else {
                    continue;
                };
                to.set_scope_id(self.interface.id.0);
                for datagram in out.chunks(transmit.segment_size) {
                    self.socket.send_to(datagram, to).ok();
                }
            }
        }
    }

    fn forge(&mut self, now: Instant) {
        let Self { node, random, .. } = self;
        let links = node.links();
        if links.is_empty() {
            return;
        }
        let to = links[random.below(links.len())].neighbor;
        let mut bytes = self.samples[random.below(self.samples.len())].clone();
        let at = random.below(bytes.len());
        bytes[at] = random.u32() as u8;
        let injection = match random.below(40) {
            0 => {
                let slot = 1 + random.below(usize::from(limits::RECORD_SLOTS) - 1);
                bytes.truncate(limits::RECORD_BODY);
                return node.publish(now, slot as u8, bytes);
            }
            1 => return node.query_topology(now, Vec::new()),
            2..10 => Injection::Broadcast(&bytes),
            _ => Injection::Frame(&bytes),
        };
        injection.apply(node, now, IpAddr::V6(self.interface.address), to);
    }
}
