//! Group chat with no server.
//!
//! To the mesh it is an ordinary application: live messages go to a multicast group on the mesh
//! interface, and whatever was missed is fetched over QUIC. The history has a thread of its own, so
//! no disk can delay a packet.

mod announcements;
pub mod cli;
pub mod content;
pub mod control;
mod disk;
mod exchange;
mod files;
pub mod fuzz;
mod guests;
mod keyring;
mod ledbat;
mod live;
mod location;
pub mod message;
mod moderation;
mod outbox;
pub mod page;
mod quic;
mod reach;
mod reading;
mod received;
mod refill;
mod requests;
mod room;
mod roster;
mod store;
pub mod supervisor;
mod transfer;
mod trickle;
mod unconfirmed;
pub mod updates;

pub use self::announcements::Notice;
pub use self::disk::Fault;
pub use self::files::MAX_FILE;
pub use self::guests::{GUESTS_OF_HOST, Hosted, HostedGuest, MeshGuest, Mutes};
pub use self::reach::Overview;
pub use self::reading::Span;
pub use self::requests::{AdminOrder, ChatRequest, Person, Progress, Requester};
pub use self::room::{DEFAULT_ROOM, room_key};
pub use self::roster::{PURGED_SLOT, Roster, purged_by};
pub use self::store::{
    Announcement, Closure, Consent, Cursor, Delivery, Entry, FileView, Offered, Page, Quote,
    Retention, RoomView, SHORT_ID, Unread, Withdrawn, Writer, order,
};
pub use self::transfer::{Asker, NAME_BYTES, Upload};

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use meshcore::identity::{Membership, Name, NodeId};
use meshcore::{BoundedMap, wire};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use self::live::LiveCommand;
use self::quic::Quic;
use self::store::Store;
use crate::engine::Handle;

/// Jobs waiting for the history's thread, and commands for the live task. Senders wait.
const BACKLOG: usize = 256;

const FAILED_FETCHES: usize = 64;
/// How often the history's faults are looked at again, and its unfinished work is taken up.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);

tokio::task_local! {
    /// That of the client whose request this task is answering.
    static CONSENT: Arc<Consent>;
}

type Job = Box<dyn FnOnce(&mut Store) + Send>;

pub struct Limits {
    pub history: Retention,
    pub file_bytes: u64,
}

/// The UDP ports of live messages and of catching up.
pub const PORTS: std::ops::RangeInclusive<u16> = 6375..=6376;

pub struct Chat {
    membership: Membership,
    engine: Handle,
    jobs: mpsc::Sender<Job>,
    commands: mpsc::Sender<LiveCommand>,
    /// Present while the mesh interface is up.
    quic: watch::Sender<Option<Arc<Quic>>>,
    roster: watch::Sender<Arc<Roster>>,
    /// Changes with anything that a client shows.
    pub changed: watch::Receiver<()>,
    rooms_changed: watch::Receiver<()>,
    unsettled: watch::Receiver<()>,
    /// What is wrong with the history, each with its cure.
    pub problems: watch::Receiver<Vec<String>>,
    moderation: watch::Receiver<Arc<moderation::Moderation>>,
    heard: Mutex<BTreeMap<NodeId, Instant>>,
    reach: tokio::sync::Mutex<Option<Arc<reach::Reach>>>,
    hosted: watch::Sender<Hosted>,
    census: tokio::sync::Mutex<Option<guests::Census>>,
    /// The hosts that have said they have each announcement that stands.
    holders: tokio::sync::Mutex<announcements::Holders>,
    /// Searches take turns, so that however many there are, they delay other work by one slice.
    search_turn: tokio::sync::Mutex<()>,
    /// One for each file whose holders may be asked for at once.
    seek_turns: tokio::sync::Semaphore,
    files: files::Files,
    /// When the fetch of an offer's file last failed.
    failed_fetches: Mutex<BoundedMap<message::MessageId, Instant, FAILED_FETCHES>>,
    outbox: Arc<tokio::sync::Notify>,
    inbox: tokio::sync::Mutex<mpsc::Receiver<LiveCommand>>,
}

/// Drops all but the last `count`, and returns whether there were more.
pub fn keep_last<T>(list: &mut Vec<T>, count: usize) -> bool {
    list.drain(..list.len().saturating_sub(count)).len() > 0
}

/// The history's thread.
fn run_jobs(mut store: Store, mut queue: mpsc::Receiver<Job>, live: &mpsc::Sender<LiveCommand>) {
    while let Some(job) = queue.blocking_recv() {
        job(&mut store);
        let effects = std::mem::take(&mut store.effects);
        if !effects.notices.is_empty() {
            // What finds the queue full reaches the others when they catch up.
            live.try_send(LiveCommand::Publish(effects.notices)).ok();
        }
    }
}

impl Chat {
    pub async fn open(
        directory: PathBuf,
        membership: Membership,
        engine: Handle,
        limits: Limits,
    ) -> Result<Arc<Self>> {
        let roster = watch::Sender::new(Arc::new(
            engine.call(|engine| Roster::of(&engine.node)).await?,
        ));
        let (jobs, queue) = mpsc::channel::<Job>(BACKLOG);
        let (commands, inbox) = mpsc::channel(BACKLOG);
        let (opened, opening) = oneshot::channel();
        let path = directory.clone();
        let me = membership.clone();
        let names = roster.subscribe();
        let live = commands.clone();
        let work = move || match Store::open(&path, me, names, limits.history) {
            Err(error) => drop(opened.send(Err(error))),
            Ok(store) => {
                let changed = store.changed.subscribe();
                let rooms_changed = store.rooms_changed.subscribe();
                let moderation = store.moderation.subscribe();
                let unsettled = store.unsettled.subscribe();
                let problems = store.problems.subscribe();
                let news = (changed, rooms_changed, moderation, unsettled, problems);
                opened.send(Ok(news)).ok();
                run_jobs(store, queue, &live);
            }
        };
        std::thread::Builder::new()
            .name("meshd-history".into())
            .spawn(work)?;
        let (changed, rooms_changed, moderation, unsettled, problems) = opening.await??;
        Ok(Arc::new(Self {
            membership,
            engine,
            jobs,
            commands,
            quic: watch::Sender::new(None),
            roster,
            changed,
            rooms_changed,
            moderation,
            unsettled,
            problems,
            failed_fetches: Mutex::default(),
            heard: Mutex::default(),
            reach: Default::default(),
            hosted: Default::default(),
            census: Default::default(),
            holders: Default::default(),
            search_turn: Default::default(),
            seek_turns: tokio::sync::Semaphore::new(transfer::SEEKS),
            files: files::Files::new(directory.join(store::FILES), limits.file_bytes),
            outbox: Default::default(),
            inbox: inbox.into(),
        }))
    }

    /// Takes part in the network through the interface with this name and index, until dropped.
    pub async fn serve(self: Arc<Self>, interface: &str, index: u32) -> Result<()> {
        self.quic.send_replace(None);
        let quic = Arc::new(Quic::bind(
            interface,
            &self.membership,
            self.roster.subscribe(),
        )?);
        let _closes = quic.closer();
        self.quic.send_replace(Some(quic.clone()));
        let live = live::run(&self, interface, index);
        let (rooms, record) = (refill::rooms(&self), refill::record(&self));
        let (calls, outbox) = (exchange::serve(&self, &quic), outbox::run(&self));
        let ended = tokio::try_join!(live, calls, outbox, rooms, record);
        self.quic.send_replace(None);
        ended.map(drop)
    }

    /// Looks after the history, until dropped.
    pub async fn upkeep(&self) -> Result<()> {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            let (done, waiting) = oneshot::channel();
            let job = move |store: &mut Store| {
                store.upkeep();
                done.send(()).ok();
            };
            self.jobs.send(Box::new(job)).await.ok();
            waiting.await.context("chat has stopped")?;
        }
    }

    /// Call when the directory has changed.
    pub async fn update_roster(&self) -> Result<()> {
        let known = self.roster.borrow().directory;
        let roster = self.engine.call(move |engine| {
            let node = &engine.node;
            (known != Some(node.directory_digest())).then(|| Roster::of(node))
        });
        if let Some(roster) = roster.await? {
            self.roster.send_replace(Arc::new(roster));
        }
        // This does not wait for the disk. If it fails, the next change or message tries again.
        let outbox = self.outbox.clone();
        let follow = move |store: &mut Store| {
            match store.attempt(Store::follow_roster) {
                Ok(true) => outbox.notify_one(),
                Ok(false) => {}
                Err(error) => tracing::warn!("chat cannot carry out an admin's order: {error:#}"),
            }
            if let Err(error) = store.attempt(Store::join_guest_rooms) {
                tracing::warn!("chat cannot join a guests' room: {error:#}");
            }
        };
        self.jobs.try_send(Box::new(follow)).ok();
        Ok(())
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.roster.borrow().clone()
    }

    pub fn public_room(&self, name: &Name) -> message::RoomId {
        message::RoomId::public(&self.membership.network, name)
    }

    pub fn is_admin(&self) -> bool {
        self.roster.borrow().admins.contains(&self.membership.id())
    }

    /// This host as chat names it.
    pub fn label(&self) -> String {
        self.roster.borrow().label(self.membership.id())
    }

    /// Lists as many of the `rooms` in a directory slot as fit.
    async fn publish_rooms(&self, slot: u8, mut rooms: Vec<Name>) -> Result<()> {
        while wire::encode(&rooms).len() > meshcore::limits::RECORD_BODY {
            rooms.pop();
        }
        let body = (!rooms.is_empty()).then(|| wire::encode(&rooms));
        let body = body.unwrap_or_default();
        self.engine
            .call(move |engine| engine.node.publish(crate::linux::sys::now(), slot, body))
            .await
    }

    /// Call when our place in a group's tree is new: there may be members behind it with news.
    pub fn on_tree_joined(&self, group: IpAddr) {
        self.commands.try_send(LiveCommand::Reconnected(group)).ok();
    }

    /// Runs `job` on the history's thread.
    async fn with<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let consent = CONSENT.try_with(Arc::downgrade).ok();
        let job = move |store: &mut Store| {
            let result = store.attempt(|store| {
                store.consent = consent;
                let result = job(store);
                store.consent = None;
                result
            });
            reply.send(result).ok();
        };
        self.jobs.send(Box::new(job)).await.ok();
        answer.await.context("chat has stopped")?
    }

    fn quic(&self) -> Result<Arc<Quic>> {
        self.quic
            .borrow()
            .clone()
            .context("the mesh interface is down")
    }

    fn heard(&self) -> std::sync::MutexGuard<'_, BTreeMap<NodeId, Instant>> {
        self.heard.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
