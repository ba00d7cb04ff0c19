//! Echo requests from inside a namespace, without the `ping` program.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Result;
use socket2::{Domain, Protocol, Socket, Type};

use super::Namespace;
use crate::engine::offload::checksum;

pub struct Pinger {
    /// A raw socket; the type only lends its safe `recv`.
    socket: UdpSocket,
    ipv6: bool,
    identifier: [u8; 2],
    /// Bytes of ICMP payload.
    pub size: usize,
    sent: Vec<Instant>,
    /// Each reply's sequence number and time of arrival.
    replies: Vec<(usize, Instant)>,
}

impl Pinger {
    pub fn new(namespace: &Namespace, target: IpAddr) -> Result<Self> {
        let (domain, protocol) = if target.is_ipv6() {
            (Domain::IPV6, Protocol::ICMPV6)
        } else {
            (Domain::IPV4, Protocol::ICMPV4)
        };
        let socket = namespace.enter(|| Ok(Socket::new(domain, Type::RAW, Some(protocol))?))?;
        socket.connect(&SocketAddr::new(target, 0).into())?;
        let identifier = crate::linux::sys::random()?.bytes();
        Ok(Self {
            socket: socket.into(),
            ipv6: target.is_ipv6(),
            identifier,
            size: 56,
            sent: Vec::new(),
            replies: Vec::new(),
        })
    }

    /// Sends one request. One that the kernel refuses counts as lost.
    pub fn send(&mut self) {
        let mut request = [
            [if self.ipv6 { 128 } else { 8 }, 0],
            [0, 0],
            self.identifier,
            (self.sent.len() as u16).to_be_bytes(),
        ]
        .concat();
        request.resize(8 + self.size, 0);
        // The kernel sums ICMPv6 itself.
        checksum::complete(&mut request, 0, 2);
        self.sent.push(Instant::now());
        self.socket.send(&request).ok();
    }

    /// Collects replies for `span`. With `until_answered`, it returns as soon as every request is
    /// answered.
    pub fn listen(&mut self, span: Duration, until_answered: bool) {
        let end = Instant::now() + span;
        let mut buffer = [0; 2048];
        while let Some(left) = end
            .checked_duration_since(Instant::now())
            .filter(|_| !until_answered || self.lost() > 0)
        {
            let mut fds = [rustix::event::PollFd::new(
                &self.socket,
                rustix::event::PollFlags::IN,
            )];
            if rustix::event::poll(&mut fds, left.try_into().ok().as_ref()) != Ok(1) {
                continue;
            }
            let Ok(len) = self.socket.recv(&mut buffer) else {
                continue;
            };
            let (start, reply) = if self.ipv6 {
                (0, 129)
            } else {
                (usize::from(buffer[0] & 15) * 4, 0)
            };
            if let Some(&[kind, _, _, _, a, b, c, d]) = buffer[..len].get(start..start + 8)
                && (kind, [a, b]) == (reply, self.identifier)
                && usize::from(u16::from_be_bytes([c, d])) < self.sent.len()
            {
                self.replies
                    .push((u16::from_be_bytes([c, d]).into(), Instant::now()));
            }
        }
    }

    /// Sends `count` requests, one `every` so often.
    pub fn stream(&mut self, count: usize, every: Duration) {
        for _ in 0..count {
            self.send();
            self.listen(every, false);
        }
    }

    pub fn sent(&self) -> usize {
        self.sent.len()
    }

    pub fn answered(&self) -> usize {
        self.replies
            .iter()
            .map(|(number, _)| number)
            .collect::<std::collections::BTreeSet<_>>()
            .len()
    }

    pub fn lost(&self) -> usize {
        self.sent() - self.answered()
    }

    pub fn duplicates(&self) -> usize {
        self.replies.len() - self.answered()
    }

    /// Sorted.
    pub fn round_trips(&self) -> Vec<Duration> {
        let mut times: Vec<_> = self
            .replies
            .iter()
            .map(|&(number, at)| at - self.sent[number])
            .collect();
        times.sort();
        times
    }

    /// The longest time without a reply, from the first request to the last.
    pub fn longest_silence(&self) -> Duration {
        let times = self
            .sent
            .first()
            .into_iter()
            .chain(self.replies.iter().map(|(_, at)| at))
            .chain(self.sent.last());
        times
            .clone()
            .zip(times.skip(1))
            .map(|(earlier, later)| *later - *earlier)
            .max()
            .unwrap_or_default()
    }
}
