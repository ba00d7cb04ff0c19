//! Numbered UDP streams, which show loss, corruption and duplicates.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use super::faults::Conditions;

/// How long the receivers go on listening after the last datagram.
const DRAIN: Duration = Duration::from_secs(3);
/// How long a revocation may take to reach the revoked host's neighbours, across a partition.
const REVOCATION_SPREAD: Duration = Duration::from_secs(10);

/// Each datagram is its number, over and over.
fn datagram(number: u32) -> Vec<u8> {
    number.to_be_bytes().repeat(40)
}

/// One end that receives a stream.
pub struct Receiver {
    host: usize,
    socket: UdpSocket,
    heard: BTreeSet<u32>,
    /// The number of each datagram that came again.
    repeated: Vec<u32>,
    /// The datagrams that were sent while the links allowed a path to this host, and no dishonest
    /// member could stop them.
    sent_in_reach: BTreeSet<u32>,
}

/// The shares of a stream that one receiver got.
pub struct Delivery {
    pub percent_of_all: f64,
    pub percent_in_reach: f64,
    /// The second copies that a dishonest member could have forged.
    forged_copies: usize,
    /// The datagrams that came twice without that cause.
    pub duplicates: Vec<u32>,
}

impl fmt::Debug for Delivery {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "{:.1} % ({:.1} % in reach, {} forged copies, duplicates {:?})",
            self.percent_of_all, self.percent_in_reach, self.forged_copies, self.duplicates
        )
    }
}

impl Receiver {
    pub fn new(host: usize, socket: UdpSocket) -> Self {
        socket.set_nonblocking(true).unwrap();
        Self {
            host,
            socket,
            heard: BTreeSet::new(),
            repeated: Vec::new(),
            sent_in_reach: BTreeSet::new(),
        }
    }

    fn listen(&mut self) {
        let mut buffer = [0; 2048];
        while let Ok(len) = self.socket.recv(&mut buffer) {
            let number = u32::from_be_bytes(*buffer.first_chunk().unwrap());
            assert!(
                buffer[..len] == datagram(number),
                "datagram {number} is corrupt"
            );
            if !self.heard.insert(number) {
                self.repeated.push(number);
            }
        }
    }

    fn delivery(&self, sent: u32, forgeable: &BTreeSet<u32>) -> Delivery {
        let (forged, duplicates): (Vec<u32>, _) =
            (self.repeated.iter()).partition(|number| forgeable.contains(number));
        let heard_in_reach = self.heard.intersection(&self.sent_in_reach).count();
        Delivery {
            percent_of_all: 100.0 * self.heard.len() as f64 / f64::from(sent),
            percent_in_reach: 100.0 * heard_in_reach as f64 / self.sent_in_reach.len() as f64,
            forged_copies: forged.len(),
            duplicates,
        }
    }
}

/// A sender and those who should hear it.
pub struct Stream {
    pub host: usize,
    pub socket: UdpSocket,
    pub to: SocketAddr,
    pub every: Duration,
    pub receivers: Vec<Receiver>,
}

impl Stream {
    /// Sends for `span`, and returns what each receiver got.
    pub fn run(mut self, span: Duration, conditions: &Conditions) -> Vec<Delivery> {
        let end = Instant::now() + span;
        let mut sent = 0;
        let mut forgeable = BTreeSet::new();
        let mut forgeable_until = Instant::now();
        while Instant::now() < end + DRAIN {
            if Instant::now() < end {
                self.socket.send_to(&datagram(sent), self.to).ok();
                let is_attacked = conditions.has_dishonest_member();
                if is_attacked {
                    forgeable_until = Instant::now() + REVOCATION_SPREAD;
                }
                // Any member can forge multicast, and so send a copy under another counter.
                if Instant::now() < forgeable_until && self.to.ip().is_multicast() {
                    forgeable.insert(sent);
                }
                for receiver in &mut self.receivers {
                    if !is_attacked && conditions.are_connected(self.host, receiver.host) {
                        receiver.sent_in_reach.insert(sent);
                    }
                }
                sent += 1;
            }
            std::thread::sleep(self.every);
            self.receivers.iter_mut().for_each(Receiver::listen);
        }
        self.receivers
            .iter()
            .map(|receiver| receiver.delivery(sent, &forgeable))
            .collect()
    }
}
