//! A room's multicast group: messages as they are said, and digests that show who has missed some.

mod receipts;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Result;
use meshcore::identity::NodeId;
use meshcore::{BoundedMap, Random, wire};
use serde::{Deserialize, Serialize};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::receipts::Inquiry;
use super::exchange::{self, Fetched};
use super::message::{Message, MessageId, RoomId, Stream};
use super::room::{Room, Source};
use super::roster::ROOMS_SLOT;
use super::store::Receipt;
use super::trickle::{Fetch, SLOWEST, Summary, Trickle};
use super::{Chat, quic};

const PORT: u16 = *crate::chat::PORTS.start();
/// Datagrams stored in one transaction.
const BURST: usize = 256;
/// Fetches that are told of further holders of their file. The oldest makes room.
const SEEKERS: usize = 128;

#[derive(Serialize, Deserialize)]
pub enum Datagram {
    Message(Box<Message>),
    Digest(RoomId, Summary),
    /// Who holds the file that this message offers? Answered to the asker alone.
    Seeking(MessageId),
    Holding(MessageId),
    /// What has the recipient seen of these streams of the sender's?
    ReceiptQuery(RoomId, Vec<Stream>),
    Receipt(RoomId, Receipt),
}

pub enum LiveCommand {
    Publish(Vec<Message>),
    Reconnected(IpAddr),
    Seek(RoomId, MessageId, mpsc::Sender<NodeId>),
}

struct Live<'a> {
    chat: &'a Arc<Chat>,
    socket: UdpSocket,
    index: u32,
    rooms: BTreeMap<RoomId, Trickle>,
    /// One for each of the `rooms`, which holds its group on the interface, since Linux lets a
    /// socket join only twenty. The group's datagrams come to `socket`.
    memberships: BTreeMap<RoomId, Socket>,
    fetches: JoinSet<(RoomId, Fetch, Result<Fetched>)>,
    /// One for each of the `rooms`.
    inquiries: BTreeMap<RoomId, Inquiry>,
    seekers: BoundedMap<MessageId, mpsc::Sender<NodeId>, SEEKERS>,
    random: Random,
}

pub async fn run(chat: &Arc<Chat>, interface: &str, index: u32) -> Result<()> {
    let socket = quic::mesh_socket(interface, (Ipv4Addr::UNSPECIFIED, PORT).into())?;
    socket.set_multicast_loop_v4(false)?;
    let mut live = Live {
        chat,
        socket: UdpSocket::from_std(socket.into())?,
        index,
        rooms: BTreeMap::new(),
        memberships: BTreeMap::new(),
        fetches: JoinSet::new(),
        inquiries: BTreeMap::new(),
        seekers: BoundedMap::default(),
        random: crate::linux::sys::random()?,
    };
    let mut commands = chat.inbox.lock().await;
    let mut rooms_changed = chat.rooms_changed.clone();
    rooms_changed.mark_changed();
    let mut unsettled = chat.unsettled.clone();
    unsettled.mark_unchanged();
    loop {
        let deadline = live
            .rooms
            .values()
            .map(Trickle::deadline)
            .chain(live.inquiries.values().filter_map(|inquiry| inquiry.due))
            .fold(Instant::now() + SLOWEST, Instant::min);
        tokio::select! {
            biased;
            Ok(()) = rooms_changed.changed() => live.follow_rooms().await?,
            Ok(()) = unsettled.changed() => live.unsettle(),
            Some(order) = commands.recv() => live.on_command(order).await,
            Some(done) = live.fetches.join_next() => live.on_fetched(done?).await,
            () = tokio::time::sleep_until(deadline) => live.on_timer().await?,
            _ = live.socket.readable() => live.receive().await?,
        }
    }
}

impl Live<'_> {
    /// A datagram that cannot be sent is made up for by catching up.
    async fn send(&self, to: Ipv4Addr, datagram: &Datagram) {
        self.socket
            .send_to(&wire::encode(datagram), (to, PORT))
            .await
            .ok();
    }

    async fn send_to(&self, peer: NodeId, datagram: &Datagram) {
        if let Some(address) = self.chat.roster().ipv4(peer) {
            self.send(address, datagram).await;
        }
    }

    fn unsettle(&mut self) {
        for room in Vec::from_iter(self.rooms.keys().copied()) {
            let unsettle =
                |trickle: &mut Trickle| trickle.unsettle(Instant::now(), &mut self.random);
            self.rooms.entry(room).and_modify(unsettle);
            self.hasten_inquiry(room);
        }
    }

    fn hasten_inquiry(&mut self, room: RoomId) {
        let inquiry = self.inquiries.entry(room).or_default();
        inquiry.hasten(Instant::now());
    }

    async fn summary(&mut self, room: RoomId) -> Result<Summary> {
        let summary = self.chat.with(move |store| {
            let received = &store.room(room)?.received;
            Ok(Summary {
                digest: received.digest(),
                count: received.count(),
            })
        });
        let summary = summary.await?;
        self.rooms
            .entry(room)
            .and_modify(|trickle| trickle.settle(summary.digest));
        Ok(summary)
    }

    async fn follow_rooms(&mut self) -> Result<()> {
        let me = self.chat.membership.id();
        let wanted = self.chat.with(move |store| {
            let live = store.rooms.iter().filter(|(_, room)| room.is_live());
            // A private room's owner may have written before we had the key and joined the tree.
            let first_source =
                |room: &Room| room.owner().filter(|&owner| owner != me && room.count == 0);
            let rooms = live.map(|(&id, room)| (id, first_source(room)));
            Ok((BTreeMap::from_iter(rooms), store.announced()))
        });
        let (wanted, announced) = wanted.await?;
        for (room, _) in self
            .rooms
            .extract_if(.., |room, _| !wanted.contains_key(room))
        {
            self.inquiries.remove(&room);
            self.memberships.remove(&room);
        }
        for (room, first_source) in wanted {
            if !self.rooms.contains_key(&room) {
                let membership = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
                let interface = InterfaceIndexOrAddress::Index(self.index);
                membership.join_multicast_v4_n(&room.group(), &interface)?;
                self.memberships.insert(room, membership);
                let mut trickle = Trickle::new(Instant::now());
                if let Some(owner) = first_source {
                    trickle.fetch_from(Instant::now(), owner);
                }
                self.rooms.insert(room, trickle);
                self.hasten_inquiry(room);
            }
        }
        self.chat.publish_rooms(ROOMS_SLOT, announced).await
    }

    async fn on_command(&mut self, order: LiveCommand) {
        match order {
            LiveCommand::Publish(messages) => {
                for message in messages {
                    let room = message.draft.room;
                    if let Some(trickle) = self.rooms.get_mut(&room) {
                        trickle.on_message(Instant::now());
                        trickle.reset(Instant::now(), &mut self.random);
                        self.hasten_inquiry(room);
                        self.send(room.group(), &Datagram::Message(Box::new(message)))
                            .await;
                    }
                }
            }
            LiveCommand::Reconnected(group) => {
                let rooms = self.rooms.iter_mut();
                for (&room, trickle) in rooms.filter(|(room, _)| group == room.group()) {
                    trickle.on_reconnected(Instant::now(), &mut self.random);
                    self.inquiries
                        .entry(room)
                        .or_default()
                        .hasten(Instant::now());
                }
            }
            LiveCommand::Seek(room, message, holders) => {
                self.seekers.retain(|_, seeker| !seeker.is_closed());
                self.seekers
                    .insert(crate::linux::sys::now(), message, holders);
                self.send(room.group(), &Datagram::Seeking(message)).await;
            }
        }
    }

    async fn receive(&mut self) -> Result<()> {
        let mut buffer = [0; 8192];
        let mut messages = Vec::new();
        let mut others = Vec::new();
        for _ in 0..BURST {
            let Ok((len, SocketAddr::V4(from))) = self.socket.try_recv_from(&mut buffer) else {
                break;
            };
            let Some(peer) = self.chat.roster().member_at(*from.ip()) else {
                continue;
            };
            if self.chat.note_heard(peer) {
                match wire::decode(&buffer[..len]) {
                    Ok(Datagram::Message(message)) => {
                        self.rooms
                            .entry(message.draft.room)
                            .and_modify(|trickle| trickle.on_message(Instant::now()));
                        messages.push(*message);
                    }
                    Ok(other) => others.push((peer, other)),
                    Err(_) => {}
                }
            }
        }
        if !messages.is_empty()
            && let Err(error) = self
                .chat
                .with(|store| store.ingest(messages, Source::Live))
                .await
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
            Datagram::Seeking(message) if self.chat.held_file(peer, message).await.is_ok() => {
                self.send_to(peer, &Datagram::Holding(message)).await;
            }
            Datagram::ReceiptQuery(room, streams) => self.send_receipt(peer, room, streams).await,
            Datagram::Receipt(room, receipt) => self.on_receipt(peer, room, receipt).await,
            Datagram::Holding(message) => drop(
                self.seekers
                    .get(&message)
                    .map(|seeker| seeker.try_send(peer)),
            ),
            _ => {}
        }
        Ok(())
    }

    async fn on_digest(&mut self, peer: NodeId, room: RoomId, theirs: Summary) -> Result<()> {
        let ours = self.summary(room).await?;
        if theirs.digest == ours.digest {
            self.rooms
                .entry(room)
                .and_modify(|trickle| trickle.on_agreement(peer, ours.digest));
            let confirm =
                move |store: &mut crate::chat::Store| store.take_digest(room, peer, ours.digest);
            self.chat.with(confirm).await.ok();
            return Ok(());
        }
        let is_member = self
            .chat
            .with(move |store| Ok(store.room(room)?.admits(peer)))
            .await?;
        let is_neighbor = self
            .chat
            .engine
            .call(move |engine| {
                engine
                    .node
                    .links()
                    .iter()
                    .any(|link| link.neighbor.node == peer)
            })
            .await?;
        if let Some(trickle) = self.rooms.get_mut(&room).filter(|_| is_member) {
            trickle.on_disagreement(
                Instant::now(),
                &mut self.random,
                peer,
                is_neighbor,
                theirs,
                ours,
            );
        }
        Ok(())
    }

    async fn on_timer(&mut self) -> Result<()> {
        let now = Instant::now();
        let is_due = |inquiry: &Inquiry| inquiry.due.is_some_and(|due| due <= now);
        let inquiries = self.inquiries.iter().filter(|(_, inquiry)| is_due(inquiry));
        for room in Vec::from_iter(inquiries.map(|(&room, _)| room)) {
            self.inquire(room).await?;
        }
        let due = self
            .rooms
            .iter()
            .filter(|(_, trickle)| trickle.deadline() <= now);
        for room in due.map(|(room, _)| *room).collect::<Vec<_>>() {
            let ours = self.summary(room).await?;
            let Some(trickle) = self.rooms.get_mut(&room) else {
                continue;
            };
            if let Some(fetch) = trickle.take_fetch(now) {
                let chat = self.chat.clone();
                self.fetches.spawn(async move {
                    let result = exchange::catch_up(&chat, fetch.peer, room).await;
                    (room, fetch, result)
                });
            }
            if trickle.take_turn(now, &mut self.random, ours.digest) {
                self.send(room.group(), &Datagram::Digest(room, ours)).await;
            }
        }
        Ok(())
    }

    async fn on_fetched(&mut self, (room, fetch, result): (RoomId, Fetch, Result<Fetched>)) {
        let peer = fetch.peer;
        let fetched =
            result.inspect_err(|error| tracing::debug!("cannot catch up from {peer}: {error:#}"));
        if let Some(trickle) = self.rooms.get_mut(&room) {
            let stored = fetched.as_ref().ok().map(|fetched| fetched.stored);
            trickle.on_fetched(Instant::now(), &mut self.random, fetch, stored);
        }
        // The peer may have waited long for someone to take its messages, and ask only rarely now.
        if let Ok(Fetched { its_own, .. }) = fetched
            && !its_own.is_empty()
        {
            self.send_receipt(peer, room, its_own).await;
        }
    }
}
