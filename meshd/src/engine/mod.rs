//! The thread that owns the node, the TUN device and the sockets.
//!
//! A packet is read, sealed and sent on this one thread, with no lock or queue between the steps.
//! Nothing here waits for a disk or a client. The rest of the daemon reaches the node by sending
//! closures.

mod callers;
pub mod fuzz;
pub mod offload;
mod socket;
mod tun;
mod wireguard;

pub use self::callers::mapped;
pub use self::socket::Socket;
pub use self::tun::Tun;
pub use self::wireguard::{DevicePeer, WireGuard};

use std::collections::BTreeMap;
use std::io::IoSliceMut;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use meshcore::{Event, Instant, Interface, InterfaceId, Node, limits};
use quinn_udp::RecvMeta;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use tokio::sync::{mpsc, oneshot};

use self::callers::Callers;
use crate::linux::sys;

const JOBS: usize = 64;
/// Datagrams, or runs of them joined by the kernel, taken in one call.
const RECEIVE_BATCH: usize = 32;
/// Room for the longest that the kernel joins. At a stride of exactly 64 KiB, lone datagrams would
/// all compete for the same sets of the processor's cache.
const RECEIVE_BUFFER: usize = 65_536 + 1536;
/// Calls to one socket, and packets from the TUN, before the others get a turn.
const RECEIVE_ROUNDS: usize = 2;
const TUN_BUDGET: usize = 192;
/// The time after which a queue in the TUN that has never been empty is read to its end, and the
/// most packets that are then taken, so that a flood cannot hold up relaying.
const TUN_STANDING: Duration = Duration::from_millis(10);
const TUN_DRAIN_BUDGET: usize = 2 * limits::LINK_QUEUE;
/// Packets from the TUN that are worth a send of their own.
const SEND_AFTER: usize = 40;
/// The positions of the wake-up descriptor, the TUN and the devices' socket among those polled, and
/// of the first other socket.
const WAKE: usize = 0;
const TUN: usize = 1;
const DEVICES: usize = 2;
const FIXED: usize = 3;

/// A datagram that the daemon sends to itself, to see whether a firewall is in the way.
pub const SELF_TEST: &[u8] = b"\0meshd self-test";

type Job = Box<dyn FnOnce(&mut Engine) + Send>;

/// One bit for each polled descriptor that is ready.
#[derive(Clone, Copy)]
struct Ready(u64);

impl Ready {
    fn has(self, position: usize) -> bool {
        self.0 >> position & 1 == 1
    }
}

/// The state of the packet thread.
pub struct Engine {
    pub node: Node,
    pub tun: Option<Tun>,
    /// Present while this host has devices.
    pub wireguard: Option<Box<WireGuard>>,
    /// Whether datagrams carry the class of the packets in them.
    pub copies_dscp: bool,
    pub callers: Callers,
    sockets: Vec<(InterfaceId, Socket)>,
    self_tests: BTreeMap<InterfaceId, Instant>,
    events: mpsc::Sender<Event>,
    /// Since when each read of the TUN has left packets behind.
    tun_backlog_since: Option<Instant>,
    outgoing: Vec<u8>,
    running: bool,
}

/// The way in from other threads.
#[derive(Clone)]
pub struct Handle {
    jobs: mpsc::Sender<Job>,
    wake: Arc<OwnedFd>,
}

impl Handle {
    /// Runs `job` on the engine's thread, between batches.
    pub async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.jobs
            .send(Box::new(move |engine| drop(reply.send(job(engine)))))
            .await
            .ok()
            .context("the mesh has stopped")?;
        rustix::io::write(&self.wake, &1u64.to_ne_bytes())?;
        answer.await.ok().context("the mesh has stopped")
    }
}

pub fn spawn(
    node: Node,
    copies_dscp: bool,
) -> Result<(Handle, mpsc::Receiver<Event>, JoinHandle<()>)> {
    let wake = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
    let (jobs, inbox) = mpsc::channel(JOBS);
    let (events, outbox) = mpsc::channel(limits::EVENTS);
    let engine = Engine {
        node,
        tun: None,
        wireguard: None,
        copies_dscp,
        callers: Callers::default(),
        sockets: Vec::new(),
        self_tests: BTreeMap::new(),
        events,
        tun_backlog_since: None,
        outgoing: Vec::new(),
        running: true,
    };
    let handle = Handle {
        jobs,
        wake: wake.clone(),
    };
    let thread = std::thread::Builder::new()
        .name("meshd-packets".into())
        .spawn(move || engine.run(&wake, inbox))?;
    Ok((handle, outbox, thread))
}

impl Engine {
    pub fn set_tun(&mut self, tun: Tun) {
        self.tun = Some(tun);
        self.node.doubt_memberships(sys::now());
    }

    pub fn attach(&mut self, interface: Interface, socket: Socket) {
        self.sockets.retain(|(id, _)| *id != interface.id);
        self.sockets.push((interface.id, socket));
        self.node.set_interface(sys::now(), interface);
    }

    pub fn detach(&mut self, interface: InterfaceId) {
        self.sockets.retain(|(id, _)| *id != interface);
        self.self_tests.remove(&interface);
        self.node.remove_interface(sys::now(), interface);
    }

    /// Each interface in use, and when [`SELF_TEST`] last arrived on it.
    pub fn self_tests(&self) -> BTreeMap<InterfaceId, Option<Instant>> {
        self.sockets
            .iter()
            .filter(|(id, _)| *id != InterfaceId::DISTANT)
            .map(|(id, _)| (*id, self.self_tests.get(id).copied()))
            .collect()
    }

    pub fn stop(&mut self) {
        self.node.say_goodbye(sys::now());
        self.running = false;
    }

    fn run(mut self, wake: &OwnedFd, mut inbox: mpsc::Receiver<Job>) {
        // Zeroed memory is not resident until a datagram lands in it.
        let mut memory = vec![0; RECEIVE_BATCH * RECEIVE_BUFFER];
        let mut chunks = memory.chunks_mut(RECEIVE_BUFFER);
        let mut buffers =
            std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
        while self.running {
            let (ready, deadline) = self.wait(wake);
            // Input is handled before timers: after a delay on our side, the acknowledgement that
            // seems overdue may be waiting here.
            let mut delivered = false;
            for index in (0..self.sockets.len()).filter(|index| ready.has(FIXED + index)) {
                delivered |= self.receive(index, &mut buffers);
            }
            if let Some(wireguard) = self.wireguard.as_mut().filter(|_| ready.has(DEVICES)) {
                let metas = &mut [RecvMeta::default(); RECEIVE_BATCH];
                wireguard.receive(sys::now(), &mut self.node, &mut buffers, metas);
            }
            // The host often replies at once, and our acknowledgement can be piggybacked on its
            // reply.
            if delivered || ready.has(TUN) {
                self.read_tun();
            }
            if ready.has(WAKE) {
                rustix::io::read(wake, &mut [0; 8]).ok();
                while let Ok(job) = inbox.try_recv() {
                    job(&mut self);
                }
            }
            let now = sys::now();
            if deadline <= now {
                self.node.handle_timeout(now);
            }
            if let Some(wireguard) = self
                .wireguard
                .as_mut()
                .filter(|wireguard| wireguard.deadline <= now)
            {
                wireguard.handle_timeout(now);
            }
            self.deliver();
            self.flush_tun();
            self.transmit();
            while let Some(event) = self.node.poll_event() {
                self.events.try_send(event).ok();
            }
        }
    }

    /// Sleeps until input or the node's deadline. Returns a bit for each descriptor that is ready,
    /// and the deadline.
    fn wait(&self, wake: &OwnedFd) -> (Ready, Instant) {
        let mut fds: [_; FIXED + limits::INTERFACES] =
            std::array::from_fn(|_| PollFd::new(wake, PollFlags::IN));
        fds[TUN] = self
            .tun
            .as_ref()
            .map_or(PollFd::new(wake, PollFlags::empty()), |tun| {
                PollFd::new(tun, PollFlags::IN)
            });
        fds[DEVICES] = match &self.wireguard {
            Some(wireguard) => PollFd::new(&wireguard.socket, PollFlags::IN),
            None => PollFd::new(wake, PollFlags::empty()),
        };
        for (fd, (_, socket)) in fds[FIXED..].iter_mut().zip(&self.sockets) {
            *fd = PollFd::from_borrowed_fd(socket.as_fd(), PollFlags::IN);
        }
        let fds = &mut fds[..FIXED + self.sockets.len()];
        let deadline = self.node.deadline();
        let soonest = (self.wireguard.as_ref())
            .map_or(deadline, |wireguard| deadline.min(wireguard.deadline));
        let timeout = Timespec::try_from(soonest - sys::now()).ok();
        // The only failure is a signal, after which nothing is ready.
        poll(fds, timeout.as_ref()).ok();
        let bits = fds
            .iter()
            .enumerate()
            .map(|(index, fd)| u64::from(!fd.revents().is_empty()) << index);
        (Ready(bits.sum()), deadline)
    }

    /// Whether anything went to the host.
    fn receive(&mut self, index: usize, buffers: &mut [IoSliceMut<'_>; RECEIVE_BATCH]) -> bool {
        let mut metas = [RecvMeta::default(); RECEIVE_BATCH];
        let mut delivered = false;
        for _ in 0..RECEIVE_ROUNDS {
            let (interface, ref socket) = self.sockets[index];
            let count = socket.receive(buffers, &mut metas);
            let now = sys::now();
            let mut buffers = buffers.iter_mut();
            // Without GRO each datagram has a buffer of its own, so a neighbour's are put together.
            let is_alike = |a: &RecvMeta, b: &RecvMeta| {
                a.len <= a.stride
                    && broadcast_stamp(a).is_none()
                    && (a.addr, a.dst_ip) == (b.addr, b.dst_ip)
            };
            for metas in metas[..count].chunk_by(is_alike) {
                let filled = metas.iter().zip(&mut buffers);
                let datagrams = filled
                    .flat_map(|(meta, buffer)| buffer[..meta.len].chunks_mut(meta.stride.max(1)));
                self.receive_from(now, interface, &metas[0], datagrams);
                delivered |= self.deliver();
            }
            if count < RECEIVE_BATCH {
                break;
            }
        }
        self.flush_tun();
        delivered
    }

    /// Takes datagrams that all have the addresses in `meta`.
    fn receive_from<'a>(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        meta: &RecvMeta,
        datagrams: impl Iterator<Item = &'a mut [u8]>,
    ) {
        let mut batch: [&mut [u8]; limits::RUN] = std::array::from_fn(|_| Default::default());
        let mut count = 0;
        for datagram in datagrams {
            if datagram == SELF_TEST {
                self.self_tests.insert(interface, now);
            } else if let Some(stamp) = broadcast_stamp(meta) {
                (self.node).handle_broadcast(now, stamp, interface, meta.addr, datagram);
            } else if count == 0
                && interface == InterfaceId::DISTANT
                && self.callers.is_news(now, meta.addr, meta.dst_ip)
            {
                self.receive_call(now, meta, datagram);
            } else {
                batch[count] = datagram;
                count += 1;
            }
            if count == limits::RUN {
                (self.node).handle_datagrams(now, interface, meta.addr, &mut batch);
                count = 0;
            }
        }
        (self.node).handle_datagrams(now, interface, meta.addr, &mut batch[..count]);
    }

    /// Takes a distant peer's datagram, and if it is genuine notes which address it was sent to.
    fn receive_call(&mut self, now: Instant, meta: &RecvMeta, datagram: &mut [u8]) {
        let drops = |node: &Node| node.counters().drops().map(|(_, count)| count).sum::<u64>();
        let before = drops(&self.node);
        (self.node).handle_datagram(now, InterfaceId::DISTANT, meta.addr, datagram);
        if drops(&self.node) == before {
            self.callers.note(now, meta.addr, meta.dst_ip);
        }
    }

    fn deliver(&mut self) -> bool {
        let mut any = false;
        while let Some((mut packet, checksum)) = self.node.poll_delivery() {
            let wireguard = self.wireguard.as_mut();
            let is_sent = wireguard
                .is_some_and(|wireguard| wireguard.send(&self.node, &mut packet, checksum));
            if let Some(tun) = self.tun.as_mut().filter(|_| !is_sent) {
                tun.write(packet, checksum, &mut self.node);
                any = true;
            } else {
                self.node.recycle(packet);
            }
        }
        any
    }

    fn flush_tun(&mut self) {
        if let Some(tun) = &mut self.tun {
            tun.flush(&mut self.node);
        }
    }

    fn read_tun(&mut self) {
        let mut total = 0;
        let now = sys::now();
        // The kernel's queue is blind to flows and drops whatever comes last. Once it stands, it is
        // emptied before anything more is sent, so that the backlog waits in the links' fair queues.
        self.tun_backlog_since.get_or_insert(now);
        let stands = (self
            .tun_backlog_since
            .take_if(|since| now - *since >= TUN_STANDING))
        .is_some();
        let budget = if stands { TUN_DRAIN_BUDGET } else { TUN_BUDGET };
        while total < budget
            && let Some(tun) = &mut self.tun
        {
            match tun.read(now, &mut self.node, SEND_AFTER) {
                Ok(count) if count < SEND_AFTER => {
                    self.tun_backlog_since = None;
                    break;
                }
                Ok(count) => total += count,
                Err(error) => {
                    tracing::warn!("the mesh interface is gone ({error}); making it again");
                    self.tun = None;
                }
            }
            if !stands {
                self.transmit();
            }
        }
    }

    fn transmit(&mut self) {
        while let Some(to) = self.node.poll_nat_opening() {
            let distant = self
                .sockets
                .iter()
                .find(|(id, _)| *id == InterfaceId::DISTANT);
            if let Some(Err(error)) = distant.map(|(_, socket)| socket.open_nat(to)) {
                tracing::debug!("cannot send to {to}: {error}");
            }
        }
        while let Some(transmit) = self.node.poll_transmit(sys::now(), &mut self.outgoing) {
            if let Some((_, socket)) = self
                .sockets
                .iter()
                .find(|(id, _)| *id == transmit.interface)
            {
                let dscp = if self.copies_dscp { transmit.dscp } else { 0 };
                let is_distant = transmit.interface == InterfaceId::DISTANT;
                let source = is_distant
                    .then(|| self.callers.source(sys::now(), transmit.to))
                    .flatten();
                socket.send(
                    source,
                    transmit.to,
                    &self.outgoing,
                    transmit.segment_size,
                    dscp,
                );
            }
        }
    }
}

/// When the kernel received a broadcast. `None` for any other datagram.
fn broadcast_stamp(meta: &RecvMeta) -> Option<Duration> {
    meta.timestamp
        .filter(|_| meta.dst_ip.is_some_and(|to| to.is_multicast()))
}
