//! A room's multicast group: messages as they are said, and digests that show who has missed some.
//!
//! Digests follow Trickle (RFC 6206): rare while all agree, one for the whole room, and quick after any disagreement.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::NodeId;
use meshcore::{Random, wire};
use serde::{Deserialize, Serialize};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::holdings::Digest;
use super::message::{Message, MessageId, RoomId};
use super::names::ROOMS_SLOT;
use super::store::Source;
use super::{Chat, exchange, quic};

const PORT: u16 = *super::PORTS.start();
const QUICKEST: Duration = Duration::from_millis(400);
const SLOWEST: Duration = Duration::from_secs(240);
/// How long a message that is merely still on its way is given, and how much longer a distant member's digest waits for
/// a neighbour's.
const GRACE: Duration = Duration::from_millis(150);
const RETRY: Duration = Duration::from_secs(1);
const TRIES: u8 = 5;
/// Digests remembered as settled: our own earlier ones, and others' that we have already fetched from.
const SETTLED: usize = 128;
const PENDING: usize = 8;
/// Datagrams stored in one transaction.
const BURST: usize = 256;
/// The least time between our answers to roll calls.
const ROLL: Duration = Duration::from_secs(20);
const SEEKERS: usize = 16;

#[derive(Serialize, Deserialize)]
pub enum Datagram {
    Message(Box<Message>),
    Digest(RoomId, Digest),
    /// Someone has a client open and would like to know who is there.
    RollCall,
    Present,
    /// Who holds the file that this message offers? Answered to the asker alone.
    Seeking(MessageId),
    Holding(MessageId),
}

pub enum Order {
    Publish(Vec<Message>),
    Reconnected(IpAddr),
    RollCall,
    Seek(RoomId, MessageId, mpsc::Sender<NodeId>),
}

/// A member whose digest promises something new.
struct Lead {
    peer: NodeId,
    digest: Digest,
    due: Instant,
    tries: u8,
}

struct Watch {
    interval: Duration,
    due: Instant,
    /// Another member has said our digest in this interval.
    seconded: bool,
    settled: VecDeque<Digest>,
    leads: Vec<Lead>,
    fetching: bool,
}

impl Watch {
    fn hurry(&mut self, random: &mut Random) {
        (self.interval, self.seconded) = (QUICKEST, false);
        self.due = self.due.min(Instant::now() + QUICKEST / 2 + random.up_to(QUICKEST / 2));
    }

    fn settle(&mut self, digest: Digest) {
        self.leads.retain(|lead| lead.digest != digest);
        if !self.settled.contains(&digest) {
            self.settled.truncate(SETTLED - 1);
            self.settled.push_front(digest);
        }
    }

    fn deadline(&self) -> Instant {
        self.leads.iter().filter(|_| !self.fetching).map(|lead| lead.due).fold(self.due, Instant::min)
    }
}

struct Live<'a> {
    chat: &'a Arc<Chat>,
    socket: UdpSocket,
    index: u32,
    rooms: BTreeMap<RoomId, Watch>,
    /// The digest that each member last gave for each room, so that a lasting disagreement is answered once.
    last_said: BTreeMap<(RoomId, NodeId), (Digest, Digest)>,
    fetches: JoinSet<(RoomId, Lead, Result<usize>)>,
    seekers: BTreeMap<MessageId, mpsc::Sender<NodeId>>,
    default_room: RoomId,
    present: (Option<Instant>, Option<Instant>),
    random: Random,
}

pub async fn run(chat: &Arc<Chat>, interface: &str, index: u32) -> Result<()> {
    let socket = quic::mesh_socket(interface, PORT)?;
    socket.set_multicast_if_v6(index).and(socket.set_multicast_loop_v6(false))?;
    let mut live = Live {
        chat,
        socket: UdpSocket::from_std(socket.into())?,
        index,
        rooms: BTreeMap::new(),
        last_said: BTreeMap::new(),
        fetches: JoinSet::new(),
        seekers: BTreeMap::new(),
        default_room: chat.with(|store| Ok(store.default_room())).await?,
        present: (None, None),
        random: crate::sys::random()?,
    };
    let (mut orders, mut rooms_changed) = (chat.inbox.lock().await, chat.rooms_changed.clone());
    rooms_changed.mark_changed();
    loop {
        let deadline =
            live.rooms.values().map(Watch::deadline).chain(live.present.1).fold(Instant::now() + SLOWEST, Instant::min);
        tokio::select! {
            biased;
            Ok(()) = rooms_changed.changed() => live.follow_rooms().await?,
            Some(order) = orders.recv() => live.obey(order).await,
            Some(done) = live.fetches.join_next() => live.on_fetched(done?),
            () = tokio::time::sleep_until(deadline) => live.on_timer().await?,
            _ = live.socket.readable() => live.receive().await?,
        }
    }
}

impl Live<'_> {
    /// A datagram that cannot be sent is made up for by catching up.
    async fn send(&self, to: std::net::Ipv6Addr, datagram: &Datagram) {
        self.socket.send_to(&wire::encode(datagram), (to, PORT)).await.ok();
    }

    async fn digest(&mut self, room: RoomId) -> Result<Digest> {
        let digest = self.chat.with(move |store| Ok(store.room(room)?.holdings.digest())).await?;
        self.rooms.entry(room).and_modify(|watch| watch.settle(digest));
        Ok(digest)
    }

    async fn follow_rooms(&mut self) -> Result<()> {
        let wanted = self.chat.with(|store| {
            Ok((store.rooms.iter().filter(|it| it.1.is_live()).map(|it| *it.0).collect::<Vec<_>>(), store.announced()))
        });
        let (wanted, mut announced) = wanted.await?;
        for (room, _) in self.rooms.extract_if(.., |room, _| !wanted.contains(room)) {
            self.socket.leave_multicast_v6(&room.group(), self.index).ok();
        }
        self.last_said.retain(|(room, _), _| wanted.contains(room));
        for room in wanted {
            if !self.rooms.contains_key(&room) {
                self.socket.join_multicast_v6(&room.group(), self.index)?;
                // Joining the tree will hurry the first digest.
                let due = Instant::now() + SLOWEST;
                self.rooms.insert(
                    room,
                    Watch {
                        interval: SLOWEST,
                        due,
                        seconded: false,
                        settled: VecDeque::new(),
                        leads: Vec::new(),
                        fetching: false,
                    },
                );
            }
        }
        while wire::encode(&announced).len() > meshcore::limits::RECORD_BODY {
            announced.pop();
        }
        let body = if announced.is_empty() { Vec::new() } else { wire::encode(&announced) };
        self.chat.engine.call(|engine| engine.node.publish(crate::sys::now(), ROOMS_SLOT, body)).await
    }

    async fn obey(&mut self, order: Order) {
        match order {
            Order::Publish(messages) => {
                for message in messages {
                    let room = message.draft.room;
                    if let Some(watch) = self.rooms.get_mut(&room) {
                        watch.hurry(&mut self.random);
                        self.send(room.group(), &Datagram::Message(Box::new(message))).await;
                    }
                }
            }
            Order::Reconnected(group) => {
                self.last_said.retain(|(room, _), _| group != room.group());
                self.rooms
                    .iter_mut()
                    .filter(|(room, _)| group == room.group())
                    .for_each(|(_, watch)| watch.hurry(&mut self.random));
            }
            Order::RollCall => self.send(self.default_room.group(), &Datagram::RollCall).await,
            Order::Seek(room, message, holders) => {
                self.seekers.retain(|_, seeker| !seeker.is_closed());
                if self.seekers.len() < SEEKERS {
                    self.seekers.insert(message, holders);
                    self.send(room.group(), &Datagram::Seeking(message)).await;
                }
            }
        }
    }

    async fn receive(&mut self) -> Result<()> {
        let (mut buffer, mut messages, mut others) = ([0; 8192], Vec::new(), Vec::new());
        for _ in 0..BURST {
            let Ok((len, SocketAddr::V6(from))) = self.socket.try_recv_from(&mut buffer) else { break };
            let Some(peer) = self.chat.membership.network.node_at(*from.ip()) else { continue };
            if self.chat.note_heard(peer) {
                match wire::decode(&buffer[..len]) {
                    Ok(Datagram::Message(message)) => messages.push(*message),
                    Ok(other) => others.push((peer, other)),
                    Err(_) => {}
                }
            }
        }
        if !messages.is_empty()
            && let Err(error) = self.chat.with(|store| store.ingest(messages, Source::Live)).await
        {
            tracing::debug!("cannot store a chat message: {error:#}");
        }
        for (peer, datagram) in others {
            self.on_datagram(peer, datagram).await?;
        }
        Ok(())
    }

    async fn on_datagram(&mut self, peer: NodeId, datagram: Datagram) -> Result<()> {
        match datagram {
            Datagram::Digest(room, theirs) if self.rooms.contains_key(&room) => {
                self.on_digest(peer, room, theirs).await?
            }
            Datagram::RollCall if self.present.0.is_none_or(|last| last.elapsed() > ROLL) => {
                self.present = (Some(Instant::now()), Some(Instant::now() + self.random.up_to(RETRY)));
            }
            Datagram::Seeking(message) if self.chat.held_file(peer, message).await.is_ok() => {
                self.send(self.chat.membership.network.ipv6(peer), &Datagram::Holding(message)).await;
            }
            Datagram::Holding(message) => drop(self.seekers.get(&message).map(|seeker| seeker.try_send(peer))),
            _ => {}
        }
        Ok(())
    }

    async fn on_digest(&mut self, peer: NodeId, room: RoomId, theirs: Digest) -> Result<()> {
        let ours = self.digest(room).await?;
        if theirs == ours {
            self.rooms.entry(room).and_modify(|watch| watch.seconded = true);
            return Ok(());
        }
        let is_member = self.chat.with(move |store| Ok(store.room(room)?.admits(peer))).await?;
        let is_neighbor =
            self.chat.engine.call(move |it| it.node.links().iter().any(|link| link.neighbor.node == peer)).await?;
        let Some(watch) = self.rooms.get_mut(&room).filter(|_| is_member) else { return Ok(()) };
        if self.last_said.insert((room, peer), (theirs, ours)) != Some((theirs, ours)) {
            watch.hurry(&mut self.random);
        }
        if !watch.settled.contains(&theirs) {
            let due = Instant::now() + GRACE * if is_neighbor { 1 } else { 2 } + self.random.up_to(GRACE);
            watch.leads.retain(|lead| lead.peer != peer);
            watch.leads.insert(0, Lead { peer, digest: theirs, due, tries: 0 });
            watch.leads.truncate(PENDING);
        }
        Ok(())
    }

    async fn on_timer(&mut self) -> Result<()> {
        let now = Instant::now();
        if self.present.1.take_if(|due| *due <= now).is_some() {
            self.send(self.default_room.group(), &Datagram::Present).await;
        }
        for room in
            self.rooms.iter().filter(|(_, watch)| watch.deadline() <= now).map(|(room, _)| *room).collect::<Vec<_>>()
        {
            let digest = self.digest(room).await?;
            let Some(watch) = self.rooms.get_mut(&room) else { continue };
            let ripe = (0..watch.leads.len())
                .min_by_key(|&at| watch.leads[at].due)
                .filter(|&at| !watch.fetching && watch.leads[at].due <= now);
            if let Some(lead) = ripe.map(|at| watch.leads.remove(at)) {
                let chat = self.chat.clone();
                watch.fetching = true;
                self.fetches.spawn(async move {
                    let result = exchange::catch_up(&chat, lead.peer, room).await;
                    (room, lead, result)
                });
            }
            if watch.due <= now {
                watch.interval = (watch.interval * 3).min(SLOWEST);
                watch.due = now + watch.interval / 2 + self.random.up_to(watch.interval / 2);
                if !std::mem::take(&mut watch.seconded) {
                    self.send(room.group(), &Datagram::Digest(room, digest)).await;
                }
            }
        }
        Ok(())
    }

    fn on_fetched(&mut self, (room, lead, result): (RoomId, Lead, Result<usize>)) {
        let Some(watch) = self.rooms.get_mut(&room) else { return };
        watch.fetching = false;
        match result {
            // Only a fetch that brings nothing shows that a digest has nothing for us.
            Ok(0) if lead.tries > 0 => watch.settle(lead.digest),
            Ok(0) => watch.leads.push(Lead { due: Instant::now() + RETRY * 5, tries: 1, ..lead }),
            Ok(_) => watch.hurry(&mut self.random),
            Err(error) => {
                tracing::debug!("cannot catch up from {}: {error:#}", lead.peer);
                watch.hurry(&mut self.random);
                let (due, tries) = (Instant::now() + RETRY * (1 << lead.tries), lead.tries + 1);
                watch.leads.extend((tries < TRIES).then_some(Lead { due, tries, ..lead }));
            }
        }
    }
}
